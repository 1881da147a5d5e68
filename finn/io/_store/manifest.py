"""The file that says what a store is, and where its value lies."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import finn
from finn.io._store.chunks import ChunkedArray, checksum, write_synced
from finn.io._store.commit import DATA_FOLDER, MANIFEST

_FORMAT = "finn-store"
_VERSION = 1
STRUCTURE = "structure.json"


@dataclass(frozen=True)
class Manifest:
    data: Path
    arrays: dict[str, Any]
    """The chunk shape and the checksums of each Zarr array, by name."""
    n_bytes: int
    has_pickles: bool
    structure_checksum: int

    def array(self, name: str, shape: tuple[int, ...] | None, dtype: Any) -> ChunkedArray:
        entry = self.arrays[name]
        shape = tuple(entry["shape"]) if shape is None else shape
        array = ChunkedArray.planned(
            self.data / name, shape, np.dtype(dtype), tuple(entry["chunks"])
        )
        array.checksums[...] = np.reshape(entry["checksums"], array.checksums.shape)
        return array

    def structure(self) -> str:
        file = self.data / STRUCTURE
        if not file.is_file():
            raise ValueError(f"The file {file} is missing: the store is damaged.")
        content = file.read_bytes()
        if checksum(content) != self.structure_checksum:
            raise ValueError(f"The file {file} is damaged: it does not match its checksum.")
        return content.decode()


def write_manifest(
    data: Path, arrays: list[ChunkedArray], has_pickles: bool, structure_checksum: int
) -> None:
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": f"finn {finn.__version__}",
        "data": data.name,
        "bytes": sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays),
        "has_pickles": has_pickles,
        "structure_checksum": structure_checksum,
        "arrays": {
            array.folder.name: {
                "shape": array.shape,
                "chunks": array.chunks,
                "checksums": array.checksums.ravel().tolist(),
            }
            for array in arrays
        },
    }
    write_synced(data.parent / MANIFEST, json.dumps(content).encode(), b"\n")


def stated_manifest(store: Path) -> dict[str, Any]:
    """The manifest's JSON, if it is that of a store that this release can read."""
    file = store / MANIFEST
    if not file.is_file():
        raise ValueError(f"{store} is not a store that finn wrote: it has no {MANIFEST}.")
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{store} is not a store that finn wrote, or its {MANIFEST} is damaged.")
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= _VERSION:
        raise ValueError(
            f"{store} has format version {version!r}, but finn {finn.__version__} reads up to "
            f"version {_VERSION}. It needs a newer finn."
        )
    return content


def read_manifest(store: Path) -> Manifest:
    content = stated_manifest(store)
    try:
        names = content["arrays"].keys()
        # No name in a store may lead out of it.
        if DATA_FOLDER.fullmatch(content["data"]) and all(name.isalnum() for name in names):
            return Manifest(
                store / content["data"],
                content["arrays"],
                int(content["bytes"]),
                content["has_pickles"],
                content["structure_checksum"],
            )
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"The file {store / MANIFEST} is damaged.")
