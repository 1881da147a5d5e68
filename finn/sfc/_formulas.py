"""The metrics that follow from the coherency alone, whose first axis is frequency."""

import numpy as np

from finn.core.types import Array


def squared_magnitude(coherency: Array) -> Array:
    return np.minimum(coherency.real**2 + coherency.imag**2, 1)


def phase_slope(coherency: Array) -> Array:
    return (coherency[:-1].conj() * coherency[1:]).imag.sum(axis=0)


def directed_coherence(coherency: Array, min_imaginary: float, mask_fraction: float) -> Array:
    conducted = (np.abs(coherency.imag) < min_imaginary).mean(axis=0) >= mask_fraction
    strength = squared_magnitude(coherency).mean(axis=0)
    return np.where(conducted, np.nan, np.sign(phase_slope(coherency)) * strength)
