import tracemalloc

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning, simulate
from finn.artifacts import _survey, find_bad_channels
from finn.electrodes.positions import tidy_names
from finn.io import read_recording

pytestmark = pytest.mark.filterwarnings("ignore:.*channels are bad")


def first_words(found):
    return {channel: [why.split()[0] for why in found.reasons[channel]] for channel in found.bad}


def break_channels(data, fs):
    data[1, 3 * fs : 4 * fs] = 0
    data[2, 5 * fs : 5 * fs + 9] = np.nan
    data[3] = data[3].clip(*np.quantile(data[3], [0.01, 1]))
    data[4] = data[4, ::-1]
    data[5] = data[6] + 0.01 * data[7, ::-1]
    return {
        1: ["dropouts"],
        2: ["NaN"],
        3: ["clipping"],
        4: ["uncorrelated"],
        5: ["bridged"],
        6: ["bridged"],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_channels", "fs", "seconds"), [(8, 100, 60), (384, 250, 30), (12, 30_000, 10)]
)
def test_each_fault_gets_its_own_reason(make_eeg, n_channels, fs, seconds):
    data = make_eeg(n_channels, fs, seconds)
    assert not find_bad_channels(data, fs).bad.size
    expected = break_channels(data, fs)
    found = find_bad_channels(data, fs)
    assert first_words(found) == expected
    assert found.bridges.tolist() == [[5, 6]]


@settings(max_examples=15)
@given(order=st.permutations(range(16)), exponent=st.integers(-15, 9), offset=st.floats(-1e3, 1e3))
def test_order_unit_and_offset_do_not_matter(order, exponent, offset):
    noise = simulate.pink_noise((17, 3000), rng=0)
    data = 0.5 * noise[1:] + noise[0]
    break_channels(data, 100)
    data[8] *= 6
    plain = find_bad_channels(data, 100)
    changed = np.where(data == 0, 0, data + offset)[order] * 10.0**exponent
    found = find_bad_channels(changed, 100)
    assert {order[c]: words for c, words in first_words(found).items()} == first_words(plain)
    np.testing.assert_allclose(found.scores, plain.scores[order], atol=1e-6)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("value", [0, 3.3, np.nan, np.inf])
def test_a_dead_channel_leaves_the_others_scores_alone(make_eeg, value, robust):
    data = make_eeg()
    without = find_bad_channels(data[1:], 250, robust=robust)
    data[0] = value
    found = find_bad_channels(data, 250, robust=robust)
    assert found.reasons[0] == (("flat",) if np.isfinite(value) else ("no data",))
    np.testing.assert_allclose(found.scores[1:], without.scores)


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("gap", [slice(1003, 1040), slice(490, 6010), slice(7300, None)])
def test_a_stretch_lost_on_all_channels_is_a_gap(make_eeg, rng, value, gap):
    data = make_eeg() + rng.normal(0, 1000, (32, 1))
    data[9] = 7
    data[:, gap] = value
    assert find_bad_channels(data, 250).reasons == {9: ("flat",)}


def test_gaps_everywhere_warn_and_blame_no_channel(make_eeg):
    data = make_eeg()
    data[:, 1::300] = np.nan
    with pytest.warns(FinnWarning, match="not compared"):
        assert not find_bad_channels(data, 250).bad.size


def test_a_fault_that_comes_and_goes_is_found(make_eeg, rng):
    data = make_eeg(seconds=120)
    data[4, 5000:12_000] = data[4, 20_000:27_000]
    assert first_words(find_bad_channels(data, 250)) == {4: ["uncorrelated"]}


def test_coarse_and_periodic_signals_are_not_clipped(make_eeg):
    assert not find_bad_channels(np.round(2 * make_eeg(fs=1000)).astype("i2"), 1000).bad.size
    assert not find_bad_channels(np.tile(make_eeg(seconds=0.2), 100), 250).bad.size


