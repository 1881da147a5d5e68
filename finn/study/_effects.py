"""The effects of a study's formula: what each compares, and how it is permuted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._clusters import neighbor_pairs, scalp_adjacency
from finn.statistics._coding import Factor
from finn.statistics._design import Design, build_design
from finn.statistics._formula import parse_formula
from finn.statistics._grammar import Node
from finn.statistics._permutation import CLUSTER_ALPHA, PermutationTest
from finn.statistics._table import Table
from finn.study._settings import Settings


@dataclass(frozen=True)
class Effect:
    title: str
    per: tuple[str, ...]
    """The numeric predictors that it is a slope of. Effects with the same ones share a unit."""


def design_of(rows: Any, formula: str) -> Design:
    parsed = parse_formula(formula)
    return build_design(Table(rows, parsed.predictors, None), parsed)


def describe_effects(design: Design) -> dict[str, Effect]:
    """By label. "conditionon" is "on − off", or "on − off, where group is control"."""
    fixed, described = design.fixed, {}
    for label, index, suffixes in zip(fixed.labels, fixed.terms, fixed.suffixes, strict=True):
        term = design.formula.fixed[index]
        siblings = [fixed.suffixes[column] for column in np.flatnonzero(fixed.terms == index)]
        parts = [
            _part(design, node, suffixes[place], {names[place] for names in siblings})
            for place, node in enumerate(term)
        ]
        title = " × ".join(f"({part})" for part in parts) if len(parts) > 1 else "".join(parts)
        wider = [other for other in design.formula.fixed if set(other) > set(term)]
        held = dict.fromkeys(node for other in wider for node in other if node not in term)
        if held:
            title += ", where " + " and ".join(f"{n} is {_baseline(design, n)}" for n in held)
        per = (str(node) for node in term if not isinstance(design.variables[node], Factor))
        described[label] = Effect(title, tuple(per))
    return described


def permutation_test(
    rows: Any, positions: Array | None, settings: Settings, workers: int, progress: bool | None
) -> PermutationTest:
    pairs = None
    if settings.correction == "cluster" and positions is not None:
        pairs = neighbor_pairs(scalp_adjacency(positions), (len(positions),))
    subjects = rows["subject"].cat.codes.to_numpy(int)
    rng = np.random.default_rng(settings.rng)
    return PermutationTest(
        subjects, pairs, settings.n_permutations, CLUSTER_ALPHA, rng, workers, progress
    )


def _part(design: Design, node: Node, level: str, coded: set[str]) -> str:
    """`coded` has the levels that have a column in this term."""
    if str(node) not in design.levels:
        return f"slope of {node}"
    name = "" if str(node) == "condition" else f"{node}: "
    baseline = _baseline(design, node)
    return f"{name}{level}" if baseline in coded else f"{name}{level} − {baseline}"


def _baseline(design: Design, node: Node) -> str:
    return design.levels.get(str(node), ("0",))[0]
