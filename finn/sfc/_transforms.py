"""Into the frequency and the coherency domain."""

import math
from typing import Any

import numpy as np

from finn.core.arrays import time_series
from finn.core.fft import complex_dtype
from finn.core.memory import budget, release_pages
from finn.core.output import open_output, takes_out
from finn.core.progress import Progress
from finn.core.threads import worker_count
from finn.core.types import ArrayLike, Band, Precision
from finn.sfc._domains import Coherency, Fourier
from finn.sfc._from_samples import SampleObservations, samples_of
from finn.sfc._metrics import COHERENCY
from finn.sfc._observations import Shuffle
from finn.sfc._request import Request
from finn.sfc._selection import chosen_bins

_ZARR_CHUNK_VALUES = 2**17


@takes_out
def fourier(
    data: ArrayLike,
    fs: float,
    *,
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
    A segment with a gap is NaN. `connectivity` describes the options, and
    `finn.filters.apply_fir` describes `out`.

    Parameters
    ----------
    data : array-like, shape (channels, samples) or (epochs, channels, samples)
        Two signals can be given as a tuple ``(x, y)``.
    fs
        Sampling rate in Hz.

    Returns
    -------
    Fourier
        With values (observations, channels, freqs), or (observations, tapers, channels, freqs).

    Examples
    --------
    >>> fourier(np.zeros((3, 2000)), 200, window=0.5, step=0.25).values.shape
    (39, 3, 51)
    """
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
    bins = chosen_bins(source.freqs, source.fs, None, freq_range, [])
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
    times = np.arange(source.per_epoch) * source.hop / source.fs + seconds / 2
    return Fourier(source.freqs[bins], target.array, fs=source.fs, times=times, window=seconds)


def coherency(
    source: ArrayLike,
    fs: float | None = None,
    *,
    pairs: ArrayLike | None = None,
    block: float | None = None,
    freq_range: Band | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    time_bandwidth: float | None = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Coherency:
    """The complex coherency, mean(X·conj Y) / sqrt(mean|X|² · mean|Y|²).

    Its magnitude is at most 1, and its angle is positive when the first signal leads by under half
    a cycle. `connectivity` describes the source and the options.

    Returns
    -------
    Coherency
        With values (first, second, freqs) or (pairs, freqs), after an axis of blocks with `block`.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> lagged = coherency((x[1:], x[:-1]), 100, pairs=[(0, 1)], freq_range=(25, 25))
    >>> np.angle(lagged.values, deg=True).round(-1)
    array([[90.]])
    """
    request = Request(
        source=source,
        fs=fs,
        freq_range=freq_range,
        pairs=pairs,
        block=block,
        window=window,
        step=step,
        taper=taper,
        time_bandwidth=time_bandwidth,
        max_memory=max_memory,
        precision=precision,
        workers=workers,
        progress=progress,
    )
    if isinstance(source, Coherency):
        return request.part_of_coherency([])
    found = request.answer({"coherency": COHERENCY})["coherency"]
    return Coherency(
        found.freqs, found.values, found.n_observations, pairs=found.pairs, times=found.times
    )
