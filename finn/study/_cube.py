"""The values of one measure, with their axes and units."""

import itertools
import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.memory import readable_size, release_pages
from finn.core.threads import spans
from finn.core.types import Array
from finn.study._space import Places, Status

IN_MEMORY_BYTES = 48 * 2**20
"""A larger array waits on disk."""
VALUES_AT_ONCE = 2**21
_LATER: Any = None


@dataclass(frozen=True)
class Cube:
    """A measure's values, as (rows, places, bands or frequencies, times), on disk if large.

    A row is one epoch, or those of one file and event together. A cell is a place at one band or
    frequency and one time. A worker's Cube of one recording has only the first four fields,
    the `baseline` and the `course`.
    """

    values: Array
    status: Array
    """The `Status` of each value. In a worker's Cube, the last two axes have a length of 1."""
    masked: Array | None
    """Where the measure's own rule masked the value, if it did so anywhere."""
    rows: Any
    """Columns with an entry for each row: a DataFrame, or in a worker only `event`."""
    places: Places = _LATER
    units: Array = _LATER
    """For each place. Empty text for a measure that has none."""
    bands: list[str | None] = field(default_factory=list)
    """The label of the band that each entry of the third axis belongs to."""
    freqs: Array | None = None
    times: Array | None = None
    restored: Array = _LATER
    """(rows, places): whether a restored channel lies behind it."""
    epoch_rows: Array = _LATER
    """For each row of the epoch table, the row that its data went into, or -1."""
    methods: tuple[str, ...] = ()
    """How its values came about, in sentences."""
    windows: list[str] | None = None
    """The names of the time windows, if those make up the last axis. It has no `times` then."""
    why_lost: Array = _LATER
    """For each row of the epoch table, its `Status` if its data went into no row."""
    baseline: Array | None = None
    """What was subtracted from the values, with a last axis of length 1."""
    course: Array | None = None
    """The time course behind the time windows, as a mean over the epochs of each file and event.

    Its first axis has the design's cases, or in a worker the events that occur. Its places
    include the differences from the start.
    """

    def labels(self) -> dict[str, Array]:
        """The label columns of effects.csv, as arrays that broadcast to the cells."""
        return {
            "channel": self.places.channel_labels[:, None, None],
            "band": np.array(self.bands, dtype=object)[:, None],
            "partner": self.places.partner_labels[:, None, None],
            "freq": np.full(1, np.nan) if self.freqs is None else self.freqs[:, None],
            "time": np.full(1, np.nan) if self.times is None else self.times,
            "time_window": np.array(self.windows, dtype=object).reshape(-1),
            "unit": self.units.astype(object)[:, None, None],
        }

    @property
    def band_starts(self) -> list[int]:
        """The indices along the third axis at which another band begins."""
        return [row for row, (a, b) in enumerate(itertools.pairwise(self.bands), 1) if a != b]

    def place_name(self, place: int) -> str:
        """As in "C3", "C3–C4" or, where the order of a pair matters, "C3→C4"."""
        places, names = self.places, self.places.space.names
        if places.partner is None:
            return names[places.node[place]]
        mark = "–" if places.symmetry == "symmetric" else "→"
        return f"{names[places.node[place]]}{mark}{names[places.partner[place]]}"

    def pieces(self, *others: Array) -> Iterator[slice]:
        """Slices of rows that fit in memory. After each, mapped pages are freed, also `others`'."""
        row_size = max(1, math.prod(self.values.shape[1:]))
        for rows in spans(len(self.values), VALUES_AT_ONCE // row_size):
            yield rows
            for array in (self.values, self.status, self.masked, *others):
                release_pages(array)

    def modelled(self, *index: Any) -> Array:
        """Some of the values, with NaN for those that are left out."""
        return np.where(self.status[index] == Status.USED, self.values[index], np.nan)

    def all_modelled(self, folder: Path | None) -> Array:
        """All values with NaN for those left out. It is a copy only if a number is left out."""
        has_number = (
            (self.status[r] != Status.USED) & np.isfinite(self.values[r]) for r in self.pieces()
        )
        if not any(each.any() for each in has_number):
            return self.values
        found = room(self.values.shape, float, folder)
        for rows in self.pieces(found):
            found[rows] = self.modelled(rows)
        return found


def with_columns(rows: Any, added: Mapping[str, Any]) -> Any:
    """A DataFrame with more columns. Where the user's table has the name, finn's gets a prefix."""
    return rows.assign(**{f"finn_{n}" if n in rows else n: column for n, column in added.items()})


def room(shape: tuple[int, ...], dtype: Any = float, folder: Path | None = None) -> Array:
    """An array of zeros, in a temporary file if it is large. That lies in `folder`, if given."""
    n_bytes = np.dtype(dtype).itemsize * math.prod(shape)
    if n_bytes <= IN_MEMORY_BYTES:
        return np.zeros(shape, dtype)
    require_disk(n_bytes, folder)
    with tempfile.TemporaryFile(dir=folder) as file:  # the map keeps it until the array is gone
        return np.memmap(file, dtype, "w+", shape=shape)


def require_disk(n_bytes: int, folder: Path | None) -> None:
    """Refuse what cannot fit. Writing to a mapped file on a full disk would kill the process."""
    folder = (folder or Path(tempfile.gettempdir())).absolute()
    free = shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
    if n_bytes > free:
        raise ValueError(
            f"The values need {readable_size(n_bytes)} on the disk of {folder}, which has only "
            f"{readable_size(free)} free."
        )
