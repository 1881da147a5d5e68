"""Cutting a recording into equal pieces: one after the other, or around events."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype, real_array_like, time_series
from finn.core.memory import budget, require_memory
from finn.core.output import open_output, takes_out
from finn.core.signal import Rows, Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, DType, Precision

# A piece as read, and as converted.
_BYTES_PER_VALUE = 16
_VALUES_IN_A_CACHE = 2**17


def segment(data: ArrayLike, fs: float, duration: float, *, step: float | None = None) -> Array:
    """Cut a recording into segments of equal length, without copying it.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        A NumPy array or memory map is viewed. An HDF5 or Zarr array is loaded first.
    fs
        Sampling rate in Hz.
    duration, step
        Seconds in a segment, and from one start to the next (by default `duration`). Both are
        rounded to whole samples. What is left at the end is dropped.

    Returns
    -------
    ndarray, shape (segments, ..., samples)
        A read-only view.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import segment
    >>> segment(np.arange(7), 10, 0.3, step=0.2)
    array([[0, 1, 2],
           [2, 3, 4],
           [4, 5, 6]])
    """
    array = time_series(data)
    fs = checks.positive("fs", fs)
    length = checks.window("duration", duration, fs, array.shape[-1])
    hop = length if step is None else checks.samples("step", step, fs)
    if not isinstance(array, np.ndarray):
        n_bytes = int(np.prod(array.shape)) * array.dtype.itemsize
        require_memory(n_bytes, "Pass a memory map, or a part of the recording.")
    windows = sliding_window_view(np.asarray(array[...]), length, axis=-1)[..., ::hop, :]
    return np.moveaxis(windows, -2, 0)


@takes_out
def epochs(
    data: ArrayLike,
    fs: float,
    onsets: ArrayLike,
    start: float,
    stop: float,
    *,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Copy the stretch around each event out of a recording.

    An epoch has ``round((stop - start) * fs)`` samples, from sample
    ``round(onset * fs) + round(start * fs)`` on. So the event falls on the same sample in all.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        Of an array on disk, only the epochs are read.
    fs
        Sampling rate in Hz.
    onsets : array-like, shape (epochs,)
        The events, in seconds from the first sample and in any order. Epochs may overlap.
    start, stop
        Seconds from the event, negative before it. The sample at `stop` is not included.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, shape (epochs, ..., samples)
        One epoch for each onset, with NaN where it reaches outside the recording.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import epochs
    >>> epochs(np.arange(10), 10, [0.1, 0.5], -0.2, 0.2)
    array([[nan,  0.,  1.,  2.],
           [ 3.,  4.,  5.,  6.]])
    """
    source = Signal(time_series(data))
    fs = checks.positive("fs", fs)
    start, stop = checks.number("start", start), checks.number("stop", stop)
    length = round((stop - start) * fs)
    if length < 1:
        raise ValueError(
            f"stop must lie at least a sample, {1 / fs:g} s, after start; "
            f"got start={start:g}, stop={stop:g}."
        )
    times = _checked_onsets(onsets, fs, source.n_samples)
    firsts = (np.rint(times * fs) + round(start * fs)).clip(-length, source.n_samples).astype(int)

    dtype = compute_dtype(source.array.dtype, precision)
    rows = next(source.row_groups(source.n_rows))
    pieces = spans(length, budget(max_memory) // (_BYTES_PER_VALUE * source.n_rows))
    shape = (len(firsts), *source.row_shape, length)
    with open_output(out, shape, dtype, source, (1, *shape[1:-1], pieces[0].stop)) as target:
        one_by_one = np.arange(len(firsts))
        at_once = _VALUES_IN_A_CACHE // (source.n_rows * length)
        if source.in_memory and at_once > 1 and len(pieces) == 1 and length <= source.n_samples:
            windows = np.moveaxis(sliding_window_view(source.array, length, axis=-1), -2, 0)
            inside = firsts.clip(0, len(windows) - 1)
            for part in spans(len(firsts), at_once):
                values = windows[inside[part]].astype(dtype, copy=False)
                target.write(Rows((part, *rows.index)), 0, values)
            one_by_one = one_by_one[inside != firsts]
        for epoch, first in zip(one_by_one.tolist(), firsts[one_by_one].tolist(), strict=True):
            written = Rows((slice(epoch, epoch + 1), *rows.index))
            for piece in pieces:
                values = _read_padded(source, rows, first + piece.start, first + piece.stop, dtype)
                target.write(written, piece.start, values)
    return target.array


def _checked_onsets(onsets: ArrayLike, fs: float, n_samples: int) -> Array:
    times = np.atleast_1d(np.asarray(real_array_like(onsets, "onsets")[...]))
    if times.ndim > 1 or times.dtype == bool:
        raise ValueError(
            f"onsets must be a list of seconds, got {times.dtype} of shape {times.shape}. "
            "For MNE's events, pass (events[:, 0] - raw.first_samp) / fs."
        )
    if not times.size:
        raise ValueError("onsets is empty: there is no event to cut an epoch around.")
    if not np.isfinite(times).all():
        index = np.isfinite(times).argmin()
        raise ValueError(f"onsets must be finite, but onsets[{index}] is {times[index]}.")
    duration = n_samples / fs
    is_late = times.max() > 2 * duration and np.median(times) > 2 * duration
    if is_late and (times.min() > duration or not (times % 1).any()):
        raise ValueError(
            f"onsets must be seconds, but they reach {times.max():g} in a recording of "
            f"{duration:g} s. If they are sample numbers, divide them by fs; for MNE's events, "
            "pass (events[:, 0] - raw.first_samp) / fs."
        )
    return times.astype(float)


def _read_padded(source: Signal, rows: Rows, start: int, stop: int, dtype: DType) -> Array:
    first, last = max(start, 0), min(stop, source.n_samples)
    if (first, last) == (start, stop):
        return source.read(rows, start, stop).astype(dtype, copy=False)
    values = np.full((rows.count, stop - start), np.nan, dtype)
    if first < last:
        values[:, first - start : last - start] = source.read(rows, first, last)
    return values
