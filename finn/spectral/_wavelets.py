"""Analytic wavelets, and measuring any of them: its peak, its band and how long it lasts.

Each is a function of u = scale · ω, which is 2 at its `peak`.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import real_array_like
from finn.core.errors import warn
from finn.core.types import Array, ArrayLike
from finn.spectral._bank import BankFilter

Wavelet: TypeAlias = Callable[[Array], Array]

HIGHEST_TRUE_FREQUENCY = 0.4
"""In cycles per sample. From here to Nyquist every wavelet is rolled off."""
HIGHEST_ROW = 0.43
"""Up to here that takes no more than 1% of a row's amplitude."""
ROLL_OFF_REACH = 110
"""The samples by which that lengthens it."""

_ROLL_OFF_WIDTH = 0.0124  # leaves 6e-9 at either end
_NEGLIGIBLE_GAIN = 1e-12
_NOTICEABLE_GAIN = 1e-3
_NEGLIGIBLE_TAIL = 1e-9
_NOTICEABLE_TAIL = 1e-3
_MOST_CONES = 64
_SCAN = (1e-9, 1e5, 2**16)
_FEWEST_SCANNED = 2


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
    >>> from finn.spectral import Morse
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
    >>> from finn.spectral import Morlet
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
    >>> from finn.spectral import Bump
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


@dataclass(frozen=True, eq=False)
class Profile:
    """A wavelet's gain, bandwidth and duration, scaled to frequency 1 so that times are cycles."""

    gain: Callable[[Array], Array]
    support: tuple[float, float]
    """The gain is negligible outside these frequencies."""
    band: tuple[float, float]
    """It is under a thousandth of its peak outside these."""
    area: float
    """Half its integral over log frequency, which normalises sums over rows."""
    cone: float
    """The lag at which the autocorrelation of its power falls to e⁻²."""
    reach: float
    """Samples further away than this need not be looked at."""
    tail: float
    """The share of its magnitude that lies further away all the same."""

    def filter(self, centre: float) -> BankFilter:
        """The row at `centre` cycles per sample."""
        low, high = self.support
        reach = self.reach / centre
        # A row far below Nyquist is not rolled off, and needs only a little to spare.
        is_rolled_off = high * centre > HIGHEST_TRUE_FREQUENCY
        return BankFilter(
            lambda freqs: self.gain(freqs / centre) * _roll_off(freqs),
            (low * centre, high * centre),
            reach + min(ROLL_OFF_REACH, math.inf if is_rolled_off else reach / 8),
        )


def cone_of_influence(wavelet: Wavelet, freqs: ArrayLike) -> Array:
    """How far a wavelet reaches to either side: the margin that an epoch or a gap needs.

    Parameters
    ----------
    wavelet
        As in `cwt`.
    freqs : number or array-like
        In Hz.

    Returns
    -------
    float or ndarray, with the shape of `freqs`
        In seconds: the lag at which the autocorrelation of the wavelet's power falls to e⁻².

    Examples
    --------
    >>> from finn.spectral import Morlet, cone_of_influence
    >>> cone_of_influence(Morlet(), [4, 40]).round(3)
    array([0.557, 0.056])
    """
    hertz = np.asarray(real_array_like(freqs, "freqs"), float)
    checks.positive("freqs", hertz.min(initial=1))
    return profile_of(wavelet).cone / hertz


def profile_of(wavelet: Wavelet) -> Profile:
    """Check a ``wavelet=`` argument."""
    if isinstance(wavelet, Morse | Morlet | Bump):
        profile = _built_in(wavelet)
    elif callable(wavelet) and not isinstance(wavelet, type):
        profile = _user_defined(wavelet)
    else:
        raise TypeError(
            "wavelet must be Morse(), Morlet(), Bump() or a function of frequency, "
            f"got {wavelet!r}."
        )
    if profile.tail > _NOTICEABLE_TAIL:
        warn(
            f"The wavelet decays so slowly in time that values are good to only {profile.tail:.0e} "
            "of the signal. One that is smoother in frequency, above all near 0, does better."
        )
    return profile


