"""What a fitted measure holds: its list of tests, and its rows of the effects table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics import (
    MixedModelMap,
)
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
    """For each effect: its `label`, `title` and `term`; the covariates that it is a slope `per`;
    whether it `is_omnibus`; and `welch`, `rearranged`, `n_permutations`, `smallest_p`, `d_kind`
    and, for a contrast, its `family` and what it `repeats`, as `MixedModelMap` has them."""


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


def shown_effects(found: MixedModelMap, design: StudyDesign) -> list[int]:
    return [
        i for i, label in enumerate(found.effects) if label != _INTERCEPT or design.against_zero
    ]


def tests_of(found: MixedModelMap, design: StudyDesign, centres: dict[str, float]) -> list[Any]:
    """The effects, and then the joint test of each term that has several."""
    tests: list[tuple[Any, ...]] = []
    for label in (found.effects[index] for index in shown_effects(found, design)):
        # The condition's levels need no name in front.
        title = found.titles[label].removeprefix("condition: ").replace("(condition: ", "(")
        for name, mean in centres.items():
            title = title.replace(f"{name} is 0", f"{name} is at its mean of {mean:.4g}")
        for name in design.trial_covariates:
            title = title.replace(f"{name} is 0", f"{name} is at each {found.noun}'s mean")
        title = "change from the baseline" if label == _INTERCEPT else title
        title += " (pairwise)" * (found.families.get(label) == found.effect_terms[label])
        tests.append((label, title, found.effect_terms[label], found.slopes[label], False))
    terms = Counter(term for label, _, term, _, _ in tests if label not in found.families)
    tests += [
        (term, f"any effect of {term.replace(':', ' × ')}", term, (), True)
        for term in found.terms
        if terms[term] > 1
    ]
    done = ("welch", "rearranged", "n_permutations", "smallest_p")
    return [
        dict(zip(("label", "title", "term", "per", "is_omnibus"), test, strict=True))
        | {name: getattr(found, name).get(test[0]) for name in done}
        | {"d_kind": found.d_kinds.get(test[0], ""), "family": found.families.get(test[0])}
        | {"repeats": found.repeats.get(test[0])}
        for test in tests
    ]


def effect_table(
    name: str, cube: Cube, found: Any, tests: Sequence[Any], n_values: Array, reasons: Array
) -> Any:
    """A row for each cell and, within that, for each effect."""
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
