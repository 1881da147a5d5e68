"""Stretches in which a recorder stored a constant in place of a signal."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from finn.core.arrays import true_runs
from finn.core.signal import Signal
from finn.core.types import Array

# No live signal holds one value for this many seconds and this many samples.
SHORTEST_DROPOUT = 0.1
_FEWEST_HELD = 16
_VALUES_READ_AT_ONCE = 2**15


def fewest_held(fs: float) -> int:
    """The number of equal samples in a row that makes a dropout."""
    return max(_FEWEST_HELD, round(SHORTEST_DROPOUT * fs))


def dropouts(data: Array, fewest: int) -> Array:
    """A mask of the stretches of `fewest` equal samples or more in (..., samples)."""
    repeats = np.zeros(data.shape, bool)
    np.equal(data[..., :-1], data[..., 1:], out=repeats[..., :-1])
    lost = np.zeros(data.size, bool)
    if repeats.any():
        runs = true_runs(repeats.ravel())  # each row ends in False, so no run joins two rows
        for start, stop in runs[runs[:, 1] - runs[:, 0] + 1 >= fewest]:
            lost[start : stop + 1] = True
    return lost.reshape(data.shape)


def live_span(data: Any, fs: float) -> slice:
    """The slice of (channels, samples) without the constant padding at either end.

    An array on disk is read from both ends, only as far as the padding goes.
    """
    signal = Signal(data)
    n_steps = signal.n_samples - 1
    length = max(1, _VALUES_READ_AT_ONCE // signal.n_rows)
    starts = range(0, n_steps, length)
    early = _first_movement(signal, starts, length)
    if not early.size:
        return slice(None)
    first, last = early[0], _first_movement(signal, reversed(starts), length)[-1]
    # A coarse converter can repeat a sample or two by chance, but not on all channels for long.
    least = max(3, round(0.02 * fs))
    start = first + 1 if first >= least else 0
    stop = last + 1 if n_steps - last > least else signal.n_samples
    return slice(int(start), int(stop)) if start < stop else slice(None)


def _first_movement(signal: Signal, starts: Iterable[int], length: int) -> Array:
    """The samples at which any channel changes, in the first of the blocks that has a change."""
    rows = next(signal.row_groups(signal.n_rows))
    for start in starts:
        block = signal.read(rows, start, min(start + length + 1, signal.n_samples))
        moves = (block[:, 1:] != block[:, :-1]) & np.isfinite(block[:, 1:])
        if moves.any():
            return start + np.flatnonzero(moves.any(axis=0))
    return np.empty(0, np.intp)
