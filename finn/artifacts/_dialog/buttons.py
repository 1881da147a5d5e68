"""A button for each channel, in a grid that scrolls."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QPushButton, QScrollArea, QStyle, QWidget

from finn.artifacts._dialog.overview import BAD, shortened

_WIDTH_IN_LETTERS = 44
_STYLE = f"""
QPushButton {{ border: 2px solid palette(midlight); border-radius: 3px; padding: 3px 1px;
    background: palette(base); color: palette(text); outline: none; }}
QPushButton:checked {{ background: #ffd9bf; border-color: {BAD}; color: black;
    font-weight: bold; text-decoration: line-through; }}
QPushButton[selected="true"] {{ border: 2px dashed palette(text); }}
"""


class ChannelButtons(QScrollArea):  # type: ignore[misc]
    """Calls `on_click(channel, toggle)`, as `Overview` does. A bad channel's button is checked."""

    def __init__(self, names: Sequence[str], on_click: Callable[[int, bool], None]) -> None:
        super().__init__()
        self._selected = 0
        self.buttons = [_button(name, partial(on_click, index)) for index, name in enumerate(names)]
        metrics = self.fontMetrics()
        letter = metrics.averageCharWidth()
        # With room for bold letters, so that nothing moves on a click.
        width = max(round(1.2 * metrics.horizontalAdvance(b.text())) for b in self.buttons) + 12
        self.n_columns = max(1, min(8, _WIDTH_IN_LETTERS * letter // width, len(names) // 8))

        panel = QWidget()
        panel.setStyleSheet(_STYLE)
        grid = QGridLayout(panel)
        grid.setSpacing(3)
        grid.setAlignment(Qt.AlignmentFlag.AlignTop)
        for index, button in enumerate(self.buttons):
            button.setFixedWidth(max(width, 7 * letter))
            grid.addWidget(button, *divmod(index, self.n_columns))
        self.setWidget(panel)
        self.setWidgetResizable(True)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        bar = self.style().pixelMetric(QStyle.PixelMetric.PM_ScrollBarExtent)
        self.setFixedWidth(panel.sizeHint().width() + bar + 2 * self.frameWidth())

    def show_state(self, bad: Collection[int], selected: int) -> None:
        for index, button in enumerate(self.buttons):
            button.setChecked(index in bad)
        for index in (self._selected, selected):
            button = self.buttons[index]
            button.setProperty("selected", index == selected)
            # Tab stops at one button, and not at hundreds.
            policy = Qt.FocusPolicy.StrongFocus if index == selected else Qt.FocusPolicy.ClickFocus
            button.setFocusPolicy(policy)
            button.style().polish(button)
        self._selected = selected
        self.buttons[selected].setFocus()
        self.ensureWidgetVisible(self.buttons[selected])


def _button(name: str, on_click: Callable[[bool], None]) -> Any:
    button = QPushButton(shortened(name).replace("&", "&&"))
    button.setAccessibleName(name)
    button.setCheckable(True)
    button.setAutoDefault(False)
    button.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
    button.clicked.connect(lambda: on_click(True))
    button.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
    button.customContextMenuRequested.connect(lambda _: on_click(False))
    return button
