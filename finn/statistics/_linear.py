"""Gaussian models with at most one random term, fitted by REML to many responses together.

Such a model sees the data only through a few sums for each group. With X the fixed effects, Z the
random ones and s²D their covariance, a group's rows split into the part that Z spans and the rest.
If RᵀR = ZᵀZ, the first is T = R⁻ᵀZᵀ[X y] and has the covariance s²(I + RDRᵀ); the rest has s²I.

Arrays are stacks, as in `_algebra`: (rows, columns, groups, cells) or (rows, columns, cells).
"""

import functools
from dataclasses import dataclass, fields

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import (
    conditioner,
    diagonal,
    eigen,
    eliminate,
    eliminate_and_invert,
    group_sums,
    inner,
    product,
    sequential,
)
from finn.statistics._problem import Grouping, Inference, Problem
from finn.statistics._robust import uncorrelated

# Sums of squares lose their digits below this share of what they were subtracted from.
_RESOLVED, _RESOLVED_BALANCED = 1e-9, 1e-7
# Larger matrices are better left to LAPACK.
_MOST_COLUMNS = 64
_MOST_STEPS = 80
# A step that promises less of the deviance than this is the last; it squares the error.
_LAST_GAIN = 1e-10
_FLAT = 1e-7
# A standard deviation under this share of the residual's counts as 0, as in lme4.
_SINGULAR = 1e-4
_lower_triangle = functools.cache(np.tril_indices)


@dataclass(frozen=True)
class _Sums:
    """The sufficient statistics of each cell, in the notation of the module's docstring."""

    root: Array
    """R, for each group."""
    spanned: Array
    """T, for each group."""
    rest: Array
    """[X y]ᵀ[X y] − TᵀT, over all groups."""
    df: Array
    """The rows less the coefficients."""

    def of(self, cells: Array) -> "_Sums":
        if len(cells) == len(self.df):
            return self
        return _Sums(*(getattr(self, item.name).take(cells, -1) for item in fields(self)))


