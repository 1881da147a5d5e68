"""Observations from the time domain: tapered segments of continuous data or of epochs."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype, multichannel, real_array_like
from finn.core.errors import warn
from finn.core.fft import BATCH_BYTES, borrow_fft
from finn.core.memory import release_pages
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, ArrayLike, Precision
from finn.sfc._observations import Chunk, Coefficients, Observations, Shuffle

_FEWEST_SAMPLES = 4
_MULTITAPER = ("multitaper", "dpss")
_TIME_BANDWIDTH = 5


class SampleObservations(Observations):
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
        centres = (np.arange(self.n_blocks) + 0.5) * self._block / self.fs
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
        eps = max(float(np.finfo(each).eps) for each in (self.dtype, compute_dtype(array.dtype)))
        self._noise_gain = eps**2 * np.sum(self._tapers**2, dtype=float)
        self._is_untapered = np.ptp(self._tapers) == 0

    def window_samples(self) -> int:
        return self.length

    def shift_range(self) -> tuple[int, int]:
        return self.length, self._block

    def remedy_for_one_observation(self) -> str:
        seconds = self._block / self.fs
        return (
            f"{seconds:g} s hold fewer than two windows of {self.length / self.fs:g} s: "
            f"use more data, or a window of {seconds / 10:g} s for ten."
        )

    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        samples = self._read(chunk, slice(int(channels[0]), int(channels[-1]) + 1), shuffle)
        segments = sliding_window_view(samples, self.length, axis=-1)[:, :, :: self.hop]
        n_epochs, _, n_windows, _ = segments.shape
        loaded = self._blank(chunk, channels, bins, shuffle)

        def transform(tile: tuple[slice, slice, slice]) -> None:
            rows, epochs, windows = tile
            own = segments[epochs, _as_slice(channels[rows] - channels[0]), windows].swapaxes(0, 1)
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
        from finn.sfc._segment_kernels import centre_and_taper, lay_out

        shape = (len(segments), place.stop - place.start)
        offsets, variances = np.empty((2, *shape))
        with borrow_fft((*shape, self.length), self.dtype) as plan:
            for index, taper in enumerate(self._tapers):
                np.copyto(plan.samples.reshape(segments.shape), segments, casting="unsafe")
                centre_and_taper(plan.samples, taper, offsets, variances)
                spectra = plan.forward()
                if self._is_untapered:
                    spectra[..., 0] = 0  # the mean was removed, so all that is left is rounding
                lay_out(spectra, bins, into.parts, (rows.start, index, place.start))
        into.whole[rows, place] = ~np.isnan(offsets)
        # The FFT rounds by about eps of the signal, and storage by 0.3 eps of the offset.
        rounded = np.where(variances > 0, 4 * variances + 0.16 * offsets**2, 0)
        into.noise[rows, place] = self._noise_gain * rounded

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
            warn(
                f"{name} is a list of two arrays, which is read as two epochs of {first.shape[0]} "
                "channels. For two signals of shape (epochs, samples), pass a tuple (x, y)."
            )
    return multichannel(source, name)


def _as_slice(indices: Array) -> Array | slice:
    """Indexing by a slice copies nothing, so use one where the indices are consecutive."""
    consecutive = (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if consecutive else indices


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
