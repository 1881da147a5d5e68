"""The signals that give phase and amplitude, read as trials a stretch at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, time_series, true_runs
from finn.core.signal import Rows, Signal
from finn.core.types import Array, ArrayLike, Precision


class Sources:
    """One or two recordings, broadcast. Each index into `shape` is a channel with its trials."""

    def __init__(
        self,
        data: ArrayLike,
        amplitude_data: ArrayLike | None,
        trial_axis: int | None,
        precision: Precision,
    ) -> None:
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

    def read(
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

        repeats = true_runs((np.diff(samples, append=np.nan) == 0).ravel())
        for begin, end in repeats[repeats[:, 1] - repeats[:, 0] >= flat]:
            samples.ravel()[begin : end + 1] = np.nan
        return samples[..., flat:-flat]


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
    """Turn an index into the broadcast shape into one into `shape`; `only` picks a lone item."""
    own = index[len(index) - len(shape) :]
    return tuple(part if size > 1 else only for size, part in zip(shape, own, strict=True))
