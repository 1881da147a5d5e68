"""Each subject's own estimate of an effect: the first of two stages (Holmes and Friston 1998).

Each column of the design is a part that varies within subjects times a part that does not. A
subject's own least-squares fit gives a value for each within part, and across subjects those values
follow the between parts.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import (
    TOLERANCE,
    combination,
    diagonal,
    distinct_columns,
    eliminate,
    group_sums,
    independent_columns,
)
from finn.statistics._design import Covariate, Design, is_constant, model_matrix


class SubjectFits:
    """Fits (rows, columns) to each subject alone, and gives the first `n_values` coefficients."""

    def __init__(self, subjects: Array, within: Array, n_values: int) -> None:
        own, others = within[:, :n_values], within[:, n_values:]
        # This leaves those coefficients as they are, and keeps their digits in sums of squares.
        others = np.linalg.qr(others[:, independent_columns(others)])[0]
        cleared = own - others @ (others.T @ own)
        lengths = np.maximum(
            np.linalg.norm(cleared, axis=0), TOLERANCE * np.linalg.norm(own, axis=0)
        )
        self._scales = 1 / np.where(lengths > 0, lengths, 1)
        columns = np.hstack([others, cleared * self._scales])
        pairs = (columns[:, :, None] * columns[:, None]).reshape(len(columns), -1)
        self._sum_moments = group_sums(subjects, columns)
        self._sum_squares = group_sums(subjects, pairs)
        self._columns, self._subjects, self._width = columns, subjects, columns.shape[1]
        self._floor = 1e-11 * np.bincount(subjects)[:, None] / len(subjects)

    def __call__(self, values: Array) -> Array:
        """The (coefficients, subjects, cells) of (rows, cells); NaN where a subject lacks one."""
        if (present := np.isfinite(values)).all():
            found = self._without_gaps @ values
            return np.asarray(found).reshape(len(self._scales), len(self._floor), -1)
        return self._solve(present, self._sum_moments @ np.where(present, values, 0))

    @functools.cached_property
    def _without_gaps(self) -> Any:
        """The fit as a sparse matrix for values without gaps, with NaN for such a subject."""
        units = np.repeat(np.eye(self._width), len(self._floor), axis=0)
        gains = self._solve(np.ones((len(self._columns), 1)), units)[:, self._subjects]
        weights = np.einsum("vrk,rk->rv", gains, self._columns)
        return group_sums(self._subjects, weights).tocsr()

    def _solve(self, present: Array, moments: Array) -> Array:
        width, n_subjects = self._width, len(self._floor)
        system = np.empty((width, width + 1, n_subjects, moments.shape[1]))
        system[:, :width] = (self._sum_squares @ present).reshape(width, width, n_subjects, -1)
        system[:, width] = moments.reshape(width, n_subjects, -1)
        first = width - len(self._scales)
        own = eliminate(system, self._floor)[first:, first:]
        pivots, found = np.where((diagonal(own) > 0).all(axis=0), diagonal(own), np.nan), own[:, -1]
        for index in reversed(range(len(own))):
            found[index] -= (own[index, index + 1 : -1] * found[index + 1 :]).sum(axis=0)
            found[index] /= pivots[index]
        return found * self._scales[:, None, None]

    def with_error(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """One subject's last coefficient and its squared error (HC2), from its (rows, cells).

        The error is NaN where the rows cannot tell it.
        """
        designs, inverses, which, beta = _least_squares(self._columns[rows], values)
        free = 1 - np.einsum("prk,pkr->pr", designs, inverses)
        weights = (inverses[:, -1] * self._scales[-1]) ** 2
        is_told = np.einsum("pr,pr->p", inverses[:, -1], designs[..., -1]) > 1 - TOLERANCE
        is_told &= weights.sum(axis=1, where=free < TOLERANCE) <= TOLERANCE * weights.sum(axis=1)
        weights = np.where(is_told[:, None], weights / np.maximum(free, TOLERANCE), np.nan)
        squares = self._columns[rows] @ beta
        np.square(np.subtract(values, squares, out=squares), out=squares)
        np.copyto(squares, 0, where=~np.isfinite(squares))
        return beta[-1] * self._scales[-1], np.einsum("rc,rc->c", weights[which].T, squares)


def _least_squares(columns: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Fit (rows, cells) with gaps. Cells that have the same rows share a design and its inverse.

    Returns those designs, their inverses, each cell's index among them, and the coefficients.
    """
    present = np.isfinite(values)
    if present.all():
        inverse = np.linalg.pinv(columns, rtol=TOLERANCE)
        return columns[None], inverse[None], np.zeros(1, int), inverse @ values
    patterns, which = distinct_columns(present)
    designs = patterns.T[:, :, None] * columns
    inverses = np.linalg.pinv(designs, rtol=TOLERANCE)
    values, beta = np.where(present, values, 0), np.empty((columns.shape[1], len(which)))
    for k, row in enumerate(beta):
        np.einsum("cr,rc->c", inverses[which, k], values, out=row)
    return designs, inverses, which, beta


