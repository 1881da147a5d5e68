"""Open Ephys's binary format: a JSON description, interleaved samples, and arrays of events.

neo needs the folders to keep the names that the recorder gave them, and joins the samples on both
sides of a loss. So the format is read here, and tested against neo.
"""

import bisect
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from finn.core.decoding import LARGEST_HEADER, decoded, field_text, limited_bytes
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.events import Event, Events
from finn.io._formats.flat import interleaved
from finn.io._formats.source import (
    Channel,
    FileContents,
    Pause,
    channel_in_unit,
    chosen_series,
    counting_pauses,
)

_STRUCTURE = "structure.oebin"
_NUMBERS_AT_ONCE = 2**20


def structure_files(folder: Path) -> list[Path]:
    """The description of each recording in a folder, an experiment or a record node."""
    patterns = ("", "recording*/", "experiment*/recording*/", "*/experiment*/recording*/")
    return [file for pattern in patterns for file in sorted(folder.glob(pattern + _STRUCTURE))]


def open_open_ephys(path: Path, notes: list[str], series: str | None = None) -> FileContents:
    top = path if path.is_dir() else path.parent
    streams = {}
    for file in structure_files(path) if path.is_dir() else [path]:
        structure = json.loads(decoded(limited_bytes(file, LARGEST_HEADER)))
        for stream in structure.get("continuous", []):
            name = (file.parent.relative_to(top) / stream["folder_name"]).as_posix()
            streams[name] = file, structure, stream
    if not streams:
        raise ValueError("it is an Open Ephys recording without a continuous stream")
    file, structure, stream = streams[chosen_series(list(streams), series)]

    folder, fs = file.parent / "continuous" / stream["folder_name"], float(stream["sample_rate"])
    channels = [_channel(entry) for entry in stream["channels"]]
    samples = interleaved(folder / "continuous.dat", np.dtype("<i2"), len(channels), fs, notes)
    files, events = [file], Events.of()
    pauses: list[Pause] = []
    numbers = _array(folder, files, "sample_numbers", "timestamps")[: samples.n_samples]
    if len(numbers):
        pauses, starts = _pauses(numbers)
        clock = _Clock(numbers, _seconds(folder, files)[: len(numbers)], fs)
        found = _events(file.parent / "events", structure, stream, clock, files, notes)
        events = _placed(Events.of(found), starts, pauses)
    elif structure.get("events"):
        notes.append("Its sample numbers are missing, so events and lost samples are unknown.")
    return FileContents(
        samples, fs, channels, events, pauses, data_file=samples.file, other_files=files
    )


def _channel(entry: dict[str, Any]) -> Channel:
    name = entry["channel_name"]
    is_neural = not any(word in name for word in ("ADC", "AUX", "SYNC"))
    unit = entry.get("units") or ("uV" if is_neural else "V")
    return channel_in_unit(name, unit, entry["bit_volts"], kind="lfp" if is_neural else "misc")


def _array(folder: Path, files: list[Path], *names: str) -> Array:
    """The array in the first of the `names` that exists; version 0.6 renamed them. Else empty."""
    for file in (folder / f"{name}.npy" for name in names):
        if file.is_file():
            files.append(file)
            return np.load(file, mmap_mode="r")
    return np.empty(0, int)


def _pauses(numbers: Array) -> tuple[list[Pause], list[int]]:
    """The pauses, where sample numbers jump, and the sample number that begins each stretch."""
    pauses = []
    for first in range(0, len(numbers) - 1, _NUMBERS_AT_ONCE):
        lost = np.diff(numbers[first : first + _NUMBERS_AT_ONCE + 1]) - 1
        for at in np.flatnonzero(lost).tolist():
            pauses.append(Pause(first + at + 1, int(lost[at]) if lost[at] > 0 else None))
        release_pages(numbers)
    return pauses, [int(numbers[at]) for at in (0, *(pause.before for pause in pauses))]


def _seconds(folder: Path, files: list[Path]) -> Array:
    """The synchronised timestamps in seconds. Empty before version 0.6, or if they are -1."""
    seconds = _array(folder, files, "timestamps")
    return (
        seconds if seconds.dtype.kind == "f" and len(seconds) and seconds[-1] > 0 else seconds[:0]
    )


class _Clock(NamedTuple):
    """A stream's sample numbers and synchronised times, to convert from one to the other."""

    numbers: Array
    seconds: Array
    fs: float

    def count_at(self, time: float) -> int:
        nearest = min(bisect.bisect_left(self.seconds, time), len(self.seconds) - 1)
        return round(self.numbers[nearest] + (time - self.seconds[nearest]) * self.fs)


def _placed(events: Events, starts: list[int], pauses: list[Pause]) -> Events:
    """The events, with their onsets converted from sample numbers to samples of the recording."""
    if all(pause.length for pause in pauses):
        return replace(events, onset=events.onset - starts[0])
    firsts, stored = [0, *(pause.before for pause in pauses)], events.onset - starts[0]
    for first, start in zip(firsts, starts, strict=True):
        stored = np.where(events.onset >= start, events.onset - start + first, stored)
    return counting_pauses(replace(events, onset=stored), pauses)


def _events(
    top: Path, structure: Any, stream: Any, clock: _Clock, files: list[Path], notes: list[str]
) -> Iterator[Event]:
    """Yield text messages and TTL pulses, labelled "TTL 3", or "NIDAQ/TTL 3" for another stream."""
    is_first = stream is structure["continuous"][0]
    for entry in structure.get("events", []):
        folder = top / entry["folder_name"]
        counts = _array(folder, files, "sample_numbers", "timestamps").tolist()
        texts, seconds = _array(folder, files, "text"), _seconds(folder, files)
        is_alike = entry["sample_rate"] == stream["sample_rate"]
        is_own = is_alike and entry.get("stream_name") == stream.get("stream_name")
        # Messages are counted by the main stream, which the file does not name.
        if len(texts):
            is_own = is_alike and len(structure["continuous"]) == 1
        if not is_own and len(seconds) and len(clock.seconds):
            counts = list(map(clock.count_at, seconds.tolist()))
        elif counts and not is_own and not (len(texts) and is_alike and is_first):
            notes.append(
                f"The events of {entry['folder_name']} were left out: they are on another "
                "stream's clock, and the streams were not synchronised."
            )
            continue
        owner = "" if is_own else f"{entry.get('stream_name')}/"
        for count, text in zip(counts, texts.tolist(), strict=False):
            yield Event(count, 0, field_text(text) if isinstance(text, bytes) else text)
        states = _array(folder, files, "states", "channel_states").tolist()
        falls: dict[int, int] = {}
        for count, state in reversed(list(zip(counts, states, strict=False))):
            if state > 0:
                yield Event(count, max(0, falls.pop(state, count) - count), f"{owner}TTL {state}")
            else:
                falls[-state] = count
