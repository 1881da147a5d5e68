"""A whole result as the report reads it: its design, recordings and measures."""

import os
import re
from collections import Counter
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

from finn.core.arrays import finite_mean
from finn.core.types import Array
from finn.study._inputs import StudyDesign
from finn.study._model import PERMUTATION_TESTS
from finn.study._one_subject import unit_noun
from finn.study._result import StudyResult
from finn.study._result.effects import Effect, MeasureOutcome
from finn.study._space import Space


class Outcome:
    def __init__(self, result: StudyResult) -> None:
        self.result, self.settings, found = result, result.settings, result.findings
        self.design = StudyDesign(**found["design"])
        self.recorded, self.space = Space(**found["recorded"]), Space(**found["space"])
        self.unit_noun = unit_noun(self.design.cases)
        """What the test took for independent: subjects, or one subject's runs."""
        self.recordings: list[dict[str, Any]] = found["recordings"]
        self.used = [own for own in self.recordings if own["file"] not in result.left_out]
        self.measures = [MeasureOutcome(result, name) for name in found["measures"]]
        self.cases: Any = result.epochs
        """A row for each used file and event, which are the rows of the `spectra` too."""
        self.freqs, self.spectra = found["freqs"], found["spectra"]
        """After the cleaning, in dB as (cases, channels, freqs)."""
        self.epoch_noun = "epoch" if self.settings["epoch"] else "segment"

    def n_maps(self, measure: MeasureOutcome, effect: Effect) -> float:
        """The factor by which correcting this effect together with others divides its alpha."""
        own = sum(each.family == effect.family for each in measure.effects) if effect.family else 1
        if self.settings["family"] != "all":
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
        """A short name for each path that leads out of the study, and a pattern of those paths."""
        files = {own["file"]: _parts(own["file"]) for own in self.recordings}
        outside = {file: p for file, p in files.items() if re.match(r"[/~]|\.\.|\w:", "/".join(p))}
        depth = 1
        while max(Counter(p[-depth:] for p in outside.values()).values(), default=1) > 1:
            depth += 1
        names = {file: "/".join(parts[-depth:]) for file, parts in outside.items()}
        paths = [*self.result.findings["paths"], self.settings["table"], self.settings["montage"]]
        for flag, values in (self.settings["vary"] or {}).items():
            if flag in ("montage", "review-file"):
                paths += values.split(";" if ";" in values else ",")
        for path in paths:
            if path and os.sep in path:
                names[path] = _parts(path)[-1]
        return names, re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))


def _parts(path: str) -> tuple[str, ...]:
    return PurePosixPath(path.replace("\\", "/")).parts
