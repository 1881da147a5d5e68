"""Files that are already cut into epochs or averages. A study lays those end to end."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.io import EpochedRecording, Recording
from finn.study._options import AUTO, OPTIONS
from finn.study._signal import CUT_PADDING, Cut, StudySignal

_MOST_CONDITIONS = 20
_NO_CLEANING = {"highpass": None, "notch": None, "eyes": "keep", "bad_stretches": False}


def laid_out(recording: Recording) -> tuple[Recording, Cut]:
    """The header of the epochs in a row, with one event for each and the marks of bad stretches."""
    import pandas as pd

    epochs, fs = EpochedRecording.from_recording(recording), recording.fs
    n_epochs, n_channels, length = epochs.data.shape
    cut = Cut(round(epochs.start * fs), length, "n_averaged" in epochs.trials)
    firsts = CUT_PADDING + cut.stride * np.arange(n_epochs)
    events = epochs.trials.rename(columns={"event": "label"})
    events = events.assign(onset=(firsts - cut.first) / fs, duration=0.0, epoch=range(n_epochs))
    if len(marks := recording.bad_stretches):
        # A mark ends with its epoch.
        durations = np.minimum(marks["duration"], length / fs - marks["onset"])
        onsets = marks["onset"] + firsts[marks.get("epoch", 0)] / fs
        events = pd.concat([events, marks.assign(onset=onsets, duration=durations, label="BAD")])
    data = np.broadcast_to(0.0, (n_channels, n_epochs * cut.stride))
    return replace(recording, data=data, events=events, epoch_start=epochs.start), cut


def original_onsets(signal: StudySignal, numbers: Array) -> Array:
    """When these epochs' events lay in the recording that they were cut from. Only MNE tells."""
    origin = signal.header.mne_origin.get("epochs", {})
    if not origin.get("raw_sfreq") or len(origin["events"]) <= numbers.max(initial=0):
        return np.full(len(numbers), np.nan)
    return np.asarray(origin["events"][numbers, 0] / origin["raw_sfreq"])


def check_one_kind(files: Sequence[str], cuts: Sequence[Cut | None]) -> None:
    kinds = defaultdict(list)
    for file, cut in zip(files, cuts, strict=True):
        kinds[("averages" if cut.are_averages else "epochs") if cut else "continuous"].append(file)
    if len(kinds) > 1:
        each = "; ".join(f"{kind}: {listing(own, 3)}" for kind, own in kinds.items())
        raise ValueError(
            f"The files are of different kinds ({each}), so they cannot be treated alike. Take one "
            "kind."
        )


def chosen_for_cut_files(
    signals: Sequence[StudySignal], options: Mapping[str, Any], has_conditions: bool
) -> dict[str, Any]:
    """The defaults for such files: no cleaning, and their own span of time and events."""
    for name in (n for n in ("resample", "segment") if options[n] != OPTIONS[n].default):
        instead = "--lowpass also thins out an erp" if name == "resample" else "Use --epoch"
        raise ValueError(
            f"--{name} needs continuous recordings, but these files are cut already. {instead}."
        )
    chosen: dict[str, Any] = {n: off for n, off in _NO_CLEANING.items() if options[n] == AUTO}
    chosen["bad_channels"] = options["bad_channels"] or "marked"
    spans = {
        s.file: np.array([c.first, c.first + c.length]) / s.fs for s in signals if (c := s.cut)
    }
    start, stop = max(own[0] for own in spans.values()), min(own[1] for own in spans.values())
    slack = 1.01 / min(signal.fs for signal in signals)

    def described(files: Sequence[str]) -> str:
        return listing((f"{f} ({spans[f][0]:.4g} to {spans[f][1]:.4g} s)" for f in files), 3)

    if not options["epoch"]:
        usual = np.median(list(spans.values()), axis=0)
        if odd := [file for file, own in spans.items() if np.abs(own - usual).max() > slack]:
            raise ValueError(
                f"The epochs of {described(odd)} differ from the others in their times. Name a "
                "span that all have, with --epoch START STOP."
            )
        chosen["epoch"] = float(start), float(stop)
    for flag in ("epoch", "baseline"):
        first, last = options[flag] or (start, stop)
        if short := [
            f for f, own in spans.items() if not own[0] - slack <= first < last <= own[1] + slack
        ]:
            raise ValueError(
                f"--{flag} {first:g} {last:g} reaches beyond the epochs of {described(short)}. "
                "It is in seconds."
            )
    if not options["event"]:
        chosen["event"] = _own_events(signals, has_conditions and not options["factors"])
    return chosen


def _own_events(signals: Sequence[StudySignal], has_conditions: bool) -> dict[str, Any]:
    """Each label is a condition, unless the table has those and the labels differ by file."""
    found = [set(signal.header.events["label"]) - {"BAD"} for signal in signals]
    labels = sorted(set.union(*found))
    if has_conditions and not set.intersection(*found):
        return {"all": tuple(labels)}
    if len(labels) > _MOST_CONDITIONS:
        raise ValueError(
            f"The epochs have {len(labels)} different events: {listing(labels, 20)}. Say which "
            "make each condition, with --event NAME=LABEL,LABEL."
        )
    return {label: (label,) for label in labels}
