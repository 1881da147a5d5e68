"""A person's choice of bad channels and stretches for each file, kept between runs."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, review_bad_channels
from finn.core.errors import warn
from finn.core.files import as_path, existing_file, staged, writable_folder
from finn.electrodes.names import electrode_key, find_channel
from finn.electrodes.positions import tidy_names
from finn.io import fingerprint
from finn.study._clean.bad_channels import present_channels
from finn.study._clean.marks import ALL_CHANNELS, stretch_counts, with_gaps
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import CLEANING, SWITCH, option, switch
from finn.study._signal import Stretches, StudySignal
from finn.study._space import Status
from finn.study._words import counted

FILE_NAME = "review.json"
_FORMAT, _VERSION = "finn bad-channel review", 1
_WHY = "marked in review"

option(CLEANING, "review", False, switch, "open a dialog for each file not yet reviewed", **SWITCH)
option(
    CLEANING,
    "review_file",
    None,
    lambda name, value: str(as_path(name, value).absolute()),
    f"where decisions are kept and reused from (default: {FILE_NAME} in --out)",
    metavar="JSON",
)


def review_path(study: Study) -> Path | None:
    given = study.options["review_file"]
    return Path(given) if given else study.out and study.out / FILE_NAME


def is_reviewed(signal: StudySignal) -> bool:
    return any(each.why == _WHY for each in signal.found(Stretches))


def _check(study: Study) -> Study:
    given, asks, path = study.options["review_file"], study.options["review"], review_path(study)
    if asks and path is None:
        raise ValueError("review needs out= or review_file=, to keep the decisions in.")
    if given and asks:
        writable_folder("The place of review_file", Path(given).parent)
    elif given:
        existing_file("review_file", given)
    stored, files = _load(path) if path else {}, [signal.file for signal in study.signals]
    if given and stored and not asks and stored.keys().isdisjoint(files):
        warn(
            f"{path} holds no decision about this study's files: it names {next(iter(stored))}, "
            f"and the study {files[0]}."
        )
    return study


def _review(study: Study) -> Study:
    path = review_path(study)
    if path is None or not ((stored := _load(path)) or study.options["review"]):
        return study
    signals = []
    for signal, now in zip(study.signals, study.survey("Reviews", _fingerprint), strict=True):
        chosen, decision = None, stored.get(signal.file)
        if decision and decision["fingerprint"] == now:
            chosen = _as_stored(signal, decision, path)
        elif decision:
            warn(
                f"{signal.file}: It has changed since its review, so the decisions in {path} do "
                "not apply."
            )
        if chosen is None and study.options["review"]:
            chosen = _ask(signal, now, path)
        if chosen is not None:
            stretches = [(ALL_CHANNELS, start, stop - start) for start, stop in chosen.stretches]
            signal = with_gaps(signal, _WHY, stretches).noting(chosen)
        signals.append(signal)
    return study.with_signals(signals)


def _fingerprint(signal: StudySignal) -> str:
    return fingerprint(signal.path, signal.reading["fs"])


def _as_stored(signal: StudySignal, decision: dict[str, Any], path: Path) -> BadChannels:
    labels, role = signal.header.names, f"In {path}, the bad channel"
    places = {row: place for place, row in enumerate(signal.rows[signal.rows >= 0].tolist())}
    rows = [_row_of(name, labels, role) for name in decision["bad"]]
    bad = {places[row] for row in rows if row in places}  # the study may have dropped some
    if "stretches" not in decision:  # it was made before the dialog showed the file's marks
        bad.update(np.flatnonzero(signal.having(Status.BAD)[signal.rows >= 0]).tolist())
    stretches = tuple((start, stop) for start, stop in decision.get("stretches", ()))
    return replace(signal.found(BadChannels)[-1].with_bad(bad), stretches=stretches)


def _row_of(name: str, labels: list[str], role: str) -> int:
    """A review names a channel as the dialog did, which may be without its reference."""
    tidy, keys = tidy_names(labels), [electrode_key(label) for label in labels]
    if name in tidy:
        return tidy.index(name)
    key = electrode_key(name)
    return keys.index(key) if keys.count(key) == 1 else find_channel(name, labels, role)


def _ask(signal: StudySignal, fingerprint: str, path: Path) -> BadChannels | None:
    """None if the dialog was cancelled."""
    found = signal.found(BadChannels)[-1]
    chosen = review_bad_channels(
        found,
        present_channels(signal),
        signal.fs,
        events=signal.header.events,
        positions=signal.space.positions[signal.rows >= 0],
        title=f"Bad channels of {signal.file}",
        unit="SI",
        progress=False,
    )
    if chosen is found:
        return None
    decision = {
        "bad": [found.names[channel] for channel in chosen.bad],
        "stretches": [[float(start), float(stop)] for start, stop in chosen.stretches],
        "fingerprint": fingerprint,
    }
    _store(path, signal.file, decision)
    return chosen


def _describe(study: Study) -> str:
    if not (counts := stretch_counts(study, _WHY)):
        return ""
    sentence = f"In {counted(len(counts), 'recording')}, the bad channels were reviewed by eye"
    if any(counts):
        sentence += f", which also turned {counted(sum(counts), 'stretch')} into gaps"
    return f"{sentence}."


def _store(path: Path, file: str, decision: dict[str, Any]) -> None:
    """At once, so that an interrupted run loses no work, and beside what others have stored."""
    stored = {"format": _FORMAT, "version": _VERSION, "files": _load(path) | {file: decision}}
    with staged(path.parent) as scratch:
        text = json.dumps(stored, indent=2, ensure_ascii=False) + "\n"
        (scratch / path.name).write_text(text, encoding="utf-8")


def _load(path: Path) -> dict[str, Any]:
    def refusal(cause: str) -> ValueError:
        return ValueError(f"Cannot use the review decisions in {path}: {cause}.")

    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
    except (ValueError, OSError) as error:
        raise refusal(f"{error}. Mend the file, or move it away to review again") from None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise refusal("it holds something else. Move it away")
    if stored.get("version") != _VERSION:
        raise refusal(f"it has version {stored.get('version')!r}, not {_VERSION}. Try a later finn")
    files = stored.get("files")
    if not isinstance(files, dict):
        raise refusal("it has no 'files'")
    for file, decision in files.items():
        match decision:
            case {"bad": [*names], "fingerprint": str()} if all(isinstance(n, str) for n in names):
                if not _are_stretches(decision.get("stretches", [])):
                    raise refusal(f"the 'stretches' of {file!r} must be [start, stop] in seconds")
                continue
        raise refusal(f"{file!r} needs 'bad', a list of names, and its 'fingerprint'")
    return files


def _are_stretches(stretches: Any) -> bool:
    def is_stretch(item: Any) -> bool:
        match item:
            case [int() | float() as start, int() | float() as stop]:
                return math.isfinite(stop - start) and start <= stop
        return False

    return isinstance(stretches, list) and all(map(is_stretch, stretches))


REVIEW = Step(order=25, check=_check, apply=_review, describe=_describe)
