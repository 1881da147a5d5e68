"""Finished work, kept under a digest of all that it depends on.

Several studies may share one folder. It is only a cache: an entry that is damaged, or was made by
other code, is computed again.
"""

import dataclasses
import functools
import hashlib
import io
import os
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import finn
from finn.core.files import naming_a_full_disk

DEFAULT_FOLDER = ".finn-finished"
MOST_UNUSED_BYTES = 2**30
_LIBRARIES = ("numpy", "scipy", "mne", "numba", "pyfftw", "pandas", "h5py", "neo", "pyxdf")
_MARK = b"finn cache\n"
_ENTRY, _RUN = re.compile(r"[0-9a-f]{40}\.finn"), "finn-run-*.lock"
_NUMPY_PARTS = ("_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar")


class Cache:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._in_use: set[str] = set()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Tell other runs that this one uses the folder, and tidy it after a run that succeeds."""
        if self.folder is None:
            yield
            return
        from filelock import FileLock

        self.folder.mkdir(parents=True, exist_ok=True)
        sign = self.folder / _RUN.replace("*", os.urandom(8).hex())
        try:
            with FileLock(sign):
                yield
        finally:
            sign.unlink(missing_ok=True)
        self._tidy(self.folder)

    def key(self, *causes: Any) -> str | None:
        return None if self.folder is None else f"{digest(code_digest(), *causes)}.finn"

    def get(self, key: str | None) -> Any:
        if self.folder is None or key is None:
            return None
        with suppress(OSError, pickle.UnpicklingError):
            stored = memoryview((self.folder / key).read_bytes())[len(_MARK) :]
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                self._in_use.add(key)
                return _DataOnly(io.BytesIO(stored[32:])).load()
        return None

    def put(self, key: str | None, value: Any) -> None:
        """The checksum tells a half-written entry, so there is no need to wait for the disk."""
        if self.folder is None or key is None:
            return
        content = pickle.dumps(value, protocol=5)
        with naming_a_full_disk(self.folder), (self.folder / key).open("wb") as file:
            file.writelines([_MARK, hashlib.sha256(content).digest(), content])
        self._in_use.add(key)

    def _tidy(self, folder: Path) -> None:
        """Delete the oldest entries that this run did not use, unless another run is at work."""
        if any(map(_is_running, list(folder.glob(_RUN)))):
            return
        paths = [p for p in folder.iterdir() if _ENTRY.fullmatch(p.name)]
        with suppress(OSError):  # as when two runs end at once
            unused = [(p.stat(), p) for p in paths if p.name not in self._in_use]
            total = 0
            for about, path in sorted(unused, key=lambda each: -each[0].st_mtime):
                total += about.st_size
                if total > MOST_UNUSED_BYTES and _is_entry(path):
                    path.unlink()


def _is_entry(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def _is_running(sign: Path) -> bool:
    """The lock ends with its process, so the sign of a run that was killed can be removed."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(sign, timeout=0):
            pass
    except (Timeout, OSError):
        return True
    sign.unlink(missing_ok=True)
    return False


@functools.cache
def code_digest() -> str:
    """Of finn's source and its libraries' versions, so that a mended fault leaves no old number."""
    versions = []
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append((name, metadata.version(name)))
    code = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(finn.__file__).parent.rglob("*.py")):
        code.update(path.read_bytes())
    return code.hexdigest()


class _DataOnly(pickle.Unpickler):
    """A results folder may come from someone else, so its cache must not be able to run code."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _NUMPY_PARTS:
            return super().find_class(module, name)
        if package == "finn" and not module.endswith("__main__") and name.isidentifier():
            found = super().find_class(module, name)
            if dataclasses.is_dataclass(found):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not data.")


def digest(*causes: Any) -> str:
    """A key for nested dataclasses, partial functions, arrays and plain values.

    A dataclass's fields that are not compared do not count.
    """
    found = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype != object:
            found.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif dataclasses.is_dataclass(value):
            fields = [field.name for field in dataclasses.fields(value) if field.compare]
            add([type(value).__qualname__, *(getattr(value, name) for name in fields)])
        elif isinstance(value, functools.partial):
            add([value.func, value.args, value.keywords])
        elif isinstance(value, Mapping):
            add(list(value.items()))
        elif isinstance(value, list | tuple | np.ndarray):
            found.update(f"[{len(value)}".encode())
            for item in value:
                add(item)
        elif hasattr(value, "__qualname__"):
            found.update(f"{value.__module__}.{value.__qualname__},".encode())
        else:
            found.update(f"{value!r},".encode())

    add(causes)
    return found.hexdigest()[:40]
