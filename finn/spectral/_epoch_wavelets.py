"""The wavelet transform of one channel's epochs, reduced to their mean power and coherence."""

import functools
import math
from collections.abc import Iterator
from typing import Literal, Self, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import true_runs
from finn.core.fft import complex_dtype
from finn.core.memory import require_memory
from finn.core.padding import Pad, padding_sources
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, DType, Seed
from finn.spectral._bank import FilterBank, Layout, SampleBlock
from finn.spectral._wavelets import Profile

Average: TypeAlias = Literal["power", "db"]

_BATCH_BYTES = 2**23
_FRAME_BYTES = 2**20  # decimated frames are quick, and fewer at once make threads queue for the GIL
_SUBSETS_PER_EPOCH = 10


class EpochSubsets:
    """Random subsets of epochs. They depend on the seed and on the number of epochs alone."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self._seed = size, seed
        self.of = functools.cache(self._draw)

    @classmethod
    def checked(cls, size: int | None, itc: bool, n_epochs: int, rng: Seed) -> Self | None:
        generator = checks.generator(rng)
        if size is None:
            return None
        if not itc:
            raise ValueError("itc_trials sets the inter-trial coherence, which itc=False skips.")
        if (size := checks.integer("itc_trials", size, least=2)) > n_epochs:
            raise ValueError(f"itc_trials can be at most the {n_epochs} epochs, got {size}.")
        return cls(size, int(generator.integers(2**63)))

    def _draw(self, n_epochs: int) -> Array:
        """(subsets, size): each takes the epochs that have been used least, at random."""
        generator, uses = np.random.default_rng([self._seed, n_epochs]), np.zeros(n_epochs)
        subsets = np.empty((-(-_SUBSETS_PER_EPOCH * n_epochs // self.size), self.size), int)
        for subset in subsets:
            subset[:] = np.argpartition(uses + generator.random(n_epochs), self.size - 1)[
                : self.size
            ]
            uses[subset] += 1
        return subsets


class EpochWavelets:
    """The wavelet coefficients of epochs at the `wanted` samples, a few epochs at a time.

    The bank gives evenly spaced samples. Others, such as every 12.8th, lie on a few combs of one
    wider spacing, each of which fills its own stretch of columns.
    """

    def __init__(
        self,
        profile: Profile,
        centres: Array,
        wanted: Array,
        source: Signal,
        pad: Pad,
        dtype: DType,
    ) -> None:
        step = _comb_spacing(np.unique(wanted), source.n_samples, centres)
        _, comb = np.unique(wanted % step, return_inverse=True)
        firsts = np.array([wanted[comb == each].min() for each in range(comb.max() + 1)])
        teeth = (wanted - firsts[comb]) // step
        self._n_teeth = int(teeth.max()) + 1
        self._columns = comb * self._n_teeth + teeth
        self._shape = (len(centres), len(firsts) * self._n_teeth)
        self._dtype = complex_dtype(dtype)
        self._epoch_bytes = math.prod(self._shape) * self._dtype.itemsize

        n_samples, n_epochs = source.n_samples, source.row_shape[0]
        most = _BATCH_BYTES // max(self._epoch_bytes, 16 * n_samples)
        self._batch_size = spans(n_epochs, most)[0].stop
        layout = Layout(self._batch_size, self._n_teeth * step, step, dtype, _FRAME_BYTES)
        self._bank = FilterBank([profile.filter(centre) for centre in centres], layout)
        before, after = self._bank.needs(0, self._n_teeth)
        positions = np.arange(firsts.min() + before, firsts.max() + after)
        self._origins = positions[0] - firsts
        self._sources = padding_sources(positions, n_samples, pad)
        self._zeros = true_runs((self._sources != positions) & (pad == "zeros"))

    def means(
        self, epochs: Array, average: Average, itc: bool, subsets: EpochSubsets | None
    ) -> tuple[int, Array, Array]:
        """From one channel's (epochs, samples): how many were used, their power and their ITC."""
        from finn.spectral import _kernels

        with np.errstate(invalid="ignore"):
            ranges = np.subtract(epochs.max(axis=1), epochs.min(axis=1), dtype=float)
        used = np.flatnonzero(np.isfinite(ranges) & (ranges > 0))
        if not used.size:
            undefined = np.full((self._shape[0], len(self._columns)), np.nan)
            is_flat = average == "power" and (ranges == 0).any()
            return 0, np.zeros_like(undefined) if is_flat else undefined, undefined
        # At a size of about 1, products of powers stay in range whatever the unit.
        scale = 2.0 ** math.ceil(math.log2(ranges[used].max()))
        power, phasors = np.zeros(self._shape), np.zeros(self._shape, complex)
        holds_all = subsets is not None and len(used) > subsets.size
        n_held = len(used) if holds_all else self._batch_size
        require_memory(n_held * self._epoch_bytes, "Pass decimate, or fewer freqs.")
        held = np.empty((n_held, *self._shape), self._dtype)
        for first in range(0, len(used), self._batch_size):
            chosen = used[first : first + self._batch_size]
            coefficients = held[first if holds_all else 0 :][: len(chosen)]
            self._fill(coefficients, epochs[chosen], scale)
            (_kernels.add_log_power if average == "db" else _kernels.add_power)(coefficients, power)
            if itc and not holds_all:
                _kernels.add_phasors(coefficients, phasors)

        power /= len(used)
        power = 10 * power + 20 * math.log10(scale) if average == "db" else power * scale**2
        if subsets is None or len(used) == subsets.size:
            locking = np.abs(phasors) / len(used)
        elif holds_all:
            locking = _kernels.mean_subset_coherence(held, subsets.of(len(used)))
        else:
            locking = np.full(self._shape, np.nan)
        return len(used), power[:, self._columns], np.minimum(locking[:, self._columns], 1)

    def batches(self, epochs: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each batch of one channel's (epochs, samples): its first epoch, its coefficients as
        (epochs, columns), and the column of each wanted frequency and sample.
        """
        n_rows, n_columns = self._shape
        cells = (n_columns * np.arange(n_rows)[:, None] + self._columns).ravel()
        for part in spans(len(epochs), self._batch_size):
            coefficients = np.empty((part.stop - part.start, *self._shape), self._dtype)
            self._fill(coefficients, epochs[part], 1)
            yield part.start, coefficients.reshape(len(coefficients), -1), cells

    def _fill(self, coefficients: Array, epochs: Array, scale: float) -> None:
        padded = np.multiply(epochs, 1 / scale, dtype=float).take(self._sources, axis=1)
        for first, last in self._zeros:
            padded[:, first:last] = 0
        for comb, origin in enumerate(self._origins):
            columns = coefficients[:, :, comb * self._n_teeth : (comb + 1) * self._n_teeth]
            self._bank.apply(SampleBlock(padded, origin, 0, self._n_teeth), columns, workers=1)


def _comb_spacing(wanted: Array, n_samples: int, centres: Array) -> int:
    """The spacing of combs that cover the ascending `wanted` samples with the least work."""
    per_comb = n_samples * (1 + centres.sum())  # the forward transform, and the filters' bins

    def work(step: int) -> float:
        n_teeth = (wanted[-1] - wanted[0]) // step + 1
        return len(np.unique(wanted % step)) * (per_comb + 4 * len(centres) * n_teeth)

    common = max(1, int(np.gcd.reduce(wanted - wanted[0])))
    return min([common, *(wanted[1:33] - wanted[0]).tolist()], key=work)
