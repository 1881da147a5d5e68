"""Scales of colour, power and frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from finn.core import checks
from finn.core.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    cmap: "Colormap"
    exceeded: str
    """The ends that some value lies beyond, as a colour bar's ``extend``."""

    def contour_levels(self, field: Array) -> Array:
        """Round values on the scale that the field crosses."""
        from matplotlib.ticker import MaxNLocator

        # The locator takes a range of 1e-15, as in tesla, for no range at all.
        unit = 10.0 ** np.floor(np.log10(self.high - self.low))
        ticks = unit * np.asarray(MaxNLocator(10).tick_values(self.low / unit, self.high / unit))
        present = field[np.isfinite(field)]
        return ticks[(ticks > present.min(initial=np.inf)) & (ticks < present.max(initial=-np.inf))]


def colour_scale(
    values: Array, limits: Sequence[float] | None, cmap: "str | Colormap | None", signed: bool
) -> ColourScale:
    """The scale for some values. `signed` centres it on zero, even if all lie on one side."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    present = values[np.isfinite(values)]
    low, high = _own_limits(present, signed) if limits is None else checked_limits(limits)
    if cmap is not None or not low < 0 < high:
        colours = colormaps.get_cmap("viridis" if cmap is None else cmap)
    elif low == -high:
        colours = colormaps["RdBu_r"]
    else:  # a part of the same scale, so that zero stays white and equal sizes equally dark
        shares = np.linspace(low, high, 256) / max(-low, high)
        colours = ListedColormap(colormaps["RdBu_r"]((1 + shares) / 2))
    exceeded = ("neither", "min", "max", "both")[(present < low).any() + 2 * (present > high).any()]
    return ColourScale(low, high, colours, exceeded)


def _own_limits(present: Array, signed: bool) -> tuple[float, float]:
    if signed or not present.any() or present.min() < 0 < present.max():
        extreme = float(np.abs(present).max(initial=0)) or 1.0
        return -extreme, extreme
    ends = present if np.ptp(present) else np.append(present, 0)
    return float(ends.min()), float(ends.max())


def checked_limits(limits: Sequence[float]) -> tuple[float, float]:
    low, high = checks.pair("limits", limits, "(low, high)")
    if low >= high:
        raise ValueError(f"limits must have low below high, got {low:g} and {high:g}.")
    return low, high


def decibels(power: Array) -> Array:
    """The power in dB, which is minus infinity for none."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


def power_label(unit: str, db: bool, *, density: bool) -> str:
    squared = f"({unit})²" if "/" in unit else f"{unit or 'unit'}²"
    full = f"{squared}/Hz" if density else squared
    if db:
        return f"Power (dB re 1 {full})" if unit else "Power (dB)"
    return f"Power ({full})"


def use_log_frequency(ax: "Axes", which: Literal["x", "y"]) -> None:
    """Make an axis that has its data logarithmic, with ticks that read 1, 2, 5, 10."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high < 8 * low:
        axis.set_major_locator(ticker.AutoLocator())
    elif high < 3000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
