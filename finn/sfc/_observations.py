"""From samples to the Fourier coefficients of each observation, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import centre, compute_dtype, multichannel
from finn.core.fft import borrow_fft
from finn.core.signal import Rows, Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision

_CHUNK_BYTES = 16 * 2**20
_FEWEST_SAMPLES = 4


@dataclass(frozen=True)
class Coefficients:
    """`real` and `imag` are (freq, channel, observation). Where `whole` is 0, so are they."""

    real: Array
    imag: Array
    whole: Array
    """(channel, observation): 1 where the segment has no gap."""


class Observations:
    """How continuous data or epochs divide into blocks of tapered segments."""

    def __init__(
        self,
        source: ArrayLike,
        fs: float | None,
        *,
        window: float | None,
        step: float | None,
        taper: Any,
        block: float | None,
        precision: Precision,
    ) -> None:
        array = multichannel(source, "source")
        if len(array.shape) > 3:
            raise ValueError(
                "source must have shape (channels, samples) or (epochs, channels, samples), "
                f"got {tuple(array.shape)}."
            )
        self.fs = checks.positive("fs", fs)
        self.dtype = compute_dtype(array.dtype, precision)
        self.n_channels, n_samples = array.shape[-2:]
        self._signal = Signal(array)
        has_epochs = len(array.shape) == 3
        self._n_epochs = array.shape[0] if has_epochs else 1

        if window is None:
            window = n_samples / self.fs if has_epochs else 1.0
        self.length = checks.window("window", window, self.fs, n_samples, least=_FEWEST_SAMPLES)
        self._hop = self.length if step is None else checks.samples("step", step, self.fs)
        if block is not None and has_epochs:
            raise ValueError(
                "block needs continuous data of shape (channels, samples), got epochs."
            )
        self._block = (
            n_samples if block is None else checks.window("block", block, self.fs, n_samples)
        )
        self.n_blocks = n_samples // self._block
        self._per_epoch = max(0, (self._block - self.length) // self._hop + 1)
        self.per_block = self._per_epoch * self._n_epochs
        if self.per_block < 2:
            raise ValueError(
                f"{self._block / self.fs:g} s hold fewer than two windows of "
                f"{self.length / self.fs:g} s, and a single observation makes every coherence 1. "
                f"Use more data, or a window of {self._block / self.fs / 10:g} s for ten."
            )
        self.freqs = np.arange(self.length // 2 + 1) * self.fs / self.length
        self._taper = _taper(taper, self.length).astype(self.dtype)

    def coefficients(self, block: int, channels: Array, bins: slice) -> Iterator[Coefficients]:
        """Transform one block's observations, in chunks of bounded size."""
        per_observation = self.n_channels * max(self.length, self._hop) * self.dtype.itemsize
        at_once = max(1, _CHUNK_BYTES // per_observation)
        for epochs in spans(self._n_epochs, at_once // self._per_epoch):
            index = (epochs, slice(0, self.n_channels))
            rows = Rows(index[-len(self._signal.row_shape) :])
            for windows in spans(self._per_epoch, at_once):
                start = block * self._block + windows.start * self._hop
                stop = block * self._block + (windows.stop - 1) * self._hop + self.length
                samples = self._signal.read(rows, start, stop)
                by_channel = samples.reshape(-1, self.n_channels, stop - start).swapaxes(0, 1)
                if len(channels) < self.n_channels:
                    by_channel = by_channel[channels]
                segments = sliding_window_view(by_channel, self.length, axis=-1)
                yield self._transform(segments[:, :, :: self._hop], bins)

    def _transform(self, segments: Array, bins: slice) -> Coefficients:
        n_channels = len(segments)
        with borrow_fft(segments.shape, self.dtype) as plan:
            whole = centre(segments, plan.samples)
            plan.samples *= self._taper
            spectra = plan.forward()
            if np.ptp(self._taper) == 0:
                spectra[..., 0] = 0  # the mean was removed, so all that is left is rounding
            by_freq = np.moveaxis(spectra[..., bins], -1, 0)
            # Double precision from here on: products of tesla underflow in single.
            real, imag = (
                np.array(part, dtype=np.float64, order="C").reshape(len(by_freq), n_channels, -1)
                for part in (by_freq.real, by_freq.imag)
            )
        return Coefficients(real, imag, np.array(whole, float, order="C").reshape(n_channels, -1))


def _taper(taper: Any, length: int) -> Array:
    from scipy.signal import get_window

    try:
        return get_window(taper, length, fftbins=False)
    except (ValueError, TypeError):
        raise ValueError(
            f"taper must be a SciPy window such as 'hann' or 'boxcar', got {taper!r}."
        ) from None
