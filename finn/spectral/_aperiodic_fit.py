"""The fit of `fit_aperiodic`, for many spectra at once.

Spectra are (rows, bins) in log10 power. Each row has its own frequencies, and ends in NaN where it
has fewer than others. A peak is (centre, height, standard deviation), and a power law is
(offset, exponent, knee).
"""

import math

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.types import Array

# In standard deviations of a peak: the least distance from the range's ends, how far it counts as
# overlapping another, and how far the fit may move it.
_EDGE, _OVERLAP, _MOST_SHIFT = 1.0, 0.75, 3.0
_SD_PER_HALF_WIDTH = 1 / math.sqrt(2 * math.log(2))
_ROUNDING = 1e-6  # in log10 power; single precision leaves bumps of less than this
FEWEST_BINS = 5
# Bins this far apart, in Hz and in number, have independent errors in usual spectra.
_INDEPENDENT_HZ, _INDEPENDENT_BINS = 1.0, 3
# A peak within the factor _NEAR_EDGE of the range's edge must stand 3 dB plus _SCATTERS noise SDs
# over its feet. Those lie where it has fallen to the share _FOOT of its height.
_NEAR_EDGE, _LEAST_HEIGHT, _SCATTERS, _FOOT = 1.12, 0.3, 3.0, 0.15
_LEAST_RISE, _NEARBY = 0.1, 1.6


@np.errstate(all="ignore")
def fit_spectra(
    freqs: Array,
    spectra: Array,
    passed: Array,
    inside: slice,
    knee: bool,
    max_peaks: int,
    sd_limits: tuple[float, float],
    min_height: float,
    threshold: float,
) -> tuple[Array, Array, Array, Array]:
    """Each spectrum's (offset, exponent, knee, r²), (freq, height, width, snr)s and sum of peaks.

    Only the bins `inside` the range that are `passed` count, and all of those must be finite.
    The last result tells which spectra had a peak on an edge.
    """
    known, used = passed & np.isfinite(spectra), passed[:, inside]
    good = (used.sum(axis=1) >= FEWEST_BINS) & (used == known[:, inside]).all(axis=1)
    laws, peaks = np.full((len(good), 4), np.nan), np.full((len(good), max_peaks, 4), np.nan)
    periodic, bridged = np.full(used.shape, np.nan), np.zeros(len(good), bool)
    if not good.any():
        return laws, peaks, periodic, bridged
    spectra, known, used = spectra[good], known[good], used[good]
    every, given = _packed(known, freqs, spectra)
    own, whole = _packed(used, freqs[inside], spectra[:, inside])
    ends, scatter = np.c_[own[:, 0], np.nanmax(own, axis=1)], _scatter(own, whole)

    cut = np.zeros(given.shape)
    on_edges = np.stack([_edge_peaks(every, given, edge, scatter, cut) for edge in ends.T], axis=1)
    is_inside = (ends[:, :1] <= on_edges[..., 0]) & (on_edges[..., 0] <= ends[:, 1:])
    is_inside &= is_inside.cumsum(axis=1) <= max_peaks
    on_edges[~is_inside] = np.nan
    cut = _at(cut, known[:, : inside.start].sum(axis=1, keepdims=True) + np.arange(own.shape[1]))
    cut[np.isnan(own)] = 0

    level = finite_mean(whole, axis=1)
    logs, spectrum = np.log(own), whole - level[:, None] - cut
    floor = spectrum <= _law(_fit_law(logs, spectrum, knee), logs)
    floor |= np.isfinite(own) & (floor.sum(axis=1, keepdims=True) < 3)
    excess = spectrum - _law(_fit_law(*_packed(floor, logs, spectrum), knee), logs)
    room = max_peaks - is_inside.sum(axis=1)
    fitted = _guess_peaks(own, excess, ends, room, sd_limits, min_height, threshold)
    bumps = _fit_peaks(own, excess, ends, fitted, sd_limits)
    law = _fit_law(logs, spectrum - bumps, knee)
    bumps += cut

    found = _by_frequency(np.concatenate([on_edges, fitted], axis=1))[:, :max_peaks]
    row, order = np.nonzero(found[..., 1] > _ROUNDING)
    centres, _, sds = found[row, order].T
    heights = bumps[row, _nearest(own[row], centres)]
    snr = np.minimum(heights, _prominence(every[row], given[row], centres)) / scatter[row]
    peaks[np.flatnonzero(good)[row], order] = np.c_[centres, heights, 2 * sds, snr]
    r_squared = _squared_correlation(whole, _law(law, logs) + bumps)
    laws[good], bridged[good] = np.c_[law[:, 0] + level, law[:, 1:], r_squared], cut.any(axis=1)
    periodic[good] = np.where(used, _at(bumps, used.cumsum(axis=1) - 1), 0)
    return laws, peaks, periodic, bridged


