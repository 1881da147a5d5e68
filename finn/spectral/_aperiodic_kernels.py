"""The compiled fit of `fit_aperiodic`. Import this module only on first use.

Spectra are in log10 power. A peak is (centre, height, standard deviation), and a power law is
(offset, exponent, knee).
"""

import math

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array

# In standard deviations of a peak: the least distance from the range's ends, how far it counts as
# overlapping another, and how far the fit may move it.
_EDGE, _OVERLAP, _MOST_SHIFT = 1.0, 0.75, 3.0
_REACH = 8.5  # standard deviations, beyond which a peak is lost in rounding
_SD_PER_HALF_WIDTH = 1 / math.sqrt(2 * math.log(2))
_ROUNDING = 1e-6  # in log10 power; single precision leaves bumps of less than this
_PEAKS, _KNEE = np.int64(0), np.int64(1)  # with plain ints Numba compiles the fit once for each
_FEWEST_BINS = 5
_MOST_STEPS, _TOLERANCE = 300, 1e-9
# Bins this far apart, in Hz and in number, have independent errors in usual spectra.
_INDEPENDENT_HZ, _INDEPENDENT_BINS = 1.0, 3
# A peak is on an edge if it comes within this factor of it. It must stand 3 dB, and this many
# times the scatter, over its feet, which lie where it is down to this share of its height.
_NEAR_EDGE, _LEAST_HEIGHT, _SCATTERS, _FOOT = 1.12, 0.3, 3.0, 0.15
_LEAST_RISE, _NEARBY = 0.1, 1.6


@compiled
def fit_spectra(
    freqs: Array,
    spectra: Array,
    passed: Array,
    inside: tuple[int, int],
    knee: bool,
    max_peaks: int,
    sd_limits: tuple[float, float],
    min_height: float,
    threshold: float,
) -> tuple[Array, Array, Array, Array]:
    """Each spectrum's (offset, exponent, knee, r²), (freq, height, width, snr)s and sum of peaks.

    The range is the bins from and to `inside`, and only those that are `passed` count.
    The last result tells which spectra had a peak on an edge.
    """
    first, stop = inside
    laws = np.full((len(spectra), 4), np.nan)
    peaks = np.full((len(spectra), max_peaks, 4), np.nan)
    periodic = np.full((len(spectra), stop - first), np.nan)
    bridged = np.zeros(len(spectra), np.bool_)
    for row in range(len(spectra)):
        bins = np.flatnonzero(passed[row, first:stop]) + first
        whole = spectra[row][bins]
        if len(bins) < _FEWEST_BINS or not math.isfinite(whole.mean()):
            continue
        own, level = freqs[bins], whole.mean()
        scatter = _scatter(own, whole)
        known = np.flatnonzero(passed[row] & np.isfinite(spectra[row]))
        every, given = freqs[known], spectra[row][known]
        cut, found, n_found = np.zeros(len(known)), np.empty((max_peaks, 3)), 0
        for edge in (own[0], own[-1]):
            peak = _edge_peak(every, given, edge, scatter, cut)
            if own[0] <= peak[0] <= own[-1] and n_found < max_peaks:
                found[n_found, 0], found[n_found, 1], found[n_found, 2] = peak
                n_found += 1
        cut = cut[np.count_nonzero(known < first) :][: len(bins)]
        bridged[row] = np.count_nonzero(cut) > 0

        logs, spectrum = np.log(own), whole - level - cut
        floor = spectrum <= _law(_fit_law(logs, spectrum, knee), logs)
        if floor.sum() < 3:
            floor[:] = True
        excess = spectrum - _law(_fit_law(logs[floor], spectrum[floor], knee), logs)

        guesses = _guess_peaks(own, excess, max_peaks - n_found, sd_limits, min_height, threshold)
        fitted, bumps = _fit_peaks(own, excess, guesses, sd_limits)
        law = _fit_law(logs, spectrum - bumps, knee)
        bumps += cut

        laws[row, 0], laws[row, 1], laws[row, 2] = law[0] + level, law[1], law[2]
        laws[row, 3] = _squared_correlation(whole, _law(law, logs) + bumps)
        periodic[row, :] = 0
        for k in range(len(bins)):
            periodic[row, bins[k] - first] = bumps[k]
        for order in range(len(fitted)):
            for part in range(3):
                found[n_found + order, part] = fitted[order, part]
        found = _by_frequency(found[: n_found + len(fitted)])
        for order in range(len(found)):
            centre = found[order, 0]
            if found[order, 1] > _ROUNDING:
                place = peaks[row, order]
                place[0], place[2] = centre, 2 * found[order, 2]
                place[1] = bumps[np.abs(own - centre).argmin()]
                place[3] = min(place[1], _prominence(every, given, centre)) / scatter
    return laws, peaks, periodic, bridged


