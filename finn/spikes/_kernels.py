"""The loops over spikes. Import this module only on first use: it loads Numba."""

import math

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def add_windows(samples: Array, firsts: Array, sums: Array, counts: Array) -> None:
    """Add the windows from `firsts` on to (channels, times), but not those that hold a gap."""
    length = sums.shape[1]
    for channel in range(len(samples)):
        row, total = samples[channel], sums[channel]
        for first in firsts:
            window, check = row[first : first + length], 0.0
            for t in range(length):
                check += window[t]
            if math.isfinite(check):
                counts[channel] += 1
                for t in range(length):
                    total[t] += window[t]


@compiled
def _phasors(
    real: Array, imag: Array, place: float, turn: float, back: complex, x: Array, y: Array
) -> None:
    """Each channel's unit phasor at a place between two columns, or 0 where it has none.

    The band's centre turns by `turn` radians from column to column. Each neighbour is turned to
    the place at that speed, so that only the slow remainder is interpolated.
    `back` is one such turn backwards, as a phasor.
    """
    column = int(place)
    following = min(column + 1, len(real) - 1)
    share = place - column if following > column else 0.0
    cosine, sine = math.cos(turn * (place - column)), math.sin(turn * (place - column))
    a, b = (1 - share) * cosine, (1 - share) * sine
    c = share * (cosine * back.real - sine * back.imag)
    d = share * (sine * back.real + cosine * back.imag)
    r0, i0, r1, i1 = real[column], imag[column], real[following], imag[following]
    for k in range(len(x)):
        u = a * r0[k] - b * i0[k] + c * r1[k] - d * i1[k]
        v = a * i0[k] + b * r0[k] + c * i1[k] + d * r1[k]
        square = u * u + v * v
        scale = 1 / math.sqrt(square)
        x[k] = u * scale if square > 0 else 0.0
        y[k] = v * scale if square > 0 else 0.0


@compiled
def phases_at(real: Array, imag: Array, places: Array, turn: float, out: Array) -> None:
    """Fill (channels, spikes) from an analytic signal of (columns, channels)."""
    x, y, back = np.empty(len(out)), np.empty(len(out)), np.exp(-1j * turn)
    for spike in range(len(places)):
        _phasors(real, imag, places[spike], turn, back, x, y)
        for k in range(len(x)):
            out[k, spike] = math.atan2(y[k], x[k]) if x[k] or y[k] else np.nan


@compiled
def sum_phasors(
    real: Array, imag: Array, places: Array, turn: float, segments: Array, out: Array
) -> None:
    """For each channel: the count, the two parts of the phasors' sum, and over the segments the
    sums of their squared counts and of their squared resultants. Without segments, the last two
    are left at 0.
    """
    n = real.shape[1]
    x, y, back = np.empty(n), np.empty(n), np.exp(-1j * turn)
    count, cosines, sines = np.zeros(n), np.zeros(n), np.zeros(n)
    for spike in range(len(places)):
        _phasors(real, imag, places[spike], turn, back, x, y)
        for k in range(n):
            count[k] += 1.0 if abs(x[k]) + abs(y[k]) > 0 else 0.0
            cosines[k] += x[k]
            sines[k] += y[k]
        if spike + 1 == len(places) or (len(segments) and segments[spike + 1] != segments[spike]):
            for k in range(n):
                out[0, k] += count[k]
                out[1, k] += cosines[k]
                out[2, k] += sines[k]
                if len(segments):
                    out[3, k] += count[k] ** 2
                    out[4, k] += cosines[k] ** 2 + sines[k] ** 2
                count[k] = cosines[k] = sines[k] = 0.0


@compiled
def bin_spikes(places: Array, turn: float, weights: Array) -> None:
    """Add each spike to its nearest column, turned by how far it lies from there."""
    for place in places:
        column = int(place + 0.5)
        if column < len(weights):
            angle = turn * (place - column)
            weights[column] += complex(math.cos(angle), -math.sin(angle))
