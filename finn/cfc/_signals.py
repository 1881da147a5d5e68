"""The signals that give phase and amplitude: read as trials, cleared of dropouts, and filtered."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from finn.cfc._bands import BandGrid
from finn.core import checks
from finn.core.arrays import compute_dtype, finite_mean, time_series, true_runs
from finn.core.containers import is_mne_epochs, unpack_epochs
from finn.core.dropouts import dropouts
from finn.core.signal import Rows, Signal
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import channel_names

# No rhythm stays under this share of its mean size for long.
_SILENT = 0.01


class Filtered(NamedTuple):
    """A block of the recording, for the grid's `rows` and `columns`."""

    slow: Array
    """(rows, trials, samples): analytic signals."""
    envelopes: Array
    """(columns, trials, samples); NaN within their filters' reach of a gap."""
    clearance: Array
    """(trials, samples): the distance to the nearest gap, or to beyond the trial's end."""

    def during(self, samples: slice) -> "Filtered":
        return Filtered(*(np.ascontiguousarray(each[..., samples]) for each in self))


class SignalPair:
    """One or two recordings, broadcast. Each index into `shape` is a channel with its trials."""

    def __init__(
        self,
        data: ArrayLike,
        amplitude_data: ArrayLike | None,
        trial_axis: int | None,
        precision: Precision,
        *,
        pooled: bool = True,
    ) -> None:
        self._pooled = pooled  # or else the trials are unrelated rows, of any size
        arrays = {"data": time_series(data)}
        if amplitude_data is not None:
            arrays["amplitude_data"] = time_series(amplitude_data, "amplitude_data")
        self._signals = [Signal(array) for array in arrays.values()]
        self.dtype = np.result_type(*(compute_dtype(a.dtype, precision) for a in arrays.values()))
        self.n_samples = self._signals[0].n_samples

        shape = list(leading_shape(arrays))
        self._trial_axis = None
        self.n_trials = 1
        if trial_axis is not None:
            axis = checks.integer("trial_axis", trial_axis, least=None)
            if not -len(shape) - 1 <= axis < len(shape) or axis == -1:
                raise ValueError(
                    f"trial_axis must be an axis before the last, which is time; got {axis} for "
                    f"data of shape {(*shape, self.n_samples)}."
                )
            self._trial_axis = axis % (len(shape) + 1)
            self.n_trials = shape.pop(self._trial_axis)
        self.shape = tuple(shape)

    def filtered(
        self, grid: BandGrid, channel: tuple[int, ...], trials: slice, span: slice, workers: int
    ) -> Filtered:
        margin, shortest = int(grid.edges[-1]), int(grid.edges[0])
        samples = self._read(channel, trials, span.start - margin, span.stop + margin, shortest)
        gaps = np.isnan(samples[0]) | np.isnan(samples[-1])
        # Amplifier offsets dwarf the signal, and rounding grows with what is transformed.
        samples -= finite_mean(samples, axis=-1)[..., None]
        samples[:, gaps] = 0
        slow = grid.slow.apply(samples[0], margin, workers)
        gaps[:, margin:-margin] |= silences(slow, shortest / 2, pooled=self._pooled)
        clearance = _distance_to(gaps)[:, margin:-margin]
        envelopes = grid.fast.apply(samples[-1], margin, workers, envelope=True)
        envelopes[:, clearance <= grid.fast.reach] = np.nan
        return Filtered(slow, envelopes, clearance)

    def _read(
        self, channel: tuple[int, ...], trials: slice, start: int, stop: int, flat: int
    ) -> Array:
        """(sources, trials, samples) in double precision, with the phase's source first.

        Gaps are NaN, as is what lies beyond a trial's ends, and any run of over `flat` equal
        samples: filtering such a dropout would give a phase made of rounding errors.
        """
        index = [slice(position, position + 1) for position in channel]
        if self._trial_axis is not None:
            index.insert(self._trial_axis, trials)
        first, last = max(start - flat, 0), min(stop + flat, self.n_samples)
        shape = len(self._signals), trials.stop - trials.start, stop - start + 2 * flat
        samples = np.full(shape, np.nan)
        for signal, into in zip(self._signals, samples, strict=True):
            rows = Rows(position_in(signal.row_shape, index, slice(0, 1)))
            into[:, first - start + flat : last - start + flat] = signal.read(rows, first, last)
        samples[np.isinf(samples)] = np.nan
        samples[dropouts(samples, flat + 1)] = np.nan
        return samples[..., flat:-flat]


