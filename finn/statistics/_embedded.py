"""The engine that needs no R: finn's own solver where it suits, and else the `glmm` package."""

from typing import Any

import numpy as np

from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.statistics._algebra import combination
from finn.statistics._families import Family
from finn.statistics._linear import LinearModel
from finn.statistics._problem import Inference, Problem, Solution

_LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "gamma": ("log", "inverse"),
}
# Those that finn checks itself, or that only tell how the optimum was reached.
_HANDLED_WARNINGS = (
    "singular",
    "gradient_search_fallback",
    "exact_profile_fallback",
    "few_rows_for_random_effects",
)


def check_embedded(family: Family, fixed: Array, random: list[Array]) -> None:
    """Refuse a model that only R can fit."""
    if family.link not in _LINKS[family.name]:
        raise ValueError(f"The {family.link} link for a {family.name} response needs engine='r'.")
    for effects in random:
        _as_slopes(effects, fixed)


class EmbeddedSolver:
    """Called with the response, the offset and the null, it gives a `Solution` or a ValueError."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.linear = LinearModel(problem) if LinearModel.suits(problem) else None
        self._columns = {f"x{i}": column.copy() for i, column in enumerate(problem.fixed.T, 1)}
        has_intercept = (self._columns["x1"] == 1).all()
        if has_intercept:  # each column that the package reads costs time
            del self._columns["x1"]
        terms = ["1" if has_intercept else "0", *self._columns]
        self._to_effects = []
        for index, grouping in enumerate(problem.random):
            slopes, to_effects = _as_slopes(grouping.effects, problem.fixed)
            self._to_effects.append(to_effects)
            self._columns[f"g{index}"] = grouping.members.astype(float)
            terms.append(f"({' + '.join(['1', *(f'x{i + 1}' for i in slopes)])} | g{index})")
        self._predictors = " + ".join(terms)

    def __call__(self, response: Array, offset: Array, null: Array) -> Solution:
        if self.linear:
            fits = self.linear.fit((response - offset)[:, None], None, null[:, None])
            if fits.cells.size:
                inference = fits.inference.single()
                covariances = [fits.covariance[..., 0] for _ in self._problem.random]
                dispersion, singular = float(fits.dispersion[0]), bool(fits.singular[0])
                return Solution(inference, covariances, dispersion, True, singular, [])
        return self._by_package(response, offset, null)

    def _by_package(self, response: Array, offset: Array, null: Array) -> Solution:
        import glmm

        if response.ndim == 1:
            left, responses = "y", {"y": response}
        else:
            left, responses = "cbind(hit, miss)", {"hit": response[:, 0], "miss": response[:, 1]}
        with collect_warnings():  # they are in raw.warnings too
            raw = glmm.fit(
                self._columns | responses,
                f"{left} ~ {self._predictors}",
                self._problem.family.name,
                link=self._problem.family.link,
                offset=offset if offset.any() else None,
                anova_test="Wald",
            )
        ignored = _HANDLED_WARNINGS + ("satterthwaite_curvature",) * bool(self._problem.robust)
        notes = [
            f"{item['title']}. {item['message']}"
            for item in raw.warnings
            if item["kind"] not in ignored
        ]
        if not np.isfinite(raw.beta).all():
            raise ValueError(" ".join(notes) or "The fixed effects are too nearly collinear.")
        # Without Satterthwaite's df the package tests by z, which is far too bold for few groups.
        df = np.full(len(raw.beta), np.inf) if raw.df_method == "none" else raw.coef_df
        tests = [self._test(raw, df, weights, null) for weights in self._problem.hypotheses]
        return Solution(
            Inference(raw.beta, raw.se, df, np.reshape(tests, (-1, 2))),
            [
                to_effects @ _unpacked(packed, len(to_effects)) @ to_effects.T
                for to_effects, packed in zip(self._to_effects, raw.varcorr, strict=True)
            ],
            raw.dispersion,
            bool(raw.converged) and raw.diagnostics["boundary"] != "upper_limit",
            bool(raw.singular),
            notes,
        )

    def _test(self, raw: Any, df: Array, hypothesis: Array, null: Array) -> tuple[float, float]:
        """The statistic of a hypothesis, and its denominator's df."""
        departure, covariance = hypothesis @ (raw.beta - null), hypothesis @ raw.vcov @ hypothesis.T
        if not (covariance.diagonal() > 0).all():
            return np.nan, np.nan
        if len(departure) == 1:
            chi_square = departure[0] ** 2 / covariance[0, 0]
        else:
            chi_square = departure @ np.linalg.solve(covariance, departure)
        if self._problem.wald:
            return chi_square, np.inf
        if np.count_nonzero(hypothesis) == 1:  # a coefficient's own test, and the commonest
            return chi_square, df[np.flatnonzero(hypothesis)[0]]
        return chi_square / len(hypothesis), raw.contrast_test(hypothesis)["DenDF"][0]


def _as_slopes(effects: Array, fixed: Array) -> tuple[list[int], Array]:
    """The fixed columns that span `effects` with an intercept, and the matrix back to `effects`.

    The `glmm` package takes random effects only as an intercept and columns of the fixed effects.
    """
    size = effects.shape[1]
    same = (effects[:, 1:, None] == fixed[:, None]).all(axis=0)
    if (effects[:, 0] == 1).all() and same.any(axis=1).all():
        return same.argmax(axis=1).tolist(), np.eye(size)

    basis, slopes = np.ones((len(fixed), 1)), []
    for index, column in enumerate(fixed.T):
        if combination(effects, column) is not None and combination(basis, column) is None:
            basis = np.column_stack([basis, column])
            slopes.append(index)
    to_effects = combination(effects, basis)
    if to_effects is None or len(slopes) != size - 1:
        raise ValueError(
            "The embedded engine needs each random term to have an intercept, and its slopes to "
            "be fixed effects too. For (x || g), (0 + x | g) and the like, use engine='r'."
        )
    return slopes, to_effects


def _unpacked(packed: Any, size: int) -> Array:
    """The symmetric matrix with this upper triangle."""
    matrix = np.empty((size, size))
    upper = np.arange(size)[:, None] <= np.arange(size)
    matrix[upper] = matrix.T[upper] = packed
    return matrix
