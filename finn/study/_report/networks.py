"""The figure of an effect on pairs in one band: a matrix, and a head with edges."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.types import Array
from finn.electrodes.positions import is_placed, seen_from_above
from finn.study._report.drawing import GREY, Sheet, shortened, text_width
from finn.study._report.outcome import Effect, MeasureOutcome
from finn.study._report.wording import passing
from finn.study._words import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNTESTED = "#b4bac2"
_RISE, _FALL = "#b2182b", "#2166ac"
_MOST_NAMED = 70
_MOST_LABELS = 32
_MOST_EDGES = 300


class Network:
    """`values` and `hits` have one entry for each of the pairs."""

    def __init__(self, measure: MeasureOutcome, effect: Effect, values: Array, hits: Array) -> None:
        places, self._passing = measure.cube.places, passing(measure)
        nodes, ends = np.unique([places.node, places.partner], return_inverse=True)
        self._ends, self._positions = ends.reshape(2, -1), places.space.positions[nodes]
        self._names = [shortened(places.space.names[node], 16) for node in nodes]
        self._values, self._hits, self._effect = values, hits, effect
        self._symmetry = places.symmetry

    def draw(self, title: str, label: str, colours: dict[str, Any]) -> Sheet:
        """Without a significant pair there is no head."""
        has_head, size = bool(self._hits.any()), 9 if len(self._names) <= 16 else 6.5
        side = 3.9 if has_head else 3.1
        margin = 0.15 + text_width(self._names, size)
        width = margin + side + 1.35
        sheet = Sheet(width + has_head * (side + 0.4), 0.1 + side + margin, self._caption, title)
        image = self._matrix(sheet.axes(margin, 0.1, side, side), colours, size)
        sheet.colour_bar(image, label, margin + side + 0.15, 0.1 + 0.1 * side, 0.8 * side)
        if has_head:
            self._edges(sheet.axes(width, 0, side + 0.3, side + 0.3))
        return sheet

    @property
    def _caption(self) -> str:
        is_symmetric, count = self._symmetry == "symmetric", int(self._hits.sum())
        rows = "" if is_symmetric else ", with the first signal in the rows"
        matrix = f"Every pair{rows}. Grey ones were not tested"
        if not count:
            return f"{matrix}. None is {self._passing}."
        edges = f"the {_MOST_EDGES} largest" if count > _MOST_EDGES else "them"
        signs = "" if self._effect.is_omnibus else ", red if positive and blue if negative"
        return (
            f"{matrix}, and dots mark the {counted(count, 'pair')} {self._passing}. "
            f"On the right, {'lines' if is_symmetric else 'arrows from the first signal'} show "
            f"{edges}{signs}, and wider where larger."
        )

    def _matrix(self, ax: "Axes", colours: dict[str, Any], font_size: float) -> Any:
        from matplotlib import colormaps

        ends, values, hits, count = self._ends, self._values, self._hits, len(self._names)
        if self._symmetry != "directed":
            sign = -1 if self._symmetry == "antisymmetric" and not self._effect.is_omnibus else 1
            ends, values = np.c_[ends, ends[::-1]], np.r_[values, sign * values]
            hits = np.r_[hits, hits]
        matrix = np.full((count, count), np.nan)
        matrix[tuple(ends)] = values
        cmap = colormaps[colours["cmap"]].with_extremes(bad=UNTESTED)
        image = ax.imshow(
            matrix, cmap, vmin=colours["vmin"], vmax=colours["vmax"], interpolation="none"
        )
        size = min(6, 130 / count)
        ax.plot(
            *ends[::-1, hits],
            "o",
            markerfacecolor="white",
            markeredgecolor="black",
            markeredgewidth=size / 6,
            markersize=size,
            rasterized=hits.sum() > 3000,
        )
        ax.set_axis_off()  # plain texts cost a fraction of what ticks do
        for node in range(0, count, math.ceil(count / _MOST_LABELS)):
            name, gap = self._names[node], 0.5 + count / 80
            ax.text(-gap, node, name, size=font_size, ha="right", va="center")
            ax.text(node, count - 1 + gap, name, size=font_size, ha="center", va="top", rotation=90)
        return image

    def _edges(self, ax: "Axes") -> None:
        """On the head, or on a ring unless all have a position."""
        from matplotlib.collections import LineCollection

        names, count = self._names, len(self._names)
        if is_head := bool(is_placed(self._positions).all()):
            points, angles = seen_from_above(self._positions), np.linspace(0, 2 * np.pi, 100)
            ax.plot(np.sin(angles), np.cos(angles), [-0.1, 0, 0.1], [1, 1.1, 1], color=GREY, lw=1)
            reach = 1.12 * max(1, np.abs(points).max())
        else:
            angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
            points = np.c_[np.cos(angles), np.sin(angles)]
            reach = 1.08 / (1 - min(text_width(names, 7), 1.2) / 2.1)

        sizes = np.abs(self._values)
        chosen = np.flatnonzero(self._hits)[np.argsort(sizes[self._hits])[-_MOST_EDGES:]]
        starts, stops = points[self._ends[:, chosen]]
        shades = np.where(self._values[chosen] < 0, _FALL, _RISE).tolist()
        widest = np.clip(14 / np.sqrt(len(chosen)), 1, 2.5)
        widths = widest * np.maximum(sizes[chosen] / (sizes[chosen].max() or 1), 0.25)
        if self._symmetry != "symmetric":
            along = (stops - starts) / np.maximum(np.hypot(*(stops - starts).T), 1e-9)[:, None]
            across = along[:, ::-1] * [1, -1]
            starts, stops = starts + 0.02 * across, stops + 0.02 * across - 0.03 * along
            strokes = [starts, stops, stops - 0.09 * along + 0.04 * across]  # with a barb
        else:
            strokes = [starts, stops]
        ax.add_collection(
            LineCollection(list(np.stack(strokes, 1)), colors=shades, linewidths=widths, alpha=0.7)
        )
        ax.plot(*points.T, "o", color="black", markersize=3)
        joined = list(dict.fromkeys(self._ends[:, chosen[::-1]].T.ravel().tolist()))
        for node in range(count) if count <= _MOST_LABELS else joined[:_MOST_NAMED]:
            x, y = points[node]
            if is_head:
                ax.text(x, y + 0.035, names[node], size=7, ha="center")
            else:
                turn = np.degrees(angles[node]) + 180 * (x < 0)
                style: Any = {"ha": "right" if x < 0 else "left", "rotation_mode": "anchor"}
                ax.text(
                    1.04 * x, 1.04 * y, names[node], size=7, va="center", rotation=turn, **style
                )
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
        ax.set_axis_off()
