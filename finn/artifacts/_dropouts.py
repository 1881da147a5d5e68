"""Stretches in which a recorder stored a constant in place of a signal."""

import numpy as np

from finn.core.arrays import true_runs
from finn.core.types import Array

# No live signal holds one value for this many seconds and this many samples.
SHORTEST_DROPOUT = 0.1
_FEWEST_HELD = 16


def fewest_held(fs: float) -> int:
    """The samples in the shortest dropout."""
    return max(_FEWEST_HELD, round(SHORTEST_DROPOUT * fs))


def live_span(data: Array, fs: float) -> slice:
    """The samples of (channels, samples) between leading and trailing padding on all channels."""
    moving = np.zeros(data.shape[1] - 1, bool)
    for row in data:
        moving |= (row[1:] != row[:-1]) & np.isfinite(row[1:])
    steps = np.flatnonzero(moving)
    if not steps.size:
        return slice(None)
    # A coarse converter can repeat a sample or two by chance, but not on all channels for long.
    least = max(3, round(0.02 * fs))
    start = steps[0] + 1 if steps[0] >= least else 0
    stop = steps[-1] + 1 if len(moving) - steps[-1] > least else data.shape[1]
    return slice(int(start), int(stop)) if start < stop else slice(None)


def dropouts(data: Array, fewest: int) -> Array:
    """A mask of the constant stretches of `fewest` samples or more in (channels, samples)."""
    lost = np.zeros(data.shape, bool)
    for row, marks in zip(data, lost, strict=True):
        runs = true_runs(row[1:] == row[:-1])
        for start, stop in runs[runs[:, 1] - runs[:, 0] + 1 >= fewest]:
            marks[start : stop + 1] = True
    return lost


def mark_dropouts(data: Array, fs: float) -> None:
    """Overwrite constant stretches with NaN. A wholly flat channel is left as it is."""
    lost = dropouts(data, fewest_held(fs))
    data[lost & ~lost.all(axis=1, keepdims=True)] = np.nan
