"""What figures of power share."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from finn.core.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def decibels(power: Array) -> Array:
    """No power at all is minus infinity."""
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
