"""A map of the scalp: the values between electrodes, and the marks and names on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.errors import listing, warn
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import checked_names, in_order_of, own_labels
from finn.electrodes.positions import (
    Positions,
    is_placed,
    nearest_name,
    resolve_positions,
    seen_from_above,
)
from finn.visualization._axes import axes_or_new
from finn.visualization._scales import ColourScale, colour_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.image import AxesImage

FEWEST_MAPPED = 3

_MOST_LISTED = 8
_PIXELS = 321
# Colour reaches two electrode spacings from a value, or this far, which fills a dense cap's rim.
_LEAST_REACH = 0.65
_NEAREST = 4
_CORRECTED, _UNCORRECTED = "significant after correction", "significant before correction only"
_CROSS = {"marker": "x", "markeredgecolor": "0.25", "markeredgewidth": 1.3}
_DOT = {"marker": "o", "markeredgecolor": "black", "markeredgewidth": 0.8}
_MARKS: dict[str, dict[str, Any]] = {
    _CORRECTED: {**_DOT, "markerfacecolor": "white"},
    _UNCORRECTED: {
        **_DOT,
        "fillstyle": "left",
        "markerfacecolor": "black",
        "markerfacecoloralt": "white",
    },
    "not significant": {**_DOT, "markerfacecolor": "black", "markeredgecolor": (1, 1, 1, 0.6)},
    "untested": _CROSS,
    "no value": _CROSS,
}


def topoplot(
    values: ArrayLike,
    names: Sequence[str] | None = None,
    *,
    p: ArrayLike | None = None,
    p_corrected: ArrayLike | None = None,
    alpha: float = 0.05,
    positions: Positions = None,
    label: str = "value",
    limits: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    colorbar: bool = True,
    legend: bool = True,
    show_names: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one value for each channel on the head, seen from above: nose up, left on the left.

    Parameters
    ----------
    values : array-like, shape (channels,)
        The colours never leave their range. NaN is left out, and where several are side by side
        the head stays grey. A Series or DataArray is placed by its labels, as are `p` and
        `p_corrected`.
    names
        Names of the 10-05 system or of `positions`, in any spelling. Others are left out, with a
        warning that gives the nearest match. By default, the labels of `values`.
    p, p_corrected : array-like, shape (channels,)
        A white dot is under `alpha` after correction, a half-filled one only before it, and a black
        one not at all. A cross marks an untested channel, whose value or p is NaN.
    alpha
        The significance level.
    positions
        An MNE montage, its name (``"biosemi128"``) or an Info; or a file of positions, an array
        (channels, 2 or 3) or coordinates by name, in any unit: x to the right, y to the nose,
        z up. Two-dimensional layouts are scaled to fill the head.
    label
        For the colour bar.
    limits
        The ends of the colour scale. By default, values with a test or with both signs
        get a diverging scale centred on zero, and others their own range. Maps with the same
        limits have the same colours and contour levels.
    cmap
        By default blue to red with white at zero where the scale spans zero, and else viridis.
    colorbar, legend
        False leaves them out, for maps that share one.
    show_names
        Write each channel's name under its mark.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn.visualization import topoplot
    >>> ax = topoplot([0, 1, -1, 3], ["Fz", "C3", "C4", "Oz"], p=[0.9, 0.2, 0.2, 0.01])
    >>> ax.images[0].get_clim()
    (-3.0, 3.0)
    """
    names = own_labels(values) if names is None else names
    if names is not None and own_labels(values):
        values = in_order_of(checked_names(names, np.size(names)), values, "values")
    heights = _per_channel("values", values, None)
    labels = checked_names(names, len(heights))
    p, p_corrected = in_order_of(labels, p, "p"), in_order_of(labels, p_corrected, "p_corrected")
    marks = _significance_marks(heights, p, p_corrected, checks.fraction("alpha", alpha))
    places = resolve_positions(labels, positions)
    placed = is_placed(places)
    _report_unplaced(labels, placed, positions)
    heights, points = heights[placed], seen_from_above(places[placed])
    mapped = np.array(labels)[placed].tolist()
    _report_overlaps(mapped, points)
    scale = colour_scale(heights, limits, cmap, signed=marks is not None)

    ax = axes_or_new(ax, (6, 5.6))
    outermost = float(np.hypot(*points.T).max())
    radius = 1.0 if outermost < 1.01 else 1.03 * outermost
    image = _draw_field(ax, points, heights, radius, scale)
    if colorbar:
        bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, extend=scale.exceeded)
        bar.set_label(label, parse_math=False)
    _draw_head(ax)
    size = float(np.clip(50 / np.sqrt(len(points)), 3.5, 8))
    _draw_marks(ax, points, heights, marks and {k: v[placed] for k, v in marks.items()}, size)
    if show_names:
        _draw_names(ax, points, mapped, size, np.asarray(image.to_rgba(heights)))
    reach, bottom = max(radius + 0.02, 1.13), -radius - 0.04
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0, bottom),
            bbox_transform=ax.transData,
            ncols=2,
            frameon=False,
            fontsize="small",
            markerscale=7 / size,
            columnspacing=1,
            handletextpad=0.2,
        )
    # Room for a legend in every map, so that maps side by side line up.
    ax.set(xlim=(-reach, reach), ylim=(bottom - 0.28 * reach, reach), aspect="equal")
    ax.set_axis_off()
    return ax


