"""Coupling for every pair of a phase and an amplitude frequency."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from finn.cfc._grid import BLOCK_SAMPLES, Grid
from finn.cfc._metrics import Metric, MetricName, named_metric
from finn.cfc._sources import Sources
from finn.cfc._surrogates import SurrogateName, Surrogates, mostly_repeat_the_data, significance
from finn.cfc._tally import Tally, maps_that_fit, warn_of_missing_values
from finn.core.blas import one_blas_thread
from finn.core.errors import warn
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.threads import spans, worker_count
from finn.core.types import Array, ArrayLike, Precision, Seed

# The copies of a channel's surrogate maps that its statistics hold at once.
_COPIES = 5


@dataclass(frozen=True, eq=False)
class Comodulogram:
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


def comodulogram(
    data: ArrayLike,
    fs: float,
    phase_freqs: ArrayLike,
    amplitude_freqs: ArrayLike,
    *,
    metric: MetricName = "mi",
    amplitude_data: ArrayLike | None = None,
    n_surrogates: int = 0,
    surrogate: SurrogateName = "shift",
    min_shift: float | None = None,
    trial_axis: int | None = None,
    phase_width: ArrayLike | None = None,
    amplitude_width: ArrayLike | None = None,
    n_bins: int = 18,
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
    data : array-like, shape (..., samples)
        Unfiltered. Each row gets its own map, unless `trial_axis` pools it.
    fs
        Sampling rate in Hz.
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
        envelopes among the trials, which keeps whatever is locked to the trials' start.
    min_shift
        The least shift in seconds, either way. The default is 0.5% of the stretch that is
        shifted: ruling out more makes p-values too small.
    trial_axis
        The axis of trials. They are filtered apart, and their samples pooled into one map.
    phase_width
        In Hz between the -3 dB points, for all bands or for each. The default is 2 Hz, or half the
        frequency if that is less. Wider bands have shorter edges.
    amplitude_width
        The flat pass band in Hz, for all bands or for each. The default is twice the fastest phase
        frequency, the least that passes its side-bands; less gives a warning.
    n_bins
        Phase bins for ``"mi"`` and ``"hr"``.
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
    >>> from finn.simulate import phase_amplitude_coupling
    >>> signal = phase_amplitude_coupling(60, 500, 6, 80, rng=0)
    >>> found = comodulogram(signal, 500, [6, 14], [80, 160], n_surrogates=200, rng=0)
    >>> found.p_corrected < 0.05
    array([[ True, False],
           [False, False]])
    """
    chosen, n_workers = named_metric(metric, n_bins), worker_count(workers)
    sources = Sources(data, amplitude_data, trial_axis, precision)
    grid = Grid(sources, fs, phase_freqs, amplitude_freqs, phase_width, amplitude_width)
    surrogates = Surrogates(grid, n_surrogates, surrogate, min_shift, rng)
    n_channels, n_maps = math.prod(sources.shape), 1 + surrogates.count
    require_memory(
        8 * grid.possible.size * (4 * n_channels + _COPIES * n_maps),
        "Take fewer frequencies, channels or surrogates.",
    )
    values, z, p, corrected = (np.empty((*sources.shape, *grid.shape)) for _ in range(4))
    n_samples = np.empty((*sources.shape, grid.shape[0]), np.int64)
    repeated = False

    blocks = _blocks(grid, surrogates.min_shift)
    total = n_channels * len(blocks) * n_maps
    with Progress(total, "Comodulogram", progress) as bar, one_blas_thread():
        for channel in np.ndindex(sources.shape):
            maps, n_samples[channel] = _maps(
                grid, chosen, surrogates, channel, blocks, n_workers, bar
            )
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
    )


def _blocks(grid: Grid, min_shift: int) -> list[tuple[slice, slice]]:
    """The (trials, samples) to hold at a time. Surrogates rearrange each block by itself."""
    if not grid.rows.size:
        return []
    groups = grid.trial_groups(grid.sources.n_samples)
    most = max(BLOCK_SAMPLES // groups[0].stop, 8 * int(grid.edges[-1]), 10 * min_shift)
    return [(trials, span) for trials in groups for span in grid.stretches(most)]


def _maps(
    grid: Grid,
    metric: Metric,
    surrogates: Surrogates,
    channel: tuple[int, ...],
    blocks: list[tuple[slice, slice]],
    workers: int,
    bar: Progress,
) -> tuple[Array, Array]:
    """One channel's map followed by its surrogates, and the samples behind each row."""
    maps = np.empty((1 + surrogates.count, *grid.shape))
    for batch in spans(len(maps), maps_that_fit(grid, metric)):
        tally = Tally(grid, metric, len(maps[batch]), workers)
        for trials, span in blocks:
            pair = functools.partial(surrogates.pairings, batch, trials, span)
            tally.add(grid.filtered(channel, trials, span, workers), pair)
            bar.advance(len(maps[batch]))
        maps[batch] = tally.values()
    return maps, tally.n_samples
