"""From a Recording to MNE's objects, with what is kept of the object that it came from."""

import itertools
import math
from collections.abc import Iterator
from datetime import UTC, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.arrays import float_copy, true_runs
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.io._formats.brainvision import TIME_ZERO
from finn.io._formats.events import SKIP_LABEL, is_bad_mark

if TYPE_CHECKING:
    from finn.io._recording import Recording

_ELECTRODES = ("eeg", "seeg", "ecog", "dbs")
_CHANNEL_GAP_LABEL = "BAD_gap"
_OWN_COLUMNS = ("onset", "duration", "label", "channel", "ch_names")
# Onset, duration, label, the channels that it is about, and further values.
_Annotation = tuple[float, float, str, list[str], dict[str, Any]]


def events_with_channels(recording: "Recording") -> Iterator[tuple[dict[str, Any], str | None]]:
    """Yield (event, the channel that it marks as bad or None). Skip marks on absent channels."""
    for event in recording.events.to_dict("records"):
        channel = event.get("channel") if is_bad_mark(event["label"]) else None
        if not isinstance(channel, str):
            yield event, None
        elif channel in recording.names:
            yield event, channel


def as_raw(recording: "Recording", preload: bool) -> Any:
    import mne

    origin, fs = recording.mne_origin, recording.fs
    first = round(origin["first_sample"] * fs / origin["fs"]) if "first_sample" in origin else 0
    data, marks = _without_added_gaps(recording, list(_annotations(recording)))
    info = _info(recording, first / fs)
    if preload:
        raw = mne.io.RawArray(data := float_copy(data, "double"), info, first, verbose="error")
    else:
        raw = _lazy_raw(data, info, first)
    marks += list(_gap_annotations(recording, data, marks))
    # MNE cannot save a Raw that ends in a gap of whole buffers: it writes empty files, and fails.
    skips = [mark[:2] for mark in marks if mark[2].upper().startswith(SKIP_LABEL)]
    for start in (round(at * fs) for at, lasts in skips if round((at + lasts) * fs) >= raw.n_times):
        size = next(size for size in itertools.count(math.ceil(fs)) if start % size or not start)
        raw.buffer_size_sec = (size - 0.5) / fs  # which MNE rounds up
    onset, duration, label, names, extras = zip(*marks, strict=True) if marks else [()] * 5
    notes = mne.Annotations(onset, duration, label, ch_names=names, extras=list(extras))
    return raw.set_annotations(notes)


def _lazy_raw(samples: Any, info: Any, first: int) -> Any:
    import mne

    class LazyRaw(mne.io.BaseRaw):  # type: ignore[misc]
        def _read_segment_file(self, out: Array, rows: Any, _: int, *span: Any) -> None:
            start, stop, _, mixing = span
            block = samples[:, start - first : stop - first]
            # MNE's `mixing` takes stored numbers, which it would multiply by their calibration.
            out[:] = block[rows] if mixing is None else mixing @ (block / calibrations)[rows]
            release_pages(samples)

    calibrations = np.array([[each["cal"] * each["range"]] for each in info["chs"]])
    last = first + samples.shape[1] - 1
    return LazyRaw(info, first_samps=[first], last_samps=[last], verbose="error")


def as_epochs(recording: "Recording") -> Any:
    import mne

    n_epochs, _, length = recording.data.shape
    start, own = recording.epoch_start or 0.0, dict(recording.mne_origin.get("epochs", {}))
    if len(own.get("events", ())) != n_epochs:
        # Each epoch is named after the event that is nearest to its time zero.
        events = recording.events[recording.events["label"] != f"{TIME_ZERO}/"]
        nearest = events.iloc[np.argsort(np.abs(events["onset"].to_numpy() + start), kind="stable")]
        named = dict(
            zip(nearest.get("epoch", nearest[:0])[::-1], nearest["label"][::-1], strict=False)
        )
        labels, codes = np.unique(
            [named.get(e, "n/a") for e in range(n_epochs)], return_inverse=True
        )
        own = {
            "events": np.column_stack([length * np.arange(n_epochs), 0 * codes, codes + 1]),
            "event_id": {str(label): code for code, label in enumerate(labels, 1)},
        }
    data, info = float_copy(recording.data, "double"), _info(recording, 0)
    baseline = own.pop("baseline", None)  # the constructor would subtract it once more
    epochs = mne.EpochsArray(
        data, info, tmin=start, proj=False, on_missing="ignore", verbose="error", **own
    )
    epochs.baseline = baseline
    return epochs


