"""Removing lines from short data, in which a notch filter leaves hum near the ends,."""

import functools
import math
from collections.abc import Callable

import numpy as np

from finn.core.transform import RowTransform
from finn.core.types import Array, DType

# In fewer cycles of the lowest line, it cannot be told from what lies beside it.
_FEWEST_CYCLES = 8
_MOST_VALUES = 2**24
_TREND_DEGREE = 3

Lines = tuple[tuple[float, float], ...]


def can_be_fitted(lines: Lines, n_samples: int) -> bool:
    size = 2 * n_samples * sum(_n_terms(width, n_samples) for _, width in lines)
    return n_samples * lines[0][0] >= _FEWEST_CYCLES and size <= _MOST_VALUES


def without_sines(lines: Lines, dtype: DType, then: Callable[[Array], Array]) -> RowTransform:
    """`lines` are (frequency, width), in cycles per sample. Too short a stretch becomes NaN.

    `then` is applied to what is left.
    """

    def compute(samples: Array, out: Array) -> None:
        if samples.shape[1] * lines[0][0] < _FEWEST_CYCLES:
            out[...] = np.nan
            return
        sines, estimator = _regression(lines, samples.shape[1])
        centred = np.subtract(samples, samples[:, :1], dtype=float)
        out[...] = then(samples - centred @ estimator.T @ sines)

    return RowTransform("Notch", dtype, compute, scratch_per_sample=24)


def _n_terms(width: float, n_samples: int) -> int:
    return math.ceil(width * n_samples - 1e-9) + 1


@functools.lru_cache(maxsize=2)
def _regression(lines: Lines, n: int) -> tuple[Array, Array]:
    """Sines whose amplitudes are polynomials of time, and what gives their coefficients.

    A trend is fitted beside them, or slow waves would pass for a little of each line.
    """
    times, columns = np.linspace(-1, 1, n), []
    for freq, width in lines:
        shapes = np.polynomial.legendre.legvander(times, _n_terms(width, n) - 1).T
        waves = shapes * np.exp(2j * np.pi * freq * np.arange(n))
        columns += [waves.real, waves.imag]
    sines, trend = np.vstack(columns), np.polynomial.legendre.legvander(times, _TREND_DEGREE).T
    design = np.vstack([sines, trend])
    return sines, np.linalg.pinv(design @ design.T, rtol=1e-10, hermitian=True)[
        : len(sines)
    ] @ design
