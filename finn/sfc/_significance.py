"""p-values from surrogates. The observed value counts as one of them, so p is never 0."""

import numpy as np

from finn.core.types import Array


class Tally:
    """Counts how often surrogates reach the `observed` (..., pair) statistic of `tested` pairs."""

    def __init__(self, observed: Array, tested: Array) -> None:
        self._bar = np.where(tested, _lowered(observed), np.nan)
        self._tested = ~np.isnan(self._bar)
        self._reached = np.ones(observed.shape, np.int32)
        self._defined = np.ones(observed.shape, np.int32)
        self.maxima: list[float] = []

    def add(self, surrogate: Array) -> None:
        defined = self._tested & ~np.isnan(surrogate)
        self._reached += surrogate >= self._bar
        self._defined += defined
        self.maxima.append(float(surrogate.max(where=defined, initial=-np.inf)))

    def p(self) -> Array:
        return np.where(self._tested, self._reached / self._defined, np.nan)


def corrected_p(observed: Array, p: Array, maxima: Array) -> Array:
    """The share of surrogates whose largest statistic, anywhere, reaches each observed one."""
    below = np.searchsorted(np.sort(maxima), _lowered(observed))
    corrected = (1 + len(maxima) - below) / (1 + len(maxima))
    return np.maximum(corrected.astype(p.dtype), p)  # which also carries NaN over


def _lowered(observed: Array) -> Array:
    """A surrogate that ties, but was summed in another order, must still count."""
    slack = np.finfo(observed.dtype).eps ** 0.75
    return observed * (1 - slack * np.sign(observed))
