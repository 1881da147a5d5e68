"""The loops before and after the FFT. Importing this module loads Numba."""

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def centre_and_taper(segments: Array, taper: Array, offsets: Array, variances: Array) -> None:
    """Work on (channel, observation, time) in place, and note each segment's mean and variance.

    A flat segment becomes exactly 0. So does one with a gap, whose mean is NaN.
    """
    length = segments.shape[2]
    for channel in range(segments.shape[0]):
        for n in range(segments.shape[1]):
            segment = segments[channel, n]
            first, total, squares = segment[0], 0.0, 0.0
            for t in range(length):
                segment[t] -= first
            for t in range(length):
                total += segment[t]
            mean = total / length
            if np.isfinite(mean):
                for t in range(length):
                    centred = segment[t] - mean
                    squares += centred * centred
                    segment[t] = centred * taper[t]
            else:
                segment[:], mean = 0, np.nan
            offsets[channel, n], variances[channel, n] = first + mean, squares / length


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
