"""The frequency bins that ``band=``, ``bands=`` or ``freq_range=`` picks, and means over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.fft import bins_in_band
from finn.core.types import Array, Band


@dataclass(frozen=True)
class Bins:
    """The frequency bins that a call asks for, and the bands that they are averaged in."""

    indices: Array
    """Into the source's frequencies: ascending in Hz for bands, and otherwise in its own order."""
    slices: list[slice]
    """Each band's part of `indices`."""
    band: tuple[float, float] | None = None
    bands: Array | None = None

    @classmethod
    def chosen(
        cls, freqs: Array, fs: float | None, *, band: Band | None = None,
        bands: Sequence[Band] | None = None, freq_range: Band | None = None, slopes: str = "",
    ) -> "Bins":  # fmt: skip
        """The bins that the arguments pick. `slopes` names a metric that compares bins, if any."""
        options = {"band": band, "bands": bands, "freq_range": freq_range}
        given = [name for name, value in options.items() if value is not None]
        if len(given) > 1:
            raise ValueError(
                f"Give {given[0]} or {given[1]}, not both: band gives one value, bands one for "
                "each band, and freq_range one for each bin."
            )
        if slopes and band is None and bands is None:
            raise ValueError(f"{slopes} compares frequencies, so it needs band=(low, high).")
        if not given:
            return cls(np.arange(len(freqs)), [])
        listed = [options[given[0]]] if bands is None else bands
        if not np.iterable(listed) or not len(listed := list(listed)):
            raise ValueError(f"bands must be a list such as [(8, 13), (13, 30)], got {bands!r}.")
        name = given[0] if bands is None else "Each of bands"
        edges = [checks.band(name, each, fs or math.inf) for each in listed]
        order, kind = np.argsort(freqs), "band" if freq_range is None else "freq_range"
        picked = [_bins_between(freqs[order], kind, each, 2 if slopes else 1) for each in edges]
        if freq_range is not None:
            return cls(np.sort(order[picked[0]]), [])
        union = np.unique(np.concatenate(picked))
        starts = np.searchsorted(union, [each[0] for each in picked]).tolist()
        slices = [slice(i, i + len(each)) for i, each in zip(starts, picked, strict=True)]
        if bands is None:
            return cls(order[union], slices, band=edges[0])
        return cls(order[union], slices, bands=np.array(edges))

    @property
    def shape(self) -> tuple[int, ...]:
        """The last axis of a result, if it has one."""
        return () if self.band else (len(self.slices) or len(self.indices),)

    def stacked(self, each_band: list[Array], axis: int) -> Array:
        return each_band[0] if self.band else np.stack(each_band, axis)

    def averaged(self, values: Array, axis: int) -> Array:
        """Turn an `axis` of bins into one of bands, or into none for a single band."""
        if not self.slices:
            return values
        by_bin = np.moveaxis(values, axis, 0)
        return self.stacked([by_bin[part].mean(axis=0) for part in self.slices], axis)


def band_labels(bands: Array | None) -> dict[str, Any] | None:
    if bands is None:
        return None
    low, high = np.transpose(bands)
    return {"band": [f"{a:g}-{b:g} Hz" for a, b in bands], "low": low, "high": high}


def _bins_between(freqs: Array, name: str, edges: tuple[float, float], needed: int) -> Array:
    """The indices of ascending `freqs` between the edges. Fewer than `needed` are refused."""
    (low, high), first, last = edges, freqs[0], freqs[-1]
    bins = np.arange(len(freqs))[bins_in_band(freqs, edges)]
    spacing = np.diff(freqs).max(initial=0)
    held = f"frequencies run from {first:g} to {last:g} Hz"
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
    if name == "band" and len(freqs) > 1 and (low < first - spacing or high > last + spacing):
        raise ValueError(f"band is {low:g}-{high:g} Hz, but the source's {held}. Narrow it.")
    return bins


def _rounded_up(seconds: float) -> float:
    """The seconds rounded up to two digits, so that advice works as it is printed."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return checks.rounded_up(seconds / unit) * unit
