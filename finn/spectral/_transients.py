"""Hippocampal ripples, and the spindles and slow oscillations of sleep."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import true_runs
from finn.core.progress import Progress
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import AnalyticBands, BandBlock, SoftBand, inner_band
from finn.spectral._events import EventSearch, runs_over

if TYPE_CHECKING:
    import pandas as pd

# Ripples. The smoothing is a Gaussian's SD in seconds, and the flanks are shares of the frequency.
_SMOOTHING = 0.004
_CYCLES_IN_A_SPECTRUM = 12
_NEAR_FLANKS, _WIDE_FLANKS = ((0.5, 0.75), (1.25, 1.5)), ((0.35, 0.75), (1.25, 2))
_OVER_THE_FLANKS, _OVER_THE_TEETH = 2, 3
_MOST_SEARCHES, _SETTLED = 5, 0.98

# Spindles, in seconds and Hz.
_SHORT_WINDOW, _LONG_WINDOW = 0.3, 2.0
_EDGE, _JOINED_WITHIN = 0.05, 0.5
# Most of a slow oscillation stays out of the broad band, or it would hide the spindle on its crest.
_BROAD_BAND = SoftBand(1, 33, 0.2)
_MOST_SURVEYED = 2**17

# Slow oscillations: the seconds that each half-wave may last.
_DOWN, _UP = (0.3, 1.5), (0.1, 1.0)


def find_ripples(
    data: ArrayLike,
    fs: float,
    *,
    band: Band = (150, 250),
    n_sd: float = 3,
    threshold: ArrayLike | None = None,
    min_duration: float = 0.015,
    max_duration: float = 0.5,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find hippocampal ripples in each channel (Karlsson and Frank 2009).

    The band's smoothed envelope must stay over a threshold, and the ripple reaches out to where
    it meets its mean. A filtered spike or artifact rings like a ripple, so the unfiltered signal
    must also have a spectral peak there. What has none is left out, of the mean and SD too.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk; it is read in blocks. A ripple that a gap or an end cuts is left out.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz.
    n_sd
        The threshold is this many standard deviations over the envelope's mean.
    threshold : number or array-like, shape (channels,)
        In the unit of the data; it overrides `n_sd`. Conditions that are compared need the same.
    min_duration
        The seconds for which the envelope must stay over the threshold.
    max_duration
        The most seconds that a whole ripple may last.
    names, precision, workers, progress
        As in `find_bursts`.

    Returns
    -------
    DataFrame
        The columns and ``attrs`` of `find_bursts`, and `freq`, the spectral peak in Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_ripples
    >>> t = np.arange(15_000) / 1500
    >>> lfp = np.random.default_rng(0).normal(0, 2e-5, len(t))
    >>> lfp += 1e-4 * np.exp(-(((t - 4) / 0.02) ** 2)) * np.cos(2 * np.pi * 180 * t)
    >>> lfp[9000] += 2e-3  # an artifact
    >>> find_ripples(lfp, 1500)["peak_time"].round(1).tolist()
    [4.0]
    """
    from scipy.ndimage import gaussian_filter1d

    search = EventSearch(data, fs, names, precision)
    low, high = inner_band(band, search.fs, search.source.n_samples)
    n_sd = checks.positive("n_sd", n_sd)
    shortest, longest = _limits("min_duration and max_duration", (min_duration, max_duration))
    given = None if threshold is None else search.thresholds(threshold)
    blur = min(high - low, low) / 20
    half_window = round(_CYCLES_IN_A_SPECTRUM / 2 / low * search.fs)
    cone = (half_window + 1) / search.fs
    bands = AnalyticBands(
        search.source,
        search.fs,
        [SoftBand(low - 2 * blur, high + 2 * blur, blur)],
        rate=max(500, 3 * (high - low)),
        cone=cone,
        dtype=search.dtype,
    )
    margin = longest + cone + 5 * _SMOOTHING

    def envelope_of(block: BandBlock) -> Array:
        return gaussian_filter1d(np.abs(block.values[0]), _SMOOTHING * bands.rate, output=float)

    def detect(block: BandBlock) -> Array:
        channel, envelope = block.row % search.n_channels, envelope_of(block)
        level = levels[channel]
        cores = runs_over(envelope[None], level, shortest * bands.rate, 0)[0][:, 3]
        places, heights = runs_over(envelope[None], min(mean[channel], level), 0, 1)
        chosen = np.unique(np.searchsorted(places[:, 2], cores))
        chosen = chosen[chosen < len(places)]
        holds_core = np.diff(np.searchsorted(cores, places[chosen, 1:3]))[:, 0] > 0
        is_short = places[chosen, 2] - places[chosen, 1] <= longest * bands.rate
        chosen = chosen[holds_core & is_short & _is_own(block, places[chosen, 1])]
        places, heights = places[chosen, 1:], heights[chosen]
        around = (places[:, 2:] * bands.step).astype(int) + np.arange(-half_window, half_window + 1)
        freqs = _spectral_peaks(block.samples.take(around, mode="clip"), search.fs, low, high)
        is_ripple = np.isfinite(freqs)
        search.add(block.row, block.first + places[is_ripple], heights[is_ripple], freqs[is_ripple])
        rung = [envelope[math.ceil(onset) : int(end) + 1] for onset, end, _ in places[~is_ripple]]
        return _moments(np.concatenate([[], *rung]))

    with _bar(bands, 2, "Ripples", progress) as bar:
        moments = _totals(lambda b: _moments(envelope_of(b)[b.own]), bands, margin, workers, bar)
        mean, sd = _mean_and_sd(moments)
        for _ in range(_MOST_SEARCHES):
            levels = mean + n_sd * sd if given is None else given
            search.clear()
            left_out = _totals(detect, bands, margin, workers, bar)
            # Each channel settles by itself, so that its result does not depend on the others.
            cleaner = _mean_and_sd(moments - left_out)
            moved = cleaner[1] < _SETTLED * sd
            if not moved.any():
                break
            mean, sd = np.where(moved, cleaner, (mean, sd))
    return _table(search, bands, levels, moments[:, 0])


