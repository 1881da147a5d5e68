"""The compiled loop of the search for bad stretches."""

import numpy as np

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def range_and_roughness(samples: Array, first: int, step: int, levels: Array) -> None:
    """Measure (channels, samples) in windows of two steps, from sample `first` on, without gaps."""
    for channel, window in np.ndindex(levels.shape[:2]):
        start = first + window * step
        values = samples[channel, max(0, start) : start + 2 * step]
        high, low, previous, squares, count = -np.inf, np.inf, np.nan, 0.0, 0
        for value in values:
            if np.isfinite(value):
                high, low = max(high, value), min(low, value)
                if np.isfinite(previous):
                    squares += (value - previous) ** 2
                    count += 1
            previous = value
        levels[channel, window, 0] = high - low
        levels[channel, window, 1] = np.sqrt(squares / max(1, count))
