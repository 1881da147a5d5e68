"""Multitaper spectra."""

from finn.spectral._multitaper import Spectrum, band_power, multitaper_spectrum
from finn.spectral._tapers import Tapers, tapers

__all__ = ["Spectrum", "Tapers", "band_power", "multitaper_spectrum", "tapers"]
