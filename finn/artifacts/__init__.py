"""Bad channels, their review and restoration, bad stretches, eye artifacts, and outliers."""

from finn.artifacts._bad_channels import find_bad_channels
from finn.artifacts._bands import default_bad_bands
from finn.artifacts._blinks import find_blinks
from finn.artifacts._eye_components import EyeComponents
from finn.artifacts._eyes import EyeCleaning, fit_eye_artifacts, remove_eye_artifacts
from finn.artifacts._outliers import outlier_mask, remove_outliers
from finn.artifacts._restore import restore_channels
from finn.artifacts._review import review_bad_channels
from finn.artifacts._stretches import find_bad_stretches, mark_bad_stretches, mark_dropouts
from finn.artifacts._verdict import BadChannels

__all__ = [
    "BadChannels",
    "EyeCleaning",
    "EyeComponents",
    "default_bad_bands",
    "find_bad_channels",
    "find_bad_stretches",
    "find_blinks",
    "fit_eye_artifacts",
    "mark_bad_stretches",
    "mark_dropouts",
    "outlier_mask",
    "remove_eye_artifacts",
    "remove_outliers",
    "restore_channels",
    "review_bad_channels",
]
