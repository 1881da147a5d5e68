"""The averages that metrics are made of, for some pairs. Arrays are (freq, pair) or (pair,)."""

from functools import cached_property

import numpy as np

from finn.core.types import Array
from finn.sfc._observations import Observations
from finn.sfc._sums import Sums


class Cross:
    """A pair is NaN where one of its channels is flat, or where too few observations are left."""

    def __init__(self, sums: Sums, freqs: slice, pairs: slice, source: Observations) -> None:
        self._sums, self._pairs = sums, pairs
        self.freqs, self.source = freqs, source
        self.counts: Array = sums.counts[pairs]
        self.real, self.imag, self.absolute = sums.cross[:, freqs, pairs]
        """The sums of Re S, Im S and |Im S|."""
        self.power: Array = sums.power[:, freqs, pairs]
        self.phases: Array = sums.phases[:, freqs, pairs]
        self.envelopes: Array = sums.envelopes[:, freqs, pairs]
        self.jackknife: Array = sums.jackknife[:, pairs]

    def at_all_freqs(self) -> "Cross":
        return Cross(self._sums, slice(None), self._pairs, self.source)

    @cached_property
    def scale(self) -> Array:
        scale = np.sqrt(self.power[0] * self.power[1])
        return np.where((scale > 0) & (self.counts * self.source.n_tapers > 1), scale, np.nan)

    @cached_property
    def coherency(self) -> Array:
        values = np.empty(self.real.shape, complex)
        np.divide(self.real, self.scale, out=values.real)
        np.divide(self.imag, self.scale, out=values.imag)
        values.imag[self.lagless] = 0
        return values

    @cached_property
    def rounding(self) -> Array:
        """The error that rounding can have left in the coherency."""
        return np.sqrt(self._sums.noise[:, None, self._pairs] / self.power).sum(axis=0)

    @cached_property
    def lagless(self) -> Array:
        """Where Im S is nothing but rounding error, as between copies of one signal."""
        return self.absolute <= self.rounding * self.scale

    def where_defined(self, values: Array, counts: Array | None = None, least: int = 2) -> Array:
        """Keep a metric that compares observations with each other only where there are enough."""
        enough = (self.counts if counts is None else counts) >= least
        return np.where(enough & ~np.isnan(self.scale), values, np.nan)

    def lag_index(self, values: Array) -> Array:
        """As `where_defined`, and 0 instead of a ratio of rounding errors."""
        return self.where_defined(np.where(self.lagless, 0, values))
