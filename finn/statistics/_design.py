"""A formula and a table as model matrices, with factors coded as R codes them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics._algebra import combination, independent_columns
from finn.statistics._formula import INTERCEPT, Formula, Node, Term, normalised, term_label
from finn.statistics._table import Table, level_name

Contrast: TypeAlias = Literal["treatment", "simple", "sum", "helmert", "poly"]
CONTRASTS = ("treatment", "simple", "sum", "helmert", "poly")
MOST_COLUMNS = 2000
Contrasts: TypeAlias = Contrast | Mapping[str, Contrast]


@dataclass(frozen=True)
class Covariate:
    values: Array
    """Divided by `scale`."""
    scale: float

    def columns(self, every_level: bool) -> tuple[Array, list[str]]:
        return self.values[:, None], [""]


@dataclass(frozen=True)
class Factor:
    values: Array
    """Each row's index into `levels`."""
    levels: list[str]
    reference: int = 0
    contrast: str = "treatment"
    coding: Array | None = None
    """(levels in `order`, columns), in place of the contrast's own."""
    scale = 1.0

    @property
    def order(self) -> list[int]:
        """The indices of the levels, with the reference first."""
        return sorted(range(len(self.levels)), key=lambda level: level != self.reference)

    @property
    def ordered_levels(self) -> list[str]:
        return [self.levels[level] for level in self.order]

    def columns(self, every_level: bool) -> tuple[Array, list[str]]:
        """The factor's columns in a model matrix, and the suffix of each one's label."""
        matrix, suffixes = np.eye(len(self.levels)), self.ordered_levels
        if not every_level:
            matrix, suffixes = _contrasts(self.contrast, suffixes)
            matrix = matrix if self.coding is None else self.coding
        return matrix[np.argsort(self.order)[self.values]], suffixes


Variables: TypeAlias = Mapping[Node, Covariate | Factor]


@dataclass(frozen=True)
class ModelMatrix:
    values: Array
    """(rows, columns), divided by `scales`."""
    scales: Array
    labels: list[str]
    suffixes: list[tuple[str, ...]]
    """For each column, what each variable of its term adds to its own name in the label."""
    terms: Array
    """For each column, the index of its term."""


def _covariate(values: Array) -> Covariate:
    """The covariate, scaled to near 1 by a power of ten, as optimisers have absolute tolerances."""
    scale = 10.0 ** np.trunc(np.log10(np.abs(values).max() or 1))
    return Covariate(values / scale, scale)


def _factor(name: str, codes: Array, levels: list[str], reference: Any, contrast: str) -> Factor:
    if len(levels) < 2:
        raise ValueError(f"{name!r} needs at least two levels among the rows with values.")
    if len(levels) == len(codes):
        raise ValueError(
            f"The factor {name!r} has another level in every row ({listing(levels, 3)}). If it "
            "is meant as a number, convert the column."
        )
    first = levels[0] if reference is None else level_name(reference)
    if first not in levels:
        raise ValueError(
            f"The reference {reference!r} is not a level of {name!r}, which has {listing(levels)}."
        )
    checks.choice("contrasts", contrast, CONTRASTS)
    return Factor(codes, levels, levels.index(first), contrast)


def _sum_to_zero(variables: Variables) -> Variables:
    """The variables with contrasts that sum to zero, as type III tests need.

    Any such contrasts give one F. These also give lmerTest's degrees of freedom for it.
    """
    return {
        node: replace(item, reference=0, contrast="simple") if isinstance(item, Factor) else item
        for node, item in variables.items()
    }


def model_matrix(
    terms: Sequence[Term], variables: Variables, n_rows: int, *, blank: Collection[Node] = ()
) -> ModelMatrix:
    """The model matrix of the terms. Variables in `blank` have all their columns set to 1."""
    blocks, scales, suffixes, indices = [], [], [], []
    labels: list[str] = []
    needs_constant = () not in terms
    for index, term in enumerate(terms):
        block, scale = np.ones((n_rows, 1)), 1.0
        names: list[tuple[str, ...]] = [()]
        for node in term:
            variable, rest = variables[node], set(term) - {node}
            every_level = bool(rest) and not any(rest <= set(known) for known in terms[:index])
            if needs_constant and isinstance(variable, Factor):
                every_level, needs_constant = True, False
            width = len(variable.levels) - (not every_level) if isinstance(variable, Factor) else 1
            if len(labels) + len(names) * width > MOST_COLUMNS:
                raise ValueError(
                    f"With {term_label(term)} the formula has more than {MOST_COLUMNS:,} "
                    "coefficients. Cross fewer factors, or make one with many levels a random term."
                )
            columns, added = variable.columns(every_level)
            columns = np.ones_like(columns) if node in blank else columns
            block = (columns[:, :, None] * block[:, None]).reshape(n_rows, -1)
            names = [(*name, suffix) for suffix in added for name in names]
            scale *= variable.scale
        blocks.append(block)
        labels += [":".join(map("{}{}".format, term, name)) or INTERCEPT for name in names]
        suffixes += names
        scales += [scale] * len(names)
        indices += [index] * len(names)
    return ModelMatrix(np.hstack(blocks), np.array(scales), labels, suffixes, np.array(indices))


