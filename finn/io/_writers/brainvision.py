"""Writing BrainVision."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from finn.core.types import Array
from finn.io._formats.brainvision import (
    BAD_INTERVAL,
    BAD_PROPERTY,
    COMMA,
    MAINS_PROPERTY,
    NEW_SEGMENT,
    NOTCH_PROPERTY,
    REFERENCING_PROPERTY,
    TIME_ZERO,
    TYPE_PROPERTY,
)
from finn.io._formats.events import is_bad_mark
from finn.io._mne import events_with_channels
from finn.io._recording import Recording
from finn.io._writers import filtered_rows, time_blocks, written_units

# "Stimulus/S  1" is a type and a description. A comment cannot be taken for a pause.
_TYPED_LABEL = re.compile(rf"(?!Comment/|{NEW_SEGMENT} */)(\w[\w ]*)/(.*)", re.IGNORECASE)
_LARGEST_CODE = 2**24


def write_brainvision(recording: Recording, header: Path) -> None:
    data_file, marker_file = header.with_suffix(".eeg"), header.with_suffix(".vmrk")
    reference = recording.reference or ""
    words = (reference, recording.referencing or "", *recording.units.values(), header.name)
    for text in (*recording.names, *recording.events["label"], *words):
        if len(f"{text}.".splitlines()) > 1 or COMMA in text:
            raise ValueError(f"BrainVision cannot hold a line break or {COMMA}, as in {text!r}.")
    # Other programs expect microvolts, and know no prefixes for MEG.
    in_use = (own[0] if own[0][0].startswith("µ") else own[-1] for own in written_units(recording))
    units, factors = zip(*in_use, strict=True)
    *epochs, n_channels, length = recording.data.shape

    files = ["Codepage=UTF-8", f"DataFile={data_file.name}"]
    common = [
        *files,
        f"MarkerFile={marker_file.name}",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={n_channels}",
        f"DataPoints={length * (epochs[0] if epochs else 1)}",
        f"SamplingInterval={1e6 / recording.fs!r}",
        *(["SegmentationType=MARKERBASED", f"SegmentDataPoints={length}"] if epochs else []),
    ]
    channels = (
        f"{name.replace(',', COMMA)},{reference.replace(',', COMMA)},1,{unit.replace(',', COMMA)}"
        for name, unit in zip(recording.names, units, strict=True)
    )
    types = (
        f"Ch{number},string,{TYPE_PROPERTY},{kind}"
        for number, kind in enumerate(recording.types, 1)
        if kind.isidentifier()
    )
    bad = (
        f"Ch{recording.names.index(name) + 1},bool,{BAD_PROPERTY},true" for name in recording.bad
    )
    sections = {
        "Common Infos": common,
        "Binary Infos": ["BinaryFormat=IEEE_FLOAT_32"],
        "Channel Infos": _numbered("Ch", channels),
        "Channel User Infos": _numbered("Prop", [*types, *bad]),
    }
    properties = [f"double,{NOTCH_PROPERTY},{hz!r}" for hz in recording.notches[1:]]
    if recording.mains:
        properties.append(f"double,{MAINS_PROPERTY},{recording.mains!r}")
    if told := recording.referencing:
        properties.append(f"string,{REFERENCING_PROPERTY},{told.replace(',', COMMA)}")
    if properties:
        sections["User Infos"] = _numbered("Prop", properties)
    if recording.positions is not None:
        sections["Coordinates"] = _numbered("Ch", map(_spherical, recording.positions[:]))
    if recording.highpass or recording.lowpass or recording.notches:
        sections["Comment"] = list(_filter_table(recording))
    _write_text(header, "Header File", sections)
    markers = _numbered("Mk", _markers(recording))
    _write_text(marker_file, "Marker File,", {"Common Infos": files, "Marker Infos": markers})
    are_codes = np.array(recording.types) == "stim"
    with data_file.open("wb") as stream:
        for block in time_blocks(recording.data):
            if (np.abs(block[are_codes]) > _LARGEST_CODE).any():
                raise ValueError(
                    f"BrainVision's 32-bit floats cannot hold trigger codes above {_LARGEST_CODE}. "
                    "Leave that channel out: its events are written."
                )
            stream.write(np.ascontiguousarray(block.T * factors, "<f4").data)


def _filter_table(recording: Recording) -> Iterator[str]:
    """The lines of a table of filters as the recorder writes it, where other programs look."""
    yield from ("A m p l i f i e r  S e t u p", "=" * 28, "", "Channels", "-" * 8)
    yield "#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [Hz]  High Cutoff [Hz]  Notch [Hz]"
    cutoffs = recording.highpass, recording.lowpass, next(iter(recording.notches), None)
    own = [
        np.format_float_positional(hz, trim="-") if hz else none
        for hz, none in zip(cutoffs, ("DC", "Off", "Off"), strict=True)
    ]
    rows = filtered_rows(recording)
    for row, name in enumerate(recording.names):
        cells = own if row in rows else ("DC", "Off", "Off")
        yield "  ".join([str(row + 1), name, str(row + 1), "1 µV", *cells])
    yield ""


def _numbered(prefix: str, entries: Iterable[str]) -> list[str]:
    return [f"{prefix}{number}={entry}" for number, entry in enumerate(entries, 1)]


def _write_text(file: Path, kind: str, sections: dict[str, list[str]]) -> None:
    lines = [f"Brain Vision Data Exchange {kind} Version 1.0"]
    for title, entries in sections.items():
        lines += ["", f"[{title}]", *entries]
    file.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")


def _spherical(position: Array) -> str:
    """The radius in millimetres, and the degrees from the vertex and from the right ear."""
    x, y, z = np.nan_to_num(position).tolist() if np.isfinite(position).all() else (0, 0, 0)
    theta, phi = np.degrees((np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)))
    if abs(phi) > 90:  # the left side has negative theta
        theta, phi = -theta, phi - np.copysign(180, phi)
    return f"{1000 * np.linalg.norm((x, y, z)):.9f},{theta:.9f},{phi:.9f}"


def _markers(recording: Recording) -> Iterator[str]:
    *epochs, _, length = recording.data.shape
    date = recording.start_time
    markers = [
        (epoch * length, NEW_SEGMENT, "", 1, 0) for epoch in range(epochs[0] if epochs else 1)
    ]
    zero = round(-(recording.epoch_start or 0) * recording.fs)
    if epochs and 0 < zero < length and not recording.events["label"].eq(f"{TIME_ZERO}/").any():
        markers += [(epoch * length + zero, TIME_ZERO, "", 1, 0) for epoch in range(epochs[0])]
    for event, channel in events_with_channels(recording):
        typed = _TYPED_LABEL.fullmatch(event["label"])
        kind, description = typed.groups() if typed else ("Comment", event["label"])
        if is_bad_mark(event["label"]) and (kind != BAD_INTERVAL or is_bad_mark(description)):
            kind, description = BAD_INTERVAL, event["label"]
        sample = min(round(event["onset"] * recording.fs), length - 1)
        sample += int(event["epoch"]) * length if epochs else 0
        number = recording.names.index(channel) + 1 if channel else 0
        markers.append((sample, kind, description, round(event["duration"] * recording.fs), number))
    for sample, kind, description, size, number in sorted(markers, key=lambda marker: marker[0]):
        marker = f"{kind},{description.replace(',', COMMA)},{sample + 1},{size},{number}"
        is_dated = (sample, kind) == (0, NEW_SEGMENT) and date is not None
        yield f"{marker},{date:%Y%m%d%H%M%S%f}" if is_dated else marker
