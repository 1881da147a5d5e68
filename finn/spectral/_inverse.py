"""From a scalogram back to a signal.

The real parts of the rows are summed. For a plain wavelet transform that sum has a gain which
ripples between the rows and halves at the outer ones, so a correcting filter follows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.blocks import LocalTransform, transform_blocks
from finn.core.fft import bins_in_band, complex_dtype
from finn.core.output import open_output, takes_out
from finn.core.padding import Stretch
from finn.core.signal import Rows, Signal
from finn.core.threads import spans, worker_count
from finn.core.types import Array, Band, DType
from finn.spectral._bank import BankFilter, FilterBank, Layout, SampleBlock
from finn.spectral._cwt import Scalogram, can_be_shown, log_edges
from finn.spectral._wavelets import HIGHEST_TRUE_FREQUENCY, ROLL_OFF_REACH, Profile, profile_of

# The correction sets in smoothly as the gain rises, or it would ring. At this steepness it leaves
# under 1% of error wherever the gain is at least the one below.
_STEEPNESS = 8
_LEAST_CORRECTED_GAIN = 0.45
_CORRECTION_CONES = 16
_VALUES_AT_ONCE = 2**20


@takes_out
def inverse(
    scalogram: Scalogram,
    *,
    band: Band | None = None,
    out: Any = None,
    max_memory: float | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Rebuild the part of a signal that lies in a scalogram's range of frequencies.

    Parameters
    ----------
    scalogram
        From `cwt`, `synchrosqueeze` or `conceft`; complex and not decimated. Its values may be
        on disk, and may have been changed.
    band
        Use only the rows from low to high Hz, both included. Bands that share out the rows add up
        to the whole. After `cwt` the band's edges are as soft as the wavelet is wide.
    out, max_memory, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray or the array-like of `out`, shape (..., samples)
        In the unit of the data, without its mean. NaN wherever a row that was used is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import cwt, inverse
    >>> slow, fast = np.cos(2 * np.pi * np.outer([6, 40], np.arange(2001) / 200))
    >>> rebuilt = inverse(cwt(slow + fast, 200), band=(20, 80))
    >>> print(np.abs(rebuilt - fast).max() < 0.001)
    True
    """
    _check_invertible(scalogram)
    values, n_workers = Signal(scalogram.values), worker_count(workers)
    shown = can_be_shown(scalogram.freqs, scalogram.cone, scalogram.fs, values.n_samples)
    chosen = _chosen_rows(scalogram.freqs, shown, band)
    if scalogram.method == "cwt":
        profile = profile_of(scalogram.wavelet)
        weights = _weights(scalogram.freqs, profile) * shown
        source = Signal(_RowSum(values, weights * chosen))
        layout = Layout(source.n_rows, source.n_samples, 1, source.array.dtype)
        correction = _correction(scalogram, profile, weights)
        transform = _correcting(correction, layout, scalogram.pad, n_workers)
    else:
        source = Signal(_RowSum(values, chosen))
        transform = _copying(source.array.dtype)
    with open_output(out, source.array.shape, transform.dtype, values) as target:
        transform_blocks(transform, source, target, max_memory, n_workers, progress)
    return target.array