def _moments(values: Array) -> Array:
    """The count, sum and sum of squares of what is not a gap."""
    present = values[np.isfinite(values)]
    return np.array([len(present), present.sum(), np.square(present).sum()])


def _mean_and_sd(moments: Array) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, square = moments[:, 1:].T / moments[:, 0]
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


def _spectral_peaks(windows: Array, fs: float, low: float, high: float) -> Array:
    """Each window's strongest frequency near the band, or NaN unless it stands over its flanks."""
    n = windows.shape[1]
    size = 2 ** (16 * n).bit_length()
    centred = windows - windows.mean(axis=1, keepdims=True, dtype=float)
    power = np.abs(np.fft.rfft(centred * np.hanning(n), size)) ** 2
    freqs = np.fft.rfftfreq(size, 1 / fs)
    top = np.where((freqs >= 0.9 * low) & (freqs <= 1.1 * high), power, 0).argmax(axis=1)
    peaks, height = freqs[top, None], power[np.arange(len(top)), top]

    def flanks(shares: tuple[Band, Band], summary: Callable[[Array, Array], Array]) -> Array:
        """The upper one is taken to be like the lower where it lies beyond Nyquist."""
        masks = [(freqs >= first * peaks) & (freqs <= last * peaks) for first, last in shares]
        masks[1] = np.where(masks[1].any(axis=1, keepdims=True), masks[1], masks[0])
        return np.array([summary(power * mask, mask) for mask in masks])

    near = flanks(_NEAR_FLANKS, lambda own, mask: own.sum(axis=1) / np.maximum(mask.sum(axis=1), 1))
    # Two sharp edges make a comb of peaks, whose next teeth lie in the wide flanks.
    teeth = flanks(_WIDE_FLANKS, lambda own, _: own.max(axis=1))
    stands_out = height > _OVER_THE_FLANKS * near.max(axis=0)
    stands_out &= height > _OVER_THE_TEETH * np.sqrt(teeth).prod(axis=0)
    return np.where(stands_out, peaks[:, 0], np.nan)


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
    shortest, longest = _limits("min_duration and max_duration", (min_duration, max_duration))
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
        kept = (seconds >= shortest) & (seconds <= longest) & _is_own(block, ends[:, 0])
        found = []
        for (first, stop), (onset, end) in zip(runs[kept].tolist(), ends[kept], strict=True):
            clear = power[max(0, first - short) : stop + short]
            if len(clear) == stop - first + 2 * short and np.isfinite(clear).all():
                peak, wave = (
                    first + power[first:stop].argmax(),
                    block.values[0, first - 1 : stop + 1],
                )
                turn = np.angle(np.vdot(wave[:-1].astype(complex), wave[1:])) / (2 * np.pi) % 1
                found.append((onset, end, peak, np.sqrt(power[peak]), turn * rate))
        events = np.reshape(found, (-1, 5))
        search.add(block.row, block.first + events[:, :3], *events[:, 3:].T)
        return np.isfinite(rms[block.own]).sum(keepdims=True)

    with _bar(bands, 1 + (given is None), "Spindles", progress) as bar:
        if given is None:
            surveyed = _by_channel(surveyed_rms, alone, _SHORT_WINDOW, workers, bar)
            levels = np.array([_spindle_level(each, n_sd) for each in surveyed])
        else:
            levels = given
        counts = _totals(detect, bands, margin, workers, bar)
    return _table(search, bands, levels, counts[:, 0])


