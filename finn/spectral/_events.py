"""What the searches for bursts, ripples and sleep's events share: runs, and their table."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like, true_runs
from finn.core.containers import names_for
from finn.core.progress import Progress
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import channel_names
from finn.spectral._bands import AnalyticBands, BandBlock

if TYPE_CHECKING:
    import pandas as pd


class EventSearch:
    """The checked arguments of a search, and the events that its threads have found."""

    def __init__(
        self, data: ArrayLike, fs: float, names: Sequence[str] | None, precision: Precision
    ) -> None:
        self.source, self.fs = Signal.checked(data), checks.positive("fs", fs)
        *self.epoch_shape, self.n_channels = self.source.row_shape or (1,)
        self.n_epochs = math.prod(self.epoch_shape)
        self.dtype = compute_dtype(self.source.array.dtype, precision)
        given = channel_names(names_for(data, names), self.source.row_shape)
        self._labels = np.array(given or range(self.n_channels))
        self._found: list[Array] = []

    def thresholds(self, threshold: ArrayLike) -> Array:
        """Check a ``threshold=``, and return one for each channel."""
        values = np.asarray(real_array_like(threshold, "threshold"), float)
        if values.shape not in ((), (self.n_channels,)):
            raise ValueError(
                f"threshold must be one number, or one for each of the {self.n_channels} channels; "
                f"got shape {values.shape}."
            )
        if (values < 0).any():
            raise ValueError(f"threshold is an amplitude and cannot be negative, got {threshold}.")
        return np.broadcast_to(values, self.n_channels)

    def add(self, rows: int | Array, places: Array, *values: Array) -> None:
        """Keep events of some rows of the data: their (onset, end, peak), and further columns."""
        self._found.append(np.column_stack([np.broadcast_to(rows, len(places)), places, *values]))

    def clear(self) -> None:
        self._found.clear()

    def table(
        self, rate: float, columns: Sequence[str], thresholds: Array, seconds: Array
    ) -> "pd.DataFrame":
        """The events by channel and then in time. Their places count `rate` to the second."""
        import pandas as pd

        found = np.concatenate([np.empty((0, 4 + len(columns))), *self._found])
        epoch, channel = np.divmod(found[:, 0].astype(int), self.n_channels)
        order = np.lexsort((found[:, 1], epoch, channel))
        _, onset, end, peak, *values = found[order].T
        table = pd.DataFrame(
            {
                "channel": self._labels[channel[order]],
                **({"epoch": epoch[order]} if self.epoch_shape else {}),
                "onset": onset / rate,
                "duration": (end - onset) / rate,
                "peak_time": peak / rate,
                **{name: v.astype(self.dtype) for name, v in zip(columns, values, strict=True)},
            }
        )
        table.attrs.update(
            channel=self._labels.tolist(), threshold=thresholds.tolist(), seconds=seconds.tolist()
        )
        return table

    def band_table(self, bands: AnalyticBands, levels: Array, n_searched: Array) -> "pd.DataFrame":
        """The `table` of a search that took `n_searched` columns of each channel's bands."""
        seconds = n_searched / bands.n_columns * self.source.n_samples / self.fs
        return self.table(bands.rate, ["amplitude", "freq"], levels, seconds)


def runs_over(envelope: Array, level: float, least: float, margin: int) -> tuple[Array, Array]:
    """In (epochs, samples): each run's (epoch, onset, end, peak) in samples, and its amplitude.

    A run lasts for `least` samples or more, and is `margin` samples clear of any gap or end.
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


def by_channel(
    work: Callable[[BandBlock], Array],
    bands: AnalyticBands,
    margin: float,
    workers: int | None,
    bar: Progress,
) -> list[Array]:
    """What `work` gives for each channel's blocks, joined in the order of the data."""
    found: dict[tuple[int, int], Array] = {}

    def keep(block: BandBlock) -> None:
        found[block.row, block.first] = work(block)

    bands.each_block(keep, worker_count(workers), bar, margin=margin)
    channels: list[list[Array]] = [[] for _ in range((1, *bands.source.row_shape)[-1])]
    for row, first in sorted(found):
        channels[row % len(channels)].append(found.pop((row, first)))
    return [np.concatenate(each) for each in channels]


def channel_totals(
    work: Callable[[BandBlock], Array],
    bands: AnalyticBands,
    margin: float,
    workers: int | None,
    bar: Progress,
) -> Array:
    """The numbers that `work` gives, summed over each channel's blocks: (channels, numbers)."""
    parts = by_channel(lambda block: work(block)[None], bands, margin, workers, bar)
    return np.array([each.sum(axis=0) for each in parts])


def search_bar(bands: AnalyticBands, n_passes: int, label: str, progress: bool | None) -> Progress:
    return Progress(n_passes * bands.source.n_rows * bands.n_columns, label, progress)


def checked_limits(name: str, pair: Sequence[float]) -> tuple[float, float]:
    least, most = checks.pair(name, pair, "(least, most)")
    if not 0 <= least < most:
        raise ValueError(f"{name} must ascend from 0 or more, got {least:g} and {most:g}.")
    return least, most
