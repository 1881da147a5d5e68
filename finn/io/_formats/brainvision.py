"""BrainVision: a text header, a marker file and a matrix of samples.

MNE refuses many of the headers that labs have, joins the two sides of a pause, and shifts the
channels of a vectorized file that was cut. So the format is read here, and tested against MNE.
"""

import codecs
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from finn.core.decoding import (
    LARGEST_HEADER,
    WESTERN,
    decoded,
    field_text,
    limited_bytes,
    text_encoding,
)
from finn.core.files import in_any_case
from finn.core.tables.read import LARGEST_TABLE
from finn.core.types import Array
from finn.core.units import CHANNEL_TYPES
from finn.io._formats.events import Events, is_bad_mark, mapped
from finn.io._formats.filters import Filters, from_time_constant, narrowest, stated
from finn.io._formats.flat import ChannelByChannel, Matrix, interleaved, note_length, spilled
from finn.io._formats.source import (
    HEAD_RADIUS,
    Channel,
    FileContents,
    Pause,
    Samples,
    channel_in_unit,
    companion,
    counting_pauses,
    cut_channels_note,
    missing,
)

COMMA = r"\1"
NEW_SEGMENT, BAD_INTERVAL, TIME_ZERO = "New Segment", "Bad Interval", "Time 0"
# The user properties in which finn keeps what the format has no field for.
TYPE_PROPERTY, BAD_PROPERTY, MAINS_PROPERTY = "ChannelType", "Bad", "PowerLineFrequency"
NOTCH_PROPERTY, REFERENCING_PROPERTY = "NotchFrequency", "Referencing"
_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
# Segments are dated by the computer's clock, which the amplifier's may outrun by this many seconds.
_CLOCK_SLACK = 0.05
# Type and description, position, size, channel and date.
_MARKER = re.compile(r"^[ \t]*\w[\w ]*=[ \t]*([^,\n]*,?[^,\n]*)" + r",?([^,\n]*)" * 4, re.MULTILINE)
_AS_SPACES = str.maketrans({"\t": "  ", "\xa0": " "})
_FILTER_TABLE = re.compile(
    r"^#.*Low Cutoff \[(?P<low>\w+)\]\s+High Cutoff \[(?P<high>\w+)\].*\n(?P<rows>(?:\d.*\n?)*)",
    re.MULTILINE,
)
# In the amplifier's table a name, an input and a resolution come before the three frequencies.
_FILTER_ROW = re.compile(
    r"^(\d+)(?: .*? \d+  +\d[\d.,e-]*(?: (?!DC )[^\d\s]\S*)?)?"
    + r" +(\d[\d.,]*|DC|Off|NaN)" * 2
    + r" +(\d[\d.]*|Off)(?!\S)",
    re.MULTILINE,
)

_Sections = dict[str, list[tuple[str, str]]]


