"""Regions and bipolar partners, which each recording's own table of channels gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.text import spelling_key
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._inputs.study import Study
from finn.study._inputs.table import refuse_near_twins
from finn.study._signal import StudySignal


@dataclass(frozen=True)
class OwnRegions:
    """The finding of where a recording's channels lie."""

    labels: Array
    """For each of the study's channels after the reference: its region, or empty text."""


def channel_column(signals: Sequence[StudySignal], column: str) -> list[Array]:
    """For each signal, the text at each recorded channel. Empty if no file has the column."""
    found, lacking = [], []
    for signal in signals:
        header = signal.header
        own = {spelling_key(name): cells for name, cells in header.channel_columns.items()}
        cells = own.get(spelling_key(column), {})
        texts = [cells.get(header.names[row], "") if row >= 0 else "" for row in signal.rows]
        found.append(np.array(texts, object))
        lacking += [signal.file] * (not cells)
    if 0 < len(lacking) < len(signals):
        raise ValueError(
            f"The channels of {listing(lacking)} have nothing in the column {column!r}, unlike "
            "those of the other files. Fill it in, or leave those files out."
        )
    return [] if lacking else found


def partner_pairs(signals: Sequence[StudySignal]) -> list[list[tuple[int, int]]]:
    """For each signal, the recorded channels of each pair that the column partner names."""
    pairs = []
    for signal, partners in zip(signals, channel_column(signals, "partner"), strict=False):
        places = {row: place for place, row in enumerate(signal.rows.tolist())}
        role, own = f"In {signal.file}, the partner", []
        for place in np.flatnonzero(partners.astype(bool)).tolist():
            other = places.get(find_channel(partners[place], signal.header.names, role))
            if other == place:
                raise ValueError(f"In {signal.file}, {partners[place]} is its own partner.")
            own += [] if other is None else [(place, other)]  # it was dropped
        pairs.append(own)
    return pairs


def with_own_regions(study: Study, ends: Array) -> Study:
    """Give each signal its regions from --region-column.

    `ends` has the two recorded channels behind each of the study's, as for a bipolar pair. That
    lies in a region only if both do.
    """
    if (column := study.options["region_column"]) is None:
        return study
    if study.asked["region"]:
        raise ValueError("--region-column takes the place of --region; give only one of them.")
    if not (found := channel_column(study.signals, column)):
        known = dict.fromkeys(n for s in study.signals for n in s.header.channel_columns)
        hint = (
            suggestion(column, known) or f" Their further columns are {listing(known) or 'none'}."
        )
        raise ValueError(
            f"No table of channels (channels_file, or BIDS's channels.tsv or electrodes.tsv) has "
            f"the column {column!r}.{hint}"
        )
    labels = np.array([np.where(np.equal(*own[ends.T]), own[ends[:, 0]], "") for own in found])
    refuse_near_twins(column, names := sorted(set(labels.ravel()) - {""}))
    if not names:
        raise ValueError(f"No channel, or pair of contacts, lies within one region of {column!r}.")
    regions = {name: tuple(study.space.names_of((labels == name).any(axis=0))) for name in names}
    signals = map(StudySignal.noting, study.signals, map(OwnRegions, labels))
    return study.choosing(region=regions).with_signals(signals)
