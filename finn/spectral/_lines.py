"""Thomson's F-test for sinusoids in noise."""

import functools
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.signal import Signal
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._multitaper import Detrend, Multitaper, time_bandwidth_of
from finn.spectral._tapers import choose_tapers


@dataclass(frozen=True, eq=False)
class LineTest:
    """The evidence for a steady sinusoid at each frequency.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz, ascending.
    statistic : ndarray, shape (..., freqs)
        F, with 2 and ``2 * n_tapers - 2`` degrees of freedom.
    p : ndarray, shape (..., freqs)
        Not corrected for the number of frequencies.
    amplitude : ndarray, shape (..., freqs)
        Of the sinusoid that fits best, in the unit of the data.
    half_bandwidth
        Whatever else lies within this many Hz counts as noise, other lines too.
    time_bandwidth, n_tapers
        As they were used.
    """

    freqs: Array
    statistic: Array
    p: Array
    amplitude: Array
    half_bandwidth: float
    time_bandwidth: float
    n_tapers: int


def line_test(
    data: ArrayLike,
    fs: float,
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    detrend: Detrend = "linear",
    min_nfft: int | None = None,
    freq_range: Band | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> LineTest:
    """Test each frequency for a sinusoid of constant amplitude and phase (Thomson 1982).

    Parameters
    ----------
    data : array-like, shape (..., samples)
        A signal with a gap gives NaN, and so do F and p of a flat one.
    fs
        Sampling rate in Hz.
    min_nfft
        By default four times the samples: the test is so sharp that it misses a line that lies
        halfway between the bins of an unpadded transform.
        The other options are those of `multitaper_spectrum`.

    Returns
    -------
    LineTest
        NaN at 0 Hz and Nyquist, where a sinusoid has no phase of its own.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal(5000)
    >>> lines = line_test(noise + np.sin(2 * np.pi * 50 * np.arange(5000) / 500), 500)
    >>> best = np.nanargmin(lines.p)
    >>> print(f"{lines.freqs[best]:.1f} Hz, amplitude {lines.amplitude[best]:.1f}")
    50.0 Hz, amplitude 1.0
    """
    signal = Signal.checked(data)
    fs, n = checks.positive("fs", fs), signal.n_samples
    product = time_bandwidth_of(time_bandwidth, half_bandwidth, n / fs)
    tapers = choose_tapers(n, product, n_tapers, min_concentration, periodic=False)
    if tapers.count < 2:
        raise ValueError("The F-test needs at least 2 tapers; raise time_bandwidth.")
    nfft = 4 * n if min_nfft is None else max(n, checks.integer("min_nfft", min_nfft, least=0))
    dtype = compute_dtype(signal.array.dtype, precision)
    multitaper = Multitaper(tapers, fs, nfft, freq_range, detrend, dtype)
    statistic, p, amplitude = multitaper.of_whole_rows(
        functools.partial(_fit_lines, multitaper), 3, signal, workers, progress
    )
    resolution = (multitaper.half_bandwidth, tapers.time_bandwidth, tapers.count)
    return LineTest(multitaper.freqs, statistic, p, amplitude, *resolution)


def _fit_lines(multitaper: Multitaper, windows: Array) -> tuple[Array, Array, Array]:
    """Regress the tapers' spectra on the tapers' sums, which is what a line would give."""
    detrended, whole = multitaper.detrended(windows)
    shape = (len(windows), len(multitaper.freqs))
    projection, total = np.zeros(shape, complex), np.zeros(shape)
    sums = np.empty(multitaper.tapers.count)
    for which, orders, tapers, spectra in multitaper.transforms(detrended):
        sums[orders] = tapers.sum(axis=1, dtype=float)
        projection[which] += np.einsum("wkf,k->wf", spectra, sums[orders])
        for part in (spectra.real, spectra.imag):
            total[which] += np.einsum("wkf,wkf->wf", part, part, dtype=float)
    projection[~whole] = projection[:, multitaper.real_bins] = np.nan

    norm, others = np.sum(sums**2), len(sums) - 1
    explained = np.abs(projection) ** 2 / norm
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = explained / np.maximum(total - explained, 0)
    p = np.maximum((1 + ratio) ** -others, np.finfo(multitaper.dtype).tiny)
    return others * ratio, p, 2 * np.sqrt(explained / norm)
