"""Figures of the subjects' own values, and of the mean spectra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.types import Array
from finn.statistics import formula_columns
from finn.study._cube import Cube
from finn.study._report.drawing import (
    GREY,
    Sheet,
    colour,
    legend_height,
    shortened,
    text_width,
    wrapped,
)
from finn.study._report.outcome import Effect, MeasureOutcome, Outcome
from finn.study._report.wording import cell_name, level_names, strongest
from finn.study._space import in_unit
from finn.study._words import capitalised

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS_SHOWN = 3
_MOST_UPRIGHT_LEVELS = 4


def _by_subject(samples: Array, rows: Any, factors: Sequence[str]) -> dict[str, Array]:
    """For each level, the mean of (rows, ...) in every subject, or NaN."""
    subjects, levels = rows["subject"].cat.codes.to_numpy(), level_names(rows, factors)
    shape = (len(levels.categories), len(rows["subject"].cat.categories), *samples.shape[1:])
    sums, counts, is_present = np.zeros(shape), np.zeros(shape), np.isfinite(samples)
    np.add.at(sums, (levels.codes, subjects), np.where(is_present, samples, 0))
    np.add.at(counts, (levels.codes, subjects), is_present)
    means = sums / np.where(counts > 0, counts, np.nan)
    return {levels.categories[code]: means[code] for code in np.unique(levels.codes)}


def _modelled_at(cube: Cube, cells: Sequence[Any]) -> Array:
    """In pieces, as reading a little of each row of a mapped file takes up much of that file."""
    return np.concatenate([cube.modelled(rows, *cells) for rows in cube.pieces()])


def level_curves(cube: Cube, cells: tuple[Any, ...], factors: Sequence[str]) -> dict[str, Array]:
    """For each level, (subjects, ...) at one place."""
    return _by_subject(_modelled_at(cube, cells), cube.rows, factors)


def draw_means(ax: "Axes", x: Array, by_level: dict[str, Array]) -> None:
    """The mean over subjects at each level, with its 95% interval."""
    from scipy.special import stdtrit

    for index, means in enumerate(by_level.values()):
        mean, n = finite_mean(means, axis=0), np.isfinite(means).sum(axis=0)
        error = np.sqrt(finite_mean((means - mean) ** 2, axis=0) / np.maximum(n - 1, 1))
        half = stdtrit(np.maximum(n - 1, 1), 0.975) * error
        ax.fill_between(x, mean - half, mean + half, facecolor=colour(index), alpha=0.18)
        ax.plot(x, mean, color=colour(index), linewidth=1.3)


def draw_subjects(measure: MeasureOutcome, effect: Effect, factors: Sequence[str]) -> Sheet:
    """Each subject's mean at the strongest cells."""
    cube, rows, cells = measure.cube, measure.cube.rows, strongest(effect, _CELLS_SHOWN)
    columns = [name for name in _columns_of(effect, rows) if name in rows]
    quantity = next((name for name in columns if rows[name].dtype.kind in "fiu"), None)
    shown = [name for name in columns if name in factors]
    unit = "subject" if measure.epochs["subject"].nunique() > 1 else "run"
    # With the groups first, a subject's own values stand side by side.
    shown.sort(key=lambda name: rows.groupby("subject", observed=True)[name].nunique().max() > 1)
    levels = list(level_names(rows, shown).remove_unused_categories().categories)
    width = 2.65 if len(cells) > 1 else 4
    total = 0.5 + (width + 0.6) * len(cells)
    is_crowded = len(levels) > _MOST_UPRIGHT_LEVELS and text_width(levels) > width / len(levels)
    if quantity:
        below = 0.55 + legend_height(levels, total)
    else:
        below = 0.2 + text_width(map(shortened, levels), 8) if is_crowded else 0.6
    sheet = Sheet(
        total,
        2.55 + below,
        f"Each {unit}'s own mean where the evidence is strongest, which overstates the effect. "
        f"Look for one that drives it: the {unit} furthest from the others is ringed.",
    )
    subjects = [shortened(name, 14) for name in rows["subject"].cat.categories]
    for column, cell in enumerate(cells):
        ax = sheet.plot(0.95 + (width + 0.6) * column, 0.4, width, 2.15)
        if quantity:
            _draw_scatter(ax, _modelled_at(cube, cell), rows, shown, quantity, subjects)
        else:
            _draw_levels(ax, level_curves(cube, cell, shown), subjects)
            labels = [
                shortened(level) if is_crowded else wrapped(level, width / len(levels), 3)
                for level in levels
            ]
            ax.set_xticks(range(len(levels)), labels, rotation=90 * is_crowded, size=8)
        ax.set_title(wrapped(cell_name(cube, cell), width), pad=8)
        if column == 0:
            label = measure.label([each[0] for each in cells])
            ax.set_ylabel(wrapped(capitalised(label), 2.5))
    if quantity:
        sheet.legend(levels, 0.9, 3.05)
    return sheet


def _columns_of(effect: Effect, rows: Any) -> Sequence[str]:
    names = effect.term.split(":")  # a term drops the backticks round a name with spaces
    if all(name in rows for name in names):
        return names
    try:
        return formula_columns(f"~ {effect.term}").fixed
    except ValueError:
        return names


