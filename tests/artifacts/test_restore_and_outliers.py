import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.artifacts import find_bad_channels, outlier_mask, remove_outliers, restore_channels
from finn.electrodes.positions import tidy_names
from finn.io import read_recording

CAP = ["Fz", "F3", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "EMG"]


def test_a_bad_channel_becomes_the_mean_of_its_neighbours(rng):
    data = rng.standard_normal((2, 10, 50))
    data[:, 4] = np.nan
    expected = data.copy()
    expected[:, 4] = data[:, [0, 3, 5, 7]].mean(axis=1)
    padded = [f"{name.lower()}.." for name in CAP]
    for names, bad in [(CAP, [4]), (CAP, "cz"), (padded, ["Cz"]), (CAP, np.arange(10) == 4)]:
        np.testing.assert_allclose(restore_channels(data, names, bad), expected)
    assert np.isnan(data[:, 4]).all()
    np.testing.assert_array_equal(restore_channels(data, CAP, []), data)


def test_the_channel_with_most_good_neighbours_goes_first():
    data = np.array([[np.nan] * 2, [np.nan] * 2, [2, 2], [4, 4], [9, 9]])
    neighbors = {"a": ["b", "e", "absent"], "b": ["a", "c", "d"]}
    restored = restore_channels(data, list("abcde"), ["a", "b"], neighbors=neighbors)
    np.testing.assert_array_equal(restored[:2, 0], [6, 3])


@given(order=st.permutations(range(10)), bad=st.sets(st.sampled_from(CAP[:9]), max_size=8))
def test_channel_order_does_not_matter(order, bad):
    data = np.random.default_rng(0).standard_normal((10, 5))
    data[[CAP.index(name) for name in bad]] = np.nan
    shuffled = restore_channels(data[order], [CAP[index] for index in order], bad)
    assert np.isfinite(shuffled).all()
    np.testing.assert_allclose(shuffled, restore_channels(data, CAP, bad)[order])


def test_own_neighbours_by_index_and_any_spelling():
    data = np.array([[1.0, 1], [0, 0], [3, 3], [50, 50]])
    names = ["EEG Fp1-Ref", "T3", "O1..", "Cz"]
    for neighbors in ({1: [0, 2]}, {"t7": ("FP1", 2)}):
        assert restore_channels(data, names, "T7", neighbors=neighbors)[1, 0] == 2


@pytest.mark.parametrize("method", ["neighbors", "spline"])
def test_blocks_on_disk_give_the_same_and_no_gap_spreads(rng, tmp_path, method):
    data = rng.standard_normal((2, 10, 400)).astype("f4")
    data[:, 4], data[0, 0, 100:130], data[1, 3, 7], data[:, 9] = np.nan, np.nan, np.inf, np.nan
    whole = restore_channels(data, CAP, [4], method=method)
    assert whole.dtype == np.float32
    assert np.isfinite(whole[:, 4]).all()
    np.testing.assert_array_equal(np.delete(whole, 4, axis=1), np.delete(data, 4, axis=1))
    if method == "spline":
        without_fz = restore_channels(data[0, 1:], CAP[1:], ["Cz"], method=method)
        np.testing.assert_allclose(whole[0, 4, 100:130], without_fz[3, 100:130], atol=1e-5)
    stored = restore_channels(data, CAP, [4], method=method, out=tmp_path / "a.npy", max_memory=3e4)
    np.testing.assert_allclose(stored, whole, atol=1e-6)


def test_the_spline_agrees_with_mne(rng):
    import mne

    montage = mne.channels.make_standard_montage("biosemi64")
    data = rng.standard_normal((64, 700))
    raw = mne.io.RawArray(data, mne.create_info(montage.ch_names, 100, "eeg"), verbose=False)
    raw.set_montage(montage).info["bads"] = bad = ["C3", "Iz", "Fp2"]
    positions = raw.get_montage().get_positions()["ch_pos"]
    ours = restore_channels(data, raw.ch_names, bad, method="spline", positions=positions)
    centre = mne.bem.fit_sphere_to_headshape(raw.info, "eeg", units="m", verbose=False)[1]
    theirs = raw.copy().interpolate_bads(origin=centre, verbose=False).get_data()
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("method", ["neighbors", "spline"])
def test_left_out_channels_of_real_data_are_recovered(shared_data, method):
    recording = read_recording(shared_data / "eegmmidb" / "S001R02.edf", stop=20)
    bad = [tidy_names(recording.names).index(name) for name in ("C3", "Fz", "POz")]
    restored = restore_channels(recording.data, recording.names, bad, method=method)
    true, overall = recording.data[bad], np.delete(recording.data, bad, axis=0).mean(axis=0)
    assert (restored[bad] - true).var() < 0.5 * (overall - true).var()


