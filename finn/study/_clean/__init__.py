"""The second stage: what is done to each recording before it is measured.

Every `Step` that a file of this folder defines is found, and run in its `order`.
"""

import importlib
import pkgutil
from collections.abc import Sequence

from finn.study._clean.filter import FILTER, default_highpass
from finn.study._clean.step import Step
from finn.study._inputs import Study

__all__ = ["FOR_ALL_MEASURES", "FOR_EACH_HIGHPASS", "check_steps", "clean", "default_highpass"]

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
STEPS = sorted(
    dict.fromkeys(step for m in _MODULES for step in vars(m).values() if isinstance(step, Step)),
    key=lambda step: step.order,
)
FOR_ALL_MEASURES = [step for step in STEPS if step.order < FILTER.order]
FOR_EACH_HIGHPASS = [step for step in STEPS if step.order >= FILTER.order]


def check_steps(study: Study) -> Study:
    for step in STEPS:
        study = step.check(study)
    return study


def clean(study: Study, steps: Sequence[Step]) -> Study:
    for step in steps:
        study = step.apply(study)
    return study
