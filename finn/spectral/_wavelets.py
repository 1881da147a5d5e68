"""Analytic wavelets. Each is a function of u = scale · ω, which is 2 at its `peak`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.types import Array, ArrayLike

Wavelet: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Morse:
    """The generalised Morse wavelet, ∝ ``u**beta * exp(-u**gamma)`` (Lilly and Olhede 2012).

    Parameters
    ----------
    gamma
        The symmetry in frequency; 3 is the most symmetric.
    beta
        Larger is longer in time and narrower in frequency. The envelope's standard deviation
        is about ``sqrt(beta * gamma) / (2 * pi)`` cycles.

    Examples
    --------
    >>> Morse()([0, Morse().peak])
    array([0., 2.])
    """

    gamma: float = 3
    beta: float = 20

    def __post_init__(self) -> None:
        _require_positive_fields(self)

    @property
    def peak(self) -> float:
        """The u at which the wavelet is greatest."""
        return (self.beta / self.gamma) ** (1 / self.gamma)

    def __call__(self, u: ArrayLike) -> Array:
        ratio = np.maximum(u, 0) / self.peak
        with np.errstate(divide="ignore", over="ignore"):
            return 2 * np.exp(self.beta * (np.log(ratio) + (1 - ratio**self.gamma) / self.gamma))


@dataclass(frozen=True)
class Morlet:
    """The Morlet wavelet, ∝ exp(−(u − w0)²/2), corrected to zero mean.

    Parameters
    ----------
    w0
        The envelope's standard deviation is ``w0 / (2 * pi)`` cycles. It is MNE's ``n_cycles``.

    Examples
    --------
    >>> Morlet()([0, 7, 8]).round(3)
    array([0.   , 2.   , 1.213])
    """

    w0: float = 7

    def __post_init__(self) -> None:
        _require_positive_fields(self)

    @property
    def peak(self) -> float:
        """The u at which the wavelet is greatest: `w0`, or a little above for small ones."""
        u = self.w0 + 1
        for _ in range(60):  # the slope is zero where u = w0 / (1 - exp(-u * w0))
            u = (u - self.w0 / math.expm1(-u * self.w0)) / 2
        return u

    def __call__(self, u: ArrayLike) -> Array:
        return 2 * self._unscaled(np.maximum(u, 0)) / self._unscaled(self.peak)

    def _unscaled(self, u: Array | float) -> Array:
        return np.exp(-((u - self.w0) ** 2) / 2) * np.abs(np.expm1(-u * self.w0))


@dataclass(frozen=True)
class Bump:
    """The bump wavelet, 2 · exp(1 − 1/(1 − w²)) for w = (u − mu)/sigma inside (−1, 1).

    It is exactly 0 outside a narrow band, and pays for that with a slow decay in time.

    Parameters
    ----------
    mu, sigma
        A row at f Hz passes ``f * (1 ± sigma / mu)`` Hz. `sigma` must not exceed `mu`.

    Examples
    --------
    >>> Bump()([4, 5, 6])
    array([0., 2., 0.])
    """

    mu: float = 5
    sigma: float = 0.6

    def __post_init__(self) -> None:
        _require_positive_fields(self)
        if self.sigma > self.mu:
            raise ValueError(
                f"sigma must be at most mu={self.mu:g}, or the wavelet passes 0 Hz; "
                f"got {self.sigma:g}."
            )

    @property
    def peak(self) -> float:
        """The u at which the wavelet is greatest."""
        return self.mu

    def __call__(self, u: ArrayLike) -> Array:
        inside = np.maximum(1 - ((np.asarray(u) - self.mu) / self.sigma) ** 2, 0)
        with np.errstate(divide="ignore"):
            return 2 * np.exp(1 - 1 / inside)


def higher_order(wavelet: Morse, order: int, u: Array) -> Array:
    """The orthogonal family of a Morse wavelet, all of equal energy (Olhede and Walden 2002)."""
    from scipy.special import binom, eval_genlaguerre

    degree = (2 * wavelet.beta + 1) / wavelet.gamma - 1
    values = wavelet(u)
    argument = 2 * np.where(values > 0, u, 0) ** wavelet.gamma
    return values * eval_genlaguerre(order, degree, argument) / binom(order + degree, order) ** 0.5


def _require_positive_fields(wavelet: Any) -> None:
    for field in fields(wavelet):
        value = checks.positive(field.name, getattr(wavelet, field.name))
        object.__setattr__(wavelet, field.name, value)
