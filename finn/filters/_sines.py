"""Removing lines by fitting sines, where a notch filter would leave hum: near the data's ends."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from finn.core.blocks import LocalTransform
from finn.core.padding import Stretch
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.transform import RowTransform
from finn.core.types import Array, DType
from finn.filters._engine import correlate

# In fewer cycles of the lowest line, it cannot be told from what lies beside it.
_FEWEST_CYCLES = 8
_MOST_VALUES = 2**24
_TREND_DEGREE = 3
_ROWS_AT_ONCE = 16

Lines = tuple[tuple[float, float], ...]


def can_be_fitted(lines: Lines, n_samples: int) -> bool:
    size = 2 * n_samples * sum(_n_terms(width, n_samples) for _, width in lines)
    return n_samples * lines[0][0] >= _FEWEST_CYCLES and size <= _MOST_VALUES


def without_sines(lines: Lines, dtype: DType, then: Callable[[Array], Array]) -> RowTransform:
    """A transform that fits and removes sines at `lines`, and applies `then` to the rest.

    `lines` are (frequency, width), in cycles per sample. Too short a stretch becomes NaN.
    """

    def compute(samples: Array, out: Array) -> None:
        if samples.shape[1] * lines[0][0] < _FEWEST_CYCLES:
            out[...] = np.nan
            return
        out[...] = then(samples - _fitted(lines, samples))

    return RowTransform("Notch", dtype, compute, scratch_per_sample=24)


def with_clean_ends(
    plain: LocalTransform, taps: Array, lines: Lines, step: int, n_samples: int, workers: int
) -> LocalTransform:
    """The notch filter `plain`, with hum also removed where its `taps` reach past an end.

    Sines are fitted to the taps' length of data there and taken away before it is mirrored. Of
    very many lines only the lowest are.
    """
    size, half = len(taps), len(taps) // 2
    while lines and not can_be_fitted(lines, size):
        lines = lines[:-1]

    def needs(start: int, stop: int) -> tuple[int, int]:
        first, last = plain.needs(start, stop)
        return min(first, n_samples - size), max(last, size)

    def compute(stretch: Stretch, values: Array, start: int) -> None:
        count = values.shape[1]
        first, last = plain.needs(start, start + count)
        origin, own = needs(start, start + count)[0], stretch
        if first > origin:
            own = Stretch((stretch.take(slice(None), first - origin, last - first),))
        plain.compute(own, values, start)

        def redo(task: tuple[slice, int, slice]) -> None:
            rows, begin, outputs = task
            samples = stretch.take(rows, begin - origin, size)
            rest = samples - _fitted(lines, samples)
            mirrored = Stretch((rest[:, half:0:-1], rest, rest[:, -2 : -half - 2 : -1]))
            at = first + outputs.start * step - begin + half
            needed = mirrored.take(
                slice(None), at, (outputs.stop - outputs.start - 1) * step + size
            )
            correlate(Stretch((needed,)), taps, step, values[rows, outputs], 1)

        # How many outputs reach before the start, and how many do not reach past the end.
        early, inner = np.clip(-((first - np.array([0, n_samples - size + 1])) // step), 0, count)
        ends = [(0, slice(0, int(early))), (n_samples - size, slice(int(inner), count))]
        ends = [(begin, outputs) for begin, outputs in ends if outputs.start < outputs.stop]
        tasks = [(rows, *end) for rows in spans(len(values), _ROWS_AT_ONCE) for end in ends]
        with one_blas_thread():
            run_tasks(redo, tasks, workers)

    return replace(plain, needs=needs, compute=compute) if lines else plain


def _fitted(lines: Lines, samples: Array) -> Array:
    """The sines in (rows, samples). A row with a gap has none."""
    sines, estimator = _regression(lines, samples.shape[1])
    with np.errstate(invalid="ignore"):
        amounts = np.subtract(samples, samples[:, :1], dtype=float) @ estimator.T
    return np.where(np.isfinite(amounts).all(axis=1, keepdims=True), amounts, 0) @ sines


def _n_terms(width: float, n_samples: int) -> int:
    return math.ceil(width * n_samples - 1e-9) + 1


@functools.lru_cache(maxsize=2)
def _regression(lines: Lines, n: int) -> tuple[Array, Array]:
    """The sines, with polynomial amplitudes, and the matrix that fits them by least squares.

    A trend is fitted beside them, or slow waves would pass for a little of each line.
    """
    times, columns = np.linspace(-1, 1, n), []
    for freq, width in lines:
        shapes = np.polynomial.legendre.legvander(times, _n_terms(width, n) - 1).T
        waves = shapes * np.exp(2j * np.pi * freq * np.arange(n))
        columns += [waves.real, waves.imag]
    sines, trend = np.vstack(columns), np.polynomial.legendre.legvander(times, _TREND_DEGREE).T
    design = np.vstack([sines, trend])
    inverse = np.linalg.pinv(design @ design.T, rtol=1e-10, hermitian=True)
    return sines, inverse[: len(sines)] @ design
