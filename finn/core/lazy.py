"""Block transforms of Dask arrays: one task for each chunk of the result."""

import itertools
import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.blocks import LocalTransform, transform_blocks
from finn.core.padding import padding_sources
from finn.core.signal import Signal
from finn.core.threads import core_share
from finn.core.types import Array, DType

# A chunk under this many overlaps would mostly repeat the work of its neighbours.
_FEWEST_OVERLAPS = 4


def lazy_transform(
    transform: LocalTransform, source: Signal, shape: tuple[int, ...], max_bytes: int
) -> Any:
    """Return the result as a Dask array, whose chunks are regular, as Zarr needs them."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    data, axis = source.array, source.axis
    time_axis = axis + len(transform.inner_shape)
    others = {other: size for other, size in enumerate(data.chunksize) if other != axis}
    data = data.rechunk(others)
    borders = np.cumsum((0, *data.chunks[axis]))
    n_outputs = shape[time_axis]
    length = _chunk_length(transform, source, n_outputs, math.prod(others.values()), max_bytes)

    name = f"finn-{transform.label.lower()}-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {(name + "-transform",): _Work(transform, axis, max_bytes)}
    inner = (0,) * len(transform.inner_shape)
    starts = range(0, n_outputs, length)
    for column, start in enumerate(starts):
        stop = min(start + length, n_outputs)
        held = _chunks_behind(transform, start, stop, borders)
        part = _Part(start, stop, source.n_samples, [int(borders[chunk]) for chunk in held])
        for rows in itertools.product(*(range(data.numblocks[other]) for other in others)):
            keys = [(data.name, *rows[:axis], chunk, *rows[axis:]) for chunk in held]
            place = (name, *rows[:axis], *inner, column, *rows[axis:])
            graph[place] = (_Work.run, (name + "-transform",), part, keys)

    lengths = tuple(min(length, n_outputs - start) for start in starts)
    inner_chunks = ((size,) for size in transform.inner_shape)
    chunks = (*data.chunks[:axis], *inner_chunks, lengths, *data.chunks[axis + 1 :])
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[data])
    return dask.array.Array(layers, name, chunks, meta=np.empty((0,) * len(shape), transform.dtype))


def _chunk_length(
    transform: LocalTransform, source: Signal, n_outputs: int, n_rows: int, max_bytes: int
) -> int:
    """The output samples in a Dask chunk: about those of one input chunk, within `max_bytes`."""
    first, last = transform.needs(0, 1)
    overlap = last - first
    first, last = transform.needs(0, n_outputs)
    per_output = max(1.0, (last - first - overlap) / max(1, n_outputs - 1))
    covered = max(source.array.chunksize[source.axis], _FEWEST_OVERLAPS * overlap)
    column_bytes = n_rows * math.prod(transform.inner_shape) * transform.dtype.itemsize
    return max(1, min(n_outputs, math.ceil(covered / per_output), max_bytes // column_bytes))


def _chunks_behind(transform: LocalTransform, start: int, stop: int, borders: Array) -> list[int]:
    """The indices of the input chunks that outputs `start` to `stop` need, padding included."""
    n = int(borders[-1])
    first, last = transform.needs(start, stop)
    ranges = [(np.clip(first, 0, n - 1), np.clip(last - 1, 0, n - 1))]
    for outside in (np.arange(first, min(last, 0)), np.arange(max(first, n), last)):
        if outside.size and transform.pad != "zeros":
            sources = padding_sources(outside, n, transform.pad)
            ranges.append((sources.min(), sources.max()))
    ends = np.searchsorted(borders, ranges, side="right") - 1
    return sorted({chunk for low, high in ends.tolist() for chunk in range(low, high + 1)})


@dataclass(frozen=True)
class _Part:
    """Outputs `start` to `stop`, and the sample at which each of their input chunks begins."""

    start: int
    stop: int
    n_samples: int
    origins: list[int]


@dataclass(frozen=True)
class _Work:
    transform: LocalTransform
    axis: int
    max_bytes: int

    def run(self, part: _Part, chunks: list[Array]) -> Array:
        source = Signal(_Patchwork(chunks, part, self.axis), self.axis)
        shape = list(source.shape_with(part.stop - part.start))
        shape[self.axis : self.axis] = self.transform.inner_shape
        values = np.empty(shape, self.transform.dtype)
        target = Signal(values, self.axis + len(self.transform.inner_shape))
        share = core_share.set(1)  # Dask already runs a task on each core
        try:
            own = self.transform.starting_at(part.start)
            transform_blocks(own, source, target, self.max_bytes, workers=1, progress=False)
        finally:
            core_share.reset(share)
        return values


class _Patchwork:
    """An array with the shape of whole rows, which holds only the chunks that one task reads."""

    def __init__(self, chunks: list[Array], part: _Part, axis: int) -> None:
        self._chunks, self._origins, self._axis = chunks, part.origins, axis
        self.dtype: DType = chunks[0].dtype
        self.shape = (*chunks[0].shape[:axis], part.n_samples, *chunks[0].shape[axis + 1 :])

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        axis, pieces = self._axis, []
        for origin, chunk in zip(self._origins, self._chunks, strict=True):
            time = slice(max(0, index[axis].start - origin), max(0, index[axis].stop - origin))
            piece = chunk[(*index[:axis], time, *index[axis + 1 :])]
            if piece.size:
                pieces.append(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)
