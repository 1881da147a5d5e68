"""The events and pauses of EDF and BDF."""

import re

import numpy as np

from finn.core.types import Array
from finn.io._formats.edf_records import Records
from finn.io._formats.source import Event, Pause
from finn.io._text import field_text

# Marks what finn appended to fill the last record.
PADDING = "BAD_padding"
_TRIGGER_BITS = 2**16 - 1
_NOTE = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")


def annotations(records: Records, signals: list[int], fs: float) -> tuple[Array, list[Event]]:
    """When each record starts, and the events, both in samples from the start of the first."""
    starts, events = [], []
    for signal in signals:
        for content in records.contents(signal):
            entries = _NOTE.findall(content)
            if signal == signals[0] and entries and entries[0][2].startswith(b"\x14"):
                starts.append(float(entries[0][0]) * fs)
            events += [
                Event(float(onset) * fs, float(duration or 0) * fs, field_text(text))
                for onset, duration, texts in entries
                for text in filter(None, texts.split(b"\x14"))
            ]
    origin = starts[0] if starts else 0
    return np.array(starts) - origin, [e._replace(onset=e.onset - origin) for e in events]


def find_pauses(
    starts: Array, length: int, n_records: int, is_discontinuous: bool, notes: list[str]
) -> list[Pause]:
    if len(starts) != n_records:
        if is_discontinuous:
            raise ValueError("it is discontinuous, but does not say when each record starts")
        return []
    late = starts - length * np.arange(n_records)
    # Rounded start times jitter, so a record counts as moved once it is most of a sample off.
    # In a file that is marked continuous, a slow drift is the clock's and only a jump is a pause.
    least_jump = 1e-6 if is_discontinuous else 2
    pauses, shift = [], 0
    for record in np.flatnonzero(np.abs(np.diff(late)) > least_jump) + 1:
        step = late[record] - shift
        if abs(step) < 0.75:
            continue
        if step < 0 and is_discontinuous:
            raise ValueError(f"its record {record + 1} starts before the previous one ends")
        if step < 0:
            notes.append("Its records' start times overlap. It is marked continuous, and read so.")
            return []
        pauses.append(Pause(int(record) * length, round(step)))
        shift += round(step)
    return pauses


def trigger_events(records: Records, signal: int, offset: int) -> list[Event]:
    """An event wherever the trigger lines change to a code above their resting one."""
    changes: list[tuple[float, int]] = []
    previous = -1
    for record, content in enumerate(records.contents(signal)):
        codes = records.decoded(np.frombuffer(content, np.uint8)).astype(int)
        codes = (codes + offset) & _TRIGGER_BITS
        steps = np.flatnonzero(np.diff(codes, prepend=previous))
        changes += zip(
            (record + steps / len(codes)) * records.length, codes[steps].tolist(), strict=True
        )
        previous = codes[-1]
    idle = min((code for _, code in changes), default=0)
    ends = [onset for onset, _ in changes[1:]] + [records.n_samples]
    return [
        Event(onset, end - onset, str(code))
        for (onset, code), end in zip(changes, ends, strict=False)
        if code != idle
    ]
