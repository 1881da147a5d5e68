"""What the sidecar files of a BIDS folder add to a recording, or correct in it."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.decoding import decoded, limited_bytes
from finn.core.errors import listing
from finn.core.tables.read import LARGEST_TABLE
from finn.core.text import subject_key
from finn.core.units import CHANNEL_TYPES, VOLTAGE_TYPES, converted_unit, parse_unit
from finn.electrodes.montage_files import METRES, turned_as_described, upright
from finn.electrodes.names import channel_keys, electrode_key, listed_channels
from finn.electrodes.positions import standard_positions
from finn.io._amplitudes import in_unit, is_impossible, oddness, typical_size
from finn.io._bids import DATATYPES, BidsName, Inheritance, numbers_in, sidecar_table
from finn.io._events_file import read_events
from finn.io._formats.events import Events, as_labels
from finn.io._formats.filters import Filters, filters_in, narrowest, stated
from finn.io._formats.source import FileContents, counting_pauses, in_metres
from finn.io._pauses import is_mark
from finn.io._sidecar_fields import hertz_of, merged_fields, text_of, with_reference, with_settings
from finn.io._timeline import extent

if TYPE_CHECKING:
    import pandas as pd

_TYPES = {
    **{kind: kind for kind in CHANNEL_TYPES},
    **dict.fromkeys(("heog", "veog"), "eog"),
    **dict.fromkeys(("megmag", "meggradaxial"), "mag"),
    "meggradplanar": "grad",
    "trig": "stim",
    "ekg": "ecg",
}
# The types of BIDS that finn does not tell apart.
_OTHER_TYPES = (
    *("misc", "other", "audio", "eyegaze", "pupil", "gsr", "ppg", "temp", "sysclock"),
    *("adc", "dac", "pd", "hlu", "fiterr"),
)
_OWN_COLUMNS = ("label", "epoch")
_LABEL_COLUMNS = ("trial_type", "value", "event_type", "stim_type")
_FILTER_COLUMNS = ("low_cutoff", "high_cutoff", "notch")
_CHANNEL_COLUMNS = ("name", "type", "units", "status", "reference", *_FILTER_COLUMNS)


def own_channels_table(file: Path) -> Path:
    """Where the table of this recording's channels is, or would be: ``rest_channels.tsv``."""
    stem = file.name.rpartition("_")[0] if _bids_name(file) else file.stem
    return file.with_name(f"{stem}_channels.tsv")


def stretches_table(channels_table: Path) -> Path:
    """The file of reviewed bad stretches, which lies beside the table of channels."""
    return channels_table.with_name(f"{channels_table.stem}_stretches.tsv")


def _bids_name(file: Path) -> BidsName | None:
    name = BidsName.of(file)
    return name if name and "sub" in name.entities and name.suffix in DATATYPES else None


def with_sidecars(
    source: FileContents, file: Path, notes: list[str], fingerprint: Callable[[], str]
) -> FileContents:
    """The source with its sidecars applied: outside BIDS, only a table of bad channels."""
    if not (name := _bids_name(file)):
        path = own_channels_table(file)
        text = decoded(limited_bytes(path, LARGEST_TABLE)) if path.is_file() else ""
        if "status" not in text.lower():
            return source
        table = sidecar_table(path, "name", ["name", "status", "recording"])
        owners = set(table["recording"].dropna()) if "recording" in table else set()
        if owners and fingerprint() not in owners:
            notes.append(f"{path.name} was made for another recording, and was not applied.")
            return source
        return _read_also(_with_status(source, _by_channel(source, table)[0], path, notes), path)
    inherited = Inheritance(file, name)
    try:
        for path, _ in inherited.files("channels", ".tsv")[-1:]:
            table = sidecar_table(path, "name", _CHANNEL_COLUMNS)
            source = _read_also(_with_channels(source, table, path, notes), path)
        for path, _ in inherited.files("events", ".tsv")[-1:]:
            source = _read_also(_with_events(source, path, notes), path)
        paths = [path for path, _ in inherited.files(name.suffix, ".json")]
        source = _read_also(with_settings(source, merged_fields(paths), name.suffix, notes), *paths)
        return _with_positions(source, inherited, notes)
    except ValueError as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"{cause}. Mend that sidecar, or pass sidecars=False") from error


def with_reviewed_stretches(source: FileContents, file: Path) -> FileContents:
    """The source with the bad stretches that ``finn channels --review`` saved.

    Their times count the pauses, so they are added last. They are never inherited.
    """
    path = stretches_table(own := own_channels_table(file))
    is_anothers = own.is_file() and own not in source.other_files and not _bids_name(file)
    if source.epoch_length or not path.is_file() or is_anothers:
        return source
    table = sidecar_table(path, "onset", ["trial_type"])
    for column in ("onset", "duration"):
        table[column] = numbers_in(table, column, path)
    marks = replace(_events(table.dropna(subset="onset"), source), details={})
    return _read_also(replace(source, events=source.events + marks), path)


