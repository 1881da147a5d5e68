"""Opening each recording: what its header says, and which of its samples are signal."""

import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.dropouts import live_span
from finn.core.errors import collect_warnings, listing, suggestion
from finn.core.text import spelling_key, subject_key
from finn.core.threads import spans
from finn.core.types import Array
from finn.electrodes.kinds import channel_kinds
from finn.electrodes.positions import read_montage
from finn.io import Recording, read_recording
from finn.study._inputs.channels import match_channels
from finn.study._inputs.cut import check_one_kind, laid_out
from finn.study._inputs.table import StudyTable
from finn.study._options import NUMBER, RECORDINGS, REPEATED, comma_lists, option, text
from finn.study._signal import BLOCK_VALUES, Stream, StudySignal, Unusable, is_plain
from finn.study._space import Space, Status
from finn.study._workers import SMALL_STUDY, warn_about_files

_EVERY_FILE = ""
# Two files are one recording if they differ by less than this share of each channel's swing.
_SAME_WITHIN, _COMPARED_FIRST = 0.01, 64
_HALF_A_STATED_NOTCH = 1.0  # Hz; files give a notch's frequency, but not its width


def _path_or_name(name: str, value: Any) -> str:
    given = text(name, os.fspath(value) if isinstance(value, os.PathLike) else value)
    path = Path(given).expanduser()
    return str(path.absolute()) if path.is_file() else given


def _units(name: str, value: Any) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {str(file): text(name, unit) for file, unit in value.items()}
    entries = [value] if isinstance(value, str) else value
    return {file: unit for file, _, unit in (text(name, each).rpartition("=") for each in entries)}


def _bits(name: str, value: Any) -> int:
    """The command line gives text, such as 255 or 0xFF."""
    try:
        return checks.integer(name, int(value, 0) if isinstance(value, str) else value, least=1)
    except ValueError:
        raise ValueError(f"{name} must be a number such as 255 or 0xFF, got {value!r}.") from None


_option = partial(option, RECORDINGS)
_option("drop", None, comma_lists, "channels to ignore", metavar="CH,CH", **REPEATED)
_option(
    "montage",
    None,
    _path_or_name,
    "positions for files that lack them: one of MNE's montages, or a file",
    metavar="NAME_OR_FILE",
)
_option(
    "unit",
    None,
    _units,
    "the unit that the numbers are really in, such as uV, in all files or in one; may be repeated",
    metavar="[FILE=]UNIT",
    **REPEATED,
)
_option(
    "fs",
    None,
    checks.positive,
    "the sampling rate of .npy, .mat or .csv files",
    metavar="HZ",
    **NUMBER,
)
_option(
    "event_column", None, text, "the column of the events that holds their labels", metavar="NAME"
)
_option("trigger_mask", None, _bits, "the bits of the trigger line that count", metavar="N")