def _name(ax: "Axes", subject: str, x: float, y: float) -> None:
    """On the side of the point that has more room."""
    is_right = x > np.mean(ax.get_xlim())
    ax.plot(x, y, "o", color="black", fillstyle="none", markersize=8, markeredgewidth=0.7)
    side: Any = {"xytext": (6 - 12 * is_right, 0), "ha": "right" if is_right else "left"}
    ax.annotate(subject, (x, y), textcoords="offset points", va="center", size=8, **side)


def _draw_scatter(
    ax: "Axes",
    samples: Array,
    rows: Any,
    factors: Sequence[str],
    quantity: str,
    subjects: Sequence[str],
) -> None:
    """A point for each subject, level and value of the quantity, and a plain line through them."""
    import pandas as pd

    levels = level_names(rows, factors).remove_unused_categories().codes
    keys = [levels, rows["subject"].cat.codes.to_numpy(), rows[quantity].to_numpy(float)]
    means = pd.Series(samples).groupby(keys).mean().dropna()
    level, subject, x = (means.index.get_level_values(key).to_numpy() for key in range(3))
    y, residuals = means.to_numpy(float), np.zeros(len(means))
    for index in np.unique(level):
        own, shade = level == index, colour(index)
        ax.plot(x[own], y[own], "o", color=shade, markersize=4, rasterized=len(y) > 3000)
        if np.ptp(x[own]):
            line = np.polynomial.Polynomial.fit(x[own], y[own], 1)
            ax.plot(*line.linspace(2), color=shade, linewidth=0.8)
            residuals[own] = y[own] - line(x[own])
    furthest = np.abs(residuals).argmax()
    _name(ax, subjects[subject[furthest]], x[furthest], y[furthest])
    ax.set_xlabel(shortened(quantity))


def _draw_levels(ax: "Axes", means: dict[str, Array], subjects: Sequence[str]) -> None:
    """Lines join a subject's values, and a bar is the mean of a level."""
    table = np.array(list(means.values()))
    x = np.arange(len(table))[:, None] + np.linspace(-0.12, 0.12, table.shape[1])
    level, subject = np.nonzero(np.isfinite(table))
    order = np.argsort(subject, kind="stable")
    breaks = np.flatnonzero(np.diff(subject[order])) + 1
    paths = (np.insert(each[level, subject][order], breaks, np.nan) for each in (x, table))
    ax.plot(*paths, color=GREY, linewidth=0.6, alpha=0.6)
    centres = finite_mean(table, axis=1)
    for index, own in enumerate(table):
        ax.plot(x[index], own, "o", color=colour(index), markersize=4)
        ax.plot([index - 0.25, index + 0.25], [centres[index]] * 2, color="black")
    if len(table) == 1:
        ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(-0.5, len(table) - 0.5)

    residuals = table - centres[:, None]
    is_paired = np.isfinite(table).sum(axis=0) > 1
    # Between paired values it is the change that counts, and not the subject's own level.
    offsets = finite_mean(residuals, axis=0) * is_paired
    changes = np.nan_to_num(np.abs(residuals - offsets), nan=-1)
    if is_paired.sum() > len(is_paired) / 2:
        changes[:, ~is_paired] = -1
    furthest = int(changes.max(axis=0).argmax())
    at = int(np.nan_to_num(np.abs(residuals[:, furthest]), nan=-1).argmax()), furthest
    _name(ax, subjects[furthest], x[at], table[at])


def draw_mean_spectra(outcome: Outcome) -> Sheet:
    freqs, spectra = outcome.freqs, outcome.mean_spectra
    bands = dict.fromkeys(band for each in outcome.measures for band in each.bands)
    shown = freqs <= max([48, *(1.3 * band.high for band in bands)])
    cases, factors = outcome.cases, outcome.design.factors
    by_level = _by_subject(spectra[:, shown], cases, [name for name in factors if name in cases])
    sheet = Sheet(
        6.4,
        3.4 + legend_height(list(by_level), 6.4),
        "After cleaning, from a sample of each recording: the mean over channels and subjects, "
        "with its 95% interval." + " The analysed bands are shaded." * bool(bands),
    )
    ax, top = sheet.plot(0.7, 0.4, 5.5, 2.5), freqs[shown][-1]
    for index, band in enumerate(sorted(bands, key=lambda band: band.low)):
        ax.axvspan(band.low, band.high, facecolor="#6b748018", edgecolor="#c9ced6", zorder=0)
        ax.text(
            min((band.low + band.high) / 2, top),
            1.02 + 0.06 * (index % 2),
            shortened(band.label, 16),
            ha="center",
            size=8,
            transform=ax.get_xaxis_transform(),
        )
    draw_means(ax, freqs[shown], by_level)
    label = in_unit("Power density (dB re 1 µV²/Hz)", outcome.space.units[outcome.space.main][0])
    ax.set(xlabel="Frequency (Hz)", ylabel=label, xlim=(0, top))
    sheet.legend(list(by_level), 0.65, 3.38)
    return sheet
