"""Moving a signal through a transform in blocks of bounded size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from finn.core.memory import budget, memory_map_of
from finn.core.padding import Stretch, read_padded
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import spans
from finn.core.types import Array, DType

# Outputs that are computed in place take no more memory. They count a little all the same, so
# that the progress bar keeps moving.
_IN_PLACE_SHARE = 1 / 8
_MAPPED_BYTES_AT_ONCE = 4 * 2**20


@dataclass(frozen=True)
class LocalTransform:
    """A transform in which each output sample depends on a limited stretch of one row."""

    label: str
    dtype: DType
    pad: str
    needs: Callable[[int, int], tuple[int, int]]
    """The input samples (start, stop) behind the outputs (start, stop); they may need padding."""
    compute: Callable[[Stretch, Array, int], None]
    """Fills (rows, *inner_shape, time) outputs, given their input and the index of the first."""
    scratch_per_output: float = 0
    """Bytes that `compute` allocates for each row and output sample."""
    scratch_per_input: float = 0
    """Bytes that `compute` allocates for each row and input sample."""
    inner_shape: tuple[int, ...] = ()
    """Axes that the output gains before time, such as frequency. Time must then come last."""

    def starting_at(self, first: int) -> "LocalTransform":
        """The same, with its outputs counted from `first`."""
        return replace(
            self,
            needs=lambda start, stop: self.needs(first + start, first + stop),
            compute=lambda stretch, values, start: self.compute(stretch, values, first + start),
        )


def transform_blocks(
    transform: LocalTransform,
    source: Signal,
    target: Signal,
    max_memory: float | None,
    workers: int,
    progress: bool | None,
) -> None:
    """Fill `target` from `source`, going through the source in the order that it is stored."""
    n_rows, length = _block_shape(transform, source, target, budget(max_memory))
    inner = tuple(slice(0, size) for size in transform.inner_shape)
    total = target.n_rows * target.n_samples
    with Progress(total, transform.label, progress) as bar:
        for rows in source.row_groups(n_rows):
            filled = Rows((*rows.index, *inner))
            for span in spans(target.n_samples, length):
                start, stop = transform.needs(span.start, span.stop)
                stretch = read_padded(source, rows, start, stop, transform.pad, workers)
                shape = (rows.count, *transform.inner_shape, span.stop - span.start)
                view = view_of(target, filled, span, transform.dtype)
                values = np.empty(shape, transform.dtype) if view is None else view.reshape(shape)
                transform.compute(stretch, values, span.start)
                if view is None:
                    write_rows(target, filled, span.start, values)
                bar.advance(values.size)
                del stretch, values  # or the next block would be read while this one is held


def view_of(target: Signal, rows: Rows, span: slice, dtype: DType) -> Array | None:
    """A view of `target` in which outputs can be computed in place, or None if it has none."""
    return target.view(rows, span.start, span.stop) if target.array.dtype == dtype else None


def write_rows(target: Signal, rows: Rows, start: int, values: Array) -> None:
    """Write to a mapped file a few rows at a time: each place touched can map megabytes."""
    most = rows.count
    if memory_map_of(target.array) is not None and target.rows_stored_together() == 1:
        most = max(1, _MAPPED_BYTES_AT_ONCE // (target.n_samples * values.itemsize))
    block = Signal(values.reshape(*rows.shape, -1))
    for part in block.row_groups(most):
        index = (
            slice(outer.start + inner.start, outer.start + inner.stop)
            for outer, inner in zip(rows.index, part.index, strict=True)
        )
        target.write(Rows(tuple(index)), start, block.array[part.index])


def _block_shape(
    transform: LocalTransform, source: Signal, target: Signal, max_bytes: int
) -> tuple[int, int]:
    """The (rows, output samples) of the largest block that fits into `max_bytes`."""
    n = target.n_samples
    output_bytes: float = math.prod(transform.inner_shape) * transform.dtype.itemsize
    all_rows = next(target.row_groups(target.n_rows))
    if view_of(target, all_rows, slice(0, n), transform.dtype) is not None:
        output_bytes *= _IN_PLACE_SHARE
    output_bytes += transform.scratch_per_output
    input_bytes = source.array.dtype.itemsize + transform.scratch_per_input

    def inputs(n_outputs: int) -> int:
        start, stop = transform.needs(0, n_outputs)
        return stop - start

    def bytes_per_row(n_outputs: int) -> float:
        return inputs(n_outputs) * input_bytes + n_outputs * output_bytes

    together = source.rows_stored_together()
    whole_row = bytes_per_row(n)
    if (fitting := int(max_bytes // whole_row)) >= together:
        return fitting // together * together, n

    overlap = bytes_per_row(1)
    per_output = (whole_row - overlap) / max(1, n - 1)
    # A block under twice the overlap would mostly repeat its neighbour: take fewer rows instead.
    worthwhile = min(n, 1 + n * inputs(1) // max(1, inputs(n) - inputs(1)))
    n_rows = max(1, min(together, int(max_bytes // bytes_per_row(worthwhile))))
    room = max(max_bytes / n_rows, min(2 * overlap, whole_row)) - overlap
    return n_rows, 1 + int(room // max(per_output, 1))