def open_recordings(
    table: StudyTable, options: Mapping[str, Any]
) -> tuple[Space, list[StudySignal]]:
    """The study's channels, and a signal for each row of the table."""
    files, units = list(table.rows["file"]), options["unit"] or {}
    if unknown := [file for file in units if file not in (*files, _EVERY_FILE)]:
        hint = suggestion(unknown[0], files) or f" The files are {listing(files)}."
        raise ValueError(f"--unit names {unknown[0]!r}, which is not in the study.{hint}")
    headers, fields, beginnings, warnings, room = [], [], [], {}, SMALL_STUDY
    for row, (file, source) in enumerate(zip(files, table.paths, strict=True)):
        with collect_warnings() as warnings[file]:
            whole, reading = _opened(table, row, options)
        if len(whole.data.shape) == 3 or whole.epoch_start is not None:
            header, cut = laid_out(whole)
            live = range(header.data.shape[1])
            beginning = cut.read(whole.data, slice(None), 0, cut.stride)[:, :_COMPARED_FIRST]
        else:
            header, cut = replace(whole, data=np.broadcast_to(0.0, whole.data.shape)), None
            live = _live_samples(whole)
            beginning = whole.data[:, live.start : live.start + _COMPARED_FIRST]
        # Some formats are decoded whole, so only a small study keeps its files open.
        room -= math.prod(whole.data.shape)
        samples = whole.data if room > 0 or is_plain(whole.data) else None
        own = {"reading": reading, "live": live, "samples": samples, "file": file, "cut": cut}
        if isinstance(source, Path):
            own |= {"path": source.absolute(), "stamp": _stamp(header)}
        else:
            own |= {"path": Path(file), "stamp": _digest(whole.data), "held": whole.data}
        headers.append(header)
        fields.append(own)
        beginnings.append(beginning)
    _refuse_shared_companions(table, headers)
    check_one_kind(files, [own["cut"] for own in fields])
    montage = None if options["montage"] is None else read_montage(options["montage"])
    space, all_rows = match_channels(
        files, headers, options["drop"] or (), montage, may_differ=bool(options["region_column"])
    )
    signals = [
        StudySignal(
            fs=header.fs,
            n_samples=header.data.shape[1],
            rows=rows,
            space=space,
            status=np.where(rows >= 0, Status.USED, Status.ABSENT).astype(np.int8),
            index=index,
            findings=(header, *_stated_filters(header)),
            **fields[index],
        )
        for index, (header, rows) in enumerate(zip(headers, all_rows, strict=True))
    ]
    _refuse_copies(signals, beginnings)
    warn_about_files(warnings)
    return space, signals


def _opened(table: StudyTable, row: int, options: Mapping[str, Any]) -> tuple[Recording, Any]:
    """The lazy recording of a file or an object, and the arguments that would read it again."""
    (file, subject), units = table.rows.loc[row, ["file", "subject"]], options["unit"] or {}
    source, companions = table.paths[row], table.companions[row]
    reading = {"unit": units.get(file, units.get(_EVERY_FILE)), "fs": options["fs"]}
    reading |= {n: companions[n] for n in ("events_file", "channels_file") if n in companions}
    of_events = {name: options[name] for name in ("event_column", "trigger_mask")}
    triggers = bool(options["event"] or options["epoch"])
    if "events_file" in companions:
        reading["event_column"], triggers = options["event_column"], False
    if isinstance(source, Path):
        reading |= {"subject": subject} if "channels_file" in companions else {}
        how = reading | (of_events if triggers else {})
        return read_recording(source, lazy=True, epochs=True, triggers=triggers, **how), reading
    asked = {**reading, **of_events, "review": options["review"]}
    if unfit := [name for name, value in asked.items() if value and name != "fs"]:
        raise ValueError(
            f"{listing(unfit)} can be used only with files, but {file} is an object. Change the "
            "object itself, or write it to a file."
        )
    if isinstance(source, Recording):
        return source, reading
    return Recording.from_mne(source, lazy=True, triggers=triggers), reading


def _refuse_shared_companions(table: StudyTable, headers: Sequence[Recording]) -> None:
    """Refuse spikes that several recordings would each count, and a log of several subjects.

    Recordings may share a table of channels, or one schedule of events.
    """
    rows = defaultdict(list)
    for row, companions in enumerate(table.companions):
        for column, path in companions.items():
            rows[column, path].append(row)
    for (column, path), own in rows.items():
        if len(own) == 1:
            continue
        files, subjects = (table.rows[name][own].astype(str) for name in ("file", "subject"))
        if column == "spikes_file":
            raise ValueError(
                f"{path.name} is the spikes_file of {listing(files, 3)}, so its spikes would count "
                "for each. Give each recording its own, with times from its own start."
            )
        events = headers[own[0]].events
        for name in (n for n in events if column == "events_file" and spelling_key(n) == "subject"):
            named = set(events[name].dropna().astype(str).map(subject_key))
            if len(named & set(subjects.map(subject_key))) > 1:
                raise ValueError(
                    f"{path.name} holds the events of several subjects, as its column {name} "
                    "shows, and each would get them all. Give each recording its own events_file."
                )


