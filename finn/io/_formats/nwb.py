"""The electrical series of a Neurodata Without Borders file."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.io._formats.events import Event, Events, is_bad_mark
from finn.io._formats.filters import filters_in, narrowest
from finn.io._formats.flat import Hdf5Matrix, require_loadable
from finn.io._formats.source import (
    Channel,
    FileContents,
    Pause,
    channel_in_unit,
    chosen_series,
    missing,
)
from finn.io._formats.stamps import fitted_stretches, pauses_in, samples_at

_NAME_COLUMNS = ("label", "channel_name", "name", "id")
_LABEL_COLUMNS = ("label", "annotation", "event_type", "trial_type")
_TIME_COLUMNS = ("start_time", "stop_time", "timestamp", "duration", "id")
_MOST_EVENTS = 5_000_000  # in one table
_MICRON = 1e-6
_STAMPS_AT_ONCE = 2**20
# The samples over which jitter averages out, and its largest standard deviation in seconds.
_REACH, _MOST_JITTER = 1000, 0.05


def open_nwb(file: Path, notes: list[str], series: str | None = None) -> FileContents:
    import h5py

    with h5py.File(file, "r") as opened:
        lost: list[str] = []
        groups = dict(_groups(opened, "", set(), lost))
        found = [name for name, group in groups.items() if _type(group) == "ElectricalSeries"]
        if not found:
            raise missing(lost[0]) if lost else ValueError("it holds no ElectricalSeries")
        group = groups[chosen_series(found, series)]
        if lost and not all(part in group and group.get(part) for part in ("data", "electrodes")):
            raise missing(lost[0])
        if lost:
            notes.append(f"What it keeps in {lost[0]} was left out, as that file is missing.")
        if group["data"].ndim > 2:
            raise ValueError(f"{group.name} holds snippets, not continuous signals")
        samples = Hdf5Matrix.of(group["data"])
        events = Events.of(e for name, each in groups.items() for e in _events(name, each, group))
        onsets = None
        if "timestamps" not in group:
            start = group["starting_time"]
            origin, fs, pauses = float(start[()]), float(start.attrs["rate"]), list[Pause]()
        elif len(stamps := group["timestamps"]) != samples.n_samples:
            raise ValueError(f"{group.name} does not have a timestamp for each sample")
        elif timing := _even_timing(stamps):
            origin, (fs, pauses) = float(stamps[0]), timing
        else:
            remedy = "Store a starting_time and a rate in their place"
            require_loadable(8 * len(stamps), "its uneven timestamps", remedy)
            origin, (fs, pauses, stretches) = float(stamps[0]), _jittered_timing(stamps[()])
            onsets = samples_at(events.onset, stretches, pauses, fs)
        onsets = (events.onset - origin) * fs if onsets is None else onsets
        events = replace(events, onset=onsets, duration=events.duration * fs)
        linked = [Path(each.file.filename).absolute() for each in groups.values()]
        channels, begun = _channels(group), _start_time(opened, origin)
    source = FileContents(samples, fs, channels, events, pauses, None, samples.file, linked)
    return replace(source, counts_pauses=True, start_time=begun)


def series_starts(opened: Any) -> dict[str, float]:
    """The time of each continuous series' first sample, on the clock of the file's spikes."""
    return {
        name: float(group["timestamps"][0] if "timestamps" in group else group["starting_time"][()])
        for name, group in _groups(opened, "", set(), [])
        if _type(group) == "ElectricalSeries"
    }


def _start_time(opened: Any, origin: float) -> datetime | None:
    try:
        zero = datetime.fromisoformat(_text(opened["timestamps_reference_time"][()]))
        return zero + timedelta(seconds=origin)
    except (KeyError, ValueError, OverflowError):
        return None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _type(group: Any) -> str:
    return _text(group.attrs.get("neurodata_type"))


def _groups(group: Any, path: str, seen: set[Any], lost: list[str]) -> Iterator[tuple[str, Any]]:
    """Each group once. Unlike h5py's own walk, this follows links into other files."""
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink) or name == "specifications":
            continue
        item = group.get(name)
        if item is None:
            lost.append(link.filename)
        elif isinstance(item, h5py.Group) and item not in seen:
            seen.add(item)
            yield path + name, item
            yield from _groups(item, f"{path}{name}/", seen, lost)