def _power(analytic: Array) -> Array:
    return np.square(np.abs(analytic), dtype=float)


def _moving_rms(power: Array, length: int) -> Array:
    """Of the real signal, whose power is half that of the analytic one."""
    return np.sqrt(np.convolve(power, np.full(length, 0.5 / length))[length // 2 :][: len(power)])


def _spindle_level(rms: Array, n_sd: float) -> float:
    """The mean is of values held to their 99th percentile, so that no artifact sets it."""
    rms = np.sort(rms[np.isfinite(rms)])
    if not (n := len(rms)):
        return np.nan
    return np.minimum(rms, rms[n * 99 // 100]).mean() + n_sd * rms[n // 10 : n - n // 10].std()


def _spindle_likeness(values: Array, at: Array, short: int, long: int) -> tuple[Array, Array]:
    """At some columns: the first band's share of the second's power, and their correlation."""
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
    depths, heights = _limits("trough", trough), _limits("crest", crest)
    sizes, blur = _limits("peak_to_peak", peak_to_peak), low / 6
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
        kept = (up[:, 1] - down[:, 2] < 1) & _is_own(block, down[:, 1])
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

    with _bar(bands, 1, "Slow oscillations", progress) as bar:
        counts, n_waves, n_huge = _totals(detect, bands, _DOWN[1] + _UP[1] + 0.1, workers, bar).T
    if n_huge.sum() > 0.9 * n_waves.sum():
        raise ValueError(
            f"data must be in volts, but most of its slow waves are over {30 * sizes[1]:g}. If it "
            "is in microvolts, pass data * 1e-6."
        )
    return _table(search, bands, np.full(search.n_channels, sizes[0]), counts)


def _by_channel(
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


def _totals(
    work: Callable[[BandBlock], Array],
    bands: AnalyticBands,
    margin: float,
    workers: int | None,
    bar: Progress,
) -> Array:
    """The numbers that `work` gives, summed over each channel's blocks: (channels, numbers)."""
    parts = _by_channel(lambda block: work(block)[None], bands, margin, workers, bar)
    return np.array([each.sum(axis=0) for each in parts])


def _table(
    search: EventSearch, bands: AnalyticBands, levels: Array, n_searched: Array
) -> "pd.DataFrame":
    seconds = n_searched / bands.n_columns * search.source.n_samples / search.fs
    return search.table(bands.rate, ["amplitude", "freq"], levels, seconds)


def _bar(bands: AnalyticBands, n_passes: int, label: str, progress: bool | None) -> Progress:
    return Progress(n_passes * bands.source.n_rows * bands.n_columns, label, progress)


def _is_own(block: BandBlock, onsets: Array) -> Array:
    return (onsets >= block.own.start) & (onsets < block.own.stop)


def _limits(name: str, pair: Sequence[float]) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise TypeError(f"{name} must be a pair (least, most), got {pair!r}.")
    least, most = (checks.number(name, each) for each in pair)
    if not 0 <= least < most:
        raise ValueError(f"{name} must ascend from 0 or more, got {least:g} and {most:g}.")
    return least, most
