"""Figures. Each function that draws takes ``ax=``, returns the Axes and never calls ``show()``."""

from finn.visualization._connectivity import (
    plot_connectivity_circle,
    plot_connectivity_matrix,
    plot_connectivity_spectrum,
)
from finn.visualization._cortex import cortex_outlines, plot_cortex, plot_cortex_network
from finn.visualization._coupling import plot_comodulogram, plot_modulation
from finn.visualization._effects import (
    cell_borders,
    mean_with_interval,
    plot_effect_image,
    plot_intervals,
    plot_subjects,
)
from finn.visualization._events import plot_bursts, plot_event_average, plot_events
from finn.visualization._eye_components import plot_eye_components
from finn.visualization._laminar import plot_current_source_density
from finn.visualization._response import plot_frequency_response
from finn.visualization._spectrum import plot_aperiodic, plot_spectrum
from finn.visualization._spikes import plot_phase_histogram
from finn.visualization._time_frequency import (
    plot_event_related_power,
    plot_scalogram,
    plot_spectrogram,
)
from finn.visualization._topoplot import topoplot
from finn.visualization._traces import plot_traces

__all__ = [
    "cell_borders",
    "cortex_outlines",
    "mean_with_interval",
    "plot_aperiodic",
    "plot_bursts",
    "plot_comodulogram",
    "plot_connectivity_circle",
    "plot_connectivity_matrix",
    "plot_connectivity_spectrum",
    "plot_cortex",
    "plot_cortex_network",
    "plot_current_source_density",
    "plot_effect_image",
    "plot_event_average",
    "plot_event_related_power",
    "plot_events",
    "plot_eye_components",
    "plot_frequency_response",
    "plot_intervals",
    "plot_modulation",
    "plot_phase_histogram",
    "plot_scalogram",
    "plot_spectrogram",
    "plot_spectrum",
    "plot_subjects",
    "plot_traces",
    "topoplot",
]
