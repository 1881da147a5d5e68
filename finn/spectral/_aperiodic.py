"""Splitting spectra into a power law and the peaks above it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like
from finn.core.containers import names_for
from finn.core.fft import bins_in_band
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.signal import Rows, Signal
from finn.core.stop_bands import in_stop_band
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, ArrayLike, Band
from finn.electrodes.names import channel_names
from finn.spectral._aperiodic_fit import FEWEST_BINS, fit_spectra

if TYPE_CHECKING:
    import pandas as pd

_VALUES_PER_TASK = 2**14
# Stop bands and peaks on the range's edges show within this factor of frequency beyond it.
_CONTEXT = 2.0
_LEAST_SNR = 3.5


@dataclass(frozen=True, eq=False)
class AperiodicFit(Labelled):
    """log10 power = offset − log10(knee + f ** exponent) + Gaussian peaks, for each spectrum.

    Attributes
    ----------
    offset, exponent, knee : ndarray, shape (...)
        The knee is 0 unless it was fitted. The spectrum bends at ``knee ** (1 / exponent)`` Hz.
    r_squared : ndarray, shape (...)
        The squared correlation of the whole model with log power.
    peaks : DataFrame
        One row for each peak, by spectrum and then by frequency. `index` counts the spectra as in
        ``exponent.ravel()``. `freq` is the centre in Hz, `height` how far the model lies above the
        aperiodic part there, in log10 power, and `width` is two standard deviations, in Hz. `snr`
        is its height over the floor nearby, divided by the spectrum's scatter.
        Names add the column `channel`.
    freqs : ndarray, shape (freqs,)
        The frequencies of the range, in Hz.
    power, periodic : ndarray, shape (..., freqs)
        The spectra that were fitted, and the sum of their peaks in log10 power.
    names
        The channels' names, or None.
    used : ndarray of bool, shape (..., freqs)
        False for the bins that were left out, because they lie in a filter's stop band.
    bridged : ndarray of bool, shape (...)
        Whether a peak on an edge of the range was replaced by the straight line between its feet.
        In a noisy spectrum the exponent can then be off by 0.1 or 0.2.
    """

    offset: Array
    exponent: Array
    knee: Array
    r_squared: Array
    peaks: "pd.DataFrame"
    freqs: Array
    power: Array
    periodic: Array
    names: list[str] | None = None
    used: Array | None = None
    bridged: Array | None = None

    def _axes(self) -> Axes:
        fields = {
            "exponent offset knee r_squared bridged": "...",
            "power periodic used": "... freq",
        }
        return Axes(fields, freq=self.freqs, channel=self.names)

    @property
    def aperiodic(self) -> Array:
        """The aperiodic part, shape (..., freqs), in the unit of `power`."""
        offset, exponent, knee = (
            np.asarray(each, float)[..., None] for each in (self.offset, self.exponent, self.knee)
        )
        return 10**offset / (knee + self.freqs**exponent)

    def peak_frequency(self, band: Band, *, min_snr: float = _LEAST_SNR) -> Array:
        """The frequency of each spectrum's highest peak in a band; NaN if it has none there.

        Parameters
        ----------
        band
            (low, high) in Hz.
        min_snr
            The least `snr` of a peak that counts. Noise alone seldom reaches the default; 0 takes
            every peak of the fit.
        """
        inside = self.peaks[self.peaks["freq"].between(*checks.band("band", band))]
        if "snr" in inside:  # a stored result may lack it
            inside = inside[inside["snr"] >= checks.number("min_snr", min_snr)]
        highest = inside.sort_values("height").drop_duplicates("index", keep="last")
        result = np.full(self.exponent.shape, np.nan, self.exponent.dtype)
        result.flat[highest["index"].to_numpy()] = highest["freq"].to_numpy()
        return result


def fit_aperiodic(
    freqs: ArrayLike,
    power: ArrayLike,
    *,
    freq_range: Band | None = None,
    max_peaks: int = 6,
    knee: bool = False,
    peak_widths: Band = (0.5, 12),
    min_height: float = 0.0,
    threshold: float = 2.0,
    names: Sequence[str] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> AperiodicFit:
    """Fit a power law with peaks above it to each spectrum (Donoghue et al. 2020).

    A first power law is laid along the spectrum's floor. Gaussian peaks are fitted to what lies
    above it, and the final power law to the spectrum less those peaks. Bins in the stop band of a
    filter, with its flanks, are left out.

    Parameters
    ----------
    freqs : array-like, shape (freqs,)
        In Hz, ascending.
    power : array-like, shape (..., freqs)
        Power, not its logarithm. A spectrum with a NaN or a 0 within the range gives NaN, and so
        does one with hardly any of the range outside a stop band.
    freq_range
        Fit only (low, high) Hz, both included. 0 Hz is always left out. Pass whole spectra: what
        lies beyond the range shows a filter, or a peak that the range's edge cuts through.
    max_peaks
        The most peaks for each spectrum.
    knee
        Let the spectrum level off towards low frequencies, as it does over a wide range.
    peak_widths
        The least and the greatest width of a peak, in Hz. Make the least as wide as the
        spectrum's smoothing, or a multitaper peak's flat top is split into two.
    min_height, threshold
        A peak must rise above both: a height in log10 power, and a number of standard deviations
        of what is still unexplained. The defaults, which are those of the paper's software, also
        find small peaks in noise; `peak_frequency` passes over those.
    names
        The channels' names, which the result keeps for its tables and plots.
    workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    AperiodicFit

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import fit_aperiodic
    >>> freqs = np.arange(2, 40, 0.5)
    >>> fit = fit_aperiodic(freqs, freqs**-1.5 * 10 ** np.exp(-((freqs - 10) ** 2) / 2))
    >>> print(f"exponent {fit.exponent:.1f}, peak at {fit.peak_frequency((8, 13)):.1f} Hz")
    exponent 1.5, peak at 10.0 Hz
    """
    every, kept, source = _checked_spectra(freqs, power, freq_range)
    axis = every[kept]
    seen = bins_in_band(every, (axis[0] / _CONTEXT, axis[-1] * _CONTEXT))
    inside = slice(kept.start - seen.start, kept.stop - seen.start)
    max_peaks = min(checks.integer("max_peaks", max_peaks, least=0), len(axis))
    narrowest, widest = checks.band("peak_widths", peak_widths)
    checks.positive("The least of peak_widths", narrowest)
    min_height = checks.not_negative("min_height", min_height)
    threshold = checks.not_negative("threshold", threshold)
    n_workers, shape = worker_count(workers), source.row_shape
    labels = channel_names(names_for(power, names), shape)
    dtype = compute_dtype(source.array.dtype)
    n_values = source.n_rows * (2 * len(axis) + 4 * max_peaks)
    require_memory(n_values * dtype.itemsize, "Fit fewer spectra at once.")
    spectra, periodic = np.empty((2, *shape, len(axis)), dtype)
    laws, peaks = np.empty((*shape, 4), dtype), np.empty((*shape, max_peaks, 4), dtype)
    used, bridged = np.empty(spectra.shape, bool), np.empty(shape, bool)

    def fit(rows: Rows) -> None:
        values = source.read(rows, seen.start, seen.stop).astype(float, order="C")
        if (values[:, inside] < 0).any():
            raise ValueError(
                "power has negative values. Pass power itself, not decibels or a logarithm."
            )
        passed = ~in_stop_band(every[seen], values)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log10(values)
        limits = ((narrowest / 2, widest / 2), min_height, threshold)
        fits = fit_spectra(every[seen], logs, passed, inside, bool(knee), max_peaks, *limits)
        parts = (values[:, inside], passed[:, inside], *fits)
        for whole, part in zip((spectra, used, laws, peaks, periodic, bridged), parts, strict=True):
            whole[rows.index] = part.reshape((*rows.shape, *part.shape[1:]))
        bar.advance(rows.count)

    with Progress(source.n_rows, "Aperiodic fits", progress) as bar:
        run_tasks(
            fit, list(source.row_groups(max(1, _VALUES_PER_TASK // len(every[seen])))), n_workers
        )
    offset, exponent, bend, r_squared = (laws[..., column].copy() for column in range(4))
    table = _peak_table(peaks.reshape(source.n_rows, max_peaks, 4), labels)
    return AperiodicFit(
        offset, exponent, bend, r_squared, table, axis, spectra, periodic, labels, used, bridged
    )


def _checked_spectra(
    freqs: ArrayLike, power: ArrayLike, freq_range: Band | None
) -> tuple[Array, slice, Signal]:
    """All frequencies, those to fit, and the spectra."""
    axis = np.array(real_array_like(freqs, "freqs"), float)
    spectra = real_array_like(power, "power")
    if axis.ndim != 1 or tuple(spectra.shape[-1:]) != axis.shape:
        raise ValueError(
            "freqs must have shape (freqs,) and power (..., freqs), got "
            f"{axis.shape} and {tuple(spectra.shape)}."
        )
    if 0 in spectra.shape:
        raise ValueError(f"power is empty: its shape is {tuple(spectra.shape)}.")
    if not (np.isfinite(axis).all() and (np.diff(axis) > 0).all()):
        raise ValueError("freqs must be finite and ascend, without repeats.")
    low, high = (0, math.inf) if freq_range is None else checks.band("freq_range", freq_range)
    kept = slice(0, len(axis)) if freq_range is None else bins_in_band(axis, (low, high))
    kept = slice(max(kept.start, int(np.searchsorted(axis, 0, side="right"))), kept.stop)
    if len(axis[kept]) < FEWEST_BINS:
        raise ValueError(
            f"A fit needs at least {FEWEST_BINS} frequencies above 0 Hz, got {len(axis[kept])}. "
            f"freqs goes from {axis[0]:g} to {axis[-1]:g} Hz: widen freq_range, or take the "
            "spectra from longer windows."
        )
    return axis, kept, Signal(spectra)


def _peak_table(peaks: Array, names: list[str] | None) -> "pd.DataFrame":
    """The table of peaks, from (spectra, peaks, 4), which is NaN where there are none."""
    import pandas as pd

    index, order = np.nonzero(np.isfinite(peaks[..., 0]))
    freq, height, width, snr = peaks[index, order].T
    table = pd.DataFrame(
        {"index": index, "freq": freq, "height": height, "width": width, "snr": snr}
    )
    return table if names is None else table.assign(channel=np.array(names)[index % len(names)])