def _channels(group: Any) -> list[Channel]:
    data, rows = group["data"], group["electrodes"][()]
    count = data.shape[1] if data.ndim == 2 else 1
    if len(rows) != count:
        raise ValueError(f"{group.name} has shape {data.shape}, but {len(rows)} electrodes")
    table = group["electrodes"].file[group["electrodes"].attrs["table"]]
    names = next(table[column] for column in _NAME_COLUMNS if column in table)[()][rows]
    back, down, right = (
        table[axis][()][rows] if axis in table else np.full(count, np.nan) for axis in "xyz"
    )
    positions = _MICRON * np.column_stack([right, -back, -down])
    gains = float(data.attrs.get("conversion", 1)) * np.ones(count)
    if "channel_conversion" in group:
        gains *= group["channel_conversion"][()]
    unit, offset = _text(data.attrs.get("unit", "volts")), float(data.attrs.get("offset", 0))
    bad = table["bad"][()][rows] == 1 if "bad" in table else np.zeros(count, bool)
    own = table["filtering"][()][rows] if "filtering" in table else [""] * count
    shared = filters_in(_text(group.attrs.get("filtering", "")))
    return [
        replace(
            channel_in_unit(_text(name), unit, gain, offset, kind="lfp", position=position),
            is_bad=bool(is_bad),
            filters=narrowest([shared, filters_in(_text(words))]),
        )
        for name, gain, position, is_bad, words in zip(
            names, gains, positions, bad, own, strict=True
        )
    ]


def _blocks(stamps: Any) -> Iterator[tuple[int, Array]]:
    """The timestamps in blocks with their first index. Each repeats the last of the one before."""
    for first in range(0, len(stamps) - 1, _STAMPS_AT_ONCE):
        yield first, stamps[first : first + _STAMPS_AT_ONCE + 1].astype(float)


def _even_timing(stamps: Any) -> tuple[float, list[Pause]] | None:
    """The rate and the pauses, if they put each sample within one of its timestamp; or None."""
    typical = np.median(np.diff(stamps[:_STAMPS_AT_ONCE])) if len(stamps) > 1 else 0
    if not typical > 0:
        return None
    jumps: dict[int, float] = {}
    for first, block in _blocks(stamps):
        steps = np.diff(block)
        jumps |= {first + int(at) + 1: steps[at] for at in np.flatnonzero(steps > 1.5 * typical)}
    origin = float(stamps[0])
    recorded = float(stamps[-1]) - origin - sum(jumps.values())
    fs = float(f"{(len(stamps) - 1 - len(jumps)) / recorded:.10g}")

    resumed = list(jumps)
    shifts = [0, *(round((stamps[at] - origin) * fs) - at for at in jumps)]
    for first, block in _blocks(stamps):
        stored = np.arange(first, first + len(block))
        places = stored + np.array(shifts)[np.searchsorted(resumed, stored, "right")]
        if not np.all(np.abs((block - origin) * fs - places) < 1):
            return None
    lengths = np.diff(shifts).tolist()
    if min(lengths, default=0) < 0:
        return None
    return fs, [Pause(at, length) for at, length in zip(jumps, lengths, strict=True) if length]


