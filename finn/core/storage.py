"""Where an array's values are kept, so that a result is never written over its own input."""

from pathlib import Path
from typing import Any

import numpy as np

from finn.core.arrays import is_dask
from finn.core.memory import memory_map_of


def shares_storage(target: Any, data: Any) -> bool:
    """Whether writing to `target` could change `data`."""
    place = _stored_at(target)
    for origin in _origins(data):
        if origin is target or (place is not None and place == _stored_at(origin)):
            return True
        both_numpy = isinstance(target, np.ndarray) and isinstance(origin, np.ndarray)
        if both_numpy and np.shares_memory(target, origin):
            return True
    return False


def is_stored_under(data: Any, path: Path) -> bool:
    """Whether replacing a file or folder would take `data` away."""
    places = filter(None, map(_stored_at, _origins(data)))
    return any(file.is_relative_to(path.resolve()) for file, _ in places)


def _origins(data: Any) -> list[Any]:
    """The array itself, and those that `dask.array.from_array` or `from_zarr` put behind it."""
    layers = getattr(data.dask, "layers", {}) if is_dask(data) else {}
    return [
        data,
        *(layer[key] for key, layer in layers.items() if str(key).startswith("original-")),
    ]


def _stored_at(array: Any) -> tuple[Path, object] | None:
    """The file or folder of an array on disk, and its place in there."""
    if (mapped := memory_map_of(array)) is not None:
        return (Path(mapped.filename).resolve(), mapped.offset) if mapped.filename else None
    # Zarr's own store has a root. The one from fsspec, through which Dask opens a path, has a path.
    store = getattr(array, "store", None)
    if root := getattr(store, "root", None) or getattr(store, "path", None):
        return Path(root, array.path).resolve(), None
    if (name := getattr(getattr(array, "file", None), "filename", None)) is not None:  # HDF5
        return Path(name).resolve(), array.name
    return None
