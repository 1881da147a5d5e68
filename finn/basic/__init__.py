"""Referencing, downsampling, segments and the analytic signal."""

from finn.basic._analytic import analytic_signal, envelope, phase
from finn.basic._cycles import Cycles, cycle_means
from finn.basic._downsample import downsample
from finn.basic._reference import common_average_reference
from finn.basic._segment import segment

__all__ = [
    "Cycles",
    "analytic_signal",
    "common_average_reference",
    "cycle_means",
    "downsample",
    "envelope",
    "phase",
    "segment",
]
