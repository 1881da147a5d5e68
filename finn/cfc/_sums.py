"""The sums that metrics are made of, for any pairing of the phases with the envelopes.

The slow analytic signals and the envelopes have shape (bands, trials, samples), and `kept` marks
the (trials, samples) that count. Sums from several blocks of a recording can be added up.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from finn.core.types import Array

Features = Callable[[Array, Array], Array]
"""Turns (slow or envelopes, kept) into an array of shape (bands, features, kept samples)."""


class Pairings(NamedTuple):
    """Which envelope samples meet each trial's phases. Both have shape (pairings, trials)."""

    partners: Array
    """The trial that gives the envelope. It has as many kept samples."""
    shifts: Array
    """By how many kept samples that envelope is advanced, circularly."""

    @classmethod
    def as_recorded(cls, lengths: Array) -> "Pairings":
        return cls(np.arange(len(lengths))[None], np.zeros((1, len(lengths)), np.int64))

    def part(self, which: slice) -> "Pairings":
        return Pairings(self.partners[which], self.shifts[which])


class Sums(Protocol):
    fixed: Array
    """The sums that no pairing changes; they broadcast to (phase, amplitude, sums)."""

    def paired(self, pairings: Pairings) -> Array:
        """The other sums, with shape (pairings, phase, amplitude, sums)."""


class BinSums:
    """Fixed: the samples in each phase bin, from -π up. Paired: the envelope's sum there."""

    def __init__(self, slow: Array, envelopes: Array, kept: Array, *, n_bins: int) -> None:
        from finn.cfc import _kernels

        self._borders = _trial_borders(kept)
        n_kept = self._borders[-1]
        self._totals = np.empty((n_kept + 1, len(envelopes)))
        _kernels.running_totals(envelopes, kept, self._totals)

        counts = np.zeros((len(slow), n_bins))
        self._runs = np.empty((len(slow) * n_kept, 3), np.int32 if n_kept < 2**31 else np.int64)
        self._first_runs = np.empty_like(self._borders)
        _kernels.find_runs(slow, kept, counts, self._runs, self._first_runs)
        self.fixed = counts[:, None]

    def paired(self, pairings: Pairings) -> Array:
        from finn.cfc import _kernels

        n_phases, _, n_bins = self.fixed.shape
        sums = np.zeros((len(pairings.shifts), n_phases * n_bins, self._totals.shape[1]))
        _kernels.add_runs(
            self._runs, self._first_runs, self._totals, self._borders, *pairings, sums
        )
        return sums.reshape(len(sums), n_phases, n_bins, -1).swapaxes(2, 3)


class ProductSums:
    """Sums for two features (c, s) of the phase, and features (y, ...) of the envelope.

    Fixed: the `moments`. Paired: each envelope feature times c, then each times s.
    """

    def __init__(
        self,
        slow: Array,
        envelopes: Array,
        kept: Array,
        *,
        of_phase: Features,
        of_envelope: Features,
    ) -> None:
        self._borders = _trial_borders(kept)
        self._slow, self._fast = of_phase(slow, kept), of_envelope(envelopes, kept)
        cos, sin = self._slow[:, :1], self._slow[:, 1:]
        self.fixed = moments(cos, sin, self._fast[:, 0], self._borders[-1])

    def paired(self, pairings: Pairings) -> Array:
        slow, fast = (each.reshape(-1, each.shape[-1]) for each in (self._slow, self._fast))
        sums = np.zeros((len(pairings.shifts), len(slow), len(fast)))
        slow_trials, fast_trials = (np.split(each, self._borders[1:-1], 1) for each in (slow, fast))
        for total, partners, shifts in zip(sums, *pairings, strict=True):
            for own, partner, shift in zip(slow_trials, partners, shifts, strict=True):
                other, cut = fast_trials[partner], own.shape[1] - shift
                total += own[:, :cut] @ other[:, shift:].T
                if shift:
                    total += own[:, cut:] @ other[:, :shift].T
        grid = len(sums), len(self._slow), len(self._fast)
        return sums.reshape(*grid[:2], 2, grid[2], -1).swapaxes(2, 3).reshape(*grid, -1)


def moments(c: Array, s: Array, y: Array, count: Array) -> Array:
    """Replace the last axis by the count and the sums of c, s, y, c², s², y² and cs."""
    products = (np.vecdot(first, second) for first, second in ((c, c), (s, s), (y, y), (c, s)))
    return np.stack(np.broadcast_arrays(count, c.sum(-1), s.sum(-1), y.sum(-1), *products), -1)


def _trial_borders(kept: Array) -> Array:
    return np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