def measure(gain: Callable[[Array], Array]) -> Profile:
    """The `Profile` of a wavelet, from its gain, which peaks at about 2 near frequency 1."""
    freqs = np.geomspace(*_SCAN)
    gains = gain(freqs)

    def extent(level: float) -> tuple[float, float]:
        above = np.flatnonzero(np.abs(gains) > 2 * level)
        return freqs[max(0, above[0] - 1)], freqs[min(above[-1] + 1, len(freqs) - 1)]

    if np.count_nonzero(np.abs(gains) > 1) < _FEWEST_SCANNED:
        raise ValueError(
            "wavelet is too narrow in frequency: it would last thousands of cycles. For a steady "
            "sinusoid, use line_test."
        )
    if max(abs(gains[0]), abs(gains[-1])) > 2 * _NOTICEABLE_GAIN:
        raise ValueError("wavelet must fall to 0 towards frequency 0 and towards infinity.")
    support = extent(_NEGLIGIBLE_GAIN)
    area = float(np.trapezoid(gains, np.log(freqs))) / 2
    return Profile(gain, support, extent(_NOTICEABLE_GAIN), area, *_durations(gain, support))


@functools.lru_cache(maxsize=16)
def _built_in(wavelet: Morse | Morlet | Bump) -> Profile:
    peak = wavelet.peak
    return measure(lambda freqs: wavelet(peak * freqs))


def _user_defined(wavelet: Wavelet) -> Profile:
    def values(u: Array) -> Array:
        with np.errstate(all="ignore"):
            result = np.asarray(wavelet(u))
        if result.shape != u.shape or result.dtype.kind not in "fiub":
            raise TypeError(
                "wavelet must return one real number for each frequency in an array, "
                f"got {result.dtype} of shape {result.shape} for {len(u)} frequencies."
            )
        return np.where(np.isnan(result), 0.0, result)  # as from inf * 0, far from the peak

    u = np.geomspace(*_SCAN)
    for _ in range(3):
        heights = values(u)
        top = np.flatnonzero(heights == heights.max())
        best = top[len(top) // 2]
        peak, height = u[best], heights[best]
        u = np.linspace(u[max(0, top[0] - 1)], u[min(top[-1] + 1, len(u) - 1)], 257)
    if not 0 < height < math.inf:
        raise ValueError(f"wavelet must have a finite peak above 0, got {height:g}.")
    return measure(lambda freqs: values(peak * freqs) * (2 / height))


def _durations(
    gain: Callable[[Array], Array], support: tuple[float, float]
) -> tuple[float, float, float]:
    """The cone, the reach and the tail."""
    n_freqs, size = 2**13, 2**17
    freqs, spacing = np.linspace(*support, n_freqs, retstep=True)
    envelope = np.abs(np.fft.fft(gain(freqs), size))
    lags = np.arange(size // 2) / (size * spacing)

    overlap = np.fft.irfft(np.abs(np.fft.rfft(envelope**2)) ** 2)
    overlap /= overlap[0]
    past = int(np.argmax(overlap < math.exp(-2)))
    cone = float(np.interp(math.exp(-2), overlap[[past, past - 1]], lags[[past, past - 1]]))

    tails = np.cumsum(envelope[: size // 2][::-1])[::-1]
    tails /= tails[0]
    last = np.count_nonzero((tails > _NEGLIGIBLE_TAIL) & (lags < _MOST_CONES * cone)) - 1
    return cone, float(lags[last]), float(tails[last])


def _roll_off(freqs: Array) -> Array | float:
    """The gain that fades a wavelet out below Nyquist. Cut off there, it would ring forever."""
    if not np.any(freqs > HIGHEST_TRUE_FREQUENCY):
        return 1.0
    from scipy.special import erfc

    middle = (HIGHEST_TRUE_FREQUENCY + 0.5) / 2
    return erfc((freqs - middle) / _ROLL_OFF_WIDTH) / 2
