"""A map of the scalp with significance marks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.errors import listing, suggestion, warn
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import checked_names
from finn.electrodes.positions import (
    Positions,
    is_placed,
    resolve_positions,
    seen_from_above,
    standard_names,
)
from finn.visualization._axes import axes_or_new
from finn.visualization._scalp import scalp_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_MAPPED = 3

_DOT = {"marker": "o", "markeredgecolor": "black", "markeredgewidth": 0.8}
_MARKS: dict[str, dict[str, Any]] = {
    "significant after correction": {**_DOT, "markerfacecolor": "white"},
    "significant before correction only": {
        **_DOT,
        "fillstyle": "left",
        "markerfacecolor": "black",
        "markerfacecoloralt": "white",
    },
    "not significant": {**_DOT, "markerfacecolor": "black"},
    "untested": {"marker": "x", "markeredgecolor": "0.25", "markeredgewidth": 1.3},
}


def topoplot(
    values: ArrayLike,
    names: Sequence[str],
    *,
    p: ArrayLike | None = None,
    p_corrected: ArrayLike | None = None,
    alpha: float = 0.05,
    positions: Positions = None,
    label: str = "value",
    limits: tuple[float, float] | None = None,
    show_names: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one value for each channel on the head, seen from above: nose up, left on the left.

    Parameters
    ----------
    values : array-like, shape (channels,)
        The colours never leave their range. Around a NaN the head stays grey.
    names
        Names of the 10-05 system, in any spelling. Others are left out, with a warning.
    p, p_corrected : array-like, shape (channels,)
        A white dot is under `alpha` after correction, a half-filled one only before it, and a black
        one not at all. A cross marks an untested channel, whose value or p is NaN.
    alpha
        The significance level.
    positions
        An array (channels, 2 or 3), or coordinates by name: x to the right, y to the nose, z up.
    label
        For the colour bar.
    limits
        The ends of the colour scale. By default, values with a test or with a negative among them
        get a diverging scale centred on zero, and others their own range.
    show_names
        Write each channel's name under its mark.
    ax
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = topoplot([0, 1, -1, 3], ["Fz", "C3", "C4", "Oz"], p=[0.9, 0.2, 0.2, 0.01])
    >>> ax.images[0].get_clim()
    (-3.0, 3.0)
    """
    heights = _per_channel("values", values, None)
    labels = checked_names(names, len(heights))
    marks = _marks(heights, p, p_corrected, checks.fraction("alpha", alpha))
    places = resolve_positions(labels, positions)
    placed = is_placed(places)
    _report_unplaced(labels, placed, by_name=positions is None)
    heights, points = heights[placed], seen_from_above(places[placed])
    low, high = _colour_limits(heights, limits, signed=marks is not None)

    ax = axes_or_new(ax, (6, 5.6))
    radius = max(1.0, float(np.hypot(*points.T).max()))
    _draw_field(ax, points, heights, radius, (low, high), label)
    _draw_head(ax)
    size = float(np.clip(50 / np.sqrt(len(points)), 3.5, 8))
    if marks is None:
        present = np.isfinite(heights)
        ax.plot(*points[present].T, linestyle="", marker=".", color="black", markersize=size / 2)
        ax.plot(*points[~present].T, linestyle="", markersize=size, **_MARKS["untested"])
    else:
        for kind, (meaning, style) in enumerate(_MARKS.items()):
            chosen = points[marks[placed] == kind]
            ax.plot(*chosen.T, linestyle="", markersize=size, label=meaning, **style)
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize="small"
        )
    if show_names:
        _draw_names(ax, points, np.array(labels)[placed].tolist(), size)
    reach = max(radius + 0.02, 1.13)
    ax.set(xlim=(-reach, reach), ylim=(-radius - 0.03, reach), aspect="equal")
    ax.set_axis_off()
    return ax


def _per_channel(name: str, values: ArrayLike, count: int | None) -> Array:
    array = float_copy(real_array_like(values, name), "double")
    if array.ndim != 1 or count not in (None, len(array)):
        raise ValueError(f"{name} must have one value for each channel, got shape {array.shape}.")
    return array