def _report_unplaced(labels: list[str], placed: Array, positions: Positions) -> None:
    names = np.array(labels)[~placed].tolist()
    unknown = listing(
        f"{name!r} (did you mean {nearest!r}?)"
        if index < _MOST_LISTED and (nearest := nearest_name(name, positions))
        else repr(name)
        for index, name in enumerate(names)
    )
    if placed.sum() < FEWEST_MAPPED:
        remedy = f" Pass positions=, such as an MNE montage, for {unknown}." if unknown else ""
        raise ValueError(
            f"A map needs {FEWEST_MAPPED} channels with a position, got {placed.sum()}.{remedy}"
        )
    if unknown:
        warn(f"Left off the map, as no position is known: {unknown}.")


def _report_overlaps(labels: list[str], points: Array) -> None:
    _, place, counts = np.unique(points.round(6), axis=0, return_inverse=True, return_counts=True)
    if len(counts) == 1:
        raise ValueError("positions puts every channel at the same place.")
    if shared := np.array(labels)[counts[place.ravel()] > 1].tolist():
        warn(f"Channels at one place are averaged, and their marks overlap: {listing(shared)}.")


def _draw_field(
    ax: "Axes", points: Array, heights: Array, radius: float, scale: ColourScale
) -> "AxesImage":
    from matplotlib.patches import Circle

    side, field = _scalp_field(points, heights, radius)
    disc = ax.add_patch(Circle((0, 0), radius, facecolor="0.8", edgecolor="none", zorder=-1))
    image = ax.imshow(
        field,
        origin="lower",
        extent=(-radius, radius, -radius, radius),
        cmap=scale.cmap,
        vmin=scale.low,
        vmax=scale.high,
        interpolation="bilinear",
    )
    image.set_clip_path(disc)
    if (levels := scale.contour_levels(field)).size:
        coarse = side[::4], side[::4], field[::4, ::4]  # finer lines only make a larger file
        lines = ax.contour(*coarse, levels, colors="black", linewidths=0.4, alpha=0.45)
        lines.set_clip_path(disc)
    return image


def _draw_head(ax: "Axes") -> None:
    from matplotlib.patches import Arc, Circle, Polygon

    line: dict[str, Any] = {"edgecolor": "black", "linewidth": 1.4, "zorder": 1.9}
    ax.add_patch(Circle((0, 0), 1, fill=False, **line))
    ax.add_patch(
        Polygon([(-0.1, 0.995), (0, 1.11), (0.1, 0.995)], closed=False, fill=False, **line)
    )
    for side, angle in ((1, 0), (-1, 180)):
        ax.add_patch(Arc((side * 0.99, 0), 0.18, 0.34, angle=angle, theta1=-90, theta2=90, **line))


def _scalp_field(points: Array, values: Array, radius: float) -> tuple[Array, Array]:
    """Return the grid's coordinates along one side, and the field on it.

    `points` has every electrode, `values` is NaN for some. The field stays within the values'
    range. It bridges a lone electrode without a value, and is NaN around groups of them and far
    from any value.
    """
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import KDTree

    side = np.linspace(-radius, radius, _PIXELS)
    grid = np.stack(np.meshgrid(side[::2], side[::2]), axis=-1).reshape(-1, 2)
    field = np.full((_PIXELS, _PIXELS), np.nan)
    present = np.isfinite(values)
    if present.any():
        # Sensors that share a place would make the interpolation singular.
        places, which = np.unique(points[present].round(6), axis=0, return_inverse=True)
        means = np.bincount(which, values[present]) / np.bincount(which)
        # Smooth at the electrodes, and level beyond them, where a spline would go on rising.
        spacing = _spacing(points)
        spline = RBFInterpolator(places, means, kernel="multiquadric", epsilon=2 / spacing)
        field = _doubled(spline(grid)).clip(means.min(), means.max())

        is_far = _doubled(KDTree(places).query(grid)[0]) > max(2 * spacing, _LEAST_REACH)
        field[is_far | (_doubled(_in_a_hole(points, present, grid)) > 0.5)] = np.nan
    return side, field


