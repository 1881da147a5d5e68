"""FIF, the other formats that MNE knows, and MNE's own objects."""

import bisect
import copy
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.decoding import first_bytes
from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.electrodes.names import type_from_name
from finn.io._formats.events import SKIP_LABEL, Event, Events, is_bad_mark, objects
from finn.io._formats.fif import FifSamples
from finn.io._formats.filters import stated
from finn.io._formats.flat import Matrix
from finn.io._formats.source import (
    Channel,
    FileContents,
    Pause,
    Projector,
    Samples,
    needed,
    truncation_note,
)

_JOIN_LABEL = "EDGE boundary"
# MNE's remarks on what finn does not use.
_IRRELEVANT = ("different highpass", "different lowpass", "naming conventions")
_SHIELDED = "Active Shielding"
# The formats for which MNE needs another package.
_PACKAGES = {
    **dict.fromkeys((".cdt", ".dpa", ".cef", ".dap", ".rs3"), ("curryreader", "Curry")),
    ".mff": ("mffpy", "EGI's MFF"),
    ".mefd": ("pymef", "MEF3"),
    ".nedf": ("defusedxml", "NEDF"),
}
_EGI_REFERENCES = ("VREF", "Vertex Reference")
_REFERENCING = {1: "custom", 2: "csd"}
# In a Neuroscan file: the bytes of its header and of each channel's, and where these are counted.
_CNT_HEADER, _CNT_CHANNEL, _CNT_CHANNEL_COUNT = 900, 75, 370
_GDF_NEW_SEGMENT = "32766"
_VOLT = 107  # FIF's code of that unit
_VALUES_PER_CALL = 2**20
_CUT_FIF = "Invalid tag"
_CUT_KINDS = ("epochs", "evoked")
# Each call changes MNE's log level for the whole process.
_lock = threading.RLock()

_CTF_CLOCK = "SCLK01"
_SAMPLES_AT_ONCE = 2**14


