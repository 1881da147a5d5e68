"""Measuring pairs of signals that the user has filtered."""

import numpy as np

from finn.basic import analytic_signal
from finn.cfc._dropouts import dropouts
from finn.cfc._metrics import LEAST_CYCLES, Metric, has_enough
from finn.cfc._sources import leading_shape, position_in
from finn.cfc._sums import Pairings
from finn.core.arrays import compute_dtype, number_array_like, time_series
from finn.core.blas import one_blas_thread
from finn.core.errors import warn
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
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
    shape = leading_shape({"low": low.array, "high": high.array})
    parts = (np.empty(0, signal.array.dtype).real.dtype for signal in (low, high))
    dtype = np.result_type(*(compute_dtype(part, precision) for part in parts))
    values = np.full((*shape, *value_shape), np.nan, dtype)
    too_short, too_slow = np.zeros(shape, bool), np.zeros(shape, bool)

    def run(row: tuple[int, ...]) -> None:
        slow, fast = _analytic_row(low, row), _analytic_row(high, row)
        if frequency := _mean_frequency(slow, np.isfinite(slow)):
            # Not the envelope: the Hilbert transform's tails reach far into a dropout.
            fast[dropouts(slow.real[None, None], 1 / frequency)[0]] = np.nan
        kept = np.isfinite(slow) & (slow != 0) & np.isfinite(fast)
        too_short[row] = not has_enough(_cycles(np.where(kept, np.angle(slow), np.nan)))
        if not too_short[row]:
            if high.array.dtype.kind != "c":  # of an analytic signal only the magnitude is used
                too_slow[row] = 2 * _mean_frequency(fast, kept) < frequency
            sums = metric.sums(slow[None, None], np.abs(fast)[None, None], kept[None])
            paired = sums.paired(Pairings.as_recorded(kept.sum(keepdims=True)))
            values[row] = metric.score(paired, sums.fixed).reshape(value_shape)
        bar.advance()

    # Both may read from one open file, and only NumPy promises that threads can share that.
    shareable = all(isinstance(signal.array, np.ndarray) for signal in (low, high))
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
    if (too_slow & ~undefined).any():
        warn(
            "high is slower than low, so the coupling means nothing. Pass the slow band first and "
            "the fast band second, as filtered signals and not as a phase or an envelope."
        )
    return values[()]


def _real_or_analytic(signal: ArrayLike, name: str) -> Signal:
    array = number_array_like(signal, name)
    time_series(np.broadcast_to(0.0, array.shape), name)
    return Signal(array)


def _analytic_row(signal: Signal, row: tuple[int, ...]) -> Array:
    """A new array, in double precision."""
    rows = Rows(tuple(slice(at, at + 1) for at in position_in(signal.row_shape, row)))
    (samples,) = signal.read(rows, 0, signal.n_samples)
    if samples.dtype.kind == "c":
        return samples.astype(complex)
    return analytic_signal(samples, precision="double", workers=1, progress=False)


def _mean_frequency(analytic: Array, kept: Array) -> float:
    """In cycles per sample, weighted by power."""
    samples = analytic if kept.all() else np.where(kept, analytic, 0)
    return abs(float(np.angle(np.vdot(samples[:-1], samples[1:])))) / (2 * np.pi)


def _cycles(phases: Array) -> Array:
    """The net number of turns that the phase makes outside its gaps."""
    steps = np.diff(phases) / (2 * np.pi)
    return np.abs(np.nansum(steps - np.round(steps)))
