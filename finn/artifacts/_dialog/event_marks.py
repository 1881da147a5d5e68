"""The recording's own events and bad stretches, drawn behind the traces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from finn.artifacts._dialog.overview import shortened
from finn.artifacts._events import DialogEvents

_GREEN = "#007a5a"
_MOST_LINES = 1000
# A label needs this share of the view's width.
_ROOM_FOR_A_LABEL = 0.06


class EventMarks:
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
