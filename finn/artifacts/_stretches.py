"""Bad stretches of time: finding them, and turning them into gaps."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.artifacts._comparison import MAD_TO_SD
from finn.core import checks
from finn.core.arrays import compute_dtype, float_copy, time_series, true_runs
from finn.core.containers import unpack_epochs
from finn.core.dropouts import dropouts, fewest_held
from finn.core.memory import budget
from finn.core.output import open_output, takes_out
from finn.core.progress import Progress
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision

if TYPE_CHECKING:
    import pandas as pd

_ALL_CHANNELS = -1
# A channel's usual level comes from at most this many windows, spread evenly over its length.
_BASELINE_WINDOWS = 2000
# From this distance between those windows on, it is quicker to read them one by one.
_FAR_APART = 8
# Of log amplitude. In a steady signal, five deviations are then a factor of 2.5.
_LEAST_SPREAD = np.log(2.5) / 5
_BYTES_PER_SAMPLE = 48


def find_bad_stretches(
    data: ArrayLike,
    fs: float,
    *,
    threshold: float = 5.0,
    window: float = 0.5,
    max_channels: float = 0.25,
    exclude: Collection[int] = (),
    max_memory: float | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """List the bursts, jumps and dropouts that `mark_bad_stretches` would turn into gaps.

    Parameters
    ----------
    data : array-like, shape (channels, samples) or (samples,)
        In any unit, in memory or on disk. Over half of each channel must be clean.
    fs
        Sampling rate in Hz.
    threshold, window, max_channels, exclude
        As in `mark_bad_stretches`.
    max_memory, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    DataFrame
        A row for each stretch, in order of time, with `channel`, `onset` and `duration`. The
        channel is an index, or -1 for all but the excluded and the wholly flat ones. Times are in
        seconds, and the first bad sample is ``round(onset * fs)``.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import find_bad_stretches
    >>> data = np.random.default_rng(0).standard_normal((8, 3000))
    >>> data[2, 1000:1100] *= 20
    >>> data[:, 2000:2050] = 0
    >>> find_bad_stretches(data, 100)
       channel  onset  duration
    0        2   9.75       1.5
    1       -1  20.00       0.5
    """
    import pandas as pd

    source = Signal.checked(data)
    if len(source.row_shape) > 1:
        raise ValueError(
            f"data must have shape (channels, samples), got {tuple(source.array.shape)}. "
            "For epochs, use mark_bad_stretches."
        )
    search = _StretchSearch(source, fs, threshold, window, max_channels, exclude, max_memory)
    runs: dict[int, list[list[int]]] = {}
    for first, _, bad, widespread in search.blocks(progress):
        masks = np.concatenate([widespread[0], bad[0] & ~widespread[0]])
        for row in np.flatnonzero(masks.any(axis=1)).tolist():
            known = runs.setdefault(row + _ALL_CHANNELS, [])
            for start, stop in (first + true_runs(masks[row])).tolist():
                if known and known[-1][1] == start:  # it began in the block before
                    known[-1][1] = stop
                else:
                    known.append([start, stop])
    rows = sorted((start, channel, stop) for channel in runs for start, stop in runs[channel])
    starts, channels, stops = np.array(rows, np.int64).reshape(-1, 3).T
    return pd.DataFrame(
        {"channel": channels, "onset": starts / search.fs, "duration": (stops - starts) / search.fs}
    )


@takes_out
def mark_bad_stretches(
    data: ArrayLike,
    fs: float | None = None,
    *,
    threshold: float = 5.0,
    window: float = 0.5,
    max_channels: float = 0.25,
    exclude: Collection[int] = (),
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    progress: bool | None = None,
) -> Any:
    """Replace bursts, jumps and dropouts by NaN, which the rest of finn treats as a gap.

    Each window of each channel is measured by its range, which shows movements and electrode pops,
    and by the RMS of its steps between samples, which shows muscle. Both are compared with the
    channel's own median and MAD over time, on a log scale. Large brain events, such as spikes and
    K-complexes, can be marked too.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples) or (samples,)
        In any unit. Over half of each channel must be clean. Each epoch or recording along the
        leading axes is judged by itself.
    fs
        Sampling rate in Hz. MNE's Epochs bring their own.
    threshold
        A window is bad beyond this many deviations above the median.
    window
        In seconds. Windows overlap by half. Dropouts are marked to the sample.
    max_channels
        Where over this share of the channels is bad, and more than one, all are marked. 1 keeps
        each channel's gaps its own, and 0 gives all channels the same gaps.
    exclude
        Indices, or a mask, of channels to leave as they are and not to count, such as triggers and
        ``BadChannels.bad``. Wholly flat channels are always left.
    out, max_memory, precision, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        A copy of `data`, with NaN in the bad stretches.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import mark_bad_stretches
    >>> data = np.random.default_rng(0).standard_normal((8, 3000))
    >>> data[2, 1000:1100] *= 20
    >>> np.isnan(mark_bad_stretches(data, 100)).sum(axis=1)
    array([  0,   0, 150,   0,   0,   0,   0,   0])
    """
    data, fs, _, _ = unpack_epochs(data, fs)
    source = Signal.checked(data)
    search = _StretchSearch(source, fs, threshold, window, max_channels, exclude, max_memory)
    dtype = compute_dtype(source.array.dtype, precision)
    with open_output(out, tuple(source.array.shape), dtype, source) as target:
        for first, samples, bad, _ in search.blocks(progress):
            marked = np.where(bad.reshape(samples.shape), np.nan, samples.astype(dtype))
            target.write(search.rows, first, marked)
    return target.array


def mark_dropouts(
    data: ArrayLike, fs: float | None = None, *, precision: Precision = None
) -> Array:
    """Replace constant stretches by NaN, which the rest of finn treats as a gap.

    A dropout is one value held for at least 0.1 s and 16 samples. Mark dropouts before you filter,
    since a filter leaves them not quite constant.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In any unit. It is read into memory; `mark_bad_stretches` marks dropouts too, in blocks.
    fs
        Sampling rate in Hz. MNE's Epochs bring their own.
    precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        A copy of `data`, with NaN in the dropouts. A wholly flat channel is left as it is.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import mark_dropouts
    >>> data = np.random.default_rng(0).standard_normal((3, 1000))
    >>> data[0, 200:250] = data[2] = 0
    >>> np.isnan(mark_dropouts(data, 100)).sum(axis=1)
    array([50,  0,  0])
    """
    data, fs, _, _ = unpack_epochs(data, fs)
    array, fewest = time_series(data), fewest_held(fs)
    dtype = compute_dtype(array.dtype, precision)
    marked = float_copy(array)  # in its own precision: rounding would make more samples equal
    lost = dropouts(marked, fewest)
    marked[lost & ~lost.all(axis=-1, keepdims=True)] = np.nan
    return marked.astype(dtype, copy=False)


class _StretchSearch:
    """Finds bad stretches, in steps of half a window. It checks the user's arguments."""

    def __init__(
        self,
        source: Signal,
        fs: float,
        threshold: float,
        window: float,
        max_channels: float,
        exclude: Collection[int],
        max_memory: float | None,
    ) -> None:
        self.fs = checks.positive("fs", fs)
        self.rows = next(source.row_groups(source.n_rows))
        self._source, self._n_channels = source, (1, *source.row_shape)[-1]
        self._threshold = checks.positive("threshold", threshold)
        self._step = checks.window("window", window, self.fs, source.n_samples, least=4) // 2
        self._share = checks.fraction("max_channels", max_channels)
        self._excluded = checks.indices("exclude", exclude, self._n_channels)
        self._n_steps = -(-source.n_samples // self._step)
        fitting = budget(max_memory) // (_BYTES_PER_SAMPLE * source.n_rows * self._step)
        self._blocks = spans(self._n_steps, fitting)

    def blocks(self, progress: bool | None) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each block's first sample, its (rows, time) samples, and two masks.

        They are what is bad, as (recordings, channels, time), and where that is so for all
        channels, as (recordings, 1, time).
        """
        with Progress(len(self._blocks), "Bad stretches", progress, "block") as bar:
            limits = _limits(self._baseline(), self._threshold)
            judged = ~np.isnan(limits[:, 0, 0]).reshape(-1, self._n_channels, 1)
            judged[:, self._excluded] = False
            n_judged = judged.sum(axis=1, keepdims=True)
            most = np.maximum(self._share * n_judged, 1) if self._share else 0

            for block in self._blocks:
                samples, lost, levels = self._read(block)
                loud = np.asarray((levels > limits).any(axis=-1))
                bad = np.repeat(loud[:, :-1] | loud[:, 1:], self._step, axis=1)
                bad = (bad[:, : samples.shape[1]] | lost).reshape(*judged.shape[:2], -1) & judged
                widespread = bad.sum(axis=1, keepdims=True, dtype=np.int32) > most
                yield block.start * self._step, samples, bad | (judged & widespread), widespread
                bar.advance()

    def _baseline(self) -> Array:
        """The log range and log RMS difference of windows spread evenly over the recording."""
        stride = -(-self._n_steps // _BASELINE_WINDOWS)
        blocks = self._blocks
        if stride >= _FAR_APART:
            blocks = [slice(step, step + 1) for step in range(0, self._n_steps, stride)]
        kept = [
            self._read(block)[2][:, :-1][:, -block.start % stride :: stride].copy()
            for block in blocks
        ]
        return np.concatenate(kept, axis=1)

    def _read(self, steps: slice) -> tuple[Array, Array, Array]:
        """The samples, their dropouts, and the levels of the windows that touch them.

        Levels are (channels, steps + 1, 2): the log of the range and of the RMS difference.
        """
        start, stop = steps.start * self._step, steps.stop * self._step
        fewest = fewest_held(self.fs)
        margin = self._step + fewest
        first, last = max(0, start - margin), min(stop + margin, self._source.n_samples)
        samples = self._source.read(self.rows, first, last)
        lost = dropouts(samples, fewest)

        live = np.full((len(samples), stop - start + 2 * self._step), np.nan)
        origin = start - self._step
        seen = np.s_[:, max(0, origin - first) : stop + self._step - first]
        inside = live[:, max(0, -origin) :][:, : lost[seen].shape[1]]
        np.copyto(inside, samples[seen], where=~lost[seen] & np.isfinite(samples[seen]))
        levels = _range_and_roughness(live.reshape(len(live), -1, self._step))
        own = np.s_[:, start - first : stop - first]
        return samples[own], lost[own], np.log(np.where(levels > 0, levels, np.nan))


def _range_and_roughness(steps: Array) -> Array:
    """From (channels, steps, samples) to (channels, windows of two steps, 2), skipping NaN."""
    high, low = np.fmax.reduce(steps, axis=2), np.fmin.reduce(steps, axis=2)
    ranges = np.fmax(high[:, 1:], high[:, :-1]) - np.fmin(low[:, 1:], low[:, :-1])
    within, between = np.diff(steps), steps[:, 1:, 0] - steps[:, :-1, -1]
    within[missing := np.isnan(within)] = 0
    own = np.stack([np.vecdot(within, within), within.shape[2] - missing.sum(axis=2)])
    squares, counts = own[..., 1:] + own[..., :-1] + [np.fmax(between**2, 0), ~np.isnan(between)]
    return np.stack([ranges, np.sqrt(squares / np.maximum(counts, 1))], axis=2)


def _limits(levels: Array, threshold: float) -> Array:
    """The thresholds on both levels, as (channels, 1, 2); NaN for a channel without signal."""
    # A median of nothing warns, so a lifeless channel is scored as zeros.
    lifeless = np.isnan(levels).all(axis=1, keepdims=True)
    levels = np.where(lifeless, 0, levels)
    usual = np.nanmedian(levels, axis=1, keepdims=True)
    spread = MAD_TO_SD * np.nanmedian(np.abs(levels - usual), axis=1, keepdims=True)
    return np.where(lifeless, np.nan, usual + threshold * spread.clip(min=_LEAST_SPREAD))
