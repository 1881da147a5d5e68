"""Finding the events that --event names, however each file spells them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.text import spelling_key
from finn.core.types import Array
from finn.study._signal import StudySignal

Chosen = tuple[Array, Array, Array, Array]
"""A file's onsets and durations in seconds, the index of each one's event, and its row."""


def chosen_events(options: Mapping[str, Any], signals: Sequence[StudySignal]) -> list[Chosen]:
    """Each file's events that have one of the labels of --event."""
    wanted = options["event"]
    names, tables = list(wanted), [signal.header.events for signal in signals]
    spellings = [_spellings(table) for table in tables]
    indices = [np.full(len(table), -1) for table in tables]
    for index, label in ((i, label) for i, own in enumerate(wanted.values()) for label in own):
        matches = _matches(label, spellings)
        if matches is None:
            raise ValueError(f"No file has the event {label!r}. {labels_present(signals)}")
        for own, match in zip(indices, matches, strict=True):
            if (clash := own[match & (own >= 0) & (own != index)]).size:
                both = f"{names[clash[0]]} and {names[index]}"
                raise ValueError(f"The events {label!r} are in both {both}.")
            own[match] = index
    for index, name in enumerate(names):
        if lacking := [s.file for s, own in zip(signals, indices, strict=True) if index not in own]:
            warn(f"There is no event of {name!r} in {listing(lacking)}.")
    chosen = []
    for table, own in zip(tables, indices, strict=True):
        onsets, durations = (table[name].to_numpy()[own >= 0] for name in ("onset", "duration"))
        if options["epoch"] and "clipped" in table:  # it began before the recording did
            onsets = onsets - table["clipped"].fillna(0).to_numpy()[own >= 0]
        chosen.append((onsets, durations, own[own >= 0], np.flatnonzero(own >= 0)))
    return chosen


def _spellings(events: Any) -> list[Array]:
    """The ways in which a user may name each event, the strictest first."""
    labels = events["label"].tolist()
    codes = events["value"].tolist() if "value" in events else labels
    spellings = (
        [label.strip() for label in labels],
        [spelling_key(label) for label in labels],
        # As in "Stimulus/S  1".
        [spelling_key(label.rpartition("/")[2]) * (label != "n/a") for label in labels],
        [spelling_key(str(code)).removesuffix(".0") for code in codes],
    )
    return [np.array(each, dtype=object) for each in spellings]


def _matches(label: str, spellings: Sequence[list[Array]]) -> list[Array] | None:
    """A mask of each file's events, by the strictest spelling that finds any in that file.

    Formats and people spell one event differently. But a label that some file has beside a
    stricter match is another event, also in the files that lack the stricter one.
    """
    wanted, masks, others = [label, *[spelling_key(label)] * 3], [], set()
    for own in spellings:
        found = np.array([each == text for each, text in zip(own, wanted, strict=True)], bool)
        masks.append(found[found.any(axis=1).argmax()])
        others |= set(own[0][found.any(axis=0)]) - set(own[0][masks[-1]])
    masks = [m & ~np.isin(own[0], list(others)) for m, own in zip(masks, spellings, strict=True)]
    return masks if any(mask.any() for mask in masks) else None


def labels_present(signals: Sequence[StudySignal]) -> str:
    """The labels with their counts, and what the events' other columns hold."""
    counts: dict[str, Counter[str]] = {}
    for events in (signal.header.events for signal in signals):
        for column in events.columns.difference(
            ["onset", "duration", "sample", "channel", "epoch"]
        ):
            counts.setdefault(column, Counter()).update(events[column].dropna().astype(str))
    if not (labels := counts.pop("label")):
        return "The files have no events at all."
    listed = listing((f"{label!r} ({count})" for label, count in labels.most_common()), 40)
    others = "; ".join(
        f"{column} holds {listing((repr(value) for value, _ in own.most_common()), 6)}"
        for column, own in counts.items()
        if own
    )
    advice = f" With --event-column, the labels can come from another column: {others}."
    return f"The labels present are {listed}.{advice * bool(others)}"
