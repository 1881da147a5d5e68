"""A design with the choices of how to fit it, checked before any response is seen."""

import functools
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.types import Array
from finn.statistics._algebra import combination, independent_columns
from finn.statistics._design import Design
from finn.statistics._embedded import check_embedded
from finn.statistics._families import Family
from finn.statistics._hypotheses import type_three
from finn.statistics._r import check_r

Engine: TypeAlias = Literal["embedded", "r"]
ENGINES = ("embedded", "r")
Test: TypeAlias = Literal["satterthwaite", "wald"] | None


class Model:
    def __init__(self, design: Design, family: Family, engine: Engine, test: Test) -> None:
        checks.choice("engine", engine, ENGINES)
        checks.choice("test", test, (None, "satterthwaite", "wald"))
        if test == "satterthwaite" and not family.is_linear:
            raise ValueError("test='satterthwaite' needs a Gaussian model with the identity link.")
        if engine == "r":
            check_r()
        else:
            effects = [item.matrix.values for item in design.random]
            effects = [matrix[:, independent_columns(matrix)] for matrix in effects]
            check_embedded(family, design.fixed.values, effects)
        self.design, self.family, self.engine = design, family, engine
        self.wald = test == "wald" or not family.is_linear

    def describe(self, rows: Array, kept: Array) -> tuple[dict[int, Array], Array | None]:
        """The terms' hypotheses, and the coefficients that give the constant 1, if any do."""
        is_whole = len(kept) == len(self.design.fixed.labels)
        return self._at_full_rank if is_whole else self._describe(rows, kept)

    @functools.cached_property
    def _at_full_rank(self) -> tuple[dict[int, Array], Array | None]:
        n_rows, n_columns = self.design.fixed.values.shape
        return self._describe(np.arange(n_rows), np.arange(n_columns))

    def _describe(self, rows: Array, kept: Array) -> tuple[dict[int, Array], Array | None]:
        hypotheses = type_three(self.design, rows, kept)
        if () in self.design.formula.fixed:
            return hypotheses, np.eye(len(kept))[0]
        return hypotheses, combination(self.design.fixed.values[rows][:, kept], np.ones(len(rows)))
