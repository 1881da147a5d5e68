"""The metrics of a pair of signals. Each is one definition: its formula, range, sign and paper.

The formulas work on the named sums of `CrossSpectra`, which says what kernel adds up each.
S = X·conj(Y) is the cross-spectrum of one observation, and C the coherency of all of them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from finn.core import checks
from finn.core.types import Array
from finn.sfc._cross_spectra import CrossSpectra, Needs
from finn.sfc._granger import geweke_causality

MIN_IMAGINARY = 10 / 90
MASK_FRACTION = 0.3

_LEADS = "A positive value means that the first signal leads."
_LEADS_IN_PHASE = (
    "A positive value means that the first signal leads, if the lag is under half a cycle and "
    "neither signal is inverted."
)


@dataclass(frozen=True)
class Metric:
    """One definition, as `METRICS` and `GROUP_METRICS` hold them."""

    key: str
    formula: Callable[..., Any] = field(repr=False)
    title: str
    short: str
    paper: str
    range: tuple[float, float]
    symmetry: Literal["symmetric", "antisymmetric", "directed", "conjugate"] = "symmetric"
    """What exchanging the signals does. A directed formula gives both ways, on a first axis."""
    sign: str = ""
    zero_lag: bool = False
    """Whether volume conduction alone raises it."""
    needs_band: bool = False
    """Whether it compares neighbouring bins. Its formula then gives (pair,), not (freq, pair)."""
    needs: Needs = field(default="coherency", repr=False)
    two_sided: bool = field(default=False, repr=False)
    """Whether surrogates test its magnitude, although its sign is no direction."""
    unmasked: Callable[[CrossSpectra], Array] | None = field(default=None, repr=False)
    """The strength behind a mask. Surrogates use it, since nearly all of them would be masked."""


def metric(*description: Any, **traits: Any) -> Callable[[Callable[..., Any]], Metric]:
    """Turn a formula into a `Metric`, whose key is the formula's name."""
    return lambda formula: Metric(formula.__name__, formula, *description, **traits)


# From the coherency


@metric("coherency", "C", "Nolte et al. 2004", (-1, 1), "conjugate", zero_lag=True)
def coherency(s: CrossSpectra) -> Array:
    """C = Σ S / sqrt(Σ|X|² · Σ|Y|²)"""
    return s.coherency


@metric("magnitude squared coherence", "MSC", "Carter et al. 1973", (0, 1), zero_lag=True)
def msc(s: CrossSpectra) -> Array:
    """|C|²"""
    return _squared_magnitude(s.coherency)


@metric(
    "imaginary coherence", "ImCoh", "Nolte et al. 2004", (-1, 1), "antisymmetric", _LEADS_IN_PHASE
)
def imcoh(s: CrossSpectra) -> Array:
    """Im C"""
    return s.coherency.imag


@metric(
    "phase slope index", "PSI", "Nolte et al. 2008", (-inf, inf), "antisymmetric", _LEADS,
    needs_band=True, needs="jackknife",
)  # fmt: skip
def psi(s: CrossSpectra, normalize: bool = True) -> Array:
    """Im Σ conj C(f) · C(f + δf), over its jackknife standard deviation."""
    slope = phase_slope(s.coherency)
    if not normalize:
        return slope
    variance = (s.n - 1) / s.n * (s.slope_change_squared - s.slope_change**2 / s.n)
    variance *= s.source.redundancy  # the jackknife takes the observations for independent
    index = np.where(s.lagless.all(axis=0), 0, slope / np.sqrt(np.maximum(0, variance)))
    return np.where(s.n > 1, index, np.nan)


def _band_msc(s: CrossSpectra) -> Array:
    return _squared_magnitude(s.coherency).mean(axis=0)


@metric(
    "directional absolute coherency", "DAC", "Scherer et al. 2022", (-1, 1), "antisymmetric",
    _LEADS, needs_band=True, unmasked=_band_msc,
)  # fmt: skip
def dac(
    s: CrossSpectra, min_imaginary: float = MIN_IMAGINARY, mask_fraction: float = MASK_FRACTION
) -> Array:
    """sign(PSI) · mean |C|², or NaN where too many bins look like volume conduction."""
    conducted = (np.abs(s.coherency.imag) < min_imaginary).mean(axis=0) >= mask_fraction
    return np.where(conducted, np.nan, np.sign(phase_slope(s.coherency)) * _band_msc(s))


# From the lag of each observation


@metric("weighted phase lag index", "wPLI", "Vinck et al. 2011", (0, 1), needs="lags")
def wpli(s: CrossSpectra, signed: bool = False) -> Array:
    """|Σ Im S| / Σ|Im S|"""
    return s.lag_index((s.imag if signed else np.abs(s.imag)) / s.abs_imag)


@metric(
    "debiased squared weighted phase lag index", "dwPLI²", "Vinck et al. 2011", (-1, 1),
    needs="phases",
)  # fmt: skip
def wpli_debiased(s: CrossSpectra) -> Array:
    """((Σ Im S)² - Σ (Im S)²) / ((Σ|Im S|)² - Σ (Im S)²)"""
    index = (s.imag**2 - s.imag_squared) / (s.abs_imag**2 - s.imag_squared)
    return s.lag_index(index, s.n_phases)


@metric("phase lag index", "PLI", "Stam et al. 2007", (0, 1), needs="phases")
def pli(s: CrossSpectra) -> Array:
    """|mean sign(Im S)|"""
    return s.lag_index(np.abs(s.sign_imag) / s.n_phases, s.n_phases)


