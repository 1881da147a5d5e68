"""The dialog: it holds the choice, and keeps every view in step with it."""

from collections.abc import Callable
from typing import Any

from qtpy import QtWidgets  # before Matplotlib, which takes the Qt binding that is loaded
from qtpy.QtCore import QEvent, Qt

# isort: split
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure

from finn.artifacts._dialog.buttons import ChannelButtons
from finn.artifacts._dialog.content import Content
from finn.artifacts._dialog.detail import Detail
from finn.artifacts._dialog.overview import Overview, band_name

_SIZE = (1360, 800)
_HELP = (
    "Click or Space: good or bad · Right click or arrows: look only · N: next bad\n"
    "Page Up, Page Down: move in time · B: next band · R: reset · Enter: accept · Esc: cancel"
)


class ReviewDialog(QtWidgets.QDialog):  # type: ignore[misc]
    """`bad` is the set of channels that are marked now."""

    def __init__(self, content: Content, title: str) -> None:
        super().__init__()
        self._content, found = content, content.found
        self.bad = set(found.bad.tolist())
        self.selected = min(self.bad, default=0)

        self.overview_canvas, self.detail_canvas = _canvas(), _canvas()
        self.overview = Overview(self.overview_canvas.figure, content, self._choose)
        self.detail = Detail(self.detail_canvas.figure, content)
        self.channels = ChannelButtons(found.names, self._choose)
        self.verdict, self.count = _label(), _label()
        self.time = QtWidgets.QScrollBar(Qt.Orientation.Horizontal)
        # In tenths of a second: a count of samples can overflow Qt's integers.
        self._last_start = content.signal.n_samples - content.trace_length
        self.time.setRange(0, self._tenths(self._last_start) + bool(self._last_start))
        self.time.setPageStep(self._tenths(content.trace_length))
        self.time.setSingleStep(10)
        self.time.valueChanged.connect(self._show_trace)
        self.band = QtWidgets.QComboBox()
        self.band.addItems([band_name(band) for band in found.bands])
        self.band.setAccessibleName("Band")
        self.band.currentIndexChanged.connect(self._show_band)

        self._keys = self._key_actions()
        for button in self.channels.buttons:
            button.installEventFilter(self)
        self._lay_out()
        self.setWindowTitle(title)
        self._choose(self.selected)
        self._show_channel()

    def eventFilter(self, _: Any, event: Any) -> bool:
        """Take the keys before a channel's button does, which has other uses for arrows."""
        return bool(event.type() == QEvent.Type.KeyPress and self._act_on(event))

    def keyPressEvent(self, event: Any) -> None:
        if not self._act_on(event):
            super().keyPressEvent(event)

    def _lay_out(self) -> None:
        box = QtWidgets.QDialogButtonBox
        standard = box.StandardButton
        self.choices = box(standard.Reset | standard.Ok | standard.Cancel)
        self.choices.button(standard.Ok).setText("Accept")
        self.choices.button(standard.Reset).clicked.connect(self._reset)
        self.choices.accepted.connect(self.accept)
        self.choices.rejected.connect(self.reject)

        grid = QtWidgets.QGridLayout(self)
        for row, widget in enumerate(
            (self.overview_canvas, self.verdict, self.detail_canvas, self.time)
        ):
            grid.addWidget(widget, row, 0)
        side = QtWidgets.QVBoxLayout()
        for widget in (self.count, self.channels, self.band):
            side.addWidget(widget)
        self.band.setVisible(self.band.count() > 1)
        grid.addLayout(side, 0, 1, 4, 1)
        footer = QtWidgets.QHBoxLayout()
        footer.addWidget(_label(_HELP), stretch=1)
        footer.addWidget(self.choices)
        grid.addLayout(footer, 4, 0, 1, 2)
        grid.setRowStretch(0, 5)
        grid.setRowStretch(2, 4)
        grid.setColumnStretch(0, 1)
        room = self.screen().availableGeometry()
        self.resize(min(_SIZE[0], room.width()), min(_SIZE[1], room.height() - 40))

    def _key_actions(self) -> dict[Any, Callable[[], object]]:
        key, columns, last = Qt.Key, self.channels.n_columns, len(self.channels.buttons) - 1

        def move(step: int) -> Callable[[], None]:
            return lambda: self._choose(min(max(self.selected + step, 0), last))

        def turn(pages: int) -> Callable[[], None]:
            return lambda: self.time.setValue(self.time.value() + pages * self.time.pageStep())

        return {
            key.Key_Left: move(-1),
            key.Key_Right: move(1),
            key.Key_Up: move(-columns),
            key.Key_Down: move(columns),
            key.Key_Home: move(-last),
            key.Key_End: move(last),
            key.Key_Space: lambda: self._choose(self.selected, toggle=True),
            key.Key_N: self._next_bad,
            key.Key_PageUp: turn(-1),
            key.Key_PageDown: turn(1),
            key.Key_B: lambda: self.band.setCurrentIndex(
                (self.band.currentIndex() + 1) % self.band.count()
            ),
            key.Key_R: self._reset,
        }

    def _act_on(self, event: Any) -> bool:
        if action := self._keys.get(event.key()):
            action()
        return action is not None

    def _choose(self, channel: int, toggle: bool = False) -> None:
        if toggle:
            self.bad ^= {channel}
        if channel != self.selected:
            self.selected = channel
            self._show_channel()
        names = self._content.found.names
        state = "BAD" if channel in self.bad else "good"
        self.verdict.setText(f"{names[channel]} is {state}.  {self._content.remark(channel)}")
        self.count.setText(f"Bad: {len(self.bad)} of {len(names)}")
        self.channels.show_state(self.bad, channel)
        self.overview.show(self.bad, channel)
        self.overview_canvas.draw_idle()

    def _next_bad(self) -> None:
        later = (channel for channel in self.bad if channel > self.selected)
        self._choose(min(later, default=min(self.bad, default=self.selected)))

    def _reset(self) -> None:
        self.bad = set(self._content.found.bad.tolist())
        self._choose(self.selected)

    def _show_band(self, band: int) -> None:
        self.overview.show_band(band)
        self._choose(self.selected)

    def _show_channel(self) -> None:
        """A flagged channel opens at its worst moment; others stay, to be compared with it."""
        content = self._content
        self.detail.show_spectrum(self.selected)
        if self.selected in content.found.reasons:
            start = content.worst_start[self.selected] - 0.4 * content.trace_length
            self.time.setValue(self._tenths(start))
        self._show_trace()

    def _show_trace(self) -> None:
        start = min(round(self.time.value() * self._content.fs / 10), self._last_start)
        self.detail.show_trace(self.selected, start)
        self.detail_canvas.draw_idle()

    def _tenths(self, samples: float) -> int:
        return int(10 * samples / self._content.fs)


def _canvas() -> Any:
    canvas: Any = FigureCanvasQTAgg(Figure(layout="constrained"))  # type: ignore[no-untyped-call]
    canvas.setMinimumSize(480, 220)
    canvas.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    return canvas


def _label(text: str = "") -> Any:
    label = QtWidgets.QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    return label