@dataclass(frozen=True)
class Comparison:
    """An effect or a term in two stages: each subject's own `fits`, and a design `between` them."""

    fits: SubjectFits
    n_values: int
    between: Array
    """(subjects, columns). The test is of the last `n_tested` columns; the others are nuisance."""
    n_tested: int
    d_kind: str
    """What `standardised` gives: "d", "g", or nothing for a slope between subjects."""

    @functools.cached_property
    def is_bystander(self) -> Array:
        """For each subject, whether it is in a group that the effect does not concern."""
        weights = np.abs(np.linalg.pinv(self.between, rtol=TOLERANCE)[-1])
        return np.asarray((weights < TOLERANCE * weights.max()) & self.between.any(axis=1))

    def regress(self, own: Array) -> tuple[Array, Array, Array]:
        """The effect, the residuals and their df, from the subjects' own (subjects, cells)."""
        designs, inverses, which, beta = _least_squares(self.between, own)
        ranks = np.einsum("psk,pks->p", designs, inverses).round()
        return beta[-1], own - self.between @ beta, np.isfinite(own).sum(axis=0) - ranks[which]

    def standardised(self, values: Array, has_rows: Array) -> tuple[Array, Array]:
        """Cohen's d or Hedges' g in each of (rows, cells), and the count of subjects behind it."""
        own, n_subjects = self.fits(values)[0], has_rows[~self.is_bystander].sum(axis=0)
        own[self.is_bystander] = np.nan
        effect, residuals, df = self.regress(own)
        is_known = np.isfinite(residuals)
        residuals[~is_known] = 0
        with np.errstate(all="ignore"):
            d = effect * np.sqrt(df / np.einsum("sc,sc->c", residuals, residuals))
        if self.d_kind == "g":
            d *= 1 - 3 / (4 * df - 1)  # Hedges' correction
        # Where most subjects have only one of the levels, the others do not stand for them.
        is_told = (df > 0) & (2 * is_known.sum(axis=0) >= n_subjects) & bool(self.d_kind)
        return np.where(is_told, d, np.nan), n_subjects


def cohort_shares(between: Array, cohorts: Array) -> tuple[Array, Array, Array]:
    """The cohorts that the last column's estimate rests on, each one's weight, and its df.

    The estimate's variance is the sum of the weights times the cohorts' variances.
    """
    inverse = np.linalg.pinv(between, rtol=TOLERANCE)
    weights = np.bincount(cohorts, inverse[-1] ** 2)
    dfs = np.bincount(cohorts, 1 - np.einsum("sk,ks->s", between, inverse)).round(9)
    used = np.flatnonzero(weights > TOLERANCE**2 * weights.sum())
    return used, weights[used], dfs[used]


def comparison(design: Design, subjects: Array, columns: Sequence[int]) -> Comparison:
    """The two stages for one column of the fixed effects, or for all those of one term."""
    terms, variables = design.formula.fixed, design.variables
    steady = {node for node, item in variables.items() if is_constant(item.values, subjects)}
    within = model_matrix(terms, variables, len(subjects), blank=steady).values
    between = model_matrix(terms, variables, len(subjects), blank=set(variables) - steady).values
    within_part, between_part = _first_equal(within), _first_equal(between)

    own = list(dict.fromkeys(within_part[columns]))
    parts = _separable_parts(within, own, np.setdiff1d(within_part, own), subjects)
    basis = within[:, parts]
    # Parts that have no term with this effect's between part are averaged over: an additive
    # group effect compares the subjects' means, and not only their baselines.
    held = np.isin(parts, within_part[between_part == between_part[columns[0]]])
    basis[:, ~held] -= basis[:, held] @ np.linalg.lstsq(basis[:, held], basis[:, ~held])[0]
    fits = SubjectFits(subjects, basis, len(own))

    # What each column of the design adds to a subject's values.
    shares = np.nan_to_num(fits(design.fixed.values)).round(10)
    nuisance = np.hstack(list(np.delete(shares, columns, axis=2)))
    tested = shares[0][:, [column for column in columns if within_part[column] == own[0]]]
    across = np.hstack([nuisance[:, independent_columns(nuisance)], tested])

    apart = [variables[node] for node in steady.intersection(terms[design.fixed.terms[columns[0]]])]
    is_slope = any(isinstance(item, Covariate) and set(item.values) != {0, 1} for item in apart)
    d_kind = "" if is_slope else "g" if apart else "d"
    return Comparison(fits, len(own), across, tested.shape[1], d_kind)


def _separable_parts(within: Array, own: list[int], others: Array, subjects: Array) -> list[int]:
    """The columns of `within` to fit in each subject: `own`, and the others that can join them.

    Those are the constant, and whatever nearly all subjects can tell from `own`. The order of
    sessions in a crossover is not among them, and is left to the second stage.
    """

    def able_subjects(chosen: list[int]) -> int:
        fits = SubjectFits(subjects, within[:, chosen], len(own))
        return int(np.isfinite(fits(within[:, :1])).sum())

    chosen = list(own)
    is_distinct = len(independent_columns(within[:, [*own, *others]])) == len(own) + len(others)
    if is_distinct and able_subjects([*own, *others]) == subjects.max() + 1:
        return [*own, *others]
    for part in others:
        column = within[:, part]
        is_needed = np.ptp(column) == 0 and combination(within[:, own], column) is None
        if is_needed or able_subjects([*chosen, part]) > 0.9 * able_subjects(chosen):
            chosen.append(part)
    return chosen


def _first_equal(matrix: Array) -> Array:
    """For each column, the index of the first that equals it."""
    return np.array([(column == matrix.T).all(axis=1).argmax() for column in matrix.T])