def _packed(kept: Array, freqs: Array, spectra: Array) -> tuple[Array, Array]:
    """The `kept` bins, moved to the start of their rows."""
    packed = np.full((2, *kept.shape), np.nan)
    is_filled = np.arange(kept.shape[1]) < kept.sum(axis=1, keepdims=True)
    packed[0][is_filled] = np.broadcast_to(freqs, kept.shape)[kept]
    packed[1][is_filled] = spectra[kept]
    return packed[0], packed[1]


def _at(values: Array, bins: Array) -> Array:
    """Index each row of `values` by its own `bins`, which are clipped to the row."""
    n_rows, n_bins = values.shape
    return values.take(
        np.minimum(np.maximum(bins, 0), n_bins - 1) + n_bins * np.arange(n_rows)[:, None]
    )


def _nearest(x: Array, targets: Array) -> Array:
    return np.fmin(np.abs(x - targets[:, None]), np.inf).argmin(axis=1)


def _by_frequency(peaks: Array) -> Array:
    return np.take_along_axis(peaks, peaks[..., :1].argsort(axis=1, kind="stable"), axis=1)


def _prominence(freqs: Array, spectra: Array, centres: Array) -> Array:
    """Each peak's height over the convex floor around it. A mere bend in the spectrum has none."""
    _, near, _, excess = _around(freqs, spectra, centres[:, None], _NEARBY, 1)
    return np.nan_to_num(_at(excess, _nearest(np.log(near), np.log(centres))[:, None])[:, 0])


