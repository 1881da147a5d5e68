"""Bad channels, their restoration, and outliers."""

from finn.artifacts._bad_channels import BadChannels, find_bad_channels
from finn.artifacts._outliers import outlier_mask, remove_outliers
from finn.artifacts._restore import restore_channels

__all__ = [
    "BadChannels",
    "find_bad_channels",
    "outlier_mask",
    "remove_outliers",
    "restore_channels",
]
