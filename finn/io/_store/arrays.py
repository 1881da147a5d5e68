"""The arrays of a store: where each goes, writing them all, and reading them when indexed."""

import functools
import itertools
import math
import operator
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.arrays import is_dask
from finn.core.memory import release_pages
from finn.core.progress import Progress
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, DType
from finn.io._lazy import LazyArray, Positions, blocks_of, within
from finn.io._store.chunks import CHUNK_BYTES, Cell, ChunkedArray, as_bytes, chunk_shape
from finn.io._store.commit import sync_folder

POOL = "packed"
# So many arrays are Zarr arrays of their own whatever their size. Later ones are packed if small.
_FIRST_ARRAYS = 64
# Most of a thread's time goes to waiting for the disk, so this does not depend on the cores.
_WRITING_THREADS = 4
# Each holds a chunk, and more would not be fed by a disk.
_MOST_READING_THREADS = 4


class ArrayWriter:
    """Takes arrays one by one, and writes nothing until it has them all."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._own: list[tuple[Any, str]] = []
        self._packed: list[Any] = []
        self._packed_bytes = 0
        self._buffers = threading.local()

    def place(self, array: Any, describe: Callable[[], str]) -> tuple[str, int]:
        """Take an array, and return ("array", its number) or ("packed", its offset in bytes)."""
        n_bytes = _size(array)
        if n_bytes > CHUNK_BYTES or (n_bytes and len(self._own) < _FIRST_ARRAYS):
            self._own.append((array, describe()))
            return "array", len(self._own) - 1
        if n_bytes:
            self._packed.append(array)
            self._packed_bytes += n_bytes
        return POOL, self._packed_bytes - n_bytes

    def write(self, progress: bool | None) -> list[ChunkedArray]:
        targets = []
        shared: list[Callable[[], None]] = []
        alone: list[Callable[[], None]] = []
        for number, (array, item) in enumerate(self._own):
            target = ChunkedArray.planned(
                self._folder / str(number), tuple(array.shape), array.dtype, chunk_shape(array)
            )
            targets.append((target, item))
            # Only NumPy promises that it can be read from several threads.
            tasks = shared if isinstance(array, np.ndarray) else alone
            tasks += [
                functools.partial(self._write_own, array, target, cells)
                for cells in _read_together(array, target)
            ]
        if self._packed:
            shape, chunks = (self._packed_bytes,), (min(self._packed_bytes, CHUNK_BYTES),)
            pool = ChunkedArray.planned(self._folder / POOL, shape, np.dtype(np.uint8), chunks)
            targets.append((pool, "small arrays, end to end"))
            ends = np.cumsum(np.fromiter(map(_size, self._packed), np.int64))
            tasks = shared if all(isinstance(a, np.ndarray) for a in self._packed) else alone
            tasks += [functools.partial(self._write_packed, ends, pool, c) for c in pool.cells()]

        for target, _ in targets:
            target.folder.mkdir()

        def run(task: Callable[[], None]) -> None:
            task()
            bar.advance()

        with Progress(len(shared) + len(alone), "Saving", progress) as bar:
            run_tasks(run, shared, _WRITING_THREADS)
            run_tasks(run, alone, 1)
        run_tasks(lambda entry: _finish(*entry), targets, _WRITING_THREADS)
        return [target for target, _ in targets]

    def _buffer(self, n_bytes: int) -> Array:
        if len(getattr(self._buffers, "content", ())) < n_bytes:
            self._buffers.content = np.empty(n_bytes, np.uint8)
        return self._buffers.content[:n_bytes]

    def _write_own(self, array: Any, target: ChunkedArray, cells: list[Cell]) -> None:
        corners = zip(target.region(cells[0]), target.region(cells[-1]), strict=True)
        region = [slice(first.start, last.stop) for first, last in corners]
        block: Any = _plain(array[(*region, ...)], target.dtype)
        for cell in cells:
            place = target.region(tuple(map(operator.sub, cell, cells[0])))
            self._write_chunk(block[(*place, ...)], target, cell)
        release_pages(array)

    def _write_chunk(self, piece: Array, target: ChunkedArray, cell: Cell) -> None:
        if piece.shape == target.chunks and piece.flags.c_contiguous:
            content = as_bytes(piece)
        else:
            content = self._buffer(target.chunk_bytes)
            if piece.shape != target.chunks or piece.dtype.names:
                content[:] = 0
            chunk = content.view(target.dtype).reshape(target.chunks)
            _copy(chunk[tuple(map(slice, piece.shape)) or ...], piece)
        target.write_chunk(cell, content)

    def _write_packed(self, ends: Array, pool: ChunkedArray, cell: Cell) -> None:
        (span,) = pool.region(cell)
        content, filled = self._buffer(pool.chunk_bytes), 0
        first, last = np.searchsorted(ends, (span.start, span.stop - 1), "right")
        skipped = span.start - (int(ends[first - 1]) if first else 0)
        for array in self._packed[first : last + 1]:
            whole = as_bytes(np.ascontiguousarray(_plain(array[...], array.dtype)))
            piece = whole[skipped : skipped + len(content) - filled]
            content[filled : filled + len(piece)] = piece
            filled, skipped = filled + len(piece), 0
            release_pages(array)
        content[filled:] = 0
        pool.write_chunk(cell, content)


def _size(array: Any) -> int:
    return int(math.prod(array.shape) * array.dtype.itemsize)


def _plain(part: Any, dtype: DType) -> Array:
    if is_dask(part) and np.ma.is_masked(part := part.compute()):
        raise ValueError("A Dask array's mask cannot be saved; use dask.array.ma.filled first.")
    return np.asarray(part, dtype)


def _read_together(array: Any, target: ChunkedArray) -> Iterator[list[Cell]]:
    """Yield the groups of chunks that one read fills: single ones, or those in a Dask chunk."""
    grid = target.checksums.shape
    box = [1] * len(grid)
    if is_dask(array):
        box = [
            -(-theirs // ours) for theirs, ours in zip(array.chunksize, target.chunks, strict=True)
        ]
        while math.prod(box) > max(1, 2 * math.prod(array.chunksize) / math.prod(target.chunks)):
            box[box.index(max(box))] //= 2
    sides = [
        [range(size)[at : at + step] for at in range(0, size, step)]
        for size, step in zip(grid, box, strict=True)
    ]
    return (list(itertools.product(*ranges)) for ranges in itertools.product(*sides))


def _copy(chunk: Array, piece: Array) -> None:
    """Copy a piece into a chunk. A transposed one goes in strips, whose rows stay in the cache."""
    strides = [
        abs(stride) for stride, size in zip(piece.strides, piece.shape, strict=True) if size > 1
    ]
    if len(strides) < 2 or strides[-1] == min(strides):
        chunk[...] = piece
        return
    step = max(16, piece.shape[-1] * 2**17 // piece.nbytes)
    for start in range(0, piece.shape[-1], step):
        chunk[..., start : start + step] = piece[..., start : start + step]


def _finish(target: ChunkedArray, item: str) -> None:
    target.write_metadata(item)
    sync_folder(target.folder)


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
        run_tasks(read, cells, min(worker_count(None), _MOST_READING_THREADS))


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
