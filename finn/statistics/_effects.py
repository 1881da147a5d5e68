"""The effects of a map: the design's coefficients, and further comparisons of its levels.

A comparison is a coefficient too, of the same design in another coding. So it gets the same test,
the same d and the same permutations.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing, suggestion
from finn.core.types import Array, ArrayLike
from finn.statistics._cells import Responses
from finn.statistics._design import (
    Contrasts,
    Design,
    Factor,
    build_design,
    group_members,
    model_matrix,
)
from finn.statistics._formula import Node, Term, normalised, parse_formula, term_label
from finn.statistics._table import Table, level_name

_Comparisons: TypeAlias = str | Mapping[str, Mapping[Any, float]]
Compare: TypeAlias = _Comparisons | Sequence[_Comparisons] | None
Levels: TypeAlias = dict[str, tuple[str, ...]]
"""Columns of the table, each with some of its levels. A covariate has none."""
_Weights: TypeAlias = dict[Node, Array]
"""For some factors, a weight for each level. They sum to 0 to compare, or to 1 to say where."""
# Each takes a fit of its own.
_MOST_COMPARISONS = 200


@dataclass(frozen=True)
class Coefficient:
    """An effect of a map, as one column of a design's fixed effects."""

    label: str
    title: str
    levels: Levels
    design: Design
    column: int
    family: str | None = None
    """For a comparison, the name of those that are corrected together with it."""

    @property
    def term(self) -> int:
        return int(self.design.fixed.terms[self.column])


def read_map(
    values: ArrayLike,
    table: Any,
    formula: str,
    factors: Collection[str] | None,
    reference: Mapping[str, Any] | None,
    contrasts: Contrasts,
    subject: str | None,
) -> tuple[Responses, Design, Array | None]:
    """The values, the design, and each row's subject if their column was named."""
    parsed = parse_formula(formula)
    if parsed.response is not None and parsed.response.kind != "column":
        raise ValueError(
            f"The response in {formula!r} must be a plain name; transform values first."
        )
    named = () if subject is None else (normalised(subject),)
    data = Table(table, [*parsed.predictors, *named], factors)
    responses = Responses(values, data.complete)
    design = build_design(data, parsed, reference, contrasts)
    return responses, design, group_members(data, named) if named else None


def effects_of(design: Design, compare: Compare) -> list[Coefficient]:
    """The design's coefficients, and then the comparisons that `compare` asks for."""
    effects = [_coefficient(design, column) for column in range(len(design.fixed.labels))]
    wanted = [compare] if isinstance(compare, str | Mapping) else compare or ()
    asked = (each for entry in wanted for each in _comparisons(design, entry))
    for count, (label, family, weights) in enumerate(asked):
        if count == _MOST_COMPARISONS:
            raise ValueError(f"At most {count} comparisons can be made. Name those that you need.")
        if label in (*(each.label for each in effects), *design.terms.values(), "value"):
            advice = "Give the contrast another" if label == family else "Rename one of its levels"
            raise ValueError(f"The name {label!r} is taken. {advice}.")
        recoded, column = _recoded(design, weights, label)
        where, _ = _held_at(recoded, design.formula.fixed[recoded.fixed.terms[column]])
        levels = {
            name: tuple(itertools.compress(design.levels[str(node)], own))
            for node, own in weights.items()
            for name in node.columns()
        }
        title = label.replace(" - ", " − ") + where
        effects.append(Coefficient(label, title, levels, recoded, column, family))
    return effects


def term_levels(design: Design, term: Term) -> Levels:
    """The table's columns in a term, each with all of its levels."""
    levels = design.levels
    return {name: levels.get(str(node), ()) for node in term for name in node.columns()}


def _coefficient(design: Design, column: int) -> Coefficient:
    """A column of the fixed effects, with what it compares in words and as levels."""
    fixed, index = design.fixed, design.fixed.terms[column]
    term, parts = design.formula.fixed[index], []
    levels = term_levels(design, term)
    for place, node in enumerate(term):
        if isinstance(factor := design.variables[node], Factor):
            coded = {fixed.suffixes[k][place] for k in np.flatnonzero(fixed.terms == index)}
            words, compared = _contrast(factor, fixed.suffixes[column][place], len(coded))
            parts.append(words if str(node) == "condition" else f"{node}: {words}")
            levels |= dict.fromkeys(node.columns(), tuple(compared))
        else:
            parts.append(f"slope of {node}")
    title = " × ".join(f"({part})" for part in parts) if len(parts) > 1 else "".join(parts)
    where, held = _held_at(design, term)
    return Coefficient(
        fixed.labels[column], (title or "mean") + where, levels | held, design, column
    )


