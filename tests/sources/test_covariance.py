import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.sources import _covariance, covariance


@given(st.integers(1, 4), st.integers(5, 60), st.integers(3, 200), st.sampled_from([0, 1e6]))
def test_it_is_numpys_pooled_over_epochs_in_any_blocks(n_epochs, n_samples, block, offset):
    rng = np.random.default_rng(n_samples)
    data = rng.standard_normal((n_epochs, 3, n_samples)) + offset * rng.random((n_epochs, 3, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_covariance, "_VALUES_PER_BLOCK", block)
        found = covariance(data)
    np.testing.assert_allclose(found, np.mean([np.cov(each) for each in data], axis=0), atol=1e-9)


def test_gaps_are_skipped_and_a_channel_without_samples_is_left_out(rng):
    data = rng.standard_normal((2, 4, 100))
    data[1, 0], data[0, 1, :10], data[:, 3] = np.nan, np.inf, np.nan
    found = covariance(data)
    np.testing.assert_allclose(found[:3, :3], np.cov(data[0, :3, 10:]))
    assert np.isnan([found[3], found[:, 3]]).all()


def test_counts_on_disk_do_not_overflow(rng, tmp_path):
    np.save(tmp_path / "a.npy", counts := rng.integers(-32_000, 32_000, (3, 500), np.int16))
    np.testing.assert_allclose(covariance(np.load(tmp_path / "a.npy", "r")), np.cov(counts))


def test_data_without_a_whole_sample_is_refused(rng):
    data = rng.standard_normal((3, 100))
    data[1, :30], data[2, 30:] = np.nan, np.nan
    with pytest.raises(ValueError, match="most gaps are 2, 1"):
        covariance(data)
    with pytest.raises(ValueError, match="no two samples"):
        covariance(data * np.nan)
    with pytest.raises(ValueError, match="transposed"):
        covariance(np.ones((5000, 3)))
