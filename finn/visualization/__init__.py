"""Figures. Each function takes ``ax=``, returns the Axes and never calls ``show()``."""

from finn.visualization._topoplot import topoplot

__all__ = ["topoplot"]
