"""Multitaper estimates of whole signals: the spectrum, and the F-test for lines."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.containers import unpack_epochs
from finn.core.errors import warn
from finn.core.fft import BATCH_BYTES, bin_weights
from finn.core.results import Axes, Labelled
from finn.core.signal import Signal
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.electrodes.names import channel_names
from finn.spectral._multitaper import (
    USUAL_TIME_BANDWIDTH,
    Density,
    Detrend,
    Multitaper,
    Weighting,
    default_time_bandwidth,
    time_bandwidth_of,
)
from finn.spectral._tapers import choose_tapers


@dataclass(frozen=True, eq=False)
class Spectrum(Labelled):
    """A one-sided power density.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz, ascending.
    power : ndarray, shape (..., freqs)
        In unit²/Hz.
    half_bandwidth
        Each value is an average over this many Hz to either side, however close `freqs` are.
    time_bandwidth, n_tapers
        As they were used.
    lower, upper : ndarray, shape (..., freqs), or None
        The confidence interval of `power`, if one was asked for.
    names
        The channels' names, or None.
    fs, spacing
        The sampling rate and the distance between bins, in Hz.
    n_windows : ndarray, shape (...), or None
        From `welch_spectrum`: how many windows without a gap were averaged.
    """

    freqs: Array
    power: Array
    half_bandwidth: float
    time_bandwidth: float
    n_tapers: int
    lower: Array | None = None
    upper: Array | None = None
    names: list[str] | None = None
    fs: float | None = None
    spacing: float | None = None
    n_windows: Array | None = None

    def _axes(self) -> Axes:
        fields = {"power lower upper": "... freq", "n_windows": "..."}
        return Axes(fields, freq=self.freqs, channel=self.names)

    def band_power(self, band: Band, *, without: Sequence[Band] = ()) -> Array:
        """The integral of `power` over a band, in unit², with the shape (...).

        Each bin counts by its share that lies in the band, so that bands add up.

        Parameters
        ----------
        band
            (low, high) in Hz.
        without
            Stretches (low, high) to leave out, such as a mains line or a notch.
        """
        fs, freqs = self.fs or np.inf, self.freqs
        spacing = self.spacing or float(freqs[1] - freqs[0])
        low, high = checks.band("band", band, fs)
        reach = spacing * (0.5 + 1e-6)
        if low < freqs[0] - reach or high > freqs[-1] + reach:
            raise ValueError(
                f"band is {low:g}-{high:g} Hz, but the spectrum only has {freqs[0]:g} to "
                f"{freqs[-1]:g} Hz. Give it a wider freq_range."
            )
        gaps = [checks.band("Each of without", each) for each in without]
        weights = bin_weights(freqs, spacing, fs, (low, high), gaps).astype(self.power.dtype)
        used = np.flatnonzero(weights)
        return np.einsum("...f,f->...", self.power[..., used], weights[used])


def multitaper_spectrum(
    data: ArrayLike,
    fs: float | None = None,
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    periodic: bool = False,
    weighting: Weighting = "auto",
    detrend: Detrend = "linear",
    min_nfft: int = 0,
    freq_range: Band | None = None,
    confidence: float | None = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """Estimate the power density of each signal as a whole (Thomson 1982).

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        A signal with a gap gives NaN; `welch_spectrum` skips gaps. A flat one gives 0, unless
        ``detrend="off"`` keeps its level.
    fs
        Sampling rate in Hz. Epochs bring their own.
    time_bandwidth, half_bandwidth
        The smoothing, as one or the other: ``time_bandwidth = duration * half_bandwidth``.
        The default is a `half_bandwidth` of 1 Hz, as far as a `time_bandwidth` of 1.5 to 5 allows.
    n_tapers, min_concentration, periodic
        As in `tapers`.
    weighting
        ``"auto"`` weighs the tapers equally, except where power would leak in from stronger
        frequencies: there it uses only tapers that do not leak. ``"unity"`` always weighs them
        equally, ``"eigen"`` by their concentrations, and ``"adaptive"`` as Percival and Walden
        (1993, pp. 368-370) do. With `confidence`, ``"auto"`` is ``"adaptive"``.
    detrend
        What to remove first: a straight line, the mean, or nothing.
    min_nfft
        Pad a shorter signal with zeros to this length. It adds bins, but no resolution.
    freq_range
        Keep only (low, high) Hz, both included.
    confidence
        A level such as 0.95, for an interval at each frequency from the jackknife over tapers
        (Thomson and Chave 1991).
    names
        The channels' names, which the result keeps for its tables and plots.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    Spectrum
        With fixed weights, its integral is the taper-weighted mean square of the detrended signal.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import multitaper_spectrum
    >>> tone = 2 * np.sin(2 * np.pi * 23 * np.arange(2000) / 200)
    >>> spectrum = multitaper_spectrum(tone, 200)
    >>> print(f"{np.average(spectrum.freqs, weights=spectrum.power):.1f} Hz")
    23.0 Hz
    """
    data, fs, names, _ = unpack_epochs(data, fs, names)
    signal = Signal.checked(data)
    n, labels = signal.n_samples, channel_names(names, signal.row_shape)
    product = time_bandwidth_of(
        time_bandwidth, half_bandwidth, n / fs, default_time_bandwidth(n / fs)
    )
    tapers = choose_tapers(n, product, n_tapers, min_concentration, periodic)
    nfft = max(n, checks.integer("min_nfft", min_nfft, least=0))
    dtype = compute_dtype(signal.array.dtype, precision)
    multitaper = Multitaper(tapers, fs, nfft, freq_range, detrend, dtype, signal.n_rows)
    density = Density(multitaper, weighting, confidence)
    power, *limits = multitaper.of_whole_rows(density, density.n_results, signal, workers, progress)
    _warn_if_all_is_lost(power, signal, "welch_spectrum and band_power skip gaps.")
    resolution = (multitaper.half_bandwidth, tapers.time_bandwidth, tapers.count)
    lower, upper = limits or (None, None)
    return Spectrum(multitaper.freqs, power, *resolution, lower, upper, labels, fs, fs / nfft)


def _warn_if_all_is_lost(result: Array, signal: Signal, remedy: str) -> None:
    """Warn if gaps made the whole result NaN, though most of the data is there."""
    if not np.isnan(result[..., result.shape[-1] // 2]).all():
        return
    for rows in signal.row_groups(max(1, BATCH_BYTES // signal.n_samples)):
        missing = 1 - np.isfinite(signal.read(rows, 0, signal.n_samples)).mean(axis=1).max()
        if 0 < missing <= 0.5:
            warn(
                "The whole result is NaN: a signal's spectrum needs all of its samples, and every "
                f"signal has a gap, though one lacks only {100 * missing:.2g}% of them. {remedy}"
            )
            return


@dataclass(frozen=True, eq=False)
class LineTest(Labelled):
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
    names
        The channels' names, or None.
    """

    freqs: Array
    statistic: Array
    p: Array
    amplitude: Array
    half_bandwidth: float
    time_bandwidth: float
    n_tapers: int
    names: list[str] | None = None

    def _axes(self) -> Axes:
        return Axes({"statistic p amplitude": "... freq"}, freq=self.freqs, channel=self.names)


