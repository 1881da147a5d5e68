"""The loops over pairs and observations. Importing this module loads Numba."""

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def add_cross_spectra(real: Array, imag: Array, whole: Array, pairs: Array, sums: Array) -> None:
    """Add Re S, Im S, |Im S|, |X|² and |Y|² to sums[pair, freq], over shared observations."""
    for freq in range(real.shape[0]):
        for pair in range(len(pairs)):
            x, y = pairs[pair]
            x_re, x_im, y_re, y_im = real[freq, x], imag[freq, x], real[freq, y], imag[freq, y]
            x_whole, y_whole = whole[x], whole[y]
            s_re = s_im = s_abs = x_power = y_power = 0.0
            for n in range(len(x_re)):
                lagged = x_im[n] * y_re[n] - x_re[n] * y_im[n]
                s_re += x_re[n] * y_re[n] + x_im[n] * y_im[n]
                s_im += lagged
                s_abs += abs(lagged)
                x_power += (x_re[n] ** 2 + x_im[n] ** 2) * y_whole[n]
                y_power += (y_re[n] ** 2 + y_im[n] ** 2) * x_whole[n]
            sums[pair, freq, 0] += s_re
            sums[pair, freq, 1] += s_im
            sums[pair, freq, 2] += s_abs
            sums[pair, freq, 3] += x_power
            sums[pair, freq, 4] += y_power


@compiled
def add_jackknife_slopes(
    real: Array, imag: Array, whole: Array, pairs: Array, sums: Array, slopes: Array, moments: Array
) -> None:
    """Leave out each observation, and add the change in phase slope and its square to moments."""
    for pair in range(len(pairs)):
        x, y = pairs[pair]
        for n in range(real.shape[2]):
            if not (whole[x, n] and whole[y, n]):
                continue
            change, previous = -slopes[pair], 0j
            for freq in range(real.shape[0]):
                first = complex(real[freq, x, n], imag[freq, x, n])
                second = complex(real[freq, y, n], imag[freq, y, n])
                s_re, s_im, _, x_power, y_power = sums[pair, freq]
                scale = np.sqrt(x_power - abs(first) ** 2) * np.sqrt(y_power - abs(second) ** 2)
                coherency = (complex(s_re, s_im) - first * second.conjugate()) * (1 / scale)
                change += (previous.conjugate() * coherency).imag
                previous = coherency
            moments[pair, 0] += change
            moments[pair, 1] += change**2
