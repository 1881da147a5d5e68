"""Applying FIR taps to a signal of any length."""

from typing import Any

from finn.core import checks
from finn.core.arrays import compute_dtype
from finn.core.blocks import LocalTransform
from finn.core.errors import warn
from finn.core.output import takes_out
from finn.core.padding import PAD_MODES, Pad
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.transform import run_transform
from finn.core.types import ArrayLike, Precision
from finn.filters._engine import correlate
from finn.filters._taps import checked_taps, has_linear_phase


@takes_out
def apply_fir(
    data: ArrayLike,
    taps: ArrayLike,
    *,
    decimate: int = 1,
    pad: Pad = "reflect",
    zero_phase: bool = True,
    axis: int = -1,
    start: int | None = None,
    stop: int | None = None,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Filter, remove the delay and decimate, in one pass.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. NaN or infinity marks a gap: outputs that the taps reach from it
        are NaN, and no others change.
    taps : array-like, shape (n_taps,)
        The impulse response. It may be longer than the signal.
    decimate
        Give ``result[..., ::decimate]``, without computing the rest. The taps must remove what
        would alias.
    pad
        What lies beyond the ends: the mirror image (as `numpy.pad`), zeros, the end value, or
        the other end.
    zero_phase
        Shift the result back by the filter's delay; this needs an odd number of taps. With False
        the filter is causal and starts from rest, whatever `pad` is.
    axis
        The time axis.
    start, stop
        The input samples to give results for, as in a slice. Samples outside them still feed the
        filter.
    out
        An array-like to fill, a ``.npy`` or ``.zarr`` path, or a function
        ``(shape, dtype) -> array-like``.
    max_memory
        Bytes of input and output held at once, 128 MiB by default. A block is never shorter than
        twice the taps.
    precision
        ``"single"`` or ``"double"``. By default float32 stays float32 and all else is float64.
    workers
        Threads; by default one for each core. The result does not depend on it.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    ndarray, the array-like of `out`, or for a Dask array a lazy one
        In the unit of `data`, with ``ceil((stop - start) / decimate)`` samples along `axis`.

    Examples
    --------
    >>> apply_fir([0, 0, 4, 0, 0], [0.25, 0.5, 0.25], pad="zeros").round(9) + 0
    array([0., 1., 2., 1., 0.])
    """
    source = Signal.checked(data, axis)
    weights = checked_taps(taps)[::-1]
    step = checks.integer("decimate", decimate)
    checks.choice("pad", pad, PAD_MODES)
    dtype = compute_dtype(source.array.dtype, precision)
    n_workers = worker_count(workers)
    first, last = _sample_range(start, stop, source.n_samples)
    if zero_phase and len(weights) % 2 == 0:
        raise ValueError(
            f"taps has an even length, {len(weights)}, so its delay is not a whole number of "
            "samples and cannot be removed. Use an odd length, or zero_phase=False."
        )
    if zero_phase and not has_linear_phase(weights):
        warn(
            "taps are not symmetric, so zero_phase=True centres them but leaves a phase shift. "
            "Pass zero_phase=False for the causal result."
        )

    origin = first - (len(weights) // 2 if zero_phase else len(weights) - 1)
    transform = LocalTransform(
        label="Filtering",
        dtype=dtype,
        pad=pad if zero_phase else "zeros",
        needs=lambda begin, end: (origin + begin * step, origin + (end - 1) * step + len(weights)),
        compute=lambda stretch, values, _: correlate(stretch, weights, step, values, n_workers),
    )
    n_outputs = len(range(first, last, step))
    return run_transform(
        transform,
        source,
        n_outputs,
        out,
        max_memory=max_memory,
        workers=n_workers,
        progress=progress,
    )


def _sample_range(start: int | None, stop: int | None, n_samples: int) -> tuple[int, int]:
    first = 0 if start is None else checks.integer("start", start, least=-n_samples)
    last = n_samples if stop is None else checks.integer("stop", stop, least=-n_samples)
    first, last = (index + n_samples if index < 0 else index for index in (first, last))
    if not first < last <= n_samples:
        raise ValueError(
            f"start and stop must pick at least one of the {n_samples} samples and none beyond "
            f"them, got start={start}, stop={stop}."
        )
    return first, last
