"""The multitaper spectrogram."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.blocks import LocalTransform
from finn.core.containers import unpack_epochs
from finn.core.output import takes_out
from finn.core.padding import Stretch
from finn.core.results import Axes, Labelled
from finn.core.signal import Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.transform import run_transform
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.electrodes.names import channel_names
from finn.spectral._multitaper import (
    USUAL_TIME_BANDWIDTH,
    Density,
    Detrend,
    Multitaper,
    Weighting,
    time_bandwidth_of,
)
from finn.spectral._tapers import choose_tapers


@dataclass(frozen=True, eq=False)
class Spectrogram(Labelled):
    """A one-sided power density for each window.

    Attributes
    ----------
    times : ndarray, shape (times,)
        The centre of each window, in seconds from the first sample.
    freqs : ndarray, shape (freqs,)
        In Hz, ascending.
    power : ndarray or the array-like of ``out=``, shape (..., freqs, times)
        In unit²/Hz.
    window, step
        In seconds. The window is a whole number of samples; the step holds on average.
    half_bandwidth
        Each value is an average over this many Hz to either side, however close `freqs` are.
    time_bandwidth, n_tapers
        As they were used.
    names
        The channels' names, or None.
    """

    times: Array
    freqs: Array
    power: Any
    window: float
    step: float
    half_bandwidth: float
    time_bandwidth: float
    n_tapers: int
    names: list[str] | None = None

    def _axes(self) -> Axes:
        return Axes(
            {"power": "... freq time"}, freq=self.freqs, time=self.times, channel=self.names
        )


@takes_out
def multitaper_spectrogram(
    data: ArrayLike,
    fs: float | None = None,
    *,
    window: float = 5,
    step: float = 1,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    periodic: bool = False,
    weighting: Weighting = "unity",
    detrend: Detrend = "linear",
    min_nfft: int = 0,
    freq_range: Band | None = None,
    names: Sequence[str] | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Spectrogram:
    """Estimate the power density in a moving window (Prerau et al. 2017).

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        In memory or on disk. A window with a gap gives NaN. A flat one gives 0, unless
        ``detrend="off"`` keeps its level.
    fs
        Sampling rate in Hz. Epochs bring their own.
    window, step
        In seconds. Each window starts on the sample nearest to a multiple of `step`, so the times
        never drift. Only whole windows count.
    time_bandwidth, half_bandwidth
        The smoothing, as one or the other: ``time_bandwidth = window * half_bandwidth``.
        The default is a `time_bandwidth` of 5.
    n_tapers, min_concentration, periodic, weighting, detrend, freq_range, names
        As in `multitaper_spectrum`, but the tapers have equal weights by default.
    min_nfft
        Windows are padded with zeros to the next power of two at or above their length and this.
    out, max_memory, precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    Spectrogram

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import multitaper_spectrogram
    >>> result = multitaper_spectrogram(np.zeros((2, 6000)), 100, freq_range=(0, 25))
    >>> result.power.shape, result.times[:3], result.half_bandwidth
    ((2, 129, 56), array([2.5, 3.5, 4.5]), 1.0)
    """
    data, fs, names, start = unpack_epochs(data, fs, names)
    source, n_workers = Signal.checked(data), worker_count(workers)
    labels = channel_names(names, source.row_shape)
    n = checks.window("window", window, fs, source.n_samples)
    step = checks.positive("step", step)
    starts = _window_starts(source.n_samples - n, step, fs)
    product = time_bandwidth_of(time_bandwidth, half_bandwidth, n / fs, USUAL_TIME_BANDWIDTH)
    tapers = choose_tapers(n, product, n_tapers, min_concentration, periodic)
    nfft = 1 << (max(n, checks.integer("min_nfft", min_nfft, least=0)) - 1).bit_length()
    dtype = compute_dtype(source.array.dtype, precision)
    n_windows = source.n_rows * len(starts)
    multitaper = Multitaper(tapers, fs, nfft, freq_range, detrend, dtype, n_windows)

    transform = _sliding(multitaper, Density(multitaper, weighting), starts, n_workers)
    power = run_transform(transform, source, len(starts), out, max_memory, n_workers, progress)
    resolution = (n / fs, step, multitaper.half_bandwidth, tapers.time_bandwidth, tapers.count)
    times = start + (starts + n / 2) / fs
    return Spectrogram(times, multitaper.freqs, power, *resolution, labels)


def _window_starts(last: int, step: float, fs: float) -> Array:
    hop = step * fs
    if hop < 1 - 1e-9:
        raise ValueError(f"step must be at least one sample, {1 / fs:g} s, got {step:g} s.")
    starts = np.floor(np.arange(int(last / hop) + 2) * hop + 0.5)
    return starts[starts <= last].astype(np.int64)


def _sliding(
    multitaper: Multitaper, density: Density, starts: Array, workers: int
) -> LocalTransform:
    n = multitaper.tapers.n_samples

    def compute(stretch: Stretch, power: Array, first: int) -> None:
        n_rows, n_freqs, n_columns = power.shape
        offsets = starts[first : first + n_columns] - starts[first]
        windows = sliding_window_view(stretch.take(slice(None), 0, offsets[-1] + n), n, axis=1)

        def estimate(part: tuple[slice, slice]) -> None:
            rows, columns = part
            chosen = windows[rows, offsets[columns]]
            (values,) = density(chosen.reshape(-1, n))
            power[rows, :, columns] = values.reshape(len(chosen), -1, n_freqs).swapaxes(1, 2)

        columns = spans(n_columns, multitaper.group_size)
        rows = spans(n_rows, multitaper.group_size // columns[0].stop)
        run_tasks(estimate, list(itertools.product(rows, columns)), workers)

    return LocalTransform(
        label="Spectrogram",
        dtype=multitaper.dtype,
        pad="zeros",  # never used: windows lie within the signal
        needs=lambda begin, end: (int(starts[begin]), int(starts[end - 1]) + n),
        compute=compute,
        inner_shape=(len(multitaper.freqs),),
    )
