"""Breaks that only a clock among the channels shows."""

import numpy as np

from finn.core.types import Array
from finn.io._formats.source import FileContents, Pause

_CTF_CLOCK = "SCLK01"
_SAMPLES_AT_ONCE = 2**14


def clock_breaks(source: FileContents) -> list[Pause]:
    """Where the clock of a CTF system jumps. It runs on between the trials of continuous data."""
    rows = np.flatnonzero([channel.name.startswith(_CTF_CLOCK) for channel in source.channels])[:1]
    length = source.samples.n_samples
    if not len(rows) or length < 4:
        return []

    def clock(start: int, stop: int) -> Array:
        return source.fs * source.samples.read(rows, max(0, start), min(stop, length))[0]

    def runs_on(first: int, last: int) -> bool:
        return bool(
            abs(clock(last, last + 1)[0] - clock(first, first + 1)[0] - (last - first)) < 0.5
        )

    if abs(np.median(np.diff(clock(0, 16))) - 1) > 0.25 or runs_on(0, length - 1):
        return []
    breaks = []
    for start in range(0, length, _SAMPLES_AT_ONCE):
        lost = np.diff(clock(start - 1, start + _SAMPLES_AT_ONCE + 2)) - 1
        # A resampled clock rings, whereas a break is one long step between two usual ones.
        is_break = (np.abs(lost[1:-1]) > 0.75) & (np.abs(lost[:-2]) + np.abs(lost[2:]) < 0.5)
        for at in np.flatnonzero(is_break).tolist():
            gap = round(lost[at + 1])
            breaks.append(Pause(max(0, start - 1) + at + 2, gap if gap > 0 else None))
    return breaks
