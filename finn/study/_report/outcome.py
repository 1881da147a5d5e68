"""A result as the report reads it: by measure and effect, with its tables folded into arrays."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.types import Array, Band
from finn.study._cube import Cube
from finn.study._inputs import StudyDesign
from finn.study._measure import NamedBand
from finn.study._measure.measure import band_words
from finn.study._model import ALPHA, CELL_LABELS, NUMBERS, PERMUTATION_TESTS, Fit
from finn.study._one_subject import unit_noun, with_units
from finn.study._result import StudyResult
from finn.study._result.means import cell_rank, value_label
from finn.study._space import PARCEL, Places, Space, Status


@dataclass(frozen=True)
class Effect:
    """One of a Fit's tests. Arrays have the shape of the cells, and are NaN where untested."""

    label: str
    title: str
    term: str
    per: tuple[str, ...]
    is_omnibus: bool
    welch: bool
    rearranged: str | None
    n_permutations: int | None
    smallest_p: float | None
    estimate: Array
    se: Array
    df: Array
    p: Array
    p_corrected: Array
    lower: Array
    upper: Array
    n: Array
    reason: Array
    clusters: Array | None
    t: Array
    d: Array
    n_subjects: Array
    p_equivalent: Array
    reliability: Array
    """Of the subjects' own effects."""
    d_kind: str = ""
    family: str | None = None
    """For a contrast, the name of those that were corrected together."""
    repeats: str | None = None
    """The label of an earlier effect that is the same test."""
    is_on_cortex: bool = False

    @property
    def rank(self) -> Array:
        return cell_rank(self.p, self.estimate, by_size=self.is_on_cortex and not self.is_omnibus)

    @property
    def is_contrast(self) -> bool:
        return self.family is not None

    @property
    def hits(self) -> Array:
        return self.p_corrected < ALPHA

    @property
    def is_tested(self) -> Array:
        return np.isfinite(self.p_corrected)


@dataclass(frozen=True)
class MeasureOutcome:
    name: str
    title: str
    caveat: str
    confounds: tuple[str, ...]
    bands: list[NamedBand]
    ranges: list[Band]
    passband: Band
    cube: Cube
    fit: Fit
    effects: list[Effect]
    epochs: Any
    """Its rows of the epoch table."""
    reliability: Array
    """Of the subjects' values in each cell, or NaN."""
    unit_noun: str
    baseline_window: tuple[float, float] | None
    baseline: tuple[Array, Array] | None = None
    """What was subtracted: each row's group, and the (groups, places, bands or frequencies)."""

    @property
    def band_words(self) -> str:
        return band_words(self.bands)

    def label(self, places: Any = None) -> str:
        """The title with the unit of some places; by default, of those that were tested."""
        if places is None:
            places = np.any([effect.is_tested.any(axis=(1, 2)) for effect in self.effects], axis=0)
        units = np.atleast_1d(self.cube.units[places])
        unit = " or ".join(dict.fromkeys(units if units.size else self.cube.units))
        return value_label(self.title, unit, has_baseline=bool(self.baseline_window))

    @cached_property
    def tallies(self) -> tuple[Array, int, Array, int]:
        """From one pass over the values: the count of each `Status`; how many modelled ones were
        masked; for each place, the modelled values of a restored channel, and their rows; and how
        many places were lost to a gap in rows that were otherwise used.
        """
        cube, n_masked, n_gaps, counts = self.cube, 0, 0, np.zeros(len(Status), int)
        restored = np.zeros((2, len(cube.places)), int)
        for rows in cube.pieces(cube.restored):
            status = cube.status[rows]
            counts += np.bincount(status.ravel(), minlength=len(Status))
            n_used = (is_used := status == Status.USED).sum(axis=(2, 3))
            n_restored = n_used * cube.restored[rows]
            restored += n_restored.sum(axis=0), np.count_nonzero(n_restored, axis=0)
            n_gaps += int((status == Status.GAP).any(axis=(2, 3))[n_used.any(axis=1)].sum())
            n_masked += 0 if cube.masked is None else int((is_used & cube.masked[rows]).sum())
        return counts, n_masked, restored, n_gaps

    @property
    def modelled_restored(self) -> Array:
        """For each place, how many of the modelled values are from a restored channel."""
        return self.tallies[2][0]