def unpack_trials(
    data: ArrayLike,
    amplitude_data: ArrayLike | None,
    fs: float | None,
    trial_axis: int | None,
    names: Sequence[str] | None,
    precision: Precision,
    start: float | None = None,
) -> tuple[SignalPair, float, list[str] | None, float]:
    """The signals, their rate, names and start. The first axis of MNE's Epochs is the trials."""
    if trial_axis is None and is_mne_epochs(data):
        trial_axis = 0
    if amplitude_data is not None:
        rate = fs or (data.info["sfreq"] if is_mne_epochs(data) else None)
        amplitude_data = unpack_epochs(amplitude_data, rate, name="amplitude_data").data
    samples, rate, own, start = unpack_epochs(data, fs, names, start)
    sources = SignalPair(samples, amplitude_data, trial_axis, precision)
    # Labels of the trials, or of one channel that is paired with many, do not name the results.
    shape = np.shape(samples) if own is not names else ()
    names_results = (
        len(shape) > 1
        and trial_axis not in (-2, len(shape) - 2)
        and shape[-2:-1] == sources.shape[-1:]
    )
    return sources, rate, channel_names(own if names_results else names, sources.shape), start


def silences(slow: Array, least: Array | float, *, pooled: bool = True) -> Array:
    """A (trials, samples) mask of the stretches over `least` samples that are silent in all bands.

    These are dropouts that filtering or interpolation has left not quite flat. In one the slow
    phase stands still while the envelope is 0, so noise would look strongly coupled.
    """
    lost, fewest = np.ones(slow.shape[1:], bool), np.broadcast_to(least, slow.shape[1])
    for band in slow:
        size = np.abs(band)
        lost &= (
            size <= _SILENT * finite_mean(size.reshape(1 if pooled else len(size), -1), 1)[:, None]
        )
        lost[lost.sum(axis=1) <= fewest] = False
        for trial in np.flatnonzero(lost.any(axis=1)):
            runs = true_runs(lost[trial])
            lost[trial] = False
            for start, stop in runs[runs[:, 1] - runs[:, 0] > fewest[trial]]:
                lost[trial, start:stop] = True
        if not lost.any():
            break
    return lost


def leading_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    """Broadcast all axes but time, on which the named arrays must agree."""
    shapes = [tuple(array.shape) for array in arrays.values()]
    given = f"got shapes {' and '.join(map(str, shapes))}"
    if len({shape[-1] for shape in shapes}) > 1:
        raise ValueError(f"{' and '.join(arrays)} must have the same number of samples, {given}.")
    try:
        return np.broadcast_shapes(*shapes)[:-1]
    except ValueError:
        raise ValueError(
            f"The leading axes of {' and '.join(arrays)} must be equal or broadcast, {given}."
        ) from None


def position_in(shape: tuple[int, ...], index: Any, only: Any = 0) -> tuple[Any, ...]:
    """The index into `shape` that an index into the broadcast shape means. `only` is for size 1."""
    own = index[len(index) - len(shape) :]
    return tuple(part if size > 1 else only for size, part in zip(shape, own, strict=True))


def _distance_to(gaps: Array) -> Array:
    """Each sample's distance to its row's nearest gap, or to just beyond an end."""
    position = np.arange(gaps.shape[1])
    if not gaps.any():
        return np.broadcast_to(np.minimum(position + 1, len(position) - position), gaps.shape)
    before = np.maximum.accumulate(np.where(gaps, position, -1), axis=1)
    after = np.minimum.accumulate(np.where(gaps, position, len(position))[:, ::-1], axis=1)
    return np.minimum(position - before, after[:, ::-1] - position)
