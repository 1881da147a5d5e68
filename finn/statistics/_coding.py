"""Turning terms into the columns of a model matrix, as R does."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics._formula import INTERCEPT, Term, term_label
from finn.statistics._grammar import Node
from finn.statistics._table import level_name

Contrast: TypeAlias = Literal["treatment", "simple", "sum", "helmert", "poly"]
CONTRASTS = ("treatment", "simple", "sum", "helmert", "poly")
MOST_COLUMNS = 2000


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
        return sorted(range(len(self.levels)), key=lambda level: level != self.reference)

    def columns(self, every_level: bool) -> tuple[Array, list[str]]:
        """The columns, and what each adds to the factor's name."""
        levels = [self.levels[level] for level in self.order]
        matrix, suffixes = (
            (np.eye(len(levels)), levels) if every_level else _contrasts(self.contrast, levels)
        )
        matrix = matrix if every_level or self.coding is None else self.coding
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


def covariate(values: Array) -> Covariate:
    """Optimisers have absolute tolerances, so bring the values near 1 if they are far from it."""
    scale = 10.0 ** np.trunc(np.log10(np.abs(values).max() or 1))
    return Covariate(values / scale, scale)


def factor(name: str, codes: Array, levels: list[str], reference: Any, contrast: str) -> Factor:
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
    return Factor(
        codes, levels, levels.index(first), checks.choice("contrasts", contrast, CONTRASTS)
    )


def centred(variables: Variables) -> Variables:
    """Contrasts that sum to zero, as type III tests need.

    Any such contrasts give one F. These also give lmerTest's degrees of freedom for it.
    """
    return {
        node: replace(item, reference=0, contrast="simple") if isinstance(item, Factor) else item
        for node, item in variables.items()
    }


def model_matrix(
    terms: Sequence[Term], variables: Variables, n_rows: int, *, blank: Collection[Node] = ()
) -> ModelMatrix:
    """The `blank` variables count as 1, which leaves what the others give to each column."""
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
    count = len(levels)
    steps = np.arange(1, count)
    if kind == "sum":
        return np.vstack([np.eye(count - 1), -np.ones(count - 1)]), list(map(str, steps))
    if kind == "helmert":
        return np.eye(count, count - 1, -1) * steps - np.tri(count - 1, count).T, list(
            map(str, steps)
        )
    if kind == "poly":
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1)
        basis, triangle = np.linalg.qr(powers)
        names = [".L", ".Q", ".C", *(f"^{degree}" for degree in steps[3:])]
        return (basis * np.sign(np.diag(triangle)))[:, 1:], names[: count - 1]
    return np.eye(count)[:, 1:] - (kind == "simple") / count, levels[1:]
