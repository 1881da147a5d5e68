"""Bursts: the runs in which a band's envelope is high."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn import basic, filters
from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like, true_runs
from finn.core.containers import names_for
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.electrodes.names import channel_names

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_AT_ONCE = 2**22
# The envelope can dip this near to an end or a gap, so that a cut burst would pass for whole.
_MARGIN_CYCLES = 2


def find_bursts(
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    threshold: ArrayLike | None = None,
    percentile: float = 75,
    min_duration: float | None = None,
    keep_cut: bool = False,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find the runs in which a band's envelope is over a threshold (Tinkhauser et al. 2017).

    The envelope is ``finn.basic.envelope(finn.filters.bandpass(data, fs, *band))``.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. Nothing is searched within the filter's reach of a gap.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz.
    threshold : number or array-like, shape (channels,)
        In the unit of the data; it overrides `percentile`. Conditions that are compared need the
        same one. A channel whose threshold is NaN has no bursts.
    percentile
        Each channel's threshold is this percentile of its envelope, over all its epochs.
    min_duration
        In seconds. The default is one cycle of the band's lowest frequency.
    keep_cut
        A run that comes within two cycles of a gap's reach or of the data's ends is left out,
        since its length is unknown. True keeps it, with the length that was seen.
    names
        The channels' names, which then fill the column `channel`.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    DataFrame
        One row for each burst, by channel and then in time: `channel`, `onset`, `duration` and
        `peak_time` in seconds, and `amplitude`, the envelope's peak. Data with more than two axes
        adds `epoch`, which counts through those before the channels. The table's ``attrs`` lists
        each ``"channel"``, its ``"threshold"``, and the ``"seconds"`` that were searched in it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_bursts
    >>> t = np.arange(2000) / 200
    >>> signal = np.sin(2 * np.pi * 20 * t) * ((4 <= t) & (t < 4.5))
    >>> find_bursts(signal, 200, (13, 30), threshold=0.5)[["onset", "duration"]].round(1)
       onset  duration
    0    4.0       0.5
    """
    import pandas as pd

    source, fs = Signal.checked(data), checks.positive("fs", fs)
    low, high = checks.band("band", band, fs)
    if not 0 < low < high < fs / 2:
        raise ValueError(f"band must have 0 < low < high < {fs / 2:g}, got {low:g} to {high:g} Hz.")
    # The filter lasts more than a cycle, and one for an absurd band would take long to design.
    if source.n_samples < fs / low or source.n_samples < len(
        taps := filters.design_fir(fs, low, high)
    ):
        raise ValueError(
            f"The filter for the band {low:g}-{high:g} Hz is longer than the "
            f"{source.n_samples / fs:g} s of data. Search the recording before cutting it into "
            "pieces, or raise the band."
        )
    *epoch_shape, n_channels = source.row_shape or (1,)
    thresholds = None if threshold is None else _checked_thresholds(threshold, n_channels)
    if not 0 < checks.number("percentile", percentile) < 100:
        raise ValueError(f"percentile must be above 0 and below 100, such as 75; got {percentile}.")
    shortest = 1 / low if min_duration is None else checks.number("min_duration", min_duration)
    if shortest < 0:
        raise ValueError(f"min_duration must be at least 0 s, got {shortest:g}.")
    least = shortest * fs * (1 - 1e-12)
    margin = 0 if keep_cut else checks.rounded_up(_MARGIN_CYCLES * fs / low)
    dtype, n_workers = compute_dtype(source.array.dtype, precision), worker_count(workers)
    labels = np.array(channel_names(names_for(data, names), source.row_shape) or range(n_channels))

    n_epochs, n = math.prod(epoch_shape), source.n_samples
    levels, seconds = np.full(n_channels, np.nan), np.zeros(n_channels)
    found = [(np.empty((0, 4)), np.empty(0, dtype))] * n_channels

    def search(task: tuple[int, Array]) -> None:
        channel, envelope = task
        present = envelope[np.isfinite(envelope)]
        if thresholds is not None:
            levels[channel] = thresholds[channel]
        elif present.size:
            levels[channel] = np.percentile(present, percentile, overwrite_input=True)
        seconds[channel] = present.size / fs
        found[channel] = _runs(envelope, levels[channel], least, margin)
        bar.advance()

    with Progress(n_channels, "Bursts", progress) as bar:
        for part in spans(n_channels, max(n_workers, _SAMPLES_AT_ONCE // (n_epochs * n))):
            index = (*(slice(0, size) for size in epoch_shape), part)[: len(source.row_shape)]
            samples = source.read(Rows(index), 0, n, n_workers)[:, None]
            passed = filters.apply_fir(
                samples, taps, precision=precision, workers=n_workers, progress=False
            )
            envelopes = basic.envelope(passed, workers=n_workers, progress=False)
            by_channel = envelopes.reshape(n_epochs, -1, n).swapaxes(0, 1)
            run_tasks(search, list(enumerate(by_channel, part.start)), n_workers)

    places, amplitudes = zip(*found, strict=True)
    epoch, first, stop, top = np.concatenate(places).T
    table = pd.DataFrame(
        {
            "channel": labels.repeat([len(each) for each in amplitudes]),
            **({"epoch": epoch.astype(int)} if epoch_shape else {}),
            "onset": first / fs,
            "duration": (stop - first) / fs,
            "peak_time": top / fs,
            "amplitude": np.concatenate(amplitudes),
        }
    )
    table.attrs.update(channel=labels.tolist(), threshold=levels.tolist(), seconds=seconds.tolist())
    return table


def _checked_thresholds(threshold: ArrayLike, n_channels: int) -> Array:
    values = np.asarray(real_array_like(threshold, "threshold"), float)
    if values.shape not in ((), (n_channels,)):
        raise ValueError(
            f"threshold must be one number, or one for each of the {n_channels} channels; "
            f"got shape {values.shape}."
        )
    if (values < 0).any():
        raise ValueError(f"threshold is an amplitude and cannot be negative, got {threshold}.")
    return np.broadcast_to(values, n_channels)


def _runs(envelope: Array, level: float, least: float, margin: int) -> tuple[Array, Array]:
    """In (epochs, samples): each burst's (epoch, onset, end, peak) in samples, and its amplitude.

    Crossings are timed between samples, so that durations do not depend on the sampling rate.
    """
    width = envelope.shape[1] + 1
    joined = np.full((len(envelope), width), np.nan, envelope.dtype)  # an end is like a gap
    joined[:, :-1] = envelope
    joined = joined.ravel()
    first, stop = true_runs(joined > level).T
    missing = np.append(-1, np.flatnonzero(~np.isfinite(joined)))
    following = np.searchsorted(missing, stop)
    clearance = np.minimum(first - missing[following - 1] - 1, missing[following] - stop)
    with np.errstate(invalid="ignore"):
        before, after = (
            np.nan_to_num((joined[last] - level) / (joined[last] - joined[beyond]), nan=0.5)
            for last, beyond in ((first, first - 1), (stop - 1, stop))
        )
    before = np.minimum(before, first % width)
    kept = (stop - 1 - first + before + after >= least) & (clearance >= margin)
    first, stop, before, after = first[kept], stop[kept], before[kept], after[kept]

    lengths = stop - first
    starts = np.cumsum(lengths) - lengths
    inside = np.arange(lengths.sum()) + (first - starts).repeat(lengths)
    heights = joined[inside]
    amplitudes = np.maximum.reduceat(heights, starts)
    highest = inside[heights == amplitudes.repeat(lengths)]
    peaks = highest[np.searchsorted(highest, first)]
    onset, end = first % width - before, (stop - 1) % width + after
    return np.stack([first // width, onset, end, peaks % width], 1), amplitudes
