"""A value's structure as JSON: writing it, and building the value from it again."""

import functools
import json
import math
import os
import pickle
import reprlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.arrays import is_dask
from finn.core.memory import require_memory
from finn.io._lazy import LazyArray
from finn.io._store import kinds
from finn.io._store.arrays import POOL, ArrayWriter, PackedArray, Pool, StoredArray
from finn.io._store.chunks import checksum
from finn.io._store.kinds import KINDS, RESULT, Kind, plain_dtype, public_name
from finn.io._store.manifest import Manifest

_MAX_DEPTH = 100
# Larger integers are rounded by readers that know only doubles.
_LARGEST_PLAIN_INT = 2**53
_PIECES_AT_ONCE = 2**12
_BY_TYPE = {cls: kind for kind in kinds.KINDS for cls in kind.types}


class Encoder:
    """Streams the JSON to a file, so that a million items need no tree of their own in memory."""

    def __init__(self, arrays: ArrayWriter, allow_pickle: bool) -> None:
        self.checksum = 0
        self.has_pickles = False
        self._arrays, self._allow_pickle = arrays, allow_pickle
        self._pieces: list[str] = []
        # For each value being written: the value, the part before the current one, and its number.
        self._trail: list[list[Any]] = []
        self._open: set[int] = set()

    def write(self, value: Any, file: Path) -> None:
        with file.open("xb") as self._stream:
            self._value(value)
            self._flush()
            self._stream.flush()
            os.fsync(self._stream.fileno())

    def _flush(self) -> None:
        content = "".join(self._pieces).encode()
        self._pieces.clear()
        self.checksum = checksum(content, self.checksum)
        self._stream.write(content)

    def _value(self, value: Any) -> None:
        cls = type(value)
        if (cls is int and abs(value) <= _LARGEST_PLAIN_INT) or (
            cls is float and math.isfinite(value)
        ):
            self._pieces.append(repr(value))
        elif cls is str or cls is bool or value is None:
            self._pieces.append(json.dumps(value))
        elif cls is list:
            self._parts(value, value)
        elif _is_plain_array(value):
            self._array(value)
        elif kind := _kind_of(value):
            self._tagged(kind.tag, value, kind.parts(value))
        else:
            self._tagged("pickle", value, [self._pickled(value)])

    def _array(self, array: Any) -> None:
        if is_dask(array) and np.isnan(array.shape).any():
            raise ValueError(
                f"{self._where()} has chunks of unknown size; call its compute_chunk_sizes()."
            )
        tag, place = self._arrays.place(array, self._where)
        shape = [int(size) for size in array.shape]
        if array.dtype.names is None:  # the usual case, and twice as fast
            self._pieces.append(f'{{"{tag}":[{place},"{array.dtype.str}",{shape}]}}')
        else:
            self._tagged(tag, array, [place, kinds.dtype_spelling(array.dtype), shape])

    def _tagged(self, tag: str, value: Any, parts: Iterable[Any]) -> None:
        self._pieces.append(f'{{"{tag}":')
        self._parts(value, parts)
        self._pieces.append("}")

    def _parts(self, value: Any, parts: Iterable[Any]) -> None:
        if id(value) in self._open:
            raise ValueError(f"{self._where()} contains itself, and a cycle cannot be saved.")
        if len(self._trail) >= _MAX_DEPTH:
            raise ValueError(f"value is nested too deep: the limit is {_MAX_DEPTH} levels.")
        step = [value, None, 0]
        self._open.add(id(value))
        self._trail.append(step)
        self._pieces.append("[")
        for step[2], part in enumerate(parts):
            if step[2]:
                self._pieces.append(",")
            self._value(part)
            step[1] = part
            if len(self._pieces) > _PIECES_AT_ONCE:
                self._flush()
        self._pieces.append("]")
        self._trail.pop()
        self._open.remove(id(value))

    def _pickled(self, value: Any) -> bytes:
        what = f"{self._where()} is of type {type(value).__qualname__}"
        if not self._allow_pickle:
            raise TypeError(
                f"{what}, which cannot be stored as plain data. Convert it, or pass "
                "allow_pickle=True to both save and load."
            )
        self.has_pickles = True
        try:
            return pickle.dumps(value, protocol=5)
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
            raise TypeError(f"{what}, which cannot be pickled: {error}.") from error

    def _where(self) -> str:
        """The part that is being written, as a Python expression such as ``value[2].freqs``."""
        text = "value"
        for container, previous, number in self._trail:
            if isinstance(container, list | tuple):
                text += f"[{number}]"
            elif isinstance(container, dict) and number % 2:
                text += f"[{reprlib.repr(previous)}]"
            elif _kind_of(container) is RESULT:
                text += f".{previous}"
            else:
                return f"a part of {text}"
        return text


