"""XDF, the recordings of the Lab Streaming Layer, through pyxdf."""

import logging
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.core.units import CHANNEL_TYPES
from finn.electrodes.names import is_trigger, type_from_name
from finn.io._formats.filters import Filters, stated
from finn.io._formats.flat import Matrix
from finn.io._formats.source import (
    Channel,
    Event,
    FileContents,
    channel_in_unit,
    chosen_series,
    needed,
)
from finn.io._formats.stamps import fitted_stretches, pauses_in, samples_at

_TRIGGER_TYPES = ("marker", "markers", "trigger", "trg", "stim")
# The share by which the computer's clock and the amplifier's may differ without remark.
_RATE_SLACK = 0.005


def open_xdf(file: Path, notes: list[str], series: str | None = None) -> FileContents:
    pyxdf = needed("pyxdf", "XDF")
    listed = pyxdf.resolve_streams(file)
    markers = [s["stream_id"] for s in listed if _is_markers(s)]
    wanted = _signal_stream([s for s in listed if not _is_markers(s)], series)
    width = wanted["channel_count"]

    with tempfile.TemporaryFile() as spill, _complaints() as complaints:

        def to_disk(values: Any, stamps: Array, header: Any, number: int) -> tuple[Any, ...]:
            if number != wanted["stream_id"]:
                return values, stamps, header
            spill.write(np.ascontiguousarray(values, float).data)
            return np.empty((len(values), 0)), stamps, header

        selected = [wanted["stream_id"], *markers]
        loaded = pyxdf.load_xdf(file, selected, on_chunk=to_disk, dejitter_timestamps=False)[0]
        streams = {stream["info"]["stream_id"]: stream for stream in loaded}
        stamps = streams[wanted["stream_id"]]["time_stamps"]
        if not len(stamps):
            raise ValueError(f"its stream {wanted['name']} holds no samples")
        spill.flush()
        values = np.memmap(spill, float, "r", shape=(len(stamps), width))
    if complaints:
        notes.append("It is truncated or damaged, and the parts that could be read were.")

    fs = wanted["nominal_srate"]
    pauses = pauses_in(stamps, fs)
    stretches = fitted_stretches(stamps, pauses)
    first, last, start, stop = stretches.sum(axis=0)
    if stop - start > 10 and not math.isclose(
        measured := (last - first) / (stop - start), fs, rel_tol=_RATE_SLACK
    ):
        notes.append(
            f"It declares {fs:g} Hz, which was used, but its timestamps give {measured:.5g} Hz. "
            "Samples may have been lost."
        )
    events = []
    for stream in (streams[number] for number in markers):
        onsets = samples_at(stream["time_stamps"], stretches, pauses, fs).tolist()
        labels = ("/".join(filter(None, map(_label, row))) for row in stream["time_series"])
        events += [Event(onset, 0, label) for onset, label in zip(onsets, labels, strict=True)]
    info = streams[wanted["stream_id"]]["info"]
    channels, reference = _channels(info, width), _reference(info)
    return FileContents(
        Matrix(values.T), fs, channels, events, pauses, counts_pauses=True, **reference
    )


def _is_markers(stream: dict[str, Any]) -> bool:
    return stream["channel_format"] == "string" or not stream["nominal_srate"]


def _signal_stream(streams: list[dict[str, Any]], series: str | None) -> dict[str, Any]:
    if not streams:
        raise ValueError("it is XDF, but pyxdf finds no stream with a regular rate in it")
    names = [stream["name"] for stream in streams]
    by_name = {
        name if names.count(name) == 1 else f"{name} {stream['stream_id']}": stream
        for name, stream in zip(names, streams, strict=True)
    }
    eeg = [name for name, stream in by_name.items() if (stream["type"] or "").lower() == "eeg"]
    return by_name[chosen_series(list(by_name), series or (eeg[0] if len(eeg) == 1 else None))]


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """pyxdf skips what is damaged, and only logs it."""
    records: list[logging.LogRecord] = []

    def hold_back(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            records.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(hold_back)
    try:
        yield records
    finally:
        logger.removeFilter(hold_back)


def _label(value: Any) -> str:
    return value.strip() if isinstance(value, str) else f"{value:.15g}"


def _child(element: Any, *path: str) -> Any:
    """pyxdf gives each XML element as a dict of lists, and an empty one as None."""
    for name in path:
        element = (element.get(name) or [None])[0] if isinstance(element, dict) else None
    return element


def _number(element: Any, *path: str) -> float | None:
    try:
        return float(_child(element, *path))
    except (TypeError, ValueError):
        return None


def _filters(info: dict[str, Any]) -> Filters:
    """XDF gives both ends of each transition band. The one next to the pass band counts."""
    listed = _child(info, "desc", "filtering")
    return stated(
        _number(listed, "highpass", "upper") or _number(listed, "highpass", "lower"),
        _number(listed, "lowpass", "lower") or _number(listed, "lowpass", "upper"),
        [_number(listed, "notch", "center")],
    )


def _reference(info: dict[str, Any]) -> dict[str, Any]:
    told = _child(info, "desc", "reference")
    if str(_child(told, "common_average")).lower() == "yes":
        return {"referencing": "average"}
    labels = told.get("label", []) if isinstance(told, dict) else []
    if str(_child(told, "subtracted")).lower() == "no" or not all(labels):
        return {}
    return {"reference" if len(labels) == 1 else "referencing": "+".join(labels) or None}


def _channels(info: dict[str, Any], count: int) -> list[Channel]:
    listed = (_child(info, "desc", "channels") or {}).get("channel", [])
    stream_type = (_child(info, "type") or "").lower()
    channels = []
    for entry in listed if len(listed) == count else [None] * count:
        name, unit, told = (_child(entry, key) or "" for key in ("label", "unit", "type"))
        told = told.lower() or stream_type
        if told in _TRIGGER_TYPES or is_trigger(name):
            channels.append(Channel(name, "stim"))
            continue
        channel = channel_in_unit(name.strip(), unit, filters=_filters(info))
        if told not in ("", "eeg") and channel.kind == "eeg" and not type_from_name(name):
            channel = replace(channel, kind=told if told in CHANNEL_TYPES else "misc")
        channels.append(channel)
    return channels
