"""From values to effects: outliers, the choice of model, and what can be tested."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.artifacts import outlier_mask
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.statistics import adjust_p, glmm_map
from finn.statistics._embedded import INTERCEPT
from finn.statistics._formula import parse_formula
from finn.study._settings import Settings
from finn.study._table import StudyTable, refuse_near_twins

SLOPES = "value ~ condition + (1 + condition | subject)"
INTERCEPTS = "value ~ condition + (1 | subject)"
PLAIN = "value ~ condition"
WHY_SIMPLER = {
    "between": "no subject was measured in more than one condition",
    "single": "there is only one value for each subject and condition",
    "plain": "there is only one value for each subject",
}

# With two subjects, a chance likeness between them passes for a certain effect.
FEWEST_SUBJECTS = 3
_NUMBER_LIKE = re.compile(r"[-+−(]?[\d\s.,'\u2019]*\d[\d\s.,]*(e[-+]?\d+)?[-)%]?", re.IGNORECASE)


@dataclass(frozen=True)
class Model:
    formula: str
    why_simpler: str | None = None
    """Why the condition effect could not vary by subject."""


@dataclass(frozen=True)
class Fits:
    effects: Any
    """The DataFrame of effects.csv."""
    models: dict[Model, list[str]]
    """The tested channels of each model, the commonest model first."""
    notes: dict[str, list[str]]
    """The channels that each warning concerns."""
    untested: dict[tuple[str, str], str]
    """The reason for each (channel, effect) without a p-value."""


def find_outliers(values: Array, rows: Any, threshold: float) -> Array:
    """Mark the outliers of (rows, channels) within subject, condition and channel."""
    outliers = np.zeros(values.shape, bool)
    for members in rows.groupby(["subject", "condition"], observed=True).indices.values():
        outliers[members] = outlier_mask(values[members], threshold=threshold, axis=0)
    return outliers


def choose_model(rows: Any, settings: Settings) -> Model:
    """The user's formula, or the fullest default that the rows can estimate."""
    if settings.formula is not None:
        return Model(settings.formula)
    counts = _cell_counts(rows)
    if counts.sum(axis=1).max() <= 1:
        return Model(PLAIN, WHY_SIMPLER["plain"])
    if not _is_repeated(counts):
        return Model(INTERCEPTS, WHY_SIMPLER["between"])
    return Model(SLOPES) if counts.max() > 1 else Model(INTERCEPTS, WHY_SIMPLER["single"])


def rehearse_model(table: StudyTable, n_segments: Sequence[int], settings: Settings) -> None:
    """Check the formula, and fit it to noise in the study's own design."""
    rows = table.rows.loc[np.repeat(table.rows.index, np.minimum(n_segments, 4))]
    rows = rows.assign(segment=rows.groupby(level=0).cumcount() + 1)
    if settings.formula is not None:
        _check_formula(settings.formula, rows, settings.measure)
    formula = choose_model(rows, settings).formula
    noise = np.random.default_rng(0).standard_normal((len(rows), 1))
    fitted = glmm_map(noise, rows, formula, progress=False)
    of_interest = [effect != INTERCEPT for effect in fitted.effects]
    if not any(of_interest):
        raise ValueError(
            f"The formula {formula!r} has no effect to map; add one, as in {SLOPES!r}."
        )
    if np.isnan(fitted.estimate[of_interest]).all():
        raise ValueError(f"{formula!r} does not suit this table. {' '.join(fitted.notes[0])}")
    if (n_subjects := table.rows["subject"].nunique()) < 5:
        warn(f"With only {n_subjects} subjects, the p-values are rough and can be too small.")


