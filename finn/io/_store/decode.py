"""Building a value from a store's structure."""

import functools
import json
import math
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from finn.core.memory import require_memory
from finn.io._store.array_reader import PackedArray, Pool, StoredArray
from finn.io._store.array_writer import POOL
from finn.io._store.kinds import KINDS, plain_dtype
from finn.io._store.manifest import Manifest
from finn.io._store.results import RESULT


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