def line_test(
    data: ArrayLike,
    fs: float | None = None,
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    detrend: Detrend = "linear",
    min_nfft: int | None = None,
    freq_range: Band | None = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> LineTest:
    """Test each frequency for a sinusoid of constant amplitude and phase (Thomson 1982).

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        A signal with a gap gives NaN, and so do F and p of a flat one.
    fs
        Sampling rate in Hz. Epochs bring their own.
    min_nfft
        By default four times the samples: the test is so sharp that it misses a line that lies
        halfway between the bins of an unpadded transform.
    time_bandwidth, half_bandwidth, n_tapers, min_concentration, detrend, freq_range, names
        As in `multitaper_spectrum`, but the default is a `time_bandwidth` of 5.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    LineTest
        NaN at 0 Hz and Nyquist, where a sinusoid has no phase of its own.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import line_test
    >>> noise = np.random.default_rng(0).standard_normal(5000)
    >>> lines = line_test(noise + np.sin(2 * np.pi * 50 * np.arange(5000) / 500), 500)
    >>> best = np.nanargmin(lines.p)
    >>> print(f"{lines.freqs[best]:.1f} Hz, amplitude {lines.amplitude[best]:.1f}")
    50.0 Hz, amplitude 1.0
    """
    data, fs, names, _ = unpack_epochs(data, fs, names)
    signal = Signal.checked(data)
    n, labels = signal.n_samples, channel_names(names, signal.row_shape)
    product = time_bandwidth_of(time_bandwidth, half_bandwidth, n / fs, USUAL_TIME_BANDWIDTH)
    tapers = choose_tapers(n, product, n_tapers, min_concentration, periodic=False)
    if tapers.count < 2:
        raise ValueError("The F-test needs at least 2 tapers; raise time_bandwidth.")
    nfft = 4 * n if min_nfft is None else max(n, checks.integer("min_nfft", min_nfft, least=0))
    dtype = compute_dtype(signal.array.dtype, precision)
    multitaper = Multitaper(tapers, fs, nfft, freq_range, detrend, dtype, signal.n_rows)
    statistic, p, amplitude = multitaper.of_whole_rows(
        functools.partial(_fit_lines, multitaper), 3, signal, workers, progress
    )
    _warn_if_all_is_lost(amplitude, signal, "Pass finn.basic.segment(data, fs, seconds) instead.")
    resolution = (multitaper.half_bandwidth, tapers.time_bandwidth, tapers.count)
    return LineTest(multitaper.freqs, statistic, p, amplitude, *resolution, labels)


def _fit_lines(multitaper: Multitaper, windows: Array) -> tuple[Array, Array, Array]:
    """Regress the tapers' spectra on the tapers' sums, which is what a line would give."""
    detrended, whole = multitaper.detrended(windows)
    shape = (len(windows), len(multitaper.freqs))
    projection, total = np.zeros(shape, complex), np.zeros(shape)
    sums = np.empty(multitaper.tapers.count)
    for which, orders, tapers, every in multitaper.transforms(detrended):
        spectra = every[..., multitaper.kept]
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
