"""Signals and studies with known truth."""

from finn.simulate._noise import pink_noise
from finn.simulate._study import SimulatedRecording, SimulatedStudy, study

__all__ = ["SimulatedRecording", "SimulatedStudy", "pink_noise", "study"]