def open_brainvision(header: Path, notes: list[str]) -> FileContents:
    text = _text(header)
    sections = _sections(text)
    settings = dict(sections["commoninfos"] + sections["binaryinfos"] + sections["asciiinfos"])
    for key in ("NumberOfChannels", "SamplingInterval"):
        if not _number(settings.get(key.lower()) or "0") > 0:
            raise ValueError(f"it gives no {key} above 0, as a BrainVision header must")
    if (domain := settings.get("datatype") or "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise ValueError(f"it holds {domain} data, not samples in time")
    fs = 1e6 / _number(settings["samplinginterval"])
    channels = _channels(sections, int(settings["numberofchannels"]), _filters(text))
    properties = [_fields(entry, 3)[1:] for _, entry in sections["userinfos"]]
    if notches := [_number(hz) for name, hz in properties if name == NOTCH_PROPERTY]:
        more = stated(notches=notches)
        channels = [replace(c, filters=narrowest([c.filters, more])) for c in channels]

    data_name, marker_name = (
        settings.get(key, "").replace("$b", header.stem) for key in ("datafile", "markerfile")
    )
    if not (data_file := companion(header, data_name, (".eeg", ".dat", ".seg"), notes)):
        raise missing(data_name or "a data file")
    samples = _samples(data_file, settings, len(channels), fs, notes)
    is_renamed = data_file.name.lower() != PureWindowsPath(data_name).name.lower()
    marker_file = _marker_file(header, marker_name, is_renamed, notes)
    if marker_name and not marker_file:
        notes.append(f"Its marker file {marker_name} is missing: events and pauses are unknown.")

    is_segmented = settings.get("segmentationtype", "").upper() not in ("", "NOTSEGMENTED")
    epoch_length = int(settings.get("segmentdatapoints") or 0) if is_segmented else 0
    events, dates = Events.of(), dict[int, datetime | None]()
    if marker_file:
        events, dates = _markers(marker_file, channels, bool(epoch_length), notes)
    pauses = [] if epoch_length else _pauses(dates, fs, samples.n_samples)
    zeros = events.onset[events.labelled(lambda label: label.startswith(f"{TIME_ZERO}/"))]
    events = counting_pauses(events, pauses)
    return FileContents(
        samples,
        fs,
        channels,
        events,
        pauses,
        epoch_length or None,
        data_file,
        other_files=[marker_file] if marker_file else [],
        mains=next((_number(hz) for name, hz in properties if name == MAINS_PROPERTY), None),
        reference=_reference(sections, channels),
        referencing=dict(properties).get(REFERENCING_PROPERTY),
        start_time=dates.get(0),
        epoch_start=-(zeros[0] % epoch_length) / fs if epoch_length and len(zeros) else None,
    )


def _marker_file(header: Path, named: str, is_renamed: bool, notes: list[str]) -> Path | None:
    """The marker file that the header names, or its namesake if the set was renamed."""
    file = in_any_case(header.parent, PureWindowsPath(named).name) if named else None
    if file and file.is_file() and not is_renamed:
        owner = in_any_case(header.parent, f"{file.stem}.vhdr")
        if owner in (None, header) or not in_any_case(header.parent, f"{header.stem}.vmrk"):
            return file
    return companion(header, named, (".vmrk",), notes)


def _text(file: Path, largest: int = LARGEST_HEADER) -> str:
    """The file's text. Its declared code page is ignored, as it is often wrong or mixed."""
    content = limited_bytes(file, largest)
    if (encoding := text_encoding(content)) in (WESTERN, None):
        return "\n".join(map(field_text, content.splitlines()))
    return decoded(content, encoding)


def _sections(text: str) -> _Sections:
    """The entries of each section. Names of both lose their case and their blanks."""
    sections: _Sections = defaultdict(list)
    section = ""
    for line in re.split(r"[\r\n]+", text):
        if title := re.fullmatch(r"\s*\[(.*)\]\s*", line):
            section = "".join(title[1].lower().split())
            sections.setdefault(section, [])
        elif entry := re.fullmatch(r"\s*(\w[\w ]*?)\s*=(.*)", line):
            sections[section].append((entry[1].lower(), entry[2].strip()))
    return sections


def _fields(entry: str, count: int) -> list[str]:
    fields = [field.replace(COMMA, ",") for field in entry.split(",")]
    return (fields + [""] * count)[:count]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _filters(text: str) -> dict[str, Filters]:
    """Each channel's filters, from the recorder's tables of hardware and software filters."""
    found: dict[str, Filters] = defaultdict(Filters)
    for table in _FILTER_TABLE.finditer(re.sub(r"\r\n?", "\n", text).translate(_AS_SPACES)):
        for number, *cells in _FILTER_ROW.findall(table["rows"]):
            low, high, notch = (_number(cell) if cell[0].isdigit() else 0 for cell in cells)
            highpass, lowpass = (
                from_time_constant(value) if table[unit].lower() == "s" else value
                for value, unit in ((low, "low"), (high, "high"))
            )
            key = f"ch{number}"
            found[key] = narrowest([found[key], stated(highpass, lowpass, [notch])])
    return found


def _channels(sections: _Sections, count: int, filters: dict[str, Filters]) -> list[Channel]:
    entries, coordinates = dict(sections["channelinfos"]), dict(sections["coordinates"])
    if len(entries) != count:
        raise ValueError(f"it declares {count} channels, but describes {len(entries)}")
    properties = [_fields(entry, 4) for _, entry in sections["channeluserinfos"]]
    bad = {key.lower() for key, _, *pair in properties if pair == [BAD_PROPERTY, "true"]}
    kinds = {
        key.lower(): value
        for key, _, name, value in properties
        if name == TYPE_PROPERTY and value in CHANNEL_TYPES
    }
    channels = []
    for key in (f"ch{number}" for number in range(1, count + 1)):
        if key not in entries:
            raise ValueError(f"it does not describe the channel {key.title()}")
        name, _, resolution, unit = map(str.strip, _fields(entries[key], 4))
        if unit.isdigit():
            raise ValueError(f"the resolution of {name} has a decimal comma; make it a point")
        kind = kinds.get(key, "stim" if name == "STI 014" else None)
        position = _position(coordinates.get(key, ""))
        gain = float(resolution or 1)
        channel = channel_in_unit(name, unit or "µV", gain, kind=kind, position=position)
        channels.append(replace(channel, is_bad=key in bad, filters=filters[key]))
    return channels


def _reference(sections: _Sections, channels: list[Channel]) -> str | None:
    """The reference of the commonest channel type, or the one in the recorder's comment."""
    entries, kinds = dict(sections["channelinfos"]), [channel.kind for channel in channels]
    main = max(dict.fromkeys(kinds), key=kinds.count)
    named = {
        _fields(entries[f"ch{number}"], 2)[1].strip()
        for number, kind in enumerate(kinds, 1)
        if kind == main
    }
    if len(named) > 1:
        return None
    return named.pop() or dict(sections["comment"]).get("reference channel name") or None


def _position(entry: str) -> Array:
    radius, theta, phi = (float(field or 0) for field in _fields(entry, 3))
    metres = HEAD_RADIUS if radius == 1 else radius / 1000 or np.nan
    theta, phi = np.radians((theta, phi))
    return metres * np.array(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    )


def _samples(
    file: Path, settings: dict[str, str], n_channels: int, fs: float, notes: list[str]
) -> Samples:
    def choice(key: str, *options: str) -> str:
        value = settings.get(key.lower(), "").upper()
        if value not in options:
            raise ValueError(f"its {key} is {value or 'missing'}, not {' or '.join(options)}")
        return value

    vectorized = choice("DataOrientation", "MULTIPLEXED", "VECTORIZED") == "VECTORIZED"
    expected = int(settings.get("datapoints") or 0) or None
    if choice("DataFormat", "BINARY", "ASCII") == "ASCII":
        return _text_samples(file, settings, n_channels, vectorized, expected, fs, notes)
    order = ">" if settings.get("usebigendianorder", "").upper() == "YES" else "<"
    dtype = np.dtype(order + _DTYPES[choice("BinaryFormat", *_DTYPES)])
    for key in ("SegmentHeaderSize", "TrailerSize", "ChannelOffset"):
        if int(settings.get(key.lower()) or 0):
            raise ValueError(f"its {key} is not supported; export it without one")
    skip = int(settings.get("dataoffset") or 0)
    if not vectorized:
        return interleaved(file, dtype, n_channels, fs, notes, expected=expected, skip=skip)

    found, rest = divmod(file.stat().st_size - skip, n_channels * dtype.itemsize)
    if (rest and not expected) or (expected and found > expected):
        raise ValueError(
            f"the size of {file.name} does not fit the header, so it is unknown where each channel "
            "begins. If the file is truncated, give its full length as DataPoints in the header"
        )
    if expected and found < expected:
        notes.append(cut_channels_note(file, found * n_channels // expected))
    return ChannelByChannel(file, dtype, (expected or found) if found else 0, skip)


def _text_samples(
    file: Path,
    settings: dict[str, str],
    n_channels: int,
    vectorized: bool,
    expected: int | None,
    fs: float,
    notes: list[str],
) -> Matrix:
    """The samples of a text export, which is parsed once into a temporary binary file."""
    lines = _Lines(file, settings, width=expected if vectorized else n_channels)
    values = spilled(lines)
    width = lines.width or 1
    if not vectorized:
        found, rest = divmod(len(values), width)
        note_length(file, found, expected, bool(rest), fs, notes)
        return Matrix(values[: found * width].reshape(found, width).T)
    absent = n_channels * width - len(values)
    if absent < 0 or not len(values):
        raise ValueError(f"{file.name} does not have a line for each of {n_channels} channels")
    if absent:
        notes.append(cut_channels_note(file, len(values) // width))
        values = spilled([values, np.full(absent, np.nan)])
    return Matrix(values.reshape(n_channels, width))


class _Lines:
    """The numbers of each line. All lines have `width` of them, but the last may have fewer."""

    def __init__(self, file: Path, settings: dict[str, str], width: int | None) -> None:
        self.width = width
        self._file = file
        self._skip_lines = int(settings.get("skiplines") or 0)
        self._skip_columns = int(settings.get("skipcolumns") or 0)
        # A comma is either the decimal symbol or stands between the numbers.
        self._commas = bytes.maketrans(
            b",;", b". " if settings.get("decimalsymbol") == "," else b"  "
        )

    def __iter__(self) -> Iterator[Array]:
        short_line = None
        with self._file.open("rb") as stream:
            for number, line in itertools.islice(enumerate(stream, 1), self._skip_lines, None):
                words = line.removeprefix(codecs.BOM_UTF8).translate(self._commas).split()
                if not words:
                    continue
                words = self._without_label(words)
                self.width = self.width or len(words)
                if short_line or len(words) > self.width:
                    where = f"line {short_line or number} of {self._file.name}"
                    raise ValueError(f"{where} does not hold {self.width} numbers")
                if len(words) < self.width:
                    short_line = number
                    words = words[:-1]  # the cut may have gone through it
                try:
                    yield np.array(words, float)
                except ValueError:
                    where = f"line {number} of {self._file.name}"
                    raise ValueError(f"{where} holds something other than numbers") from None

    def _without_label(self, words: list[bytes]) -> list[bytes]:
        """A line's words after its label, which may itself have blanks in it."""
        extra = len(words) - self.width if self._skip_columns and self.width else 0
        return words[max(self._skip_columns, extra) :]


def _markers(
    file: Path, channels: list[Channel], has_epochs: bool, notes: list[str]
) -> tuple[Events, dict[int, datetime | None]]:
    """The events, and the date of each segment by its first sample."""
    text = _text(file, LARGEST_TABLE).replace("\r", "\n")
    parts = re.split(r"\n[ \t]*\[(.*)\][ \t]*(?=\n)", f"\n{text}\n")
    titles = ["".join(title.lower().split()) for title in parts[1::2]]
    if "markerinfos" not in titles:
        notes.append(f"{file.name} is empty or no marker file: events and pauses are unknown.")
    bodies = (
        body for title, body in zip(titles, parts[2::2], strict=True) if title == "markerinfos"
    )
    fields = list(itertools.chain.from_iterable(_MARKER.findall("".join(bodies))))
    words, positions, sizes, numbers, dates = (fields[column::5] for column in range(5))
    onsets = np.fromiter(map(_whole, positions), float, len(positions))
    durations = mapped(lambda size: _whole(size.strip() or "0"), sizes).astype(float)
    is_timed = np.isfinite(onsets + durations)
    if n_untimed := np.count_nonzero(~is_timed):
        notes.append(f"Markers of {file.name} without a position were left out: {n_untimed}.")
    # Positions count from 1, but some writers put the first marker at 0.
    events = Events.at(np.maximum(0, onsets - 1), np.maximum(0, durations), mapped(_label, words))
    segments = np.flatnonzero(events.labelled(_starts_segment) & is_timed)
    segments = segments[np.array([not words[row].startswith("Comment,") for row in segments], bool)]
    begun = {int(events.onset[row]): _date(dates[row].strip()) for row in segments}
    # The start of the recording, or of an epoch, is no event.
    events.onset[segments[has_epochs | (events.onset[segments] == 0)]] = np.nan
    names = {str(number): [channel.name] for number, channel in enumerate(channels, 1)}
    events = events.on_channels(lambda row: names.get(numbers[row].strip(), ()))
    return events[np.isfinite(events.onset + events.duration)], begun


def _whole(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return np.nan


def _label(words: str) -> str:
    """A marker's label: "type/description", or the description alone of a comment or a BAD_x."""
    kind, description = _fields(words, 2)
    is_plain = kind == "Comment" or (kind == BAD_INTERVAL and is_bad_mark(description))
    return description if is_plain else f"{kind}/{description}"


def _starts_segment(label: str) -> bool:
    kind, slash, _ = label.partition("/")
    return bool(slash) and kind.strip().lower() == NEW_SEGMENT.lower()


def _date(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, "%Y%m%d%H%M%S%f") if text else None
    except ValueError:
        return None


def _pauses(dates: dict[int, datetime | None], fs: float, n_samples: int) -> list[Pause]:
    """A pause before each new segment, with its length if the segments' dates give it."""
    dates = {0: None} | dates
    pauses = []
    for start, resumed in itertools.pairwise(sorted(at for at in dates if at < n_samples)):
        earlier, later = dates[start], dates[resumed]
        length = None
        if earlier and later:
            length = round((later - earlier).total_seconds() * fs) - (resumed - start)
        if length is None or length < -max(1, _CLOCK_SLACK * fs):
            pauses.append(Pause(resumed, None))
        else:
            pauses.append(Pause(resumed, max(0, length)))
    return pauses
