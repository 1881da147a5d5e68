"""A design with the choices of how to fit it, checked before any response is seen."""

import functools
import itertools
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics._algebra import TOLERANCE, combination, group_sums, independent_columns
from finn.statistics._design import Design, Factor, is_constant
from finn.statistics._embedded import check_embedded
from finn.statistics._families import Family, checked_family
from finn.statistics._formula import Node
from finn.statistics._r import check_r
from finn.statistics._robust import FEWEST_SUBJECTS, RobustTest, RobustTestError

Engine: TypeAlias = Literal["embedded", "r"]
Test: TypeAlias = Literal["satterthwaite", "wald", "robust"] | None
# Weights below this are zeros, which lets an engine see that a term is a single coefficient.
_ROUNDING = 1e-10
_MANY_SUBJECTS = 60
# How much more an estimate may vary with the sites' effects than the subjects' residuals show.
_MOST_HIDDEN = 1.25


class CheckedModel:
    """A design with its family, engine, test and subjects.

    A cohort is the subjects that share their levels of all factors between subjects.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        engine: Engine,
        test: Test,
        subjects: Array | None,
        noun: str = "subject",
    ) -> None:
        """`subjects` has an index for each row, if the user has named their column."""
        checks.choice("engine", engine, ("embedded", "r"))
        checks.choice("test", test, (None, "satterthwaite", "wald", "robust"))
        if test == "satterthwaite" and not family.is_linear:
            raise ValueError("test='satterthwaite' needs a Gaussian model with the identity link.")
        if family.name == "gaussian" and not family.is_linear and design.random:
            raise ValueError(
                f"A Gaussian response with the {family.link} link cannot have random effects, as "
                "lme4 misjudges such models. Transform the response, or use family='gamma'."
            )
        self.design, self.family, self.engine, self.noun = design, family, engine, noun
        self._is_named = subjects is not None
        self.subjects = outermost(design) if subjects is None else subjects
        self._across_subjects = [
            item for item in design.random if not is_constant(self.subjects, item.members)
        ]
        self.sites: Array | None = None
        """For each row, its outermost group, if that holds several whole subjects."""
        if self._across_subjects and _holds_all(sites := outermost(design), design, self.subjects):
            self.sites = sites
        is_crossed = bool(self._across_subjects) and self.sites is None
        trusting = "satterthwaite" if family.is_linear else "wald"
        self.test: str = test or (trusting if is_crossed else "robust")
        self.fallback = None
        """A warning, if the only test that applies can be wrong under the formula itself."""
        groups = listing(dict.fromkeys(item.group for item in self._across_subjects))
        crossed = f"the groups of {groups} are crossed with the subjects"
        if is_crossed and test is None and not family.is_linear:
            self.fallback = (
                f"The robust test cannot apply, as {crossed}. Wald's test was used, whose p-values "
                "are too small with few groups. Pass test='wald' to choose it."
            )
        elif is_crossed and test == "robust":
            raise RobustTestError(
                f"The robust test needs independent subjects, but {crossed}. Use "
                f"test={trusting!r}, or make that a fixed effect."
            )
        if self.test == "robust" and self.subjects.max() + 1 < FEWEST_SUBJECTS:
            raise RobustTestError(
                f"The robust test needs at least {FEWEST_SUBJECTS} subjects, got 1. Use "
                f"test={trusting!r}, whose result then holds for this subject only."
            )
        if engine == "r":
            check_r()
        else:
            effects = [item.matrix.values for item in design.random]
            effects = [matrix[:, independent_columns(matrix)] for matrix in effects]
            check_embedded(family, design.fixed.values, effects)

    @property
    def has_linear_scale(self) -> bool:
        """Whether the values, or their logs, are linear in the effects."""
        return self.family.is_linear or (self.family.name, self.family.link) == ("gamma", "log")

    def check_permutable(self) -> None:
        family = self.family
        if not self.has_linear_scale:
            raise ValueError(
                "Permutation tests need a Gaussian response with the identity link, or a Gamma one "
                f"with the log link; got {family.name} with {family.link}. Use holm or fdr."
            )
        if self._across_subjects and not self._is_named:
            groups = listing(dict.fromkeys(item.group for item in self.design.random))
            raise ValueError(
                f"The groups {groups} are crossed; name the one to permute with subject=."
            )

    def robust_test(
        self, units: Array, rows: Array, terms: list[int], hypotheses: list[Array]
    ) -> RobustTest:
        """The robust test on some rows, between the `units`: each row's subject, or its site.

        `terms` has the term of each coefficient, and then of each hypothesis.
        """
        _, first, members = np.unique(units[rows], True, True)
        cohorts = self.cohorts if is_constant(self.cohorts, units) else np.zeros_like(units)
        is_between = self.between_terms[terms].tolist()
        return RobustTest(
            members, cohorts[rows[first]], hypotheses, is_between, self._ignores_correlation
        )

    def rests_on_sites(self, term: int, weights: Array, rows: Array) -> bool:
        """Whether an estimate needs its standard error from the sites, and not the subjects.

        `weights` are (estimates, rows). The subjects suffice where the sites' random effects
        cancel, or add up no more than if each subject had its own.
        """
        is_within = not set(self.design.formula.fixed[term]) <= self._between
        for item in self._across_subjects:
            for column in item.matrix.values[rows].T:
                if is_within and np.ptp(column) == 0:
                    continue  # a site's level goes with its subjects' levels
                in_sites, in_subjects = (
                    (group_sums(members[rows], column[:, None]) @ weights.T) ** 2
                    for members in (item.members, self.subjects)
                )
                allowed = _MOST_HIDDEN * in_subjects.sum(axis=0) + _ROUNDING * (weights**2).sum(1)
                if (in_sites.sum(axis=0) > allowed).any():
                    return True
        return False

    def uses_welch(self, term: int) -> bool:
        """Whether Welch's df limit the robust test of a term."""
        return self.test == "robust" and bool(self.between_terms[term] and self.cohorts.any())

    @functools.cached_property
    def _ignores_correlation(self) -> bool:
        """Whether rows are to be weighed as if the subjects' levels and slopes were uncorrelated.

        That is so if an effect between few subjects does not interact with some random slope. The
        fit adjusts such an effect for the subjects' slopes, by a correlation that it estimates from
        the same subjects, and which the sandwich would take for known.
        """
        fixed = [set(term) for term in self.design.formula.fixed]
        slopes = [term for random in self.design.formula.random for term in random.terms if term]
        return self.subjects.max() + 1 < _MANY_SUBJECTS and any(
            {node} in fixed and not any({node, *slope} <= term for term in fixed)
            for node, slope in itertools.product(self._between, slopes)
        )

    def sole_coefficients(self) -> dict[int, int]:
        """The terms whose test is that of one coefficient, and its column."""
        matrix = self.design.fixed.values
        kept = independent_columns(matrix)
        hypotheses = self.hypotheses(np.arange(len(matrix)), kept)[0]
        used = {term: kept[weights.any(axis=0)] for term, weights in hypotheses.items()}
        return {term: int(columns[0]) for term, columns in used.items() if len(columns) == 1}

    @functools.cached_property
    def cohorts(self) -> Array:
        """For each row, the index of its combination of the factors between subjects."""
        columns = [self.design.variables[node].values for node in self._between_factors]
        codes = np.column_stack([np.zeros(len(self.subjects)), *columns])
        return np.unique(codes, axis=0, return_inverse=True)[1].ravel()

    @functools.cached_property
    def subject_cohorts(self) -> Array:
        return np.asarray(self.cohorts[np.unique(self.subjects, return_index=True)[1]])

    @functools.cached_property
    def between_terms(self) -> Array:
        """For each term, whether it compares subjects, or averages over their cohorts."""
        terms = [set(term) for term in self.design.formula.fixed]
        split = [term for term in terms if term.intersection(self._between_factors)]
        return np.array(
            [bool(term & self._between) or any(term <= wider for wider in split) for term in terms]
        )

    @functools.cached_property
    def _between(self) -> set[Node]:
        """The fixed variables that are constant within each subject."""
        fixed = {node for term in self.design.formula.fixed for node in term}
        return {n for n in fixed if is_constant(self.design.variables[n].values, self.subjects)}

    @functools.cached_property
    def _between_factors(self) -> list[Node]:
        """The variables that define the cohorts: factors, and covariates with two values."""
        return [
            node
            for node, item in self.design.variables.items()
            if node in self._between and (isinstance(item, Factor) or len(set(item.values)) == 2)
        ]

    def hypotheses(self, rows: Array, kept: Array) -> tuple[dict[int, Array], Array | None]:
        """Each term's type III hypothesis, and the coefficients that give a constant 1, if any."""
        is_whole = len(kept) == len(self.design.fixed.labels)
        return self._at_full_rank if is_whole else self._hypotheses(rows, kept)

    @functools.cached_property
    def _at_full_rank(self) -> tuple[dict[int, Array], Array | None]:
        n_rows, n_columns = self.design.fixed.values.shape
        return self._hypotheses(np.arange(n_rows), np.arange(n_columns))

    def _hypotheses(self, rows: Array, kept: Array) -> tuple[dict[int, Array], Array | None]:
        hypotheses = _type_three(self.design, rows, kept)
        if () in self.design.formula.fixed:
            return hypotheses, np.eye(len(kept))[0]
        return hypotheses, combination(self.design.fixed.values[rows][:, kept], np.ones(len(rows)))