def _doubled(coarse: Array) -> Array:
    """The whole grid, interpolated from every second pixel."""
    whole = np.empty((_PIXELS, _PIXELS))
    whole[::2, ::2] = coarse.reshape(_PIXELS // 2 + 1, -1)
    whole[1::2, ::2] = (whole[:-2:2, ::2] + whole[2::2, ::2]) / 2
    whole[:, 1::2] = (whole[:, :-2:2] + whole[:, 2::2]) / 2
    return whole


def _in_a_hole(points: Array, present: Array, grid: Array) -> Array:
    """A mask of the pixels whose nearest electrode, and half of its neighbours, have no value."""
    from scipy.spatial import KDTree

    electrodes = KDTree(points)
    around = electrodes.query(points, k=range(2, min(_NEAREST + 1, len(points)) + 1))[1]
    is_empty = ~present & (present[around].mean(axis=1) <= 0.5)
    return is_empty[electrodes.query(grid)[1]] if is_empty.any() else np.zeros(len(grid), bool)


def _spacing(points: Array) -> float:
    from scipy.spatial import KDTree

    places = np.unique(points.round(6), axis=0)
    return float(np.median(KDTree(places).query(places, k=[2])[0]))


def _per_channel(name: str, values: ArrayLike, count: int | None) -> Array:
    array = float_copy(real_array_like(values, name), "double")
    if array.ndim != 1 or count not in (None, len(array)):
        raise ValueError(f"{name} must have one value for each channel, got shape {array.shape}.")
    return array


def _significance_marks(
    heights: Array, p: ArrayLike | None, p_corrected: ArrayLike | None, alpha: float
) -> dict[str, Array] | None:
    """The channels of each mark that these tests can give, or None when there are no tests."""
    given = {}
    for meaning, name, tests in ((_CORRECTED, "p_corrected", p_corrected), (_UNCORRECTED, "p", p)):
        if tests is not None:
            given[meaning] = _per_channel(name, tests, len(heights))
            if ((given[meaning] < 0) | (given[meaning] > 1)).any():
                raise ValueError(f"{name} must be between 0 and 1, or NaN for an untested channel.")
    if not given:
        return None
    left = tested = np.asarray(np.isfinite([heights, *given.values()]).all(axis=0))
    marks = {}
    for meaning, tests in given.items():
        marks[meaning] = left & (tests < alpha)
        left = left & ~marks[meaning]
    return {**marks, "not significant": left, "untested": ~tested}


def _draw_marks(
    ax: "Axes", points: Array, heights: Array, marks: dict[str, Array] | None, size: float
) -> None:
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2.2, foreground="white", alpha=0.6)]  # for the darkest colours
    if marks is None:
        present = np.isfinite(heights)
        ax.plot(*points[present].T, "k.", markersize=size / 2, path_effects=halo)
        marks = {} if present.all() else {"no value": ~present}
    for meaning, chosen in marks.items():
        style = _MARKS[meaning]
        effects = halo if style is _CROSS else []
        x, y = points[chosen].T
        ax.plot(x, y, linestyle="", markersize=size, label=meaning, path_effects=effects, **style)


def _draw_names(ax: "Axes", points: Array, labels: list[str], size: float, under: Array) -> None:
    """Write each name in black or white, whichever shows on the RGBA colour `under` it."""
    from matplotlib.transforms import ScaledTranslation

    lowered = ax.transData + ScaledTranslation(0, -0.75 * size / 72, ax.figure.dpi_scale_trans)
    is_dark = (under[:, :3] @ [0.3, 0.6, 0.1] < 0.42) & (under[:, 3] > 0)
    for (x, y), name, colour in zip(points, labels, np.where(is_dark, "w", "k"), strict=True):
        style: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": size, "color": colour}
        ax.text(x, y, name, transform=lowered, parse_math=False, **style)
