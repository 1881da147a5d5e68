"""Moving a signal through a transform in blocks of bounded size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finn.core.memory import budget
from finn.core.padding import Stretch, read_padded
from finn.core.progress import Progress
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, DType


@dataclass(frozen=True)
class LocalTransform:
    """A transform in which each output sample depends on a limited stretch of one row."""

    label: str
    dtype: DType
    pad: str
    needs: Callable[[int, int], tuple[int, int]]
    """The input samples (start, stop) behind the outputs (start, stop); they may need padding."""
    compute: Callable[[Stretch, Array, int], None]
    """Fills (rows, time) outputs, given their stretch of input and the index of the first."""
    scratch_per_output: float = 0
    """Bytes that `compute` allocates for each output sample."""


def transform_blocks(
    transform: LocalTransform,
    source: Signal,
    target: Signal,
    *,
    max_memory: float | None,
    workers: int,
    progress: bool | None,
) -> None:
    """Fill `target` from `source`, going through the source in the order that it is stored."""
    n_rows, length = _block_shape(transform, source, target, budget(max_memory))
    total = target.n_rows * target.n_samples
    with Progress(total, transform.label, progress) as bar:
        for rows in source.row_groups(n_rows):
            for span in spans(target.n_samples, length):
                start, stop = transform.needs(span.start, span.stop)
                stretch = read_padded(source, rows, start, stop, transform.pad, workers)
                values = target.view(rows, span.start, span.stop)
                if values is not None and values.dtype == transform.dtype:
                    transform.compute(stretch, values, span.start)
                else:
                    values = np.empty((rows.count, span.stop - span.start), transform.dtype)
                    transform.compute(stretch, values, span.start)
                    target.write(rows, span.start, values)
                bar.advance(values.size)
                del stretch, values  # or the next block would be read while this one is held


def _block_shape(
    transform: LocalTransform, source: Signal, target: Signal, max_bytes: int
) -> tuple[int, int]:
    """Choose (rows, output samples) for a block."""

    def bytes_per_row(n_outputs: int) -> float:
        start, stop = transform.needs(0, n_outputs)
        written = n_outputs * (transform.dtype.itemsize + transform.scratch_per_output)
        return (stop - start) * source.array.dtype.itemsize + written

    together = source.rows_stored_together()
    whole_row = bytes_per_row(target.n_samples)
    if (fitting := int(max_bytes // whole_row)) >= together:
        return fitting // together * together, target.n_samples

    overlap = bytes_per_row(1)
    per_output = (whole_row - overlap) / max(1, target.n_samples - 1)
    # A block under twice the overlap would mostly repeat its neighbour: take fewer rows instead.
    shortest = min(2 * overlap, whole_row)
    n_rows = max(1, min(together, int(max_bytes // shortest)))
    room = max(max_bytes / n_rows, shortest) - overlap
    return n_rows, 1 + int(room // max(per_output, 1))
