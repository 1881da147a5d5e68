"""From the sensors to parcels of the cortex: head models and a beamformer."""

from finn.sources._beamformer import Inverse, beamformer
from finn.sources._connectivity import parcel_connectivity
from finn.sources._covariance import covariance
from finn.sources._head import FEWEST_CHANNELS, Head, head_from_mne
from finn.sources._resolution import Resolution, resolution
from finn.sources._template import template_head

__all__ = [
    "FEWEST_CHANNELS",
    "Head",
    "Inverse",
    "Resolution",
    "beamformer",
    "covariance",
    "head_from_mne",
    "parcel_connectivity",
    "resolution",
    "template_head",
]
