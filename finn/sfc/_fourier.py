"""Fourier coefficients: computing them, and using them as the observations of a metric."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import complex_array_like, compute_dtype, real_array_like, time_series
from finn.core.containers import unpack_epochs
from finn.core.fft import complex_dtype
from finn.core.memory import budget, release_pages
from finn.core.output import open_output, takes_out
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.electrodes.names import checked_names
from finn.sfc._bins import Bins
from finn.sfc._observations import (
    Chunk,
    Coefficients,
    Observations,
    SampleObservations,
    Shuffle,
    samples_of,
)

_SLACK = 1e-6
_NOMINAL_SAMPLES = 1000
_ZARR_CHUNK_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Fourier(Labelled):
    """The Fourier coefficients of each observation. `fourier` makes one, or build your own.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz.
    values : array-like, shape (observations, channels, freqs)
        Complex, with the sign convention of `numpy.fft.rfft`, in memory or on disk. Several tapers
        make it (observations, tapers, channels, freqs). NaN marks an observation with a gap.
    fs : float, optional
        The sampling rate, which Granger causality needs when the last bin is not at Nyquist.
    times : ndarray, shape (segments,), optional
        The evenly spaced centres, in seconds, of the segments of the recording or of each epoch.
        Without them the observations count as independent epochs, and ``block=`` is refused.
    window : float, optional
        Seconds in a segment; by default one over the spacing of `freqs`.
    names : list of str, optional
        One for each channel.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import Fourier, magnitude_squared_coherence
    >>> epochs = np.random.default_rng(0).standard_normal((40, 2, 100))
    >>> own = Fourier(np.fft.rfftfreq(100, 1 / 200), np.fft.rfft(epochs))
    >>> magnitude_squared_coherence(own).values.shape
    (2, 2, 51)
    """

    freqs: Array
    values: Any
    _: KW_ONLY
    fs: float | None = None
    times: Array | None = None
    window: float | None = None
    names: list[str] | None = None

    def __post_init__(self) -> None:
        values = complex_array_like(self.values, "values")
        shape = tuple(values.shape)
        if len(shape) not in (3, 4) or 0 in shape:
            raise ValueError(
                "values must have shape (observations, channels, freqs) or "
                f"(observations, tapers, channels, freqs), got {shape}."
            )
        vars(self).update(values=values, freqs=frequency_axis(self.freqs, shape))
        for name in ("fs", "window"):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.positive(name, getattr(self, name))
        if self.times is not None:
            times = checked_axis("times", self.times)
            steps = np.diff(times)
            if shape[0] % len(times) or (steps <= 0).any() or not np.allclose(steps, steps[:1]):
                raise ValueError(
                    "times must ascend evenly, with one value for each segment of an epoch; got "
                    f"{len(times)} values for {shape[0]} observations."
                )
            vars(self).update(times=times)
        if self.names is not None:
            vars(self).update(names=checked_names(self.names, shape[-2]))

    def take(self, indices: ArrayLike) -> "Fourier":
        """Some of the observations, in memory. They have no `times`, so they count as epochs.

        Parameters
        ----------
        indices
            Indices into the first axis of `values`, a mask, or a slice.
        """
        total = self.values.shape[0]
        try:
            rows = np.arange(total)[indices]
        except IndexError:
            rows = np.empty(0)
        if rows.ndim != 1 or not rows.size:
            raise ValueError(
                f"indices must list some of the {total} observations, got {indices!r}."
            )
        if isinstance(self.values, np.ndarray):
            values = self.values[rows]
        else:  # not every array on disk takes a list of indices
            values = np.stack([self.values[row] for row in rows.tolist()])
        return replace(self, values=values, times=None)

    def _axes(self) -> Axes:
        taper = "taper" if len(self.values.shape) == 4 else ""
        observations = {"observation": np.arange(self.values.shape[0])}
        if self.times is not None:
            observations["time"] = np.resize(self.times, self.values.shape[0])
        fields = {"values": f"observation {taper} channel freq"}
        return Axes(fields, observation=observations, channel=self.names, freq=self.freqs)


@takes_out
def fourier(
    data: ArrayLike,
    fs: float | None = None,
    *,
    names: Sequence[str] | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    time_bandwidth: float | None = None,
    freq_range: Band | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Fourier:
    """Transform each segment or epoch, less its mean, for the metrics to start from.

    The coefficients are those of `numpy.fft.rfft` on the tapered segment, in the unit of `data`.
    A segment that has a gap or a dropout, or is flat, is NaN.

    Parameters
    ----------
    data : array-like, shape (channels, samples) or (epochs, channels, samples)
        Or MNE's Epochs. Two signals can be given as a tuple ``(x, y)``.
    fs
        Sampling rate in Hz. Epochs bring their own.
    names, window, step, taper, time_bandwidth, freq_range
        As in `connectivity`.
    out, max_memory, precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    Fourier
        With values (observations, channels, freqs), or (observations, tapers, channels, freqs).

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import fourier
    >>> fourier(np.zeros((3, 2000)), 200, window=0.5, step=0.25).values.shape
    (39, 3, 51)
    """
    data, fs, names, start = unpack_epochs(data, fs, names)
    array = samples_of(data, "data") if isinstance(data, tuple | list) else time_series(data)
    source = SampleObservations(
        array if len(array.shape) > 1 else array[...][None],
        fs,
        window=window,
        step=step,
        taper=taper,
        time_bandwidth=time_bandwidth,
        block=None,
        precision=precision,
    )
    labels = None if names is None else checked_names(names, source.n_channels)
    bins = Bins.chosen(source.freqs, source.fs, freq_range=freq_range).indices
    channels, n_workers = np.arange(source.n_channels), worker_count(workers)
    chunks = source.chunks(0, len(channels), len(bins), budget(max_memory) // 2)
    tapers = (source.n_tapers,) if source.n_tapers > 1 else ()
    shape = (source.n_epochs * source.per_epoch, *tapers, len(channels), len(bins))
    dtype = complex_dtype(source.dtype)
    stored_together = (min(shape[0], _ZARR_CHUNK_VALUES // math.prod(shape[1:]) or 1), *shape[1:])
    with (
        open_output(out, shape, dtype, source.signal, stored_together) as target,
        Progress(shape[0], "Fourier", progress) as bar,
    ):
        for chunk in chunks:
            loaded = source.load(chunk, channels, bins, Shuffle(), n_workers)
            values = np.empty((chunk.size, source.n_tapers, *shape[-2:]), dtype)
            values.real, values.imag = loaded.parts.transpose(2, 4, 3, 1, 0)
            values.swapaxes(1, 2)[loaded.whole.T == 0] = complex(np.nan, np.nan)
            first = chunk.epochs.start * source.per_epoch + chunk.windows.start
            target.array[first : first + chunk.size] = values.reshape(-1, *shape[1:])
            release_pages(target.array)
            bar.advance(chunk.size)
            del loaded, values
    seconds = source.length / source.fs
    times = start + np.arange(source.per_epoch) * source.hop / source.fs + seconds / 2
    freqs = source.freqs[bins]
    return Fourier(freqs, target.array, fs=source.fs, times=times, window=seconds, names=labels)


class FourierObservations(Observations):
    """The rows of a `Fourier`."""

    too_few = "The Fourier has fewer than two for each value: use more, or a shorter window."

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
        self._window_steps = max(1, int(np.ceil(self._window / (self._step or np.inf) - _SLACK)))
        if block is not None:
            self._divide(checks.positive("block", block), times)
        self.shift_range = self._window_steps, self.per_epoch

    def _divide(self, block: float, times: Array) -> None:
        """Set the layout of blocks of `block` seconds, over segments centred at `times`."""
        if self._step is None:
            raise ValueError("block needs a Fourier with the times of several segments.")
        self._stride = round(block / self._step)
        if abs(block / self._step - self._stride) > _SLACK * self._stride:
            raise ValueError(
                f"block is {block:g} s, but must be a multiple of the step, {self._step:g} s."
            )
        self.per_epoch = max(0, self._stride - self._window_steps + 1)
        self.n_blocks = (len(times) - self.per_epoch) // self._stride + 1
        if self.n_blocks < 1:
            lasts = times[-1] - times[0] + self._window
            raise ValueError(f"block is {block:g} s, but the Fourier lasts {lasts:g} s.")
        self.block_times = times[0] - self._window / 2 + (np.arange(self.n_blocks) + 0.5) * block

    def _windows(self) -> tuple[Array, int]:
        """The taper and the hop. A Fourier does not keep its taper, so Hann's stands in."""
        if self._window_steps < 2 or self._step is None:
            return np.ones((1, 1)), 1
        rate = self.fs or _NOMINAL_SAMPLES / self._window
        return np.hanning(round(self._window * rate))[None], max(1, round(self._step * rate))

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
        from finn.sfc._kernels import lay_out_stored

        epochs = np.arange(chunk.epochs.start, chunk.epochs.stop)
        if shuffle.order is not None:
            epochs = shuffle.order[epochs]
        windows = np.arange(chunk.windows.start, chunk.windows.stop)
        windows = (windows + shuffle.shift) % self.per_epoch
        wanted = epochs[:, None] * self._stored_per_epoch + chunk.block * self._stride + windows
        runs = np.split(wanted.ravel(), np.flatnonzero(np.diff(wanted.ravel()) != 1) + 1)

        stored = [np.asarray(self._values[int(run[0]) : int(run[-1]) + 1]) for run in runs]
        values = (stored[0] if len(stored) == 1 else np.concatenate(stored)).reshape(
            chunk.size, self.n_tapers, self.n_channels, -1
        )
        loaded = self._blank(chunk, channels, bins, shuffle)
        values = np.ascontiguousarray(values, complex_dtype(self._stored))
        lay_out_stored(values, channels, bins, loaded.parts, loaded.whole, loaded.noise)
        if len(self.freqs) > 1:
            loaded.whole[loaded.noise == 0] = 0  # a flat segment
        loaded.noise[:] *= 4 * float(np.finfo(self._stored).eps) ** 2 / len(self.freqs)
        release_pages(self._values)
        return loaded


