"""Bad channels, their restoration, and outliers."""

from finn.artifacts._bad_channels import find_bad_channels
from finn.artifacts._outliers import outlier_mask, remove_outliers
from finn.artifacts._restore import restore_channels
from finn.artifacts._verdict import BadChannels

__all__ = [
    "BadChannels",
    "find_bad_channels",
    "outlier_mask",
    "remove_outliers",
    "restore_channels",
]