def _contrast(factor: Factor, suffix: str, n_columns: int) -> tuple[str, list[str]]:
    """What one of a factor's `n_columns` in a term compares: in words, and the levels involved."""
    levels = factor.ordered_levels
    if n_columns == len(levels):
        return suffix, [suffix]
    if factor.contrast in ("treatment", "simple"):
        return f"{suffix} − {levels[0]}", [levels[0], suffix]
    if factor.contrast == "sum":
        return f"{levels[int(suffix) - 1]} − the mean of all levels", levels
    if factor.contrast == "helmert":
        step = int(suffix)
        earlier = levels[0] if step == 1 else f"the mean of {', '.join(levels[:step])}"
        return f"({levels[step]} − {earlier}) / {step + 1}", levels[: step + 1]
    degree = {".L": "1", ".Q": "2", ".C": "3"}.get(suffix, suffix[1:])
    return f"trend of degree {degree}", levels


def _held_at(design: Design, term: Term) -> tuple[str, Levels]:
    """Where a term's effects hold, given its interactions: as ", where age is 0", and as levels.

    Contrasts other than treatment give the mean over a factor's levels, which goes without saying.
    """
    wider = [other for other in design.formula.fixed if set(other) > set(term)]
    places = []
    levels: Levels = {}
    for node in dict.fromkeys(node for other in wider for node in other if node not in term):
        if not isinstance(factor := design.variables[node], Factor):
            places.append(f"{node} is 0")
        elif factor.contrast == "treatment":
            places.append(f"{node} is {factor.levels[factor.reference]}")
            levels |= dict.fromkeys(node.columns(), (factor.levels[factor.reference],))
    return f", where {' and '.join(places)}" if places else "", levels


def repeats_among(effects: Sequence[Coefficient]) -> dict[str, str]:
    """For each comparison that tests the same as an earlier effect, that one's label."""
    if not any(each.family for each in effects):
        return {}
    # Two effects are one test if they weigh the design's distinct rows in the same proportions.
    rows = np.unique(effects[0].design.fixed.values, axis=0, return_index=True)[1]
    weights = np.array([np.linalg.pinv(e.design.fixed.values[rows])[e.column] for e in effects])
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    firsts = (np.abs(weights @ weights.T) > 1 - 1e-12).argmax(axis=1)
    pairs = zip(effects, (effects[first] for first in firsts), strict=True)
    return {each.label: first.label for each, first in pairs if each.family and first is not each}


def _comparisons(design: Design, entry: _Comparisons) -> Iterator[tuple[str, str, _Weights]]:
    """The label, family and weights of each comparison that one entry of `compare` asks for."""
    names, terms = _level_names(design), [set(term) for term in design.formula.fixed]
    if not names:
        raise ValueError("Contrasts compare the levels of a factor, and the formula has none.")
    if isinstance(entry, Mapping):
        for label, given in entry.items():
            yield str(label), str(label), _planned(names, str(label), given)
    elif checks.choice("compare", entry, ("pairwise", "simple")) == "pairwise":
        # A factor with two levels has its only pair among the coefficients.
        for node in [node for node in names if len(names[node]) > 2] or names:
            for label, weights in _pairs(names[node]):
                yield label, str(node), {node: weights}
    else:
        crossed = [pair for pair in itertools.permutations(names, 2) if set(pair) in terms]
        if not crossed:
            raise ValueError("Simple effects need two factors and their interaction, as in a * b.")
        for node, other in crossed:
            for level, there in zip(names[other], np.eye(len(names[other])), strict=True):
                for label, weights in _pairs(names[node]):
                    family = f"{node} within {other}"
                    yield f"{label} in {level}", family, {node: weights, other: there}


def _level_names(design: Design) -> dict[Node, list[str]]:
    """Each fixed factor's levels. One that two factors share gets its factor's name in front."""
    fixed, levels = set(itertools.chain(*design.formula.fixed)), design.levels
    found = {node: levels[str(node)] for node in design.variables if str(node) in levels}
    found = {node: own for node, own in found.items() if node in fixed}
    uses = Counter(itertools.chain(*found.values()))
    return {
        node: [f"{node}{level}" if uses[level] > 1 else level for level in own]
        for node, own in found.items()
    }


