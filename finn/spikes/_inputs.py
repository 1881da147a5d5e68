"""The checked arguments that all measures of spikes share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.containers import names_for
from finn.core.signal import Rows, Signal
from finn.core.spike_times import spike_samples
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
        places, n_given = spike_samples(spikes, source.n_samples, fs)
        return cls(
            list(spikes),
            places,
            n_given,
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
