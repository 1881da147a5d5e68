"""The plots of the whole recording: band power and the head map, and a channel's spectrum."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from finn.artifacts._dialog.content import Content
from finn.core.types import Array

# Blue and vermilion stay apart with every kind of colour vision; the shapes differ as well.
GOOD, BAD = "#0072b2", "#d55e00"

_REACH_IN_POINTS = 9
_MOST_TICKS = 64
_MOST_NAMES_ON_THE_HEAD = 32
# Channels further from the median than this many dB sit at the edge, so as not to squash the rest.
_RANGE = 40


class Dots:
    """One mark for each channel on some axes: a dot if good, a cross if bad."""

    def __init__(self, axes: Axes, n_channels: int) -> None:
        self.axes, self.points = axes, np.full((n_channels, 2), np.nan)
        size = 6 if n_channels <= 128 else 4

        def marks(**style: Any) -> Any:
            return axes.plot(
                [], [], linestyle="", clip_on=False, in_layout=False, zorder=3, **style
            )[0]

        self._good = marks(marker="o", markersize=size, color=GOOD, label="good")
        self._bad = marks(marker="X", markersize=size + 4, color=BAD, label="bad")
        self._ring = marks(marker="o", markersize=size + 10, color="black", fillstyle="none")
        self._name = axes.annotate(
            "",
            (0, 0),
            (0, 11),
            textcoords="offset points",
            ha="center",
            parse_math=False,
            weight="bold",
            in_layout=False,
            bbox={"color": "white", "alpha": 0.8, "pad": 1},
        )
        self.artists = (self._good, self._bad, self._ring, self._name)

    def show(self, bad: Collection[int], selected: int, name: str) -> None:
        is_bad = np.isin(np.arange(len(self.points)), list(bad))
        self._good.set_data(*self.points[~is_bad].T)
        self._bad.set_data(*self.points[is_bad].T)
        self._ring.set_data(*self.points[[selected]].T)
        self._name.xy = tuple(self.points[selected])
        self._name.set(text=name, visible=bool(np.isfinite(self.points[selected]).all()))

    def near(self, x: float, y: float) -> int | None:
        """The channel under a position in pixels."""
        distances = np.hypot(*(self.axes.transData.transform(self.points) - (x, y)).T)
        within = distances <= _REACH_IN_POINTS * self.axes.figure.dpi / 72
        return int(np.nanargmin(distances)) if within.any() else None


class Overview:
    """Every channel's band power, and the head map."""

    # It calls `on_click(channel, toggle)`: the left button toggles, and the others only select.

    def __init__(
        self, figure: Figure, content: Content, on_click: Callable[[int, bool], None]
    ) -> None:
        self._content, self._on_click = content, on_click
        names = content.found.names
        has_head = content.points is not None
        grid = figure.add_gridspec(1, 1 + has_head, width_ratios=[3, 1.1][: 1 + has_head])
        axes = figure.add_subplot(grid[0])
        self.power = Dots(axes, len(names))
        self.views = [self.power]
        if content.points is not None:
            self.views.append(_head_map(figure.add_subplot(grid[1]), content.points, names))

        dashes: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
        self._limits = [axes.plot([], [], label=label, **dashes)[0] for label in ("threshold", "")]
        ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
        labels = [shortened(names[tick]) for tick in ticks]
        axes.set_xticks(ticks, labels, rotation=90, fontsize=7, parse_math=False)
        axes.set(xlim=(-1, len(names)), ylabel="Relative power (dB)")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)
        self.show_band(0)
        # The marks are painted over a picture of the rest, which takes ten times as long to draw.
        self._canvas: Any = figure.canvas
        self._background: Any = None
        for view in self.views:
            for artist in view.artists:
                artist.set_animated(True)
        figure.canvas.mpl_connect("draw_event", self._keep_background)
        figure.canvas.mpl_connect("button_press_event", self._clicked)

    def show_band(self, band: int) -> None:
        levels, limits = self._content.levels(band)
        channels = np.arange(len(levels))
        marks = np.concatenate([[-3, 3], levels, limits.ravel()])
        shown = marks[np.abs(marks) <= _RANGE]
        low, high = shown.min(), shown.max()
        margin = 0.08 * (high - low)
        bottom, top = low - margin, high + 2 * margin
        heights = np.where(np.isnan(levels), bottom, levels.clip(bottom, top))  # NaN is no power
        self.power.points = np.column_stack([channels, heights])
        for line, limit in zip(self._limits, limits.T, strict=True):
            line.set_data((channels[:, None] + [-0.5, 0.5]).ravel(), limit.repeat(2))
        self.power.axes.set_ylim(bottom, top)
        self.power.axes.set_title(band_name(self._content.found.bands[band]), loc="left")

    def show(self, bad: Collection[int], selected: int) -> None:
        for view in self.views:
            view.show(bad, selected, shortened(self._content.found.names[selected]))
        if self._background is not None:
            self._canvas.restore_region(self._background)
            self._paint_marks()
            self._canvas.update()

    def _keep_background(self, _: object) -> None:
        self._background = self._canvas.copy_from_bbox(self._canvas.figure.bbox)
        self._paint_marks()

    def _paint_marks(self) -> None:
        for view in self.views:
            for artist in view.artists:
                view.axes.draw_artist(artist)

    def _clicked(self, event: Any) -> None:
        for view in self.views:
            if (channel := view.near(event.x, event.y)) is not None:
                self._on_click(channel, event.button == MouseButton.LEFT)
                return


