"""The figures that need no script: each effect where it is strongest, and the mean spectra."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from finn.core.arrays import true_runs
from finn.core.errors import listing
from finn.core.types import Array
from finn.study._model import ALPHA
from finn.study._report import wording
from finn.study._report.charts import COLOURS, Chart, ColourBar, colour, extent, shortened
from finn.study._report.layout import MapLayout, cortex, layout_of, path
from finn.study._report.outcome import Outcome
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._result.means import Points
from finn.study._space import in_unit
from finn.study._words import capitalised, counted
from finn.visualization import cell_borders, mean_with_interval

MOST_EDGES, _MOST_LISTED = 30, 40
NAME_SIZE = (115, 16)  # the pixels that a parcel's name needs


class Figure(NamedTuple):
    name: str
    caption: str
    drawing: "Chart | Map"


class Map(NamedTuple):
    """A head, cortex or network to draw. `edges` has each one's path, shade, width and verdict."""

    title: str
    layout: MapLayout
    scale: ColourBar
    shades: dict[int, int]
    marks: dict[int, float]
    """The radius of each node's dot."""
    edges: list[tuple[str, int, float, bool]]
    named: set[int]

    @classmethod
    def blank(cls, layout: MapLayout) -> "Map":
        """A map without values. Only channels are named on it, as parcels' names are too long."""
        named = set(layout.points if layout.kind in ("head", "ring") else ())
        return cls("", layout, ColourBar("", 1), {}, dict.fromkeys(layout.points, 0), [], named)


