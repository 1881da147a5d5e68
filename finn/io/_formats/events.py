"""The events of a file, held in columns, since a file may have millions."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from finn.core.types import Array

# MNE's label for samples that were never recorded.
SKIP_LABEL = "BAD_ACQ_SKIP"
# MNE's rule, which covers BrainVision's "Bad Interval". A BrainVision export adds "Comment/".
_BAD_MARK = re.compile(r"(comment/)?bad", re.IGNORECASE)


class Event(NamedTuple):
    """Times are in samples, and count the pauses. They need not be whole."""

    onset: float
    duration: float
    label: str
    channel: str | None = None
    """For a stretch that is marked bad on one channel only."""
    details: Mapping[str, Any] | None = None
    """More columns for the table of events."""


@dataclass(frozen=True)
class Events:
    """Each field of `Event` as an array."""

    onset: Array
    duration: Array
    label: Array
    channel: Array
    details: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, events: Iterable[Event] = ()) -> "Events":
        *columns, channels, details = list(zip(*events, strict=True)) or [()] * 5
        names = dict.fromkeys(name for each in details for name in each or ())
        more = {n: objects([(each or {}).get(n, math.nan) for each in details]) for n in names}
        return replace(cls.at(*columns), channel=objects(channels), details=more)

    @classmethod
    def at(cls, onset: Any, duration: Any, label: Any, **details: Array) -> "Events":
        """Events from columns. One duration may stand for all."""
        onset = np.asarray(onset, float)
        duration = np.zeros(len(onset)) + duration
        return cls(onset, duration, objects(label), np.full(len(onset), None), details)

    @classmethod
    def of_epochs(cls, length: int, zero: int, labels: Any, **details: Array) -> "Events":
        """One event for each epoch, at the sample `zero`, or at the epoch's end nearest to it."""
        onsets = length * np.arange(len(labels)) + np.clip(zero, 0, length - 1)
        return cls.at(onsets, 0, labels, **details)

    def __len__(self) -> int:
        return len(self.onset)

    def __getitem__(self, rows: Array) -> "Events":
        details = {name: column[rows] for name, column in self.details.items()}
        return Events(
            self.onset[rows], self.duration[rows], self.label[rows], self.channel[rows], details
        )

    def __add__(self, other: "Events") -> "Events":
        if not len(other):
            return self
        onset, duration, label, channel = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in Event._fields[:4]
        )
        details = {
            name: np.concatenate(
                [e.details.get(name, np.full(len(e), np.nan)) for e in (self, other)]
            )
            for name in self.details | other.details
        }
        return Events(onset, duration, label, channel, details)

    def labelled(self, test: Callable[[str], object]) -> Array:
        """A mask of the events whose label passes the test."""
        if not (passing := set(filter(test, set(self.label)))):
            return np.zeros(len(self), bool)
        return np.fromiter(map(passing.__contains__, self.label), bool, len(self))

    def on_channels(self, names_of: Callable[[int], Sequence[str]]) -> "Events":
        """The events, with one copy of each bad stretch for each channel in `names_of(row)`."""
        marks = np.flatnonzero(self.labelled(is_bad_mark)).tolist()
        named = {row: names for row in marks if len(names := names_of(row))}
        if not named:
            return self
        counts = np.ones(len(self), int)
        counts[list(named)] = list(map(len, named.values()))
        rows = np.repeat(np.arange(len(self)), counts)
        events = self[rows]
        events.channel[np.isin(rows, list(named))] = [str(n) for own in named.values() for n in own]
        return events

    def _keys(self, shift: int) -> list[tuple[str, int, str | None]]:
        """Each event's label, nearest sample and channel, by which two count as the same."""
        samples = np.round(self.onset).astype(int) + shift
        return list(zip(self.label, samples.tolist(), self.channel, strict=True))

    def without(self, others: "Events") -> "Events":
        """The events that `others` do not hold too, to within a sample."""
        if not len(self):
            return self
        alike = others[others.labelled(set(self.label).__contains__)]
        known = {key for shift in (-1, 0, 1) for key in alike._keys(shift)}
        return self[np.array([key not in known for key in self._keys(0)])] if known else self


def objects(values: Any) -> Array:
    return np.fromiter(values, object, len(values))


def mapped(function: Callable[[Any], Any], values: Sequence[Any] | Array) -> Array:
    """The function of each value. It is called once for each distinct one."""
    results = {value: function(value) for value in set(values)}
    return np.fromiter(map(results.__getitem__, values), object, len(values))


def is_bad_mark(label: str) -> bool:
    return bool(_BAD_MARK.match(label))


def as_labels(cells: Array) -> Array:
    """A column's cells as labels of events. They are empty for missing values."""

    def label(value: Any) -> str:
        if isinstance(value, int | float):
            return "" if math.isnan(value) else f"{value:.15g}"
        return value.strip() if isinstance(value, str) else ""

    labels = np.full(len(cells), "", object)
    is_present = cells == cells  # NaN is unlike itself, and so no key to look up
    labels[is_present] = mapped(label, cells[is_present].tolist())
    return labels
