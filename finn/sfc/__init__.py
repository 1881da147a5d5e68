"""Same-frequency coupling. In every signed metric, positive means that the first signal leads."""

from finn.sfc._connectivity import Connectivity, connectivity
from finn.sfc._single import (
    directional_absolute_coherency,
    imaginary_coherence,
    magnitude_squared_coherence,
    phase_slope_index,
    weighted_phase_lag_index,
)

__all__ = [
    "Connectivity",
    "connectivity",
    "directional_absolute_coherency",
    "imaginary_coherence",
    "magnitude_squared_coherence",
    "phase_slope_index",
    "weighted_phase_lag_index",
]
