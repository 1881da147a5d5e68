"""Open Ephys's binary format: a JSON description, interleaved samples, and arrays of events.

neo needs the folders to keep the names that the recorder gave them, and joins the samples on both
sides of a loss. So the format is read here, and tested against neo.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import field_text
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.flat import interleaved
from finn.io._formats.source import (
    Channel,
    Event,
    FileContents,
    Pause,
    channel_in_unit,
    chosen_series,
    counting_pauses,
)

_STRUCTURE = "structure.oebin"
_NUMBERS_AT_ONCE = 2**20


def structure_files(folder: Path) -> list[Path]:
    """One for each recording, which lies in an experiment, which lies in a record node."""
    patterns = ("", "recording*/", "experiment*/recording*/", "*/experiment*/recording*/")
    return [file for pattern in patterns for file in sorted(folder.glob(pattern + _STRUCTURE))]


def open_open_ephys(path: Path, notes: list[str], series: str | None = None) -> FileContents:
    top = path if path.is_dir() else path.parent
    streams = {}
    for file in structure_files(path) if path.is_dir() else [path]:
        structure = json.loads(file.read_bytes())
        for stream in structure.get("continuous", []):
            name = (file.parent.relative_to(top) / stream["folder_name"]).as_posix()
            streams[name] = file, structure, stream
    if not streams:
        raise ValueError("it is an Open Ephys recording without a continuous stream")
    file, structure, stream = streams[chosen_series(list(streams), series)]

    folder, fs = file.parent / "continuous" / stream["folder_name"], float(stream["sample_rate"])
    channels = [_channel(entry) for entry in stream["channels"]]
    samples = interleaved(folder / "continuous.dat", np.dtype("<i2"), len(channels), fs, notes)
    files, events = [file], []
    pauses: list[Pause] = []
    numbers = _array(folder, files, "sample_numbers", "timestamps")[: samples.n_samples]
    if len(numbers):
        pauses, starts = _pauses(numbers)
        found = _events(file.parent / "events", structure, stream, files, notes)
        events = [_placed(event, starts, pauses) for event in found]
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
    """By its name since version 0.6, or else by its earlier one. It is empty if there is none."""
    for file in (folder / f"{name}.npy" for name in names):
        if file.is_file():
            files.append(file)
            return np.load(file, mmap_mode="r")
    return np.empty(0, int)


def _pauses(numbers: Array) -> tuple[list[Pause], list[int]]:
    """Where the count of samples jumps, and the count at which each stretch begins."""
    pauses = []
    for first in range(0, len(numbers) - 1, _NUMBERS_AT_ONCE):
        lost = np.diff(numbers[first : first + _NUMBERS_AT_ONCE + 1]) - 1
        for at in np.flatnonzero(lost).tolist():
            pauses.append(Pause(first + at + 1, int(lost[at]) if lost[at] > 0 else None))
        release_pages(numbers)
    return pauses, [int(numbers[at]) for at in (0, *(pause.before for pause in pauses))]


def _placed(event: Event, starts: list[int], pauses: list[Pause]) -> Event:
    """From the amplifier's count to the recording's, which differ only by where they begin."""
    if all(pause.length for pause in pauses):
        return event._replace(onset=event.onset - starts[0])
    own = max((i for i, start in enumerate(starts) if start <= event.onset), default=0)
    stored = event.onset - starts[own] + (pauses[own - 1].before if own else 0)
    return counting_pauses([event._replace(onset=stored)], pauses)[0]


def _events(
    top: Path, structure: Any, stream: Any, files: list[Path], notes: list[str]
) -> Iterator[Event]:
    """Messages, and "TTL 3" for as long as line 3 is high."""
    for entry in structure.get("events", []):
        folder = top / entry["folder_name"]
        counts = _array(folder, files, "sample_numbers", "timestamps").tolist()
        texts = _array(folder, files, "text")
        is_own = entry.get("stream_name") == stream.get("stream_name") or len(texts)
        if counts and not (is_own and entry["sample_rate"] == stream["sample_rate"]):
            notes.append(f"The events of {entry['folder_name']} are on another stream's clock.")
            continue
        for count, text in zip(counts, texts.tolist(), strict=False):
            yield Event(count, 0, field_text(text) if isinstance(text, bytes) else text)
        states = _array(folder, files, "states", "channel_states").tolist()
        falls: dict[int, int] = {}
        for count, state in reversed(list(zip(counts, states, strict=False))):
            if state > 0:
                yield Event(count, max(0, falls.pop(state, count) - count), f"TTL {state}")
            else:
                falls[-state] = count
