import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.basic import cycle_means


@given(seed=st.integers(0, 999), n_bins=st.integers(1, 20))
def test_equals_a_plain_loop(seed, n_bins):
    rng = np.random.default_rng(seed)
    turns = np.cumsum(rng.uniform(0.001, 0.04, 400))
    data = rng.standard_normal((2, 3, 400))
    found = cycle_means(data, np.angle(-np.exp(2j * np.pi * turns)), n_bins=n_bins)
    expected = [
        [
            data[..., (turns * n_bins).astype(int) == cycle * n_bins + b].mean(-1)
            for b in range(n_bins)
        ]
        for cycle in range(1, int(turns[-1]))
    ]
    np.testing.assert_allclose(found.values, np.moveaxis(expected, 1, -1))


def test_cycles_with_a_gap_or_a_reversal_are_left_out():
    phase = np.tile(np.linspace(-3, 3, 10), 6)
    phase[15], phase[35] = np.nan, -2
    data = np.ones(60)
    data[20:25] = np.nan
    found = cycle_means(data, phase, n_bins=2)
    assert (found.starts.tolist(), found.stops.tolist()) == ([20, 40], [30, 50])
    np.testing.assert_array_equal(found.values, [[np.nan, 1], [1, 1]])
    assert cycle_means(data, np.zeros(60)).values.shape == (0, 20)
    with pytest.raises(ValueError, match=r"shape \(60,\)"):
        cycle_means(data, phase[1:])


def test_degrees_are_refused():
    with pytest.raises(ValueError, match="radians"):
        cycle_means(np.ones(1000), np.arange(1000) * 4.3 % 360)
