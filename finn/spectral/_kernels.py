"""Compiled loops. Import this module only on first use: Numba is slow to load."""

import math

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array

_TOLERANCE = 1e-12
_MOST_ROUNDS = 100_000


@compiled
def adaptive_weights(eigenspectra: Array, concentrations: Array, variances: Array) -> Array:
    """Thomson's weights for (windows, tapers, freqs), iterated at each frequency until settled."""
    n_windows, n_tapers, n_freqs = eigenspectra.shape
    weights = np.ones_like(eigenspectra)
    own, each = np.empty(n_tapers), np.empty(n_tapers)
    # Rounding hides leakage below this, and would leave 0 / 0 where there is no power.
    leakage = np.maximum(1 - concentrations, 1e-16)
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
                    each[k] = concentrations[k] / (concentrations[k] * power + leakage[k]) ** 2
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
    """Copy frames less their means, since rounding would grow with an amplifier's offset."""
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
def fold_product(spectra: Array, first_bin: int, gains: Array, out: Array) -> None:
    """Multiply from `first_bin` on, and wrap the products round the bins of `out`."""
    size = out.shape[1]
    for index in range(len(spectra)):
        folded = out[index]
        folded[:] = 0
        done = 0
        while done < len(gains):
            place = (first_bin + done) % size
            count = min(size - place, len(gains) - done)
            source, factors = spectra[index, first_bin + done :], gains[done:]
            target = folded[place:]
            for k in range(count):
                target[k] += complex(source[k].real * factors[k], source[k].imag * factors[k])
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
            power = np.float64(source[t].real) ** 2 + np.float64(source[t].imag) ** 2
            target[t] = math.sqrt(power) if root else power


@compiled
def reassign(
    coefficients: Array,
    mixtures: Array,
    centres: Array,
    band: tuple[float, float],
    edges: Array,
    slots: Array,
    out: Array,
) -> None:
    """Add each mixture's coefficients to `out` (bins, time), at their instantaneous frequency.

    `coefficients` is (scales, wavelets, 2, time): plain, and weighted by frequency. The bin from
    ``edges[i]`` to ``edges[i + 1]`` is ``out[slots[i]]``.
    """
    n_scales, n_wavelets, _, n_times = coefficients.shape
    values, weighted = np.empty(n_times, np.complex128), np.empty(n_times, np.complex128)
    for scale in range(n_scales):
        centre, position = centres[scale], len(slots) // 2
        for mixture in mixtures:
            values[:] = 0
            weighted[:] = 0
            for wavelet in range(n_wavelets):
                share, pair = mixture[wavelet], coefficients[scale, wavelet]
                for t in range(n_times):
                    values[t] += share * pair[0, t]
                    weighted[t] += share * pair[1, t]
            for t in range(n_times):
                value = values[t]
                freq = (weighted[t] * value.conjugate()).real / (value.real**2 + value.imag**2)
                if not edges[0] <= freq < edges[-1]:
                    # Where components cancel, the estimate runs wild. Such a coefficient is not
                    # outside the range, and the inverse needs it: it stays where it is.
                    if band[0] <= freq / centre <= band[1] or not edges[0] <= centre < edges[-1]:
                        continue
                    freq = centre
                while freq < edges[position]:  # seldom far from the last
                    position -= 1
                while freq >= edges[position + 1]:
                    position += 1
                out[slots[position], t] += value
