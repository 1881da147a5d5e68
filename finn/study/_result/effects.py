"""One measure of a result, with its tables folded into arrays, for the report and for figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from finn.core.memory import release_pages
from finn.core.types import Array, Band
from finn.study._cube import Cube
from finn.study._measure import NamedBand
from finn.study._model import ALPHA, CELL_LABELS, NUMBERS, Fit
from finn.study._one_subject import unit_noun, with_units
from finn.study._result.means import Points, cell_rank, value_label
from finn.study._space import PARCEL, Places, Space, Status
from finn.visualization import mean_with_interval

Cell = tuple[int, ...]
"""The indices of a place, a band or frequency, and a time."""
_FEW_CELLS = 8


@dataclass(frozen=True)
class Effect:
    """One of `Fit.tests` with its columns of effects.csv, as arrays of the shape of the cells."""

    label: str
    title: str
    term: str
    levels: dict[str, tuple[str, ...]]
    per: tuple[str, ...]
    is_omnibus: bool
    welch: bool
    rearranged: str | None
    n_permutations: int | None
    smallest_p: float | None
    d_kind: str
    family: str | None
    """For a contrast, the name of those that were corrected together."""
    repeats: str | None
    """The label of an earlier effect that is the same test."""
    estimate: Array
    se: Array
    df: Array
    p: Array
    p_corrected: Array
    lower: Array
    upper: Array
    t: Array
    d: Array
    n: Array
    n_subjects: Array
    reason: Array
    p_equivalent: Array
    clusters: Array | None
    is_ranked_by_size: bool
    """Whether its strongest cell is the one with the largest estimate, and not the least p."""

    @property
    def hits(self) -> Array:
        return self.p_corrected < ALPHA

    @property
    def is_tested(self) -> Array:
        return np.isfinite(self.p_corrected)

    @property
    def rank(self) -> Array:
        """A key that sorts cells from the strongest on: under 1 if significant, NaN if untested."""
        return cell_rank(self.p, self.estimate, by_size=self.is_ranked_by_size) + ~self.hits

    @property
    def shown(self) -> Array:
        """What figures draw: the estimates, or −log₁₀ p for an omnibus test, which has none."""
        return -np.log10(np.maximum(self.p, 1e-300)) if self.is_omnibus else self.estimate

    def strongest(self, most: int, *, among: Array | None = None) -> list[Cell]:
        """The tested cells in order of `rank`. A place that has many gives only its best."""
        rank = self.rank
        rank = np.where(np.isnan(rank) | (False if among is None else ~among), np.inf, rank)
        flat = rank.reshape(-1, 1) if rank[0].size <= _FEW_CELLS else rank.reshape(len(rank), -1)
        best = np.arange(len(flat)) * flat.shape[1] + flat.argmin(axis=1)
        order = best[np.argsort(rank.flat[best], kind="stable")][:most]
        cells = np.unravel_index(order[np.isfinite(rank.flat[order])], rank.shape)
        return list(zip(*(axis.tolist() for axis in cells), strict=True))


class Tallies(NamedTuple):
    """Counts of a measure's values."""

    by_status: Array
    n_masked: int
    """Of those that were modelled."""
    restored: Array
    """For each place, the modelled values that came from a restored channel."""
    restored_rows: Array
    """For each place, the rows that hold any of those."""
    n_gaps: int
    """The places that were lost to a gap, in rows that were otherwise used."""


class Course(NamedTuple):
    """The time course that a measure's time windows are the means of."""

    values: Array
    """(files and events, places, bands or frequencies, times)"""
    of_rows: Array
    """For each row of the Cube, its index along the first axis, or -1."""
    times: Array


