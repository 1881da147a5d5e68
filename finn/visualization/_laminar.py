"""Current source density over depth and time."""

from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, time_series
from finn.core.types import ArrayLike
from finn.visualization._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_current_source_density(
    csd: ArrayLike,
    fs: float,
    spacing: float,
    *,
    start: float = 0.0,
    unit: str = "V/m²",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw current source density as an image, with sinks in blue and the first contact on top.

    Parameters
    ----------
    csd : array-like, shape (channels, samples)
        From `finn.basic.current_source_density`, usually of an average over events.
    fs
        Sampling rate in Hz.
    spacing
        Of the contacts, in metres. Depth counts from the probe's first contact, which has no row.
    start
        The time of the first sample, in seconds.
    unit
        For the colour bar.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.visualization import plot_current_source_density
    >>> plot_current_source_density(np.eye(6, 50), 1000, 50e-6).get_ylabel()
    'Depth (µm)'
    """
    array, fs = time_series(csd, "csd"), checks.positive("fs", fs)
    if len(array.shape) != 2:
        raise ValueError(f"csd must have shape (channels, samples), got {tuple(array.shape)}.")
    values, microns = float_copy(array), 1e6 * checks.positive("spacing", spacing)
    times = checks.number("start", start) + np.array([-0.5, values.shape[1] - 0.5]) / fs
    limit = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    ax = axes_or_new(ax, (5.5, 4))
    extent = (times[0], times[1], (len(values) + 0.5) * microns, microns / 2)
    image = ax.imshow(values, "RdBu_r", aspect="auto", extent=extent, vmin=-limit, vmax=limit)
    ax.locator_params("x", nbins=5)
    ax.set(xlabel="Time (s)", ylabel="Depth (µm)", facecolor="0.7")
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(f"Sink to source ({unit})" if unit else "Sink to source", parse_math=False)
    return ax
