"""Each metric: the sums that it needs, and its formula."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from finn.cfc import _features
from finn.cfc._features import FLAT
from finn.cfc._sums import BinSums, Features, ProductSums, Sums
from finn.core import checks
from finn.core.types import Array

MetricName: TypeAlias = Literal["mi", "dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm"]
Formula: TypeAlias = Callable[[Array, Array], Array]

LEAST_CYCLES = 5
PROFILE_PHASES = np.radians(np.arange(-180.0, 180))

_HALF_WINDOW = 10  # degrees
_SINE_AMPLITUDES = (0.95, 1.05)


@dataclass(frozen=True)
class Metric:
    sums: Callable[[Array, Array, Array], Sums]
    n_sums: int
    """Paired sums in each cell."""
    formula: Formula
    undefined_when: str
    has_ceiling: bool = False
    """Noise comes close to its largest value, so z-scores cannot tell strong cells from weak."""

    def score(self, paired: Array, fixed: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.formula(paired, fixed)


def has_enough(cycles: Array) -> Array:
    """Rounded, as whole cycles are a sample longer than the way from first sample to last."""
    return np.round(cycles) >= LEAST_CYCLES


def named_metric(name: MetricName, n_bins: int = 18) -> Metric:
    n_bins = checks.integer("n_bins", n_bins, least=2)
    metrics = {
        "mi": _binned(_modulation_index, n_bins),
        "dmi": replace(_binned(_sine_score, len(PROFILE_PHASES)), has_ceiling=True),
        "plv": _products(_phase_locking, of_envelope=_features.envelope_unit_vectors),
        "mvl": _products(_vector_length),
        "ndpac": _products(_normalized_direct),
        "hr": _binned(_heights_ratio, n_bins),
        "gc": _products(
            _information, _features.phase_normal_scores, _features.envelope_normal_scores
        ),
        "glm": _products(explained_variance),
    }
    return metrics[checks.choice("metric", name, metrics)]


def _binned(formula: Formula, n_bins: int) -> Metric:
    sums = functools.partial(BinSums, n_bins=n_bins)
    return Metric(sums, n_bins, formula, "a phase bin is empty or the envelope is flat")


def _products(
    formula: Formula,
    of_phase: Features = _features.unit_vectors,
    of_envelope: Features = _features.as_they_are,
) -> Metric:
    sums = functools.partial(ProductSums, of_phase=of_phase, of_envelope=of_envelope)
    return Metric(sums, 4, formula, "the envelope is flat or the phase takes too few values")


def _bin_means(sums: Array, counts: Array) -> Array:
    # Differences of running totals can round to just under 0.
    return np.maximum(sums, 0) / counts


def _modulation_index(sums: Array, counts: Array) -> Array:
    from scipy.special import xlogy

    means = _bin_means(sums, counts)
    ratios = means / means.mean(axis=-1, keepdims=True)
    return np.clip(xlogy(ratios, ratios).mean(axis=-1) / np.log(means.shape[-1]), 0, 1)


def _heights_ratio(sums: Array, counts: Array) -> Array:
    means = _bin_means(sums, counts)
    return 1 - means.min(axis=-1) / means.max(axis=-1)


def _profile(sums: Array, counts: Array) -> Array:
    """The mean envelope within ±10° of each of PROFILE_PHASES, from bins of 1°."""

    def windowed(bins: Array) -> Array:
        wrapped = [bins[..., -_HALF_WINDOW - 1 :], bins, bins[..., : _HALF_WINDOW - 1]]
        totals = np.concatenate(wrapped, axis=-1).cumsum(axis=-1)
        return totals[..., 2 * _HALF_WINDOW :] - totals[..., : -2 * _HALF_WINDOW]

    return _bin_means(windowed(sums), windowed(counts))


def _sine_score(sums: Array, counts: Array) -> Array:
    profile = _profile(sums, counts)
    lower, upper = np.quantile(profile, [0.25, 0.75], axis=-1, keepdims=True)
    spread = np.where(upper - lower > FLAT * upper, upper - lower, np.nan)
    scaled = (profile - (lower + upper) / 2) * (np.sqrt(2) / spread)
    # The least-squares sine is the first Fourier component; holding its amplitude keeps its phase.
    cos, sin = (np.vecdot(scaled, wave(PROFILE_PHASES)) for wave in (np.cos, np.sin))
    best = 2 * np.hypot(cos, sin) / len(PROFILE_PHASES)
    held = np.clip(best, *_SINE_AMPLITUDES)
    return np.clip(1 - (np.mean(scaled**2, axis=-1) - held * best + held**2 / 2), 0, 1)


def _phase_locking(products: Array, moments: Array) -> Array:
    cos_cos, cos_sin, sin_cos, sin_sin = np.moveaxis(products, -1, 0)
    return np.minimum(np.hypot(cos_cos + sin_sin, sin_cos - cos_sin) / moments[..., 0], 1)


def _vector_length(products: Array, moments: Array) -> Array:
    return np.hypot(products[..., 0], products[..., 1]) / moments[..., 0]


def _relative_vector_length(products: Array, moments: Array) -> Array:
    return np.hypot(products[..., 0], products[..., 1]) / moments[..., 3]


def _covariation(products: Array, moments: Array) -> tuple[Array, Array, Array]:
    """The sums of cy, sy and y², about the means. The last is NaN for a flat envelope."""
    n, c, s, y, _, _, yy, _ = np.moveaxis(moments, -1, 0)
    variation = yy - y * y / n
    variation = np.where(variation > FLAT**2 * yy, variation, np.nan)
    return products[..., 0] - c * y / n, products[..., 1] - s * y / n, variation


def _normalized_direct(products: Array, moments: Array) -> Array:
    cy, sy, yy = _covariation(products, moments)
    n = moments[..., 0]
    return np.hypot(cy, sy) / n / np.sqrt(yy / (n - 1))


def explained_variance(products: Array, moments: Array) -> Array:
    """R² of the regression of y on c, s and a constant."""
    cy, sy, yy = _covariation(products, moments)
    n, c, s, _, cc, ss, _, cs = np.moveaxis(moments, -1, 0)
    cc, ss, cs = cc - c * c / n, ss - s * s / n, cs - c * s / n
    determinant = cc * ss - cs**2
    determinant = np.where(determinant > (FLAT * n) ** 2, determinant, np.nan)
    return np.clip((ss * cy**2 - 2 * cs * cy * sy + cc * sy**2) / determinant / yy, 0, 1)


def _information(products: Array, moments: Array) -> Array:
    return -0.5 * np.log2(1 - explained_variance(products, moments))


PROFILE = _binned(_profile, len(PROFILE_PHASES))
RELATIVE_VECTOR_LENGTH = _products(_relative_vector_length)
