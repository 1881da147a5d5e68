"""Pairwise spectral Granger causality (Geweke 1982), without a model (Dhamala et al. 2008)."""

import numpy as np

from finn.core.stop_bands import in_stop_band
from finn.core.types import Array
from finn.sfc._cross_spectra import CrossSpectra

_TOLERANCE = 1e-9
_MOST_ROUNDS = 60
_EMPTY = 1e-6
_MOST_STOPPED = 0.55


def is_too_filtered(s: CrossSpectra, pairs: Array) -> Array:
    """For each of the (pairs, 2) of `s`, whether stop bands fill most of both spectra.

    The factorisation rests on all frequencies alike, and a stop band may hold only leakage. A
    steep spectrum widens the flank that is found, so the one with the smaller share decides.
    """
    whole = s.at(slice(0, len(s.source.freqs)))
    _, first, channel = np.unique(pairs.T.ravel(), return_index=True, return_inverse=True)
    power = np.hstack([whole.power_x, whole.power_y])[:, first].T
    shares = in_stop_band(s.source.freqs, power).mean(axis=1)
    return (shares > _MOST_STOPPED)[channel].reshape(2, -1).all(axis=0)


def geweke_causality(s: CrossSpectra, time_reversed: bool = False) -> Array:
    """Give (direction, freq, pair): first to second, then second to first.

    A pair whose spectral matrix cannot be factorised is NaN.
    """
    whole, length = s.at(slice(0, len(s.source.freqs))), s.source.window_samples()
    coherency = (whole.coherency.conj() if time_reversed else whole.coherency).T.copy()
    power = np.array([whole.power_x.T, whole.power_y.T], order="C")
    # Without a taper, removing the mean empties the first bin. Its neighbour stands in.
    emptied = (power[..., 0] <= _EMPTY * power[..., 1]).any(axis=0)
    coherency[emptied, 0], power[:, emptied, 0] = coherency[emptied, 1].real, power[:, emptied, 1]

    unshared = 1 - np.abs(whole.coherency) ** 2
    rounding = np.sqrt(whole.noise[0] / whole.power_x) + np.sqrt(whole.noise[1] / whole.power_y)
    copies = (whole.lagless & (unshared <= rounding**2 + 1e-12))[1:].all(axis=0)
    values = np.full((2, *coherency.shape), np.nan)
    values[:, copies] = 0
    usable = np.isfinite(coherency).all(axis=1) & ~copies
    if usable.any():
        # Causal filters with causal inverses leave the measure unchanged, so whiten each signal.
        phases = np.fft.rfft(_causal(np.fft.irfft(np.log(power[:, usable]), length))).imag
        factor = _factorise(coherency[usable] * np.exp(1j * (phases[1] - phases[0])), length)
        values[:, usable] = _geweke(factor, length)[::-1]
    values[:, emptied, 0] = np.nan
    return values.transpose(0, 2, 1)[:, s.bins]


def _causal(lags: Array) -> Array:
    """Keep the positive lags, and half of those that are their own mirror image."""
    length = lags.shape[-1]
    lags[..., length // 2 + 1 :] = 0
    lags[..., 0] /= 2
    if length % 2 == 0:
        lags[..., length // 2] /= 2
    return lags


def _factorise(coherency: Array, length: int) -> Array:
    """Find the causal F, as (2, 2, pair, freq), with F·Fᴴ = [[1, C], [conj C, 1]] (Wilson 1972)."""
    factor = np.full((2, 2, *coherency.shape), np.nan, complex)
    active = np.arange(len(coherency))
    current = np.eye(2, dtype=complex)[:, :, None, None] * np.ones(coherency.shape)
    # With S = L·Lᴴ, the whitened matrix stays positive even where the coherence is almost 1.
    shared, own = coherency.conj(), np.sqrt(1 - np.abs(coherency) ** 2)
    for _ in range(_MOST_ROUNDS):
        (a, b), (c, d) = current
        inverse = 1 / (a * d - b * c)
        top = (d - b * shared) * inverse, -b * own * inverse
        bottom = (a * shared - c) * inverse, a * own * inverse
        residual = np.array(
            [
                _power(top[0]) + _power(top[1]) - 1,
                top[0] * bottom[0].conj() + top[1] * bottom[1].conj(),
                _power(bottom[0]) + _power(bottom[1]) - 1,
            ]
        )
        error = np.abs(residual).max(axis=(0, 2))
        done = error < _TOLERANCE
        factor[:, :, active[done]] = current[:, :, done]
        going = ~done & np.isfinite(error)
        if not going.any():
            break
        if not going.all():
            active, shared, own = active[going], shared[going], own[going]
            current, residual = current[:, :, going], residual[:, going]
        first, between, second = np.fft.irfft(residual, length)
        mirrored = np.roll(between[:, ::-1], 1, axis=1)
        step = np.fft.rfft(_causal(np.array([[first, between], [mirrored, second]])))
        current = current + current[:, :1] * step[0] + current[:, 1:] * step[1]
    return factor


def _geweke(factor: Array, length: int) -> Array:
    """The causality into each signal: its power, over the part from its own innovations."""
    innovations = np.fft.irfft(factor, length)[..., :1]
    intrinsic = (factor * innovations).sum(axis=1)
    received = factor[:, 0] * innovations[:, 1] - factor[:, 1] * innovations[:, 0]
    return np.log1p(_power(received) / _power(intrinsic))


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2
