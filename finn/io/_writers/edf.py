"""Writing EDF+."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.core.units import VOLTAGE_TYPES
from finn.io._formats.edf import (
    BAD_TRANSDUCER,
    BLOCK,
    FILE_FIELDS,
    NOTE_LABELS,
    ON_CHANNEL,
    PADDING,
    REFERENCE_KEYS,
    SIGNAL_FIELDS,
)
from finn.io._mne import events_with_channels
from finn.io._recording import Recording
from finn.io._writers import filtered_rows, time_blocks, written_units

_LOWEST, _HIGHEST = -(2**15), 2**15 - 1
_NUMBER_WIDTH = 8
_LARGEST_NUMBER = 9_999_999
_LONGEST_RECORD, _SHORTEST_RECORD = 9.9, 0.05
_LARGEST_RECORD = 61_440
# The letters that do not come apart into an ASCII letter and an accent.
_RESPELLED = str.maketrans(
    {
        "µ": "u",
        "μ": "u",
        "ß": "ss",
        "æ": "ae",
        "Æ": "AE",
        "ø": "o",
        "Ø": "O",
        "°": "deg",
        "–": "-",
        "−": "-",
    }
)
# The error of rounding, as a share of a signal's usual size, that is still accepted.
_MOST_ERROR, _SECONDS_LOOKED_AT = 0.03, 40
_SIGNAL_TYPES = (*VOLTAGE_TYPES, "mag", "grad")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_USE_BRAINVISION = "Write BrainVision (.vhdr) instead."


class _Scale(NamedTuple):
    """The physical range as the header spells it."""

    unit: str
    factor: float
    low: str
    high: str


def write_edf(recording: Recording, file: Path) -> None:
    _check_fit(recording)
    recording = _in_ascii(recording)
    length, duration, notes = _records(recording)
    n_samples, n_records = recording.data.shape[1], len(notes)
    note_bytes = 2 * math.ceil(max(map(len, notes)) / 2)
    scales = _scales(recording)
    low, high = np.array([[float(s.low) / s.factor, float(s.high) / s.factor] for s in scales]).T
    steps = (_HIGHEST - _LOWEST) / (high - low)

    with file.open("wb") as stream:
        stream.write(_header(recording, scales, length, duration, n_records, note_bytes // 2))
        pending = iter(notes)
        for block in _blocks(recording, length):
            digital = np.rint((block - low[:, None]) * steps[:, None]) + _LOWEST
            digital = np.pad(digital.astype("<i2"), ((0, 0), (0, -block.shape[1] % length)), "edge")
            for start in range(0, digital.shape[1], length):
                stream.write(digital[:, start : start + length].tobytes())
                stream.write(next(pending).ljust(note_bytes, b"\0"))
    if abs((stored := length / float(duration)) / recording.fs - 1) * n_samples > 0.01:
        warn(
            f"EDF cannot spell the rate of {recording.fs!r} Hz, and holds {stored:.12g} Hz instead."
        )
    if padding := n_records * length - n_samples:
        warn(
            f"EDF holds whole records, so {file.name} ends in {padding} repeated samples. They are "
            f"marked {PADDING}, and read_recording leaves them out."
        )


def _blocks(recording: Recording, unit: int) -> Iterator[Array]:
    """The samples in blocks, without the amplifier's flags in BioSemi's Status channel."""
    kinds = zip(recording.names, recording.types, strict=True)
    rows = [
        row for row, (name, kind) in enumerate(kinds) if (name.lower(), kind) == ("status", "stim")
    ]
    for block in time_blocks(recording.data, unit):
        if rows:
            block = block.copy()
            block[rows] = np.where(block[rows] > 0, block[rows] % 2**16, block[rows])
        yield block


def _check_fit(recording: Recording) -> None:
    if len(recording.data.shape) != 2:
        raise ValueError(f"EDF cannot hold epochs. {_USE_BRAINVISION}")
    if recording.start_time and not 1985 <= recording.start_time.year <= 2084:
        raise ValueError(
            f"EDF holds dates from 1985 to 2084, not {recording.start_time:%Y-%m-%d}. Pass "
            f"keep_date=False. Or: {_USE_BRAINVISION}"
        )
    for label in recording.events["label"]:
        if not label or re.search(r"[\0\x14\x15]", label):
            raise ValueError(f"EDF cannot hold the event label {label!r}. {_USE_BRAINVISION}")


def _in_ascii(recording: Recording) -> Recording:
    """The recording with its channels' names in ASCII, which is all that the header allows."""
    labels: dict[str, str] = {}
    for name in recording.names:
        label = _unaccented(name)
        is_taken = label != name and label in (*recording.names, *labels.values())
        if not re.fullmatch(r"[ -~]{1,16}", label) or label.lower() in NOTE_LABELS or is_taken:
            raise ValueError(
                f"EDF cannot hold the channel name {name!r}: a label is up to 16 ASCII "
                f"characters, and unlike the others. {_USE_BRAINVISION}"
            )
        labels[name] = label
    if not (changed := [f"{name} as {label}" for name, label in labels.items() if name != label]):
        return recording
    warn(f"EDF allows only ASCII in its labels, and holds {listing(changed)}.")
    return replace(
        recording,
        names=[labels[name] for name in recording.names],
        bad=[labels[name] for name in recording.bad],
        events=recording.events.replace({"channel": labels}),
        units={labels.get(name, name): unit for name, unit in recording.units.items()},
    )


