"""Lowering the sampling rate by any ratio."""

import functools
import math
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.blocks import LocalTransform
from finn.core.containers import unpack_epochs
from finn.core.output import takes_out
from finn.core.padding import PAD_MODES, Pad, Stretch
from finn.core.signal import Signal
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.transform import run_transform
from finn.core.types import Array, ArrayLike, DType, Precision
from finn.filters._engine import correlate, fir_transform
from finn.filters._kaiser import Edge, kaiser_taps

# As shares of the target rate.
_PASSES_TO, _STOPS_FROM = 0.4, 0.5
# Together the two stages stay within 0.1% and 60 dB.
_FILTER_DB, _INTERPOLATOR_DB = 63.0, 90.0
_FRACTIONS = 512
_OUTPUTS_PER_TASK = 2**16


@takes_out
def downsample(
    data: ArrayLike,
    fs: float | None,
    target_fs: float,
    *,
    pad: Pad = "reflect",
    axis: int = -1,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Resample to a lower rate, by any ratio, with no delay and no drift.

    The gain is 1 within 0.1% up to 0.4 of `target_fs`, and at least 60 dB down from half of it.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        In memory or on disk. A gap spreads about 23 output samples to each side, and up to 50
        when the two rates are close.
    fs, target_fs
        The present and the new sampling rate, in Hz; `fs` is None for Epochs. Equal rates give a
        copy.
    pad, axis, out, max_memory, precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, or the array-like of `out`
        ``ceil(samples * target_fs / fs)`` samples, the one at index k at ``k / target_fs`` seconds.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import downsample
    >>> tone = np.cos(2 * np.pi * 10 * np.arange(1001) / 1000)
    >>> expected = np.cos(2 * np.pi * 10 * np.arange(257) / 256)
    >>> np.allclose(downsample(tone, 1000, 256), expected, atol=1e-3)
    True
    """
    data, fs, _, _ = unpack_epochs(data, fs)
    source, target_fs = Signal.checked(data, axis), checks.positive("target_fs", target_fs)
    ratio = fs / target_fs
    is_whole = math.isclose(ratio, round(ratio), rel_tol=1e-15)
    if ratio < 1 and not is_whole:
        raise ValueError(f"target_fs can be at most fs, {fs:g} Hz; got {target_fs:g} Hz.")
    n_workers = worker_count(workers)
    edge = Edge(_PASSES_TO * target_fs, _STOPS_FROM * target_fs)
    is_copy = is_whole and round(ratio) == 1
    taps = np.ones(1) if is_copy else kaiser_taps(fs, (edge,), True, _FILTER_DB)
    dtype, mode = compute_dtype(source.array.dtype, precision), checks.choice("pad", pad, PAD_MODES)
    if is_whole:
        transform = fir_transform(taps, -(len(taps) // 2), round(ratio), mode, dtype, n_workers)
    else:
        transform = _resampler(taps, ratio, mode, dtype, n_workers)
    n_outputs = checks.rounded_up(source.n_samples / ratio)
    return run_transform(transform, source, n_outputs, out, max_memory, n_workers, progress)


def _resampler(taps: Array, ratio: float, pad: str, dtype: DType, workers: int) -> LocalTransform:
    """Filter and decimate to about twice the target rate, where a short kernel can interpolate."""
    step = max(1, int(ratio / 2))
    spacing = ratio / step
    table = _interpolator(spacing)
    reach = table.shape[1] // 2

    def between(start: int, stop: int) -> range:
        """The decimated samples behind some outputs."""
        return range(int(start * spacing) - reach + 1, int((stop - 1) * spacing) + reach + 1)

    def needs(start: int, stop: int) -> tuple[int, int]:
        middle = between(start, stop)
        return middle[0] * step - len(taps) // 2, middle[-1] * step + len(taps) // 2 + 1

    def compute(stretch: Stretch, out: Array, first: int) -> None:
        from finn.basic._interpolate import interpolate

        n_rows, n_outputs = out.shape
        middle = between(first, first + n_outputs)
        decimated = np.empty((n_rows, len(middle)), dtype)
        correlate(stretch, taps, step, decimated, workers)

        def run(task: tuple[slice, slice]) -> None:
            offset = middle[0] + reach - 1
            interpolate(
                decimated[task[0]], table, spacing, first + task[1].start, offset, out[task]
            )

        row_groups = spans(n_rows, _OUTPUTS_PER_TASK // n_outputs)
        times = spans(n_outputs, _OUTPUTS_PER_TASK)
        run_tasks(run, [(rows, time) for rows in row_groups for time in times], workers)

    return LocalTransform("Downsampling", dtype, pad, needs, compute, spacing * dtype.itemsize)


@functools.lru_cache(maxsize=16)
def _interpolator(spacing: float) -> Array:
    """(fractions + 1, taps): a Kaiser-windowed sinc for each fraction of a sample."""
    from scipy import signal, special

    # In cycles per sample. The first image of what the anti-alias filter left must go.
    passes, stops = _PASSES_TO / spacing, 1 - _STOPS_FROM / spacing
    length, beta = signal.kaiserord(_INTERPOLATOR_DB, 2 * (stops - passes))
    reach = length // 2 + 1
    distances = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]
    window = special.i0(beta * np.sqrt(1 - (distances / reach) ** 2))
    kernels = np.sinc((passes + stops) * distances) * window
    return kernels / kernels.sum(axis=1, keepdims=True)
