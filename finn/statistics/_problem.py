"""What an engine is given, and what it gives back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from finn.core.types import Array
from finn.statistics._families import Family

if TYPE_CHECKING:
    from finn.statistics._robust import RobustTest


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
    robust: "RobustTest | None"
    """The test that takes the place of the engine's own."""


class Inference(NamedTuple):
    """The estimates and their tests, with a last axis of cells where there are several."""

    beta: Array
    se: Array
    df: Array
    """Infinite for a z-test, and NaN where there is no test."""
    tests: Array
    """(hypotheses, 2): the statistic and the denominator's df, which is infinite for χ²."""

    def single(self) -> "Inference":
        return Inference(*(array[..., 0] for array in self))


@dataclass(frozen=True)
class Solution:
    inference: Inference
    covariances: list[Array]
    dispersion: float
    converged: bool
    singular: bool
    notes: list[str]
