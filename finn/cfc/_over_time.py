"""Comodulograms in sliding windows."""

import math
from dataclasses import dataclass

import numpy as np

from finn.cfc._grid import BLOCK_SAMPLES, Grid
from finn.cfc._metrics import Metric, MetricName, named_metric
from finn.cfc._sources import Sources
from finn.cfc._tally import Tally, maps_that_fit, warn_of_missing_values
from finn.core import checks
from finn.core.blas import one_blas_thread
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Precision


@dataclass(frozen=True, eq=False)
class CouplingOverTime:
    """A comodulogram for each window.

    Attributes
    ----------
    times : ndarray, shape (windows,)
        The windows' centres, in seconds from the first sample.
    phase_freqs, amplitude_freqs : ndarray
        In Hz, in the order given.
    values : ndarray, shape (..., phase, amplitude, windows)
    n_samples : ndarray, shape (..., phase, windows)
        The samples behind each value. Gaps lower it, and fewer samples raise every metric.
    metric : str
    """

    times: Array
    phase_freqs: Array
    amplitude_freqs: Array
    values: Array
    n_samples: Array
    metric: str


def coupling_over_time(
    data: ArrayLike,
    fs: float,
    phase_freqs: ArrayLike,
    amplitude_freqs: ArrayLike,
    *,
    window: float,
    step: float | None = None,
    metric: MetricName = "mi",
    amplitude_data: ArrayLike | None = None,
    trial_axis: int | None = None,
    phase_width: ArrayLike | None = None,
    amplitude_width: ArrayLike | None = None,
    n_bins: int = 18,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> CouplingOverTime:
    """Follow phase-amplitude coupling through a recording, in sliding windows.

    The signal is filtered before it is cut, so windows lose no edges. They start where the longest
    filter's edge ends, and only whole ones count.

    Parameters
    ----------
    window, step
        Seconds in a window, and from one to the next (by default half a window). A window must
        hold 5 slow cycles, over all trials together, and is noisy with fewer than some dozens.
    data, fs, phase_freqs, amplitude_freqs, metric, amplitude_data, trial_axis, phase_width, \
amplitude_width, n_bins, precision, workers, progress
        As in `comodulogram`.

    Returns
    -------
    CouplingOverTime
        With NaN where `comodulogram` has it.

    Examples
    --------
    >>> from finn.simulate import phase_amplitude_coupling
    >>> halves = [phase_amplitude_coupling(21, 500, depth=depth, rng=0) for depth in (0, 0.8)]
    >>> found = coupling_over_time(np.concatenate(halves), 500, 6, 80, window=10, step=10)
    >>> found.times.round(1), found.values[0, 0] > 0.01
    (array([ 5.4, 15.4, 25.4, 35.4]), array([False, False,  True,  True]))
    """
    chosen, n_workers = named_metric(metric, n_bins), worker_count(workers)
    sources = Sources(data, amplitude_data, trial_axis, precision)
    grid = Grid(sources, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width)
    length = checks.window("window", window, grid.fs, sources.n_samples, least=2)
    hop = length // 2 if step is None else checks.samples("step", step, grid.fs)
    edge = int(grid.edges.max(initial=0))
    starts = range(edge, sources.n_samples - edge - length + 1, hop)
    if not starts:
        raise ValueError(
            f"window is {length / grid.fs:g} s, but the filters' edges leave only "
            f"{(sources.n_samples - 2 * edge) / grid.fs:g} s of the data. Shorten the window, or "
            "the filters with wider bands."
        )

    shape = (*sources.shape, len(starts), *grid.shape)
    require_memory(2 * math.prod(shape) * sources.dtype.itemsize, "Take a longer step.")
    values, n_samples = np.full(shape, np.nan, sources.dtype), np.zeros(shape[:-1], np.int64)
    total = math.prod(shape[:-2])
    with Progress(total, "Coupling", progress, "window") as bar, one_blas_thread():
        for channel in np.ndindex(sources.shape) if grid.rows.size else ():
            fitting = max(0, BLOCK_SAMPLES // grid.trial_groups(length)[0].stop - length) // hop + 1
            for batch in spans(len(starts), min(fitting, maps_that_fit(grid, chosen))):
                tallies = _tallies(grid, chosen, channel, starts[batch], length, n_workers)
                values[channel][batch] = [tally.values()[0] for tally in tallies]
                n_samples[channel][batch] = [tally.n_samples for tally in tallies]
                bar.advance(len(tallies))

    warn_of_missing_values(grid, chosen, values, n_samples)
    return CouplingOverTime(
        (np.array(starts) + length / 2) / grid.fs,
        grid.phase_freqs,
        grid.amplitude_freqs,
        np.moveaxis(values, -3, -1),
        np.moveaxis(n_samples, -2, -1),
        metric,
    )


def _tallies(
    grid: Grid, metric: Metric, channel: tuple[int, ...], starts: range, length: int, workers: int
) -> list[Tally]:
    """The sums of neighbouring windows, which share one pass of the filters."""
    tallies = {start - starts[0]: Tally(grid, metric, 1, workers=1) for start in starts}

    def add(trials: slice) -> None:
        block = grid.filtered(channel, trials, slice(starts[0], starts[-1] + length), workers)
        run_tasks(
            lambda first: tallies[first].add(block.during(slice(first, first + length))),
            list(tallies),
            workers,
        )

    for trials in grid.trial_groups(starts[-1] - starts[0] + length):
        add(trials)
    return list(tallies.values())
