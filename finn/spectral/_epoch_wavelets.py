"""The wavelet transform of one channel's epochs, reduced to their mean power and coherence."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.fft import borrow_fft, complex_dtype
from finn.core.memory import require_memory
from finn.core.padding import Pad, padding_sources
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, DType, Seed
from finn.spectral._bank import BankFilter, require_frames
from finn.spectral._loops import loops
from finn.spectral._wavelets import Profile

Average: TypeAlias = Literal["power", "db"]

_BATCH_BYTES = 2**21  # with smaller ones, threads queue for the GIL and gain nothing
_WORTH_COMPILING = 2**25  # coefficients; fewer take less time than loading Numba does
_LEAST_MAGNITUDE = 1e-18  # below rounding, for a signal of size 1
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
            order = np.argpartition(uses + generator.random(n_epochs), self.size - 1)
            subset[:] = order[: self.size]
            uses[subset] += 1
        return subsets


class EpochWavelets:
    """The wavelet coefficients of epochs at the `wanted` samples, a few epochs at a time.

    A transform gives evenly spaced samples. Others, such as every 12.8th, lie on a few combs of one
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
        compiled: bool = False,
    ) -> None:
        step = _comb_spacing(np.flatnonzero(np.bincount(wanted)), source.n_samples, centres)
        _, comb = np.unique(wanted % step, return_inverse=True)
        firsts = np.array([wanted[comb == each].min() for each in range(comb.max() + 1)])
        teeth = (wanted - firsts[comb]) // step
        combs = _Combs(
            firsts, step, int(teeth.max()) + 1, source.row_shape[0], source.n_samples, pad
        )
        self.columns = comb * combs.n_teeth + teeth
        """Where each wanted sample is among the coefficients."""
        self._shape = (len(centres), len(firsts) * combs.n_teeth)
        self._dtype = complex_dtype(dtype)
        self._loops = loops(compiled or source.n_rows * math.prod(self._shape) >= _WORTH_COMPILING)

        # Shorter wavelets get shorter frames, where that repays another forward transform.
        self.frames: list[Frames] = []
        filters = [profile.filter(centre) for centre in centres]
        by_reach = sorted(range(len(filters)), key=lambda row: -filters[row].reach)
        for done, row in enumerate(by_reach):
            size, n_left = combs.frame_size(filters[row].reach), len(filters) - done
            if not done or (self.frames[-1].size - size) * n_left > size * (step + 1):
                self.frames.append(
                    Frames(combs, filters[row].reach, dtype, self._loops.fold_product)
                )
            self.frames[-1].add(row, filters[row])

    def means(
        self, epochs: Array, average: Average, itc: bool, subsets: EpochSubsets | None
    ) -> tuple[int, Array, Array]:
        """From one channel's (epochs, samples): how many were used, their power and their ITC."""
        with np.errstate(invalid="ignore"):
            ranges = np.subtract(epochs.max(axis=1), epochs.min(axis=1), dtype=float)
        used = np.flatnonzero(np.isfinite(ranges) & (ranges > 0))
        if not used.size:
            undefined = np.full((self._shape[0], len(self.columns)), np.nan)
            is_flat = average == "power" and (ranges == 0).any()
            return 0, np.zeros_like(undefined) if is_flat else undefined, undefined
        # At a size of about 1, powers stay in range whatever the unit.
        scale = 2.0 ** math.ceil(math.log2(ranges[used].max()))
        power, phasors = np.zeros(self._shape), np.zeros(self._shape, complex)
        n_held = len(used) if subsets is not None and len(used) > subsets.size else 0
        require_memory(n_held * phasors.nbytes, "Pass decimate, or fewer freqs.")
        held = np.empty((n_held, *self._shape), self._dtype)
        for frames in self.frames:
            for part in spans(len(used), frames.batch_size):
                spectra = frames.spectra(epochs[used[part]], scale)
                for row, values in frames.coefficients(spectra, frames.gains):
                    if n_held:
                        held[part, row] = values
                    sums = power[row], phasors[row]
                    self._loops.add_moments(values, average == "db", itc, _LEAST_MAGNITUDE, *sums)

        power /= len(used)
        power = power + 20 * math.log10(scale) if average == "db" else power * scale**2
        if subsets is None or len(used) == subsets.size:
            locking = np.abs(phasors) / len(used)
        elif n_held:
            from finn.spectral._kernels import mean_subset_coherence

            locking = mean_subset_coherence(held, subsets.of(len(used)), _LEAST_MAGNITUDE)
        else:
            locking = np.full(self._shape, np.nan)
        return len(used), power[:, self.columns], np.minimum(locking[:, self.columns], 1)


