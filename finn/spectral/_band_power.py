"""The power in bands, from the stretches between gaps."""

import functools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core import checks
from finn.core.arrays import compute_dtype, true_runs
from finn.core.containers import unpack_epochs
from finn.core.fft import bin_weights
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, worker_count
from finn.core.types import Array, ArrayLike, Band, DType, Precision
from finn.spectral._multitaper import (
    Density,
    Detrend,
    Multitaper,
    Weighting,
    default_time_bandwidth,
    time_bandwidth_of,
)
from finn.spectral._tapers import choose_tapers

# Shorter stretches between gaps would need much more smoothing than whole signals get.
_SHORTEST_STRETCH = 1.0
_SLACK = 1 + 1e-9


def band_power(
    data: ArrayLike,
    fs: float | None,
    band: Band | Mapping[str, Band],
    *,
    time_bandwidth: float | None = None,
    half_bandwidth: float | None = None,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    weighting: Weighting = "auto",
    detrend: Detrend = "linear",
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Integrate the multitaper density over a band, or over each of several.

    Parameters
    ----------
    data : array-like, shape (..., samples), or MNE Epochs
        A signal with gaps gives the mean over the stretches between them, by their lengths. It is
        NaN if none lasts a second, or half of the signal, and resolves the band.
    fs
        Sampling rate in Hz; None for Epochs.
    band
        (low, high) in Hz, or a dict of such bands by name. A bin on an edge counts by its share
        that lies in the band, so that bands add up.
    time_bandwidth, half_bandwidth
        As in `multitaper_spectrum`. The smoothing must be no wider than the band, and the default
        is narrowed to fit.
    n_tapers, min_concentration, weighting, detrend
        As in `multitaper_spectrum`.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, shape (...), or a dict of them
        In unit². A sine of amplitude A inside the band gives A²/2.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import band_power
    >>> tone = 2 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)
    >>> print(f"{band_power(tone, 200, (8, 13)):.2f}")
    2.00
    >>> powers = band_power(tone, 200, {"theta": (4, 8), "alpha": (8, 13)})
    >>> print(f"{powers['theta']:.2f}, {powers['alpha']:.2f}")
    0.00, 2.00
    """
    data, fs, _, _ = unpack_epochs(data, fs)
    signal, n_workers = Signal.checked(data), worker_count(workers)
    if isinstance(band, Mapping):
        bands = {name: checks.band(f"The band {name!r}", each, fs) for name, each in band.items()}
    else:
        bands = {"": checks.band("band", band, fs)}
    if not bands:
        raise ValueError("band is an empty dict; give one such as {'alpha': (8, 13)}.")
    smoothing = _Smoothing(fs, time_bandwidth, half_bandwidth, n_tapers, min_concentration)
    dtype = compute_dtype(signal.array.dtype, precision)
    estimator = _Estimator(smoothing, list(bands.values()), weighting, detrend, dtype, signal)
    powers = np.empty((len(bands), *signal.row_shape), dtype)

    def run(rows: Rows) -> None:
        found = estimator.across_gaps(signal.read(rows, 0, signal.n_samples))
        powers[:, *rows.index] = found.T.reshape(-1, *rows.shape)
        bar.advance(rows.count)

    with Progress(signal.n_rows, "Band power", progress) as bar:
        run_tasks(run, list(signal.row_groups(estimator.group_size)), n_workers)
    return dict(zip(bands, powers, strict=True)) if isinstance(band, Mapping) else powers[0]


@dataclass(frozen=True)
class _Smoothing:
    """The taper arguments of `band_power`, resolved for each band and length of signal."""

    fs: float
    time_bandwidth: float | None
    half_bandwidth: float | None
    n_tapers: int | None
    min_concentration: float | None

    def product(self, n_samples: int, band: Band) -> float:
        """The time-bandwidth for a band. Refuses one that the band cannot hold."""
        seconds, (low, high) = n_samples / self.fs, band
        most = seconds * (high - low) / 2
        if most * _SLACK < 1:
            needed = f"{2 / (high - low):.3g} s" if high > low else "a width above 0"
            raise ValueError(
                f"The band {low:g}-{high:g} Hz needs {needed}, and the signals last {seconds:g} s. "
                f"Use longer ones, or a band that is at least {2 / seconds:.3g} Hz wide."
            )
        default = min(default_time_bandwidth(seconds), max(most, 1))
        product = time_bandwidth_of(self.time_bandwidth, self.half_bandwidth, seconds, default)
        if checks.positive("time_bandwidth", product) > most * _SLACK:
            raise ValueError(
                f"The smoothing is {2 * product / seconds:g} Hz wide, more than the band "
                f"{low:g}-{high:g} Hz, so it would give the power of other frequencies. Leave it "
                f"out, or use a time_bandwidth of at most {most:g}."
            )
        return product

    def shortest(self, n_samples: int, band: Band) -> int:
        """The fewest samples between two gaps from which a band's power is estimated."""
        product = max(1, self.time_bandwidth or 1)
        seconds = product / (self.half_bandwidth or (band[1] - band[0]) / 2)
        least = max(seconds * self.fs, min(_SHORTEST_STRETCH * self.fs, n_samples / 2))
        return max(checks.rounded_up(least), int(2 * product) + 2)


