"""The analytic signal, and its envelope and phase."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from finn.core.arrays import centre, compute_dtype
from finn.core.containers import is_mne_epochs, unpack_epochs
from finn.core.fft import borrow_fft, complex_dtype, quick_length
from finn.core.output import takes_out
from finn.core.signal import Signal
from finn.core.threads import spans, worker_count
from finn.core.transform import Reader, RowTransform, run_on_rows
from finn.core.types import Array, ArrayLike, DType, Precision

# FFTW slows down several times once a length has a prime factor above these.
_QUICK_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61)
_SAMPLES_AT_ONCE = 2**16
_LONG_ROW = 2**22
# A polynomial through this many nodes of a cell follows the kernel of a distant one to 1e-12.
_NODES, _SHORTEST_CELL = 16, 12_800


@takes_out
def analytic_signal(
    data: ArrayLike,
    *,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The signal plus i times its Hilbert transform (Gabor 1946), taken over its whole length.

    The ends wrap round, so the first and last few cycles are unreliable. Filter first: envelope
    and phase mean something only in a narrow band.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        In memory or on disk. Each stretch between gaps is transformed by itself.
    max_memory
        Bytes of input and output held at once, 128 MiB by default. Rows that need twice that,
        and have over a million samples, are taken in pieces. The result is the same within 1e-11 of
        its peak.
    out, precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray of complex, or the array-like of `out`
        With the shape and unit of `data`.

    Examples
    --------
    >>> from finn.basic import analytic_signal
    >>> analytic_signal([1, 0, -1, 0]).round(9) + 0
    array([ 1.+0.j,  0.+1.j, -1.+0.j,  0.-1.j])
    """

    def combine(real: Array, imag: Array, out: Array) -> None:
        out.real, out.imag = real, imag

    return _from_hilbert(
        combine, data, out, max_memory, precision, workers, progress, is_complex=True
    )


