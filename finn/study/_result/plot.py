"""The report's views as Matplotlib figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn import visualization
from finn.core import checks
from finn.core.errors import collect_warnings, listing
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._cube import Cube
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._space import PARCEL, Places
from finn.study._words import capitalised

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_view(result: Any, channel: str, view: str | None, ax: "Axes | None", **named: Any) -> Any:
    """The axes of `StudyResult.plot`, which documents the arguments."""
    names = list(result.findings["measures"])
    measure = MeasureOutcome(result, _one_of("measure", named["measure"] or names[0], names))
    cube, effect = measure.cube, _chosen_effect(measure.effects, named["effect"])
    views = _Views(measure, effect, _chosen_cell(cube, effect, channel, named))
    axes = [cube.freqs is not None, cube.times is not None]
    offered = ["image"] * all(axes) + ["means", "effect"] * any(axes)
    offered += ["waveform"] * bool(measure.course) + ["subjects", "map"]
    if offered[0] == "waveform" and view in (None, "means"):
        # A waveform cannot show a covariate's slope.
        view = "subjects" if view is None and effect.per else "waveform"
    if view in ("image", "means", "effect", "waveform") and view not in offered and cube.windows:
        raise ValueError(
            f"This measure was tested only in time windows, so it has no view {view!r}. Use "
            f"view={offered[0]!r}, or run the study without --time-window to test every time."
        )
    view = _one_of("view", view or offered[0], offered)
    if ax is not None:
        ax.set_title("")
    ax = getattr(views, f"draw_{view}")(ax)
    lines = [views.title(view), ax.get_title()]  # a network's own says what it leaves out
    ax.set_title("\n".join(filter(None, lines)), parse_math=False, pad=14)
    if view == "map" and measure.is_clustered and (key := ax.get_legend()):
        key.get_texts()[0].set_text(measure.passing)
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_parse_math(False)
    return ax


def _one_of(argument: str, given: Any, offered: Sequence[Any]) -> Any:
    if given not in offered:
        known = listing(map(repr, dict.fromkeys(filter(None, offered))), 20) or "none"
        raise ValueError(f"This result has no {argument} {given!r}; it has {known}.")
    return given


def _allowed(argument: str, given: Any, labels: Any) -> Any:
    """A mask of the steps of an axis that have the `given` name or lie nearest that number."""
    if given is None:
        return True
    if labels is None or not isinstance(labels, np.ndarray):
        return np.array(labels, object) == _one_of(argument, given, labels or ())
    gaps, half = np.abs(labels - checks.number(argument, given)), np.diff(labels).max(initial=0) / 2
    if gaps.min() > half + 1e-6:
        raise ValueError(f"{argument} must be from {labels[0]:g} to {labels[-1]:g}, got {given}.")
    return gaps == gaps.min()


def _chosen_effect(effects: Sequence[Effect], name: str | None) -> Effect:
    """The effect with that label or title; by default the first that has a finding."""
    if name is None:
        return next((each for each in effects if each.hits.any()), effects[0])
    words = [each.label for each in effects] + [each.title for each in effects]
    return effects[words.index(_one_of("effect", name, words)) % len(effects)]


def _chosen_cell(cube: Cube, effect: Effect, channel: str, named: dict[str, Any]) -> Cell:
    """The effect's strongest cell among those that have the labels which are `named`."""
    rank = np.nan_to_num(effect.rank, nan=3)
    masks = [
        _places(cube.places, channel, named["partner"]),
        _allowed("band", named["band"], list(cube.bands))
        & _allowed("freq", named["freq"], cube.freqs),
        _allowed("time_window", named["time_window"], cube.windows)
        & _allowed("time", named["time"], cube.times),
    ]
    for axis, mask in enumerate(masks):
        np.moveaxis(rank, axis, 0)[np.logical_not(mask)] = np.inf
    if np.isinf(rank.min()):
        raise ValueError(f"The band {named['band']!r} does not hold {named['freq']} Hz.")
    return tuple(map(int, np.unravel_index(rank.argmin(), rank.shape)))


