"""Bursts, over a threshold that all of a subject's conditions share."""

from typing import Any

import numpy as np

from finn.basic import envelope
from finn.core.types import Array
from finn.filters import bandpass, design_fir
from finn.spectral import find_bursts
from finn.study._measure.measure import Epochs, Measure, Setup, offered

_PERCENTILE = 75
# Envelopes are counted in bins of log10 µV, so that files add up without being held.
_LOG_RANGE, _N_BINS = (-4.0, 12.0), 1600
# A burst that peaks within an epoch may end this long after it.
_OVERHANG_SECONDS = 0.5


@offered
class BurstRate(Measure):
    name, title, unit = "burst-rate", "burst rate", "1/s"
    caveat = (
        "Over a shared threshold, bursts grow longer and more frequent whenever the band's power "
        "rises, even if its pattern in time stays the same."
    )
    confounds = ("power", "reference")

    def check(self, setup: Setup) -> None:
        if not all(band.low > 0 for band in setup.bands):
            raise ValueError(f"{self.name} needs a band that starts above 0 Hz.")

    def margin(self, setup: Setup) -> float:
        fs = setup.lowest_fs
        reach = max(len(design_fir(fs, band.low, band.high)) for band in setup.bands) / 2 / fs
        return reach + _OVERHANG_SECONDS

    def preview(self, epochs: Epochs) -> Array:
        return epochs.shared("envelope counts", lambda: _count_envelopes(epochs))

    def settle(self, total: Array) -> Array:
        """Thresholds in µV, as (channels, bands)."""
        edges = np.linspace(*_LOG_RANGE, _N_BINS + 1)
        thresholds = np.full(total.shape[:-1], np.nan)
        for place in zip(*np.nonzero(total.any(axis=-1)), strict=True):
            below = np.r_[0, total[place].cumsum()]
            thresholds[place] = 10 ** np.interp(below[-1] * _PERCENTILE / 100, below, edges)
        return thresholds

    def _totals(self, epochs: Epochs) -> tuple[Array, Array]:
        """The number of bursts and their summed duration, as (epochs, channels, bands)."""
        return epochs.shared("bursts", lambda: _sum_bursts(epochs))

    def _rule(self, setup: Setup) -> str:
        cycles = " and ".join(f"{1000 / band.low:.3g} ms" for band in setup.bands)
        return (
            "Bursts (Tinkhauser et al. 2017) were runs in which the envelope at "
            f"{setup.band_words}, from a zero-phase FIR filter, lay over its {_PERCENTILE}th "
            "percentile, taken for each subject and channel over all conditions. Each lasted at "
            f"least a cycle of the band's lower edge ({cycles}), and counted where it peaked."
        )

    def compute(self, epochs: Epochs) -> Array:
        return self._totals(epochs)[0] * epochs.fs / (epochs.data.shape[-1] - 2 * epochs.margin)

    def describe(self, setup: Setup) -> str:
        return f"{self._rule(setup)} The burst rate was their number in a second."


def _count_envelopes(epochs: Epochs) -> Array:
    (low, high), n_channels = _LOG_RANGE, len(epochs.names)
    counts = []
    for band in epochs.setup.bands:
        rhythm = bandpass(epochs.data, epochs.fs, band.low, band.high, progress=False)
        sizes = envelope(rhythm)[..., epochs.margin : -epochs.margin] * epochs.scale[:, None]
        is_counted = sizes > 0
        bins = (np.log10(sizes[is_counted]) - low) * (_N_BINS / (high - low))
        places = np.nonzero(is_counted)[1] * _N_BINS + bins.clip(0, _N_BINS - 1).astype(int)
        counts.append(np.bincount(places, minlength=n_channels * _N_BINS).reshape(n_channels, -1))
    return np.stack(counts, axis=1) / epochs.fs  # seconds, as a subject's rates may differ


def _sum_bursts(epochs: Epochs) -> tuple[Array, Array]:
    bands, (n_epochs, n_channels, n_samples) = epochs.setup.bands, epochs.data.shape
    counts, seconds = np.zeros((2, n_epochs, n_channels, len(bands)))
    for index, band in enumerate(bands):
        thresholds = epochs.settled[:, index] / epochs.scale
        found: Any = find_bursts(
            epochs.data, epochs.fs, band.edges, threshold=thresholds, keep_cut=True
        )
        peaks = np.round(found["peak_time"].to_numpy() * epochs.fs)
        inside = found[(peaks >= epochs.margin) & (peaks < n_samples - epochs.margin)]
        where = (inside["epoch"].to_numpy(int), inside["channel"].to_numpy(int), index)
        np.add.at(counts, where, 1)
        np.add.at(seconds, where, inside["duration"].to_numpy())
    return counts, seconds


@offered
class BurstDuration(BurstRate):
    """The lengths of the same bursts."""

    name, title, unit = "burst-duration", "burst duration", "s"

    def compute(self, epochs: Epochs) -> Array:
        counts, seconds = self._totals(epochs)
        return seconds / np.where(counts > 0, counts, np.nan)

    def describe(self, setup: Setup) -> str:
        return f"{self._rule(setup)} The burst duration was their mean length."
