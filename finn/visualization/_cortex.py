"""Parcels on the template's cortex: a value for each, or links between them."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.errors import listing, suggestion
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import in_order_of, own_labels
from finn.sfc import Connectivity
from finn.sources._anatomy import HEMISPHERES, Hemisphere, hemisphere, labelled_cortex
from finn.visualization._axes import axes_or_new
from finn.visualization._scales import colour_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_NO_VALUE, _GLASS = "0.62", (0, 0, 0, 0.03)
_MESH: dict[str, Any] = {"edgecolors": "none", "rasterized": True}
_GAP = 1.06  # from one view to the next, in their own widths


def plot_cortex(
    values: ArrayLike,
    parcels: Sequence[str] | None = None,
    *,
    significant: ArrayLike | None = None,
    label: str = "value",
    limits: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one value for each parcel on the inflated cortex, from outside and from the midline.

    The left hemisphere is on the left. It needs finn's extra ``sources``.

    Parameters
    ----------
    values : array-like, shape (parcels,)
        Parcels that are NaN or not given stay grey. A Series or DataArray is placed by its labels.
    parcels
        Desikan-Killiany names, such as ``"precentral-lh"``. By default, the labels of `values`.
    significant : array-like of bool, shape (parcels,)
        These get a black outline. Their colour stays that of their value.
    label, limits, cmap, colorbar, ax
        As in `topoplot`.

    Examples
    --------
    >>> from finn.visualization import plot_cortex
    >>> ax = plot_cortex([-2, 1], ["precentral-lh", "cuneus-rh"], significant=[True, False])
    >>> ax.collections[0].get_clim()
    (-2.0, 2.0)
    """
    from matplotlib import collections, colors

    names = _checked_parcels(own_labels(values) if parcels is None else parcels)
    heights = float_copy(real_array_like(in_order_of(names, values, "values"), "values"))
    marked = _checked_mask(in_order_of(names, significant, "significant", absent=False), heights)
    if heights.shape != (len(names),):
        raise ValueError(f"values has shape {heights.shape}, but there are {len(names)} parcels.")
    scale = colour_scale(heights, limits, cmap, signed=significant is not None)
    by_name, outlined = dict(zip(names, heights, strict=True)), np.array(names)[marked]

    ax = axes_or_new(ax, (7.5, 4.8))
    for column, side in enumerate(HEMISPHERES):
        half = hemisphere(side)
        own = _triangle_parcels(half)
        known, parcel = np.unique(own, return_inverse=True)
        field = np.array([by_name.get(name, np.nan) for name in known])[parcel]
        edges, sides = _borders(half.triangles, parcel)
        is_marked = np.isin(own[sides], outlined).any(axis=1)
        for row in range(2):
            flat, seen, light = _view(half, row, column)
            triangles: Any = flat[half.triangles[seen]]
            surface = collections.PolyCollection(
                triangles,
                array=field[seen],
                cmap=scale.cmap.with_extremes(bad=_NO_VALUE),
                norm=colors.Normalize(scale.low, scale.high),
                antialiased=False,  # or the page would show between the triangles
                **_MESH,
            )
            shadows = np.outer(1 - light, (0, 0, 0, 1))
            ax.add_collection(surface)
            ax.add_collection(collections.PolyCollection(triangles, facecolors=shadows, **_MESH))
            visible = np.isin(sides, seen).all(axis=1)
            for which, colour, width in ((~is_marked, "0.35", 0.3), (is_marked, "black", 1.4)):
                lines = list(flat[edges[visible & which]])
                ax.add_collection(
                    collections.LineCollection(lines, color=colour, lw=width, capstyle="round")
                )
        ax.text(
            0.25 + column / 2, 1, HEMISPHERES[side].title(), ha="center", transform=ax.transAxes
        )
    _frame(ax)
    if colorbar:
        bar = ax.figure.colorbar(surface, ax=ax, shrink=0.7, extend=scale.exceeded)
        bar.set_label(label, parse_math=False)
    return ax


