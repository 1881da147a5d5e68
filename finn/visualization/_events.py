"""Events on the signal in which they were found, and their mean waveform."""

from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.signal import Rows, Signal
from finn.core.types import Array, ArrayLike
from finn.visualization._axes import Index, axes_or_new
from finn.visualization._bursts import events_of, shade_events, thinned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot_events(
    events: "pd.DataFrame",
    data: ArrayLike,
    fs: float,
    *,
    channel: Index = None,
    start: float | None = None,
    stop: float | None = None,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one signal as it is, and shade its ripples, spindles or slow oscillations.

    Parameters
    ----------
    events
        A table from one of the searches in `finn.spectral`, or some of its rows.
    data, fs
        As they were given to it, though the data may be in another unit, or filtered.
    channel, start, stop, unit, ax
        As in `plot_bursts`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_slow_oscillations
    >>> from finn.visualization import plot_events
    >>> eeg = 6e-5 * np.sin(np.arange(6000) / 20)
    >>> plot_events(find_slow_oscillations(eeg, 100), 1e6 * eeg, 100, unit="µV").get_ylabel()
    'Amplitude (µV)'
    """
    source, fs = Signal.checked(data), checks.positive("fs", fs)
    first, last = checks.time_range(start, stop, fs, source.n_samples)
    own, rows, title = events_of("events", events, data, source, channel)
    times, values = thinned(source.read(rows, first, last)[0].astype(float), 0, last - first, fs)
    ax = axes_or_new(ax, (9, 3))
    ax.plot(times + first / fs, values, color="0.25", linewidth=0.7)
    shade_events(ax, own, (first / fs, last / fs), unit, title)
    return ax


def plot_event_average(
    events: "pd.DataFrame",
    data: ArrayLike,
    fs: float,
    *,
    channel: Index = None,
    align: str = "trough",
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean waveform of one signal's events, with its standard error.

    Parameters
    ----------
    events, data, fs, channel, unit, ax
        As in `plot_events`. The figure reaches the events' median duration to each side.
    align
        ``"trough"`` takes the trough of each event's own frequency that is nearest to its
        `peak_time`, so that the cycles do not cancel. ``"peak_time"`` takes that time itself.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_slow_oscillations
    >>> from finn.visualization import plot_event_average
    >>> eeg = 6e-5 * np.sin(np.arange(6000) / 20)
    >>> plot_event_average(find_slow_oscillations(eeg, 100), eeg, 100).get_xlabel()
    'Time from the trough (s)'
    """
    source, fs = Signal.checked(data), checks.positive("fs", fs)
    checks.choice("align", align, ("trough", "peak_time"))
    own, rows, title = events_of("events", events, data, source, channel)
    if align == "trough" and "freq" not in own:
        raise ValueError("events has no column freq to find troughs by. Pass align='peak_time'.")
    half = max(1, round(own["duration"].median() * fs)) if len(own) else 1
    centres = np.rint(own["peak_time"].to_numpy() * fs).astype(int)
    if align == "trough":
        periods = fs / own["freq"].to_numpy()
        centres = np.array(
            [_trough(source, rows, *each) for each in zip(centres, periods, strict=True)]
        )
    inside = centres[(centres >= half) & (centres < source.n_samples - half)]
    waves = np.array([source.read(rows, at - half, at + half + 1)[0] for at in inside], float)
    waves = waves.reshape(-1, 2 * half + 1)
    waves = waves[np.isfinite(waves).all(axis=1)]

    ax, times = axes_or_new(ax, (4.5, 3)), np.arange(-half, half + 1) / fs
    if len(waves):
        mean = waves.mean(axis=0)
        ax.plot(times, mean, color="C1")
    if len(waves) > 1:
        error = waves.std(axis=0, ddof=1) / np.sqrt(len(waves))
        ax.fill_between(times, mean - error, mean + error, color="C1", alpha=0.25, linewidth=0)
    ax.set(xlim=times[[0, -1]], title=f"{title}{': ' * bool(title)}{len(waves)} events")
    ax.locator_params("x", nbins=5)
    ax.set_xlabel(f"Time from the {'trough' if align == 'trough' else 'peak'} (s)")
    ax.set_ylabel(f"Amplitude ({unit})" if unit else "Amplitude", parse_math=False)
    return ax


def _trough(source: Signal, rows: Rows, centre: int, period: float) -> int:
    """The trough nearest to `centre` of a sine that is fitted to four periods around it."""
    half = min(round(2 * period), centre, source.n_samples - 1 - centre)
    samples: Array = source.read(rows, centre - half, centre + half + 1)[0].astype(float)
    sine = np.hanning(len(samples)) * np.exp(-2j * np.pi * np.arange(-half, half + 1) / period)
    phase = np.angle(-(samples - samples.mean()) @ sine)
    return centre - round(np.nan_to_num(phase) / (2 * np.pi) * period)