class MeasureOutcome:
    """The values, model and effects of one measure of a `StudyResult`."""

    def __init__(self, result: Any, name: str) -> None:
        found, arrays = result.findings["measures"][name], result.arrays[name]
        self.name, self.settings, self._result = name, result.settings, result
        self.title: str = found["title"]
        self.caveat: str = found["caveat"]
        self.confounds: tuple[str, ...] = found["confounds"]
        self.bands = [NamedBand(*band) for band in found["bands"]]
        self.ranges: list[Band] = found["ranges"]
        self.passband: Band = found["passband"]
        self.baseline: tuple[Array, Array] | None = found["baseline"]
        """What was subtracted: each row's group, and the (groups, places, bands or frequencies)."""
        self.is_baseline_moved: bool = found["is_baseline_moved"]
        axes = found["course"]
        self.course = None if axes is None else Course(arrays["course"], *axes)
        self.unit_noun = unit_noun(arrays["rows"])
        self.fit = Fit(**found["fit"])
        rows = arrays["rows"].assign(**found["trial_columns"])
        self.cube = Cube(
            values=arrays["values"],
            status=arrays["excluded"],
            masked=arrays["masked"],
            rows=with_units(rows, result.findings["design"]["factors"]),
            places=Places(**found["places"] | {"space": Space(**found["places"]["space"])}),
            units=np.array(arrays["unit"], object),
            bands=arrays["band"],
            freqs=arrays["freq"],
            times=arrays["time"],
            windows=arrays["time_window"],
            restored=arrays["restored"],
            methods=found["methods"],
        )
        table, tests = result.effects[result.effects["measure"] == name], self.fit.tests
        self.effects = [self._effect(t, table.iloc[i :: len(tests)]) for i, t in enumerate(tests)]

    def _effect(self, test: dict[str, Any], table: Any) -> Effect:
        def column(name: str) -> Array:
            return np.asarray(table[name]).reshape(self.cube.values.shape[1:])

        numbers: dict[str, Any] = {n: column(n) for n in (*NUMBERS, "n", "n_subjects", "reason")}
        has_margin, has_estimate = "p_equivalent" in table, not test["is_omnibus"]
        return Effect(
            **test,
            **numbers,
            p_equivalent=column("p_equivalent") if has_margin else np.nan * numbers["p"],
            clusters=column("cluster") if self.is_clustered and has_estimate else None,
            is_ranked_by_size=self._result.findings["space"]["noun"] == PARCEL and has_estimate,
        )

    @property
    def is_clustered(self) -> bool:
        return bool(self.settings["correction"] == "cluster")

    @property
    def passing(self) -> str:
        """The words for a cell that passes the correction."""
        return "in a significant cluster" if self.is_clustered else "significant after correction"

    def shown_p(self, effect: Effect) -> Array:
        """The corrected p of each cell, or NaN for one that is in no cluster."""
        is_outside = effect.p_corrected == 1 if effect.clusters is None else effect.clusters == 0
        return np.where(is_outside & self.is_clustered, np.nan, effect.p_corrected)

    def label(self, places: Any = None) -> str:
        """The title with the unit of some places; by default, of those that were tested."""
        if places is None:
            places = np.any([effect.is_tested.any(axis=(1, 2)) for effect in self.effects], axis=0)
        units = np.atleast_1d(self.cube.units[places])
        unit = " or ".join(dict.fromkeys(units if units.size else self.cube.units))
        return value_label(self.title, unit, has_baseline=bool(self.settings["baseline_window"]))

    def effect_label(self, effect: Effect, places: Any) -> str:
        """The label of an axis of `Effect.shown`, with the unit of some places."""
        if effect.is_omnibus:
            return "−log₁₀ p, before correction"
        per = "".join(f" per unit of {name}" for name in effect.per)
        return f"Effect on {self.label(places)}{per}"

    @cached_property
    def epochs(self) -> Any:
        """Its rows of the epoch table."""
        table = self._result.epoch_table
        return table[table["measure"] == self.name]

    @cached_property
    def reliability(self) -> dict[str, Array]:
        """Each cell's split-half reliability, under "value" or an effect's label, if it has any."""
        effects, table = self._result.effects, self._result.reliability
        if table is None:
            return {}
        cells = effects[effects["measure"] == self.name].iloc[:: len(self.effects)]
        keys = [key for key in CELL_LABELS[1:] if key == "channel" or cells[key].notna().any()]
        found = {}
        for of, rows in table[table["measure"] == self.name].groupby("of"):
            merged = cells[keys].merge(rows, "left", keys)
            found[of] = np.asarray(merged["reliability"]).reshape(self.cube.values.shape[1:])
        return found

    @cached_property
    def tallies(self) -> Tallies:
        cube, n_masked, n_gaps, counts = self.cube, 0, 0, np.zeros(len(Status), int)
        restored, restored_rows = np.zeros((2, len(cube.places)), int)
        for rows in cube.pieces(cube.restored):
            status = cube.status[rows]
            counts += np.bincount(status.ravel(), minlength=len(Status))
            n_used = (is_used := status == Status.USED).sum(axis=(2, 3))
            n_restored = n_used * cube.restored[rows]
            restored += n_restored.sum(axis=0)
            restored_rows += np.count_nonzero(n_restored, axis=0)
            n_gaps += int((status == Status.GAP).any(axis=(2, 3))[n_used.any(axis=1)].sum())
            n_masked += 0 if cube.masked is None else int((is_used & cube.masked[rows]).sum())
        return Tallies(counts, n_masked, restored, restored_rows, n_gaps)

    @cached_property
    def _points(self) -> tuple[Points, dict[str, tuple[Points, Points]]]:
        return Points.of_effects(self.cube.rows, self.fit.tests)

    @property
    def points(self) -> Points:
        """The finest groups of rows that any effect needs, as each subject in each condition."""
        return self._points[0]

    def compared(self, effect: Effect, *, by_covariate: bool) -> Points:
        """The groups of the `points` that an effect compares."""
        return self._points[1][effect.label][not by_covariate]

    def level_curves(self, effect: Effect, means: Array) -> dict[str, Array]:
        """For each level that an effect compares, the mean over subjects with its 95% interval.

        `means` has the shape (`points`, steps), and each curve (3, steps).
        """
        points = self.compared(effect, by_covariate=False)
        levels = points.by_level(points.means(means))
        return {name: mean_with_interval(own) for name, own in levels.items()}

    def course_means(self, places: Any, rows: Any, times: Any) -> Array:
        """The `course` as (`points`, places, bands or frequencies, times), at lists of indices.

        Each file and event weighs as much as it has epochs at that place, as in the tested values.
        """
        course, members = cast(Course, self.course), self.points.members
        has_value = self.cube.status[:, :, :, 0][:, places][:, :, rows] <= Status.OUTLIER
        sums = np.zeros((len(self.points.rows), len(places), len(rows), len(times)))
        counts = np.zeros((*sums.shape[:-1], 1))
        for case in np.setdiff1d(course.of_rows, -1).tolist():
            means, in_case = (
                course.values[case][np.ix_(places, rows, times)],
                course.of_rows == case,
            )
            for point in np.setdiff1d(members[in_case], -1):
                count = has_value[in_case & (members == point)].sum(axis=0)[..., None]
                sums[point] += np.where(count > 0, count * means, 0)
                counts[point] += count
            release_pages(course.values)
        return sums / np.where(counts > 0, counts, np.nan)

    def waveforms(self, effect: Effect, place: int, row: int) -> dict[str, Array]:
        """The `level_curves` of the `course`, at one place and one band or frequency."""
        times = range(len(cast(Course, self.course).times))
        curves = self.level_curves(effect, self.course_means([place], [row], times)[:, 0, 0])
        if self.unit_noun == "run":  # the runs of a file share its course, so they show no spread
            for curve in curves.values():
                curve[1:] = np.nan
        return curves

    @cached_property
    def peaks(self) -> list[Cell | None]:
        """Each effect's strongest cell."""
        return [next(iter(effect.strongest(1)), None) for effect in self.effects]

    @cached_property
    def peak_means(self) -> dict[int, Array]:
        """For the place of each peak, the means as (`points`, bands or frequencies, times)."""
        places = sorted({peak[0] for peak in self.peaks if peak})
        means = self.points.means(self.cube.values, places)
        return dict(zip(places, means.swapaxes(0, 1), strict=True))
