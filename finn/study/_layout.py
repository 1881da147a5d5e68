"""The study's channels, matched by name across its files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import channel_keys, find_channel
from finn.electrodes.positions import is_placed, standard_positions, tidy_names
from finn.io import Recording
from finn.visualization._topoplot import FEWEST_MAPPED

_BRAIN_ARRAYS = ("mag", "grad", "ecog", "seeg", "dbs", "lfp")
_FEWEST_IN_AN_ARRAY = 8


@dataclass(frozen=True)
class Layout:
    """Arrays have one entry for each channel of the study."""

    names: list[str]
    types: Array
    positions: Array
    """NaN for a channel that is not mapped."""
    rows: Array
    """(files, channels): where each file keeps the channel, or -1."""
    seed: int | None

    @property
    def placed(self) -> Array:
        return is_placed(self.positions)

    @property
    def scalp(self) -> Array:
        return self.placed & (self.types == "eeg")

    @property
    def in_all_files(self) -> Array:
        return np.asarray((self.rows >= 0).all(axis=0))

    def without_files(self) -> "Layout":
        """The same for one recording's purposes, in a size that does not grow with the study."""
        return replace(self, rows=np.where(self.in_all_files, 0, -1)[None])

    @property
    def referenced(self) -> Array:
        """The channels that an average reference applies to."""
        return self.scalp if self.scalp.any() else self.types == "eeg"

    @property
    def comparable(self) -> list[Array]:
        """Masks of channels that should have similar power.

        Beside a scalp cap, the few channels with no position are a mixture of anything.
        """
        other_eeg = (self.types == "eeg") & ~self.scalp
        arrays = [self.types == kind for kind in _BRAIN_ARRAYS]
        return [
            self.scalp,
            *([other_eeg] if other_eeg.sum() > self.scalp.sum() else []),
            *(array for array in arrays if array.sum() >= _FEWEST_IN_AN_ARRAY),
        ]


def match_channels(files: Sequence[str], headers: Sequence[Recording], seed: str | None) -> Layout:
    found = [_signal_rows(file, header) for file, header in zip(files, headers, strict=True)]
    keys = list(dict.fromkeys(key for rows in found for key in rows))
    rows = np.array([[by_key.get(key, -1) for key in keys] for by_key in found], dtype=int)

    names, types, given = [], [], np.full((len(keys), 3), np.nan)
    tidy = [tidy_names(header.names) for header in headers]
    for channel, file in enumerate((rows >= 0).argmax(axis=0)):
        header, row = headers[file], rows[file, channel]
        names.append(tidy[file][row])
        types.append(header.types[row])
        if header.positions is not None:
            given[channel] = header.positions[row]

    shared: Array = np.asarray((rows >= 0).all(axis=0))
    if not shared.any():
        odd = int((rows[:, (rows >= 0).sum(axis=0).argmax()] < 0).argmax())
        raise ValueError(
            f"No channel is in all files: {files[odd]} has {listing(tidy[odd], 5)}, unlike others."
        )
    if not shared.all():
        warn(
            f"Not all files have the channels {listing(np.array(names)[~shared])}. Each is "
            "modelled from the files that have it, and left out of averages over channels."
        )

    seed_index = None if seed is None else find_channel(seed, names, "The seed channel")
    if seed_index is not None and not shared[seed_index]:
        lacking = listing(np.array(files)[rows[:, seed_index] < 0])
        raise ValueError(f"The seed channel {seed!r} is missing from {lacking}.")
    kinds = np.array(types)
    return Layout(names, kinds, _map_positions(names, kinds, given), rows, seed_index)


def _signal_rows(file: str, header: Recording) -> dict[str, int]:
    if len(header.data.shape) > 2:
        raise ValueError(
            f"{file} is cut into {header.data.shape[0]} epochs, but a study needs continuous "
            "recordings. Export it before epoching."
        )
    keys = channel_keys(header.names)
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        twins = listing(
            repr(n) for n, k in zip(header.names, keys, strict=True) if k == repeated[0]
        )
        raise ValueError(f"{file} has the channels {twins}, which cannot be told apart by name.")
    rows = {key: row for row, key in enumerate(keys) if header.types[row] != "stim"}
    if not rows:
        raise ValueError(f"{file} holds only trigger channels.")
    return rows


def _map_positions(names: list[str], types: Array, given: Array) -> Array:
    """Positions from one source for one kind of sensor, as frames and units must not mix."""

    def of_kind(kind: str, positions: Array) -> Array:
        return np.where((types == kind)[:, None], positions, np.nan)

    standard, digitised = of_kind("eeg", standard_positions(names)), of_kind("eeg", given)
    mostly_standard = 2 * is_placed(standard).sum() >= is_placed(digitised).sum()
    for positions in (standard if mostly_standard else digitised, of_kind("mag", given)):
        if is_placed(positions).sum() >= FEWEST_MAPPED:
            return positions
    return np.full_like(given, np.nan)
