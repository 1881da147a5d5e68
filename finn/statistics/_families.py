"""Distributions of the response, their links, the values they can take, and their units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.types import Array
from finn.statistics._algebra import independent_columns

FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson", "gamma"]
# The first is the default.
_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "cauchit"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("log", "inverse", "identity"),
}
_VARIANCES: dict[str, Callable[[Array], Array]] = {
    "gaussian": np.ones_like,
    "binomial": lambda mean: mean * (1 - mean),
    "poisson": lambda mean: mean,
    "gamma": np.square,
}
_TINY = 1e-13


@dataclass(frozen=True)
class Family:
    name: str
    link: str

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def has_unit(self) -> bool:
        """Whether the response is a measurement, with a spread of its own, and not a count."""
        return self.name in ("gaussian", "gamma")

    def linearised(self, response: Array, predictor: Array) -> tuple[Array, Array]:
        """The working residuals and weights of reweighted least squares, at a linear predictor."""
        mean, slope = _inverse_link(self.link, predictor)
        if (self.name, self.link) == ("gamma", "log"):
            # The observed curvature: the expected one is too large if the formula lacks a slope.
            return 1 - mean / response, response / mean
        trials: Array | float = 1.0
        if response.ndim == 2:
            trials = response.sum(axis=1)
            response = response[:, 0] / trials
        variance = np.maximum(_VARIANCES[self.name](mean), _TINY)
        return (response - mean) / slope, trials * slope**2 / variance

    def check(self, response: Array) -> None:
        """Refuse values that the family cannot have. Successes and failures are (rows, 2)."""
        if self.name == "gamma":
            wrong, allowed = response <= 0, "above 0"
        elif self.name == "binomial" and response.ndim == 1:
            wrong = (response != 0) & (response != 1)
            allowed = "0 or 1, or be given as cbind(successes, failures)"
        else:
            wrong = ((response < 0) | (response != response.round())) & (not self.has_unit)
            allowed = "counts: whole numbers, at least 0"
        if np.any(wrong):
            raise ValueError(
                f"A {self.name} response must be {allowed}; got {response[wrong][0]:g}."
            )
        if (response == response[0]).all():
            raise ValueError("The response has the same value in every row.")

    def is_separated(self, matrix: Array, response: Array) -> bool:
        """Whether the likelihood rises without end along some combination of the columns.

        An engine then stops anywhere, with a huge estimate and a p-value near 1 (Konis 2007).
        """
        if self.name == "binomial":
            successes, failures = (response, 1 - response) if response.ndim == 1 else response.T
            side = (failures == 0) * 1 - (successes == 0)
        elif (self.name, self.link) == ("poisson", "log"):
            side = (response == 0) * -1
        else:
            return False
        if len(independent_columns(matrix[side == 0])) == matrix.shape[1]:
            return False
        from scipy.optimize import linprog

        distinct = np.unique(np.column_stack([side, matrix]), axis=0)
        side, matrix = distinct[:, 0], distinct[:, 1:]
        pushed, pinned = side[side != 0, None] * matrix[side != 0], matrix[side == 0]
        zeros = np.zeros(len(pushed)), np.zeros(len(pinned))
        best = linprog(-pushed.sum(axis=0), -pushed, zeros[0], pinned, zeros[1], bounds=(-1, 1))
        return bool(best.success and best.fun < -1e-6)


def _inverse_link(link: str, x: Array) -> tuple[Array, Array]:
    """The mean at the linear predictor `x`, and its derivative."""
    from scipy import special

    match link:
        case "identity":
            return x, np.ones_like(x)
        case "inverse":
            return 1 / x, -1 / x**2
        case "sqrt":
            return x**2, 2 * x
        case "log":
            return np.exp(x), np.exp(x)
        case "logit":
            mean, slope = special.expit(x), special.expit(x) * special.expit(-x)
        case "probit":
            mean, slope = special.ndtr(x), np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
        case "cloglog":
            mean, slope = -np.expm1(-np.exp(x)), np.exp(x - np.exp(x))
        case _:  # cauchit
            mean, slope = 0.5 + np.arctan(x) / math.pi, 1 / (math.pi * (1 + x**2))
    return mean.clip(_TINY, 1 - _TINY), np.maximum(slope, _TINY)


def checked_family(name: str, link: str | None) -> Family:
    name = checks.choice("family", name.lower() if isinstance(name, str) else name, _LINKS)
    link = _LINKS[name][0] if link is None else link
    return Family(name, checks.choice(f"The {name} link", link, _LINKS[name]))


@dataclass(frozen=True)
class Standardised:
    """A response without its unit. The user's linear predictor is ``gain * predictor + shift``."""

    response: Array
    offset: Array
    unit: float = 1.0
    """What the response was divided by."""
    gain: float = 1.0
    shift: float = 0.0


def standardise(response: Array, offset: Array, family: Family, can_shift: bool) -> Standardised:
    """Take out the unit and the mean, as both engines have absolute tolerances.

    `can_shift` is whether the fixed effects can take up a constant.
    """
    if family.is_linear:
        response = response - offset
        shift = response.sum() / len(response) if can_shift else 0.0
        unit = _power_of_two((response.max() - response.min()) / 4)
        return Standardised((response - shift) / unit, np.zeros_like(offset), unit, unit, shift)
    if not family.has_unit or (family.link == "log" and not can_shift):
        return Standardised(response, offset)
    unit = _power_of_two(np.abs(response).mean())
    if family.link == "log":
        return Standardised(response / unit, offset, unit, shift=np.log(unit))
    gain = unit if family.link == "identity" else 1 / unit
    return Standardised(response / unit, offset / gain, unit, gain)


def _power_of_two(size: float) -> float:
    """The nearest power of two, since dividing by one rounds nothing."""
    return 2.0 ** round(math.log2(size or 1))
