"""One pass over a recording in windows of two seconds: its gaps, extremes and spectra."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from finn.artifacts._comparison import PairTotals
from finn.core.dropouts import fewest_held
from finn.core.fft import bins_in_band, borrow_fft
from finn.core.progress import Progress
from finn.core.signal import Signal
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array

WINDOW_SECONDS = 2.0

# Below mains hum, which would make any two channels look alike.
_CORRELATED_BAND = (1.0, 40.0)
_READ_BYTES = 16 * 2**20
_SAMPLES_PER_TASK = 2**17
_WINDOWS_IN_A_PAGE = 30
# A flat channel varies in the cells beside a gap, so a window needs this share of varying cells.
_LEAST_MOVING_SHARE = 0.1


@dataclass(frozen=True)
class Windows:
    """Arrays are (channels, windows, ...), except `spectra`."""

    missing: Array
    """Has NaN or infinity."""
    n_cells: Array
    """How many of its short cells are constant, and how many vary."""
    rails: Array
    """The greatest value and the negated least; -inf with no data."""
    piled: Array
    """How many more samples lie on each rail than on the next value."""
    shapes: Array
    """Spectra whose dot products are correlations; 0 unless usable."""
    loudness: Array
    """Power, weighted towards high frequencies."""
    spectra: Array
    """(channels, freqs): the sum of the usable windows' power densities."""

    @property
    def held(self) -> Array:
        """Which windows have a constant cell."""
        return self.n_cells[..., 0] > 0

    @property
    def moving(self) -> Array:
        """Which windows have some signal, whatever else they have."""
        return self.n_cells[..., 1] > _LEAST_MOVING_SHARE * self.n_cells.sum(axis=-1)

    @property
    def usable(self) -> Array:
        return ~(self.missing | self.held)


