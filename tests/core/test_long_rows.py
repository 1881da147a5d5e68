"""Rows that exceed the memory budget stream, and give what whole rows give."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

from finn import basic, filters

pytestmark = pytest.mark.slow

FUNCTIONS = {
    "analytic": basic.analytic_signal,
    "envelope": basic.envelope,
    "band-pass": partial(filters.butterworth, fs=1000, low=0.5, high=4),
    "causal": partial(filters.butterworth, fs=1000, low=20, high=None, zero_phase=False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_drifting_rows_with_gaps(name, rng):
    data = 50 + rng.standard_normal((3, 2_400_000))
    data += 0.01 * rng.standard_normal(data.shape).cumsum(axis=1)
    data[1, [0, 500, 100_000, 2_200_000]] = np.nan  # a long stretch of odd length
    data[2, 2**20 : -3] = np.nan
    whole, streamed = FUNCTIONS[name](data), FUNCTIONS[name](data, max_memory=1e6)
    np.testing.assert_allclose(streamed, whole, rtol=0, atol=1e-11 * np.nanmax(abs(data)))


@pytest.mark.parametrize("name", ["envelope", "band-pass"])
def test_no_whole_row_is_held(name, rng, tmp_path):
    data = rng.integers(-99, 99, 12_000_000, np.int16)
    FUNCTIONS[name](data[:1000])
    tracemalloc.start()
    FUNCTIONS[name](data, out=tmp_path / "result.npy", max_memory=2**25)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * data.size
