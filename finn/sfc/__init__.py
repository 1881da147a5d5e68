"""Same-frequency coupling, between pairs of signals and between sets of them."""

from finn.sfc._coherency import Coherency
from finn.sfc._connectivity import (
    coherency,
    connectivity,
    directional_absolute_coherency,
    imaginary_coherence,
    magnitude_squared_coherence,
    phase_slope_index,
    weighted_phase_lag_index,
)
from finn.sfc._event_related import EventRelatedConnectivity, event_related_connectivity
from finn.sfc._fourier import Fourier, fourier
from finn.sfc._groups import GROUP_METRICS, GroupConnectivity, group_connectivity
from finn.sfc._metrics import METRICS
from finn.sfc._pairs import Connectivity

__all__ = [
    "GROUP_METRICS",
    "METRICS",
    "Coherency",
    "Connectivity",
    "EventRelatedConnectivity",
    "Fourier",
    "GroupConnectivity",
    "coherency",
    "connectivity",
    "directional_absolute_coherency",
    "event_related_connectivity",
    "fourier",
    "group_connectivity",
    "imaginary_coherence",
    "magnitude_squared_coherence",
    "phase_slope_index",
    "weighted_phase_lag_index",
]
