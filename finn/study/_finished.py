"""The outcomes of finished recordings, kept so that a study can resume.

They are only a cache: one that is damaged, or was made by other code, is computed again.
"""

import dataclasses
import functools
import hashlib
import json
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import finn
from finn.io import Recording, load, save

FOLDER = ".finn-finished"
_KEY = re.compile(r"[0-9a-f]{64}")


class Outcome(NamedTuple):
    values: Any
    """(segments, channels), or None if the file is left out."""
    status: Any
    bad: list[tuple[str, str, bool]]
    """Each bad channel's name, its reasons, and whether it was restored."""
    left_out: str | None
    warnings: list[str]
    reviewed: bool


class Finished:
    """With `out=None` nothing is kept."""

    def __init__(self, out: Path | None) -> None:
        self._folder = out and out / FOLDER
        self._in_use: set[str] = set()

    def key(self, *causes: object) -> str:
        text = json.dumps([_code(), *causes], default=_plain, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def get(self, key: str) -> Outcome | None:
        if self._folder is None or not (self._folder / key).exists():
            return None
        try:
            outcome = Outcome(**load(self._folder / key))
        except (ValueError, TypeError, OSError):
            return None
        self._in_use.add(key)
        return outcome

    def put(self, key: str, outcome: Outcome) -> None:
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(self._folder / key, ignore_errors=True)
            save(outcome._asdict(), self._folder / key, progress=False)
            self._in_use.add(key)

    def forget_the_rest(self) -> None:
        """Delete the outcomes of earlier files and settings."""
        for path in self._folder.glob("*") if self._folder else ():
            if _KEY.fullmatch(path.name) and path.name not in self._in_use:
                shutil.rmtree(path, ignore_errors=True)


def recording_stamps(paths: Sequence[Path], headers: Sequence[Recording]) -> list[object]:
    """For each recording, something that changes when any of its files does."""
    by_stem = functools.cache(_files_by_stem)
    stamps: list[object] = []
    for path, header in zip(paths, headers, strict=True):
        named = {path.absolute(), header.data._file or path.absolute()}
        files = named.union(*(by_stem(file.parent)[file.name.partition(".")[0]] for file in named))
        times = {str(file): _stamp(file) for file in files}
        stamps.append([str(path.absolute()), times, header.data.shape, header.events.to_csv()])
    return stamps


def _files_by_stem(folder: Path) -> dict[str, set[Path]]:
    """A recording's other files share its stem. The parts of a split FIF file add a number."""
    found = defaultdict(set)
    for path in folder.iterdir():
        if path.is_file():
            stem = path.name.partition(".")[0]
            found[stem].add(path)
            if ".fif" in path.name.lower():
                found[re.sub(r"-\d+$", "", stem)].add(path)
                found[re.sub(r"split-\d+", "split-01", stem)].add(path)
    return found


def _stamp(file: Path) -> tuple[int, ...]:
    about = file.stat()
    return about.st_size, about.st_mtime_ns, about.st_ctime_ns  # a copy can keep the mtime


@functools.cache
def _code() -> str:
    """A mended estimator must not leave its old numbers in use, even under the same version."""
    digest = hashlib.sha256()
    for path in sorted(Path(finn.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dataclasses.asdict(value)