def test_own_positions():
    positions = {"a": (0, 0), "b": (1, 0), "c": (2, 0), "d": (3, 0)}
    data = np.array([[1.0], [0], [3], [50]]).repeat(2, axis=1)
    assert restore_channels(data, list("abcd"), [1], positions=positions)[1, 0] == 2


@pytest.mark.parametrize(
    ("bad", "options", "message"),
    [
        (["EMG"], {}, "Cannot restore EMG: no position"),
        (["Cz"], {"neighbors": {"Fz": ["Cz"]}}, "Cannot restore Cz: no chain"),
        (CAP[:9], {}, "no chain"),
        (["EMG"], {"method": "spline"}, "Cannot restore EMG: no position"),
        (CAP[:9], {"method": "spline"}, "Fz, .*P4: no good channel has a position"),
        ([0], {"method": "spline", "neighbors": {}}, "takes no neighbors"),
        (["Czz"], {}, "Did you mean 'Cz'"),
        ([10], {}, "only 10 channels"),
        ([0], {"positions": np.zeros((3, 3))}, "positions must be"),
    ],
)
def test_restoration_refusals(bad, options, message):
    with pytest.raises(ValueError, match=message):
        restore_channels(np.zeros((10, 20)), CAP, bad, **options)


def plain_removal(values, threshold, min_samples):
    while len(values) > min_samples:
        z = np.abs(values - values.mean()) / values.std()
        furthest = [i for i in np.argsort(-z) if z[i] > threshold][: len(values) - min_samples]
        if not furthest:
            break
        values = np.delete(values, furthest)
    return values


@given(seed=st.integers(0, 999), n=st.integers(0, 60), threshold=st.floats(1.1, 3))
def test_outliers_equal_the_plain_loop_in_any_unit(seed, n, threshold):
    values = np.random.default_rng(seed).standard_t(2, (n, 3))
    mask = outlier_mask(values * 1e-15, threshold=threshold, axis=0)
    for column, outliers in zip(values.T, mask.T, strict=True):
        expected = plain_removal(column, threshold, 5)
        np.testing.assert_array_equal(column[~outliers], expected)
        np.testing.assert_array_equal(remove_outliers(column, threshold=threshold), expected)


def test_the_documented_cost_on_clean_data(rng):
    values = rng.standard_normal(200_000)
    assert outlier_mask(values).mean() == pytest.approx(0.003, abs=0.001)
    kept = remove_outliers(values, threshold=2)
    assert 1 - len(kept) / 200_000 == pytest.approx(0.15, abs=0.01)
    assert kept.std() == pytest.approx(0.72, abs=0.01)


def test_constant_missing_and_infinite_values():
    assert not outlier_mask([0.3] * 20 + [0.1 + 0.2]).any()
    assert not outlier_mask([0.1] * 5000, threshold=0.5).any()
    for unit in (1e-200, 1e200):
        assert outlier_mask(unit * np.array([1, 2] * 6 + [50])).tolist() == [0] * 12 + [1]
    assert not outlier_mask([np.nan] * 9).any()
    assert outlier_mask([1, np.inf, 2]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="one-dimensional"):
        remove_outliers(np.zeros((3, 3)))


def test_a_verdict_is_not_applied_to_other_channels(rng):
    data = rng.standard_normal((10, 2000))
    data[3] = 0
    found = find_bad_channels(data, 250, names=CAP)
    for chosen in (slice(None, None, -1), slice(1, None)):
        with pytest.raises(ValueError, match="names of the bad channels"):
            restore_channels(data[chosen], CAP[chosen], found)
    renamed = find_bad_channels(data, 250, names=[f"E{number}" for number in range(10)])
    for verdict in (found, renamed, find_bad_channels(data, 250)):
        restored = restore_channels(data, CAP, verdict)
        np.testing.assert_array_equal(restored, restore_channels(data, CAP, ["C3"]))


def test_a_mask_of_whole_numbers_is_not_read_as_indices(rng):
    with pytest.raises(TypeError, match="pass booleans"):
        restore_channels(rng.standard_normal((10, 50)), CAP, np.eye(10, dtype=int)[4])
