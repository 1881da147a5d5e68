"""Coupling as it changes: in sliding windows, or across trials at each moment."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.cfc._bands import BLOCK_SAMPLES, BandGrid
from finn.cfc._comodulogram import CELL, MapSums, cell_labels, maps_that_fit, warn_of_missing_values
from finn.cfc._distribution import Moments
from finn.cfc._metrics import CouplingMetric, MetricName, glm, named_metric
from finn.cfc._signals import Filtered, SignalPair, unpack_trials
from finn.core import checks
from finn.core.errors import warn
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Precision

_LEAST_TRIALS = 5
_N_COEFFICIENTS = 3


@dataclass(frozen=True, eq=False)
class CouplingOverTime(Labelled):
    """A comodulogram for each window.

    Attributes
    ----------
    times : ndarray, shape (windows,)
        The windows' centres, in seconds from the first sample, or from the event of MNE's Epochs.
    phase_freqs, amplitude_freqs : ndarray
        In Hz, in the order given.
    values : ndarray, shape (..., phase, amplitude, windows)
    n_samples : ndarray, shape (..., phase, windows)
        The samples behind each value. Gaps lower it, and fewer samples raise every metric.
    metric : str
    names : list of str, or None
        Of the channels, which lie along the last leading axis.
    """

    times: Array
    phase_freqs: Array
    amplitude_freqs: Array
    values: Array
    n_samples: Array
    metric: str
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"values": f"... {CELL} time", "n_samples": "... phase_freq time"}
        return Axes(fields, time=self.times, **cell_labels(self))


def coupling_over_time(
    data: ArrayLike,
    fs: float | None,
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
    names: Sequence[str] | None = None,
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
amplitude_width, n_bins, names, precision, workers, progress
        As in `comodulogram`.

    Returns
    -------
    CouplingOverTime
        With NaN where `comodulogram` has it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import coupling_over_time
    >>> from finn.simulate import phase_amplitude_coupling
    >>> halves = [phase_amplitude_coupling(21, 500, depth=depth, rng=0) for depth in (0, 0.8)]
    >>> found = coupling_over_time(np.concatenate(halves), 500, 6, 80, window=10, step=10)
    >>> found.times.round(1), found.values[0, 0] > 0.01
    (array([ 5.4, 15.4, 25.4, 35.4]), array([False, False,  True,  True]))
    """
    chosen, n_workers = named_metric(metric, n_bins), worker_count(workers)
    sources, fs, labels, origin = unpack_trials(
        data, amplitude_data, fs, trial_axis, names, precision
    )
    grid = BandGrid(
        sources.n_samples, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width
    )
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
            n_trials = grid.trial_groups(sources.n_trials, length)[0].stop
            fitting = max(0, BLOCK_SAMPLES // n_trials - length) // hop + 1
            for batch in spans(len(starts), min(fitting, maps_that_fit(grid, chosen))):
                windows = _windows(sources, grid, chosen, channel, starts[batch], length, n_workers)
                values[channel][batch] = [sums.values()[0] for sums in windows]
                n_samples[channel][batch] = [sums.n_samples for sums in windows]
                bar.advance(len(windows))

    warn_of_missing_values(grid, chosen, values, n_samples)
    return CouplingOverTime(
        origin + (np.array(starts) + length / 2) / grid.fs,
        grid.phase_freqs,
        grid.amplitude_freqs,
        np.moveaxis(values, -3, -1),
        np.moveaxis(n_samples, -2, -1),
        metric,
        labels,
    )


def _windows(
    sources: SignalPair,
    grid: BandGrid,
    metric: CouplingMetric,
    channel: tuple[int, ...],
    starts: range,
    length: int,
    workers: int,
) -> list[MapSums]:
    """The sums of neighbouring windows, which share one pass of the filters."""
    span = slice(starts[0], starts[-1] + length)
    windows = {start - span.start: MapSums(grid, metric, 1, workers=1) for start in starts}

    def add(block: Filtered, first: int) -> None:
        windows[first].add(block.during(slice(first, first + length)))

    for trials in grid.trial_groups(sources.n_trials, span.stop - span.start):
        block = sources.filtered(grid, channel, trials, span, workers)
        run_tasks(functools.partial(add, block), list(windows), workers)
    return list(windows.values())


@dataclass(frozen=True, eq=False)
class EventRelatedCoupling(Labelled):
    """Coupling at each moment of a trial.

    Attributes
    ----------
    times : ndarray, shape (times,)
        In seconds, from `start` on.
    phase_freqs, amplitude_freqs : ndarray
        In Hz, in the order given.
    values : ndarray, shape (..., phase, amplitude, times)
        The circular-linear correlation, from 0 to 1. Without coupling its square is
        2 / (n_trials - 1) on average.
    p : ndarray
        Shaped as `values`: the regression's F-test, not corrected for the many cells and times.
    n_trials : ndarray, shape (..., phase, times)
        The trials without an edge or gap at that moment.
    names : list of str, or None
        Of the channels, which lie along the last leading axis.
    """

    times: Array
    phase_freqs: Array
    amplitude_freqs: Array
    values: Array
    p: Array
    n_trials: Array
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"values p": f"... {CELL} time", "n_trials": "... phase_freq time"}
        return Axes(fields, time=self.times, **cell_labels(self))