def _info(recording: "Recording", first_time: float) -> Any:
    """MNE's Info for the recording, from the one that it came with if that has all channels."""
    import mne

    known = mne.io.get_channel_type_constants(include_defaults=True)
    types = ["seeg" if t == "lfp" else t if t in known else "misc" for t in recording.types]
    info, stored = mne.create_info(recording.names, recording.fs, types), recording.mne_origin
    positions = None if recording.positions is None else np.asarray(recording.positions[:])
    if set(recording.names) <= set(stored.get("info", {}).get("ch_names", ())):
        # A CTF file without compensation has None for it, which MNE cannot pick channels from.
        fields = stored["info"] | {"comps": stored["info"].get("comps") or []}
        made, info = info, mne.Info.from_json_dict(fields)
        rows = [info.ch_names.index(name) for name in recording.names]
        info = mne.pick_info(info, rows, verbose="error")
        for row, kind in enumerate(info.get_channel_types()):
            if kind != types[row]:
                info["chs"][row].update(
                    {k: made["chs"][row][k] for k in ("kind", "coil_type", "unit")}
                )
    elif positions is not None:
        electrodes = {
            name: place
            for name, kind, place in zip(recording.names, types, positions, strict=True)
            if kind in _ELECTRODES and np.isfinite(place).all()
        }
        montage = mne.channels.make_dig_montage(electrodes, coord_frame="head")
        info.set_montage(montage if electrodes else None, on_missing="ignore", verbose="error")
    for channel, place in zip(info["chs"], () if positions is None else positions, strict=False):
        channel["loc"][:3] = place if np.isfinite(place).all() else channel["loc"][:3]
    for projector in info["projs"]:
        projector["active"] = projector["active"] or projector["desc"] in recording.projectors
    info["bads"], info["line_freq"] = list(recording.bad), recording.mains
    with info._unlock():  # MNE has no public way to state filters that were applied elsewhere
        info["sfreq"], info["highpass"] = recording.fs, recording.highpass or 0.0
        info["lowpass"] = min(recording.lowpass or np.inf, recording.fs / 2)
    if date := recording.start_time:
        date = date.astimezone(UTC) if date.tzinfo else date.replace(tzinfo=UTC)
    return info.set_meas_date(date and date - timedelta(seconds=first_time))


def _annotations(recording: "Recording") -> Iterator[_Annotation]:
    for event, channel in events_with_channels(recording):
        names = event["ch_names"] if isinstance(event.get("ch_names"), tuple) else [channel]
        extras = {
            column: value
            for column, value in event.items()
            if column in recording.mne_origin.get("extras", ()) and column not in _OWN_COLUMNS
            if isinstance(value, str | int | float) and value == value
        }
        here = [str(name) for name in names if name in recording.names]
        yield event["onset"], event["duration"], event["label"], here, extras


def _without_added_gaps(
    recording: "Recording", marks: list[_Annotation]
) -> tuple[Array, list[_Annotation]]:
    """The data and annotations, without the NaN samples that `from_mne` put in at joins."""
    data, fs = recording.data, recording.fs
    gaps = np.array(recording.mne_origin.get("added", ()), int).reshape(-1, 2)
    if not len(gaps) or gaps.max() >= data.shape[1] or fs != recording.mne_origin["fs"]:
        return data, marks
    added = np.concatenate([np.arange(*gap) for gap in gaps])
    if not np.isnan(np.asarray(data)[:, added]).all():
        return data, marks
    removed = np.cumsum(np.column_stack([0 * gaps[:, 0], np.diff(gaps)]))
    lengths = {stop: (stop - start) / fs for start, stop in gaps.tolist() if stop - start > 1}
    moved = []
    for onset, duration, label, names, extras in marks:
        ends = np.array([onset, onset + duration])
        start, stop = ends - np.interp(ends * fs, gaps.ravel(), removed) / fs
        cut = lengths.get(round(onset * fs), 0) if label.lower() == "boundary" else 0
        moved.append((start, cut or max(0, stop - start), label, names, extras))
    return np.delete(data, added, axis=1), moved


def _gap_annotations(
    recording: "Recording", data: Array, told: list[_Annotation]
) -> Iterator[_Annotation]:
    """An annotation for each gap that no event marks, unless it fills a whole channel."""
    fs = recording.fs

    def untold(missing: Array, label: str, names: list[str]) -> Iterator[_Annotation]:
        for onset, duration, *_ in (mark for mark in told if mark[2:4] == (label, names)):
            missing[round(onset * fs) : round((onset + duration) * fs) + 1] = False
        for first, last in true_runs(missing).tolist():
            yield first / fs, (last - first) / fs, label, names, {}

    signals = [row for row, kind in enumerate(recording.types) if kind != "stim"] or [0]
    everywhere = np.ones(data.shape[1], bool)
    for row in signals:
        everywhere &= np.isnan(data[row])
        release_pages(data)
    yield from untold(everywhere.copy(), SKIP_LABEL, [])
    for row in signals:
        release_pages(data)
        if not (own := np.isnan(data[row])).all():
            yield from untold(own & ~everywhere, _CHANNEL_GAP_LABEL, [recording.names[row]])
