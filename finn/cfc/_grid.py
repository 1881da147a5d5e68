"""The cells of a map: their bands, which of them can be measured, and their filtered signals."""

from typing import NamedTuple

import numpy as np

from finn.cfc._dropouts import dropouts
from finn.cfc._filters import BandFilter, FilterBank
from finn.cfc._sources import Sources
from finn.core import checks
from finn.core.arrays import finite_mean, real_array_like
from finn.core.errors import warn
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike

BLOCK_SAMPLES = 2**17

_PHASE_WIDTH = 2.0
_TRIALS_TOGETHER = 16
_SLACK = 1 + 1e-9  # bands that just touch must not be parted or joined by rounding


class Filtered(NamedTuple):
    """A block of the recording, for the grid's `rows` and `columns`."""

    slow: Array
    """(rows, trials, samples): analytic signals."""
    envelopes: Array
    """(columns, trials, samples); NaN within their filters' reach of a gap."""
    clearance: Array
    """(trials, samples): the distance to the nearest gap, or to beyond the trial's end."""

    def during(self, samples: slice) -> "Filtered":
        return Filtered(*(np.ascontiguousarray(each[..., samples]) for each in self))


class Grid:
    """Phase bands by amplitude bands. Only `rows` and `columns` hold cells worth computing."""

    def __init__(
        self,
        sources: Sources,
        fs: float,
        phase_freqs: ArrayLike,
        amplitude_freqs: ArrayLike,
        phase_width: ArrayLike | None,
        amplitude_width: ArrayLike | None,
    ) -> None:
        self.sources = sources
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
        self._warn_of_bands(fast_widths)

        self.columns = np.flatnonzero(self.possible.any(axis=0))
        self._fast = FilterBank(
            [BandFilter.for_amplitude(fs, fast[at], fast_widths[at]) for at in self.columns]
        )
        filters = [BandFilter.for_phase(fs, *band) for band in zip(slow, slow_widths, strict=True)]
        edges = np.array([min(max(f.reach, self._fast.reach), sources.n_samples) for f in filters])
        rows = np.flatnonzero(self.possible.any(axis=1) & (2 * edges < sources.n_samples))
        self.rows = rows[np.argsort(edges[rows], kind="stable")]
        self.edges = edges[self.rows]
        """The samples that each of `rows` loses beside a border or gap; ascending."""
        self._slow = FilterBank([filters[row] for row in self.rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.phase_freqs), len(self.amplitude_freqs)

    def row_groups(self) -> list[tuple[slice, int]]:
        """The stretches of `rows` that share an edge, each with that edge."""
        edges, firsts, counts = np.unique(self.edges, return_index=True, return_counts=True)
        groups = zip(edges, firsts, counts, strict=True)
        return [(slice(first, first + count), int(edge)) for edge, first, count in groups]

    def trial_groups(self, length: int) -> list[slice]:
        """Trials to hold together: enough to swap among, and more if `length` samples are few."""
        fitting = BLOCK_SAMPLES // (length + 2 * int(self.edges[-1]))
        return spans(self.sources.n_trials, max(_TRIALS_TOGETHER, fitting))

    def stretches(self, most: int) -> list[slice]:
        """Cut what the shortest edge leaves of a trial into stretches of at most `most`."""
        edge = int(self.edges[0])
        parts = spans(self.sources.n_samples - 2 * edge, most)
        return [slice(edge + part.start, edge + part.stop) for part in parts]

    def filtered(
        self, channel: tuple[int, ...], trials: slice, span: slice, workers: int
    ) -> Filtered:
        margin, shortest = int(self.edges[-1]), int(self.edges[0])
        samples = self.sources.read(
            channel, trials, span.start - margin, span.stop + margin, flat=shortest
        )
        gaps = np.isnan(samples[0]) | np.isnan(samples[-1])
        # Amplifier offsets dwarf the signal, and rounding grows with what is transformed.
        samples -= finite_mean(samples, axis=-1)[..., None]
        samples[:, gaps] = 0
        slow = self._slow.apply(samples[0], margin, workers)
        gaps[:, margin:-margin] |= dropouts(slow, shortest / 2)
        clearance = _distance_to(gaps)[:, margin:-margin]
        envelopes = self._fast.apply(samples[-1], margin, workers, envelope=True)
        envelopes[:, clearance <= self._fast.reach] = np.nan
        return Filtered(slow, envelopes, clearance)

    def _warn_of_bands(self, amplitude_widths: Array) -> None:
        if not self.possible.any():
            warn(
                "Every cell is NaN: each amplitude band overlaps the phase bands or passes the "
                f"Nyquist frequency of {self.fs / 2:g} Hz. The amplitude bands are up to "
                f"{amplitude_widths.max():g} Hz wide."
            )
        narrow = self.possible & (amplitude_widths * _SLACK < 2 * self.phase_freqs[:, None])
        if narrow.any():
            freqs = self.phase_freqs[narrow.any(axis=1)]
            warn(
                f"amplitude_width is too narrow for phase frequencies from {freqs.min():g} Hz up: "
                "it cuts off the side-bands that carry the coupling. It should be at least "
                f"{2 * freqs.max():g} Hz."
            )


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


def _distance_to(gaps: Array) -> Array:
    """Along each row, with a gap assumed just beyond both ends."""
    position = np.arange(gaps.shape[1])
    before = np.maximum.accumulate(np.where(gaps, position, -1), axis=1)
    after = np.minimum.accumulate(np.where(gaps, position, len(position))[:, ::-1], axis=1)
    return np.minimum(position - before, after[:, ::-1] - position)
