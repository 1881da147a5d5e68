"""One set of channels for the study, matched by name across its files."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.core.units import usual_unit
from finn.electrodes.kinds import channel_kinds
from finn.electrodes.names import channel_keys, find_channel
from finn.electrodes.positions import is_placed, resolve_positions, standard_positions, tidy_names
from finn.io import Recording
from finn.study._space import INTRACRANIAL, NO_UNIT, VOLTAGE_UNIT, Space

_FEWEST_MAPPED = 3


def match_channels(
    files: Sequence[str],
    headers: Sequence[Recording],
    drop: Sequence[str],
    montage: Mapping[str, Array] | None,
    *,
    may_differ: bool,
) -> tuple[Space, Array]:
    """The channels, and as (files, channels) the row where each file keeps each, or -1."""
    own_kinds = [channel_kinds(header.names, header.types) for header in headers]
    found = [_signal_rows(*each) for each in zip(files, headers, own_kinds, strict=True)]
    keys = list(dict.fromkeys(key for rows in found for key in rows))
    rows = np.array([[by_key.get(key, -1) for key in keys] for by_key in found], dtype=int)

    tidy = [tidy_names(header.names) for header in headers]
    origins = [(file, rows[file, place]) for place, file in enumerate((rows >= 0).argmax(axis=0))]
    dropped = _dropped(drop, [tidy[file][row] for file, row in origins], headers)
    rows = np.delete(rows, dropped, axis=1)
    origins = [origin for place, origin in enumerate(origins) if place not in dropped]
    if not origins:
        raise ValueError("--drop leaves no channel.")
    names = [tidy[file][row] for file, row in origins]
    kinds = _agreed_kinds(names, rows, own_kinds)

    shared = np.asarray((rows >= 0).all(axis=0))
    if not (shared.any() or may_differ):
        odd = int((rows[:, (rows >= 0).sum(axis=0).argmax()] < 0).argmax())
        raise ValueError(
            f"No channel is in all files: {files[odd]} has {listing(tidy[odd], 5)}, unlike others. "
            "To compare each subject's own contacts, give them regions with --region-column."
        )
    if not (shared.all() or may_differ):
        warn(
            f"Not all files have the channels {listing(np.array(names)[~shared])}. Each is "
            "modelled from the files that have it, and left out of averages over channels."
            + " To compare each subject's own contacts, use --region-column."
            * bool(np.isin(kinds[~shared], INTRACRANIAL).any())
        )

    given = np.full((len(names), 3), np.nan)
    for header, own in zip(headers, rows, strict=True):
        if header.positions is not None:
            is_new = (own >= 0) & ~is_placed(given)
            given[is_new] = header.positions[own[is_new]]
    if montage is None:
        positions = _map_positions(names, kinds, given)
    else:
        is_electrode = np.array([headers[file].types[row] == "eeg" for file, row in origins])
        positions = np.where(is_electrode[:, None], resolve_positions(names, montage), np.nan)
        if is_placed(positions).sum() < _FEWEST_MAPPED:
            raise ValueError(
                f"The montage has positions for {listing(montage, 5)}, but the EEG channels are "
                f"{listing(np.array(names)[is_electrode], 5) or 'none'}."
            )
        kinds[is_placed(positions)] = "eeg"
    units = [_unit(headers[file], row, k) for (file, row), k in zip(origins, kinds, strict=True)]
    return Space(names, kinds.astype(str), np.array(units), positions, shared), rows


def _unit(header: Recording, row: int, kind: str) -> str:
    """A channel's unit. A spare input holds volts too, unless its file says otherwise."""
    if (own := header.units.get(header.names[row])) is not None and own != "V":
        return own or NO_UNIT
    return usual_unit(kind)[0] if kind in ("mag", "grad") else VOLTAGE_UNIT


def _agreed_kinds(names: list[str], rows: Array, own_kinds: Sequence[Sequence[str]]) -> Array:
    """Each channel's kind as most files give it, so that the table's order does not decide."""
    votes = [
        Counter(kinds[row] for kinds, row in zip(own_kinds, column, strict=True) if row >= 0)
        for column in rows.T
    ]
    # Many formats call every channel EEG, so in a tie that says least.
    agreed = [max(sorted(own), key=lambda kind: (own[kind], kind != "eeg")) for own in votes]
    if disputed := [
        f"{name} as {kind}"
        for name, kind, own in zip(names, agreed, votes, strict=True)
        if len(own) > 1
    ]:
        warn(
            f"The files differ on the type of some channels, and the commonest was taken: "
            f"{listing(disputed)}. If that is wrong, mend the files or use --drop."
        )
    return np.array(agreed, dtype=object)


def _signal_rows(file: str, header: Recording, kinds: Sequence[str]) -> dict[str, int]:
    keys = channel_keys(header.names)
    if repeated := [key for key, count in Counter(keys).items() if count > 1]:
        twins = listing(
            repr(n) for n, k in zip(header.names, keys, strict=True) if k == repeated[0]
        )
        raise ValueError(f"{file} has the channels {twins}, which cannot be told apart by name.")
    rows = {key: row for row, key in enumerate(keys) if kinds[row] != "stim"}
    if not rows:
        raise ValueError(f"{file} holds only trigger channels.")
    return rows


def _dropped(drop: Sequence[str], names: list[str], headers: Sequence[Recording]) -> list[int]:
    """The indices of the channels of --drop. It may name triggers, which are never taken."""
    known = set(channel_keys(names))
    triggers = {key for header in headers for key in channel_keys(header.names)} - known
    signals = (name for name in drop if channel_keys([name])[0] not in triggers)
    return [find_channel(name, names, "The channel to drop") for name in signals]


def _map_positions(names: list[str], kinds: Array, given: Array) -> Array:
    """Positions from one source for one kind of sensor, as frames and units must not mix."""

    def of_kind(kind: str, positions: Array) -> Array:
        return np.where((kinds == kind)[:, None], positions, np.nan)

    standard, digitised = of_kind("eeg", standard_positions(names)), of_kind("eeg", given)
    mostly_standard = 2 * is_placed(standard).sum() >= is_placed(digitised).sum()
    for positions in (standard if mostly_standard else digitised, of_kind("mag", given)):
        if is_placed(positions).sum() >= _FEWEST_MAPPED:
            return positions
    return np.full_like(given, np.nan)
