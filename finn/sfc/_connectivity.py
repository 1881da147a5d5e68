"""Any list of metrics from one transform."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.sfc._cross import CrossSpectra
from finn.sfc._metrics import Metric, Settings, available_metrics
from finn.sfc._observations import Observations

MIN_IMAGINARY = 10 / 90
MASK_FRACTION = 0.3

_BYTES_PER_PAIR_AND_BIN = 120


@dataclass(frozen=True)
class Connectivity:
    """One metric for pairs of channels.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz. With ``band=``, the bins that went into the value.
    values : ndarray, shape (first, second, freqs)
        With ``pairs=`` one axis of pairs replaces the first two. With ``band=`` there is no
        frequency axis. With ``block=`` an axis of blocks comes first.
    n_observations : ndarray
        The segments without a gap behind each value: `values`' shape, less the frequency axis.
    """

    freqs: Array
    values: Array
    n_observations: Array


def connectivity(
    source: ArrayLike,
    fs: float | None = None,
    *,
    metrics: Sequence[str],
    band: Band | None = None,
    pairs: ArrayLike | None = None,
    block: float | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    signed: bool = False,
    normalize: bool = True,
    min_imaginary: float = MIN_IMAGINARY,
    mask_fraction: float = MASK_FRACTION,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[str, Connectivity]:
    """Compute several coupling metrics from one transform of the data.

    Coherence is biased upward when observations are few, so compare only values with equal
    `n_observations`.

    Parameters
    ----------
    source : array-like, shape (channels, samples) or (epochs, channels, samples)
        Two signals can be given as ``(x, y)``. Each segment or epoch, less its mean, is one
        observation. One with a gap is dropped for the pairs that it touches.
    fs
        Sampling rate in Hz.
    metrics
        Any of ``"msc"``, ``"imcoh"``, ``"wpli"``, ``"psi"`` and ``"dac"``. The last two need
        `band`.
    band
        (low, high) in Hz, both included: give one value for the band, the mean over its bins.
    pairs : array-like, shape (pairs, 2)
        Indices (first, second). By default all pairs, as a matrix.
    block
        Seconds of continuous data for each value, to follow the coupling over time.
    window, step
        Seconds in a segment (by default 1, or the whole epoch) and from one to the next (by
        default the window).
    taper
        A SciPy window name. It is used in its symmetric form.
    signed
        See `weighted_phase_lag_index`.
    normalize
        See `phase_slope_index`.
    min_imaginary, mask_fraction
        See `directional_absolute_coherency`.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    dict of Connectivity
        One for each metric. Pairs with a flat channel are NaN.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(20_000)
    >>> found = connectivity((x[2:], x[:-2]), 200, metrics=["msc", "dac"], band=(13, 30))
    >>> found["dac"].values.round(1)
    array([[nan,  1.],
           [-1., nan]])
    """
    observations = Observations(
        source, fs, window=window, step=step, taper=taper, block=block, precision=precision
    )
    settings = Settings(
        bool(signed),
        bool(normalize),
        checks.fraction("min_imaginary", min_imaginary),
        checks.fraction("mask_fraction", mask_fraction),
        rounding=float(np.finfo(observations.dtype).eps) ** 0.75,
    )
    chosen = _chosen_metrics(metrics, settings)
    bins = _bins(observations, band, [name for name in chosen if chosen[name].across_bins])
    freqs = observations.freqs[bins]
    n_channels, n_blocks = observations.n_channels, observations.n_blocks
    listed = _pair_list(pairs, n_channels)
    channels, renumbered = np.unique(listed, return_inverse=True)
    n_workers = worker_count(workers)

    shape = (n_blocks, len(listed), *(freqs.shape if band is None else ()))
    require_memory(
        3 * 8 * len(chosen) * int(np.prod(shape))
        + _BYTES_PER_PAIR_AND_BIN * len(listed) * len(freqs),
        "Pass band= or pairs=, or use a shorter window.",
    )
    values = {name: np.empty(shape, observations.dtype) for name in chosen}
    counts = np.empty(shape[:2], np.int64)
    with Progress(n_blocks, "Connectivity", progress, unit="block") as bar:
        for index in range(n_blocks):
            chunks = functools.partial(observations.coefficients, index, channels, bins)
            cross = CrossSpectra(chunks, renumbered, len(freqs), n_workers)
            counts[index] = cross.counts
            for name, metric in chosen.items():
                result = metric.compute(cross, settings)
                averaged = band is not None and not metric.across_bins
                values[name][index] = result.mean(axis=1) if averaged else result
            bar.advance()

    def arranged(by_pair: Array, is_signed: bool) -> Array:
        full = by_pair if pairs is not None else _matrix(by_pair, listed, n_channels, is_signed)
        return full[0] if block is None else full

    n_observations = arranged(counts, False)
    return {
        name: Connectivity(freqs, arranged(values[name], metric.is_signed), n_observations)
        for name, metric in chosen.items()
    }


def _chosen_metrics(names: Sequence[str], settings: Settings) -> dict[str, Metric]:
    known = available_metrics(settings)
    listed = [names] if isinstance(names, str) else list(names)
    if not listed:
        raise ValueError(f"metrics is empty; choose from {', '.join(known)}.")
    return {name: known[checks.choice("Each of metrics", name, known)] for name in listed}


def _bins(observations: Observations, band: Band | None, across_bins: list[str]) -> slice:
    if band is None:
        if across_bins:
            raise ValueError(
                f"{across_bins[0]} compares frequencies, so it needs band=(low, high)."
            )
        return slice(None)
    low, high = checks.band("band", band, observations.fs)
    bins = bins_in_band(observations.freqs, (low, high))
    needed = 2 if across_bins else 1
    if bins.stop - bins.start < needed:
        remedy = f"Use a window of {needed / (high - low):.3g} s or more" if high > low else ""
        raise ValueError(
            f"The band {low:g}-{high:g} Hz holds {bins.stop - bins.start} of the frequency bins, "
            f"which are {observations.freqs[1]:g} Hz apart, but needs {needed}. "
            f"{remedy or 'Widen the band'}."
        )
    return bins


def _pair_list(pairs: ArrayLike | None, n_channels: int) -> Array:
    if pairs is None:
        return np.column_stack(np.triu_indices(n_channels))
    try:
        listed = np.atleast_2d(np.asarray(pairs))
    except ValueError:
        listed = np.empty(0)
    if listed.ndim != 2 or listed.shape[1] != 2 or listed.dtype.kind not in "iu" or not listed.size:
        raise TypeError(f"pairs must be channel indices, as in [(0, 1), (0, 2)]; got {pairs!r}.")
    checks.indices("pairs", listed.ravel(), n_channels)
    return listed.astype(np.int64) % n_channels


def _matrix(by_pair: Array, pairs: Array, n_channels: int, is_signed: bool) -> Array:
    """Spread (block, pair, ...) over (block, first, second, ...)."""
    full = np.empty((len(by_pair), n_channels, n_channels, *by_pair.shape[2:]), by_pair.dtype)
    full[:, pairs[:, 1], pairs[:, 0]] = -by_pair if is_signed else by_pair
    full[:, pairs[:, 0], pairs[:, 1]] = by_pair
    return full
