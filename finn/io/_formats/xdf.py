"""XDF, the recordings of the Lab Streaming Layer, through pyxdf."""

import logging
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import refuse_large
from finn.core.types import Array
from finn.core.units import CHANNEL_TYPES
from finn.electrodes.names import is_trigger, type_from_name
from finn.io._formats.events import Events
from finn.io._formats.filters import Filters, stated
from finn.io._formats.flat import Matrix
from finn.io._formats.source import (
    Channel,
    FileContents,
    channel_in_unit,
    chosen_series,
    needed,
)
from finn.io._formats.stamps import fitted_stretches, jumps_in, pauses_in, samples_at

_TRIGGER_TYPES = ("marker", "markers", "trigger", "trg", "stim")
_MARKER_WORDS = re.compile(r"marker|trig|trg|stim|event|\bttl", re.IGNORECASE)
# The share by which the computer's clock and the amplifier's may differ without remark.
_RATE_SLACK = 0.005
# In bytes. The samples pass through a temporary file, but their timestamps are held in memory.
_LARGEST_FILE = 2**34


def open_xdf(file: Path, notes: list[str], series: str | None = None) -> FileContents:
    refuse_large(file, file.stat().st_size, _LARGEST_FILE)
    pyxdf = needed("pyxdf", "XDF")
    listed = pyxdf.resolve_streams(file)
    regular = [s for s in listed if s["nominal_srate"] and s["channel_format"] != "string"]
    signals = regular if series else [s for s in regular if not _is_markers(s)] or regular
    wanted = _signal_stream(signals, series)
    markers = [s["stream_id"] for s in listed if _is_markers(s) and s is not wanted]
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

    fs = declared = wanted["nominal_srate"]
    stretches = fitted_stretches(stamps, pauses := pauses_in(stamps, fs))
    first, last, start, stop = stretches.sum(axis=0)
    if stop - start > 10 and not math.isclose(
        measured := (last - first) / (stop - start), fs, rel_tol=_RATE_SLACK
    ):
        fs = float(f"{measured:.5g}")
        stretches = fitted_stretches(stamps, pauses := pauses_in(stamps, fs))
        notes.append(
            f"It declares {declared:g} Hz, but its timestamps give {fs:g} Hz, which was used."
        )
    info, events = streams[wanted["stream_id"]]["info"], Events.of()
    for stream in (streams[number] for number in markers):
        times, labels = _marks(stream)
        times = times - _delay(stream["info"]) + _delay(info)
        events += Events.at(samples_at(times, stretches, pauses, fs), 0, labels)
    source = FileContents(Matrix(values.T), fs, _channels(info, width, is_scaled=False))
    return replace(
        source,
        channels=_channels(info, width, is_scaled=wanted["channel_format"].startswith("int")),
        events=events,
        pauses=pauses,
        counts_pauses=True,
        as_stored=replace(source, pauses=jumps_in(stamps, declared)),
        **_reference(info),
    )


def _is_markers(stream: dict[str, Any]) -> bool:
    """Whether a stream holds events, by its type or name. A mouse's numbers are none."""
    told = stream["type"] or ""
    if stream["channel_format"] == "string" or _MARKER_WORDS.search(told):
        return True
    return not stream["nominal_srate"] and bool(_MARKER_WORDS.search(stream["name"] or ""))


def _marks(stream: dict[str, Any]) -> tuple[Array, list[str]]:
    """A marker stream's times and labels. If it is sampled regularly, only changes count."""
    times, values = np.asarray(stream["time_stamps"]), stream["time_series"]
    rate = _number(stream["info"], "nominal_srate") or 0
    if (
        isinstance(values, np.ndarray)
        and len(times) > 2
        and len(times) > rate * np.ptp(times) / 2 > 0
    ):
        is_new = np.diff(values, axis=0, prepend=0).any(axis=1) & values.any(axis=1)
        times, values = times[is_new], values[is_new]
    return times, ["/".join(filter(None, map(_label, row))) for row in values]


def _delay(info: dict[str, Any]) -> float:
    """The latency that a stream states for its timestamps, in seconds."""
    return _number(info, "desc", "synchronization", "offset_mean") or 0.0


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
    """Collect the errors that pyxdf logs when it skips what is damaged."""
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
    """The XML element at a path, or None. pyxdf gives each as a dict of lists."""
    for name in path:
        element = (element.get(name) or [None])[0] if isinstance(element, dict) else None
    return element


def _number(element: Any, *path: str) -> float | None:
    try:
        return float(_child(element, *path))
    except (TypeError, ValueError):
        return None


def _filters(info: dict[str, Any]) -> Filters:
    """A stream's filters. Of each transition band, the end next to the pass band counts."""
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


def _channels(info: dict[str, Any], count: int, is_scaled: bool) -> list[Channel]:
    listed = (_child(info, "desc", "channels") or {}).get("channel", [])
    stream_type = (_child(info, "type") or "").lower()
    channels = []
    for entry in listed if len(listed) == count else [None] * count:
        name, unit, told = (_child(entry, key) or "" for key in ("label", "unit", "type"))
        told = told.lower() or stream_type
        if told in _TRIGGER_TYPES or is_trigger(name):
            channels.append(Channel(name, "stim"))
            continue
        factor = _number(entry, "scaling_factor")
        gain = factor if is_scaled and factor else 1.0
        channel = channel_in_unit(name.strip(), unit, gain, filters=_filters(info))
        if told not in ("", "eeg") and channel.kind == "eeg" and not type_from_name(name):
            channel = replace(channel, kind=told if told in CHANNEL_TYPES else "misc")
        channels.append(channel)
    return channels
