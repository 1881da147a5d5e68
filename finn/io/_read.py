"""Reading recordings through MNE."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import collect_warnings, warn
from finn.core.files import existing_file
from finn.core.memory import require_memory
from finn.core.types import Array, PathLike
from finn.electrodes.names import find_channel, type_from_name
from finn.io._recording import Recording, event_table

# MNE's remarks on header fields that finn does not use.
_IRRELEVANT = (
    "software filter",
    "different highpass",
    "different lowpass",
    "No coordinate information",
    "Not setting position",
    "naming conventions",
)
_HEADER_OF_DATA_FILE = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def read_recording(
    path: PathLike,
    *,
    channels: Sequence[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    lazy: bool = False,
) -> Recording:
    """Read a continuous BrainVision, EDF, BDF, EEGLAB or FIF recording.

    Parameters
    ----------
    path
        For BrainVision the ``.vhdr`` file, and for EEGLAB the ``.set`` file.
    channels
        Names, in any spelling, or indices. Their order is kept.
    start, stop
        In seconds; `stop` is not included.
    lazy
        Read only the header. `data` then reads from the file whenever it is indexed.

    Returns
    -------
    Recording
        With `data` as (channels, samples) in SI units.

    Examples
    --------
    >>> from finn.io import write_recording
    >>> path = getfixture("tmp_path") / "rest.vhdr"
    >>> write_recording(Recording(np.zeros((2, 500)), 250, ["O1", "O2"]), path)
    >>> read_recording(path, channels=["o2"], stop=1).data.shape
    (1, 250)
    """
    import mne

    file = existing_file("path", path)
    header = file.with_suffix(_HEADER_OF_DATA_FILE.get(file.suffix.lower(), file.suffix))
    if header != file and header.is_file():
        raise ValueError(f"{file} is a part of a recording; name its header, {header.name}.")
    with collect_warnings() as remarks, _reading(file):
        raw = mne.io.read_raw(file, preload=False, verbose="warning")

    fs = float(raw.info["sfreq"])
    picks = _picks(channels, raw.ch_names)
    if raw.n_times < 1:
        raise ValueError(f"Cannot read {file} as a recording: it holds no samples.")
    first, last = checks.time_range(start, stop, fs, int(raw.n_times))
    data = _LazyData(file, raw, picks, range(first, last))
    if lazy:
        data[:, -1]  # a missing or cut data file should fail now, not hours later
    else:
        require_memory(8 * len(picks) * (last - first), "Pass lazy=True, or channels=.")
    for remark in remarks:
        if not any(phrase in remark for phrase in _IRRELEVANT):
            warn(f"{file.name}: {' '.join(remark.split())}")

    names = [raw.ch_names[pick] for pick in picks]
    # EDF and BrainVision have no channel types, so MNE takes nearly everything for EEG.
    types = [
        (type_from_name(name) or kind) if kind in ("eeg", "misc") else kind
        for name, kind in zip(names, np.array(raw.get_channel_types())[picks].tolist(), strict=True)
    ]
    places = np.array([raw.info["chs"][pick]["loc"][:3] for pick in picks])
    places[~places.any(axis=1)] = np.nan
    events = _events(raw, first / fs, last / fs)
    positions = places if np.isfinite(places).any() else None
    return Recording(data if lazy else data[:], fs, names, types, positions, events)


class _LazyData:
    """(channels, samples) of a file, read on indexing."""

    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(self, file: Path, raw: Any, picks: list[int], samples: range) -> None:
        self._file, self._raw, self._picks, self._samples = file, raw, np.array(picks), samples
        self._lock = threading.Lock()
        self.shape = (len(picks), len(samples))
        self.chunks = (len(picks), 1)  # recorders interleave their channels

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(slice(None) if part is ... else part for part in parts)
        rows, time = parts if len(parts) == 2 else (*parts, slice(None))
        picks, wanted = self._picks[rows], self._samples[time]
        samples = wanted if isinstance(wanted, range) else range(wanted, wanted + 1)
        shape = picks.shape + ((len(samples),) if isinstance(wanted, range) else ())
        if 0 in shape:
            return np.empty(shape)
        low, high = sorted((samples[0], samples[-1]))
        with self._lock, _reading(self._file):
            block = self._raw.get_data(picks.ravel(), low, high + 1, verbose="error")
        return block[:, :: samples.step].reshape(shape)[()]


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    """MNE's readers meet a damaged file with any kind of error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or "it seems to be damaged"
        if isinstance(error, FileNotFoundError) and error.filename:
            cause = f"it refers to {Path(error.filename).name}, which is missing"
        raise ValueError(f"Cannot read {file} as a recording: {cause}.") from error


def _picks(channels: Sequence[str | int] | None, names: list[str]) -> list[int]:
    if channels is None:
        return list(range(len(names)))
    picks = [
        find_channel(entry, names, "The channel")
        if isinstance(entry, str)
        else checks.indices("channels", entry, len(names))[0]
        for entry in ([channels] if isinstance(channels, str) else channels)
    ]
    if not picks or len(set(picks)) < len(picks):
        raise ValueError(f"channels must name one channel or more, each once; got {channels!r}.")
    return picks


def _events(raw: Any, start: float, stop: float) -> Any:
    """The events that begin from `start` to `stop` seconds, timed from `start`."""
    notes = raw.annotations
    onsets = notes.onset - raw.first_time
    half_sample = 0.5 / raw.info["sfreq"]
    inside = (onsets >= start - half_sample) & (onsets < stop - half_sample)
    labels = [str(label).removeprefix("Comment/") for label in notes.description[inside]]
    return event_table(onsets[inside] - start, notes.duration[inside], labels)
