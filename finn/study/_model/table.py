"""What a fitted measure holds: its list of tests, and its rows of the effects table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics import MixedModelMap
from finn.study._cube import Cube
from finn.study._inputs import StudyDesign
from finn.study._measure import Request

NUMBERS = ("estimate", "se", "df", "p", "p_corrected", "lower", "upper", "t", "d")
CELL_LABELS = ("measure", "channel", "band", "partner", "freq", "time", "time_window")
TEXT_LABELS = ("band", "partner", "time_window")
_COLUMNS = (
    *("channel", "effect", "estimate", "se", "df", "p", "p_corrected", "n", "measure", "band"),
    *("partner", "freq", "time", "lower", "upper", "unit", "cluster", "reason", "time_window"),
    *("t", "n_subjects", "d"),
)
_INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Fit:
    """The model of one measure."""

    formula: str
    why_simpler: str | None
    """Why the default formula has no random slopes."""
    centres: dict[str, float]
    """The covariates that were centred, with their means."""
    notes: dict[str, int]
    """What the fits warned of, and in how many cells."""
    tests: list[dict[str, Any]]
    """For each effect: its `label`, `title` and `term`; the `levels` that it compares, by column;
    the covariates that it is a slope `per`; whether it `is_omnibus`; and `welch`, `rearranged`,
    `n_permutations`, `smallest_p`, `d_kind` and, for a contrast, its `family` and what it
    `repeats`, as `MixedModelMap` has them."""


@dataclass(frozen=True)
class Modelled:
    """One measure, at the end of this stage."""

    request: Request
    cube: Cube
    rows: Any
    """The Cube's, with the columns of the trials that the formula uses."""
    values: Array
    """Those of the Cube that were modelled."""
    fit: Fit
    effects: Any
    """Its rows of the effects table."""
    p: Array
    """For each of those, the p that a correction without permutations starts from."""


def shown_effects(found: MixedModelMap, design: StudyDesign) -> list[str]:
    """The labels of the effects, without the intercept unless it is the change from a baseline."""
    return [label for label in found.effects if label != _INTERCEPT or design.against_zero]


def tests_of(found: MixedModelMap, design: StudyDesign, centres: dict[str, float]) -> list[Any]:
    """`Fit.tests`: the effects, and then the omnibus test of each term that has several."""
    origins = {name: f"its mean of {mean:.4g}" for name, mean in centres.items()}
    origins = dict.fromkeys(design.trial_covariates, f"each {found.noun}'s mean") | origins

    def test(label: str, title: str, *, is_omnibus: bool) -> dict[str, Any]:
        return {
            "label": label,
            "title": title,
            "term": found.effect_terms.get(label, label),
            "levels": found.effect_levels[label],
            "per": found.slopes.get(label, ()),
            "is_omnibus": is_omnibus,
            "welch": found.welch[label],
            "rearranged": found.rearranged.get(label),
            "n_permutations": found.n_permutations.get(label),
            "smallest_p": found.smallest_p.get(label),
            "d_kind": found.d_kinds.get(label, ""),
            "family": found.families.get(label),
            "repeats": found.repeats.get(label),
        }

    tests = []
    for label in shown_effects(found, design):
        title = "change from the baseline" if label == _INTERCEPT else found.titles[label]
        for name, origin in origins.items():
            title = title.replace(f"{name} is 0", f"{name} is at {origin}")
        title += " (pairwise)" * (found.families.get(label) == found.effect_terms[label])
        tests.append(test(label, title, is_omnibus=False))
    counts = Counter(each["term"] for each in tests if not each["family"])
    for term in (term for term in found.terms if counts[term] > 1):
        tests.append(test(term, f"any effect of {term.replace(':', ' × ')}", is_omnibus=True))
    return tests


def effect_table(
    name: str, cube: Cube, found: Any, tests: Sequence[Any], n_values: Array, reasons: Array
) -> Any:
    """A measure's effects table, with a row for each cell and, within that, for each test."""
    import pandas as pd

    labels = cube.labels()

    def columns(test: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        label = test["label"]
        if test["is_omnibus"]:
            at = found.terms.index(label)
            numbers = {"p": found.term_p[at], "p_corrected": found.term_p_corrected[at]}
            calibrated = found.term_p_calibrated
        else:
            at = found.effects.index(label)
            numbers = {each: getattr(found, each)[at] for each in NUMBERS}
            calibrated = found.p_calibrated
        yield "p_calibrated", np.nan if calibrated is None else calibrated[at]
        is_tested = np.isfinite(numbers["p_corrected"])
        yield from ((n, np.where(is_tested, numbers.get(n, np.nan), np.nan)) for n in NUMBERS)
        per = "".join(f" per unit of {each}" for each in test["per"])
        units = [f"{unit}{per}".strip() * (not test["is_omnibus"]) for unit in cube.units]
        yield "unit", np.array(units, object)[:, None, None]
        yield "n_subjects", found.n_subjects if test["is_omnibus"] else found.effect_subjects[at]
        yield "effect", np.array(label, object)
        is_explained = ~is_tested & reasons.astype(bool)
        yield "reason", np.where(is_explained, reasons, found.why_untested(label))
        has_clusters = found.clusters is not None and not test["is_omnibus"]
        yield "cluster", np.where(is_tested, found.clusters[at], 0) if has_clusters else 0

    of_tests = [
        labels | {"n": n_values, "measure": np.array(name, object), **dict(columns(t))}
        for t in tests
    ]
    table = {
        column: np.stack(
            [np.broadcast_to(own[column], n_values.shape) for own in of_tests], -1
        ).ravel()
        for column in (*_COLUMNS, "p_calibrated")
    }
    return pd.DataFrame(table, copy=False).astype(dict.fromkeys(TEXT_LABELS, "str"))
