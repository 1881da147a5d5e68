"""A recording with what is known about it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.arrays import time_series
from finn.core.errors import warn
from finn.core.results import Axes, Labelled
from finn.core.types import Array
from finn.core.units import units_for
from finn.electrodes.kinds import BRAIN_KINDS, channel_kinds
from finn.electrodes.names import checked_names, electrode_key, find_channel, type_from_name
from finn.electrodes.positions import is_placed, standard_keys
from finn.io._formats.events import is_bad_mark
from finn.io._formats.filters import narrowest
from finn.io._formats.source import Channel, FileContents
from finn.io._formats.through_mne import averages_source, epochs_source, raw_source
from finn.io._mne import as_epochs, as_raw
from finn.io._pauses import gaps_in_time, pause_notes, with_all_pauses
from finn.io._timeline import RecordedData, events_in, extent
from finn.io._triggers import TriggerLines, with_trigger_events

if TYPE_CHECKING:
    import pandas as pd

_EVENT_COLUMNS = {"onset": float, "duration": float, "label": str}


def _event_table(events: Any = None) -> "pd.DataFrame":
    """Check a table of events, or make an empty one."""
    import pandas as pd

    try:
        given = pd.DataFrame({name: [] for name in _EVENT_COLUMNS} if events is None else events)
        columns = {"duration": pd.Series(0.0, given.index), **dict(given.items())}
        known = {name: columns.pop(name).astype(kind) for name, kind in _EVENT_COLUMNS.items()}
        table = pd.DataFrame(known | columns)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "events must be a table with the columns onset and duration, in seconds, and label."
        ) from None
    onsets, durations = known["onset"].to_numpy(), known["duration"].to_numpy()
    if not np.isfinite([onsets, durations]).all() or (durations < 0).any():
        raise ValueError("events must have finite onsets, and durations of 0 s or more.")
    return table


class _ReadEvents(NamedTuple):
    columns: dict[str, Any]


class _EventsField:
    """Makes the table of events on first use, as pandas loads slower than most files open."""

    def __get__(self, recording: Any, owner: type | None = None) -> "pd.DataFrame":
        if recording is None:
            return None  # the field's default
        if isinstance(events := vars(recording)["events"], _ReadEvents):
            events = _event_table(events.columns or None).infer_objects()
            vars(recording)["events"] = events
        return events

    def __set__(self, recording: Any, events: Any) -> None:
        events = _ReadEvents({}) if events is None else events
        is_read = isinstance(events, _ReadEvents)
        vars(recording)["events"] = events if is_read else _event_table(events)


class _OriginField:
    """Turns MNE's info into plain values on first use, as that takes longer than opening."""

    def __get__(self, recording: Any, owner: type | None = None) -> dict[str, Any]:
        if recording is None:
            return None  # type: ignore[return-value]  # the field's default
        origin = vars(recording)["mne_origin"]
        if hasattr(origin.get("info"), "to_json_dict"):
            origin["info"] = origin["info"].to_json_dict()
        return dict(origin)

    def __set__(self, recording: Any, origin: dict[str, Any] | None) -> None:
        vars(recording)["mne_origin"] = dict(origin or {})


def _positions(channels: Sequence[Channel]) -> Array | None:
    """The channels' positions, or None. An unknown one, which files give as 0 too, is NaN."""
    places = np.array([channel.position for channel in channels], float)
    places[~places.any(axis=1) | ~is_placed(places)] = np.nan
    return places if is_placed(places).any() else None


