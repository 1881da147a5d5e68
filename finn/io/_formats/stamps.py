"""Timestamps of samples: recognising a column of them, and finding the rate and lost samples."""

import itertools
import math
import re

import numpy as np

from finn.core.types import Array
from finn.io._formats.source import Pause, delays

# A delay must last for this many seconds to be a loss of samples, and not a late packet.
_LASTING = 2.0
# Fewer backward jumps than this come from a change of the clock, not from jitter.
_FEWEST_JUMPS_BACK = 5

_TIME_NAME = re.compile(r"|t|s|(time|sample|index|sec|elapsed|unnamed).*", re.IGNORECASE)
CLOCK_NAME = re.compile(r"time(stamps?)?(?![a-z]).*", re.IGNORECASE)
_TIME_UNIT = re.compile(r"(?<![a-z])(m|milli|[uµμ]|micro)?(s|secs?|seconds?)\W*$", re.IGNORECASE)
_RATE_SLACK = 0.02


def pauses_in(stamps: Array, fs: float) -> list[Pause]:
    """The pauses in timestamps in seconds: jumps after which the samples stay late.

    Samples come in packets, whose stamps jump back as often as ahead. A loss only jumps ahead, so
    the jumps back show how large the jitter is.
    """
    pauses = jumps_in(stamps, fs)
    late = (stamps - stamps[0]) * fs - np.arange(len(stamps))
    backwards = (steps := np.diff(late))[steps < -0.25]
    if not pauses or len(backwards) < max(_FEWEST_JUMPS_BACK, 0.05 * len(stamps) / fs):
        return pauses
    least = 0.5 + 3 * float(np.median(-backwards))
    window, block = max(1, round(_LASTING * fs)), max(1, round(fs / 2))
    if len(late) > 4 * block:  # the two clocks drift apart
        levels = late[: len(late) // block * block].reshape(-1, block).mean(axis=1)
        late -= np.median(np.diff(levels)) / block * np.arange(len(late))
    places = [pause.before for pause in pauses]
    while True:
        ends = [0, *places, len(late)]
        shifts = {
            at: _level(late[at : min(after, at + window)])
            - _level(late[max(before, at - window) : at])
            for before, at, after in zip(ends, places, ends[2:], strict=False)
        }
        lasting = [at for at in places if abs(shifts[at]) > least]
        if lasting == places:
            return [Pause(at, round(shift) if shift > 0 else None) for at, shift in shifts.items()]
        places = lasting


def _level(late: Array) -> float:
    """The mean delay, winsorised at 10% so that a few late packets do not count."""
    return float(np.clip(late, *np.quantile(late, (0.1, 0.9))).mean())


def jumps_in(stamps: Array, fs: float) -> list[Pause]:
    """The jumps in timestamps in seconds that exceed their jitter, and are not caught up on."""
    excess = np.diff(stamps) * fs - 1
    if not len(excess):
        return []
    jitter = float(np.quantile(np.abs(excess), 0.95, method="lower"))
    window = max(1, round(_LASTING * fs))
    jumps = (np.flatnonzero(np.abs(excess) > 0.5 + 3 * jitter) + 1).tolist()
    late = stamps * fs - np.arange(len(stamps))
    pauses = []
    for previous, at, following in zip([0, *jumps], jumps, [*jumps[1:], len(stamps)], strict=False):
        # Nothing arrives before it was taken, so the least delay on each side is the true one.
        shift = late[at : at + window].min() - late[max(previous, at - window) : at].min()
        shift = min(shift, late[at : min(following, at + window)].min() - late[at - 1], key=abs)
        if abs(shift) > max(0.5 + jitter, abs(excess[at - 1]) / 2):
            pauses.append(Pause(at, round(shift) if shift > 0 else None))
    return pauses


def fitted_stretches(stamps: Array, pauses: list[Pause]) -> Array:
    """Rows of (first sample, last sample, their times by a linear fit), between the pauses."""
    rows = []
    for first, stop in itertools.pairwise([0, *(p.before for p in pauses), len(stamps)]):
        own = stamps[first:stop] - stamps[first]
        centred = np.arange(len(own)) - (len(own) - 1) / 2
        half = centred[-1] * (centred @ own) / (centred @ centred or 1)
        middle = stamps[first] + own.mean()
        rows.append((first, stop - 1, middle - half, middle + half))
    return np.array(rows)


def samples_at(times: Array, stretches: Array, pauses: list[Pause], fs: float) -> Array:
    """Convert times in seconds to samples that include the pauses, by `fitted_stretches`."""
    first, last, start, stop = stretches.T
    order = np.argsort(start, kind="stable")
    own = order[np.maximum(0, np.searchsorted(start[order], times + 0.5 / fs, "right") - 1)]
    rates = np.divide(last - first, stop - start, np.full(len(first), fs), where=stop > start)
    return (first + delays(pauses))[own] + (times - start[own]) * rates[own]


def pauses_of(heading: str, column: Array, fs: float) -> tuple[list[Pause], list[Pause]]:
    """The `pauses_in` a column of times, and its `jumps_in`, which fingerprints use."""
    times = _filled(column)
    if not (per_second := check_rate(heading, times, fs)):
        return [], []
    is_even = _fits(_long_step(column, fs), fs, per_second)
    return pauses_in(times / per_second, fs), jumps_in(times / per_second, fs) if is_even else []


def _filled(times: Array) -> Array:
    """The times, with each NaN replaced by the time before it plus the usual step."""
    known = np.flatnonzero(np.isfinite(times))
    step = np.median(np.diff(times[known]) / np.diff(known)) if len(known) < len(times) else 0
    latest = known[np.maximum(0, np.searchsorted(known, np.arange(len(times)), "right") - 1)]
    return np.asarray(times[latest] + step * (np.arange(len(times)) - latest))


def is_time(name: str, column: Array) -> bool:
    """Whether a column holds times: by its heading, or without one by rising in even steps."""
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
    """The time column's units per second, or None if unknown. Refuses an `fs` that misfits."""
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
