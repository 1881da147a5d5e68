"""Moving wavelet coefficients to their instantaneous frequencies, a few scales at a time."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from finn.core.fft import complex_dtype
from finn.core.threads import run_tasks, spans
from finn.core.types import Array
from finn.spectral._bank import Block, Filter, FilterBank
from finn.spectral._frequencies import geometric, log_edges
from finn.spectral._profile import Profile
from finn.spectral._scalogram import Request

_FILTERS_AT_ONCE = 32
_COLUMNS_AT_ONCE = 2048
# With this many scales across a wavelet's width, their summed gain is flat.
_SCALES_PER_WIDTH = 6


class Squeezer:
    """The mean synchrosqueezed transform over `mixtures` (mixtures, wavelets) of `profiles`."""

    def __init__(self, request: Request, profiles: Sequence[Profile], mixtures: Array) -> None:
        self._request, self._dtype = request, complex_dtype(request.layout.dtype)
        self._slots = np.argsort(request.freqs)
        bins = request.freqs[self._slots] / request.fs
        if not np.diff(bins).all():
            raise ValueError("freqs must not repeat: each coefficient moves to one row only.")
        self._edges = np.exp(log_edges(bins, math.log(2) / request.voices))

        # Scales beyond the range see its outermost frequencies too, and hold their share of them.
        lows, highs = zip(*(profile.band for profile in profiles), strict=True)
        self._band = low, high = min(lows), max(highs)
        voices = max(request.voices, _SCALES_PER_WIDTH * math.log(2) / abs(request.profile.area))
        centres = geometric(self._edges[0] / high, min(self._edges[-1], 0.5) / low, voices)
        parts = spans(len(centres), _FILTERS_AT_ONCE // (2 * len(profiles)))
        self._centres = [centres[part] for part in parts]
        self.banks = [
            FilterBank(_filters(profiles, each), request.layout) for each in self._centres
        ]

        # Turned to a common phase and scaled, all the coefficients of a sine add up to it.
        areas = mixtures @ [profile.area for profile in profiles]
        turns = np.exp(-1j * np.angle(areas))[:, None]
        self._mixtures = mixtures * turns * (math.log(2) / voices / np.abs(areas).sum())

        self._n_filters = 2 * len(profiles) * parts[0].stop
        n_sums = 0 if request.output == "complex" else len(bins)
        self.scratch_per_output = (self._n_filters + n_sums) * self._dtype.itemsize

    def fill(self, block: Block, values: Array) -> None:
        """Fill (rows, freqs, columns)."""
        n_rows, n_freqs, n_columns = values.shape
        workers = self._request.workers
        sums = values if values.dtype.kind == "c" else np.empty(values.shape, self._dtype)
        run_tasks(lambda part: sums[:, part].fill(0), spans(n_freqs, 16), workers)
        scratch = np.empty((n_rows, self._n_filters, n_columns), self._dtype)
        tiles = list(itertools.product(range(n_rows), spans(n_columns, _COLUMNS_AT_ONCE)))
        for bank, centres in zip(self.banks, self._centres, strict=True):
            bank.apply(block, scratch, workers)
            by_scale = scratch.reshape(n_rows, -1, self._mixtures.shape[1], 2, n_columns)
            reassign = functools.partial(self._reassign, by_scale[:, : len(centres)], centres, sums)
            run_tasks(reassign, tiles, workers)
        if sums is not values:
            np.abs(sums, out=values)
            if self._request.output == "power":
                np.square(values, out=values)

    def _reassign(
        self, coefficients: Array, centres: Array, sums: Array, tile: tuple[int, slice]
    ) -> None:
        from finn.spectral._kernels import reassign

        row, columns = tile
        part, out = coefficients[row, ..., columns], sums[row, :, columns]
        reassign(part, self._mixtures, centres, self._band, self._edges, self._slots, out)


def _filters(profiles: Sequence[Profile], centres: Array) -> list[Filter]:
    """Each wavelet, then the same times frequency: their ratio is the instantaneous frequency."""

    def pair(plain: Filter) -> tuple[Filter, Filter]:
        return plain, dataclasses.replace(plain, gain=lambda freqs: plain.gain(freqs) * freqs)

    return [each for centre in centres for one in profiles for each in pair(one.filter(centre))]