def _read_also(source: FileContents, *files: Path) -> FileContents:
    """The source with `files` added to the list of those that were read."""
    return replace(source, other_files=[*source.other_files, *files])


def _by_channel(source: FileContents, table: "pd.DataFrame") -> tuple[dict[int, Any], list[str]]:
    """The table's rows by channel index, and the names in it that match no channel."""
    rows = table.dropna(subset="name").to_dict("records")
    listed = [row["name"] for row in rows]
    found = listed_channels(listed, [channel.name for channel in source.channels])
    unused = sorted(set(range(len(rows))) - set(found.values()))
    return {row: rows[index] for row, index in found.items()}, [listed[index] for index in unused]


def with_channels_file(
    source: FileContents, file: Path, subject: str | None, notes: list[str]
) -> FileContents:
    """The source with a table like BIDS's channels.tsv applied, positions included."""
    table = sidecar_table(file, "name", [*_CHANNEL_COLUMNS, *"xyz", "subject"])
    table = _rows_of_subject(table.dropna(subset="name"), subject, file)
    listed, names = table.drop_duplicates()["name"], [channel.name for channel in source.channels]
    if twice := [name for name in listed[listed.duplicated()] if names.count(name) < 2]:
        raise ValueError(
            f"{file.name} has different rows for {listing(dict.fromkeys(twice), 5)}. If those are "
            "of different people, say whose each row is in a column named subject."
        )
    if not _by_channel(source, table)[0]:
        raise ValueError(
            f"{file.name} lists {listing(table['name'], 5) or 'nothing'}, but the "
            f"recording's channels are {listing(names, 5)}."
        )
    source = _with_channels(source, table, file, notes)
    if {*"xyz"} <= {*table}:
        places = np.column_stack([numbers_in(table, axis, file) for axis in "xyz"])
        source = _placed(source, table, in_metres(places))
    return _read_also(source, file)


def _rows_of_subject(table: "pd.DataFrame", subject: str | None, file: Path) -> "pd.DataFrame":
    """One subject's rows of a table of channels, if that is for several subjects."""
    if "subject" not in table or len(owners := table["subject"].dropna().unique()) < 2:
        return table
    whose = f"{file.name} lists the channels of the subjects {listing(owners)}"
    if subject is None:
        raise ValueError(f"{whose}. Say whose recording this is, with subject=.")
    if (unowned := table["name"][table["subject"].isna()]).size:
        raise ValueError(f"{whose}, but gives no subject for {listing(unowned, 5)}. Fill that in.")
    if (own := table[table["subject"].map(subject_key) == subject_key(str(subject))]).empty:
        raise ValueError(f"{whose}, and none of {subject}.")
    return own


def _with_columns(source: FileContents, table: "pd.DataFrame") -> FileContents:
    """Keep the columns that finn has no field for, such as a channel's region or partner."""
    others = [name for name in table if name.lower() not in (*_CHANNEL_COLUMNS, *"xyz")]
    cells = table[["name"]].assign(**{n: as_labels(table[n].to_numpy(object)) for n in others})
    channels = list(source.channels)
    for row, entry in _by_channel(source, cells)[0].items() if others else ():
        told = {name: entry[name] for name in others if entry[name]}
        channels[row] = replace(channels[row], columns=channels[row].columns | told)
    return replace(source, channels=channels)


def _with_channels(
    source: FileContents, table: "pd.DataFrame", file: Path, notes: list[str]
) -> FileContents:
    source = _with_columns(source, table)
    entries, strangers = _by_channel(source, table)
    if unlisted := [c.name for row, c in enumerate(source.channels) if row not in entries]:
        lack = f"says nothing of the channels {listing(unlisted)}"
        notes.append(
            f"{file.name} {lack}. It has {listing(strangers, 3)} instead."
            if strangers
            else f"Its table of channels {lack}, so they stay as the recording has them."
        )
    channels = list(_with_status(source, entries, file, notes).channels)
    for row, entry in entries.items():
        kind = _kind(text_of(entry.get("type")).lower(), channels[row].kind)
        filters = narrowest([channels[row].filters, _filters(entry)])
        channels[row] = replace(channels[row], kind=kind, filters=filters)
    units = {row: text_of(entry.get("units")) for row, entry in entries.items()}
    source = _with_units(replace(source, channels=channels), units, file, notes)
    voltages = (entry for row, entry in entries.items() if channels[row].kind in VOLTAGE_TYPES)
    named = {text_of(entry.get("reference")) for entry in voltages} - {""}
    return with_reference(source, named.pop()) if len(named) == 1 else source


