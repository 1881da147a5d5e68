"""Faults that show in how a channel follows the others: not at all, or too well."""

import numpy as np

from finn.artifacts._scores import widening
from finn.core.threads import spans
from finn.core.types import Array

# Ten seconds: chance correlations stay near 0.2, and a fault that comes and goes still shows.
_WINDOWS_IN_A_SPAN = 5
_LOW_CORRELATION = 0.4
# A low correlation must also lie a margin below the median channel's. The margin grows with the
# distance from there to the lower quartile, and is wider for the noisier estimate from one span.
_MARGIN_IN_QUARTILES = 5
_LEAST_MARGIN, _LEAST_MARGIN_IN_A_SPAN, _WIDEST_MARGIN = 0.3, 0.55, 0.75
_LONELY_SHARE = 0.1
# 1 - r of a bridged pair is below this, and below this share of what near channels usually have.
_BRIDGE_DISTANCE = 0.003
_BRIDGE_SHARE = 0.02


class PairTotals:
    """Correlations among a group's channels. Each window counts the same, however loud."""

    def __init__(self, n_channels: int) -> None:
        self._sums, self._counts = np.zeros((2, n_channels, n_channels))
        self._n_lonely, self._n_judged = np.zeros((2, n_channels), int)

    def add(self, shapes: Array, usable: Array) -> None:
        """Add (channels, windows, ...) as in `Windows`."""
        for span in spans(usable.shape[1], _WINDOWS_IN_A_SPAN):
            vectors, present = shapes[:, span].reshape(len(shapes), -1), usable[:, span] * 1.0
            sums, counts = vectors @ vectors.T, present @ present.T
            np.fill_diagonal(sums, 0)
            self._sums += sums
            self._counts += counts
            n_windows = usable[:, span].sum(axis=1)
            self._n_judged += n_windows
            if (live := n_windows > 0).sum() > 2:
                best = (np.abs(sums) / counts.clip(min=1)).max(axis=1)
                self._n_lonely[live] += n_windows[live] * _is_lonely(
                    best[live], _LEAST_MARGIN_IN_A_SPAN
                )

    @property
    def correlations(self) -> Array:
        """(channels, channels), with 0 on the diagonal and for channels with no signal."""
        return self._sums / self._counts.clip(min=1)

    def uncorrelated(self, alive: Array) -> Array:
        """A mask of the channels that follow no other, throughout or for much of the time."""
        lonely = self._n_lonely > _LONELY_SHARE * self._n_judged
        best = np.abs(self.correlations[alive]).max(axis=1)
        lonely[alive] |= _is_lonely(best, _LEAST_MARGIN)
        return lonely & alive

    def bridged(self, alive: Array) -> Array:
        """A (channels, channels) mask of the pairs that carry the same signal."""
        distances = 1 - self.correlations
        # The upper quartile stays put when half of the channels are bridged.
        usual = np.quantile(distances[alive].min(axis=1), 0.75)
        limit = min(_BRIDGE_DISTANCE, _BRIDGE_SHARE * usual)
        return (distances < limit) & alive & alive[:, None]


def _is_lonely(best: Array, least_margin: float) -> Array:
    """Judge each channel's best correlation. Where many are low, a low one means nothing."""
    typical = np.median(best)
    scatter = (typical - np.quantile(best, 0.25, method="lower")) * widening(len(best))
    margin = np.clip(_MARGIN_IN_QUARTILES * scatter, least_margin, _WIDEST_MARGIN)
    return best < min(_LOW_CORRELATION, typical - margin)
