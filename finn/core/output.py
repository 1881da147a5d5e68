"""Where a long result goes, which is never over its own input: ``out=``, and `dry_run`."""

import functools
import gc
import json
import math
import os
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from finn.core.files import as_path, require_replaceable, staged, writable_folder
from finn.core.memory import memory_map_of, readable_size, require_memory
from finn.core.signal import Signal
from finn.core.types import DType

F = TypeVar("F", bound=Callable[..., Any])

_ZARR_CHUNK_BYTES = 2**21

_planning: ContextVar[bool] = ContextVar("planning", default=False)
_functions_with_out: set[Callable[..., Any]] = set()
# What these packages' objects refer to is what they read. Of other objects that is not known.
_WRAPPING_PACKAGES = ("dask", "xarray", "finn")
_CONTAINERS = (dict, list, tuple, functools.partial, types.MethodType, types.CellType)
_ARRAY_SUFFIXES = (".npy", ".zarr")


@dataclass(frozen=True)
class ResultPlan:
    """The `shape`, `dtype` and size (`nbytes`) of a result that has not been computed."""

    shape: tuple[int, ...]
    dtype: DType
    nbytes: int

    def __str__(self) -> str:
        return f"{self.shape} {self.dtype}, {readable_size(self.nbytes)}"


class _Planned(BaseException):
    """Carries a plan out of the function under `dry_run`, past any ``except Exception``."""


def takes_out(function: F) -> F:
    """Mark a public function that calls `open_output` before it computes anything."""
    _functions_with_out.add(function)
    return function


def dry_run(function: Callable[..., Any], *args: Any, **options: Any) -> ResultPlan:
    """Give the shape, dtype and size of a call's result, without reading data or writing a file.

    Parameters
    ----------
    function
        Any transform of finn that takes ``out=``.
    *args, **options
        The arguments of the call. They are checked as in a real one.

    Returns
    -------
    ResultPlan
        With `shape`, `dtype` and `nbytes`.

    Examples
    --------
    >>> import finn
    >>> import numpy as np
    >>> hour = np.broadcast_to(np.int16(0), (256, 108_000_000))
    >>> print(finn.dry_run(finn.filters.lowpass, hour, 30_000, 40, decimate=300))
    (256, 360000) float64, 703.1 MiB
    """
    inner = function.func if isinstance(function, functools.partial) else function
    if inner in _functions_with_out:
        token = _planning.set(True)
        try:
            function(*args, **options)
        except _Planned as planned:
            return planned.args[0]
        finally:
            _planning.reset(token)
    name = getattr(inner, "__name__", inner)
    raise TypeError(f"dry_run needs one of finn's transforms that take out=, got {name!r}.")


def announce(shape: tuple[int, ...], dtype: DType) -> None:
    """Under `dry_run`, end the call with the result's shape and dtype. Otherwise do nothing."""
    if _planning.get():
        raise _Planned(ResultPlan(shape, dtype, math.prod(shape) * dtype.itemsize))


def is_zarr_path(out: Any) -> bool:
    return isinstance(out, str | os.PathLike) and Path(out).suffix.lower() == ".zarr"


@contextmanager
def open_output(
    out: Any,
    shape: tuple[int, ...],
    dtype: DType,
    source: Signal,
    chunks: tuple[int, ...] | None = None,
) -> Iterator[Signal]:
    """Yield the signal to fill. Afterwards its `array` is what the function returns.

    A path gets its file only when the block has succeeded. Where time is the source's last axis,
    `shape` may gain or lose axes just before it. `chunks` are for a Zarr path, where it is not
    written along time.
    """
    axis = _time_axis(shape, source)
    announce(shape, dtype)
    if out is None:
        require_memory(
            math.prod(shape) * dtype.itemsize,
            "Pass out= with a .npy or .zarr path to write it to disk.",
        )
        yield Signal(np.empty(shape, dtype), axis)
    elif isinstance(out, str | os.PathLike):
        # Zarr keeps a relative path as it is, and would read NaN after a change of directory.
        path = _checked_path(as_path("out", out), source).absolute()
        create, finish, reopen = _FORMATS[path.suffix.lower()]
        with staged(path.parent) as scratch:
            chunks = chunks or chunks_along_time(
                shape, dtype, source, source.rows_stored_together()
            )
            target = Signal(create(scratch / path.name, shape, dtype, chunks), axis)
            yield target
            finish(target.array)
            target.array = None  # Windows cannot rename an open file
        target.array = reopen(path)
    else:
        array = out(shape, dtype) if callable(out) else out
        _check_array(array, shape, dtype, source)
        yield Signal(array, axis)


def _time_axis(shape: tuple[int, ...], source: Signal) -> int:
    return source.axis + len(shape) - len(source.array.shape)


def _check_array(array: Any, shape: tuple[int, ...], dtype: DType, source: Signal) -> None:
    if not all(hasattr(array, name) for name in ("shape", "dtype", "__setitem__")):
        raise TypeError(
            "out must be an array to fill, a .npy or .zarr path, or a function "
            f"(shape, dtype) -> array; got {type(array).__name__}."
        )
    if tuple(array.shape) != shape:
        raise ValueError(f"out must have shape {shape}, got {tuple(array.shape)}.")
    if np.dtype(array.dtype).kind != dtype.kind:
        raise TypeError(f"out has dtype {array.dtype}, which cannot hold the {dtype} result.")
    if isinstance(array, np.ndarray) and not array.flags.writeable:
        raise ValueError("out is read-only; pass an array that can be written to.")
    if _shares_storage(array, source.array):
        raise ValueError("out shares its storage with data, which would be lost; pass another.")