class _Point:
    """The profiled REML deviance at D = factor factorᵀ, with its exact derivatives.

    Its parameters are a lower triangle that is added to D's square root in D's own eigenvectors.
    So a variance of 0 is an ordinary minimum, whatever its direction, and needs no bounds.
    """

    def __init__(self, sums: _Sums, factor: Array) -> None:
        q, m = sums.spanned.shape[:2]
        variances, directions = eigen(product(factor, factor.swapaxes(0, 1)))
        self.sd = np.sqrt(np.maximum(variances, 0))
        # In these units the curvature is of one size for large and for small variances.
        unit = np.sqrt(1 + self.sd**2)
        self.basis, self._sd, self._df = directions * unit, self.sd / unit, sums.df
        self.factor = directions * self.sd

        rows = np.empty((q, 2 * q + m, *sums.spanned.shape[2:]))
        root = rows[:, q : 2 * q] = product(sums.root, self.basis[:, :, None])
        spread = (root * self._sd[:, None]).swapaxes(0, 1)
        rows[:, :q], rows[:, 2 * q :] = inner(spread, spread), sums.spanned
        for index in range(q):
            rows[index, index] += 1
        eliminate(rows)
        self._root, self.whitened = rows[:, q : 2 * q], rows[:, 2 * q :]

        total = sums.rest + np.einsum("aksc,alsc->klc", self.whitened, self.whitened)
        triangle, self._inverse = eliminate_and_invert(total)
        pivots = diagonal(triangle)
        self.precision_root = self._inverse[:-1, :-1]
        """U, where the estimates' covariance is s²UᵀU."""
        self.beta = -self._inverse[-1, :-1] * pivots[-1]
        self.dispersion = pivots[-1] ** 2 / sums.df
        logs = np.log(diagonal(rows).prod(axis=0)).sum(axis=0) + np.log(pivots[:-1]).sum(axis=0)
        self.deviance = 2 * (logs + sums.df * np.log(pivots[-1]))

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The gradient, the Hessian, and how each parameter changes the whitened [X r]ᵀV⁻¹[X r]."""
        row, column = _lower_triangle(len(self.sd))
        inverse = self._inverse.copy()
        inverse[-1] *= np.sqrt(self._df)
        expected = inner(self._root, self._root)
        scores = np.einsum("kjc,jasc->kasc", inverse, inner(self.whitened, self._root))
        observed = inner(scores, scores)
        by_variance = (expected - observed).sum(axis=2)

        changes = np.einsum("kasc,lbsc->abklc", scores, scores)
        changes = (changes[row, column] + changes[column, row]) * self._sd[column, None, None]
        weighted = changes.copy()
        weighted[:, -1, -1] /= self._df

        pairs = np.einsum("bdsc,aesc->abedc", expected, 2 * observed - expected)
        pairs = pairs[row, column] + pairs[column, row]
        hessian = pairs[:, row, column] + pairs[:, column, row]
        hessian *= self._sd[column] * self._sd[column, None]
        hessian -= np.einsum("iklc,jklc->ijc", changes, weighted)
        hessian += 2 * by_variance[row[:, None], row] * (column[:, None] == column)[..., None]
        return 2 * self._sd[column] * by_variance[row, column], hessian, weighted

    def newton_step(self) -> tuple[Array, Array]:
        """Newton's step for the factor of D, and for each cell whether it reaches the minimum."""
        gradient, hessian, _ = self.derivatives
        triangle, inverse = eliminate_and_invert(hessian, 1e-3)
        step = -np.einsum("kic,kjc,jc->ic", inverse, inverse, gradient)
        is_saddle = np.zeros(step.shape[1], bool)
        if (awkward := np.flatnonzero((diagonal(triangle) == 0).any(axis=0))).size:
            curvatures, directions = eigen(hessian[..., awkward])
            slopes = np.einsum("ikc,ic->kc", directions, gradient[:, awkward])
            lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), _FLAT)
            # A variance of 0 has no slope even where it is a maximum.
            falls = curvatures < -100 * _FLAT
            lengths = np.minimum(np.maximum(lengths, 0.1 * falls), 0.5)
            step[:, awkward] = -np.einsum("ikc,kc->ic", directions, np.copysign(lengths, slopes))
            is_saddle[awkward] = falls.any(axis=0)
        is_last = ~is_saddle & (-(step * gradient).sum(axis=0) < _LAST_GAIN)
        change = np.zeros_like(self.basis)
        change[_lower_triangle(len(change))] = step / np.maximum(1, 2 * np.abs(step).max(axis=0))
        return product(self.basis, change), is_last

    @functools.cached_property
    def _parameter_spread(self) -> Array:
        """W, where the Hessian's inverse is WᵀW, less the directions that the data cannot tell."""
        return eliminate_and_invert(self.derivatives[1], _FLAT)[1]

    def satterthwaite_df(self, contrasts: Array) -> Array:
        """Satterthwaite's df of (coefficients, contrasts, cells), whitened by `precision_root`."""
        changes = self.derivatives[2]
        slopes = np.einsum("iklc,khc,lhc->ihc", changes[:, :-1, :-1], contrasts, contrasts)
        slopes = slopes / (contrasts**2).sum(axis=0) - changes[:, -1, -1, None]
        return 1 / (1 / self._df + (product(self._parameter_spread, slopes) ** 2).sum(axis=0))


