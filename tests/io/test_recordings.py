import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from finn import FinnWarning
from finn.filters import lowpass
from finn.io import Recording, read_recording, write_recording


@pytest.fixture
def written(rng, tmp_path):
    events = pd.DataFrame(
        {"onset": [0.4, 1.5], "duration": [0.0, 0.2], "label": ["Stimulus/S  7", "eyes, closed"]}
    )
    data = 1e-5 * rng.standard_normal((3, 1000))
    data[0, 7] = np.nan
    recording = Recording(data, 250, ["Cz", "a,b é", "EMG 1"], events=events)
    write_recording(recording, tmp_path / "a b.vhdr")
    return recording, tmp_path / "a b.vhdr"


def test_round_trip(written):
    original, path = written
    read = read_recording(path)
    np.testing.assert_allclose(read.data, original.data, rtol=1e-7)
    assert (read.fs, read.names, read.types) == (250, original.names, ["eeg", "eeg", "emg"])
    assert read.positions is None
    pd.testing.assert_frame_equal(read.events, original.events)


def test_parts_of_a_recording(written):
    whole = read_recording(written[1])
    part = read_recording(written[1], channels=["emg 1", 0], start=1, stop=3)
    np.testing.assert_array_equal(part.data, whole.data[[2, 0], 250:750])
    assert part.events["onset"].tolist() == [0.5]


def test_lazy_data_indexes_like_an_array(written):
    whole, lazy = (read_recording(written[1], start=1, lazy=flag).data for flag in (False, True))
    for index in np.s_[..., 1, [2, 0], (1, -1), (..., 5), (slice(1), slice(90, 3, -7))]:
        np.testing.assert_array_equal(lazy[index], whole[index], strict=True)
    np.testing.assert_allclose(lowpass(lazy, 250, 40), lowpass(whole, 250, 40), atol=1e-18)


def test_existing_files_need_overwrite(written):
    recording, path = written
    with pytest.raises(ValueError, match="overwrite=True"):
        write_recording(recording, path)
    write_recording(Recording(np.zeros((1, 9)), 100, ["Cz"]), path, overwrite=True)
    assert read_recording(path).data.shape == (1, 9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b"\xff\0junk"), "Cannot read .*a b.vhdr"),
        (lambda path: path.with_suffix(".eeg").unlink(), "refers to a b.eeg, which is missing"),
        (lambda path: path.with_suffix(".eeg").write_bytes(b""), "Cannot read .*a b.vhdr"),
    ],
)
def test_damaged_files_are_named(written, damage, message, lazy):
    damage(written[1])
    with pytest.raises(ValueError, match=message):
        read_recording(written[1], lazy=lazy)


def test_the_data_file_points_to_its_header(written):
    with pytest.raises(ValueError, match=r"name its header, a b\.vhdr"):
        read_recording(written[1].with_suffix(".eeg"))


@pytest.fixture(scope="module")
def epochs(tmp_path_factory):
    path = tmp_path_factory.mktemp("epochs") / "epochs.vhdr"
    events = {"onset": [0.1, 0.5], "duration": 0.0, "label": ["a", "b"], "epoch": [0, 3]}
    data = np.arange(4 * 3 * 9).reshape(4, 3, 9)
    write_recording(Recording(data, 10, list("xyz"), ["misc"] * 3, events=events), path)
    return data.astype(float), path


def test_epochs_keep_their_borders_and_events(epochs):
    data, path = epochs
    part = read_recording(path, channels=["z", "x"], start=0.2)
    np.testing.assert_array_equal(part.data, data[:, [2, 0], 2:])
    assert part.events.to_numpy().tolist() == [[0.3, 0, "b", 3]]


@given(
    hnp.basic_indices((4, 3, 9), allow_newaxis=True)
    | hnp.integer_array_indices((4, 3, 9))
    | hnp.arrays(bool, st.sampled_from([(4,), (4, 3)]))
    | st.tuples(st.integers(-4, 3), st.slices(3), st.lists(st.integers(-9, 8)))
)
def test_any_index_gives_what_numpy_gives(epochs, index):
    data, path = epochs
    lazy = read_recording(path, lazy=True).data
    np.testing.assert_array_equal(lazy[index], data[index], strict=True)


@pytest.mark.parametrize("index", [4, (0, 0, 0, 0), 0.5, [True, False], (..., ...), (0, [3])])
def test_a_wrong_index_is_an_index_error(epochs, index):
    with pytest.raises(IndexError):
        read_recording(epochs[1], lazy=True).data[index]


