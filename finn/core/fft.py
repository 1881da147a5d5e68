"""FFTW plans with their aligned buffers, lent to one thread at a time.

Fresh memory costs about as much as a transform, so plans and buffers are kept between calls.
"""

import functools
import importlib.machinery
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from finn.core.types import Array, Band, DType

# Smaller batches make threads queue for the GIL, and larger ones fall out of the caches.
BATCH_BYTES = 2_000_000

_KEPT_BYTES = 64 * 2**20
_KEPT_PLANS = 128
# Measuring plans gained nothing, and would make results differ from run to run.
_FLAGS = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")

_Key = tuple[tuple[int, ...], DType]


class Fft:
    """Unnormalised transforms along the last axis, between `samples` and `spectra`.

    Real samples have one-sided spectra. Each transform spoils the buffer that it reads.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DType) -> None:
        pyfftw = _pyfftw()
        self.key: _Key = (shape, dtype)
        self.samples: Array = pyfftw.zeros_aligned(shape, dtype)
        n_bins = shape[-1] if dtype.kind == "c" else shape[-1] // 2 + 1
        # FFTW uses its vector code only when every row starts on an aligned address.
        aligned = pyfftw.zeros_aligned((*shape[:-1], n_bins + -n_bins % 4), complex_dtype(dtype))
        self.spectra: Array = aligned[..., :n_bins]
        self.nbytes = self.samples.nbytes + self.spectra.nbytes
        self._forward = pyfftw.FFTW(self.samples, self.spectra, flags=_FLAGS)
        self._backward = pyfftw.FFTW(
            self.spectra, self.samples, direction="FFTW_BACKWARD", flags=_FLAGS
        )

    def forward(self) -> Array:
        self._forward.execute()
        return self.spectra

    def backward(self) -> Array:
        self._backward.execute()
        return self.samples

    def discard(self) -> None:
        """Free the plans now, so that the caller can do it under the planner's lock."""
        del self._forward, self._backward, self.samples, self.spectra


_idle: dict[Fft, int] = {}  # with their bytes; the most recently used is last
_lock = threading.Lock()  # FFTW may make or free only one plan at a time

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def borrow_fft(shape: tuple[int, ...], dtype: DType) -> Iterator[Fft]:
    """Borrow a plan for real or complex samples. Its buffers hold what the last borrower left."""
    plan = _take((shape, dtype))
    try:
        yield plan
    finally:
        with _lock:
            _idle[plan] = plan.nbytes
            while len(_idle) > _KEPT_PLANS or sum(_idle.values()) > _KEPT_BYTES:
                del _idle[oldest := next(iter(_idle))]
                oldest.discard()


def complex_dtype(dtype: DType) -> DType:
    return np.result_type(dtype, np.complex64)


@functools.lru_cache(maxsize=256)
def quick_length(least: int) -> int:
    """The first length from `least` on that has no prime factor above 5.

    SciPy's `next_fast_len` gives the same, but importing it takes longer than a small job.
    """
    powers = range(least.bit_length() + 1)
    odd = (3**threes * 5**fives for threes in powers for fives in powers)
    return min(factor << ((least - 1) // factor).bit_length() for factor in odd)


def bins_in_band(freqs: Array, band: tuple[float, float]) -> slice:
    """The bins of an ascending axis from low to high, both included despite rounding."""
    slack = 1e-9 * band[1]
    return slice(
        int(np.searchsorted(freqs, band[0] - slack, side="left")),
        int(np.searchsorted(freqs, band[1] + slack, side="right")),
    )


def bin_weights(
    freqs: Array, spacing: float, fs: float, band: Band, without: Sequence[Band] = ()
) -> Array:
    """The Hz by which each bin of a one-sided density counts in the integral over a band.

    A bin counts by its share that lies in `band` and in none of the stretches `without`.
    """
    low, high = np.maximum(freqs - spacing / 2, 0), np.minimum(freqs + spacing / 2, fs / 2)
    inside, start = np.zeros(len(freqs)), band[0]
    for first, last in (*sorted(map(tuple, without)), (band[1], band[1])):
        stop = min(first, band[1])
        inside += np.maximum(np.minimum(high, stop) - np.maximum(low, start), 0)
        start = max(start, last)
    # The bins at 0 Hz and at Nyquist are half as wide, but their density is not doubled either.
    shares = inside / (high - low)
    return spacing * np.where(shares > 1e-9, shares, 0)


@functools.cache
def _pyfftw() -> Any:
    """pyFFTW's compiled module alone. The package would import SciPy and Dask: half a second."""
    package = None if "pyfftw" in sys.modules else importlib.util.find_spec("pyfftw")
    if package is not None:
        folders = package.submodule_search_locations
        spec = importlib.machinery.PathFinder.find_spec("pyfftw.pyfftw", folders)
        if spec is not None and spec.loader is not None:
            with suppress(ImportError):  # as where the package must first show Windows its DLLs
                module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
                sys.modules.pop(spec.name, None)  # so that a later import binds it as usual
                return module
    return importlib.import_module("pyfftw")


def _take(key: _Key) -> Fft:
    with _lock:
        for plan in reversed(_idle):
            if plan.key == key:
                del _idle[plan]
                return plan
        return Fft(*key)
