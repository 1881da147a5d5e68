"""Bursts on the signal and the envelope in which they were found."""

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

    Returns
    -------
    matplotlib.axes.Axes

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
    own, rows, title = events_of("bursts", bursts, data, source, channel)
    samples = source.read(rows, 0, source.n_samples)[0]
    passed = filters.bandpass(samples, fs, low, high)

    ax = axes_or_new(ax, (9, 3))
    lines = [
        *ax.plot(*thinned(passed, first, last, fs), color="0.6", linewidth=0.6),
        *ax.plot(*thinned(basic.envelope(passed), first, last, fs), color="C0", linewidth=1.2),
    ]
    if "threshold" in bursts.attrs:
        position = rows.index[-1].start if rows.index else 0
        lines.append(ax.axhline(bursts.attrs["threshold"][position], color="C3", linewidth=0.8))
    for line, label in zip(
        lines, (f"{low:.3g}-{high:.3g} Hz", "Envelope", "Threshold"), strict=False
    ):
        line.set_label(label)
    shade_events(ax, own, (first / fs, last / fs), unit, title)
    plain_legend(ax, lines, loc="lower right", ncols=len(lines))
    return ax


def events_of(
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


def shade_events(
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


def thinned(values: Array, first: int, last: int, fs: float) -> tuple[Array, Array]:
    """The times and values of a line with no more points than a screen can show."""
    group = (last - first) // COLUMNS
    if group < 3:
        return np.arange(first, last) / fs, values[first:last]
    return np.arange(first, last, group).repeat(2) / fs, extremes(values[first:last], group)
