"""EDF, BDF and their plus forms: a fixed-width header, then records with a stretch of each signal.

MNE joins the records of a discontinuous file, takes units that it does not know for volts, and
resamples each block of a slow signal by itself. So the format is read here, and tested against MNE.
"""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from finn.core.decoding import field_text
from finn.core.memory import release_pages
from finn.core.tables.numbers import is_number
from finn.core.types import Array
from finn.core.units import CHANNEL_TYPES, VOLTAGE_TYPES
from finn.electrodes.names import electrode_key, type_from_name
from finn.electrodes.positions import standard_keys
from finn.io._formats.events import Event, Events, is_bad_mark
from finn.io._formats.filters import filters_in
from finn.io._formats.flat import note_length, spilled
from finn.io._formats.source import (
    HIGHEST_RATE,
    Channel,
    FileContents,
    Line,
    Pause,
    channel_in_unit,
)

# The width of each field, for the file and then for every signal.
FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header size": 8,
    "variant": 44,
    "record count": 8,
    "record duration": 8,
    "signal count": 4,
}
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
    "reserved": 32,
}
BLOCK = 256
NOTE_LABELS = ("edf annotations", "bdf annotations")
# Marks what finn appended to fill the last record.
PADDING = "BAD_padding"
# As in MNE's exports, it stands between an annotation and the channel that it is about.
ON_CHANNEL = "@@"
# What EDF has no field for: this follows a bad channel's type, in the field of its transducer, and
# these are written as key=value after the recording's identification.
BAD_TRANSDUCER, REFERENCE_KEYS = " (bad)", ("reference", "referencing")
# A channel with a lower rate that repeats its value this often is held, not interpolated.
_STEPPED_SHARE = 0.8
_TRIGGER_LABELS = ("status", "trigger")
# BioSemi keeps the amplifier's state above the 16 trigger lines. As in MNE, one bit of it is kept.
_STATUS_BITS = 2**17 - 1
_NOTE = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")
_LINE_VALUES = 2**18

_Fields = dict[str, str]


