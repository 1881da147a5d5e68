"""References, downsampling, segments, epochs and the analytic signal."""

from finn.basic._analytic import analytic_signal, envelope, phase
from finn.basic._cycles import Cycles, cycle_means
from finn.basic._derivations import Derivation, bipolar, surface_laplacian
from finn.basic._downsample import downsample
from finn.basic._laminar import current_source_density
from finn.basic._references import common_average_reference, rereference
from finn.basic._segment import epochs, segment

__all__ = [
    "Cycles",
    "Derivation",
    "analytic_signal",
    "bipolar",
    "common_average_reference",
    "current_source_density",
    "cycle_means",
    "downsample",
    "envelope",
    "epochs",
    "phase",
    "rereference",
    "segment",
    "surface_laplacian",
]