def _contrasts(kind: str, levels: list[str]) -> tuple[Array, list[str]]:
    """The (levels, columns) of R's contrast matrix of that kind, and each column's suffix."""
    count = len(levels)
    steps = np.arange(1, count)
    numbers = list(map(str, steps))
    if kind == "sum":
        return np.vstack([np.eye(count - 1), -np.ones(count - 1)]), numbers
    if kind == "helmert":
        return np.eye(count, count - 1, -1) * steps - np.tri(count - 1, count).T, numbers
    if kind == "poly":
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1)
        basis, triangle = np.linalg.qr(powers)
        names = [".L", ".Q", ".C", *(f"^{degree}" for degree in steps[3:])]
        return (basis * np.sign(np.diag(triangle)))[:, 1:], names[: count - 1]
    return np.eye(count)[:, 1:] - (kind == "simple") / count, levels[1:]


@dataclass(frozen=True)
class RandomEffects:
    group: str
    members: Array
    """For each row, the index of its group."""
    matrix: ModelMatrix


@dataclass(frozen=True)
class Design:
    """The model matrices of a formula, with a row for each complete row of the table."""

    formula: Formula
    variables: Variables
    fixed: ModelMatrix
    random: list[RandomEffects]
    offset: Array
    centred: "Design | None"
    """The same in contrasts that sum to zero, unless those would change the model."""

    @property
    def terms(self) -> dict[int, str]:
        """The labels of the terms that get a test, by their index."""
        return {index: term_label(term) for index, term in enumerate(self.formula.fixed) if term}

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        return {
            str(node): tuple(item.ordered_levels)
            for node, item in self.variables.items()
            if isinstance(item, Factor)
        }


def build_design(
    table: Table,
    formula: Formula,
    reference: Mapping[str, Any] | None = None,
    contrasts: Contrasts = "treatment",
) -> Design:
    variables, n_rows = _variables(table, formula, reference, contrasts), len(table)
    fixed = model_matrix(formula.fixed, variables, n_rows)
    random = [
        RandomEffects(
            ":".join(term.group),
            group_members(table, term.group),
            model_matrix(term.terms, variables, n_rows),
        )
        for term in formula.random
    ]
    offset = sum((table.numbers(node) for node in formula.offsets), np.zeros(n_rows))
    design = Design(formula, variables, fixed, random, offset, None)
    variables = _sum_to_zero(variables)
    centred = model_matrix(formula.fixed, variables, n_rows)
    if combination(fixed.values[:, independent_columns(fixed.values)], centred.values) is None:
        return design  # as in x:z + x:a
    return replace(design, centred=replace(design, variables=variables, fixed=centred))


def group_members(table: Table, columns: tuple[str, ...]) -> Array:
    """For each row, the index of its combination of these columns' levels."""
    codes = np.column_stack([table.factor(name)[0] for name in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def is_constant(values: Array, groups: Array) -> bool:
    """Whether all rows of each group have one value."""
    one_of_each = np.zeros(groups.max() + 1, values.dtype)
    one_of_each[groups] = values
    return bool(np.array_equal(one_of_each[groups], values))


def _variables(
    table: Table, formula: Formula, reference: Mapping[str, Any] | None, contrasts: Contrasts
) -> Variables:
    factors = {node: name for node in formula.variables if (name := _factor_in(node, table))}
    names = list(factors.values())
    references = _by_factor("reference", {} if reference is None else reference, names)
    if isinstance(contrasts, str):
        contrasts = dict.fromkeys(names, checks.choice("contrasts", contrasts, CONTRASTS))
    codings = _by_factor("contrasts", contrasts, names)

    def variable(node: Node) -> Covariate | Factor:
        if (name := factors.get(node)) is None:
            return _covariate(table.numbers(node))
        if node.kind == "column":
            table.refuse_quantity(name)
        coding = codings.get(name, "treatment")
        return _factor(name, *table.factor(name), references.get(name), coding)

    return {node: variable(node) for node in formula.variables}


def _factor_in(node: Node, table: Table) -> str | None:
    """The name of the variable's column if it is a factor, and else None."""
    if node.is_call("factor") and node.operands[0].kind == "column":
        return node.operands[0].text
    return node.text if node.kind == "column" and table.is_factor(node.text) else None


def _by_factor(argument: str, given: Any, factors: list[str]) -> dict[str, Any]:
    """The argument's dict, checked to have only the formula's factors as keys."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict with factors as its keys, got {given!r}.")
    chosen = {normalised(name): value for name, value in given.items()}
    for name in chosen:
        if name not in factors:
            raise ValueError(
                f"{argument} names {name!r}, but the formula's factors are: "
                f"{listing(factors) or 'none'}. Declare numeric codes with factors=."
            )
    return chosen
