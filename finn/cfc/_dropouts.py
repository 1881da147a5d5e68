"""Dropouts that filtering, resampling or interpolation has left not quite flat.

In one the slow phase stands still while the envelope is 0. A few phase bins would sink, and noise
would look strongly coupled.
"""

import numpy as np

from finn.core.arrays import true_runs
from finn.core.types import Array

# No rhythm stays under this share of its mean size for long.
_SILENT = 0.01


def dropouts(slow: Array, least: float) -> Array:
    """Mark where (bands, trials, samples) are silent in every band, for over `least` samples."""
    lost = np.ones(slow.shape[1:], bool)
    for band in slow:
        size = np.abs(band)
        lost &= size <= _SILENT * size.mean(where=np.isfinite(size))
        for trial in np.flatnonzero(lost.any(axis=1)):
            runs = true_runs(lost[trial])
            lost[trial] = False
            for start, stop in runs[runs[:, 1] - runs[:, 0] > least]:
                lost[trial, start:stop] = True
        if not lost.any():
            break
    return lost
