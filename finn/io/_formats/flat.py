"""Samples that lie in a plain matrix: in a binary file, in an HDF5 data set, or in memory."""

import json
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.memory import readable_size, release_pages, require_memory
from finn.core.types import Array, DType
from finn.core.units import parse_unit
from finn.electrodes.names import checked_names
from finn.io._formats.source import Channel, FileContents, Reader, channel_in_unit, truncation_note

_LARGEST_LOADED = 2**32  # bytes


@dataclass(frozen=True)
class Interleaved:
    """A binary file that holds all channels of one sample, then those of the next."""

    file: Path
    dtype: DType
    n_channels: int
    n_samples: int
    skip: int = 0
    is_plain = True

    @property
    def chunks(self) -> tuple[int, int]:
        return self.n_channels, 1

    def read(self, rows: Array, start: int, stop: int) -> Array:
        offset = self.skip + start * self.n_channels * self.dtype.itemsize
        frames = np.fromfile(self.file, self.dtype, (stop - start) * self.n_channels, offset=offset)
        return _rows_of(frames.reshape(stop - start, self.n_channels).T, rows)


@dataclass(frozen=True)
class ChannelByChannel:
    """A binary file that holds one whole channel after another. What is cut off is NaN."""

    file: Path
    dtype: DType
    n_samples: int
    skip: int = 0
    chunks = (1, 1)

    def read(self, rows: Array, start: int, stop: int) -> Array:
        block = np.full((len(rows), stop - start), np.nan)
        with self.file.open("rb") as stream:
            for row, out in zip(rows.tolist(), block, strict=True):
                stream.seek(self.skip + (row * self.n_samples + start) * self.dtype.itemsize)
                values = np.fromfile(stream, self.dtype, stop - start)
                out[: len(values)] = values
        return block


@dataclass(frozen=True)
class Matrix:
    """(channels, samples) in memory, or mapped."""

    values: Array

    @property
    def n_samples(self) -> int:
        return int(self.values.shape[1])

    @property
    def chunks(self) -> tuple[int, int]:
        return len(self.values) if self.values.flags.f_contiguous else 1, 1

    def read(self, rows: Array, start: int, stop: int) -> Array:
        block = self.values[rows, start:stop]
        release_pages(self.values)
        return block


