from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from finn.io import read_recording, read_spikes

EXPECTED = {2: [0.5], 10: [0.125, 1.25]}


def read(path, **options):
    return {unit: times.tolist() for unit, times in read_spikes(path, **options).items()}


@pytest.mark.parametrize(
    "text",
    [
        "unit,time\n10,1.25\n2,0.5\n10,0.125\n",
        "Rat 4\r\n\r\nTime (s);Cluster;depth\r\n1,25;10;3\r\n0,5;2;3\r\n;;\r\n0,125;10;3\r\n",
        "unit_id\ttime_ms\n10.0\t1250\n2.0\t500\n10.0\t125\n",
    ],
)
def test_a_table_as_people_save_it(text, tmp_path):
    (tmp_path / "spikes.csv").write_bytes(text.encode("utf-8-sig"))
    found = read(tmp_path / "spikes.csv")
    assert found == EXPECTED
    assert [(unit, type(unit)) for unit in found] == [(2, int), (10, int)]


@pytest.mark.parametrize("units", [["b", "a"], ["007", "7"], ["1.1", "1.10"], [3, 1]])
@pytest.mark.parametrize("n", [10, 10_000])
def test_units_keep_their_names_in_short_and_long_tables(units, n, tmp_path, rng):
    table = pd.DataFrame({"unit": units * n, "time": rng.uniform(0, 100, 2 * n).round(6)})
    table.to_csv(tmp_path / "spikes.csv", index=False)
    expected = {unit: sorted(rows["time"]) for unit, rows in table.groupby("unit")}
    assert read(tmp_path / "spikes.csv") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit,when\n1,2\n", "lacks the column 'time'"),
        ("cell,time\n1,2\n", "lacks the column 'unit'"),
        ("unit,time\n", "no spikes"),
        ("unit,time\n1,2\n1,soon\n", "has 'soon'"),
        ("unit,time\n1,2\n1,\n", "Entry 2 .* has no time"),
        ("unit,time\n1,2\n,3\n", "Entry 2 .* has no unit"),
        ("unit,time\n1,2\n1,3\nTotal,5\n", "'Total', is no spike"),
        ("unit,time\n1,\n2,\n", "is empty"),
        ("unit,time\nA1,2\na1,3\n", "only in case"),
    ],
)
def test_a_faulty_table_is_refused(text, message, tmp_path):
    (tmp_path / "spikes.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_spikes(tmp_path / "spikes.csv")


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.uint64([[2500], [3000], [10_000], [25_000]]))
    np.save(tmp_path / "spike_clusters.npy", np.int32([10, 5, 2, 10]))
    np.save(tmp_path / "spike_templates.npy", np.uint32([[0], [0], [1], [1]]))
    (tmp_path / "params.py").write_text("raise SystemExit\r\nsample_rate = 20000.\r\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n2\tmua\n5\tnoise\n")
    return tmp_path


def test_phy_without_its_noise(phy):
    assert read(phy) == read(phy / "params.py") == EXPECTED
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n")
    assert list(read(phy)) == [2, 5, 10]


def test_kilosort_before_phy_has_saved(phy):
    (phy / "spike_clusters.npy").unlink()
    (phy / "cluster_group.tsv").write_text("cluster_id\tKSLabel\n0\tmua\n1\tgood\n")
    assert read(phy) == {0: [0.125, 0.15], 1: [0.5, 1.25]}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda phy: (phy / "params.py").unlink(), "lacks params.py"),
        (lambda phy: (phy / "params.py").write_text("offset = 0"), "sample_rate = 30000"),
        (lambda phy: np.save(phy / "spike_clusters.npy", [1]), "the same sorting"),
        (lambda phy: np.save(phy / "spike_times.npy", [0.5] * 4), "whole numbers"),
        (lambda phy: (phy / "spike_times.npy").write_bytes(b""), "damaged"),
    ],
)
def test_a_faulty_folder_is_refused(phy, spoil, message):
    spoil(phy)
    with pytest.raises(ValueError, match=message):
        read_spikes(phy)


def write_nwb(path, starts, units):
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.ecephys import ElectricalSeries

    file = NWBFile("session", "id", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "shank", "CA1", file.create_device("probe"))
    file.add_electrode(group=group, location="CA1")
    for name, start in starts.items():
        electrodes = file.create_electrode_table_region([0], "all")
        data = 1e-4 * np.sin(np.arange(200.0))[:, None]
        timing = {"starting_time": start, "rate": 100.0}
        file.add_acquisition(
            ElectricalSeries(name=name, data=data, electrodes=electrodes, **timing)
        )
    for unit, times in units.items():
        file.add_unit(id=unit, spike_times=8 + np.array(times))
    with NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


@pytest.mark.slow
def test_nwb_times_count_from_the_first_sample_of_the_series(tmp_path):
    one = write_nwb(tmp_path / "one.nwb", {"lfp": 8.0}, EXPECTED | {11: []})
    assert read(one) == EXPECTED | {11: []}
    assert read_recording(one).data.shape == (1, 200)
    two = write_nwb(tmp_path / "two.nwb", {"lfp": 8.0, "raw": 0.0}, EXPECTED)
    assert (read(two, series="lfp"), read(two, series="raw")[2]) == (EXPECTED, [8.5])
    with pytest.raises(ValueError, match="series= must name one"):
        read_spikes(two)
    with pytest.raises(ValueError, match="no table of units"):
        read_spikes(write_nwb(tmp_path / "none.nwb", {}, {}))
