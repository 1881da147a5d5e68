"""The samples of a FIF file, read from where MNE has found them.

MNE's own reading copies each buffer three times, and every process would have to load MNE and
parse the file again.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.types import Array

_TAG_HEADER = 16  # bytes
# By FIF's code. Any other buffer, such as one that was skipped, holds no samples.
_NUMBERS = {2: ">i2", 3: ">i4", 4: ">f4", 5: ">f8", 16: ">i2", 20: ">c8", 21: ">c16"}


@dataclass(frozen=True)
class FifSamples:
    """Buffers of all channels, in one file or in several."""

    buffers: list[tuple[Path, int, str | None]]
    """The file, the offset and the type of number of each."""
    borders: Array
    """Buffer i holds the samples from borders[i] to borders[i + 1]."""
    calibrations: Array
    n_samples: int
    are_epochs: bool = False
    """An epoch holds one channel after another, and a raw buffer one sample after another."""
    is_plain = True

    @classmethod
    def of_raw(cls, raw: Any, n_samples: int) -> "FifSamples":
        parts = list(zip(raw.filenames, raw._raw_extras, strict=True))
        buffers = [
            (file, tag.pos + _TAG_HEADER, _NUMBERS.get(tag.type)) if tag else (file, 0, None)
            for file, part in parts
            for tag in part["ent"]
        ]
        borders = np.concatenate([[0], *(np.diff(part["bounds"]) for _, part in parts)]).cumsum()
        calibrations = np.array([[each["cal"] * each["range"]] for each in raw.info["chs"]])
        return cls(buffers, borders, calibrations, n_samples)

    @classmethod
    def of_epochs(cls, epochs: Any) -> "FifSamples":
        length, buffers = len(epochs.times), []
        for part in epochs._raw:
            size = length * len(part.cals) * np.dtype(part.fmt).itemsize
            offsets = part.data_tag.pos + _TAG_HEADER + size * np.arange(len(part.event_samps))
            file = Path(part.fid.name)
            buffers += [(file, offset, part.fmt) for offset in offsets.tolist()]
        borders = length * np.arange(len(buffers) + 1)
        return cls(buffers, borders, epochs._raw[0].cals, int(borders[-1]), are_epochs=True)

    @property
    def chunks(self) -> tuple[int, int]:
        return len(self.calibrations), int(self.borders[1]) if self.are_epochs else 1

    def read(self, rows: Array, start: int, stop: int) -> Array:
        return self.read_into(np.empty((len(rows), stop - start)), rows, start, stop)

    def read_into(self, block: Array, rows: Array, start: int, stop: int) -> Array:
        n_channels = len(self.calibrations)
        picks = slice(None) if len(rows) == n_channels else rows
        for index in range(self.borders.searchsorted(start, "right") - 1, len(self.buffers)):
            (file, offset, dtype), (first, last) = self.buffers[index], self.borders[index:][:2]
            low, high = max(start, first), min(stop, last)
            if low >= stop:
                break
            out = block[:, low - start : high - start]
            if dtype is None:
                out[:] = 0
                continue
            if self.are_epochs:
                stored = _numbers(file, offset, dtype, n_channels * (last - first))
                stored = stored.reshape(n_channels, -1)[:, low - first : high - first]
            else:
                offset += (low - first) * n_channels * np.dtype(dtype).itemsize
                stored = _numbers(file, offset, dtype, n_channels * (high - low))
                stored = stored.reshape(high - low, n_channels).T
            np.multiply(stored[picks], self.calibrations[picks], out=out)
        return block


def _numbers(file: Path, offset: int, dtype: str, count: int) -> Array:
    """`count` numbers from a byte `offset` on. `numpy.fromfile` would take twice as long."""
    with file.open("rb") as stream:
        stream.seek(offset)
        return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype, count)
