"""Running a transform: in memory, into ``out=``, or as a Dask graph."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from finn.core.arrays import is_dask, true_runs
from finn.core.blocks import LocalTransform, transform_blocks, view_of, write_rows
from finn.core.lazy import lazy_transform
from finn.core.memory import budget
from finn.core.output import announce, chunks_along_time, is_zarr_path, open_output
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array, DType

_SAMPLES_PER_TASK = 2**18
LONGEST_HELD = 2**20

Reader: TypeAlias = Callable[[int, int], Array]
"""Gives the samples from a start to a stop."""


def run_transform(
    transform: LocalTransform,
    source: Signal,
    n_outputs: int,
    out: Any,
    max_memory: float | None,
    workers: int,
    progress: bool | None,
) -> Any:
    """Return the result, which has `n_outputs` samples along time."""
    shape = source.shape_with(n_outputs)
    shape = (*shape[: source.axis], *transform.inner_shape, *shape[source.axis :])
    # Dask's workers may be on other machines, from where only a path can be written to.
    if is_dask(source.array) and (out is None or is_zarr_path(out)):
        announce(shape, transform.dtype)
        lazy = lazy_transform(transform, source, shape, budget(max_memory))
        if out is None:
            return lazy
        with open_output(out, shape, transform.dtype, source, chunks=lazy.chunksize) as target:
            lazy.store(target.array, lock=False)
    else:
        with open_output(out, shape, transform.dtype, source) as target:
            transform_blocks(transform, source, target, max_memory, workers, progress)
    return target.array


@dataclass(frozen=True)
class RowTransform:
    """A transform with no limited reach, which takes each stretch between gaps as a whole."""

    label: str
    dtype: DType
    compute: Callable[[Array, Array], None]
    """Fills (rows, time) outputs, given as many samples, which have no gap."""
    scratch_per_sample: float
    """Bytes that `compute` allocates."""
    stream: Callable[[Reader, int, int], Iterator[Array]] | None = None
    """The same outputs piece by piece, for one row's long stretch from a start to a stop."""

    def across_gaps(self, samples: Array, out: Array) -> None:
        finite = np.isfinite(samples)
        if finite.all():
            self.compute(samples, out)
            return
        out[...] = complex(np.nan, np.nan) if self.dtype.kind == "c" else np.nan
        for row in range(len(samples)):
            for start, stop in true_runs(finite[row]):
                stretch = np.s_[row : row + 1, start:stop]
                self.compute(samples[stretch], out[stretch])

    def pieces(self, read: Reader, n: int) -> Iterator[Array]:
        """The outputs of one long row, in order. What lies between near gaps is taken whole."""
        assert self.stream is not None
        start = 0
        while start < n:
            samples = read(start, stop := min(start + LONGEST_HELD, n))
            gaps = np.flatnonzero(~np.isfinite(samples))
            if gaps.size or stop == n:
                values = np.empty((1, samples.size if stop == n else gaps[-1] + 1), self.dtype)
                self.across_gaps(samples[:, : values.size], values)
                yield values
                start += values.size
                continue
            while stop < n and not gaps.size:
                samples = read(stop, min(stop + LONGEST_HELD, n))
                gaps = np.flatnonzero(~np.isfinite(samples))
                stop += int(gaps[0]) if gaps.size else samples.size
            yield from self.stream(read, start, stop)
            start = stop


def run_on_rows(
    transform: RowTransform,
    source: Signal,
    out: Any,
    max_memory: float | None,
    workers: int,
    progress: bool | None,
) -> Any:
    """Return the result, holding as many whole rows at once as fit. Longer ones stream."""
    n, dtype, max_bytes = source.n_samples, transform.dtype, budget(max_memory)
    rows_per_task = max(1, _SAMPLES_PER_TASK // n)
    n_held = max(1, max_bytes // (n * (source.array.dtype.itemsize + dtype.itemsize)))
    row_bytes = n * (source.array.dtype.itemsize + dtype.itemsize + transform.scratch_per_sample)
    streams = transform.stream is not None and n > LONGEST_HELD and row_bytes > 2 * max_bytes
    if source.in_memory and out is None and max_memory is None:  # all of it is held anyway
        n_held, streams = max(n_held, workers), False
    elif streams:
        n_held, workers = 1, min(workers, max(1, int(max_bytes * n / row_bytes // LONGEST_HELD)))
    else:
        scratch = rows_per_task * n * transform.scratch_per_sample
        workers = min(workers, max(1, int(max_bytes // scratch)))
    if n_held > workers:  # so that no thread idles through a group's last rows
        n_held -= n_held % workers

    def fill(rows: Rows) -> None:
        samples, view = source.read(rows, 0, n, workers), view_of(target, rows, slice(0, n), dtype)
        values = np.empty(samples.shape, dtype) if view is None else view

        def run(task: slice) -> None:
            transform.across_gaps(samples[task], values[task])
            bar.advance(samples[task].size)

        run_tasks(run, spans(rows.count, rows_per_task), workers)
        if view is None:
            write_rows(target, rows, 0, values)

    def stream(row: Rows) -> None:
        start = 0
        with one_blas_thread():
            for values in transform.pieces(partial(source.read, row), n):
                with writing:
                    target.write(row, start, values)
                start += values.size
                bar.advance(values.size)

    shape, writing = source.shape_with(n), threading.Lock()
    chunks = chunks_along_time(shape, dtype, source, n_held)
    with (
        open_output(out, shape, dtype, source, chunks) as target,
        Progress(source.n_rows * n, transform.label, progress) as bar,
    ):
        groups = list(source.row_groups(n_held))
        run_tasks(stream if streams else fill, groups, workers if streams else 1)
    return target.array
