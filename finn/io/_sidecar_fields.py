"""What the JSON sidecars of BIDS say of a recording: filters, mains, reference and joins."""

import json
import math
import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import LARGEST_HEADER, decoded, limited_bytes
from finn.electrodes.names import electrode_key
from finn.io._formats.events import is_bad_mark
from finn.io._formats.filters import filters_described, narrowest
from finn.io._formats.source import Channel, FileContents, Pause
from finn.io._pauses import is_pause_mark

_SCALP_SITE = re.compile(r"(a|af|fp|f|fc|ft|c|t|cp|tp|p|po|o|i|m|n|exg)(z|\d\d?)|e\d{1,3}")
_GROUND = r"\b(?:ground|gnd|drl|earth)\w*"


def merged_fields(files: list[Path]) -> dict[str, Any]:
    """The keys, in lower case, of JSON files. A later file overrides an earlier one."""
    merged: dict[str, Any] = {}
    for file in files:
        text = decoded(limited_bytes(file, LARGEST_HEADER))
        try:
            fields = json.loads(text or "{}", strict=False)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{file.name} is not valid JSON ({error})") from None
        if not isinstance(fields, dict):
            raise ValueError(f"{file.name} does not hold names with their values")
        merged |= {key.strip().lower(): value for key, value in fields.items()}
    return merged


def text_of(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def with_settings(
    source: FileContents, fields: dict[str, Any], kind: str, notes: list[str]
) -> FileContents:
    rate = hertz_of(fields.get("samplingfrequency"))
    if rate and not math.isclose(rate, source.fs, rel_tol=0.005):
        notes.append(f"Its sidecar gives {rate:g} Hz. The file's own {source.fs:g} Hz was used.")
    software = fields.get("softwarefilters")
    filters = filters_described([software, fields.get("hardwarefilters")])
    grade = re.search(r"gradient.?order\W*(\d)", str(software), re.IGNORECASE)
    if grade and source.compensation is None:
        source = replace(source, compensation=int(grade[1]))
    channels = [replace(c, filters=narrowest([c.filters, filters])) for c in source.channels]
    mains = hertz_of(fields.get("powerlinefrequency")) or source.mains
    source = replace(source, channels=channels, mains=mains)
    told = text_of(fields.get(f"{kind}reference") or fields.get("eegreference"))
    return _with_joins(with_reference(source, told), fields)


def _with_joins(source: FileContents, fields: dict[str, Any]) -> FileContents:
    """The source with a break at each join, if the sidecar says "epoched" or "discontinuous"."""
    kind, n_samples = text_of(fields.get("recordingtype")).lower(), source.samples.n_samples
    if kind not in ("epoched", "discontinuous") or source.epoch_length:
        return source
    seconds = hertz_of(fields.get("epochlength")) or 0
    is_marked = source.pauses or source.breaks or source.events.labelled(is_pause_mark).any()
    if (length := round(seconds * source.fs)) and not (is_marked and kind == "discontinuous"):
        # Some count an epoch's length from its first sample to its last.
        length += bool(n_samples % length) and not n_samples % (length + 1)
        joins = [Pause(at, None) for at in range(length, n_samples, length)]
        source = replace(source, piece_length=length if kind == "epoched" else None)
        return replace(source, breaks=[*joins, *source.breaks])
    if not is_marked:
        raise ValueError(
            f"its RecordingType is {kind}, but nothing tells where its pieces join. That takes an "
            "EpochLength, or an event called boundary at each join (or at 0 s, if there is none)"
        )
    return source


def as_epochs(source: FileContents) -> FileContents:
    """The source as epochs, if its BIDS sidecar says "epoched" and one time 0 fits all events."""
    length = source.piece_length
    if not length or any(p.length or p.before % length for p in source.pauses):
        return source
    # Each pause has moved the later events by one sample.
    gaps = [pause.before + number for number, pause in enumerate(source.pauses)]
    events = source.events[~source.events.labelled(is_pause_mark)]
    events = replace(events, onset=events.onset - np.searchsorted(gaps, events.onset))
    samples = np.unique(events.onset[~events.labelled(is_bad_mark)].round())
    offsets, counts = np.unique(samples % length, return_counts=True)
    zeros = offsets[counts >= source.samples.n_samples // length] if len(samples) else [0]
    if len(zeros) != 1:
        return source
    start = -float(zeros[0]) / source.fs
    return replace(
        source, events=events, pauses=[], breaks=[], epoch_length=length, epoch_start=start
    )


def with_reference(source: FileContents, text: str) -> FileContents:
    """The source with the reference that free text names. Words on the ground are skipped."""
    text = unicodedata.normalize("NFKC", text)
    clauses = re.split(r"[,;()]|\.\s|\b(?:and|with)\b", text, flags=re.I)
    if re.search(_GROUND, text, re.IGNORECASE):
        kept = (re.sub(rf"{_GROUND}.*?(?=\bref|$)", "", c, flags=re.I) for c in clauses)
        text = " ".join(
            own.strip()
            for own, clause in zip(kept, clauses, strict=True)
            if own == clause or re.search(r"\bref", own, re.IGNORECASE)
        )
    if electrode := _electrode_in(text, source.channels):
        return replace(source, reference=electrode, referencing=None)
    if text.strip().lower() in ("", "n/a", "na", "none", "unknown"):
        return source
    is_average = re.fullmatch(r"(common )?(average|avg|car)( ref\w*)?", text.strip(), re.I)
    return replace(source, referencing="average" if is_average else " ".join(text.split()))


def hertz_of(value: Any) -> float | None:
    match = re.fullmatch(
        r"\s*(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)\s*(?:hz)?\s*", str(value), re.IGNORECASE
    )
    return float(match[1].replace(",", ".")) or None if match else None


def _electrode_in(text: str, channels: list[Channel]) -> str | None:
    """The one electrode that free text such as "placed on Cz" names, spelled as the channel."""
    by_key = {electrode_key(channel.name): channel.name for channel in channels}
    if text and electrode_key(text) in by_key:
        return by_key[electrode_key(text)]
    if re.search(r"averag|mean|between|near|next|\bcms\b|(anterior|posterior) to", text, re.I):
        return None
    named = {
        by_key.get(key, word)
        for word in re.findall(r"\w+", text)
        if _SCALP_SITE.fullmatch(key := electrode_key(word))
        or (key in by_key and re.fullmatch(r"\D.*\d", key))
    }
    return named.pop() if len(named) == 1 else None
