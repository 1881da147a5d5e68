"""One value for each segment and channel of a cleaned recording."""

import enum
from typing import Any

import numpy as np

from finn.basic import segment
from finn.core.arrays import finite_mean
from finn.core.types import Array
from finn.sfc import connectivity
from finn.spectral import band_power
from finn.study._clean import Cleaned
from finn.study._layout import Layout
from finn.study._settings import Settings

_SQUARE_MICROVOLT = 1e-12
_TO_FEMTOTESLA = 180  # dB from a reference of 1e-6 to one of 1e-15


class Status(enum.IntEnum):
    """What became of a value. The names, in lower case, are those of values.csv."""

    USED = 0
    OUTLIER = enum.auto()
    MASKED = enum.auto()
    RESTORED = enum.auto()
    BAD = enum.auto()
    GAP = enum.auto()
    SEED = enum.auto()
    ABSENT = enum.auto()


def measure_recording(
    cleaned: Cleaned, present: Array, layout: Layout, settings: Settings, workers: int
) -> tuple[Array, Array]:
    """Return the values and their `Status`, each as (segments, channels)."""
    bad, restored = list(cleaned.bad), sorted(cleaned.restored)
    data, fs = cleaned.data, cleaned.fs
    if not settings.is_connectivity:
        values = _power(data, fs, settings, workers)
        values[:, np.isin(layout.types, ("mag", "grad"))] += _TO_FEMTOTESLA
        status = np.where(np.isnan(values), Status.GAP, Status.USED)
        status[:, sorted(set(bad) - cleaned.restored)] = Status.BAD
    else:
        channels = np.arange(len(data))
        if layout.seed is not None:
            pairs = np.column_stack([np.full_like(channels, layout.seed), channels])
            values, complete = _coupling(data, fs, pairs, settings, workers)
        else:
            values, complete = _coupling(data, fs, None, settings, workers)
            partners = (
                layout.in_all_files & ~np.isin(channels, bad) & (channels != channels[:, None])
            )
            values = finite_mean(np.where(partners, values, np.nan), axis=-1)
            complete = np.isfinite(values)
        missing = np.where(complete & (settings.measure == "dac"), Status.MASKED, Status.GAP)
        status = np.where(np.isnan(values), missing, Status.USED)
        status[:, bad] = Status.BAD
        status[:, restored] = Status.RESTORED
        if layout.seed is not None:
            status[:, layout.seed] = Status.SEED
    status[:, ~present] = Status.ABSENT
    return np.where(status == Status.USED, values, np.nan), status


def rehearse_measure(fs: float, settings: Settings) -> None:
    """Measure one segment of noise, so that the estimator refuses its settings before any work."""
    noise = np.random.default_rng(0).standard_normal((2, settings.segment_samples(fs)))
    if settings.is_connectivity:
        _coupling(noise, fs, None, settings, workers=1)
    else:
        _power(noise, fs, settings, workers=1)


def _power(data: Array, fs: float, settings: Settings, workers: int) -> Array:
    segments = segment(data, fs, settings.segment)
    band = _on_the_grid(settings, settings.segment, fs)
    power = band_power(segments, fs, band, workers=workers, progress=False)
    return 10 * np.log10(np.where(power > 0, power, np.nan) / _SQUARE_MICROVOLT)


def _coupling(
    data: Array, fs: float, pairs: Any, settings: Settings, workers: int
) -> tuple[Array, Array]:
    """The values, NaN unless all of a segment's windows are there, and where they all are."""
    found = connectivity(
        data,
        fs,
        metrics=[settings.measure],
        band=_on_the_grid(settings, settings.window, fs),
        pairs=pairs,
        block=settings.segment_samples(fs) / fs,
        window=settings.window,
        workers=workers,
        progress=False,
    )[settings.measure]
    complete = found.n_observations >= settings.n_windows
    return np.where(complete, found.values, np.nan), complete


def _on_the_grid(settings: Settings, seconds: float, fs: float) -> tuple[float, float]:
    """Move the band with the bins, which shift when `seconds` is no whole number of samples.

    Otherwise a file at 599.999 Hz would lose an edge bin that a file at 600 Hz keeps.
    """
    shift = seconds * fs / max(1, round(seconds * fs))
    low, high = (min(edge * shift, fs / 2) for edge in settings.band)
    return low, high
