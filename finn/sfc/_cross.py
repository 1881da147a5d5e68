"""Cross-spectra summed over the observations of one block."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from finn.core.threads import run_tasks, spans
from finn.core.types import Array
from finn.sfc._observations import Coefficients

_PRODUCTS_PER_TASK = 2**21


class CrossSpectra:
    """What every metric is derived from. Arrays are (pair, freq) or (pair,).

    `chunks` yields the block's coefficients, afresh on each call. A pair is NaN when fewer than
    two observations are left to it, or when one of its channels is flat.
    """

    def __init__(
        self,
        chunks: Callable[[], Iterator[Coefficients]],
        pairs: Array,
        n_freqs: int,
        workers: int,
    ) -> None:
        from finn.sfc._kernels import add_cross_spectra

        self._chunks, self._pairs, self._workers = chunks, pairs, workers
        self._sums = np.zeros((len(pairs), n_freqs, 5))
        self.counts = np.zeros(len(pairs), np.int64)
        for chunk in chunks():
            self._over_pairs(add_cross_spectra, chunk, self._sums)
            self.counts += (chunk.whole[pairs[:, 0]] * chunk.whole[pairs[:, 1]]).sum(1, np.int64)

        real, imag, absolute, first_power, second_power = np.moveaxis(self._sums, -1, 0)
        scale = np.sqrt(first_power) * np.sqrt(second_power)
        scale[(scale == 0) | (self.counts < 2)[:, None]] = np.nan
        self.coherency: Array = real / scale + 1j * (imag / scale)
        self.mean_absolute_imaginary: Array = absolute / scale
        """mean|Im S| on the scale of the coherency."""

    @cached_property
    def phase_slope(self) -> Array:
        return (self.coherency[:, :-1].conj() * self.coherency[:, 1:]).imag.sum(axis=1)

    def phase_slope_deviation(self) -> Array:
        """The jackknife standard deviation of `phase_slope`, from a second pass over the data."""
        from finn.sfc._kernels import add_jackknife_slopes

        moments = np.zeros((len(self._pairs), 2))
        for chunk in self._chunks():
            self._over_pairs(add_jackknife_slopes, chunk, self._sums, self.phase_slope, moments)
        n = np.maximum(self.counts, 1)
        return np.sqrt(np.maximum(0, (n - 1) / n * (moments[:, 1] - moments[:, 0] ** 2 / n)))

    def _over_pairs(self, kernel: Callable[..., None], chunk: Coefficients, *rest: Array) -> None:
        def run(span: slice) -> None:
            parts = (array[span] for array in rest)
            kernel(chunk.real, chunk.imag, chunk.whole, self._pairs[span], *parts)

        per_pair = chunk.real.shape[0] * chunk.real.shape[2]
        run_tasks(run, spans(len(self._pairs), _PRODUCTS_PER_TASK // per_pair), self._workers)
