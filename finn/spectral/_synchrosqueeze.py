"""Synchrosqueezing and ConceFT: moving wavelet coefficients to their instantaneous frequencies."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.fft import complex_dtype
from finn.core.output import takes_out
from finn.core.padding import Pad
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, ArrayLike, Band, Precision, Seed
from finn.spectral._bank import FilterBank, Layout, SampleBlock
from finn.spectral._cwt import Method, Output, Scalogram, WaveletSettings, geometric, log_edges
from finn.spectral._wavelets import Morse, Profile, Wavelet, higher_order, measure

_MORSE = Morse()
_MOST_WAVELETS = 32
_FILTERS_AT_ONCE = 32
_COLUMNS_AT_ONCE = 1024
# With this many scales across a wavelet's width, their summed gain is flat.
_SCALES_PER_WIDTH = 6
_KEY_SHIFT = 41  # leaves the exponent of a float64, and 2,048 steps to the octave


@takes_out
def synchrosqueeze(
    data: ArrayLike,
    fs: float | None = None,
    *,
    freqs: ArrayLike | None = None,
    freq_range: Band | None = None,
    voices: float = 32,
    wavelet: Wavelet = _MORSE,
    output: Output = "complex",
    decimate: int = 1,
    pad: Pad = "reflect",
    names: Sequence[str] | None = None,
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
    freqs, freq_range, voices
        As in `cwt`. Each row gathers what lies nearer to it than to the next, in log frequency.
    data, fs, wavelet, output, decimate, pad, names, out, max_memory, precision, workers, progress
        As in `cwt`.

    Returns
    -------
    Scalogram
        The real parts of its rows add up to the part of the signal that lies in their range.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import synchrosqueeze
    >>> tone = 3 * np.sin(2 * np.pi * 20 * np.arange(2000) / 200)
    >>> result = synchrosqueeze(tone, 200, freq_range=(10, 40), output="amplitude")
    >>> result.freqs[31:34].round(1), result.values[31:34, 1000].round(2)
    (array([19.6, 20. , 20.4]), array([0., 3., 0.]))
    """
    settings = WaveletSettings(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, names, precision
    )
    squeezer = _Squeezer(settings, [settings.profile], np.ones((1, 1)))
    return squeezer.run("synchrosqueeze", out, max_memory, workers, progress)


