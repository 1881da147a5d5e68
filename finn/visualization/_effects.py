"""A study's values at one place: curves of means, each subject's own, and an image of effects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core.arrays import finite_mean, float_copy, real_array_like
from finn.core.types import Array, ArrayLike
from finn.visualization._axes import axes_or_new, plain_legend
from finn.visualization._scales import colour_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mean_with_interval(values: ArrayLike) -> Array:
    """Return the mean over the first axis and the ends of its 95% interval, leaving out NaN.

    Parameters
    ----------
    values : array-like, shape (subjects, ...)

    Returns
    -------
    ndarray, shape (3, ...)
        The mean, the lower and the upper end. A lone value has no interval.

    Examples
    --------
    >>> from finn.visualization import mean_with_interval
    >>> mean_with_interval([1, 2, 3]).round(2).tolist()
    [2.0, -0.48, 4.48]
    """
    from scipy.special import stdtrit

    own = float_copy(real_array_like(values, "values"), "double")
    mean, count = finite_mean(own, axis=0), np.isfinite(own).sum(axis=0)
    df = np.where(count > 1, count - 1, np.nan)
    half = stdtrit(df, 0.975) * np.sqrt(finite_mean((own - mean) ** 2, axis=0) / df)
    return np.array([mean, mean - half, mean + half])


def cell_borders(mask: Array, x: Array, y: Array) -> Array:
    """Return the line round the true cells of an image, which a contour would cut through.

    Parameters
    ----------
    mask : ndarray of bool, shape (rows, columns)
    x, y : ndarray, shapes (columns + 1,) and (rows + 1,)
        The edges of the cells.

    Returns
    -------
    ndarray, shape (points, 2)
        Strokes of two points, with NaN between them.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.visualization import cell_borders
    >>> cell_borders(np.array([[True]]), np.arange(2.0), np.arange(2.0)).shape
    (12, 2)
    """
    padded = np.pad(mask, 1)
    row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    level = np.c_[x[column], y[row], x[column + 1], y[row]]
    row, column = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    strokes = np.vstack([level, np.c_[x[column], y[row], x[column], y[row + 1]]], dtype=float)
    return np.pad(strokes, [(0, 0), (0, 2)], constant_values=np.nan).reshape(-1, 2)


def plot_intervals(
    x: ArrayLike,
    curves: Mapping[str, ArrayLike],
    *,
    significant: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw curves with shaded intervals, such as each condition's waveform.

    Parameters
    ----------
    x : array-like, shape (points,)
    curves : dict of array-like, shape (3, points)
        For each name its values, lower and upper ends, as `mean_with_interval` gives them.
    significant : array-like of bool, shape (points,)
        Marked by a bar along the bottom.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn.visualization import mean_with_interval, plot_intervals
    >>> len(plot_intervals([0, 1], {"rest": mean_with_interval([[1, 2], [2, 4]])}).lines)
    1
    """
    ax, lines, x = axes_or_new(ax, (6, 3.6)), [], np.asarray(x)
    for name, curve in curves.items():
        middle, lower, upper = np.asarray(curve)
        lines += ax.plot(x, middle, label=name)
        ax.fill_between(x, lower, upper, facecolor=lines[-1].get_color(), alpha=0.2)
    if significant is not None:
        heights = np.where(significant, 0.02, np.nan)
        ax.plot(x, heights, "k-s", linewidth=3, markersize=2, transform=ax.get_xaxis_transform())
    ax.margins(x=0, y=0.08)
    if len(lines) > 1:
        plain_legend(ax, lines, frameon=False)
    return ax


def plot_subjects(
    values: ArrayLike,
    subjects: ArrayLike,
    levels: Sequence[str],
    *,
    x: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each subject's values at each level, joined by lines, with a bar at each level's mean.

    Parameters
    ----------
    values, subjects, levels : array-like, shape (points,)
        Each point's value, subject and level. Levels stand in the order in which they first come.
    x : array-like, shape (points,)
        A covariate. The points are then drawn against it, in a colour for each level.
    ax
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from finn.visualization import plot_subjects
    >>> ax = plot_subjects([1, 3, 2, 5], ["a", "a", "b", "b"], ["rest", "task"] * 2)
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['rest', 'task']
    """
    ax, names, dots = axes_or_new(ax, (4.5, 3.6)), list(dict.fromkeys(levels)), []
    y, level = np.asarray(values, float), np.array([names.index(each) for each in levels])
    subject = np.unique(subjects, return_inverse=True)[1]
    across = np.asarray(level + 0.24 * (subject / max(1, subject.max()) - 0.5) if x is None else x)
    for index, name in enumerate(names):
        dots += ax.plot(across[level == index], y[level == index], "o", markersize=4, label=name)
        if x is None:
            ax.hlines(finite_mean(y[level == index], axis=0), index - 0.25, index + 0.25, "black")
    for own in (subject == each for each in np.unique(subject)):
        ax.plot(across[own], y[own], color="0.6", linewidth=0.6, zorder=1)
    if x is None:
        ax.set_xticks(range(len(names)), names, parse_math=False)
    elif len(names) > 1:
        plain_legend(ax, dots, frameon=False)
    return ax


def plot_effect_image(
    values: ArrayLike,
    columns: Sequence[float | str],
    rows: Sequence[float | str],
    *,
    significant: ArrayLike | None = None,
    label: str = "effect",
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw effects as an image, such as frequencies by times, and outline the significant cells.

    Parameters
    ----------
    values : array-like, shape (rows, columns)
        NaN is grey.
    columns, rows
        Numbers or names. Evenly spaced numbers give a true axis, and all else labels its cells.
        Named rows run from the top.
    significant : array-like of bool, shape (rows, columns)
    label, limits, ax
        As in `topoplot`.

    Examples
    --------
    >>> from finn.visualization import plot_effect_image
    >>> plot_effect_image([[1, -2]], [0.0, 1.0], ["Cz"]).get_xlim()
    (np.float64(-0.5), np.float64(1.5))
    """
    ax, shown, edges = axes_or_new(ax, (6.4, 4)), np.asarray(values, float), []
    for axis, labels in ((ax.xaxis, np.asarray(columns)), (ax.yaxis, np.asarray(rows))):
        steps = np.diff(labels) if labels.dtype.kind in "fiu" else np.empty(0)
        if len(steps) and np.allclose(steps, steps[0], rtol=1e-3):
            edges.append(labels[0] + steps[0] * (np.arange(len(labels) + 1) - 0.5))
            continue
        edges.append(np.arange(len(labels) + 1) - 0.5)
        ticks = range(0, len(labels), -(-len(labels) // (8 if len(steps) else 22)))
        texts = [f"{labels[tick]:.3g}" if len(steps) else str(labels[tick]) for tick in ticks]
        turn = 90 * (axis is ax.xaxis and not len(steps))
        axis.set_ticks(ticks, texts, parse_math=False, rotation=turn, fontsize="small")
    scale = colour_scale(shown, limits, None, signed=True)
    colours = scale.cmap.with_extremes(bad="0.7")
    image = ax.pcolormesh(*edges, shown, cmap=colours, vmin=scale.low, vmax=scale.high)
    image.set_rasterized(shown.size > 500)
    ax.yaxis.set_inverted(isinstance(rows[0], str))
    if significant is not None:
        ax.plot(*cell_borders(np.asarray(significant), *edges).T, "k", linewidth=0.9)
    ax.figure.colorbar(image, ax=ax, extend=scale.exceeded).set_label(label, parse_math=False)
    return ax
