"""What formats say of breaks, triggers, streams and intervals, and variants that are healthy."""

import datetime
import json
import struct

import edfio
import mne
import numpy as np
import pynwb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning
from finn.electrodes.positions import standard_positions
from finn.io import Recording, fingerprint, read_bids, read_recording, write_recording
from finn.io._formats.stamps import pauses_in
from tests.io.test_history import DATA, NAMES, in_bids, saved
from tests.io.test_streams_and_folders import STORED, write_neuralynx, write_open_ephys

pytestmark = pytest.mark.filterwarnings("ignore:.*The recording pauses")


def gaps(recording):
    return np.flatnonzero(np.isnan(recording.data[0])).tolist()


def rows(recording):
    return recording.events[["onset", "label"]].round(3).to_numpy().tolist()


def from_line(*levels, name="STI101", kind="stim"):
    line = np.concatenate([np.full(length, level, float) for level, length in levels])
    info = mne.create_info(["Cz", name], 100, ["eeg", kind])
    return Recording.from_mne(mne.io.RawArray([0 * line, line], info, verbose="error"))


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([(8, 1), (10, 19), (2, 1)], [[1, "10"]]),
        ([(8, 1), (10, 1), (2, 1)], [[1, "10"]]),
        ([(3, 1), (4, 19), (2, 1)], [[1, "4"]]),
        ([(7, 1)], [[1, "7"]]),
        ([(1, 1), (2, 1)], [[1, "1"], [1.01, "2"]]),
        ([(6, 10), (0, 1), (6, 10)], [[1, "6"], [1.11, "6"]]),
        ([(3, 10), (515, 10), (3, 10)], [[1, "3"], [1.1, "515"]]),
        ([(1, 10), (3, 10), (1, 10)], [[1, "1"], [1.1, "3"], [1.2, "1"]]),
    ],
)
def test_trigger_levels(levels, expected):
    assert rows(from_line((0, 100), *levels, (0, 100))) == expected


def test_a_ctf_clock_shows_the_breaks(tmp_path):
    ticks = np.r_[0:300, 550:20_000, 0:250]
    info = mne.create_info(["MLC11", "SCLK01-177"], 100, ["mag", "syst"])
    data = [1e-13 * np.random.default_rng(0).standard_normal(20_000), ticks / 100]
    raw = mne.io.RawArray(data, info, verbose="error")
    raw.set_annotations(mne.Annotations(4, 0, "go"))
    read = read_recording(path := saved(raw, tmp_path))
    assert (gaps(read), rows(read)) == ([*range(300, 550), 20_000], [[6.5, "go"]])
    assert not gaps(Recording.from_mne(raw.copy().crop(3, 150)))
    # Stored reviews hold fingerprints, so those in this file must never change.
    assert fingerprint(path) == "2066e930d1244f09"


@pytest.mark.slow
def test_two_stretches_of_an_mff(tmp_path, rng):
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    signals = BinWriter(500)
    for offset in (None, 0, 0):
        signals.add_block(rng.normal(0, 9, (33, 400)).astype("f4"), offset_us=offset)
    writer = Writer(str(path := tmp_path / "a.mff"))
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signals)
    writer.write()
    assert gaps(read_recording(path)) == [400, 801]
    assert fingerprint(path) == "f2a421b662294f4e"


def test_bids_pieces(tmp_path):
    events = ["onset duration trial_type", "2.4 0 go"]
    for length in (1, 0.996):
        path = in_bids(tmp_path, {"RecordingType": "epoched", "EpochLength": length}, events=events)
        read = read_recording(path)
        assert (gaps(read), rows(read)) == ([250, 501, 752], [[2.408, "go"]])
    with pytest.raises(ValueError, match="discontinuous, but nothing tells where"):
        read_recording(path := in_bids(tmp_path, {"RecordingType": "discontinuous"}))
    in_bids(tmp_path, {"RecordingType": "discontinuous"}, events=[*events, "3 0 boundary"])
    assert gaps(read_recording(path)) == [750]


def test_events_are_words_lists_and_blocks(tmp_path):
    words = ['"Oh', "dear", 'me!"', '"said"', '"a\nb"']
    lines = [f"{at / 2} 0 {word} 3,10" for at, word in enumerate(words)]
    path = in_bids(
        tmp_path, events=["onset duration trial_type keys", "-2 3 block 1", "-1 0 x 1", *lines]
    )
    events = read_recording(path).events
    assert events["label"].tolist() == ["block", '"Oh', "dear", 'me!"', "said", "a\nb"]
    assert events.iloc[0].tolist() == [0, 1, "block", "1", 2]
    assert events["keys"].tolist()[1:] == ["3,10"] * 5


