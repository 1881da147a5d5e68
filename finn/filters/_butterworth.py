"""Butterworth filters in second-order sections."""

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Precision
from finn.core.whole_rows import transform_stretches
from finn.filters._kaiser import checked_cutoffs

# Beyond this the sections' intermediate gains swamp double precision.
_MOST_ORDER = 20


def butterworth(
    data: ArrayLike,
    fs: float,
    low: float | None,
    high: float | None,
    *,
    stop: bool = False,
    order: int = 4,
    zero_phase: bool = True,
    axis: int = -1,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Filter with a Butterworth (1930) design, stable for narrow bands at high rates too.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        Each stretch between gaps is filtered by itself. The result is held in memory.
    fs
        Sampling rate in Hz.
    low, high
        The -3 dB points of one pass, in Hz. ``low=None`` gives a low-pass and ``high=None`` a
        high-pass.
    stop
        Remove the band instead.
    order
        Of each edge, for one pass.
    zero_phase
        Run forward and backward, which squares the gain: -6 dB at the cutoffs. With False the
        filter is causal and starts from rest.
    axis, precision, workers, progress
        As in `apply_fir`. The recursion itself always runs in double precision.

    Returns
    -------
    ndarray
        With the shape and unit of `data`.

    Examples
    --------
    >>> tone = np.sin(2 * np.pi * 40 * np.arange(2000) / 1000)
    >>> print(f"{np.sqrt(2) * butterworth(tone, 1000, None, 40)[500:1500].std():.3f}")
    0.500
    """
    from scipy import signal

    source = Signal.checked(data, axis)
    fs = checks.positive("fs", fs)
    low, high = checked_cutoffs(fs, low, high, stop)
    if (order := checks.integer("order", order)) > _MOST_ORDER:
        raise ValueError(f"order can be at most {_MOST_ORDER}, got {order}; use an FIR filter.")
    if low is None or high is None:
        kind = "lowpass" if low is None else "highpass"
        sections = signal.butter(order, low or high, kind, fs=fs, output="sos")
    else:
        kind = "bandstop" if stop else "bandpass"
        sections = signal.butter(order, (low, high), kind, fs=fs, output="sos")
    # SciPy's default, which a short stretch may not have room for.
    padding = 3 * (order * (1 + (low is not None and high is not None)) + 1)

    def run(samples: Array, out: Array) -> None:
        samples = samples.astype(np.float64, copy=False)
        if zero_phase:
            out[...] = signal.sosfiltfilt(sections, samples, padlen=min(padding, out.shape[1] - 1))
        else:
            out[...] = signal.sosfilt(sections, samples)

    dtype = compute_dtype(source.array.dtype, precision)
    return transform_stretches(run, source, dtype, "Filtering", worker_count(workers), progress)