def test_lazy_data_outlives_a_change_of_folder_or_process(written, monkeypatch):
    monkeypatch.chdir(written[1].parent)
    lazy = read_recording(written[1].name, lazy=True).data
    monkeypatch.chdir("..")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)) * 2, written[0].data * 2)


def test_lazy_data_notices_that_its_file_was_replaced(written):
    lazy = read_recording(written[1], channels=[1], lazy=True)
    write_recording(lazy, written[1], overwrite=True)
    np.testing.assert_allclose(read_recording(written[1]).data, written[0].data[[1]])
    with pytest.raises(ValueError, match="changed since it was opened"):
        lazy.data[0]


@pytest.mark.parametrize("dtype", ["<i2", ">f4", "u1"])
def test_flat_binary(rng, tmp_path, dtype):
    stored = rng.integers(0, 200, (70_000, 5)).astype(dtype)
    (tmp_path / "probe.dat").write_bytes(b"head" + stored.tobytes())
    layout = {"fs": 30_000, "n_channels": 5, "dtype": dtype, "scale": 2e-7, "header_bytes": 4}
    lazy = read_recording(tmp_path / "probe.dat", channels=[4, 1], lazy=True, **layout)
    np.testing.assert_array_equal(lazy.data, stored.T[[4, 1]].astype(float) * 2e-7)
    with pytest.warns(FinnWarning, match="truncated.*Check n_channels and dtype"):
        read_recording(tmp_path / "probe.dat", **layout | {"n_channels": 3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give fs=, n_channels= and dtype="),
        ({"fs": 100}, "needs all of fs, n_channels and dtype"),
        ({"fs": 100, "n_channels": 2, "dtype": "short int"}, "such as 'int16'"),
        ({"fs": 100, "n_channels": 0, "dtype": "i2"}, "n_channels must be at least 1"),
        ({"fs": 100, "n_channels": 2, "dtype": "i2", "header_bytes": 99}, "no samples"),
        ({"series": "lfp"}, "NWB"),
    ],
)
def test_a_flat_file_needs_its_layout(tmp_path, options, message):
    (tmp_path / "probe.bin").write_bytes(bytes(64))
    with pytest.raises((TypeError, ValueError), match=message):
        read_recording(tmp_path / "probe.bin", **options)


@pytest.mark.slow
def test_a_long_file_is_filtered_and_converted_in_bounded_memory(tmp_path):
    with (tmp_path / "long.bin").open("wb") as file:
        file.truncate(2 * 16 * 10**6)
    lazy = read_recording(tmp_path / "long.bin", fs=1000, n_channels=16, dtype="i2", lazy=True)
    lowpass(np.zeros(2000), 1000, 10, decimate=20)
    tracemalloc.start()
    lowpass(lazy.data, 1000, 10, decimate=20, max_memory=8e6)
    write_recording(lazy, tmp_path / "long.vhdr")
    write_recording(lazy, tmp_path / "long.edf")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lazy.data.nbytes / 4


@pytest.fixture
def raw(rng):
    types = ["eeg", "eeg", "mag", "emg", "stim"]
    info = mne.create_info(["Cz", "Pz", "MEG 0111", "arm", "STI 014"], 200, types)
    data = rng.standard_normal((5, 1000)) * [[1e-5], [1e-5], [1e-13], [1e-4], [1]]
    raw = mne.io.RawArray(data, info, first_samp=300, verbose="error")
    raw.set_montage("spherical_1005").set_meas_date(0)
    raw.info["chs"][2]["loc"][:3] = 0.1, 0, 0.05
    return raw.set_annotations(mne.Annotations([0.505, 4], [0, 0.5], ["go", "BAD blink"]))


def test_to_and_from_mne(raw):
    recording = Recording.from_mne(raw)
    assert recording.events.round(9).to_numpy().tolist() == [
        [0.505, 0, "go"],
        [4, 0.5, "BAD blink"],
    ]
    back = recording.to_mne()
    np.testing.assert_array_equal(back.get_data(), raw.get_data())
    assert (back.ch_names, back.get_channel_types()) == (raw.ch_names, raw.get_channel_types())
    assert back.annotations.onset == pytest.approx(raw.annotations.onset)
    for ours, theirs in zip(back.info["chs"], raw.info["chs"], strict=True):
        np.testing.assert_array_equal(ours["loc"][:3], theirs["loc"][:3])
    back.apply_function(lambda samples: 0 * samples, picks="all")
    np.testing.assert_array_equal(recording.data, raw.get_data())