def plot_cortex_network(
    values: ArrayLike,
    parcels: Sequence[str] | None = None,
    *,
    significant: ArrayLike | None = None,
    n_links: int = 20,
    label: str = "value",
    limits: tuple[float, float] | None = None,
    cmap: "str | Colormap | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the strongest links between parcels in a clear brain, from above and from the right.

    It needs finn's extra ``sources``.

    Parameters
    ----------
    values : array-like, shape (parcels, parcels), or a Connectivity for one band
        The links above the diagonal are drawn, by their size, and without a direction.
    parcels
        As in `plot_cortex`. By default, the result's names.
    significant : array-like of bool, shape (parcels, parcels)
        Draw only these.
    n_links
        The most links to show.
    label, limits, cmap, ax
        As in `topoplot`.

    Examples
    --------
    >>> from finn.visualization import plot_cortex_network
    >>> plot_cortex_network([[0, 1], [1, 0]], ["precentral-lh", "cuneus-rh"]).get_title()
    'Links: 1'
    """
    from matplotlib import collections, colors

    if isinstance(values, Connectivity):
        values, parcels = values.values, values.names if parcels is None else parcels
    names, matrix = _checked_parcels(parcels), float_copy(real_array_like(values, "values"))
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"values must be one matrix of the {len(names)} parcels, got shape {matrix.shape}."
        )
    allowed = significant is None or _checked_mask(significant, matrix)
    links = np.argwhere(np.triu(np.isfinite(matrix) & (matrix != 0) & allowed, 1))
    order = np.argsort(np.abs(matrix[*links.T]), kind="stable")
    shown = links[order[-checks.integer("n_links", n_links) :]]
    strengths = matrix[*shown.T]
    is_positive = (strengths > 0).all()
    scale = colour_scale(np.append(strengths, 0), limits, cmap, signed=not is_positive)
    points, own = labelled_cortex()
    centres = np.array([points[own == name].mean(axis=0) for name in names])

    ax = axes_or_new(ax, (9, 4.4))
    for axes, shift in (([0, 1], (0, 0.02)), ([1, 2], (0.19, -0.015))):
        for half in map(hemisphere, HEMISPHERES):
            outline: Any = (half.white[:, axes] + shift)[half.triangles]
            ax.add_collection(collections.PolyCollection(outline, facecolors=_GLASS, **_MESH))
        places = centres[:, axes] + shift
        lines = collections.LineCollection(
            list(places[shown]),
            array=strengths,
            cmap=scale.cmap,
            norm=colors.Normalize(scale.low, scale.high),
            linewidths=0.6 + 2.4 * np.abs(strengths) / np.abs(strengths).max(initial=1e-300),
        )
        ax.add_collection(lines)
        sizes = 6 + 20 * np.isin(range(len(names)), shown)
        ax.scatter(places[:, 0], places[:, 1], s=sizes, c="0.2", zorder=3, lw=0)
    for x, letter in ((-0.065, "L"), (0.065, "R")):
        ax.text(x, 0.07, letter, ha="center")
    _frame(ax)
    strongest = f"the {len(shown)} strongest of " if len(shown) < len(links) else ""
    kind = "Links" if significant is None else "Significant links"
    ax.set_title(f"{kind}: {strongest}{len(links)}", fontsize="medium")
    bar = ax.figure.colorbar(lines, ax=ax, shrink=0.7, extend=scale.exceeded)
    bar.set_label(label, parse_math=False)
    return ax


@functools.cache
def cortex_outlines() -> dict[str, list[Array]]:
    """Return the shapes of the parcels in the four views of `plot_cortex`, to draw them elsewhere.

    It needs finn's extra ``sources``.

    Returns
    -------
    dict
        For each parcel, and for the whole ``"cortex"``, closed lines of shape (points, 2). They
        lie within ±1, with y upwards.

    Examples
    --------
    >>> from finn.visualization import cortex_outlines
    >>> len(cortex_outlines())
    69
    """
    shapes = defaultdict(list)
    for column, half in enumerate(map(hemisphere, HEMISPHERES)):
        own = _triangle_parcels(half)
        for row in range(2):
            flat, seen, _ = _view(half, row, column)
            flat /= _GAP * np.ptp(flat[:, 0])
            parts = {name: seen[own[seen] == name] for name in np.unique(own).tolist() if name}
            for name, chosen in (parts | {"cortex": seen}).items():
                for loop in _loops(half.triangles[chosen]):
                    middles = (flat[loop] + flat[np.roll(loop, 1)])[::2] / 2  # less jagged
                    shapes[name].append(np.vstack([middles, middles[:1]]))
    return dict(shapes)


def _loops(triangles: Array) -> Iterator[list[int]]:
    """The vertices round each patch that these triangles form, unless it is only a speck."""
    edges = set(map(tuple, triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()))
    following = defaultdict(list)
    for start, stop in sorted(edge for edge in edges if edge[::-1] not in edges):
        following[start].append(stop)
    for start in list(following):
        loop = [start]
        while following[loop[-1]]:
            loop.append(following[loop[-1]].pop())
        if len(loop) > 12:
            yield loop[1:]


def _checked_parcels(parcels: Sequence[str] | None) -> list[str]:
    if parcels is None or isinstance(parcels, str) or not len(parcels):
        raise TypeError(f"parcels must be a list of names, as Inverse.parcels; got {parcels!r}.")
    names, known = list(map(str, parcels)), set(labelled_cortex()[1].tolist())
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"The Desikan-Killiany atlas has no parcel {listing(map(repr, unknown))}. Its names "
            f"are like 'precentral-lh'.{suggestion(unknown[0], known)}"
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"parcels has {listing(repeated)} more than once.")
    return names


def _checked_mask(significant: ArrayLike | None, values: Array) -> Array:
    mask = np.zeros(values.shape, bool) if significant is None else np.asarray(significant)
    if mask.dtype != bool or mask.shape != values.shape:
        raise ValueError(
            f"significant must be True or False for each value, as p < 0.05 gives it; got "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return mask


def _triangle_parcels(half: Hemisphere) -> Array:
    """The parcel that most of each triangle's corners lie in."""
    a, b, c = half.parcels[half.triangles.T]
    return np.where(b == c, b, a)


def _borders(triangles: Array, parcel: Array) -> tuple[Array, Array]:
    """The edges between parcels as pairs of vertices, and the two triangles at each."""
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    twins = np.lexsort(edges.T).reshape(-1, 2)  # on a closed surface each edge comes twice
    twins = twins[parcel[twins[:, 0] // 3] != parcel[twins[:, 1] // 3]]
    return edges[twins[:, 0]], twins // 3


def _view(half: Hemisphere, row: int, column: int) -> tuple[Array, Array, Array]:
    """The vertices on the page, the triangles that face it from back to front, and their light."""
    centred = half.inflated - (half.inflated.min(axis=0) + half.inflated.max(axis=0)) / 2
    turned = centred * ((-1, -1, 1) if row == column else 1)  # the first is from the left
    a, b, c = turned[half.triangles.T]
    normals = np.cross(b - a, c - a)
    facing = normals[:, 0] / np.linalg.norm(normals, axis=1)
    seen = np.flatnonzero(facing > 0)
    seen = seen[np.argsort(a[seen, 0])]
    flat = turned[:, 1:] + _GAP * np.ptp(turned[:, 1:], axis=0) * (column - 0.5, 0.5 - row)
    return flat, seen, 0.7 + 0.3 * np.sqrt(facing[seen])


def _frame(ax: "Axes") -> None:
    ax.margins(0.02)
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.autoscale_view()
