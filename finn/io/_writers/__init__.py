"""One writer for each format of recording. Each goes through the samples in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from finn.core.memory import release_pages
from finn.core.types import Array
from finn.core.units import units_for
from finn.electrodes.kinds import BRAIN_KINDS
from finn.io._recording import Recording

_BLOCK_VALUES = 2**19
# For each unit of SI, a type of channel that is in it.
_LIKE = {"V": "eeg", "T": "mag", "T/m": "grad"}


def written_units(recording: Recording) -> Iterator[list[tuple[str, int]]]:
    """For each channel, the units that it can be written in, the smallest first, with factors."""
    for name, kind in zip(recording.names, recording.types, strict=True):
        own = recording.units.get(name)
        if own == "S":
            yield [("µS", 10**6), ("S", 1)]
        elif own and own not in _LIKE:
            yield [(own, 1)]
        else:
            yield [(unit, round(1 / size)) for unit, size in units_for(_LIKE.get(own or "", kind))]


def filtered_rows(recording: Recording) -> list[int]:
    """The channels that the recording's filter settings apply to."""
    kinds = list(enumerate(recording.types))
    brain = [row for row, kind in kinds if kind in BRAIN_KINDS]
    return brain or [row for row, kind in kinds if kind != "stim"]


def time_blocks(data: Any, unit: int = 1) -> Iterator[Array]:
    """(channels, samples) of each epoch in turn. All but its last are whole `unit`s long."""
    *epochs, n_channels, n_samples = data.shape
    length = unit * max(1, _BLOCK_VALUES // (unit * n_channels))
    for epoch in np.ndindex(*epochs):
        for start in range(0, n_samples, length):
            yield np.asarray(data[(*epoch, slice(None), slice(start, start + length))], float)
            release_pages(data)
