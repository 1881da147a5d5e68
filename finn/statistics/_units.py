"""Taking the unit and the mean out of a response, as both engines have absolute tolerances."""

import math
from dataclasses import dataclass

import numpy as np

from finn.core.types import Array
from finn.statistics._families import Family


@dataclass(frozen=True)
class Standardised:
    """The user's linear predictor is ``gain * predictor + shift``."""

    response: Array
    offset: Array
    unit: float = 1.0
    """What the response was divided by."""
    gain: float = 1.0
    shift: float = 0.0


def standardise(response: Array, offset: Array, family: Family, can_shift: bool) -> Standardised:
    """`can_shift` is whether the fixed effects can take up a constant."""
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
    """Dividing by it rounds nothing."""
    return 2.0 ** round(math.log2(size or 1))
