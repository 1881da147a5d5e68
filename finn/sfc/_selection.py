"""Which pairs and which frequency bins a call asks for."""

import math

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.fft import bins_in_band
from finn.core.types import Array, ArrayLike, Band


def pair_list(pairs: ArrayLike, n_channels: int | None = None) -> Array:
    """Check ``pairs=``, and return it with shape (pairs, 2)."""
    try:
        listed = np.atleast_2d(np.asarray(pairs))
    except ValueError:
        listed = np.empty(0)
    if listed.ndim != 2 or listed.shape[1] != 2 or listed.dtype.kind not in "iu" or not listed.size:
        raise TypeError(f"pairs must be channel indices, as in [(0, 1), (0, 2)]; got {pairs!r}.")
    if n_channels is None:
        return listed.astype(np.int64)
    checks.indices("pairs", np.unique(listed), n_channels)
    return listed.astype(np.int64) % n_channels


def chosen_bins(
    freqs: Array,
    fs: float | None,
    band: Band | None,
    freq_range: Band | None,
    across_bins: list[str],
) -> Array:
    """Indices into `freqs`: ascending in frequency for a band, and otherwise in its own order.

    `across_bins` names the requested metrics that compare neighbouring bins.
    """
    if band is not None and freq_range is not None:
        raise ValueError("Give band (one value) or freq_range (a value for each bin), not both.")
    if band is None and across_bins:
        raise ValueError(f"{across_bins[0]} compares frequencies, so it needs band=(low, high).")
    if band is None and freq_range is None:
        return np.arange(len(freqs))

    name, given = ("freq_range", freq_range) if band is None else ("band", band)
    low, high = checks.band(name, given, fs or math.inf)
    order = np.argsort(freqs)
    bins = order[bins_in_band(freqs[order], (low, high))]
    first, last = freqs[order[[0, -1]]]
    spacing = np.diff(freqs[order]).max(initial=0)
    held = f"frequencies run from {first:g} to {last:g} Hz"
    needed = 2 if across_bins else 1
    if len(bins) < needed:
        if high < first or low > last + spacing or len(freqs) < needed:
            remedy = f"The source's {held}"
        elif high > low:
            remedy = f"Use a window of {_rounded_up(needed / (high - low)):g} s or more"
        else:
            remedy = "Widen it"
        raise ValueError(
            f"The {name} {low:g}-{high:g} Hz holds {len(bins)} of the frequency bins, which are "
            f"{spacing:g} Hz apart, but needs {needed}. {remedy}."
        )
    if band is None:
        return np.sort(bins)
    if len(freqs) > 1 and (low < first - spacing or high > last + spacing):
        warn(f"band is {low:g}-{high:g} Hz, but the source's {held}: only those count.")
    return bins


def _rounded_up(seconds: float) -> float:
    """To two digits, and never down: the advice must work as it is printed."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return checks.rounded_up(seconds / unit) * unit
