"""The fourth stage: from cleaned epochs to a Cube for each measure.

`measure.py` says what a measure is. Every class in this folder that is `offered` is a value of
``--measure``. The files `choice`, `bands`, `places`, `times` and `request` plan the work, and
`comparable`, `blocks`, `recording` and `gathering` do it. Nothing outside this folder asks which
kind a measure is.
"""

import importlib
import pkgutil

from finn.study._measure.bands import setup_of
from finn.study._measure.choice import chosen_measures
from finn.study._measure.gathering import measure_study
from finn.study._measure.measure import MEASURES, Epochs, Measure, NamedBand, Setup
from finn.study._measure.request import Request, check_windows, request_for
from finn.study._measure.wording import warn_of_gaps

__all__ = [
    "MEASURES",
    "Epochs",
    "Measure",
    "NamedBand",
    "Request",
    "Setup",
    "check_windows",
    "chosen_measures",
    "measure_study",
    "request_for",
    "setup_of",
    "warn_of_gaps",
]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
