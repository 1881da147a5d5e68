"""Observations: the tapered segments or epochs that a metric averages, loaded a chunk at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype, multichannel, real_array_like
from finn.core.dropouts import fewest_held
from finn.core.fft import BATCH_BYTES, borrow_fft
from finn.core.memory import release_pages
from finn.core.mixing import as_index
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, ArrayLike, DType, Precision

_FEWEST_SAMPLES = 4
_MULTITAPER = ("multitaper", "dpss")
_TIME_BANDWIDTH = 5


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
    """(channel, observation): 1 where there is no gap, and the signal is not flat."""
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
    shift_range: tuple[int, int]
    """The length of a window and of a block, in the unit of `Shuffle.shift`."""
    too_few: str
    """What to tell a user who has a single observation."""

    @abstractmethod
    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        """Give a chunk's coefficients, for ascending `channels`.

        They last until the next load that is shuffled, or is not, as this one is.
        """

    @abstractmethod
    def window_samples(self) -> int:
        """The samples in a window, whose real FFT gives `freqs`. Refuses if no length does."""

    @cached_property
    def redundancy(self) -> float:
        """By how much the overlap of windows raises the variance of a mean over them."""
        return _redundancy(*self._windows(), self.per_epoch)

    @abstractmethod
    def _windows(self) -> tuple[Array, int]:
        """The (tapers, samples), and the samples from one window to the next."""

    @cached_property
    def _buffers(self) -> dict[bool, Array]:
        return {}

    def _blank(self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle) -> Coefficients:
        """Uninitialised coefficients in a reused buffer, as fresh memory costs an FFT's time."""
        shape = (len(bins), len(channels), 2, self.n_tapers, chunk.size)
        size, is_shuffled = math.prod(shape), shuffle.order is not None or shuffle.shift > 0
        if len(self._buffers.get(is_shuffled, ())) < size:
            spare = np.empty(size + 8)  # to start on a cache line
            self._buffers[is_shuffled] = spare[-spare.ctypes.data % 64 // 8 :][:size]
        parts = self._buffers[is_shuffled][:size].reshape(shape)
        return Coefficients(parts, *np.empty((2, len(channels), chunk.size)))

    def require(self, fewest: int) -> None:
        if self.n_epochs * self.per_epoch < fewest:
            raise ValueError(f"A single observation makes every coherence 1. {self.too_few}")

    def chunks(self, block: int, n_channels: int, n_bins: int, max_bytes: int) -> list[Chunk]:
        at_once = max(1, max_bytes // (self.raw_bytes + 16 * self.n_tapers * n_channels * n_bins))
        return [
            Chunk(block, epochs, windows)
            for epochs in _runs(self.n_epochs, at_once // self.per_epoch)
            for windows in _runs(self.per_epoch, at_once)
        ]


class BlockReader:
    """Loads the observations of one block, chunk by chunk. A single chunk is loaded only once."""

    def __init__(
        self, source: Observations, index: int, channels: Array, bins: Array,
        max_bytes: int, workers: int, bar: Progress,
    ) -> None:  # fmt: skip
        self.source, self.channels, self.bins, self.workers = source, channels, bins, workers
        self._chunks, self._bar = source.chunks(index, len(channels), len(bins), max_bytes), bar
        self._kept: Coefficients | None = None

    def both_sides(self, shuffle: Shuffle | None) -> Iterator[tuple[Coefficients, Coefficients]]:
        """Yield each chunk's coefficients for the first signals, and, shuffled, for the second."""
        for chunk in self._chunks:
            first = self._kept or self._load(chunk, Shuffle())
            if len(self._chunks) == 1:
                self._kept = first
            if shuffle is None:
                yield first, first
            elif self._kept and shuffle.order is not None:
                yield first, first.reordered(shuffle.order)
            else:
                yield first, self._load(chunk, shuffle)
            self._bar.advance(chunk.size)

    def _load(self, chunk: Chunk, shuffle: Shuffle) -> Coefficients:
        return self.source.load(chunk, self.channels, self.bins, shuffle, self.workers)


class SampleObservations(Observations):
    """Segments of continuous data or of epochs."""

    fs: float

    def __init__(
        self,
        array: Any,
        fs: float | None,
        *,
        window: float | None,
        step: float | None,
        taper: Any,
        time_bandwidth: float | None,
        block: float | None,
        precision: Precision,
        start: float = 0.0,
    ) -> None:
        if len(array.shape) > 3:
            raise ValueError(
                "The samples must have shape (channels, samples) or (epochs, channels, samples), "
                f"got {tuple(array.shape)}."
            )
        self.fs = checks.positive("fs", fs)
        self.dtype = compute_dtype(array.dtype, precision)
        self.signal = Signal(array)
        self._has_epochs = len(array.shape) == 3
        self.n_epochs, self.n_channels, n_samples = (1, 1, *array.shape)[-3:]

        self._block = (
            n_samples if block is None else checks.window("block", block, self.fs, n_samples)
        )
        self.n_blocks = n_samples // self._block
        centres = start + (np.arange(self.n_blocks) + 0.5) * self._block / self.fs
        self.block_times = None if block is None else centres
        if window is None:
            window = self._block / self.fs if self._has_epochs else 1.0
        self.length = checks.window("window", window, self.fs, n_samples, least=_FEWEST_SAMPLES)
        self.hop = self.length if step is None else checks.samples("step", step, self.fs)
        self.per_epoch = max(0, (self._block - self.length) // self.hop + 1)
        self.freqs = np.arange(self.length // 2 + 1) * self.fs / self.length
        self._tapers = _tapers(taper, time_bandwidth, self.length).astype(self.dtype, order="C")
        self.n_tapers = len(self._tapers)
        held = max(self.length, self.hop) if self._has_epochs else self.hop
        self.raw_bytes = self.n_channels * held * array.dtype.itemsize
        self._taper_energy = np.sum(self._tapers**2, dtype=float)
        self._is_untapered = np.ptp(self._tapers) == 0
        self.shift_range, seconds = (self.length, self._block), self._block / self.fs
        self.too_few = (
            f"{seconds:g} s hold fewer than two windows of {self.length / self.fs:g} s: "
            f"use more data, or a window of {seconds / 10:g} s for ten."
        )

    def window_samples(self) -> int:
        return self.length

    def _windows(self) -> tuple[Array, int]:
        return self._tapers, self.hop

    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        samples = self._read(chunk, slice(int(channels[0]), int(channels[-1]) + 1), shuffle)
        segments = sliding_window_view(samples, self.length, axis=-1)[:, :, :: self.hop]
        n_epochs, _, n_windows, _ = segments.shape
        loaded = self._blank(chunk, channels, bins, shuffle)

        def transform(tile: tuple[slice, slice, slice]) -> None:
            rows, epochs, windows = tile
            own = segments[epochs, as_index(channels[rows] - channels[0]), windows].swapaxes(0, 1)
            first = epochs.start * n_windows + windows.start
            place = slice(first, first + own.shape[1] * own.shape[2])
            self._transform(own, bins, loaded, rows, place)

        # A tile has many observations of few channels, so that its results lie close together.
        at_once = max(1, BATCH_BYTES // (2 * self.length * self.dtype.itemsize))
        tiles = [
            (rows, epochs, windows)
            for rows in spans(len(channels), at_once // chunk.size)
            for epochs in spans(n_epochs, at_once // n_windows)
            for windows in spans(n_windows, at_once)
        ]
        run_tasks(transform, tiles, workers)
        return loaded

    def _transform(
        self, segments: Array, bins: Array, into: Coefficients, rows: slice, place: slice
    ) -> None:
        from finn.sfc._kernels import centre_and_taper, lay_out

        shape = (len(segments), place.stop - place.start)
        offsets, variances = np.empty((2, *shape))
        with borrow_fft((*shape, self.length), self.dtype) as plan:
            for index, taper in enumerate(self._tapers):
                np.copyto(plan.samples.reshape(segments.shape), segments, casting="unsafe")
                centre_and_taper(plan.samples, taper, fewest_held(self.fs), offsets, variances)
                spectra = plan.forward()
                if self._is_untapered:
                    spectra[..., 0] = 0  # the mean was removed, so all that is left is rounding
                lay_out(spectra, bins, into.parts, (rows.start, index, place.start))
        into.whole[rows, place] = ~np.isnan(offsets) & (variances > 0)
        noise = rounding_noise(offsets, variances, self.dtype, self.signal.array.dtype)
        into.noise[rows, place] = self._taper_energy * noise

    def _read(self, chunk: Chunk, channels: slice, shuffle: Shuffle) -> Array:
        """The chunk's samples as (epoch, channel, time)."""
        origin = chunk.block * self._block

        def read(epochs: slice, start: int, stop: int) -> Array:
            rows = Rows((epochs, channels)[-len(self.signal.row_shape) :])
            if self.signal.in_memory:
                samples = self.signal.array[(*rows.index, slice(origin + start, origin + stop))]
            else:
                samples = self.signal.read(rows, origin + start, origin + stop)
            return samples.reshape(-1, channels.stop - channels.start, stop - start)

        start = (chunk.windows.start * self.hop + shuffle.shift) % self._block
        stop = start + (chunk.windows.stop - chunk.windows.start - 1) * self.hop + self.length
        if shuffle.order is not None:
            epochs = shuffle.order[chunk.epochs].tolist()
            return np.concatenate([read(slice(epoch, epoch + 1), start, stop) for epoch in epochs])
        if stop <= self._block:
            return read(chunk.epochs, start, stop)
        wrapped = read(chunk.epochs, start, self._block), read(chunk.epochs, 0, stop - self._block)
        return np.concatenate(wrapped, axis=-1)


def rounding_noise(offsets: Array, variances: Array, computed: DType, stored: DType) -> Array:
    """The power that rounding can leave in a bin of each segment, under a taper of unit energy."""
    eps = max(float(np.finfo(each).eps) for each in (computed, compute_dtype(stored)))
    # The FFT rounds by about eps of the signal, and storage by 0.3 eps of the offset.
    return eps**2 * np.where(variances > 0, 4 * variances + 0.16 * offsets**2, 0)


def samples_of(source: ArrayLike, name: str) -> Any:
    """Check a source in the time domain, where a tuple of two is two signals."""
    if isinstance(source, tuple | list) and len(source) == 2:
        first, second = (real_array_like(signal, name) for signal in source)
        if first.shape != second.shape:
            raise ValueError(
                f"The two signals of {name} must have one shape, "
                f"got {tuple(first.shape)} and {tuple(second.shape)}."
            )
        if len(first.shape) == 1 or (isinstance(source, tuple) and len(first.shape) == 2):
            source = _TwoSignals(first, second)
        elif len(first.shape) == 2:
            raise ValueError(
                f"{name} is a list of two arrays. For two signals of shape (epochs, samples), pass "
                f"a tuple (x, y); for two epochs of {first.shape[0]} channels, np.stack([x, y])."
            )
    return multichannel(source, name)


def _redundancy(tapers: Array, hop: int, n_windows: int) -> float:
    """The variance of a mean over overlapping windows, over that of separate ones (Welch 1967)."""
    if hop >= (n := tapers.shape[1]) or n_windows < 2:
        return 1.0
    steps = np.arange(1, min(n_windows, -(-n // hop)))
    spectra = np.fft.rfft(tapers.astype(float), 2 * n)
    shared: Any = sum((np.fft.irfft(each * spectra.conj()) ** 2).sum(axis=0) for each in spectra)
    return float(1 + 2 * np.sum((1 - steps / n_windows) * shared[steps * hop] / shared[0]))


def _runs(total: int, most: int) -> list[slice]:
    """Slices of range(total) of at most `most`. Odd multiples of 8 avoid cache collisions."""
    size = total if total <= most else most - (most - 8) % 16 if most > 8 else max(1, most)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


class _TwoSignals:
    """Two (..., samples) arrays as one of shape (..., 2, samples), without loading them."""

    def __init__(self, *signals: Any) -> None:
        self._signals = signals
        self.shape = (*signals[0].shape[:-1], 2, signals[0].shape[-1])
        self.dtype = np.result_type(*(signal.dtype for signal in signals))

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        *epochs, channels, time = index
        stacked = np.stack([signal[(*epochs, time)] for signal in self._signals[channels]], axis=-2)
        for signal in self._signals:
            release_pages(signal)
        return stacked


def _tapers(taper: Any, time_bandwidth: float | None, length: int) -> Array:
    named = taper if isinstance(taper, str) else None
    if time_bandwidth is not None or named in _MULTITAPER:
        from finn.spectral import tapers

        if named not in ("hann", *_MULTITAPER):
            raise ValueError(
                f"time_bandwidth chooses Slepian tapers, so leave out taper={taper!r}."
            )
        return tapers(length, _TIME_BANDWIDTH if time_bandwidth is None else time_bandwidth).windows
    if named == "hann":
        return np.hanning(length)[None]  # scipy.signal takes a second to load

    from scipy.signal import get_window

    try:
        return get_window(taper, length, fftbins=False)[None]
    except (ValueError, TypeError):
        raise ValueError(
            f"taper must be 'multitaper' or a SciPy window such as 'boxcar', got {taper!r}."
        ) from None
