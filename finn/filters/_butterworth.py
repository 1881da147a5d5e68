"""Butterworth filters in second-order sections."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.output import takes_out
from finn.core.signal import Signal
from finn.core.threads import spans, worker_count
from finn.core.transform import LONGEST_HELD, Reader, RowTransform, run_on_rows
from finn.core.types import Array, ArrayLike, Precision
from finn.filters._kaiser import checked_cutoffs

# Beyond this the sections' intermediate gains swamp double precision.
_MOST_ORDER = 20
_SAMPLES_AT_ONCE = 2**16
_FORGOTTEN = 1e-18  # by how much the slowest pole has decayed


@takes_out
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
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Filter with a Butterworth (1930) design, stable for narrow bands at high rates too.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        Each stretch between gaps is filtered by itself. In memory or on disk.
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
    max_memory
        Bytes of input and output held at once, 128 MiB by default. Rows that need twice that,
        and have over a million samples, are filtered in pieces. That changes nothing but rounding.
    axis, out, precision, workers, progress
        As in `apply_fir`. The recursion itself always runs in double precision.

    Returns
    -------
    ndarray, or the array-like of `out`
        With the shape and unit of `data`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import butterworth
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
    sections, at_rest = _design(order, fs, low, high, bool(stop))
    # SciPy's default, which a short stretch may not have room for.
    padding = 3 * (order * (1 + (low is not None and high is not None)) + 1)

    def sweep(line: Array, level: Array) -> None:
        """Filter (rows, time) in place, as if each row had always been at its `level`."""
        state = at_rest * level
        for part in spans(line.shape[1], _SAMPLES_AT_ONCE):
            line[:, part], state = signal.sosfilt(sections, line[:, part], zi=state)

    def run(samples: Array, values: Array) -> None:
        """The numbers of SciPy's sosfiltfilt and sosfilt, from one copy of the samples."""
        n = samples.shape[1]
        edge = min(padding, n - 1) if zero_phase else 0
        line = np.empty((len(samples), n + 2 * edge))
        inner = line[:, edge : edge + n]
        inner[...] = samples
        if zero_phase:
            line[:, :edge] = 2 * inner[:, :1] - inner[:, edge:0:-1]
            line[:, edge + n :] = 2 * inner[:, -1:] - inner[:, -2 : -edge - 2 : -1]
            sweep(line, line[:, :1])
            sweep(line[:, ::-1], line[:, -1:])
        else:
            sweep(line, np.zeros((len(line), 1)))
        values[...] = inner

    def stream(read: Reader, first: int, last: int) -> Iterator[Array]:
        """A long stretch in pieces, each with as much around it as the filter remembers."""
        slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
        memory = padding + math.ceil(
            math.log(_FORGOTTEN) / math.log(np.clip(slowest, 0.5, 1 - 1e-12))
        )
        for start in range(first, last, length := max(LONGEST_HELD, 4 * memory)):
            before = min(memory, start - first)
            samples = read(start - before, min(start + length + memory, last))
            run(samples, values := np.empty(samples.shape, dtype))
            yield values[:, before : before + length]

    dtype = compute_dtype(source.array.dtype, precision)
    transform = RowTransform("Filtering", dtype, run, 8, stream)
    return run_on_rows(transform, source, out, max_memory, worker_count(workers), progress)


@functools.lru_cache(maxsize=32)
def _design(
    order: int, fs: float, low: float | None, high: float | None, stop: bool
) -> tuple[Array, Array]:
    """The sections, and their state under a constant input of 1."""
    from scipy import signal

    if low is None or high is None:
        kind = "lowpass" if low is None else "highpass"
        sections = signal.butter(order, low or high, kind, fs=fs, output="sos")
    else:
        kind = "bandstop" if stop else "bandpass"
        sections = signal.butter(order, (low, high), kind, fs=fs, output="sos")
    return sections, signal.sosfilt_zi(sections)[:, None, :]
