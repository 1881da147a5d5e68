"""The figures of an effect: heads, bars, networks, curves or images, by the axes that it has."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.errors import collect_warnings, listing
from finn.core.types import Array
from finn.electrodes.positions import is_placed
from finn.study._model import ALPHA
from finn.study._report.drawing import (
    GREY,
    Sheet,
    colour,
    legend_height,
    shortened,
    text_width,
    wrapped,
)
from finn.study._report.networks import UNTESTED, Network
from finn.study._report.outcome import Effect, MeasureOutcome
from finn.study._report.subjects import draw_means, level_curves
from finn.study._report.wording import (
    is_clustered,
    moment,
    passing,
    place_name,
    strongest,
)
from finn.study._words import capitalised
from finn.visualization import topoplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 3
_MOST_NAMED = 70
_MOST_BARS = 40
_FEWEST_MAPPED = 3
_PLACES_SHOWN = 3
_HEAD_ASPECT = 1.1  # with the room for its legend


@dataclass(frozen=True)
class EffectMap:
    measure: MeasureOutcome
    effect: Effect
    factors: tuple[str, ...]
    most_bands: int

    def draw(self) -> Iterator[Sheet]:
        cube = self.measure.cube
        has_freqs, has_times = cube.freqs is not None, cube.times is not None
        if has_freqs or has_times:
            cells = self._strongest_places()
            yield self._images(cells) if has_freqs and has_times else self._curves(cells)
            if self._mapped[cells[0][0]]:
                yield self._heads([cells[0][1:]], side=3.5)
        elif cube.places.partner is not None:
            yield from itertools.starmap(self._network, self._bands)
        else:
            if self._mapped.any():
                side = 5 if len(self._bands) == 1 else 3.5 if len(self._bands) in (2, 4) else 3
                yield self._heads(self._bands, side)
            if (~self._mapped & np.isfinite(self.effect.p).any(axis=(1, 2))).any():
                yield self._bars()

    @cached_property
    def _shown(self) -> Array:
        """An omnibus test has no estimate, so its evidence is drawn."""
        effect = self.effect
        return -np.log10(np.maximum(effect.p, 1e-300)) if effect.is_omnibus else effect.estimate

    def _label(self, places: Any = None) -> str:
        if self.effect.is_omnibus:
            return "−log₁₀ p, before correction"
        per = "".join(f" per unit of {name}" for name in self.effect.per)
        return f"Effect on {self.measure.label(places)}{per}"

    @property
    def _passing(self) -> str:
        return passing(self.measure)

    @cached_property
    def _mapped(self) -> Array:
        """A mask of the places that lie on the head."""
        places = self.measure.cube.places
        positions = places.space.positions[places.node]
        placed = is_placed(positions) & (places.noun == "channel")
        return placed & (len(np.unique(positions[placed], axis=0)) >= _FEWEST_MAPPED)

    @cached_property
    def _bands(self) -> list[tuple[int, int]]:
        """The (band, time window) that are drawn: all, or those with the strongest evidence."""
        rank = np.nan_to_num(self.effect.p - self.effect.hits, nan=2).min(axis=0)
        best = np.argsort(rank, axis=None, kind="stable")[: self.most_bands]
        return [divmod(index, rank.shape[1]) for index in sorted(best.tolist())]

    @property
    def _bands_note(self) -> str:
        cube = self.measure.cube
        count, noun = self.effect.p[0].size, "maps" if cube.windows else "bands"
        if cube.freqs is not None or cube.times is not None or count <= self.most_bands:
            return ""
        return f" Of {count} {noun}, those with the strongest evidence are drawn."

    def _colours(self, places: Any) -> dict[str, Any]:
        """Effects in the same unit share a scale, which spans these places."""
        if self.effect.is_omnibus:
            top = float(np.nan_to_num(self._shown[places]).max())
            return {"cmap": "viridis", "vmin": 0, "vmax": max(top, -math.log10(ALPHA))}
        alike = [e.estimate[places] for e in self.measure.effects if e.per == self.effect.per]
        extreme = float(np.abs(np.nan_to_num(alike)).max()) or 1.0
        return {"cmap": "RdBu_r", "vmin": -extreme, "vmax": extreme}

    def _heads(self, moments: list[Any], side: float) -> Sheet:
        """One for each (row, time)."""
        cube, mapped, effect = self.measure.cube, self._mapped, self.effect
        places, colours = cube.places, self._colours(mapped)
        caption = "Seen from above, nose up. The head is grey where nothing nearby was tested."
        if is_clustered(self.measure):
            caption += " A channel in a cluster need not be significant by itself."
        if not mapped.all():
            names = listing(places.channel_labels[~mapped], 20)
            caption += f" Modelled but not mapped, as they have no position: {names}."
        n_rows, n_columns = _rows_and_columns(len(moments))
        height = _HEAD_ASPECT * side + 0.25
        sheet = Sheet(
            side * n_columns + 1.4, height * n_rows, caption + self._bands_note, effect.title
        )
        labels = [f"{n} (seed)" if n == places.seed else n for n in places.channel_labels[mapped]]
        for index, (row, time) in enumerate(moments):
            line, column = divmod(index, n_columns)
            ax = sheet.axes(0.15 + side * column, 0.25 + height * line, side, height - 0.25)
            with collect_warnings():  # of sensors that share a place, as those of MEG do
                topoplot(
                    self._shown[mapped, row, time],
                    labels,
                    p=effect.p[mapped, row, time],
                    p_corrected=effect.p_corrected[mapped, row, time],
                    alpha=ALPHA,
                    positions=places.space.positions[mapped],
                    limits=(colours["vmin"], colours["vmax"]),
                    cmap=colours["cmap"],
                    show_names=side > 4 and len(labels) <= _MOST_NAMED,
                    colorbar=False,
                    legend=index == 0,
                    ax=ax,
                )
            ax.set_title(shortened(moment(cube, row, time)), pad=2)
            if legend := ax.get_legend():
                legend.get_texts()[0].set_text(self._passing)
        sheet.colour_bar(
            ax.images[0],
            self._label(mapped),
            side * n_columns + 0.25,
            0.25 + 0.15 * side,
            0.7 * side,
        )
        return sheet

    def _bars(self) -> Sheet:
        cube, effect = self.measure.cube, self.effect
        others = np.flatnonzero(~self._mapped & np.isfinite(effect.p).any(axis=(1, 2)))
        rank = np.nan_to_num((effect.p - effect.hits)[others], nan=2).min(axis=(1, 2))
        places = np.sort(others[np.argsort(rank, kind="stable")[:_MOST_BARS]])
        caption = f"Bars are filled where {self._passing}."
        caption += " Lines are 95% intervals." * (not effect.is_omnibus)
        if len(others) > len(places):
            caption += f" These are the {len(places)} strongest of {len(others)}."
        names, lines = (
            list(map(shortened, cube.places.channel_labels[places])),
            np.arange(len(places)),
        )
        n_rows, n_columns = _rows_and_columns(len(self._bands))
        left, width = 0.25 + text_width(names), 4.2 if n_columns == 1 else 2.6
        height = 1.15 + 0.19 * len(places)
        sheet = Sheet(
            left + (width + 0.25) * n_columns,
            height * n_rows,
            caption + self._bands_note,
            effect.title,
        )
        ends = np.array([self._shown, effect.lower, effect.upper])[:, places]
        ends = ends[:, :, *np.transpose(self._bands)]
        low, high = min(0, np.nanmin(ends)), max(0, np.nanmax(ends))
        margin = 0.05 * (high - low) or 1
        for index, (row, time) in enumerate(self._bands):
            line, column = divmod(index, n_columns)
            ax = sheet.plot(left + (width + 0.25) * column, 0.3 + height * line, width, height - 1)
            at = (places, row, time)
            fills = np.where(effect.hits[at], colour(0), "white").tolist()
            ax.barh(lines, np.nan_to_num(self._shown[at]), 0.7, color=fills, edgecolor=colour(0))
            ax.hlines(lines, effect.lower[at], effect.upper[at], color="black", linewidth=1)
            ax.axvline(0, color=GREY, linewidth=0.8)
            for untested in lines[np.isnan(effect.p[at])]:
                ax.text(0, untested, " untested", va="center", color=GREY, size=8)
            ax.set_yticks(*((lines, names) if column == 0 else ([],)))
            ax.set(
                xlim=(low - margin, high + margin),
                ylim=(len(places) - 0.4, -0.6),
                xlabel=wrapped(self._label(places), width),
                title=shortened(moment(cube, row, time)),
            )
        return sheet

    def _network(self, row: int, time: int) -> Sheet:
        cube, effect = self.measure.cube, self.effect
        network = Network(
            self.measure, effect, self._shown[:, row, time], effect.hits[:, row, time]
        )
        title = ", ".join(filter(None, [effect.title, moment(cube, row, time)]))
        sheet = network.draw(title, self._label(), self._colours(slice(None)))
        sheet.caption += self._bands_note
        return sheet

    def _strongest_places(self) -> list[tuple[int, ...]]:
        """The strongest cell of each."""
        cells: dict[int, tuple[int, ...]] = {}
        for cell in strongest(self.effect, 50):
            cells.setdefault(cell[0], cell)
        return list(cells.values())[:_PLACES_SHOWN]

    def _curves(self, cells: list[tuple[int, ...]]) -> Sheet:
        cube, effect = self.measure.cube, self.effect
        over_time, bands = cube.freqs is None, np.array(cube.bands, dtype=object)
        lines = [(p, row) if over_time else (p, slice(None), time) for p, row, time in cells]
        curves = [level_curves(cube, at, self.factors) for at in lines]
        levels, width = list(curves[0]), 2.65 if len(cells) > 1 else 5
        total = 0.5 + (width + 0.6) * len(cells)
        sheet = Sheet(
            total,
            4.75 + legend_height(levels, total),
            f"Where the evidence is strongest. Above: means over subjects. Below: the "
            f"{'evidence' if effect.is_omnibus else 'effect'}, with a bar where it is "
            f"{self._passing}. Shading is the 95% interval.",
            effect.title,
        )
        sheet.legend(levels, 0.9, 4.7)
        x = np.asarray(cube.times if over_time else cube.freqs)
        parts = (
            [np.full(len(x), True)]
            if over_time
            else [bands == band for band in dict.fromkeys(cube.bands)]
        )
        for column, ((place, row, time), means) in enumerate(zip(cells, curves, strict=True)):
            left = 0.95 + (width + 0.6) * column
            above, below = sheet.plot(left, 0.3, width, 1.9), sheet.plot(left, 2.55, width, 1.65)
            shown, lower, upper, hits = (
                each[lines[column]]
                for each in (self._shown, effect.lower, effect.upper, effect.hits)
            )
            for part in parts:
                own = {level: each.reshape(len(each), -1)[:, part] for level, each in means.items()}
                draw_means(above, x[part], own)
                below.fill_between(x[part], lower[part], upper[part], fc=GREY, alpha=0.25)
                below.plot(x[part], shown[part], color="black", linewidth=1.2)
                below.plot(
                    x[part],
                    np.where(hits[part], 0.02, np.nan),
                    "-s",
                    color="black",
                    linewidth=3,
                    markersize=2,
                    transform=below.get_xaxis_transform(),
                )
            below.axhline(0, color=GREY, linewidth=0.8)
            below.margins(y=0.1)
            below.set(xlabel="Time (s)" if over_time else "Frequency (Hz)", xlim=above.get_xlim())
            band = f", {cube.bands[row]}" * (over_time and len(bands) > 1)
            window = f", {cube.windows[time]}" if cube.windows else ""
            above.set_title(shortened(place_name(cube, place) + band + window))
            if column == 0:
                places = [cell[0] for cell in cells]
                above.set_ylabel(wrapped(capitalised(self.measure.label(places)), 2.1))
                below.set_ylabel(wrapped(self._label(places), 1.9))
        return sheet

    def _images(self, cells: list[tuple[int, ...]]) -> Sheet:
        cube, places = self.measure.cube, [cell[0] for cell in cells]
        times, freqs = np.asarray(cube.times), np.asarray(cube.freqs)
        half = np.diff(times).mean() / 2 if len(times) > 1 else 0.025
        x, y = np.r_[times - half, times[-1] + half], np.arange(len(freqs) + 1) - 0.5
        borders = np.flatnonzero([a != b for a, b in itertools.pairwise(cube.bands)])
        ticks = np.unique(np.linspace(0, len(freqs) - 1, 6).round().astype(int))
        width = 2.6 if len(cells) > 1 else 4.2
        sheet = Sheet(
            1.9 + (width + 0.15) * len(cells),
            3.3,
            f"Where the evidence is strongest. What is {self._passing} is outlined.",
            self.effect.title,
        )
        colours = self._colours(self._mapped if self._mapped[places].all() else slice(None))
        for column, place in enumerate(places):
            ax = sheet.plot(0.7 + (width + 0.15) * column, 0.3, width, 2.45)
            image = ax.imshow(
                self._shown[place],
                origin="lower",
                aspect="auto",
                interpolation="none",
                extent=(x[0], x[-1], y[0], y[-1]),
                **colours,
            )
            _outline(ax, self.effect.hits[place], x, y)
            for border in borders:
                ax.axhline(border + 0.5, color="white", linewidth=3)
            if column == 0:
                ax.set_yticks(ticks, [f"{freqs[tick]:.3g}" for tick in ticks])
                ax.set_ylabel("Frequency (Hz)")
            else:
                ax.set_yticks([])
            ax.set(xlabel="Time (s)", title=shortened(place_name(cube, place)), facecolor=UNTESTED)
        sheet.colour_bar(image, self._label(places), sheet.width - 1.2, 0.3, 2.45)
        return sheet


def _outline(ax: "Axes", mask: Array, x: Array, y: Array) -> None:
    """Along the borders of the cells, which a contour would cut through."""
    padded = np.pad(mask, 1)
    row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    level = np.c_[x[column], y[row], x[column + 1], y[row]]
    row, column = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    strokes = np.vstack([level, np.c_[x[column], y[row], x[column], y[row + 1]]])
    points = np.pad(strokes, [(0, 0), (0, 2)], constant_values=np.nan).reshape(-1, 2)
    ax.plot(*points.T, color="black", linewidth=0.9, scalex=False, scaley=False)


def _rows_and_columns(count: int) -> tuple[int, int]:
    columns = 2 if count == 4 else min(count, _MOST_COLUMNS)
    return math.ceil(count / columns), columns
