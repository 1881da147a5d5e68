"""A curve through the phase-amplitude profile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from finn.cfc import _metrics as metrics
from finn.cfc._distribution import FLAT
from finn.cfc._indices import measure_pairs
from finn.cfc._metrics import PROFILE_PHASES
from finn.core import checks
from finn.core.containers import names_for
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import channel_names

# At the top the peak is narrower than the profile's own windows.
_MOST_CONCENTRATION = 200.0


@dataclass(frozen=True, eq=False)
class ModulationFit(Labelled):
    """A phase-amplitude profile and the curve fitted to it.

    Attributes
    ----------
    preferred_phase : ndarray, shape (...)
        Where the curve is largest, in radians from -π to π: 0 is the slow rhythm's peak and ±π
        its trough. NaN for a flat profile.
    depth : ndarray, shape (...)
        (max - min) / (max + min) of the curve, from 0 to 1.
    phases : ndarray, shape (360,)
        In radians, from -π in steps of 1°.
    profile, curve : ndarray, shape (..., 360)
        The mean envelope within ±10° of each phase, and the fit, in the unit of `high`.
    concentration : ndarray, shape (...)
        The von Mises κ: the larger, the narrower the peak. 0 is a sine.
    names : list of str, or None
        Of the channels, which lie along the last leading axis.
    """

    preferred_phase: Array
    depth: Array
    phases: Array
    profile: Array
    curve: Array
    concentration: Array
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"profile curve": "... phase", "preferred_phase depth concentration": "..."}
        return Axes(fields, phase=self.phases, channel=self.names)


def fit_modulation(
    low: ArrayLike,
    high: ArrayLike,
    *,
    shape: Literal["sine", "von_mises"] = "sine",
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> ModulationFit:
    """Find the preferred phase and the depth of a modulation, by least squares.

    The profile is that of Scherer et al. (2023). Noise has a best fit too: test for coupling
    before reading a preferred phase.

    Parameters
    ----------
    low, high, precision, workers, progress
        As in `modulation_index`.
    shape
        ``"sine"``, or ``"von_mises"`` for a peak of any width on a floor, as bursts give. Neither
        curve goes below 0.
    names
        Of the channels, along the last leading axis. Tables and plots use them.

    Returns
    -------
    ModulationFit
        NaN, with a warning, where `low` has fewer than 5 cycles or a phase window is empty.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.cfc import fit_modulation
    >>> t = np.arange(10_000) / 1000
    >>> slow = 2 * np.pi * 6.1 * t
    >>> high = (1 + 0.6 * np.cos(slow - 2)) * np.cos(2 * np.pi * 80 * t)
    >>> fit = fit_modulation(np.cos(slow), high)
    >>> print(fit.preferred_phase.round(2), fit.depth.round(2))
    2.0 0.6
    """
    peaked = checks.choice("shape", shape, ("sine", "von_mises")) == "von_mises"
    phases = PROFILE_PHASES.copy()
    profiles = measure_pairs(metrics.profile, low, high, precision, workers, progress, phases.shape)
    labels = channel_names(
        names_for(high, names) if np.shape(high)[:-1] == profiles.shape[:-1] else names,
        profiles.shape[:-1],
    )
    curves = np.full_like(profiles, np.nan)
    estimates = np.full((3, *profiles.shape[:-1]), np.nan, profiles.dtype)
    with Progress(estimates[0].size, "Fitting", progress, "signal") as bar:
        for row in np.ndindex(profiles.shape[:-1]):
            profile = profiles[row].astype(float)
            if np.ptp(profile) > FLAT * profile.mean():
                curves[row], estimates[:, *row] = _fit(profile, peaked)
            elif profile.mean() > 0:
                curves[row], estimates[:, *row] = profile.mean(), (np.nan, 0, 0)
            bar.advance()
    preferred_phase, depth, concentration = estimates
    return ModulationFit(preferred_phase, depth, phases, profiles, curves, concentration, labels)


def _fit(profile: Array, peaked: bool) -> tuple[Array, tuple[float, float, float]]:
    """The curve, and its (preferred phase, depth, concentration)."""
    # The first Fourier component is the best sine, unless that would go below 0.
    level, component = profile.mean(), 2 * np.mean(profile * np.exp(1j * PROFILE_PHASES))
    if not peaked and abs(component) <= level:
        sine = level + abs(component) * np.cos(PROFILE_PHASES - np.angle(component))
        return sine, (float(np.angle(component)), abs(component) / level, 0)

    import lmfit

    # Scaled to run from 0 to 1, so that the fit stops alike for every unit and depth.
    least, extent = profile.min(), np.ptp(profile)
    scaled = (profile - least) / extent

    def from_start(preferred: float) -> Any:
        start = lmfit.Parameters()
        start.add("trough", 0.1, min=-least / extent)
        start.add("rise", 0.8, min=0)
        # The phase is a turn from the start, with no bounds, so that ±π is no special place.
        start.add("preferred", preferred, vary=False)
        start.add("turn", 0)
        start.add("concentration", 2 * peaked, vary=peaked, min=0, max=_MOST_CONCENTRATION)
        return lmfit.minimize(
            lambda tried: _curve(**tried.valuesdict()) - scaled, start, "least_squares"
        )

    starts = [np.angle(component)]
    if peaked:  # the component can point between two narrow peaks
        starts.append(PROFILE_PHASES[scaled.argmax()])
    with np.errstate(invalid="ignore", divide="ignore"):  # in lmfit's error bars, which go unused
        best = min(map(from_start, starts), key=lambda fit: fit.chisqr).params.valuesdict()
    trough, rise = least + extent * best["trough"], extent * best["rise"]
    preferred = np.angle(np.exp(1j * (best["preferred"] + best["turn"])))
    estimates = preferred, rise / (2 * trough + rise), best["concentration"]
    return least + extent * _curve(**best), estimates


def _curve(
    trough: float, rise: float, preferred: float, turn: float, concentration: float
) -> Array:
    """A von Mises peak from `trough` to ``trough + rise``. At concentration 0 it is a sine."""
    from scipy.special import exprel

    height = 1 + np.cos(PROFILE_PHASES - preferred - turn)
    peak = height * exprel(concentration * height) / (2 * exprel(2 * concentration))
    return trough + rise * peak
