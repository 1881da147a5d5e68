"""Computing Slepian sequences, a few at a time where all of them would fill the memory."""

import functools
import math

import numpy as np

from finn.core.blas import one_blas_thread
from finn.core.threads import spans
from finn.core.types import Array

_HELD_VALUES = 2**24
_VALUES_AT_ONCE = 2**21
_ORDERS_AT_ONCE = 12  # LAPACK's work grows with their square
# Beyond either size the eigenproblem is slow and loses digits. It is then solved for a shorter
# sequence with the same time-bandwidth product, which is a coarser sampling of the same curve.
_SOLVED_LENGTH = 2**20
_SOLVED_VALUES = 2**26
_COARSE_LENGTH = 2**15
_COARSE_SAMPLES_PER_CYCLE = 64
# Concentrations fall from 1 to 0, within rounding, over this many orders to either side of 2·TW.
TRANSITION_ORDERS = 64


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
        for order in range(max(0, int(2 * self.time_bandwidth) - TRANSITION_ORDERS), self.count):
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


def _solve(n: int, time_bandwidth: float, orders: slice) -> Array:
    """Eigenvectors of Slepian's (1978) tridiagonal matrix. SciPy's `dpss` cannot skip orders."""
    from scipy.linalg import eigh_tridiagonal

    index = np.arange(n, dtype=float)
    diagonal = ((n - 1) / 2 - index) ** 2 * np.cos(2 * np.pi * (time_bandwidth / n))
    beside = index[1:] * (n - index[1:]) / 2
    wanted = (n - orders.stop, n - 1 - orders.start)
    with one_blas_thread():
        sequences = eigh_tridiagonal(diagonal, beside, select="i", select_range=wanted)[1].T[::-1]
    for order, sequence in enumerate(sequences, orders.start):
        # By convention even orders have a positive sum, and odd ones start with a positive lobe.
        lobe = sequence[np.argmax(np.abs(sequence) > 1e-3 * np.abs(sequence).max())]
        sequence *= math.copysign(1, lobe if order % 2 else sequence.sum())
    return sequences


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
