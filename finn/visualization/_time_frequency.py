"""Spectrograms, scalograms and event-related power."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.signal import Signal
from finn.core.types import Array, Band
from finn.spectral import EventRelatedPower, Scalogram, Spectrogram
from finn.visualization._axes import Index, axes_or_new, name_of, one_of
from finn.visualization._scales import (
    checked_limits,
    colour_scale,
    decibels,
    power_label,
    use_log_frequency,
)
from finn.visualization._thinning import PowerImage, cell_edges, mean_power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_DECIBELS = 60


def plot_spectrogram(
    spectrogram: Spectrogram,
    *,
    channel: Index = None,
    start: float | None = None,
    stop: float | None = None,
    freq_range: Band | None = None,
    db: bool = True,
    normalize: bool = False,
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
        Which signal, if there are several: a name, an index, or one for each leading axis.
    start, stop
        In seconds, as the axis is. Its ticks read in minutes or hours when the view is long.
    freq_range
        (low, high) in Hz.
    db
        Show ``10 * log10(power)``.
    normalize
        Divide each frequency by its median over the time shown, so that weak ones show too.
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

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import multitaper_spectrogram
    >>> from finn.visualization import plot_spectrogram
    >>> noise = np.random.default_rng(0).standard_normal(2 * 3600 * 20)
    >>> plot_spectrogram(multitaper_spectrogram(noise, 20, step=5)).get_xlabel()
    'Time (h)'
    """
    if not isinstance(spectrogram, Spectrogram):
        raise TypeError(f"spectrogram must be a Spectrogram, got {type(spectrogram).__name__}.")
    index = one_of(tuple(spectrogram.power.shape[:-2]), channel, spectrogram.names)
    image = _image(spectrogram, index, start, stop, freq_range, log_freq)
    label = power_label(unit, db, density=True) if colorbar else None
    ax = _draw(image, db, normalize, log_freq, limits, cmap, label, ax)
    if spectrogram.names:
        ax.set_title(name_of(index, spectrogram.names))
    return ax


