"""The report's views as Matplotlib figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from finn import visualization
from finn.core import checks
from finn.core.errors import collect_warnings, listing
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._model import ALPHA
from finn.study._one_subject import unit_noun, with_units
from finn.study._result.means import Points, cell_rank, value_label
from finn.study._space import PARCEL
from finn.study._words import capitalised

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_view(result: Any, channel: str, view: str | None, ax: "Axes | None", **named: Any) -> Any:
    """What `StudyResult.plot` draws."""
    cell = _Cell.of(result, channel, **named)
    axes = [cell.arrays[name] is not None for name in ("freq", "time")]
    offered = ["image"] * all(axes) + ["means", "effect"] * any(axes) + ["subjects", "map"]
    if view in ("image", "means", "effect") and view not in offered and cell.arrays["time_window"]:
        raise ValueError(
            f"This result holds only the means over time windows, so it has no view {view!r}. Use "
            "view='subjects', or run the study without --time-window to get the course over time."
        )
    view = _one_of("view", view or offered[0], offered)
    if ax is not None:
        ax.set_title("")
    ax, shown = getattr(cell, view)(ax)
    title = [
        cell.test["title"] * (view != "means"),
        cell.name * (view != "map"),
        *map(cell.moment, shown),
    ]
    lines = [", ".join(filter(None, title)), ax.get_title()]  # a network's says what it leaves out
    ax.set_title("\n".join(filter(None, lines)), parse_math=False, pad=14)
    if view == "map" and result.settings["correction"] == "cluster" and (key := ax.get_legend()):
        key.get_texts()[0].set_text("in a significant cluster")
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_parse_math(False)
    return ax


def _one_of(argument: str, given: Any, offered: Sequence[Any]) -> Any:
    if given not in offered:
        known = listing(map(repr, dict.fromkeys(filter(None, offered))), 20) or "none"
        raise ValueError(f"This result has no {argument} {given!r}; it has {known}.")
    return given


def _allowed(argument: str, given: Any, labels: Any) -> Any:
    """A mask along an axis: all of it, what has this name, or the nearest number."""
    if given is None:
        return True
    if labels is None or not isinstance(labels, np.ndarray):
        return np.array(labels, object) == _one_of(argument, given, labels or ())
    gaps, half = np.abs(labels - checks.number(argument, given)), np.diff(labels).max(initial=0) / 2
    if gaps.min() > half + 1e-6:
        raise ValueError(f"{argument} must be from {labels[0]:g} to {labels[-1]:g}, got {given}.")
    return gaps == gaps.min()


@dataclass(frozen=True)
class _Cell:
    """One effect at one place, row and time. A view returns its axes, and those of the last two
    indices that it holds fixed."""

    settings: dict[str, Any]
    found: dict[str, Any]
    arrays: dict[str, Any]
    rows: Any
    test: dict[str, Any]
    numbers: dict[str, Array]
    at: tuple[int, ...]

    @classmethod
    def of(cls, result: Any, channel: str, **named: Any) -> "_Cell":
        measures = list(result.findings["measures"])
        name = _one_of("measure", named["measure"] or measures[0], measures)
        found, arrays = result.findings["measures"][name], result.arrays[name]
        tests, table = found["fit"]["tests"], result.effects[result.effects["measure"] == name]
        shape = (*arrays["values"].shape[1:], len(tests))
        columns = ("estimate", "lower", "upper", "p", "p_corrected")
        numbers = {key: table[key].to_numpy().reshape(shape) for key in columns}
        if named["effect"] is None:  # the first with a finding, as in the report
            index = int((numbers["p_corrected"] < ALPHA).any(axis=(0, 1, 2)).argmax())
        else:
            words = [test[key] for key in ("label", "title") for test in tests]
            index = words.index(_one_of("effect", named["effect"], words)) % len(tests)
        numbers = {key: own[..., index] for key, own in numbers.items()}

        by_size = result.findings["space"]["noun"] == PARCEL and not tests[index]["is_omnibus"]
        rank = cell_rank(numbers["p"], numbers["estimate"], by_size=by_size)
        rank = np.nan_to_num(rank - (numbers["p_corrected"] < ALPHA), nan=2)
        masks = [
            _places(found["places"], channel, named["partner"]),
            _allowed("band", named["band"], list(arrays["band"]))
            & _allowed("freq", named["freq"], arrays["freq"]),
            _allowed("time_window", named["time_window"], arrays["time_window"])
            & _allowed("time", named["time"], arrays["time"]),
        ]
        for axis, mask in enumerate(masks):
            np.moveaxis(rank, axis, 0)[np.logical_not(mask)] = np.inf
        if np.isinf(rank.min()):
            raise ValueError(f"The band {named['band']!r} does not hold {named['freq']} Hz.")
        at = tuple(map(int, np.unravel_index(rank.argmin(), rank.shape)))
        rows = with_units(
            arrays["rows"].assign(**found.get("trial_columns", {})),
            result.findings["design"]["factors"],
        )
        return cls(result.settings, found, arrays, rows, tests[index], numbers, at)

    @property
    def name(self) -> str:
        places, ends = self.found["places"], (self.arrays["channel"], self.arrays["partner"])
        mark = "–" if places["symmetry"] == "symmetric" else "→"
        return mark.join(own[self.at[0]] for own in ends[: 1 + (places["partner"] is not None)])

    def moment(self, axis: int) -> str | None:
        numbers, names, unit = (("freq", "band", "Hz"), ("time", "time_window", "s"))[axis - 1]
        if self.arrays[numbers] is not None:
            return f"{round(self.arrays[numbers][self.at[axis]], 6):.4g} {unit}"
        return self.arrays[names] and self.arrays[names][self.at[axis]]

    @property
    def _label(self) -> str:
        unit = self.arrays["unit"][self.at[0]]
        has_baseline = bool(self.settings.get("baseline_window"))
        label = value_label(self.found["title"], unit, has_baseline=has_baseline)
        return label.replace(", change from", ",\nchange from")

    @property
    def _shown(self) -> tuple[Array, Array, str]:
        """The effects, which are significant, and their label."""
        hits = self.numbers["p_corrected"] < ALPHA
        if self.test["is_omnibus"]:
            return -np.log10(self.numbers["p"].clip(1e-300)), hits, "−log₁₀ p, before correction"
        per = "".join(f" per unit of {name}" for name in self.test["per"])
        return self.numbers["estimate"], hits, f"Effect on {self._label}{per}"

    @property
    def _line(self) -> tuple[Any, ...]:
        """The cells of the waveform, or else of the spectrum."""
        place, row, time = self.at
        return np.s_[place, :, time] if self.arrays["time"] is None else np.s_[place, row, :]

    def _curves(self, curves: dict[str, Array], label: str, ax: Any) -> tuple[Any, list[int]]:
        has_times, bands = self.arrays["time"] is not None, np.array(self.arrays["band"], object)
        breaks: Any = [] if has_times else np.flatnonzero(bands[1:] != bands[:-1]) + 1
        ax = visualization.plot_intervals(
            np.insert(self.arrays["time" if has_times else "freq"], breaks, np.nan),
            {name: np.insert(own, breaks, np.nan, axis=1) for name, own in curves.items()},
            significant=np.insert(self._shown[1][self._line], breaks, False),
            ax=ax,
        )
        ax.set(xlabel="Time (s)" if has_times else "Frequency (Hz)", ylabel=label)
        return ax, [1 if has_times else 2]

    @cached_property
    def _points(self) -> tuple[Points, dict[str, tuple[Points, Points]]]:
        return Points.of_effects(self.rows, self.found["fit"]["tests"], self.settings)

    def _subject_means(self, *, has_covariates: bool) -> tuple[Points, Array]:
        """As (points, rows, times)."""
        finest, by_label = self._points
        points = by_label[self.test["label"]][not has_covariates]
        return points, points.means(finest.means(self.arrays["values"], self.at[0]))

    def means(self, ax: Any) -> tuple[Any, list[int]]:
        points, means = self._subject_means(has_covariates=False)
        levels = points.by_level(means[:, *self._line[1:]])
        curves = {name: visualization.mean_with_interval(own) for name, own in levels.items()}
        return self._curves(curves, capitalised(self._label), ax)

    def effect(self, ax: Any) -> tuple[Any, list[int]]:
        values, _, label = self._shown
        curve = [own[self._line] for own in (values, self.numbers["lower"], self.numbers["upper"])]
        ax, shown = self._curves({"effect": np.array(curve)}, label, ax)
        ax.axhline(0, color="0.5", linewidth=0.6)
        return ax, shown

    def image(self, ax: Any) -> tuple[Any, list[int]]:
        (values, hits, label), place = self._shown, self.at[0]
        axes = self.arrays["time"], self.arrays["freq"]
        ax = visualization.plot_effect_image(
            values[place], *axes, significant=hits[place], label=label, ax=ax
        )
        ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
        return ax, []

    def subjects(self, ax: Any) -> tuple[Any, list[int]]:
        points, means = self._subject_means(has_covariates=True)
        order, y = np.argsort(points.level, kind="stable"), means[:, self.at[1], self.at[2]]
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
            told = self._points[0].dots_in_words(points.covariate, unit_noun(self.arrays["rows"]))
            ax.set_xlabel(f"{points.covariate}\n{told}", wrap=True)
        elif len(names) * max(len(word) for name in names for word in name.split("\n")) > 24:
            ax.tick_params("x", labelrotation=90, labelsize="small")
        ax.set_ylabel(capitalised(self._label))
        return ax, [1, 2]

    def map(self, ax: Any) -> tuple[Any, list[int]]:
        """Of the places of the chosen one's kind."""
        places, (values, hits, label) = self.found["places"], self._shown
        _, row, time = self.at
        values, hits = values[:, row, time], hits[:, row, time]
        space, node, partner = places["space"], places["node"], places["partner"]
        alike = space["kinds"][node] == space["kinds"][node[self.at[0]]]
        is_placed = np.isfinite(space["positions"]).all(axis=1) & (space["noun"] != "region")
        names, style = np.array(space["names"]), {"label": label, "ax": ax}
        if partner is not None:
            nodes, ends = np.unique([node, partner], return_inverse=True)
            turn = (
                -1 if places["symmetry"] == "antisymmetric" and not self.test["is_omnibus"] else 1
            )
            matrix, marks = np.full((len(nodes),) * 2, np.nan), np.zeros((len(nodes),) * 2, bool)
            for way, sign in [(-1, turn), (1, 1)][places["symmetry"] == "directed" :]:
                pairs = tuple(ends.reshape(2, -1)[::way])
                matrix[pairs], marks[pairs] = sign * values, hits
            style["significant"], names = marks, names[nodes].tolist()
            is_brain = space["noun"] == "parcel" and is_placed[nodes].all()
            if is_brain and places["symmetry"] == "symmetric" and marks.any():
                return visualization.plot_cortex_network(matrix, names, **style), [1, 2]
            return visualization.plot_effect_image(matrix, names, names, **style), [1, 2]
        is_mapped = is_placed[node[self.at[0]]] and (alike & is_placed[node]).sum() >= 3
        at = alike & is_placed[node] if is_mapped else alike
        names = names[node[at]].tolist()
        if not is_mapped:
            lower, upper = (self.numbers[key][at, row, time] for key in ("lower", "upper"))
            return _forest(names, values[at], (lower, upper), hits[at], **style), [1, 2]
        if space["noun"] == "parcel":
            ax = visualization.plot_cortex(values[at], names, significant=hits[at], **style)
            return ax, [1, 2]
        style |= {key: self.numbers[key][at, row, time] for key in ("p", "p_corrected")}
        with collect_warnings():  # of sensors that share a place, as those of MEG do
            positions = space["positions"][node[at]]
            ax = visualization.topoplot(
                values[at], names, positions=positions, show_names=True, **style
            )
        return ax, [1, 2]


def _forest(names: list[str], values: Array, ends: Any, hits: Array, label: str, ax: Any) -> Any:
    """In place of a map, each place's effect with its interval."""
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


def _places(places: dict[str, Any], channel: str, partner: str | None) -> Array:
    """A mask of the channel, of the pair, or of all pairs that the channel is in."""
    names, node, other = places["space"]["names"], places["node"], places["partner"]
    first = find_channel(channel, names, "channel")
    if other is None:
        _allowed("partner", partner, [places["seed"]])
        mask = node == first
    elif partner is None:
        mask = (node == first) | (other == first)
    else:
        second = find_channel(partner, names, "partner")
        mask = (node == first) & (other == second)
        if not mask.any() and places["symmetry"] != "directed":
            mask = (node == second) & (other == first)
    if not mask.any():
        raise ValueError(
            f"This measure has no value for {channel}{f' with {partner}' * bool(partner)}."
        )
    return mask
