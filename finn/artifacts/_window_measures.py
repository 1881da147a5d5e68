"""What the survey measures in (channels, windows, samples), written into the arrays of `Windows`.

Compiled loops would save a fifth of the time, which only hours of data repay: Numba loads slowly.
"""

import numpy as np

from finn.core.types import Array


def inspect(samples: Array, cell: int, rails: Array, piled: Array, n_cells: Array) -> None:
    """Find each window's extremes, and count its constant and its varying cells."""
    rails[..., 0], rails[..., 1] = samples.max(axis=-1), -samples.min(axis=-1)
    if (gapped := ~np.isfinite(rails).all(axis=-1)).any():
        samples[np.isinf(samples)] = np.nan
        rails[gapped, 0] = np.fmax.reduce(samples[gapped], axis=-1, initial=-np.inf)
        rails[gapped, 1] = -np.fmin.reduce(samples[gapped], axis=-1, initial=np.inf)
    # A clipped signal takes its extreme more often than the value next to it. One that is only
    # coarsely quantised, or periodic, does not.
    piled[...] = 0
    for side, sign in enumerate((1, -1)):
        n_on_rail = _count(samples, sign * rails[..., side])
        if (repeats := n_on_rail > 1).any():
            values = sign * samples[repeats]
            inner = np.where(values < rails[repeats, side, None], values, -np.inf).max(axis=-1)
            piled[repeats, side] = np.isfinite(inner) * (n_on_rail[repeats] - _count(values, inner))

    cells = samples[..., : samples.shape[-1] // cell * cell].reshape(*samples.shape[:2], -1, cell)
    is_constant = cells[..., 0] == cells[..., -1]
    is_constant[is_constant] = np.ptp(cells[is_constant], axis=-1) == 0
    n_cells[..., 0] = is_constant.sum(axis=-1)
    n_cells[..., 1] = np.isfinite(cells[..., 0]).sum(axis=-1) - n_cells[..., 0]


def _count(windows: Array, wanted: Array) -> Array:
    """How often each window takes its wanted value. That is rare, so this beats a sum."""
    places = np.flatnonzero(windows == wanted[..., None])
    return np.bincount(places // windows.shape[-1], minlength=wanted.size).reshape(wanted.shape)


def detrend_and_taper(
    samples: Array, taper: Array, ramp: Array, fits: Array, held: Array, missing: Array
) -> None:
    """Work in place. Note the windows with a gap, and make those and the `held` ones 0."""
    trends = samples @ fits.T
    missing[...] = np.isnan(trends[..., 0])
    samples -= trends @ np.stack([np.ones_like(ramp), ramp])
    samples *= taper
    samples[missing | held] = 0


def summarise(spectra: Array, first: int, shapes: Array, loudness: Array, totals: Array) -> None:
    """Add up power, and scale the bins from `first` on to unit length."""
    bins, correlated = spectra[..., : totals.shape[1]], slice(first, first + shapes.shape[-1])
    power = bins.real**2 + bins.imag**2
    totals += power.sum(axis=1)
    loudness[...] = power @ np.arange(totals.shape[1], dtype=float) ** 2
    energy = power[..., correlated].sum(axis=-1, keepdims=True)
    np.multiply(bins[..., correlated], np.where(energy > 0, energy, np.inf) ** -0.5, out=shapes)
