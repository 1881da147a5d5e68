"""One number for a slow and a fast band: from a raw signal, or from two that are filtered."""

import sys

import numpy as np

from finn.basic import analytic_signal
from finn.cfc import _metrics as metrics
from finn.cfc._bands import BandGrid
from finn.cfc._metrics import LEAST_CYCLES, CouplingMetric, MetricName, has_enough
from finn.cfc._signals import SignalPair, leading_shape, position_in, silences
from finn.core import checks
from finn.core.arrays import compute_dtype, number_array_like, time_series
from finn.core.containers import unpack_epochs
from finn.core.errors import warn
from finn.core.mixing import as_index
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Band, Precision

# Short rows are filtered together, as many as keep the work within the processor's cache.
_SAMPLES_TOGETHER = 2**16
_SLOWER = 1.2


def modulation_index(
    low: ArrayLike,
    high: ArrayLike,
    *,
    n_bins: int = 18,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How far the envelope's distribution over phase is from uniform (Tort et al. 2008).

    It sees any shape of modulation, and grows with the square of a small depth.

    Parameters
    ----------
    low, high : array-like, shape (..., samples)
        The band-filtered slow and fast signals, real or analytic (not phases or envelopes).
        Leading axes broadcast. Samples with a gap in either are skipped, and so are dropouts, in
        which `low` is all but 0 for over a cycle. The band of `high` must be at least twice as
        wide as the frequency of `low`.
    n_bins
        Phase bins, from -π to π.
    precision
        Of the result: ``"single"`` or ``"double"``. By default float32 input gives float32.
    workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles, is
        faster than `high`, or leaves a phase bin empty.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import modulation_index
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6.1 * t)
    >>> high = (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(modulation_index(low, high).round(3))
    0.022
    """
    metric = metrics.named_metric("mi", n_bins)
    return measure_pairs(metric, low, high, precision, workers, progress)


def direct_modulation_index(
    low: ArrayLike,
    high: ArrayLike,
    *,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How well one cycle of a sine fits the phase-amplitude profile (Scherer et al. 2023).

    It scores the profile's shape, not its depth, and uncoupled noise often scores 0.5 or more.
    Judge it against surrogates: see `comodulogram`.

    Parameters
    ----------
    low, high, precision, workers, progress
        As in `modulation_index`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles, a
        phase window of ±10° is empty, or the envelope is flat.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import direct_modulation_index
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6.1 * t)
    >>> high = (1 + 0.05 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(direct_modulation_index(low, high).round(3))
    1.0
    """
    return measure_pairs(metrics.dmi, low, high, precision, workers, progress)


def phase_locking_value(
    low: ArrayLike,
    high: ArrayLike,
    *,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How steadily the envelope's own phase follows the slow phase (Mormann et al. 2005).

    The envelope's phase is taken after its mean is removed.

    Parameters
    ----------
    low, high, precision, workers, progress
        As in `modulation_index`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles or the
        envelope is flat.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import phase_locking_value
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6 * t)
    >>> high = (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(phase_locking_value(low, high).round(3))
    1.0
    """
    return measure_pairs(metrics.plv, low, high, precision, workers, progress)


def mean_vector_length(
    low: ArrayLike,
    high: ArrayLike,
    *,
    normalize: bool = False,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """The length of the mean of envelope × exp(i × phase) (Canolty et al. 2006).

    It grows with the power of `high`, and is above 0 without any coupling if the phase is not
    uniform.

    Parameters
    ----------
    low, high, precision, workers, progress
        As in `modulation_index`.
    normalize
        Divide by the mean envelope. A sinusoidal modulation then gives half its depth.

    Returns
    -------
    ndarray, shape (...)
        In the unit of `high`; normalised, from 0 to 1. NaN, with a warning, where `low` has fewer
        than 5 cycles.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import mean_vector_length
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6 * t)
    >>> high = 40 * (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(mean_vector_length(low, high).round(3))
    10.0
    >>> print(mean_vector_length(low, high, normalize=True).round(3))
    0.25
    """
    metric = metrics.relative_mvl if normalize else metrics.mvl
    return measure_pairs(metric, low, high, precision, workers, progress)


def band_coupling(
    data: ArrayLike,
    fs: float | None,
    phase_band: Band,
    amplitude_band: Band,
    *,
    amplitude_data: ArrayLike | None = None,
    metric: MetricName = "mi",
    margin: float | None = None,
    n_bins: int = 18,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Measure the coupling between two bands in each of many raw segments or epochs.

    Every value rests on the same number of samples, so the values can be compared.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        Unfiltered, such as (epochs, channels, samples), with the `margin` at both ends.
    phase_band, amplitude_band
        (low, high) in Hz. The second must be at least twice as wide as the centre of the first.
    amplitude_data
        Another site, which then gives the amplitude. Its leading axes broadcast with `data`'s.
    margin
        Seconds to drop from both ends after filtering: by default, and at least, `filter_margin`.
    fs, metric, n_bins, precision, workers, progress
        As in `comodulogram`.

    Returns
    -------
    ndarray, shape (...)
        NaN where the filters reach a gap or a dropout; and, with a warning, where a phase bin is
        empty.

    Examples
    --------
    >>> from finn.cfc import band_coupling
    >>> from finn.simulate import phase_amplitude_coupling
    >>> epochs = [phase_amplitude_coupling(11, 500, depth=depth, rng=0) for depth in (0, 0.8)]
    >>> band_coupling(epochs, 500, (4, 8), (65, 95), margin=0.5) > 0.01
    array([False,  True])
    """
    data, fs, _, _ = unpack_epochs(data, fs)
    data, chosen = time_series(data), metrics.named_metric(metric, n_bins)
    arrays = {"data": data}
    if amplitude_data is not None:
        samples = unpack_epochs(amplitude_data, fs, name="amplitude_data").data
        arrays["amplitude_data"] = amplitude_data = time_series(samples, "amplitude_data")
    shape, n_samples = leading_shape(arrays), data.shape[-1]
    grid = BandGrid.of_one_cell(sys.maxsize, fs, phase_band, amplitude_band)
    span = _inside_margins(grid, n_samples, margin)
    axis = int(np.argmax(shape)) if shape else None
    sources = SignalPair(data, amplitude_data, axis, precision, pooled=False)
    values = np.full((*sources.shape, sources.n_trials), np.nan, sources.dtype)
    whole = np.zeros(values.shape, bool)

    def run(task: tuple[tuple[int, ...], slice]) -> None:
        channel, rows = task
        (slow,), (envelopes,), clearance = sources.filtered(grid, channel, rows, span, workers=1)
        whole[channel][rows] = usable = clearance.min(axis=1) > grid.edges[0]
        if usable.any():
            kept = np.ones(slow.shape[1], bool)
            values[channel][rows][usable] = chosen.of_rows(slow[usable], envelopes[usable], kept)
        bar.advance(len(usable))

    groups = spans(sources.n_trials, _SAMPLES_TOGETHER // n_samples)
    tasks = [(channel, rows) for channel in np.ndindex(sources.shape) for rows in groups]
    with Progress(values.size, "Coupling", progress, "signal") as bar, one_blas_thread():
        run_tasks(run, tasks, worker_count(workers))
    _warn_of_nan(whole & np.isnan(values), chosen.undefined_when)
    return values[0] if axis is None else np.moveaxis(values, -1, axis)


def filter_margin(fs: float, phase_band: Band, amplitude_band: Band) -> float:
    """The seconds that the filters of `band_coupling` need at each end of a segment.

    Parameters
    ----------
    fs, phase_band, amplitude_band
        As in `band_coupling`. The narrower a band, the longer its filter.

    Examples
    --------
    >>> from finn.cfc import filter_margin
    >>> filter_margin(500, (4, 8), (65, 95))
    0.206
    """
    grid = BandGrid.of_one_cell(sys.maxsize, fs, phase_band, amplitude_band)
    return int(grid.edges[0]) / grid.fs


def _inside_margins(grid: BandGrid, n_samples: int, margin: float | None) -> slice:
    edge = int(grid.edges[0])
    dropped = edge if margin is None else checks.samples("margin", margin, grid.fs, least=edge)
    left, needed = (n_samples - 2 * dropped) / grid.fs, LEAST_CYCLES / grid.phase_freqs[0]
    if not has_enough(left * grid.phase_freqs[0]):
        raise ValueError(
            f"data has {max(left, 0):g} s between its margins of {dropped / grid.fs:g} s, but "
            f"{LEAST_CYCLES} cycles of phase_band take {needed:.3g} s. Use longer segments."
        )
    return slice(dropped, n_samples - dropped)


def measure_pairs(
    metric: CouplingMetric,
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

    def run(rows: Rows) -> None:
        slow, fast = _analytic_rows(low, rows), _analytic_rows(high, rows)
        frequencies = _mean_frequencies(slow, np.isfinite(slow))
        cycle = np.divide(1, frequencies, out=np.full(len(slow), np.inf), where=frequencies > 0)
        # Not the envelope: the Hilbert transform's tails reach far into a dropout.
        fast[silences(slow.real[None], cycle, pooled=False)] = np.nan
        kept = np.isfinite(slow) & (slow != 0) & np.isfinite(fast)
        is_short, is_slow = ~has_enough(_cycles(slow, kept)), np.zeros(len(slow), bool)
        if high.array.dtype.kind != "c":  # or only its magnitude is used
            own = _SLOWER * _mean_frequencies(fast, kept)
            is_slow = ~is_short & (own > 0) & (own < frequencies)
        usable, is_whole = ~is_short & ~is_slow, kept.all(axis=1)
        found, envelopes = np.full((len(slow), *value_shape), np.nan), np.abs(fast)
        for same in (np.flatnonzero(usable & is_whole), *np.argwhere(usable & ~is_whole)):
            if same.size:  # rows that keep the same samples
                part = as_index(same)
                found[part] = metric.of_rows(slow[part], envelopes[part], kept[same[0]])
        values[rows.index] = found.reshape((*rows.shape, *value_shape))
        too_short[rows.index] = is_short.reshape(rows.shape)
        too_slow[rows.index] = is_slow.reshape(rows.shape)
        bar.advance(rows.count)

    layout = Signal(np.broadcast_to(0, (*shape, 1)))
    groups = list(layout.row_groups(max(1, _SAMPLES_TOGETHER // low.n_samples)))
    # Both may read from one open file, and only NumPy promises that threads can share that.
    shareable = all(isinstance(signal.array, np.ndarray) for signal in (low, high))
    n_workers = worker_count(workers)
    with Progress(too_short.size, "Coupling", progress, "signal") as bar, one_blas_thread():
        run_tasks(run, groups, n_workers if shareable else 1)

    undefined = np.isnan(values).reshape(*shape, -1).any(axis=-1)
    values[undefined] = np.nan
    few_cycles = f"low has fewer than {LEAST_CYCLES} cycles outside gaps, or is not band-filtered"
    _warn_of_nan(too_short, few_cycles)
    _warn_of_nan(undefined & ~too_short & ~too_slow, metric.undefined_when)
    swapped = (
        "high is slower than low. Pass the slow band first and the fast band second, as filtered "
        "signals and not as a phase or an envelope"
    )
    _warn_of_nan(too_slow, swapped)
    return values[()]


def _warn_of_nan(rows: Array, reason: str) -> None:
    if rows.any():
        where = f" for {rows.sum()} of {rows.size} signals" if rows.size > 1 else ""
        warn(f"The coupling is NaN{where}: {reason}.")


def _real_or_analytic(signal: ArrayLike, name: str) -> Signal:
    array = number_array_like(signal, name)
    time_series(np.broadcast_to(0.0, array.shape), name)
    return Signal(array)


def _analytic_rows(signal: Signal, rows: Rows) -> Array:
    """A new (rows, samples) array in double precision, for `rows` of the broadcast shape."""
    own = Rows(position_in(signal.row_shape, rows.index, slice(0, 1)))
    samples = signal.read(own, 0, signal.n_samples)[:, None]  # short rows must not look transposed
    if samples.dtype.kind != "c":
        samples = analytic_signal(samples, precision="double", workers=1, progress=False)
    analytic = np.empty((*rows.shape, signal.n_samples), complex)
    analytic[...] = samples.reshape(*own.shape, -1)
    return analytic.reshape(rows.count, -1)


def _mean_frequencies(analytic: Array, kept: Array) -> Array:
    """Each row's mean frequency in cycles per sample, weighted by power."""
    samples = analytic if kept.all() else np.where(kept, analytic, 0)
    return np.abs(np.angle(np.vecdot(samples[:, :-1], samples[:, 1:]))) / (2 * np.pi)


def _cycles(analytic: Array, kept: Array) -> Array:
    """The net number of turns that the phase of each row makes outside its gaps."""
    steps = np.diff(np.angle(analytic)) / (2 * np.pi)
    steps -= np.round(steps)
    return np.abs(np.where(kept[:, 1:] & kept[:, :-1], steps, 0).sum(axis=1))
