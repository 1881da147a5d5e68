"""Observations from the frequency domain."""

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.fft import complex_dtype
from finn.core.memory import release_pages
from finn.core.types import Array, Precision
from finn.sfc._domains import Fourier
from finn.sfc._observations import Chunk, Coefficients, Observations, Shuffle

_SLACK = 1e-6


class FourierObservations(Observations):
    def __init__(
        self, source: Fourier, fs: float | None, block: float | None, precision: Precision
    ) -> None:
        self._values, self.freqs = source.values, source.freqs
        shape = tuple(self._values.shape)
        self.n_channels, self.n_tapers = shape[-2], shape[1] if len(shape) == 4 else 1
        if self.n_channels < 2:
            raise ValueError(f"The Fourier must have at least 2 channels, got shape {shape}.")
        self.fs = source.fs if fs is None else checks.positive("fs", fs)
        if source.fs not in (None, self.fs):
            raise ValueError(f"fs is {self.fs:g}, but the Fourier was made at fs={source.fs:g}.")
        self._stored = compute_dtype(np.finfo(self._values.dtype).dtype)
        self.dtype = compute_dtype(self._stored, precision)
        self.raw_bytes = (
            2 * self.n_tapers * self.n_channels * shape[-1] * self._values.dtype.itemsize
        )

        times = np.zeros(1) if source.times is None else source.times
        self._stride = self._stored_per_epoch = self.per_epoch = len(times)
        self.n_epochs = shape[0] // len(times)
        self.n_blocks, self.block_times = 1, None
        self._window = source.window or 1 / np.diff(np.sort(self.freqs)).min(initial=np.inf)
        self._step = times[1] - times[0] if len(times) > 1 else None
        if block is not None:
            self._divide(checks.positive("block", block), times)

    def _divide(self, block: float, times: Array) -> None:
        if self._step is None:
            raise ValueError("block needs a Fourier with the times of several segments.")
        self._stride = round(block / self._step)
        if abs(block / self._step - self._stride) > _SLACK * self._stride:
            raise ValueError(
                f"block is {block:g} s, but must be a multiple of the step, {self._step:g} s."
            )
        self.per_epoch = max(0, self._stride - self._window_steps() + 1)
        self.n_blocks = (len(times) - self.per_epoch) // self._stride + 1
        if self.n_blocks < 1:
            lasts = times[-1] - times[0] + self._window
            raise ValueError(f"block is {block:g} s, but the Fourier lasts {lasts:g} s.")
        self.block_times = times[0] - self._window / 2 + (np.arange(self.n_blocks) + 0.5) * block

    def _window_steps(self) -> int:
        return max(1, int(np.ceil(self._window / (self._step or np.inf) - _SLACK)))

    def shift_range(self) -> tuple[int, int]:
        return self._window_steps(), self.per_epoch

    def remedy_for_one_observation(self) -> str:
        return "The Fourier has fewer than two for each value: use more, or a shorter window."

    def window_samples(self) -> int:
        n_bins, spacing = len(self.freqs), self.freqs[-1] / max(1, len(self.freqs) - 1)
        if spacing > 0 and np.allclose(self.freqs, np.arange(n_bins) * spacing, _SLACK, 0):
            if self.fs is None:  # a real signal's coefficient at Nyquist is real
                last = np.asarray(self._values[:100, ..., -1])
                if np.nansum(abs(last.imag)) <= _SLACK * np.nansum(abs(last.real)):
                    return 2 * (n_bins - 1)
            elif (length := round(self.fs / spacing)) // 2 + 1 == n_bins:
                return length
        raise ValueError(
            "granger needs every bin from 0 Hz to Nyquist, as numpy.fft.rfft gives them, and for "
            f"an odd window fs too; the Fourier has {n_bins} from {self.freqs[0]:g} to "
            f"{self.freqs[-1]:g} Hz."
        )

    def load(
        self, chunk: Chunk, channels: Array, bins: Array, shuffle: Shuffle, workers: int
    ) -> Coefficients:
        from finn.sfc._segment_kernels import lay_out

        epochs = np.arange(chunk.epochs.start, chunk.epochs.stop)
        if shuffle.order is not None:
            epochs = shuffle.order[epochs]
        windows = (
            np.arange(chunk.windows.start, chunk.windows.stop) + shuffle.shift
        ) % self.per_epoch
        wanted = epochs[:, None] * self._stored_per_epoch + chunk.block * self._stride + windows
        runs = np.split(wanted.ravel(), np.flatnonzero(np.diff(wanted.ravel()) != 1) + 1)

        loaded = self._blank(chunk, channels, bins, shuffle)
        done = 0
        for run in runs:
            place = slice(done, done := done + len(run))
            stored = np.asarray(self._values[int(run[0]) : int(run[-1]) + 1])
            values = stored.reshape(len(run), self.n_tapers, self.n_channels, -1)[:, :, channels]
            values = values.astype(complex_dtype(self._stored), copy=False)
            release_pages(self._values)
            finite = np.isfinite(values)
            whole = finite[..., bins].all(axis=(1, 3))
            values[~(finite & whole[:, None, :, None])] = 0
            parts = (values.real, values.imag)
            energy = sum(np.einsum("nkcf,nkcf->cn", part, part, dtype=float) for part in parts)
            loaded.noise[:, place] = (
                4 * float(np.finfo(self._stored).eps) ** 2 * energy / len(self.freqs)
            )
            loaded.whole[:, place] = whole.T
            for taper in range(self.n_tapers):
                lay_out(
                    values[:, taper].swapaxes(0, 1), bins, loaded.parts, (0, taper, place.start)
                )
        return loaded
