"""Fitting many responses: together where the model allows it, and else one by one.

Those that are fitted one by one go to processes when that pays. Threads would not help: the `glmm`
package holds the GIL, and a process has only one R.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from finn.core.arrays import real_array_like
from finn.core.memory import memory_map_of, release_pages
from finn.core.progress import Progress
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array, ArrayLike
from finn.statistics._algebra import distinct_columns, group_sums
from finn.statistics._fit import Fitter
from finn.statistics._model import CheckedModel
from finn.statistics._robust import FEWEST_SUBJECTS

# Starting the processes takes about half of this, so shorter work is done here.
_WORTH_PROCESSES = {"embedded": 1.5, "r": 8.0}
_TASK_SECONDS = 0.1
# A block of cells has at most this many values, and its groups' sums this many.
_BLOCK_VALUES = 2**21
_BLOCK_SUMS = 2**18
# Each row that is touched in a mapped file can bring in megabytes of it.
_MAPPED_ROWS = 32
_BLOCKS_READ_AT_ONCE = 8
# Each holds some 40 MB, and more of them would only wait for the GIL.
_MOST_THREADS = 6


class Responses:
    """(rows, ...) in memory or on disk, read as (complete rows, cells) a block at a time."""

    def __init__(self, values: ArrayLike, complete: Array) -> None:
        self._array, self._complete = real_array_like(values, "values"), complete
        shape = tuple(self._array.shape)
        if shape[:1] != complete.shape or 0 in shape:
            raise ValueError(
                f"values must have one row for each of the table's {len(complete)}, and at "
                f"least one cell; got shape {shape}."
            )
        self._is_mapped = memory_map_of(self._array) is not None
        self.in_memory = isinstance(self._array, np.ndarray) and not self._is_mapped
        self.shape, self.n_cells = shape[1:], math.prod(shape[1:])

    def blocks(self, most: int = _BLOCK_VALUES) -> list[slice]:
        """Slices of at most `most` cells, which are read at once."""
        return spans(self.n_cells, min(most, _BLOCK_VALUES // len(self._complete)))

    def read(self, cells: slice) -> Array:
        """The (complete rows, cells) as a new array of float64."""
        block = self._read(range(len(self._complete)), cells)
        return block if self._complete.all() else block[self._complete]

    def _read(self, rows: range, cells: slice) -> Array:
        boxes = list(_boxes(self.shape, cells.start, cells.stop))
        block = np.empty((len(rows), cells.stop - cells.start))
        for part in spans(len(rows), _MAPPED_ROWS if self._is_mapped else len(rows)):
            run = slice(rows.start + part.start, rows.start + part.stop)
            parts = [
                np.asarray(self._array[run, *box]).reshape(len(rows[part]), -1) for box in boxes
            ]
            np.concatenate(parts, axis=1, out=block[part], casting="unsafe")
            release_pages(self._array)
        return block

    def read_rows(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        """Slices of cells, each with its values in some of the complete rows.

        A file gives whole rows much faster than it gives whole cells.
        """
        places = np.flatnonzero(self._complete)[rows]
        runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
        for cells in spans(self.n_cells, _BLOCK_VALUES // len(rows)):
            yield cells, np.vstack([self._read(range(r[0], r[-1] + 1), cells) for r in runs])


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[Any, ...]]:
    """Tuples of integers and slices that cover the flat indices from `start` to `stop`, in order.

    Any array on disk takes such indices.
    """
    if not shape:
        yield ()
        return
    size = math.prod(shape[1:])
    while start < stop:
        index, offset = divmod(start, size)
        if not offset and stop - start >= size:
            yield (slice(index, stop // size),)
            start = stop // size * size
        else:
            end = min(size, offset + stop - start)
            yield from ((index, *box) for box in _boxes(shape[1:], offset, end))
            start += end - offset


@dataclass(frozen=True)
class CellFits:
    """The fits of many cells, which are on the last axis of each array."""

    coefficients: Array
    tests: Array
    """As in `ResponseFit`."""
    n: Array
    n_subjects: Array
    converged: Array
    singular: Array
    notes: Array
    """None until the cell is done."""

    @classmethod
    def empty(cls, model: CheckedModel, count: int) -> "CellFits":
        return cls(
            np.full((3, len(model.design.fixed.labels), count), np.nan),
            np.full((3, len(model.design.terms), count), np.nan),
            n=np.zeros(count, int),
            n_subjects=np.zeros(count, int),
            converged=np.zeros(count, bool),
            singular=np.zeros(count, bool),
            notes=np.empty(count, object),
        )

    def put(self, cells: slice | Array, part: "CellFits") -> None:
        for field in fields(self):
            getattr(self, field.name)[..., cells] = getattr(part, field.name)

    def note(self, cells: Array, *sentences: str) -> None:
        boxed = np.empty((), object)
        boxed[()] = sentences
        self.notes[cells] = boxed

    def pending(self) -> Array:
        """The indices of the cells that have neither a fit nor a reason to lack one."""
        cells = np.flatnonzero(~self.converged)
        return cells[np.equal(self.notes[cells], np.array(None))]


def fit_cells(
    model: CheckedModel, responses: Responses, workers: int, progress: bool | None
) -> CellFits:
    """The model's fit in every cell. The result does not depend on `workers`."""
    found, fitter = CellFits.empty(model, responses.n_cells), None
    with contextlib.suppress(ValueError):  # each cell will then tell why
        fitter = Fitter(model, np.arange(len(model.subjects)))
    with Progress(responses.n_cells, "Models", progress, unit="model") as bar:
        if fitter is None or fitter.linear is None:
            _fit_one_by_one(model, responses, found, workers, bar)
            return found

        most = _BLOCK_SUMS // fitter.linear.size

        def work(cells: slice) -> None:
            values = responses.read(cells)
            for part in spans(values.shape[1], most):
                place = slice(cells.start + part.start, cells.start + part.stop)
                found.put(place, _fit_block(model, values[:, part], fitter))
                bar.advance(part.stop - part.start)

        blocks = responses.blocks(most * (1 if responses.in_memory else _BLOCKS_READ_AT_ONCE))
        with one_blas_thread():
            run_tasks(work, blocks, min(workers, _MOST_THREADS))
    return found


