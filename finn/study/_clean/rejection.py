"""Leaving out epochs whose range is too large. They are judged as they are measured."""

from typing import Any

import numpy as np

from finn.core import checks
from finn.core.types import Array
from finn.electrodes.kinds import POTENTIALS
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import CLEANING, NUMBER, option
from finn.study._signal import StudySignal
from finn.study._space import Space, Status


def _microvolts(name: str, value: Any) -> float:
    if (limit := checks.positive(name, value)) < 0.01:
        raise ValueError(f"{name} is in µV. If {limit:g} is in volts, give {1e6 * limit:g}.")
    return limit


option(
    CLEANING,
    "reject",
    None,
    _microvolts,
    "leave out an epoch whose peak-to-peak range in any good EEG channel is larger",
    metavar="MICROVOLTS",
    **NUMBER,
)


def _judged(space: Space) -> Array:
    """A mask of the EEG or, where there is none, of the contacts in the brain."""
    return np.isin(space.kinds, "eeg" if "eeg" in space.kinds else POTENTIALS)


def is_too_large(epochs: Array, limit: float) -> Array:
    """For (..., channels, samples): whether any channel's range goes beyond a `limit` in µV."""
    ranges = np.fmax.reduce(epochs, axis=-1) - np.fmin.reduce(epochs, axis=-1)
    return np.asarray((ranges > 1e-6 * limit).any(axis=-1))


def judged_rows(signal: StudySignal) -> Array:
    """Of the rows that measures get, those that are judged. On the cortex, they are sensors."""
    if signal.cortex:
        return len(signal.space) + np.flatnonzero(signal.cortex.kinds == "eeg")
    return np.flatnonzero(_judged(signal.space) & signal.having(Status.USED))


def _check(study: Study) -> Study:
    if study.options["reject"] and not _judged(study.recorded).any():
        raise ValueError("--reject needs EEG or intracranial channels, and the study has none.")
    if study.options["reject"] and study.options["reference"] in ("laplacian", "csd"):
        raise ValueError(
            f"--reject is in µV, which --reference {study.options['reference']} does not give. "
            "Use --bad-stretches, or another reference."
        )
    return study


def _describe(study: Study) -> str:
    if not (limit := study.options["reject"]):
        return ""
    channel = "EEG channel" if "eeg" in study.recorded.kinds else "contact"
    return (
        f"After all cleaning, {study.epoch_noun}s whose peak-to-peak range was over {limit:g} µV "
        f"in any good {channel} were rejected."
    )


REJECTION = Step(order=110, check=_check, describe=_describe)
