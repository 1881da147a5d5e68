"""What a step is, and how it learns whether an artifact differs between what is compared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.statistics import glmm_map
from finn.study._inputs import Study

# The p under which an artifact counts as differing. A missed difference biases the test, so what
# costs little, as a notch or a gap does, is done leniently. ICA and untested cells cost more.
LENIENT, STRICT = 0.15, 0.05


@dataclass(frozen=True, kw_only=True)
class Step:
    """One thing that is done to every recording, with its checks and its words.

    A step changes no samples itself. It gives each signal an operation, with `StudySignal.then`,
    which is carried out block by block as the recording is read.
    """

    order: int
    """Its place among the steps. From the filter on, they run once for each high-pass."""
    apply: Callable[[Study], Study] = lambda study: study
    describe: Callable[[Study], str] = lambda study: ""
    """Its sentences for the methods, from the findings on the signals that were used in the end."""
    check: Callable[[Study], Study] = lambda study: study
    """Refuses before any work, and settles what follows from the headers."""


def effects_on(study: Study, values: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The size, standard error and p of the study's effects on some quantities.

    `values` has (events, cells) for each signal. The results are (effects, cells). A slope is
    given over half of its covariate's range.
    """
    design, files = study.design, [signal.index for signal in study.signals]
    events = np.tile(np.arange(design.n_events), len(files))
    rows = design.rows(np.repeat(files, design.n_events), events)
    factors = [name for name in design.factors if rows[name].nunique() > 1]
    if rows["subject"].nunique() == 1:
        # There is no other subject to agree with, so a difference counts by its size alone.
        cases = rows.groupby(["subject", *factors, *design.covariates], observed=True).indices
        means = np.array([finite_mean(np.vstack(values)[own], axis=0) for own in cases.values()])
        size = np.abs(means).max(axis=0) if design.against_zero else np.ptp(means, axis=0)
        return size[None], np.zeros((1, len(size))), np.zeros((1, len(size)))
    table = {f"factor{n}": rows[name].cat.codes.astype(str) for n, name in enumerate(factors)}
    terms = [" * ".join(table) or "1"]
    for number, column in enumerate(rows[name] for name in design.covariates):
        terms.append(f"covariate{number}")
        table[terms[-1]] = 2 * (column - column.mean()) / (np.ptp(column) or 1)
    terms += ["(1 | subject)"] * bool(rows["subject"].duplicated().any())
    with collect_warnings():
        found = glmm_map(
            np.concatenate(values),
            table | {"subject": rows["subject"]},
            f"value ~ {' + '.join(terms)}",
            contrasts="simple",
            workers=1,
            progress=False,
        )
    shown = slice(0 if design.against_zero else 1, None)
    # Subjects who agree exactly leave no error to test against, and no doubt either.
    p = np.where(np.isnan(found.p) & np.isfinite(found.estimate), 0, found.p)
    return np.abs(found.estimate[shown]), found.se[shown], p[shown]


def differs(
    study: Study,
    decibels: Sequence[Array],
    least: Array | float,
    alpha: float,
    gross: float = np.inf,
) -> Array:
    """A mask of the cells in which an artifact differs by `least` or more, with p < `alpha`.

    A difference of `gross` or more counts whatever its p: few subjects give that test little power.

    `decibels` has (events, cells) for each signal.
    """
    stacked = np.nan_to_num(np.concatenate(decibels))
    least = np.broadcast_to(least, stacked.shape[1])
    found = np.abs(stacked).max(axis=0) >= least
    if found.any():
        size, _, p = effects_on(study, [own[:, found] for own in decibels])
        found[found] = ((size >= least[found]) & ((p < alpha) | (size >= gross))).any(axis=0)
    return found
