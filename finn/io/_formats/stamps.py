"""Samples that each carry the time at which they were taken, or at which they arrived."""

import itertools

import numpy as np

from finn.core.types import Array
from finn.io._formats.source import Pause

# A delay must last for this many seconds to be a loss of samples, and not a late packet.
_LASTING = 2.0
# Fewer than these are a clock that was set, and no jitter.
_FEWEST_JUMPS_BACK = 5


def pauses_in(stamps: Array, fs: float) -> list[Pause]:
    """Where samples were lost: the jumps in times, in seconds, after which the delay stays.

    Samples come in packets, whose stamps jump back as often as forth. A loss only jumps forth, so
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


def _level(delays: Array) -> float:
    """Their mean, without the weight of a few late packets."""
    return float(np.clip(delays, *np.quantile(delays, (0.1, 0.9))).mean())


def jumps_in(stamps: Array, fs: float) -> list[Pause]:
    """The jumps in times, in seconds, that stand out from their jitter and are not made up for."""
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
    """For each stretch: its first and last sample, and their times without jitter."""
    rows = []
    for first, stop in itertools.pairwise([0, *(p.before for p in pauses), len(stamps)]):
        own = stamps[first:stop] - stamps[first]
        centred = np.arange(len(own)) - (len(own) - 1) / 2
        half = centred[-1] * (centred @ own) / (centred @ centred or 1)
        middle = stamps[first] + own.mean()
        rows.append((first, stop - 1, middle - half, middle + half))
    return np.array(rows)


def samples_at(times: Array, stretches: Array, pauses: list[Pause], fs: float) -> Array:
    """Times as samples that count the pauses. Each is placed by the stretch that it falls in."""
    first, last, start, stop = stretches.T
    order = np.argsort(start, kind="stable")
    own = order[np.maximum(0, np.searchsorted(start[order], times + 0.5 / fs, "right") - 1)]
    rates = np.divide(last - first, stop - start, np.full(len(first), fs), where=stop > start)
    shifts = np.cumsum([0, *(pause.gap for pause in pauses)])
    return (first + shifts)[own] + (times - start[own]) * rates[own]
