"""Multitaper spectra and spectrograms, wavelet transforms and synchrosqueezing."""

from finn.spectral._cwt import cwt
from finn.spectral._inverse import inverse
from finn.spectral._lines import LineTest, line_test
from finn.spectral._scalogram import Scalogram
from finn.spectral._spectrogram import Spectrogram, multitaper_spectrogram
from finn.spectral._spectrum import Spectrum, band_power, multitaper_spectrum
from finn.spectral._synchrosqueeze import conceft, synchrosqueeze
from finn.spectral._tapers import Tapers, tapers
from finn.spectral._wavelets import Bump, Morlet, Morse

__all__ = [
    "Bump",
    "LineTest",
    "Morlet",
    "Morse",
    "Scalogram",
    "Spectrogram",
    "Spectrum",
    "Tapers",
    "band_power",
    "conceft",
    "cwt",
    "inverse",
    "line_test",
    "multitaper_spectrogram",
    "multitaper_spectrum",
    "synchrosqueeze",
    "tapers",
]
