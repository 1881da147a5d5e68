"""Running a step that mixes channels, and treats each sample alike, a block at a time."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from finn.core.arrays import bridge_gaps, compute_dtype, finite_mean
from finn.core.memory import budget
from finn.core.output import open_output
from finn.core.signal import Rows, Signal
from finn.core.threads import one_blas_thread
from finn.core.types import Array, Precision

# For the block as it is read and as it is computed, and for the copies that a step makes.
_BYTES_PER_VALUE = 48
# Where no file needs long reads, blocks that fit a cache are faster.
_VALUES_IN_A_CACHE = 2**18
_VALUES_IN_A_CHUNK = 2**18

# Offsets drift, so each is estimated as the means over successive cells of samples.
_SHORTEST_CELL = 256
_MOST_CELLS = 4096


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
            levels = None if stand_ins is None else _Levels(source, rows, stand_ins, length)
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


class _Levels:
    """The slow DC offsets of `channels`, kept in a mix so that a gap in one makes no step.

    They take a pass over the data, in blocks of about `length`, once the first gap needs them.
    """

    def __init__(self, source: Signal, rows: Rows, channels: Array, length: int) -> None:
        self._source, self._rows, self._channels, self._length = source, rows, channels, length
        self._cell = max(_SHORTEST_CELL, -(-source.n_samples // _MOST_CELLS))

    def mixed(self, mix: Callable[[Array], Array], block: Array, start: int) -> Array:
        """`mix` of a (recordings, channels, samples) block, with the offsets bridged at gaps."""
        has_gap = ~np.isfinite(block.sum(axis=-1)[:, self._channels])
        if not has_gap.any():
            return mix(block)
        missing = ~np.isfinite(block[:, self._channels])
        gaps = np.flatnonzero((missing.any(axis=1) & ~missing.all(axis=1)).any(axis=0))
        if not gaps.size or self._of_cells is None:
            return mix(block)
        last = self._of_cells.shape[-1] - 1
        place = ((start + gaps + 0.5) / self._cell - 0.5).clip(0, last)
        before = self._of_cells[..., place.astype(int)]
        after = self._of_cells[..., np.ceil(place).astype(int)]
        levels = np.zeros((*block.shape[:2], len(gaps)))
        levels[:, self._channels] = before + place % 1 * (after - before)
        at_gaps = mix(block[..., gaps] - levels) + mix(levels)
        mixed = mix(block)
        mixed[..., gaps] = at_gaps
        return mixed

    @cached_property
    def _of_cells(self) -> Array | None:
        """The offsets as (recordings, channels, cells), or None if no channel has one."""
        means, spread = self._survey()
        # What all channels share is no offset. Its steps can be followed past a channel's gap.
        steps = finite_mean(np.diff(means, prepend=means[..., :1]), axis=1)
        means -= np.nancumsum(steps, axis=-1)[:, None]
        means -= finite_mean(finite_mean(means, axis=-1), axis=-1)[:, None, None]
        has_offset = finite_mean(means**2, axis=-1) > spread**2
        if not has_offset.any():
            return None
        for recording in means:
            bridge_gaps(recording)
        return np.where(
            has_offset[..., None].any(axis=1, keepdims=True) | np.isnan(means), means, 0
        )

    def _survey(self) -> tuple[Array, Array]:
        """The mean of each cell, and each channel's usual deviation within a cell."""
        source, n_channels = self._source, self._source.row_shape[-1]
        shape = self._rows.count // n_channels, n_channels, -(-source.n_samples // self._cell)
        sums, counts = np.zeros((2, *shape))
        high, low = np.full((2, *shape), np.nan)
        for start in range(0, source.n_samples, self._length):
            stop = min(start + self._length, source.n_samples)
            block = source.read(self._rows, start, stop).reshape(*shape[:2], -1)
            cells = np.arange(start // self._cell, (stop - 1) // self._cell + 1)
            edges, present = (cells * self._cell - start).clip(min=0), np.isfinite(block)
            block = np.where(present, block, np.nan)
            counts[..., cells] += np.add.reduceat(present, edges, axis=-1)
            high[..., cells] = np.fmax(high[..., cells], np.fmax.reduceat(block, edges, axis=-1))
            low[..., cells] = np.fmin(low[..., cells], np.fmin.reduceat(block, edges, axis=-1))
            block[~present] = 0
            sums[..., cells] += np.add.reduceat(block, edges, axis=-1, dtype=float)
        spread = finite_mean(high - low, axis=-1) / 4
        return (sums / counts)[:, self._channels], spread[:, self._channels]
