"""The compiled loops. Importing this module loads Numba.

The `add_` kernels add one chunk of observations to the sums of `CrossSpectra`, which they take by
name. `first` and `second` are `Coefficients.parts` for the two sides of the pairs: the same array,
except in a surrogate. Each call covers the rectangle `tile` of the sums:
(first freq, last freq + 1, first pair, last pair + 1). S is X·conj(Y), summed over the tapers.
"""

import numpy as np

from finn.core.jit import compiled, compiled_fused
from finn.core.types import Array

_FEWEST_MOVING = 10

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
def add_cross(
    first: Array, second: Array, pairs: Array, tile: Tile, real: Array, imag: Array, abs_imag: Array
) -> None:
    s = np.empty((2, first.shape[4]))
    for freq in range(tile[0], tile[1]):
        for pair in range(tile[2], tile[3]):
            _products(first, second, freq, pairs[pair, 0], pairs[pair, 1], s)
            s_re = s_im = absolute = 0.0
            for n in range(s.shape[1]):
                s_re += s[0, n]
                s_im += s[1, n]
                absolute += abs(s[1, n])
            real[freq, pair] += s_re
            imag[freq, pair] += s_im
            abs_imag[freq, pair] += absolute


@compiled_fused
def add_cross_of_one_taper(
    first: Array, second: Array, pairs: Array, tile: Tile, real: Array, imag: Array, abs_imag: Array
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
            real[freq, pair] += y_real
            imag[freq, pair] += y_imag
            abs_imag[freq, pair] += y_absolute
            if other != pair:
                real[freq, other] += z_real
                imag[freq, other] += z_imag
                abs_imag[freq, other] += z_absolute
            pair = other + 1


@compiled
def add_phases(
    first: Array, second: Array, pairs: Array, tile: Tile,
    unit_real: Array, unit_imag: Array, sign_imag: Array, imag_squared: Array, n_phases: Array,
) -> None:  # fmt: skip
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
            unit_real[freq, pair] += real
            unit_imag[freq, pair] += imag
            sign_imag[freq, pair] += signs
            imag_squared[freq, pair] += squares
            n_phases[freq, pair] += count


@compiled
def add_envelopes(
    first: Array, second: Array, pairs: Array, tile: Tile, logs: tuple[Array, Array],
    n_lagged: Array, log_own: Array, log_other: Array,
    log_own_squared: Array, log_other_squared: Array, log_product: Array,
) -> None:  # fmt: skip
    """`logs` are each side's log power. The power orthogonal to X is (Im S)² / |X|²."""
    s, lagged = np.empty((2, first.shape[4])), np.empty(first.shape[4])
    for freq in range(tile[0], tile[1]):
        for pair in range(tile[2], tile[3]):
            _products(first, second, freq, pairs[pair, 0], pairs[pair, 1], s)
            for n in range(len(lagged)):
                lagged[n] = 2 * np.log(abs(s[1, n]))
            for side in range(2):
                own = logs[side][freq, pairs[pair, side]]
                count = a_sum = b_sum = aa = bb = ab = 0.0
                for n in range(len(lagged)):
                    counts = s[1, n] != 0
                    a, b = own[n] if counts else 0.0, lagged[n] - own[n] if counts else 0.0
                    count += 1.0 if counts else 0.0
                    a_sum, b_sum = a_sum + a, b_sum + b
                    aa, bb, ab = aa + a * a, bb + b * b, ab + a * b
                log_own[side, freq, pair] += a_sum
                log_other[side, freq, pair] += b_sum
                log_own_squared[side, freq, pair] += aa
                log_other_squared[side, freq, pair] += bb
                log_product[side, freq, pair] += ab
            n_lagged[freq, pair] += count


@compiled
def add_jackknife(
    first: Array, second: Array, pairs: Array, tile: Tile,
    real: Array, imag: Array, power_x: Array, power_y: Array,
    powers: tuple[Array, Array], whole: tuple[Array, Array],
    slope_change: Array, slope_change_squared: Array,
) -> None:  # fmt: skip
    """Add up how the phase slope changes when each observation is left out. The tile is a band."""
    size = first.shape[4]
    s, previous, change = np.empty((2, size)), np.empty((2, size)), np.empty(size)
    for pair in range(tile[2], tile[3]):
        x, y = pairs[pair, 0], pairs[pair, 1]
        previous[:], change[:], all_previous = 0, 0, 0j
        for freq in range(tile[0], tile[1]):
            _products(first, second, freq, x, y, s)
            s_re, s_im = real[freq, pair], imag[freq, pair]
            x_power, y_power = power_x[freq, pair], power_y[freq, pair]
            of_all = complex(s_re, s_im) * (1 / np.sqrt(x_power * y_power))
            slope, all_previous = (all_previous.conjugate() * of_all).imag, of_all
            for n in range(size):
                left = (x_power - powers[0][freq, x, n]) * (y_power - powers[1][freq, y, n])
                scale = 1 / np.sqrt(left)
                c_re, c_im = (s_re - s[0, n]) * scale, (s_im - s[1, n]) * scale
                change[n] += previous[0, n] * c_im - previous[1, n] * c_re - slope
                previous[0, n], previous[1, n] = c_re, c_im
        for n in range(size):
            if whole[0][x, n] and whole[1][y, n]:
                slope_change[pair] += change[n]
                slope_change_squared[pair] += change[n] ** 2


@compiled
def add_channel_power(power: Array, pairs: Array, power_x: Array, power_y: Array) -> None:
    """Give each pair the (side, freq, channel) power of its channels."""
    for freq in range(len(power_x)):
        for pair in range(len(pairs)):
            power_x[freq, pair] += power[0, freq, pairs[pair, 0]]
            power_y[freq, pair] += power[1, freq, pairs[pair, 1]]


@compiled
def within_rounding(abs_imag: Array, power_x: Array, power_y: Array, noise: Array) -> Array:
    """Whether Σ |Im S| is no more than each signal's rounding noise gives with the other signal."""
    within = np.zeros(abs_imag.shape, np.bool_)
    for freq in range(len(within)):
        for pair in range(abs_imag.shape[1]):
            of_x, of_y = noise[0, pair] * power_y[freq, pair], noise[1, pair] * power_x[freq, pair]
            if abs_imag[freq, pair] ** 2 <= 2 * (of_x + of_y):  # which spares most roots
                within[freq, pair] = abs_imag[freq, pair] <= np.sqrt(of_x) + np.sqrt(of_y)
    return within


# Before and after the FFT


@compiled
def centre_and_taper(
    segments: Array, taper: Array, fewest_held: int, offsets: Array, variances: Array
) -> None:
    """Work on (channel, observation, time) in place, and note each segment's mean and variance.

    A flat segment becomes exactly 0. So does one with a gap or a dropout, whose mean is NaN.
    """
    length = segments.shape[2]
    for channel in range(segments.shape[0]):
        for n in range(segments.shape[1]):
            segment = segments[channel, n]
            first, total, squares = segment[0], 0.0, 0.0
            is_lost = _has_dropout(segment, fewest_held)
            for t in range(length):
                segment[t] -= first
            for t in range(length):
                total += segment[t]
            mean = total / length
            if np.isfinite(mean) and not is_lost:
                for t in range(length):
                    centred = segment[t] - mean
                    squares += centred * centred
                    segment[t] = centred * taper[t]
            else:
                segment[:], mean = 0, np.nan
            offsets[channel, n], variances[channel, n] = first + mean, squares / length


@compiled
def _has_dropout(segment: Array, fewest: int) -> bool:
    """Whether it holds one value for `fewest` samples, and elsewhere changes with every sample.

    A train of spikes or of pulses holds its value too, but never keeps changing.
    """
    stride, may_hold = fewest // 2, False
    for t in range(stride, len(segment), stride):
        may_hold |= segment[t] == segment[t - stride]
    if not may_hold:
        return False
    held = moving = most_held = most_moving = 0
    for t in range(1, len(segment)):
        held, moving = (held + 1, 0) if segment[t] == segment[t - 1] else (0, moving + 1)
        most_held, most_moving = max(most_held, held), max(most_moving, moving)
    return most_held + 1 >= fewest and most_moving >= _FEWEST_MOVING


@compiled
def lay_out(spectra: Array, bins: Array, parts: Array, corner: tuple[int, int, int]) -> None:
    """Copy `bins` of (channel, observation, freq) into `Coefficients.parts`.

    `corner` is the channel, taper and observation at which they start.
    """
    first_channel, taper, first = corner
    for channel in range(spectra.shape[0]):
        for freq in range(len(bins)):
            source = spectra[channel, :, bins[freq]]
            real = parts[freq, first_channel + channel, 0, taper, first:]
            imag = parts[freq, first_channel + channel, 1, taper, first:]
            for n in range(len(source)):
                real[n], imag[n] = source[n].real, source[n].imag


@compiled
def lay_out_stored(
    values: Array, channels: Array, bins: Array, parts: Array, whole: Array, energy: Array
) -> None:
    """Copy a `Fourier`'s (observation, taper, channel, freq), and note its gaps and its energy."""
    for row, channel in enumerate(channels):
        for n in range(len(values)):
            total, gaps = 0.0, 0
            for taper in range(values.shape[1]):
                spectrum = values[n, taper, channel]
                for freq in range(len(spectrum)):
                    real, imag = np.float64(spectrum[freq].real), np.float64(spectrum[freq].imag)
                    power = real * real + imag * imag
                    total += power if power < np.inf else 0.0
                for freq in range(len(bins)):
                    value = spectrum[bins[freq]]
                    parts[freq, row, 0, taper, n] = value.real
                    parts[freq, row, 1, taper, n] = value.imag
                    gaps += not np.isfinite(value)
            if gaps:
                parts[:, row, :, :, n] = 0
            whole[row, n], energy[row, n] = gaps == 0, 0.0 if gaps else total