@takes_out
def conceft(
    data: ArrayLike,
    fs: float | None = None,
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
    names: Sequence[str] | None = None,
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
    wavelet, n_wavelets
        The first of a family of orthogonal Morse wavelets, and how many of them to mix. Each
        further one is wider in both time and frequency; the cone is that of the first.
    n_mixtures
        How many random complex mixtures of unit energy to average over.
    rng
        A seed or a Generator for the mixtures.
    freqs, freq_range, voices
        As in `synchrosqueeze`.
    data, fs, output, decimate, pad, names, out, max_memory, precision, workers, progress
        As in `cwt`.

    Returns
    -------
    Scalogram
        Scaled as that of `synchrosqueeze`, and invertible like it.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import conceft
    >>> tone = 3 * np.sin(2 * np.pi * 20 * np.arange(2000) / 200)
    >>> result = conceft(tone, 200, freq_range=(10, 40), output="amplitude", rng=0)
    >>> result.values[31:34, 1000].round(2)
    array([0., 3., 0.])
    """
    if not isinstance(wavelet, Morse):
        raise TypeError(f"wavelet must be a Morse(), whose family is orthogonal; got {wavelet!r}.")
    settings = WaveletSettings(
        data, fs, freqs, freq_range, voices, wavelet, output, decimate, pad, names, precision
    )
    shape = (checks.integer("n_mixtures", n_mixtures), checks.integer("n_wavelets", n_wavelets))
    if shape[1] > _MOST_WAVELETS:
        raise ValueError(
            f"n_wavelets can be at most {_MOST_WAVELETS}, got {shape[1]}: each further one is "
            "wider in both time and frequency."
        )
    mixtures = checks.generator(rng).standard_normal((*shape, 2)) @ [1, 1j]
    mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
    squeezer = _Squeezer(settings, [_member(wavelet, order) for order in range(shape[1])], mixtures)
    return squeezer.run("conceft", out, max_memory, workers, progress)


@functools.lru_cache(maxsize=16)
def _member(wavelet: Morse, order: int) -> Profile:
    return measure(lambda freqs: higher_order(wavelet, order, wavelet.peak * freqs))


class _RowEdges(NamedTuple):
    """Frequencies from ``edges[i]`` to ``edges[i + 1]`` go to ``rows[i]``.

    A search or a logarithm for each coefficient would cost more than its transform. Instead the
    leading bits of a frequency are the key to a guess at `i` that is never too high.
    """

    edges: Array
    rows: Array
    guesses: Array
    first_key: int
    shift: int = _KEY_SHIFT


class _Squeezer:
    """The mean synchrosqueezed transform over `mixtures` (mixtures, wavelets) of `profiles`."""

    def __init__(
        self, settings: WaveletSettings, profiles: Sequence[Profile], mixtures: Array
    ) -> None:
        self._settings, self._dtype = settings, complex_dtype(settings.layout.dtype)
        self._bins = _bins(settings.freqs / settings.fs, settings.voices)

        # Scales beyond the range see its outermost frequencies too, and hold their share of them.
        lows, highs = zip(*(profile.band for profile in profiles), strict=True)
        self._band = low, high = min(lows), max(highs)
        voices = max(settings.voices, _SCALES_PER_WIDTH * math.log(2) / abs(settings.profile.area))
        centres = geometric(
            self._bins.edges[0] / high, min(self._bins.edges[-1], 0.5) / low, voices
        )
        parts = spans(len(centres), _FILTERS_AT_ONCE // (2 * len(profiles)))
        self._centres = [centres[part] for part in parts]
        self._banks = _banks(tuple(profiles), tuple(map(tuple, self._centres)), settings.layout)

        # Turned to a common phase and scaled, all the coefficients of a sine add up to it.
        areas = mixtures @ [profile.area for profile in profiles]
        turns = np.exp(-1j * np.angle(areas))[:, None]
        self._mixtures = mixtures * turns * (math.log(2) / voices / np.abs(areas).sum())

        self._n_filters = 2 * len(profiles) * parts[0].stop

    def run(
        self,
        method: Method,
        out: Any,
        max_memory: float | None,
        workers: int | None,
        progress: bool | None,
    ) -> Scalogram:
        n_sums = 0 if self._settings.output == "complex" else len(self._settings.freqs)
        scratch = (self._n_filters + n_sums) * self._dtype.itemsize
        return self._settings.run(
            method, self._banks, self._fill, out, max_memory, workers, progress, scratch
        )

    def _fill(self, block: SampleBlock, values: Array, workers: int) -> None:
        """Fill (rows, freqs, columns)."""
        n_rows, n_freqs, n_columns = values.shape

        sums = values if values.dtype.kind == "c" else np.empty(values.shape, self._dtype)
        run_tasks(lambda part: sums[:, part].fill(0), spans(n_freqs, 16), workers)
        scratch = np.empty((n_rows, self._n_filters, n_columns), self._dtype)
        tiles = list(itertools.product(range(n_rows), spans(n_columns, _COLUMNS_AT_ONCE)))
        for bank, centres in zip(self._banks, self._centres, strict=True):
            bank.apply(block, scratch, workers)
            by_scale = scratch.reshape(n_rows, -1, self._mixtures.shape[1], 2, n_columns)
            reassign = functools.partial(self._reassign, by_scale, centres, sums)
            run_tasks(reassign, tiles, workers)
        if sums is not values:
            np.abs(sums, out=values)
            if self._settings.output == "power":
                np.square(values, out=values)

    def _reassign(
        self, coefficients: Array, centres: Array, sums: Array, tile: tuple[int, slice]
    ) -> None:
        from finn.spectral._kernels import reassign

        row, columns = tile
        settings = (self._mixtures, centres, self._band, self._bins)
        reassign(coefficients[row], columns.start, *settings, sums[row, :, columns])


def _bins(freqs: Array, voices: float) -> _RowEdges:
    rows = np.argsort(freqs)
    if not np.diff(freqs[rows]).all():
        raise ValueError("freqs must not repeat: each coefficient moves to one row only.")
    edges = np.exp(log_edges(freqs[rows], math.log(2) / voices))
    first, last = edges[[0, -1]].view(np.int64) >> _KEY_SHIFT
    least = (np.arange(first, last + 1) << _KEY_SHIFT).view(np.float64)
    guesses = np.searchsorted(edges[1:-1], least, side="right")
    return _RowEdges(edges, rows.astype(np.uint32), guesses.astype(np.uint32), int(first))


@functools.lru_cache(maxsize=2)
def _banks(
    profiles: tuple[Profile, ...], parts: tuple[tuple[float, ...], ...], layout: Layout
) -> list[FilterBank]:
    """A bank for each part, with the derivatives that give the instantaneous frequency."""
    filters = ([each.filter(centre) for centre in part for each in profiles] for part in parts)
    return [FilterBank(part, layout, derivatives=True) for part in filters]
