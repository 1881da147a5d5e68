"""The design: which factors a study has, and the formula that follows from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.statistics import formula_columns
from finn.study._inputs.table import RESERVED, StudyTable, refuse_near_twins

# With two subjects, a chance likeness between them passes for a certain effect.
FEWEST_SUBJECTS = 3
_EXAMPLE = "value ~ condition + (1 + condition | subject)"
_MOST_LEVELS = 4
# A channel is bad in one group if it is so in more than one file more, and in this share more.
_LOPSIDED_SHARE = 0.1
_REPEATS = ("file", "run", "split", "recording")
_LABELS = ("session", "run", "task", "acquisition", "event")  # text, even if all digits
_NUMBER_LIKE = re.compile(r"[-+−(]?[\d\s.,'\u2019]*\d[\d\s.,]*(e[-+]?\d+)?[-)%]?", re.IGNORECASE)


@dataclass(frozen=True)
class StudyDesign:
    """What is compared with what."""

    cases: Any
    """A DataFrame with a row for each file and event, in that order."""
    n_events: int
    formula: str | None
    """The user's own."""
    factors: tuple[str, ...]
    """The categorical predictors."""
    covariates: tuple[str, ...]
    """The numeric ones."""
    between: tuple[str, ...]
    """The predictors that are constant within most subjects."""
    against_zero: bool
    """Whether the intercept, the change from the baseline, is one of the effects."""
    trial_covariates: tuple[str, ...] = ()
    """The numeric predictors that each trial has, and `cases` therefore lacks."""

    def rows(self, files: Any, events: Any) -> Any:
        """The rows of `cases`, given the indices of files and events."""
        return self.cases.iloc[np.asarray(files) * self.n_events + events].reset_index(drop=True)

    def subjects(self, files: Sequence[int]) -> Array:
        """A number for the subject of each of these rows of the table."""
        return self.cases["subject"].cat.codes.to_numpy()[np.asarray(files, int) * self.n_events]

    def comparable(self, good: Array, files: Sequence[int], *sets: Array, least: float) -> Array:
        """Of the `good` (files, channels), those that may enter an average over channels.

        A subject's files get the same ones. So do all files, if that leaves the share `least` of
        each of the `sets` of channels. If not, none enters that tends to be bad in one group.
        """
        everywhere, subjects = np.asarray(good.all(axis=0)), self.subjects(files)
        if sets and all(everywhere[members].mean() >= least for members in sets):
            return np.broadcast_to(everywhere, good.shape)
        by_subject = {each: good[subjects == each].all(axis=0) for each in set(subjects)}
        shared = np.array([by_subject[subject] for subject in subjects])
        firsts = np.unique(subjects, return_index=True)[1]
        people, is_bad = self.rows(np.asarray(files)[firsts], 0), ~shared[firsts]
        for name in self.between:
            column = people[name] if name in self.factors else people[name] > people[name].median()
            groups = [is_bad[(column == level).to_numpy()] for level in column.unique()]
            shares = np.array([group.mean(axis=0) for group in groups])
            sizes = np.array([len(group) for group in groups])[shares.argmax(axis=0)]
            excess = np.ptp(shares, axis=0)
            shared &= (excess * sizes < 1.5) | (excess < _LOPSIDED_SHARE)
        return shared

    def formula_for(
        self, rows: Any, *, is_robust: bool, noun: str = "subject"
    ) -> tuple[str, str | None]:
        """The fullest default that the rows can estimate, and why it has no slopes, if so."""
        if self.formula is not None:
            return self.formula, None
        names = {name: name if name.isidentifier() else f"`{name}`" for name in self.factors}
        fixed = f"value ~ {' * '.join(names.values()) or 1}"
        within = [name for name in self.factors if _varies_within(rows, name)]
        if _most_rows(rows, []) <= 1:
            return fixed, f"there is only one value for each {noun}"
        if not within:
            why = f"no {noun} was measured in more than one condition" if self.factors else None
            return f"{fixed} + (1 | subject)", why
        if _most_rows(rows, within) <= 1:
            if len(within) == 1 or is_robust:
                why = f"there is only one value for each {noun} and condition"
                return f"{fixed} + (1 | subject)", why
            is_robust = True  # the slopes of the main effects are all that can be estimated
        # The robust test covers whatever slope the formula lacks, so it can do with fewer.
        slopes = (" + " if is_robust else " * ").join(names[name] for name in within)
        return f"{fixed} + (1 + {slopes} | subject)", None

    def warn_of_dependence(self, rows: Any, formula: str) -> None:
        """Warn if the formula lacks a slope that a test which trusts it would need."""
        columns = formula_columns(formula)
        within = [name for name in columns.fixed if name in rows and _varies_within(rows, name)]
        per_file = rows.groupby("file", observed=True)
        lacking = [
            name
            for name in within
            if name not in (*columns.slopes, *columns.groups, "segment")
            and not ("file" in columns.groups and per_file[name].nunique().max() == 1)
            and _most_rows(rows, [name]) > 1
        ]
        if lacking or (not columns.groups and _most_rows(rows, []) > 1):
            warn(
                f"{formula!r} takes the values of one recording for independent evidence, which "
                "gives many false positives. Use --test robust, or let effects vary by subject: "
                f"(1 + {' + '.join(lacking or within) or 'condition'} | subject)."
            )


