"""Each metric of phase-amplitude coupling: its formula, its range and its paper.

A is the envelope and φ the slow phase. No metric has a sign.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.cfc import _distribution as distribution
from finn.cfc._distribution import FLAT, Histogram, Moments, Pairings, Variables
from finn.core import checks
from finn.core.types import Array

MetricName: TypeAlias = Literal["mi", "dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm"]
Sums: TypeAlias = Histogram | Moments

LEAST_CYCLES = 5
PROFILE_PHASES = np.radians(np.arange(-180.0, 180))

_HALF_WINDOW = 10  # degrees
_SINE_AMPLITUDES = (0.95, 1.05)


@dataclass(frozen=True)
class CouplingMetric:
    """A formula on a `Histogram` of `n_bins`, or else on the `Moments` of two `Variables`."""

    formula: Callable[[Any], Array]
    title: str
    n_bins: int = 0
    of_phase: Variables = distribution.unit_vectors
    of_envelope: Variables = distribution.as_they_are
    has_ceiling: bool = False
    """Noise comes close to its largest value, so z-scores cannot tell strong cells from weak."""

    @property
    def undefined_when(self) -> str:
        cause = "a phase bin is empty" if self.n_bins else "the phase takes too few values"
        return f"{cause} or the envelope is flat"

    def sums(self, slow: Array, envelopes: Array, kept: Array) -> Callable[[Pairings], Sums]:
        """A function from pairings to the sums of every slow band with every envelope."""
        if self.n_bins:
            return distribution.histograms(slow, envelopes, kept, self.n_bins)
        variables = self.of_phase(slow, kept), self.of_envelope(envelopes, kept)
        return distribution.moments(*variables, kept)

    def of_rows(self, slow: Array, envelopes: Array, kept: Array) -> Array:
        """The metric for each of (rows, samples), from the (samples,) that are `kept`."""
        slow, envelopes = slow[:, None], envelopes[:, None]
        if self.n_bins:
            phases, sizes = (distribution.as_they_are(x, kept)[:, 0] for x in (slow, envelopes))
            return self.score(Histogram.of_rows(phases, sizes, self.n_bins))
        c, s = self.of_phase(slow, kept).swapaxes(0, 1)
        fast = self.of_envelope(envelopes, kept).swapaxes(0, 1)
        return self.score(Moments.of_rows(kept.sum(), c, s, *fast))

    def score(self, sums: Sums) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.formula(sums)


def _metric(title: str, **needs: Any) -> Callable[[Callable[[Any], Array]], CouplingMetric]:
    return lambda formula: CouplingMetric(formula, title, **needs)


@_metric("Modulation index", n_bins=18)
def mi(bins: Histogram) -> Array:
    """1 - entropy / log(bins) of mean A, scaled to sum to 1. From 0 to 1. Tort et al. (2008)."""
    from scipy.special import xlogy

    means = bins.means()
    ratios = means / means.mean(axis=-1, keepdims=True)
    return np.clip(xlogy(ratios, ratios).mean(axis=-1) / np.log(means.shape[-1]), 0, 1)


@_metric("Heights ratio", n_bins=18)
def hr(bins: Histogram) -> Array:
    """(max - min) / max of mean A in the bins. From 0 to 1. Lakatos et al. (2005)."""
    means = bins.means()
    return 1 - means.min(axis=-1) / means.max(axis=-1)


@_metric("Mean amplitude", n_bins=len(PROFILE_PHASES))
def profile(bins: Histogram) -> Array:
    """Mean A within ±10° of each of PROFILE_PHASES. Scherer et al. (2023)."""

    def windowed(degrees: Array) -> Array:
        wrapped = [degrees[..., -_HALF_WINDOW - 1 :], degrees, degrees[..., : _HALF_WINDOW - 1]]
        totals = np.concatenate(wrapped, axis=-1).cumsum(axis=-1)
        return totals[..., 2 * _HALF_WINDOW :] - totals[..., : -2 * _HALF_WINDOW]

    return Histogram(windowed(bins.totals), windowed(bins.counts)).means()


@_metric("Direct modulation index", n_bins=len(PROFILE_PHASES), has_ceiling=True)
def dmi(bins: Histogram) -> Array:
    """1 - mean squared error of a sine through the profile. From 0 to 1. Scherer et al. (2023)."""
    means = profile.formula(bins)
    lower, upper = np.quantile(means, [0.25, 0.75], axis=-1, keepdims=True)
    spread = np.where(upper - lower > FLAT * upper, upper - lower, np.nan)
    scaled = (means - (lower + upper) / 2) * (np.sqrt(2) / spread)  # a unit sine's quartiles
    # The least-squares sine is the first Fourier component; holding its amplitude keeps its phase.
    cos, sin = (np.vecdot(scaled, wave(PROFILE_PHASES)) for wave in (np.cos, np.sin))
    best = 2 * np.hypot(cos, sin) / len(PROFILE_PHASES)
    held = np.clip(best, *_SINE_AMPLITUDES)
    return np.clip(1 - (np.mean(scaled**2, axis=-1) - held * best + held**2 / 2), 0, 1)


@_metric("Phase-locking value", of_envelope=distribution.envelope_unit_vectors)
def plv(m: Moments) -> Array:
    """|mean exp(i(φ - ψ))|, with y + iz = exp(iψ) of A. From 0 to 1. Mormann et al. (2005)."""
    return np.minimum(np.hypot(m.cy + m.sz, m.sy - m.cz) / m.n, 1)


@_metric("Mean vector length")
def mvl(m: Moments) -> Array:
    """|mean A exp(iφ)|. From 0 up, in the unit of the data. Canolty et al. (2006)."""
    return np.hypot(m.cy, m.sy) / m.n


@_metric("Normalised mean vector length")
def relative_mvl(m: Moments) -> Array:
    """|mean A exp(iφ)| / mean A. From 0 to 1."""
    return np.hypot(m.cy, m.sy) / m.y


@_metric("Normalised direct PAC")
def ndpac(m: Moments) -> Array:
    """|mean z exp(iφ)|, with z the z-score of A. From 0 to 1. Özkurt (2012)."""
    cy, sy, yy = _about_the_means(m)
    return np.hypot(cy, sy) / m.n / np.sqrt(yy / (m.n - 1))


@_metric("Explained variance")
def glm(m: Moments) -> Array:
    """R² of A on cos φ, sin φ and a constant. From 0 to 1. Penny et al. (2008)."""
    cy, sy, yy = _about_the_means(m)
    cc, ss, cs = m.cc - m.c * m.c / m.n, m.ss - m.s * m.s / m.n, m.cs - m.c * m.s / m.n
    determinant = cc * ss - cs**2
    determinant = np.where(determinant > (FLAT * m.n) ** 2, determinant, np.nan)
    return np.clip((ss * cy**2 - 2 * cs * cy * sy + cc * sy**2) / determinant / yy, 0, 1)


@_metric(
    "Gaussian-copula PAC (bits)",
    of_phase=distribution.phase_normal_scores,
    of_envelope=distribution.envelope_normal_scores,
)
def gc(m: Moments) -> Array:
    """-log2(1 - R²) / 2, of the ranks' normal scores. From 0 bits up. Ince et al. (2017)."""
    return -0.5 * np.log2(1 - glm.formula(m))


def _about_the_means(m: Moments) -> tuple[Array, Array, Array]:
    """cy, sy and yy of the centred variables. The last is NaN for a flat envelope."""
    yy = m.yy - m.y * m.y / m.n
    yy = np.where(yy > FLAT**2 * m.yy, yy, np.nan)
    return m.cy - m.c * m.y / m.n, m.sy - m.s * m.y / m.n, yy


METRICS = {each.formula.__name__: each for each in (mi, dmi, plv, mvl, ndpac, hr, gc, glm)}


def named_metric(name: MetricName, n_bins: int = mi.n_bins) -> CouplingMetric:
    n_bins = checks.integer("n_bins", n_bins, least=2)
    metric = METRICS[checks.choice("metric", name, METRICS)]
    return replace(metric, n_bins=n_bins) if metric in (mi, hr) else metric


def has_enough(cycles: Array | float) -> Array:
    """Whether there are enough cycles. They are rounded, since a count falls a sample short."""
    return np.round(cycles) >= LEAST_CYCLES
