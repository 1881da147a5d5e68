"""Coupling across trials, at each moment."""

import math
from dataclasses import dataclass

import numpy as np

from finn.cfc._grid import BLOCK_SAMPLES, Grid
from finn.cfc._metrics import explained_variance
from finn.cfc._sources import Sources
from finn.cfc._sums import moments
from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Precision

_LEAST_TRIALS = 5
_N_COEFFICIENTS = 3


@dataclass(frozen=True, eq=False)
class EventRelatedCoupling:
    """Coupling at each moment of a trial.

    Attributes
    ----------
    times : ndarray, shape (times,)
        In seconds from the trials' first sample.
    phase_freqs, amplitude_freqs : ndarray
        In Hz, in the order given.
    values : ndarray, shape (..., phase, amplitude, times)
        The circular-linear correlation, from 0 to 1. Without coupling its square is
        2 / (n_trials - 1) on average.
    p : ndarray
        Shaped as `values`: the regression's F-test, not corrected for the many cells and times.
    n_trials : ndarray, shape (..., phase, times)
        The trials without an edge or gap at that moment.
    """

    times: Array
    phase_freqs: Array
    amplitude_freqs: Array
    values: Array
    p: Array
    n_trials: Array


def event_related_coupling(
    data: ArrayLike,
    fs: float,
    phase_freqs: ArrayLike,
    amplitude_freqs: ArrayLike,
    *,
    amplitude_data: ArrayLike | None = None,
    trial_axis: int = 0,
    decimate: int = 1,
    phase_width: ArrayLike | None = None,
    amplitude_width: ArrayLike | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> EventRelatedCoupling:
    """Correlate phase with amplitude across trials, at each moment (Voytek et al. 2013).

    Parameters
    ----------
    data : array-like, shape (trials, ..., samples)
        Unfiltered, aligned to the event, with at least 5 trials. The slow phase must differ from
        trial to trial.
    decimate
        The step in samples from one moment to the next, starting at the first sample.
    fs, phase_freqs, amplitude_freqs, amplitude_data, trial_axis, phase_width, amplitude_width, \
precision, workers, progress
        As in `comodulogram`.

    Returns
    -------
    EventRelatedCoupling
        NaN within the filters' edges, where bands overlap or pass Nyquist, and where gaps leave
        fewer than 5 trials.

    Examples
    --------
    >>> from finn.simulate import phase_amplitude_coupling
    >>> trials = phase_amplitude_coupling(2, 500, depth=0.8, shape=60, rng=0)
    >>> found = event_related_coupling(trials, 500, 6, 80, decimate=250)
    >>> found.times, found.p[0, 0] < 0.001
    (array([0. , 0.5, 1. , 1.5]), array([False,  True,  True,  True]))
    """
    step, n_workers = checks.integer("decimate", decimate), worker_count(workers)
    sources = Sources(data, amplitude_data, trial_axis, precision)
    if sources.n_trials < _LEAST_TRIALS:
        raise ValueError(
            f"data must have at least {_LEAST_TRIALS} trials along trial_axis={trial_axis}, "
            f"got {sources.n_trials}."
        )
    grid = Grid(sources, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width)
    times = np.arange(0, sources.n_samples, step) / grid.fs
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
                block = grid.filtered(channel, slice(0, sources.n_trials), span, n_workers)
                slow, envelopes, clearance = block.during(slice(-span.start % step, None, step))
                moment = slice(-(-span.start // step), -(-span.stop // step))
                for row, edge, analytic in zip(grid.rows, grid.edges, slow, strict=True):
                    kept, cells = clearance > edge, (*channel, row, grid.columns, moment)
                    values[cells], p[cells] = _correlation(np.angle(analytic), envelopes, kept)
                    n_trials[*channel, row, moment] = kept.sum(axis=0)
                bar.advance()

    values[..., ~grid.possible, :] = p[..., ~grid.possible, :] = np.nan
    _warn_of_empty_cells(grid, values)
    return EventRelatedCoupling(times, grid.phase_freqs, grid.amplitude_freqs, values, p, n_trials)


def _correlation(phases: Array, envelopes: Array, kept: Array) -> tuple[Array, Array]:
    """The correlation and its p-value, as (amplitude, times), from (..., trials, times)."""
    cos, sin, y = (
        np.where(kept, each, 0).mT for each in (np.cos(phases), np.sin(phases), envelopes)
    )
    n = kept.sum(axis=0)
    products = np.stack([np.vecdot(cos, y), np.vecdot(sin, y)], axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        explained = explained_variance(products, moments(cos, sin, y, n))
    enough = np.where(n >= _LEAST_TRIALS, n, np.nan)
    explained[:, np.isnan(enough)] = np.nan
    # With two regressors the F distribution's tail has this closed form.
    p = (1 - explained) ** ((enough - _N_COEFFICIENTS) / 2)
    return np.sqrt(explained), np.maximum(p, np.finfo(float).tiny)


def _warn_of_empty_cells(grid: Grid, values: Array) -> None:
    empty = np.isnan(values).all(axis=-1) & grid.possible
    if empty.any():
        freqs = grid.phase_freqs[empty.reshape(-1, *grid.shape).any(axis=(0, 2))]
        warn(
            "The coupling is NaN throughout at phase frequencies of "
            f"{listing(f'{freq:g}' for freq in freqs)} Hz: the filters' edges, gaps and flat "
            "stretches leave too few trials, or the trials do not differ. Use longer trials, or "
            "shorten the filters with wider bands."
        )
