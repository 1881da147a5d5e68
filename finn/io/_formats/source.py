"""What the reader of any format finds in a file."""

import importlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, Protocol

import numpy as np

from finn.core.errors import listing
from finn.core.files import in_any_case
from finn.core.types import Array, ArrayLike
from finn.core.units import VOLTAGE_TYPES, converted_unit, parse_unit
from finn.electrodes.names import type_from_name
from finn.io._formats.events import Events
from finn.io._formats.filters import Filters

# The radius in metres that positions on a unit sphere are given.
HEAD_RADIUS = 0.095
_LARGEST_HEAD_RADIUS = 0.25
# In Hz. No amplifier for these signals comes near it.
HIGHEST_RATE = 1e6


class Samples(Protocol):
    """The numbers in a file. It holds no open handle, so it can go to another process.

    One that says `is_plain` only knows where in a file they lie, so threads may read it at once.
    One that has `read_into` can fill a given array, which saves a copy.
    """

    @property
    def n_samples(self) -> int: ...

    @property
    def chunks(self) -> tuple[int, int]:
        """The (channels, samples) that are stored together."""

    def read(self, rows: Array, start: int, stop: int) -> Array:
        """(rows, samples) as stored. The rows ascend."""


@dataclass(frozen=True)
class Channel:
    """A stored number times `gain`, plus `offset`, is the value in SI units."""

    name: str
    kind: str
    gain: float = 1.0
    offset: float = 0.0
    position: ArrayLike = (np.nan, np.nan, np.nan)
    unknown_unit: str | None = None
    own_rate: float | None = None
    """Its rate in the file, if that is not the recording's."""
    unit: float = 1.0
    """The size in SI of the unit that the file's numbers are taken to be in. `gain` includes it."""
    is_raw: bool = False
    """Whether its format has no units, so that its amplitude is not checked."""
    is_bad: bool = False
    filters: Filters = field(default_factory=Filters)
    unit_name: str | None = None
    """The unit that `gain` leads to, if the file names one."""
    columns: dict[str, str] = field(default_factory=dict)
    """What else a table of channels says of it."""


class Pause(NamedTuple):
    before: int
    """The stored sample that follows it."""
    length: int | None
    """In samples, if the file tells. It is 0 where a mark turns out to have lost no time."""

    @property
    def gap(self) -> int:
        """The NaN samples that it becomes. An unknown length gets one, which no filter crosses."""
        return 1 if self.length is None else self.length


class Line(NamedTuple):
    """A trigger channel's stored values, at its own rate."""

    blocks: Callable[[], Iterator[Array]]
    spacing: float
    """Samples of the recording for each of its own."""
    tolerance: float
    """How far from a whole number a code may come out."""


class Projector(NamedTuple):
    """An SSP projector: spatial patterns to project out of every sample."""

    name: str
    channels: list[str]
    patterns: Array
    is_applied: bool


@dataclass(frozen=True)
class FileContents:
    samples: Samples
    fs: float
    channels: list[Channel]
    events: Events = field(default_factory=Events.of)
    pauses: list[Pause] = field(default_factory=list)
    """In order, and each between two stored samples."""
    epoch_length: int | None = None
    """In samples, if the file holds epochs end to end."""
    data_file: Path | None = None
    """Where the samples are, if not in the file that was opened."""
    other_files: list[Path] = field(default_factory=list)
    """Whatever else was read: markers, further parts, sidecars."""
    mains: float | None = None
    reference: str | None = None
    referencing: str | None = None
    """A reference that is no single electrode, as `Recording.referencing` words it."""
    compensation: int | None = None
    projectors: list[Projector] = field(default_factory=list)
    start_time: datetime | None = None
    lines: dict[int, Line] = field(default_factory=dict)
    """By row, a way to read a channel of triggers that is quicker or finer than `samples`."""
    skips: list[tuple[int, int]] = field(default_factory=list)
    """The (start, stop) of stored samples that were never recorded, and are read as NaN."""
    own_marks: tuple[str, ...] = ()
    """The labels with which the format itself marks pauses that are not yet in `pauses`."""
    counts_pauses: bool = False
    """Whether the format times its events by the clock, and not by the stored samples."""
    breaks: list[Pause] = field(default_factory=list)
    """Further pauses, which fingerprints do not count. `events` do not count them yet."""
    piece_length: int | None = None
    """In samples, if a sidecar says that a continuous file holds epochs end to end."""
    epoch_start: float | None = None
    """In seconds from the event that the epochs were cut around."""
    mne_origin: dict[str, Any] = field(default_factory=dict)
    label_column: str | None = None
    """The column of `events.details` that the labels came from, which the table leaves out."""
    as_stored: "FileContents | None" = None
    """The contents without the reader's corrections, if it made any. Fingerprints hash these."""


