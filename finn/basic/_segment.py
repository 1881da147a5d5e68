"""Cutting a recording into equal pieces."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import time_series
from finn.core.memory import require_memory
from finn.core.types import Array, ArrayLike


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
