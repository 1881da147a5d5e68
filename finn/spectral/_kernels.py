"""Compiled loops. Import this module only on first use: Numba is slow to load.

Those that `_loops` has too are described there.
"""

import math
from typing import Any

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array

_TOLERANCE = 1e-12
_MOST_ROUNDS = 100_000
_FACTORS_PER_LOG = 8  # a product of so many of the least powers does not underflow


@compiled
def detrend(windows: Array, centres: bool, levels: bool, out: Array) -> Array:
    """Copy (windows, samples) less their mean or line, and tell which have no gap; others are 0."""
    n_windows, n = out.shape
    whole, ramp, excess = np.empty(n_windows, np.bool_), np.arange(n) - (n - 1) / 2, np.empty(n)
    for window in range(n_windows):
        source, target = windows[window], out[window]
        # The offset goes in a pass of its own, so that a flat window becomes exactly 0.
        offset = np.float64(source[0] if centres else 0)
        for t in range(n):
            excess[t] = source[t] - offset
        total = moment = 0.0
        for t in range(n):
            total += excess[t]
            moment += excess[t] * ramp[t]
        whole[window] = math.isfinite(total)
        mean = total / n if centres else 0.0
        slope = moment * 12 / (n * (n * n - 1.0)) if levels else 0.0
        for t in range(n):
            target[t] = excess[t] - (mean + slope * ramp[t])
        if not whole[window]:
            target[:] = 0
    return whole


@compiled
def taper(windows: Array, tapers: Array, out: Array) -> None:
    """Fill (windows, tapers, samples) with their products, and then with zeros."""
    n = windows.shape[1]
    for window in range(len(windows)):
        for order in range(len(tapers)):
            source, weights, target = windows[window], tapers[order], out[window, order]
            for t in range(n):
                target[t] = source[t] * weights[t]
            target[n:] = 0


@compiled
def add_squares(parts: Array, total: Array) -> None:
    """Add up (windows, tapers, freqs · 2) real and imaginary parts into (windows, freqs)."""
    sums = np.empty(parts.shape[2])
    for window in range(len(parts)):
        sums[:] = 0
        for order in range(parts.shape[1]):
            row = np.ascontiguousarray(parts[window, order])  # no copy; it lets the loop vectorise
            for k in range(len(sums)):
                sums[k] += np.float64(row[k]) ** 2
        target = total[window]
        for freq in range(len(target)):
            target[freq] += sums[2 * freq] + sums[2 * freq + 1]


@compiled
def adaptive_weights(eigenspectra: Array, concentrations: Array, variances: Array) -> Array:
    """Thomson's weights for (windows, tapers, freqs), iterated at each frequency until settled."""
    n_windows, n_tapers, n_freqs = eigenspectra.shape
    weights = np.ones_like(eigenspectra)
    # The loop over tapers is vectorised only if its arrays lie far enough apart. In one buffer they
    # always do, so its sums round alike in every call.
    scratch = np.empty((4, n_tapers + 32))
    own, each, shares, leakage = scratch[0], scratch[1], scratch[2], scratch[3]
    shares[:n_tapers] = concentrations
    # Rounding hides leakage below this, and would leave 0 / 0 where there is no power.
    leakage[:n_tapers] = np.maximum(1 - concentrations, 1e-16)
    for window in range(n_windows):
        if variances[window] == 0:
            continue
        for freq in range(n_freqs):
            for k in range(n_tapers):
                own[k] = eigenspectra[window, k, freq] / variances[window]
            power = (own[0] + own[min(1, n_tapers - 1)]) / 2
            for _ in range(_MOST_ROUNDS):
                total = weighted = 0.0
                for k in range(n_tapers):
                    each[k] = shares[k] / (shares[k] * power + leakage[k]) ** 2
                    total += each[k]
                    weighted += each[k] * own[k]
                previous, power = power, weighted / total
                if not abs(power - previous) > _TOLERANCE * power:
                    break
            for k in range(n_tapers):
                weights[window, k, freq] = each[k]
    return weights


@compiled
def load_frames(samples: Array, sources: Array, frames: Array) -> None:
    length = frames.shape[1]
    for index in range(len(sources)):
        row, start = sources[index]
        source, frame = samples[row, start : start + length], frames[index]
        first, excess = source[0], 0.0
        for t in range(length):
            excess += source[t] - first
        mean = first + excess / length
        for t in range(length):
            frame[t] = source[t] - mean


@compiled
def fold_product(spectra: Array, first: int, gains: Array, out: Array) -> None:
    size = out.shape[1]
    for frame in range(len(spectra)):
        folded, done = np.ascontiguousarray(out[frame]), 0  # no copy; it lets the loop vectorise
        folded[:] = 0
        while done < len(gains):
            place = (first + done) % size
            count = min(size - place, len(gains) - done)
            source, factors, target = spectra[frame, first + done :], gains[done:], folded[place:]
            for k in range(count):
                target[k] += source[k] * factors[k]
            done += count


@compiled
def store_complex(frames: Array, places: Array, out: Array) -> None:
    for index in range(len(places)):
        row, start, column, count = places[index]
        source, target = frames[index, start:], out[row, column:]
        for t in range(count):
            target[t] = source[t]