def _checked_path(path: Path, source: Signal) -> Path:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"out must end in .npy or .zarr, got {str(path)!r}.")
    writable_folder("The place of out", path.parent)
    if _is_stored_under(source.array, path):
        raise ValueError(f"out is {path}, where data is read from; choose another path.")
    replaceable = _is_zarr_array(path) if path.suffix.lower() == ".zarr" else path.is_file()
    if path.exists() and not replaceable:
        raise ValueError(f"out is {path}, which holds something other than one array; move it.")
    require_replaceable(path)
    return path


def _is_zarr_array(path: Path) -> bool:
    try:
        return bool(json.loads((path / "zarr.json").read_bytes())["node_type"] == "array")
    except (OSError, ValueError, KeyError):
        return (path / ".zarray").is_file() or (path.is_dir() and not any(path.iterdir()))


def _create_npy(path: Path, shape: tuple[int, ...], dtype: DType, _: object) -> Any:
    array = np.lib.format.open_memmap(path, "w+", dtype, shape)
    if hasattr(os, "posix_fallocate"):
        # Claim the space now: a disk that fills up under a mapped file kills the process.
        with path.open("r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array


def chunks_along_time(
    shape: tuple[int, ...], dtype: DType, source: Signal, n_rows: int
) -> tuple[int, ...]:
    """Zarr chunks that span the `n_rows` written together, so that few are written twice."""
    together = next(source.row_groups(n_rows)).shape
    rows = (*together, *shape[len(together) : -1])[: len(shape) - 1]
    axis = _time_axis(shape, source)
    length = max(1, min(shape[axis], _ZARR_CHUNK_BYTES // (math.prod(rows) * dtype.itemsize)))
    return (*rows[:axis], length, *rows[axis:])


def _create_zarr(path: Path, shape: tuple[int, ...], dtype: DType, chunks: tuple[int, ...]) -> Any:
    import zarr

    return zarr.create_array(
        path,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        compressors=None,
        fill_value=np.nan,
        config={"write_empty_chunks": True},  # so that a chunk that is missing was never written
    )


def _require_all_chunks(array: Any) -> None:
    if missing := array.nchunks - array.nchunks_initialized:
        raise ValueError(
            f"{missing} of the {array.nchunks} chunks of out did not arrive. On a cluster, out "
            "must lie in a folder that every worker shares with this computer."
        )


def _reopen_zarr(path: Path) -> Any:
    import zarr

    return zarr.open_array(path, mode="r+")


# How to create a file, finish it, and open it again.
_FORMATS: dict[str, tuple[Callable[..., Any], Callable[[Any], None], Callable[[Path], Any]]] = {
    ".npy": (_create_npy, np.memmap.flush, functools.partial(np.load, mmap_mode="r+")),
    ".zarr": (_create_zarr, _require_all_chunks, _reopen_zarr),
}


class _Place(NamedTuple):
    path: Path
    dataset: str | None = None
    """Within an HDF5 file."""
    span: range | None = None
    """The bytes of a mapped file."""

    def overlaps(self, other: "_Place") -> bool:
        if not _is_same(self.path, other.path):
            return False
        if self.span and other.span:
            return self.span.start < other.span.stop and other.span.start < self.span.stop
        return self.dataset == other.dataset


def _shares_storage(target: Any, data: Any) -> bool:
    """Whether writing to `target` could change `data`."""
    origins = list(_behind(data))
    places = set(filter(None, map(_stored_at, origins)))
    for written in _behind(target):
        if (place := _stored_at(written)) and any(map(place.overlaps, places)):
            return True
        if isinstance(written, np.ndarray) and any(
            isinstance(origin, np.ndarray) and np.shares_memory(written, origin)
            for origin in origins
        ):
            return True
    return any(origin is target for origin in origins)


def _is_stored_under(data: Any, path: Path) -> bool:
    """Whether replacing a file or folder would take `data` away."""
    if not path.exists():
        return False
    files = {place.path.resolve() for place in map(_stored_at, _behind(data)) if place}
    return any(_is_same(path, above) for file in files for above in (file, *file.parents))


def _behind(array: Any) -> Iterator[Any]:
    """Yield the array and every object that it reads from, through wrappers and Dask graphs."""
    waiting, seen = [array], {}
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item  # held, so that its id is not given out again
        yield item
        package = str(type(item).__module__).partition(".")[0]
        if package == "xarray" and hasattr(item, "variable"):  # not its coordinates and notes
            waiting.append(item.variable._data)
        elif isinstance(item, types.FunctionType):
            waiting += item.__closure__ or ()
        elif isinstance(item, _CONTAINERS) or package in _WRAPPING_PACKAGES:
            waiting += gc.get_referents(item)


def _stored_at(item: Any) -> _Place | None:
    """The file in which an array is stored, or that a path names; otherwise None."""
    if isinstance(item, Path) or (isinstance(item, str) and item.endswith(_ARRAY_SUFFIXES)):
        return _Place(Path(item))
    if (mapped := memory_map_of(item)) is not None and mapped.filename:
        span = range(mapped.offset, mapped.offset + mapped.nbytes)
        return _Place(Path(mapped.filename), span=span)
    if not hasattr(type(item), "__getitem__"):
        return None
    # Zarr's own store has a root. The one from fsspec, through which Dask opens a path, has a path.
    store = getattr(item, "store", None)
    if root := getattr(store, "root", None) or getattr(store, "path", None):
        return _Place(Path(root, item.path))
    if (name := getattr(getattr(item, "file", None), "filename", None)) is not None:  # HDF5
        return _Place(Path(name), dataset=item.name)
    return None


def _is_same(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, through links or in another letter case too."""
    with suppress(OSError, ValueError):
        one, other = first.stat(), second.stat()
        if one.st_ino:  # some network drives give every file the number 0
            return os.path.samestat(one, other)
    return first.resolve() == second.resolve()