def study_design(
    table: StudyTable, options: Mapping[str, Any], responses: Sequence[str]
) -> StudyDesign:
    """Settle the predictors. A formula may use one of `responses` in place of "value"."""
    events, formula = list(options["event"] or ()), options["formula"]
    cases = _with_events(table.rows, events)
    named = list(options["factors"] or ())
    cases = _with_factors(cases, named, events)
    if formula is None:
        cases, predictors = _default_factors(table, cases, len(events), named)
    else:
        predictors = _checked_predictors(formula, cases, responses, [*_LABELS, *named])
    # A second factor that finn added is tested beside the change, and does not replace it.
    is_compared = bool(named) or "condition" in predictors if formula is None else bool(predictors)
    against_zero = options["baseline"] is not None and not is_compared
    predictors = [name for name in predictors if name in cases]
    factors = tuple(name for name in predictors if cases[name].dtype == "category")
    covariates = tuple(name for name in predictors if name not in factors)
    by_subject = cases.groupby("subject", observed=True)
    between = tuple(name for name in predictors if (by_subject[name].nunique() > 1).mean() <= 0.5)
    moving = [name for name in covariates if name not in between]
    if moving and "condition" in cases and not factors and _varies_within(cases, "condition"):
        warn(
            f"{moving[0]} differs between a subject's conditions, and the formula leaves those "
            "out, so its slope holds the effect of the condition too. To ask who changes most, "
            "give each subject one value, as in 'value ~ condition * score + (1 + condition | "
            "subject)'."
        )
    return StudyDesign(cases, len(events) or 1, formula, factors, covariates, between, against_zero)


def check_design(design: StudyDesign, condition: str | None, n_epochs: Array) -> None:
    """Refuse a design with nothing to test, given the count of epochs in each of its cases."""
    cases, formula = design.cases, design.formula
    if not (design.against_zero or (formula_columns(formula).fixed if formula else design.factors)):
        raise ValueError(_nothing_to_test(cases, formula))
    if "condition" in design.factors:
        _check_conditions(cases, condition)
    # A folder often holds other tasks or sessions too, in which the events never occur.
    for factor in design.factors if "event" in cases else ():
        found = list(cases[factor][n_epochs > 0].cat.remove_unused_categories().cat.categories)
        if lacking := [each for each in cases[factor].unique() if each not in found]:
            column = condition if condition and factor == "condition" else factor
            raise ValueError(
                f"No recording with the {column} {listing(map(repr, lacking))} holds any of the "
                f"events. Take only the others, with --where {column}={','.join(found)}."
            )


def _with_events(rows: Any, names: list[str]) -> Any:
    """A row for each file and event. Events are the condition, unless the table has its own."""
    import pandas as pd

    if not names:
        return rows
    if "event" in rows:
        raise ValueError("Rename the table's column 'event': with --event, the results use it.")
    cases = rows.iloc[np.repeat(np.arange(len(rows)), len(names))].reset_index(drop=True)
    cases["event"] = pd.Categorical(names * len(rows), names)
    if "condition" not in rows or rows["condition"].nunique() < 2:
        cases["condition"] = cases["event"]
    return cases


