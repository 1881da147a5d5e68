"""Thinning a long line to what a screen can show, without losing its peaks."""

import numpy as np

from finn.core.types import Array

# More than a screen or a printed page has pixels across.
COLUMNS = 2000


def extremes(values: Array, group: int) -> Array:
    """Replace each `group` samples of (..., samples) by their least and their greatest."""
    starts = np.arange(0, values.shape[-1], group)
    pairs = [bound.reduceat(values, starts, axis=-1) for bound in (np.fmin, np.fmax)]
    return np.stack(pairs, axis=-1).reshape(*values.shape[:-1], -1)