def _fit_one_by_one(
    model: CheckedModel, responses: Responses, found: CellFits, workers: int, bar: Progress
) -> None:
    """Fill in `found`, and go over to processes once the first fits show that it pays."""
    count, most = responses.n_cells, responses.blocks()[0].stop
    done, n_fitted, size, elapsed = 0, 0, 1, 0.0
    while done < count:
        cells, started = slice(done, min(done + size, count)), time.perf_counter()
        found.put(cells, _fit_block(model, responses.read(cells)))
        bar.advance(cells.stop - done)
        # The first fit is not timed, as it loads the engine; nor do empty cells count.
        elapsed += (time.perf_counter() - started) * (n_fitted > 0)
        done, n_fitted = cells.stop, n_fitted + int(np.count_nonzero(found.n[cells]))
        each = max(elapsed, 1e-6) / max(n_fitted - 1, 1)
        size = int(np.clip(_TASK_SECONDS / each, 1, min(4 * size, most)))
        is_long = each * (count - done) > _WORTH_PROCESSES[model.engine]
        if workers > 1 and elapsed > _TASK_SECONDS / 2 and is_long:
            break
    if rest := [slice(start, min(start + size, count)) for start in range(done, count, size)]:
        from finn.parallel import timed_pool

        def keep(index: int, part: CellFits) -> None:
            found.put(rest[index], part)
            bar.advance(len(part.n))

        jobs = ((model, responses.read(cells)) for cells in rest)
        timed_pool(_fit_block, jobs, workers=workers, on_result=keep, progress=False)


def _fit_block(model: CheckedModel, values: Array, on_all_rows: Fitter | None = None) -> CellFits:
    """The fits of (rows, cells), each by the fastest solver that can take it."""
    found, present = CellFits.empty(model, values.shape[1]), np.isfinite(values)
    found.n[:], found.n_subjects[:] = len(values), model.subjects.max() + 1
    if not present.all():
        counts = group_sums(model.subjects, np.ones((len(values), 1), np.float32)) @ present
        found.n[:], found.n_subjects[:] = counts.sum(axis=0, dtype=int), (counts > 0).sum(axis=0)
    if model.test == "robust":
        reason = f"Fewer than {FEWEST_SUBJECTS} {model.noun}s have values."
        found.note(found.n_subjects < FEWEST_SUBJECTS, reason)
    found.note(found.n == 0, "No row has a value.")

    if on_all_rows and on_all_rows.balanced and present.all(axis=0).any():
        _record(on_all_rows, on_all_rows.fit_balanced(values), found, np.arange(len(found.n)))
    if on_all_rows and (cells := found.pending()).size:
        chosen = values if len(cells) == len(found.n) else values[:, cells]
        _record(on_all_rows, on_all_rows.fit_together(chosen), found, cells)
    # What is left has lost a level or is otherwise unusual. Cells with the same rows share a model.
    if not (cells := found.pending()).size:
        return found
    patterns, pattern_of = distinct_columns(present[:, cells])
    for index, pattern in enumerate(patterns.T):
        rows, alike = np.flatnonzero(pattern), cells[pattern_of == index]
        try:
            fitter = Fitter(model, rows)
        except ValueError as error:
            found.note(alike, str(error))
            continue
        if fitter.linear and not pattern.all():
            _record(fitter, fitter.fit_together(values[np.ix_(rows, alike)]), found, alike)
        for cell in alike:
            if found.notes[cell] is None:
                _fit_alone(fitter, values[rows, cell], found, cell)
    return found


def _record(fitter: Fitter, fits: tuple[Array, ...], found: CellFits, cells: Array) -> None:
    """Enter the result of `fit_together` or `fit_balanced` for these cells into `found`."""
    fitted, coefficients, tests, singular = fits
    cells = cells[fitted]
    found.coefficients[..., cells] = np.where(fitter.estimable[:, None], coefficients, np.nan)
    found.tests[..., cells] = tests
    found.converged[cells], found.singular[cells] = True, singular
    is_tested = np.isfinite(coefficients[2, fitter.kept]).all(axis=0)
    for tested in (False, True):
        for is_singular in (False, True):
            chosen = cells[(is_tested == tested) & (singular == is_singular)]
            found.note(chosen, *fitter.notes(tested, is_singular), *fitter.inestimable_notes)


def _fit_alone(fitter: Fitter, response: Array, found: CellFits, cell: int) -> None:
    try:
        fit = fitter.fit(response)
    except ValueError as error:
        found.notes[cell] = (str(error),)
        return
    found.coefficients[..., cell] = np.where(fitter.estimable, fit.coefficients, np.nan)
    found.tests[..., cell] = fit.tests
    found.converged[cell], found.singular[cell] = fit.converged, fit.singular
    found.notes[cell] = (*fit.notes, *fitter.inestimable_notes)
