"""The scrolling view of some channels or all, in which stretches are marked."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from finn.artifacts._dialog.content import Content, DialogEvents, Passband, Stretch
from finn.artifacts._dialog.overview import BAD, GOOD, axes_within, shortened
from finn.core.types import Array

# More than the view has pixels across.
_COLUMNS = 1200
_LEAST_DRAG_IN_PIXELS = 3
# A trace may run this many rows from its own. Further is off the view, and slow to draw.
_REACH = 8
_SECONDS_SHOWN_AS_SUCH = 600
_MOST_NAMES = 64

_GREEN = "#007a5a"
_MOST_LINES = 1000
# A label needs this share of the view's width.
_ROOM_FOR_A_LABEL = 0.06


class Traces:
    """Reports what the mouse does, in seconds.

    `on_point(time, erase)` follows a click, and `on_drag(start, time, is_over)` a drag.
    `on_name(channel, toggle)` follows a click on a name.
    """

    def __init__(
        self,
        figure: Figure,
        content: Content,
        on_point: Callable[[float, bool], None],
        on_drag: Callable[[float, float, bool], None],
        on_name: Callable[[int, bool], None],
    ) -> None:
        self._on_name = on_name
        self._styled: tuple[int, Collection[int]] | None = None
        self._content, self._on_point, self._on_drag = content, on_point, on_drag
        self._pressed: tuple[float, float] | None = None
        self._is_dragging = False
        self.axes = axes = axes_within(figure, left=70, right=60)
        self.lines: dict[int, Any] = {}
        """The line of each channel that is shown, from the top."""
        if content.duration > _SECONDS_SHOWN_AS_SUCH:
            axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: clock(time)))
            axes.locator_params(axis="x", nbins=6, steps=[1, 2, 3, 6, 10])
            axes.set_xlabel("Time (h:min:s)", labelpad=1)
        else:
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.set_xlabel("Time (s)", labelpad=1)

        self.events = _EventMarks(axes, content.events)
        whole_height = axes.get_xaxis_transform()
        self.marks = PolyCollection([], transform=whole_height, color=BAD, alpha=0.25, zorder=4)
        axes.add_collection(self.marks, autolim=False)
        self.cursor = axes.axvline(0, color=GOOD, linewidth=1, zorder=5)
        beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "clip_on": False}
        (self.scale_bar,) = axes.plot([1.012, 1.012], [0, 1], "k-", linewidth=2.5, **beside)
        self.scale_label = axes.text(1.022, 0.5, "", va="center", parse_math=False, **beside)
        connect = figure.canvas.mpl_connect
        connect("button_press_event", self._press)
        connect("motion_notify_event", self._move)
        connect("button_release_event", self._release)

    def show(
        self, channels: Sequence[int], selected: int, samples: slice, zoom: int, band: Passband
    ) -> None:
        """Draw each channel about its own median, one scale bar below the one before."""
        content, types = self._content, self._content.found.types
        zoom += len(channels) > _MOST_NAMES / 2  # narrow rows may overlap
        examples = {types[channel]: channel for channel in channels}
        heights = {kind: content.row_height(one, zoom, band) for kind, one in examples.items()}
        for line in self.lines.values():
            line.remove()
        self.lines, self._styled = {}, None
        traces = content.traces(channels, samples, band)
        for row, channel in enumerate(channels):
            indices, values = _thinned(traces[row])
            if (present := np.isfinite(values)).any():
                values = (values - np.median(values[present])) / heights[types[channel]]
            times = (samples.start + indices) / content.fs
            (self.lines[channel],) = self.axes.plot(times, values.clip(-_REACH, _REACH) - row)

        self.axes.set_xlim(samples.start / content.fs, samples.stop / content.fs)
        self.axes.set_ylim(-len(channels), max(1, 0.04 * len(channels)))
        self.events.show(channels)
        middle, text = -channels.index(selected), heights[types[selected]]
        self.scale_bar.set_ydata([middle - 0.5, middle + 0.5])
        self.scale_label.set(y=middle, text=_amount(text, content.units[selected]))

    def show_states(self, selected: int, bad: Collection[int]) -> None:
        """Bad channels are coloured and have a cross by their name. The selected one is heavy."""
        if self._styled == (selected, bad):
            return
        self._styled, channels = (selected, bad), list(self.lines)
        for channel, line in self.lines.items():
            is_own = channel == selected
            colour = BAD if channel in bad else "black" if is_own else "0.45"
            line.set(color=colour, linewidth=0.9 if is_own else 0.5, zorder=2 + is_own)
        step = -(-len(channels) // _MOST_NAMES)
        rows = np.arange(channels.index(selected) % step, len(channels), step)
        named, names = [channels[row] for row in rows], self._content.found.names
        texts = ["× " * (channel in bad) + shortened(names[channel], 10) for channel in named]
        size = "small" if len(named) <= _MOST_NAMES / 2 else "x-small"
        self.axes.set_yticks(-rows, texts, parse_math=False, fontsize=size)
        for label, channel in zip(self.axes.get_yticklabels(), named, strict=True):
            label.set_fontweight("bold" if channel == selected else "normal")
            label.set_color(BAD if channel in bad else "black")

    def show_marks(self, stretches: Sequence[Stretch], cursor: float) -> None:
        left, right = self.axes.get_xlim()
        seen = [(start, stop) for start, stop in stretches if start <= right and stop >= left]
        self.marks.set_verts([[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in seen])
        self.cursor.set_xdata([cursor, cursor])

    def _time_at(self, event: Any) -> float:
        time = self.axes.transData.inverted().transform((event.x, event.y))[0]
        return float(np.clip(time, *self.axes.get_xlim()))

    def _press(self, event: Any) -> None:
        if event.inaxes is self.axes:
            self._on_point(self._time_at(event), event.button == MouseButton.RIGHT)
            if event.button == MouseButton.LEFT:
                self._pressed, self._is_dragging = (event.x, self._time_at(event)), False
        elif event.x < self.axes.bbox.x0:
            row = -round(self.axes.transData.inverted().transform((event.x, event.y))[1])
            if 0 <= row < len(self.lines):
                self._on_name(list(self.lines)[row], event.button == MouseButton.LEFT)

    def _move(self, event: Any, is_over: bool = False) -> None:
        if self._pressed is not None:
            pixel, start = self._pressed
            self._is_dragging |= abs(event.x - pixel) >= _LEAST_DRAG_IN_PIXELS
            if self._is_dragging:
                self._on_drag(start, self._time_at(event), is_over)

    def _release(self, event: Any) -> None:
        if event.button == MouseButton.LEFT:
            self._move(event, is_over=True)
            self._pressed = None


def clock(seconds: float) -> str:
    """The time as hours, minutes and seconds, such as "1:02:03.5"."""
    minutes, rest = divmod(round(seconds, 3), 60)
    whole = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:06.3f}"
    return whole.rstrip("0").removesuffix(".")


def _amount(value: float, unit: str | None) -> str:
    if unit in ("V", "T", "T/m"):
        return str(EngFormatter(unit, usetex=False, useMathText=False)(value))
    return f"{value:g} {unit}" if unit and unit != "n/a" else f"{value:g}\n(data's\nunit)"


def _thinned(samples: Array) -> tuple[Array, Array]:
    """The (indices, values) of a line with the same peaks and gaps, and few enough points."""
    group = len(samples) // _COLUMNS
    if group < 3:
        return np.arange(len(samples)), samples
    starts = np.arange(0, len(samples), group)
    bounds = [bound.reduceat(samples, starts) for bound in (np.minimum, np.maximum)]
    return starts.repeat(2), np.column_stack(bounds).ravel()


class _EventMarks:
    """A line at each event, and hatching over each stretch that the file marks as bad."""

    def __init__(self, axes: Axes, events: DialogEvents) -> None:
        self._axes, self._events = axes, events
        height = axes.get_xaxis_transform()
        self.lines = LineCollection([], transform=height, color=_GREEN, linewidth=0.8, zorder=1)
        self.hatching = PolyCollection(
            [], facecolor="0.93", edgecolor="0.7", hatch="//", linewidth=0, zorder=0
        )
        self.labels: list[Any] = []
        for collection in (self.lines, self.hatching):
            axes.add_collection(collection, autolim=False)

    def show(self, channels: Sequence[int]) -> None:
        """Draw what lies within the axes' limits, whose rows are these `channels`."""
        events, (left, right) = self._events, self._axes.get_xlim()
        lasts = events.is_bad & (events.stops > events.onsets)
        seen = (events.onsets <= right) & (np.where(lasts, events.stops, events.onsets) >= left)
        seen &= np.isin(events.channels, [-1, *channels])

        onsets = events.onsets[seen & ~lasts]
        apart = np.unique((_MOST_LINES * onsets / (right - left)).round(), return_index=True)[1]
        self.lines.set_segments([[(onset, 0), (onset, 1)] for onset in onsets[apart]])
        boxes = []
        for event in np.flatnonzero(seen & lasts):
            bottom, top = self._axes.get_ylim()
            if (channel := events.channels[event]) >= 0:
                bottom, top = -channels.index(channel) + np.array([-0.5, 0.5])
            start, stop = events.onsets[event], events.stops[event]
            boxes.append([(start, bottom), (start, top), (stop, top), (stop, bottom)])
        self.hatching.set_verts(boxes)

        while self.labels:
            self.labels.pop().remove()
        free_from = left
        for event in np.flatnonzero(seen):
            if (time := max(events.onsets[event], left)) >= free_from:
                self.labels.append(self._label(time, int(event)))
                free_from = time + _ROOM_FOR_A_LABEL * (right - left)

    def _label(self, time: float, event: int) -> Any:
        return self._axes.text(
            time,
            0.995,
            f" {shortened(self._events.labels[event])}",
            transform=self._axes.get_xaxis_transform(),
            color="0.25" if self._events.is_bad[event] else _GREEN,
            va="top",
            fontsize="small",
            parse_math=False,
            clip_on=True,
        )