def fit_channels(
    values: Array,
    rows: Any,
    names: Sequence[str],
    table: StudyTable,
    settings: Settings,
    progress: bool | None,
) -> Fits:
    """Model each column of (rows, channels). Each effect is one family of tests."""
    import pandas as pd

    by_model = defaultdict(list)
    for channel, column in enumerate(values.T):
        by_model[choose_model(rows[np.isfinite(column)], settings)].append(channel)

    planned = _cell_counts(table.rows) > 0
    records, untested = {}, {}
    models, notes = defaultdict(list), defaultdict(list)
    # Files may have been left out; their rows come back empty, so that no level disappears.
    every_row = pd.concat([rows, table.rows.assign(segment=1)], ignore_index=True)
    padded = np.pad(values, ((0, len(table.rows)), (0, 0)), constant_values=np.nan)
    for model, channels in by_model.items():
        fitted = glmm_map(padded[:, channels], every_row, model.formula, progress=progress)
        for cell, channel in enumerate(channels):
            name, was_tested = names[channel], False
            measured = _cell_counts(rows[np.isfinite(values[:, channel])]) > 0
            for index, effect in enumerate(fitted.effects):
                if effect == INTERCEPT:
                    continue
                numbers = [
                    a[index, cell] for a in (fitted.estimate, fitted.se, fitted.df, fitted.p)
                ]
                reason = _too_little(effect, measured, planned, table.conditions)
                if reason is None and np.isnan(numbers).any():
                    reason = " ".join(fitted.notes[cell]) or "The model gave no test."
                if reason is not None:
                    untested[name, effect], numbers = reason, [np.nan] * 4
                was_tested |= reason is None
                records[channel, index] = (name, effect, *numbers, np.nan, fitted.n[cell])
            if was_tested:
                models[model].append(name)
                for note in fitted.notes[cell]:
                    notes[note].append(name)

    columns = ["channel", "effect", "estimate", "se", "df", "p", "p_corrected", "n"]
    effects = pd.DataFrame([records[key] for key in sorted(records)], columns=columns)
    effects["p_corrected"] = effects.groupby("effect")["p"].transform(
        lambda p: adjust_p(p, method=settings.correction)
    )
    commonest_first = sorted(models.items(), key=lambda item: -len(item[1]))
    return Fits(effects, dict(commonest_first), dict(notes), untested)


def _cell_counts(rows: Any) -> Array:
    """(subjects, conditions): the number of rows in each."""
    subject, condition = rows["subject"].cat, rows["condition"].cat
    counts = np.zeros((len(subject.categories), len(condition.categories)), int)
    np.add.at(counts, (subject.codes.to_numpy(), condition.codes.to_numpy()), 1)
    return counts


def _is_repeated(counts: Array) -> bool:
    return bool(((counts > 0).sum(axis=1) > 1).any())


def _too_little(effect: str, measured: Array, planned: Array, conditions: list[str]) -> str | None:
    """Why an effect cannot be tested. The masks are (subjects, conditions)."""
    if not measured.any():
        return "No values are left."
    needs = {"": (measured.any(axis=1), planned.any(axis=1))}
    for level, condition in enumerate(conditions[1:], start=1):
        if f":condition{condition}:" in f":{effect}:":
            needs[f" in {conditions[0]}"] = (measured[:, 0], planned[:, 0])
            needs[f" in {condition}"] = (measured[:, level], planned[:, level])
            pair = [0, level]
            if (paired := planned[:, pair].all(axis=1)).sum() > planned[:, pair].any(
                axis=1
            ).sum() / 2:
                needs[" in both conditions"] = (measured[:, pair].all(axis=1), paired)
    for where, (have, could_have) in needs.items():
        if have.sum() < (needed := min(FEWEST_SUBJECTS, could_have.sum())):
            return f"Fewer than {needed} subjects have values{where}."
    return None


def _check_formula(formula: str, rows: Any, measure: str) -> None:
    parsed = parse_formula(formula)
    if parsed.decode(parsed.response, {}).casefold() not in ("", "value", measure):
        raise ValueError(
            f"The formula's response must be 'value', as in {SLOPES!r}; got {formula!r}."
        )
    for name in parsed.columns_in(parsed.predictors):
        if name not in rows.columns or name in ("file", "subject", "condition"):
            continue
        if lacking := list(dict.fromkeys(rows.loc[rows[name].isna(), "file"])):
            raise ValueError(f"The formula uses {name!r}, but it is empty for {listing(lacking)}.")
        if rows[name].dtype == "category" and name not in parsed.groups:
            levels = list(rows[name].cat.categories)
            refuse_near_twins(name, levels)
            if (
                len(levels) > 2
                and sum(map(bool, map(_NUMBER_LIKE.fullmatch, levels))) > len(levels) / 2
            ):
                raise ValueError(
                    f"The column {name!r} looks numeric, but has {listing(map(repr, levels))}. "
                    "Write plain numbers such as 1234.5, or use words for a factor."
                )
    counts = _cell_counts(rows)
    random_terms = " ".join(re.findall(r"\([^()]*\|[^()]*\)", formula))
    has_condition = "condition" in parsed.columns_in(parsed.predictors)
    varies = re.search(r"\b(condition|file)\b", random_terms)
    if counts.max() > 1 and (
        not random_terms or (has_condition and _is_repeated(counts) and not varies)
    ):
        warn(
            f"{formula!r} takes the segments of one recording for independent evidence, which "
            "gives many false positives. Let effects vary by subject: (1 + condition | subject)."
        )
