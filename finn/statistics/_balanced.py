"""The robust test where all subjects have the same design, and a value in every row.

Whatever the variances are, the estimate is then the mean of the subjects' own least-squares fits,
and its sandwich is their covariance over their number. So nothing needs to be optimised.
"""

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import eigen, eliminate, group_sums, triangular_factor
from finn.statistics._problem import Problem
from finn.statistics._robust import Inference

# Sums of squares lose their digits below this share of what they were subtracted from.
_RESOLVED = 1e-7
# A variance under this share of the residual's counts as 0, as in lme4.
_SINGULAR = 1e-8


class BalancedModel:
    def __init__(self, problem: Problem) -> None:
        assert problem.robust
        subjects, self._hypotheses = problem.robust.subjects, problem.robust.hypotheses
        (grouping,) = problem.random
        self._n, self._q = int(subjects.max()) + 1, grouping.effects.shape[1]
        # Columns that are orthonormal in each subject, of which the first span the random effects.
        own, triangle = np.linalg.qr(problem.fixed)
        turn = np.linalg.qr(own.T @ grouping.effects, mode="complete")[0]
        self._to_beta = np.linalg.solve(triangle, turn) * self._n**0.5
        self._sum_moments = group_sums(subjects, own @ turn * self._n**0.5).tocsr()
        self._df = len(subjects) - self._n * self._q - (len(turn) - self._q)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Given that `LinearModel` suits it."""
        if not (problem.robust and problem.random):
            return False
        own, subjects = problem.fixed, problem.robust.subjects
        own = own @ np.linalg.inv(triangular_factor(own))
        n, p = subjects.max() + 1, own.shape[1]
        squares = (group_sums(subjects, own) @ own).reshape(p, n, p)
        is_alike = np.allclose(n * squares, np.eye(p)[:, None], rtol=0, atol=1e-10)
        return bool(is_alike and n > p and len(own) > n * problem.random[0].effects.shape[1] + p)

    def fit(self, values: Array, null: Array) -> tuple[Array, Inference, Array]:
        """Of (rows, cells): the ordinary cells, their tests, and whether each fit is singular."""
        n, q = self._n, self._q
        own = (self._sum_moments @ values).reshape(len(self._to_beta), n, -1)
        mean, total = own.mean(axis=1), np.einsum("rc,rc->c", values, values)
        own -= mean[:, None]
        scatter = np.einsum("asc,bsc->abc", own, own)
        residual = total - n * (mean**2).sum(axis=0) - np.trace(scatter[:q, :q])
        pivots = np.einsum("aac->ac", eliminate(scatter.copy()))
        cells = np.flatnonzero(np.minimum(residual, pivots.min(axis=0) ** 2) > _RESOLVED * total)
        if len(cells) < len(total):
            mean, scatter, residual, null = (a[..., cells] for a in (mean, scatter, residual, null))

        def covariance(weights: Array) -> Array:
            half = weights @ scatter.reshape(len(scatter), -1) / (n * (n - 1))
            return np.asarray(weights @ half.reshape(len(weights), *scatter.shape[1:]))

        beta = self._to_beta @ mean
        se = np.sqrt([covariance(row[None])[0, 0] for row in self._to_beta])
        tests = np.empty((len(self._hypotheses), 2, len(cells)))
        for test, weights in zip(tests, self._hypotheses, strict=True):
            size, departures = len(weights), (weights @ (beta - null))[:, None]
            system = np.concatenate([covariance(weights @ self._to_beta), departures], axis=1)
            hotelling = (eliminate(system)[:, -1] ** 2).sum(axis=0)
            test[0], test[1] = hotelling * (n - size) / (size * (n - 1)), n - size
        least = eigen(scatter[:q, :q])[0][-1] / (n - 1)
        is_singular = least < (1 + _SINGULAR) * residual / self._df
        return cells, Inference(beta, se, np.full(se.shape, n - 1.0), tests), is_singular
