import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.artifacts import outlier_mask, remove_outliers, restore_channels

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
    kept = remove_outliers(rng.standard_normal(200_000))
    assert 1 - len(kept) / 200_000 == pytest.approx(0.15, abs=0.01)
    assert kept.std() == pytest.approx(0.72, abs=0.01)


def test_constant_missing_and_infinite_values():
    assert not outlier_mask([0.3] * 20 + [0.1 + 0.2]).any()
    assert not outlier_mask([np.nan] * 9).any()
    assert outlier_mask([1, np.inf, 2]).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="one-dimensional"):
        remove_outliers(np.zeros((3, 3)))
