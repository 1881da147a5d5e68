"""Measuring pairs of signals that the user has filtered."""

from typing import Any

import numpy as np

from finn.basic import analytic_signal
from finn.cfc._metrics import LEAST_CYCLES, Metric, has_enough
from finn.cfc._sources import leading_shape, position_in
from finn.cfc._sums import Pairings
from finn.core.arrays import compute_dtype, time_series
from finn.core.blas import one_blas_thread
from finn.core.errors import warn
from finn.core.memory import release_pages
from finn.core.progress import Progress
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, ArrayLike, Precision


def measure_pairs(
    metric: Metric,
    low: ArrayLike,
    high: ArrayLike,
    precision: Precision,
    workers: int | None,
    progress: bool | None,
    value_shape: tuple[int, ...] = (),
) -> Array:
    """The metric for each row of the broadcast signals; a NumPy scalar for a single pair."""
    low, high = _real_or_analytic(low, "low"), _real_or_analytic(high, "high")
    shape = leading_shape({"low": low, "high": high})
    parts = (np.empty(0, signal.dtype).real.dtype for signal in (low, high))
    dtype = np.result_type(*(compute_dtype(part, precision) for part in parts))
    values = np.full((*shape, *value_shape), np.nan, dtype)
    too_short = np.zeros(shape, bool)

    def run(row: tuple[int, ...]) -> None:
        slow, fast = _analytic_row(low, row), _analytic_row(high, row)
        kept = np.isfinite(slow) & (slow != 0) & np.isfinite(fast)
        too_short[row] = not has_enough(_cycles(np.where(kept, np.angle(slow), np.nan)))
        if not too_short[row]:
            sums = metric.sums(slow[None, None], np.abs(fast)[None, None], kept[None])
            paired = sums.paired(Pairings.as_recorded(kept.sum(keepdims=True)))
            values[row] = metric.score(paired, sums.fixed).reshape(value_shape)
        bar.advance()

    # Only NumPy promises that it can be read from several threads.
    shareable = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
    n_workers = worker_count(workers)
    with Progress(too_short.size, "Coupling", progress, "signal") as bar, one_blas_thread():
        run_tasks(run, list(np.ndindex(shape)), n_workers if shareable else 1)

    undefined = np.isnan(values).reshape(*shape, -1).any(axis=-1)
    values[undefined] = np.nan
    few_cycles = f"low has fewer than {LEAST_CYCLES} cycles outside gaps, or is not band-filtered"
    for rows, reason in ((too_short, few_cycles), (undefined & ~too_short, metric.undefined_when)):
        if rows.any():
            where = f" for {rows.sum()} of {rows.size} signals" if shape else ""
            warn(f"The coupling is NaN{where}: {reason}.")
    return values[()]


def _real_or_analytic(signal: ArrayLike, name: str) -> Any:
    try:
        is_complex = np.iscomplexobj(signal)
    except ValueError:  # ragged rows, for which time_series has the better message
        is_complex = False
    if not is_complex:
        return time_series(signal, name)
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.ma.filled(signal, np.nan)
    if not hasattr(signal, "shape") or hasattr(signal, "iloc"):
        signal = np.asarray(signal)
    time_series(np.broadcast_to(0.0, signal.shape), name)
    return signal


def _analytic_row(signal: Any, row: tuple[int, ...]) -> Array:
    samples = np.asarray(signal[(*position_in(signal.shape[:-1], row), slice(None))])
    if samples.dtype.kind == "c":
        analytic = samples.astype(complex)
    else:
        analytic = analytic_signal(samples, precision="double", workers=1, progress=False)
    release_pages(signal)
    return analytic


def _cycles(phases: Array) -> Array:
    """The net number of turns that the phase makes outside its gaps."""
    steps = np.diff(phases) / (2 * np.pi)
    return np.abs(np.nansum(steps - np.round(steps)))
