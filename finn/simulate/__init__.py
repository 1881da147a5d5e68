"""Signals and studies with known truth."""

from finn.simulate._cortex import cortex_study
from finn.simulate._modulated import drifting_rhythm, phase_amplitude_coupling
from finn.simulate._networks import autoregressive_network, lagged_coupling, zero_lag_mixing
from finn.simulate._noise import pink_noise
from finn.simulate._study import (
    SimulatedRecording,
    SimulatedStudy,
    network_study,
    study,
    task_study,
)

__all__ = [
    "SimulatedRecording",
    "SimulatedStudy",
    "autoregressive_network",
    "cortex_study",
    "drifting_rhythm",
    "lagged_coupling",
    "network_study",
    "phase_amplitude_coupling",
    "pink_noise",
    "study",
    "task_study",
    "zero_lag_mixing",
]