@dataclass(frozen=True)
class Hdf5Matrix:
    """A data set of (samples), (samples, channels) or (epochs, samples, channels).

    With `is_by_rows` it is (channels, samples).
    """

    file: Path
    name: str
    n_samples: int
    chunks: tuple[int, int]
    is_by_rows: bool = False

    @classmethod
    def of(cls, dataset: Any, is_by_rows: bool = False) -> "Hdf5Matrix":
        file = Path(dataset.file.filename).absolute()  # a link may have led to another file
        if is_by_rows:
            return cls(file, dataset.name, dataset.shape[1], dataset.chunks or (1, 1), True)
        if dataset.ndim == 1:
            return cls(file, dataset.name, dataset.size, (1, (dataset.chunks or (1,))[0]))
        *_, n_samples, n_channels = dataset.chunks or (1, dataset.shape[-1])
        return cls(file, dataset.name, dataset.size // dataset.shape[-1], (n_channels, n_samples))

    def read(self, rows: Array, start: int, stop: int) -> Array:
        import h5py

        columns = slice(rows[0], rows[-1] + 1)
        with h5py.File(self.file, "r") as opened:
            dataset = opened[self.name]
            if self.is_by_rows:
                return _rows_of(dataset[columns, start:stop], rows - rows[0])
            if dataset.ndim == 1:
                return dataset[start:stop][None]
            if dataset.ndim == 2:
                frames = dataset[start:stop, columns]
            else:
                first, skipped = divmod(start, dataset.shape[1])
                epochs = dataset[first : -(-stop // dataset.shape[1]), :, columns]
                frames = np.concatenate(epochs)[skipped : skipped + stop - start]
        return _rows_of(frames.T, rows - rows[0])


def _rows_of(matrix: Array, rows: Array) -> Array:
    return matrix if len(rows) == len(matrix) else matrix[rows]


def require_loadable(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse a part of a file that cannot stay on disk, and is too large to be loaded."""
    if n_bytes > _LARGEST_LOADED:
        raise ValueError(
            f"{what} would take {readable_size(n_bytes)} of memory, and finn loads up to "
            f"{readable_size(_LARGEST_LOADED)}. {remedy}"
        )
    require_memory(n_bytes, remedy)


def spilled(pieces: Iterable[Array]) -> Array:
    """The pieces joined as one float64 array, which is mapped from a temporary file."""
    with tempfile.TemporaryFile() as file:
        for piece in pieces:
            file.write(np.ascontiguousarray(piece, float).data)
        file.flush()
        return np.memmap(file, float, "r") if file.tell() else np.empty(0)


def interleaved(
    file: Path,
    dtype: DType,
    n_channels: int,
    fs: float,
    notes: list[str],
    *,
    expected: int | None = None,
    skip: int = 0,
) -> Interleaved:
    """Open as many whole samples as the file holds, and note if that is not as expected."""
    found, rest = divmod(max(0, file.stat().st_size - skip), n_channels * dtype.itemsize)
    note_length(file, found, expected, bool(rest), fs, notes)
    return Interleaved(file, dtype, n_channels, found, skip)


def note_length(
    file: Path, found: int, expected: int | None, has_rest: bool, fs: float, notes: list[str]
) -> None:
    if expected is not None and found > expected:
        notes.append(f"{file.name} holds {found} samples, not {expected}. All were read.")
    elif found < (expected or 0) or (has_rest and expected is None):
        notes.append(truncation_note(file, found, expected, fs))


def flat_reader(fs: Any, n_channels: Any, dtype: Any, header_bytes: Any) -> Reader:
    """Check what the user tells about a file without a header, and return its reader."""
    if fs is None or n_channels is None or dtype is None:
        raise ValueError(
            "A flat binary file needs all of fs, n_channels and dtype; got "
            f"fs={fs}, n_channels={n_channels}, dtype={dtype}. Other files take none of them."
        )
    try:
        stored = np.dtype(dtype)
    except TypeError:
        stored = np.dtype(object)
    if stored.kind not in "iuf":
        raise TypeError(f"dtype must be a type of real number, such as 'int16'; got {dtype!r}.")
    fs, n_channels = checks.positive("fs", fs), checks.integer("n_channels", n_channels)
    skip = checks.integer("header_bytes", header_bytes, least=0)

    def open_flat(file: Path, notes: list[str]) -> FileContents:
        cut: list[str] = []
        samples = interleaved(file, stored, n_channels, fs, cut, skip=skip)
        notes += [f"{note} Check n_channels and dtype, which may be the cause." for note in cut]
        channels = [Channel(f"ch{index}", "lfp", is_raw=True) for index in range(n_channels)]
        return FileContents(samples, fs, channels)

    return open_flat


def open_described(file: Path, notes: list[str], sidecar: Path) -> FileContents:
    """Open a flat file whose JSON `sidecar` gives the arguments of `read_recording`."""
    try:
        told = json.loads(sidecar.read_bytes())
        layout = {name: told.get(name) for name in ("fs", "n_channels", "dtype")}
        layout["header_bytes"] = told.get("header_bytes", 0)
        source = flat_reader(**layout)(file, notes)
        names = [channel.name for channel in source.channels]
        names = checked_names(told.get("names", names), len(names))
        unit, scale = told.get("unit", "V"), checks.positive("scale", told.get("scale", 1))
        if not parse_unit(unit):
            raise ValueError(f"the unit {unit!r} is unknown")
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"in {sidecar.name}: {error}") from None
    channels = [replace(c, name=name) for c, name in zip(source.channels, names, strict=True)]
    if "unit" in told or "scale" in told:
        channels = [channel_in_unit(name, unit, scale, kind="lfp") for name in names]
    return replace(source, channels=channels, other_files=[sidecar])
