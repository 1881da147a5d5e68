"""Figures. Each function takes ``ax=``, returns the Axes and never calls ``show()``."""

from finn.visualization._response import plot_frequency_response
from finn.visualization._topoplot import topoplot
from finn.visualization._traces import plot_traces

__all__ = ["plot_frequency_response", "plot_traces", "topoplot"]