@dataclass(frozen=True)
class MeasureFigures:
    """Draws the figures of one measure."""

    outcome: Outcome
    measure: MeasureOutcome

    @cached_property
    def layout(self) -> MapLayout | None:
        return layout_of(self.measure.cube.places)

    @cached_property
    def mapped(self) -> Array:
        """A mask of the places that are on the map."""
        nodes = list(self.layout.points) if self.layout else []
        return np.isin(self.measure.cube.places.node, nodes)

    @cached_property
    def leakage(self) -> tuple[Array, MapLayout] | None:
        """On the cortex: the share of each parcel's power that arises in each, and their map."""
        space = self.outcome.space
        shares = space.leakage
        if shares is None or self.measure.cube.places.space.noun != "parcel":
            return None
        layout = cortex(space)
        return (shares, layout) if layout else None

    def scale(self, effect: Effect, places: Array) -> ColourBar:
        """An effect's colour bar at the places in a mask. Effects in one unit share their limit."""
        if effect.is_omnibus:
            top = max(np.nan_to_num(effect.shown[places]).max(), -np.log10(ALPHA))
        else:
            alike = [e.estimate[places] for e in self.measure.effects if e.per == effect.per]
            top = np.fmax.reduce(np.abs(alike), axis=None, initial=0) or 1
        label = self.measure.effect_label(effect, places)
        return ColourBar(label, float(f"{top:.3g}"), is_signed=not effect.is_omnibus)

    def of(self, index: int, most_maps: int) -> Iterator[Figure]:
        """The figures of one effect. The first shows its strongest cell."""
        effect, peak, cube = (
            self.measure.effects[index],
            self.measure.peaks[index],
            self.measure.cube,
        )
        if peak is None:
            return
        moments: list[Any] = [peak[1:]]
        if course := self.measure.course:
            yield self._waveforms(effect, peak[0], peak[1], course.times)
        if cube.freqs is not None and cube.times is not None:
            yield self._image(effect, peak[0])
        elif cube.freqs is not None or cube.times is not None:
            yield self._curves(effect, peak)
        else:
            rank = np.nan_to_num(effect.rank, nan=3).min(axis=0)
            best = np.argsort(rank, axis=None, kind="stable")[:most_maps]
            moments = [divmod(each, rank.shape[1]) for each in best.tolist()]
        for row, time in moments:
            drawn = [self._map(self.layout, effect, row, time)] if self.layout else []
            if np.isfinite(effect.p[~self.mapped, row, time]).any():
                drawn.insert(int(self.mapped[peak[0]]), self._intervals(effect, row, time))
            yield from drawn
        if self.leakage and cube.places.partner is None and self.mapped[peak[0]]:
            yield _leaks(*self.leakage, cube.place_name(peak[0]))

    def blank_maps(self, name: str) -> dict[str, Map]:
        """The maps that the script paints: this measure's under `name`, and that of leakage."""
        layouts = {name: self.layout, "leakage": self.leakage and self.leakage[1]}
        return {key: Map.blank(layout) for key, layout in layouts.items() if layout}

    def _title(self, effect: Effect, *where: str) -> str:
        return ", ".join(filter(None, [shortened(effect.title, 60), *map(shortened, where)]))

    def _map(self, layout: MapLayout, effect: Effect, row: int, time: int) -> Figure:
        cube, places = self.measure.cube, self.measure.cube.places
        when = wording.moment(cube, row, time) or cube.bands[row] or ""
        title = self._title(effect, when, f"seed {places.seed}" * bool(places.seed))
        blank = Map.blank(layout)._replace(title=title, scale=self.scale(effect, self.mapped))
        if places.partner is None:
            return self._tiles(blank, effect.shown[:, row, time], effect.hits[:, row, time])
        at_moment = (own[:, row, time] for own in (effect.shown, effect.rank, effect.hits))
        return self._network(blank, *at_moment)

    def _tiles(self, blank: Map, values: Array, hits: Array) -> Figure:
        places, layout = self.measure.cube.places, blank.layout
        caption = f"Dots are {self.measure.passing}. Grey was not tested."
        if not self.mapped.all():
            names = listing(places.channel_labels[~self.mapped], 20)
            why = "have no position"
            if places.space.placed[places.node[~self.mapped]].any():
                why += " or are of another type"
            caption += f" Not mapped, as they {why}: {names}."
        shades = dict(zip(places.node.tolist(), blank.scale.shades(values).tolist(), strict=True))
        marks = dict.fromkeys(places.node[hits].tolist(), 0.3 * layout.font_size)
        return Figure("map", caption, blank._replace(shades=shades, marks=marks))

    def _network(self, blank: Map, values: Array, rank: Array, hits: Array) -> Figure:
        places, layout, passing = self.measure.cube.places, blank.layout, self.measure.passing
        ends = np.c_[places.node, places.partner]
        pool = np.flatnonzero(hits if hits.any() else np.isfinite(rank))
        drawn = pool[np.argsort(rank[pool], kind="stable")][: MOST_EDGES if hits.any() else 10]
        edges = []
        for pair in drawn[::-1].tolist():
            start, stop = (layout.points[node] for node in ends[pair])
            size = min(1, abs(values[pair]) / blank.scale.limit)
            line = _edge(start, stop, has_arrow=places.symmetry != "symmetric")
            edges.append((line, 8 if values[pair] < 0 else 52, 0.8 + 3 * size, hits[pair]))
        degrees = np.bincount(ends[hits].ravel(), minlength=len(layout.names))
        marks = {n: 2 + 7 * np.sqrt(degrees[n] / max(4, degrees.max())) for n in layout.points}
        caption = f"No pair is {passing}. Dashes show the strongest."
        if hits.any():
            which = f"{len(drawn)} strongest of the " * (len(drawn) < len(pool))
            caption = f"The {which}{counted(len(pool), 'pair')} {passing}. A node's size is its "
            caption += f"degree, the number of such pairs that it is in: up to {degrees.max()}."
        caption += " Arrows start at the first signal." * (places.symmetry != "symmetric")
        hubs = np.argsort(-np.bincount(ends[drawn].ravel()), kind="stable")[:8]
        named = set(blank.named)
        for node in hubs[np.isin(hubs, ends[drawn])].tolist():
            gaps = (np.abs(layout.points[node] - layout.points[other]) for other in named)
            if not any((gap < NAME_SIZE).all() for gap in gaps):
                named.add(node)
        return Figure("network", caption, blank._replace(marks=marks, edges=edges, named=named))

    def _intervals(self, effect: Effect, row: int, time: int) -> Figure:
        cube, p = self.measure.cube, effect.rank[:, row, time]
        others = np.flatnonzero(~self.mapped & np.isfinite(p))
        places = np.sort(others[np.argsort(p[others], kind="stable")[:_MOST_LISTED]])
        values, lower, upper, hits = (
            each[places, row, time]
            for each in (effect.shown, effect.lower, effect.upper, effect.hits)
        )
        names: dict[float, str] = {
            -line: shortened(cube.place_name(at), 24) for line, at in enumerate(places)
        }
        chart = Chart(
            self._title(effect, wording.moment(cube, row, time)),
            (self.measure.effect_label(effect, places), ""),
            extent([0, values, lower, upper]),
            (0.4 - len(places), 0.6),
            left=20 + 6.5 * max(map(len, names.values())),
            height=20 + 17 * len(places),
            y_names=names,
        )
        chart.line([0, 0], chart.y, "#8a929c", 1)
        for line, y in enumerate(names):
            chart.line([lower[line], upper[line]], y, COLOURS[0])
            chart.dot(values[line], y, COLOURS[0] if hits[line] else "white")
        caption = f"Filled dots are {self.measure.passing}."
        caption += " Lines are 95% intervals." * (not effect.is_omnibus)
        if len(others) > len(places):
            caption += f" These are the {len(places)} strongest of {len(others)}."
        return Figure("intervals", caption, chart)

    def _curves(self, effect: Effect, peak: Cell) -> Figure:
        cube, (place, row, time) = self.measure.cube, peak
        at: Any
        if cube.times is not None:
            x, label, at = cube.times, "Time (s)", np.s_[row, :]
            where = wording.row_name(cube, row)
        else:
            x, label, at = np.asarray(cube.freqs), "Frequency (Hz)", np.s_[:, time]
            where = cube.windows[time] if cube.windows else ""
        curves = self.measure.level_curves(effect, self.measure.peak_means[place][:, *at])
        breaks = [] if cube.times is not None else cube.band_starts
        chart = _mean_curves(
            self._title(effect, cube.place_name(place), where),
            (label, capitalised(self.measure.label([place]))),
            np.insert(x, breaks, np.nan),
            {name: np.insert(own, breaks, np.nan, axis=1) for name, own in curves.items()},
        )
        half, level = np.ptp(x) / max(1, len(x) - 1) / 2, np.interp(0.015, [0, 1], chart.y)
        hits = np.insert(effect.hits[place][at], breaks, False)
        starts, stops = true_runs(hits).T
        x = np.insert(x, breaks, np.nan)
        bars = np.c_[x[starts] - half, x[stops - 1] + half, np.nan * starts]
        chart.line(bars.clip(*chart.x), level, "#c98a00", 5)
        caption = f"Means over {self.measure.unit_noun}s with 95% intervals, where the evidence is "
        caption += f"strongest. The bar marks what is {self.measure.passing}."
        return Figure("means", caption, chart)

    def _waveforms(self, effect: Effect, place: int, row: int, times: Array) -> Figure:
        measure, cube = self.measure, self.measure.cube
        chart = _mean_curves(
            self._title(effect, cube.place_name(place), wording.row_name(cube, row)),
            ("Time (s)", capitalised(measure.label([place]))),
            times,
            measure.waveforms(effect, place, row),
        )
        for name, (start, stop) in measure.settings["time_window"].items():
            chart.shade(start, stop)
            chart.line([start, start], chart.y, "#8a929c", 0.6)  # parts windows that touch
            chart.names_above.append((chart.at((start + stop) / 2, 0)[0, 0], shortened(name, 14)))
        return Figure("waveform", wording.waveform_caption(measure), chart)

    def _image(self, effect: Effect, place: int) -> Figure:
        cube = self.measure.cube
        times, freqs = np.asarray(cube.times), np.asarray(cube.freqs)
        half = np.diff(times).mean() / 2 if len(times) > 1 else 0.025
        x, y = np.r_[times - half, times[-1] + half], np.arange(len(freqs) + 1) - 0.5
        ticks = np.linspace(0, len(freqs) - 1, 6).round().astype(int).tolist()
        scale = self.scale(effect, cube.units == cube.units[place])
        chart = Chart(
            self._title(effect, cube.place_name(place)),
            ("Time (s)", "Frequency (Hz)"),
            (x[0], x[-1]),
            (y[0], y[-1]),
            y_names={tick: f"{freqs[tick]:.3g}" for tick in ticks},
            scale=scale,
        )
        chart.image(scale.shades(effect.shown[place]))
        for start in cube.band_starts:
            chart.line(chart.x, y[start], "white", 3)
        borders = cell_borders(effect.hits[place], x, y)
        chart.line(borders[:, 0], borders[:, 1], "black", 1.2)
        caption = f"Where the evidence is strongest. Outlined is what is {self.measure.passing}."
        return Figure("image", caption, chart)