def _is_plain_array(value: Any) -> bool:
    """An array of numbers or text: NumPy's, or a lazy one, as HDF5, Zarr, Dask or finn give it."""
    if type(value) not in (np.ndarray, np.memmap):
        is_lazy = (
            isinstance(value, LazyArray) or _library(value) in ("h5py", "zarr") or is_dask(value)
        )
        if not is_lazy or not isinstance(getattr(value, "dtype", None), np.dtype):
            return False
    return not value.dtype.hasobject


def _library(value: Any) -> str:
    return str(type(value).__module__).partition(".")[0]


def _kind_of(value: Any) -> Kind | None:
    cls: type = type(value)
    if cls in _BY_TYPE:
        return _BY_TYPE[cls]
    if isinstance(value, np.generic) and _library(value) == "numpy":
        return None if value.dtype.hasobject else kinds.SCALAR
    if isinstance(value, np.dtype):
        return kinds.DTYPE
    if cls is np.ndarray and value.dtype in (object, np.dtypes.StringDType()):
        return kinds.OBJECTS
    if _library(value) == "pandas":
        return _pandas_kinds().get(cls)
    return RESULT if public_name(cls) else None


@functools.cache
def _pandas_kinds() -> dict[type, Kind]:
    from finn.io._store import frames

    return {cls: kind for kind in frames.KINDS for cls in kind.types}


class Decoder:
    """Builds each part as soon as it is parsed, so that no tree of the JSON is ever held."""

    def __init__(self, manifest: Manifest, lazy: bool, allow_pickle: bool) -> None:
        self._manifest, self._lazy, self._allow_pickle = manifest, lazy, allow_pickle
        self._builders: dict[str, Callable[..., Any]] = {
            **{kind.tag: kind.build for kind in (*KINDS, RESULT)},
            "array": self._array,
            POOL: self._packed,
            "pickle": self._unpickled,
        }

    def read(self) -> Any:
        if self._manifest.has_pickles:
            self._require_consent()
        if not self._lazy:
            require_memory(self._manifest.n_bytes, "Pass lazy=True.")
        structure = self._manifest.structure()
        try:
            return json.loads(structure, object_pairs_hook=self._node)
        except (AttributeError, LookupError, RecursionError, TypeError) as error:
            raise ValueError(
                f"Cannot build the value in {self._manifest.data.parent}: {error!r}."
            ) from error

    def _node(self, pairs: list[tuple[str, Any]]) -> Any:
        ((tag, parts),) = pairs
        if tag.startswith("pd.") and tag not in self._builders:
            from finn.io._store import frames

            self._builders |= {kind.tag: kind.build for kind in frames.KINDS}
        if tag not in self._builders:
            raise ValueError(f"The store holds a {tag!r}, which is unknown. It needs a newer finn.")
        return self._builders[tag](*parts)

    def _array(self, number: int, spelling: Any, shape: list[int]) -> Any:
        array = StoredArray(self._manifest.array(str(number), tuple(shape), plain_dtype(spelling)))
        if self._lazy and shape:
            return array
        whole = np.empty(shape, array.dtype)
        array.fill(whole, list(map(range, shape)))
        return whole

    def _packed(self, offset: int, spelling: Any, shape: list[int]) -> Any:
        dtype = plain_dtype(spelling)
        is_empty = not math.prod(shape) * dtype.itemsize
        if self._lazy and shape and not is_empty:
            return PackedArray(self._pool, offset, tuple(shape), dtype)
        array = np.empty(shape, dtype)
        if not is_empty:
            self._pool.read(offset, array)
        return array

    @functools.cached_property
    def _pool(self) -> Pool:
        return Pool(self._manifest.array(POOL, None, np.uint8))

    def _unpickled(self, content: bytes) -> Any:
        self._require_consent()
        return pickle.loads(content)

    def _require_consent(self) -> None:
        if not self._allow_pickle:
            raise ValueError(
                f"{self._manifest.data.parent} holds pickled objects, which can run any code when "
                "they are loaded. Pass allow_pickle=True if you trust it."
            )
