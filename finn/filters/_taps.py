"""What every function asks of a set of taps."""

import numpy as np

from finn.core.arrays import real_array_like
from finn.core.types import Array, ArrayLike

# Designing and checking this many takes about 2 GB. It allows 0.015 Hz at 30 kHz.
MOST_TAPS = 2**23


def checked_taps(taps: ArrayLike) -> Array:
    checked = np.asarray(real_array_like(taps, "taps")[...], dtype=np.float64)
    if checked.ndim != 1 or checked.size == 0:
        raise ValueError(f"taps must be a 1-D array with at least one value, got {checked.shape}.")
    if not np.isfinite(checked).all():
        raise ValueError("taps must be finite, but some are NaN or infinite.")
    return checked


def has_linear_phase(taps: Array) -> bool:
    """Whether the taps are symmetric or antisymmetric, to the digits that tables give."""
    mirrored = taps[::-1]
    mismatch = min(np.abs(taps - mirrored).max(), np.abs(taps + mirrored).max())
    return bool(mismatch <= 1e-6 * np.abs(taps).max())