class _Views:
    """The figures of one effect around one cell. Each `draw_` method returns its axes."""

    def __init__(self, measure: MeasureOutcome, effect: Effect, cell: Cell) -> None:
        self.measure, self.cube, self.effect = measure, measure.cube, effect
        self.place, self.row, self.time = cell
        # The cells of the waveform, or else of the spectrum.
        self.line: Any = (self.place, self.row, slice(None))
        if self.cube.times is None:
            self.line = (self.place, slice(None), self.time)
        labels = capitalised(measure.label(self.place)), measure.effect_label(effect, self.place)
        self.value_label, self.effect_label = (
            label.replace(", change from", ",\nchange from") for label in labels
        )

    def title(self, view: str) -> str:
        """A view's title: the effect, place, band or frequency and time, but not those it spans."""
        cube = self.cube
        row = _step_name(cube.freqs, "Hz", cube.bands, self.row)
        time = _step_name(cube.times, "s", cube.windows, self.time)
        effect, place = self.effect.title, cube.place_name(self.place)
        across_curve = time if cube.times is None else row
        parts: dict[str, list[str | None]] = {
            "image": [effect, place],
            "means": [place, across_curve],
            "effect": [effect, place, across_curve],
            "waveform": [place, row],
            "subjects": [effect, place, row, time],
            "map": [effect, row, time],
        }
        return ", ".join(filter(None, parts[view]))

    def _curves(self, curves: dict[str, Array], label: str, ax: Any) -> Any:
        cube, has_times = self.cube, self.cube.times is not None
        breaks = [] if has_times else cube.band_starts
        ax = visualization.plot_intervals(
            np.insert(np.asarray(cube.times if has_times else cube.freqs), breaks, np.nan),
            {name: np.insert(own, breaks, np.nan, axis=1) for name, own in curves.items()},
            significant=np.insert(self.effect.hits[self.line], breaks, False),
            ax=ax,
        )
        ax.set(xlabel="Time (s)" if has_times else "Frequency (Hz)", ylabel=label)
        return ax

    def draw_means(self, ax: Any) -> Any:
        means = self.measure.points.means(self.cube.values, self.place)[:, *self.line[1:]]
        return self._curves(self.measure.level_curves(self.effect, means), self.value_label, ax)

    def draw_waveform(self, ax: Any) -> Any:
        course: Any = self.measure.course
        curves = self.measure.waveforms(self.effect, self.place, self.row)
        ax = visualization.plot_intervals(course.times, curves, ax=ax)
        ax.set(xlabel="Time (s)", ylabel=self.value_label, xlim=ax.get_xlim())
        for name, span in self.measure.settings["time_window"].items():
            ax.axvspan(*span, facecolor="0.5", edgecolor="black", alpha=0.15, zorder=0)
            style = {"ha": "center", "va": "bottom", "fontsize": "small", "parse_math": False}
            ax.text(np.mean(span), 1, name, transform=ax.get_xaxis_transform(), **style)
        return ax

    def draw_effect(self, ax: Any) -> Any:
        curve = [
            own[self.line] for own in (self.effect.shown, self.effect.lower, self.effect.upper)
        ]
        ax = self._curves({"effect": np.array(curve)}, self.effect_label, ax)
        ax.axhline(0, color="0.5", linewidth=0.6)
        return ax

    def draw_image(self, ax: Any) -> Any:
        axes: Any = self.cube.times, self.cube.freqs
        values, hits = self.effect.shown[self.place], self.effect.hits[self.place]
        ax = visualization.plot_effect_image(
            values, *axes, significant=hits, label=self.effect_label, ax=ax
        )
        ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
        return ax

    def draw_subjects(self, ax: Any) -> Any:
        finest, points = self.measure.points, self.measure.compared(self.effect, by_covariate=True)
        y = points.means(finest.means(self.cube.values, self.place))[:, self.row, self.time]
        order = np.argsort(points.level, kind="stable")
        # Each factor gets a line of its own under the axis.
        names = [name if points.covariate else name.replace(", ", "\n") for name in points.levels]
        ax = visualization.plot_subjects(
            y[order],
            points.subject[order],
            [names[level] for level in points.level[order]],
            x=points.x[order] if points.covariate else None,
            ax=ax,
        )
        if points.covariate:
            dots = [line for line in ax.lines if line.get_marker() == "o"][-len(names) :]
            for level, line in enumerate(dots):
                own = (points.level == level) & np.isfinite(y)
                if len(np.unique(points.deviations[own])) > 1:
                    x, slope = points.x[own], np.polyfit(points.deviations[own], y[own], 1)[0]
                    ends = np.array([x.min(), x.max()])
                    fitted = y[own].mean() + slope * (ends - x.mean())
                    ax.plot(ends, fitted, color=line.get_color(), linewidth=2.5)
            told = finest.dots_in_words(points.covariate, self.measure.unit_noun)
            ax.set_xlabel(f"{points.covariate}\n{told}", wrap=True)
        elif len(names) * max(len(word) for name in names for word in name.split("\n")) > 24:
            ax.tick_params("x", labelrotation=90, labelsize="small")
        ax.set_ylabel(self.value_label)
        return ax

    def draw_map(self, ax: Any) -> Any:
        """Draw all pairs, or else all places of the chosen one's kind."""
        if self.cube.places.partner is not None:
            return self._pairs(ax)
        effect, space, node = self.effect, self.cube.places.space, self.cube.places.node
        alike = space.kinds[node] == space.kinds[node[self.place]]
        is_placed = space.placed[node] & (space.noun != "region")
        is_mapped = is_placed[self.place] and (alike & is_placed).sum() >= 3
        drawn = alike & is_placed if is_mapped else alike
        cells, names = (drawn, self.row, self.time), space.names_of(node[drawn])
        values, hits, label = effect.shown[cells], effect.hits[cells], self.effect_label
        if not is_mapped:
            ends = effect.lower[cells], effect.upper[cells]
            return _forest(names, values, ends, hits, label, ax)
        if space.noun == PARCEL:
            return visualization.plot_cortex(values, names, significant=hits, label=label, ax=ax)
        with collect_warnings():  # of sensors that share a place, as those of MEG do
            return visualization.topoplot(
                values,
                names,
                p=effect.p[cells],
                p_corrected=effect.p_corrected[cells],
                positions=space.positions[node[drawn]],
                label=label,
                show_names=True,
                ax=ax,
            )

    def _pairs(self, ax: Any) -> Any:
        """Draw a matrix of the pairs; or on the cortex, the significant links in a brain."""
        places, effect = self.cube.places, self.effect
        values, hits = effect.shown[:, self.row, self.time], effect.hits[:, self.row, self.time]
        nodes, ends = np.unique(np.r_[places.node, places.partner], return_inverse=True)
        first, second = ends.reshape(2, -1)
        matrix, marks = np.full((len(nodes),) * 2, np.nan), np.zeros((len(nodes),) * 2, bool)
        if places.symmetry != "directed":
            sign = -1 if places.has_arbitrary_signs and not effect.is_omnibus else 1
            matrix[second, first], marks[second, first] = sign * values, hits
        matrix[first, second], marks[first, second] = values, hits
        names = places.space.names_of(nodes)
        style: dict[str, Any] = {"significant": marks, "label": self.effect_label, "ax": ax}
        is_brain = places.space.noun == PARCEL and places.space.placed[nodes].all()
        if is_brain and places.symmetry == "symmetric" and marks.any():
            return visualization.plot_cortex_network(matrix, names, **style)
        return visualization.plot_effect_image(matrix, names, names, **style)


