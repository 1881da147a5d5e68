"""Files that hold epochs or averages, with a table of their trials."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.results import Axes, Labelled
from finn.core.types import PathLike
from finn.io._formats.brainvision import TIME_ZERO
from finn.io._formats.events import is_bad_mark
from finn.io._read import read_recording
from finn.io._recording import Recording

if TYPE_CHECKING:
    import pandas as pd

_NOT_OF_THE_TRIAL = ("onset", "duration", "epoch", "channel", "clipped")


@dataclass(frozen=True, eq=False)
class EpochedRecording(Labelled):
    """Epochs or averages of equal length, and what is known of each.

    Attributes
    ----------
    data : array-like, shape (epochs, channels, samples)
        In SI units.
    fs, names, types
        As in `Recording`.
    start
        The time of the first sample from the event, in seconds. It is 0 if the file does not tell.
    trials : DataFrame
        A row for each epoch: its `event`, and MNE's metadata or the event's other fields. For
        averages, `n_averaged` is the number of trials behind each.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.io import EpochedRecording, Recording
    >>> events = {"onset": 0.2, "label": ["go", "stop"], "epoch": [0, 1]}
    >>> cut = Recording(np.zeros((2, 1, 100)), 100, ["Cz"], events=events, epoch_start=-0.2)
    >>> EpochedRecording.from_recording(cut).trials["event"].tolist()
    ['go', 'stop']
    """

    data: Any
    fs: float
    start: float
    names: list[str]
    types: list[str]
    trials: "pd.DataFrame"

    def _axes(self) -> Axes:
        return Axes(
            {"data": "epoch channel time"},
            epoch={"epoch": range(len(self.trials)), "event": self.trials["event"].tolist()},
            channel={"channel": self.names, "type": self.types},
            time=lambda: self.start + np.arange(self.data.shape[-1]) / self.fs,
        )

    @classmethod
    def from_recording(cls, recording: Recording) -> "EpochedRecording":
        """Return the epochs of a `Recording` that holds some. Each one's event is that at time 0.

        Parameters
        ----------
        recording
            Its samples are not copied.

        Examples
        --------
        >>> import numpy as np
        >>> from finn.io import EpochedRecording, Recording
        >>> EpochedRecording.from_recording(Recording(np.zeros((3, 1, 9)), 100, ["Cz"])).start
        0.0
        """
        data, start, events = recording.data, recording.epoch_start or 0.0, recording.events
        if len(data.shape) == 2:
            if recording.epoch_start is None:
                what = recording.files[0].name if recording.files else "The recording"
                raise ValueError(f"{what} is continuous, and holds no epochs. Use read_recording.")
            data = data[...][None]
        if len(data) == 1:
            events = events.assign(epoch=0)
        labels = events["label"].to_numpy(object)
        is_trial = [not is_bad_mark(each) and each != f"{TIME_ZERO}/" for each in labels]
        events = events[np.array(is_trial, bool) & ("epoch" in events)]
        # An epoch need not hold its time 0, and is then marked at its nearest sample.
        zero = np.clip(-start, 0, (data.shape[-1] - 1) / recording.fs)
        distance = np.abs(events["onset"].to_numpy() - zero) * recording.fs
        order = np.argsort(distance, kind="stable")
        if recording.epoch_start is not None:
            order = order[distance[order] < 1.5]
        nearest = events.iloc[order].assign(epoch=lambda own: own.get("epoch", 0))
        trials = nearest.drop_duplicates("epoch").set_index("epoch").reindex(range(len(data)))
        trials = trials.drop(columns=list(_NOT_OF_THE_TRIAL), errors="ignore")
        trials = trials.rename(columns={"event": "events_event"})
        trials = trials.rename(columns={"label": "event"}).fillna({"event": "n/a"})
        trials = trials.dropna(axis="columns", how="all").reset_index(drop=True)
        return cls(data, recording.fs, start, recording.names, recording.types, trials)


def read_epochs(path: PathLike, **options: Any) -> EpochedRecording:
    """Read a file of epochs or of averages, with a table of its trials.

    That is MNE's ``-epo.fif`` and ``-ave.fif``, an epoched EEGLAB set, a segmented BrainVision
    file, FieldTrip's trials, or a BIDS recording that is marked "epoched".

    Parameters
    ----------
    path
    **options
        Those of `read_recording`, such as `channels`, `lazy` or `event_column`.

    Returns
    -------
    EpochedRecording

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import Recording, read_epochs
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "s01-epo.fif"
    >>> cut = Recording(np.zeros((3, 1, 100)), 100, ["Cz"], epoch_start=-0.2)
    >>> _ = cut.to_mne().save(path, verbose="error")
    >>> read_epochs(path).data.shape
    (3, 1, 100)
    """
    return EpochedRecording.from_recording(read_recording(path, epochs=True, **options))
