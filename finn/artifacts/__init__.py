"""Bad channels, their review and restoration, bad stretches, and outliers."""

from finn.artifacts._bad_channels import find_bad_channels
from finn.artifacts._outliers import outlier_mask, remove_outliers
from finn.artifacts._restore import restore_channels
from finn.artifacts._review import review_bad_channels
from finn.artifacts._stretches import mark_bad_stretches
from finn.artifacts._verdict import BadChannels

__all__ = [
    "BadChannels",
    "find_bad_channels",
    "mark_bad_stretches",
    "outlier_mask",
    "remove_outliers",
    "restore_channels",
    "review_bad_channels",
]