@dataclass(frozen=True)
class _Combs:
    """Sets of evenly spaced output samples: `n_teeth`, `step` apart, from each of `firsts`."""

    firsts: Array
    step: int
    n_teeth: int
    n_epochs: int
    n_samples: int
    pad: Pad

    def frame_size(self, reach: float) -> int:
        """The FFT length, in steps, that holds a comb and a filter's `reach` on both sides."""
        margin = math.ceil(reach / self.step)
        least = self.n_teeth + 2 * margin
        if self.pad == "zeros":  # a frame is a circle, so both ends can share their zeros
            beyond = max(self.firsts.max(), self.n_samples - self.firsts.min()) // self.step + 1
            least = min(
                least, max(beyond, self.n_teeth + self.firsts.max() // self.step) + margin + 1
            )
        # FFTW is slow with factors of 3.
        return min(odd << (int(least - 1) // odd).bit_length() for odd in (1, 5, 7, 25))


class Frames:
    """The FFT frames that wavelets up to some `reach` share: one for each comb of each epoch."""

    def __init__(
        self, combs: _Combs, reach: float, dtype: DType, fold: Callable[..., None]
    ) -> None:
        self.size, self._dtype, self._fold = combs.frame_size(reach), dtype, fold
        self._length, margin = self.size * combs.step, math.ceil(reach / combs.step)
        require_frames(len(combs.firsts) * self._length)
        self._teeth = slice(margin, margin + combs.n_teeth)
        positions = combs.firsts[:, None] - margin * combs.step + np.arange(self._length)
        self._sources = padding_sources(positions, combs.n_samples, combs.pad)
        if combs.pad == "zeros":
            self._sources = np.where(self._sources == positions, positions, combs.n_samples)
        frame_bytes = len(combs.firsts) * max(4 * self.size, self._length // 2) * dtype.itemsize
        self.batch_size = spans(combs.n_epochs, _BATCH_BYTES // frame_bytes)[0].stop
        self._n_planned = self.batch_size * len(combs.firsts)
        self.gains: dict[int, tuple[int, Array]] = {}
        """For each row, the first of the spectra's real and imaginary parts, and the gains."""

    def add(self, row: int, each: BankFilter) -> None:
        bins, gains = each.on_bins(self._length)
        first = int(bins.min(initial=self._length // 2))
        self.gains[row] = 2 * first, gains.astype(self._dtype).repeat(2)

    def spectra(self, epochs: Array, scale: float) -> Array:
        """From (epochs, samples) to (frames, real and imaginary parts), in units of `scale`."""
        # Rounding would grow with an amplifier's offset. The last column is the padding's zero.
        centred = np.zeros((len(epochs), epochs.shape[1] + 1))
        np.multiply(epochs, 1 / scale, out=centred[:, :-1], dtype=float)
        centred -= centred[:, :-1].mean(axis=1, keepdims=True)
        n_frames = len(epochs) * len(self._sources)
        n_parts = max(first + each.size for first, each in self.gains.values())
        with borrow_fft((self._n_planned, self._length), self._dtype) as plan:
            frames = plan.samples[:n_frames].reshape(len(epochs), *self._sources.shape)
            centred.astype(self._dtype, copy=False).take(self._sources, 1, frames, "clip")
            return plan.forward().view(self._dtype)[:n_frames, :n_parts].copy()

    def coefficients(self, spectra: Array, rows: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """Yield (row, its coefficients as (epochs, columns)). The next step overwrites them."""
        with borrow_fft((self._n_planned, self.size), complex_dtype(self._dtype)) as plan:
            folded = plan.spectra.view(self._dtype)
            n_epochs = len(spectra) // len(self._sources)
            for row in rows:
                self._fold(spectra, *self.gains[row], folded)
                yield row, plan.backward()[: len(spectra), self._teeth].reshape(n_epochs, -1)


def _comb_spacing(wanted: Array, n_samples: int, centres: Array) -> int:
    """The spacing of combs that cover the ascending `wanted` samples with the least work."""
    per_comb = n_samples * (1 + centres.sum())  # the forward transform, and the filters' bins

    def work(step: int) -> float:
        n_teeth = (wanted[-1] - wanted[0]) // step + 1
        return np.count_nonzero(np.bincount(wanted % step)) * (
            per_comb + 4 * len(centres) * n_teeth
        )

    common = max(1, int(np.gcd.reduce(wanted - wanted[0])))
    if (np.diff(wanted) == common).all():
        return common
    return min([common, *(wanted[1:33] - wanted[0]).tolist()], key=work)
