"""Checks of FIR taps, their frequency response and their group delay."""

from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.arrays import real_array_like
from finn.core.results import Axes, Labelled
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


@dataclass(frozen=True, eq=False)
class FrequencyResponse(Labelled):
    """What a filter does to each frequency.

    Attributes
    ----------
    freqs
        In Hz, from 0 to Nyquist.
    gain
        The complex gain of the causal filter at each.
    """

    freqs: Array
    gain: Array

    def _axes(self) -> Axes:
        return Axes({"gain": "freq"}, freq=self.freqs)


def frequency_response(taps: ArrayLike, fs: float) -> FrequencyResponse:
    """Compute the gain of FIR taps, on a grid fine enough to show every ripple.

    Its phase includes the delay, which `apply_fir` removes by default.

    Parameters
    ----------
    taps : array-like, shape (n_taps,)
    fs
        Sampling rate in Hz.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import frequency_response
    >>> response = frequency_response([0.25, 0.5, 0.25], 100)
    >>> np.interp([0, 25, 50], response.freqs, abs(response.gain)).round(6)
    array([1. , 0.5, 0. ])
    """
    checked = checked_taps(taps)
    fs = checks.positive("fs", fs)
    size = 1 << (max(8 * len(checked), 8192) - 1).bit_length()
    return FrequencyResponse(np.linspace(0, fs / 2, size // 2 + 1), np.fft.rfft(checked, size))


def group_delay(taps: ArrayLike) -> float:
    """The delay of linear-phase taps, in samples. For an odd number of taps it is an int.

    Parameters
    ----------
    taps : array-like, shape (n_taps,)
        Symmetric or antisymmetric.

    Examples
    --------
    >>> from finn.filters import group_delay
    >>> group_delay([1, 2, 1]), group_delay([1, 1])
    (1, 0.5)
    """
    checked = checked_taps(taps)
    if not has_linear_phase(checked):
        raise ValueError(
            "taps are not symmetric, so their delay differs by frequency; "
            "see the phase of frequency_response."
        )
    return len(checked) // 2 if len(checked) % 2 else (len(checked) - 1) / 2
