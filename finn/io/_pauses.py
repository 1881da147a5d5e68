"""One rule for pauses, whichever format tells of them: each becomes a gap of NaN.

A reader gives the pauses that its format times. Here are added those that only a label marks,
since labels outlive a conversion to another format, and those that a status bit marks.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.io._formats.events import SKIP_LABEL, Events, is_bad_mark
from finn.io._formats.source import FileContents, Pause, counting_pauses, delays
from finn.io._timeline import RecordedData, extent

# BrainVision's, EEGLAB's and MNE's marks. A BrainVision export makes a comment of each.
_PAUSE_LABEL = re.compile(r"(\w+/)?(new segment(/.*)?|(edge )?boundary)|boundary/", re.IGNORECASE)
_DAY = 86_400
_LONGEST_PAUSE, _LONGEST_PAUSES_IN_ALL = _DAY, 30 * _DAY


def is_pause_mark(label: str) -> bool:
    return label == SKIP_LABEL or bool(_PAUSE_LABEL.fullmatch(label.strip()))


def is_mark(label: str) -> bool:
    """Whether an event marks a bad stretch or a pause, and so is no trial."""
    return is_bad_mark(label) or is_pause_mark(label)


def with_all_pauses(
    source: FileContents, restarts: Iterable[int], notes: list[str]
) -> FileContents:
    """Add the pauses that labels mark, and one before each of the stored samples `restarts`."""
    if source.epoch_length:
        return source
    source = _with_skips(_shortened(source, notes), _sample_at)
    events, marks = source.events, dict[int, int | None]()
    onsets, durations = events.onset.copy(), events.duration.copy()
    for row in np.flatnonzero(events.labelled(lambda label: _PAUSE_LABEL.fullmatch(label.strip()))):
        at, length = _sample_at(onsets[row]), None
        if events.label[row].lower() == "boundary":  # its duration is what EEGLAB cut out there
            length, onsets[row], durations[row] = round(durations[row]) or None, at, 0
        marks[at] = marks.get(at) or length
    breaks = [*(Pause(at, None) for at in restarts), *source.breaks]
    resumed = Events.at([pause.before for pause in breaks], 0, [""] * len(breaks))
    for onset, pause in zip(counting_pauses(resumed, source.pauses).onset, breaks, strict=True):
        marks[int(onset)] = marks.get(int(onset)) or pause.length
    added = [Pause(at, marks[at]) for at in _without_a_gap(source, sorted(marks))]
    events = replace(events, onset=onsets, duration=durations)
    return _shortened(_inserted(replace(source, events=events), added), notes)


def with_own_pauses(source: FileContents) -> FileContents:
    """Add only the pauses that the file's own format marks. Fingerprints count just these."""
    if SKIP_LABEL in source.own_marks:
        source = _with_skips(source, round)
    labels = set(source.own_marks) - {SKIP_LABEL}
    marks = set(map(round, source.events.onset[source.events.labelled(labels.__contains__)]))
    inside = (at for at in sorted(marks) if 0 < at < extent(source)[1])
    return _inserted(source, [Pause(at, None) for at in inside])


def _sample_at(onset: float) -> int:
    """The first sample after a boundary mark, which EGI and EEGLAB put half a sample early."""
    return math.floor(onset + 0.55)


def _with_skips(source: FileContents, nearest: Callable[[float], int]) -> FileContents:
    """The source with its `skips`: where the acquisition paused, and MNE filled in zeros."""
    marks = source.events[source.events.label == SKIP_LABEL]
    ends = list(map(nearest, np.column_stack([marks.onset, marks.onset + marks.duration]).ravel()))
    stored = _stored(np.array(ends, int).reshape(-1, 2), source.pauses)
    return replace(source, skips=[(first, last) for first, last in stored.tolist()])


def _stored(times: Array, pauses: Sequence[Pause]) -> Array:
    """Convert times that include pauses to stored samples. A time in a gap gives the next one."""
    shifts = delays(pauses)
    borders = np.array([pause.before for pause in pauses], int)
    passed = np.searchsorted(borders + shifts[1:], times, "right")
    return np.minimum(times - shifts[passed], np.append(borders, np.iinfo(int).max)[passed])


def _without_a_gap(source: FileContents, marks: list[int]) -> Iterator[int]:
    """Yield the pause marks that have no gap of NaN yet. Files that finn wrote have both."""
    length = extent(source)[1]
    data = RecordedData(source, list(range(len(source.channels))), range(length), None)
    signals = [row for row, c in enumerate(source.channels) if c.kind != "stim"] or [0]
    timed = {pause.before for pause in source.pauses}
    for at, stored in zip(marks, _stored(np.array(marks, int), source.pauses), strict=True):
        if 0 < at < length and stored not in timed:
            around = data[signals, max(0, at - 2) : at + 2]
            if not np.isnan(around).all(axis=0).any():
                yield at


def _inserted(source: FileContents, added: list[Pause]) -> FileContents:
    """The source with the `added` pauses, whose times include the earlier pauses."""
    if not added:
        return source
    borders = _stored(np.array([pause.before for pause in added]), source.pauses).tolist()
    pauses = [*source.pauses, *map(Pause, borders, (pause.length for pause in added))]
    pauses.sort(key=lambda pause: pause.before)
    return replace(source, events=counting_pauses(source.events, added), pauses=pauses)


def _shortened(source: FileContents, notes: list[str]) -> FileContents:
    """The source with each pause of over a day, as from a clock change, made one NaN sample."""
    pauses = [
        Pause(pause.before, None) if pause.gap > _LONGEST_PAUSE * source.fs else pause
        for pause in source.pauses
    ]
    if (total := sum(pause.gap for pause in pauses) / source.fs) > _LONGEST_PAUSES_IN_ALL:
        raise ValueError(
            f"its pauses add up to {total / _DAY:.0f} days, and finn reads up to "
            f"{_LONGEST_PAUSES_IN_ALL // _DAY}. Export it in parts"
        )
    if pauses == source.pauses:
        return source
    days = [
        f"{old.gap / source.fs / _DAY:.4g} days"
        for old, new in zip(source.pauses, pauses, strict=True)
        if old != new
    ]
    notes.append(f"Pauses of over a day are taken as of unknown length: {listing(days, 3)}.")
    before, after = gaps_in_time(source.pauses), gaps_in_time(pauses)
    ends = np.array([source.events.onset, source.events.onset + source.events.duration])
    onsets, stops = ends - np.interp(ends, before, before - after)
    events = replace(source.events, onset=onsets, duration=np.maximum(0, stops - onsets))
    return replace(source, events=events, pauses=pauses)


def gaps_in_time(pauses: Sequence[Pause]) -> Array:
    """The start and the stop of each gap, in samples, as one flat array."""
    gaps = np.array([pause.gap for pause in pauses])
    ends = np.array([pause.before for pause in pauses]) + np.cumsum(gaps)
    return np.column_stack([ends - gaps, ends]).ravel()


def pause_notes(source: FileContents) -> Iterator[str]:
    known, unknown_length, shift = [], [], 0
    for pause in source.pauses:
        at = f"at {(pause.before + shift) / source.fs:g} s"
        if pause.length:
            known.append(f"for {pause.length / source.fs:g} s {at}")
        elif pause.length is None:
            unknown_length.append(at)
        shift += pause.gap
    if known:
        yield f"The recording pauses {listing(known, 3)}. Each pause is a gap of NaN."
    if unknown_length:
        yield (
            f"The recording pauses for an unknown time {listing(unknown_length, 3)}. Each such "
            "pause is a gap of one NaN sample, so later times are not the clock's."
        )
