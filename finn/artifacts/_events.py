"""A table of events as arrays, for the dialog."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from finn.core.types import Array
from finn.electrodes.names import find_channel


class DialogEvents(NamedTuple):
    """In order of time."""

    onsets: Array
    stops: Array
    labels: Array
    is_bad: Array
    channels: Array
    """The index of the one channel that each is about, or -1 for all."""


def checked_events(table: Any, names: Sequence[str]) -> DialogEvents:
    """Resolve an ``events=`` argument. Events on a channel that is absent are left out."""
    table = {"onset": [], "label": []} if table is None else table
    try:
        onsets = np.array(table["onset"], float, ndmin=1)
        stops = onsets + np.asarray(table.get("duration", 0), float)
        labels = np.broadcast_to(np.array(table["label"], str), onsets.shape)
        named = np.broadcast_to(np.array(table.get("channel"), object), onsets.shape)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise TypeError(
            "events must be a table with the columns onset and duration, in seconds, and label, "
            "as Recording.events is."
        ) from None
    channels = np.array([-2 if isinstance(name, str) else -1 for name in named], int)
    for name in set(named[channels == -2]):
        with suppress(ValueError):
            channels[named == name] = find_channel(name, names, "channel")
    is_bad = np.array([text.lower().startswith(("bad", "comment/bad")) for text in labels], bool)
    order = np.argsort(onsets, kind="stable")
    order = order[channels[order] > -2]
    return DialogEvents(onsets[order], stops[order], labels[order], is_bad[order], channels[order])
