"""Checking spike times against the field that they go with."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like
from finn.core.containers import names_for
from finn.core.errors import warn
from finn.core.signal import Rows, Signal
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, DType, Precision
from finn.electrodes.names import channel_names

Spikes: TypeAlias = Mapping[Any, ArrayLike]


@dataclasses.dataclass(frozen=True)
class SpikesAndField:
    units: list[Any]
    places: list[Array]
    """Each unit's spikes within the recording, ascending, in samples and their fractions."""
    n_given: Array
    source: Signal
    fs: float
    names: list[str] | None
    dtype: DType
    workers: int

    @classmethod
    def checked(
        cls,
        spikes: Spikes,
        data: ArrayLike,
        fs: float,
        names: Sequence[str] | None,
        precision: Precision,
        workers: int | None,
    ) -> "SpikesAndField":
        source, fs = Signal.checked(data), checks.positive("fs", fs)
        if len(source.row_shape) > 1:
            raise ValueError(
                f"data must have shape (channels, samples), got {tuple(source.array.shape)}. Join "
                "trials end to end, with a NaN between them, and count spike times from the first."
            )
        if not isinstance(spikes, Mapping):
            raise TypeError(
                f"spikes must be {{unit: times in seconds}}, got {type(spikes).__name__}. For one "
                "unit, pass {'unit': times}."
            )
        if not spikes:
            raise ValueError("spikes has no units.")
        times = [_checked_times(unit, each) for unit, each in spikes.items()]
        n = source.n_samples
        places = [fs * t[slice(*np.searchsorted(t, [0, n / fs]))] for t in times]
        _check_the_clock(times, sum(map(len, places)), n / fs)
        return cls(
            list(spikes),
            [np.minimum(each, n - 1, out=each) for each in places],
            np.array([len(each) for each in times]),
            source,
            fs,
            channel_names(names_for(data, names), source.row_shape),
            compute_dtype(source.array.dtype, precision),
            worker_count(workers),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), self.source.n_rows

    def nearest_samples(self) -> list[Array]:
        return [np.rint(each).astype(np.int64) for each in self.places]

    def read(self, channels: slice, start: int, stop: int) -> Array:
        return self.source.read(Rows((channels,)[: len(self.source.row_shape)]), start, stop)

    def one_pair(self, unit: int, samples: Array) -> "SpikesAndField":
        """One of the units, with another field."""
        return dataclasses.replace(
            self,
            units=[self.units[unit]],
            places=[self.places[unit]],
            n_given=self.n_given[[unit]],
            source=Signal(samples[None]),
            names=None,
        )


def _checked_times(unit: Any, times: ArrayLike) -> Array:
    name = f"spikes[{unit!r}]"
    if hasattr(times, "rescale"):  # Neo's spike trains bring their own unit
        times = times.rescale("s").magnitude
    given = np.asarray(real_array_like(times, name))
    if sum(size > 1 for size in given.shape) > 1:  # a column, as MATLAB saves it, is fine
        raise ValueError(f"{name} must be a list of times in seconds, got shape {given.shape}.")
    values = given.astype(float, copy=False).ravel()
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has times that are NaN or infinite. Remove them.")
    if given.dtype == bool or (len(values) > 20 and 2 * np.count_nonzero(values) < len(values)):
        raise ValueError(
            f"{name} looks like a count for each sample, but must be times in seconds. Pass "
            "np.repeat(np.arange(len(counts)), counts) / fs."
        )
    return values if (values[1:] >= values[:-1]).all() else np.sort(values)


def _check_the_clock(times: list[Array], n_inside: int, duration: float) -> None:
    """Refuse times that are plainly not seconds from the recording's start."""
    if 2 * n_inside >= (total := sum(map(len, times))):
        return
    every = np.concatenate(times)
    facts = (
        f"Of {total:,} spikes, {total - n_inside:,} lie outside the recording's {duration:g} s: "
        f"they run from {every.min():g} to {every.max():g}."
    )
    if (every == np.rint(every)).all() and every.max() > duration:
        raise ValueError(
            f"{facts} They are whole numbers, so they look like samples or milliseconds. Divide "
            "them by the rate at which they were counted, to get seconds."
        )
    if 0.25 < every.max() / 1000 / duration < 1.1:
        raise ValueError(f"{facts} They look like milliseconds. Divide them by 1000.")
    if not n_inside:
        raise ValueError(f"{facts} Give them in seconds from the first sample of data.")
    warn(f"{facts} Those were left out. Times must be seconds from the first sample of data.")
