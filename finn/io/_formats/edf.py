"""EDF, BDF and their plus forms.

MNE joins the records of a discontinuous file, takes units that it does not know for volts, and
resamples each block of a slow signal by itself. So the format is read here, and tested against MNE.
"""

import itertools
from dataclasses import replace
from pathlib import Path

from finn.io._formats.edf_header import BLOCK, NOTE_LABELS, number, read_header
from finn.io._formats.edf_records import Records
from finn.io._formats.edf_timing import PADDING, annotations, find_pauses, trigger_events
from finn.io._formats.flat import note_length
from finn.io._formats.source import Channel, Source, channel_in_unit, counting_pauses
from finn.io._formats.units import CHANNEL_TYPES

_TRIGGER_LABELS = ("status", "trigger")


def open_edf(file: Path, notes: list[str]) -> Source:
    header, described, width = read_header(file)
    counts = [int(number(signal, "samples per record")) for signal in described]
    labels = [signal["label"].lower() for signal in described]
    note_signals = [index for index, label in enumerate(labels) if label in NOTE_LABELS]
    signals = [i for i, count in enumerate(counts) if i not in note_signals and count > 0]
    triggers = [index for index in signals if _is_trigger(described[index])]
    duration = number(header, "record duration")
    if not signals or not duration > 0:
        raise ValueError("it holds no signals" + (", only annotations" if note_signals else ""))
    length = max(counts[index] for index in set(signals) - set(triggers) or triggers)
    fs = length / duration

    skip = BLOCK * (1 + len(described))
    n_records, rest = divmod(file.stat().st_size - skip, sum(counts) * width)
    declared = int(number(header, "record count")) if header["record count"] else -1
    expected = declared * length if declared > 0 else None
    note_length(file, n_records * length, expected, bool(rest), fs, notes)
    edges = [0, *itertools.accumulate(counts)]
    n_samples = n_records * length
    records = Records(file, skip, width, edges, n_records, signals, triggers, length, n_samples)

    starts, events = annotations(records, note_signals, fs)
    pauses = find_pauses(starts, length, n_records, header["variant"][3:5].upper() == "+D", notes)
    own_rates = [None if count == length else count / duration for count in counts]
    channels = [_channel(described[i], i in triggers, width, own_rates[i], notes) for i in signals]
    # A trigger channel that is scaled holds a voltage, not codes.
    if triggers and not events and (line := channels[signals.index(triggers[0])]).gain == 1:
        events = counting_pauses(trigger_events(records, triggers[0], round(line.offset)), pauses)
    if events and events[-1].label == PADDING and not pauses:
        n_samples = min(n_samples, round(events.pop().onset))
    resumed = tuple(pause.before // length for pause in pauses)
    samples = replace(records, n_samples=n_samples, resumed=resumed)
    return Source(samples, fs, channels, events, pauses)


def _stated_type(signal: dict[str, str]) -> str | None:
    return told if (told := signal["transducer"].lower()) in CHANNEL_TYPES else None


def _is_trigger(signal: dict[str, str]) -> bool:
    """By its label, unless the file says that it is a signal, whose unit then counts."""
    return signal["label"].lower() in _TRIGGER_LABELS and _stated_type(signal) in (None, "stim")


def _channel(
    signal: dict[str, str], is_trigger: bool, width: int, own_rate: float | None, notes: list[str]
) -> Channel:
    name = signal["label"].rstrip(". ")
    low, high, digital_low, digital_high = (
        number(signal, f"{scale} {end}")
        for scale in ("physical", "digital")
        for end in ("minimum", "maximum")
    )
    gain, offset = 1.0, 0.0
    if low == high or digital_low == digital_high:
        notes.append(f"The range of {name} is empty, so its digital values were left unscaled.")
        return Channel(name, "stim" if is_trigger else "misc", own_rate=own_rate)
    if not (is_trigger and width == 3):
        gain = (high - low) / (digital_high - digital_low)
        offset = low - digital_low * gain
    if is_trigger:
        return Channel(name, "stim", gain, offset, own_rate=own_rate)
    kind = _stated_type(signal)
    return channel_in_unit(name, signal["unit"], gain, offset, kind=kind, own_rate=own_rate)