def _around(
    freqs: Array, spectra: Array, centres: Array, factor: float, least: int
) -> tuple[Array, Array, Array, Array]:
    """Return (bins, frequencies, smoothed spectra, their height over the lower convex hull).

    They cover a `factor` around the (rows, 1) centres. Smoothing takes `least` bins a side or more.
    """
    from finn.spectral._aperiodic_kernels import lower_hulls

    first = (freqs < centres / factor).sum(axis=1, keepdims=True)
    counts = (freqs <= centres * factor).sum(axis=1, keepdims=True) - first
    bins, reach = first + np.arange(counts.max(initial=1)), np.maximum(least, counts // 40)
    near = np.where(bins < first + counts, _at(freqs, bins), np.nan)
    totals = np.c_[np.zeros(len(spectra)), spectra.cumsum(axis=1)]
    low = np.maximum(bins - reach, 0)
    high = np.minimum(bins + reach + 1, np.isfinite(freqs).sum(axis=1, keepdims=True))
    smooth = np.where(np.isnan(near), np.nan, (_at(totals, high) - _at(totals, low)) / (high - low))
    hulls = smooth.copy()
    lower_hulls(np.log(near), hulls, counts.ravel(), np.empty(near.shape[1], int))
    return bins, near, smooth, smooth - hulls


def _scatter(freqs: Array, spectra: Array) -> Array:
    """The standard deviation of the noise, from second differences, which peaks hardly move."""
    last, bins = np.isfinite(freqs).sum(axis=1, keepdims=True) - 1, np.arange(freqs.shape[1])
    spacing = (_at(freqs, last) - freqs[:, :1]) / last
    lags = np.maximum(_INDEPENDENT_BINS, np.round(_INDEPENDENT_HZ / spacing)).astype(int)
    lags = np.minimum(lags, last // 4)
    bends = np.abs(_at(spectra, bins + 2 * lags) - 2 * _at(spectra, bins + lags) + spectra)
    bends, counts = np.where(bins + 2 * lags <= last, bends, 0), last + 1 - 2 * lags
    mean = bends.sum(axis=1, keepdims=True) / counts
    for _ in range(4):  # peaks are cut off at two standard deviations
        mean = np.minimum(bends, 2.5 * mean).sum(axis=1, keepdims=True) / counts
    return np.maximum(mean[:, 0] / 0.781 / math.sqrt(6), _ROUNDING)


def _edge_peaks(freqs: Array, spectra: Array, edges: Array, scatter: Array, cut: Array) -> Array:
    """The (centre, height, SD) of a peak that straddles each row's edge of the range, or NaN.

    Its height over the straight line between its feet is written into `cut`.
    """
    edges, scatter = edges[:, None], scatter[:, None]
    bins, near, smooth, excess = _around(freqs, spectra, edges, 2.0, 0)
    x, last = np.log(near), np.isfinite(near).sum(axis=1, keepdims=True) - 1
    on_edge = np.abs(x - np.log(edges)) <= math.log(_NEAR_EDGE)
    top = np.where(on_edge, excess, -1).argmax(axis=1, keepdims=True)
    left, right = top.copy(), top.copy()
    for foot, end, step in ((left, 0, -1), (right, last, 1)):
        while True:
            lowest = np.maximum(_FOOT * _at(excess, top), scatter)
            if not (goes := (foot != end) & (_at(excess, foot) > lowest)).any():
                break
            foot[goes] += step
            top = np.where(_at(excess, foot) > _at(excess, top), foot, top)
    # The feet lie a little further out, where they are not chosen for being low.
    margin = 1 + (right - left) // 8
    left, right = left - margin, right + margin
    slope = (_at(smooth, right) - _at(smooth, left)) / (_at(x, right) - _at(x, left))
    line = _at(smooth, left) + slope * (x - _at(x, left))
    height = _at(smooth - line, top)

    is_peak = (freqs[:, :1] < edges) & (freqs > edges).any(axis=1, keepdims=True)
    is_peak &= (last + 1 >= FEWEST_BINS) & (left >= 0) & (right <= last)
    is_peak &= _at(smooth, top) - _at(smooth, left) >= _LEAST_RISE  # as a shoulder does not
    is_peak &= height >= _LEAST_HEIGHT + _SCATTERS * scatter
    between = is_peak & (bins > bins[:, :1] + left) & (bins < bins[:, :1] + right)
    over = _at(spectra, bins) - line
    cut[np.nonzero(between)[0], bins[between]] = over[between]
    areas = np.maximum(over, 0) ** 2 * (_at(freqs, bins + 1) - _at(freqs, bins - 1)) / 2
    total, moment = np.sum([areas, areas * near], axis=2, where=between, keepdims=True)
    return np.c_[moment / total, height, total / (height**2 * math.sqrt(math.pi))]


def _law(laws: Array, logs: Array) -> Array:
    """The aperiodic part in log10 power, from (offset, exponent, knee) and log frequencies."""
    offset, exponent, knee = laws.T[..., None]
    return offset - np.log10(knee + np.exp(exponent * logs))


def _fit_law(logs: Array, spectra: Array, knee: bool) -> Array:
    """Each row's (offset, exponent, knee) by least squares. A knee is tried from three starts."""
    centred = logs - (middle := finite_mean(logs, axis=1))[:, None]
    slope = np.nansum(centred * spectra, axis=1) / np.nansum(centred**2, axis=1)
    best = np.c_[finite_mean(spectra, axis=1) - slope * middle, -slope * math.log(10), 0 * slope]
    if not knee:
        return best
    least = np.nansum((spectra - _law(best, logs)) ** 2, axis=1)
    # The knee is fitted as the log of its frequency, which keeps it positive and well scaled.
    first, last, exponent = logs[:, 0], np.nanmax(logs, axis=1), best[:, 1].clip(1, 30)
    lower = np.stack(np.broadcast_arrays(-np.inf, 0, first - 12), axis=1)
    upper = np.stack(np.broadcast_arrays(np.inf, 30, last + 3), axis=1)
    for bend in (first - 1, (first + last) / 2, last - 0.5):
        shape = _law(np.c_[0 * bend, exponent, np.exp(exponent * bend)], logs)
        fits = np.c_[finite_mean(spectra - shape, axis=1), exponent, bend]
        costs = _least_squares(True, logs, spectra, fits, lower, upper)
        fits[:, 2] = np.exp(fits[:, 1] * fits[:, 2])
        best, least = np.where((costs < least)[:, None], fits, best), np.fmin(costs, least)
    return best


def _guess_peaks(
    freqs: Array,
    excess: Array,
    ends: Array,
    room: Array,
    sd_limits: tuple[float, float],
    min_height: float,
    threshold: float,
) -> Array:
    """Starting values for the peaks, from subtracting the highest Gaussian in turn."""
    rest, guesses = excess.copy(), [np.empty((len(excess), 0, 3))]
    goes = room > 0
    while goes.any():
        top = np.fmax(rest, -np.inf).argmax(axis=1, keepdims=True)
        centre, height = _at(freqs, top), _at(rest, top)
        spread = np.sqrt(finite_mean((rest - finite_mean(rest, axis=1)[:, None]) ** 2, axis=1))
        goes &= height[:, 0] > np.maximum(threshold * spread, max(min_height, _ROUNDING))
        # On the nearer side, since the other may run into a neighbour.
        half_width = np.where(rest <= height / 2, np.abs(freqs - centre), np.inf).min(axis=1)
        sd = np.clip(half_width * _SD_PER_HALF_WIDTH, *sd_limits)[:, None]
        rest -= height * np.exp(-(((freqs - centre) / sd) ** 2) / 2)
        counts = goes & (np.abs(centre - ends) > _EDGE * sd).all(axis=1)
        guesses.append(np.where(counts[:, None], np.c_[centre, height, sd], np.nan)[:, None])
        goes &= room >= len(guesses)

    peaks = _by_frequency(np.concatenate(guesses, axis=1))
    before, after = peaks[:, :-1], peaks[:, 1:]
    overlap = after[..., 0] - before[..., 0] < _OVERLAP * (before[..., 2] + after[..., 2])
    is_lower = before[..., 1] <= after[..., 1]
    before[overlap & is_lower] = after[overlap & ~is_lower] = np.nan
    return _by_frequency(peaks)


def _fit_peaks(
    freqs: Array, excess: Array, ends: Array, peaks: Array, sd_limits: tuple[float, float]
) -> Array:
    """Fit all of a row's `peaks` together, in place, and give their sum."""
    lower, upper = np.zeros(peaks.shape), np.full(peaks.shape, np.inf)
    lower[..., 0] = np.maximum(peaks[..., 0] - _MOST_SHIFT * peaks[..., 2], ends[:, :1])
    upper[..., 0] = np.minimum(peaks[..., 0] + _MOST_SHIFT * peaks[..., 2], ends[:, 1:])
    lower[..., 2], upper[..., 2] = sd_limits
    flat = (each.reshape(len(each), -1, copy=False) for each in (peaks, lower, upper))
    _least_squares(False, freqs, excess, *flat)
    centre, height, sd = np.moveaxis(peaks, 2, 0)[..., None]
    return np.nansum(height * np.exp(-(((freqs[:, None] - centre) / sd) ** 2) / 2), axis=1)


def _least_squares(
    is_knee: bool, x: Array, y: Array, fits: Array, lower: Array, upper: Array
) -> Array:
    """Improve the (rows, parameters) `fits` in place, and give their squared errors."""
    from finn.spectral._aperiodic_kernels import least_squares

    n, costs = fits.shape[1], np.empty(len(x))
    sizes = np.isfinite(x).sum(axis=1), np.isfinite(fits).sum(axis=1)
    scratch = np.empty((n + 1, x.shape[1])), np.empty((n, 2), int), np.empty((2 * n + 4, n))
    least_squares(is_knee, x, y, *sizes, fits, lower, upper, costs, *scratch)
    return costs


def _squared_correlation(first: Array, second: Array) -> Array:
    a, b = (np.nan_to_num(each - finite_mean(each, axis=1)[:, None]) for each in (first, second))
    return np.minimum(np.vecdot(a, b) ** 2 / (np.vecdot(a, a) * np.vecdot(b, b)), 1)