@compiled
def store_power(frames: Array, places: Array, out: Array, root: bool) -> None:
    for index in range(len(places)):
        row, start, column, count = places[index]
        source, target = frames[index, start:], out[row, column:]
        for t in range(count):
            power = _power(source[t])
            target[t] = math.sqrt(power) if root else power


@compiled
def add_moments(
    values: Array, in_db: bool, itc: bool, least: float, power: Array, phasors: Array
) -> None:
    """As in `_loops`. Logarithms are slow, so they are taken of products."""
    products = np.ones(len(power))
    for epoch in range(len(values)):
        row = np.ascontiguousarray(values[epoch])
        for t in range(len(row)):
            if in_db:
                products[t] *= _power(row[t]) + least**2
            else:
                power[t] += _power(row[t])
        if in_db and (len(values) - 1 - epoch) % _FACTORS_PER_LOG == 0:
            power += np.log(products) * (10 / math.log(10))
            products[:] = 1
        for t in range(len(row) if itc else 0):
            phasors[t] += _phasor(row[t], least)


@compiled
def mean_subset_coherence(coefficients: Array, subsets: Array, least: float) -> Array:
    """The mean over (subsets, size) of |mean W / |W||, from (epochs, freqs, times)."""
    n_epochs, n_freqs, n_times = coefficients.shape
    total = np.zeros((n_freqs, n_times))
    phasors, sums = np.empty((n_epochs, n_times), np.complex128), np.empty(n_times, np.complex128)
    for freq in range(n_freqs):
        for epoch in range(n_epochs):
            for t in range(n_times):
                phasors[epoch, t] = _phasor(coefficients[epoch, freq, t], least)
        for subset in subsets:
            sums[:] = 0
            for epoch in subset:
                for t in range(n_times):
                    sums[t] += phasors[epoch, t]
            for t in range(n_times):
                total[freq, t] += math.sqrt(_power(sums[t]))
    return total / subsets.size


@compiled
def _power(value: complex) -> float:
    real, imag = np.float64(value.real), np.float64(value.imag)
    return real * real + imag * imag


@compiled
def _phasor(value: complex, least: float) -> complex:
    factor = 1 / math.sqrt(_power(value) + least**2)
    return complex(value.real * factor, value.imag * factor)


@compiled
def reassign(
    coefficients: Array,
    start: int,
    mixtures: Array,
    centres: Array,
    band: tuple[float, float],
    bins: Any,
    out: Array,
) -> None:
    """Add each mixture's coefficients to `out` (bins, time), at their instantaneous frequency.

    `coefficients` is (scales, wavelets, 2, time): plain, and weighted by frequency. Its columns
    from `start` on are used.
    """
    n_times = out.shape[1]
    mixed, freqs = np.empty((2, n_times), coefficients.dtype), np.empty(n_times)
    for scale, centre in enumerate(centres):
        for mixture in mixtures:
            if len(mixture) == 1:
                pair, first, weight = coefficients[scale, 0], start, mixture[0]
            else:
                _mix(coefficients[scale], start, mixture, mixed)
                pair, first, weight = mixed, 0, 1 + 0j
            _destinations(pair[0, first:], pair[1, first:], centre, band, bins.edges, freqs)
            _scatter(pair[0, first:], weight, freqs, bins, out)


@compiled
def _mix(coefficients: Array, start: int, mixture: Array, out: Array) -> None:
    out[:] = 0
    for wavelet, share in enumerate(mixture):
        for kind in range(2):
            source, target = coefficients[wavelet, kind, start:], out[kind]
            for t in range(len(target)):
                target[t] += share * source[t]


@compiled
def _destinations(
    plain: Array,
    weighted: Array,
    centre: float,
    band: tuple[float, float],
    edges: Array,
    out: Array,
) -> None:
    """Fill `out` with each coefficient's instantaneous frequency, or `centre` if implausible."""
    lowest, highest = edges[0], edges[-1]
    for t in range(len(out)):
        real, imag = np.float64(plain[t].real), np.float64(plain[t].imag)
        freq = (weighted[t].real * real + weighted[t].imag * imag) / (real * real + imag * imag)
        # Where components cancel, the estimate runs wild. Such a coefficient is not really
        # outside the range, and the inverse needs it: it stays where it is.
        inside = (lowest <= freq) & (freq < highest)
        plausible = (band[0] * centre <= freq) & (freq <= band[1] * centre)
        out[t] = freq if inside | plausible else centre


@compiled
def _scatter(values: Array, weight: complex, freqs: Array, bins: Any, out: Array) -> None:
    """Add each value to the row of its frequency. Unsigned indices spare a test of their sign."""
    edges, rows, guesses, first_key, shift = bins
    lowest, highest, tops, bits = edges[0], edges[-1], edges[1:], freqs.view(np.int64)
    for t in range(len(freqs)):
        if lowest <= freqs[t] < highest:
            position = guesses[np.uint64((bits[t] >> shift) - first_key)]
            while freqs[t] >= tops[position]:
                position += np.uint64(1)
            out[rows[position], t] += weight * values[t]
