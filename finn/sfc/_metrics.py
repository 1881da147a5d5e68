"""The metrics, each as its formula on the cross-spectra."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finn.core.types import Array
from finn.sfc._cross import CrossSpectra


@dataclass(frozen=True)
class Settings:
    signed: bool
    normalize: bool
    min_imaginary: float
    mask_fraction: float
    rounding: float
    """A part of the coherency under this is rounding error, as between copies of one signal."""


@dataclass(frozen=True)
class Metric:
    compute: Callable[[CrossSpectra, Settings], Array]
    is_signed: bool
    across_bins: bool
    """Whether it needs a band of two bins or more, and gives one value for the band."""


def _msc(cross: CrossSpectra, _: Settings) -> Array:
    return np.minimum(np.abs(cross.coherency) ** 2, 1)


def _imcoh(cross: CrossSpectra, _: Settings) -> Array:
    return cross.coherency.imag


def _wpli(cross: CrossSpectra, settings: Settings) -> Array:
    index = _ratio(cross.coherency.imag, cross.mean_absolute_imaginary, settings.rounding)
    return index if settings.signed else np.abs(index)


def _psi(cross: CrossSpectra, settings: Settings) -> Array:
    if not settings.normalize:
        return cross.phase_slope
    return _ratio(cross.phase_slope, cross.phase_slope_deviation(), settings.rounding)


def _dac(cross: CrossSpectra, settings: Settings) -> Array:
    near_zero_lag = np.abs(cross.coherency.imag) < settings.min_imaginary
    conducted = near_zero_lag.mean(axis=1) >= settings.mask_fraction
    strength = _msc(cross, settings).mean(axis=1)
    return np.where(conducted, np.nan, np.sign(cross.phase_slope) * strength)


def _ratio(numerator: Array, denominator: Array, rounding: float) -> Array:
    """Divide, but give 0 (no lag) for a ratio of rounding errors. NaN stays NaN."""
    return numerator / np.where(denominator <= rounding, np.inf, denominator)


def available_metrics(settings: Settings) -> dict[str, Metric]:
    return {
        "msc": Metric(_msc, is_signed=False, across_bins=False),
        "imcoh": Metric(_imcoh, is_signed=True, across_bins=False),
        "wpli": Metric(_wpli, is_signed=settings.signed, across_bins=False),
        "psi": Metric(_psi, is_signed=True, across_bins=True),
        "dac": Metric(_dac, is_signed=True, across_bins=True),
    }
