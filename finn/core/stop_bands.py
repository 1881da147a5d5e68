"""Telling from a power spectrum which frequencies a filter has removed.

A natural spectrum is a floor that falls smoothly, with peaks on top. A peak's flank can be as steep
as a filter's, but it ends on the floor. So a stop band is what lies far under the floor beside it.
Levels are in dB, on cells that are evenly spaced in log frequency.
"""

import numpy as np

from finn.core.types import Array

_OCTAVE = 48  # cells
_SMOOTHED = 5  # cells, whose median a mains line does not move
# An edge: this far under the lowest level from 1.5 to 4 times away in frequency, which a power law
# is only from an exponent of 10 on. Or, for a narrow pass band, this far under the octave before.
_LOW_PASS_DEPTH, _HIGH_PASS_DEPTH, _BAND_PASS_DEPTH = 18, 10, 35
_NEAR, _FAR = 28, 96
# A flank begins where the spectrum falls, or rises, faster than with these exponents.
_STEEPEST_FALL, _STEEPEST_RISE = 4, 2
_FLANK_LOOKAHEAD, _FLANK_MARGIN = 8, 2
# A trough: (cells to each side, dB under both sides' medians, lowest Hz). Among the brain's rhythms
# only a deep one counts, since there are valleys between their peaks.
_TROUGHS = ((18, 5, 40), (_OCTAVE, 20, 0))
_TROUGH_MARGIN = 0.5  # Hz
_FEWEST_BINS = 8


def in_stop_band(freqs: Array, power: Array) -> Array:
    """A mask like `power`, (..., freqs): True in a stop band and on its flanks.

    Stop bands are those of a low-pass, a high-pass, an anti-alias filter and a notch. `freqs`
    ascend. Each spectrum is judged by itself, and a noisy one shows only deep stop bands, so
    average first where you can. One that is not finite, or all 0, has none.
    """
    freqs, shape = np.asarray(freqs, float), np.shape(power)
    first = int(np.searchsorted(freqs, 0, side="right"))
    spectra = np.asarray(power, float).reshape(-1, len(freqs))[:, first:]
    mask = np.zeros((len(spectra), len(freqs)), bool)
    if spectra.shape[1] >= _FEWEST_BINS:
        highest = spectra.max(axis=1, keepdims=True)
        rows = np.flatnonzero(np.isfinite(highest) & (highest > 0))
        if rows.size:
            decibels = 10 * np.log10(np.maximum(spectra[rows] / highest[rows], 1e-30))
            mask[rows, first:] = _stopped_bins(freqs[first:], decibels)
            mask[:, :first] = mask[:, [first]]
    return mask.reshape(shape)


def _stopped_bins(freqs: Array, decibels: Array) -> Array:
    from scipy.ndimage import maximum_filter1d

    cell_of = np.rint(_OCTAVE * np.log2(freqs / freqs[0])).astype(int)
    centres = freqs[0] * 2 ** (np.arange(cell_of[-1] + 1) / _OCTAVE)
    level = _cell_means(freqs, decibels, centres)

    # How far under the floor chance puts about one bin in 100,000, as fitted to χ² noise.
    floor = _medians(level, 9, 9)
    scatter = np.median(np.abs(decibels - floor[:, cell_of]), axis=1, keepdims=True)
    chance = 2 + 6 * scatter + 2.3 * scatter**2

    troughs, filled = np.zeros(decibels.shape, bool), level
    for side, depth, lowest in _TROUGHS:
        medians = _medians(level, side, 0, extend=side)
        beside = np.minimum(medians[:, :-side], medians[:, side:])
        under = beside[:, cell_of] - decibels
        is_deep = (under > np.maximum(depth, chance)) & (freqs >= lowest)
        if is_deep.any():
            troughs |= _runs_with(under > 0.5, is_deep)
            is_filled = _cell_means(freqs, troughs, centres) > 1e-6
            filled = np.where(is_filled, np.maximum(filled, beside), filled)

    smooth, tilt = _medians(filled, _SMOOTHED // 2, _SMOOTHED // 2), 10 * np.log10(centres)
    above = _past_edge(smooth, np.maximum(_LOW_PASS_DEPTH, chance), _STEEPEST_FALL * tilt)
    below = _past_edge(
        smooth[:, ::-1], np.maximum(_HIGH_PASS_DEPTH, chance), -_STEEPEST_RISE * tilt[::-1]
    )
    spacing = (freqs[-1] - freqs[0]) / (len(freqs) - 1)
    size = 1 + 2 * max(1, round(_TROUGH_MARGIN / spacing))
    return maximum_filter1d(troughs, size) | (above | below[:, ::-1])[:, cell_of]


def _cell_means(freqs: Array, decibels: Array, centres: Array) -> Array:
    """The mean over each cell, or over a bin's width around it if that is more."""
    n = len(freqs)
    low, middle, high = (
        np.interp(centres * 2 ** (side / _OCTAVE), freqs, np.arange(n) + 0.5)
        for side in (-0.5, 0, 0.5)
    )
    sums = np.cumsum(decibels, axis=1)

    def sum_up_to(place: Array) -> Array:
        index = np.minimum(place.astype(int), n - 1)
        return sums[:, index] - (index + 1 - place) * decibels[:, index]

    low, high = np.minimum(low, middle - 0.5), np.maximum(high, middle + 0.5)
    return (sum_up_to(high) - sum_up_to(low)) / (high - low)


def _past_edge(level: Array, depth: Array, tilt: Array) -> Array:
    """The cells from the top of a cliff to the last, where the level never recovers."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    n, width = level.shape[1], _FAR - _NEAR + 1
    onward = np.maximum.accumulate(level[:, ::-1], axis=1)[:, ::-1]
    earlier = np.pad(level, ((0, 0), (_NEAR, 0)), "edge")[:, :n]
    floor = minimum_filter1d(earlier, width, mode="nearest", origin=width // 2)
    is_deep = onward < floor - depth
    if (steep := (onward[:, _OCTAVE:] < onward[:, :-_OCTAVE] - _BAND_PASS_DEPTH).any(axis=1)).any():
        octave = _medians(level[steep], _OCTAVE, 0)
        is_deep[steep] |= onward[steep] < octave - np.maximum(_BAND_PASS_DEPTH, depth[steep])
    foot, cells, tilted = is_deep.argmax(axis=1)[:, None], np.arange(n), level + tilt
    highest = maximum_filter1d(
        tilted, _FLANK_LOOKAHEAD + 1, mode="nearest", origin=_FLANK_LOOKAHEAD // 2
    )
    is_top = ((tilted >= highest) & (cells < foot)) | (cells <= foot - _OCTAVE)
    top = np.where(is_top, cells, 0).max(axis=1, keepdims=True)
    return is_deep.any(axis=1, keepdims=True) & (cells > top - _FLANK_MARGIN)


def _medians(level: Array, before: int, after: int, extend: int = 0) -> Array:
    """Running medians over an odd number of cells, for `extend` cells past the last too."""
    from scipy.ndimage import median_filter

    padded, size = np.pad(level, ((0, 0), (before, after + extend)), "edge"), before + after + 1
    medians = median_filter(padded.ravel(), size).reshape(padded.shape)  # quickest in one dimension
    return np.asarray(medians[:, size // 2 : -(size // 2)])


def _runs_with(mask: Array, seeds: Array) -> Array:
    """Those runs of True along each row that hold a seed."""
    starts = mask & ~np.pad(mask, ((0, 0), (1, 0)))[:, :-1]
    runs = np.cumsum(starts).reshape(mask.shape)
    return mask & np.isin(runs, runs[seeds])
