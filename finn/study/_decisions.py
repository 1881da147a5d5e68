"""A person's choice of bad channels for each file of a study, kept between runs."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, review_bad_channels
from finn.artifacts._verdict import with_bad
from finn.core.errors import warn
from finn.core.files import as_path, existing_file, staged, writable_folder
from finn.core.types import Array, PathLike
from finn.electrodes.names import channel_keys, find_channel

_FILE_NAME = "review.json"
_FORMAT, _VERSION = "finn bad-channel review", 1
_SAMPLES_IN_A_FINGERPRINT = 1000


class Decisions:
    """The decisions stored at `path`. With `asks`, files that have none get the dialog."""

    def __init__(self, path: Path | None, asks: bool, stored: dict[str, Any] | None = None) -> None:
        self._path, self.asks = path, asks
        self.stored = (_load(path) if path else {}) if stored is None else stored
        self.reviewed: list[str] = []
        """The files whose bad channels a person chose."""

    def of(self, file: str) -> "Decisions":
        """Those about one file, to send along with it."""
        own = {file: self.stored[file]} if file in self.stored else {}
        return Decisions(self._path, self.asks, own)

    def reload(self) -> None:
        self.stored = _load(self._path) if self._path else {}

    def apply(
        self, file: str, found: BadChannels, data: Array, fs: float, positions: Array
    ) -> BadChannels:
        """The verdict on one file: as stored, as chosen now, or else `found`."""
        fingerprint = _fingerprint(data, found)
        if stored := self.stored.get(file):
            if stored["fingerprint"] == fingerprint:
                role = f"In {self._path}, the bad channel"
                self.reviewed.append(file)
                return with_bad(found, {find_channel(n, found.names, role) for n in stored["bad"]})
            warn(f"It has changed since its review, so the decisions in {self._path} do not apply.")
        if not (self.asks and self._path):
            return found
        title = f"Bad channels of {file}"
        chosen = review_bad_channels(
            found, data, fs, positions=positions, title=title, progress=False
        )
        if chosen is not found:
            self.reviewed.append(file)
            _store(
                self._path,
                file,
                {"bad": [found.names[c] for c in chosen.bad], "fingerprint": fingerprint},
            )
        return chosen


def study_decisions(review: bool, review_file: PathLike | None, out: Path | None) -> Decisions:
    """Resolve the arguments of `run_study`."""
    if review_file is None:
        if review and out is None:
            raise ValueError("review needs out= or review_file=, to keep the decisions in.")
        return Decisions(out and out / _FILE_NAME, review)
    if not review:
        return Decisions(existing_file("review_file", review_file), asks=False)
    path = as_path("review_file", review_file)
    writable_folder("The place of review_file", path.parent)
    return Decisions(path, asks=True)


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
                continue
        raise refusal(f"{file!r} needs 'bad', a list of names, and its 'fingerprint'")
    return files


def _fingerprint(data: Array, found: BadChannels) -> str:
    """Tells a recording from another of the same name, whatever the order of its channels."""
    keys = channel_keys(found.names)
    order = sorted(range(len(keys)), key=keys.__getitem__)
    sample = data[:, :: max(1, data.shape[1] // _SAMPLES_IN_A_FINGERPRINT)][order]
    return hashlib.sha256(np.nan_to_num(sample).astype("<f4").tobytes()).hexdigest()[:16]