def test_heavy_clipping_is_not_called_a_dropout(make_eeg):
    data = make_eeg()
    data[0] = (data[0] + 5 * np.sin(np.arange(7500) / 250)).clip(-3, 3)
    words = first_words(find_bad_channels(data, 250))[0]
    assert "clipping" in words
    assert "dropouts" not in words


@pytest.mark.slow
def test_under_one_per_cent_are_flagged_on_sparse_caps(rng):
    truth = simulate.study(n_subjects=4, duration=30, broken_channels=0, rng=rng)
    caps = [item.data[rng.choice(32, 8, replace=False)] for item in truth.recordings * 60]
    assert sum(len(find_bad_channels(cap, truth.fs).bad) for cap in caps) < 0.01 * 8 * len(caps)


def test_other_kinds_of_channel_are_not_compared_with_eeg(make_eeg):
    cap = ["Fp1", "Fp2", "C3", "Cz", "C4", "P3", "P4", "Oz"]
    others = ["EMG left", "hEOG", "ECG", "Status", "Photic"]
    data = make_eeg(13)
    data[8:] = 100 * data[8:, ::-1]
    data[10:12] = 0
    found = find_bad_channels(data, 250, names=cap + others)
    assert found.reasons == {10: ("flat",)}
    np.testing.assert_allclose(found.scores[:8], find_bad_channels(data[:8], 250).scores)
    assert np.isnan(found.scores[[8, 9, 11, 12]]).all()


def test_a_switch_may_rest_on_its_two_values(make_eeg):
    data = make_eeg(9)
    data[8] = data[8] > 0
    assert not find_bad_channels(data, 250, types=["eeg"] * 8 + ["misc"]).bad.size


def test_each_array_is_compared_within_itself(make_eeg):
    data = make_eeg(20)
    data[10:] *= 1e-8
    data[15] *= 10
    found = find_bad_channels(data, 250, types=["eeg"] * 10 + ["mag"] * 10)
    assert first_words(found) == {15: ["high"]}


def test_too_few_channels_are_still_checked_one_by_one(make_eeg):
    data = make_eeg(3) * [[1], [0], [50]]
    with pytest.warns(FinnWarning, match="needs 4 of one type"):
        assert find_bad_channels(data, 250).reasons == {1: ("flat",)}


def test_storage_blocks_and_workers_do_not_matter(make_eeg, tmp_path, monkeypatch):
    data = 300 * make_eeg(16, seconds=131)
    break_channels(data, 250)
    data = np.nan_to_num(data).astype("i2")
    expected = find_bad_channels(data.astype(float), 250, workers=1)
    np.save(tmp_path / "a.npy", data.T.astype(">i2", order="C"))
    monkeypatch.setattr(_survey, "_READ_BYTES", 50_000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for stored in (
            np.load(tmp_path / "a.npy", mmap_mode="r").T,
            file.create_dataset("a", data=data),
            zarr.create_array(tmp_path / "a.zarr", data=data, chunks=(5, 9000)),
            data.tolist(),
        ):
            found = find_bad_channels(stored, 250, workers=2)
            assert found.reasons == expected.reasons
            np.testing.assert_allclose(found.scores, expected.scores, atol=1e-9)


def test_memory_does_not_grow_with_length(make_eeg, tmp_path):
    minute, peaks = make_eeg(16, seconds=60).astype("f4"), []
    for minutes in (2, 2, 40):
        np.save(tmp_path / "a.npy", np.tile(minute, minutes))
        tracemalloc.start()
        find_bad_channels(np.load(tmp_path / "a.npy", mmap_mode="r"), 250, workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_real_bridges_are_found_in_both_runs(shared_data):
    for run in ("R01", "R02"):
        recording = read_recording(shared_data / "eegmmidb" / f"S002{run}.edf", lazy=True)
        found = find_bad_channels(recording.data, recording.fs, names=recording.names)
        assert np.array(tidy_names(found.names))[found.bridges].tolist() == [["Oz", "Iz"]]