def plain_model(design: Design, subjects: Array | None) -> CheckedModel:
    """The model as Gaussian and without random effects, for its subjects and cohorts alone."""
    subjects = outermost(design) if subjects is None else subjects
    gaussian = checked_family("gaussian", None)
    return CheckedModel(replace(design, random=[]), gaussian, "embedded", None, subjects)


def outermost(design: Design) -> Array:
    """For each row, its group in the term that all others are nested in. Without groups, the row.

    Where groups are crossed there is no such term, and it is the first.
    """
    if not design.random:
        return np.arange(len(design.offset))
    for item in design.random:
        if _holds_all(item.members, design):
            return item.members
    return design.random[0].members


def _holds_all(outer: Array, design: Design, *others: Array) -> bool:
    """Whether each group of each random term, and of `others`, lies within one of `outer`."""
    inner = [*(item.members for item in design.random), *others]
    return all(is_constant(outer, members) for members in inner)


def _type_three(design: Design, rows: Array, kept: Array) -> dict[int, Array]:
    """Each term's hypothesis, as (df, kept columns): its coefficients in centred contrasts are 0.

    Where combinations of levels have no rows, only a part of that can be tested, or none of it.
    """
    centred = (design.centred or design).fixed.values
    # The coefficients as fitted are `to_fitted` times those in centred contrasts.
    to_fitted = np.linalg.lstsq(design.fixed.values[rows][:, kept], centred[rows])[0]
    hypotheses = {}
    for term in design.terms:
        own = design.fixed.terms == term
        directions, sizes, _ = np.linalg.svd(to_fitted[:, ~own])
        weights = directions[:, np.count_nonzero(sizes > TOLERANCE) :].T
        if len(weights) == own.sum():
            weights = np.linalg.solve(weights @ to_fitted[:, own], weights)
        if len(weights):
            hypotheses[term] = np.where(np.abs(weights) > _ROUNDING, weights, 0)
    return hypotheses
