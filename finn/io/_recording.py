"""A recording with what is known about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from finn.core import checks
from finn.core.arrays import time_series
from finn.core.types import Array
from finn.electrodes.names import checked_names, type_from_name

if TYPE_CHECKING:
    import pandas as pd


def event_table(
    onset: Sequence[float] = (), duration: Sequence[float] = (), label: Sequence[str] = ()
) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame({"onset": onset, "duration": duration, "label": label})
    return table.astype({"onset": float, "duration": float, "label": str})


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals with their sampling rate, names and events.

    Attributes
    ----------
    data : array-like, shape (channels, samples)
        In SI units: volts or tesla.
    fs
        Sampling rate in Hz.
    names
        As the file spells them.
    types
        For each channel, such as ``"eeg"``, ``"emg"``, ``"lfp"``, ``"mag"`` or ``"stim"``. By
        default EEG, unless the name says otherwise.
    positions : ndarray, shape (channels, 3), or None
        In metres, where the file gives any: x to the right, y to the nose, z up. NaN is unknown.
    events : DataFrame
        onset and duration in seconds from the first sample, and label.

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
        data = time_series(self.data, axis=1)
        if len(data.shape) != 2:
            raise ValueError(f"data must have shape (channels, samples), got {tuple(data.shape)}.")
        names = checked_names(self.names, data.shape[0])
        types = list(self.types) or [type_from_name(name) or "eeg" for name in names]
        if len(types) != len(names):
            raise ValueError(
                f"types has {len(types)} entries, but there are {len(names)} channels."
            )
        fs = checks.positive("fs", self.fs)
        for name, value in {"data": data, "fs": fs, "names": names, "types": types}.items():
            object.__setattr__(self, name, value)
