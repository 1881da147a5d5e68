"""The robust test: the model's estimates, with a covariance that is taken from the subjects.

It is the CR2 sandwich with its degrees of freedom (Bell and McCaffrey 2002; Pustejovsky and Tipton
2018), on rows that the fitted covariance V has whitened. Arrays are stacks, as in `_algebra`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import (
    conditioner,
    diagonal,
    eigen,
    eliminate_and_invert,
    group_sums,
    inner,
    product,
)
from finn.statistics._design import is_constant
from finn.statistics._problem import Inference, Problem, Solution

FEWEST_SUBJECTS = 2
# A subject with this leverage is fitted exactly, so its residuals say nothing.
_FULL_LEVERAGE = 1 - 1e-8
# The share of an estimate's variance that may come from such subjects, and so go unseen.
_MOST_UNSEEN = 0.01
# Of the model's own variance: all that rounding leaves when the subjects agree exactly.
_NO_VARIANCE = 1e-18
_MOST_STEPS, _TOLERANCE = 100, 1e-9


class RobustTestError(ValueError):
    """The robust test cannot apply to this model. It is raised before anything is fitted.

    The robust test needs at least two subjects, and no groups that are crossed with them.

    Examples
    --------
    >>> from finn.statistics import RobustTestError, glmm
    >>> table = {"subject": [1, 1, 1], "y": [3.0, 4.0, 6.0]}
    >>> try:
    ...     glmm(table, "y ~ 1", subject="subject")
    ... except RobustTestError:
    ...     print("Too few subjects")
    Too few subjects
    """


@dataclass(frozen=True)
class RobustTest:
    subjects: Array
    """For each row, the index of its subject. Every index has rows."""
    cohorts: Array
    """For each subject, the index of its combination of the factors between subjects."""
    hypotheses: list[Array]
    is_between: list[bool]
    """For each coefficient and then each hypothesis, whether it weighs cohorts against another."""
    ignores_correlation: bool
    """Whether the rows are weighed as if a subject's level did not correlate with its slopes."""

    def __call__(
        self, parts: Array, has_rows: Array, dispersion: Array, to_beta: Array, null: Array
    ) -> Inference:
        """The tests, from `parts`: each subject's XᵀV⁻¹[X y], for X = fixed effects × `to_beta`."""
        sandwich = _Sandwich(parts, has_rows, dispersion, self.cohorts)
        beta = to_beta @ sandwich.beta
        p, n_cells = beta.shape
        se, df = np.empty((2, p, n_cells))
        for index in range(p):
            root, df[index] = sandwich.precision(to_beta[[index]], self.is_between[index])
            se[index] = 1 / root[0, 0]

        tests = np.empty((len(self.hypotheses), 2, n_cells))
        for test, weights, between in zip(tests, self.hypotheses, self.is_between[p:], strict=True):
            root, eta = sandwich.precision(weights @ to_beta, between)
            chi_square = (product(root, (weights @ (beta - null))[:, None]) ** 2).sum(axis=(0, 1))
            den_df = eta - len(weights) + 1  # Hotelling's T² as an F
            statistic = chi_square * den_df / eta / len(weights)
            test[:] = np.where(den_df > 0, (statistic, den_df), np.nan)
        return Inference(beta, se, df, tests)


def uncorrelated(factor: Array) -> Array:
    """A factor of the same covariance, but with the first effect's correlations set to 0."""
    first = np.zeros_like(factor)
    first[0] = factor[0]
    return np.concatenate([first, factor - first], axis=1)


class _Sandwich:
    """The CR2 covariance, in coordinates in which the model's own covariance is I.

    Each subject's share of the information is then a matrix whose eigenvalues are its leverages.
    """

    def __init__(self, parts: Array, has_rows: Array, dispersion: Array, cohorts: Array) -> None:
        solved, self._whiten = eliminate_and_invert(parts.sum(axis=2))
        p, fitted = len(parts), solved[:, -1:]
        self.beta = inner(self._whiten, fitted)[:, 0]

        parts = product(self._whiten[:, :, None], parts)
        shares = product(parts[:, :p], self._whiten.swapaxes(0, 1)[:, :, None])
        self._leverages, self._directions = eigen(shares)
        self._is_exact = self._leverages > _FULL_LEVERAGE
        self._inflation = np.where(self._is_exact, 0, (1 - self._leverages) ** -0.5)
        scores = parts[:, p:] - product(shares, fitted[:, :, None])
        self._scores = inner(self._directions, scores)

        self._in_cohort = (np.unique(cohorts)[:, None] == cohorts).astype(float)
        self._counts, self._dispersion = self._in_cohort @ has_rows, dispersion

    def precision(self, weights: Array, is_between: bool) -> tuple[Array, Array]:
        """U, where UᵀU inverts the covariance of these (contrasts, coefficients); and its df.

        Both are NaN where the subjects cannot tell.
        """
        contrasts = np.einsum("klc,hl->khc", self._whiten, weights)
        to_unit = eliminate_and_invert(inner(contrasts, contrasts))[1]
        contrasts = product(contrasts, to_unit.swapaxes(0, 1))
        along = inner(self._directions, contrasts[:, :, None])
        adjusted = along * self._inflation[:, None]

        influences = inner(adjusted, self._scores)[:, 0]
        by_cohort = self._in_cohort @ (influences[:, None] * influences)
        covariance = by_cohort.sum(axis=2)
        rounding = 1e-12 * diagonal(covariance).sum(axis=0)
        floor = np.maximum(_NO_VARIANCE * self._dispersion, rounding)
        root = eliminate_and_invert(covariance, floor)[1]

        df = np.minimum(self._expected_df(adjusted), self._counts.sum(axis=0) - 1)
        if is_between:
            df = np.minimum(df, self._welch_df(by_cohort, root))
        unseen = np.einsum("khsc,khsc,ksc->c", along, along, self._is_exact)
        is_told = (unseen < _MOST_UNSEEN) & (diagonal(root) > 0).all(axis=0)
        return np.where(is_told, product(root, to_unit), np.nan), np.where(is_told, df, np.nan)

    def _expected_df(self, adjusted: Array) -> Array:
        """The df of a Wishart matrix that varies as much as the sandwich does under the model."""
        size, weighted = adjusted.shape[1], adjusted * self._leverages[:, None]
        own, lost = inner(adjusted, weighted), inner(weighted, weighted)
        shared = product(self._directions, weighted)
        shared = np.einsum("ahsc,bgsc->abhgc", shared, shared)
        variance = np.einsum("hgsc,hgsc->c", own, own - 2 * lost)
        variance += np.einsum("hhsc,ggsc->c", own, own - 2 * lost)
        variance += np.einsum("abhgc,abhgc->c", shared, shared + shared.swapaxes(0, 1))
        return size * (size + 1) / variance

    def _welch_df(self, by_cohort: Array, root: Array) -> Array:
        """The df from the variance that each cohort shows. For one contrast they are Welch's."""
        root = root[:, :, None]
        shares = product(product(root, by_cohort), root.swapaxes(0, 1))
        variances = (shares**2).sum(axis=(0, 1)) + diagonal(shares).sum(axis=0) ** 2
        variance = (variances / np.maximum(self._counts - 1, 1)).sum(axis=0)
        return len(root) * (len(root) + 1) / variance


