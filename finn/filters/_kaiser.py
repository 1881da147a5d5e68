"""Kaiser-window FIR design that checks its own result."""

import functools
import math
from typing import NamedTuple

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.fft import quick_length
from finn.core.types import Array
from finn.filters._taps import MOST_TAPS

_MOST_ATTENUATION = 200.0
_GRID_PER_TAP = 8
# The grid can miss the top of a ripple by a few per cent.
_GRID_MARGIN = 0.9
# Taps times edges. Designing more would take minutes.
_MOST_TERMS = 2**31
# The share of the band up to the new Nyquist frequency that decimation keeps, as in `downsample`.
_KEPT_BY_DECIMATION = 0.8


class Edge(NamedTuple):
    """A transition from `start` to `stop` Hz, over which the gain goes from 1 to 0 or back."""

    start: float
    stop: float


def design_fir(
    fs: float,
    low: float | None,
    high: float | None,
    *,
    stop: bool = False,
    transition: float | None = None,
    attenuation: float = 60,
) -> Array:
    """Design a linear-phase FIR filter with a Kaiser window (Kaiser 1974).

    Parameters
    ----------
    fs
        Sampling rate in Hz.
    low, high
        Pass-band edges in Hz. ``low=None`` gives a low-pass and ``high=None`` a high-pass.
    stop
        Remove the band between `low` and `high` instead. The transitions then lie inside it.
    transition
        Width in Hz between pass band and stop band. The default is a quarter of the edge
        frequency, at least 2 Hz, and never past 0 Hz or Nyquist; in a band-stop it is at most a
        third of the band.
    attenuation
        In dB: both the stop-band gain and the pass-band ripple are under
        ``10 ** (-attenuation / 20)``.

    Returns
    -------
    ndarray, shape (n_taps,)
        Symmetric taps, odd in number, whose gain at 0 Hz is exactly 1 or exactly 0.

    Examples
    --------
    >>> from finn.filters import design_fir
    >>> taps = design_fir(1000, 13, 30)
    >>> len(taps) % 2, float(taps.sum())
    (1, 0.0)
    """
    edges = band_edges(fs, low, high, stop, transition)
    passes_zero = bool(stop) or low is None
    return kaiser_taps(checks.positive("fs", fs), edges, passes_zero, attenuation).copy()


def design_notch(
    fs: float,
    freq: float,
    *,
    width: float = 1.0,
    harmonics: bool = True,
    drift: float = 0.0,
    transition: float | None = None,
    attenuation: float = 60,
) -> Array:
    """Design the taps with which `notch` removes mains hum.

    Parameters
    ----------
    fs
        Sampling rate in Hz.
    freq
        The mains frequency in Hz.
    width
        Of the band that is removed around each line, in Hz.
    harmonics
        Remove every multiple of `freq` up to Nyquist too.
    drift
        How far the mains frequency strays from `freq`, in Hz. The k-th harmonic strays k times as
        far, so its band is widened to ``k * drift`` on each side where `width` gives less. No band
        is widened beyond half of the room between two lines.
    transition
        Width in Hz of the slopes outside each band; half of `width` by default.
    attenuation
        As in `design_fir`.

    Returns
    -------
    ndarray, shape (n_taps,)
        Symmetric taps, odd in number. Their number hardly depends on `drift`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import design_notch, frequency_response
    >>> response = frequency_response(design_notch(1000, 50, drift=0.2), 1000)
    >>> bool(np.interp(9 * 50.2, response.freqs, abs(response.gain)) < 1e-3)
    True
    """
    edges = notch_edges(fs, freq, width, harmonics, drift, transition, attenuation)
    return kaiser_taps(checks.positive("fs", fs), edges, True, attenuation).copy()


