"""Fitting a model to a response: all that is the same for both engines."""

import re
from dataclasses import dataclass

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import TOLERANCE, independent_columns
from finn.statistics._design import RandomEffects
from finn.statistics._embedded import EmbeddedSolver
from finn.statistics._families import Family
from finn.statistics._hypotheses import sequential
from finn.statistics._model import Model
from finn.statistics._problem import Grouping, Problem, Solution, Solver
from finn.statistics._r import RSolver
from finn.statistics._units import standardise

SINGULAR_NOTE = "Singular fit: a variance is estimated as zero, or a correlation as -1 or 1."
# Of a standardised response: all that rounding leaves.
_NO_RESIDUAL = 1e-24
_UNCONVERGED_NOTE = "The fit did not converge, so there are no p-values. Try a simpler model."
_SEPARATED_NOTE = (
    "The predictors separate the response: for some of their values it is always 0, or always "
    "a success. An estimate is then infinite, so there are no p-values."
)


@dataclass(frozen=True)
class Fit:
    """In the user's units. Whatever cannot be tested has NaN for its (denominator's) df."""

    coefficients: Array
    """(3, columns): estimate, se, df."""
    tests: Array
    """(3, terms): statistic, df, the denominator's df."""
    covariances: list[Array]
    """For each random term, of its `Fitter.random_kept` columns."""
    dispersion: float
    converged: bool
    singular: bool
    notes: list[str]


class Fitter:
    """A model on some of its rows. It fits any number of responses."""

    def __init__(self, model: Model, rows: Array) -> None:
        design = self._design = model.design
        self._family, self._offset = model.family, design.offset[rows]
        matrix = design.fixed.values[rows]
        self.kept = independent_columns(matrix)
        if not 0 < len(self.kept) < len(rows):
            raise ValueError(
                f"{len(rows)} rows cannot tell the formula's {matrix.shape[1]} coefficients."
            )
        self._matrix = matrix[:, self.kept]
        self.estimable = _estimable(matrix, self.kept)

        hypotheses, self._constant = model.describe(rows, self.kept)
        weights = list(hypotheses.values())
        if len(design.terms) == len(weights) == 1 and len(weights[0]) > 1:
            weights = [sequential(weights[0], self._matrix)]
        self._tested = np.array([term in hypotheses for term in design.terms], bool)
        self._test_df = [len(hypothesis) for hypothesis in weights]

        self.random_kept = [independent_columns(item.matrix.values[rows]) for item in design.random]
        random = [
            _grouping(item, rows, kept, model.family)
            for item, kept in zip(design.random, self.random_kept, strict=True)
        ]
        problem = Problem(model.family, self._matrix, random, weights, model.wald)
        self._solve: Solver = RSolver(problem) if model.engine == "r" else EmbeddedSolver(problem)

    def fit(self, response: Array) -> Fit:
        family = self._family
        family.check(response)
        is_separated = family.is_separated(self._matrix, response)
        standard = standardise(response, self._offset, family, self._constant is not None)
        gain = standard.gain
        origin = standard.shift * (
            np.zeros(len(self.kept)) if self._constant is None else self._constant
        )
        try:
            solution = self._solve(standard.response, standard.offset, -origin / gain)
        except ValueError as error:
            cause = _SEPARATED_NOTE if is_separated else self._labelled(str(error))
            raise ValueError(f"The model could not be fitted. {cause}") from None
        if family.has_unit and solution.dispersion < _NO_RESIDUAL:
            raise ValueError("The model fits the response exactly, which leaves nothing to test.")

        scales = self._design.fixed.scales[self.kept]
        coefficients = np.full((3, len(self.estimable)), np.nan)
        coefficients[:, self.kept] = (
            (gain * solution.beta + origin) / scales,
            gain * solution.se / scales,
            np.where(solution.se > 0, solution.df, np.nan),
        )
        tests = np.full((3, len(self._tested)), np.nan)
        tests[:, self._tested] = solution.tests[:, 0], self._test_df, solution.tests[:, 1]

        notes = [self._labelled(note) for note in solution.notes]
        converged = solution.converged and not is_separated
        if not converged:
            coefficients[2] = tests[2] = np.nan
            notes = [_SEPARATED_NOTE] if is_separated else [_UNCONVERGED_NOTE, *notes]
        elif np.isnan(coefficients[2, self.kept]).any():
            notes.append("Where there is no p-value, the fit gave no standard error or no df.")
        if solution.singular:
            notes.append(SINGULAR_NOTE)
        return Fit(
            coefficients,
            tests,
            self._covariances(solution, gain),
            solution.dispersion * (standard.unit**2 if family.name == "gaussian" else 1),
            converged,
            solution.singular,
            notes,
        )

    def _covariances(self, solution: Solution, gain: float) -> list[Array]:
        parts = zip(self._design.random, self.random_kept, solution.covariances, strict=True)
        return [
            matrix * np.outer(gains := gain / item.matrix.scales[kept], gains)
            for item, kept, matrix in parts
        ]

    def _labelled(self, note: str) -> str:
        """Both engines know the columns as x1, x2 and so on."""
        labels = self._design.fixed.labels
        return re.sub(r"\bx(\d+)\b", lambda match: labels[self.kept[int(match[1]) - 1]], note)


def coefficient_p(estimate: Array, se: Array, df: Array) -> Array:
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * special.stdtr(df, -np.abs(estimate / se))


def term_p(statistic: Array, df: Array, den_df: Array) -> Array:
    from scipy import special

    is_chi_square = np.isposinf(den_df)
    by_f = special.fdtrc(df, np.where(is_chi_square, np.nan, den_df), statistic)
    return np.where(is_chi_square, special.chdtrc(df, statistic), by_f)


def _estimable(matrix: Array, kept: Array) -> Array:
    """Which coefficients keep their meaning when the redundant columns are dropped.

    When the reference level has no rows, another takes its place under the same labels.
    """
    estimable = np.zeros(matrix.shape[1], bool)
    estimable[kept] = True
    if not estimable.all():
        weights = np.linalg.lstsq(matrix[:, kept], matrix[:, ~estimable])[0]
        estimable[kept] = np.abs(weights).max(axis=1) < TOLERANCE
    return estimable


def _grouping(random: RandomEffects, rows: Array, kept: Array, family: Family) -> Grouping:
    members, effects = random.members[rows], random.matrix.values[rows][:, kept]
    present = np.bincount(members) > 0
    members, count = (present.cumsum() - 1)[members], int(present.sum())
    if count < 2:
        raise ValueError(f"{random.group!r} needs at least two levels among the rows with values.")
    if not kept.size:
        raise ValueError(f"The random slopes of {random.group!r} are 0 in every row.")
    if family.has_unit and len(rows) <= count * len(kept):
        ranks = (len(independent_columns(effects[members == group])) for group in range(count))
        if sum(ranks) == len(rows):
            raise ValueError(
                f"The random effects of {random.group!r} are as many as the {len(rows)} rows, so "
                "they cannot be told from the residual. Leave out a slope, or the random term."
            )
    return Grouping(members, effects)
