"""How the envelope is distributed over the slow phase: as a histogram, or as moments.

Every metric is a formula on one of the two. Both are sums, so the blocks of a recording add up.
The slow analytic signals and the envelopes have shape (bands, trials, samples), and `kept` marks
the (trials, samples) that count.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from finn.basic import analytic_signal
from finn.core.types import Array

FLAT = 1e-6
"""An envelope that varies by less than this share of its mean varies by rounding alone."""

Variables: TypeAlias = Callable[[Array, Array], Array]
"""Turns (slow or envelopes, kept) into an array of shape (bands, 1 or 2, kept samples)."""


class Histogram(NamedTuple):
    """In each phase bin from -π up, along the last axis: the envelope's sum, and the samples."""

    totals: Array
    counts: Array

    @classmethod
    def of_rows(cls, slow: Array, envelopes: Array, n_bins: int) -> "Histogram":
        """The histogram of each of the (rows, samples)."""
        from finn.cfc import _kernels

        histogram = cls(*np.zeros((2, len(slow), n_bins)))
        _kernels.add_samples(slow, envelopes, *histogram)
        return histogram

    def means(self) -> Array:
        # Differences of running totals can round to just under 0.
        return np.maximum(self.totals, 0) / self.counts


class Moments(NamedTuple):
    """The count, and sums of the phase's cosine c and sine s, the envelope y, and their products.

    Where the envelope gives two variables, z is the second; otherwise it is y again.
    """

    n: Array
    c: Array
    s: Array
    y: Array
    cc: Array
    ss: Array
    yy: Array
    cs: Array
    cy: Array
    sy: Array
    cz: Array
    sz: Array

    @classmethod
    def of_rows(cls, n: Array, c: Array, s: Array, y: Array, z: Array | None = None) -> "Moments":
        """The sums over the last axis."""
        with_y = np.vecdot(c, y), np.vecdot(s, y)
        with_z = with_y if z is None else (np.vecdot(c, z), np.vecdot(s, z))
        return cls._make([n, *_own_sums(c, s, y), *with_y, *with_z])


class Pairings(NamedTuple):
    """Which envelope samples meet each trial's phases. Both have shape (pairings, trials)."""

    partners: Array
    """The trial that gives the envelope. It has as many kept samples."""
    shifts: Array
    """By how many kept samples that envelope is advanced, circularly."""

    @classmethod
    def as_recorded(cls, lengths: Array) -> "Pairings":
        return cls(np.arange(len(lengths))[None], np.zeros((1, len(lengths)), np.int64))


def histograms(
    slow: Array, envelopes: Array, kept: Array, n_bins: int
) -> Callable[[Pairings], Histogram]:
    """A function from pairings to their histograms, as (pairings, phase, amplitude)."""
    from finn.cfc import _kernels

    borders = _trial_borders(kept)
    running = np.empty((borders[-1] + 1, len(envelopes)))
    _kernels.running_totals(envelopes, kept, running)
    counts, first_runs = np.zeros((len(slow), n_bins)), np.empty_like(borders)
    runs = np.empty((len(slow) * borders[-1], 3), np.int32 if borders[-1] < 2**31 else np.int64)
    _kernels.find_runs(slow, kept, counts, runs, first_runs)

    def paired(pairings: Pairings) -> Histogram:
        totals = np.zeros((len(pairings.shifts), counts.size, len(envelopes)))
        _kernels.add_runs(runs, first_runs, running, borders, *pairings, totals)
        return Histogram(totals.reshape(len(totals), *counts.shape, -1).mT, counts[:, None])

    return paired


def moments(slow: Array, fast: Array, kept: Array) -> Callable[[Pairings], Moments]:
    """As `histograms`, from the `Variables` of the phases and of the envelopes."""
    borders = _trial_borders(kept)
    own = _own_sums(slow[:, :1], slow[:, 1:], fast[:, 0])
    slow_trials, fast_trials = (
        np.split(each.reshape(-1, borders[-1]), borders[1:-1], axis=1) for each in (slow, fast)
    )

    def paired(pairings: Pairings) -> Moments:
        sums = np.zeros((len(pairings.shifts), len(slow_trials[0]), len(fast_trials[0])))
        for total, partners, shifts in zip(sums, *pairings, strict=True):
            for trial, partner, shift in zip(slow_trials, partners, shifts, strict=True):
                other, cut = fast_trials[partner], trial.shape[1] - shift
                total += trial[:, :cut] @ other[:, shift:].T
                if shift:
                    total += trial[:, cut:] @ other[:, :shift].T
        c, s = np.moveaxis(sums.reshape(len(sums), len(slow), 2, len(fast), -1), 2, 0)
        return Moments._make([borders[-1], *own, c[..., 0], s[..., 0], c[..., -1], s[..., -1]])

    return paired


def _own_sums(c: Array, s: Array, y: Array) -> list[Array]:
    """The `Moments` from c to cs, which no pairing changes."""
    products = (np.vecdot(first, second) for first, second in ((c, c), (s, s), (y, y), (c, s)))
    return [c.sum(-1), s.sum(-1), y.sum(-1), *products]


def _trial_borders(kept: Array) -> Array:
    return np.concatenate([[0], np.cumsum(kept.sum(axis=1))])


def as_they_are(values: Array, kept: Array) -> Array:
    """The kept samples of (bands, trials, samples), as (bands, 1, kept samples)."""
    samples = values.reshape(len(values), 1, -1)
    return samples if kept.all() else samples.compress(kept.ravel(), axis=-1)


def unit_vectors(analytic: Array, kept: Array) -> Array:
    """The cosine and sine of the phase; both 0 at a sample that has none."""
    samples = as_they_are(analytic, kept)
    vectors, lengths = np.concatenate([samples.real, samples.imag], axis=1), np.abs(samples)
    return np.divide(vectors, lengths, out=vectors, where=lengths > 0)


def envelope_unit_vectors(envelopes: Array, kept: Array) -> Array:
    """The cosine and sine of the envelope's own phase. The envelope is NaN in its gaps."""
    samples = as_they_are(envelopes, kept)
    centred = envelopes - samples.mean(axis=-1, keepdims=True)
    # Trials of a few samples must not be taken for a transposed array: hence the extra axis.
    vectors = unit_vectors(analytic_signal(centred[:, :, None], workers=1, progress=False), kept)
    vectors[_is_flat(samples)] = np.nan
    return vectors


def phase_normal_scores(slow: Array, kept: Array) -> Array:
    return _normal_scores(unit_vectors(slow, kept))


def envelope_normal_scores(envelopes: Array, kept: Array) -> Array:
    samples = as_they_are(envelopes, kept)
    scores = _normal_scores(samples)
    scores[_is_flat(samples)] = np.nan
    return scores


def _normal_scores(values: Array) -> Array:
    """Replace each value by the standard normal quantile of its rank."""
    from scipy.special import ndtri

    n = values.shape[-1]
    scores = np.empty_like(values)
    np.put_along_axis(scores, values.argsort(), ndtri(np.arange(1, n + 1) / (n + 1)), axis=-1)
    return scores


def _is_flat(samples: Array) -> Array:
    return samples.std(axis=-1)[:, 0] <= FLAT * samples.mean(axis=-1)[:, 0]
