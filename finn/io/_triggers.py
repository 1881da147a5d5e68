"""Events from trigger channels, by one rule for every format.

A channel is gone through once, in blocks, and only the places where it changes are kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from finn.core.types import Array
from finn.electrodes.names import is_trigger
from finn.io._formats.events import Events, mapped
from finn.io._formats.source import FileContents, Line, counting_pauses
from finn.io._pauses import is_mark

# MEG systems and MNE sum their single lines into one of these channels.
_SUMS = ("sti101", "sti 014", "sti014")
_SIXTEEN_LINES = ("status", "trigger")
_LINE_BITS, _UPPER_BITS, _RESTART_BIT = 0xFFFF, 0xFF00, 1 << 16
_BLOCK_VALUES = 2**20
# A channel with more changes than this, or than one in three samples, is analogue and no trigger.
_MOST_CHANGES, _FEW_CHANGES = 2_000_000, 200
# The idle code must last for this share of the time; the second holds if the line is ever 0.
_RESTING_SHARE, _RESTING_SHARE_BESIDE_ZERO = 2 / 3, 0.9


class _Runs(NamedTuple):
    starts: Array
    """In stored samples."""
    codes: Array
    spacing: float
    """Stored samples for each of the line's own."""


class TriggerLines:
    """The trigger channels of one file."""

    def __init__(self, source: FileContents) -> None:
        self._source = source
        self._names = {
            i: c.name
            for i, c in enumerate(source.channels)
            if c.kind == "stim" or is_trigger(c.name)
        }
        self._runs: dict[int, _Runs | None] = {}

    def restarts(self) -> list[int]:
        """The stored samples at which BioSemi's status bit 16 says that recording was resumed."""
        for row, name in self._names.items():
            if name.lower() == "status" and (runs := self._runs_of(row)) and runs.codes.min() >= 0:
                rises = np.diff((runs.codes & _RESTART_BIT), prepend=_RESTART_BIT) > 0
                return np.ceil(runs.starts[rises]).astype(int).tolist()
        return []

    def events(self, mask: int | None) -> Events:
        """The pulses, timed in stored samples. After the first channel, labels are "name/code"."""
        sums = [row for name in _SUMS for row, own in self._names.items() if own.lower() == name]
        events = Events.of()
        typed_first = sorted(self._names, key=lambda row: self._source.channels[row].kind != "stim")
        for index, row in enumerate(sums[:1] or typed_first):
            if runs := self._runs_of(row):
                prefix = f"{self._names[row]}/" if index else ""
                if self._names[row].lower() in _SIXTEEN_LINES or runs.codes.min() < 0:
                    runs = runs._replace(codes=runs.codes & _LINE_BITS)
                events += _pulses(runs, self._source.samples.n_samples, mask, prefix)
        return events

    def _runs_of(self, row: int) -> _Runs | None:
        if row not in self._runs:
            self._runs[row] = _scan(self._source, row)
        return self._runs[row]


def with_trigger_events(
    source: FileContents, lines: TriggerLines, wanted: bool | None, mask: int | None
) -> FileContents:
    """The source with its trigger codes as events; by default if it has no others."""
    if wanted is None:
        wanted = mask is not None or all(map(is_mark, set(source.events.label)))
    if not wanted:
        return source
    # A file that was written from a recording holds each of them as an annotation too.
    new = counting_pauses(lines.events(mask), source.pauses).without(source.events)
    return replace(source, events=source.events + new)


def _scan(source: FileContents, row: int) -> _Runs | None:
    """A channel's runs of equal codes. None if it holds a signal, such as a photodiode's."""
    channel = source.channels[row]
    line = source.lines.get(row) or Line(lambda: _blocks(source, row), 1, 1e-3)
    starts, codes = [], []
    previous, n_read, n_changes = np.nan, 0, 0
    for block in line.blocks():
        values = (block * channel.gain + channel.offset) / channel.unit
        whole = np.round(values)
        if (np.abs(values - whole) > 1.01 * line.tolerance).any() or np.isinf(whole).any():
            return None
        recorded = np.flatnonzero(~np.isnan(whole))  # the level is held across a gap
        changed = recorded[np.diff(whole[recorded], prepend=previous) != 0]
        starts.append((n_read + changed) * line.spacing)
        codes.append(whole[changed].astype(np.int64))
        previous = whole[recorded[-1]] if len(recorded) else previous
        n_read, n_changes = n_read + len(block), n_changes + len(changed)
        if n_changes > min(_MOST_CHANGES, max(_FEW_CHANGES, n_read / 3)):
            return None
    if not n_changes:
        return None
    at, levels = np.concatenate(starts), np.concatenate(codes)
    inside = at < source.samples.n_samples
    return _Runs(at[inside], levels[inside], line.spacing) if inside.any() else None


