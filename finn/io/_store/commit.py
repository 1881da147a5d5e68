"""Making a store appear, or change its value, in one step that a kill cannot split.

A value's files lie in a folder of their own, which the manifest names. Renaming the store, or the
manifest into it, is the one step. Whatever a killed save leaves behind, the next one removes.
"""

import os
import re
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from finn.core.files import rename

MANIFEST = "manifest.json"
DATA_FOLDER = re.compile(r"data-[0-9a-f]{16}")


def sync_folder(folder: Path) -> None:
    """Make a folder's entries last through a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked(folder: Path, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
    """Yield whether the lock is held. It ends with its process, and some file systems have none.

    The folder itself is locked: filelock needs a file, which a read-only store cannot be given.
    """
    descriptor, is_held = None, False
    try:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
                fcntl.flock(descriptor, mode if wait else mode | fcntl.LOCK_NB)
                is_held = True
        yield is_held
    finally:
        if descriptor is not None:
            os.close(descriptor)


@contextmanager
def new_value(store: Path, replace: bool) -> Iterator[Path]:
    """Yield a scratch data folder, which becomes the store's value if the block succeeds.

    The block writes the manifest beside that folder.
    """
    prefix = f".finn-saving-{zlib.crc32(os.fsencode(store.name)):08x}-"
    store.parent.mkdir(parents=True, exist_ok=True)
    place = store if replace else store.parent
    for abandoned in place.glob(f"{prefix}*"):
        with locked(abandoned, wait=False) as is_held:
            if is_held:
                shutil.rmtree(abandoned, ignore_errors=True)
    token = secrets.token_hex(8)
    draft = place / f"{prefix}{token}"
    data = draft / f"data-{token}"
    draft.mkdir()
    try:
        with locked(draft):
            data.mkdir()
            yield data
            sync_folder(data)
            sync_folder(draft)
            if replace:
                _replace_value(store, data)
            elif os.path.lexists(store):
                raise ValueError(f"{store} appeared while it was being saved, and was left alone.")
            else:
                rename(draft, store)
                sync_folder(store.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _replace_value(store: Path, data: Path) -> None:
    with locked(store):
        rename(data, store / data.name)
        sync_folder(store)
        rename(data.parent / MANIFEST, store / MANIFEST)
        sync_folder(store)
        for entry in store.iterdir():
            if DATA_FOLDER.fullmatch(entry.name) and entry.name != data.name:
                shutil.rmtree(entry, ignore_errors=True)
