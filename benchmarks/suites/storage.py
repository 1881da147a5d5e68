"""Rows for finn.io.save and load.

Every save ends with its data on the disk: the peers' files are synced, as finn's are. Loads read
from the page cache.
"""

import functools
import itertools
import os
import pickle
import shutil
from pathlib import Path

import numpy as np

from benchmarks.rows import Contender, Row

GIB = 2**30
N_SMALL = 100_000
# Within twice the time of np.save and an fsync.
GOAL = 0.5


def counting(shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


def one_array(count):
    return counting((64, count // 64))


def strided_view(count):
    """The transpose of interleaved channels, without the last."""
    return counting((count // 64, 65))[:, :64].T


def small_arrays(count):
    return list(counting((N_SMALL, count // N_SMALL)))


def synced(write):
    def save(value, path):
        with path.open("wb") as file:
            write(value, file)
            file.flush()
            os.fsync(file.fileno())

    return save


def finn_calls():
    from finn.io import load, save

    return save, load


def npy_calls():
    """Small arrays are stacked beforehand, so this is the speed of the disk."""
    return synced(lambda value, file: np.save(file, value)), np.load


def pickle_calls():
    def load(path):
        with path.open("rb") as file:
            return pickle.load(file)

    return synced(lambda value, file: pickle.dump(value, file, protocol=5)), load


def joblib_calls():
    import joblib

    return synced(joblib.dump), joblib.load


def npz_calls():
    def write(value, file):
        np.savez(file, *(value if isinstance(value, list) else [value]))

    def load(path):
        with np.load(path) as archive:
            arrays = list(archive.values())
        return arrays if len(arrays) > 1 else arrays[0]

    return synced(write), load


CALLS = {
    "finn": finn_calls,
    "np.save": npy_calls,
    "pickle": pickle_calls,
    "joblib": joblib_calls,
    "np.savez": npz_calls,
}


def prepared(name, make, folder):
    """The contender's calls and value, and a folder without the files of the one before."""
    value = make()
    if name == "np.save" and isinstance(value, list):
        value = value[0].base.reshape(len(value), -1)
    place = folder / "stored"
    shutil.rmtree(place, ignore_errors=True)
    place.mkdir()
    os.sync()
    return *CALLS[name](), value, place


def sample(value):
    return np.array([row[:: len(row) // 7] for row in value[:: len(value) // 60]])


def save_row(title, make) -> Row:
    def contender(name):
        def prepare(folder: Path):
            save, load, value, place = prepared(name, make, folder)
            paths = (place / str(number) for number in itertools.count())

            def call():
                save(value, path := next(paths))
                return lambda: load(path)

            return call

        return Contender(name, prepare, GOAL if name == "np.save" else None)

    contenders = [contender(name) for name in CALLS]
    return Row(f"save {title}", contenders, lambda load: sample(load()), tolerance=0, calls=1)


def load_row(title, make) -> Row:
    def contender(name):
        def prepare(folder: Path):
            save, load, value, place = prepared(name, make, folder)
            save(value, place / "value")
            return lambda: load(place / "value")

        return Contender(name, prepare)

    return Row(f"load {title}", [contender(name) for name in CALLS], sample, tolerance=0, calls=1)


VALUES = {
    "array": ("one array", one_array),
    "view": ("a transposed, strided view", strided_view),
    "small": (f"{N_SMALL:,} arrays", small_arrays),
}
ROWS = {
    f"{action}-{name}-{gib}g": row(f"{gib} GiB as {title}", functools.partial(make, gib * GIB // 8))
    for gib in (1, 4)
    for action, row in (("save", save_row), ("load", load_row))
    for name, (title, make) in VALUES.items()
    if (action, name) != ("load", "view")  # it is stored as one array
}
