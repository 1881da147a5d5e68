"""NumPy's indexing for arrays that stay on disk."""

import math
import operator
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from finn.core.memory import require_memory
from finn.core.types import Array, DType

# The positions wanted along one axis: ascending, distinct, and at least one.
Positions: TypeAlias = range | Array


class LazyArray(NDArrayOperatorsMixin, ABC):
    """A read-only array that reads what is indexed. Arithmetic reads all of it."""

    __slots__ = ("dtype", "shape")
    shape: tuple[int, ...]
    dtype: DType

    @abstractmethod
    def fill(self, out: Array, wanted: list[Positions]) -> None:
        """Read every combination of the positions, which are given for each axis."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<array on disk: {self.shape} {self.dtype}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("An array on disk cannot be used without reading a copy of it.")
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, LazyArray) for out in options.get("out", ())):
            raise TypeError("An array on disk is read-only; index it with [...] for a copy.")
        loaded = (each[...] if isinstance(each, LazyArray) else each for each in inputs)
        return getattr(ufunc, method)(*loaded, **options)

    def __getitem__(self, index: Any) -> Any:
        wanted, arrangement = _split_index(index, self.shape)
        shape = tuple(map(len, wanted))
        require_memory(math.prod(shape) * self.dtype.itemsize, "Index a part of it at a time.")
        block = np.empty(shape, self.dtype)
        if block.nbytes:
            self.fill(block, wanted)
        return block[arrangement]


def within(positions: Positions, start: int, stop: int) -> tuple[slice, slice | Array]:
    """The positions from `start` to `stop`: (their slice of `positions`, offsets from `start`)."""
    if isinstance(positions, range):
        first, last = (len(range(positions.start, end, positions.step)) for end in (start, stop))
        inside = positions[first:last]
        index = slice(inside.start - start, inside.stop - start, inside.step)
        return slice(first, first + len(inside)), index if inside else slice(0)
    first, last = np.searchsorted(positions, (start, stop))
    return slice(first, last), positions[first:last] - start


def blocks_of(positions: Positions, length: int) -> list[int]:
    """The numbers of the blocks of `length` that hold any of the positions."""
    if isinstance(positions, range) and positions.step <= length:
        return list(range(positions[0] // length, positions[-1] // length + 1))
    return np.unique(np.asarray(positions) // length).tolist()


def _split_index(index: Any, shape: tuple[int, ...]) -> tuple[list[Positions], tuple[Any, ...]]:
    """Split a NumPy index into the positions to read on each axis, and an index into that block."""
    parts = [_as_part(part) for part in (index if isinstance(index, tuple) else (index,))]
    n_free = len(shape) - sum(map(_axes_taken, parts))
    if n_free < 0:
        raise IndexError(f"Too many indices for an array of shape {shape}.")
    if sum(part is ... for part in parts) > 1:
        raise IndexError("An index can have only one ellipsis.")
    wanted: list[Positions] = []
    arrangement: list[Any] = []
    for part in parts:
        sizes = shape[len(wanted) :]
        if part is None or part is ...:
            wanted += map(range, sizes[: n_free if part is ... else 0])
            arrangement.append(part)
            continue
        is_mask = isinstance(part, np.ndarray) and part.dtype == bool
        if is_mask and part.shape != sizes[: part.ndim]:
            raise IndexError(f"A mask of shape {part.shape} does not fit the shape {shape}.")
        for along, size in zip(part.nonzero() if is_mask else [part], sizes, strict=False):
            positions, order = _along_axis(along, size)
            wanted.append(positions)
            arrangement.append(order)
    return [*wanted, *map(range, shape[len(wanted) :])], tuple(arrangement)


def _as_part(part: Any) -> Any:
    if part is None or part is ... or isinstance(part, slice):
        return part
    array = np.asarray(part)
    if array.dtype.kind in "iu" or (array.size == 0 and array.dtype != bool):
        return array.astype(np.intp) if array.ndim else operator.index(part)
    if array.dtype != bool or array.ndim == 0:
        raise IndexError(f"An index is made of integers, slices and masks, got {part!r}.")
    return array


def _axes_taken(part: Any) -> int:
    if part is None or part is ...:
        return 0
    return part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def _along_axis(part: Any, size: int) -> tuple[Positions, Any]:
    if isinstance(part, slice):
        positions = range(size)[part]
        order = slice(None, None, 1 if positions.step > 0 else -1)
        return positions[order], order
    if np.any((part < -size) | (part >= size)):
        raise IndexError(f"The index {part} is out of bounds for an axis of size {size}.")
    if isinstance(part, int):
        return range(part % size, part % size + 1), 0
    distinct, inverse = np.unique(np.where(part < 0, part + size, part), return_inverse=True)
    return distinct, inverse.reshape(part.shape)
