"""The ``finn channels`` command: the verdict on each channel of one recording."""

import os
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, find_bad_channels, review_bad_channels
from finn.cli._channels_table import ChannelsTable, read_table
from finn.core.decoding import LARGEST_HEADER, decoded, limited_bytes
from finn.core.errors import listing, warn
from finn.core.files import as_path, staged, writable_folder
from finn.core.types import Array, PathLike
from finn.core.units import units_for
from finn.electrodes.names import electrode_key, electrode_keys
from finn.electrodes.positions import is_placed, standard_positions, tidy_names
from finn.io import Recording, fingerprint, read_recording
from finn.io._sidecars import own_channels_table, stretches_table

# MNE's types as BIDS spells them.
_BIDS_TYPES = {
    **{kind: kind.upper() for kind in ("eeg", "emg", "eog", "ecg", "ecog", "seeg", "dbs", "resp")},
    "lfp": "OTHER",
    "mag": "MEGMAG",
    "grad": "MEGGRADPLANAR",
    "ref_meg": "MEGREFMAG",
    "stim": "TRIG",
}
_COLUMNS = ("name", "type", "units", "sampling_frequency", "status", "status_description", "score")
_STRETCH_COLUMNS, _STRETCH_LABEL = ["onset", "duration", "trial_type"], "BAD_review"
_OVERRULED = "accepted in review"
_FROM_THE_FILE = "marked in the file"
# How the reasons of `find_bad_channels` begin. Any other description is a person's.
_AUTOMATIC = (
    *("high power at", "low power at", "flat", "no data", "NaN in", "dropouts in", "clipping in"),
    *("uncorrelated with", "bridged with", _FROM_THE_FILE),
)


def run_channels(
    file: PathLike, *, review: bool = False, out: PathLike | None = None, **options: Any
) -> str:
    """Return the verdict as text. The `options` are those of `find_bad_channels`."""
    path = None if out is None else _checked_path(out)
    recording = read_recording(file, lazy=True)
    data, fs, names = recording.data, recording.fs, tidy_names(recording.names)
    if len(data.shape) > 2:
        raise ValueError(f"{file} is cut into epochs; give the continuous recording.")
    own = own_channels_table(as_path("file", file))
    if path is None and review and os.access(own.parent, os.W_OK):
        path = own
    table = read_table(path, recording.names) if path else None
    stretches = _read_stretches(stretches_table(path)) if path else ()
    digest = fingerprint(file) if path else ""
    if path and table and _is_foreign(table, path, own, digest, len(names)):
        if stretches or any(_was_edited_by_hand(table, channel) for channel in range(len(names))):
            raise ValueError(
                f"{path} holds the marks of another recording, or of this one before it changed. "
                "Move it away, or choose another --out."
            )
        table = None
    automatic = find_bad_channels(
        data,
        fs,
        names=names,
        types=recording.types,
        lowpass=recording.lowpass,
        known=_marked_in_the_file(recording, table),
        reference=_reference(recording),
        **options,
    )

    lines = [f"{file}: {len(names)} channels, {data.shape[1] / fs:g} s at {fs:g} Hz"]
    has_options = bool(options.keys() - {"workers"})
    saved = {} if table is None else _decisions_in(table, automatic, has_options)
    found = start = replace(_with_decisions(automatic, saved), stretches=stretches)
    if differing := np.setxor1d(start.bad, automatic.bad).tolist():
        lines.append(f"Decided as in {path}: {listing((names[c] for c in differing), 12)}")
    if review:
        title, positions = f"Bad channels of {Path(file).name}", _positions(recording)
        events = recording.events[recording.events["label"] != _STRETCH_LABEL]
        found = review_bad_channels(
            start, data, fs, events=events, positions=positions, title=title, unit="SI"
        )
        lines.append("The review was cancelled." if found is start else "Reviewed.")
    lines.append(str(found))
    if alone := [n for n, low in zip(names, found.limits, strict=True) if np.isnan(low).all()]:
        lines.append(f"Not compared with others: {listing(alone, 12)}")

    if review and found is start:
        if path and path.exists():
            lines.append(f"{path} was left as it is.")
    elif path:
        filled = _updated_table(table, recording, automatic, found, saved, digest)
        files = {path: filled.to_bytes()}
        if found.stretches != stretches:
            files[stretches_table(path)] = _stretches_text(found.stretches).encode()
        with staged(path.parent) as scratch:
            for place, content in files.items():
                (scratch / place.name).write_bytes(content)
        lines += [f"Wrote {place}" for place in files]
        if review and path.resolve() != own.resolve():
            lines.append(f"A study takes these marks only from {own}, the default of --out.")
    elif review:
        lines.append(f"Nothing was saved, as {own.parent} is read-only. --out names another place.")
    return "\n".join(lines)


def _is_ours(table: ChannelsTable) -> bool:
    """Whether the table has the columns that this command writes."""
    return set(_COLUMNS) <= set(table.columns)


def _is_foreign(table: ChannelsTable, path: Path, own: Path, digest: str, count: int) -> bool:
    """Whether the table is another recording's: by its fingerprint, or else by its file name."""
    if stated := {table.get(channel, "recording") for channel in range(count)} - {""}:
        return digest not in stated
    return path.resolve() != own.resolve() and any(
        own_channels_table(other) == path
        for other in path.parent.iterdir()
        if other.suffix not in (".json", ".tsv")
    )


def _was_edited_by_hand(table: ChannelsTable, channel: int) -> bool:
    """Whether a channel's row holds anything that a new search would not write again."""
    why = table.get(channel, "status_description")
    if not _is_ours(table) or set(table.columns) - {*_COLUMNS, "recording"}:
        return True
    is_bad = table.get(channel, "status").lower() == "bad"
    return not why.startswith(_AUTOMATIC) if is_bad else bool(why)