def observations_of(
    source: ArrayLike,
    fs: float | None,
    names: Sequence[str] | None,
    block: float | None,
    precision: Precision,
    **segments: Any,
) -> tuple[Observations, list[str] | None]:
    """The observations in samples or in a `Fourier`, and the names of their channels."""
    found: Observations
    if isinstance(source, Fourier):
        refuse_late_options("Fourier", **segments)
        found = FourierObservations(source, fs, block, precision)
        names = source.names if names is None else names
    else:
        source, fs, names, start = unpack_epochs(source, fs, names, name="source")
        samples = samples_of(source, "source")
        found = SampleObservations(
            samples, fs, block=block, precision=precision, start=start, **segments
        )
    return found, None if names is None else checked_names(names, found.n_channels)


def refuse_late_options(domain: str, **options: object) -> None:
    """Refuse the options that need samples, where the source is a Fourier or a Coherency."""
    for name, value in options.items():
        is_default = name == "taper" and isinstance(value, str) and value == "hann"
        if value is not None and not is_default:
            raise ValueError(
                f"{name}={value!r} cannot be applied to a {domain}, which is already computed. "
                "Leave it out, or pass the samples."
            )


def checked_axis(name: str, given: ArrayLike) -> Array:
    axis = np.array(real_array_like(given, name)[...], dtype=float)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise ValueError(f"{name} must be finite and one-dimensional, got shape {axis.shape}.")
    return axis


def frequency_axis(given: ArrayLike, shape: tuple[int, ...]) -> Array:
    freqs = checked_axis("freqs", given)
    if len(freqs) != shape[-1]:
        raise ValueError(
            f"freqs has {len(freqs)} values, but values has shape {shape}: "
            "frequency must be its last axis."
        )
    if len(np.unique(freqs)) < len(freqs):
        raise ValueError("freqs must not hold a frequency twice.")
    return freqs