def _with_status(
    source: FileContents, entries: dict[int, Any], file: Path, notes: list[str]
) -> FileContents:
    channels = list(source.channels)
    for row, entry in entries.items():
        if (status := text_of(entry.get("status")).lower()) in ("good", "bad"):
            channels[row] = replace(channels[row], is_bad=status == "bad")
        elif status:
            notes.append(f"The status {status!r} in {file.name} is neither good nor bad: ignored.")
    return replace(source, channels=channels)


def _filters(entry: dict[str, Any]) -> Filters:
    low, high, notch = (text_of(entry.get(column)) for column in _FILTER_COLUMNS)
    notches = filters_in(f"notch {notch.replace(',', ' ')}").notches
    return stated(hertz_of(low), hertz_of(high), notches)


def _kind(told: str, own: str) -> str:
    """A channel's type: the table's, unless that is unknown or vaguer than the file's `own`."""
    if told.startswith("megref"):
        return "ref_meg"
    if told in _TYPES and told != "misc":
        return _TYPES[told]
    if told.startswith("meg") and own not in ("mag", "grad", "ref_meg"):
        return "misc"
    if told not in _OTHER_TYPES or own not in CHANNEL_TYPES or (told == "other" and own == "lfp"):
        return own
    return "misc"


def _with_units(
    source: FileContents, units: dict[int, str], file: Path, notes: list[str]
) -> FileContents:
    """The source with the sidecar's units, where the header has none or a less plausible one.

    Where they disagree, either may be wrong: converters write "V" beside numbers in microvolts.
    So the one counts that gives the more usual amplitude.
    """
    channels, disputed = list(source.channels), defaultdict(list)
    for row, unit in units.items():
        channel, parsed = channels[row], parse_unit(unit)
        if channel.kind not in VOLTAGE_TYPES:
            if channel.unknown_unit is not None:
                known = parsed and channel.kind != "stim"
                factor = parsed[0] if parsed and known else 1.0
                channels[row] = in_unit(channel, factor, converted_unit(unit) or channel.unit_name)
        elif parsed and parsed[1] is None:
            if channel.unknown_unit is not None or channel.is_raw:
                channels[row] = in_unit(channel, parsed[0])
            elif not math.isclose(parsed[0], channel.unit):
                disputed[channel.kind, unit, parsed[0], channel.unit].append(row)
    for (kind, unit, factor, own_factor), rows in disputed.items():
        by_header = typical_size(source, rows)
        by_sidecar = by_header * factor / own_factor
        names = listing((channels[row].name for row in rows), 3)
        dispute = f"{file.name} gives {names} the unit {unit}, and the file itself another."
        if oddness(by_sidecar, kind) < oddness(by_header, kind):
            notes.append(f"{dispute} {unit} fits their amplitude better, and was used.")
            for row in rows:
                channels[row] = in_unit(channels[row], factor)
        elif by_header > 0 and not is_impossible(by_sidecar, kind):
            notes.append(f"{dispute} The file's fits their amplitude better, and was used.")
    return replace(source, channels=channels)


def _with_events(source: FileContents, file: Path, notes: list[str]) -> FileContents:
    table = sidecar_table(file, "onset", ["trial_type", "event_type", "stim_type", "channel"])
    table = table.rename(columns=lambda c: c.lower() if c.lower() in ("duration", "value") else c)
    if source.epoch_length or table.empty:
        return source
    table = table.rename(columns={name: f"events_{name}" for name in _OWN_COLUMNS})
    for column in ("onset", "duration"):
        table[column] = numbers_in(table, column, file)
    if n_untimed := int(table["onset"].isna().sum()):
        notes.append(f"Events of {file.name} without an onset were left out: {n_untimed}.")
    events = _events(table.dropna(subset="onset"), source)
    return replace(_with_other_events(source, events), label_column="trial_type")


def with_events_file(source: FileContents, file: Path, column: str | None) -> FileContents:
    """The source with a file's events. Times far outside the recording are refused."""
    if source.epoch_length:
        raise ValueError(
            f"The recording is cut into epochs, so the times in {file.name} cannot apply."
        )
    table = read_events(file, column=column, fs=source.fs)
    onsets, seconds = table["onset"].to_numpy(), extent(source)[1] / source.fs
    n_outside = ((onsets > seconds + 1) | (onsets + table["duration"] < 0)).sum()
    if 2 * n_outside >= len(table):
        sizes = {
            "milliseconds, call the column onset_ms": 1000,
            "samples, call it sample": source.fs,
        }
        fitting = [
            f" If they are in {unit}."
            for unit, size in sizes.items()
            if seconds < onsets.max() <= (seconds + 1) * size
        ]
        raise ValueError(
            f"Of the {len(table)} events in {file.name}, {n_outside} lie outside the recording: it "
            f"lasts {seconds:g} s, and they run from {onsets.min():g} to {onsets.max():g} s."
            f"{''.join(fitting)} Times must count from the first sample of this recording."
        )
    labels = table.pop("label").to_numpy(object)
    events = _events(table.rename(columns={"epoch": "events_epoch"}), source, labels)
    return _read_also(replace(_with_other_events(source, events), label_column=None), file)