# From the phase of each observation, through U = mean(S / |S|)


@metric("phase-locking value", "PLV", "Lachaux et al. 1999", (0, 1), zero_lag=True, needs="phases")
def plv(s: CrossSpectra) -> Array:
    """|U|"""
    return np.minimum(np.abs(s.mean_phasor), 1)


@metric(
    "corrected imaginary phase-locking value", "ciPLV", "Bruña et al. 2018", (0, 1), needs="phases"
)
def ciplv(s: CrossSpectra) -> Array:
    """|Im U| / sqrt(1 - (Re U)²)"""
    lagged = np.abs(s.mean_phasor.imag)
    # 1 - Re² is at least Im², but near zero lag it is lost to rounding.
    return s.lag_index(lagged / np.maximum(lagged, np.sqrt(np.abs(1 - s.mean_phasor.real**2))))


@metric(
    "pairwise phase consistency", "PPC", "Vinck et al. 2010", (-1, 1), zero_lag=True, needs="phases"
)
def ppc(s: CrossSpectra) -> Array:
    """(n·|U|² - 1) / (n - 1)"""
    return (s.n_phases * _squared_magnitude(s.mean_phasor) - 1) / (s.n_phases - 1)


# From the power of each observation


@metric(
    "orthogonalised envelope correlation", "envelope correlation", "Hipp et al. 2012", (-1, 1),
    sign="A positive value means that the powers of the two signals rise and fall together.",
    needs="envelopes", two_sided=True,
)  # fmt: skip
def envelope_correlation(s: CrossSpectra) -> Array:
    """The correlation of one signal's log power with that of the other's orthogonal part."""
    n = s.n_lagged
    own, other = s.log_own / n, s.log_other / n
    own_squared, other_squared = s.log_own_squared / n, s.log_other_squared / n
    own_variance, other_variance = own_squared - own * own, other_squared - other * other
    both_ways = (s.log_product / n - own * other) / np.sqrt(own_variance * other_variance)
    vary = (own_variance > 1e-12 * (1 + own_squared)) & (
        other_variance > 1e-12 * (1 + other_squared)
    )
    # A line fits any two observations.
    index = np.where(vary & (n > 2), both_ways, np.nan).mean(axis=0)
    return s.where_defined(s.lag_index(np.clip(index, -1, 1)), s.n, least=3)


# From the whole spectrum


@metric(
    "Granger causality", "Granger causality", "Geweke 1982", (0, inf), "directed",
    "A positive value means that the past of the first signal helps to predict the second.",
    zero_lag=True, needs="spectrum",
)  # fmt: skip
def granger(s: CrossSpectra) -> Array:
    """log(the receiver's power / the part of it from its own innovations), in each direction."""
    return geweke_causality(s)


@metric(
    "net time-reversed Granger causality", "net Granger causality", "Winkler et al. 2016",
    (-inf, inf), "antisymmetric", _LEADS, needs="spectrum",
)  # fmt: skip
def granger_net(s: CrossSpectra) -> Array:
    """(first → second less second → first), less the same with time running backwards."""
    sent, received = geweke_causality(s) - geweke_causality(s, time_reversed=True)
    return sent - received


_ALL = msc, imcoh, wpli, psi, dac, plv, ciplv, ppc, pli, wpli_debiased, envelope_correlation
METRICS: Mapping[str, Metric] = MappingProxyType(
    {each.key: each for each in (*_ALL, granger, granger_net)}
)
"""The definition behind each key of ``connectivity(metrics=)``.

Each has a `title` for a sentence, a `short` label, a `paper`, a `range`, a `symmetry`
("symmetric", "antisymmetric" or "directed"), a sentence on its `sign` (or ""), `zero_lag` (whether
volume conduction alone raises it) and `needs_band`.
"""


def phase_slope(coherency: Array) -> Array:
    return (coherency[:-1].conj() * coherency[1:]).imag.sum(axis=0)


def _squared_magnitude(values: Array) -> Array:
    return np.minimum(values.real**2 + values.imag**2, 1)


def chosen_metrics(given: Iterable[str | Metric], known: Mapping[str, Metric]) -> dict[str, Metric]:
    """Check a ``metrics=`` argument."""
    listed: list[Any] = [given] if isinstance(given, str) or not np.iterable(given) else [*given]
    if not listed:
        raise ValueError(f"metrics is empty; choose from {', '.join(known)}.")
    chosen = {}
    for each in listed:
        if not (each is coherency and known is METRICS):  # `coherency()` asks for that one
            key = each.key if isinstance(each, Metric) else each
            each = known[checks.choice("Each of metrics", key, known)]
        chosen[each.key] = each
    return chosen


def with_options(
    each: Metric, signed: bool, normalize: bool, min_imaginary: float, mask_fraction: float
) -> Metric:
    """The variant of a metric that the options of `connectivity` ask for."""
    if each is wpli and signed:
        return replace(wpli, formula=partial(wpli.formula, signed=True), symmetry="antisymmetric")
    if each is psi and not normalize:
        return replace(psi, formula=partial(psi.formula, normalize=False), needs="coherency")
    if each is dac:
        mask = {"min_imaginary": min_imaginary, "mask_fraction": mask_fraction}
        return replace(dac, formula=partial(dac.formula, **mask))
    return each
