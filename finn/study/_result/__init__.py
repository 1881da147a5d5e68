"""The seventh stage: all that came of a study, as tables and plain data that can be saved."""

from finn.study._result.cleaned import check_saving, save_cleaned
from finn.study._result.epoch_table import differing_levels, epoch_table, warn_of_losses
from finn.study._result.reliability import reliability_table
from finn.study._result.result import StudyResult, assemble
from finn.study._result.saved import RESULT_STORE, VALUE_STORE, load_result, save_result
from finn.study._result.subjects import subject_table

__all__ = [
    "RESULT_STORE",
    "VALUE_STORE",
    "StudyResult",
    "assemble",
    "check_saving",
    "differing_levels",
    "epoch_table",
    "load_result",
    "reliability_table",
    "save_cleaned",
    "save_result",
    "subject_table",
    "warn_of_losses",
]