def open_edf(file: Path, notes: list[str]) -> FileContents:
    header, described, width = _read_header(file)
    counts = [int(_number(signal, "samples per record")) for signal in described]
    labels = [signal["label"].lower() for signal in described]
    note_signals = [index for index, label in enumerate(labels) if label in NOTE_LABELS]
    signals = [i for i, count in enumerate(counts) if i not in note_signals and count > 0]
    triggers = [index for index in signals if _is_trigger(described[index])]
    duration = _number(header, "record duration")
    if not signals or not duration > 0:
        raise ValueError(
            "it holds no signals"
            + (", only annotations, which read_events reads" if note_signals else "")
        )
    length = max(counts[index] for index in set(signals) - set(triggers) or triggers)
    if (fs := length / duration) >= HIGHEST_RATE:
        raise ValueError(
            f"its record duration of {header['record duration']} s gives a rate of {fs:g} Hz, "
            f"and finn reads rates below {HIGHEST_RATE:g} Hz. Correct that field of the header"
        )

    skip = BLOCK * (1 + len(described))
    n_records, rest = divmod(file.stat().st_size - skip, sum(counts) * width)
    declared = int(_number(header, "record count")) if header["record count"] else -1
    expected = declared * length if declared > 0 else None
    note_length(file, n_records * length, expected, bool(rest), fs, notes)
    edges = [0, *itertools.accumulate(counts)]
    n_samples = n_records * length
    records = _Records(file, skip, width, edges, n_records, signals, triggers, length, n_samples)

    channels, lines, masked = [], {}, []
    for row, signal in enumerate(signals):
        own_rate = None if counts[signal] == length else counts[signal] / duration
        channel = _channel(described[signal], signal in triggers, own_rate, notes)
        if signal in triggers and width == 3 and not _holds_scaled_codes(records, signal, channel):
            channel = replace(channel, gain=1.0, offset=0.0)
            masked.append(signal)
        blocks = functools.partial(records.line, signal, signal in masked)
        lines[row] = Line(blocks, length / counts[signal], abs(channel.gain / channel.unit))
        is_bad = described[signal]["transducer"].endswith(BAD_TRANSDUCER)
        channels.append(replace(channel, is_bad=is_bad))

    origin, starts, events = _annotations(records, note_signals, fs, [c.name for c in channels])
    pauses = _pauses(starts, length, n_records, header["variant"][3:5].upper() == "+D", notes)
    if events and events[-1].label == PADDING and not pauses:
        n_samples = min(n_samples, round(events.pop().onset))
    resumed = tuple(pause.before // length for pause in pauses)
    samples = replace(records, n_samples=n_samples, resumed=resumed, masked=tuple(masked))
    told = dict(word.split("=", 1) for word in header["recording"].split() if "=" in word)
    references: dict[str, Any] = {key: unquote(told[key]) for key in REFERENCE_KEYS if key in told}
    mains = told.get("mains", "").replace(",", "")
    source = FileContents(
        samples,
        fs,
        channels,
        Events.of(events),
        pauses,
        mains=float(mains) or None if is_number(mains) else None,
        lines=lines,
        counts_pauses=True,
        start_time=_start_time(header, origin / fs),
        **references,
    )
    waves = tuple(s for s, channel in zip(signals, channels, strict=True) if _is_wave(channel))
    return replace(source, samples=replace(samples, waves=waves, _resampled={}), as_stored=source)


def edf_annotations(file: Path) -> list[Event]:
    """A file's annotations, with their times in seconds. It need hold no signal."""
    _, described, width = _read_header(file)
    edges = [0, *itertools.accumulate(int(_number(s, "samples per record")) for s in described)]
    signals = [i for i, signal in enumerate(described) if signal["label"].lower() in NOTE_LABELS]
    skip = BLOCK * (1 + len(described))
    n_records = -(-(file.stat().st_size - skip) // max(1, edges[-1] * width))
    records = _Records(file, skip, width, edges, n_records, [], [], 0, 0)
    return _annotations(records, signals, 1, [])[2]


def _is_wave(channel: Channel) -> bool:
    """Whether a channel with a lower rate is a voltage, and so may be resampled by FFT."""
    if not channel.own_rate or channel.kind not in VOLTAGE_TYPES:
        return False
    name, has_unit = channel.name, channel.unknown_unit is None
    return bool(has_unit or type_from_name(name) or electrode_key(name) in standard_keys())


def _start_time(header: _Fields, delay: float) -> datetime | None:
    """The first sample's date and time, or None. The first record starts after `delay` s."""
    numbers = list(map(int, re.findall(r"\d+", f"{header['date']} {header['time']}")))
    told = re.match(r"Startdate (X|\d\d-\w{3}-(\d{4}))", header["recording"])
    if told and told[2] and len(numbers) == 5:  # from 2085 on, the short year is "yy"
        numbers.insert(2, 0)
    if len(numbers) != 6 or numbers == [1, 1, 85, 0, 0, 0]:
        return None
    day, month, year, hour, minute, second = numbers
    year = int(told[2]) if told and told[2] else year + (1900 if year >= 85 else 2000)
    try:
        return datetime(year, month, day, hour, minute, second) + timedelta(seconds=delay)
    except (ValueError, OverflowError):
        return None


def _read_header(file: Path) -> tuple[_Fields, list[_Fields], int]:
    """The fields of the file and of each signal, and the bytes for each sample."""
    with file.open("rb") as stream:
        width = 3 if stream.read(1) == b"\xff" else 2
        stream.seek(0)
        header = {name: field_text(stream.read(size)) for name, size in FILE_FIELDS.items()}
        count = int(header["signal count"]) if header["signal count"].isdigit() else 0
        if not count or file.stat().st_size < BLOCK * (1 + count):
            raise ValueError("it does not begin with a whole EDF or BDF header")
        signals: list[_Fields] = [{} for _ in range(count)]
        for (name, size), signal in itertools.product(SIGNAL_FIELDS.items(), signals):
            signal[name] = field_text(stream.read(size))
    return header, signals, width


def _number(fields: _Fields, name: str) -> float:
    try:
        value = float(fields[name].replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        owner = f" of {fields['label']}" if "label" in fields else ""
        raise ValueError(f"the {name}{owner} is {fields[name]!r}, which is not a number")
    return value


def _stated_type(signal: _Fields) -> str | None:
    told = signal["transducer"].lower().removesuffix(BAD_TRANSDUCER)
    return told if told in CHANNEL_TYPES else None


def _is_trigger(signal: _Fields) -> bool:
    """Whether a signal has a trigger's label, and the file states no other type for it."""
    return signal["label"].lower() in _TRIGGER_LABELS and _stated_type(signal) in (None, "stim")


def _channel(
    signal: _Fields, is_trigger: bool, own_rate: float | None, notes: list[str]
) -> Channel:
    name = signal["label"].rstrip(". ")
    low, high, digital_low, digital_high = (
        _number(signal, f"{scale} {end}")
        for scale in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    if low == high or digital_low == digital_high:
        notes.append(f"The range of {name} is empty, so its digital values were left unscaled.")
        return Channel(name, "stim" if is_trigger else "misc", own_rate=own_rate)
    gain = (high - low) / (digital_high - digital_low)
    offset = low - digital_low * gain
    if is_trigger:
        return Channel(name, "stim", gain, offset, own_rate=own_rate)
    kind = _stated_type(signal)
    filters = filters_in(signal["filters"])
    return channel_in_unit(
        name, signal["unit"], gain, offset, kind=kind, own_rate=own_rate, filters=filters
    )


def _holds_scaled_codes(records: "_Records", signal: int, channel: Channel) -> bool:
    """Whether a trigger's codes are scaled to the header's range. BioSemi's are not."""
    if channel.gain == 1 and not channel.offset:
        return False
    levels = np.empty(0)
    for block in records.line(signal, masked=False):
        levels = np.union1d(levels, block * channel.gain + channel.offset)
        codes = np.round(levels)
        is_whole = np.abs(levels - codes).max() <= 1.01 * abs(channel.gain)
        if not is_whole or codes[0] < 0 or not np.diff(codes).all():
            return False
    return len(levels) > 1 or not levels.round().any()


@dataclass(frozen=True)
class _Records:
    """The digital values of some signals, all at the rate of `length` samples for each record."""

    file: Path
    skip: int
    width: int
    """Bytes for each sample."""
    edges: list[int]
    """Where each signal begins in a record, in samples, and where the last one ends."""
    n_records: int
    signals: list[int]
    triggers: list[int]
    length: int
    n_samples: int
    resumed: tuple[int, ...] = ()
    """The records that follow a pause."""
    masked: tuple[int, ...] = ()
    """The triggers that hold BioSemi's status bits."""
    waves: tuple[int, ...] | None = None
    """The slow signals that may be resampled by FFT. Without this, all of them are."""
    _resampled: dict[int, Array] = field(default_factory=dict)

    @property
    def chunks(self) -> tuple[int, int]:
        return len(self.signals), self.length

    @property
    def is_plain(self) -> bool:
        """A signal at another rate is resampled whole, and kept."""
        lengths = np.diff(self.edges)[[s for s in self.signals if s not in self.triggers]]
        return bool((lengths == self.length).all())

    def read(self, rows: Array, start: int, stop: int) -> Array:
        first, skipped = divmod(start, self.length)
        size = self.edges[-1] * self.width
        count = -(-stop // self.length) - first
        records = np.fromfile(self.file, np.uint8, count * size, offset=self.skip + first * size)
        records = records.reshape(count, size)
        block = np.empty((len(rows), stop - start))
        for signal, out in zip((self.signals[row] for row in rows), block, strict=True):
            low, high = self.edges[signal : signal + 2]
            if high - low != self.length and signal not in self.triggers:
                out[:] = self._at_full_rate(signal)[start:stop]
                release_pages(self._resampled[signal])
                continue
            values = self.decoded(records[:, low * self.width : high * self.width])
            if signal in self.triggers:
                values = values[:, np.arange(self.length) * (high - low) // self.length]
                values = values & _STATUS_BITS if signal in self.masked else values
            out[:] = values.ravel()[skipped : skipped + stop - start]
        return block

    def decoded(self, stored: Array) -> Array:
        if self.width == 2:
            return stored.view("<i2")
        # Each sample is read with the byte before it, which a shift drops. That keeps the sign.
        padded = np.zeros(1 + stored.size, np.uint8)
        padded[1:].reshape(stored.shape)[...] = stored
        wide = np.ndarray(stored.size // 3, "<i4", padded, strides=(3,))
        return (wide >> 8).reshape(*stored.shape[:-1], -1)

    def contents(self, signal: int) -> Iterator[bytes]:
        """The bytes of one signal in each record."""
        low, high = self.edges[signal : signal + 2]
        with self.file.open("rb", buffering=0) as stream:
            for record in range(self.n_records):
                stream.seek(self.skip + (record * self.edges[-1] + low) * self.width)
                yield stream.read((high - low) * self.width)

    def line(self, signal: int, masked: bool) -> Iterator[Array]:
        """One signal at its own rate, in blocks."""
        contents = self.contents(signal)
        count = max(1, _LINE_VALUES // (self.edges[signal + 1] - self.edges[signal]))
        while stored := b"".join(itertools.islice(contents, count)):
            values = self.decoded(np.frombuffer(stored, np.uint8))
            yield values & _STATUS_BITS if masked else values

    def _at_full_rate(self, signal: int) -> Array:
        """A slow signal at the full rate. Stretches are resampled whole, whatever is read."""
        if signal not in self._resampled:
            stored = np.frombuffer(b"".join(self.contents(signal)), np.uint8)
            records = self.decoded(stored.reshape(self.n_records, -1))
            self._resampled[signal] = spilled(
                self._stretched(signal, stretch.ravel().astype(float), len(stretch) * self.length)
                for stretch in np.split(records, self.resumed)
            )
        return self._resampled[signal]

    def _stretched(self, signal: int, values: Array, length: int) -> Array:
        """The values resampled to `length`: voltages by FFT, steps by holding, others linearly."""
        is_stepped = np.count_nonzero(np.diff(values) == 0) >= _STEPPED_SHARE * (len(values) - 1)
        if self.waves is None or (signal in self.waves and not is_stepped):
            from scipy.signal import resample

            return resample(values, length)
        if is_stepped:
            return values[np.arange(length) * len(values) // length]
        return np.interp(np.arange(length) * len(values) / length, np.arange(len(values)), values)


def _annotations(
    records: _Records, signals: list[int], fs: float, names: list[str]
) -> tuple[float, Array, list[Event]]:
    """Return the first record's start, and from there each record's and the events, in samples."""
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
    for index, event in enumerate(events):
        label, _, channel = event.label.partition(ON_CHANNEL)
        if is_bad_mark(label) and channel in names:
            event = event._replace(label=label, channel=channel)
        events[index] = event._replace(onset=event.onset - origin)
    return origin, np.array(starts) - origin, events


def _pauses(
    starts: Array, length: int, n_records: int, is_discontinuous: bool, notes: list[str]
) -> list[Pause]:
    """The pauses between records, from their start times in samples."""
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
