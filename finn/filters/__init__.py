"""FIR design and filtering."""

from finn.filters._apply import apply_fir
from finn.filters._bands import bandpass, bandstop, highpass, lowpass, notch
from finn.filters._kaiser import design_fir

__all__ = ["apply_fir", "bandpass", "bandstop", "design_fir", "highpass", "lowpass", "notch"]