def notch_edges(
    fs: float,
    freq: float,
    width: float,
    harmonics: bool,
    drift: float,
    transition: float | None,
    attenuation: float,
) -> tuple[Edge, ...]:
    """Check the arguments of `design_notch`."""
    fs = checks.positive("fs", fs)
    freq = checks.frequency("freq", freq, fs)
    half = checks.positive("width", width) / 2
    slope = half if transition is None else checks.positive("transition", transition)
    if half + slope > freq / 2:
        raise ValueError(
            f"A notch of width={2 * half:g} Hz with transitions of {slope:g} Hz is too wide for "
            f"freq={freq:g} Hz: the width plus both transitions can be at most {freq:g} Hz."
        )
    widest = max(half, min(freq / 4, freq / 2 - slope))
    if not 0 <= (drift := checks.number("drift", drift)) <= widest:
        raise ValueError(f"drift must be from 0 to {widest:g} Hz, got {drift:g}.")
    # A line just above Nyquist counts if it can drift below.
    highest = min(fs / 2 / (freq - drift), (fs / 2 + widest) / freq)
    n_lines = int(highest * (1 + 1e-9)) if harmonics else 1
    if 2 * n_lines * fewest_taps(fs, slope, attenuation) > _MOST_TERMS:
        raise ValueError(
            f"At fs={fs:g}, {freq:g} Hz has {n_lines:,} harmonics, too many for a notch this "
            "narrow. Downsample first, or pass harmonics=False."
        )
    if n_lines * drift > widest:
        warn(
            f"With drift={drift:g} Hz, harmonics above {widest // drift * freq:g} Hz can stray "
            f"further than the {widest:g} Hz that are removed on each side. Low-pass the data "
            "there, or give a smaller drift."
        )
    edges = []
    for multiple in range(1, n_lines + 1):
        line, reach = multiple * freq, max(half, min(multiple * drift, widest))
        edges.append(Edge(line - reach - slope, line - reach))
        if line + reach + slope <= fs / 2:  # or else the notch stays shut up to Nyquist
            edges.append(Edge(line + reach, line + reach + slope))
    return tuple(edges)


def band_edges(
    fs: float, low: float | None, high: float | None, stop: bool, transition: float | None
) -> tuple[Edge, ...]:
    """Check the arguments of `design_fir`."""
    fs = checks.positive("fs", fs)
    low, high = checked_cutoffs(fs, low, high, stop)
    if transition is not None:
        transition = checks.positive("transition", transition)

    def width(edge: float, room: float, default_room: float) -> float:
        if transition is None:
            return min(max(edge / 4, 2.0), default_room)
        if transition > room * (1 + 1e-12):
            raise ValueError(
                f"transition={transition:g} Hz does not fit beside the edge at {edge:g} Hz; "
                f"it can be at most {room:g} Hz."
            )
        return min(transition, room)

    edges = []
    if stop and low is not None and high is not None:
        rooms = (high - low) / 2, (high - low) / 3
        edges = [Edge(low, low + width(low, *rooms)), Edge(high - width(high, *rooms), high)]
    else:
        if low is not None:
            edges.append(Edge(low - width(low, low, low), low))
        if high is not None:
            edges.append(Edge(high, high + width(high, fs / 2 - high, fs / 2 - high)))
    return tuple(edges)


def without_aliases(edges: tuple[Edge, ...], passes_zero: bool, nyquist: float) -> tuple[Edge, ...]:
    """The edges, with a low-pass added that stops everything above `nyquist`."""
    kept, top = [], _KEPT_BY_DECIMATION * nyquist
    for edge in (*edges, Edge(math.inf, math.inf)):
        if edge.stop <= top:
            kept.append(edge)
            continue
        if (len(kept) + passes_zero) % 2:  # the filter passes here
            kept.append(Edge(min(edge.start, top), min(edge.stop, nyquist)))
        break
    return tuple(kept)


def fewest_taps(fs: float, transition: float, attenuation: float) -> float:
    """A lower bound on the taps that a transition needs. Refuses more than fit in memory."""
    return _length(fs, transition, max(checks.positive("attenuation", attenuation), 21.0) + 2)


def checked_cutoffs(
    fs: float, low: float | None, high: float | None, stop: bool
) -> tuple[float | None, float | None]:
    if low is None and high is None:
        raise ValueError("low and high are both None; give at least one cutoff in Hz.")
    if stop and (low is None or high is None):
        raise ValueError(f"stop=True needs both low and high, got low={low}, high={high}.")
    if low == 0 and not stop:
        raise ValueError(
            "low must be above 0 Hz, got 0; for a low-pass filter leave it out (None)."
        )
    low = None if low is None else checks.frequency("low", low, fs)
    high = None if high is None else checks.frequency("high", high, fs)
    if low is not None and high is not None and low >= high:
        raise ValueError(f"low must be below high, got low={low:g} Hz and high={high:g} Hz.")
    return low, high


