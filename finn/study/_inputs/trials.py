"""The trials' own columns: choosing trials by them, and taking them into the design."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.text import spelling_key
from finn.core.types import Array
from finn.statistics import formula_columns
from finn.study._inputs.design import StudyDesign, check_levels
from finn.study._inputs.study import Study
from finn.study._inputs.table import as_factor
from finn.study._inputs.where import column_of, matching, rules_in_words
from finn.study._signal import StudySignal
from finn.study._words import counted

_MOST_LEVELS = 20
NOT_OF_THE_TRIAL = (
    "onset",
    "duration",
    "label",
    "epoch",
    "sample",
    "channel",
    "clipped",
    "ch_names",
)


def by_their_columns(study: Study, columns: Any) -> Study:
    """Keep the trials that --where takes and the formula can use, and give it their columns."""
    import pandas as pd

    design, table, noun = study.design, study.epochs, study.epoch_noun
    kept, orders = _chosen_trials(study.table.of_trials, study.signals, columns)
    predictors = _trial_predictors(design, study.signals, columns)
    if not (study.table.of_trials or predictors):
        return replace(study, trial_columns=columns)
    remarks = []
    if rules := rules_in_words(study.table.of_trials):
        remarks.append(f"Of {len(kept):,} {noun}s, the {kept.sum():,} with {rules} were taken.")
    for name, column in predictors.items():
        if (
            is_empty := kept & (column.isna() | column.isin([np.inf, -np.inf, ""])).to_numpy()
        ).any():
            remarks.append(
                f"For lack of {name}, {counted(is_empty.sum(), noun)} had to be left out."
            )
            kept &= ~is_empty
    if not kept.any():
        raise ValueError(f"No {noun} is left. {' '.join(remarks)}")

    files, fits = table["case"].to_numpy() // design.n_events, table["fits"].to_numpy()
    table, columns = (each[kept].reset_index(drop=True) for each in (table, columns))
    if predictors:
        given = pd.DataFrame(predictors)[kept].reset_index(drop=True)
        design, given, table["case"] = _with_predictors(
            design, given, orders, table["case"].to_numpy()
        )
        columns = columns.assign(**given)
    events = table["case"].to_numpy() % design.n_events
    trials = [
        replace(
            own,
            onsets=own.onsets[kept[fits & (files == index)]],
            events=events[(fits & (files == index))[kept]],
            n_events=design.n_events,
        )
        for index, own in enumerate(study.trials)
    ]
    remarks += [
        f"The trials' {n} was centred within each subject." for n in design.trial_covariates
    ]
    return replace(
        study,
        design=design,
        trials=trials,
        epochs=table,
        trial_columns=columns,
        remarks=(*study.remarks, *remarks),
    )


def _trial_column(name: str, signals: Sequence[StudySignal], columns: Any, user: str) -> Any:
    """The column of all trials that has this name in any spelling. Every file must have it."""
    key = spelling_key(name)
    lacking = [s.file for s in signals if key not in map(spelling_key, s.header.events.columns)]
    if len(lacking) == len(signals):
        known = [each for each in columns if each not in NOT_OF_THE_TRIAL]
        hint = suggestion(name, known) or f" The trials have {listing(known, 20)}."
        if not known:
            hint = " To give the trials columns, list them with their onsets in an events_file."
        raise ValueError(
            f"{user} names the column {name!r}, which neither the table nor the trials have.{hint}"
        )
    if lacking:
        raise ValueError(
            f"{user} names the column {name!r}, which the trials of {listing(lacking)} lack."
        )
    spellings = [each for each in columns if spelling_key(each) == key]
    return columns[spellings].bfill(axis=1).iloc[:, 0].infer_objects().rename(name)


def _chosen_trials(
    where: Mapping[str, Sequence[str]], signals: Sequence[StudySignal], columns: Any
) -> tuple[Array, dict[str, list[str]]]:
    """A mask of those that --where takes, and the levels that it lists for each column."""
    is_chosen, orders = np.ones(len(columns), bool), {}
    for rule, values in where.items():
        column = _trial_column(column_of(rule), signals, columns, "--where")
        mask, orders[spelling_key(column.name)] = matching(column, rule, values, "trial")
        is_chosen &= mask
    return is_chosen, orders


def _trial_predictors(
    design: StudyDesign, signals: Sequence[StudySignal], columns: Any
) -> dict[str, Any]:
    """The columns that the formula uses and the table lacks."""
    if design.formula is None:
        return {}
    used = formula_columns(design.formula)
    names = dict.fromkeys([*used.fixed, *used.slopes, *used.groups])
    return {
        name: _trial_column(name, signals, columns, "The formula")
        for name in names
        if name not in design.cases and name != "segment"
    }


def _with_predictors(
    design: StudyDesign, predictors: Any, orders: Mapping[str, list[str]], cases: Array
) -> tuple[StudyDesign, Any, Array]:
    """The design, the predictors with their types, and each trial's new row of its `cases`.

    A factor splits each event into one for each level, so that measures can pool by it.
    """
    import pandas as pd

    formula, typed = str(design.formula), {}
    used = formula_columns(formula)
    for name, column in predictors.items():
        calls = re.findall(rf"([\w.]+)\([^()|]*(?<![\w.]){re.escape(name)}(?![\w.])", formula)
        is_group = name not in (*used.fixed, *used.slopes)
        if column.dtype.kind in "iuf" and not (is_group or "factor" in calls):
            if calls:
                raise ValueError(
                    f"{name!r} is centred within each subject, so {calls[0]}() cannot be taken of "
                    "it. Give the trials a column with those values."
                )
            typed[name] = column.astype(float)
            design = replace(design, trial_covariates=(*design.trial_covariates, name))
            continue
        order = orders.get(spelling_key(name)) or None
        typed[name] = factor = as_factor(column.to_frame(), name, order, is_sorted=True)
        if is_group:
            continue
        check_levels(name, levels := list(factor.categories), may_be_numbers="factor" in calls)
        if len(levels) == 1 and order:
            raise ValueError(f"--where leaves one level of {name!r}, which the formula compares.")
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f"A factor of the trials needs 2 to {_MOST_LEVELS} levels, but {name!r} has "
                f"{len(levels)}: {listing(levels)}."
            )
        split = design.cases.merge(pd.DataFrame({name: pd.Categorical(levels, levels)}), "cross")
        cases = cases * len(levels) + factor.codes
        varies = split.iloc[cases].groupby("subject", observed=True)[name].nunique() > 1
        design = replace(
            design,
            cases=split,
            n_events=design.n_events * len(levels),
            factors=(*design.factors, name),
            between=(*design.between, *[name] * bool(varies.mean() <= 0.5)),
        )
    return design, pd.DataFrame(typed), cases
