"""The offsets of channels, which must stay in a mix while a channel has a gap."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.signal import Rows, Signal
from finn.core.types import Array

# A level is the mean over a cell of samples. It is followed from cell to cell, as offsets drift.
_SHORTEST_CELL = 256
_MOST_CELLS = 4096


class Levels:
    """The slow levels of some `channels` in the recordings of `rows`.

    They take a pass over the data, in blocks of about `length`, once the first gap needs them.
    """

    def __init__(self, source: Signal, rows: Rows, channels: Array, length: int) -> None:
        self._source, self._rows, self._channels, self._length = source, rows, channels, length
        self._cell = max(_SHORTEST_CELL, -(-source.n_samples // _MOST_CELLS))

    def mixed(self, mix: Callable[[Array], Array], block: Array, start: int) -> Array:
        """`mix` of a (recordings, channels, samples) block: of its levels, and of the rest."""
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
        """(recordings, channels, cells), bridged over gaps. None if no channel has an offset."""
        means, spread = self._survey()
        # What all channels share is no offset. Its steps can be followed past a channel's gap.
        steps = finite_mean(np.diff(means, prepend=means[..., :1]), axis=1)
        means -= np.nancumsum(steps, axis=-1)[:, None]
        means -= finite_mean(finite_mean(means, axis=-1), axis=-1)[:, None, None]
        has_offset = finite_mean(means**2, axis=-1) > spread**2
        if not has_offset.any():
            return None
        cells = np.arange(means.shape[-1])
        for row in means.reshape(-1, len(cells)):
            if (known := np.isfinite(row)).any():
                row[:] = np.interp(cells, cells[known], row[known])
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