def _minimise(sums: _Sums, factor: Array) -> tuple[Array, Array]:
    """The best factor of each cell, and whether it was reached. Finished cells drop out."""
    best, reached = factor.copy(), np.zeros(len(sums.df), bool)
    cells, lowest = np.arange(len(sums.df)), np.full(len(sums.df), np.inf)
    step = np.zeros_like(factor)
    for _ in range(_MOST_STEPS):
        point = _Point(sums, factor + step)
        is_lower = point.deviance <= lowest + 1e-9
        onward, is_last = point.newton_step()
        factor = np.where(is_lower, point.factor, factor)
        step = np.where(is_lower, onward, step / 3)
        lowest = np.where(is_lower, point.deviance, lowest)
        is_last &= is_lower
        best[..., cells], reached[cells] = factor + step * is_last, is_last
        if is_last.all():
            break
        left = np.flatnonzero(~is_last)
        sums, cells, lowest = sums.of(left), cells[left], lowest[left]
        factor, step = factor.take(left, -1), step.take(left, -1)
    return best, reached


def _first_guess(sums: _Sums, beta: Array, residual_df: Array) -> Array:
    """A factor of D by the method of moments. It is the optimum of most balanced designs."""
    weights = np.concatenate([-beta, np.ones_like(beta[:1])])
    variance = np.einsum("kc,klc,lc->c", weights, sums.rest, weights) / residual_df
    scores = np.einsum("absc,asc->bsc", sums.root, np.einsum("aksc,kc->asc", sums.spanned, weights))
    expected = inner(sums.root, sums.root)
    sizes = diagonal(expected).mean(axis=0)
    count = (sizes > 0).sum(axis=0)
    excess = scores[:, None] * scores * (count / (count - 1) / variance) - expected
    moments = (excess / (1 + sizes) ** 2).sum(axis=2) / ((sizes / (1 + sizes)) ** 2).sum(axis=0)
    variances, directions = eigen(moments)
    return directions * np.sqrt(np.maximum(variances, 0.02))


@dataclass(frozen=True)
class LinearFits:
    """The fits of a `LinearModel`. The last axis has only the `cells` that were fitted."""

    cells: Array
    inference: Inference
    covariance: Array
    """Of the random effects."""
    dispersion: Array
    singular: Array


