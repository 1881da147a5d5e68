"""A column of times beside bare samples: telling it from a signal, and what it says of them."""

import math
import re

import numpy as np

from finn.core.types import Array
from finn.io._formats.source import Pause
from finn.io._formats.stamps import jumps_in, pauses_in

_TIME_NAME = re.compile(r"|t|s|(time|sample|index|sec|elapsed|unnamed).*", re.IGNORECASE)
CLOCK_NAME = re.compile(r"time(stamps?)?(?![a-z]).*", re.IGNORECASE)
_TIME_UNIT = re.compile(r"(?<![a-z])(m|milli|[uµμ]|micro)?(s|secs?|seconds?)\W*$", re.IGNORECASE)
_RATE_SLACK = 0.02


def pauses_of(heading: str, column: Array, fs: float) -> tuple[list[Pause], list[Pause]]:
    """The pauses that the times show, and the plain jumps, on which a fingerprint rests."""
    times = _filled(column)
    if not (per_second := check_rate(heading, times, fs)):
        return [], []
    is_even = _fits(_long_step(column, fs), fs, per_second)
    return pauses_in(times / per_second, fs), jumps_in(times / per_second, fs) if is_even else []


def _filled(times: Array) -> Array:
    """A line without its time is taken to follow on the one before."""
    known = np.flatnonzero(np.isfinite(times))
    step = np.median(np.diff(times[known]) / np.diff(known)) if len(known) < len(times) else 0
    latest = known[np.maximum(0, np.searchsorted(known, np.arange(len(times)), "right") - 1)]
    return np.asarray(times[latest] + step * (np.arange(len(times)) - latest))


def is_time(name: str, column: Array) -> bool:
    """Without a heading to say so, it must rise in steps that are mostly even."""
    steps = np.diff(column[:1000].astype(float))
    steps = steps[np.isfinite(steps)]
    if not _TIME_NAME.fullmatch(name.partition("(")[0].strip()) or len(steps) < 2:
        return False
    if name:
        return bool(np.mean(steps >= 0) > 0.9 and steps.sum() > 0)
    usual = np.median(steps)
    return bool((steps > 0).all() and np.mean(np.abs(steps - usual) < 0.5 * usual) > 0.9)


def _long_step(times: Array, fs: float) -> float:
    """The usual time from one sample to the next, measured over up to a second."""
    reach = max(1, min(len(times) // 10, round(fs)))
    return float(np.median(times[reach:] - times[:-reach])) / reach


def _fits(step: float, fs: float, per_second: float) -> bool:
    return math.isclose(step * fs, per_second, rel_tol=_RATE_SLACK)


def check_rate(heading: str, times: Array, fs: float) -> float | None:
    """How many of the times' unit make a second, if that is known. A wrong `fs` is refused."""
    # Jitter spoils the single steps, and many lost packets spoil the long ones.
    step, single = _long_step(times, fs), float(np.median(np.diff(times)))
    told = _TIME_UNIT.search(heading)
    prefix = (told[1] or "").lower() if told else None
    units = {"": (1.0,), "m": (1e3,), "milli": (1e3,), None: (1, 1e3, 1e6, fs)}.get(prefix, (1e6,))
    for per_second in units:
        if _fits(step, fs, per_second) or (
            single < step < 1.5 * single and _fits(single, fs, per_second)
        ):
            return per_second
    # Without a unit, a time may also count nanoseconds, minutes, hours or days.
    others = () if told else (1e9, 1 / 60, 1 / 3600, 1 / 86_400)
    if not step > 0 or any(_fits(step, fs, unit) for unit in others):
        return None
    if not (told or CLOCK_NAME.fullmatch(heading) or heading.lower() == "t"):
        return None
    per_second = min(units[:3], key=lambda unit: abs(math.log(unit / step / fs)))
    raise ValueError(
        f"its times ({heading}) are {step:.4g} apart, which is a rate of {per_second / step:.5g} "
        f"Hz and does not fit fs={fs:g}. Give that rate, or remove the times if they are wrong"
    )