@pytest.mark.parametrize("name", ["a_raw.fif", "A.FIF", "a_raw.fif.gz"])
def test_fif(raw, tmp_path, name):
    saved = tmp_path / f"saved_raw{''.join(Path(name).suffixes).lower()}"
    raw.save(saved, fmt="double", verbose="error")
    read = read_recording(saved.rename(tmp_path / name), lazy=True)
    np.testing.assert_array_equal(read.data[::-2, 5:], raw.get_data()[::-2, 5:])
    assert read.types == raw.get_channel_types()
    assert np.round(read.events["onset"] * 200).tolist() == [101, 800]
    np.testing.assert_allclose(read.positions[2], [0.1, 0, 0.05], rtol=1e-6)


def test_fif_skips_and_joins_become_gaps(raw, tmp_path):
    raw.set_annotations(mne.Annotations([1, 4], [1, 0], ["BAD_ACQ_SKIP", "go"]))
    mne.concatenate_raws([raw, raw.copy()]).save(tmp_path / "a_raw.fif", verbose="error")
    with pytest.warns(FinnWarning, match="unknown time at 5 s"):
        read = read_recording(tmp_path / "a_raw.fif")
    gaps = np.flatnonzero(np.isnan(read.data).all(axis=0))
    assert gaps.tolist() == [*range(200, 400), 1000, *range(1201, 1401)]
    assert np.round(read.events.query("label == 'go'")["onset"] * 200).tolist() == [800, 1801]


def test_fif_epochs(raw, tmp_path):
    events = np.array([[400, 0, 1], [700, 0, 2], [900, 0, 1]])
    cut = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.1, 0.3, None, verbose="error")
    cut.save(tmp_path / "a-epo.fif", fmt="double", verbose="error")
    read = read_recording(tmp_path / "a-epo.fif")
    np.testing.assert_array_equal(read.data, cut.get_data(verbose="error"))
    assert read.events.to_numpy().tolist() == [[0.1, 0, label, i] for i, label in enumerate("aba")]


def test_lazy_fif_epochs_can_be_pickled_and_read_by_threads(rng, tmp_path):
    data = 1e-5 * rng.standard_normal((200, 2, 300))
    epochs = mne.EpochsArray(data, mne.create_info(2, 100, "eeg"), verbose="error")
    epochs.save(tmp_path / "a-epo.fif", fmt="double", verbose="error")
    lazy = read_recording(tmp_path / "a-epo.fif", lazy=True).data
    for array in (lazy, pickle.loads(pickle.dumps(lazy))):
        with ThreadPoolExecutor(8) as pool:
            np.testing.assert_array_equal(list(pool.map(array.__getitem__, range(200))), data)


def test_fif_annotations_that_may_miss_their_sample(tmp_path):
    info = mne.create_info(["Cz"], 5000, "eeg")
    late = mne.io.RawArray(np.zeros((1, 5000)), info, first_samp=50_000_003, verbose="error")
    late.set_annotations(mne.Annotations([0.2], [0], ["go"]))
    late.save(tmp_path / "a_raw.fif", verbose="error")
    with pytest.warns(FinnWarning, match=r"off by up to 0\.49 ms"):
        (onset,) = read_recording(tmp_path / "a_raw.fif").events["onset"]
    assert 1 / 5000 < abs(onset - 0.2) < 0.00049


def test_a_truncated_fif(raw, tmp_path):
    raw.set_annotations(None).save(path := tmp_path / "a_raw.fif", fmt="double", verbose="error")
    path.write_bytes(path.read_bytes()[:-10_000])
    with pytest.warns(FinnWarning, match="truncated.*first 3 s were read"):
        np.testing.assert_array_equal(read_recording(path).data, raw.get_data()[:, :600])


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".set", ".fif", ".nwb", ".vhdr", ".xyz"])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>" * 30])
def test_a_file_that_is_no_recording(tmp_path, suffix, content):
    (path := tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=rf"Cannot read .*a\{suffix} as a recording"):
        read_recording(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.zeros(5)}, "must have shape"),
        ({"types": ["eeg"]}, "types has 1 entries"),
        ({"positions": np.zeros((2, 2))}, r"shape \(2, 3\)"),
        ({"events": {"time": [1]}}, "columns onset and duration"),
        ({"events": {"onset": [np.nan], "label": ["a"]}}, "finite onsets"),
    ],
)
def test_a_recording_checks_its_parts(options, message):
    with pytest.raises(ValueError, match=message):
        Recording(**{"data": np.zeros((2, 5)), "fs": 10, "names": ["a", "b"]} | options)