def _with_factors(cases: Any, names: list[str], events: list[str]) -> Any:
    """A column for each part of the events' names."""
    import pandas as pd

    parts = [[part.strip() for part in event.split("/")] for event in events]
    odd = [event for event, own in zip(events, parts, strict=True) if len(own) != len(names)]
    if names and (odd or not events):
        raise ValueError(
            f"--factors {'/'.join(names)} needs events whose names have {len(names)} parts, as in "
            f"--event {'/'.join('x' * len(names))}=LABEL; got {listing(map(repr, odd)) or 'none'}."
        )
    for name, own in zip(names, zip(*parts, strict=False), strict=False):
        if name in cases or name in RESERVED:
            raise ValueError(
                f"--factors names {name!r}, which is a column already. Use another name."
            )
        refuse_near_twins(name, levels := list(dict.fromkeys(own)))
        if len(levels) < 2:
            raise ValueError(f"The factor {name!r} has only one level, {levels[0]!r}.")
        cases[name] = pd.Categorical(own * (len(cases) // len(events)), levels)
    return cases


def _default_factors(
    table: StudyTable, cases: Any, n_events: int, named: list[str]
) -> tuple[Any, list[str]]:
    """The condition, the event, and one more: what tells a subject's files apart, or the group."""
    factors = ["condition"] if "condition" in cases and cases["condition"].nunique() > 1 else []
    if named:
        factors = factors * (not cases["event"].equals(cases["condition"])) + named
    elif n_events > 1 and not cases["event"].equals(cases["condition"]):
        factors.append("event")
    others = [
        name for name in cases if name not in (*_REPEATS, "subject", "condition", "event", *named)
    ]
    cells = cases.groupby(["subject", *factors], observed=True)
    candidates = [name for name in others if cells[name].nunique().max() > 1]
    for name in candidates + [name for name in others if name.casefold() == "group"]:
        if cases[name].isna().any() or not 2 <= cases[name].nunique() <= _MOST_LEVELS:
            continue
        crossed = cases.assign(**{name: table.factor(cases[name])})
        subjects = crossed.groupby([*factors, name], observed=False)["subject"].nunique()
        if subjects.min() >= FEWEST_SUBJECTS:
            return crossed, [*factors, name]
    return cases, factors


def _checked_predictors(
    formula: str, cases: Any, responses: Sequence[str], labels: Sequence[str]
) -> list[str]:
    columns = formula_columns(formula)
    allowed = {"value", *responses}
    if not {str(name).casefold() for name in columns.response} <= allowed:
        raise ValueError(
            f"The formula's response must be 'value', as in {_EXAMPLE!r}; got {formula!r}."
        )
    for name in (*columns.fixed, *columns.slopes, *columns.groups):
        if name not in cases or name in ("file", "subject", "condition"):
            continue
        if lacking := list(dict.fromkeys(cases.loc[cases[name].isna(), "file"])):
            known = cases[name].dropna()
            rule = f"{name}={','.join(map(str, known.unique()))}"
            rule = rule if known.dtype == "category" else f"{name}>={known.min()}"
            raise ValueError(
                f"The formula uses {name!r}, but it is empty for {listing(lacking)}. Fill it in, "
                f'or leave them out with --where "{rule}".'
            )
        if cases[name].dtype == "category" and name not in columns.groups:
            check_levels(name, list(cases[name].cat.categories), may_be_numbers=name in labels)
    return list(columns.fixed)


def check_levels(name: str, levels: list[str], *, may_be_numbers: bool) -> None:
    refuse_near_twins(name, levels)
    n_numbers = sum(bool(_NUMBER_LIKE.fullmatch(level)) for level in levels)
    if len(levels) > 2 and len(levels) / 2 < n_numbers and not may_be_numbers:
        raise ValueError(
            f"The column {name!r} looks numeric, but has {listing(map(repr, levels))}. "
            "Write plain numbers such as 1234.5, or use words for a factor."
        )


def _nothing_to_test(cases: Any, formula: str | None) -> str:
    if formula is not None:
        return (
            f"The formula {formula!r} has no effect to map; add one, as in {_EXAMPLE!r}. Only a "
            "change from a --baseline is tested against 0."
        )
    problem = "The study has no condition"
    if "condition" in cases:
        whose = "study" if "event" in cases else "table"
        problem = f"The {whose} has only one condition, {cases['condition'][0]!r}"
    others = [c for c in cases if c not in ("file", "subject") and cases[c].nunique() > 1]
    return (
        f"{problem}, and so nothing to compare. Name a column with --condition"
        f"{f' ({listing(others)})' if others else ''}, two events with --event, a --baseline to "
        "test one event against, or a covariate with --formula 'value ~ age + (1 | subject)'."
    )


def _check_conditions(cases: Any, column: str | None) -> None:
    for condition, subjects in cases.groupby("condition", observed=True)["subject"]:
        if subjects.nunique() < min(2, cases["subject"].nunique()):
            advice = ""
            if column and _NUMBER_LIKE.fullmatch(condition):
                advice = f" For a quantity, use --formula 'value ~ {column} + (1 | subject)'."
            raise ValueError(
                f"The condition {condition!r} has only one subject, {subjects.iloc[0]!r}; "
                f"each needs at least two.{advice}"
            )


def _varies_within(rows: Any, name: str) -> bool:
    return bool(rows.groupby("subject", observed=True)[name].nunique().max() > 1)


def _most_rows(rows: Any, factors: list[str]) -> int:
    """The most rows that one subject has at one level of each factor."""
    return int(rows.groupby(["subject", *factors], observed=True).size().max())
