"""Spectra, wavelet transforms, event-related power, aperiodic fits and brief events."""

from finn.spectral._aperiodic import AperiodicFit, fit_aperiodic
from finn.spectral._band_power import band_power
from finn.spectral._bursts import find_bursts
from finn.spectral._cwt import Scalogram, cwt
from finn.spectral._event_related import EventRelatedPower, baseline_windows, event_related_power
from finn.spectral._inverse import inverse
from finn.spectral._ripples import find_ripples
from finn.spectral._sleep import find_slow_oscillations, find_spindles
from finn.spectral._spectrogram import Spectrogram, multitaper_spectrogram
from finn.spectral._spectrum import LineTest, Spectrum, line_test, multitaper_spectrum
from finn.spectral._synchrosqueeze import conceft, synchrosqueeze
from finn.spectral._tapers import Tapers, tapers
from finn.spectral._wavelets import Bump, Morlet, Morse, cone_of_influence
from finn.spectral._welch import welch_spectrum

__all__ = [
    "AperiodicFit",
    "Bump",
    "EventRelatedPower",
    "LineTest",
    "Morlet",
    "Morse",
    "Scalogram",
    "Spectrogram",
    "Spectrum",
    "Tapers",
    "band_power",
    "baseline_windows",
    "conceft",
    "cone_of_influence",
    "cwt",
    "event_related_power",
    "find_bursts",
    "find_ripples",
    "find_slow_oscillations",
    "find_spindles",
    "fit_aperiodic",
    "inverse",
    "line_test",
    "multitaper_spectrogram",
    "multitaper_spectrum",
    "synchrosqueeze",
    "tapers",
    "welch_spectrum",
]
