"""Slepian tapers: choosing them, and computing them a few at a time where they are long."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.memory import require_memory
from finn.core.results import Axes, Labelled
from finn.core.threads import one_blas_thread, spans
from finn.core.types import Array

_HELD_VALUES = 2**24
_VALUES_AT_ONCE = 2**21
_ORDERS_AT_ONCE = 12  # LAPACK's work grows with their square
# Everyday tapers are found as polynomials, which takes less time than importing SciPy's solver.
_MOST_TERMS, _SPARE_TERMS, _SAMPLES_AT_ONCE = 96, 40, 2**14
# Beyond either size the eigenproblem is slow and loses digits. It is then solved for a shorter
# sequence with the same time-bandwidth product, which is a coarser sampling of the same curve.
_SOLVED_LENGTH = 2**20
_SOLVED_VALUES = 2**26
_COARSE_LENGTH = 2**15
_COARSE_SAMPLES_PER_CYCLE = 64
# Concentrations fall from 1 to 0, within rounding, over this many orders to either side of 2·TW.
_TRANSITION_ORDERS = 64


@dataclass(frozen=True, eq=False)
class Tapers(Labelled):
    """The windows of a multitaper estimate.

    Attributes
    ----------
    windows : ndarray, shape (tapers, samples)
        Each has unit energy.
    concentrations
        The share of its energy that each keeps within the band.
    """

    windows: Array
    concentrations: Array

    def _axes(self) -> Axes:
        return Axes({"windows": "taper sample", "concentrations": "taper"})


def tapers(
    n_samples: int,
    time_bandwidth: float,
    *,
    n_tapers: int | None = None,
    min_concentration: float | None = None,
    periodic: bool = False,
) -> Tapers:
    """Discrete prolate spheroidal sequences (Slepian 1978).

    Parameters
    ----------
    n_samples
        Length of each taper.
    time_bandwidth
        The window's duration times the half bandwidth of the smoothing.
    n_tapers, min_concentration
        One or the other: how many tapers, or the least share of its energy (0 to 1) that each
        must keep in band. By default ``floor(2 * time_bandwidth) - 1``; later ones leak.
    periodic
        Make each one sample longer and leave out the last, as MNE does. That sample's share of
        the energy is then missing. By default the tapers are symmetric.

    Returns
    -------
    Tapers

    Examples
    --------
    >>> from finn.spectral import tapers
    >>> tapers(500, 3).windows.shape
    (5, 500)
    >>> tapers(500, 3, min_concentration=0.999).concentrations.round(4)
    array([1.    , 1.    , 0.9997])
    """
    chosen = choose_tapers(n_samples, time_bandwidth, n_tapers, min_concentration, periodic)
    shape = (chosen.count, chosen.n_samples)
    require_memory(8 * math.prod(shape), "multitaper_spectrum does not need them all at once.")
    windows = np.empty(shape)
    for orders in chosen.batches():
        windows[orders] = chosen.windows(orders)
    return Tapers(windows, chosen.concentrations.copy())


def choose_tapers(
    n_samples: int,
    time_bandwidth: float,
    n_tapers: int | None,
    min_concentration: float | None,
    periodic: bool,
) -> "Slepians":
    """Check the arguments of `tapers`."""
    n_samples = checks.integer("n_samples", n_samples)
    time_bandwidth = checks.positive("time_bandwidth", time_bandwidth)
    if n_samples <= 2 * time_bandwidth:
        raise ValueError(
            f"A time_bandwidth of {time_bandwidth:g} needs at least "
            f"{math.floor(2 * time_bandwidth) + 1} samples, got {n_samples}."
        )

    def first(count: int) -> Slepians:
        make = next(make for most, make in _MAKERS if count * n_samples <= most)
        return make(n_samples, time_bandwidth, count, bool(periodic))

    usual = math.floor(2 * time_bandwidth + 1e-9) - 1
    if min_concentration is not None:
        if n_tapers is not None:
            raise ValueError("Give n_tapers or min_concentration, not both: each sets the other.")
        least = checks.fraction("min_concentration", min_concentration)
        candidates = usual + (3 if least >= 0.5 else _TRANSITION_ORDERS)
        count = _count_concentrated(first(min(candidates, n_samples)).concentrations, least)
    elif n_tapers is not None:
        count = checks.integer("n_tapers", n_tapers)
    elif (count := usual) < 1:
        raise ValueError(f"time_bandwidth must be at least 1, got {time_bandwidth:g}.")
    if count > n_samples:
        raise ValueError(f"n_tapers can be at most the {n_samples} samples, got {count}.")
    if n_tapers is not None and count > usual + 1:
        warn(f"n_tapers={count} is over twice the time_bandwidth, so the last tapers leak badly.")
    return first(count)


def _count_concentrated(concentrations: Array, least: float) -> int:
    if not 0 < least < 1:
        raise ValueError(f"min_concentration must be above 0 and below 1, got {least:g}.")
    if concentrations[0] < least:
        raise ValueError(
            f"No taper reaches min_concentration={least}: the best has {concentrations[0]:.9g}. "
            "Lower it, or raise time_bandwidth."
        )
    return int(np.count_nonzero(concentrations >= least))


class Slepians:
    """The first `count` sequences. A periodic one is a sample longer, with its last left out."""

    def __init__(self, n_samples: int, time_bandwidth: float, count: int, periodic: bool) -> None:
        self.n_samples, self.time_bandwidth, self.count = n_samples, time_bandwidth, count
        self._length = self._solved_length = n_samples + periodic
        if n_samples > _SOLVED_LENGTH or count * n_samples > _SOLVED_VALUES:
            coarse = max(_COARSE_LENGTH, math.ceil(_COARSE_SAMPLES_PER_CYCLE * time_bandwidth))
            self._solved_length = min(self._length, coarse)
        self.held = self._solved_length == self._length and count * self._length <= _HELD_VALUES
        """Whether `windows` is a mere look-up."""

    def batches(self) -> list[slice]:
        """The orders, in groups that are small enough to ask `windows` for."""
        few = min(_ORDERS_AT_ONCE, _VALUES_AT_ONCE // self._length)
        return spans(self.count, self.count if self.held else few)

    def windows(self, orders: slice) -> Array:
        """Shape (orders, samples). Do not write to them."""
        sequences = self._sequences(orders)
        if self._solved_length < self._length:
            sequences = _stretched(sequences, self._length)
        return sequences[:, : self.n_samples]

    @functools.cached_property
    def concentrations(self) -> Array:
        """The share of each sequence's energy that lies within the band."""
        n = self._solved_length
        width = 2 * self.time_bandwidth / n
        low_pass = 2 * width * np.sinc(width * np.arange(n))
        low_pass[0] /= 2
        shares = np.ones(self.count)
        for order in range(max(0, int(2 * self.time_bandwidth) - _TRANSITION_ORDERS), self.count):
            size = 2 << (n - 1).bit_length()
            power = np.abs(np.fft.rfft(self._sequences(slice(order, order + 1))[0], size)) ** 2
            shares[order] = np.sum(np.fft.irfft(power)[:n] * low_pass)
        return shares.clip(0, 1)

    def _sequences(self, orders: slice) -> Array:
        if self.count * self._solved_length <= _HELD_VALUES:
            return self._all_sequences[orders]
        return _solve(self._solved_length, self.time_bandwidth, orders)

    @functools.cached_property
    def _all_sequences(self) -> Array:
        sequences = np.empty((self.count, self._solved_length))
        for orders in spans(self.count, _ORDERS_AT_ONCE):
            sequences[orders] = _solve(self._solved_length, self.time_bandwidth, orders)
        return sequences


