"""An axis of seconds whose ticks read in minutes or hours when the view is long.

Import this module only on first use, as it loads Matplotlib.
"""

import re
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, Formatter


def use_time_axis(ax: Axes) -> None:
    """Label the x axis in seconds, minutes or hours. The unit follows zooming."""
    ax.xaxis.set_major_locator(_RoundTimes())
    ax.xaxis.set_major_formatter(_InUnits())
    ax.set_xlabel("Time (s)")
    ax.callbacks.connect("xlim_changed", _name_unit)
    _name_unit(ax)


def _unit(start: float, stop: float) -> tuple[str, int]:
    duration = abs(stop - start)
    # Whole windows leave a little of an hour's recording unshown.
    return ("h", 3600) if duration > 3500 else ("min", 60) if duration > 590 else ("s", 1)


def _name_unit(ax: Axes) -> None:
    for each in ax.get_shared_x_axes().get_siblings(ax):
        if re.fullmatch(r"Time \((s|min|h)\)", each.get_xlabel()):
            each.set_xlabel(f"Time ({_unit(*ax.get_xlim())[0]})")


class _RoundTimes(AutoLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        seconds = _unit(vmin, vmax)[1]
        return [seconds * tick for tick in super().tick_values(vmin / seconds, vmax / seconds)]


class _InUnits(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        view = self.axis.get_view_interval() if self.axis else (0, 1)
        return self.fix_minus(f"{round(x / _unit(*view)[1], 9) + 0:.10g}")
