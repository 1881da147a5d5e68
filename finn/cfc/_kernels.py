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
def find_runs(phases: Array, kept: Array, counts: Array, runs: Array, first_runs: Array) -> None:
    """Fill runs with (start, stop, slot), where slot is the place in counts[band, bin].

    Positions count a trial's kept samples, and first_runs[trial] is where its runs begin. The
    bands' runs are merged in the order of time, so that one sweep of the totals serves them all.
    """
    n_bands, n_bins = counts.shape
    slot_counts = counts.reshape(-1)
    starts, slots = np.zeros(n_bands, np.int64), np.zeros(n_bands, np.int64)
    n_runs = 0
    for trial in range(kept.shape[0]):
        first_runs[trial] = n_runs
        position = 0
        for sample in range(kept.shape[1] + 1):
            ended = sample == kept.shape[1]
            if not (ended or kept[trial, sample]):
                continue
            for band in range(n_bands):
                slot = -1
                if not ended:
                    turns = (phases[band, trial, sample] + np.pi) * (0.5 / np.pi)
                    slot = band * n_bins + min(int(turns * n_bins), n_bins - 1)
                if position == 0:
                    starts[band], slots[band] = 0, slot
                elif slot != slots[band]:
                    runs[n_runs, 0], runs[n_runs, 1] = starts[band], position
                    runs[n_runs, 2] = slots[band]
                    slot_counts[slots[band]] += position - starts[band]
                    starts[band], slots[band] = position, slot
                    n_runs += 1
            position += 1
    first_runs[-1] = n_runs


@compiled
def add_runs(runs: Array, totals: Array, shift: int, sums: Array) -> None:
    """Add each run to sums[slot, band], reading one trial's totals circularly from `shift` on."""
    length = len(totals) - 1
    for run in range(len(runs)):
        start, stop = runs[run, 0] + shift, runs[run, 1] + shift
        if start >= length:
            start, stop = start - length, stop - length
        into = sums[runs[run, 2]]
        if stop > length:
            _add_difference(into, totals[stop - length], totals[0])
            stop = length
        _add_difference(into, totals[stop], totals[start])


@compiled
def add_pairings(
    runs: Array,
    first_runs: Array,
    totals: Array,
    borders: Array,
    partners: Array,
    shifts: Array,
    sums: Array,
) -> None:
    """`add_runs` for each pairing and trial, into sums[pairing]."""
    for pairing in range(partners.shape[0]):
        for trial in range(partners.shape[1]):
            partner = partners[pairing, trial]
            add_runs(
                runs[first_runs[trial] : first_runs[trial + 1]],
                totals[borders[partner] : borders[partner + 1] + 1],
                shifts[pairing, trial],
                sums[pairing],
            )


@compiled
def _add_difference(into: Array, later: Array, earlier: Array) -> None:
    for band in range(len(into)):
        into[band] += later[band] - earlier[band]
