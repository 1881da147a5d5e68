"""Spikes and the field: phase locking, coherence and the spike-triggered average."""

from finn.spikes._average import SpikeTriggeredAverage, spike_triggered_average
from finn.spikes._coherence import SpikeFieldCoherence, spike_field_coherence
from finn.spikes._locking import phase_locking, spike_phases

__all__ = [
    "SpikeFieldCoherence",
    "SpikeTriggeredAverage",
    "phase_locking",
    "spike_field_coherence",
    "spike_phases",
    "spike_triggered_average",
]