def _step_name(numbers: Array | None, unit: str, names: Any, index: int) -> str | None:
    """One step of an axis in words: its number with the unit, or else its name if it has one."""
    if numbers is not None:
        return f"{round(numbers[index], 6):.4g} {unit}"
    return names[index] if names else None


def _forest(names: list[str], values: Array, ends: Any, hits: Array, label: str, ax: Any) -> Any:
    """A forest plot: each place's effect with its interval, for places that are on no map."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5, 1.6 + 0.22 * len(names)), layout="constrained")[1]
    lines = np.arange(len(names))
    ax.axvline(0, color="0.5", linewidth=0.6)
    ax.hlines(lines, *ends, "C0")
    ax.scatter(values, lines, facecolors=np.where(hits, "C0", "white"), edgecolors="C0", zorder=3)
    ax.set_yticks(lines, names, parse_math=False)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"{label}\nFilled dots pass the correction.")
    return ax


def _places(places: Places, channel: str, partner: str | None) -> Array:
    """A mask of the channel, of the pair, or of all pairs that the channel is in."""
    names, node, other = places.space.names, places.node, places.partner
    first = find_channel(channel, names, "channel")
    if other is None:
        _allowed("partner", partner, [places.seed])
        mask = node == first
    elif partner is None:
        mask = (node == first) | (other == first)
    else:
        second = find_channel(partner, names, "partner")
        mask = (node == first) & (other == second)
        if not mask.any() and places.symmetry != "directed":
            mask = (node == second) & (other == first)
    if not mask.any():
        raise ValueError(
            f"This measure has no value for {channel}{f' with {partner}' * bool(partner)}."
        )
    return mask
