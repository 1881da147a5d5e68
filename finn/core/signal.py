"""Any array-like seen as rows of samples, read and written a block at a time."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import chunks_of, time_series
from finn.core.memory import memory_map_of, release_pages
from finn.core.threads import run_tasks
from finn.core.types import Array, ArrayLike

# Data moves to and from disk in slabs of this size, and is transposed in pieces that fit a cache.
_SLAB_BYTES = 4 * 2**20
_TRANSPOSE_BYTES = 2**17


@dataclass(frozen=True)
class Rows:
    """A rectangular group of rows: one slice for each axis other than time."""

    index: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.index)

    @property
    def count(self) -> int:
        return math.prod(self.shape)


class Signal:
    """An array in memory or on disk, with time along `axis`."""

    def __init__(self, array: Any, axis: int = -1) -> None:
        shape = tuple(array.shape)
        self.array = array
        self.axis = axis % len(shape)
        self.n_samples: int = shape[self.axis]
        self.row_shape: tuple[int, ...] = shape[: self.axis] + shape[self.axis + 1 :]
        self.n_rows = math.prod(self.row_shape)
        self.in_memory = isinstance(array, np.ndarray) and memory_map_of(array) is None
        self._reading = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Dask sends signals to other processes, and a lock cannot be pickled."""
        return Signal, (self.array, self.axis)

    @classmethod
    def checked(cls, data: ArrayLike, axis: int = -1) -> "Signal":
        """Check a user's ``data`` and ``axis`` arguments."""
        axis = checks.integer("axis", axis, least=None)
        return cls(time_series(data, axis=axis), axis)

    def shape_with(self, n_samples: int) -> tuple[int, ...]:
        """This signal's shape, with another length."""
        return (*self.row_shape[: self.axis], n_samples, *self.row_shape[self.axis :])

    def rows_stored_together(self) -> int:
        """How many rows the storage interleaves. Reading fewer at once would read it repeatedly."""
        shape = self.array.shape
        others = [axis for axis in range(len(shape)) if axis != self.axis]
        if isinstance(self.array, np.ndarray):
            strides = [abs(stride) for stride in self.array.strides]
            return math.prod(shape[a] for a in others if 0 < strides[a] < strides[self.axis])
        if chunks := chunks_of(self.array):
            return math.prod(min(chunks[axis], shape[axis]) for axis in others)
        return math.prod(shape[self.axis + 1 :])

    def row_groups(self, most: int) -> Iterator[Rows]:
        """Cover the rows, in order, with rectangles of at most `most` rows."""
        whole = tuple(slice(0, size) for size in self.row_shape)
        if self.n_rows <= most:
            yield Rows(whole)
            return
        cut = next(a for a in range(len(whole)) if math.prod(self.row_shape[a + 1 :]) <= most)
        size, step = self.row_shape[cut], most // math.prod(self.row_shape[cut + 1 :])
        for outer in np.ndindex(self.row_shape[:cut]):
            fixed = tuple(slice(position, position + 1) for position in outer)
            for first in range(0, size, step):
                yield Rows((*fixed, slice(first, min(first + step, size)), *whole[cut + 1 :]))

    def view(self, rows: Rows, start: int, stop: int) -> Array | None:
        """The samples as (rows, time) without a copy, if memory holds them that way."""
        if not self.in_memory or self.rows_stored_together() > 1:
            return None
        try:
            return self._piece(rows, start, stop).reshape(rows.count, stop - start, copy=False)
        except ValueError:
            return None

    def read(self, rows: Rows, start: int, stop: int, workers: int = 1) -> Array:
        """The samples as (rows, time), in their own dtype. Do not write to them."""
        view = self.view(rows, start, stop)
        if view is not None:
            return view
        block = np.empty((*rows.shape, stop - start), self.array.dtype.newbyteorder("="))

        def load(slab: slice) -> None:
            piece = self._piece(rows, slab.start, slab.stop)
            _copy(block[..., slab.start - start : slab.stop - start], piece)
            release_pages(self.array)

        if isinstance(self.array, np.ndarray):
            run_tasks(load, self._slabs(rows, start, stop), workers)
        else:  # only NumPy promises that it can be read from several threads
            with self._reading:
                run_tasks(load, self._slabs(rows, start, stop), 1)
        return block.reshape(rows.count, stop - start)

    def write(self, rows: Rows, start: int, values: Array) -> None:
        """Store (rows, time) values from sample `start` on."""
        block = values.reshape(*rows.shape, -1)
        for slab in self._slabs(rows, start, start + block.shape[-1]):
            piece = block[..., slab.start - start : slab.stop - start]
            if isinstance(self.array, np.ndarray):
                _copy(self._piece(rows, slab.start, slab.stop), piece)
                release_pages(self.array)
            else:
                stored = np.ascontiguousarray(np.moveaxis(piece, -1, self.axis))
                self.array[self._index(rows, slab.start, slab.stop)] = stored

    def _index(self, rows: Rows, start: int, stop: int) -> tuple[slice, ...]:
        return (*rows.index[: self.axis], slice(start, stop), *rows.index[self.axis :])

    def _piece(self, rows: Rows, start: int, stop: int) -> Array:
        piece = np.asarray(self.array[self._index(rows, start, stop)])
        return piece if self.axis == piece.ndim - 1 else np.moveaxis(piece, self.axis, -1)

    def _slabs(self, rows: Rows, start: int, stop: int) -> list[slice]:
        """Slices of time to move at once, cut at chunk borders so that none is decoded twice."""
        chunks = chunks_of(self.array)
        unit = chunks[self.axis] if chunks else 1
        touched = max(rows.count, self.rows_stored_together())
        length = max(1, _SLAB_BYTES // (touched * self.array.dtype.itemsize * unit)) * unit
        borders = range(start - start % length, stop, length)
        return [slice(max(first, start), min(first + length, stop)) for first in borders]


def _copy(destination: Array, source: Array) -> None:
    """Copy between (..., time) arrays, in cache-sized pieces when their layouts differ."""
    length = source.shape[-1]
    if all(abs(array.strides[-1]) == array.itemsize for array in (destination, source)):
        step = length
    else:
        step = max(64, _TRANSPOSE_BYTES * length // source.nbytes)
    # Samples that lie a power of two apart, as with 256 channels, evict each other from the cache.
    collides = source.ndim == 2 and step < length and source.strides[-1] % 256 == 0
    spaced = np.empty((step, len(source) + 8), source.dtype)[:, :-8].T if collides else None
    for first in range(0, length, step):
        piece = source[..., first : first + step]
        if spaced is not None:
            spaced[:, : piece.shape[1]] = piece
            piece = spaced[:, : piece.shape[1]]
        destination[..., first : first + step] = piece