def _marks(
    heights: Array, p: ArrayLike | None, p_corrected: ArrayLike | None, alpha: float
) -> Array | None:
    """For each channel the index of its mark, or None when there are no tests."""
    if p is None and p_corrected is None:
        return None
    untested = ~np.isfinite(heights)
    significant = []
    for name, given in (("p_corrected", p_corrected), ("p", p)):
        tests = np.ones(len(heights)) if given is None else _per_channel(name, given, len(heights))
        if ((tests < 0) | (tests > 1)).any():
            raise ValueError(f"{name} must be between 0 and 1, or NaN for an untested channel.")
        untested |= np.isnan(tests)
        significant.append(tests < alpha)
    return np.select([untested, *significant], [3, 0, 1], default=2)


def _report_unplaced(labels: list[str], placed: Array, by_name: bool) -> None:
    unknown = listing(
        f"{name!r}{suggestion(name, standard_names()) if by_name else ''}"
        for name, has_place in zip(labels, placed, strict=True)
        if not has_place
    )
    if placed.sum() < FEWEST_MAPPED:
        remedy = f" Pass positions= for {unknown}" if unknown else ""
        raise ValueError(
            f"A map needs {FEWEST_MAPPED} channels with a position, got {placed.sum()}.{remedy}"
        )
    if unknown:
        warn(f"Left off the map, as no position is known: {unknown}")


def _colour_limits(
    heights: Array, limits: tuple[float, float] | None, signed: bool
) -> tuple[float, float]:
    if limits is not None:
        if np.shape(limits) != (2,) or not limits[0] < limits[1]:
            raise ValueError(f"limits must be (low, high) with low under high, got {limits!r}.")
        return checks.number("limits", limits[0]), checks.number("limits", limits[1])
    present = heights[np.isfinite(heights)]
    if signed or not present.any() or present.min() < 0:
        extreme = float(np.abs(present).max(initial=0)) or 1.0
        return -extreme, extreme
    return float(present.min()) if np.ptp(present) else 0.0, float(present.max())


def _draw_field(
    ax: "Axes",
    points: Array,
    heights: Array,
    radius: float,
    limits: tuple[float, float],
    label: str,
) -> None:
    from matplotlib.patches import Circle
    from matplotlib.ticker import MaxNLocator

    side, field = scalp_field(points, heights, radius)
    disc = ax.add_patch(Circle((0, 0), radius, facecolor="0.8", edgecolor="none", zorder=-1))
    image = ax.imshow(
        field,
        origin="lower",
        extent=(-radius, radius, -radius, radius),
        cmap="RdBu_r" if limits[0] == -limits[1] else "viridis",
        vmin=limits[0],
        vmax=limits[1],
        interpolation="bilinear",
    )
    image.set_clip_path(disc)
    present = field[np.isfinite(field)]
    ticks = np.asarray(MaxNLocator(10).tick_values(*limits))
    levels = ticks[(ticks > present.min(initial=np.inf)) & (ticks < present.max(initial=-np.inf))]
    if levels.size:
        lines = ax.contour(side, side, field, levels, colors="black", linewidths=0.4, alpha=0.45)
        lines.set_clip_path(disc)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7)
    bar.set_label(label, parse_math=False)


def _draw_head(ax: "Axes") -> None:
    from matplotlib.patches import Arc, Circle, Polygon

    line: dict[str, Any] = {"edgecolor": "black", "linewidth": 1.4, "zorder": 1.9}
    ax.add_patch(Circle((0, 0), 1, fill=False, **line))
    ax.add_patch(
        Polygon([(-0.1, 0.995), (0, 1.11), (0.1, 0.995)], closed=False, fill=False, **line)
    )
    for side, angle in ((1, 0), (-1, 180)):
        ax.add_patch(Arc((side * 0.99, 0), 0.18, 0.34, angle=angle, theta1=-90, theta2=90, **line))


def _draw_names(ax: "Axes", points: Array, labels: list[str], size: float) -> None:
    from matplotlib.patheffects import withStroke

    for point, name in zip(points, labels, strict=True):
        ax.annotate(
            name,
            point,
            xytext=(0, -0.75 * size),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=size,
            parse_math=False,
            path_effects=[withStroke(linewidth=2, foreground="white", alpha=0.85)],
        )
