"""The bands in which the power of channels is compared."""

from collections.abc import Sequence

import numpy as np

from finn.core import checks
from finn.core.types import ArrayLike, Band

Bands = tuple[tuple[float, float], ...]

# Where a working channel has its signal, whatever its amplifier's low-pass.
SIGNAL_BAND = (4.0, 30.0)
# Each keeps 5 Hz from every multiple of 50 and 60 Hz.
_HIGH_BANDS = ((65.0, 95.0), (125.0, 145.0))
_ABOVE_BETA = (32.0, 45.0)
_NARROWEST = 5.0
# Effects spill over their band, so each analysed band is widened by this share and then avoided.
_MARGIN = 0.1


def default_bad_bands(
    fs: float, *, lowpass: float | None = None, analysed: Sequence[Band] = ()
) -> Bands:
    """Give the bands in which `find_bad_channels` compares power, unless it is given others.

    Parameters
    ----------
    fs
        Sampling rate in Hz.
    lowpass, analysed
        As in `find_bad_channels`.

    Returns
    -------
    tuple of (low, high) pairs in Hz
        65-95 and 125-145 Hz, as far as they fit under 0.45 `fs` and `lowpass`, and outside the
        `analysed` bands. If nothing of them does, the highest band under 45 Hz that fits.

    Examples
    --------
    >>> from finn.artifacts import default_bad_bands
    >>> default_bad_bands(1000)
    ((65.0, 95.0), (125.0, 145.0))
    >>> default_bad_bands(128)
    ((32.0, 45.0),)
    >>> default_bad_bands(1000, lowpass=100, analysed=[(60, 90)])
    ((32.0, 45.0),)
    """
    return BandChoice(checks.positive("fs", fs), None, lowpass, analysed).below(np.inf)


class BandChoice:
    """The `given` bands or the default ones, which are settled once the spectra are known."""

    def __init__(
        self, fs: float, given: Bands | None, lowpass: float | None, analysed: Sequence[Band]
    ) -> None:
        self._fs, self._given = fs, given
        self._lowpass = np.inf if lowpass is None else checks.positive("lowpass", lowpass)
        self._avoided = [
            ((1 - _MARGIN) * low, (1 + _MARGIN) * high) for low, high in _pairs(analysed)
        ]
        self.highest = 1.5 * float(np.max([*(given or ()), *_HIGH_BANDS]))
        """How far the spectra must reach, to show a low-pass within the bands."""

    def below(self, shown_lowpass: float) -> Bands:
        """The bands to compare, cut at the stated low-pass and at `shown_lowpass`."""
        lowpass = min(self._lowpass, shown_lowpass)
        if self._given is None:
            return self._default(min(lowpass, 0.45 * self._fs))  # clear of the anti-alias filter
        if left := tuple((low, min(high, lowpass)) for low, high in self._given if low < lowpass):
            return left
        raise ValueError(
            f"The bad-channel bands lie beyond the recording's low-pass at {lowpass:g} Hz, where "
            "no signal is left to judge. Choose one below it, or leave the default."
        )

    def falls_on_analysed(self, bands: Bands) -> bool:
        """Whether the default `bands` overlap those that are analysed, for want of others."""
        return self._given is None and any(
            low < last and first < high for low, high in bands for first, last in self._avoided
        )

    def _default(self, top: float) -> Bands:
        high = tuple((low, min(last, top)) for low, last in _HIGH_BANDS if top >= low + _NARROWEST)
        low = ((min(_ABOVE_BETA[0], 0.7 * top), min(_ABOVE_BETA[1], top)),)
        if not self._avoided:
            return high or low
        lowest = self._free(((SIGNAL_BAND[0], low[0][1]),))[-1:]
        return self._free(high) or self._free(low) or lowest or high or low

    def _free(self, bands: Bands) -> Bands:
        """The parts of `bands` that are not analysed, and are wide enough."""
        for first, last in self._avoided:
            below = [(low, min(high, float(np.floor(first)))) for low, high in bands]
            above = [(max(low, float(np.ceil(last))), high) for low, high in bands]
            bands = tuple(sorted(part for part in below + above if part[1] - part[0] >= _NARROWEST))
        return bands


def checked_bands(bands: Sequence[Band], fs: float) -> Bands:
    """Check a ``bands=`` argument."""
    if not np.iterable(bands) or isinstance(bands, str):
        raise TypeError(f"bands must be a list of (low, high) pairs in Hz, got {bands!r}.")
    if not len(bands):
        raise ValueError("bands is empty; give (low, high) pairs in Hz, or None for the default.")
    pairs: ArrayLike = [bands] if np.isscalar(bands[0]) else bands
    return tuple(checks.band("The bad-channel band", band, fs) for band in pairs)


def signal_band(fs: float) -> tuple[float, float]:
    return min(SIGNAL_BAND[0], fs / 8), SIGNAL_BAND[1]


def _pairs(analysed: Sequence[Band]) -> list[list[float]]:
    try:
        return np.array(analysed, float).reshape(-1, 2).tolist()
    except (TypeError, ValueError):
        raise TypeError(
            f"analysed must be a list of (low, high) pairs in Hz, got {analysed!r}."
        ) from None
