"""Filtering a block with all of a study's filters at once, across gaps and ends."""

import functools

import numpy as np

from finn.core.arrays import true_runs
from finn.core.types import Array
from finn.filters import apply_fir, design_fir, design_notch
from finn.study._signal import Stream

ATTENUATION = 60  # dB
_HUM_FIT_SECONDS = 0.5


@functools.lru_cache(maxsize=16)
def filter_taps(
    fs: float, highpass: float | None, lowpass: float | None, mains: tuple[float, ...], drift: float
) -> tuple[Array, int]:
    """All filters in one, and by how many samples a gap spreads to each side.

    It does not spread through the high-pass. That subtracts a slow wave, which is still slow when
    the gap is bridged by anything continuous. But near a gap, a notch would leave hum in.
    """
    taps = design_fir(fs, None, lowpass, attenuation=ATTENUATION) if lowpass else np.ones(1)
    for each in mains:
        taps = _in_series(taps, design_notch(fs, each, drift=drift, attenuation=ATTENUATION))
    spread = len(taps) // 2
    if highpass:
        taps = _in_series(taps, design_fir(fs, highpass, None, attenuation=ATTENUATION))
    return taps, spread


def _in_series(first: Array, second: Array) -> Array:
    if len(first) == 1:
        return second
    length = len(first) + len(second) - 1
    both = np.fft.irfft(np.fft.rfft(first, length) * np.fft.rfft(second, length), length)
    return (both + both[::-1]) / 2


def filtered(
    before: Stream, start: int, stop: int, taps: Array, spread: int, lines: list[float]
) -> Array:
    """An operation that applies `filter_taps`. `lines` are the frequencies of their notches."""
    reach = len(taps) // 2
    block = before.around(start - reach, stop + reach)
    gaps = _bridge_gaps(block)
    if lines:
        _continue_hum(block, before.live.start - (start - reach), lines, before.fs, spread)
        _continue_hum(block[:, ::-1], stop + reach - before.live.stop, lines, before.fs, spread)
    found = apply_fir(block, taps, axis=1, start=reach, stop=reach + stop - start, progress=False)
    for row, first, last in gaps:
        found[row, max(0, first - spread - reach) : max(0, last + spread - reach)] = np.nan
    return found


def _continue_hum(block: Array, n_mirrored: int, lines: list[float], fs: float, most: int) -> None:
    """Let the hum run on through a block's mirrored start.

    Mirroring makes its phase jump, and that jump would pass the notch.
    """
    if n_mirrored <= 0:
        return
    real = block[:, n_mirrored : n_mirrored + round(_HUM_FIT_SECONDS * fs)]
    phases = 2 * np.pi / fs * np.outer(np.arange(max(real.shape[1], most + 1)), lines)
    fitted, times = phases[: real.shape[1]], np.linspace(-1, 1, real.shape[1])
    basis = np.column_stack([np.sin(fitted), np.cos(fitted), np.vander(times, 3)])
    odd = np.linalg.lstsq(basis, real.T)[0][: len(lines)]
    count = min(n_mirrored, most)
    block[:, n_mirrored - count : n_mirrored] -= 2 * (np.sin(phases[count:0:-1]) @ odd).T


def _bridge_gaps(block: Array) -> list[tuple[int, int, int]]:
    """Fill each gap from the samples at its ends, and return them as (row, start, stop)."""
    gaps, length = [], block.shape[1]
    for row in np.flatnonzero(~np.isfinite(block).all(axis=1)).tolist():
        samples = block[row]
        for first, last in true_runs(~np.isfinite(samples)).tolist():
            ends = [samples[place] for place in (first - 1, last) if 0 <= place < length] or [0]
            samples[first:last] = np.linspace(ends[0], ends[-1], last - first)
            gaps.append((row, first, last))
    return gaps
