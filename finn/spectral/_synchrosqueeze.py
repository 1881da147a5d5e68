"""The synchrosqueezed wavelet transform, and ConceFT."""

import functools
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.output import takes_out
from finn.core.padding import Pad
from finn.core.types import ArrayLike, Band, Precision, Seed
from finn.spectral._profile import Profile, measure
from finn.spectral._scalogram import Output, Request, Scalogram
from finn.spectral._squeezer import Squeezer
from finn.spectral._wavelets import Morse, Wavelet, higher_order

_MORSE = Morse()


@takes_out
def synchrosqueeze(
    data: ArrayLike,
    fs: float,
    *,
    freqs: ArrayLike | None = None,
    freq_range: Band | None = None,
    voices: float = 32,
    wavelet: Wavelet = _MORSE,
    output: Output = "complex",
    decimate: int = 1,
    pad: Pad = "reflect",
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Scalogram:
    """Move each wavelet coefficient to its instantaneous frequency (Daubechies et al. 2011).

    A sine gathers in the row nearest to it, with its amplitude and phase. Rhythms that one
    wavelet cannot tell apart are not separated by this either.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. NaN or infinity marks a gap: values within its cone are NaN.
    fs
        Sampling rate in Hz.
    freqs, freq_range, voices
        As in `cwt`. Each row gathers what lies nearer to it than to the next, in log frequency.
        The other options are those of `cwt`.

    Returns
    -------
    Scalogram
        The real parts of its rows add up to the part of the signal that lies in their range.

    Examples
    --------
    >>> tone = 3 * np.sin(2 * np.pi * 20 * np.arange(2000) / 200)
    >>> result = synchrosqueeze(tone, 200, freq_range=(10, 40), output="amplitude")
    >>> result.freqs[31:34].round(1), result.values[31:34, 1000].round(2)
    (array([19.6, 20. , 20.4]), array([0., 3., 0.]))
    """
    request = Request(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, precision, workers
    )
    squeezer = Squeezer(request, [request.profile], np.ones((1, 1)))
    scratch = squeezer.scratch_per_output
    return request.run(
        "synchrosqueeze", squeezer.banks, squeezer.fill, out, max_memory, progress, scratch
    )


@takes_out
def conceft(
    data: ArrayLike,
    fs: float,
    *,
    freqs: ArrayLike | None = None,
    freq_range: Band | None = None,
    voices: float = 32,
    wavelet: Morse = _MORSE,
    n_wavelets: int = 2,
    n_mixtures: int = 20,
    output: Output = "complex",
    decimate: int = 1,
    pad: Pad = "reflect",
    out: Any = None,
    max_memory: float | None = None,
    rng: Seed = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Scalogram:
    """Average synchrosqueezed transforms over random wavelets (Daubechies et al. 2016).

    A rhythm lands in the same row with every wavelet and noise does not, so the false ridges
    that `synchrosqueeze` draws in noise fade.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. NaN or infinity marks a gap: values within its cone are NaN.
    fs
        Sampling rate in Hz.
    wavelet, n_wavelets
        The first of a family of orthogonal Morse wavelets, and how many of them to mix. Each
        further one is wider in both time and frequency; the cone is that of the first.
    n_mixtures
        How many random complex mixtures of unit energy to average over.
    rng
        A seed or a Generator for the mixtures.
        The other options are those of `synchrosqueeze`.

    Returns
    -------
    Scalogram
        Scaled as that of `synchrosqueeze`, and invertible like it.

    Examples
    --------
    >>> tone = 3 * np.sin(2 * np.pi * 20 * np.arange(2000) / 200)
    >>> result = conceft(tone, 200, freq_range=(10, 40), output="amplitude", rng=0)
    >>> result.values[31:34, 1000].round(2)
    array([0., 3., 0.])
    """
    if not isinstance(wavelet, Morse):
        raise TypeError(f"wavelet must be a Morse(), whose family is orthogonal; got {wavelet!r}.")
    request = Request(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, precision, workers
    )
    shape = (checks.integer("n_mixtures", n_mixtures), checks.integer("n_wavelets", n_wavelets))
    mixtures = checks.generator(rng).standard_normal((*shape, 2)) @ [1, 1j]
    mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
    squeezer = Squeezer(request, [_member(wavelet, order) for order in range(shape[1])], mixtures)
    scratch = squeezer.scratch_per_output
    return request.run("conceft", squeezer.banks, squeezer.fill, out, max_memory, progress, scratch)


@functools.lru_cache(maxsize=16)
def _member(wavelet: Morse, order: int) -> Profile:
    return measure(lambda freqs: higher_order(wavelet, order, wavelet.peak * freqs))