def _with_other_events(source: FileContents, events: Events) -> FileContents:
    """The source with its events replaced by `events`. Its bad stretches and pauses are kept."""
    if not source.counts_pauses:
        events = counting_pauses(events, source.pauses)
    kept = source.events[source.events.labelled(is_mark)].without(events)
    # A converter that knows no channels lists a mark on one channel as a mark on all.
    narrower = kept[kept.channel.astype(bool)]
    events = events.without(replace(narrower, channel=np.full(len(narrower), None)))
    return replace(source, events=events + kept)


def _events(table: "pd.DataFrame", source: FileContents, labels: Any = None) -> Events:
    names = [channel.name for channel in source.channels]
    by_key = dict(zip(channel_keys(names), names, strict=True))
    details = {str(name): column.to_numpy() for name, column in table.items()}
    onsets, durations = details.pop("onset"), np.fmax(0, details.pop("duration"))
    labels = np.full(len(table), "", object) if labels is None else labels
    for column in filter(details.__contains__, _LABEL_COLUMNS):
        labels[labels == ""] = as_labels(details[column][labels == ""])
    labels[labels == ""] = "n/a"

    def channels_of(row: int) -> list[str]:
        told = text_of(details["channel"][row]) if "channel" in details else ""
        parts = [told] if told in names else filter(None, re.split(r"[,;|]", told))
        on = [p if p in names else by_key.get(electrode_key(p.strip())) for p in parts]
        # A mark whose channels are not understood holds for all, which is the safe side.
        return [name for name in on if name] if all(on) else []

    events = Events.at(onsets * source.fs, durations * source.fs, labels)
    return replace(events, details=details).on_channels(channels_of)


def _with_positions(source: FileContents, inherited: Inheritance, notes: list[str]) -> FileContents:
    """The source with the electrodes' positions, the head's own rather than a template's."""
    ranks = {"captrak": 2, "": 1, "pixels": -1}
    tables = inherited.files("electrodes", ".tsv", free="space")
    if not tables:
        return source
    file, name = max(
        reversed(tables),
        key=lambda t: (len(t[0].parts), ranks.get(t[1].entities.get("space", "").lower(), 0)),
    )
    systems = [
        path
        for path, own in inherited.files("coordsystem", ".json", free="space")
        if own.entities.get("space") in (None, name.entities.get("space"))
    ]
    fields = merged_fields(systems)
    units = (text_of(fields.get(f"{kind}coordinateunits")).lower() for kind in DATATYPES)
    unit = next(filter(None, units), "")
    source = _read_also(source, file, *systems)
    table = sidecar_table(file, "name", ["name"]).rename(columns=str.lower)
    source = _with_columns(source, table)
    places = np.column_stack([numbers_in(table, axis, file) for axis in "xyz"])
    if unit == "pixels":
        return source
    names = [text_of(name) or f"row {row}" for row, name in enumerate(table["name"])]
    # Depth electrodes stay in the frame of the scan that they were found in.
    system = {key: value for key, value in fields.items() if key.endswith("coordinatesystem")}
    by_name = dict(zip(names, places, strict=True))
    by_name = turned_as_described(by_name, system if "ieegcoordinatesystem" in fields else fields)
    places = np.array([by_name[name] for name in names]).reshape(-1, 3)
    if "ieegcoordinatesystem" not in fields:
        places = upright(places, standard_positions(names))
    stated = places * METRES.get(unit, np.nan)
    if (np.abs(stated) > 0.5).any():
        notes.append(
            f"The positions in {file.name} cannot be in {unit}, and were scaled to a head."
        )
    places = stated if unit in METRES and not (np.abs(stated) > 0.5).any() else in_metres(places)
    return _placed(source, table, places)


def _placed(source: FileContents, table: "pd.DataFrame", places: Any) -> FileContents:
    """The source with the `places` of the table's rows as the positions of their channels."""
    entries = _by_channel(source, table[["name"]].assign(place=list(places)))[0]
    channels = [
        replace(channel, position=entries[row]["place"])
        if row in entries and np.isfinite(entries[row]["place"]).all()
        else channel
        for row, channel in enumerate(source.channels)
    ]
    return replace(source, channels=channels)
