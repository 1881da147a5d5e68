"""Spectrograms and scalograms."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.signal import Signal
from finn.core.types import Array, Band
from finn.spectral import Scalogram, Spectrogram
from finn.visualization._axes import axes_or_new
from finn.visualization._colour_scale import checked_limits
from finn.visualization._pick import one_of
from finn.visualization._power import decibels, power_label, use_log_frequency
from finn.visualization._power_image import PowerImage, cell_edges, mean_power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_DECIBELS = 60


def plot_spectrogram(
    spectrogram: Spectrogram,
    *,
    channel: int | tuple[int, ...] | None = None,
    start: float | None = None,
    stop: float | None = None,
    freq_range: Band | None = None,
    db: bool = True,
    log_freq: bool = False,
    limits: Sequence[float] | None = None,
    cmap: "str | Colormap" = "viridis",
    colorbar: bool = True,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw power over time and frequency.

    Parameters
    ----------
    spectrogram
        From `finn.spectral.multitaper_spectrogram`, in memory or on disk. A long one is averaged
        down to 2,000 columns. Gaps are left blank.
    channel
        Which signal, if there are several: an index, or one for each leading axis.
    start, stop
        In seconds. The axis is in minutes from ten minutes on, and in hours from one hour on.
    freq_range
        (low, high) in Hz.
    db
        Show ``10 * log10(power)``.
    log_freq
        Use a logarithmic frequency axis, which leaves out 0 Hz.
    limits
        (low, high) of the colours, in the unit shown. By default from the 5th percentile of all
        values to the 90th of the columns' peaks, which artifacts do not move; at most 60 dB.
    cmap, colorbar
        A Matplotlib colour map, and whether to add its scale.
    unit
        The name of the data's unit, for the label.
    ax
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from finn.spectral import multitaper_spectrogram
    >>> noise = np.random.default_rng(0).standard_normal(2 * 3600 * 20)
    >>> plot_spectrogram(multitaper_spectrogram(noise, 20, step=5)).get_xlabel()
    'Time (h)'
    """
    if not isinstance(spectrogram, Spectrogram):
        raise TypeError(f"spectrogram must be a Spectrogram, got {type(spectrogram).__name__}.")
    image = _image(spectrogram, channel, start, stop, freq_range, log_freq)
    label = power_label(unit, db, density=True) if colorbar else None
    return _draw(image, db, log_freq, limits, cmap, label, ax)


def plot_scalogram(
    scalogram: Scalogram,
    *,
    channel: int | tuple[int, ...] | None = None,
    start: float | None = None,
    stop: float | None = None,
    freq_range: Band | None = None,
    db: bool = True,
    log_freq: bool = True,
    limits: Sequence[float] | None = None,
    cone: bool = True,
    cmap: "str | Colormap" = "viridis",
    colorbar: bool = True,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the power of wavelet coefficients over time and frequency.

    Parameters
    ----------
    scalogram
        From `finn.spectral.cwt`, `synchrosqueeze` or `conceft`, with any kind of output.
    cone
        Shade the cone of influence at both ends.
        The other options are those of `plot_spectrogram`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from finn.spectral import cwt
    >>> plot_scalogram(cwt(np.random.default_rng(0).standard_normal(1000), 250)).get_yscale()
    'log'
    """
    if not isinstance(scalogram, Scalogram):
        raise TypeError(f"scalogram must be a Scalogram, got {type(scalogram).__name__}.")
    image = _image(scalogram, channel, start, stop, freq_range, log_freq)
    label = power_label(unit, db, density=False) if colorbar else None
    ax = _draw(image, db, log_freq, limits, cmap, label, ax)
    if cone:
        _shade_cone(ax, scalogram, image)
    return ax


def _image(
    result: Spectrogram | Scalogram,
    channel: Any,
    start: float | None,
    stop: float | None,
    freq_range: Band | None,
    log_freq: bool,
) -> PowerImage:
    values = Signal(result.power if isinstance(result, Spectrogram) else result.values)
    index = tuple(slice(i, i + 1) for i in one_of(values.row_shape[:-1], channel))
    times = result.times
    first = times[0] if start is None else checks.number("start", start)
    last = times[-1] if stop is None else checks.number("stop", stop)
    columns = bins_in_band(times, (first, last))
    if columns.start >= columns.stop:
        raise ValueError(
            f"No time lies from start={start} to stop={stop}: the result goes from {times[0]:g} "
            f"to {times[-1]:g} s."
        )

    freqs, rows = np.unique(result.freqs, return_index=True)
    if freq_range is not None:
        rows = rows[bins_in_band(freqs, checks.band("freq_range", freq_range))]
    rows = rows[result.freqs[rows] > 0] if log_freq else rows
    if not rows.size:
        raise ValueError(
            f"No frequency can be shown with freq_range={freq_range}: the result goes from "
            f"{freqs[0]:g} to {freqs[-1]:g} Hz."
        )
    edges = cell_edges(result.freqs[rows], log_freq).clip(min=0)
    squared = isinstance(result, Spectrogram) or result.output == "power"
    return mean_power(values, index, rows, columns, squared=squared, freq_edges=edges, times=times)


def _draw(
    image: PowerImage,
    db: bool,
    log_freq: bool,
    limits: Sequence[float] | None,
    cmap: "str | Colormap",
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    shown = decibels(image.power) if db else image.power
    low, high = _robust_limits(shown, db) if limits is None else checked_limits(limits)
    shown = np.where(shown == -math.inf, low, shown)  # silence is not a gap
    name, seconds = _time_unit(image)
    edges = image.time_edges / seconds, image.freq_edges

    ax = axes_or_new(ax, (9, 3.8))
    mesh = ax.pcolormesh(*edges, shown, vmin=low, vmax=high, cmap=cmap, rasterized=True)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.set(xlabel=f"Time ({name})", ylabel="Frequency (Hz)")
    if log_freq:
        use_log_frequency(ax, "y")
    if label is not None:
        ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend="both").set_label(label, parse_math=False)
    return ax


def _time_unit(image: PowerImage) -> tuple[str, int]:
    duration = image.time_edges[-1] - image.time_edges[0]
    # Whole windows leave a little of an hour's recording unshown.
    return ("h", 3600) if duration > 3500 else ("min", 60) if duration > 590 else ("s", 1)


def _robust_limits(shown: Array, db: bool) -> tuple[float, float]:
    present = np.isfinite(shown)
    if not present.any():
        return 0, 1
    peaks = shown.max(axis=0, where=present, initial=-math.inf)[present.any(axis=0)]
    low, high = np.percentile(shown[present], 5), np.percentile(peaks, 90)
    if db:
        return np.clip(low, high - _MOST_DECIBELS, high - 1), high
    return (low, high) if low < high else (0, peaks.max() or 1)


def _shade_cone(ax: "Axes", scalogram: Scalogram, image: PowerImage) -> None:
    seconds, (begin, end) = _time_unit(image)[1], scalogram.times[[0, -1]]
    freqs = image.freq_edges[image.freq_edges > 0]
    widths = np.minimum(scalogram.cone[0] * scalogram.freqs[0] / freqs, (end - begin) / 2)
    style: dict[str, Any] = {"color": "white", "alpha": 0.5, "linewidth": 0}
    left, right = min(begin, image.time_edges[0]), max(end, image.time_edges[-1])
    ax.fill_betweenx(freqs, left / seconds, (begin + widths) / seconds, **style)
    ax.fill_betweenx(freqs, (end - widths) / seconds, right / seconds, **style)
