"""Coupling for every pair of a phase and an amplitude frequency."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.cfc._bands import BLOCK_SAMPLES, BandGrid
from finn.cfc._distribution import Pairings
from finn.cfc._metrics import LEAST_CYCLES, CouplingMetric, MetricName, Sums, named_metric
from finn.cfc._signals import Filtered, unpack_trials
from finn.cfc._surrogates import SurrogateName, Surrogates, mostly_repeat_the_data, significance
from finn.core.errors import warn
from finn.core.memory import DEFAULT_MAX_MEMORY, require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Precision, Seed

CELL = "phase_freq amplitude_freq"
# The copies of a channel's surrogate maps that its statistics hold at once.
_COPIES = 5
_PAIRINGS_PER_TASK = 4


@dataclass(frozen=True, eq=False)
class Comodulogram(Labelled):
    """Maps of coupling. A cell that cannot be measured is NaN in all of them.

    Attributes
    ----------
    phase_freqs, amplitude_freqs : ndarray
        In Hz, in the order given.
    values : ndarray, shape (..., phase, amplitude)
    z, p, p_corrected : ndarray or None
        Shaped as `values`; None without surrogates. `z` is the distance from the surrogates' mean
        in their standard deviations. `p` is one-sided, and at least 1 / (n_surrogates + 1).
        `p_corrected` limits the chance of any false hit in one map, by each surrogate's largest
        z-score (for ``"dmi"``, its largest value). It does not correct across channels.
    n_samples : ndarray, shape (..., phase)
        The samples behind each row, over all trials, without edges and gaps.
    phase_bands, amplitude_bands : ndarray, shape (frequencies, 2)
        (low, high) in Hz.
    metric : str
    names : list of str, or None
        Of the channels, which lie along the last leading axis.
    """

    phase_freqs: Array
    amplitude_freqs: Array
    values: Array
    z: Array | None
    p: Array | None
    p_corrected: Array | None
    n_samples: Array
    phase_bands: Array
    amplitude_bands: Array
    metric: str
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"values z p p_corrected": f"... {CELL}", "n_samples": "... phase_freq"}
        return Axes(fields, **cell_labels(self))


def comodulogram(
    data: ArrayLike,
    fs: float | None,
    phase_freqs: ArrayLike,
    amplitude_freqs: ArrayLike,
    *,
    metric: MetricName = "mi",
    amplitude_data: ArrayLike | None = None,
    n_surrogates: int = 0,
    surrogate: SurrogateName | None = None,
    min_shift: float | None = None,
    trial_axis: int | None = None,
    phase_width: ArrayLike | None = None,
    amplitude_width: ArrayLike | None = None,
    n_bins: int = 18,
    names: Sequence[str] | None = None,
    rng: Seed = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Comodulogram:
    """Measure phase-amplitude coupling in a raw signal, for each pair of frequencies.

    Samples within the filters' reach of a trial's end, a gap or a flat stretch are dropped: by
    default about 0.4 s, and more for phase frequencies under 4 Hz.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        Unfiltered. Each row gets its own map, unless `trial_axis` pools it. Epochs are pooled.
    fs
        Sampling rate in Hz; None for Epochs.
    phase_freqs, amplitude_freqs : array-like, shape (frequencies,)
        The centres of the bands, in Hz.
    metric
        ``"mi"``, ``"dmi"``, ``"plv"`` or ``"mvl"``: see `modulation_index`,
        `direct_modulation_index`, `phase_locking_value` and `mean_vector_length`. Or ``"ndpac"``,
        the vector length of the z-scored envelope, without a threshold (Özkurt 2012); ``"hr"``,
        (max - min) / max of the binned envelope (Lakatos et al. 2005); ``"gc"``, Gaussian-copula
        information in bits (Ince et al. 2017); ``"glm"``, the share of the envelope's variance
        that the phase's sine and cosine explain (Penny et al. 2008).
    amplitude_data : array-like, shape (..., samples)
        Take the amplitude from here, and only the phase from `data`. Leading axes broadcast.
    n_surrogates
        For z-scores and p-values. It takes 20 to get under p = 0.05; use 200 or more.
    surrogate
        ``"shift"`` moves the envelope circularly within each trial. ``"swap"`` permutes the
        envelopes among the trials, which keeps whatever is locked to the trials' start. The
        default is to swap from 5 trials on, unless `min_shift` is given.
    min_shift
        Draw the shifts at random, of at least this many seconds either way. That is refused where
        it would make p-values too small. By default they are spread evenly, which is exact.
    trial_axis
        The axis of trials. They are filtered apart, and their samples pooled into one map.
    phase_width
        In Hz between the -3 dB points, for all bands or for each. The default is 2 Hz, or half the
        frequency if that is less. Wider bands have shorter edges.
    amplitude_width
        The flat pass band in Hz, for all bands or for each. The default is twice the fastest phase
        frequency, the least that passes its side-bands; less gives NaN.
    n_bins
        Phase bins for ``"mi"`` and ``"hr"``.
    names
        Of the channels: the last leading axis that is not `trial_axis`. Tables and plots use them.
    rng
        A seed or a Generator, for the surrogates.
    precision, workers, progress
        As in `modulation_index`.

    Returns
    -------
    Comodulogram
        A cell is NaN if its bands overlap or pass Nyquist; and, with a warning, if it has fewer
        than 5 slow cycles or an empty phase bin.

    Examples
    --------
    >>> from finn.cfc import comodulogram
    >>> from finn.simulate import phase_amplitude_coupling
    >>> signal = phase_amplitude_coupling(60, 500, 6, 80, rng=0)
    >>> found = comodulogram(signal, 500, [6, 14], [80, 160], n_surrogates=200, rng=0)
    >>> found.p_corrected < 0.05
    array([[ True, False],
           [False, False]])
    """
    chosen, n_workers = named_metric(metric, n_bins), worker_count(workers)
    sources, fs, labels, _ = unpack_trials(data, amplitude_data, fs, trial_axis, names, precision)
    grid = BandGrid(
        sources.n_samples, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width
    )
    surrogates = Surrogates(grid, sources.n_trials, n_surrogates, surrogate, min_shift, rng)
    n_channels, n_maps = math.prod(sources.shape), 1 + surrogates.count
    require_memory(
        8 * grid.possible.size * (4 * n_channels + _COPIES * n_maps),
        "Take fewer frequencies, channels or surrogates.",
    )
    values, z, p, corrected = (np.empty((*sources.shape, *grid.shape)) for _ in range(4))
    n_samples = np.empty((*sources.shape, grid.shape[0]), np.int64)
    repeated = False

    blocks = _blocks(grid, sources.n_trials, surrogates.min_shift)
    total = n_channels * len(blocks) * n_maps
    with Progress(total, "Comodulogram", progress) as bar, one_blas_thread():
        for channel in np.ndindex(sources.shape):
            maps = np.empty((n_maps, *grid.shape))  # the data's, followed by its surrogates
            for batch in spans(n_maps, maps_that_fit(grid, chosen)):
                sums = MapSums(grid, chosen, len(maps[batch]), n_workers)
                for trials, span in blocks:
                    block = sources.filtered(grid, channel, trials, span, n_workers)
                    sums.add(block, functools.partial(surrogates.pairings, batch, trials, span))
                    bar.advance(len(maps[batch]))
                maps[batch], n_samples[channel] = sums.values(), sums.n_samples
            values[channel] = maps[0]
            if surrogates.count:
                z[channel], p[channel], corrected[channel] = significance(maps, chosen)
                repeated |= mostly_repeat_the_data(maps)

    warn_of_missing_values(grid, chosen, values, n_samples)
    if repeated:
        warn(
            "Many surrogates equal the data, so no p-value can be small. There are too few trials "
            "without gaps to swap, or the signal repeats itself exactly."
        )
    tested = surrogates.count > 0
    return Comodulogram(
        grid.phase_freqs,
        grid.amplitude_freqs,
        values.astype(sources.dtype),
        z.astype(sources.dtype) if tested else None,
        p if tested else None,
        corrected if tested else None,
        n_samples,
        grid.phase_bands,
        grid.amplitude_bands,
        metric,
        labels,
    )


def _blocks(grid: BandGrid, n_trials: int, min_shift: int) -> list[tuple[slice, slice]]:
    """The (trials, samples) to hold at a time. Surrogates rearrange each block by itself."""
    if not grid.rows.size:
        return []
    groups = grid.trial_groups(n_trials, grid.n_samples)
    most = max(BLOCK_SAMPLES // groups[0].stop, 8 * int(grid.edges[-1]), 10 * min_shift)
    return [(trials, span) for trials in groups for span in grid.stretches(most)]


class MapSums:
    """A map for each of `n_pairings` of phases with envelopes, added up over a recording."""

    def __init__(
        self, grid: BandGrid, metric: CouplingMetric, n_pairings: int, workers: int
    ) -> None:
        self._grid, self._metric, self._workers = grid, metric, workers
        self._groups, self._tasks = grid.row_groups(), spans(n_pairings, _PAIRINGS_PER_TASK)
        self._sums: dict[tuple[int, int], Sums] = {}  # by task and group of rows
        self.n_samples = np.zeros(grid.shape[0], np.int64)

    def add(
        self, block: Filtered, pair: Callable[[Array], Pairings] = Pairings.as_recorded
    ) -> None:
        """Add a block. `pair` makes the pairings, from the number of kept samples in each trial."""
        # The threads go to the pairings if there are many, and otherwise to the groups of rows.
        workers = self._workers if len(self._tasks) == 1 else 1
        groups = range(len(self._groups))
        run_tasks(lambda group: self._add_group(group, block, pair), groups, workers)

    def values(self) -> Array:
        """(pairings, phase, amplitude), with NaN in the cells that cannot be measured."""
        grid = self._grid
        values = np.full((self._tasks[-1].stop, *grid.shape), np.nan)

        def score(key: tuple[int, int]) -> None:
            task, group = key
            rows = grid.rows[self._groups[group][0], None]
            values[self._tasks[task], rows, grid.columns] = self._metric.score(self._sums[key])

        run_tasks(score, list(self._sums), self._workers if len(self._tasks) > 1 else 1)
        values[:, ~grid.possible | grid.too_short(self.n_samples)[:, None]] = np.nan
        return values

    def _add_group(self, group: int, block: Filtered, pair: Callable[[Array], Pairings]) -> None:
        rows, edge = self._groups[group]
        kept = block.clearance > edge
        if not kept.any():
            return
        self.n_samples[self._grid.rows[rows]] += kept.sum()
        paired = self._metric.sums(block.slow[rows], block.envelopes, kept)
        partners, shifts = pair(kept.sum(axis=1))

        def run(task: int) -> None:
            sums = paired(Pairings(partners[self._tasks[task]], shifts[self._tasks[task]]))
            if before := self._sums.get((task, group)):
                sums = type(sums)(*map(np.add, before, sums))
            self._sums[task, group] = sums

        run_tasks(run, range(len(self._tasks)), self._workers)


def maps_that_fit(grid: BandGrid, metric: CouplingMetric) -> int:
    """How many maps' sums to hold at once."""
    return max(1, DEFAULT_MAX_MEMORY // (8 * grid.possible.size * (metric.n_bins or 4)))


def cell_labels(result: Any) -> dict[str, Any]:
    """The labels for the `Axes` of any result that is made of maps."""
    freqs = {"phase_freq": result.phase_freqs, "amplitude_freq": result.amplitude_freqs}
    return {"channel": result.names, **freqs}


def warn_of_missing_values(
    grid: BandGrid, metric: CouplingMetric, values: Array, n_samples: Array
) -> None:
    """Explain the NaN in values[..., phase, amplitude], given n_samples[..., phase]."""
    missing, short = (np.isnan(values) & grid.possible).any(axis=-1), grid.too_short(n_samples)
    few_cycles = (
        f"fewer than {LEAST_CYCLES} cycles are left without the filters' edges, gaps and flat "
        "stretches. Use longer data, pool trials with trial_axis=, or shorten the filters with "
        "wider bands"
    )
    for rows, reason in ((missing & short, few_cycles), (missing & ~short, metric.undefined_when)):
        if (maps := rows.any(axis=-1)).any():
            count = f" in {maps.sum()} of {maps.size} maps" if maps.size > 1 else ""
            warn(f"The coupling is NaN at {grid.name_rows(rows)}{count}: {reason}.")
