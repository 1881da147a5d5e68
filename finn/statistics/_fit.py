"""Fitting a model to a response: all that is the same for both engines."""

import functools
import re
from dataclasses import dataclass

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import TOLERANCE, independent_columns, sequential
from finn.statistics._embedded import EmbeddedSolver
from finn.statistics._families import standardise
from finn.statistics._linear import BalancedModel
from finn.statistics._model import CheckedModel
from finn.statistics._problem import Grouping, Inference, Problem, Solution
from finn.statistics._r import RSolver
from finn.statistics._robust import RobustTest, robust_inference

SINGULAR_NOTE = "Singular fit: a variance is estimated as zero, or a correlation as -1 or 1."
# Of a standardised response: all that rounding leaves.
_NO_RESIDUAL = 1e-24
_UNCONVERGED_NOTE = "The fit did not converge, so there are no p-values. Try a simpler model."
_UNTESTED_NOTE = "Where there is no p-value, the fit gave no standard error or no df."
_UNTOLD_NOTE = "Where there is no p-value, too few {}s tell the effect, or they do not differ."
_SEPARATED_NOTE = (
    "The predictors separate the response: for some of their values it is always 0, or always "
    "a success. An estimate is then infinite, so there are no p-values."
)


@dataclass(frozen=True)
class ResponseFit:
    """The fit of one response, in the user's units. What cannot be tested has NaN for its df."""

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
    """A model on some of the table's rows, ready to fit any number of responses."""

    def __init__(self, model: CheckedModel, rows: Array) -> None:
        design = self._design = model.design
        self._family, self._offset, self._noun = model.family, design.offset[rows], model.noun
        matrix = design.fixed.values[rows]
        self.kept = independent_columns(matrix)
        if not 0 < len(self.kept) < len(rows):
            raise ValueError(
                f"{len(rows)} rows cannot tell the formula's {matrix.shape[1]} coefficients."
            )
        self._matrix = matrix[:, self.kept]
        self.estimable = _estimable(matrix, self.kept)
        labels = np.array(design.fixed.labels)[~self.estimable]
        self.inestimable_notes = [f"The rows cannot tell {label}." for label in labels]

        hypotheses, self._constant = model.hypotheses(rows, self.kept)
        weights = list(hypotheses.values())
        self._tested = np.array([term in hypotheses for term in design.terms], bool)
        self._test_df = np.array([len(hypothesis) for hypothesis in weights])
        robust, is_sequential = None, len(design.terms) == len(weights) == 1 and len(weights[0]) > 1
        self._by_sites: tuple[RobustTest, Array] | None = None
        """The test between sites, and which coefficients and hypotheses need it."""
        if model.test == "robust":
            terms = [*design.fixed.terms[self.kept], *hypotheses]
            robust = model.robust_test(model.subjects, rows, terms, weights)
            if model.sites is not None:
                contrasts = [*np.eye(len(self.kept))[:, None], *weights]
                estimator = np.linalg.pinv(self._matrix)
                needed = [
                    model.rests_on_sites(term, each @ estimator, rows)
                    for term, each in zip(terms, contrasts, strict=True)
                ]
                by_sites = model.robust_test(model.sites, rows, terms, weights)
                self._by_sites = by_sites, np.array(needed)
            weights, is_sequential = [], False
        elif is_sequential:
            root = np.linalg.inv(np.linalg.qr(self._matrix, mode="r"))
            weights = [sequential(weights[0], root @ root.T)]

        self._simplified: list[str] = []
        self.random_kept: list[Array] = []
        """For each random term, the columns that are fitted."""
        random = []
        for item in design.random:
            members = np.unique(item.members[rows], return_inverse=True)[1]
            effects = item.matrix.values[rows]
            self.random_kept.append(
                kept := self._estimable_effects(model, item.group, members, effects)
            )
            if kept.size:
                random.append(Grouping(members, effects[:, kept]))
        problem = self._problem = Problem(
            model.family, self._matrix, random, weights, model.test == "wald", is_sequential, robust
        )
        self._solve = RSolver(problem) if model.engine == "r" else EmbeddedSolver(problem)
        self.linear = self._solve.linear if isinstance(self._solve, EmbeddedSolver) else None
        """The solver of many cells at once, if the model suits it."""

    @functools.cached_property
    def balanced(self) -> BalancedModel | None:
        suits = self.linear and self._constant is not None and BalancedModel.suits(self._problem)
        return BalancedModel(self._problem) if suits else None

    def fit(self, response: Array) -> ResponseFit:
        family = self._family
        family.check(response)
        is_separated = family.is_separated(self._matrix, response)
        standard = standardise(response, self._offset, family, self._constant is not None)
        gain = standard.gain
        constant = np.zeros(len(self.kept)) if self._constant is None else self._constant
        origin = standard.shift * constant
        null = -origin / gain
        try:
            solution = self._solve(standard.response, standard.offset, null)
        except ValueError as error:
            cause = _SEPARATED_NOTE if is_separated else self._labelled(str(error))
            raise ValueError(f"The model could not be fitted. {cause}") from None
        if family.has_unit and solution.dispersion < _NO_RESIDUAL:
            raise ValueError("The model fits the response exactly, which leaves nothing to test.")

        inference = solution.inference
        converged = solution.converged and not is_separated
        if self._problem.robust and (converged or family.is_linear):
            inference = self._robust(solution, standard.response, standard.offset, null)
        elif self._problem.robust:
            inference = inference._replace(tests=np.full((len(self._test_df), 2), np.nan))
        inference = Inference(*(array[..., None] for array in inference))
        coefficients, tests = (
            a[..., 0] for a in self._in_user_units(inference, gain, origin[:, None])
        )

        notes = [self._labelled(note) for note in solution.notes]
        if not converged:
            coefficients[2] = tests[2] = np.nan
            notes = [_SEPARATED_NOTE] if is_separated else [_UNCONVERGED_NOTE, *notes]
        is_tested = not converged or not np.isnan(coefficients[2, self.kept]).any()
        return ResponseFit(
            coefficients,
            tests,
            self._covariances(solution, gain),
            solution.dispersion * (standard.unit**2 if family.name == "gaussian" else 1),
            converged,
            solution.singular,
            [*notes, *self.notes(is_tested, solution.singular)],
        )

    def fit_together(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The indices, `coefficients`, `tests` and `singular` of the cells that `linear` can fit.

        `values` are (rows, cells), and may have gaps. The results are as in `ResponseFit`.
        """
        assert self.linear
        present, n_cells = np.isfinite(values), values.shape[1]
        is_complete = present.all()
        if self._offset.any():
            values = values - self._offset[:, None]
        shift, origin = np.zeros(n_cells), np.zeros((len(self.kept), n_cells))
        if self._constant is not None:
            # A cell's own first value, which leaves a constant cell exactly 0.
            shift = values[0] if is_complete else values[present.argmax(axis=0), range(n_cells)]
            origin = self._constant[:, None] * shift
        values = values - shift
        if not is_complete:
            np.putmask(values, ~present, 0)
        gain = np.sqrt(np.einsum("rc,rc->c", values, values) / len(values))
        gain[gain == 0] = 1
        values *= 1 / gain
        fits = self.linear.fit(values, None if is_complete else present, -origin / gain)
        results = self._in_user_units(fits.inference, gain[fits.cells], origin[:, fits.cells])
        return fits.cells, *results, fits.singular

    def fit_balanced(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """As `fit_together`, but by the closed form of `balanced`, and without cells with gaps."""
        assert self.balanced
        assert self._constant is not None
        with np.errstate(all="ignore"):
            origin = self._constant[:, None] * values[0]
            values = values - values[0]
            if self._offset.any():
                values -= self._offset[:, None]
            cells, inference, singular = self.balanced.fit(values, -origin)
        return cells, *self._in_user_units(inference, 1, origin[:, cells]), singular

    def notes(self, is_tested: bool, is_singular: bool) -> list[str]:
        untested = _UNTOLD_NOTE.format(self._noun) if self._problem.robust else _UNTESTED_NOTE
        return self._simplified + [untested] * (not is_tested) + [SINGULAR_NOTE] * is_singular

    def _robust(self, solution: Solution, *arguments: Array) -> Inference:
        """The robust test between subjects, or between sites for the effects that rest on those."""
        assert self._problem.robust
        found = robust_inference(self._problem, self._problem.robust, solution, *arguments)
        if self._by_sites:
            test, needed = self._by_sites
            between_sites = robust_inference(self._problem, test, solution, *arguments)
            of_beta, of_tests = np.split(needed, [len(self.kept)])
            masks = Inference(of_beta, of_beta, of_beta, of_tests)
            for own, other, chosen in zip(found, between_sites, masks, strict=True):
                own[chosen] = other[chosen]
        return found

    def _in_user_units(
        self, found: Inference, gain: Array | float, origin: Array
    ) -> tuple[Array, Array]:
        """`coefficients` and `tests` as in `ResponseFit`, with a last axis of cells."""
        scales, n_cells = self._design.fixed.scales[self.kept, None], found.beta.shape[1]
        coefficients = np.full((3, len(self.estimable), n_cells), np.nan)
        coefficients[:, self.kept] = (
            (gain * found.beta + origin) / scales,
            gain * found.se / scales,
            np.where(found.se > 0, found.df, np.nan),
        )
        tests = np.full((3, len(self._tested), n_cells), np.nan)
        tests[::2, self._tested] = found.tests.swapaxes(0, 1)
        tests[1, self._tested] = self._test_df[:, None]
        return coefficients, tests

    def _estimable_effects(
        self, model: CheckedModel, group: str, members: Array, effects: Array
    ) -> Array:
        """The indices of a random term's columns that can be estimated from these rows.

        The robust test holds under any random terms, so it can do without the others.
        """
        kept = independent_columns(effects)
        if members.max() < 1:
            raise ValueError(f"{group!r} needs at least two levels among the rows with values.")
        if not kept.size:
            raise ValueError(f"The random slopes of {group!r} are 0 in every row.")
        if not model.family.has_unit or not _is_saturated(members, effects[:, kept]):
            return kept
        cause = (
            f"The random effects of {group!r} are as many as the {len(members)} rows, so "
            "they cannot be told from the residual."
        )
        if model.test != "robust":
            raise ValueError(f"{cause} Leave out a slope, or the random term.")
        first = effects[:, kept[:1]]
        keeps_intercept = (first == 1).all() and not _is_saturated(members, first)
        self._simplified.append(
            f"{cause} {'Its slopes were' if keeps_intercept else 'The term was'} left out; the "
            "robust test holds all the same."
        )
        return kept[: int(keeps_intercept)]

    def _covariances(self, solution: Solution, gain: float) -> list[Array]:
        fitted = iter(solution.covariances)
        return [
            np.outer(gains := gain / item.matrix.scales[kept], gains)
            * (next(fitted) if kept.size else 0)
            for item, kept in zip(self._design.random, self.random_kept, strict=True)
        ]

    def _labelled(self, note: str) -> str:
        """The note with the coefficients' labels in place of the engines' x1, x2 and so on."""
        labels = self._design.fixed.labels
        return re.sub(r"\bx(\d+)\b", lambda match: labels[self.kept[int(match[1]) - 1]], note)


def coefficient_p(estimate: Array, se: Array, df: Array) -> Array:
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * special.stdtr(df, -np.abs(estimate / se))


def interval(estimate: Array, se: Array, df: Array) -> tuple[Array, Array]:
    """The 95% interval."""
    from scipy import special

    is_one = df.size and (df == df.flat[0]).all()
    margin = special.stdtrit(df.flat[0] if is_one else df, 0.975) * se
    return estimate - margin, estimate + margin


def term_p(statistic: Array, df: Array, den_df: Array) -> Array:
    """The p of an F, or of a χ² where `den_df` is infinite."""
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


def _is_saturated(members: Array, effects: Array) -> bool:
    """Whether the random effects alone can fit every row."""
    counts = np.bincount(members)
    return bool(counts.max() <= effects.shape[1]) and all(
        len(independent_columns(effects[members == group])) == count
        for group, count in enumerate(counts)
    )
