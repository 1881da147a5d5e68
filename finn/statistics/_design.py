"""A formula and a table as matrices of numbers, which is all that the engines get to see."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics import _coding
from finn.statistics._algebra import combination, independent_columns
from finn.statistics._coding import Contrast, Covariate, Factor, ModelMatrix, Variables
from finn.statistics._formula import Formula, term_label
from finn.statistics._grammar import Node, normalised
from finn.statistics._table import Table

Contrasts: TypeAlias = Contrast | Mapping[str, Contrast]


@dataclass(frozen=True)
class RandomEffects:
    group: str
    members: Array
    """For each row, the index of its group."""
    matrix: ModelMatrix


@dataclass(frozen=True)
class Design:
    """Its arrays have the table's complete rows."""

    formula: Formula
    variables: Variables
    fixed: ModelMatrix
    random: list[RandomEffects]
    offset: Array
    centred: Array
    """The fixed effects in contrasts that sum to zero."""

    @property
    def terms(self) -> dict[int, str]:
        """The labels of the terms that get a test, by their index."""
        return {index: term_label(term) for index, term in enumerate(self.formula.fixed) if term}

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        return {
            str(node): tuple(item.levels[level] for level in item.order)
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
    fixed = _coding.model_matrix(formula.fixed, variables, n_rows)
    centred = _coding.model_matrix(formula.fixed, _coding.centred(variables), n_rows).values
    basis = fixed.values[:, independent_columns(fixed.values)]
    if combination(basis, centred) is None:  # as in x:z + x:a, where the coding changes the model
        centred = fixed.values
    random = [
        RandomEffects(
            ":".join(term.group),
            group_members(table, term.group),
            _coding.model_matrix(term.terms, variables, n_rows),
        )
        for term in formula.random
    ]
    offset = sum((table.numbers(node) for node in formula.offsets), np.zeros(n_rows))
    return Design(formula, variables, fixed, random, offset, centred)


def group_members(table: Table, columns: tuple[str, ...]) -> Array:
    codes = np.column_stack([table.factor(name)[0] for name in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _variables(
    table: Table, formula: Formula, reference: Mapping[str, Any] | None, contrasts: Contrasts
) -> Variables:
    factors = {node: name for node in formula.variables if (name := _factor_in(node, table))}
    names = list(factors.values())
    references = _by_factor("reference", {} if reference is None else reference, names)
    if isinstance(contrasts, str):
        contrasts = dict.fromkeys(names, checks.choice("contrasts", contrasts, _coding.CONTRASTS))
    codings = _by_factor("contrasts", contrasts, names)

    def variable(node: Node) -> Covariate | Factor:
        if (name := factors.get(node)) is None:
            return _coding.covariate(table.numbers(node))
        if node.kind == "column":
            table.warn_if_quantity(name)
        coding = codings.get(name, "treatment")
        return _coding.factor(name, *table.factor(name), references.get(name), coding)

    return {node: variable(node) for node in formula.variables}


def _factor_in(node: Node, table: Table) -> str | None:
    """The column, if the variable is a factor."""
    if node.is_call("factor") and node.operands[0].kind == "column":
        return node.operands[0].text
    return node.text if node.kind == "column" and table.is_factor(node.text) else None


def _by_factor(argument: str, given: Any, factors: list[str]) -> dict[str, Any]:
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
