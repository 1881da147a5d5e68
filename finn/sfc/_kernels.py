"""The loops over pairs and observations. Importing this module loads Numba.

`first` and `second` are `Coefficients.parts` for the two sides of the pairs: the same array, except
in a surrogate. Sums are (quantity, freq, pair). Each call covers the rectangle `tile` of them:
(first freq, last freq + 1, first pair, last pair + 1). S is X·conj(Y), summed over the tapers.
"""

import numpy as np

from finn.core.jit import compiled, compiled_fused
from finn.core.types import Array

Tile = tuple[int, int, int, int]


@compiled
def _products(first: Array, second: Array, freq: int, x: int, y: int, s: Array) -> None:
    """Set s[0] and s[1] to Re S and Im S of each observation."""
    s[:] = 0
    for k in range(first.shape[3]):
        for n in range(first.shape[4]):
            x_re, x_im = first[freq, x, 0, k, n], first[freq, x, 1, k, n]
            y_re, y_im = second[freq, y, 0, k, n], second[freq, y, 1, k, n]
            s[0, n] += x_re * y_re + x_im * y_im
            s[1, n] += x_im * y_re - x_re * y_im


@compiled
def add_cross(first: Array, second: Array, pairs: Array, tile: Tile, sums: Array) -> None:
    """Add Re S, Im S and |Im S|."""
    s = np.empty((2, first.shape[4]))
    for freq in range(tile[0], tile[1]):
        for pair in range(tile[2], tile[3]):
            _products(first, second, freq, pairs[pair, 0], pairs[pair, 1], s)
            real = imag = absolute = 0.0
            for n in range(s.shape[1]):
                real += s[0, n]
                imag += s[1, n]
                absolute += abs(s[1, n])
            sums[0, freq, pair] += real
            sums[1, freq, pair] += imag
            sums[2, freq, pair] += absolute


@compiled_fused
def add_cross_of_one_taper(
    first: Array, second: Array, pairs: Array, tile: Tile, sums: Array
) -> None:
    """As `add_cross`. Loads limit its speed, so neighbouring pairs share their first signal's."""
    for freq in range(tile[0], tile[1]):
        pair = tile[2]
        while pair < tile[3]:
            x = pairs[pair, 0]
            other = pair + 1 if pair + 1 < tile[3] and pairs[pair + 1, 0] == x else pair
            y, z = pairs[pair, 1], pairs[other, 1]
            y_real = y_imag = y_absolute = z_real = z_imag = z_absolute = 0.0
            for n in range(first.shape[4]):
                x_re, x_im = first[freq, x, 0, 0, n], first[freq, x, 1, 0, n]
                y_re, y_im = second[freq, y, 0, 0, n], second[freq, y, 1, 0, n]
                z_re, z_im = second[freq, z, 0, 0, n], second[freq, z, 1, 0, n]
                y_lagged, z_lagged = x_im * y_re - x_re * y_im, x_im * z_re - x_re * z_im
                y_real = y_real + x_re * y_re + x_im * y_im
                z_real = z_real + x_re * z_re + x_im * z_im
                y_imag += y_lagged
                z_imag += z_lagged
                y_absolute += abs(y_lagged)
                z_absolute += abs(z_lagged)
            sums[0, freq, pair] += y_real
            sums[1, freq, pair] += y_imag
            sums[2, freq, pair] += y_absolute
            if other != pair:
                sums[0, freq, other] += z_real
                sums[1, freq, other] += z_imag
                sums[2, freq, other] += z_absolute
            pair = other + 1


@compiled
def add_phases(first: Array, second: Array, pairs: Array, tile: Tile, sums: Array) -> None:
    """Add Re and Im of S/|S|, the sign and the square of Im S, and 1 where S has a phase."""
    s = np.empty((2, first.shape[4]))
    for freq in range(tile[0], tile[1]):
        for pair in range(tile[2], tile[3]):
            _products(first, second, freq, pairs[pair, 0], pairs[pair, 1], s)
            real = imag = signs = squares = count = 0.0
            for n in range(s.shape[1]):
                s_re, s_im = s[0, n], s[1, n]
                size = np.sqrt(s_re * s_re + s_im * s_im)
                scale = 1 / size if size > 0 else 0.0
                real += s_re * scale
                imag += s_im * scale
                signs += (1.0 if s_im > 0 else 0.0) - (1.0 if s_im < 0 else 0.0)
                squares += s_im * s_im
                count += 1.0 if size > 0 else 0.0
            for slot, value in enumerate((real, imag, signs, squares, count)):
                sums[slot, freq, pair] += value


@compiled
def add_envelopes(
    first: Array, second: Array, pairs: Array, tile: Tile, sums: Array, logs: tuple[Array, Array]
) -> None:
    """Add the count, and for each direction a, b, a², b² and ab.

    a is one signal's log power, from `logs`, and b that of the other's part orthogonal to it.
    """
    s = np.empty((2, first.shape[4]))
    total = np.empty(len(sums))
    for freq in range(tile[0], tile[1]):
        for pair in range(tile[2], tile[3]):
            x, y = pairs[pair, 0], pairs[pair, 1]
            _products(first, second, freq, x, y, s)
            total[:] = 0
            for n in range(s.shape[1]):
                if s[1, n] != 0:
                    lagged = 2 * np.log(abs(s[1, n]))
                    total[0] += 1
                    for slot, a in ((1, logs[0][freq, x, n]), (6, logs[1][freq, y, n])):
                        b = lagged - a
                        total[slot] += a
                        total[slot + 1] += b
                        total[slot + 2] += a * a
                        total[slot + 3] += b * b
                        total[slot + 4] += a * b
            for slot in range(len(total)):
                sums[slot, freq, pair] += total[slot]


@compiled
def add_jackknife(
    first: Array,
    second: Array,
    pairs: Array,
    tile: Tile,
    moments: Array,
    sums: tuple[Array, Array],
    powers: tuple[Array, Array],
    wholes: tuple[Array, Array],
) -> None:
    """Leave out each observation, and add the change in phase slope and its square to moments.

    `sums` are the totals of `add_cross` and of the two powers. The tile spans the whole band.
    """
    cross, power = sums
    size = first.shape[4]
    s, previous, change = np.empty((2, size)), np.empty((2, size)), np.empty(size)
    for pair in range(tile[2], tile[3]):
        x, y = pairs[pair, 0], pairs[pair, 1]
        previous[:], change[:], all_previous = 0, 0, 0j
        for freq in range(tile[0], tile[1]):
            _products(first, second, freq, x, y, s)
            real, imag = cross[0, freq, pair], cross[1, freq, pair]
            x_power, y_power = power[0, freq, pair], power[1, freq, pair]
            of_all = complex(real, imag) * (1 / np.sqrt(x_power * y_power))
            slope, all_previous = (all_previous.conjugate() * of_all).imag, of_all
            for n in range(size):
                left = (x_power - powers[0][freq, x, n]) * (y_power - powers[1][freq, y, n])
                scale = 1 / np.sqrt(left)
                c_re, c_im = (real - s[0, n]) * scale, (imag - s[1, n]) * scale
                change[n] += previous[0, n] * c_im - previous[1, n] * c_re - slope
                previous[0, n], previous[1, n] = c_re, c_im
        for n in range(size):
            if wholes[0][x, n] and wholes[1][y, n]:
                moments[0, pair] += change[n]
                moments[1, pair] += change[n] ** 2