class _RowSum:
    """The weighted sum of the rows' real parts, as an array that is computed when it is sliced."""

    def __init__(self, values: Signal, weights: Array) -> None:
        used = np.flatnonzero(weights)
        self._values, self._rows = values, slice(int(used[0]), int(used[-1]) + 1)
        self._weights = weights[self._rows]
        self.shape = (*values.row_shape[:-1], values.n_samples)
        self.dtype = np.dtype(np.finfo(values.array.dtype).dtype)

    def __getitem__(self, index: Sequence[slice]) -> Array:
        rows, time = Rows((*index[:-1], self._rows)), index[-1]
        total = np.zeros((*rows.shape[:-1], time.stop - time.start), self.dtype)
        for part in spans(total.shape[-1], _VALUES_AT_ONCE // rows.count):
            read = self._values.read(rows, time.start + part.start, time.start + part.stop)
            real = read.real.reshape(*rows.shape, -1)
            for row in np.flatnonzero(self._weights):
                total[..., part] += self._weights[row] * real[..., row, :]
        return total


def _check_invertible(scalogram: Scalogram) -> None:
    if not isinstance(scalogram, Scalogram):
        raise TypeError(f"scalogram must be a Scalogram, got {type(scalogram).__name__}.")
    if scalogram.values.dtype.kind != "c":
        raise ValueError("The inverse needs the phase: make the scalogram with output='complex'.")
    if scalogram.decimate != 1:
        raise ValueError(
            f"The inverse needs every sample, but the scalogram has decimate={scalogram.decimate}."
        )
    if tuple(scalogram.values.shape[-2:-1]) != scalogram.freqs.shape:
        raise ValueError(
            f"The scalogram has {len(scalogram.freqs)} freqs, but its values have shape "
            f"{tuple(scalogram.values.shape)}."
        )


def _chosen_rows(freqs: Array, shown: Array, band: Band | None) -> Array:
    if band is None:
        return shown
    ascending = np.sort(freqs[shown])
    chosen = np.isin(freqs, ascending[bins_in_band(ascending, checks.band("band", band))])
    if not chosen.any():
        raise ValueError(
            f"No row lies in the band {band}: they go from {ascending[0]:g} to "
            f"{ascending[-1]:g} Hz. Widen or move the band."
        )
    return chosen


def _weights(freqs: Array, profile: Profile) -> Array:
    """Each row's share of log frequency. A row that stands alone counts once."""
    distinct, which, repeats = np.unique(freqs, return_inverse=True, return_counts=True)
    widths = np.diff(log_edges(distinct, profile.area))
    return (np.minimum(widths / profile.area, 1) / repeats)[which]


def _copying(dtype: DType) -> LocalTransform:
    def compute(stretch: Stretch, values: Array, _: int) -> None:
        values[...] = stretch.take(slice(None), 0, values.shape[1])

    return LocalTransform("Inverse", dtype, "zeros", lambda start, stop: (start, stop), compute)


def _correcting(correction: BankFilter, layout: Layout, pad: str, workers: int) -> LocalTransform:
    bank, dtype = FilterBank([correction], layout), complex_dtype(layout.dtype)

    def compute(stretch: Stretch, values: Array, start: int) -> None:
        n = values.shape[1]
        samples = np.concatenate(stretch.pieces, axis=1, dtype=float)
        samples[~np.isfinite(samples)] = 0  # the sum has no offset, so this makes no step
        origin = bank.needs(start, start + n)[0]
        lacking = np.empty(values.shape, dtype)
        bank.apply(SampleBlock(samples, origin, start, start + n), lacking[:, None], workers)
        np.add(stretch.take(slice(None), start - origin, n), lacking.real, out=values)

    return LocalTransform(
        "Inverse",
        layout.dtype,
        pad,
        bank.needs,
        compute,
        scratch_per_output=dtype.itemsize,
        scratch_per_input=10,
    )


def _correction(scalogram: Scalogram, profile: Profile, weights: Array) -> BankFilter:
    """The filter whose output, added to the sum of the rows, makes that sum's gain flat."""
    centres = scalogram.freqs / scalogram.fs
    rows = [profile.filter(centre) for centre in centres]

    def summed_gain(freqs: Array) -> Array:
        total = np.zeros(len(freqs))
        for row, weight in zip(rows, weights, strict=True):
            inside = bins_in_band(freqs, row.support)
            total[inside] += weight / 2 * row.gain(freqs[inside])
        return total

    def gain(freqs: Array) -> Array:
        summed = summed_gain(freqs)
        share = (1 - (1 - summed) ** _STEEPNESS) ** 2
        return 2 * (1 - summed) * share / np.where(share > 0, summed, 1)

    between = np.exp(log_edges(np.unique(centres), 0)[1:-1])
    between = between[(between > centres[weights > 0].min()) & (between <= HIGHEST_TRUE_FREQUENCY)]
    if (holes := between[summed_gain(between) < _LEAST_CORRECTED_GAIN] * scalogram.fs).size:
        raise ValueError(
            f"The rows are too far apart for this wavelet, so the inverse would be too weak around "
            f"{holes[0]:.3g} Hz. Use more voices."
        )
    reach = max(profile.reach, _CORRECTION_CONES * profile.cone) / centres.min()
    support = (profile.support[0] * centres.min(), profile.support[1] * centres.max())
    return BankFilter(gain, support, reach + 8 * ROLL_OFF_REACH)
