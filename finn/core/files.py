"""Paths that users give, and writing files so that none is ever left half-written."""

import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from finn.core.errors import MissingFileError, suggestion
from finn.core.types import PathLike

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)


def as_path(name: str, value: PathLike) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {type(value).__name__}.")
    if isinstance(value, str) and _URL.match(value):  # it would become a folder named "s3:"
        raise ValueError(f"{name} must be a path on this computer, got the URL {value!r}.")
    return Path(value).expanduser()


def existing_file(name: str, value: PathLike) -> Path:
    path = as_path(name, value)
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but {name} must be a file.")
    if not path.exists():
        siblings = [item.name for item in path.parent.iterdir()] if path.parent.is_dir() else []
        raise MissingFileError(f"The file {path} does not exist.{suggestion(path.name, siblings)}")
    return path


def writable_folder(name: str, value: PathLike) -> Path:
    """Check that a folder exists and can be written to, or could be made. Nothing is made."""
    folder = as_path(name, value)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"{name} must be a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{name} must be a folder that can be written to, but {nearest} is not.")
    return folder


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose entries move into `folder` once the block has succeeded.

    Entries of the same name are replaced: all of them, or on a failure none.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".finn-partial-", dir=folder))
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        old.mkdir()
        yield new
        _swap_in(new, folder, old)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap_in(new: Path, folder: Path, old: Path) -> None:
    entries = sorted(new.iterdir())
    moves = []
    for entry in entries:
        place = folder / entry.name
        if place.exists():
            if place.is_dir() != entry.is_dir():
                kind = "folder" if place.is_dir() else "file"
                raise ValueError(f"Cannot write {place}: a {kind} of that name is in the way.")
            moves.append((place, old / entry.name))
    moves += [(entry, folder / entry.name) for entry in entries]
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


def in_any_case(folder: Path, relative: str) -> Path | None:
    """Find a path as Windows would: with either separator, and in any case if that is unique."""
    path = folder
    for part in Path(relative.replace("\\", "/")).parts:
        matches = [path / part]
        if not os.path.exists(matches[0]):  # noqa: PTH110 (Path.exists raises on a long name)
            entries = path.iterdir() if path.is_dir() else ()
            matches = [entry for entry in entries if _folded(entry.name) == _folded(part)]
        if len(matches) != 1:
            return None
        path = matches[0]
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