def _unaccented(text: str) -> str:
    apart = unicodedata.normalize("NFKD", text.translate(_RESPELLED))
    return "".join(letter for letter in apart if not unicodedata.combining(letter))


def _records(recording: Recording) -> tuple[int, str, list[bytes]]:
    """The samples and seconds for each record, and the annotations that each one holds."""
    n_channels, n_samples = recording.data.shape
    most = _LARGEST_RECORD // (2 * n_channels)
    while most > 0:
        length, duration = _record_shape(recording.fs, n_samples, most)
        notes = _notes(recording, length, Decimal(duration), -(-n_samples // length))
        excess = 2 * n_channels * length + max(map(len, notes)) - _LARGEST_RECORD
        if excess <= 0:
            return length, duration, notes
        # A shorter record also has fewer events.
        most = max(length // 2, length - math.ceil(excess / (2 * n_channels)))
    raise ValueError(
        f"EDF cannot hold so many channels or events in records of {_LARGEST_RECORD} bytes. "
        f"{_USE_BRAINVISION}"
    )


def _record_shape(fs: float, n_samples: int, most: int) -> tuple[int, str]:
    """Samples and seconds for a record: the exact rate first, then no padding, then about 1 s."""
    shortest = max(1, min(n_samples, math.ceil(_SHORTEST_RECORD * fs), most // 10))
    lengths = np.arange(shortest, max(shortest, min(most, int(_LONGEST_RECORD * fs))) + 1)
    durations = np.round(lengths / fs, _NUMBER_WIDTH - 1 - len(str(int(lengths[-1] / fs))))
    with np.errstate(divide="ignore"):
        errors = np.abs(lengths / durations / fs - 1)
    inexact = np.where(errors < 1e-13, 0, errors)
    best = np.lexsort((np.abs(durations - 1), -n_samples % lengths, inexact))[0]
    return int(lengths[best]), _spelled(durations[best], ROUND_HALF_EVEN)


def _spelled(value: float, rounding: str) -> str:
    """A number with as many digits as its field holds."""
    exact = Decimal(repr(float(value)))
    texts = (
        f"{exact.quantize(Decimal(10) ** -places, rounding).normalize():f}"
        for places in range(_NUMBER_WIDTH - 2, -1, -1)
    )
    return next(text for text in texts if len(text) <= _NUMBER_WIDTH)


def _scales(recording: Recording) -> list[_Scale]:
    """The range of each channel. It is refused if 16 bits over that range would spoil it."""
    lows, highs = (np.full(len(recording.names), bound) for bound in (np.inf, -np.inf))
    are_codes, sizes = np.array(recording.types) == "stim", []
    second = min(max(2, round(recording.fs)), recording.data.shape[1])
    for block in _blocks(recording, second):
        are_codes[are_codes] = (block[are_codes] == np.round(block[are_codes])).all(axis=1)
        lows, highs = np.minimum(lows, block.min(axis=1)), np.maximum(highs, block.max(axis=1))
        if not np.isfinite([lows, highs]).all():
            name = recording.names[np.isfinite(lows + highs).argmin()]
            raise ValueError(f"EDF cannot hold gaps (NaN), but {name} has some. {_USE_BRAINVISION}")
        seconds = block[:, : block.shape[1] // second * second].reshape(len(block), -1, second)
        some = seconds[:, :: max(1, recording.data.shape[1] // second // _SECONDS_LOOKED_AT)]
        sizes.append(np.where(np.ptp(some, axis=2) > 0, some.std(axis=2), 0))
    scales = list(map(_scale, recording.names, written_units(recording), lows, highs, are_codes))
    for row, (scale, own) in enumerate(zip(scales, np.hstack(sizes), strict=True)):
        step = (float(scale.high) - float(scale.low)) / (_HIGHEST - _LOWEST) / scale.factor
        is_signal = recording.types[row] in _SIGNAL_TYPES and own.any()
        size = np.median(own[own > 0]) if is_signal else highs[row] - lows[row]
        if size and not are_codes[row] and step / math.sqrt(12) > _MOST_ERROR * size:
            raise ValueError(
                f"EDF's 16 bits cannot hold {recording.names[row]}: it reaches from {scale.low} to "
                f"{scale.high} {scale.unit}, but mostly varies by {size * scale.factor:.2g}. "
                f"{_USE_BRAINVISION}"
            )
    return scales


def _scale(
    name: str, units: list[tuple[str, int]], low: float, high: float, is_codes: bool
) -> _Scale:
    if is_codes and high - low > _HIGHEST - _LOWEST:
        raise ValueError(
            f"EDF's 16 bits cannot hold the codes of {name}, from {low:.0f} to {high:.0f}. "
            f"{_USE_BRAINVISION}"
        )
    if is_codes and high - low >= 1:
        # A step of exactly 1 keeps the codes whole.
        low = _LOWEST if low >= _LOWEST and high <= _HIGHEST else math.floor(low)
        high = low + _HIGHEST - _LOWEST
    for unit, factor in units:
        if max(-low, high) * factor < _LARGEST_NUMBER:
            bottom = _spelled(low * factor, ROUND_FLOOR)
            top = _spelled(high * factor + (low == high), ROUND_CEILING)
            return _Scale(_unaccented(unit), factor, bottom, top)
    raise ValueError(f"EDF cannot hold values as large as those of {name}. {_USE_BRAINVISION}")


def _notes(recording: Recording, length: int, duration: Decimal, n_records: int) -> list[bytes]:
    """The annotations of each record: when it starts, and an equal share of the events."""
    # Times follow the rate that the file holds, so that events stay on their samples.
    stretch = recording.fs * float(duration) / length
    rows = [
        (event["onset"], event["duration"], event["label"] + (ON_CHANNEL + on if on else ""))
        for event, on in events_with_channels(recording)
    ]
    rows.sort(key=lambda row: row[0])
    if padding := n_records * length - recording.data.shape[1]:
        rows.append((recording.data.shape[1] / recording.fs, padding / recording.fs, PADDING))
    # The header gives the whole second in which the recording starts, and times count from that.
    delay = Decimal(recording.start_time.microsecond if recording.start_time else 0) / 10**6
    shares = defaultdict(list)
    for index, (onset, lasting, label) in enumerate(rows):
        times = max(0, onset) * stretch + float(delay), lasting * stretch
        start, span = (np.format_float_positional(time, 9, trim="-") for time in times)
        shares[index * n_records // len(rows)].append(f"+{start}\x15{span}\x14{label}\x14\0")
    return [
        "".join([f"+{record * duration + delay:f}\x14\x14\0", *shares.get(record, ())]).encode()
        for record in range(n_records)
    ]


def _identification(recording: Recording) -> tuple[str, str, str, str]:
    """The patient, the recording, the date and the time. X and 1985's first day say unknown."""
    date = recording.start_time
    day = f"{date:%d}-{_MONTHS[date.month - 1]}-{date.year}" if date else "X"
    told = f"Startdate {day} X X X" + (f" mains={recording.mains:g}" if recording.mains else "")
    for key in REFERENCE_KEYS:
        if value := getattr(recording, key):
            told += f" {key}={quote(value)}"
    when = (f"{date:%d.%m.%y}", f"{date:%H.%M.%S}") if date else ("01.01.85", "00.00.00")
    return "X X X X", told[: FILE_FIELDS["recording"]], *when


def _header(
    recording: Recording,
    scales: list[_Scale],
    length: int,
    duration: str,
    n_records: int,
    note_length: int,
) -> bytes:
    cutoffs = [("HP", recording.highpass), ("LP", recording.lowpass)]
    cutoffs += [("N", hz) for hz in recording.notches]
    filters = " ".join(f"{key}:{hz:g}Hz" for key, hz in cutoffs if hz)
    filtered = filtered_rows(recording)
    described = [
        (
            *(name, kind.upper() + BAD_TRANSDUCER * (name in recording.bad), scale.unit),
            *(scale.low, scale.high, _LOWEST, _HIGHEST, filters * (row in filtered), length, ""),
        )
        for row, (name, kind, scale) in enumerate(
            zip(recording.names, recording.types, scales, strict=True)
        )
    ]
    described.append(("EDF Annotations", "", "", "-1", "1", _LOWEST, _HIGHEST, "", note_length, ""))
    about = (
        0,
        *_identification(recording),
        BLOCK * (1 + len(described)),
        "EDF+C",
        n_records,
        duration,
        len(described),
    )
    fields = list(zip(about, FILE_FIELDS.items(), strict=True))
    for values, field in zip(zip(*described, strict=True), SIGNAL_FIELDS.items(), strict=True):
        fields += [(value, field) for value in values]
    for value, (name, width) in fields:
        if len(str(value)) > width or not str(value).isascii():
            raise ValueError(f"EDF cannot hold a {name} of {value}. {_USE_BRAINVISION}")
    return "".join(str(value).ljust(width) for value, (_, width) in fields).encode("latin-1")