@pytest.mark.parametrize("told", ["MEGGRAD", "MEG", "MEGOTHER", "whatever"])
def test_a_vague_type_leaves_the_files_own(tmp_path, told):
    info = mne.create_info(["a", "b", "c"], 100, ["mag", "grad", "eeg"])
    raw = mne.io.RawArray(DATA[:3] * [[1e-8], [1e-7], [1]], info, verbose="error")
    (tmp_path / "sub-1_channels.tsv").write_text(f"name\ttype\na\t{told}\nb\t{told}\nc\tGSR\n")
    assert read_recording(saved(raw, tmp_path, "sub-1_meg.fif")).types == ["mag", "grad", "misc"]


@pytest.mark.parametrize("has_landmarks", [True, False])
def test_positions_with_the_nose_first_are_turned(tmp_path, has_landmarks):
    names = ["Fpz", "Oz", "Cz"] if has_landmarks else ["Fpz", "Oz", "Cz", "T7", "T8", "F3", "P4"]
    write_recording(
        Recording(DATA[[0] * len(names)], 250, names), path := tmp_path / "sub-1_eeg.vhdr"
    )
    places = 0.09 * standard_positions(names)
    lines = [f"{n}\t{y}\t{-x}\t{z}" for n, (x, y, z) in zip(names, places, strict=True)]
    (tmp_path / "sub-1_electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *lines]))
    marks = {"NAS": [0.1, 0, 0], "LPA": [0, 0.08, 0], "RPA": [0, -0.08, 0]}
    fields = {"EEGCoordinateSystem": "Other", "EEGCoordinateUnits": "m"}
    fields |= {"AnatomicalLandmarkCoordinates": marks} if has_landmarks else {}
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(fields))
    np.testing.assert_allclose(read_recording(path).positions, places, atol=1e-9)


def test_scans_parts_and_itab_files_are_listed(tmp_path):
    (folder := tmp_path / "sub-1" / "meg").mkdir(parents=True)
    names = ["task-a_meg.raw", "task-b_split-1_meg.con", "task-b_split-2_meg.con"]
    for name in [*names, "task-c_split-1_meg.fif", "task-c_split-2_meg.fif"]:
        (folder / f"sub-1_{name}").touch()
    (folder.parent / "sub-1_scans.tsv").write_text(f"filename\tdose\nmeg/sub-1_{names[0]}\t2.5\n")
    table = read_bids(tmp_path).astype(object).fillna(0)
    assert table[["task", "split", "dose"]].to_numpy().tolist() == [
        ["a", 0, 2.5],
        ["b", "1", 0],
        ["b", "2", 0],
        ["c", 0, 0],
    ]


