"""The loops behind phase histograms. Importing this module loads Numba.

A phase stays in one bin for a run of samples, and the envelope's sum over a run is the difference
of two running totals. So a shifted histogram costs one step for each run, not for each sample.
"""

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def running_totals(envelopes: Array, kept: Array, totals: Array) -> None:
    """Set totals[k, band] to the sum of envelopes[band] over the first k kept samples."""
    totals[0] = 0
    done = 0
    for trial in range(kept.shape[0]):
        for sample in range(kept.shape[1]):
            if kept[trial, sample]:
                for band in range(len(envelopes)):
                    totals[done + 1, band] = totals[done, band] + envelopes[band, trial, sample]
                done += 1


@compiled
def find_runs(slow: Array, kept: Array, counts: Array, runs: Array, first_runs: Array) -> None:
    """Fill runs with (start, stop, slot), where slot is the place in counts[band, bin].

    Positions count a trial's kept samples, and first_runs[trial] is where its runs begin. The
    bands' runs are merged in the order of time, so that one sweep of the totals serves them all.
    """
    n_bands, n_bins = counts.shape
    turns_back = np.exp(-1j * np.linspace(-np.pi, np.pi, n_bins + 1))
    starts, bins = np.zeros(n_bands, np.int64), np.zeros(n_bands, np.int64)
    n_runs = 0
    for trial in range(kept.shape[0]):
        first_runs[trial] = n_runs
        position = 0
        for sample in range(kept.shape[1] + 1):
            ended = sample == kept.shape[1]
            if not (ended or kept[trial, sample]):
                continue
            for band in range(n_bands):
                was = bins[band]
                now = -1 if ended else _bin_of(slow[band, trial, sample], was, turns_back)
                if position and now != was:
                    runs[n_runs, 0], runs[n_runs, 1] = starts[band], position
                    runs[n_runs, 2] = band * n_bins + was
                    counts[band, was] += position - starts[band]
                    starts[band] = position
                    n_runs += 1
                bins[band] = now
            position += 1
        starts[:], bins[:] = 0, 0
    first_runs[-1] = n_runs


@compiled
def _bin_of(analytic: complex, previous: int, turns_back: Array) -> int:
    """A sample's phase bin. It tries the previous one and the next before a slow arctangent."""
    n_bins = len(turns_back) - 1
    for guess in range(previous, min(previous + 2, n_bins)):
        if (analytic * turns_back[guess]).imag > 0 > (analytic * turns_back[guess + 1]).imag:
            return guess
    turns = np.arctan2(analytic.imag, analytic.real) / (2 * np.pi) + 0.5
    return min(int(turns * n_bins), n_bins - 1)


@compiled
def add_runs(
    runs: Array,
    first_runs: Array,
    totals: Array,
    borders: Array,
    partners: Array,
    shifts: Array,
    sums: Array,
) -> None:
    """Add to sums[pairing, slot, band] each run of the partner's circularly shifted envelope."""
    for pairing in range(partners.shape[0]):
        into = sums[pairing]
        for trial in range(partners.shape[1]):
            first, end = borders[partners[pairing, trial]], borders[partners[pairing, trial] + 1]
            offset = first + shifts[pairing, trial]
            for run in range(first_runs[trial], first_runs[trial + 1]):
                start, stop, slot = runs[run, 0] + offset, runs[run, 1] + offset, runs[run, 2]
                if start >= end:
                    start, stop = start - end + first, stop - end + first
                if stop > end:
                    for band in range(totals.shape[1]):
                        into[slot, band] += totals[stop - end + first, band] - totals[first, band]
                    stop = end
                for band in range(totals.shape[1]):
                    into[slot, band] += totals[stop, band] - totals[start, band]


@compiled
def add_samples(slow: Array, envelopes: Array, totals: Array, counts: Array) -> None:
    """Add (rows, samples) to totals[row, bin] and counts[row, bin]."""
    turns_back = np.exp(-1j * np.linspace(-np.pi, np.pi, totals.shape[1] + 1))
    for row in range(slow.shape[0]):
        now = 0
        for sample in range(slow.shape[1]):
            now = _bin_of(slow[row, sample], now, turns_back)
            totals[row, now] += envelopes[row, sample]
            counts[row, now] += 1
