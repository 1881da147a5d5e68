"""Cutting a signal into the cycles of a rhythm."""

from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like, time_series
from finn.core.results import Axes, Labelled
from finn.core.signal import Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike

_VALUES_AT_ONCE = 2**22
_LARGEST_JUMP = 2.01 * np.pi  # a wrap, and room for rounding


@dataclass(frozen=True, eq=False)
class Cycles(Labelled):
    """Values as a function of phase, one cycle at a time.

    Attributes
    ----------
    starts, stops : ndarray, shape (cycles,)
        Each cycle's first sample, and the one after its last.
    phases : ndarray, shape (bins,)
        The centres of the bins, in radians.
    values : ndarray, shape (cycles, ..., bins)
        The mean in each bin. NaN where the bin has no sample, or only gaps.
    """

    starts: Array
    stops: Array
    phases: Array
    values: Array

    def _axes(self) -> Axes:
        fields = {"values": "cycle ... phase", "starts stops": "cycle"}
        return Axes(fields, phase=self.phases, channel=None)


def cycle_means(data: ArrayLike, phase: ArrayLike, *, n_bins: int = 20) -> Cycles:
    """Average `data` in phase bins within each cycle of a rhythm, from trough to trough.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        Such as wavelet power, in memory or on disk.
    phase : array-like, shape (samples,)
        In radians, from `phase`. Cycles that are cut by an end or a gap, or in which the phase
        runs backward, are left out.
    n_bins
        Of equal width, from -π to π. A cycle needs at least as many samples to fill them.

    Returns
    -------
    Cycles

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import cycle_means, phase
    >>> rhythm = np.cos(2 * np.pi * (np.arange(1000) + 0.5) / 200)
    >>> cycles = cycle_means(rhythm, phase(rhythm), n_bins=4)
    >>> cycles.starts, cycles.values[0].round(2)
    (array([100, 300, 500, 700]), array([-0.64,  0.64,  0.64, -0.64]))
    """
    source, n_bins = Signal(time_series(data)), checks.integer("n_bins", n_bins)
    angles = np.array(real_array_like(phase, "phase")[...], dtype=float)
    if angles.shape != (source.n_samples,):
        raise ValueError(f"phase must have shape ({source.n_samples},), got {angles.shape}.")
    angles[~np.isfinite(angles)] = np.nan
    if (np.abs(np.diff(angles)) > _LARGEST_JUMP).any():
        raise ValueError(
            "phase must be in radians, as finn.basic.phase gives it, but it jumps by up to "
            f"{np.nanmax(np.abs(np.diff(angles))):.3g} between samples."
        )
    turns = angles / (2 * np.pi) + 0.5
    turns -= np.floor(turns)
    starts, stops = _whole_cycles(turns)

    # Within a cycle the phase only rises, so each bin is one run of samples.
    bins = np.floor(np.minimum(turns * n_bins, n_bins - 1))
    is_border = np.r_[True, bins[1:] != bins[:-1], True]
    is_border[starts] = is_border[stops] = True
    borders = np.flatnonzero(is_border)
    cycles = np.searchsorted(stops, borders[:-1], "right")
    is_whole = borders[:-1] >= np.append(starts, len(bins))[cycles]

    shape = (len(starts), *source.row_shape, n_bins)
    means = np.full(shape, np.nan, compute_dtype(source.array.dtype))
    for part in spans(len(cycles), _VALUES_AT_ONCE * len(cycles) // (source.n_rows * len(bins))):
        own, kept = borders[part.start : part.stop + 1], np.flatnonzero(is_whole[part])
        for rows in source.row_groups(max(1, _VALUES_AT_ONCE // int(own[-1] - own[0]))):
            found = _run_means(source.read(rows, int(own[0]), int(own[-1])), own - own[0])
            index: tuple[Array | slice, ...] = (
                cycles[part][kept],
                *rows.index,
                bins[own[kept]].astype(int),
            )
            means[index] = found.T[kept].reshape(-1, *rows.shape)
    return Cycles(starts, stops, np.pi * ((2 * np.arange(n_bins) + 1) / n_bins - 1), means)


def _run_means(samples: Array, borders: Array) -> Array:
    """The mean of (rows, samples) from each border to the next, without the gaps."""
    counts = np.diff(borders)
    if not (present := np.isfinite(samples)).all():
        samples = np.where(present, samples, 0)
        counts = np.add.reduceat(present, borders[:-1], axis=1)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(samples, borders[:-1], axis=1, dtype=float) / counts


def _whole_cycles(turns: Array) -> tuple[Array, Array]:
    """The first and the last + 1 sample of each cycle in which the phase never runs backward."""
    steps = np.diff(turns)
    wraps = steps < -0.5
    forward = wraps | ((steps >= 0) & (steps <= 0.5))
    borders = np.flatnonzero(wraps) + 1
    faults = np.searchsorted(np.flatnonzero(~forward), borders)
    whole = np.diff(faults) == 0
    return borders[:-1][whole], borders[1:][whole]
