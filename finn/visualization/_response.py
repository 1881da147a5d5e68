"""The gain of a filter."""

from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.types import ArrayLike, Band
from finn.filters import frequency_response
from finn.visualization._axes import axes_or_new, plain_legend
from finn.visualization._thinning import COLUMNS, extremes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_frequency_response(
    taps: ArrayLike,
    fs: float,
    *,
    freq_range: Band | None = None,
    floor: float = -120,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the gain of FIR taps in dB against frequency.

    Parameters
    ----------
    taps : array-like, shape (n_taps,)
    fs
        Sampling rate in Hz.
    freq_range
        (low, high) in Hz; by default up to Nyquist.
    floor
        The lowest gain shown, in dB.
    label
        For a legend, when several filters share the axes.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn.filters import design_fir
    >>> from finn.visualization import plot_frequency_response
    >>> plot_frequency_response(design_fir(250, 8, 13), 250, freq_range=(0, 30)).get_ylabel()
    'Gain (dB)'
    """
    response = frequency_response(taps, fs)
    nyquist = response.freqs[-1]
    low, high = checks.band("freq_range", (0, nyquist) if freq_range is None else freq_range, fs)
    if low == high:
        raise ValueError(f"freq_range must have low below high, got {low:g} to {high:g} Hz.")
    inside = bins_in_band(response.freqs, (low, high))
    shown = slice(max(0, inside.start - 1), inside.stop + 1)  # so that the line meets the frame
    least = 10 ** (checks.number("floor", floor) / 20)
    freqs = response.freqs[shown]
    gain = 20 * np.log10(np.maximum(np.abs(response.gain[shown]), least / 10))
    if len(freqs) > 4 * COLUMNS:
        group = len(freqs) // (2 * COLUMNS)
        freqs, gain = extremes(freqs, group), extremes(gain, group)

    ax = axes_or_new(ax, (7, 3.6))
    top = max(gain.max() + 5, floor + 10, ax.get_ylim()[1] if ax.lines else -np.inf)
    (line,) = ax.plot(freqs, gain, linewidth=1, label=label)
    ax.set(xlim=(low, high), ylim=(floor, top), xlabel="Frequency (Hz)", ylabel="Gain (dB)")
    ax.grid(True, alpha=0.3)
    if label is not None:
        earlier = [each for each in ax.get_legend_handles_labels()[0] if each is not line]
        plain_legend(ax, [*earlier, line], loc="upper right")
    return ax
