"""Saying why most of a measure's values were lost to gaps, and what would keep more."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finn.core.errors import warn
from finn.core.types import Array
from finn.study._clean.filter import gap_spread
from finn.study._cube import Cube
from finn.study._inputs import Study
from finn.study._measure.request import Request
from finn.study._signal import StudySignal
from finn.study._space import Status

_SHORTER_SEGMENTS = (20, 10, 5, 4, 3, 2, 1, 0.5)


def warn_of_gaps(request: Request, cube: Cube, study: Study, inspected: Mapping[int, Any]) -> None:
    firsts = (cube.status[rows].min(axis=(2, 3)).ravel() for rows in cube.pieces())
    fates = np.sum([np.bincount(each, minlength=len(Status)) for each in firsts], axis=0)
    lost, rest = fates[Status.GAP], fates[: Status.GAP].sum()
    if lost <= rest:
        return
    message = (
        f"{lost / (lost + rest):.0%} of the values of {request.name} were lost to gaps and marked "
        f"stretches, since a {study.epoch_noun} with any gap gives none."
    )
    spread, margin = gap_spread(study), request.measure.margin(request.setup)
    if reach := spread + margin:
        cause = "the notch and the low-pass" if spread > reach / 2 else "the measure's own filters"
        message += f" Each gap reaches {reach:.2g} s further to both sides, mostly through {cause}."
    advice = f"A shorter --{study.epoch_noun} would lose fewer."
    shorter = [each for each in _SHORTER_SEGMENTS if each < study.options["segment"]]
    for seconds in () if study.options["epoch"] else shorter:
        shares = [_share_kept(s, inspected[s.index][1], seconds, margin) for s in study.signals]
        if 0.5 <= (kept := np.mean(shares)) < 1:
            advice = f"With --segment {seconds:g}, about {kept:.0%} would be kept."
            break
    warn(f"{message} {advice}")


def _share_kept(signal: StudySignal, gaps: Array, seconds: float, margin: float) -> float:
    starts = np.arange(
        signal.live.start / signal.fs, (signal.live.stop + 1) / signal.fs - seconds, seconds
    )
    begun = np.sort(gaps[:, 0]).searchsorted(starts + seconds + margin)
    ended = np.sort(gaps[:, 1]).searchsorted(starts - margin, "right")
    return float(np.mean(begun == ended)) if len(starts) else 0.0
