"""EEGLAB: a MATLAB structure, with the samples in it or in a ``.fdt`` file beside it."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.core.units import CHANNEL_TYPES
from finn.electrodes.names import type_from_name
from finn.io._formats.events import Event, Events
from finn.io._formats.filters import Filters, narrowest, stated
from finn.io._formats.flat import Hdf5Matrix, Matrix, interleaved
from finn.io._formats.matlab import read_matlab
from finn.io._formats.source import (
    Channel,
    FileContents,
    Pause,
    Samples,
    channel_in_unit,
    companion,
    counting_pauses,
    in_metres,
    missing,
)

_UNIT = "µV"
_BOUNDARY_LABELS = ("boundary", "-99")
_NOSE_DIRECTIONS = {"+X": 1, "+Y": 1j, "-X": -1, "-Y": -1j}
_FILTER_CALL = re.compile(r"pop_eegfilt(?:new)?\(\s*EEG\s*,([^\n;]*)\)")
# An event's other fields describe the trial. These are its own, or an importer's bookkeeping.
_EVENT_FIELDS = (
    *("latency", "duration", "type", "urevent", "epoch", "channel", "code", "visible"),
    *("bvtime", "bvmknum", "init_index", "init_time"),
)
# Large, and of no use here.
_UNREAD = ["icaact", "icawinv", "icasphere", "icaweights", "times", "epoch", "urevent", "etc"]


def open_eeglab(file: Path, notes: list[str]) -> FileContents:
    eeg = _structure(file)
    if not {"data", "srate", "nbchan", "pnts"} <= eeg.keys() or np.ndim(eeg["srate"]):
        raise ValueError("it does not hold one EEGLAB data set")
    fs, n_channels = float(eeg["srate"]), int(eeg["nbchan"])
    length, n_epochs = int(eeg["pnts"]), int(eeg.get("trials", 1))

    samples: Samples
    data, data_file = eeg["data"], None
    if isinstance(data, str):
        if not (data_file := companion(file, data, (".fdt",), notes)):
            raise missing(data)
        if data_file.suffix.lower() == ".dat":
            raise ValueError("its samples are in the old .dat layout; save it again in EEGLAB")
        expected = length * n_epochs
        samples = interleaved(data_file, np.dtype("<f4"), n_channels, fs, notes, expected=expected)
    elif isinstance(data, Hdf5Matrix):
        samples = data
    else:
        samples = Matrix(np.reshape(data, (n_channels, length * n_epochs), order="F"))

    events, pauses = _events(eeg.get("event"), samples.n_samples if n_epochs == 1 else 0, notes)
    epoch_length = length if n_epochs > 1 else None
    channels, about = _channels(eeg, n_channels), _reference(eeg)
    if epoch_length and math.isfinite(first := _number(eeg.get("xmin"))):
        about["epoch_start"] = first
    return FileContents(samples, fs, channels, events, pauses, epoch_length, data_file, **about)


def _structure(file: Path) -> dict[str, Any]:
    """The fields of the data set. The samples of a v7.3 file, which is HDF5, stay on disk."""
    import h5py

    on_disk = {}
    if h5py.is_hdf5(file):
        with h5py.File(file, "r") as opened:
            data = opened.get("EEG", opened).get("data")
            if isinstance(data, h5py.Dataset) and data.attrs.get("MATLAB_class") != b"char":
                on_disk["data"] = Hdf5Matrix.of(data)
    content = read_matlab(file, [*_UNREAD, *on_disk])
    return dict(content.get("EEG", content)) | on_disk


def _entries(structure: Any, key: str) -> list[dict[str, Any]]:
    """A structure array as a list. It arrives as a dict of lists, or of values if it has one."""
    if isinstance(structure, list):
        return [entry for entry in structure if isinstance(entry, dict)]
    if not isinstance(structure, dict) or key not in structure:
        return []
    if not isinstance(structure[key], list):
        return [structure] if np.size(structure[key]) else []
    return [
        {name: values[index] for name, values in structure.items()}
        for index in range(len(structure[key]))
    ]


def _number(value: Any) -> float:
    is_number = np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    return float(np.asarray(value).item()) if is_number else math.nan


def _label(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if math.isnan(number := _number(value)) else f"{number:.15g}"


def _channels(eeg: dict[str, Any], count: int) -> list[Channel]:
    entries = _entries(eeg.get("chanlocs"), "labels") or [{}] * count
    if len(entries) != count:
        raise ValueError(f"it declares {count} channels, but describes {len(entries)}")
    info = eeg.get("chaninfo")
    nose = _label(info.get("nosedir")) if isinstance(info, dict) else ""
    channels, filters = [], _filters(eeg.get("history"))
    for entry, position in zip(entries, _positions(entries, nose), strict=True):
        name, told = _label(entry.get("labels")), _label(entry.get("type")).lower()
        # Many importers call every channel EEG.
        kind = told if told in CHANNEL_TYPES and told != "eeg" else type_from_name(name) or "eeg"
        unit = "n/a" if kind == "stim" else _UNIT
        channels.append(channel_in_unit(name, unit, kind=kind, position=position, filters=filters))
    return channels


def _filters(history: Any) -> Filters:
    """The filters that the data set's history lists, as calls of EEGLAB's standard ones."""
    found = []
    for call in _FILTER_CALL.findall(history) if isinstance(history, str) else ():
        named = dict(re.findall(r"'(\w+)'\s*,\s*([\d.e-]+|true)", call))
        if re.search(r"'(channels|chantype)'\s*,(?!\s*(\{\s*\}|\[\s*\]))", call):
            continue  # it may have left the others as they were
        # pop_eegfilt writes some numbers in brackets.
        cells = [call_part.strip(" []") for call_part in call.split(",")] + [""] * 4
        if not call.lstrip().startswith("'"):
            named = {"locutoff": cells[0], "hicutoff": cells[1], "revfilt": cells[3]}
        low, high = (
            float(text) if re.fullmatch(r"[\d.]+(e-?\d+)?", text := named.get(key, "")) else 0
            for key in ("locutoff", "hicutoff")
        )
        if named.get("revfilt") not in ("1", "true"):
            found.append(stated(low, high))
        else:
            found.append(stated(notches=[(low + high) / 2]) if low and high else stated(high, low))
    return narrowest(found)


def _reference(eeg: dict[str, Any]) -> dict[str, Any]:
    """`reference` or `referencing` for `FileContents`, from EEG.ref or else from the channels."""
    named = {_label(entry.get("ref")) for entry in _entries(eeg.get("chanlocs"), "labels")} - {""}
    told = eeg["ref"].strip() if isinstance(eeg.get("ref"), str) else ""
    if told.lower() in ("", "common") and len(named) == 1:
        told = named.pop()
    if told.lower() in ("averef", "average"):
        return {"referencing": "average"}
    return {} if told.lower() in ("", "common", "n/a") else {"reference": told}


def _positions(entries: list[dict[str, Any]], nose: str) -> Array:
    x, y, z = np.array([[_number(entry.get(axis)) for entry in entries] for axis in "XYZ"])
    ahead_and_left = (x + 1j * y) / _NOSE_DIRECTIONS.get(nose.upper(), 1)
    return in_metres(np.column_stack([-ahead_and_left.imag, ahead_and_left.real, z]))


def _events(structure: Any, n_samples: int, notes: list[str]) -> tuple[Events, list[Pause]]:
    """The events, and a pause for each boundary, whose duration is what was cut out there."""
    entries = _entries(structure, "latency")
    timed = [entry for entry in entries if math.isfinite(_number(entry.get("latency")))]
    if len(timed) < len(entries):
        notes.append(f"Events without a latency were left out: {len(entries) - len(timed)}.")
    events = []
    cuts: dict[int, float] = {}
    for entry in timed:
        onset, label = _number(entry["latency"]) - 1, _label(entry.get("type"))
        duration = max(0.0, float(np.nan_to_num(_number(entry.get("duration")))))
        if label.lower() in _BOUNDARY_LABELS:
            onset = max(0, math.ceil(onset))
            if 0 < onset < n_samples:
                cuts[onset] = cuts.get(onset, 0) + duration
            onset, duration = onset - (onset == n_samples > 0), 0
        more = {
            key: value if isinstance(value, str) else _number(value)
            for key, value in entry.items()
            if key not in _EVENT_FIELDS and (isinstance(value, str) or _label(value))
        }
        events.append(Event(onset, duration, label, None, more))
    pauses = [Pause(before, round(cuts[before]) or None) for before in sorted(cuts)]
    return counting_pauses(Events.of(events), pauses), pauses