class WindowReader:
    """Measures the windows of a (channels, samples) signal, up to `top` Hz."""

    def __init__(self, signal: Signal, fs: float, top: float, workers: int) -> None:
        self.signal, self._workers = signal, workers
        self.length = length = min(round(WINDOW_SECONDS * fs), signal.n_samples)
        if length < max(8, fs / 4):
            raise ValueError(
                f"data has {signal.n_samples} samples at fs={fs:g}, too few to judge its channels: "
                f"that takes 0.25 s, and 8 samples in {WINDOW_SECONDS:g} s."
            )
        freqs = np.arange(length // 2 + 1) * fs / length
        self.freqs = freqs[bins_in_band(freqs, (0, max(top, _CORRELATED_BAND[1])))]
        self._correlated = bins_in_band(self.freqs, _CORRELATED_BAND)
        # Any dropout covers a whole cell of half its length.
        self._cell = min(length, fewest_held(fs) // 2)
        # A squared Hann window: slow waves and hum do not leak, and the ends count for nothing.
        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4
        ramp = np.linspace(-1, 1, length)
        fits = np.stack([taper / taper.sum(), taper * ramp / (taper @ ramp**2)])
        self._weights = taper * np.sqrt(2 / (fs * (taper @ taper))), ramp, fits

    def pages(self) -> Iterator[range]:
        """The first samples of a few windows at a time. The last window overlaps, to end flush."""
        last = self.signal.n_samples - self.length
        starts = range(0, last + 1, self.length)
        yield from (starts[part] for part in spans(len(starts), _WINDOWS_IN_A_PAGE))
        if starts[-1] < last:
            yield range(last, last + 1)

    def measure(self, page: range) -> Windows:
        """Read a page in pieces of bounded size, in the order that the signal is stored."""
        signal, shape = self.signal, (self.signal.n_rows, len(page))
        found = Windows(
            missing=np.empty(shape, bool),
            n_cells=np.empty((*shape, 2), int),
            rails=np.empty((*shape, 2)),
            piled=np.empty((*shape, 2), int),
            shapes=np.empty((*shape, len(self.freqs[self._correlated])), complex),
            loudness=np.empty(shape),
            spectra=np.zeros((signal.n_rows, len(self.freqs))),
        )
        fitting = _READ_BYTES // (self.length * signal.array.dtype.itemsize)
        n_rows = min(signal.n_rows, max(signal.rows_stored_together(), fitting // len(page)))
        for rows in signal.row_groups(n_rows):
            for part in spans(len(page), fitting // n_rows):
                block = signal.read(
                    rows, page[part][0], page[part][-1] + self.length, self._workers
                )
                self._measure_block(block, found, rows.index[0].start, part)
                del block  # or the next would be read while this one is held
        return found

    def _measure_block(self, block: Array, found: Windows, first_row: int, part: slice) -> None:
        windows = block.reshape(len(block), -1, self.length)

        def measure_rows(rows: slice) -> None:
            at = (slice(first_row + rows.start, first_row + rows.stop), part)
            with borrow_fft(windows[rows].shape, np.dtype(float)) as plan:
                plan.samples[...] = windows[rows]
                n_cells = found.n_cells[at]
                _inspect(plan.samples, self._cell, found.rails[at], found.piled[at], n_cells)
                held = n_cells[..., 0] > 0
                _detrend_and_taper(plan.samples, *self._weights, held, found.missing[at])
                outputs = found.shapes[at], found.loudness[at], found.spectra[at[0]]
                _summarise(plan.forward(), self._correlated.start, *outputs)

        tasks = spans(len(block), _SAMPLES_PER_TASK // block.shape[1])
        run_tasks(measure_rows, tasks, self._workers)


class Survey:
    """Totals for each channel, and for the pairs within each group of channel indices.

    A window that is unusable on all channels of a group is a gap, and counts against none.
    """

    def __init__(self, reader: WindowReader, groups: Sequence[Array]) -> None:
        n_channels = reader.signal.n_rows
        self._reader, self._groups = reader, groups
        self.freqs, self.window_length = reader.freqs, reader.length
        self.pairs = [PairTotals(len(group)) for group in groups]
        counts = np.zeros((4, n_channels), int)
        self.n_recorded, self.n_usable, self.n_missing, self.n_held = counts
        self.has_values, self.moves = np.zeros((2, n_channels), bool)
        self.worst_start = np.zeros(n_channels, int)
        """The first sample of the window that is most worth a look."""
        self._worst = np.zeros(n_channels)
        self._rails = np.full((n_channels, 2), -np.inf)
        self._piled = np.zeros((n_channels, 2), int)
        self._spectra = np.zeros((n_channels, len(self.freqs)))

    def run(self, progress: bool | None) -> None:
        n_windows = -(-self._reader.signal.n_samples // self.window_length)
        with one_blas_thread(), Progress(n_windows, "Channels", progress, "window") as bar:
            for page in self._reader.pages():
                self._add(self._reader.measure(page), np.array(page))
                bar.advance(len(page))

    @property
    def spectra(self) -> Array:
        """(channels, freqs): the mean density, NaN without a usable window."""
        return self._spectra / np.where(self.n_usable, self.n_usable, np.nan)[:, None]

    @property
    def n_clipped(self) -> Array:
        """Samples piled on a channel's extremes. Those at 0 were lost, not clipped."""
        return np.where(self._rails == 0, 0, self._piled.clip(min=0)).sum(axis=1)

    def band_power(self, bands: Sequence[tuple[float, float]]) -> Array:
        """(channels, bands): the mean density in each band."""
        spectra = self.spectra
        return np.column_stack(
            [spectra[:, bins_in_band(self.freqs, band)].mean(axis=1) for band in bands]
        )

    def _add(self, windows: Windows, starts: Array) -> None:
        usable = windows.usable
        recorded = np.broadcast_to(usable.any(axis=0), usable.shape).copy()
        for group, pairs in zip(self._groups, self.pairs, strict=True):
            recorded[group] = usable[group].any(axis=0)
            pairs.add(windows.shapes[group].view(float), usable[group])
        self.n_recorded += recorded.sum(axis=1)
        self.n_usable += usable.sum(axis=1)
        self.n_missing += (windows.missing & recorded).sum(axis=1)
        self.n_held += (windows.held & recorded).sum(axis=1)
        self.has_values |= np.isfinite(windows.rails).any(axis=(1, 2))
        self.moves |= windows.moving.any(axis=1)
        self._spectra += windows.spectra

        rails = np.where(recorded[..., None], windows.rails, -np.inf)
        furthest = np.maximum(self._rails, rails.max(axis=1))
        self._piled[self._rails < furthest] = 0
        self._piled += (windows.piled * (rails == furthest[:, None]) * recorded[..., None]).sum(1)
        self._rails = furthest

        trouble = np.where(recorded & ~usable, np.inf, windows.loudness)
        is_worse = trouble.max(axis=1) > self._worst
        self.worst_start[is_worse] = starts[trouble.argmax(axis=1)][is_worse]
        self._worst[is_worse] = trouble.max(axis=1)[is_worse]


# These three write into the arrays of `Windows`, from (channels, windows, samples). Compiled loops
# would save a fifth of the time, which only hours of data repay: Numba loads slowly.


def _inspect(samples: Array, cell: int, rails: Array, piled: Array, n_cells: Array) -> None:
    """Find each window's extremes, and count its constant and its varying cells."""
    rails[..., 0], rails[..., 1] = samples.max(axis=-1), -samples.min(axis=-1)
    if (gapped := ~np.isfinite(rails).all(axis=-1)).any():
        samples[np.isinf(samples)] = np.nan
        rails[gapped, 0] = np.fmax.reduce(samples[gapped], axis=-1, initial=-np.inf)
        rails[gapped, 1] = -np.fmin.reduce(samples[gapped], axis=-1, initial=np.inf)
    # A clipped signal takes its extreme more often than the value next to it. One that is only
    # coarsely quantised, or periodic, does not.
    piled[...] = 0
    for side, sign in enumerate((1, -1)):
        n_on_rail = _count(samples, sign * rails[..., side])
        if (repeats := n_on_rail > 1).any():
            values = sign * samples[repeats]
            inner = np.where(values < rails[repeats, side, None], values, -np.inf).max(axis=-1)
            piled[repeats, side] = np.isfinite(inner) * (n_on_rail[repeats] - _count(values, inner))

    cells = samples[..., : samples.shape[-1] // cell * cell].reshape(*samples.shape[:2], -1, cell)
    is_constant = cells[..., 0] == cells[..., -1]
    is_constant[is_constant] = np.ptp(cells[is_constant], axis=-1) == 0
    n_cells[..., 0] = is_constant.sum(axis=-1)
    n_cells[..., 1] = np.isfinite(cells[..., 0]).sum(axis=-1) - n_cells[..., 0]


def _count(windows: Array, wanted: Array) -> Array:
    """How often each window takes its wanted value. That is rare, so this beats a sum."""
    places = np.flatnonzero(windows == wanted[..., None])
    return np.bincount(places // windows.shape[-1], minlength=wanted.size).reshape(wanted.shape)


def _detrend_and_taper(
    samples: Array, taper: Array, ramp: Array, fits: Array, held: Array, missing: Array
) -> None:
    """Work in place. Note the windows with a gap, and make those and the `held` ones 0."""
    trends = samples @ fits.T
    missing[...] = np.isnan(trends[..., 0])
    samples -= trends @ np.stack([np.ones_like(ramp), ramp])
    samples *= taper
    samples[missing | held] = 0


def _summarise(spectra: Array, first: int, shapes: Array, loudness: Array, totals: Array) -> None:
    """Add up power, and scale the bins from `first` on to unit length."""
    bins, correlated = spectra[..., : totals.shape[1]], slice(first, first + shapes.shape[-1])
    power = bins.real**2 + bins.imag**2
    totals += power.sum(axis=1)
    loudness[...] = power @ np.arange(totals.shape[1], dtype=float) ** 2
    energy = power[..., correlated].sum(axis=-1, keepdims=True)
    np.multiply(bins[..., correlated], np.where(energy > 0, energy, np.inf) ** -0.5, out=shapes)
