"""The electrical series of a Neurodata Without Borders file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.io._formats.flat import Hdf5Matrix
from finn.io._formats.source import Channel, Event, Pause, Source, channel_in_unit

_NAME_COLUMNS = ("label", "channel_name", "name", "id")
_MICRON = 1e-6
_STAMPS_AT_ONCE = 2**20


def open_nwb(file: Path, notes: list[str], series: str | None = None) -> Source:
    import h5py

    with h5py.File(file, "r") as opened:
        group = _series(opened, series)
        if group["data"].ndim > 2:
            raise ValueError(f"{group.name} holds snippets, not continuous signals")
        samples = Hdf5Matrix.of(file, group["data"])
        if "timestamps" in group:
            if len(group["timestamps"]) != samples.n_samples:
                raise ValueError(f"{group.name} does not have a timestamp for each sample")
            origin = float(group["timestamps"][0])
            fs, pauses = _timing(group["timestamps"])
        else:
            start = group["starting_time"]
            origin, fs, pauses = float(start[()]), float(start.attrs["rate"]), []
        return Source(samples, fs, _channels(group), _events(opened, origin, fs), pauses)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _series(opened: Any, wanted: str | None) -> Any:
    found = []

    def visit(name: str, item: Any) -> None:
        if _text(item.attrs.get("neurodata_type")) == "ElectricalSeries":
            found.append(name)

    opened.visititems(visit)
    if not found:
        raise ValueError("it holds no ElectricalSeries")
    matches = [name for name in found if not wanted or f"/{name}".endswith(f"/{wanted.strip('/')}")]
    if len(matches) != 1:
        raise ValueError(f"series= must name one of its series, {listing(found)}; got {wanted!r}")
    return opened[matches[0]]


def _channels(group: Any) -> list[Channel]:
    data, rows = group["data"], group["electrodes"][()]
    count = data.shape[1] if data.ndim == 2 else 1
    if len(rows) != count:
        raise ValueError(f"{group.name} has shape {data.shape}, but {len(rows)} electrodes")
    table = group.file[group["electrodes"].attrs["table"]]
    names = next(table[column] for column in _NAME_COLUMNS if column in table)[()][rows]
    back, down, right = (
        table[axis][()][rows] if axis in table else np.full(count, np.nan) for axis in "xyz"
    )
    positions = _MICRON * np.column_stack([right, -back, -down])
    gains = float(data.attrs.get("conversion", 1)) * np.ones(count)
    if "channel_conversion" in group:
        gains *= group["channel_conversion"][()]
    unit, offset = _text(data.attrs.get("unit", "volts")), float(data.attrs.get("offset", 0))
    return [
        channel_in_unit(_text(name), unit, gain, offset, kind="lfp", position=position)
        for name, gain, position in zip(names, gains, positions, strict=True)
    ]


def _blocks(stamps: Any) -> Iterator[tuple[int, Array]]:
    """Each block begins with the last timestamp of the one before."""
    for first in range(0, len(stamps) - 1, _STAMPS_AT_ONCE):
        yield first, stamps[first : first + _STAMPS_AT_ONCE + 1].astype(float)


def _timing(stamps: Any) -> tuple[float, list[Pause]]:
    """The rate and the pauses that put each sample within a sample of its timestamp."""
    uneven = ValueError("its timestamps are not evenly spaced, even apart from pauses")
    typical = np.median(np.diff(stamps[:_STAMPS_AT_ONCE])) if len(stamps) > 1 else 0
    if not typical > 0:
        raise uneven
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
            raise uneven
    lengths = np.diff(shifts).tolist()
    if min(lengths, default=0) < 0:
        raise uneven
    return fs, [Pause(at, length) for at, length in zip(jumps, lengths, strict=True) if length]


def _events(opened: Any, origin: float, fs: float) -> list[Event]:
    """Trials, epochs and other intervals, under their own label or else their table's name."""
    events = []
    for name, table in opened.get("intervals", {}).items():
        starts, stops = table["start_time"][()], table["stop_time"][()]
        labels = table["label"][()] if "label" in table else [name] * len(starts)
        if "label" not in table and "tags_index" in table:
            tags = np.split(table["tags"][()], table["tags_index"][()][:-1])
            labels = ["/".join(map(_text, each)) or name for each in tags]
        events += [
            Event((start - origin) * fs, np.nan_to_num(stop - start) * fs, _text(label))
            for start, stop, label in zip(starts, stops, labels, strict=True)
        ]
    return events
