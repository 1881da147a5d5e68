"""Zarr arrays, written and read a chunk at a time.

The zarr package neither syncs what it writes nor notices a missing chunk, and it copies each chunk
several times, which makes loading about three times slower. The part of the format that a store
needs is small, so it is handled here.
"""

import itertools
import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from finn.core.arrays import chunks_of
from finn.core.types import Array, DType

CHUNK_BYTES = 4 * 2**20
# The shortest runs of neighbouring bytes that are worth copying from an array, and into a chunk.
_SOURCE_RUN, _CHUNK_RUN = 2**14, 2**9
_CHECKSUM_BYTES = 4

Cell = tuple[int, ...]


def checksum(content: Array | bytes, start: int = 0) -> int:
    return int(google_crc32c.extend(start, content))


def as_bytes(array: Array) -> Array:
    """The bytes of a C-contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8)


def write_synced(file: Path, *contents: Any) -> None:
    with file.open("xb") as stream:
        stream.writelines(contents)
        stream.flush()
        os.fsync(stream.fileno())


def write_group(folder: Path) -> None:
    write_synced(folder / "zarr.json", b'{"zarr_format": 3, "node_type": "group"}\n')


@dataclass(frozen=True)
class ChunkedArray:
    folder: Path
    shape: tuple[int, ...]
    dtype: DType
    chunks: tuple[int, ...]
    checksums: Array
    """One for each chunk, in the shape of their grid."""

    @classmethod
    def planned(
        cls, folder: Path, shape: tuple[int, ...], dtype: DType, chunks: tuple[int, ...]
    ) -> "ChunkedArray":
        grid = [-(-size // length) for size, length in zip(shape, chunks, strict=True)]
        return cls(folder, shape, dtype, chunks, np.zeros(grid, np.uint32))

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def cells(self) -> Iterator[Cell]:
        return itertools.product(*map(range, self.checksums.shape))

    def region(self, cell: Cell) -> tuple[slice, ...]:
        return tuple(
            slice(at * length, min((at + 1) * length, size))
            for at, length, size in zip(cell, self.chunks, self.shape, strict=True)
        )

    def write_metadata(self, item: str) -> None:
        data_type, extra_axis = _zarr_type(self.dtype)
        is_big = self.dtype.str.startswith(">")
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape + extra_axis,
            "data_type": data_type,
            "chunk_grid": _named("regular", chunk_shape=self.chunks + extra_axis),
            "chunk_key_encoding": _named("default", separator="."),
            "fill_value": {"bool": False, "comp": [0, 0]}.get(data_type[:4], 0),
            "codecs": [_named("bytes", endian="big" if is_big else "little"), {"name": "crc32c"}],
            "attributes": {"item": item, "numpy_dtype": str(self.dtype)},
        }
        write_synced(self.folder / "zarr.json", json.dumps(metadata, indent=1).encode())

    def write_chunk(self, cell: Cell, content: Array) -> None:
        self.checksums[cell] = value = checksum(content)
        write_synced(self._file(cell), content, value.to_bytes(_CHECKSUM_BYTES, "little"))

    def read_chunk(self, cell: Cell, content: Array) -> None:
        """Fill `content`, which has `chunk_bytes` bytes."""
        file, expected = self._file(cell), int(self.checksums[cell])
        try:
            with file.open("rb") as stream:
                stream.readinto(content.data)
                trailer = stream.read(_CHECKSUM_BYTES + 1)
        except FileNotFoundError:
            raise ValueError(
                f"The chunk {file} is missing: the store is damaged, or was replaced while open."
            ) from None
        if trailer != expected.to_bytes(_CHECKSUM_BYTES, "little") or checksum(content) != expected:
            raise ValueError(f"The chunk {file} is damaged: it does not match its checksum.")

    def _file(self, cell: Cell) -> Path:
        extra_axis = _zarr_type(self.dtype)[1]
        return self.folder / ".".join(map(str, ("c", *cell, *(0 for _ in extra_axis))))


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def _zarr_type(dtype: DType) -> tuple[str, tuple[int, ...]]:
    """A type that every Zarr reader knows, and the axis of bytes that other items need."""
    if dtype.kind in "mM":
        return "int64", ()
    if dtype.kind in "biufc" and dtype.char not in "gG":
        return dtype.name, ()
    return "uint8", (dtype.itemsize,)


def chunk_shape(array: Any) -> tuple[int, ...]:
    """A shape that cuts each axis about equally often, so that any slice reads few chunks.

    Chunks are not made so thin that they would take only scraps from the source.
    """
    shape, itemsize = tuple(array.shape), array.dtype.itemsize
    axes = range(len(shape))
    if isinstance(array, np.ndarray):
        densest_first = sorted(axes, key=lambda axis: abs(array.strides[axis]) or math.inf)
        of_source = _run_shape(shape, densest_first, _SOURCE_RUN // itemsize)
    else:
        given = chunks_of(array) or ()
        of_source = list(given) if len(given) == len(shape) else [1] * len(shape)
    least = list(map(max, of_source, _run_shape(shape, axes[::-1], _CHUNK_RUN // itemsize)))
    cuts = [1] * len(shape)
    while True:
        chunks = [-(-size // count) for size, count in zip(shape, cuts, strict=True)]
        if math.prod(chunks) * itemsize <= max(CHUNK_BYTES, itemsize):
            return tuple(chunks)
        roomy = [axis for axis in axes if chunks[axis] >= 2 * least[axis]]
        # A short axis is cut only into equal parts, as the last chunk is padded to full size.
        even = [axis for axis in roomy if chunks[axis] > 16 or chunks[axis] % 2 == 0]
        axis = min(even, key=cuts.__getitem__) if even else chunks.index(max(chunks))
        cuts[axis] *= 2


def _run_shape(shape: tuple[int, ...], axes: Any, length: int) -> list[int]:
    """The shape of a block of `length` contiguous items. `axes` go from the smallest stride up."""
    extents = [1] * len(shape)
    for axis in axes:
        extents[axis] = max(1, min(shape[axis], length))
        length = -(-length // extents[axis])
    return extents
