"""The kinds of array input, and the precision that they are computed in."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.containers import refuse_container
from finn.core.memory import require_memory
from finn.core.types import Array, ArrayLike, DType, Precision

# No rig has ten times more channels than a recording has samples, while no probe has more than
# about 400 channels to be mistaken for samples.
_MOST_CHANNELS = 400
_FEWEST_SAMPLES = 500


def real_array_like(data: ArrayLike, name: str = "data") -> Any:
    """Return an ndarray, or the argument itself when it is an array on disk. Nothing is copied."""
    array = _array_like(data, name)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def number_array_like(data: ArrayLike, name: str) -> Any:
    """As `real_array_like`, for values that may be complex too."""
    array = _array_like(data, name)
    if array.dtype.kind not in "fiubc":
        raise TypeError(f"{name} must hold complex or real numbers, got dtype {array.dtype}.")
    return array


def complex_array_like(data: ArrayLike, name: str) -> Any:
    """As `real_array_like`, for values whose phase matters."""
    array = _array_like(data, name)
    if array.dtype.kind != "c":
        raise TypeError(f"{name} must be complex, got dtype {array.dtype}, which has no phase.")
    return array


def time_series(data: ArrayLike, name: str = "data", *, axis: int = -1) -> Any:
    """As `real_array_like`, for data with samples along `axis`."""
    array = real_array_like(data, name)
    shape = tuple(array.shape)
    if not shape:
        raise ValueError(f"{name} must be an array of samples, got a single number.")
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}.")
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis={axis} does not exist in {name} of shape {shape}.")
    if axis == -1 and len(shape) > 1 and _looks_transposed(*shape[-2:]):
        raise ValueError(
            f"{name} has shape {shape}, which looks transposed: time must be the last axis. "
            f"Pass its transpose, or {name}[..., None, :] if the rows really are that short."
        )
    return array


def multichannel(data: ArrayLike, name: str = "data") -> Any:
    """As `time_series`, for (..., channels, samples) with two channels or more."""
    array = time_series(data, name)
    if len(array.shape) < 2 or array.shape[-2] < 2:
        raise ValueError(
            f"{name} must have shape (channels, samples) with at least 2 channels, "
            f"got {tuple(array.shape)}."
        )
    return array


def compute_dtype(dtype: DType, precision: Precision = None) -> DType:
    """float32 stays float32 and all else is float64, unless `precision` says otherwise."""
    checks.choice("precision", precision, (None, "single", "double"))
    single = precision == "single" if precision else (dtype.kind, dtype.itemsize) == ("f", 4)
    return np.dtype(np.float32 if single else np.float64)


def float_copy(array: Any, precision: Precision = None) -> Array:
    """Load a checked array-like into a new float array that the caller may write to."""
    dtype = compute_dtype(array.dtype, precision)
    require_memory(math.prod(array.shape) * dtype.itemsize, "Work on a part of it at a time.")
    return np.array(array[...], dtype=dtype, order="C")


def finite_mean(values: Array, axis: int) -> Array:
    """The mean that skips gaps, and is NaN, without a warning, where there is nothing else."""
    present = np.isfinite(values)
    if values.size and present.all():
        return values.mean(axis=axis, dtype=np.float64).astype(values.dtype)
    total = np.sum(values, axis=axis, where=present, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        return (total / present.sum(axis=axis)).astype(values.dtype)


def centre(windows: Array, out: Array) -> Array:
    """Write (..., time) windows less their means to `out`, and return which have no gap.

    A flat window becomes exactly 0, whatever its offset, and so does one with a gap.
    """
    exact = np.result_type(windows, out)  # the offset must go before any digits do
    with np.errstate(invalid="ignore"):
        np.subtract(windows, windows[..., :1], out=out, dtype=exact, casting="unsafe")
        means = out.mean(axis=-1, keepdims=True)
        out -= means
    whole = np.isfinite(means[..., 0])
    out[~whole] = 0
    return whole


def true_runs(mask: Array) -> Array:
    """Return (start, stop) of each run of True in a 1-D mask, as an array of shape (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def by_pattern(present: Array) -> Iterator[tuple[Array, Array | slice]]:
    """Yield (mask of channels, sample indices) for each pattern of gaps in (channels, samples)."""
    changes = np.flatnonzero((present[:, 1:] != present[:, :-1]).any(axis=0)) + 1
    runs: dict[bytes, list[slice]] = {}
    for start, stop in zip([0, *changes], [*changes, present.shape[1]], strict=True):
        runs.setdefault(present[:, start].tobytes(), []).append(slice(start, stop))
    for key, parts in runs.items():
        yield np.frombuffer(key, bool), parts[0] if len(parts) == 1 else np.r_[tuple(parts)]


def bridge_gaps(rows: Array) -> Array:
    """Cross the NaN of each row by straight lines, in place, and return where they were.

    A row that is all NaN stays so.
    """
    gaps, places = np.isnan(rows), np.arange(rows.shape[1])
    for row, own in zip(rows, gaps, strict=True):
        if own.any() and not own.all():
            row[own] = np.interp(places[own], places[~own], row[~own])
    return gaps


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunksize")


def chunks_of(array: Any) -> tuple[int, ...] | None:
    """The shape of the chunks in which an array is stored, or None if it has no regular ones."""
    chunks = getattr(array, "chunksize" if is_dask(array) else "chunks", None)
    is_regular = isinstance(chunks, tuple) and all(isinstance(size, int) for size in chunks)
    return chunks if is_regular else None


def _array_like(data: ArrayLike, name: str) -> Any:
    if not isinstance(data, np.ndarray):
        refuse_container(data, name)
    if isinstance(data._meta if is_dask(data) else data, np.ma.MaskedArray):
        data = data.astype(data.dtype if data.dtype.kind == "c" else compute_dtype(data.dtype))
        if not is_dask(data):
            return np.ma.filled(data, np.nan)
        data = data.map_blocks(np.ma.filled, np.nan, meta=np.empty((0,) * data.ndim, data.dtype))
    if is_dask(data) and np.isnan(data.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes().")
    try:
        return data if _is_lazy(data) else np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from None


def _is_lazy(data: object) -> bool:
    return (
        not isinstance(data, np.ndarray | np.generic)
        and isinstance(getattr(data, "dtype", None), np.dtype)
        and hasattr(data, "shape")
        and hasattr(data, "__getitem__")
        and not hasattr(data, "iloc")  # pandas indexes by label
    )


def _looks_transposed(rows: int, columns: int) -> bool:
    if columns == 1:
        return rows > 1
    return columns <= _MOST_CHANNELS and rows >= max(_FEWEST_SAMPLES, 10 * columns)
