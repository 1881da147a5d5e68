"""Phase-amplitude coupling: indices, fits, comodulograms and their statistics."""

from finn.cfc._comodulogram import Comodulogram, comodulogram
from finn.cfc._event_related import EventRelatedCoupling, event_related_coupling
from finn.cfc._fit import ModulationFit, fit_modulation
from finn.cfc._indices import (
    direct_modulation_index,
    mean_vector_length,
    modulation_index,
    phase_locking_value,
)
from finn.cfc._over_time import CouplingOverTime, coupling_over_time

__all__ = [
    "Comodulogram",
    "CouplingOverTime",
    "EventRelatedCoupling",
    "ModulationFit",
    "comodulogram",
    "coupling_over_time",
    "direct_modulation_index",
    "event_related_coupling",
    "fit_modulation",
    "mean_vector_length",
    "modulation_index",
    "phase_locking_value",
]
