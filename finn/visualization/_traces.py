"""Signals stacked one above the other."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.containers import names_for
from finn.core.signal import Signal
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import checked_names
from finn.visualization._axes import axes_or_new
from finn.visualization._thinning import COLUMNS, extremes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES_AT_ONCE = 2**22
_MOST_LABELS = 64


def plot_traces(
    data: ArrayLike,
    fs: float,
    *,
    names: Sequence[str] | None = None,
    start: float | None = None,
    stop: float | None = None,
    spacing: float | None = None,
    unit: str = "",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw channels one above the other on a common scale, the first at the top.

    Parameters
    ----------
    data : array-like, shape (channels, samples) or (samples,)
        In memory or on disk. A long recording is thinned to its local extremes, so spikes stay
        visible. Gaps are left blank. Several channels each lose their median, and a single one
        gets an axis of amplitude.
    fs
        Sampling rate in Hz.
    names
        One for each channel; by default the labels of `data`, or else their indices.
    start, stop
        In seconds.
    spacing
        The distance between traces, in the unit of `data`. By default it suits a typical channel.
    unit
        The unit's name, for the label.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.visualization import plot_traces
    >>> data = np.random.default_rng(0).standard_normal((2, 500))
    >>> plot_traces(data, 250, names=["O1", "O2"], spacing=8, unit="µV").get_ylabel()
    '8 µV between traces'
    """
    from finn.visualization._time_axis import use_time_axis

    signal, names = Signal.checked(data), names_for(data, names)
    if len(signal.row_shape) > 1:
        raise ValueError(f"data must have shape (channels, samples), got {signal.array.shape}.")
    fs, n_rows = checks.positive("fs", fs), signal.n_rows
    labels = list(map(str, range(n_rows))) if names is None else checked_names(names, n_rows)
    first, last = checks.time_range(start, stop, fs, signal.n_samples)
    spacing = None if spacing is None else checks.positive("spacing", spacing)

    positions, traces = _thinned(signal, first, last)
    ax = axes_or_new(ax, (9, float(np.clip(1.5 + 0.22 * n_rows, 3, 12))))
    ax.set_xlim(first / fs, last / fs)
    use_time_axis(ax)
    if n_rows == 1 and spacing is None:
        ax.plot(positions / fs, traces[0], color="0.15", linewidth=0.6)
        title = "Amplitude" if names is None else labels[0]
        ax.set_ylabel(f"{title} ({unit})" if unit else title, parse_math=False)
        return ax

    heights = []
    for trace in traces:
        if (present := trace[np.isfinite(trace)]).size:
            low, middle, high = np.percentile(present, [1, 50, 99])
            trace -= middle
            heights += [high - low] if high > low else []
    spacing = spacing or (float(f"{1.2 * np.median(heights):.2g}") if heights else 1.0)
    ax.plot(positions / fs, traces.T / spacing - np.arange(n_rows), color="0.15", linewidth=0.6)
    labelled = np.arange(0, n_rows, -(-n_rows // _MOST_LABELS))
    ax.set_yticks(-labelled, [labels[row] for row in labelled], parse_math=False, fontsize="small")
    ax.set_ylim(-n_rows, 1)
    ax.set_ylabel(f"{spacing:g} {unit}".strip() + " between traces", parse_math=False)
    return ax


def _thinned(signal: Signal, first: int, last: int) -> tuple[Array, Array]:
    """Sample positions, and (channels, points) to draw at them."""
    rows = next(signal.row_groups(signal.n_rows))
    longest = max(1, _VALUES_AT_ONCE // signal.n_rows)
    group = min((last - first) // (2 * COLUMNS), longest)
    if group < 2:
        positions, traces = np.arange(first, last), signal.read(rows, first, last).astype(float)
    else:
        length = longest // group * group
        parts = [
            extremes(signal.read(rows, begin, min(begin + length, last)), group)
            for begin in range(first, last, length)
        ]
        positions = np.minimum(np.arange(first, last, group) + (group - 1) / 2, last - 1).repeat(2)
        traces = np.concatenate(parts, axis=1, dtype=float)
    return positions, np.where(np.isfinite(traces), traces, np.nan)
