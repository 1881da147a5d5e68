"""The inner loops of wavelet transforms in NumPy, for jobs too small to repay loading Numba."""

import importlib
from types import ModuleType

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core.arrays import centre
from finn.core.types import Array


def loops(compiled: bool) -> ModuleType:
    """This module, or the one in which its functions are compiled."""
    return importlib.import_module("finn.spectral._kernels" if compiled else __name__)


def load_frames(samples: Array, sources: Array, frames: Array) -> None:
    """Copy frames less their means, since rounding would grow with an amplifier's offset."""
    windows = sliding_window_view(samples, frames.shape[1], axis=1)
    centre(windows[*sources.T], frames[: len(sources)])


def fold_product(spectra: Array, first: int, gains: Array, out: Array) -> None:
    """Multiply spectra by `gains` from `first` on, and alias them into `out`, which decimates."""
    size, place, folded = out.shape[1], first % out.shape[1], out[: len(spectra)]
    spectra, count = spectra[:, first : first + len(gains)], min(size - place, len(gains))
    folded[:] = 0
    np.multiply(spectra[:, :count], gains[:count], out=folded[:, place : place + count])
    for done in range(count, len(gains), size):
        products = spectra[:, done : done + size] * gains[done : done + size]
        folded[:, : products.shape[1]] += products


def store_complex(frames: Array, places: Array, out: Array) -> None:
    for index, (row, start, column, count) in enumerate(places.tolist()):
        out[row, column : column + count] = frames[index, start : start + count]


def store_power(frames: Array, places: Array, out: Array, root: bool) -> None:
    store_complex(np.abs(frames) ** (1 if root else 2), places, out)


def add_moments(
    values: Array, in_db: bool, itc: bool, least: float, power: Array, phasors: Array
) -> None:
    """Add up the power or the decibels of (epochs, columns), and with `itc` their W / |W|."""
    magnitudes = np.abs(values) + least if in_db or itc else np.empty(0)
    if in_db:
        power += 20 * np.log10(magnitudes).sum(axis=0)
    else:
        parts = values.view(values.real.dtype)
        squares = np.einsum("ep,ep->p", parts, parts)
        power += squares[::2] + squares[1::2]
    if itc:
        phasors += (values * (1 / magnitudes)).sum(axis=0)
