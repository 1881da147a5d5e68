"""The arrays of a store, read when they are indexed."""

import itertools
import threading
from typing import Any

import numpy as np

from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, DType
from finn.io._lazy import LazyArray, Positions, blocks_of, within
from finn.io._store.chunks import Cell, ChunkedArray, as_bytes

# Each holds a chunk, and more would not be fed by a disk.
_MOST_THREADS = 4


class StoredArray(LazyArray):
    """An array that is a Zarr array of its own."""

    def __init__(self, stored: ChunkedArray) -> None:
        self._stored = stored
        self.shape, self.dtype, self.chunks = stored.shape, stored.dtype, stored.chunks

    def fill(self, out: Array, wanted: list[Positions]) -> None:
        buffers = threading.local()

        def read(cell: Cell) -> None:
            region = self._stored.region(cell)
            parts = [within(p, r.start, r.stop) for p, r in zip(wanted, region, strict=True)]
            place = out[tuple(part[0] for part in parts) or ...]
            if place.shape == self.chunks and place.flags.c_contiguous:
                self._stored.read_chunk(cell, as_bytes(place))
                return
            if not hasattr(buffers, "chunk"):
                buffers.chunk = np.empty(self.chunks, self.dtype)
            chunk = buffers.chunk
            self._stored.read_chunk(cell, as_bytes(chunk))
            for axis, (_, index) in enumerate(parts):
                chunk = chunk[(*[slice(None)] * axis, index)]
            place[...] = chunk

        cells = list(itertools.product(*map(blocks_of, wanted, self.chunks)))
        run_tasks(read, cells, min(worker_count(None), _MOST_THREADS))


class Pool:
    """The bytes of the small arrays. Neighbours share a chunk, so the last one read is kept."""

    def __init__(self, stored: ChunkedArray) -> None:
        self._stored = stored
        self._last: tuple[int, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self._stored,)

    def read(self, offset: int, out: Array) -> None:
        content, length = as_bytes(out), self._stored.chunk_bytes
        while len(content):
            number, skipped = divmod(offset, length)
            piece = self._chunk(number)[skipped : skipped + len(content)]
            content[: len(piece)] = piece
            content, offset = content[len(piece) :], offset + len(piece)

    def _chunk(self, number: int) -> Array:
        last = self._last  # another thread may replace it
        if last is None or last[0] != number:
            last = number, np.empty(self._stored.chunk_bytes, np.uint8)
            self._stored.read_chunk((number,), last[1])
            self._last = last
        return last[1]


class PackedArray(LazyArray):
    """A small array in the pool."""

    __slots__ = ("_offset", "_pool")

    def __init__(self, pool: Pool, offset: int, shape: tuple[int, ...], dtype: DType) -> None:
        self._pool, self._offset, self.shape, self.dtype = pool, offset, shape, dtype

    def fill(self, out: Array, wanted: list[Positions]) -> None:
        whole = np.empty(self.shape, self.dtype)
        self._pool.read(self._offset, whole)
        out[...] = whole[np.ix_(*wanted)] if out.shape != self.shape else whole
