"""Movements, pops and muscle bursts become gaps: where they would make an effect, or on request."""

import argparse

import numpy as np

from finn.artifacts import find_bad_stretches
from finn.core.errors import warn
from finn.core.types import Array
from finn.study._clean.bias import LENIENT, STEP_SECONDS, changed_cells
from finn.study._clean.marks import stretch_counts, with_gaps
from finn.study._clean.step import Step
from finn.study._clean.transients import MOVEMENT_RATIOS, Transients
from finn.study._inputs import Study
from finn.study._options import AUTO, CLEANING, option, switch
from finn.study._signal import StudySignal
from finn.study._space import Status
from finn.study._words import counted

_THRESHOLD, _WINDOW_SECONDS = 5.0, 0.5
_GROSS, _ON_REQUEST = "movement", "found"

option(
    CLEANING,
    "bad_stretches",
    AUTO,
    switch,
    "find movements, pops and muscle bursts, and leave them out (default: only gross ones, and "
    "only if they would make an effect)",
    action=argparse.BooleanOptionalAction,
)


def _remove_gross_ones(study: Study) -> Study:
    if study.options["bad_stretches"] is True:
        return study
    found = [signal.found(Transients)[0].movements for signal in study.signals]
    if not changed_cells(study, list(map(_in_steps, found)), LENIENT).any():
        return study
    if study.options["bad_stretches"] is False:
        warn("Movements differ between what is compared, and --no-bad-stretches kept them in.")
        return study
    return study.with_signals(
        with_gaps(signal, _GROSS, own) for signal, own in zip(study.signals, found, strict=True)
    )


def _in_steps(movements: Array) -> dict[str, Array]:
    """Movements as `changed_cells` takes them: one artifact for each step that they cover."""
    times = [np.arange(at + STEP_SECONDS / 2, at + s, STEP_SECONDS) for _, at, s in movements]
    distinct = np.unique(np.concatenate([np.empty(0), *times]).round(6))
    return {"times": distinct, "sizes": np.full(len(distinct), STEP_SECONDS**0.5)}


def _describe_gross_ones(study: Study) -> str:
    if not (counts := stretch_counts(study, _GROSS)):
        return ""
    most, quarter, one = MOVEMENT_RATIOS
    return (
        "Movements differed between what was compared, so in all recordings they were treated as "
        f"gaps ({counted(sum(counts), 'stretch')}). A movement was half a second with over {most} "
        f"times the usual range in most channels or, away from blinks, {quarter} times in a "
        f"quarter of them or {one} times in one."
    )


def _remove_on_request(study: Study) -> Study:
    """``--bad-stretches``. It follows ICA, so that a blink that ICA takes out costs no epoch."""
    if study.options["bad_stretches"] is not True:
        return study
    return study.with_signals(
        with_gaps(signal, _ON_REQUEST, own)
        for signal, own in zip(study.signals, study.survey("Bad stretches", _survey), strict=True)
    )


def _survey(signal: StudySignal) -> Array:
    found = find_bad_stretches(
        signal.open(),
        signal.fs,
        threshold=_THRESHOLD,
        window=_WINDOW_SECONDS,
        exclude=~signal.having(Status.USED) | (signal.space.kinds == "eog"),
        progress=False,
    )
    return found[["channel", "onset", "duration"]].to_numpy(float)


def _describe_on_request(study: Study) -> str:
    if not (counts := stretch_counts(study, _ON_REQUEST)):
        return ""
    return (
        f"Windows of {_WINDOW_SECONDS:g} s whose range or roughness lay more than {_THRESHOLD:g} "
        "robust deviations above the channel's median were treated as gaps "
        f"({counted(sum(counts), 'stretch')})."
    )


MOVEMENTS = Step(order=40, apply=_remove_gross_ones, describe=_describe_gross_ones)
BAD_STRETCHES = Step(order=60, apply=_remove_on_request, describe=_describe_on_request)
