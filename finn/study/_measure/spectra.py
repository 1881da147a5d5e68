"""Measures of each epoch's multitaper spectrum."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.types import Array, Band
from finn.spectral import Spectrum, fit_aperiodic, multitaper_spectrogram, multitaper_spectrum
from finn.study._measure.measure import (
    FROM_ALL_COMPONENTS,
    Epochs,
    Measure,
    Setup,
    decibels,
    offered,
    on_the_grid,
)
from finn.study._options import MEASURING, NUMBER, option

_BROAD_BAND = (1.0, 45.0)
_NARROWEST_FIT = 10  # Hz
_TIME_BANDWIDTHS = (1.5, 5.0)

option(
    MEASURING,
    "time_bandwidth",
    None,
    checks.positive,
    "how much the multitaper spectra are smoothed (default: by 1 Hz to each side, within 1.5 to 5)",
    metavar="TW",
    **NUMBER,
)


@dataclass(frozen=True, kw_only=True)
class _OfSpectrum(Measure):
    """What the measures of one shared multitaper spectrum have in common."""

    of_parcels = FROM_ALL_COMPONENTS

    time_bandwidth: float | None = None

    def _smoothing(self, setup: Setup) -> float:
        """The time-bandwidth. By default it smooths over no more than the narrowest band."""
        narrowest = min([2.0, *(band.high - band.low for band in setup.bands)])
        return self.time_bandwidth or float(
            np.clip(narrowest * setup.seconds / 2, *_TIME_BANDWIDTHS)
        )

    def used_options(self, setup: Setup) -> dict[str, Any]:
        return {"time_bandwidth": self._smoothing(setup)}

    def check(self, setup: Setup) -> None:
        width = 2 * self._smoothing(setup) / setup.seconds
        for band in setup.bands if self.freqs(setup) is None else ():
            if width > (band.high - band.low) * (1 + 1e-9):
                data = "--epoch and --baseline" if setup.is_locked else "--segment"
                other = "a smaller --time-bandwidth" if self.time_bandwidth else "a wider band"
                raise ValueError(
                    f"The spectrum of {setup.seconds:g} s is smoothed over {width:.3g} Hz, "
                    f"which is wider than the band {band.low:g}-{band.high:g} Hz and would mix "
                    f"others into it. Lengthen {data}, or use {other}."
                )

    def _spectrum(self, epochs: Epochs, beyond: float = 1) -> Spectrum:
        """Up to `beyond` times the highest frequency that is measured."""
        smoothing = self._smoothing(epochs.setup)
        top = min(epochs.fs / 2, beyond * _broad_band(epochs.setup)[1] + 2 / epochs.setup.seconds)
        estimate = partial(
            multitaper_spectrum,
            fs=epochs.fs,
            time_bandwidth=smoothing,
            freq_range=(0, top),
            progress=False,
        )
        return epochs.shared(("spectrum", smoothing, top), lambda: epochs.power(estimate, axis=1))

    def _notched(self, setup: Setup, band: Band) -> list[Band]:
        """The notches in a band, with as much beside them as the smoothing mixes in."""
        reach = self._smoothing(setup) / setup.seconds
        wide = [(low - reach, high + reach) for low, high in setup.notches]
        return [(low, high) for low, high in wide if low < band[1] and band[0] < high]

    def _power(self, epochs: Epochs, band: Band) -> Array:
        """Where a notch lies in the band, the rest of the band stands in for it."""
        spectrum, notches = self._spectrum(epochs), self._notched(epochs.setup, band)
        power = spectrum.band_power(band, without=notches)
        if not notches:
            return power
        grid = np.linspace(band[0], band[1], 1001)
        share = np.all([(grid <= low) | (grid >= high) for low, high in notches], axis=0).mean()
        return power / (share or np.nan)

    def _tapers(self, setup: Setup) -> str:
        smoothing = self._smoothing(setup)
        count = math.floor(2 * smoothing) - 1
        notches = [each for band in self.analysed(setup) for each in self._notched(setup, band)]
        ranges = " and ".join(dict.fromkeys(f"{low:.4g}–{high:.4g} Hz" for low, high in notches))
        return (
            f"the multitaper spectrum (Thomson 1982) of {setup.seconds:g} s, with a time-bandwidth "
            f"of {smoothing:g} and {count} taper{'s' * (count != 1)}"
            + f", without the notched {ranges}"
            * bool(ranges and self.freqs(setup) is None)
        )


def _broad_band(setup: Setup) -> Band:
    """As far as every file and filter has it, and wide enough for all the bands."""
    bottom = max(_BROAD_BAND[0], setup.passband[0])
    top = min(_BROAD_BAND[1], 0.45 * setup.lowest_fs, setup.passband[1])
    lows, highs = zip(*(band.edges for band in setup.bands), strict=True)
    return min(bottom, *lows), max(top, *highs)


@offered
class Power(_OfSpectrum):
    name, title, unit = "power", "power", "dB"
    confounds = ("reference", "slope")

    def compute(self, epochs: Epochs) -> Array:
        power = np.stack([self._power(epochs, band.edges) for band in epochs.setup.bands], axis=-1)
        return decibels(power * epochs.scale[:, None] ** 2)

    def describe(self, setup: Setup) -> str:
        return (
            f"Power at {setup.band_words} was integrated from {self._tapers(setup)}, and "
            "expressed in dB relative to 1 µV²."
        )


@offered
class RelativePower(_OfSpectrum):
    name, title = "relative-power", "relative power"
    caveat = "A share falls when power rises anywhere else in the spectrum."
    confounds = ("reference", "slope")

    def analysed(self, setup: Setup) -> list[Band]:
        return [*super().analysed(setup), _broad_band(setup)]

    def compute(self, epochs: Epochs) -> Array:
        power = np.stack([self._power(epochs, band.edges) for band in epochs.setup.bands], axis=-1)
        total = self._power(epochs, _broad_band(epochs.setup))[..., None]
        return power / np.where(total > 0, total, np.nan)

    def describe(self, setup: Setup) -> str:
        low, high = _broad_band(setup)
        return (
            f"Relative power was the share of {setup.band_words} in the power at {low:g}–{high:g} "
            f"Hz, from {self._tapers(setup)}."
        )


@offered
class PowerSpectrum(_OfSpectrum):
    name, title, unit = "spectrum", "power spectrum", "dB"
    averaged = True
    confounds = ("reference", "slope")

    def freqs(self, setup: Setup) -> list[Array]:
        """Round steps, no finer than the bins, and about as fine as the smoothing."""
        wanted = max(1 / setup.seconds, min(1.0, self._smoothing(setup) / setup.seconds))
        step = 2.0 ** math.ceil(math.log2(wanted) - 1e-9)
        return [np.arange(band.low, band.high + step / 1e6, step) for band in setup.bands]

    def compute(self, epochs: Epochs) -> Array:
        spectrum = self._spectrum(epochs)
        freqs = np.concatenate(self.freqs(epochs.setup))
        nearest = np.abs(spectrum.freqs - freqs[:, None]).argmin(axis=1)
        return decibels(spectrum.power[..., nearest] * epochs.scale[:, None] ** 2)

    def describe(self, setup: Setup) -> str:
        return (
            f"Power density at {setup.band_words} came from {self._tapers(setup)}, and was "
            "averaged within each recording and condition in dB relative to 1 µV²/Hz."
        )


@offered
class Exponent(_OfSpectrum):
    name, title = "exponent", "aperiodic exponent"
    caveat = "The exponent depends on the range that is fitted, and muscle activity lowers it."
    confounds = ("reference",)

    def check(self, setup: Setup) -> None:
        super().check(setup)
        for band in (each for each in setup.bands if each.high - each.low < _NARROWEST_FIT):
            raise ValueError(
                f"The exponent cannot be fitted to {band.low:g}-{band.high:g} Hz, which one "
                "rhythm's peak can fill. Give it a run of its own, as with --band 2 40."
            )

    def compute(self, epochs: Epochs) -> Array:
        # The fit looks past its range, for a peak that lies on the edge.
        spectrum, setup = self._spectrum(epochs, beyond=2), epochs.setup
        ranges = [on_the_grid(band.edges, setup.seconds, epochs.fs) for band in setup.bands]
        fits = [
            fit_aperiodic(spectrum.freqs, spectrum.power, freq_range=each, progress=False)
            for each in ranges
        ]
        return np.stack([fit.exponent for fit in fits], axis=-1)

    def describe(self, setup: Setup) -> str:
        return (
            "The aperiodic exponent (Donoghue et al. 2020) was fitted without a knee, at "
            f"{setup.band_words}, to {self._tapers(setup)}."
        )


@offered
class PeakFrequency(Measure):
    """Several tapers give a peak a flat top, so this averages windows with one taper."""

    name, title, unit = "peak-frequency", "peak frequency", "Hz"
    caveat = (
        "Only data with a clear peak in the band gives a value. A rhythm at the band's edge gives "
        "few, and those lie too far inside, so choose a band that holds it in every condition."
    )
    confounds = ("power",)
    of_parcels = FROM_ALL_COMPONENTS
    _LEAST_HEIGHT = 0.1  # of log10 power
    _LONGEST_WINDOW, _WIDEST_PEAK = 2.0, 12.0

    def _window(self, setup: Setup) -> float:
        return min(self._LONGEST_WINDOW, setup.seconds)

    def _range(self, setup: Setup) -> Band:
        low, high = _broad_band(setup)
        return max(low, 2 / self._window(setup)), high

    def compute(self, epochs: Epochs) -> Array:
        setup, window = epochs.setup, self._window(epochs.setup)
        estimate = partial(
            multitaper_spectrogram,
            fs=epochs.fs,
            window=window,
            step=window / 2,
            time_bandwidth=1,
            freq_range=self._range(setup),
            progress=False,
        )
        windows = epochs.power(estimate, axis=1)
        fit = fit_aperiodic(
            windows.freqs,
            windows.power.mean(axis=-1),
            peak_widths=(min(2 / window, self._WIDEST_PEAK / 2), self._WIDEST_PEAK),
            min_height=self._LEAST_HEIGHT,
            progress=False,
        )
        return np.stack([fit.peak_frequency(band.edges) for band in setup.bands], axis=-1)

    def describe(self, setup: Setup) -> str:
        low, high = self._range(setup)
        return (
            f"The peak frequency at {setup.band_words} was the centre of the highest peak that "
            f"rose {10 * self._LEAST_HEIGHT:g} dB or more over the aperiodic fit (Donoghue et al. "
            f"2020) at {low:g}–{high:g} Hz, and over what noise gives, in the mean spectrum of "
            f"half-overlapping tapered windows of {self._window(setup):g} s."
        )
