"""Fitting many responses, on several processes when that pays.

Threads would not help: the `glmm` package holds the GIL, and a process has only one R.
"""

import time
from dataclasses import dataclass, fields

import numpy as np

from finn.core.progress import Progress
from finn.core.types import Array
from finn.statistics._fit import Fitter
from finn.statistics._model import Model

# Starting the processes takes about half of this, so shorter work is done here.
_WORTH_PROCESSES = {"embedded": 1.5, "r": 8.0}
_TASK_SECONDS = 0.1


@dataclass(frozen=True)
class CellFits:
    """The cells are on the last axis."""

    coefficients: Array
    tests: Array
    """As in `Fit`."""
    n: Array
    converged: Array
    singular: Array
    notes: Array


def fit_cells(model: Model, values: Array, workers: int, progress: bool | None) -> CellFits:
    """Fit each column of (rows, cells). Each starts afresh, so how they are cut does not matter."""
    count = values.shape[1]
    with Progress(count, "Models", progress, unit="model") as bar:
        parts = [_fit_columns(model, values[:, :1])]  # not timed, as it loads the engine
        bar.advance()
        done, size, elapsed = 1, 1, 0.0
        while done < count:
            started = time.perf_counter()
            parts.append(_fit_columns(model, values[:, done : done + size]))
            elapsed += time.perf_counter() - started
            done += len(parts[-1].n)
            bar.advance(len(parts[-1].n))
            each = max(elapsed, 1e-6) / (done - 1)
            size = int(np.clip(_TASK_SECONDS / each, 1, 4 * size))
            is_long = each * (count - done) > _WORTH_PROCESSES[model.engine]
            if workers > 1 and elapsed > _TASK_SECONDS / 2 and is_long:
                from joblib import Parallel, delayed

                tasks = (
                    delayed(_fit_columns)(model, values[:, start : start + size])
                    for start in range(done, count, size)
                )
                # Its processes do not import the user's script, which so needs no main guard.
                pool = Parallel(workers, backend="loky", return_as="generator", max_nbytes=None)
                for part in pool(tasks):
                    parts.append(part)
                    bar.advance(len(part.n))
                break
    return CellFits(
        *(np.concatenate([getattr(p, field.name) for p in parts], -1) for field in fields(CellFits))
    )


def _fit_columns(model: Model, values: Array) -> CellFits:
    count, labels = values.shape[1], model.design.fixed.labels
    present = np.isfinite(values)
    found = CellFits(
        np.full((3, len(labels), count), np.nan),
        np.full((3, len(model.design.terms), count), np.nan),
        present.sum(axis=0),
        np.zeros(count, bool),
        np.zeros(count, bool),
        np.empty(count, object),
    )
    fitted_rows = np.empty(0, int)
    for cell in range(count):
        rows = np.flatnonzero(present[:, cell])
        try:
            if not rows.size:
                raise ValueError("No row has a value.")
            if not np.array_equal(rows, fitted_rows):
                fitter, fitted_rows = Fitter(model, rows), rows
            fit = fitter.fit(values[rows, cell])
        except ValueError as error:
            found.notes[cell] = (str(error),)
            continue
        found.coefficients[..., cell] = np.where(fitter.estimable, fit.coefficients, np.nan)
        found.tests[..., cell] = fit.tests
        found.converged[cell], found.singular[cell] = fit.converged, fit.singular
        untold = [f"The rows cannot tell {labels[i]}." for i in np.flatnonzero(~fitter.estimable)]
        found.notes[cell] = (*fit.notes, *untold)
    return found