# (Most values, constructor): eight small sets of tapers are cached, one large, and no huge one.
_MAKERS: list[tuple[float, Callable[..., Slepians]]] = [
    (2**20, functools.lru_cache(maxsize=8)(Slepians)),
    (2**22, functools.lru_cache(maxsize=1)(Slepians)),
    (math.inf, Slepians),
]


def _solve(n: int, time_bandwidth: float, orders: slice) -> Array:
    """Eigenvectors of Slepian's (1978) tridiagonal matrix. SciPy's `dpss` cannot skip orders."""
    n_terms = min(n, math.ceil(math.hypot(math.pi * time_bandwidth, orders.stop)) + _SPARE_TERMS)
    if n_terms <= _MOST_TERMS:
        sequences = _as_polynomials(n, time_bandwidth, n_terms, orders)
    else:
        sequences = _from_tridiagonal(n, time_bandwidth, orders)
    for order, sequence in enumerate(sequences, orders.start):
        # By convention even orders have a positive sum, and odd ones start with a positive lobe.
        lobe = sequence[np.argmax(np.abs(sequence) > 1e-3 * np.abs(sequence).max())]
        sequence *= math.copysign(1, lobe if order % 2 else sequence.sum())
    return sequences


def _as_polynomials(n: int, time_bandwidth: float, n_terms: int, orders: slice) -> Array:
    """The sequences, solved in orthonormal polynomials, in which the matrix is small."""
    # It has k(k + 1)/2 at degree k, plus a t² term.
    k = np.arange(1.0, n_terms + 1)
    beside = k / 2 * np.sqrt((n**2 - k**2) / (4 * k**2 - 1))  # t·p(k) in terms of p(k ± 1)
    times_t = np.diag(beside, 1) + np.diag(beside, -1)
    sequences = np.empty((orders.stop - orders.start, n))
    with one_blas_thread():
        matrix = 2 * math.sin(math.pi * time_bandwidth / n) ** 2 * (times_t @ times_t)[:-1, :-1]
        weights = np.linalg.eigh(matrix + np.diag(k * (k - 1) / 2))[1].T[orders]
        for part in spans(n, _SAMPLES_AT_ONCE):
            t = np.arange(part.start, part.stop) - (n - 1) / 2
            basis = np.zeros((n_terms, len(t)))
            basis[0] = n**-0.5
            for degree, row in enumerate(basis[1:]):
                np.multiply(t, basis[degree], out=row)
                row -= beside[degree - 1] * basis[degree - 1] if degree else 0
                if n < n_terms**2:  # with so few samples, rounding would build up
                    row -= (basis[: degree + 1] @ row) @ basis[: degree + 1]
                row *= 1 / beside[degree]
            sequences[:, part] = weights @ basis
    return sequences


def _from_tridiagonal(n: int, time_bandwidth: float, orders: slice) -> Array:
    from scipy.linalg import eigh_tridiagonal

    index = np.arange(n, dtype=float)
    diagonal = ((n - 1) / 2 - index) ** 2 * np.cos(2 * np.pi * (time_bandwidth / n))
    beside = index[1:] * (n - index[1:]) / 2
    wanted = (n - orders.stop, n - 1 - orders.start)
    with one_blas_thread():
        return eigh_tridiagonal(diagonal, beside, select="i", select_range=wanted)[1].T[::-1]


def _stretched(sequences: Array, length: int) -> Array:
    from scipy.interpolate import CubicSpline

    n = sequences.shape[1]
    result = np.empty((len(sequences), length))
    for sequence, row in zip(sequences, result, strict=True):
        curve = CubicSpline((np.arange(n) + 0.5) * (length / n) - 0.5, sequence)
        for part in spans(length, _COARSE_LENGTH):
            row[part] = curve(np.arange(part.start, part.stop))
        row /= math.sqrt(np.einsum("t,t", row, row))
    return result