class SpectrumView:
    """The selected channel's spectrum against those of the others."""

    def __init__(self, figure: Figure, content: Content) -> None:
        self._content = content
        self._axes = axes = axes_within(figure, left=50, right=8)
        axes.set_xlabel("Frequency (Hz)", labelpad=1)
        axes.set(ylabel="Power (dB)", xlim=(0, content.freqs[-1]))
        for band in content.found.bands:
            axes.axvspan(*band, color="gold", alpha=0.15, linewidth=0)
        (self.line,) = axes.plot([], [], color="black", linewidth=1.2, label="this channel")
        (self._median,) = axes.plot([], [], color="0.4", linestyle=":", label="others, 5–95%")
        self._range: Any = axes.fill_between([], [], [])
        axes.legend(loc="upper right", frameon=False, fontsize="small", handlelength=1.2)

    def show(self, channel: int) -> None:
        freqs, peers = self._content.freqs, self._content.peers(channel)
        low, median, high = (
            np.percentile(peers, [5, 50, 95], axis=0)
            if len(peers)
            else np.full((3, len(freqs)), np.nan)
        )
        self.line.set_data(freqs, self._content.spectra[channel])
        self._median.set_data(freqs, median)
        self._range.remove()
        self._axes.relim()
        self._range = self._axes.fill_between(freqs, low, high, color="0.8", linewidth=0)
        self._axes.autoscale_view(scalex=False)


def axes_within(figure: Figure, left: float, right: float) -> Axes:
    """Axes with fixed margins in points. A layout engine would double each step's time."""
    axes, bottom, top = figure.add_axes((0, 0, 1, 1)), 30, 4

    def fit(_: object = None) -> None:
        width, height = np.maximum(72 * figure.get_size_inches(), 150)
        size = 1 - (left + right) / width, 1 - (bottom + top) / height
        axes.set_position((left / width, bottom / height, *size))

    figure.canvas.mpl_connect("resize_event", fit)
    fit()
    return axes


def band_name(band: tuple[float, float]) -> str:
    return f"{band[0]:g}–{band[1]:g} Hz"


def shortened(name: str, most: int = 16) -> str:
    return name if len(name) <= most else f"{name[: most - 6]}…{name[-5:]}"


def _head_map(axes: Axes, points: Array, names: Collection[str]) -> Dots:
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.4"))
    axes.plot([-0.12, 0, 0.12], [0.99, 1.13, 0.99], color="0.4", linewidth=1)
    reach = max(1.15, 1.05 * np.nanmax(np.abs(points)))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    if len(names) <= _MOST_NAMES_ON_THE_HEAD:
        for name, (x, y) in zip(names, points, strict=True):
            if np.isfinite(x):
                label = shortened(name, 8)
                axes.text(x, y - 0.06, label, ha="center", va="top", fontsize=7, parse_math=False)
    dots = Dots(axes, len(points))
    dots.points = points
    return dots
