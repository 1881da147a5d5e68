"""What each two seconds of each channel hold: gaps, extremes and a spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.artifacts._dropouts import fewest_held
from finn.core.fft import bins_in_band, borrow_fft
from finn.core.signal import Signal
from finn.core.threads import run_tasks, spans
from finn.core.types import Array

WINDOW_SECONDS = 2.0

# Below mains hum, which would make any two channels look alike.
_CORRELATED_BAND = (1.0, 40.0)
_READ_BYTES = 16 * 2**20
_SAMPLES_PER_TASK = 2**16
# The cells of a flat channel are not all constant where it steps into a gap.
_LEAST_MOVING_SHARE = 0.1


@dataclass(frozen=True)
class Windows:
    """Arrays are (channels, windows, ...), except `spectra`."""

    missing: Array
    """Has NaN or infinity."""
    held: Array
    """Has a constant stretch."""
    moving: Array
    """Has some signal, whatever else it has."""
    rails: Array
    """The greatest value and the negated least; -inf with no data."""
    piled: Array
    """How many more samples lie on each rail than on the next value."""
    shapes: Array
    """Vectors whose dot products are correlations; 0 unless usable."""
    loudness: Array
    """The mean square of the steps between samples, up to a factor."""
    spectra: Array
    """(channels, freqs): the sum of the usable windows' power densities."""

    @property
    def usable(self) -> Array:
        return ~(self.missing | self.held)


class WindowReader:
    """Measures windows of a (channels, samples) signal, up to `top` Hz."""

    def __init__(self, signal: Signal, fs: float, top: float, workers: int) -> None:
        self._signal, self._workers = signal, workers
        self.length = length = min(round(WINDOW_SECONDS * fs), signal.n_samples)
        # The last window overlaps the one before it, so that no sample goes unseen.
        self.starts = np.arange(0, signal.n_samples, length).clip(max=signal.n_samples - length)
        freqs = np.arange(length // 2 + 1) * fs / length
        self.freqs = freqs[bins_in_band(freqs, (0, max(top, _CORRELATED_BAND[1])))]
        self._correlated = bins_in_band(self.freqs, _CORRELATED_BAND)
        # Any dropout covers a whole cell of half its length.
        self._cell = min(length, fewest_held(fs) // 2)

        # A squared Hann window: slow waves and hum do not leak, and the ends count for nothing.
        ramp = (np.arange(length) + 0.5) / length - 0.5
        taper = np.cos(np.pi * ramp) ** 4
        self._taper = taper * np.sqrt(2 / (fs * (taper @ taper)))
        self._trends = np.stack([np.ones(length), ramp])
        weighted = self._trends * taper
        self._trend_fit = (weighted / (weighted * self._trends).sum(axis=1, keepdims=True)).T

    def measure(self, starts: Array) -> Windows:
        """Read the windows at some consecutive `starts`, a bounded piece at a time."""
        signal, shape = self._signal, (self._signal.n_rows, len(starts))
        found = Windows(
            missing=np.empty(shape, bool),
            held=np.empty(shape, bool),
            moving=np.empty(shape, bool),
            rails=np.empty((*shape, 2)),
            piled=np.empty((*shape, 2), int),
            shapes=np.empty((*shape, 2 * len(self.freqs[self._correlated]))),
            loudness=np.empty(shape),
            spectra=np.zeros((signal.n_rows, len(self.freqs))),
        )
        fitting = _READ_BYTES // (self.length * signal.array.dtype.itemsize)
        n_rows = min(signal.n_rows, max(signal.rows_stored_together(), fitting // len(starts)))
        for rows in signal.row_groups(n_rows):
            for part in spans(len(starts), fitting // n_rows):
                first, last = starts[part][[0, -1]].tolist()
                block = signal.read(rows, first, last + self.length, self._workers)
                self._measure_block(block, starts[part] - first, found, rows.index[0].start, part)
                del block  # or the next would be read while this one is held
        return found

    def _measure_block(
        self, block: Array, starts: Array, found: Windows, first_row: int, part: slice
    ) -> None:
        def measure_rows(rows: slice) -> None:
            every = sliding_window_view(block[rows], self.length, axis=-1)
            windows = np.ascontiguousarray(every[:, starts], dtype=float)
            channels = slice(first_row + rows.start, first_row + rows.stop)
            self._measure_windows(windows, found, (channels, part))

        tasks = spans(len(block), _SAMPLES_PER_TASK // (len(starts) * self.length))
        run_tasks(measure_rows, tasks, self._workers)

    def _measure_windows(self, windows: Array, found: Windows, at: tuple[slice, slice]) -> None:
        """Fill `found` at (channels, windows). The samples are overwritten."""
        rails = np.stack([windows.max(axis=-1), -windows.min(axis=-1)], axis=-1)
        found.missing[at] = missing = ~np.isfinite(rails).all(axis=-1)
        if missing.any():
            windows[np.isinf(windows)] = np.nan
            holed = windows[missing]
            rails[missing] = np.fmax.reduce([holed, -holed], axis=-1, initial=-np.inf).T
        found.rails[at] = rails
        found.piled[at] = np.stack(
            [_piled_on(windows, rails[..., 0], 1), _piled_on(windows, -rails[..., 1], -1)], axis=-1
        )

        whole_cells = windows[..., : self.length // self._cell * self._cell]
        cells = whole_cells.reshape(*missing.shape, -1, self._cell)
        constant = cells[..., 0] == cells[..., -1]
        constant[constant] = np.ptp(cells[constant], axis=-1) == 0
        found.held[at] = held = constant.any(axis=-1)
        alive = ~constant & ~np.isnan(cells[..., 0])
        found.moving[at] = alive.mean(axis=-1) > _LEAST_MOVING_SHARE

        windows[missing | held] = 0
        rows = windows.reshape(-1, self.length)
        rows -= rows @ self._trend_fit @ self._trends
        with borrow_fft(windows.shape, windows.dtype) as plan:
            np.multiply(windows, self._taper, out=plan.samples)
            spectra = plan.forward()[..., : len(self.freqs)]
            power = spectra.real**2 + spectra.imag**2
            norms = np.sqrt(power[..., self._correlated].sum(axis=-1, keepdims=True))
            parts = spectra[..., self._correlated].view(float)
            np.divide(parts, np.where(norms > 0, norms, np.inf), out=found.shapes[at])
        found.loudness[at] = power @ self.freqs**2
        found.spectra[at[0]] += power.sum(axis=1)


def _piled_on(windows: Array, rail: Array, sign: int) -> Array:
    """A clipped signal takes its extreme more often than the value next to it.

    One that is only coarsely quantised, or periodic, does not.
    """
    on_rail = windows == rail[..., None]
    counts = on_rail.sum(axis=-1, dtype=np.int32)
    repeated = counts > 1
    inner = np.where(on_rail[repeated], np.nan, sign * windows[repeated])
    next_value = np.fmax.reduce(inner, axis=-1, keepdims=True)
    counts[repeated] -= (inner == next_value).sum(axis=-1)
    return np.where(repeated, counts, 0)
