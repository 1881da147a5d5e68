"""The frequency bands of a map: their filters, their edges, and which cells can be measured.

The filters are complex FIRs, which give a band's analytic signal in one step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.cfc._metrics import has_enough
from finn.core import checks
from finn.core.arrays import real_array_like
from finn.core.errors import listing, warn
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Band
from finn.spectral._bank import BankFilter, FilterBank, Layout, SampleBlock

BLOCK_SAMPLES = 2**17

_PHASE_WIDTH = 2.0
_TRIALS_TOGETHER = 16
_SLACK = 1 + 1e-9  # bands that just touch must not be parted or joined by rounding
# A Blackman window of this many seconds passes 1 Hz between its -3 dB points.
_BLACKMAN_SECONDS = 1.64
# A Kaiser window of this many seconds and this beta falls by 60 dB within 1 Hz.
_KAISER_SECONDS, _KAISER_BETA = 3.63, 5.65
# In Hz. A transition this wide makes a filter about as long as a phase filter of 2 Hz.
_STEEPEST = 4.5


@dataclass(frozen=True)
class BandFilter:
    """A low-pass moved up to `centre`. Frequencies are in cycles per sample."""

    centre: float
    reach: int
    """Samples to each side."""
    cutoff: float | None = None
    """Of a flat-topped low-pass. Without one, the filter is a bare window."""

    @classmethod
    def for_phase(cls, fs: float, centre: float, width: float) -> "BandFilter":
        """The shortest filter for a band, with a rounded top. Its length decides the edges."""
        return cls(centre / fs, math.ceil(_BLACKMAN_SECONDS / width * fs / 2))

    @classmethod
    def for_amplitude(cls, fs: float, centre: float, width: float) -> "BandFilter":
        """A filter with a flat top, so that side-bands pass and a modulation keeps its depth."""
        low, high = centre - width / 2, centre + width / 2
        # Steeper near the strong slow rhythms and near Nyquist, and shut by 0 Hz.
        transition = min(width / 2, low, max(min(low / 2, fs / 2 - high), _STEEPEST))
        reach = math.ceil(_KAISER_SECONDS / transition * fs / 2)
        return cls(centre / fs, reach, (width + transition) / 2 / fs)

    def spectrum(self, size: int) -> Array:
        """The gain on `size` bins. It is real: 2 at the centre, and 0 at 0 Hz."""
        from scipy import fft, special

        lags = np.arange(-self.reach, self.reach + 1)
        if self.cutoff is None:
            window = lowpass = np.blackman(len(lags))
        else:
            window = special.i0(_KAISER_BETA * np.sqrt(1 - (lags / self.reach) ** 2))
            lowpass = window * np.sinc(2 * self.cutoff * lags)
        taps = 2 / lowpass.sum() * lowpass * np.exp(2j * np.pi * self.centre * lags)
        taps -= taps.sum() / window.sum() * window
        return fft.hfft(taps[self.reach :], size)

    def on_bins(self, freqs: Array) -> Array:
        """The gain on all bins of a frame, ascending."""
        return np.fft.fftshift(self.spectrum(len(freqs)))


class BandFilters:
    """The filters of one axis of a map, which the wavelets' filter bank applies."""

    def __init__(self, filters: Sequence[BandFilter]) -> None:
        self.reach = max((each.reach for each in filters), default=0)
        self._filters = [BankFilter(each.on_bins, (-0.5, 0.5), each.reach) for each in filters]
        self._banks: dict[Layout, FilterBank] = {}

    def apply(self, samples: Array, margin: int, workers: int, *, envelope: bool = False) -> Array:
        """Filter (trials, samples) into each band's analytic signal, or its envelope.

        The result is (bands, trials, samples) without a `margin` of at least `reach` at each end.
        """
        n_trials, length = len(samples), samples.shape[1] - 2 * margin
        layout = Layout(n_trials, length, 1, np.dtype(float), math.inf)  # coupling needs Numba
        if (bank := self._banks.get(layout)) is None:
            bank = self._banks[layout] = FilterBank(self._filters, layout)
        to_whole_frames = max(0, bank.needs(0, length)[1] - length - margin)
        padded = np.pad(np.asarray(samples, float), ((0, 0), (0, to_whole_frames)), "edge")
        out = np.empty((len(self._filters), n_trials, length), float if envelope else complex)
        bank.apply(SampleBlock(padded, -margin, 0, length), out.swapaxes(0, 1), workers, root=True)
        return out