def event_related_coupling(
    data: ArrayLike,
    fs: float | None,
    phase_freqs: ArrayLike,
    amplitude_freqs: ArrayLike,
    *,
    amplitude_data: ArrayLike | None = None,
    trial_axis: int = 0,
    start: float | None = None,
    decimate: int = 1,
    phase_width: ArrayLike | None = None,
    amplitude_width: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> EventRelatedCoupling:
    """Correlate phase with amplitude across trials, at each moment (Voytek et al. 2013).

    Parameters
    ----------
    data : array-like, shape (trials, ..., samples), or MNE Epochs
        Unfiltered, aligned to the event, with at least 5 trials. The slow phase must differ from
        trial to trial.
    start
        The time of each trial's first sample, in seconds from its event; 0 by default. Epochs
        bring their own.
    decimate
        The step in samples from one moment to the next, starting at the first sample.
    fs, phase_freqs, amplitude_freqs, amplitude_data, trial_axis, phase_width, amplitude_width, \
names, precision, workers, progress
        As in `comodulogram`.

    Returns
    -------
    EventRelatedCoupling
        NaN within the filters' edges, where bands overlap or pass Nyquist, and where gaps leave
        fewer than 5 trials.

    Examples
    --------
    >>> from finn.cfc import event_related_coupling
    >>> from finn.simulate import phase_amplitude_coupling
    >>> trials = phase_amplitude_coupling(2, 500, depth=0.8, shape=60, rng=0)
    >>> found = event_related_coupling(trials, 500, 6, 80, decimate=250)
    >>> found.times, found.p[0, 0] < 0.001
    (array([0. , 0.5, 1. , 1.5]), array([False,  True,  True,  True]))
    """
    step, n_workers = checks.integer("decimate", decimate), worker_count(workers)
    sources, fs, labels, origin = unpack_trials(
        data, amplitude_data, fs, trial_axis, names, precision, start
    )
    if sources.n_trials < _LEAST_TRIALS:
        raise ValueError(
            f"data must have at least {_LEAST_TRIALS} trials along trial_axis={trial_axis}, "
            f"got {sources.n_trials}."
        )
    grid = BandGrid(
        sources.n_samples, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width
    )
    times = origin + np.arange(0, sources.n_samples, step) / grid.fs
    shape = (*sources.shape, *grid.shape, len(times))
    require_memory(math.prod(shape) * (8 + sources.dtype.itemsize), "Raise decimate=.")
    values, p = np.full(shape, np.nan, sources.dtype), np.full(shape, np.nan)
    n_trials = np.zeros((*shape[:-2], len(times)), np.int64)

    stretches = []
    if grid.rows.size:
        stretches = grid.stretches(max(BLOCK_SAMPLES // sources.n_trials, int(grid.edges[0])))
    with Progress(math.prod(sources.shape) * len(stretches), "Coupling", progress) as bar:
        for channel in np.ndindex(sources.shape):
            for span in stretches:
                block = sources.filtered(grid, channel, slice(0, sources.n_trials), span, n_workers)
                slow, envelopes, clearance = block.during(slice(-span.start % step, None, step))
                moment = slice(-(-span.start // step), -(-span.stop // step))
                for row, edge, analytic in zip(grid.rows, grid.edges, slow, strict=True):
                    kept, cells = clearance > edge, (*channel, row, grid.columns, moment)
                    values[cells], p[cells] = _correlation(np.angle(analytic), envelopes, kept)
                    n_trials[*channel, row, moment] = kept.sum(axis=0)
                bar.advance()

    values[..., ~grid.possible, :] = p[..., ~grid.possible, :] = np.nan
    if (empty := np.isnan(values).all(axis=-1) & grid.possible).any():
        warn(
            f"The coupling is NaN throughout at {grid.name_rows(empty.any(axis=-1))}: the filters' "
            "edges, gaps and flat stretches leave too few trials, or the trials do not differ. Use "
            "longer trials, or shorten the filters with wider bands."
        )
    freqs = grid.phase_freqs, grid.amplitude_freqs
    return EventRelatedCoupling(times, *freqs, values, p, n_trials, labels)


def _correlation(phases: Array, envelopes: Array, kept: Array) -> tuple[Array, Array]:
    """The correlation and its p-value, as (amplitude, times), from (..., trials, times)."""
    cos, sin, y = (
        np.where(kept, each, 0).mT for each in (np.cos(phases), np.sin(phases), envelopes)
    )
    n = kept.sum(axis=0)
    explained = glm.score(Moments.of_rows(n, cos, sin, y))
    enough = np.where(n >= _LEAST_TRIALS, n, np.nan)
    explained[:, np.isnan(enough)] = np.nan
    # With two regressors the F distribution's tail has this closed form.
    p = (1 - explained) ** ((enough - _N_COEFFICIENTS) / 2)
    return np.sqrt(explained), np.maximum(p, np.finfo(float).tiny)