@dataclass(frozen=True, eq=False)
class Recording(Labelled):
    """Signals with their sampling rate, names and events.

    Attributes
    ----------
    data : array-like, shape (channels, samples) or (epochs, channels, samples)
        In SI units: volts or tesla. NaN is a gap.
    fs
        Sampling rate in Hz.
    names
        As the file spells them, without padding.
    types
        For each channel, such as ``"eeg"``, ``"emg"``, ``"lfp"``, ``"mag"`` or ``"stim"``. By
        default EEG, unless the name says otherwise.
    positions : ndarray, shape (channels, 3), or None
        In metres, where the file gives any: x to the right, y to the nose, z up. NaN is unknown.
    events : DataFrame
        onset and duration in seconds from the first sample, and label. With epochs, the column
        epoch counts them from 0, and each onset is from the first sample of its own. A file
        may give more columns, such as channel for a stretch that is bad on one channel only.
    bad
        The names of the channels that the file marks as bad. Their samples are read all the same.
    mains
        The frequency of the power line in Hz, or None if the file does not tell it.
    reference
        The name of the reference electrode, or None if the file names none.
    files
        Every file that the recording was read from, sidecars included.
    highpass, lowpass
        In Hz, the narrowest filters that the file states for its brain channels, or None.
    notches
        The frequencies in Hz of the notch filters that it states for them.
    referencing
        What the file says of a reference that is no single electrode: ``"average"``, ``"csd"``,
        ``"custom"`` (MNE's mark for any new reference), or its own words. Otherwise None.
    compensation
        The grade of MEG's gradient compensation, or None without MEG.
    projectors
        The names of the projectors that have been applied to `data`.
    start_time
        The date and time of the first sample, or None. It has a time zone if the file gives one.
    units
        By name, the unit of each channel that is not in its type's volts or tesla, such as ``"%"``.
        It is empty where the file gives none.
    impossible_amplitudes
        For each type of channel whose size no real recording has, so that the file's unit must be
        wrong: the standard deviation of its median channel.
    epoch_start
        With epochs, the time of their first sample from their event in seconds, if it is known.
    mne_origin
        What `to_mne` gives back of the MNE object or FIF file that this came from, such as its
        info and the number of its first sample.
    channel_columns
        The further columns of the tables of its channels, such as a region: ``{column: {channel:
        text}}``, without the empty cells.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.io import Recording
    >>> Recording(np.zeros((2, 100)), 100, ["Cz", "EMG left"]).types
    ['eeg', 'emg']
    """

    data: Any
    fs: float
    names: list[str]
    types: list[str] = field(default_factory=list)
    positions: Array | None = None
    events: _EventsField = _EventsField()
    bad: list[str] = field(default_factory=list)
    mains: float | None = None
    reference: str | None = None
    files: list[Path] = field(default_factory=list)
    highpass: float | None = None
    lowpass: float | None = None
    notches: list[float] = field(default_factory=list)
    referencing: str | None = None
    compensation: int | None = None
    projectors: list[str] = field(default_factory=list)
    start_time: datetime | None = None
    units: dict[str, str] = field(default_factory=dict)
    impossible_amplitudes: dict[str, float] = field(default_factory=dict)
    epoch_start: float | None = None
    mne_origin: _OriginField = _OriginField()
    channel_columns: dict[str, dict[str, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        data = time_series(self.data, axis=0)
        if len(data.shape) not in (2, 3):
            raise ValueError(
                "data must have shape (channels, samples) or (epochs, channels, samples), "
                f"got {tuple(data.shape)}."
            )
        names = checked_names(self.names, data.shape[-2])
        types = [] if self.types is None else [str(kind) for kind in self.types]
        types = types or [type_from_name(name) or "eeg" for name in names]
        if len(types) != len(names):
            raise ValueError(
                f"types has {len(types)} entries, but there are {len(names)} channels."
            )
        positions = None if self.positions is None else np.asarray(self.positions, float)
        if positions is not None and positions.shape != (len(names), 3):
            raise ValueError(f"positions must have shape ({len(names)}, 3), got {positions.shape}.")
        if not isinstance(self.reference, str | None):
            raise TypeError(f"reference must be a name or None, got {self.reference!r}.")
        if not isinstance(self.start_time, datetime | None):
            raise TypeError(f"start_time must be a datetime or None, got {self.start_time!r}.")
        listed = [self.bad] if isinstance(self.bad, str) else self.bad
        listed = () if listed is None else listed
        bad = {find_channel(str(name), names, "In bad, the name") for name in listed}
        checked = {
            "data": data,
            "fs": checks.positive("fs", self.fs),
            "names": names,
            "types": types,
            "positions": positions,
            "bad": [names[row] for row in sorted(bad)],
            "files": [Path(file) for file in self.files],
            "notches": [checks.positive("notches", hz) for hz in self.notches],
        }
        for name in ("mains", "highpass", "lowpass"):
            if (hz := getattr(self, name)) is not None:
                checked[name] = checks.positive(name, hz)
        vars(self).update(checked)

    @property
    def bad_stretches(self) -> "pd.DataFrame":
        """The events that mark a stretch as bad: onset, duration and channel, or None for all.

        As in MNE, they are those whose label begins with "bad" in any case, such as ``BAD_blink``
        or BrainVision's ``Bad Interval``. Their samples are still in `data`.

        Examples
        --------
        >>> events = {"onset": [0.2, 0.5], "duration": 0.1, "label": ["go", "BAD_blink"]}
        >>> Recording(np.zeros((1, 100)), 100, ["Cz"], events=events).bad_stretches
           onset  duration channel
        0    0.5       0.1    None
        """
        import pandas as pd

        events = self.events
        named = events["channel"].tolist() if "channel" in events else [None] * len(events)
        channels = [name if isinstance(name, str) else None for name in named]
        rows = [
            row
            for row, label in enumerate(events["label"].tolist())
            if is_bad_mark(label) and channels[row] in (None, *self.names)
        ]
        table = {name: events[name].array[rows] for name in ("onset", "duration")}
        table["channel"] = pd.Series([channels[row] for row in rows], dtype=object)
        if len(self.data.shape) == 3 and "epoch" in events:
            table["epoch"] = events["epoch"].array[rows]
        return pd.DataFrame(table)

    def _axes(self) -> Axes:
        *epochs, _, n_samples = self.data.shape
        return Axes(
            {"data": "epoch channel time" if epochs else "channel time"},
            channel={"channel": self.names, "type": self.types},
            time=lambda: np.arange(n_samples) / self.fs,
        )

    @classmethod
    def from_mne(cls, raw: Any, *, lazy: bool = False, triggers: bool | None = None) -> "Recording":
        """Convert an MNE ``Raw``, ``Epochs`` or ``Evoked``. `to_mne` gives the first two back.

        Annotations become events. The samples are those of ``get_data``, so projectors that are
        waiting stay so.

        Parameters
        ----------
        raw
            It is not changed. Its pauses become gaps, as in `read_recording`.
        lazy
            Read from `raw` whenever `data` is indexed, instead of copying its samples.
        triggers
            Whether the codes on trigger channels become events. By default they do if there are no
            other events.

        Examples
        --------
        >>> import numpy as np
        >>> from finn.io import Recording
        >>> raw = Recording(np.zeros((1, 100)), 100, ["Cz"]).to_mne()
        >>> Recording.from_mne(raw).names
        ['Cz']
        """
        import mne

        if isinstance(raw, mne.BaseEpochs):
            source = epochs_source(raw)
        elif isinstance(raw, mne.io.BaseRaw):
            source = raw_source(raw)
        elif isinstance(raw, mne.Evoked):
            source = averages_source([raw])
        else:
            raise TypeError(f"raw must be an MNE Raw, Epochs or Evoked, got {type(raw).__name__}.")
        notes: list[str] = []
        source = on_the_clock(source, triggers, None, notes)
        # The info is copied, since its owner may go on to change it.
        source.mne_origin.update(info=raw.info.copy(), added=gaps_in_time(source.pauses).tolist())
        for note in (*notes, *pause_notes(source)):
            warn(note)
        rows = list(range(len(source.channels)))
        recording = as_recording(source, rows, range(extent(source)[1]), None)[0]
        data = recording.data if lazy else recording.data[...]
        if source.epoch_length and len(data.shape) == 2:  # a single epoch is one still
            data = data[...][None]
        return with_data(recording, data, types=raw.get_channel_types())

    def to_mne(self, *, preload: bool = True) -> Any:
        """Copy the recording into an MNE ``Raw`` with the events as annotations, or ``Epochs``.

        Gaps are annotated as ``BAD_ACQ_SKIP``, which MNE's filters and epochs skip, or as
        ``BAD_gap`` where only some channels have one. MNE has no type for LFP, so such channels
        become ``"seeg"``. What came from MNE or from a FIF file has its first sample's number, its
        projectors and the rest of its info again.

        Parameters
        ----------
        preload
            False leaves continuous samples where they are, as on disk, until MNE reads them.

        Examples
        --------
        >>> import numpy as np
        >>> from finn.io import Recording
        >>> Recording(np.zeros((2, 100)), 100, ["Cz", "EMG"]).to_mne().get_channel_types()
        ['eeg', 'emg']
        """
        return as_raw(self, preload) if len(self.data.shape) == 2 else as_epochs(self)


def on_the_clock(
    source: FileContents, triggers: bool | None, mask: int | None, notes: list[str]
) -> FileContents:
    """The source with all of its pauses as gaps, and its trigger codes as events."""
    lines = TriggerLines(source)
    source = with_all_pauses(source, lines.restarts(), notes)
    return with_trigger_events(source, lines, triggers, mask)


def as_recording(
    source: FileContents, picks: list[int], span: range, file: Path | None
) -> tuple[Recording, int]:
    """A lazy Recording of some channels and samples, and the count of events after the end."""
    picked = [source.channels[pick] for pick in picks]
    events, n_outside = events_in(source, span)
    files, start = (file, source.data_file, *source.other_files), source.start_time
    first, origin = source.epoch_start, dict(source.mne_origin)
    if "first_sample" in origin:
        origin["first_sample"] += span.start
    projectors = [each.name for each in source.projectors if each.is_applied]
    is_averaged = any(re.match("Average .* reference", name) for name in projectors)
    recording = Recording(
        RecordedData(source, picks, span, source.data_file or file),
        source.fs,
        [channel.name for channel in picked],
        [channel.kind for channel in picked],
        _positions(picked),
        _ReadEvents(events),
        [channel.name for channel in picked if channel.is_bad],
        source.mains,
        source.reference,
        [path for path in dict.fromkeys(files) if path and not path.is_dir()],
        **_filters(picked, source.fs),
        referencing="average" if is_averaged else source.referencing,
        compensation=source.compensation,
        projectors=projectors,
        start_time=start and start + timedelta(seconds=span.start / source.fs),
        epoch_start=None if first is None else first + span.start / source.fs,
        mne_origin=origin,
        units={c.name: unit for c in picked if (unit := _other_unit(c)) is not None},
        channel_columns={
            column: {c.name: c.columns[column] for c in picked if column in c.columns}
            for column in dict.fromkeys(column for c in picked for column in c.columns)
        },
    )
    return recording, n_outside


def _filters(channels: Sequence[Channel], fs: float) -> dict[str, Any]:
    """The narrowest filters of the good brain channels, or of the others if there are none."""
    if len(distinct := {(c.filters, c.own_rate) for c in channels}) > 1:
        kinds = channel_kinds([c.name for c in channels], [c.kind for c in channels])
        ranks = [
            (kind != "stim", kind in BRAIN_KINDS, kind != "eeg" or _is_on_scalp(c), not c.is_bad)
            for kind, c in zip(kinds, channels, strict=True)
        ]
        best = max(ranks)
        distinct = {
            (c.filters, c.own_rate) for c, r in zip(channels, ranks, strict=True) if r == best
        }
    highpass, lowpass, notches = narrowest(filters for filters, _ in distinct)
    # A channel that was stored at a lower rate holds nothing above half of that.
    lowpass = min(lowpass, *((rate or fs) / 2 for _, rate in distinct))
    return {
        "highpass": highpass if 0 < highpass < lowpass else None,
        "lowpass": lowpass if lowpass < fs / 2 * (1 - 1e-6) else None,
        "notches": [hz for hz in notches if hz < fs / 2],
    }


def _is_on_scalp(channel: Channel) -> bool:
    """Whether its name holds a 10-05 site. A sleep file's "Chin" is EEG for want of a type."""
    return any(
        word in standard_keys() for word in map(electrode_key, re.split(r"\W", channel.name))
    )


def _other_unit(channel: Channel) -> str | None:
    """The channel's unit, or None if that is the SI unit of its type."""
    unit = "" if channel.is_raw else channel.unit_name
    return None if unit == units_for(channel.kind)[-1][0] or channel.kind == "stim" else unit


def with_data(recording: Recording, data: Array, **changes: Any) -> Recording:
    """The recording with other data. Unlike `replace`, this does not make the table of events."""
    return Recording(**{**vars(recording), "data": data, **changes})
