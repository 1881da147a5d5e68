"""How much a result says: equivalence, the effect that could be found, and reliability."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.threads import one_blas_thread
from finn.core.types import Array, ArrayLike
from finn.statistics._design import Contrasts, is_constant
from finn.statistics._effects import Compare, effects_of, read_map
from finn.statistics._model import plain_model
from finn.statistics._subjects import cohort_shares, comparison

_FEWEST_SUBJECTS = 3


def equivalence_p(estimate: ArrayLike, se: ArrayLike, df: ArrayLike, margin: float) -> Array:
    """The p-value for an effect within ± `margin`, by two one-sided tests (Lakens 2017).

    Parameters
    ----------
    estimate, se, df : array-like
        As in a `MixedModelMap`, or the `coefficients` of a `MixedModel`.
    margin
        The smallest effect that would matter, in the estimate's unit.

    Returns
    -------
    ndarray
        The larger of the two p-values. Under 0.05, the 90% interval lies within the margin.

    Examples
    --------
    >>> from finn.statistics import equivalence_p
    >>> equivalence_p([0.1, 0.8], 0.2, 19, margin=0.5).round(2)
    array([0.03, 0.92])
    """
    from scipy import special

    estimate, se, df = _numbers(estimate=estimate, se=se, df=df)
    margin = checks.positive("margin", margin)
    return np.asarray(special.stdtr(df, (np.abs(estimate) - margin) / se))


def detectable_effect(
    se: ArrayLike, df: ArrayLike, *, alpha: float = 0.05, power: float = 0.8
) -> Array:
    """The smallest true effect that a two-sided t-test finds with this `power`.

    Parameters
    ----------
    se, df : array-like
        As in a `MixedModelMap`, or the `coefficients` of a `MixedModel`.
    alpha
        The test's level. Divide it by the number of tests to allow for a correction.
    power
        The chance of a significant result with the right sign.

    Returns
    -------
    ndarray
        In the unit of `se`.

    Examples
    --------
    >>> from finn.statistics import detectable_effect
    >>> print(detectable_effect(1 / 34**0.5, 33).round(2))  # d, for 34 pairs
    0.5
    """
    from scipy import special

    se, df = _numbers(se=se, df=df)
    if not 0 < checks.number("alpha", alpha) < checks.number("power", power) < 1:
        raise ValueError(f"alpha and power must rise from 0 to 1, got {alpha} and {power}.")
    df = np.minimum(df, 1e6)
    return np.asarray(se * special.nctdtrinc(df, 1 - power, -special.stdtrit(df, alpha / 2)))


def _numbers(**given: ArrayLike) -> list[Array]:
    return [float_copy(real_array_like(np.asarray(each), name)) for name, each in given.items()]


def split_half_reliability(
    values: ArrayLike,
    table: Any,
    formula: str,
    *,
    factors: Collection[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    contrasts: Contrasts = "treatment",
    compare: Compare = None,
    subject: str | None = None,
) -> dict[str, Array]:
    """How well the subjects' values, and their own effects, tell the subjects apart.

    This is the correlation over subjects between random halves of their rows, with the
    Spearman-Brown correction. Nothing is drawn: pooled over all possible halves it is 1 − E / V,
    where V is the variance between the subjects and E their mean squared standard error. Both are
    pooled within the groups that an effect concerns, so a difference between groups does not count.

    Parameters
    ----------
    values, table, formula, factors, reference, contrasts, compare, subject
        As in `glmm_map`, with a row for each epoch.

    Returns
    -------
    dict
        An array with the shape of the cells for ``"value"``, the subject's mean over the
        conditions, and for each effect that varies within subjects. It is at most 1, and chance
        can take it down to −1. It is NaN unless three subjects have two rows in each condition.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.statistics import split_half_reliability
    >>> table = {"subject": np.repeat(np.arange(40), 20), "task": ["off", "on"] * 400}
    >>> rng = np.random.default_rng(0)
    >>> values = rng.normal(rng.normal(size=40).repeat(20))
    >>> found = split_half_reliability(values, table, "y ~ task + (1 | subject)")
    >>> print(found["value"] > 0.9, found["taskon"] < 0.5)
    True True
    """
    responses, design, named = read_map(
        values, table, formula, factors, reference, contrasts, subject
    )
    model = plain_model(design, named)
    subjects, cohorts = model.subjects, model.subject_cohorts
    compared = {}
    if () in design.formula.fixed:
        compared["value"] = comparison(design.centred or design, subjects, [0])
    for effect in effects_of(design, compare):
        variables = (design.variables[node] for node in design.formula.fixed[effect.term])
        if not all(is_constant(each.values, subjects) for each in variables):
            compared[effect.label] = comparison(effect.design, subjects, [effect.column])
    concerned = {label: cohort_shares(each.between, cohorts)[0] for label, each in compared.items()}
    by_subject = np.split(
        np.argsort(subjects, kind="stable"), np.cumsum(np.bincount(subjects))[:-1]
    )
    # For each cell: the df, the subjects' sum of squares, and what their errors would give of it.
    pooled = {label: np.zeros((3, responses.n_cells)) for label in compared}
    for cohort in np.unique(cohorts):
        sums = {k: np.zeros((4, responses.n_cells)) for k in compared if cohort in concerned[k]}
        with one_blas_thread():
            for rows in (by_subject[index] for index in np.flatnonzero(cohorts == cohort)):
                has_halves = len(rows) > np.linalg.matrix_rank(design.fixed.values[rows])
                for cells, block in responses.read_rows(rows) if has_halves else ():
                    for label, own in sums.items():
                        _add_subject(own[:, cells], *compared[label].fits.with_error(rows, block))
        for label, (count, _, squares, errors) in sums.items():
            df = np.maximum(count - 1, 0)
            pooled[label] += df, squares, errors * df / (df + 1)
    return {label: _reliability(*each).reshape(responses.shape) for label, each in pooled.items()}


def _add_subject(sums: Array, own: Array, error: Array) -> None:
    """Add one subject to the running count, mean, sum of squares and errors (Welford).

    Cells in which it has no standard error stay as they are.
    """
    count, mean, squares, errors = sums
    is_known = np.isfinite(error)
    step = np.where(is_known, own - mean, 0)
    count += is_known
    mean += (share := step / np.maximum(count, 1))
    squares += step * (step - share)
    errors += np.where(is_known, error, 0)


def _reliability(df: Array, squares: Array, errors: Array) -> Array:
    with np.errstate(all="ignore"):
        found = 1 - errors / squares
    return np.where(df >= _FEWEST_SUBJECTS - 1, np.maximum(found, -1), np.nan)
