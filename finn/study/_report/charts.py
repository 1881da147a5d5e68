"""The colours and axes of the figures that need no script. figures.svg holds their shapes.

They are written as plain SVG because Matplotlib would take longer than the rest of a small study.
"""

import base64
import io
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._report.layout import path
from finn.study._words import number

# Okabe and Ito's, which stay apart for readers with any colour vision.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8a7f00", "#777777")
_BLUE_TO_RED = ("#134b87", "#3c8abe", "#a7d0e4", "#f7f7f7", "#f7b799", "#cf5246", "#8a0b25")
_ANCHORS = np.array([list(bytes.fromhex(each[1:])) for each in _BLUE_TO_RED])
_RAMP = np.transpose([np.interp(np.linspace(0, 6, 61), range(7), own) for own in _ANCHORS.T])
_PALETTE = np.vstack([_RAMP.round(), [150, 156, 164]]).astype(np.uint8)
SHADES = ["#" + bytes(each).hex() for each in _PALETTE]
"""From −1 to 1, and then the grey of what was not tested."""
_WIDTH = 420


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def shortened(text: str, most: int = 32) -> str:
    """The text cut to `most` characters in its middle, as names tend to differ at an end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


@dataclass(frozen=True)
class ColourBar:
    """A colour scale from −limit to limit, or from 0 if it is not signed."""

    label: str
    limit: float
    is_signed: bool = True

    def shades(self, values: Array) -> Array:
        """Each value's index into `SHADES`."""
        steps = np.round(30 + 30 * np.clip(values / self.limit, -1, 1))
        return np.nan_to_num(steps, nan=len(SHADES) - 1).astype(int)


@dataclass
class Chart:
    """One pair of axes. What is added to it is given in the units of the data."""

    title: str
    labels: tuple[str, str]
    x: tuple[float, float]
    y: tuple[float, float]
    left: float = 62
    height: float = 220
    y_names: dict[float, str] | None = None
    scale: ColourBar | None = None
    legend: list[str] = field(default_factory=list)
    names_above: list[tuple[float, str]] = field(default_factory=list)
    """Texts along the top, each with its pixel."""
    shapes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    top, right = 34, _WIDTH - 14

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def at(self, x: Any, y: Any) -> Array:
        """The pixels of some points, as (points, 2)."""
        x, y = np.broadcast_arrays(np.ravel(x), np.ravel(y))
        across = (x - self.x[0]) / (self.x[1] - self.x[0]) * (self.right - self.left)
        up = (y - self.y[0]) / (self.y[1] - self.y[0]) * self.height
        return np.c_[self.left + across, self.bottom - up]

    def ticks(self, axis: int) -> list[tuple[float, str]]:
        """The pixel and the text of each tick on the x axis (0) or the y axis (1)."""
        names = self.y_names if axis and self.y_names else _ticks(*(self.x, self.y)[axis])
        return [(round(self.at(at, at)[0, axis], 1), name) for at, name in names.items()]

    def line(self, x: Any, y: Any, stroke: str = "currentColor", width: float = 1.5) -> None:
        style = {"fill": "none", "stroke": stroke, "stroke-width": width}
        self.shapes.append(("path", {"d": path(self.at(x, y)), **style}))

    def band(self, x: Array, lower: Array, upper: Array, fill: str) -> None:
        runs = np.split(np.arange(len(x)), np.flatnonzero(np.isnan(lower + upper)))
        runs = [run[np.isfinite((lower + upper)[run])] for run in runs]
        loops = (np.r_[self.at(x[r], lower[r]), self.at(x[r], upper[r])[::-1]] for r in runs)
        self.shapes.append(("path", {"d": path(*loops), "fill": fill, "opacity": 0.2}))

    def shade(self, start: float, stop: float) -> None:
        """Grey a stretch of the x axis, over the whole height."""
        lower, upper = np.c_[self.y, self.y]
        self.band(np.clip([start, stop], *self.x), lower, upper, "#aab2bd")

    def dot(self, x: float, y: float, fill: str) -> None:
        [[across, down]] = self.at(x, y).round(1)
        style = {"r": 4, "fill": fill, "stroke": COLOURS[0]}
        self.shapes.append(("circle", {"cx": across, "cy": down, **style}))

    def image(self, shades: Array) -> None:
        """Fill the axes with an image of indices into `SHADES`, its first row at the bottom."""
        from PIL import Image

        content = io.BytesIO()
        Image.fromarray(_PALETTE[shades[::-1]]).save(content, "png")
        box = {"x": self.left, "y": self.top, "width": self.right - self.left}
        style = {"preserveAspectRatio": "none", "image-rendering": "optimizeSpeed"}
        source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
        self.shapes.append(("image", {**box, "height": self.height, **style, "href": source}))


def extent(arrays: Iterable[Any], margin: float = 0.06) -> tuple[float, float]:
    """Limits that hold all finite numbers."""
    values = np.concatenate([np.ravel(each) for each in arrays])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    room = margin * np.ptp(values) if np.ptp(values) else abs(values[0]) / 10 or 1
    return float(values.min() - room), float(values.max() + room)


def _ticks(low: float, high: float) -> dict[float, str]:
    steps = 10 ** np.floor(np.log10((high - low) / 7)) * np.array([1, 2, 5, 10])
    step = steps[steps >= (high - low) / 7][0]
    places = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return {at: number(at, ".6g") for at in places.tolist()}
