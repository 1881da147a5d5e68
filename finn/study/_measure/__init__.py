"""The fourth stage: from cleaned epochs to a Cube for each measure.

`measure.py` says what a measure is. Every class in this folder that is `offered` is a value of
``--measure``. The files `request`, `places`, `comparable`, `blocks`, `recording`, `gathering` and
`gaps` run them, and nothing outside this folder asks which kind a measure is.
"""

import importlib
import pkgutil

from finn.study._measure.gaps import warn_of_gaps
from finn.study._measure.gathering import measure_study
from finn.study._measure.measure import MEASURES, Epochs, Measure, NamedBand, Setup
from finn.study._measure.request import (
    Request,
    check_windows,
    chosen_measures,
    request_for,
    setup_of,
)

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
