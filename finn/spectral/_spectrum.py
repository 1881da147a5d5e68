"""The multitaper spectrum of whole signals, and band power."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import centre, compute_dtype
from finn.core.errors import warn
from finn.core.fft import BATCH_BYTES, bins_in_band, borrow_fft
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._tapers import tapers

Detrend: TypeAlias = Literal["linear", "constant", "off"]

_DEFAULT_TIME_BANDWIDTH = 5.0


@dataclass(frozen=True)
class Spectrum:
    """A one-sided power density.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz, ascending.
    power : ndarray, shape (..., freqs)
        In unit²/Hz.
    half_bandwidth
        Each value is an average over this many Hz to either side.
    """

    freqs: Array
    power: Array
    half_bandwidth: float


def multitaper_spectrum(
    data: ArrayLike,
    fs: float,
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    detrend: Detrend = "linear",
    freq_range: Band | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """Estimate the power density of each signal with equally weighted tapers (Thomson 1982).

    Parameters
    ----------
    data : array-like, shape (..., samples)
        A signal with a gap gives NaN, and a flat one 0.
    fs
        Sampling rate in Hz.
    time_bandwidth, half_bandwidth
        The smoothing, as one or the other: ``time_bandwidth = duration * half_bandwidth``.
        The default is a `time_bandwidth` of 5.
    n_tapers
        By default ``floor(2 * time_bandwidth) - 1``.
    detrend
        What to remove first: a straight line, the mean, or nothing.
    freq_range
        Keep only (low, high) Hz, both included.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    Spectrum
        Its integral is the taper-weighted mean square of the detrended signal.

    Examples
    --------
    >>> tone = 2 * np.sin(2 * np.pi * 23 * np.arange(2000) / 200)
    >>> spectrum = multitaper_spectrum(tone, 200)
    >>> print(f"{np.average(spectrum.freqs, weights=spectrum.power):.1f} Hz")
    23.0 Hz
    """
    signal = Signal.checked(data)
    fs, n = checks.positive("fs", fs), signal.n_samples
    checks.choice("detrend", detrend, ("linear", "constant", "off"))
    dtype = compute_dtype(signal.array.dtype, precision)
    product = _time_bandwidth(time_bandwidth, half_bandwidth, n / fs)
    windows = tapers(n, product, n_tapers=n_tapers).windows.astype(dtype, copy=False)

    freqs = np.arange(n // 2 + 1) * fs / n
    kept = slice(None)
    if freq_range is not None:
        kept = bins_in_band(freqs, checks.band("freq_range", freq_range, fs))
    if not freqs[kept].size:
        raise ValueError(
            f"No frequency bin lies in the band {freq_range}: they are {fs / n:g} Hz apart. "
            "Widen the band or use a longer signal."
        )
    scale = np.full(len(freqs), 2 / (fs * len(windows)))
    scale[[0, -1] if n % 2 == 0 else 0] /= 2  # 0 Hz and Nyquist have no mirror image

    require_memory(signal.n_rows * freqs[kept].size * dtype.itemsize, "Pass a freq_range.")
    power = np.empty((*signal.row_shape, freqs[kept].size), dtype)

    def estimate(rows: Rows) -> None:
        detrended = np.empty((rows.count, n), dtype)
        whole = _detrend(signal.read(rows, 0, n), detrend, detrended)
        total = np.zeros((rows.count, power.shape[-1]))
        with borrow_fft(detrended.shape, dtype) as plan:
            for window in windows:
                np.multiply(detrended, window, out=plan.samples)
                spectra = plan.forward()[:, kept]
                total += np.square(spectra.real, dtype=float) + np.square(spectra.imag, dtype=float)
        total[~whole] = np.nan
        power[rows.index] = (total * scale[kept]).reshape(*rows.shape, -1)
        bar.advance(rows.count)

    groups = list(signal.row_groups(max(1, BATCH_BYTES // (n * dtype.itemsize))))
    with Progress(signal.n_rows, "Spectra", progress) as bar:
        run_tasks(estimate, groups, worker_count(workers))
    return Spectrum(freqs[kept], power, product * fs / n)


def band_power(
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    detrend: Detrend = "linear",
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Integrate the multitaper density over a band.

    Parameters
    ----------
    data : array-like, shape (..., samples)
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz, both included. A band narrower than the smoothing gives a warning.
        The other options are those of `multitaper_spectrum`.

    Returns
    -------
    ndarray, shape (...)
        In unit². A sine of amplitude A inside the band gives A²/2.

    Examples
    --------
    >>> tone = 2 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)
    >>> print(f"{band_power(tone, 200, (8, 13)):.2f}")
    2.00
    """
    signal = Signal.checked(data)
    fs = checks.positive("fs", fs)
    low, high = checks.band("band", band, fs)
    spectrum = multitaper_spectrum(
        signal.array,
        fs,
        time_bandwidth=time_bandwidth,
        half_bandwidth=half_bandwidth,
        n_tapers=n_tapers,
        detrend=detrend,
        freq_range=(low, high),
        precision=precision,
        workers=workers,
        progress=progress,
    )
    if 2 * spectrum.half_bandwidth > (high - low) * (1 + 1e-9):
        warn(
            f"The smoothing is {2 * spectrum.half_bandwidth:g} Hz wide, more than the band "
            f"{low:g}-{high:g} Hz, so power leaks in and out. Use longer segments, a wider band "
            "or less smoothing."
        )
    return spectrum.power.sum(axis=-1) * (fs / signal.n_samples)


def _time_bandwidth(product: float | None, half_bandwidth: float | None, duration: float) -> float:
    if half_bandwidth is None:
        return _DEFAULT_TIME_BANDWIDTH if product is None else product
    if product is not None:
        raise ValueError("Give time_bandwidth or half_bandwidth, not both: each sets the other.")
    if checks.positive("half_bandwidth", half_bandwidth) * duration < 1 - 1e-9:
        raise ValueError(
            f"half_bandwidth must be at least {1 / duration:g} Hz for {duration:g} s of data, "
            f"got {half_bandwidth:g}."
        )
    return half_bandwidth * duration


def _detrend(rows: Array, mode: Detrend, out: Array) -> Array:
    """Write the detrended rows to `out`, and return which have no gap; the others become 0."""
    whole = centre(rows, out)
    if mode == "off":
        out[whole] = rows[whole]
    elif mode == "linear":
        ramp = np.linspace(-1, 1, out.shape[1])
        ramp = (ramp / np.linalg.norm(ramp)).astype(out.dtype)
        out -= np.einsum("rt,t->r", out, ramp)[:, None] * ramp
    return whole