class _Estimator:
    def __init__(
        self,
        smoothing: _Smoothing,
        bands: list[tuple[float, float]],
        weighting: Weighting,
        detrend: Detrend,
        dtype: DType,
        signal: Signal,
    ) -> None:
        self._smoothing, self._bands, self._signal = smoothing, bands, signal
        self._weighting, self._detrend, self._dtype = weighting, detrend, dtype
        self._integrals = functools.cache(self._integrals_for)
        whole = self._integrals(signal.n_samples, tuple(range(len(bands))))
        self.group_size = min(density.multitaper.group_size for _, density, _ in whole)

    def across_gaps(self, samples: Array) -> Array:
        """The power of (rows, samples) as (rows, bands), from the stretches between any gaps."""
        powers = self._of_windows(samples, tuple(range(len(self._bands))))
        by_shortest = defaultdict(list)
        for index, band in enumerate(self._bands):
            by_shortest[self._smoothing.shortest(samples.shape[1], band)].append(index)
        if (gapped := np.flatnonzero(np.isnan(powers[:, 0]))).size:
            for shortest, which in by_shortest.items():
                found = self._of_stretches(samples[gapped], shortest, tuple(which))
                powers[gapped[:, None], which] = found
        return powers

    def _of_stretches(self, samples: Array, shortest: int, which: tuple[int, ...]) -> Array:
        """The mean power of each row's stretches. Two windows cover each, one from either end.

        Their length is `shortest` times a power of 2, so that few sets of tapers are needed.
        """
        finite = np.pad(np.isfinite(samples), ((0, 0), (0, 1)))
        rows, starts = np.divmod((runs := true_runs(finite.ravel()))[:, 0], finite.shape[1])
        sizes = runs[:, 1] - runs[:, 0]
        doublings = np.floor(np.log2(sizes / shortest)).astype(int)
        totals, counts = np.zeros((len(samples), len(which))), np.zeros((len(samples), 1))
        for doubling in np.unique(doublings[doublings >= 0]).tolist():
            chosen, length = doublings == doubling, shortest << doubling
            row, size = rows[chosen], sizes[chosen, None]
            windows = sliding_window_view(samples, length, axis=1)
            for start in (starts[chosen], starts[chosen] + sizes[chosen] - length):
                np.add.at(totals, row, size * self._of_windows(windows[row, start], which))
                np.add.at(counts, row, size)
        return totals / np.where(counts > 0, counts, np.nan)

    def _of_windows(self, windows: Array, which: tuple[int, ...]) -> Array:
        powers = np.empty((len(windows), len(which)))
        for columns, density, weights in self._integrals(windows.shape[1], which):
            powers[:, columns] = np.einsum("wf,bf->wb", density(windows)[0], weights)
        return powers

    def _integrals_for(
        self, n: int, which: tuple[int, ...]
    ) -> list[tuple[list[int], Density, Array]]:
        """(band columns, density estimator, bin weights) for each smoothing, at `n` samples."""
        smoothing, fs = self._smoothing, self._smoothing.fs
        alike = defaultdict(list)
        for column, index in enumerate(which):
            alike[smoothing.product(n, self._bands[index])].append(column)
        # Shorter windows have a smaller time-bandwidth, unless that was given, and so fewer tapers.
        is_as_given = n == self._signal.n_samples or smoothing.time_bandwidth is not None
        counts = (smoothing.n_tapers, smoothing.min_concentration) if is_as_given else (None, None)
        integrals = []
        for product, columns in alike.items():
            bands = [self._bands[which[column]] for column in columns]
            reach = max(0, np.min(bands) - fs / n), min(fs / 2, np.max(bands) + fs / n)
            tapers = choose_tapers(n, product, *counts, periodic=False)
            multitaper = Multitaper(
                tapers, fs, n, reach, self._detrend, self._dtype, self._signal.n_rows
            )
            weights = np.array([bin_weights(multitaper.freqs, fs / n, fs, each) for each in bands])
            integrals.append((columns, Density(multitaper, self._weighting), weights))
        return integrals