def _leaks(matrix: Array, layout: MapLayout, parcel: str) -> Figure:
    shares = 100 * matrix[node := layout.names.index(parcel)]
    scale = ColourBar("Share of its power (%)", float(f"{shares.max():.3g}"), is_signed=False)
    shades = dict(enumerate(scale.shades(shares).tolist()))
    sources = ", ".join(f"{layout.names[n]} {shares[n]:.0f}%" for n in np.argsort(-shares)[:4])
    drawing = Map(f"What leaks into {parcel}", layout, scale, shades, {node: 3}, [], set())
    return Figure("leakage", f"Its power arises most in {sources}.", drawing)


def _edge(start: Array, stop: Array, *, has_arrow: bool) -> str:
    if not has_arrow:
        return path(np.array([start, stop]))
    along = (stop - start) / max(np.hypot(*(stop - start)), 1e-9)
    across = along[::-1] * [1, -1]  # so that the two directions lie side by side
    tip = stop + 2 * across - 7 * along
    return path(np.array([start + 2 * across, tip, tip - 11 * along + 5 * across]))


def _mean_curves(title: str, labels: tuple[str, str], x: Array, curves: dict[str, Array]) -> Chart:
    """A chart of named curves, each as its (means, lower ends, upper ends)."""
    chart = Chart(title, labels, extent([x], 0), extent(curves.values()))
    chart.legend = [shortened(name, 28) for name in curves] if len(curves) > 1 else []
    if chart.y[0] < 0 < chart.y[1]:
        chart.line(chart.x, 0, "#8a929c", 0.6)
    for index, (mean, lower, upper) in enumerate(curves.values()):
        chart.band(x, lower, upper, colour(index))
        chart.line(x, mean, colour(index))
    return chart


def mean_spectra(outcome: Outcome) -> Figure:
    bands = dict.fromkeys(band for each in outcome.measures for band in each.bands)
    shown = outcome.freqs <= max([48, *(1.3 * band.high for band in bands)])
    factors, space = [n for n in outcome.design.factors if n in outcome.cases], outcome.space
    points = Points.of(outcome.cases, factors)
    levels = points.by_level(points.means(outcome.mean_spectra[:, shown]))
    chart = _mean_curves(
        "Mean spectra",
        ("Frequency (Hz)", in_unit("Power density (dB re 1 µV²/Hz)", space.units[space.main][0])),
        outcome.freqs[shown],
        {name: mean_with_interval(own) for name, own in levels.items()},
    )
    for band in bands:
        chart.shade(band.low, band.high)
    caption = "After cleaning, from a sample of each recording: the mean over channels and "
    caption += "subjects, with its 95% interval." if len(points.subjects) > 1 else "files."
    if bands:
        caption += f" Shaded: {listing((band.label for band in bands), 9)}."
    return Figure("mean spectra", caption, chart)
