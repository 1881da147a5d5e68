"""The dialog: it holds the choice, and keeps every view in step with it."""

from collections.abc import Callable
from typing import Any

from qtpy import QtWidgets
from qtpy.QtCore import QEvent, Qt

from finn.artifacts._dialog.content import Choice, Content
from finn.artifacts._dialog.overview import Overview, SpectrumView, band_name
from finn.artifacts._dialog.timeline import Timeline
from finn.artifacts._dialog.widgets import ChannelButtons, new_canvas, new_label

_SIZE = (1360, 860)
_HELP = (
    "Click or Space: good or bad · Right click or arrows: look · N: next bad · B: band"
    " · A: all channels · F: filter\n"
    "Wheel, Page Up/Down: scroll · I, O, +, −: zoom · Shift+arrows: cursor · R: reset\n"
    "Drag, or M twice: bad stretch · Right click, Delete: remove · S: next · Ctrl+Z: undo"
)

_Actions = dict[Any, Callable[[], object]]


class ReviewDialog(QtWidgets.QDialog):  # type: ignore[misc]
    def __init__(self, content: Content, title: str) -> None:
        super().__init__()
        self._content, found = content, content.found
        self.choice = Choice(found)
        self.selected = min(self.choice.bad, default=0)

        self.overview_canvas = new_canvas(480, layout="constrained")
        self.spectrum_canvas = new_canvas(250)
        self.overview = Overview(self.overview_canvas.figure, content, self._choose)
        self.spectrum = SpectrumView(self.spectrum_canvas.figure, content)
        self.timeline = Timeline(content, self.choice, self._show_stretches, self._choose)
        self.channels = ChannelButtons(found.names, self._choose)
        self.verdict, self.count, self.marked = new_label(), new_label(), new_label()
        self.band = QtWidgets.QComboBox()
        self.band.addItems([band_name(band) for band in found.bands])
        self.band.setAccessibleName("Band")
        self.band.currentIndexChanged.connect(self._show_band)

        self._keys = self._channel_keys() | self._time_keys()
        for button in self.channels.buttons:
            button.installEventFilter(self)
        self._lay_out()
        self.setWindowTitle(title)
        self._show_channel()
        self._show_choice()

    def eventFilter(self, _: Any, event: Any) -> bool:
        """Take the keys before a channel's button does, which has other uses for arrows."""
        return bool(event.type() == QEvent.Type.KeyPress and self._act_on(event))

    def keyPressEvent(self, event: Any) -> None:
        if not self._act_on(event):
            super().keyPressEvent(event)

    def closeEvent(self, event: Any) -> None:
        if event.spontaneous() and self.choice.is_changed:  # the title bar's button
            event.ignore()
            self._ask_to_discard()
        else:
            super().closeEvent(event)

    def accept(self) -> None:
        if self.timeline.anchor is not None:  # it is on the screen, so it counts
            self.timeline.mark()
        super().accept()

    def _lay_out(self) -> None:
        box = QtWidgets.QDialogButtonBox
        standard = box.StandardButton
        self.choices = box(standard.Reset | standard.Ok | standard.Cancel)
        self.choices.button(standard.Ok).setText("Accept")
        self.choices.button(standard.Reset).clicked.connect(self._reset)
        self.choices.accepted.connect(self.accept)
        self.choices.rejected.connect(self.reject)

        grid = QtWidgets.QGridLayout(self)
        grid.addWidget(self.overview_canvas, 0, 0, 1, 2)
        grid.addWidget(self.verdict, 1, 0, 1, 2)
        grid.addWidget(self.timeline.canvas, 2, 0)
        grid.addWidget(self.spectrum_canvas, 2, 1)
        grid.addLayout(self.timeline.controls, 3, 0, 1, 2)
        side = QtWidgets.QVBoxLayout()
        for widget in (self.count, self.channels, self.band, self.marked):
            side.addWidget(widget)
        self.band.setVisible(self.band.count() > 1)
        grid.addLayout(side, 0, 2, 4, 1)
        footer = QtWidgets.QHBoxLayout()
        footer.addWidget(new_label(_HELP), stretch=1)
        footer.addWidget(self.choices)
        grid.addLayout(footer, 4, 0, 1, 3)
        grid.setRowStretch(0, 2)
        grid.setRowStretch(2, 3)
        grid.setColumnStretch(0, 3)
        grid.setColumnStretch(1, 1)

        def make_room(shows_all: bool) -> None:
            self.overview_canvas.setHidden(shows_all)
            grid.setRowStretch(0, 0 if shows_all else 2)

        self.timeline.all_channels.toggled.connect(make_room)
        room = self.screen().availableGeometry()
        self.resize(min(_SIZE[0], room.width()), min(_SIZE[1], room.height() - 40))

    def _channel_keys(self) -> _Actions:
        key, columns, last = Qt.Key, self.channels.n_columns, len(self.channels.buttons) - 1

        def move(step: int) -> Callable[[], None]:
            return lambda: self._choose(min(max(self.selected + step, 0), last))

        return {
            key.Key_Left: move(-1),
            key.Key_Right: move(1),
            key.Key_Up: move(-columns),
            key.Key_Down: move(columns),
            key.Key_Home: move(-last),
            key.Key_End: move(last),
            key.Key_Space: lambda: self._choose(self.selected, toggle=True),
            key.Key_N: self._next_bad,
            key.Key_B: lambda: _choose_next(self.band),
            key.Key_F: lambda: _choose_next(self.timeline.filter),
            key.Key_A: self.timeline.all_channels.toggle,
            key.Key_R: self._reset,
            ("Ctrl", key.Key_Z): self._undo,
            key.Key_Escape: self._escape,
        }

    def _time_keys(self) -> _Actions:
        key, timeline = Qt.Key, self.timeline
        return {
            key.Key_PageUp: lambda: timeline.turn(-1),
            key.Key_PageDown: lambda: timeline.turn(1),
            ("Shift", key.Key_PageUp): lambda: timeline.turn(-10),
            ("Shift", key.Key_PageDown): lambda: timeline.turn(10),
            ("Shift", key.Key_Home): lambda: timeline.turn(-self._content.signal.n_samples),
            ("Shift", key.Key_End): lambda: timeline.turn(self._content.signal.n_samples),
            ("Shift", key.Key_Left): lambda: timeline.move_cursor(-1),
            ("Shift", key.Key_Right): lambda: timeline.move_cursor(1),
            key.Key_I: lambda: timeline.zoom_time(1),
            key.Key_O: lambda: timeline.zoom_time(-1),
            key.Key_Plus: lambda: timeline.zoom_amplitude(1),
            key.Key_Equal: lambda: timeline.zoom_amplitude(1),
            key.Key_Minus: lambda: timeline.zoom_amplitude(-1),
            key.Key_M: timeline.mark,
            key.Key_S: timeline.next_stretch,
            key.Key_Delete: timeline.erase,
            key.Key_Backspace: timeline.erase,
        }

    def _act_on(self, event: Any) -> bool:
        """Carry out a key's action, and say whether it has one. Shift alone makes no difference."""
        modifier, key = Qt.KeyboardModifier, event.key()
        action = self._keys.get(key)
        if event.modifiers() & modifier.ControlModifier:
            action = self._keys.get(("Ctrl", key))
        elif event.modifiers() & modifier.ShiftModifier:
            action = self._keys.get(("Shift", key), action)
        if action is not None:
            action()
        return action is not None

    def _choose(self, channel: int, toggle: bool = False) -> None:
        if toggle:
            self.choice.toggle(channel)
        if channel != self.selected:
            self.selected = channel
            self._show_channel()
        self._show_choice()

    def _next_bad(self) -> None:
        later = (channel for channel in self.choice.bad if channel > self.selected)
        self._choose(min(later, default=min(self.choice.bad, default=self.selected)))

    def _reset(self) -> None:
        self.timeline.anchor = None
        self.choice.reset()
        self._show_choice()

    def _undo(self) -> None:
        self.choice.undo()
        self._show_choice()

    def _escape(self) -> None:
        """Give up the stretch that is being marked, or without one the whole review."""
        if self.timeline.anchor is not None:
            self.timeline.anchor = None
            self._show_stretches()
        elif self.choice.is_changed:
            self._ask_to_discard()
        else:
            self.reject()

    def _ask_to_discard(self) -> None:
        box = QtWidgets.QMessageBox
        standard = box.StandardButton
        question = box(box.Icon.Question, self.windowTitle(), "Discard your changes?", parent=self)
        question.addButton(standard.Discard).clicked.connect(self.reject)
        go_on = question.addButton("Go on reviewing", box.ButtonRole.RejectRole)
        question.setDefaultButton(go_on)
        question.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        question.open()

    def _show_band(self, band: int) -> None:
        self.overview.show_band(band)
        self.overview_canvas.draw_idle()
        self._show_choice()

    def _show_channel(self) -> None:
        self.spectrum.show(self.selected)
        self.spectrum_canvas.draw_idle()
        self.timeline.show_channel(self.selected)

    def _show_choice(self) -> None:
        names, bad, channel = self._content.found.names, self.choice.bad, self.selected
        state = "BAD" if channel in bad else "good"
        self.verdict.setText(f"{names[channel]} is {state}.  {self._content.remark(channel)}")
        self.count.setText(f"Bad: {len(bad)} of {len(names)}")
        self.channels.show_state(bad, channel)
        self.overview.show(bad, channel)
        self._show_stretches()

    def _show_stretches(self) -> None:
        stretches = self.choice.stretches
        seconds = sum(stop - start for start, stop in stretches)
        text = f"Stretches: {len(stretches)}, {seconds:.1f} s"
        self.marked.setText(text if self.timeline.anchor is None else "M ends the stretch.")
        self.timeline.show_marks()


def _choose_next(box: Any) -> None:
    box.setCurrentIndex((box.currentIndex() + 1) % box.count())
