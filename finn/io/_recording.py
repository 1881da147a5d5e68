"""A recording with what is known about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, time_series
from finn.core.types import Array
from finn.electrodes.names import checked_names, type_from_name
from finn.electrodes.positions import is_placed
from finn.io._formats.source import Channel
from finn.io._formats.through_mne import raw_source
from finn.io._timeline import RecordedData, events_in

if TYPE_CHECKING:
    import pandas as pd

_EVENT_COLUMNS = {"onset": float, "duration": float, "label": str}
_MNE_ELECTRODES = ("eeg", "seeg", "ecog", "dbs")


def event_table(events: Any = None) -> "pd.DataFrame":
    """Check a table of events, or make an empty one."""
    import pandas as pd

    try:
        table = pd.DataFrame({name: [] for name in _EVENT_COLUMNS} if events is None else events)
        if "duration" not in table:
            table = table.assign(duration=0.0)
        table = table.astype(_EVENT_COLUMNS)[list(dict.fromkeys([*_EVENT_COLUMNS, *table]))]
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "events must be a table with the columns onset and duration, in seconds, and label."
        ) from None
    if not np.isfinite(table[["onset", "duration"]].to_numpy()).all() or any(table["duration"] < 0):
        raise ValueError("events must have finite onsets, and durations of 0 s or more.")
    return table


def channel_positions(channels: Sequence[Channel]) -> Array | None:
    """Formats mark an unknown position with the origin, or with NaN."""
    places = np.array([channel.position for channel in channels], float)
    places[~places.any(axis=1) | ~is_placed(places)] = np.nan
    return places if is_placed(places).any() else None


@dataclass(frozen=True, eq=False)
class Recording:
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
        epoch counts them from 0, and each onset is from the first sample of its own.

    Examples
    --------
    >>> Recording(np.zeros((2, 100)), 100, ["Cz", "EMG left"]).types
    ['eeg', 'emg']
    """

    data: Any
    fs: float
    names: list[str]
    types: list[str] = field(default_factory=list)
    positions: Array | None = None
    events: "pd.DataFrame" = field(default_factory=event_table)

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
        checked = {
            "data": data,
            "fs": checks.positive("fs", self.fs),
            "names": names,
            "types": types,
            "positions": positions,
            "events": event_table(self.events),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_mne(cls, raw: Any, *, lazy: bool = False) -> "Recording":
        """Convert an MNE ``Raw``. Its annotations become the events.

        Parameters
        ----------
        raw
            It is not changed. What it marks as ``BAD_ACQ_SKIP`` becomes a gap.
        lazy
            Read from `raw` whenever `data` is indexed, instead of copying its samples.

        Examples
        --------
        >>> raw = Recording(np.zeros((1, 100)), 100, ["Cz"]).to_mne()
        >>> Recording.from_mne(raw).names
        ['Cz']
        """
        import mne

        if not isinstance(raw, mne.io.BaseRaw):
            raise TypeError(f"raw must be an MNE Raw, got {type(raw).__name__}.")
        source, span = raw_source(raw), range(raw.n_times)
        data = RecordedData(source, list(range(len(source.channels))), span, None)
        return cls(
            data if lazy else data[...],
            source.fs,
            raw.ch_names,
            raw.get_channel_types(),
            channel_positions(source.channels),
            events_in(source, span)[0],
        )

    def to_mne(self) -> Any:
        """Copy a continuous recording into an MNE ``Raw``, with the events as annotations.

        MNE has no type for LFP, so such channels become ``"seeg"``.

        Examples
        --------
        >>> Recording(np.zeros((2, 100)), 100, ["Cz", "EMG"]).to_mne().get_channel_types()
        ['eeg', 'emg']
        """
        import mne

        if len(self.data.shape) != 2:
            raise ValueError("A Raw is continuous, but this holds epochs; use mne.EpochsArray.")
        known = mne.io.get_channel_type_constants(include_defaults=True)
        types = ["seeg" if t == "lfp" else t if t in known else "misc" for t in self.types]
        info = mne.create_info(self.names, self.fs, types)
        raw = mne.io.RawArray(float_copy(self.data, "double"), info, verbose="error")
        if self.positions is not None:
            electrodes = {
                name: place
                for name, kind, place in zip(raw.ch_names, types, self.positions[:], strict=True)
                if kind in _MNE_ELECTRODES and np.isfinite(place).all()
            }
            montage = mne.channels.make_dig_montage(electrodes, coord_frame="head")
            raw.set_montage(montage if electrodes else None, on_missing="ignore", verbose="error")
            for channel, place in zip(raw.info["chs"], self.positions[:], strict=True):
                channel["loc"][:3] = place
        onset, duration, label = (self.events[name].tolist() for name in _EVENT_COLUMNS)
        return raw.set_annotations(mne.Annotations(onset, duration, label))
