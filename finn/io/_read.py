"""Opening a recording of any format."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.files import as_path, existing_file
from finn.core.memory import require_memory
from finn.core.text import spelling_key
from finn.core.types import PathLike
from finn.core.units import VOLTAGE_TYPES
from finn.electrodes.names import find_channel, fingerprint_order
from finn.io._amplitudes import amplitude_notes, impossible_amplitudes, with_stated_units
from finn.io._formats.choice import choose_reader
from finn.io._formats.events import as_labels
from finn.io._formats.source import HIGHEST_RATE, FileContents, Reader
from finn.io._pauses import is_mark, pause_notes, with_own_pauses
from finn.io._projectors import with_projectors
from finn.io._recording import Recording, as_recording, on_the_clock, with_data
from finn.io._sidecar_fields import as_epochs
from finn.io._sidecars import (
    with_channels_file,
    with_events_file,
    with_reviewed_stretches,
    with_sidecars,
)
from finn.io._timeline import RecordedData, extent, reading

_SAMPLES_IN_A_FINGERPRINT = 1000


def read_recording(
    path: PathLike,
    *,
    channels: Sequence[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    lazy: bool = False,
    series: str | None = None,
    fs: float | None = None,
    n_channels: int | None = None,
    dtype: Any = None,
    scale: float | None = None,
    header_bytes: int = 0,
    unit: str | Mapping[str, str] | None = None,
    triggers: bool | None = None,
    trigger_mask: int | None = None,
    event_column: str | None = None,
    events_file: PathLike | None = None,
    channels_file: PathLike | None = None,
    subject: str | None = None,
    sidecars: bool = True,
    epochs: bool = False,
    projectors: bool = True,
) -> Recording:
    """Read a recording of EEG, MEG, EMG or LFP.

    BrainVision, EDF, BDF, EEGLAB, FIF, NWB, XDF, Open Ephys, Neuralynx, bare arrays and flat binary
    are read, and whatever else `mne.io.read_raw` opens. A pause becomes a gap of NaN, so that time
    is kept. What had to be repaired or left out is told in a `FinnWarning`.

    Parameters
    ----------
    path
        For BrainVision the ``.vhdr`` file, and for EEGLAB the ``.set`` file. For CTF, EGI,
        Neuralynx and Open Ephys, the folder.
    channels
        Names, in any spelling, or indices. Their order is kept.
    start, stop
        In seconds, of the recording or of each epoch; `stop` is not included.
    lazy
        Leave the samples on disk. `data` then reads from the file whenever it is indexed, and
        filters and transforms go through it block by block.
    series
        In a file that has several: the name of the NWB series, the XDF or Open Ephys stream, or the
        variable of a ``.mat`` or ``.npz`` file. For Neuralynx, a rate such as ``"2000 Hz"``.
    fs
        The rate in Hz of a bare array (``.npy``, ``.npz``, ``.mat`` or a table in text) or of a
        flat binary file. Other files tell their own.
    n_channels, dtype
        For a flat binary file of interleaved channels: their number, and the type of number, such
        as ``"int16"`` or ``">f4"``. Of an array, the shorter axis holds the channels unless
        `n_channels` says otherwise. A Neuroscan ``.cnt`` file takes `dtype` alone.
    header_bytes
        For a flat file: the bytes to skip before the first sample.
    unit
        The unit that the file's numbers are really in, such as ``"uV"``, where it states a wrong
        one or none. It applies to every channel that measures a voltage (or, for ``"fT"``, a
        field). ``{"EMG": "mV"}`` gives the units of single channels.
    scale
        A factor for the voltages as they would otherwise be read. For a flat file or an array,
        that is the volts for each unit of the stored numbers.
    triggers
        Whether the codes on trigger channels become events, which takes one pass through the file.
        By default they do if the file has no other events.
    trigger_mask
        The bits of a trigger channel that hold the code, such as ``0xFF``.
    event_column
        The column of the file's events that holds their labels, such as ``"stim_type"``.
    events_file
        A file for `read_events`. Its events replace the recording's own, except for the marks of
        bad stretches and pauses.
    channels_file
        A table with the column name, and any of type, status, units, x, y and z, as in BIDS.
        Further columns go into `channel_columns`.
    subject
        Whose rows to take, if `channels_file` is for several people and has a column subject.
    sidecars
        In a BIDS folder, apply the types, units, bad channels, events, positions, filters, mains
        and reference that the sidecar files give.
    epochs
        Give a BIDS recording that is marked "epoched" as epochs, if their time 0 is plain.
        Otherwise it is continuous, with a gap at each join.
    projectors
        Apply the projectors that a FIF file holds and that are still waiting, as MNE's epochs do.

    Returns
    -------
    Recording
        With float64 `data` in SI units, as (channels, samples), or as (epochs, channels, samples)
        if the file holds epochs or averages.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import Recording, read_recording, write_recording
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "rest.vhdr"
    >>> write_recording(Recording(np.zeros((2, 500)), 250, ["O1", "O2"]), path)
    >>> read_recording(path, channels=["o2"], stop=1).data.shape
    (1, 250)
    >>> read_recording(path.with_suffix(".eeg"), fs=250, n_channels=2, dtype="f4", lazy=True).data
    <array on disk: (2, 500) float64>
    """
    if not isinstance(triggers, bool | None):
        raise TypeError(f"triggers must be True, False or None, got {triggers!r}.")
    mask = None if trigger_mask is None else checks.integer("trigger_mask", trigger_mask)
    file, reader = choose_reader(_existing(path), series, fs, n_channels, dtype, header_bytes)

    notes: list[str] = []
    with reading(file):
        source = _opened(file, reader, fs, notes)
        if sidecars:
            source = with_sidecars(source, file, notes, partial(fingerprint, file, fs))
    if epochs and events_file is None:
        source = as_epochs(source)
    if channels_file is not None:
        table = existing_file("channels_file", channels_file)
        source = with_channels_file(source, table, subject, notes)
    if events_file is not None:
        source = with_events_file(source, existing_file("events_file", events_file), event_column)
    with reading(file):
        source = on_the_clock(source, triggers, mask, notes)
        if projectors:
            source = with_projectors(source)
        if sidecars:
            source = with_reviewed_stretches(source, file)
    if event_column is not None and events_file is None:
        source = _labelled_by(source, event_column, file)
    source = with_stated_units(source, unit, scale)
    picks = _picks(channels, [channel.name for channel in source.channels])
    span = range(*checks.time_range(start, stop, source.fs, extent(source)[1]))
    recording, n_outside = as_recording(source, picks, span, file)
    with reading(file):
        recording.impossible_amplitudes.update(odd := impossible_amplitudes(source, picks))
        notes += [*amplitude_notes(source, picks, odd), *_repairs(source, picks, n_outside)]
    for note in dict.fromkeys(notes):
        warn(f"{file.name}: {note}")

    data = recording.data
    if lazy:
        data[(-1,) * data.ndim]  # a file that cannot be read should fail now, not hours later
        return recording
    require_memory(data.nbytes, "Pass lazy=True, channels=, or start= and stop=.")
    return with_data(recording, data[...])


def fingerprint(path: PathLike, fs: float | None = None) -> str:
    """Return 16 characters that tell a recording from another of the same name.

    They depend on about a thousand samples of each channel as the file stores them, and not on
    the order of the channels, on sidecars or on projectors. Files of reviewed channels hold them,
    so they stay the same from one version of finn to the next.

    Parameters
    ----------
    path
    fs
        As in `read_recording`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import fingerprint
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "rat.npy"
    >>> np.save(path, np.arange(200.0).reshape(2, 100))
    >>> len(fingerprint(path, fs=100))
    16
    """
    file, reader = choose_reader(_existing(path), None, fs, None, None, 0)
    with reading(file):
        source = _opened(file, reader, fs, [])
        source = with_own_pauses(_with_distinct_names(source.as_stored or source, []))
    channels = source.channels
    order = fingerprint_order([channel.name for channel in channels])
    data = RecordedData(source, list(range(len(channels))), range(extent(source)[1]), None)
    with reading(file):
        sample = data[:, :: max(1, data.shape[1] // _SAMPLES_IN_A_FINGERPRINT)]
    sample = sample[[row for row in order if channels[row].kind != "stim"]]
    return hashlib.sha256(np.nan_to_num(sample).astype("<f4").tobytes()).hexdigest()[:16]


def _existing(path: PathLike) -> Path:
    file = as_path("path", path)
    return (file if file.is_dir() else existing_file("path", path)).absolute()


def _opened(file: Path, reader: Reader, fs: float | None, notes: list[str]) -> FileContents:
    source = reader(file, notes)
    checks.positive("its sampling rate", source.fs)
    if fs is None and source.fs >= HIGHEST_RATE:
        raise ValueError(
            f"its header gives a rate of {source.fs:g} Hz, and finn reads rates below "
            f"{HIGHEST_RATE:g} Hz"
        )
    if source.samples.n_samples < 1:
        raise ValueError("it holds no samples")
    return _with_distinct_names(source, notes)


def _labelled_by(source: FileContents, wanted: str, file: Path) -> FileContents:
    """The source with its events labelled by another column. Marks keep their labels."""
    events, names = source.events, list(source.events.details)
    known = {spelling_key(name): name for name in names}
    key = spelling_key(str(wanted))
    if not (column := known.get(key) or known.get(f"events_{key}")):
        if key == "label":
            return source
        raise ValueError(
            f"The events of {file.name} have no column {wanted!r}. They have "
            f"{listing(['label', *names], 20)}."
        )
    labels = as_labels(events.details[column])
    labels = np.where(events.labelled(is_mark), events.label, np.where(labels == "", "n/a", labels))
    return replace(source, events=replace(events, label=labels), label_column=None)


def _with_distinct_names(source: FileContents, notes: list[str]) -> FileContents:
    """Number the channels that share a label, as MNE does, and name those that have none."""
    names = [channel.name or f"ch{index}" for index, channel in enumerate(source.channels)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    for name in repeated:
        for number in range(2 * len(names)):
            if name in names and f"{name}-{number}" not in names:
                names[names.index(name)] = f"{name}-{number}"
    if repeated:
        notes.append(
            f"Repeated labels were numbered, as in '{repeated[0]}-0': {listing(repeated)}."
        )
    renamed = list(zip(source.channels, names, strict=True))
    copies = {old: [new for c, new in renamed if c.name == old] for old in repeated}
    events = source.events
    if copies:
        events = events.on_channels(lambda row: copies.get(source.events.channel[row], ()))
    return replace(source, channels=[replace(c, name=new) for c, new in renamed], events=events)


def _picks(channels: Sequence[str | int] | None, names: list[str]) -> list[int]:
    if channels is None:
        return list(range(len(names)))
    entries: list[Any] = list(channels) if np.ndim(channels) else [channels]
    if np.asarray(entries).dtype == bool:
        entries = checks.indices("channels", entries, len(names))
    picks = [
        find_channel(entry, names, "The channel")
        if isinstance(entry, str)
        else checks.indices("channels", entry, len(names))[0]
        for entry in entries
    ]
    if not picks or len(set(picks)) < len(picks):
        raise ValueError(f"channels must name one channel or more, each once; got {channels!r}.")
    return picks


def _repairs(source: FileContents, picks: list[int], n_outside: int) -> Iterator[str]:
    """Notes on what reading has changed or left out, in any format."""
    picked = [source.channels[pick] for pick in picks]
    slow = [c for c in picked if c.own_rate and c.kind in VOLTAGE_TYPES and c.unknown_unit is None]
    if rates := [f"{channel.name} ({channel.own_rate:g} Hz)" for channel in slow]:
        yield f"Channels at a lower rate were resampled to {source.fs:g} Hz: {listing(rates)}."
    yield from pause_notes(source)
    n_epochs, length = extent(source)
    if n_epochs and source.samples.n_samples % length:
        yield "Its last epoch is truncated, and was left out."
    if n_outside:
        yield f"Events after the end of the recording were left out: {n_outside}."
