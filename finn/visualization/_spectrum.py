"""Power spectra, and their aperiodic fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.types import Array, Band
from finn.spectral import AperiodicFit, Spectrum
from finn.visualization._axes import Index, axes_or_new, name_of, one_of, plain_legend, renamed
from finn.visualization._scales import decibels, power_label, use_log_frequency
from finn.visualization._thinning import COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 20


def plot_spectrum(
    spectrum: Spectrum,
    *,
    names: Sequence[str] | str | None = None,
    freq_range: Band | None = None,
    db: bool = True,
    log_freq: bool = False,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a line for each signal's power density, in its confidence band if it has one.

    Parameters
    ----------
    spectrum
        From `finn.spectral.multitaper_spectrum`. A long one is thinned to its local extremes, so
        narrow peaks stay visible.
    names
        One for each signal, for a legend. By default those that the spectrum has, up to 20.
    freq_range
        (low, high) in Hz.
    db
        Show ``10 * log10(power)``.
    log_freq
        Use a logarithmic frequency axis, which leaves out 0 Hz.
    unit
        The name of the data's unit, for the label.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import multitaper_spectrum
    >>> from finn.visualization import plot_spectrum
    >>> noise = np.random.default_rng(0).standard_normal(1000)
    >>> plot_spectrum(multitaper_spectrum(noise, 250, confidence=0.95), unit="µV").get_ylabel()
    'Power (dB re 1 µV²/Hz)'
    """
    if not isinstance(spectrum, Spectrum):
        raise TypeError(f"spectrum must be a Spectrum, got {type(spectrum).__name__}.")
    band = (0, spectrum.freqs[-1]) if freq_range is None else checks.band("freq_range", freq_range)
    shown = bins_in_band(spectrum.freqs, band)
    shown = slice(max(shown.start, int(log_freq and spectrum.freqs[0] == 0)), shown.stop)
    freqs = spectrum.freqs[shown]
    if len(freqs) < 2:
        raise ValueError(
            f"A line needs 2 frequencies, but the spectrum has {len(freqs)} from {band[0]:g} to "
            f"{band[1]:g} Hz."
        )
    starts = _group_starts(freqs, log_freq)

    def reduced(values: Array, bound: np.ufunc) -> Array:
        rows = bound.reduceat(
            np.asarray(values[..., shown]).reshape(-1, len(freqs)), starts, axis=1
        )
        return decibels(rows) if db else rows

    positions, lines = freqs, reduced(spectrum.power, np.fmax)
    centres = np.add.reduceat(freqs, starts) / np.diff(starts, append=len(freqs))
    if len(starts) < len(freqs):
        lines = np.stack([reduced(spectrum.power, np.fmin), lines], axis=-1).reshape(len(lines), -1)
        positions = centres.repeat(2)
    labels = [names] if isinstance(names, str) else names
    labels = labels if labels is None else renamed(spectrum.names, labels)
    if labels is None and len(spectrum.names or ()) == len(lines) <= _MOST_NAMED:
        labels = spectrum.names
    if labels is not None and len(labels) != len(lines):
        raise ValueError(f"names must have one name for each of {len(lines)} signals, got {names}.")

    ax = axes_or_new(ax, (7, 3.6))
    drawn = ax.plot(positions, lines.T, linewidth=1)
    if spectrum.lower is not None and spectrum.upper is not None:
        limits = reduced(spectrum.lower, np.fmin), reduced(spectrum.upper, np.fmax)
        for line, lower, upper in zip(drawn, *limits, strict=True):
            ax.fill_between(centres, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    if log_freq:
        use_log_frequency(ax, "x")
    ax.margins(x=0)
    ax.set_xlabel("Frequency (Hz)")
    ax.set_ylabel(power_label(unit, db, density=True), parse_math=False)
    ax.grid(True, alpha=0.3)
    if labels is not None:
        for line, label in zip(drawn, labels, strict=True):
            line.set_label(str(label))
        named = [line for line in ax.lines if line in drawn or str(line.get_label())[:1] != "_"]
        plain_legend(ax, named, loc="upper right", ncols=-(-len(named) // 10))
    return ax


def plot_aperiodic(
    fit: AperiodicFit,
    *,
    channel: Index = None,
    log_freq: bool = True,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a spectrum with its aperiodic part, and the peaks that were found above that.

    Parameters
    ----------
    fit
        From `finn.spectral.fit_aperiodic`.
    channel
        Which spectrum, if there are several: a name, an index, or one for each leading axis.
    log_freq
        Use a logarithmic frequency axis, on which a power law is a straight line.
    unit
        The name of the data's unit, for the label.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import fit_aperiodic
    >>> from finn.visualization import plot_aperiodic
    >>> freqs = np.arange(2, 40, 0.5)
    >>> plot_aperiodic(fit_aperiodic(freqs, freqs**-2)).lines[-1].get_label()
    'Aperiodic, exponent 2.00'
    """
    if not isinstance(fit, AperiodicFit):
        raise TypeError(f"fit must be an AperiodicFit, got {type(fit).__name__}.")
    index = one_of(tuple(fit.exponent.shape), channel, fit.names)
    floor = decibels(fit.aperiodic[index])
    model = floor + 10 * fit.periodic[index]

    ax = axes_or_new(ax, (6, 3.8))
    ax.fill_between(fit.freqs, floor, model, color="C1", alpha=0.2, linewidth=0)
    ax.plot(fit.freqs, decibels(fit.power[index]), color="0.2", linewidth=1, label="Spectrum")
    ax.plot(fit.freqs, model, color="C1", label=f"With peaks, R² {fit.r_squared[index]:.2f}")
    ax.plot(fit.freqs, floor, "C0--", label=f"Aperiodic, exponent {fit.exponent[index]:.2f}")
    if log_freq:
        use_log_frequency(ax, "x")
    ax.set(xlim=fit.freqs[[0, -1]], xlabel="Frequency (Hz)")
    ax.set_ylabel(power_label(unit, True, density=True), parse_math=False)
    ax.grid(True, alpha=0.3)
    plain_legend(ax, ax.lines[-3:], loc="lower left")
    if fit.names:
        ax.set_title(name_of(index, fit.names))
    return ax


def _group_starts(freqs: Array, log_freq: bool) -> Array:
    """The first bin of each group that shares a column of the screen."""
    if len(freqs) <= 2 * COLUMNS:
        return np.arange(len(freqs))
    borders = (np.geomspace if log_freq else np.linspace)(freqs[0], freqs[-1], COLUMNS + 1)
    return np.unique(np.searchsorted(freqs, borders[:-1]))