Reader = Callable[[Path, list[str]], FileContents]
"""Opens a file, and appends its doubts to a list of notes."""


def channel_in_unit(
    name: str,
    unit: str,
    gain: float = 1.0,
    offset: float = 0.0,
    *,
    kind: str | None = None,
    position: ArrayLike = Channel.position,
    **more: Any,
) -> Channel:
    """Describe a channel whose `gain` and `offset` lead to `unit`. `kind` is what the file says."""
    parsed = parse_unit(unit)
    factor, by_unit = parsed or (1.0, "misc" if unit else None)
    by_name = type_from_name(name)
    if parsed and by_unit and by_name in VOLTAGE_TYPES:
        by_name = None  # "ECG rate", in beats a minute, is no ECG
    kind = kind or by_name or by_unit or "eeg"
    unknown = None if parsed else unit
    more |= {"unit": factor, "unit_name": converted_unit(unit)}
    return Channel(name, kind, gain * factor, offset * factor, position, unknown, **more)


def in_metres(positions: Array) -> Array:
    """Positions without a unit, scaled by the power of ten that gives them a head's size."""
    radii = np.linalg.norm(positions, axis=1)
    if not (radii > 0).any():
        return positions
    decades = math.ceil(math.log10(radii[radii > 0].mean() / _LARGEST_HEAD_RADIUS))
    return positions / 10 ** min(3, max(0, decades))


def delays(pauses: Sequence[Pause]) -> Array:
    """For each stretch between the pauses, how many samples were lost before it."""
    return np.cumsum([0, *(pause.gap for pause in pauses)])


def counting_pauses(events: Events, pauses: Sequence[Pause]) -> Events:
    """The events, with times in stored samples converted to times that include the pauses."""
    shifts = delays(pauses)
    borders = np.array([pause.before - 0.5 for pause in pauses])
    ends = events.onset, events.onset + np.maximum(0, events.duration - 1)
    first, last = shifts[np.searchsorted(borders, ends)]
    return replace(events, onset=events.onset + first, duration=events.duration + last - first)


def companion(header: Path, named: str, suffixes: Sequence[str], notes: list[str]) -> Path | None:
    """The data or marker file of a header that calls it `named`, or None if it is missing.

    A file of the header's own name comes first. After a set was copied and renamed, the name in
    the header leads to another recording's file.
    """
    stated = PureWindowsPath(named)
    by_name, *by_stem = (
        path if (path := in_any_case(header.parent, name)) and path.is_file() else None
        for name in (stated.name, *(header.stem + end for end in (stated.suffix, *suffixes)))
    )
    found = by_stem[0] or by_name or next(filter(None, by_stem), None)
    if found and named and found != by_name:
        notes.append(
            f"It names the file {stated.name}, but seems to have been renamed: "
            f"{found.name} was read instead."
        )
    return found


class MissingReaderError(ImportError, ValueError):
    """A format needs a package. It is a ValueError too, like every other refusal of a file."""


def needed(module: str, form: str) -> Any:
    """Import what only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingReaderError(
            f"Reading {form} needs the package {package}, which did not load ({error}). Run "
            f'`pip install {package}`, or `pip install ".[formats]"` in finn\'s folder for the '
            "readers of all formats."
        ) from error


def chosen_series(names: Sequence[str], wanted: str | None) -> str:
    """The one of `names` that ``series=`` means, given in full or by parts between / or dots."""
    if wanted and wanted in names:
        return wanted
    part = (wanted or "").strip("/")
    patterns = (rf"(^|[/.]){re.escape(part)}$", rf"(^|/){re.escape(part)}/") if part else ("",)
    for pattern in patterns:
        if len(matches := [name for name in names if re.search(pattern, name)]) == 1:
            return matches[0]
    raise ValueError(f"series= must name one of its series, {listing(names)}; got {wanted!r}")


def missing(name: str) -> ValueError:
    return ValueError(f"it refers to {name}, which is missing")


def truncation_note(file: Path, found: int, expected: int | None, fs: float) -> str:
    extent = f"holds {found} of {expected} samples" if expected else "ends in incomplete data"
    return f"{file.name} is truncated: it {extent}. The first {found / fs:g} s were read."


def cut_channels_note(file: Path, n_whole: int) -> str:
    return (
        f"{file.name} is truncated. It holds one channel after another, and those from number "
        f"{n_whole + 1} on are NaN where it ends."
    )
