"""Bursts and other events on the signal in which they were found, and their mean waveform."""

from typing import TYPE_CHECKING

import numpy as np

from finn import basic, filters
from finn.core import checks
from finn.core.containers import names_for
from finn.core.signal import Rows, Signal
from finn.core.types import Array, ArrayLike, Band
from finn.visualization._axes import Index, axes_or_new, name_of, one_of, plain_legend
from finn.visualization._thinning import COLUMNS, extremes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot_bursts(
    bursts: "pd.DataFrame",
    data: ArrayLike,
    fs: float,
    band: Band,
    *,
    channel: Index = None,
    start: float | None = None,
    stop: float | None = None,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a band of one signal with its envelope and threshold, and shade its bursts.

    Parameters
    ----------
    bursts
        The table from `finn.spectral.find_bursts`, or some of its rows.
    data, fs, band
        As they were given to it.
    channel
        Which signal, if there are several: a name, an index, or one for each leading axis.
    start, stop
        In seconds; by default the whole signal.
    unit
        The name of the data's unit, for the label.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_bursts
    >>> from finn.visualization import plot_bursts
    >>> noise = np.random.default_rng(0).standard_normal(2000)
    >>> plot_bursts(find_bursts(noise, 200, (13, 30)), noise, 200, (13, 30), stop=5).get_xlabel()
    'Time (s)'
    """
    source, fs = Signal.checked(data), checks.positive("fs", fs)
    low, high = checks.band("band", band, fs)
    first, last = checks.time_range(start, stop, fs, source.n_samples)
    own, rows, title = _events_of("bursts", bursts, data, source, channel)
    samples = source.read(rows, 0, source.n_samples)[0]
    passed = filters.bandpass(samples, fs, low, high)

    ax = axes_or_new(ax, (9, 3))
    lines = [
        *ax.plot(*_thinned(passed, first, last, fs), color="0.6", linewidth=0.6),
        *ax.plot(*_thinned(basic.envelope(passed), first, last, fs), color="C0", linewidth=1.2),
    ]
    if "threshold" in bursts.attrs:
        position = rows.index[-1].start if rows.index else 0
        lines.append(ax.axhline(bursts.attrs["threshold"][position], color="C3", linewidth=0.8))
    for line, label in zip(
        lines, (f"{low:.3g}-{high:.3g} Hz", "Envelope", "Threshold"), strict=False
    ):
        line.set_label(label)
    _shade_events(ax, own, (first / fs, last / fs), unit, title)
    plain_legend(ax, lines, loc="lower right", ncols=len(lines))
    return ax


def _events_of(
    name: str, table: "pd.DataFrame", data: ArrayLike, source: Signal, channel: Index
) -> tuple["pd.DataFrame", Rows, str]:
    """The table's events in the signal that `channel` picks, that signal's row, and its name."""
    if not {"channel", "onset", "duration"} <= set(getattr(table, "columns", ())):
        raise TypeError(
            f"{name} must be a table from find_bursts or its like, got {type(table).__name__}."
        )
    names = _names(name, table, source.row_shape[-1] if source.row_shape else 1)
    names_for(data, names)  # refuses channels in another order
    index = one_of(source.row_shape, channel, names)
    *epoch, position = index or (0,)
    own = table[table["channel"] == (position if names is None else names[position])]
    if epoch and "epoch" in own:
        own = own[own["epoch"] == np.ravel_multi_index(epoch, source.row_shape[:-1])]
    return own, Rows(tuple(slice(i, i + 1) for i in index)), name_of(index, names)


def _shade_events(
    ax: "Axes", events: "pd.DataFrame", limits: tuple[float, float], unit: str, title: str
) -> None:
    """Shade the events on a trace, and label its axes."""
    from finn.visualization._time_axis import use_time_axis

    stretches = list(zip(events["onset"], events["duration"], strict=True))
    full_height = ax.get_xaxis_transform()
    ax.broken_barh(stretches, (0, 1), transform=full_height, color="C1", alpha=0.25, linewidth=0)
    ax.set_xlim(limits)
    use_time_axis(ax)
    ax.set_ylabel(f"Amplitude ({unit})" if unit else "Amplitude", parse_math=False)
    if title:
        ax.set_title(title)


def _names(name: str, bursts: "pd.DataFrame", n_channels: int) -> list[str] | None:
    """The channels' names, in the order of the data, if the table has names."""
    labels = bursts.attrs.get("channel")
    if labels is None:
        if len(bursts) and bursts["channel"].dtype.kind not in "iu":
            raise ValueError(
                f"{name} has lost the order of its channels, as a saved table does. Set "
                f"{name}.attrs['channel'] to their names."
            )
        return None
    if len(labels) != n_channels:
        raise ValueError(f"{name} is of {len(labels)} channels, but data has {n_channels}.")
    return labels if isinstance(labels[0], str) else None


def _thinned(values: Array, first: int, last: int, fs: float) -> tuple[Array, Array]:
    """The times and values of a line with no more points than a screen can show."""
    group = (last - first) // COLUMNS
    if group < 3:
        return np.arange(first, last) / fs, values[first:last]
    return np.arange(first, last, group).repeat(2) / fs, extremes(values[first:last], group)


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
    own, rows, title = _events_of("events", events, data, source, channel)
    times, values = _thinned(source.read(rows, first, last)[0].astype(float), 0, last - first, fs)
    ax = axes_or_new(ax, (9, 3))
    ax.plot(times + first / fs, values, color="0.25", linewidth=0.7)
    _shade_events(ax, own, (first / fs, last / fs), unit, title)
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
    own, rows, title = _events_of("events", events, data, source, channel)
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