def _jittered_timing(stamps: Array) -> tuple[float, list[Pause], Array]:
    """The rate, the pauses and the `fitted_stretches` of timestamps that have jitter."""
    reach = max(1, min(len(stamps) // 10, _REACH))
    if len(stamps) > 1 and (step := np.median(stamps[reach:] - stamps[:-reach]) / reach) > 0:
        pauses = pauses_in(stamps, 1 / step)
        stretches = fitted_stretches(stamps, pauses)
        first, last, start, stop = stretches.sum(axis=0)
        fs = float(f"{(last - first) / (stop - start):.7g}") if stop > start else 0
        fitted = np.interp(
            np.arange(len(stamps)), stretches[:, :2].ravel(), stretches[:, 2:].ravel()
        )
        # Jitter averages out, whereas the error of a rate that changes does not.
        errors = (stamps - fitted)[: len(stamps) // reach * reach].reshape(-1, reach)
        is_jitter = np.abs(errors.mean(axis=1)).max() < max(step, errors.std())
        if fs and is_jitter and errors.std() < _MOST_JITTER and all(p.length for p in pauses):
            return fs, pauses, stretches
    raise ValueError("its timestamps are not evenly spaced, even apart from pauses")


def _events(path: str, group: Any, series: Any) -> Iterator[Event]:
    """Intervals, events and annotations in seconds, under their own label or their table's name."""
    name, kind = path.rpartition("/")[2], _type(group)
    if "start_time" in group and "stop_time" in group and "colnames" in group.attrs:
        starts = _times(group["start_time"])
        durations = group["stop_time"][()] - starts
    elif kind == "IntervalSeries" and "timestamps" in group:
        yield from _intervals(name, _times(group["timestamps"]), group["data"][()])
        return
    elif kind == "EventsTable":
        starts = _times(group["timestamp"])
        durations = group["duration"][()] if "duration" in group else 0 * starts
    elif kind in ("AnnotationSeries", "Events", "LabeledEvents", "TTLs") and "timestamps" in group:
        starts = _times(group["timestamps"])
        durations = 0 * starts
    else:
        return
    columns = _plain_columns(group, len(starts))
    # Intervals keep to "label", as their other columns describe a trial and do not name it.
    told = _LABEL_COLUMNS[:1] if "start_time" in group else (*_LABEL_COLUMNS, "data")
    labels = next((columns.pop(column) for column in told if column in columns), None)
    if labels is None and "tags_index" in group:
        tags = np.split(group["tags"][()], group["tags_index"][()][:-1])
        labels = ["/".join(map(_text, each)) for each in tags]
    elif labels and "data" in group and "labels" in group["data"].attrs:
        labels = [group["data"].attrs["labels"][code] for code in labels]
    for row, (start, duration) in enumerate(zip(starts, np.nan_to_num(durations), strict=True)):
        label = (_text(labels[row]) if labels else "") or name
        if name == "invalid_times" and not is_bad_mark(label):
            label = f"BAD_{label}"
        if is_bad_mark(label) and not _is_about(series, group, row):
            continue
        details = {column: values[row] for column, values in columns.items()}
        yield Event(start, max(0, duration), label, None, details)


def _times(column: Any) -> Array:
    if len(column) > _MOST_EVENTS:
        raise ValueError(
            f"{column.parent.name} holds {len(column):,} events, and finn reads up to "
            f"{_MOST_EVENTS:,} in a table. Save a copy without it"
        )
    return column[()]


def _intervals(name: str, times: Array, codes: Array) -> Iterator[Event]:
    """The intervals of a series, in which a positive code begins one and its negative ends it."""
    begun: dict[int, float] = {}
    for time, code in zip(times.tolist(), codes.tolist(), strict=True):
        if code > 0:
            begun[code] = time
        elif (start := begun.pop(-code, None)) is not None:
            yield Event(start, time - start, name if code == -1 else f"{name}/{-code}")


def _is_about(series: Any, table: Any, row: int) -> bool:
    """Whether a row of intervals applies to `series`: it names that series, or none."""
    if "timeseries_index" not in table:
        return True
    ends = table["timeseries_index"]
    named = table["timeseries"][int(ends[row - 1]) if row else 0 : int(ends[row])]["timeseries"]
    return not len(named) or any(table.file[reference] == series for reference in named)


def _plain_columns(group: Any, length: int) -> dict[str, list[Any]]:
    """The columns with one number or text for each row, apart from the times."""
    columns = {}
    for name in map(_text, group.attrs.get("colnames", ["data"])):
        column = group.get(name)
        if name in _TIME_COLUMNS or f"{name}_index" in group or column is None:
            continue
        if column.shape == (length,) and column.dtype.kind in "biufSO":
            values = column[()].tolist()
            if all(isinstance(value, bytes | str | int | float) for value in values):
                columns[name] = [_text(v) if isinstance(v, bytes) else v for v in values]
    return columns