@dataclass(frozen=True)
class _RawSamples:
    raw: Any
    n_samples: int

    @property
    def chunks(self) -> tuple[int, int]:
        """Whole seconds, as MNE's buffers mostly are, and enough of them to be worth a call."""
        n_channels, second = len(self.raw.ch_names), max(1, round(self.raw.info["sfreq"]))
        return n_channels, second * max(1, _VALUES_PER_CALL // (n_channels * second))

    def read(self, rows: Array, start: int, stop: int) -> Array:
        with _lock:
            return self.raw.get_data(rows, start, stop, verbose="error")


def open_with_mne(file: Path, notes: list[str], dtype: Any = None) -> FileContents:
    with _lock, collect_warnings() as remarks:
        if not file.name.lower().endswith((".fif", ".fif.gz")):
            source = _with_companions(raw_source(_read_other(file, dtype)), file)
        else:
            source = _fif_source(file, notes)
    for remark in remarks:
        if _CUT_FIF in remark:
            notes.append(truncation_note(file, source.samples.n_samples, None, source.fs))
        elif _SHIELDED in remark:
            notes.append(
                "It was recorded with internal active shielding (MaxShield), which distorts MEG. "
                "Run MaxFilter, or mne.preprocessing.maxwell_filter, before analysing it."
            )
        elif not any(phrase in remark for phrase in _IRRELEVANT):
            notes.append(" ".join(remark.split()))
    return replace(source, own_marks=(*source.own_marks, _JOIN_LABEL))


def _fif_source(file: Path, notes: list[str]) -> FileContents:
    import mne

    is_packed = file.suffix.lower() == ".gz"

    def cut_source(kind: str) -> FileContents:
        if kind == "epochs":
            epochs = mne.read_epochs(file, proj=False, preload=is_packed, verbose="warning")
            return epochs_source(epochs, None if is_packed else FifSamples.of_epochs(epochs))
        found = mne.read_evokeds(file, proj=False, verbose="warning")
        return averages_source([each for each in found if each.kind == "average"])

    # Asking for the kind opens the file several times, so a file that is named for it is spared.
    if named := re.search(r"[-_](epo|ave)\.fif", file.name):
        with suppress(ValueError):
            return cut_source("epochs" if named[1] == "epo" else "evoked")
    try:
        raw = mne.io.read_raw_fif(file, allow_maxshield=True, verbose="warning")
    except ValueError:
        if (kind := mne.what(file)) in _CUT_KINDS:
            return cut_source(kind)
        if kind in ("raw", "unknown"):
            raise
        raise ValueError(
            f"it is a FIF file of the kind {kind!r}, which holds no recording. Open it with MNE"
        ) from None
    notes += _coarse_events(raw)
    source = raw_source(raw, length := _readable_length(raw))
    return source if is_packed else replace(source, samples=FifSamples.of_raw(raw, length))


def _read_other(path: Path, dtype: Any) -> Any:
    """MNE's Raw of a file that is not FIF."""
    # `read_raw` hides the cause where a suffix has two readers, and lacks a few formats.
    import mne

    suffix, read = path.suffix.lower(), mne.io.read_raw
    start = first_bytes(path, 4) if path.is_file() else b""
    if suffix == ".dat" and path.with_suffix(".dap").exists():
        suffix, read = ".dap", mne.io.read_raw_curry
    if suffix in _PACKAGES:
        needed(*_PACKAGES[suffix])
    elif suffix == ".cnt" and start in (b"RIFF", b"RF64"):
        needed("antio", "ANT's .cnt")
        read = mne.io.read_raw_ant
    elif suffix == ".cnt":
        return _read_neuroscan(path, dtype)
    elif suffix == ".data":
        with mne.use_log_level("warning"):  # this reader ignores its `verbose`
            return mne.io.read_raw_nicolet(path, "eeg")
    elif suffix == ".raw" and 2 <= int.from_bytes(start) <= 7:  # the version of EGI's simple binary
        read = mne.io.read_raw_egi
    elif re.fullmatch(r"\.ns\d", suffix):
        read = mne.io.read_raw_nsx
    elif path.is_dir() and (runs := sorted(path.glob("c,rf*"))):
        shape = path / "hs_file" if (path / "hs_file").exists() else None
        return mne.io.read_raw_bti(runs[0], path / "config", shape, verbose="warning")
    return read(path, verbose="warning")


def _read_neuroscan(path: Path, dtype: Any) -> Any:
    """MNE's Raw of a Neuroscan file, whose header lacks the size of a sample."""
    import mne

    if dtype is None:
        with suppress(RuntimeError):
            return mne.io.read_raw_cnt(path, verbose="warning")
    size = np.dtype(dtype or _neuroscan_dtype(path))
    if size not in (np.int16, np.int32):
        raise ValueError(f"dtype must be 'int16' or 'int32' for Neuroscan, got {dtype!r}")
    recount = path.stat().st_size < 2e9  # beyond that, the header's offsets overflow
    return mne.io.read_raw_cnt(
        path, data_format=size.name, recompute_n_samples=recount, verbose="warning"
    )


def _neuroscan_dtype(path: Path) -> str:
    """ "int16" or "int32". Of 32-bit samples, the upper halves vary less than the lower."""
    n_channels = int(np.fromfile(path, "<u2", 1, offset=_CNT_CHANNEL_COUNT)[0])
    halves = np.fromfile(path, "<i2", 2**18, offset=_CNT_HEADER + _CNT_CHANNEL * n_channels)
    lower, upper = (np.abs(halves[first::2].astype(float)).mean() for first in (0, 1))
    if upper < lower / 8:
        return "int32"
    if lower > 0 and 0.5 < upper / lower < 2:
        return "int16"
    raise ValueError(
        "it is a Neuroscan file whose samples could be of 16 or of 32 bits. Give dtype='int16' or "
        "dtype='int32', or export it as EDF+"
    )


def _with_companions(source: FileContents, path: Path) -> FileContents:
    """The source with the other files of the recording listed: in its folder, or of its stem."""
    if path.is_dir():
        files = [file for file in sorted(path.rglob("[!.]*")) if file.is_file()]
        largest = max(files, key=lambda file: file.stat().st_size)
        reference = next((c.name for c in source.channels if c.name in _EGI_REFERENCES), None)
        return replace(source, data_file=largest, other_files=files, reference=reference)
    stem = re.sub(r"\.cdt$", "", path.stem) + "."
    files = [file for file in sorted(path.parent.iterdir()) if file.name.startswith(stem)]
    return replace(source, other_files=[*source.other_files, *files])


def raw_source(raw: Any, n_samples: int | None = None) -> FileContents:
    fs, notes = float(raw.info["sfreq"]), raw.annotations
    events = Events.of(
        Event((onset - raw.first_time) * fs, duration * fs, str(label), None, dict(extras))
        for onset, duration, label, extras in zip(
            notes.onset, np.nan_to_num(notes.duration), notes.description, notes.extras, strict=True
        )
    )
    origin = {"fs": fs, "first_sample": int(raw.first_samp), "extras": list(events.details)}
    # An event that is no bad stretch stays one event, however many channels it is about.
    about = objects(notes.ch_names)
    about[events.labelled(is_bad_mark)] = None
    if any(about):
        events.details["ch_names"] = about
    date = raw.info["meas_date"]
    source = FileContents(
        _RawSamples(raw, int(raw.n_times) if n_samples is None else n_samples),
        fs,
        _channels(raw),
        events.on_channels(notes.ch_names.__getitem__),
        other_files=[Path(name).absolute() for name in raw.filenames if name],
        own_marks=(SKIP_LABEL,),
        start_time=date and date + timedelta(seconds=raw.first_time),
        **_history(raw, origin),
    )
    joins = [Pause(round(at), None) for at in _joins(raw, events)]
    return replace(source, breaks=[*joins, *_clock_breaks(source)])


def _joins(raw: Any, events: Events) -> list[float]:
    """The samples at which EGI's MFF or GDF begins a new stretch. MNE joins those."""
    if type(raw).__name__ == "RawGDF":
        return list(events.onset[events.label == _GDF_NEW_SEGMENT])
    if type(raw).__name__ == "RawMff" and raw._raw_extras:
        return [first - raw.first_samp for first in raw._raw_extras[0].get("first_samps", ())]
    return []


def _history(instance: Any, origin: dict[str, Any]) -> dict[str, Any]:
    """The mains, projectors, reference and compensation in MNE's info, for `FileContents`."""
    info = instance.info
    projectors = [
        Projector(p["desc"], p["data"]["col_names"], p["data"]["data"], bool(p["active"]))
        for p in info["projs"]
    ]
    has_meg = not {"mag", "grad"}.isdisjoint(instance.get_channel_types())
    return {
        "mains": info["line_freq"] or None,
        "projectors": projectors,
        "mne_origin": origin | {"info": info},
        "compensation": instance.compensation_grade if has_meg else None,
        "referencing": _REFERENCING.get(int(info["custom_ref_applied"])),
    }


def _readable_length(raw: Any) -> int:
    """The samples that can be read. MNE also counts those of a last buffer that was cut."""

    def is_readable(sample: int) -> bool:
        try:
            raw.get_data(0, sample, sample + 1, verbose="error")
        except (ValueError, RuntimeError, OSError):
            return False
        return True

    length = int(raw.n_times)
    if is_readable(length - 1):
        return length
    return bisect.bisect_left(range(length), True, key=lambda sample: not is_readable(sample))


def _coarse_events(raw: Any) -> list[str]:
    """A note, if FIF's single precision can have moved late events by a sample."""
    latest = np.float32(np.abs(raw.annotations.onset).max(initial=0))
    if (error := float(np.spacing(latest)) / 2) * raw.info["sfreq"] < 0.5:
        return []
    return [
        f"FIF rounds the times of annotations, so events may be off by up to {1000 * error:.2g} ms "
        "and miss their sample. A trigger channel is exact."
    ]


def epochs_source(epochs: Any, samples: Samples | None = None) -> FileContents:
    """The contents of MNE's Epochs. Without the `samples` of their file, they are copied."""
    if samples is None:
        epochs = epochs.copy().drop_bad(verbose="error")
        samples = Matrix(np.hstack(epochs.get_data(copy=False, verbose="error")))
    fs, length = float(epochs.info["sfreq"]), len(epochs.times)
    labels = {code: label for label, code in epochs.event_id.items()}
    zero = round(-epochs.tmin * fs)
    events = Events.of_epochs(length, zero, [labels[code] for code in epochs.events[:, 2]])
    for name, column in () if epochs.metadata is None else epochs.metadata.items():
        is_taken = name in ("onset", "duration", "label", "epoch", "channel")
        events.details[f"events_{name}" if is_taken else str(name)] = column.to_numpy()
    kept = ("events", "event_id", "metadata", "selection", "drop_log", "baseline")
    origin = {"epochs": {name: copy.deepcopy(getattr(epochs, name)) for name in kept}}
    origin["epochs"]["raw_sfreq"] = epochs._raw_sfreq  # the rate at which its events are counted
    return FileContents(
        samples,
        fs,
        _channels(epochs),
        events,
        epoch_length=length,
        epoch_start=float(epochs.tmin),
        start_time=epochs.info["meas_date"],
        **_history(epochs, origin),
    )


def averages_source(averages: list[Any]) -> FileContents:
    """The contents of MNE's Evoked, with an epoch for each, which its comment names."""
    if len({(len(e.times), e.first, *e.ch_names) for e in averages}) != 1:
        raise ValueError("its averages differ in their times or channels, or it has none")
    first = averages[0]
    fs, length = float(first.info["sfreq"]), len(first.times)
    labels = [each.comment or "n/a" for each in averages]
    counts = np.array([each.nave for each in averages])
    return FileContents(
        Matrix(np.hstack([each.data for each in averages])),
        fs,
        _channels(first),
        Events.of_epochs(length, -first.first, labels, n_averaged=counts),
        epoch_length=length,
        epoch_start=first.first / fs,
        **_history(first, {}),
    )


def _channels(instance: Any) -> list[Channel]:
    channels, filters = [], stated(instance.info["highpass"], instance.info["lowpass"])
    for about, kind in zip(instance.info["chs"], instance.get_channel_types(), strict=True):
        name = about["ch_name"]
        # MNE takes nearly everything for EEG where a format has no channel types.
        kind = (type_from_name(name) or kind) if kind in ("eeg", "misc") else kind
        is_bad = name in instance.info["bads"]
        channel = Channel(name, kind, position=about["loc"][:3], is_bad=is_bad, filters=filters)
        is_other_voltage = about["unit"] == _VOLT and kind != "misc"
        channels.append(replace(channel, unit_name="V") if is_other_voltage else channel)
    return channels


def _clock_breaks(source: FileContents) -> list[Pause]:
    """The pauses between the trials of continuous CTF data, from jumps in its clock channel."""
    rows = np.flatnonzero([channel.name.startswith(_CTF_CLOCK) for channel in source.channels])[:1]
    length = source.samples.n_samples
    if not len(rows) or length < 4:
        return []

    def clock(start: int, stop: int) -> Array:
        return source.fs * source.samples.read(rows, max(0, start), min(stop, length))[0]

    def runs_on(first: int, last: int) -> bool:
        return bool(
            abs(clock(last, last + 1)[0] - clock(first, first + 1)[0] - (last - first)) < 0.5
        )

    if abs(np.median(np.diff(clock(0, 16))) - 1) > 0.25 or runs_on(0, length - 1):
        return []
    breaks = []
    for start in range(0, length, _SAMPLES_AT_ONCE):
        lost = np.diff(clock(start - 1, start + _SAMPLES_AT_ONCE + 2)) - 1
        # A resampled clock rings, whereas a break is one long step between two usual ones.
        is_break = (np.abs(lost[1:-1]) > 0.75) & (np.abs(lost[:-2]) + np.abs(lost[2:]) < 0.5)
        for at in np.flatnonzero(is_break).tolist():
            gap = round(lost[at + 1])
            breaks.append(Pause(max(0, start - 1) + at + 2, gap if gap > 0 else None))
    return breaks