def _digest(data: Any) -> str:
    """An object has no time of change, so the cache knows it by its samples."""
    found, shape = hashlib.sha256(), data.shape
    for part in spans(shape[-1], BLOCK_VALUES // math.prod(shape[:-1])):
        found.update(np.ascontiguousarray(data[..., part], float).data)
    return found.hexdigest()


def _live_samples(recording: Recording) -> range:
    """The samples between the padding. A trigger line may go on where the signals have ended."""
    data, shape = recording.data, recording.data.shape
    live = range(shape[-1])
    rows = np.array(channel_kinds(recording.names, recording.types)) != "stim"
    if rows.any():
        signals = Stream(
            lambda start, stop: data[:, start:stop][rows],
            (int(rows.sum()), shape[1]),
            recording.fs,
            live,
        )
        live = live[live_span(signals, recording.fs)]
    return live


def _stamp(header: Recording) -> tuple[Any, ...]:
    """What changes with a recording's files. A copy can keep their mtime, but not their ctime."""
    stats = [(str(file.absolute()), file.stat()) for file in header.files if file.is_file()]
    return tuple((name, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for name, each in stats)


def _stated_filters(header: Recording) -> Iterator[Unusable]:
    if header.highpass:
        yield Unusable(0, header.highpass, f"the high-pass at {header.highpass:g} Hz")
    if header.lowpass:
        yield Unusable(header.lowpass, np.inf, f"the low-pass at {header.lowpass:g} Hz")
    for freq in header.notches:
        edges = freq - _HALF_A_STATED_NOTCH, freq + _HALF_A_STATED_NOTCH
        yield Unusable(*edges, f"the notch at {freq:g} Hz")


def _refuse_copies(signals: Sequence[StudySignal], beginnings: Sequence[Array]) -> None:
    """Refuse two files with the same samples, which would count as more evidence.

    Sorted by their first samples, copies lie together. Those are of the channels that all files
    have or, where patients share none, of each file's own.
    """
    in_all = signals[0].space.in_all_files
    compared = [in_all if in_all.any() else signal.rows >= 0 for signal in signals]
    firsts = [own[s.rows[mask]] for s, own, mask in zip(signals, beginnings, compared, strict=True)]
    order = np.argsort([np.nansum(np.abs(np.diff(own))) for own in firsts], kind="stable")
    for place, first in enumerate(order):
        for second in order[place + 1 : place + 4]:
            pair = sorted([first, second])
            one, other = (signals[each] for each in pair)
            if _are_alike(firsts[first], firsts[second]) and _is_copy(
                one, other, *(compared[each] for each in pair)
            ):
                raise ValueError(
                    f"{one.file} and {other.file} hold the same samples, which would count twice. "
                    "Take one of them out of the study."
                )


def _are_alike(first: Array, second: Array) -> bool:
    """Whether they differ by no more than another format's rounding, and are not just flat."""
    if first.shape != second.shape or not first.size:
        return False
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    swing = np.ptp(first, axis=1, keepdims=True)
    return bool(swing.any() and (np.abs(first - second) <= _SAME_WITHIN * swing).all())


def _is_copy(one: StudySignal, other: StudySignal, *channels: Array) -> bool:
    """Whether the two are alike throughout, given a mask of the channels of each."""
    streams = one.open(), other.open()
    for at in spans(min(len(one.live), len(other.live)), BLOCK_VALUES // len(one.space)):
        blocks = (each.read(each.live[0] + at.start, each.live[0] + at.stop) for each in streams)
        if not _are_alike(*(own[mask] for own, mask in zip(blocks, channels, strict=True))):
            return False
    return True