def _blocks(source: FileContents, row: int) -> Iterator[Array]:
    samples, (together, grain) = source.samples, source.samples.chunks
    length = max(1, _BLOCK_VALUES // (together * grain)) * grain
    for start in range(0, samples.n_samples, length):
        stop = min(start + length, samples.n_samples)
        block = samples.read(np.array([row]), start, stop)[0].astype(float)
        for first, last in source.skips:
            block[max(0, first - start) : max(0, last - start)] = np.nan
        yield block


def _pulses(runs: _Runs, n_samples: int, mask: int | None, prefix: str) -> Events:
    """An event wherever the lines change to a code that is not their resting one."""
    codes = runs.codes & (_used_bits(runs.codes) if mask is None else mask)
    changed = np.diff(codes, prepend=-1) != 0
    starts, codes = runs.starts[changed], codes[changed]
    lengths = np.diff(starts, append=n_samples)
    rest = _resting_code(codes, lengths)
    # A transitional sample counts as the first of the code that follows.
    passing = _on_the_way(codes, lengths < 1.5 * runs.spacing) & (codes != rest)
    starts, codes = starts[np.append(True, ~passing[:-1])], codes[~passing]
    lengths = np.diff(starts, append=n_samples)
    kept = (codes != rest) & ~_is_uncovered(codes)
    kept[0] &= not (rest and codes[0] == 0)  # a port is 0 until its computer sets it
    labels = mapped(lambda code: f"{prefix}{code}", codes[kept].tolist())
    return Events.at(starts[kept], lengths[kept], labels)


def _on_the_way(codes: Array, is_brief: Array) -> Array:
    """A mask of the one-sample codes in a transition: bits that lag, or an edge halfway up."""
    before, now, after = codes[:-2], codes[1:-1], codes[2:]
    by_bits = (now & ~(before | after) == 0) & (before & after & ~now == 0)
    by_size = (np.sign(now - before) == np.sign(after - now)) & ~is_brief[:-2] & ~is_brief[2:]
    # The top of a pulse that is itself that brief has the bits of both its edges.
    by_bits &= ~((now == before | after) & (is_brief[:-2] | is_brief[2:]))
    passing = np.zeros(len(codes), bool)
    passing[1:-1] = is_brief[1:-1] & (by_bits | by_size)
    return passing


def _is_uncovered(codes: Array) -> Array:
    """A mask of the codes that only reappear after a button on the port's other byte is let go."""
    before, between, now = codes[:-2], codes[1:-1], codes[2:]
    added, is_low = between ^ now, now <= 0xFF
    is_apart = np.where(is_low, added & 0xFF == 0, (now & 0xFF == 0) & (added <= 0xFF))
    uncovered = np.zeros(len(codes), bool)
    uncovered[2:] = (before == now) & (between & now == now) & is_apart
    return uncovered


def _used_bits(codes: Array) -> int:
    """A mask of the bits in use. With 8 lines in a port of 16, the upper ones stay high."""
    stuck = int(np.bitwise_and.reduce(codes)) & _UPPER_BITS
    return ~stuck if np.isin(codes & ~stuck, (0, 0xFF)).any() else ~0


def _resting_code(codes: Array, lengths: Array) -> int:
    """The trigger line's idle code: the one that it mostly has and returns to, or else 0."""
    levels, which, counts = np.unique(codes, return_inverse=True, return_counts=True)
    shares = np.bincount(which, lengths) / lengths.sum()
    commonest = shares.argmax()
    n_zeros = np.count_nonzero(codes == 0)
    returns = counts[commonest] > max(1, n_zeros) or len(levels) == 1
    least = _RESTING_SHARE_BESIDE_ZERO if n_zeros else _RESTING_SHARE
    return int(levels[commonest]) if returns and shares[commonest] >= least else 0
