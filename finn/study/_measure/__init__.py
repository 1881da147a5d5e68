"""The fourth stage: from cleaned epochs to a Cube for each measure.

`measure.py` says what a measure is. Every class in this folder that is `offered` is a value of
``--measure``. The files `choice`, `bands`, `places` and `request` plan the work, and `comparable`,
`blocks`, `recording`, `gathering` and `gaps` do it. Nothing outside this folder asks which kind a
measure is.
"""

import importlib
import pkgutil

from finn.study._measure.bands import setup_of
from finn.study._measure.choice import chosen_measures
from finn.study._measure.gaps import warn_of_gaps
from finn.study._measure.gathering import measure_study
from finn.study._measure.measure import MEASURES, Epochs, Measure, NamedBand, Setup
from finn.study._measure.request import Request, check_windows, request_for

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

# The spectra come first, as the list in messages should begin with the commonest.
for _name in ("spectra", "event_related", *(m.name for m in pkgutil.iter_modules(__path__))):
    importlib.import_module(f"{__name__}.{_name}")
