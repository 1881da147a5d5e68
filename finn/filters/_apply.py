"""Applying FIR taps to a signal of any length, and the everyday filters that design their own."""

import math
from typing import Any, TypedDict, Unpack

from finn.core import checks
from finn.core.arrays import compute_dtype, is_dask
from finn.core.errors import warn
from finn.core.output import takes_out
from finn.core.padding import PAD_MODES, Pad
from finn.core.signal import Signal
from finn.core.threads import worker_count
from finn.core.transform import run_on_rows, run_transform
from finn.core.types import Array, ArrayLike, Precision
from finn.filters._engine import fir_transform
from finn.filters._kaiser import (
    Edge,
    band_edges,
    fewest_taps,
    kaiser_taps,
    notch_edges,
    without_aliases,
)
from finn.filters._sines import Lines, can_be_fitted, with_clean_ends, without_sines
from finn.filters._taps import checked_taps, has_linear_phase

# Padding does not continue the hum, so a notch fits and subtracts sines near each end. Data under
# this many filter lengths is fitted whole, unless an option in _OF_TAPS has been changed.
_MOSTLY_ENDS = 4
# Where the FIR follows, the sines cover only this share of each notch, to spare its pass band.
_MIDDLE = 0.25
_OF_TAPS = {"decimate": 1, "pad": "reflect", "zero_phase": True, "start": None, "stop": None}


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
        The impulse response. One that is longer than the signal gives a warning.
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
    >>> from finn.filters import apply_fir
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
    if len(weights) > source.n_samples and pad != "periodic":
        warn(
            f"The filter has {len(weights)} taps, but the data only {source.n_samples} samples, so "
            "every output depends on values made up beyond the ends. Filter the recording before "
            "cutting it into pieces, or shorten the filter with a wider transition=."
        )

    origin = first - (len(weights) // 2 if zero_phase else len(weights) - 1)
    transform = fir_transform(
        weights, origin, step, pad if zero_phase else "zeros", dtype, n_workers
    )
    n_outputs = len(range(first, last, step))
    return run_transform(transform, source, n_outputs, out, max_memory, n_workers, progress)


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


class FirOptions(TypedDict, total=False):
    """The options of `apply_fir`."""

    decimate: int
    pad: Pad
    zero_phase: bool
    axis: int
    start: int | None
    stop: int | None
    out: Any
    max_memory: float | None
    precision: Precision
    workers: int | None
    progress: bool | None


def _band_filter(
    data: ArrayLike,
    fs: float,
    low: float | None,
    high: float | None,
    stop: bool,
    transition: float | None,
    attenuation: float,
    options: FirOptions,
) -> Any:
    """Design and apply a filter that does not alias, and that fits into the data."""
    fs, step = checks.positive("fs", fs), checks.integer("decimate", options.get("decimate", 1))
    edges, passes_zero = band_edges(fs, low, high, stop, transition), stop or low is None
    nyquist, last = fs / step / 2, edges[-1]
    if step > 1 and (high is None or stop):
        edges = without_aliases(edges, passes_zero, nyquist)
    elif step > 1 and transition is None and last.start < nyquist:
        edges = (*edges[:-1], Edge(last.start, min(last.stop, nyquist)))
    if not edges or edges[-1].stop > nyquist * (1 + 1e-9):
        raise ValueError(
            f"decimate={step} leaves frequencies up to {nyquist:g} Hz, but the filter passes some "
            "above that, which would alias. Decimate less, or lower the cutoff."
        )
    taps = _fitting_taps(data, fs, edges, passes_zero, attenuation, options)
    return apply_fir(data, taps, **options)


def _fitting_taps(
    data: ArrayLike,
    fs: float,
    edges: tuple[Edge, ...],
    passes_zero: bool,
    attenuation: float,
    options: FirOptions,
) -> Array:
    """The taps for some edges, or a refusal if they are longer than the data."""
    most: float = Signal.checked(data, options.get("axis", -1)).n_samples
    if options.get("pad") == "periodic":
        most = math.inf
    narrowest = min(edge.stop - edge.start for edge in edges)
    if (length := fewest_taps(fs, narrowest, attenuation)) <= most:
        taps = kaiser_taps(fs, edges, passes_zero, attenuation)
        if (length := len(taps)) <= most:
            return taps
    raise ValueError(
        f"A transition of {narrowest:g} Hz needs a filter of {length / fs:.3g} s, but the data "
        f"lasts {most / fs:.3g} s. Filter the recording before cutting it into pieces, or give a "
        "wider transition=."
    )


@takes_out
def lowpass(
    data: ArrayLike,
    fs: float,
    cutoff: float,
    *,
    transition: float | None = None,
    attenuation: float = 60,
    **like_apply_fir: Unpack[FirOptions],
) -> Any:
    """Keep what lies below `cutoff` Hz, without delay.

    Parameters
    ----------
    data : array-like, shape (..., samples)
    fs
        Sampling rate in Hz.
    cutoff
        The edge of the pass band, in Hz.
    transition, attenuation
        As in `design_fir`.
    **like_apply_fir
        Any option of `apply_fir`, such as `decimate` or `out`.

    Returns
    -------
    ndarray
        With the shape and unit of `data`; see `apply_fir`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import lowpass
    >>> lowpass(np.full(1000, 3.0), 1000, 40, decimate=10)[:4]
    array([3., 3., 3., 3.])
    """
    cutoff = checks.frequency("cutoff", cutoff, checks.positive("fs", fs))
    return _band_filter(data, fs, None, cutoff, False, transition, attenuation, like_apply_fir)


@takes_out
def highpass(
    data: ArrayLike,
    fs: float,
    cutoff: float,
    *,
    transition: float | None = None,
    attenuation: float = 60,
    **like_apply_fir: Unpack[FirOptions],
) -> Any:
    """Keep what lies above `cutoff` Hz, without delay. Any offset is removed exactly.

    Parameters
    ----------
    data, fs, cutoff, transition, attenuation, **like_apply_fir
        As in `lowpass`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import highpass
    >>> bool(highpass(np.full(5000, 1e6), 250, 1).any())
    False
    """
    cutoff = checks.frequency("cutoff", cutoff, checks.positive("fs", fs))
    return _band_filter(data, fs, cutoff, None, False, transition, attenuation, like_apply_fir)


@takes_out
def bandpass(
    data: ArrayLike,
    fs: float,
    low: float,
    high: float,
    *,
    transition: float | None = None,
    attenuation: float = 60,
    **like_apply_fir: Unpack[FirOptions],
) -> Any:
    """Keep what lies from `low` to `high` Hz, without delay.

    Parameters
    ----------
    low, high
        In Hz. The whole band passes; the transitions lie outside it.
    data, fs, transition, attenuation, **like_apply_fir
        As in `lowpass`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import bandpass
    >>> t = np.arange(5000) / 500
    >>> alpha, gamma = np.sin(2 * np.pi * 10 * t), np.sin(2 * np.pi * 40 * t)
    >>> np.allclose(bandpass(alpha + gamma, 500, 8, 13)[1000:-1000], alpha[1000:-1000], atol=2e-3)
    True
    """
    return _band_filter(data, fs, low, high, False, transition, attenuation, like_apply_fir)


@takes_out
def bandstop(
    data: ArrayLike,
    fs: float,
    low: float,
    high: float,
    *,
    transition: float | None = None,
    attenuation: float = 60,
    **like_apply_fir: Unpack[FirOptions],
) -> Any:
    """Remove what lies between `low` and `high` Hz, without delay.

    Parameters
    ----------
    low, high
        In Hz. They still pass: the transitions lie inside the band, and by default leave at least
        its middle third fully removed.
    data, fs, transition, attenuation, **like_apply_fir
        As in `lowpass`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import bandstop
    >>> tone = np.sin(2 * np.pi * 130 * np.arange(5000) / 1000)
    >>> bool(np.abs(bandstop(tone, 1000, 120, 140)[1000:-1000]).max() < 1e-3)
    True
    """
    return _band_filter(data, fs, low, high, True, transition, attenuation, like_apply_fir)


@takes_out
def notch(
    data: ArrayLike,
    fs: float,
    freq: float,
    *,
    width: float = 1.0,
    harmonics: bool = True,
    drift: float = 0.0,
    transition: float | None = None,
    attenuation: float = 60,
    **like_apply_fir: Unpack[FirOptions],
) -> Any:
    """Remove mains hum at `freq` Hz and, by default, at each multiple up to Nyquist.

    By default everything within 0.5 Hz of a line is removed, and everything 1 Hz or more from it
    passes. If high harmonics remain, the mains frequency is not steady: give `drift`.

    Near the ends, slowly changing sines are first fitted to the data and taken away, so that no
    hum stays there. For data that is shorter than the filter that is all, and a second of it loses
    about 1 Hz to each side of a line.

    Parameters
    ----------
    fs, freq, width, harmonics, drift, transition, attenuation
        As in `design_notch`.
    data, **like_apply_fir
        As in `lowpass`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.filters import notch
    >>> t = np.arange(20_000) / 500
    >>> hum = np.sin(2 * np.pi * 50 * t) + np.sin(2 * np.pi * 150 * t)
    >>> bool(np.abs(notch(hum, 500, 50)[2500:-2500]).max() < 2e-3)
    True
    """
    edges = notch_edges(fs, freq, width, harmonics, drift, transition, attenuation)
    fs, options = checks.positive("fs", fs), like_apply_fir
    if unknown := options.keys() - FirOptions.__annotations__:
        raise TypeError(f"notch() got an unexpected keyword argument {min(unknown)!r}")
    source = Signal.checked(data, options.get("axis", -1))
    n, fewest = source.n_samples, fewest_taps(fs, edges[0].stop - edges[0].start, attenuation)
    taps = (
        kaiser_taps(fs, edges, True, attenuation) if fewest <= n < _MOSTLY_ENDS * fewest else None
    )
    stops = [(k * freq, edge.stop) for k, edge in enumerate(edges[::2], 1)]

    def lines(share: float) -> Lines:
        return tuple((line / fs, share * 2 * (line - stop) / fs) for line, stop in stops)

    dtype = compute_dtype(source.array.dtype, options.get("precision"))
    workers = worker_count(options.get("workers"))
    how = options.get("out"), options.get("max_memory"), workers, options.get("progress")
    whole = lines(1 if taps is None or len(taps) > n else _MIDDLE)
    asks_for_taps = is_dask(source.array) or any(
        options.get(name, usual) != usual for name, usual in _OF_TAPS.items()
    )
    if n < _MOSTLY_ENDS * fewest and not asks_for_taps and can_be_fitted(whole, n):

        def filtered(rest: Array) -> Any:
            if taps is None or len(taps) > rest.shape[1]:
                return rest
            return apply_fir(rest[:, None], taps, workers=1, progress=False)[:, 0]

        return run_on_rows(without_sines(whole, dtype, filtered), source, *how)
    if (step := checks.integer("decimate", options.get("decimate", 1))) > 1:
        edges = without_aliases(edges, True, fs / step / 2)
    taps = _fitting_taps(data, fs, edges, True, attenuation, options)
    if options.get("pad", "reflect") != "reflect" or not options.get("zero_phase", True):
        return apply_fir(data, taps, **options)
    first, last = _sample_range(options.get("start"), options.get("stop"), n)
    plain = fir_transform(taps, first - len(taps) // 2, step, "reflect", dtype, workers)
    transform = with_clean_ends(plain, taps, lines(_MIDDLE), step, n, workers)
    return run_transform(transform, source, len(range(first, last, step)), *how)
