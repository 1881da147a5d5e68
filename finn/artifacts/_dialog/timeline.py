"""Moving through the recording: the traces with their scroll bar, zoom and cursor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import Qt

from finn.artifacts._dialog.content import DISPLAY_FILTERS, Choice, Content
from finn.artifacts._dialog.traces import Traces
from finn.artifacts._dialog.widgets import new_canvas

_FIRST_SECONDS = 10
# What one view may read of a channel keeps it quick, however long the recording is.
_FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**18
_MOST_SAMPLES_OF_ALL = 2**24
_MOST_ZOOM = 15
_CURSOR_STEPS, _SCROLL_STEPS = 50, 10
_WHEEL_NOTCH = 120
_MOST_POSITIONS = 2**30  # of a scroll bar, whose integers a count of samples can overflow


class Timeline:
    """A `canvas` and its `controls`. They edit the stretches of `choice`, and call `on_change`."""

    def __init__(
        self,
        content: Content,
        choice: Choice,
        on_change: Callable[[], None],
        on_name: Callable[[int, bool], None],
    ) -> None:
        self._content, self._choice, self._on_change = content, choice, on_change
        self._n_samples = content.signal.n_samples
        self._lengths = _view_lengths(content.fs, self._n_samples, _MOST_SAMPLES)
        self._length = min(self._lengths, key=lambda n: abs(n - _FIRST_SECONDS * content.fs))
        self._channel = self._start = self._zoom = self._wheel = 0
        self._grain = -(-self._n_samples // _MOST_POSITIONS)
        self._cursor = self._length / 2 / content.fs
        self.anchor: float | None = None
        """Where the stretch that is being marked began."""

        self.canvas = new_canvas(400)
        self.canvas.wheelEvent = self._turn_wheel
        self.traces = Traces(self.canvas.figure, content, self._point, self._drag, on_name)
        self.bar = QtWidgets.QScrollBar(Qt.Orientation.Horizontal)
        self.bar.setAccessibleName("Time")
        self.bar.valueChanged.connect(lambda value: self._go_to(value * self._grain))
        self.buttons: dict[str, Any] = {}
        self.controls = controls = QtWidgets.QHBoxLayout()
        controls.addWidget(self.bar, stretch=1)
        self.filter = QtWidgets.QComboBox()
        self.filter.addItems([n for n, band in DISPLAY_FILTERS.items() if band[0] < content.fs / 3])
        self.filter.setAccessibleName("Filter for display")
        self.filter.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.filter.currentIndexChanged.connect(lambda _: self._go_to(self._start))
        self.all_channels = QtWidgets.QCheckBox("All channels")
        self.all_channels.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.all_channels.toggled.connect(self._show_all)
        controls.addWidget(self.all_channels)
        controls.addWidget(self.filter)
        actions = {
            "Less time": lambda: self.zoom_time(1),
            "More time": lambda: self.zoom_time(-1),
            "Taller": lambda: self.zoom_amplitude(1),
            "Flatter": lambda: self.zoom_amplitude(-1),
        }
        for text, action in actions.items():
            self.buttons[text] = button = QtWidgets.QToolButton()
            button.setText(text)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.clicked.connect(action)
            controls.addWidget(button)

    def show_channel(self, channel: int) -> None:
        """Show a channel: a flagged one at its worst moment, and others at the same time."""
        self._channel = channel
        if channel in self._content.found.reasons and self.anchor is None:
            self._centre_on(self._content.worst_time(channel))
        else:
            self._go_to(self._start)

    def show_marks(self) -> None:
        stretches = list(self._choice.stretches)
        if self.anchor is not None:
            stretches.append((min(self.anchor, self._cursor), max(self.anchor, self._cursor)))
        self.traces.show_states(self._channel, self._choice.bad)
        self.traces.show_marks(stretches, self._cursor)
        self.canvas.draw_idle()

    def turn(self, pages: float) -> None:
        self._go_to(self._start + round(pages * self._length))

    def zoom_time(self, steps: int) -> None:
        """Zoom in or out about the cursor, which keeps its place on the screen."""
        index = np.clip(self._lengths.index(self._length) - steps, 0, len(self._lengths) - 1)
        at = self._cursor * self._content.fs
        share, self._length = (at - self._start) / self._length, self._lengths[index]
        self._go_to(round(at - share * self._length), with_cursor=False)

    def zoom_amplitude(self, steps: int) -> None:
        self._zoom = int(np.clip(self._zoom + steps, -_MOST_ZOOM, _MOST_ZOOM))
        self._go_to(self._start)

    def move_cursor(self, steps: int) -> None:
        fs = self._content.fs
        step = steps * max(1, round(self._length / _CURSOR_STEPS))
        at = int(np.clip(round(self._cursor * fs) + step, 0, self._n_samples))
        self._cursor = at / fs
        if self._start <= at <= self._start + self._length:
            self.show_marks()
        else:
            self._centre_on(self._cursor)

    def mark(self) -> None:
        """Begin a stretch at the cursor, or end the one that was begun."""
        if self.anchor is None:
            self.anchor = self._cursor
        else:
            self._choice.mark(self.anchor, self._cursor)
            self.anchor = None
        self._on_change()

    def erase(self) -> None:
        self._choice.unmark(self._cursor)
        self._on_change()

    def next_stretch(self) -> None:
        middles = [(start + stop) / 2 for start, stop in self._choice.stretches]
        if middles := [middle for middle in middles if middle < self._content.duration]:
            later = (m for m in middles if m > self._cursor + 1 / self._content.fs)
            self._centre_on(min(later, default=min(middles)))

    def _show_all(self, is_on: bool) -> None:
        content, most = self._content, _MOST_SAMPLES
        if is_on:
            most = min(most, _MOST_SAMPLES_OF_ALL // content.signal.n_rows)
        self._lengths = _view_lengths(content.fs, self._n_samples, most)
        self._length = min(self._length, self._lengths[-1])
        self._cursor = min(self._cursor, (self._start + self._length) / content.fs)
        self._go_to(self._start)

    def _centre_on(self, time: float) -> None:
        self._cursor = self._on_a_sample(time)
        self._go_to(round(time * self._content.fs) - self._length // 2, with_cursor=False)

    def _go_to(self, start: int, with_cursor: bool = True) -> None:
        last = self._n_samples - self._length
        start = min(max(start, 0), last)
        if with_cursor:
            self._cursor = self._on_a_sample(
                self._cursor + (start - self._start) / self._content.fs
            )
        self._start = start
        self.bar.blockSignals(True)
        self.bar.setRange(0, -(-last // self._grain))
        self.bar.setPageStep(self._length // self._grain)
        self.bar.setSingleStep(max(1, self._length // self._grain // _SCROLL_STEPS))
        self.bar.setValue(start // self._grain)
        self.bar.blockSignals(False)
        channels = self._content.neighbourhood(self._channel)
        if self.all_channels.isChecked():
            channels = list(range(self._content.signal.n_rows))
        samples = slice(start, start + self._length)
        band = DISPLAY_FILTERS[self.filter.currentText()]
        self.traces.show(channels, self._channel, samples, self._zoom, band)
        self.show_marks()

    def _on_a_sample(self, time: float) -> float:
        return min(max(round(time * self._content.fs), 0), self._n_samples) / self._content.fs

    def _point(self, time: float, erase: bool) -> None:
        self._cursor = self._on_a_sample(time)
        if erase:
            self.erase()
        self.show_marks()

    def _drag(self, start: float, time: float, is_over: bool) -> None:
        self.anchor, self._cursor = self._on_a_sample(start), self._on_a_sample(time)
        if is_over:
            self.mark()
        self.show_marks()

    def _turn_wheel(self, event: Any) -> None:
        delta, held = event.angleDelta().y() or event.angleDelta().x(), event.modifiers()
        if not held & (Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.ShiftModifier):
            self.turn(-delta / _WHEEL_NOTCH / _SCROLL_STEPS)
            return
        self._wheel += delta  # a touchpad sends parts of a notch
        if steps := int(self._wheel / _WHEEL_NOTCH):
            self._wheel = 0
            is_time = held & Qt.KeyboardModifier.ControlModifier
            (self.zoom_time if is_time else self.zoom_amplitude)(steps)


def _view_lengths(fs: float, n_samples: int, most: int) -> list[int]:
    """The samples that a view may show: 1, 2, 5, 10 ... seconds, or a short recording."""
    lengths = (round(digit * 10.0**power * fs) for power in range(-3, 5) for digit in (1, 2, 5))
    return sorted({min(n, n_samples) for n in lengths if _FEWEST_SAMPLES <= n <= most})
