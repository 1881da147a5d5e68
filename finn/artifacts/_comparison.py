"""Scores that compare a channel with the others: by band power, and by correlation."""

import numpy as np

from finn.artifacts._bands import SIGNAL_BAND, Bands
from finn.core.threads import spans
from finn.core.types import Array

# Near-identical channels would make any small difference look extreme, so the spread of log
# power has a floor: at 3 deviations, a factor of 2. Muscle raises a whole region, which the MAD
# does not see but the upper tail does, and that lifts the floor to a factor of 6 at most.
_SPREAD_FLOORS = (np.log(2) / 3, np.log(6) / 3)
# In a band that is being analysed: at 3 deviations a factor of 100, which no brain gives.
_GROSS_SPREAD = np.log(100) / 3
# A spectrum is white if it falls by less than this factor from the signal's band.
_LEAST_FALL = 2
_ONE_SD_QUANTILE = 0.84
MAD_TO_SD = 1.4826
_MAD_EFFICIENCY = 0.37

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


def plain_scores(power: Array, threshold: float) -> tuple[Array, Array]:
    """Return z-scores of (channels, bands), and the (bands, 2) powers at the threshold."""
    mean, spread = power.mean(axis=0), power.std(axis=0)
    scores = (power - mean) / np.where(spread > 1e-12 * mean, spread, np.inf)
    return scores, (mean[:, None] + np.outer(spread, [-threshold, threshold])).clip(min=0)


def robust_scores(
    power: Array, signal_power: Array, bands: Bands, threshold: float, only_gross: bool
) -> tuple[Array, Array]:
    """As `plain_scores`, by the median and MAD of log power.

    Some amplifiers low-pass a few channels harder than the rest. Those are healthy, so little
    power at high frequencies counts only if the signal itself is weak too.
    """
    scores, limits = _log_scores(power, threshold, only_gross)
    signal_scores, _ = _log_scores(signal_power[:, None], threshold, only_gross)
    has_signal = signal_power[:, None] >= np.median(signal_power) / 2
    is_high = np.array([low >= SIGNAL_BAND[1] for low, _ in bands])
    excused = has_signal & is_high & (scores < 0)
    return np.where(excused, np.maximum(scores, signal_scores.clip(max=0)), scores), limits


def depth_scores(
    power: Array, signal_power: Array, bands: Bands, threshold: float, only_gross: bool
) -> tuple[Array, Array]:
    """As `robust_scores`, with limits for each channel, for contacts whose tissue sets their gain.

    Power must stand out both as it is and relative to the contact's own signal. A contact that
    records only white noise stands out by the second alone, however weak it is.
    """
    scores, limits = robust_scores(power, signal_power, bands, threshold, only_gross)
    own = signal_power[:, None].clip(min=np.finfo(float).tiny)
    shapes, shape_limits = _log_scores(power / own, threshold, only_gross)
    lower, upper = np.moveaxis(shape_limits * own[..., None], -1, 0)
    is_white = (power * _LEAST_FALL > own) & (shapes > 0)
    in_both = np.median([scores, shapes, np.zeros_like(scores)], axis=0)
    upper = np.where(is_white, upper, np.maximum(upper, limits[:, 1]))
    own_limits = np.stack([np.minimum(lower, limits[:, 0]), upper], axis=-1)
    return np.where(is_white, shapes, in_both), own_limits


def _log_scores(power: Array, threshold: float, only_gross: bool) -> tuple[Array, Array]:
    levels = np.log(power.clip(min=np.finfo(float).tiny))
    centre = np.median(levels, axis=0)
    spread = _spread(levels - centre).clip(min=only_gross * _GROSS_SPREAD)
    with np.errstate(over="ignore"):
        limits = np.exp(centre[:, None] + np.outer(spread, [-threshold, threshold]))
    return (levels - centre) / spread, limits


def _widening(n_channels: int) -> float:
    """The factor on a spread that is taken from few channels, and so is itself uncertain.

    It is widened as Student's t widens an interval, to keep three deviations as rare as they are
    for a normal variable.
    """
    from scipy import special

    # One degree of freedom more than the MAD's efficiency gives matches small samples best.
    return float(special.stdtrit(1 + _MAD_EFFICIENCY * n_channels, special.ndtr(3)) / 3)


def _spread(deviations: Array) -> Array:
    """A standard deviation for each band, from (channels, bands) deviations from the median."""
    by_mad = MAD_TO_SD * np.median(np.abs(deviations), axis=0) * _widening(len(deviations))
    by_tail = np.quantile(deviations, _ONE_SD_QUANTILE, axis=0, method="lower")
    return np.maximum(by_mad, by_tail.clip(*_SPREAD_FLOORS))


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
        """A mask of the channels that correlate with no other, always or much of the time."""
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
    """A mask of the channels whose `best` correlation is far below that of the others."""
    typical = np.median(best)
    scatter = (typical - np.quantile(best, 0.25, method="lower")) * _widening(len(best))
    margin = np.clip(_MARGIN_IN_QUARTILES * scatter, least_margin, _WIDEST_MARGIN)
    return best < min(_LOW_CORRELATION, typical - margin)
