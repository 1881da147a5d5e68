"""Running a step that mixes channels, and treats each sample alike, a block at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from finn.core.arrays import compute_dtype
from finn.core.levels import Levels
from finn.core.memory import budget
from finn.core.output import open_output
from finn.core.signal import Rows, Signal
from finn.core.threads import one_blas_thread
from finn.core.types import Array, Precision

# A block as read, as computed, and the copies that a step works on.
_BYTES_PER_VALUE = 48
# Where no file needs long reads, blocks that fit a cache are faster.
_VALUES_IN_A_CACHE = 2**18
_VALUES_IN_A_CHUNK = 2**18


def mix_channels(
    array: Any,
    mix: Callable[[Array], Array],
    *,
    n_outputs: int | None = None,
    stand_ins: Array | None = None,
    out: Any,
    max_memory: float | None,
    precision: Precision,
) -> Any:
    """Apply `mix` to a checked (..., channels, samples) array, and return the filled `out`.

    `mix` gets a block (recordings, channels, samples) that it may overwrite, and returns one with
    `n_outputs` channels, by default as many. `stand_ins` are the channels that a linear `mix` lets
    stand in for each other at a gap. Their offsets stay in the mix, so that a gap makes no step.
    """
    source = Signal(array)
    *leading, n_channels, n_samples = array.shape
    n_outputs = n_outputs or n_channels
    dtype = compute_dtype(array.dtype, precision)
    n_values = budget(max_memory) // _BYTES_PER_VALUE
    if source.in_memory and out is None:
        n_values = min(n_values, max(_VALUES_IN_A_CACHE, 512 * n_channels))

    widest = max(n_channels, n_outputs)
    length = min(n_samples, max(1, n_values // widest))
    groups = list(source.row_groups(n_channels * max(1, n_values // (widest * length))))
    together = groups[0].shape[:-1]
    per_chunk = max(1, _VALUES_IN_A_CHUNK // (length * math.prod(together)))
    chunks = (*together, min(n_outputs, per_chunk), length)
    shape = (*leading, n_outputs, n_samples)
    with open_output(out, shape, dtype, source, chunks) as target, one_blas_thread():
        buffer = np.empty(groups[0].count * length, dtype)  # fresh memory costs more than a mix
        for rows in groups:
            written = Rows((*rows.index[:-1], slice(0, n_outputs)))
            levels = None if stand_ins is None else Levels(source, rows, stand_ins, length)
            for start in range(0, n_samples, length):
                stop = min(start + length, n_samples)
                block = buffer[: rows.count * (stop - start)].reshape(rows.count, -1)
                block[:] = source.read(rows, start, stop)
                part = block.reshape(-1, n_channels, stop - start)
                with np.errstate(invalid="ignore"):  # an infinite sample is a gap
                    mixed = levels.mixed(mix, part, start) if levels else mix(part)
                    target.write(written, start, mixed)
    return target.array


def as_index(rows: Array) -> Array | slice:
    """A slice where the `rows` allow one, as it saves a copy."""
    return slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