def robust_inference(
    problem: Problem,
    test: RobustTest,
    solution: Solution,
    response: Array,
    offset: Array,
    null: Array,
) -> Inference:
    """The robust test of any engine's fit, in any family and with any number of random terms.

    Near its fit, a generalised model is a linear one for a working response with known weights
    (Breslow and Clayton 1993), and the sandwich is that of this linear model. The rows are weighed
    by those random terms whose groups lie within the test's subjects.
    """
    fixed, p = problem.fixed, problem.fixed.shape[1]
    to_beta, scales = conditioner(fixed), np.ones(len(fixed))
    if not problem.family.is_linear:
        response, scales = _linearised(problem, solution, response, offset)
    columns = scales[:, None] * np.column_stack([fixed @ to_beta, response])
    weighted = _by_inverse_covariance(columns, _random_root(problem, solution, test) * scales)
    parts = group_sums(test.subjects, columns[:, :p]) @ weighted
    parts = parts.reshape(p, -1, p + 1, 1).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        has_rows, dispersion = np.ones(parts.shape[2:]), np.array([solution.dispersion])
        return test(parts, has_rows, dispersion, to_beta, null[:, None]).single()


def _linearised(
    problem: Problem, solution: Solution, response: Array, offset: Array
) -> tuple[Array, Array]:
    """The working response and the roots of its weights, at the likeliest random effects."""
    fixed, spread = problem.fixed, _random_root(problem, solution, None)
    level, random = offset + fixed @ solution.inference.beta, np.zeros(len(fixed))
    for _ in range(_MOST_STEPS):
        residuals, weights = problem.family.linearised(response, level + random)
        scales, residuals = np.sqrt(weights), residuals + random
        left = _by_inverse_covariance(scales * residuals, spread * scales) / scales
        step = residuals - left - random
        if not (size := np.abs(step).max()) > _TOLERANCE:
            break
        room = 1.0  # a long step can overshoot, or take the mean out of its range
        if problem.family.link in ("inverse", "identity", "sqrt"):
            room = size * np.abs((level + random) / np.where(step, step, _TOLERANCE)).min() / 2
        random += step * min(1, room / size)
    # The engine's estimates are to be those of the linear model too, and differ a little.
    weighted = _by_inverse_covariance(scales[:, None] * fixed, spread * scales).T * scales
    shift = np.linalg.lstsq(weighted @ fixed, weighted @ residuals)[0]
    return fixed @ (solution.inference.beta - shift) + residuals, scales


def _random_root(problem: Problem, solution: Solution, test: RobustTest | None) -> Any:
    """A sparse Sᵀ with a few rows for each group, where the random effects' covariance is s²SSᵀ."""
    from scipy import sparse

    blocks = [sparse.csc_array((0, len(problem.fixed)))]
    for grouping, covariance in zip(problem.random, solution.covariances, strict=True):
        if test and not is_constant(test.subjects, grouping.members):
            continue
        variances, directions = np.linalg.eigh(covariance / solution.dispersion)
        basis, triangle = np.linalg.qr(grouping.effects)
        factor = triangle @ directions * np.sqrt(np.maximum(variances, 0))
        if test and test.ignores_correlation:
            factor = uncorrelated(factor)
        blocks.append(group_sums(grouping.members, basis @ factor))
    return sparse.vstack(blocks, "csr")


def _by_inverse_covariance(columns: Array, spread: Any) -> Array:
    """V⁻¹ columns, for V = I + SSᵀ (Woodbury)."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not spread.shape[0]:
        return columns
    system = (spread @ spread.T + sparse.eye_array(spread.shape[0])).tocsc()
    return np.asarray(columns - spread.T @ splu(system).solve(spread @ columns))
