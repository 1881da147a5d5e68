"""What an engine is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from finn.core.types import Array
from finn.statistics._families import Family
from finn.statistics._robust import Inference, RobustTest


@dataclass(frozen=True)
class Grouping:
    members: Array
    """For each row, the index of its group. Every index has rows."""
    effects: Array
    """(rows, effects), of full rank. These effects are correlated."""


@dataclass(frozen=True)
class Problem:
    """A model without its response."""

    family: Family
    fixed: Array
    """(rows, coefficients), of full rank."""
    random: list[Grouping]
    hypotheses: list[Array]
    """Each is (df, coefficients), and states ``hypothesis @ (beta - null) == 0``."""
    wald: bool
    """Whether to test them by χ² and not by F."""
    is_sequential: bool
    """Whether they are stated as by `sequential`, and so depend on the rows."""
    robust: RobustTest | None
    """The test that takes the place of the engine's own."""


@dataclass(frozen=True)
class Solution:
    inference: Inference
    covariances: list[Array]
    dispersion: float
    converged: bool
    singular: bool
    notes: list[str]


# Takes the response, the offset and the null. Raises ValueError when the fit fails.
Solver: TypeAlias = Callable[[Array, Array, Array], Solution]