def kaiser_taps(fs: float, edges: tuple[Edge, ...], passes_zero: bool, attenuation: float) -> Array:
    """Read-only taps whose gain switches between 1 and 0 at each of the ascending edges."""
    attenuation = checks.positive("attenuation", attenuation)
    if attenuation > _MOST_ATTENUATION:
        raise ValueError(
            f"attenuation can be at most {_MOST_ATTENUATION:g} dB, got {attenuation:g}."
        )
    return _designed(fs, edges, passes_zero, attenuation)


@functools.lru_cache(maxsize=128)
def _designed(fs: float, edges: tuple[Edge, ...], passes_zero: bool, attenuation: float) -> Array:
    # Kaiser's formulas are fits for one edge. Ripples of nearby edges add, so aim higher until
    # the measured response is good enough.
    aim = max(attenuation, 21.0) + 2
    while True:
        taps = _windowed_sinc(fs, edges, passes_zero, aim)
        shortfall = attenuation + 20 * math.log10(
            _worst_ripple(taps, fs, edges, passes_zero) / _GRID_MARGIN
        )
        if shortfall <= 0:
            taps.flags.writeable = False
            return taps
        aim += min(shortfall, 3) + 0.5


def _length(fs: float, narrowest: float, aim: float) -> float:
    length = (aim - 7.95) / (2.285 * 2 * math.pi) * fs / max(narrowest, 1e-300) + 1
    if length > MOST_TAPS:
        raise ValueError(
            f"A transition of {narrowest:g} Hz at fs={fs:g} needs {length:.3g} taps, too many to "
            f"hold in memory. Widen it to {1.2 * narrowest * length / MOST_TAPS:.2g} Hz, or "
            "downsample first."
        )
    return length


def _windowed_sinc(fs: float, edges: tuple[Edge, ...], passes_zero: bool, aim: float) -> Array:
    half = math.ceil(_length(fs, min(edge.stop - edge.start for edge in edges), aim)) // 2
    lags = np.arange(half + 1)
    beta = 0.1102 * (aim - 8.7) if aim > 50 else 0.5842 * (aim - 21) ** 0.4 + 0.07886 * (aim - 21)
    window = np.i0(beta * np.sqrt(1 - (lags / half) ** 2)) / np.i0(beta)

    # The ideal response is a sum of low-passes, plus an impulse where it passes Nyquist.
    cutoffs = np.sum(edges, axis=1) / fs
    signs = np.resize([1, -1] if passes_zero else [-1, 1], len(edges) + 1)
    side = _sum_of_sines(signs[:-1], np.pi * cutoffs, half + 1) / (np.pi * np.maximum(lags, 1))
    side[0] = np.sum(signs[:-1] * cutoffs) + (signs[-1] > 0)
    side *= window

    gain = float(passes_zero)
    side += (gain - (2 * side.sum() - side[0])) * window / (2 * window.sum() - window[0])
    # On a common binary grid the taps add up without rounding, in any order.
    side = np.round(side * 2.0**50) / 2.0**50
    side[0] = gain - 2 * side[1:].sum()
    return np.concatenate([side[:0:-1], side])


def _sum_of_sines(heights: Array, angles: Array, n_lags: int) -> Array:
    """Σ height · sin(angle · lag). Each lag is a coarse plus a fine one, which takes few sines."""
    width = math.isqrt(n_lags) + 1
    coarse, fine = (np.outer(angles, np.arange(width) * step) for step in (width, 1))
    first = np.vstack([heights[:, None] * wave(coarse) for wave in (np.sin, np.cos)])
    return np.einsum("ec,ef->cf", first, np.vstack([np.cos(fine), np.sin(fine)])).ravel()[:n_lags]


def _worst_ripple(taps: Array, fs: float, edges: tuple[Edge, ...], passes_zero: bool) -> float:
    size = 2 * quick_length(max(_GRID_PER_TAP * len(taps) // 2, 4096))
    gain = np.abs(np.fft.rfft(taps, size))
    borders = np.array([0, *np.ravel(edges), fs / 2]).reshape(-1, 2) * size / fs
    # Each band is widened to the next grid point, as the gain at its very edge counts too.
    return max(
        float(np.abs(gain[math.floor(low) : math.ceil(high) + 1] - (index + passes_zero) % 2).max())
        for index, (low, high) in enumerate(borders)
    )
