"""The continuous wavelet transform."""

import functools
from typing import Any

from finn.core.output import takes_out
from finn.core.padding import Pad
from finn.core.types import ArrayLike, Band, Precision
from finn.spectral._bank import FilterBank, Layout
from finn.spectral._profile import Profile
from finn.spectral._scalogram import Output, Request, Scalogram
from finn.spectral._wavelets import Morse, Wavelet

_MORSE = Morse()


@takes_out
def cwt(
    data: ArrayLike,
    fs: float,
    *,
    freqs: ArrayLike | None = None,
    freq_range: Band | None = None,
    voices: float = 10,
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
    """Transform with an analytic wavelet, so that a sine's ridge has its amplitude and phase.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In memory or on disk. NaN or infinity marks a gap: values within its cone are NaN.
    fs
        Sampling rate in Hz.
    freqs : array-like, shape (freqs,)
        The frequency at which each row's wavelet peaks, in Hz, in any order. Wavelets are rolled
        off from ``0.4 * fs`` to Nyquist, so rows there are too weak, and give a warning.
    freq_range, voices
        In place of `freqs`: rows from low up to at most high Hz, `voices` to the octave. By
        default they go from ``0.4 * fs`` down to where the cones from both ends meet, or a
        wavelet spans a million samples.
    wavelet
        `Morse`, `Morlet`, `Bump`, or a function that gives a wavelet's real gain for an array of
        positive frequencies in any unit. Its peak is found, and scaled to 2.
    output
        The coefficients, their magnitude, or its square.
    decimate
        Give ``values[..., ::decimate]``, without computing the rest.
    pad, out, max_memory, precision, workers, progress
        As in `finn.filters.apply_fir`. The result does not depend on `max_memory`.

    Returns
    -------
    Scalogram

    References
    ----------
    Lilly and Olhede (2009), Higher-order properties of analytic wavelets.

    Examples
    --------
    >>> tone = 3 * np.sin(2 * np.pi * 23 * np.arange(2000) / 200)
    >>> cwt(tone, 200, freqs=[10, 23, 50], output="amplitude").values[:, 1000].round(2)
    array([0., 3., 0.])
    """
    request = Request(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, precision, workers
    )
    bank = _bank(request.profile, tuple(request.freqs / request.fs), request.layout)
    fill = functools.partial(bank.apply, workers=request.workers, root=output == "amplitude")
    return request.run("cwt", [bank], fill, out, max_memory, progress)


@functools.lru_cache(maxsize=4)
def _bank(profile: Profile, centres: tuple[float, ...], layout: Layout) -> FilterBank:
    return FilterBank([profile.filter(centre) for centre in centres], layout)
