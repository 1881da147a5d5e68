"""Bare arrays of samples: NumPy's and MATLAB's files."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from finn.core.decoding import first_bytes
from finn.io._formats.events import Events, as_labels
from finn.io._formats.flat import Hdf5Matrix, Matrix, require_loadable
from finn.io._formats.matlab import read_matlab
from finn.io._formats.source import FileContents, Samples, chosen_series
from finn.io._formats.stamps import check_rate, is_time
from finn.io._formats.text_samples import (
    THE_OTHER_WAY,
    bare_channel,
    is_by_rows,
    is_text,
    open_text,
    open_workbook,
)

_RATE_NAMES = ("fs", "srate", "sfreq", "fsample", "sr", "samplingrate", "samplerate")


def open_array(
    file: Path, notes: list[str], fs: float | None, n_channels: int | None, series: str | None
) -> FileContents:
    """Open a bare array or table. Its numbers stay as they are, unless a heading has a unit."""
    start = first_bytes(file)
    if start.startswith(b"\x93NUMPY"):
        variables = {"": np.load(file, mmap_mode="r")}
    elif file.suffix.lower() == ".npz":
        with np.load(file) as archive:
            size = sum(part.file_size for part in archive.zip.infolist())
            require_loadable(
                size, "its arrays", "Save the samples as .npy, which can stay on disk."
            )
            variables = dict(archive)
    elif start.startswith(b"MATLAB") or (file.suffix.lower() == ".mat" and not is_text(start)):
        variables = _matlab_variables(file)
        if {"trial", "time"} <= {name.rpartition(".")[2] for name in variables}:
            return _open_fieldtrip(file, series)
    elif file.suffix.lower() == ".xlsx":
        return open_workbook(file, fs, n_channels, notes)
    elif is_text(start):
        return open_text(file, fs, n_channels, notes)
    else:
        raise ValueError(f"it holds neither an array nor a table of numbers. {THE_OTHER_WAY}")
    samples, names = _signals(variables, series, n_channels)
    for name, times in variables.items():
        heading = name.rpartition(".")[2]
        is_vector = times.shape == (samples.n_samples,) and times.dtype.kind == "f"
        if fs and heading and is_vector and is_time(heading, times):
            check_rate(heading, times, fs)
    channels = [bare_channel(name) for name in names]
    return FileContents(samples, fs or _stored_rate(variables), channels)


class _OnDisk(NamedTuple):
    """A matrix in a MATLAB file of version 7.3, which is HDF5."""

    shape: tuple[int, ...]
    by_columns: Hdf5Matrix
    by_rows: Hdf5Matrix


def _matlab_variables(file: Path) -> dict[str, Any]:
    """A MATLAB file's arrays by name. A structure's field is named as "session.lfp"."""
    import h5py

    found: dict[str, Any] = {}
    loaded: list[int] = []

    def add(prefix: str, fields: Any) -> None:
        for name, value in fields.items():
            if name.startswith(("__", "#")):
                continue
            if isinstance(value, dict | h5py.Group):
                add(f"{prefix}{name}.", value)
            elif not isinstance(value, h5py.Dataset):
                found[prefix + name] = np.asarray(None if isinstance(value, list) else value)
            elif value.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in value.attrs:
                continue
            elif value.ndim == 2 and min(value.shape) > 1 and value.dtype.kind in "iuf":
                views = Hdf5Matrix.of(value), Hdf5Matrix.of(value, is_by_rows=True)
                found[prefix + name] = _OnDisk(value.shape, *views)
            else:
                loaded.append(value.nbytes)
                remedy = "Save the samples as one matrix, which can stay on disk"
                require_loadable(sum(loaded), f"its variables up to {prefix}{name}", remedy)
                found[prefix + name] = np.squeeze(value[()])

    if h5py.is_hdf5(file):
        with h5py.File(file, "r") as opened:
            add("", opened)
    else:
        add("", read_matlab(file))
    return found


def _open_fieldtrip(file: Path, series: str | None) -> FileContents:
    """Open FieldTrip's trials."""
    # The first column of `trialinfo` is each trial's event. One trial from 0 s is continuous.
    content = read_matlab(file, ["cfg"])
    found = {
        name: fields
        for name, fields in {"": content, **content}.items()
        if isinstance(fields, dict) and {"trial", "time", "label"} <= fields.keys()
    }
    if not found:
        raise ValueError("it holds a FieldTrip structure without the field label")
    fields = found[chosen_series(list(found), series)]
    names = [str(name) for name in np.atleast_1d(fields["label"])]
    trials, times = fields["trial"], fields["time"]
    if not isinstance(times, list):  # one trial, or a timelock structure
        trials = np.reshape(trials, (-1, len(names), len(times)))
        times = [times] * len(trials)
    length, start = len(times[0]), float(times[0][0])
    fs = float(fields.get("fsample") or round((length - 1) / (times[0][-1] - start), 6))
    if any(len(own) != length or abs(own[0] - start) > 0.5 / fs for own in times):
        raise ValueError("its trials differ in their times. Cut them alike, with ft_redefinetrial")
    samples = Matrix(np.hstack([np.reshape(each, (len(names), length)) for each in trials]))
    source = FileContents(samples, fs, [bare_channel(name) for name in names])
    if len(times) == 1 and start >= 0:
        return source
    info = np.reshape(fields.get("trialinfo", []), (len(times), -1))
    labels = as_labels(info[:, 0]) if info.size else ["n/a"] * len(times)
    columns = {f"trialinfo{number}": column for number, column in enumerate(info.T, 1)}
    events = Events.of_epochs(length, round(-start * fs), labels, **columns)
    return replace(source, events=events, epoch_length=length, epoch_start=start)


def _signals(
    variables: dict[str, Any], series: str | None, n_channels: int | None
) -> tuple[Samples, list[str]]:
    """The samples and the channel names, from the variable that holds the signals."""
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, _OnDisk) or (value.dtype.kind in "iuf" and value.size > 1)
    }
    if not arrays:
        raise ValueError(f"it holds no array of real numbers. {THE_OTHER_WAY}")
    signals = [
        name
        for name, array in arrays.items()
        if len(array.shape) > 1 or not (name and is_time(name.rpartition(".")[2], array))
    ]
    if series is None and len(signals) > 1:
        shapes = {arrays[name].shape for name in signals}
        if len(shapes) == 1 and len(shapes.pop()) == 1:  # one variable for each channel
            return Matrix(np.stack([arrays[name] for name in signals])), signals
    name = chosen_series(list(arrays) if series else signals or list(arrays), series)
    array = arrays[name]
    if len(array.shape) > 2 and len((array := array.squeeze()).shape) > 2:
        raise ValueError(f"its array has the shape {array.shape}, with epochs. {THE_OTHER_WAY}")
    shape = (1, *array.shape)[-2:]
    by_rows = is_by_rows(shape, n_channels)
    names = [""] * shape[0 if by_rows else 1]
    if isinstance(array, _OnDisk):
        return array.by_rows if by_rows else array.by_columns, names
    return Matrix(array.reshape(shape) if by_rows else array.reshape(shape).T), names


def _stored_rate(variables: dict[str, Any]) -> float:
    rates = {
        float(value.item())
        for name, value in variables.items()
        if name.rpartition(".")[2].lower().replace("_", "") in _RATE_NAMES
        and value.shape in ((), (1,))
        and value.dtype.kind in "iuf"
    }
    if len(rates) != 1:
        raise ValueError(
            "it is a bare array, so give its sampling rate as fs=, and unit= for volts"
        )
    return rates.pop()