class LinearModel:
    def __init__(self, problem: Problem) -> None:
        """The fixed effects must span the random ones."""
        self._problem, n_rows = problem, len(problem.fixed)
        self._to_beta = conditioner(problem.fixed)
        fixed = problem.fixed @ self._to_beta
        members = problem.robust.subjects if problem.robust else np.zeros(n_rows, int)
        (grouping,) = problem.random or [Grouping(members, fixed[:, :0])]
        self.n_groups = int(grouping.members.max()) + 1
        # ZᵀZ is then I in the average group.
        self._to_effects = (
            np.linalg.inv(np.linalg.qr(grouping.effects, mode="r")) * self.n_groups**0.5
        )
        self._to_random = np.linalg.lstsq(fixed, grouping.effects @ self._to_effects)[0]
        self._fixed, self._members = fixed, grouping.members
        self._sum_moments = group_sums(grouping.members, fixed)
        p, q = self._to_random.shape
        self.size = (p + 1) ** 2 * max(self.n_groups, q**2)
        """About how many numbers its largest arrays have for each cell."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        is_small = len(problem.random) <= 1 and problem.fixed.shape[1] <= _MOST_COLUMNS
        if not (problem.family.is_linear and is_small):
            return False
        if not (problem.robust and problem.random):
            return True
        return bool(np.array_equal(problem.random[0].members, problem.robust.subjects))

    def fit(self, values: Array, present: Array | None, null: Array) -> LinearFits:
        """Fit those of (rows, cells) that are ordinary. Values are 0 where they are not `present`.

        The others have redundant columns, too few rows or groups, next to no residual, or an
        optimum that was not reached.
        """
        with np.errstate(all="ignore"):
            products = self._products(values, present)
            n_rows = np.full(values.shape[1], len(values)) if present is None else present.sum(0)
            sums = self._split(products, np.einsum("rc,rc->c", values, values), n_rows)
            cells, factor = self._optimum(sums, n_rows)
            sums, products = sums.of(cells), products.take(cells, -1)
            point = _Point(sums, factor)
            if robust := self._problem.robust:
                working = point
                if robust.ignores_correlation and len(factor) > 1:
                    working = _Point(sums, uncorrelated(factor))
                parts = products - inner(sums.spanned[:, :-1], sums.spanned)
                parts += inner(working.whitened[:, :-1], working.whitened)
                has_rows = self._has_rows(present, cells)
                inference = robust(parts, has_rows, point.dispersion, self._to_beta, null[:, cells])
            else:
                inference = self._model_based(point, products, null[:, cells])
        factor = np.einsum("ab,bjc->jac", self._to_effects, point.factor)
        return LinearFits(
            cells,
            inference,
            inner(factor, factor) * point.dispersion,
            point.dispersion,
            point.sd.min(axis=0, initial=1) < _SINGULAR,
        )

    def _has_rows(self, present: Array | None, cells: Array) -> Array:
        """The count of each group's rows with a value, as (groups, cells); or ones without gaps."""
        if present is None:
            return np.ones((self.n_groups, len(cells)))
        return (group_sums(self._members, np.ones((len(present), 1), bool)) @ present)[:, cells]

    def _products(self, values: Array, present: Array | None) -> Array:
        """Each group's Xᵀ[X y]."""
        p = self._fixed.shape[1]
        products = np.empty((p, p + 1, self.n_groups, values.shape[1]))
        products[:, p] = (self._sum_moments @ values).reshape(p, self.n_groups, -1)
        weights = np.ones((len(values), 1)) if present is None else present
        for index, column in enumerate(self._fixed.T):
            sums = self._sum_moments @ (column[:, None] * weights)
            products[:, index] = sums.reshape(p, self.n_groups, -1)
        return products

    def _split(self, products: Array, squares: Array, n_rows: Array) -> _Sums:
        """Each group's sums, split into the part that its random effects span and the rest."""
        p, q = self._to_random.shape
        crossed = np.einsum("ka,klsc->alsc", self._to_random, products)
        own = np.einsum("aksc,kb->absc", crossed[:, :p], self._to_random)
        rows = eliminate(np.concatenate([own, crossed], axis=1), 1e-11 * diagonal(own).sum(axis=0))
        top = products.sum(axis=2)
        total = np.concatenate([top, np.concatenate([top[:, p], squares[None]])[None]])
        rest = total - np.einsum("aksc,alsc->klc", rows[:, q:], rows[:, q:])
        return _Sums(rows[:, :q], rows[:, q:], rest, n_rows - p)

    def _optimum(self, sums: _Sums, n_rows: Array) -> tuple[Array, Array]:
        """The indices of the cells whose REML optimum was found, and their factors of D."""
        total = sums.rest + np.einsum("aksc,alsc->klc", sums.spanned, sums.spanned)
        triangle, inverse = eliminate_and_invert(total)
        sizes, pivots = diagonal(total), diagonal(triangle)
        is_ordinary = (pivots[:-1] ** 2 > _RESOLVED * sizes[:-1].max(axis=0)).all(axis=0)
        is_ordinary &= (pivots[-1] ** 2 > _RESOLVED * sizes[-1]) & (sums.df > 0)
        if not self._problem.random:
            return np.flatnonzero(is_ordinary), np.empty((0, 0, is_ordinary.sum()))

        ranks = (diagonal(sums.root) > 0).sum(axis=0)
        residual_df = n_rows - ranks.sum(axis=0)
        is_ordinary &= (residual_df > 0) & ((ranks > 0).sum(axis=0) > 1)
        # The response must keep a residual beside the groups' own fits.
        is_left = diagonal(eliminate(sums.rest.copy(), _RESOLVED * sizes.max(axis=0))) > 0
        is_ordinary &= is_left[-1]
        residual_df = np.maximum(residual_df - is_left[:-1].sum(axis=0), 1)
        cells = np.flatnonzero(is_ordinary)
        sums, beta = sums.of(cells), (-inverse[-1, :-1] * pivots[-1])[:, cells]
        factor, reached = _minimise(sums, _first_guess(sums, beta, residual_df[cells]))
        return cells[reached], factor[..., reached]

    def _model_based(self, point: _Point, products: Array, null: Array) -> Inference:
        """Satterthwaite's tests as lmerTest makes them, or Wald's."""
        problem, beta = self._problem, self._to_beta @ point.beta
        whitened = np.einsum("klc,jl->kjc", point.precision_root, self._to_beta)
        tests = np.empty((len(problem.hypotheses), 2, beta.shape[1]))
        for test, hypothesis in zip(tests, problem.hypotheses, strict=True):
            weights = hypothesis[..., None]
            if problem.is_sequential:
                squares = np.moveaxis(products[:, :-1].sum(axis=2), -1, 0)
                covariance = self._to_beta @ np.linalg.solve(squares, self._to_beta.T[None])
                weights = np.moveaxis(sequential(hypothesis, covariance), 0, -1)
            contrasts = product(whitened, weights.swapaxes(0, 1))
            variances, directions = eigen(inner(contrasts, contrasts))
            departures = inner(directions, product(weights, (beta - null)[:, None]))[:, 0]
            test[0], test[1] = (departures**2 / variances).sum(axis=0) / point.dispersion, np.inf
            if not problem.wald:
                test[0] /= len(hypothesis)
                test[1] = _joint_df(point.satterthwaite_df(product(contrasts, directions)))
        se = np.sqrt((whitened**2).sum(axis=0) * point.dispersion)
        return Inference(beta, se, point.satterthwaite_df(whitened), tests)