class Outcome:
    def __init__(self, result: StudyResult) -> None:
        self.result, self.settings, found = result, result.settings, result.findings
        self.design = StudyDesign(**found["design"])
        self.recorded, self.space = Space(**found["recorded"]), Space(**found["space"])
        self.unit_noun = unit_noun(self.design.cases)
        """What the test took for independent: subjects, or one subject's runs."""
        self.recordings: list[dict[str, Any]] = found["recordings"]
        self.used = [own for own in self.recordings if own["file"] not in result.left_out]
        self.measures = [self._measure(name, **own) for name, own in found["measures"].items()]
        self.cases: Any = result.epochs
        """A row for each used file and event, which are the rows of the `spectra` too."""
        self.freqs, self.spectra = found["freqs"], found["spectra"]
        """After the cleaning, in dB as (cases, channels, freqs)."""
        self.epoch_noun = "epoch" if self.settings["epoch"] else "segment"

    def _measure(
        self,
        name: str,
        places: Any,
        fit: Any,
        bands: Any,
        methods: Any,
        trial_columns: Any = (),
        **more: Any,
    ) -> MeasureOutcome:
        arrays, model, result = self.result.arrays[name], Fit(**fit), self.result
        cube = Cube(
            values=arrays["values"],
            status=arrays["excluded"],
            masked=arrays["masked"],
            rows=with_units(arrays["rows"].assign(**dict(trial_columns)), self.design.factors),
            places=Places(**places | {"space": Space(**places["space"])}),
            units=np.array(arrays["unit"], object),
            bands=arrays["band"],
            freqs=arrays["freq"],
            times=arrays["time"],
            windows=arrays["time_window"],
            restored=np.asarray(arrays["restored"]),
            methods=methods,
        )
        table, shape = result.effects[result.effects["measure"] == name], cube.values.shape[1:]
        if "t" not in table:  # which a saved result need not have
            table = table.assign(t=table["estimate"] / table["se"], d=np.nan, n_subjects=np.nan)
        if "p_equivalent" not in table:
            table = table.assign(p_equivalent=np.nan)
        effects, columns = [], (*NUMBERS, "n", "n_subjects", "reason", "p_equivalent")
        cells = table.iloc[:: len(model.tests)]

        def reliability(of: str) -> Array:
            rows = result.reliability
            if rows is None or (rows := rows[(rows["measure"] == name) & (rows["of"] == of)]).empty:
                return np.full(shape, np.nan)
            keys = [key for key in CELL_LABELS[1:] if key == "channel" or cells[key].notna().any()]
            found = cells[keys].merge(rows, "left", keys)
            return np.asarray(found["reliability"]).reshape(shape)

        for index, test in enumerate(model.tests):
            own = table.iloc[index :: len(model.tests)]
            numbers = {key: own[key].to_numpy().reshape(shape) for key in columns}
            has_clusters = self.settings["correction"] == "cluster" and not test["is_omnibus"]
            clusters = own["cluster"].to_numpy().reshape(shape) if has_clusters else None
            numbers["reliability"] = reliability(test["label"])
            is_on_cortex = self.space.noun == PARCEL
            effects.append(Effect(**test, **numbers, clusters=clusters, is_on_cortex=is_on_cortex))
        epochs: Any = result.epoch_table
        return MeasureOutcome(
            name,
            bands=[NamedBand(*band) for band in bands],
            cube=cube,
            fit=model,
            effects=effects,
            epochs=epochs[epochs["measure"] == name],
            reliability=reliability("value"),
            unit_noun=self.unit_noun,
            baseline_window=self.settings.get("baseline_window"),
            **more,
        )

    def n_maps(self, measure: MeasureOutcome, effect: Effect) -> float:
        """How many maps like this effect's share the level of one correction."""
        own = sum(each.family == effect.family for each in measure.effects) if effect.family else 1
        if self.settings.get("family") != "all":
            return own
        distinct = [e for each in self.measures for e in each.effects if not e.repeats]
        if self.settings["correction"] in PERMUTATION_TESTS:
            return len(distinct)
        return float(sum(each.is_tested.sum() for each in distinct) / effect.is_tested.sum())

    @property
    def mean_spectra(self) -> Array:
        """The `spectra`, averaged over the main channels."""
        return finite_mean(self.spectra[:, self.space.main], axis=1)

    def without_folders(self, text: str) -> str:
        """The text without the folders above the study, which can name the user or unblind."""
        names, pattern = self._short_names
        return pattern.sub(lambda found: names[found[0]], text) if names else text

    @cached_property
    def _short_names(self) -> tuple[dict[str, str], re.Pattern[str]]:
        """Each file that is listed with folders above the table keeps what tells it apart."""
        files = {own["file"]: _parts(own["file"]) for own in self.recordings}
        outside = {file: p for file, p in files.items() if re.match(r"[/~]|\.\.|\w:", "/".join(p))}
        depth = 1
        while max(Counter(p[-depth:] for p in outside.values()).values(), default=1) > 1:
            depth += 1
        names = {file: "/".join(parts[-depth:]) for file, parts in outside.items()}
        paths = [*self.result.findings["paths"], *map(self.settings.get, ("table", "montage"))]
        for flag, values in (self.settings.get("vary") or {}).items():
            if flag in ("montage", "review-file"):
                paths += values.split(";" if ";" in values else ",")
        for path in paths:
            if path and os.sep in path:
                names[path] = _parts(path)[-1]
        return names, re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))


def _parts(path: str) -> tuple[str, ...]:
    return PurePosixPath(path.replace("\\", "/")).parts