@compiled
def _prominence(freqs: Array, spectrum: Array, centre: float) -> float:
    """The height over the floor nearby. A bend in the floor has none, though it has a Gaussian."""
    x, smooth = _around(freqs, spectrum, centre, _NEARBY, 1)
    return (
        (smooth - _lower_hull(x, smooth))[np.abs(x - math.log(centre)).argmin()] if len(x) else 0.0
    )


@compiled
def _around(
    freqs: Array, spectrum: Array, centre: float, factor: float, least: int
) -> tuple[Array, Array]:
    """Log frequency and the spectrum within a factor, smoothed over `least` bins to each side."""
    first, stop = (
        np.count_nonzero(freqs < centre / factor),
        np.count_nonzero(freqs <= centre * factor),
    )
    reach, smooth = max(least, int(stop - first) // 40), np.empty(stop - first)
    for k in range(first, stop):
        smooth[k - first] = spectrum[max(0, k - reach) : k + reach + 1].mean()
    return np.log(freqs[first:stop]), smooth


@compiled
def _scatter(freqs: Array, spectrum: Array) -> float:
    """The standard deviation of the noise, from second differences, which peaks hardly move."""
    spacing = (freqs[-1] - freqs[0]) / (len(freqs) - 1)
    lag = min(max(_INDEPENDENT_BINS, round(_INDEPENDENT_HZ / spacing)), (len(freqs) - 1) // 4)
    bends = np.abs(spectrum[2 * lag :] - 2 * spectrum[lag:-lag] + spectrum[: -2 * lag])
    mean = bends.mean()
    for _ in range(4):  # peaks are cut off at two standard deviations
        mean = np.minimum(bends, 2.5 * mean).mean()
    return max(mean / 0.781 / math.sqrt(6), _ROUNDING)


@compiled
def _edge_peak(
    freqs: Array, spectrum: Array, edge: float, scatter: float, cut: Array
) -> tuple[float, float, float]:
    """Find a peak on an edge of the range, whose far foot only the bins beyond the range show.

    What it has over the straight line between its feet goes into `cut`. Its centre is NaN if there
    is none.
    """
    x, smooth = _around(freqs, spectrum, edge, 2.0, 0)
    n, none = len(x), (np.nan, 0.0, 0.0)
    if n < _FEWEST_BINS or not freqs[0] < edge < freqs[-1]:
        return none
    excess = smooth - _lower_hull(x, smooth)
    on_edge = np.abs(x - math.log(edge)) <= math.log(_NEAR_EDGE)
    left = right = top = np.where(on_edge, excess, -1.0).argmax()
    while left > 0 and excess[left] > max(_FOOT * excess[top], scatter):
        left -= 1
        top = left if excess[left] > excess[top] else top
    while right < n - 1 and excess[right] > max(_FOOT * excess[top], scatter):
        right += 1
        top = right if excess[right] > excess[top] else top
    # The feet lie a little further out, where they are not chosen for being low.
    margin = 1 + (right - left) // 8
    left, right = left - margin, right + margin
    if left < 0 or right >= n or smooth[top] - smooth[left] < _LEAST_RISE:  # as on a shoulder
        return none
    line = smooth[left] + (smooth[right] - smooth[left]) * (x - x[left]) / (x[right] - x[left])
    height, first = smooth[top] - line[top], np.count_nonzero(freqs < edge / 2)
    if height < _LEAST_HEIGHT + _SCATTERS * scatter:
        return none
    total = moment = 0.0
    for k in range(first + left + 1, first + right):
        cut[k] = spectrum[k] - line[k - first]
        area = max(cut[k], 0.0) ** 2 * (freqs[k + 1] - freqs[k - 1]) / 2
        total, moment = total + area, moment + area * freqs[k]
    return moment / total, height, total / (height**2 * math.sqrt(math.pi))


@compiled
def _lower_hull(x: Array, y: Array) -> Array:
    """The highest convex curve under the points."""
    corners, count, hull = np.empty(len(x), np.int64), 0, y.copy()
    for k in range(len(x)):
        while count > 1:
            a, b = corners[count - 2], corners[count - 1]
            if (y[b] - y[a]) * (x[k] - x[a]) < (y[k] - y[a]) * (x[b] - x[a]):
                break
            count -= 1
        corners[count] = k
        count += 1
    for index in range(count - 1):
        a, b = corners[index], corners[index + 1]
        for k in range(a, b):
            hull[k] = y[a] + (y[b] - y[a]) * (x[k] - x[a]) / (x[b] - x[a])
    return hull


@compiled
def _law(law: tuple[float, float, float], logs: Array) -> Array:
    offset, exponent, knee = law
    return offset - np.log10(knee + np.exp(exponent * logs))


@compiled
def _fit_law(logs: Array, spectrum: Array, knee: bool) -> tuple[float, float, float]:
    """Least squares: a straight line, or with a knee the best of that and three starts."""
    centred = logs - logs.mean()
    slope = (centred * spectrum).sum() / (centred * centred).sum()
    best = (spectrum.mean() - slope * logs.mean(), -slope * math.log(10), 0.0)
    if not knee:
        return best
    least = ((spectrum - _law(best, logs)) ** 2).sum()
    # The knee is fitted as the log of its frequency, which keeps it positive and well scaled.
    lower, upper = np.array([-np.inf, 0, logs[0] - 12]), np.array([np.inf, 30, logs[-1] + 3])
    exponent = min(max(best[1], 1.0), 30.0)
    for bend in (logs[0] - 1, (logs[0] + logs[-1]) / 2, logs[-1] - 0.5):
        offset = (spectrum - _law((0.0, exponent, math.exp(exponent * bend)), logs)).mean()
        fit = np.array([offset, exponent, bend])
        cost = _least_squares(_KNEE, logs, spectrum, fit, lower, upper)
        if cost < least:
            least, best = cost, (fit[0], fit[1], math.exp(fit[1] * fit[2]))
    return best


@compiled
def _guess_peaks(
    freqs: Array,
    excess: Array,
    max_peaks: int,
    sd_limits: tuple[float, float],
    min_height: float,
    threshold: float,
) -> Array:
    """Take away the highest point's Gaussian until none stands out; give them by frequency."""
    rest, guesses, count = excess.copy(), np.empty((max_peaks, 3)), 0
    for _ in range(max_peaks):
        top = rest.argmax()
        centre, height = freqs[top], rest[top]
        if height <= max(threshold * rest.std(), min_height, _ROUNDING):
            break
        half_width = np.inf  # on the nearer side, since the other may run into a neighbour
        for k in range(len(freqs)):
            if rest[k] <= height / 2:
                half_width = min(half_width, abs(freqs[k] - centre))
        sd = min(max(half_width * _SD_PER_HALF_WIDTH, sd_limits[0]), sd_limits[1])
        for k in range(len(freqs)):
            rest[k] -= height * math.exp(-(((freqs[k] - centre) / sd) ** 2) / 2)
        if min(centre - freqs[0], freqs[-1] - centre) > _EDGE * sd:
            guesses[count, 0], guesses[count, 1], guesses[count, 2] = centre, height, sd
            count += 1

    guesses = _by_frequency(guesses[:count])
    kept = np.ones(count, np.bool_)
    for k in range(count - 1):
        if guesses[k + 1, 0] - guesses[k, 0] < _OVERLAP * (guesses[k, 2] + guesses[k + 1, 2]):
            kept[k if guesses[k, 1] <= guesses[k + 1, 1] else k + 1] = False
    return guesses[kept]


@compiled
def _fit_peaks(
    freqs: Array, excess: Array, guesses: Array, sd_limits: tuple[float, float]
) -> tuple[Array, Array]:
    """Fit all the peaks together; give them by frequency, and their sum."""
    fit, bumps = guesses.flatten(), np.zeros(len(freqs))
    lower, upper = np.zeros(len(fit)), np.full(len(fit), np.inf)
    for k in range(0, len(fit), 3):
        shift = _MOST_SHIFT * fit[k + 2]
        lower[k], upper[k] = max(fit[k] - shift, freqs[0]), min(fit[k] + shift, freqs[-1])
        lower[k + 2], upper[k + 2] = sd_limits
    _least_squares(_PEAKS, freqs, excess, fit, lower, upper)
    _evaluate(_PEAKS, freqs, fit, bumps, np.empty((len(fit), len(freqs))))
    return _by_frequency(fit.reshape(-1, 3)), bumps


@compiled
def _by_frequency(peaks: Array) -> Array:
    """Sort a few peaks in place. NumPy's sorts take seconds to compile."""
    for last in range(1, len(peaks)):
        for k in range(last, 0, -1):
            if peaks[k, 0] < peaks[k - 1, 0]:
                for part in range(3):
                    peaks[k, part], peaks[k - 1, part] = peaks[k - 1, part], peaks[k, part]
    return peaks


@compiled
def _evaluate(model: np.int64, x: Array, fit: Array, values: Array, slopes: Array) -> Array:
    """Fill a model's `values` at `x`, and its `slopes` (parameters, x).

    Each three parameters get a (first, stop). Beyond it their slopes are 0, and are not filled in.
    """
    spans = np.zeros((len(fit) // 3, 2), np.int64)
    if model == _KNEE:  # x is log frequency, and the parameters (offset, exponent, log bend)
        knee = math.exp(fit[1] * fit[2])
        for k in range(len(x)):
            total = knee + math.exp(fit[1] * x[k])
            share = knee / total
            values[k], slopes[0, k] = fit[0] - math.log10(total), 1
            slopes[1, k] = -(share * fit[2] + (1 - share) * x[k]) / math.log(10)
            slopes[2, k] = -share * fit[1] / math.log(10)
        spans[0, 1] = len(x)
        return spans
    values[:] = 0
    for first in range(0, len(fit), 3):
        centre, height, sd = fit[first], fit[first + 1], fit[first + 2]
        low = np.searchsorted(x, centre - _REACH * sd)
        high = np.searchsorted(x, centre + _REACH * sd)
        spans[first // 3, 0], spans[first // 3, 1] = low, high
        for k in range(low, high):
            z = (x[k] - centre) / sd
            shape = math.exp(-z * z / 2)
            values[k] += height * shape
            slopes[first, k], slopes[first + 1, k] = height * shape * z / sd, shape
            slopes[first + 2, k] = slopes[first, k] * z
    return spans


@compiled
def _least_squares(
    model: np.int64, x: Array, y: Array, fit: Array, lower: Array, upper: Array
) -> float:
    """Levenberg-Marquardt within bounds. Improve `fit` in place, and give the squared error."""
    n = len(fit)
    values, slopes = np.empty(len(x)), np.empty((n, len(x)))
    curvature, pull, scales = np.zeros((n, n)), np.zeros(n), np.full(n, 1e-12)
    trial, cost, damping = fit.copy(), np.inf, 1.0
    for _ in range(_MOST_STEPS):
        spans = _evaluate(model, x, trial, values, slopes)
        errors = y - values
        gain = cost - _dot(errors, errors)
        if gain >= 0:
            cost, damping = _dot(errors, errors), max(damping / 3, 1e-9)
            for i in range(n):
                first, stop = spans[i // 3, 0], spans[i // 3, 1]
                fit[i], pull[i] = trial[i], _dot(slopes[i, first:stop], errors[first:stop])
                for j in range(i + 1):
                    low, high = max(first, spans[j // 3, 0]), min(stop, spans[j // 3, 1])
                    curvature[i, j] = _dot(slopes[i, low:high], slopes[j, low:high])
                scales[i] = max(scales[i], curvature[i, i])
        else:
            damping *= 4
        if abs(gain) <= _TOLERANCE * cost or damping > 1e12:
            break
        system = curvature.copy()
        for i in range(n):
            is_held = fit[i] <= lower[i] if pull[i] < 0 else fit[i] >= upper[i]
            system[i, i] += (1e30 if is_held else damping) * scales[i]
        step = _solve(system, pull)
        for i in range(n):
            trial[i] = min(max(fit[i] + step[i], lower[i]), upper[i])
    return cost


@compiled
def _solve(system: Array, right: Array) -> Array:
    """By Cholesky's method, in the lower triangle. At this size LAPACK's overhead is the cost."""
    n, solution = len(right), right.copy()
    for i in range(n):
        for j in range(i + 1):
            rest = system[i, j]
            for k in range(j):
                rest -= system[i, k] * system[j, k]
            system[i, j] = math.sqrt(rest) if i == j else rest / system[j, j]
        for k in range(i):
            solution[i] -= system[i, k] * solution[k]
        solution[i] /= system[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            solution[i] -= system[k, i] * solution[k]
        solution[i] /= system[i, i]
    return solution


@compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@compiled
def _squared_correlation(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    return min(_dot(first, second) ** 2 / (_dot(first, first) * _dot(second, second)), 1.0)