class BandGrid:
    """Phase bands by amplitude bands. Only `rows` and `columns` hold cells worth computing."""

    def __init__(
        self,
        n_samples: int,
        fs: float,
        phase_freqs: ArrayLike,
        amplitude_freqs: ArrayLike,
        phase_width: ArrayLike | None,
        amplitude_width: ArrayLike | None,
    ) -> None:
        self.n_samples = n_samples
        self.fs = fs = checks.positive("fs", fs)
        self.phase_freqs = slow = _positive_values("phase_freqs", phase_freqs)
        self.amplitude_freqs = fast = _positive_values("amplitude_freqs", amplitude_freqs)
        slow_widths = _widths("phase_width", phase_width, np.minimum(_PHASE_WIDTH, slow / 2))
        fast_widths = _widths(
            "amplitude_width", amplitude_width, np.full_like(fast, 2 * slow.max())
        )
        self.phase_bands = slow[:, None] + np.outer(slow_widths, [-0.5, 0.5])
        self.amplitude_bands = fast[:, None] + np.outer(fast_widths, [-0.5, 0.5])
        if (self.phase_bands[:, 0] <= 0).any():
            worst = self.phase_bands[:, 0].argmin()
            raise ValueError(
                f"phase_width={slow_widths[worst]:g} Hz takes the band at {slow[worst]:g} Hz down "
                f"to 0 Hz; it must be under {2 * slow[worst]:g} Hz there."
            )

        lows, highs = self.amplitude_bands.T
        self.possible = (self.phase_bands[:, 1:] <= lows * _SLACK) & (highs <= fs / 2 * _SLACK)
        narrow = self.possible & (fast_widths * _SLACK < 2 * slow[:, None])
        self._warn_of_bands(fast_widths, narrow)
        self.possible &= ~narrow

        self.columns = np.flatnonzero(self.possible.any(axis=0))
        self.fast = BandFilters(
            [BandFilter.for_amplitude(fs, fast[at], fast_widths[at]) for at in self.columns]
        )
        filters = [BandFilter.for_phase(fs, *band) for band in zip(slow, slow_widths, strict=True)]
        edges = np.array([min(max(f.reach, self.fast.reach), n_samples) for f in filters])
        rows = np.flatnonzero(self.possible.any(axis=1) & (2 * edges < n_samples))
        self.rows = rows[np.argsort(edges[rows], kind="stable")]
        self.edges = edges[self.rows]
        """The samples that each of `rows` loses beside a border or gap; ascending."""
        self.slow = BandFilters([filters[row] for row in self.rows])

    @classmethod
    def of_one_cell(cls, n_samples: int, fs: float, phase: Band, amplitude: Band) -> "BandGrid":
        """The grid of one phase and one amplitude band, each (low, high). Refuses unusable ones."""
        fs = checks.positive("fs", fs)
        slow = _open_band("phase_band", phase, fs)
        fast = _open_band("amplitude_band", amplitude, fs)
        if slow[1] > fast[0]:
            raise ValueError(
                f"amplitude_band starts at {fast[0]:g} Hz, but it must lie above phase_band, "
                f"which ends at {slow[1]:g} Hz."
            )
        if (fast[1] - fast[0]) * _SLACK < sum(slow):
            raise ValueError(
                f"amplitude_band is {fast[1] - fast[0]:g} Hz wide, which cuts off the side-bands "
                f"that carry a coupling to {sum(slow) / 2:g} Hz. It must be at least "
                f"{sum(slow):g} Hz wide."
            )
        centres, widths = np.mean([slow, fast], axis=1), np.diff([slow, fast])
        return cls(n_samples, fs, centres[0], centres[1], widths[0], widths[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.phase_freqs), len(self.amplitude_freqs)

    def row_groups(self) -> list[tuple[slice, int]]:
        """The stretches of `rows` that share an edge, each with that edge."""
        edges, firsts, counts = np.unique(self.edges, return_index=True, return_counts=True)
        groups = zip(edges, firsts, counts, strict=True)
        return [(slice(first, first + count), int(edge)) for edge, first, count in groups]

    def trial_groups(self, n_trials: int, length: int) -> list[slice]:
        """Slices of trials to filter together: enough to swap among, and more if they are short."""
        fitting = BLOCK_SAMPLES // (length + 2 * int(self.edges[-1]))
        return spans(n_trials, max(_TRIALS_TOGETHER, fitting))

    def stretches(self, most: int) -> list[slice]:
        """Slices of at most `most` samples that cover a trial without its shortest filter edges."""
        edge = int(self.edges[0])
        parts = spans(self.n_samples - 2 * edge, most)
        return [slice(edge + part.start, edge + part.stop) for part in parts]

    def too_short(self, n_samples: Array) -> Array:
        """Which of the (..., phase) counts of samples hold too few slow cycles."""
        return ~has_enough(n_samples / self.fs * self.phase_freqs)

    def name_rows(self, rows: Array) -> str:
        """The phase frequencies that any map of a (..., phase) mask marks, for a warning."""
        freqs = self.phase_freqs[rows.reshape(-1, self.shape[0]).any(axis=0)]
        return f"phase frequencies of {listing(f'{freq:g}' for freq in freqs)} Hz"

    def _warn_of_bands(self, amplitude_widths: Array, narrow: Array) -> None:
        if not self.possible.any():
            warn(
                "Every cell is NaN: each amplitude band overlaps the phase bands or passes the "
                f"Nyquist frequency of {self.fs / 2:g} Hz. The amplitude bands are up to "
                f"{amplitude_widths.max():g} Hz wide."
            )
        if narrow.any():
            freqs = self.phase_freqs[narrow.any(axis=1)]
            warn(
                f"The coupling is NaN for phase frequencies from {freqs.min():g} Hz up, where "
                "amplitude_width cuts off the side-bands that carry it. It should be at least "
                f"{2 * freqs.max():g} Hz wide."
            )


def _open_band(name: str, band: Band, fs: float) -> tuple[float, float]:
    low, high = checks.band(name, band, fs)
    if not 0 < low < high:
        raise ValueError(f"{name} must have 0 < low < high, got {low:g} to {high:g} Hz.")
    return low, high


def _positive_values(name: str, values: ArrayLike) -> Array:
    array = np.array(real_array_like(values, name)[...], float, ndmin=1)
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"{name} must be one number or a flat list of them, in Hz; got shape {array.shape}. "
            "Bands are given by their centres and widths."
        )
    for value in array:
        checks.positive(name, value)
    return array


def _widths(name: str, given: ArrayLike | None, default: Array) -> Array:
    widths = default if given is None else _positive_values(name, given)
    if len(widths) not in (1, len(default)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {len(default)} bands; "
            f"got {len(widths)}."
        )
    return np.broadcast_to(widths, default.shape)
