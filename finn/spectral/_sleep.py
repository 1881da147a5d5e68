"""The spindles and slow oscillations of sleep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import true_runs
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import AnalyticBands, BandBlock, SoftBand, inner_band
from finn.spectral._events import (
    EventSearch,
    by_channel,
    channel_totals,
    checked_limits,
    runs_over,
    search_bar,
)

if TYPE_CHECKING:
    import pandas as pd

# In seconds and Hz.
_SHORT_WINDOW, _LONG_WINDOW = 0.3, 2.0
_EDGE, _JOINED_WITHIN = 0.05, 0.5
# Most of a slow oscillation stays out of the broad band, or it would hide the spindle on its crest.
_BROAD_BAND = SoftBand(1, 33, 0.2)
_MOST_SURVEYED = 2**17

# The seconds that each half-wave may last.
_DOWN, _UP = (0.3, 1.5), (0.1, 1.0)


def find_spindles(
    data: ArrayLike,
    fs: float,
    *,
    band: Band = (12, 15),
    n_sd: float = 1.5,
    threshold: ArrayLike | None = None,
    relative_power: float = 0.25,
    correlation: float = 0.65,
    min_duration: float = 0.5,
    max_duration: float = 2.0,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find sleep spindles in each channel, after Lacourse et al. (2019).

    Three things must hold at once: the band is strong, it has a large share of the power from 1
    to 33 Hz, and the signal follows it. Stretches less than half a second apart are joined.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk; it is read in blocks. A spindle that a gap or an end cuts is left
        out. To search some stages only, set the others to NaN.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz, below 30 Hz.
    n_sd
        The band's RMS over 0.3 s must be this many standard deviations over its mean. The SD is
        that of the middle 80% of the values.
    threshold : number or array-like, shape (channels,)
        That RMS, in the unit of the data; it overrides `n_sd`. Conditions that are compared need
        the same.
    relative_power
        The band's least share of the power, in a window of 2 s.
    correlation
        The least correlation of the band with the signal, over 0.3 s.
    min_duration, max_duration
        In seconds.
    names, precision, workers, progress
        As in `find_bursts`.

    Returns
    -------
    DataFrame
        The columns and ``attrs`` of `find_bursts`, and `freq`, the mean frequency in Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_spindles
    >>> t = np.arange(6000) / 100
    >>> eeg = np.random.default_rng(0).normal(0, 3e-6, len(t)).cumsum()
    >>> eeg += 3e-5 * np.exp(-(((t - 20) / 0.5) ** 2)) * np.cos(2 * np.pi * 13 * t)
    >>> find_spindles(eeg, 100)[["peak_time", "freq"]].round().to_numpy().tolist()
    [[20.0, 13.0]]
    """
    search = EventSearch(data, fs, names, precision)
    low, high = inner_band(band, search.fs, search.source.n_samples)
    if high > 30:
        raise ValueError(f"band must end at or below 30 Hz for spindles, got {high:g} Hz.")
    n_sd = checks.positive("n_sd", n_sd)
    least_share = checks.fraction("relative_power", relative_power)
    least_correlation = checks.fraction("correlation", correlation)
    shortest, longest = checked_limits(
        "min_duration and max_duration", (min_duration, max_duration)
    )
    given = None if threshold is None else search.thresholds(threshold)
    sigma = SoftBand(low - 0.5, high + 0.5, 0.35)
    bands, alone = (
        AnalyticBands(search.source, search.fs, each, rate=50, cone=0.25, dtype=search.dtype)
        for each in ([sigma, _BROAD_BAND], [sigma])
    )
    rate, margin = bands.rate, longest + _JOINED_WITHIN + _LONG_WINDOW
    short, long = (2 * int(seconds * rate / 2) + 1 for seconds in (_SHORT_WINDOW, _LONG_WINDOW))
    stride = max(1, search.n_epochs * bands.n_columns // _MOST_SURVEYED)

    def surveyed_rms(block: BandBlock) -> Array:
        rms = _moving_rms(_power(block.values[0]), short)[block.own]
        return rms[-(block.first + block.own.start) % stride :: stride].copy()

    def detect(block: BandBlock) -> Array:
        power = _power(block.values[0])
        rms = _moving_rms(power, short)
        at = np.flatnonzero(rms > levels[block.row % search.n_channels])
        share, follows = _spindle_likeness(block.values, at, short, long)
        passes_all = np.zeros(len(rms), bool)
        passes_all[at[(share >= least_share) & (follows >= least_correlation)]] = True
        runs = _joined(true_runs(passes_all), (_JOINED_WITHIN + 2 * _EDGE) * rate)
        ends = runs + np.array([-1, 1]) * _EDGE * rate - 0.5
        seconds = np.diff(ends)[:, 0] / rate
        kept = (seconds >= shortest) & (seconds <= longest) & block.owns(ends[:, 0])
        found = []
        for (first, stop), (onset, end) in zip(runs[kept].tolist(), ends[kept], strict=True):
            clear = power[max(0, first - short) : stop + short]
            if len(clear) == stop - first + 2 * short and np.isfinite(clear).all():
                peak = first + power[first:stop].argmax()
                wave = block.values[0, first - 1 : stop + 1]
                turn = np.angle(np.vdot(wave[:-1].astype(complex), wave[1:])) / (2 * np.pi) % 1
                found.append((onset, end, peak, np.sqrt(power[peak]), turn * rate))
        events = np.reshape(found, (-1, 5))
        search.add(block.row, block.first + events[:, :3], *events[:, 3:].T)
        return np.isfinite(rms[block.own]).sum(keepdims=True)

    with search_bar(bands, 1 + (given is None), "Spindles", progress) as bar:
        if given is None:
            surveyed = by_channel(surveyed_rms, alone, _SHORT_WINDOW, workers, bar)
            levels = np.array([_spindle_level(each, n_sd) for each in surveyed])
        else:
            levels = given
        counts = channel_totals(detect, bands, margin, workers, bar)
    return search.band_table(bands, levels, counts[:, 0])


def _power(analytic: Array) -> Array:
    return np.square(np.abs(analytic), dtype=float)


def _moving_rms(power: Array, length: int) -> Array:
    """The moving RMS of the real signal, whose power is half that of the analytic one."""
    return np.sqrt(np.convolve(power, np.full(length, 0.5 / length))[length // 2 :][: len(power)])


def _spindle_level(rms: Array, n_sd: float) -> float:
    """The RMS threshold: mean plus `n_sd` SDs, both trimmed so that no artifact sets it."""
    rms = np.sort(rms[np.isfinite(rms)])
    if not (n := len(rms)):
        return np.nan
    return np.minimum(rms, rms[n * 99 // 100]).mean() + n_sd * rms[n // 10 : n - n // 10].std()


def _spindle_likeness(values: Array, at: Array, short: int, long: int) -> tuple[Array, Array]:
    """The sigma band's relative power, and its correlation with the broad band, at columns `at`."""
    padded = np.pad(values.astype(complex, copy=False), ((0, 0), (long, long)))
    padded[np.isnan(padded)] = 0
    weights = np.hanning(long) ** 2
    narrow, broad = (np.convolve(_power(band), weights, "same")[at + long] for band in padded)
    windows = np.lib.stride_tricks.sliding_window_view(padded, short, axis=1)
    first, second = windows[:, at + long - short // 2]
    second -= second.mean(axis=1, keepdims=True)
    norms = np.sqrt(np.vecdot(first, first).real) * np.sqrt(np.vecdot(second, second).real)
    with np.errstate(invalid="ignore", divide="ignore"):
        return narrow / broad, np.vecdot(first, second).real / norms


def _joined(runs: Array, within: float) -> Array:
    """Join the (start, stop) that are fewer than `within` apart."""
    near = np.flatnonzero(runs[1:, 0] - runs[:-1, 1] < within)
    return np.delete(runs.ravel(), [*(2 * near + 1), *(2 * near + 2)]).reshape(-1, 2)


def find_slow_oscillations(
    data: ArrayLike,
    fs: float,
    *,
    band: Band = (0.3, 1.5),
    trough: Sequence[float] = (40e-6, 200e-6),
    crest: Sequence[float] = (10e-6, 150e-6),
    peak_to_peak: Sequence[float] = (75e-6, 350e-6),
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find the slow oscillations of sleep in each channel, after Massimini et al. (2004).

    Each is a negative half-wave of the band that lasts 0.3 to 1.5 s, and the positive one after
    it, of 0.1 to 1 s. The default sizes suit an adult's scalp EEG against a mastoid.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In volts, in memory or on disk; it is read in blocks. Nothing is searched within half a
        cycle of the band's lowest frequency from a gap.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz.
    trough, crest, peak_to_peak
        The (least, most) volts of the negative half-wave's depth, of the positive one's height,
        and of their sum.
    names, precision, workers, progress
        As in `find_bursts`.

    Returns
    -------
    DataFrame
        The columns and ``attrs`` of `find_bursts`, and `freq`, which is 1 over the duration.
        `peak_time` is that of the trough, and `amplitude` is from trough to crest.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_slow_oscillations
    >>> eeg = 6e-5 * np.sin(2 * np.pi * 0.8 * np.arange(6000) / 100)
    >>> waves = find_slow_oscillations(eeg, 100)
    >>> print(f"{waves['freq'].median():.2f} Hz, {1e6 * waves['amplitude'].median():.0f} µV")
    0.80 Hz, 120 µV
    """
    search = EventSearch(data, fs, names, precision)
    low, high = inner_band(band, search.fs, search.source.n_samples)
    depths, heights = checked_limits("trough", trough), checked_limits("crest", crest)
    sizes, blur = checked_limits("peak_to_peak", peak_to_peak), low / 6
    bands = AnalyticBands(
        search.source,
        search.fs,
        [SoftBand(low - 2 * blur, high + 2 * blur, blur)],
        rate=max(50, 10 * high),
        cone=0.5 / low,
        dtype=search.dtype,
    )

    def detect(block: BandBlock) -> Array:
        wave = block.values[0].real
        (down, depth), (up, height) = (runs_over(side[None], 0, 0, 1) for side in (-wave, wave))
        following = np.searchsorted(up[:, 3], down[:, 3])
        has_next = following < len(up)
        down, depth = down[has_next], depth[has_next]
        up, height = up[following[has_next]], height[following[has_next]]
        kept = (up[:, 1] - down[:, 2] < 1) & block.owns(down[:, 1])
        for values, (least, most) in (
            ((down[:, 2] - down[:, 1]) / bands.rate, _DOWN),
            ((up[:, 2] - up[:, 1]) / bands.rate, _UP),
            (depth, depths),
            (height, heights),
            (depth + height, sizes),
        ):
            kept &= (least <= values) & (values <= most)
        places = np.column_stack([down[:, 1], up[:, 2], down[:, 3]])[kept]
        freqs = bands.rate / (places[:, 1] - places[:, 0])
        search.add(block.row, block.first + places, (depth + height)[kept], freqs)
        n_huge = np.count_nonzero(depth > 30 * sizes[1])
        return np.array([np.isfinite(wave[block.own]).sum(), len(depth), n_huge])

    with search_bar(bands, 1, "Slow oscillations", progress) as bar:
        counts, n_waves, n_huge = channel_totals(
            detect, bands, _DOWN[1] + _UP[1] + 0.1, workers, bar
        ).T
    if n_huge.sum() > 0.9 * n_waves.sum():
        raise ValueError(
            f"data must be in volts, but most of its slow waves are over {30 * sizes[1]:g}. If it "
            "is in microvolts, pass data * 1e-6."
        )
    return search.band_table(bands, np.full(search.n_channels, sizes[0]), counts)
