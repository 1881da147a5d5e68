"""What samples and Fourier coefficients have in common: observations, loaded a chunk at a time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyfftw

from finn.core.errors import warn
from finn.core.types import Array, DType

# With fewer independent stretches than this, a p-value of 0.05 is out of honest reach.
_FEWEST_SHIFTS = 20
_FEWEST_EPOCHS = 4


@dataclass(frozen=True)
class Chunk:
    """Some windows of some epochs of one block. Continuous data is a single epoch."""

    block: int
    epochs: slice
    windows: slice

    @property
    def size(self) -> int:
        return (self.epochs.stop - self.epochs.start) * (self.windows.stop - self.windows.start)


@dataclass(frozen=True)
class Shuffle:
    """How a surrogate moves the second signal: a new order of epochs, or a circular shift."""

    order: Array | None = None
    shift: int = 0


@dataclass(frozen=True)
class Coefficients:
    """One chunk, in double precision because products of tesla underflow in single."""

    parts: Array
    """(freq, channel, real or imaginary, taper, observation); 0 where there is a gap."""
    whole: Array
    """(channel, observation): 1 where there is no gap."""
    noise: Array
    """(channel, observation): the power that rounding can have left in a bin."""

    def reordered(self, order: Array) -> "Coefficients":
        """With whole epochs in another order."""
        picked = np.arange(self.whole.shape[1]).reshape(len(order), -1)[order].ravel()
        return Coefficients(
            *(a.take(picked, axis=-1) for a in (self.parts, self.whole, self.noise))
        )

    def power(self, freqs: slice) -> Array:
        """(freq, channel), summed over tapers and observations."""
        flat = self.parts.reshape(*self.parts.shape[:2], -1)[freqs]
        return np.einsum("fcn,fcn->fc", flat, flat)

    @cached_property
    def observed_power(self) -> Array:
        """(freq, channel, observation), summed over tapers."""
        return np.einsum("fcpkn,fcpkn->fcn", self.parts, self.parts)


class Observations(ABC):
    """A source, divided into blocks of `n_epochs` × `per_epoch` observations."""

    freqs: Array
    fs: float | None
    dtype: DType
    n_channels: int
    n_tapers: int
    n_epochs: int
    per_epoch: int
    n_blocks: int
    block_times: Array | None
    raw_bytes: int
    """What is read from the source for one observation."""

    @abstractmethod
    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        """Give a chunk's coefficients, for ascending `channels`.

        They last until the next load that is shuffled, or is not, as this one is.
        """

    @abstractmethod
    def window_samples(self) -> int:
        """The length whose real FFT has exactly these `freqs`. Refuses if there is none."""

    @abstractmethod
    def remedy_for_one_observation(self) -> str:
        """Why there is only one, and how to get more."""

    @abstractmethod
    def shift_range(self) -> tuple[int, int]:
        """The length of a window and of a block, in the unit of `Shuffle.shift`."""

    @cached_property
    def _buffers(self) -> dict[bool, Array]:
        return {}

    def _blank(self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle) -> Coefficients:
        """Fresh memory costs as much as the FFT, so the last chunk's is used again."""
        shape = (len(bins), len(channels), 2, self.n_tapers, chunk.size)
        size, is_shuffled = math.prod(shape), shuffle.order is not None or shuffle.shift > 0
        if len(self._buffers.get(is_shuffled, ())) < size:
            self._buffers[is_shuffled] = pyfftw.empty_aligned(size, np.float64, n=64)
        parts = self._buffers[is_shuffled][:size].reshape(shape)
        return Coefficients(parts, *np.empty((2, len(channels), chunk.size)))

    def chunks(self, block: int, n_channels: int, n_bins: int, max_bytes: int) -> list[Chunk]:
        at_once = max(1, max_bytes // (self.raw_bytes + 16 * self.n_tapers * n_channels * n_bins))
        return [
            Chunk(block, epochs, windows)
            for epochs in _runs(self.n_epochs, at_once // self.per_epoch)
            for windows in _runs(self.per_epoch, at_once)
        ]

    def shuffles(self, count: int, rng: np.random.Generator) -> list[Shuffle]:
        """Draw surrogates that keep each signal's own structure, overlap of windows included."""
        if not count:
            return []
        if self.n_epochs > 1:
            if self.n_epochs < _FEWEST_EPOCHS:
                warn(f"{self.n_epochs} epochs have too few orders for a p-value under 0.05.")
            return [Shuffle(order=rng.permutation(self.n_epochs)) for _ in range(count)]

        # A shift of less than a window would keep some of the coupling.
        window, length = self.shift_range()
        available = length - 2 * window + 1
        if available < 1:
            raise ValueError(
                "n_surrogates needs data at least two windows long to shift it. "
                f"Use {_FEWEST_SHIFTS} windows or more."
            )
        if available < count:
            warn(
                f"The source has only {available} distinct shifts, so that many surrogates are "
                "used. Longer data has more, and samples have more than a Fourier."
            )
        elif length < _FEWEST_SHIFTS * window:
            warn(
                f"The data is only {length / window:.3g} windows long, so its shifts resemble each "
                f"other and p-values come out too small. Use {_FEWEST_SHIFTS} windows or more."
            )
        shifts = window + rng.choice(available, min(count, available), replace=False)
        return [Shuffle(shift=int(shift)) for shift in shifts]


def _runs(total: int, most: int) -> list[slice]:
    """Cut at odd multiples of 8 where there is room: rows stay aligned, but apart in the cache."""
    size = total if total <= most else most - (most - 8) % 16 if most > 8 else max(1, most)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
