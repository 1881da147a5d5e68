"""Saving and loading."""

import os
from typing import Any

from finn.core.errors import MissingFileError
from finn.core.files import as_path, naming_a_full_disk, writable_folder
from finn.core.types import PathLike
from finn.io._store.arrays import ArrayWriter
from finn.io._store.chunks import write_group
from finn.io._store.commit import locked, new_value
from finn.io._store.manifest import STRUCTURE, read_manifest, stated_manifest, write_manifest
from finn.io._store.structure import Decoder, Encoder


def save(
    value: Any,
    path: PathLike,
    *,
    overwrite: bool = False,
    allow_pickle: bool = False,
    progress: bool | None = None,
) -> None:
    """Store a value in a folder, with its arrays as Zarr and its structure as JSON.

    Arrays are written chunk by chunk and synced to the disk. If the process is killed or the disk
    fills up, `path` holds the old value or the new one, whole.

    Parameters
    ----------
    value
        Arrays (in memory, on disk or Dask's), numbers, strings, bytes, None, dates, DataFrames,
        Series and finn's results, in dicts, lists, tuples and sets up to 100 levels deep.
    path
        The folder to make.
    overwrite
        Replace the value of a store that finn wrote. Nothing else is ever replaced.
    allow_pickle
        Pickle objects of other types, instead of refusing them.
    progress
        By default a bar appears after two seconds, in a terminal or notebook.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import load, save
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "alpha"
    >>> save({"power": np.ones((2, 3), np.float32), "band": (8, 13)}, path)
    >>> load(path)["band"]
    (8, 13)
    """
    store = as_path("path", path).resolve()
    exists = os.path.lexists(store)
    if exists:
        try:
            stated_manifest(store)
        except ValueError as error:
            raise ValueError(f"{error} It exists, and overwrite=True never replaces it.") from None
        if not overwrite:
            raise ValueError(f"{store} exists; pass overwrite=True to replace its value.")
    writable_folder("path", store)
    with naming_a_full_disk(store), new_value(store, exists) as data:
        arrays = ArrayWriter(data)
        encoder = Encoder(arrays, allow_pickle)
        encoder.write(value, data / STRUCTURE)
        written = arrays.write(progress)
        write_group(data)
        write_group(data.parent)
        write_manifest(data, written, encoder.has_pickles, encoder.checksum)


def load(path: PathLike, *, lazy: bool = False, allow_pickle: bool = False) -> Any:
    """Load what `save` stored, with the same types and dtypes.

    Every chunk is checked as it is read. One that is damaged or missing gives a ValueError that
    names it.

    Parameters
    ----------
    path
        The store's folder.
    lazy
        Leave the arrays on disk, as read-only array-likes that read what is indexed. DataFrames,
        and small arrays in finn's results, are read at once.
    allow_pickle
        Load pickled objects, which can run any code. Without it, nothing in a store is run.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import load, save
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "counts"
    >>> save([np.arange(12).reshape(3, 4)], path)
    >>> (counts,) = load(path, lazy=True)
    >>> counts[1, 2:]
    array([6, 7])
    """
    store = as_path("path", path).resolve()
    if not store.exists():
        raise MissingFileError(f"The store {store} does not exist.")
    with locked(store, shared=True):
        return Decoder(read_manifest(store), lazy, allow_pickle).read()