def _marked_in_the_file(recording: Recording, table: ChannelsTable | None) -> list[int]:
    """The channels that the recording marks as bad, less those that this command marked."""
    marked = [recording.names.index(name) for name in recording.bad]
    if table is None or not _is_ours(table):
        return marked
    return [
        channel
        for channel in marked
        if table.get(channel, "status").lower() != "bad"
        or table.get(channel, "status_description") == _FROM_THE_FILE
    ]


def _checked_path(out: PathLike) -> Path:
    path = as_path("out", out)
    if path.is_dir() or not path.suffix:
        path /= "channels.tsv"
    if path.suffix.lower() != ".tsv":
        raise ValueError(f"--out must be a .tsv file or a folder, got {path}.")
    writable_folder("The place of --out", path.parent)
    return path


def _reference(recording: Recording) -> int | None:
    """The row of the reference that the file names, if it is stored as a channel."""
    keys, wanted = electrode_keys(recording.names), electrode_key(recording.reference or "")
    return keys.index(wanted) if wanted and wanted in keys else None


def _positions(recording: Recording) -> Array:
    """The file's own positions of its commonest type of sensor, if the names give fewer."""
    standard = standard_positions(recording.names)
    if recording.positions is None:
        return standard
    is_commonest = np.array(recording.types) == statistics.mode(recording.types)
    given = np.where(is_commonest[:, None], recording.positions, np.nan)
    return given if is_placed(given).sum() > is_placed(standard).sum() else standard


def _decisions_in(
    table: ChannelsTable, automatic: BadChannels, has_options: bool
) -> dict[int, bool]:
    """Whether each channel is bad, where the table holds a decision about it.

    A bare "good" is none, since converters write it for every channel. Nor is what an earlier
    search found, unless this is the same search: then a person has made any difference.
    """
    channels, is_ours = range(len(automatic.names)), _is_ours(table)
    same_scores = all(table.get(c, "score") == _score(automatic, c) for c in channels)
    is_same = is_ours and same_scores and not has_options
    decisions, unclear = {}, set()
    for channel in channels:
        status, why = table.get(channel, "status").lower(), table.get(channel, "status_description")
        if status == "bad" and (is_same or not (is_ours and why.startswith(_AUTOMATIC))):
            decisions[channel] = True
        elif status == "good" and (is_same or why):
            decisions[channel] = False
        elif status not in ("good", "bad", ""):
            unclear.add(status)
    if unclear:
        warn(f"A status in --out is neither good nor bad, and was ignored: {listing(unclear)}.")
    return decisions


def _with_decisions(automatic: BadChannels, saved: dict[int, bool]) -> BadChannels:
    bad = [c for c in range(len(automatic.names)) if saved.get(c, c in automatic.reasons)]
    return automatic.with_bad(bad)


def _updated_table(
    table: ChannelsTable | None,
    recording: Recording,
    automatic: BadChannels,
    found: BadChannels,
    saved: dict[int, bool],
    digest: str,
) -> ChannelsTable:
    """The table with the new verdicts. Only changed rows, and finn's own scores, are touched."""
    if table is None:
        table = ChannelsTable.empty(_COLUMNS, recording.names)
    for channel, kind in enumerate(found.types):
        is_bad, status = channel in found.reasons, table.get(channel, "status").lower()
        if status == "bad" and found.reasons.get(channel) == (_FROM_THE_FILE,):
            continue  # the mark may have come from this very row, which knows more
        is_overruled = channel in automatic.reasons and not is_bad
        if _is_ours(table):
            if not table.get(channel, "name"):
                unit = "T" if kind == "ref_meg" else units_for(kind)[-1][0]
                cells = (_BIDS_TYPES.get(kind, "MISC"), unit, str(float(recording.fs)), "good")
                table.put(channel, dict(zip(_COLUMNS[1:], cells, strict=False)))
            table.put(channel, {"score": _score(found, channel), "recording": digest})
        if saved.get(channel) != is_bad and (is_bad or is_overruled or status == "bad"):
            acquittal = _OVERRULED if is_overruled or channel in saved else ""
            why = "; ".join(found.reasons[channel]) if is_bad else acquittal
            table.put(channel, {"status": "bad" if is_bad else "good", "status_description": why})
    return table


def _score(found: BadChannels, channel: int) -> str:
    score = found.scores[channel]
    return str(score.round(2)) if np.isfinite(score) else ""


def _stretches_text(stretches: tuple[tuple[float, float], ...]) -> str:
    rows = [(f"{a:.6f}", f"{b - a:.6f}", _STRETCH_LABEL) for a, b in stretches]
    return "".join("\t".join(row) + "\n" for row in (_STRETCH_COLUMNS, *rows))


def _read_stretches(path: Path) -> tuple[tuple[float, float], ...]:
    """The (start, stop) of the saved bad stretches. Refuses a file that finn did not write so."""
    if not path.exists():
        return ()
    text = decoded(limited_bytes(path, LARGEST_HEADER))
    try:
        header, *rows = (line.split() for line in text.splitlines())
        times = [(float(a), float(b), label) for a, b, label in filter(None, rows)]
        is_ours = header == _STRETCH_COLUMNS and all(
            0 <= onset < onset + duration < np.inf and label == _STRETCH_LABEL
            for onset, duration, label in times
        )
    except ValueError:
        is_ours = False
    if not is_ours:
        raise ValueError(
            f"{path} must be UTF-8 text with the columns {listing(_STRETCH_COLUMNS)}, and rows of "
            f"two numbers and {_STRETCH_LABEL}. Mend it, or move it away."
        )
    return tuple(sorted((onset, round(onset + duration, 6)) for onset, duration, _ in times))