def plot_scalogram(
    scalogram: Scalogram,
    *,
    channel: Index = None,
    start: float | None = None,
    stop: float | None = None,
    freq_range: Band | None = None,
    db: bool = True,
    normalize: bool = False,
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
    channel, start, stop, freq_range, db, normalize, log_freq, limits, cmap, colorbar, unit, ax
        As in `plot_spectrogram`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import cwt
    >>> from finn.visualization import plot_scalogram
    >>> plot_scalogram(cwt(np.random.default_rng(0).standard_normal(1000), 250)).get_yscale()
    'log'
    """
    if not isinstance(scalogram, Scalogram):
        raise TypeError(f"scalogram must be a Scalogram, got {type(scalogram).__name__}.")
    index = one_of(tuple(scalogram.values.shape[:-2]), channel, scalogram.names)
    image = _image(scalogram, index, start, stop, freq_range, log_freq)
    label = power_label(unit, db, density=False) if colorbar else None
    ax = _draw(image, db, normalize, log_freq, limits, cmap, label, ax)
    if cone:
        _shade_cone(ax, scalogram, (scalogram.times[0], scalogram.times[-1]), image)
    if scalogram.names:
        ax.set_title(name_of(index, scalogram.names))
    return ax


def plot_event_related_power(
    result: EventRelatedPower,
    *,
    channel: Index = None,
    show: Literal["power", "itc"] = "power",
    log_freq: bool = True,
    limits: Sequence[float] | None = None,
    cone: bool = True,
    cmap: "str | Colormap | None" = None,
    colorbar: bool = True,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw power or inter-trial coherence around an event, which a dashed line marks.

    Parameters
    ----------
    result
        From `finn.spectral.event_related_power`. A bar along the bottom marks its baseline.
    show
        Power in dB, or the inter-trial coherence.
    limits
        (low, high) of the colours. By default they span the values outside the cone, and with a
        baseline they are centred on 0, so that a fall is blue and a rise is red.
    cone
        Shade the cone of influence of the epochs' ends.
    channel, log_freq, cmap, colorbar, unit, ax
        As in `plot_spectrogram`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import event_related_power
    >>> from finn.visualization import plot_event_related_power
    >>> epochs = np.random.default_rng(0).standard_normal((20, 600))
    >>> result = event_related_power(epochs, 200, freqs=[10, 20, 40], start=-1)
    >>> plot_event_related_power(result, show="itc").get_xlabel()
    'Time from the event (s)'
    """
    if not isinstance(result, EventRelatedPower):
        raise TypeError(f"result must be an EventRelatedPower, got {type(result).__name__}.")
    index = one_of(tuple(result.power.shape[:-2]), channel, result.names)
    values, label = _event_related_values(result, index, show, unit)
    freqs, rows = np.unique(result.freqs, return_index=True)
    times, columns = np.unique(result.times, return_index=True)
    shown = values[np.ix_(rows, columns)]
    image = PowerImage(shown, cell_edges(freqs, log_freq).clip(min=0), cell_edges(times, False))

    is_change = show == "power" and result.baseline is not None
    clear = (
        np.minimum(times - result.extent[0], result.extent[1] - times) >= result.cone[rows, None]
    )
    scaled = shown[clear] if clear.any() else shown
    if limits is None and not is_change:
        top = np.fmax.reduce(scaled, axis=None, initial=0)
        limits = (0, top or 1) if show == "itc" else _robust_limits(scaled.reshape(-1, 1), db=True)
    if cmap is None and not is_change:
        cmap = "viridis"
    scale = colour_scale(scaled, limits, cmap, is_change)
    ax = _paint(
        image, (scale.low, scale.high), scale.cmap, log_freq, label if colorbar else None, ax
    )

    ax.set_xlabel("Time from the event (s)")
    if cone:
        _shade_cone(ax, result, result.extent, image)
    ax.axvline(0, color="black", linestyle="--", linewidth=0.8)
    if result.baseline is not None:
        ax.axvspan(*result.baseline, ymax=0.015, color="black")
    if result.names:
        ax.set_title(name_of(index, result.names))
    return ax


def _event_related_values(
    result: EventRelatedPower, index: tuple[int, ...], show: str, unit: str
) -> tuple[Array, str]:
    """One channel's (freqs, times) as they are shown, and their label."""
    if checks.choice("show", show, ("power", "itc")) == "itc":
        if result.itc is None:
            raise ValueError("show='itc' needs a result that was made with itc=True.")
        return np.asarray(result.itc[index]), "Inter-trial coherence"
    power = np.asarray(result.power[index])
    if result.baseline is not None:
        return power, "Power against the baseline (dB)"
    label = power_label(unit, True, density=False)
    return power if result.average == "db" else decibels(power), label


def _image(
    result: Spectrogram | Scalogram,
    channel: tuple[int, ...],
    start: float | None,
    stop: float | None,
    freq_range: Band | None,
    log_freq: bool,
) -> PowerImage:
    values = Signal(result.power if isinstance(result, Spectrogram) else result.values)
    index = tuple(slice(i, i + 1) for i in channel)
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
    normalize: bool,
    log_freq: bool,
    limits: Sequence[float] | None,
    cmap: "str | Colormap",
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    from finn.visualization._time_axis import use_time_axis

    power = image.power
    if normalize:
        usual = [np.median(row[row > 0]) if (row > 0).any() else np.nan for row in power]
        power = power / np.array(usual)[:, None]
        label = label and f"Power against its median{' (dB)' * db}"
    shown = decibels(power) if db else power
    low, high = _robust_limits(shown, db) if limits is None else checked_limits(limits)
    shown = np.where(shown == -math.inf, low, shown)  # silence is not a gap
    ax = _paint(replace(image, power=shown), (low, high), cmap, log_freq, label, ax)
    use_time_axis(ax)
    return ax


def _paint(
    image: PowerImage,
    limits: tuple[float, float],
    cmap: "str | Colormap",
    log_freq: bool,
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    low, high = limits
    edges = image.time_edges, image.freq_edges

    ax = axes_or_new(ax, (9, 3.8))
    mesh = ax.pcolormesh(*edges, image.power, vmin=low, vmax=high, cmap=cmap, rasterized=True)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.set_ylabel("Frequency (Hz)")
    if log_freq:
        use_log_frequency(ax, "y")
    if label is not None:
        ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend="both").set_label(label, parse_math=False)
    return ax


def _robust_limits(shown: Array, db: bool) -> tuple[float, float]:
    present = np.isfinite(shown)
    if not present.any():
        return 0, 1
    peaks = shown.max(axis=0, where=present, initial=-math.inf)[present.any(axis=0)]
    low, high = np.percentile(shown[present], 5), np.percentile(peaks, 90)
    if db:
        return np.clip(low, high - _MOST_DECIBELS, high - 1), high
    return (low, high) if low < high else (0, peaks.max() or 1)


def _shade_cone(
    ax: "Axes", result: Scalogram | EventRelatedPower, ends: tuple[float, float], image: PowerImage
) -> None:
    begin, end = ends
    freqs = image.freq_edges[image.freq_edges > 0]
    widths = np.minimum(result.cone[0] * result.freqs[0] / freqs, (end - begin) / 2)
    style: dict[str, Any] = {"color": "white", "alpha": 0.5, "linewidth": 0}
    left, right = min(begin, image.time_edges[0]), max(end, image.time_edges[-1])
    ax.fill_betweenx(freqs, left, begin + widths, **style)
    ax.fill_betweenx(freqs, end - widths, right, **style)
    if isinstance(result, EventRelatedPower):  # a white veil does not show on a scale through white
        ax.plot(np.transpose([begin + widths, end - widths]), freqs, "k:", linewidth=0.8)