def _pairs(levels: Sequence[str]) -> Iterator[tuple[str, Array]]:
    """The label and the weights of each difference between two levels."""
    unit = np.eye(len(levels))
    for first, second in itertools.combinations(range(len(levels)), 2):
        yield f"{levels[second]} - {levels[first]}", unit[second] - unit[first]


def _planned(names: Mapping[Node, list[str]], label: str, given: Any) -> _Weights:
    """Each factor's weights, from weights on levels or on combinations such as "noise/left"."""
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"The contrast {label!r} must map levels to weights, got {given!r}.")
    homes = {level: (node, at) for node, own in names.items() for at, level in enumerate(own)}
    cells = []
    for key in map(level_name, given):
        parts = [key] if key in homes else [part.strip() for part in key.split("/")]
        for part in (part for part in parts if part not in homes):
            raise ValueError(
                f"The contrast {label!r} names {part!r}, but the levels are {listing(homes, 20)}."
                f"{suggestion(part, homes)}"
            )
        cells.append(dict(homes[part] for part in parts))
        if cells[-1].keys() != cells[0].keys() or len(cells[-1]) < len(parts):
            raise ValueError(f"The contrast {label!r} must name levels of the same factors.")
    grid = np.zeros([len(names[node]) for node in cells[0]])
    for cell, weight in zip(cells, given.values(), strict=True):
        grid[tuple(cell[node] for node in cells[0])] += checks.number("A weight", weight)
    if not grid.any() or not _sums_to_zero(grid):
        raise ValueError(
            f"The weights of {label!r} must sum to 0, and not all be 0; their sum is "
            f"{grid.sum():.3g}. Give thirds exactly, as 1/3."
        )

    # The grid must be a product of weights for each factor: those in line with its largest entry.
    peak: Any = np.unravel_index(np.abs(grid).argmax(), grid.shape)
    lines = [grid[(*peak[:k], slice(None), *peak[k + 1 :])] for k in range(grid.ndim)]
    lines = [line / (1 if _sums_to_zero(line) else line.sum()) for line in lines]
    product = np.prod(np.meshgrid(*lines, indexing="ij"), axis=0)
    if not np.allclose(product * grid[peak] / product[peak], grid, atol=1e-9 * abs(grid[peak])):
        raise ValueError(
            f"The contrast {label!r} must weigh one factor's levels in the same proportions "
            "wherever it uses them. For any other, make the combinations levels of one factor."
        )
    next(filter(_sums_to_zero, lines))[:] *= grid[peak] / product[peak]
    return dict(zip(cells[0], lines, strict=True))


def _sums_to_zero(weights: Array) -> bool:
    return bool(abs(weights.sum()) <= 1e-6 * np.abs(weights).max())


def _recoded(design: Design, weights: _Weights, label: str) -> tuple[Design, int]:
    """The same model with the comparison as a coefficient, and its column.

    It is the mean over the levels of the factors that have no weights.
    """
    terms, compared = design.formula.fixed, {n for n, own in weights.items() if _sums_to_zero(own)}
    parts = [
        set(part) for n in range(len(compared)) for part in itertools.combinations(compared, n)
    ]
    known = [set(term) for term in terms]
    if design.centred is None or any(p not in known for p in (*parts, compared, set(weights))):
        raise ValueError(
            f"The contrast {label!r} needs the term {term_label(tuple(weights))} in the formula, "
            "with the intercept and the main effects."
        )
    variables = {
        node: replace(item, contrast="simple", coding=_coding(weights.get(node)))
        if isinstance(item, Factor)
        else item
        for node, item in design.variables.items()
    }
    fixed = model_matrix(terms, variables, len(design.offset))
    column = int(np.argmax(fixed.terms == known.index(compared)))
    return replace(design, variables=variables, fixed=fixed), column


def _coding(weights: Array | None) -> Array | None:
    """A contrast matrix whose first coefficient is the comparison with these weights.

    If they sum to 1, its columns are instead 0 at that weighted mean of the levels.
    """
    if weights is None:
        return None
    count = len(weights)
    if not _sums_to_zero(weights):
        return np.eye(count)[:, 1:] - weights[1:]
    others = np.linalg.svd([np.ones(count), weights])[2][2:]
    return np.column_stack([weights / (weights @ weights), *others.round(14)])
