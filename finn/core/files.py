"""Paths that users give, and writing files so that none is ever left half-written."""

import errno
import os
import re
import shutil
import sys
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from finn.core.errors import MissingFileError, suggestion, warn
from finn.core.types import PathLike

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_PARTIAL, _LOCK = ".finn-partial-", ".finn-lock"
_RENAME_PAUSES = (0.05, 0.2, 0.75)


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


class DiskFullError(OSError):
    """A full disk. Its message names the folder, which the system's own error does not."""


@contextmanager
def naming_a_full_disk(folder: Path) -> Iterator[None]:
    """Raise a DiskFullError that names `folder` if the block runs out of disk space."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or isinstance(error, DiskFullError):
            raise
        message = f"No space is left for {folder}. Free some on its disk, or choose another folder."
        raise DiskFullError(error.errno, message) from error


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose entries move into `folder` once the block has succeeded.

    Entries of the same name are replaced: all of them, or on a failure none.
    """
    # Not mkdtemp: on Windows its mode, 0o700, is an access list that the results would inherit.
    scratch = folder / f"{_PARTIAL}{os.urandom(6).hex()}"
    new, old = scratch / "new", scratch / "old"
    try:
        with naming_a_full_disk(folder):
            folder.mkdir(parents=True, exist_ok=True)
            new.mkdir(parents=True)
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
            rename(source, destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


def rename(source: Path, destination: Path) -> None:
    """Rename a file or folder, trying again on Windows while a virus scanner has it open."""
    if sys.platform != "win32":
        source.replace(destination)
        return
    for pause in (*_RENAME_PAUSES, 0):
        with suppress(PermissionError):
            source.replace(destination)
            return
        time.sleep(pause)
    raise PermissionError(
        f"{source} is in use, or is protected. Close it in other programs, and delete any earlier "
        "result that still reads from it (del result); or choose another name."
    )


def require_replaceable(path: Path) -> None:
    """Raise a PermissionError before the work starts, if Windows has the file locked."""
    if sys.platform == "win32" and path.is_file():
        rename(path, path)


@contextmanager
def held_folder(folder: Path) -> Iterator[None]:
    """Create and lock an output folder, and delete what killed runs left half-written in it.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _LOCK, blocking=False, thread_local=False)
    try:
        with naming_a_full_disk(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        warn(f"The drive of {folder} has no locks, so start only one run at a time there.")
    try:
        for leftover in list(folder.rglob(f"{_PARTIAL}*")):
            if not _is_held_below(folder, leftover):
                shutil.rmtree(leftover, ignore_errors=True)
        yield
    finally:
        with suppress(OSError):  # Windows refuses, but there the release removes the file
            (folder / _LOCK).unlink()
        lock.release()


def _is_held_below(folder: Path, path: Path) -> bool:
    """Whether `path` lies in a subfolder that another run has locked."""
    return any((folder / inner / _LOCK).exists() for inner in path.relative_to(folder).parents[:-1])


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