@takes_out
def envelope(
    data: ArrayLike,
    *,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The magnitude of `analytic_signal`, with the shape and unit of `data`.

    Parameters
    ----------
    data, out, max_memory, precision, workers, progress
        As in `analytic_signal`.

    Examples
    --------
    >>> from finn.basic import envelope
    >>> envelope([3, 0, -3, 0]).round(9)
    array([3., 3., 3., 3.])
    """

    def magnitude(real: Array, imag: Array, out: Array) -> None:
        np.abs(real + 1j * imag, out=out)  # several times faster than hypot

    return _from_hilbert(magnitude, data, out, max_memory, precision, workers, progress)


@takes_out
def phase(
    data: ArrayLike,
    *,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The angle of `analytic_signal`, from -π to π: 0 at a peak, and NaN where the envelope is 0.

    Parameters
    ----------
    data, out, max_memory, precision, workers, progress
        As in `analytic_signal`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.basic import phase
    >>> np.degrees(phase([0, 1, 0, -1])[:3]).round() + 0
    array([-90.,   0.,  90.])
    """

    def angle(real: Array, imag: Array, out: Array) -> None:
        np.arctan2(imag, real, out=out)
        out[(real == 0) & (imag == 0)] = np.nan

    return _from_hilbert(angle, data, out, max_memory, precision, workers, progress)


def _from_hilbert(
    finish: Callable[[Array, Array, Array], object],
    data: ArrayLike,
    out: Any,
    max_memory: float | None,
    precision: Precision,
    workers: int | None,
    progress: bool | None,
    is_complex: bool = False,
) -> Any:
    """Call ``finish(signal, its Hilbert transform, out)`` on each stretch."""
    source = Signal.checked(unpack_epochs(data, None).data if is_mne_epochs(data) else data)
    dtype = compute_dtype(source.array.dtype, precision)
    padded_kernel = functools.lru_cache(maxsize=2)(_padded_kernel)  # shared by this call's rows

    def run(samples: Array, values: Array) -> None:
        n = samples.shape[1]
        if source.n_samples > max(n, _LONG_ROW):  # other stretches' kernels are too large to keep
            padded_kernel.cache_clear()
        kernel = None if _is_quick(n) else padded_kernel(n, dtype)
        size = n if kernel is None else 2 * (len(kernel) - 1)
        with borrow_fft((len(samples), size), dtype) as plan:
            centre(samples, plan.samples[:, :n])
            plan.samples[:, n:] = 0
            spectra = plan.forward()
            spectra *= -1j / n if kernel is None else 1j
            if kernel is not None:
                spectra *= kernel
            spectra[:, [0, -1] if kernel is None and n % 2 == 0 else 0] = 0
            hilbert = plan.backward()
            for part in spans(n, _SAMPLES_AT_ONCE):
                real = samples[:, part].astype(dtype, copy=False)
                finish(real, hilbert[:, part], values[:, part])

    def stream(read: Reader, start: int, stop: int) -> Iterator[Array]:
        for real, imag in _hilbert_in_cells(read, start, stop):
            values = np.empty((1, len(real)), result_dtype)
            finish(real.astype(dtype, copy=False), imag.astype(dtype, copy=False), values[0])
            yield values

    result_dtype = complex_dtype(dtype) if is_complex else dtype
    # A padded FFT has two buffers of twice the length, and its plan takes about as much as one.
    transform = RowTransform("Hilbert", result_dtype, run, 6 * dtype.itemsize, stream)
    return run_on_rows(transform, source, out, max_memory, worker_count(workers), progress)


def _is_quick(n: int) -> bool:
    for prime in _QUICK_PRIMES:
        while n % prime == 0:
            n //= prime
    return n == 1


def _padded_kernel(n: int, dtype: DType) -> Array:
    """The spectrum, divided by i, of the length-n Hilbert kernel, padded to a quick FFT length.

    The transform is a circular convolution whose kernel is known in closed form. Laid out for the
    lags -(n - 1) to n - 1, it fits in any FFT of at least 2n - 1 samples.
    """
    size = 2 * quick_length(n)
    with borrow_fft((1, size), dtype) as plan:
        kernel = plan.samples[0]
        kernel[:] = 0
        for part in spans((n - 1) // 2, _SAMPLES_AT_ONCE):
            lags = np.arange(part.start, part.stop) + 1
            near = _kernel(lags, n)
            kernel[lags], kernel[n - lags] = near, -near
        kernel[size - n + 1 :] = kernel[1:n]
        return plan.forward()[0].imag / size


def _kernel(lags: Array, n: int) -> Array:
    """The impulse response of the length-n Hilbert transform, at lags other than 0."""
    steady, alternating = _smooth_kernels(lags, n)
    return np.where(lags % 2, steady - alternating, steady + alternating)


def _smooth_kernels(lags: Array, n: int) -> Array:
    """Two smooth curves a and b, such that the Hilbert kernel is a + b × (-1) ** lag."""
    angles = np.pi / n * lags
    cotangent = 1 / np.tan(angles)
    return np.stack([cotangent, -1 / np.sin(angles) if n % 2 else -cotangent]) / n


def _hilbert_in_cells(read: Reader, start: int, stop: int) -> Iterator[tuple[Array, Array]]:
    """Yield (samples, their Hilbert transform) in pieces, for a stretch too long to hold.

    Each piece, or cell, is convolved along with its neighbours. Further away the kernel is smooth,
    so that a few nodes can stand for all the samples of a cell, as in a multipole method.
    """
    n, level = stop - start, float(read(start, start + 1)[0, 0])  # rounding grows with an offset
    count = -(-n // max(_SHORTEST_CELL, 8 * math.isqrt(n)))
    width = 2 * -(-n // (2 * count))
    firsts = range(start, stop, width)

    def cell(index: int) -> Array:
        first = firsts[index % len(firsts)]
        return read(first, min(first + width, stop))[0].astype(float)

    nodes = chebyshev.chebpts1(_NODES)
    to_nodes = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    shares = chebyshev.chebvander(np.linspace(-1, 1, width), _NODES - 1) @ to_nodes
    shares = np.hstack([shares, shares * np.resize([1, -1], (width, 1))])
    sources = np.array([(own := cell(i) - level) @ shares[: len(own)] for i in range(len(firsts))])
    apart = np.arange(1 - len(firsts), len(firsts))
    is_far = (abs(apart) > 1) & (abs(apart) < len(firsts) - 1)  # the ends are neighbours
    far = np.zeros((2, len(apart), _NODES, _NODES))
    within = (nodes[:, None] - nodes) * (width - 1) / 2
    far[:, is_far] = _smooth_kernels(width * apart[is_far, None, None] + within, n)
    sources = sources[::-1].reshape(-1, 2, _NODES)

    size, lags = 4 * quick_length(width), np.arange(1, 2 * width)
    kernel = np.zeros(size)
    kernel[lags], kernel[-lags] = _kernel(lags, n), -_kernel(lags, n)
    gains, own, after = np.fft.rfft(kernel) / size, cell(-1), cell(0)
    with borrow_fft((size,), np.dtype(float)) as plan:
        for index in range(len(firsts)):
            before, own, after = own, after, cell(index + 1)
            near = np.concatenate([before, own, after]) - level
            plan.samples[: len(near)], plan.samples[len(near) :] = near, 0
            plan.forward()[...] *= gains
            at_nodes = np.einsum("kcab,ckb->ka", far[:, index : index + len(firsts)], sources)
            from_afar = shares[: len(own)] @ at_nodes.ravel()
            yield own, plan.backward()[len(before) :][: len(own)] + from_afar
