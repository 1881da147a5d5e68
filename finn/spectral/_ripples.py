"""Hippocampal ripples."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import AnalyticBands, BandBlock, SoftBand, inner_band
from finn.spectral._events import (
    EventSearch,
    channel_totals,
    checked_limits,
    runs_over,
    search_bar,
)

if TYPE_CHECKING:
    import pandas as pd

# The smoothing is a Gaussian's SD in seconds, and the flanks are shares of the frequency.
_SMOOTHING = 0.004
_CYCLES_IN_A_SPECTRUM = 12
_NEAR_FLANKS, _WIDE_FLANKS = ((0.5, 0.75), (1.25, 1.5)), ((0.35, 0.75), (1.25, 2))
_OVER_THE_FLANKS, _OVER_THE_TEETH = 2, 3
_OVER_MUSCLE = 6, 30  # at the threshold, and at most
_MOST_SEARCHES, _SETTLED = 5, 0.98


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
    must also have a spectral peak there, and little power above it, unlike muscle. What fails is
    left out, of the mean and SD too.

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
    shortest, longest = checked_limits(
        "min_duration and max_duration", (min_duration, max_duration)
    )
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
        chosen = chosen[holds_core & is_short & block.owns(places[chosen, 1])]
        places, heights = places[chosen, 1:], heights[chosen]
        around = (places[:, 2:] * bands.step).astype(int) + np.arange(-half_window, half_window + 1)
        windows = block.samples.take(around, mode="clip")
        freqs = _spectral_peaks(windows, search.fs, (low, high), heights / level)
        is_ripple = np.isfinite(freqs)
        search.add(block.row, block.first + places[is_ripple], heights[is_ripple], freqs[is_ripple])
        rung = [envelope[math.ceil(onset) : int(end) + 1] for onset, end, _ in places[~is_ripple]]
        return _moments(np.concatenate([[], *rung]))

    with search_bar(bands, 2, "Ripples", progress) as bar:
        moments = channel_totals(
            lambda b: _moments(envelope_of(b)[b.own]), bands, margin, workers, bar
        )
        mean, sd = _mean_and_sd(moments)
        for _ in range(_MOST_SEARCHES):
            levels = mean + n_sd * sd if given is None else given
            search.clear()
            left_out = channel_totals(detect, bands, margin, workers, bar)
            # Each channel settles by itself, so that its result does not depend on the others.
            cleaner = _mean_and_sd(moments - left_out)
            moved = cleaner[1] < _SETTLED * sd
            if not moved.any():
                break
            mean, sd = np.where(moved, cleaner, (mean, sd))
    return search.band_table(bands, levels, moments[:, 0])


def _moments(values: Array) -> Array:
    """The count, sum and sum of squares of what is not a gap."""
    present = values[np.isfinite(values)]
    return np.array([len(present), present.sum(), np.square(present).sum()])


def _mean_and_sd(moments: Array) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, square = moments[:, 1:].T / moments[:, 0]
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


def _spectral_peaks(windows: Array, fs: float, band: Band, sizes: Array) -> Array:
    """Each window's strongest frequency near the band, or NaN unless it stands over its flanks.

    `sizes` are the heights of their envelopes, as multiples of the threshold.
    """
    n, (low, high) = windows.shape[1], band
    size = 2 ** (16 * n).bit_length()
    centred = windows - windows.mean(axis=1, keepdims=True, dtype=float)
    power = np.abs(np.fft.rfft(centred * np.hanning(n), size)) ** 2
    freqs = np.fft.rfftfreq(size, 1 / fs)
    top = np.where((freqs >= 0.9 * low) & (freqs <= 1.1 * high), power, 0).argmax(axis=1)
    peaks, height = freqs[top, None], power[np.arange(len(top)), top]

    def flanks(shares: tuple[Band, Band], summary: Callable[[Array, Array], Array]) -> Array:
        """A summary of each flank. The lower one stands in for an upper one beyond Nyquist."""
        masks = [(freqs >= first * peaks) & (freqs <= last * peaks) for first, last in shares]
        masks[1] = np.where(masks[1].any(axis=1, keepdims=True), masks[1], masks[0])
        return np.array([summary(power * mask, mask) for mask in masks])

    near = flanks(_NEAR_FLANKS, lambda own, mask: own.sum(axis=1) / np.maximum(mask.sum(axis=1), 1))
    # Two sharp edges make a comb of peaks, whose next teeth lie in the wide flanks.
    teeth = flanks(_WIDE_FLANKS, lambda own, _: own.max(axis=1))
    stands_out = height > _OVER_THE_FLANKS * near.max(axis=0)
    stands_out &= height > _OVER_THE_TEETH * np.sqrt(teeth).prod(axis=0)
    # Muscle has chance peaks too, but the stronger it is, the more it raises faster frequencies.
    above = freqs >= _WIDE_FLANKS[1][0] * peaks
    above &= freqs <= min(_WIDE_FLANKS[1][1] * high, 0.45 * fs)
    faster = (power * above).sum(axis=1) / np.maximum(above.sum(axis=1), 1)
    stands_out &= height > faster * np.minimum(_OVER_MUSCLE[0] * sizes**2, _OVER_MUSCLE[1])
    return np.where(stands_out, peaks[:, 0], np.nan)
