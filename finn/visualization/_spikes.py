"""The phases at which a unit fires."""

from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import real_array_like
from finn.core.types import ArrayLike
from finn.visualization._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_phase_histogram(
    phases: ArrayLike, *, n_bins: int = 18, ax: "Axes | None" = None
) -> "Axes":
    """Draw the share of a unit's spikes at each phase, over two cycles, under the rhythm's wave.

    Parameters
    ----------
    phases : array-like, shape (spikes,)
        In radians, with 0 at the peak: a row from `finn.spikes.spike_phases`. NaN is left out.
    n_bins
        In one cycle.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.visualization import plot_phase_histogram
    >>> plot_phase_histogram(np.random.default_rng(0).vonmises(1, 2, 500)).get_title()
    '500 spikes'
    """
    values = np.asarray(real_array_like(phases, "phases"), float)
    if sum(size > 1 for size in values.shape) > 1:
        raise ValueError(f"phases must be of one unit and channel, got shape {values.shape}.")
    values, n_bins = values[np.isfinite(values)], checks.integer("n_bins", n_bins, least=2)
    if (np.abs(values) > 2.001 * np.pi).any():
        raise ValueError(f"phases must be radians, but reach {np.abs(values).max():g}.")
    counts, _ = np.histogram(np.degrees(values) % 360, n_bins, (0, 360))
    shares = 100 * counts / max(1, len(values))

    ax, degrees = axes_or_new(ax, (4.5, 3)), np.arange(0, 721, 5)
    ax.stairs(np.tile(shares, 2), np.linspace(0, 720, 2 * n_bins + 1), fill=True, color="C0")
    ax.axhline(100 / n_bins, color="0.2", linewidth=0.8, linestyle="--")
    top = max(shares.max(), 100 / n_bins)
    ax.plot(degrees, top * (1.15 + 0.08 * np.cos(np.radians(degrees))), color="0.5")
    ax.set(xlim=(0, 720), ylim=(0, 1.3 * top), xticks=range(0, 721, 180))
    ax.set(xlabel="Phase (°)", ylabel="Spikes (%)", title=f"{len(values):,} spikes")
    return ax