def write_streams(path, *streams):
    """Each is (type, rate, format, description, times, values as samples by channels)."""

    def chunk(tag, number, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    parts = [b"XDF:"]
    for number, (kind, rate, form, desc, times, values) in enumerate(streams, 1):
        fields = {"name": f"s{number}", "type": kind, "channel_count": values.shape[1]}
        fields |= {"nominal_srate": rate, "channel_format": form, "desc": desc}
        xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        pairs = zip(times, values.astype(form), strict=True)
        body = b"".join(struct.pack("<Bd", 8, at) + row.tobytes() for at, row in pairs)
        parts += [chunk(2, number, f"<info>{xml}</info>".encode()), chunk(4, number, bytes(16))]
        parts.append(chunk(3, number, struct.pack("<BI", 4, len(times)) + body))
    path.write_bytes(b"".join(parts))
    return path


def described(*labels, more=""):
    channel = "<channel><label>{}</label><unit>microvolts</unit>" + more + "</channel>"
    return f"<channels>{''.join(map(channel.format, labels))}</channels>"


TIMES = 10 + np.arange(4096) / 200


def test_xdf_scaling_delay_filters_and_markers_with_a_rate(tmp_path):
    desc = described("Cz", "Pz", more="<scaling_factor>0.5</scaling_factor>")
    desc += "<synchronization><offset_mean>0.03</offset_mean></synchronization>"
    desc += "<filtering><lowpass><lower>40</lower><upper>50</upper></lowpass></filtering>"
    desc += "<reference><label>FCz</label><subtracted>Yes</subtracted></reference>"
    line = np.repeat([0, 7, 0], [100, 20, 100])[:, None]
    path = write_streams(
        tmp_path / "a.xdf",
        ("EEG", 200, "int16", desc, TIMES, STORED.T),
        ("Markers", 500, "int32", "", [11, 14], np.array([[3], [3]])),
        ("Trigger", 20, "int16", "", 10 + np.arange(220) / 20, line),
    )
    read = read_recording(path)
    np.testing.assert_allclose(read.data, 0.5e-6 * STORED)
    assert rows(read) == [[1.03, "3"], [4.03, "3"], [5.03, "7"]]
    assert (read.lowpass, read.reference) == (40, "FCz")
    assert fingerprint(path) == "6a1340016e57838c"


def test_xdf_takes_the_rate_of_its_timestamps(tmp_path):
    path = write_streams(
        tmp_path / "a.xdf", ("EEG", 256, "int16", described("a", "b"), TIMES, STORED.T)
    )
    with pytest.warns(FinnWarning, match="declares 256 Hz"):
        assert read_recording(path).fs == 200


def test_a_mouse_gives_no_events(tmp_path):
    values = np.column_stack([STORED[0], np.repeat([0, 9, 0], [600, 10, 3486])])
    eeg = "EEG", 200, "float32", described("Cz", "Trigger"), TIMES, values
    mouse = "Position", 0, "int32", "", TIMES[::9], STORED.T[::9]
    assert rows(read_recording(write_streams(tmp_path / "a.xdf", eeg, mouse))) == [[3, "9"]]


def packet_times(seed, size, spread, lost):
    times = np.arange(12_000) / 200 + np.random.default_rng(seed).normal(
        0, spread, 12_000 // size
    ).repeat(size)
    return 100 + times + lost / 200 * (np.arange(12_000) >= 6000)


@given(
    st.integers(0, 99),
    st.sampled_from([1, 5, 12, 20]),
    st.floats(0.001, 0.008),
    st.sampled_from([0, 40]),
)
@settings(max_examples=60, derandomize=True)
def test_jitter_is_no_pause_and_hides_none(seed, size, spread, lost):
    found = pauses_in(packet_times(seed, size, spread, lost), 200)
    assert found == [(6000, pytest.approx(40, abs=2))] * bool(lost)


@pytest.fixture
def nwb():
    file = pynwb.NWBFile("test", "1", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    group = file.create_electrode_group("shank", "", "CA1", file.create_device("probe"))
    file.add_electrode(group=group, location="CA1", filtering="0.5-80 Hz")
    return file


def with_series(file, path, data, then=lambda series: None, **timing):
    region = file.create_electrode_table_region([0], "one")
    series = pynwb.ecephys.ElectricalSeries(name="lfp", data=data, electrodes=region, **timing)
    file.add_acquisition(series)
    then(series)
    with pynwb.NWBHDF5IO(path, "w") as opened:
        opened.write(file)
    return path


@pytest.mark.parametrize("form", ["csv", "xdf", "nwb"])
def test_packets_in_every_format(tmp_path, nwb, form):
    times, values = packet_times(1, 12, 0.006, 0), np.tile(STORED[0], 3)[:12_000]
    path, options = tmp_path / f"a.{form}", {}
    if form == "csv":
        np.savetxt(path, np.c_[times, values], "%.6f", ",", header="time,Cz", comments="")
        options = {"fs": 200}
    elif form == "xdf":
        write_streams(path, ("EEG", 200, "float32", described("Cz"), times, values[:, None]))
    else:
        with_series(nwb, path, 1e-6 * values, timestamps=times)
    read = read_recording(path, **options)
    assert (read.data.shape, read.fs) == ((1, 12_000), pytest.approx(200, rel=1e-4))
    if form != "nwb":
        assert (
            fingerprint(path, **options)
            == {"csv": "49468451b163bec9", "xdf": "d055a069cb97e07b"}[form]
        )


def test_nwb_intervals_anywhere_and_invalid_times_of_others(tmp_path, nwb):
    nwb.add_acquisition(speed := pynwb.TimeSeries(name="v", data=np.ones(99), unit="m", rate=9.0))
    stages = pynwb.epoch.TimeIntervals(name="sleep", description="")
    stages.add_interval(1.0, 2.0, tags=["REM"])
    runs = pynwb.misc.IntervalSeries(name="run", data=[1, -1], timestamps=[6.0, 7.5])
    nwb.create_processing_module("behavior", "").add([stages, runs])

    def mark(series):
        nwb.add_invalid_time_interval(3.0, 4.0, timeseries=[speed])
        nwb.add_invalid_time_interval(5.0, 5.5, timeseries=[speed, series])

    read = read_recording(with_series(nwb, tmp_path / "a.nwb", 1e-6 * STORED[0], mark, rate=200.0))
    assert read.events.to_numpy().tolist() == [
        [1, 1, "REM"],
        [5, 0.5, "BAD_invalid_times"],
        [6, 1.5, "run"],
    ]
    assert (read.highpass, read.lowpass, read.start_time.year) == (0.5, 80, 2024)


def test_an_open_ephys_message_is_placed_by_its_time(tmp_path):
    folder = write_open_ephys(tmp_path, 5000 + np.arange(4096))
    structure = json.loads((folder / "structure.oebin").read_text())
    second = structure["continuous"][0] | {"folder_name": "B/", "stream_name": "B"}
    structure["continuous"].append(second)
    structure["events"].append(
        {"folder_name": "Messages/", "sample_rate": 1000, "stream_name": "Data"}
    )
    (folder / "structure.oebin").write_text(json.dumps(structure))
    counts = np.arange(4096)
    for name, arrays in {
        "continuous/B": {"sample_numbers": 4700 + counts, "timestamps": 5 + counts / 1000},
        "events/Messages": {"sample_numbers": [7000], "timestamps": [7.0], "text": [b"odour"]},
    }.items():
        (folder / name).mkdir()
        for stem, array in arrays.items():
            np.save(folder / name / stem, array)
    (folder / "continuous/B/continuous.dat").write_bytes(STORED.T.tobytes())
    assert rows(read_recording(folder, series="B")) == [
        [0.5, "Data/TTL 1"],
        [2, "odour"],
        [3, "Data/TTL 3"],
    ]


@pytest.mark.parametrize("records", [slice(0, 6), slice(2, 8)])
def test_a_short_neuralynx_channel(tmp_path, records):
    stamps = 10**7 + 256_000 * np.arange(8)
    write_neuralynx(tmp_path, "CSC1", STORED[0].reshape(8, -1)[records], stamps[records])
    write_neuralynx(tmp_path, "CSC2", STORED[1], stamps)
    with pytest.warns(FinnWarning, match=r"shorter than the others.*CSC1"):
        read = read_recording(tmp_path, lazy=True)
    expected = -1e-7 * STORED
    expected[0] = np.where(np.isin(np.arange(4096) // 512, range(8)[records]), expected[0], np.nan)
    np.testing.assert_allclose(read.data[:, 100:], expected[:, 100:])


def write_neuroscan(path, values, count):
    head = bytearray(b"Version 3.0".ljust(900, b"\0"))
    struct.pack_into("<10s12s", head, 225, b"01/01/20", b"10:00:00")
    struct.pack_into("<H4xH", head, 370, len(values), 500)
    struct.pack_into("<i", head, 864, count)
    struct.pack_into("<i", head, 886, 900 + 75 * len(values) + values.nbytes)
    for row, label in enumerate(NAMES[: len(values)]):
        head += struct.pack("<10s9xff32xf8xf", label.encode(), 9 + row**2, 40 - row, 204.8, 1)
    path.write_bytes(head + values.T.tobytes() + struct.pack("<Bii", 2, 0, 0))
    return path


@pytest.mark.parametrize(("dtype", "count"), [("<i2", 0), ("<i4", 0), ("<i4", 777)])
def test_neuroscan_with_a_wrong_count(tmp_path, dtype, count):
    values = STORED.reshape(4, -1).astype(dtype)
    read = read_recording(write_neuroscan(tmp_path / "a.cnt", values, count))
    np.testing.assert_allclose(read.data, 1e-6 * values, rtol=1e-6)


def test_neuroscan_of_doubtful_width(tmp_path):
    values = (STORED.reshape(4, -1) // [[1], [4], [1], [4]]).astype("<i2")
    with pytest.raises(ValueError, match=r"16 or of 32 bits\. Give dtype="):
        read_recording(path := write_neuroscan(tmp_path / "a.cnt", values, 0))
    np.testing.assert_allclose(read_recording(path, dtype="int16").data, 1e-6 * values, rtol=1e-6)


def test_nicolet(tmp_path):
    fields = "start_ts=2020-01-01 10:00:00.000\nnum_samples=4096\nsample_freq=512\n"
    fields += "conversion_factor=0.5\nnum_channels=2\nelec_names=[C3,C4]\n"
    (tmp_path / "a.head").write_text(fields)
    (tmp_path / "a.data").write_bytes(STORED.T.tobytes())
    np.testing.assert_allclose(read_recording(tmp_path / "a.data").data, 0.5e-6 * STORED, rtol=1e-6)


def test_a_fif_file_of_another_kind_is_not_called_damaged(tmp_path):
    mne.write_events(tmp_path / "a-eve.fif", np.array([[1, 0, 1]]))
    with pytest.raises(ValueError, match="kind 'events'"):
        read_recording(tmp_path / "a-eve.fif")


def test_slow_signals_stay_within_their_values(tmp_path, rng):
    light, pulse = np.repeat([0.0, 40, 0, 10], 10), rng.uniform(50, 90, 40).round()
    scale = {"physical_range": (-32768, 32767)}
    signals = [
        edfio.EdfSignal(1.0 * STORED[0, :4000], 100, label="Cz", physical_dimension="uV", **scale),
        edfio.EdfSignal(light, 1, label="Light", physical_dimension="%", **scale),
        edfio.EdfSignal(pulse, 1, label="Pulse", physical_dimension="bpm", **scale),
    ]
    edfio.Edf(signals).write(path := tmp_path / "a.edf")
    read = read_recording(path)
    np.testing.assert_array_equal(read.data[1], light.repeat(100))
    np.testing.assert_allclose(read.data[2], np.interp(np.arange(4000) / 100, range(40), pulse))
    assert read.lowpass is None
    assert fingerprint(path) == "7fdccae2bef73155"


def test_the_marker_file_that_is_named_is_read(tmp_path):
    for name, onset in ("other", 1), ("a", 2):
        events = {"onset": [onset], "label": ["go"]}
        write_recording(
            Recording(DATA, 250, NAMES, events=events), header := tmp_path / f"{name}.vhdr"
        )
    markers, text = (tmp_path / "a.vmrk").read_bytes(), header.read_bytes()
    (tmp_path / "mended.vmrk").write_bytes(markers.replace(b",501,", b",751,"))
    header.write_bytes(text.replace(b"a.vmrk", b"mended.vmrk"))
    assert rows(read_recording(header)) == [[3, "go"]]
    header.write_bytes(text.replace(b"a.vmrk", b"other.vmrk"))
    with pytest.warns(FinnWarning, match="renamed"):
        assert rows(read_recording(header)) == [[2, "go"]]


@pytest.mark.parametrize(
    ("heading", "step"), [("Time [ms]", 4), ("t (s)", 0.004), ("time_s", 0.004)]
)
def test_a_rate_against_the_times_is_refused(tmp_path, heading, step):
    columns = np.c_[step * np.arange(1000), STORED[0, :1000]]
    np.savetxt(path := tmp_path / "a.csv", columns, "%g", ",", header=f"{heading},Cz", comments="")
    assert read_recording(path, fs=250).names == ["Cz"]
    for fs in (256, 0.25, 1000):
        with pytest.raises(ValueError, match=f"rate of 250 Hz and does not fit fs={fs}"):
            read_recording(path, fs=fs)


@pytest.mark.parametrize(("is_on", "expected"), [(True, (0.1, 500)), (False, (0.1, None))])
def test_neuralynx_filters_count_where_they_are_enabled(tmp_path, is_on, expected):
    settings = {"DSPLowCutFilterEnabled": True, "DspLowCutFrequency": 0.1}
    settings |= {"DSPHighCutFilterEnabled": is_on, "DspHighCutFrequency": 500}
    write_neuralynx(tmp_path, "CSC1", STORED[0], 10**7 + 256_000 * np.arange(8), **settings)
    read = read_recording(tmp_path)
    assert (read.highpass, read.lowpass) == expected


def test_a_new_segment_of_gdf_is_a_gap(tmp_path):
    """GDF 1.25 with one channel of 3 s at 100 Hz. Its events count samples from 1."""
    header = b"GDF 1.25" + b"X X".ljust(80) + b" " * 80 + b"2020010110000000"
    header += struct.pack("<q44xqIII", 512, 3, 1, 1, 1)
    header += b"Cz".ljust(96) + b"uV".ljust(8) + struct.pack("<ddqq", -100, 100, -100, 100)
    header += b" " * 80 + struct.pack("<ii32x", 100, 3)
    samples = np.random.default_rng(0).integers(-30, 30, 300).astype("<i2")
    events = b"\1" + (100).to_bytes(3, "little") + struct.pack("<III2H", 2, 101, 201, 0x7FFE, 7)
    (tmp_path / "a.gdf").write_bytes(header + samples.tobytes() + events)
    read = read_recording(tmp_path / "a.gdf")
    assert gaps(read) == [100]
    np.testing.assert_allclose(np.delete(read.data[0], 100), 1e-6 * samples, atol=1e-12)
    assert [2.01, "7"] in rows(read)
