"""Telling from a power spectrum which frequencies a filter has removed.

A natural spectrum is a floor that falls smoothly, with peaks on top. A peak's flank can be as steep
as a filter's, but it ends on the floor. So a stop band is what lies far under the floor beside it.
Levels are in dB, on cells that are evenly spaced in log frequency.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core.types import Array

_OCTAVE = 48  # cells
_SMOOTHED = 5  # cells, whose median a mains line does not move
# An edge: this far under the lowest level from 1.5 to 4 times away in frequency, which a power law
# is only from an exponent of 10 on. Or, for a narrow pass band, this far under the octave before.
_LOW_PASS_DEPTH, _HIGH_PASS_DEPTH, _BAND_PASS_DEPTH = 18, 10, 35
_NEAR, _FAR = 28, 96
# Slow waves and broad rhythms end in such edges too, but they stand no higher than this. So a
# shallower low-pass must lie above slow waves and alpha, in Hz, and under all that comes before.
# A shallower high-pass counts only if the level does not fall again by a rhythm's height.
_SURE_DEPTH = 55
_SLOWEST_SHALLOW_EDGE, _RHYTHM_HEIGHT = 22, 15
# A flank begins where the spectrum falls, or rises, faster than with these exponents.
_STEEPEST_FALL, _STEEPEST_RISE = 4, 2
_FLANK_LOOKAHEAD, _FLANK_MARGIN = 8, 2
# A notch: (cells to each side, dB under both sides' medians, lowest Hz). Among the brain's rhythms
# only a deep one counts, since there are valleys between their peaks.
_TROUGHS = ((18, 5, 40), (_OCTAVE, 40, 0))
_TROUGH_MARGIN = 0.5  # Hz
_ROUNDING = -120  # dB under the highest bin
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
    """A mask of the (spectra, freqs) that lie in a notch, or beyond a low-pass or high-pass."""
    cell_of = np.rint(_OCTAVE * np.log2(freqs / freqs[0])).astype(int)
    centres = freqs[0] * 2 ** (np.arange(cell_of[-1] + 1) / _OCTAVE)
    level = _cell_means(freqs, decibels, centres).astype(np.float32)  # which sorts quickest

    # How far under the floor chance puts about one bin in 100,000, as fitted to χ² noise.
    errors = np.abs(
        decibels - _medians(level, 9, 9, step=3)[:, np.minimum(cell_of + 1, cell_of[-1]) // 3]
    )
    scatter = np.sort(errors, axis=1)[:, [len(freqs) // 2]]
    chance = 2 + 6 * scatter + 2.3 * scatter**2

    troughs, filled = np.zeros(decibels.shape, bool), level.copy()
    rims = np.minimum(np.maximum.accumulate(level, axis=1), _onward(level))[:, cell_of] - decibels
    for side, depth, lowest in _TROUGHS:
        least = np.where(freqs >= lowest, np.maximum(depth, chance), np.inf)
        if not (rows := np.flatnonzero((rims > least).any(axis=1))).size:
            continue
        medians = _medians(level[rows], side, 0, extend=side)
        beside = np.minimum(medians[:, :-side], medians[:, side:])
        under = beside[:, cell_of] - decibels[rows]
        if (is_deep := under > least[rows]).any():
            troughs[rows] |= _runs_with(under > 0.5, is_deep)
            is_filled = _cell_means(freqs, troughs[rows], centres) > 1e-6
            filled[rows] = np.maximum(filled[rows], np.where(is_filled, beside, -np.inf))

    margin = max(1, round(_TROUGH_MARGIN * (len(freqs) - 1) / (freqs[-1] - freqs[0])))
    if troughs.any():
        troughs = _running(np.maximum, troughs, margin, margin)
    smooth = _medians(filled, _SMOOTHED // 2, _SMOOTHED // 2)
    above = _above_low_pass(smooth, centres, chance)
    if above.any():
        above &= _is_more_than_a_line(decibels, ~above[:, cell_of])
    below = _below_high_pass(smooth, centres, chance, above)
    if below.any():
        below &= _is_more_than_a_line(decibels, ~below[:, cell_of])
    return troughs | (above | below)[:, cell_of]


def _is_more_than_a_line(decibels: Array, passed: Array) -> Array:
    """Whether the pass band holds more power than one sine would leak through a Hann window."""
    away = np.abs(np.arange(decibels.shape[1]) - decibels.argmax(axis=1)[:, None])
    leaked = np.maximum(-60 * np.log10(np.maximum(away - 1, 1)), _ROUNDING)
    # The first bin is left out, as taking off the mean changes it.
    return (passed & (decibels > leaked + 3))[:, 1:].any(axis=1, keepdims=True)


def _cell_means(freqs: Array, decibels: Array, centres: Array) -> Array:
    """The mean level in each cell of log frequency. A cell is at least one bin wide."""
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


def _above_low_pass(level: Array, centres: Array, chance: Array) -> Array:
    depth, onward = np.maximum(_LOW_PASS_DEPTH, chance), _onward(level)
    is_under_all = onward < np.minimum.accumulate(_earlier(level), axis=1) - depth
    is_slow = _runs_with(is_under_all, is_under_all & (centres < _SLOWEST_SHALLOW_EDGE))
    tilt = _STEEPEST_FALL * 10 * np.log10(centres)
    return _past_edge(level, onward, depth, tilt, is_under_all & ~is_slow)


def _below_high_pass(level: Array, centres: Array, chance: Array, above: Array) -> Array:
    is_fall = (_earlier(level) - _onward(level) > _RHYTHM_HEIGHT) & ~above
    level, tilt = level[:, ::-1], -_STEEPEST_RISE * 10 * np.log10(centres[::-1])
    depth = np.maximum(_HIGH_PASS_DEPTH, chance)
    has_no_rhythm = np.all(~is_fall, axis=1, keepdims=True)
    return _past_edge(level, _onward(level), depth, tilt, np.asarray(has_no_rhythm))[:, ::-1]


def _past_edge(
    level: Array, onward: Array, depth: Array, tilt: Array, may_be_shallow: Array
) -> Array:
    """A mask of the cells beyond a filter's edge, from where its flank begins to the last."""
    cells = np.arange(level.shape[1])
    is_deep = onward < _running(np.minimum, _earlier(level), _FAR - _NEAR, 0) - depth
    is_steep = (onward[:, _OCTAVE:] < onward[:, :-_OCTAVE] - _BAND_PASS_DEPTH).any(axis=1)
    past = np.zeros(level.shape, bool)
    if not (rows := np.flatnonzero(is_steep | is_deep.any(axis=1))).size:
        return past
    level, onward, is_deep = level[rows], onward[rows], is_deep[rows]
    octave = _medians(level, _OCTAVE, 0)
    is_deep |= onward < octave - np.maximum(_BAND_PASS_DEPTH, depth[rows])
    later = onward[:, np.minimum(cells + _OCTAVE, cells[-1])]
    is_deep &= may_be_shallow[rows] | (later < octave - _SURE_DEPTH)
    is_deep[:, -_SMOOTHED // 2 :] = False  # no median steadies these

    foot, tilted = is_deep.argmax(axis=1)[:, None], level + tilt
    highest = _running(np.maximum, tilted, _FLANK_LOOKAHEAD, 0)
    is_top = ((tilted >= highest) & (cells < foot)) | (cells <= foot - _OCTAVE)
    top = np.where(is_top, cells, 0).max(axis=1, keepdims=True)
    past[rows] = is_deep.any(axis=1, keepdims=True) & (cells > top - _FLANK_MARGIN)
    return past


def _onward(level: Array) -> Array:
    """The highest level from each cell on."""
    return np.maximum.accumulate(level[:, ::-1], axis=1)[:, ::-1]


def _earlier(level: Array) -> Array:
    """The level 1.5 times lower in frequency, for each cell."""
    return _padded(level, _NEAR, 0)[:, :-_NEAR]


def _padded(values: Array, before: int, after: int) -> Array:
    return np.hstack([values[:, :1].repeat(before, 1), values, values[:, -1:].repeat(after, 1)])


def _running(extreme: np.ufunc, values: Array, before: int, after: int) -> Array:
    """The running minimum or maximum. Importing SciPy's filters takes longer than a study's use."""
    values, covered, size = _padded(values, before, after), 1, before + after + 1
    while step := min(covered, size - covered):
        values, covered = extreme(values[:, :-step], values[:, step:]), covered + step
    return values


def _medians(level: Array, before: int, after: int, extend: int = 0, step: int = 1) -> Array:
    """Running medians over an odd number of cells, for `extend` cells past the last too."""
    size = before + after + 1
    windows = sliding_window_view(_padded(level, before, after + extend), size, axis=1)
    return np.sort(windows[:, ::step])[..., size // 2]


def _runs_with(mask: Array, seeds: Array) -> Array:
    """The mask with only those runs of True that overlap `seeds`."""
    if not seeds.any():
        return seeds
    starts = mask & ~np.pad(mask, ((0, 0), (1, 0)))[:, :-1]
    runs = np.cumsum(starts).reshape(mask.shape)
    return mask & np.isin(runs, runs[seeds])