def _joint_df(df: Array) -> Array:
    """The denominator's df of a mean of independent squared t, by matching its expectation."""
    expectation = (df / (df - 2)).sum(axis=0)
    matched = np.where((df > 2).all(axis=0), 2 * expectation / (expectation - len(df)), 2)
    return np.where(np.ptp(df, axis=0) < 1e-8, df[0], matched)


class BalancedModel:
    """The robust test where all subjects have the same design, and a value in every row.

    Whatever the variances are, the estimate is then the mean of the subjects' own least-squares
    fits, and its sandwich is their covariance over their number. So nothing needs to be optimised.
    """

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
        """Whether all subjects have the same design, in a problem that `LinearModel` suits."""
        if not (problem.robust and problem.random):
            return False
        own, subjects = problem.fixed, problem.robust.subjects
        own = own @ np.linalg.inv(np.linalg.qr(own, mode="r"))
        n, p = subjects.max() + 1, own.shape[1]
        squares = (group_sums(subjects, own) @ own).reshape(p, n, p)
        is_alike = np.allclose(n * squares, np.eye(p)[:, None], rtol=0, atol=1e-10)
        return bool(is_alike and n > p and len(own) > n * problem.random[0].effects.shape[1] + p)

    def fit(self, values: Array, null: Array) -> tuple[Array, Inference, Array]:
        """The indices of the cells that it can fit, their tests, and whether each is singular."""
        n, q = self._n, self._q
        own = (self._sum_moments @ values).reshape(len(self._to_beta), n, -1)
        mean, total = own.mean(axis=1), np.einsum("rc,rc->c", values, values)
        own -= mean[:, None]
        scatter = np.einsum("asc,bsc->abc", own, own)
        residual = total - n * (mean**2).sum(axis=0) - np.trace(scatter[:q, :q])
        pivots = np.einsum("aac->ac", eliminate(scatter.copy()))
        cells = np.flatnonzero(
            np.minimum(residual, pivots.min(axis=0) ** 2) > _RESOLVED_BALANCED * total
        )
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
        is_singular = least < (1 + _SINGULAR**2) * residual / self._df
        return cells, Inference(beta, se, np.full(se.shape, n - 1.0), tests), is_singular
