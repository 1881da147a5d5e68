"""A formula and a table as matrices of numbers, which is all that the engines get to see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
    centred: "Design | None"
    """The same in contrasts that sum to zero, unless those would change the model."""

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
    random = [
        RandomEffects(
            ":".join(term.group),
            group_members(table, term.group),
            _coding.model_matrix(term.terms, variables, n_rows),
        )
        for term in formula.random
    ]
    offset = sum((table.numbers(node) for node in formula.offsets), np.zeros(n_rows))
    design = Design(formula, variables, fixed, random, offset, None)
    variables = _coding.centred(variables)
    centred = _coding.model_matrix(formula.fixed, variables, n_rows)
    if combination(fixed.values[:, independent_columns(fixed.values)], centred.values) is None:
        return design  # as in x:z + x:a
    return replace(design, centred=replace(design, variables=variables, fixed=centred))


def group_members(table: Table, columns: tuple[str, ...]) -> Array:
    codes = np.column_stack([table.factor(name)[0] for name in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def is_constant(values: Array, groups: Array) -> bool:
    """Whether all rows of each group have one value."""
    one_of_each = np.zeros(groups.max() + 1, values.dtype)
    one_of_each[groups] = values
    return bool(np.array_equal(one_of_each[groups], values))


def describe_effect(design: Design, column: int) -> tuple[str, str]:
    """What a coefficient compares, in words, and where that holds, as in ", where age is 0"."""
    fixed, terms = design.fixed, design.formula.fixed
    term, suffixes = terms[fixed.terms[column]], fixed.suffixes[column]
    siblings = [fixed.suffixes[k] for k in np.flatnonzero(fixed.terms == fixed.terms[column])]
    parts = [
        _in_words(node, design.variables[node], suffixes[place], {s[place] for s in siblings})
        for place, node in enumerate(term)
    ]
    title = " × ".join(f"({part})" for part in parts) if len(parts) > 1 else "".join(parts)
    wider = [other for other in terms if set(other) > set(term)]
    held = dict.fromkeys(node for other in wider for node in other if node not in term)
    origins = {node: _origin(design.variables[node]) for node in held}
    places = [f"{node} is {origin}" for node, origin in origins.items() if origin is not None]
    return title or "mean", f", where {' and '.join(places)}" if places else ""


def _in_words(node: Node, variable: Covariate | Factor, suffix: str, coded: set[str]) -> str:
    """`coded` has the suffixes of all the columns that the variable has in this term."""
    if isinstance(variable, Covariate):
        return f"slope of {node}"
    name = "" if str(node) == "condition" else f"{node}: "
    levels = [variable.levels[level] for level in variable.order]
    if len(coded) == len(levels):
        return name + suffix
    if variable.contrast in ("treatment", "simple"):
        return f"{name}{suffix} − {levels[0]}"
    if variable.contrast == "sum":
        return f"{name}{levels[int(suffix) - 1]} − the mean of all levels"
    if variable.contrast == "helmert":
        step = int(suffix)
        earlier = levels[0] if step == 1 else f"the mean of {', '.join(levels[:step])}"
        return f"{name}({levels[step]} − {earlier}) / {step + 1}"
    degree = {".L": "1", ".Q": "2", ".C": "3"}.get(suffix, suffix[1:])
    return f"{name}trend of degree {degree}"


def _origin(variable: Covariate | Factor) -> str | None:
    """Where all of a variable's columns are 0. None if that is the mean over its levels."""
    if isinstance(variable, Covariate):
        return "0"
    return variable.levels[variable.reference] if variable.contrast == "treatment" else None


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
            table.refuse_quantity(name)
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
