"""What each channel of a recording is, and which can be compared or averaged with each other."""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from finn.core.types import Array
from finn.electrodes.leads import numbered_contacts
from finn.electrodes.names import (
    electrode_key,
    in_order_of,
    is_auxiliary,
    is_trigger,
    parse_labels,
    type_from_name,
)
from finn.electrodes.positions import standard_keys

FEWEST_CHANNELS = 4
POTENTIALS = ("eeg", "ecog", "seeg", "dbs", "lfp")
"""The kinds of brain signal that have a reference."""
BRAIN_KINDS = (*POTENTIALS, "mag", "grad")

_FEWEST_IN_AN_ARRAY = 8
# What numbered caps call their reference electrode, which is one of them.
_OWN_REFERENCE = ("ref", "vref", "vertex reference")


def channel_kinds(names: Sequence[str], types: Sequence[str] | None = None) -> list[str]:
    """Refine a file's `types` by the names, as many formats call every channel EEG.

    Triggers become "stim". Of the EEG channels, depth contacts become "seeg", those whose label
    announces a kind get it, and spare inputs and strangers beside a cap become "misc".
    """
    return list(_channel_kinds(tuple(names), checked_types(types, names, len(names))))


def possible_electrodes(names: Sequence[str], types: Sequence[str] | None = None) -> Array:
    """A mask of the channels that may be brain electrodes, those with unknown names included."""
    stated = checked_types(types, names, len(names))
    return np.isin(_announced_kinds(tuple(names), stated), POTENTIALS)


def checked_types(
    types: Sequence[str] | None, names: Sequence[str] | None, count: int
) -> tuple[str, ...]:
    """Resolve a ``types=`` argument. By default the names tell, and all else is EEG."""
    if types is None:
        types = [type_from_name(name) or "eeg" for name in names] if names else ["eeg"] * count
    elif names:
        types = in_order_of(names, types, "types")
    listed = [] if isinstance(types, str) or not np.iterable(types) else list(types)
    if not listed or not all(isinstance(kind, str) for kind in listed):
        raise TypeError(f"types must be a list such as ['eeg', 'emg'], got {types!r}.")
    if len(listed) != count:
        raise ValueError(f"types has {len(listed)} entries, but there are {count} channels.")
    triggers = {row for row, name in enumerate(names or ()) if is_trigger(name)}
    return tuple("stim" if row in triggers else kind.lower() for row, kind in enumerate(listed))


def comparable_groups(types: Sequence[str], names: Sequence[str] | None) -> list[Array]:
    """The indices of each set of channels that should look alike.

    A few EMG or EOG channels beside a cap lie on different muscles, and so form no group.
    """
    kinds = np.array(types if names is None else channel_kinds(names, types), dtype=object)
    counts = Counter(kind for kind in kinds if kind != "stim")

    def is_comparable(kind: str) -> bool:
        if kind == "misc" and any(counts[brain] >= FEWEST_CHANNELS for brain in BRAIN_KINDS):
            return False
        if kind == "eeg" or counts[kind] == max(counts.values()):
            return counts[kind] >= FEWEST_CHANNELS
        return kind in BRAIN_KINDS and counts[kind] >= _FEWEST_IN_AN_ARRAY

    return [np.flatnonzero(kinds == kind) for kind in counts if is_comparable(kind)]


def is_continuous(types: Sequence[str], groups: Sequence[Array]) -> Array:
    """A mask of the channels that never rest on one value, as a button or a photodiode may."""
    mask = np.isin(types, ("emg", "eog", "ecg", *BRAIN_KINDS))
    for group in groups:
        mask[group] = True
    return mask


@functools.lru_cache(maxsize=64)
def _announced_kinds(names: tuple[str, ...], types: tuple[str, ...]) -> tuple[str, ...]:
    """The types, except where a label says that it is no EEG."""
    kinds = list(types)
    for row, numbered in enumerate(numbered_contacts(names, standard_keys())):
        if kinds[row] == "eeg":
            is_spare = is_auxiliary(names[row]) and not numbered
            kinds[row] = type_from_name(names[row]) or ("misc" if is_spare else "eeg")
    return tuple(kinds)


@functools.lru_cache(maxsize=64)
def _channel_kinds(names: tuple[str, ...], types: tuple[str, ...]) -> tuple[str, ...]:
    kinds = list(_announced_kinds(names, types))
    rows = [row for row, kind in enumerate(kinds) if kind == "eeg"]
    families = _families([names[row] for row in rows])
    counts = Counter(families)
    cap = max(("10-05", "cap", "bipolar"), key=counts.__getitem__)
    is_understood = counts[cap] + counts["depth"] >= max(FEWEST_CHANNELS, counts[None])
    for row, family in zip(rows, families, strict=True):
        if family == "depth":
            kinds[row] = "seeg"
        elif (is_understood or family == "bipolar") and family not in (cap, "10-05"):
            kinds[row] = "misc"
    return tuple(kinds)


def _families(names: list[str]) -> list[str | None]:
    """The naming scheme of each EEG channel: "10-05", "cap", "depth", "bipolar" or None."""
    standard = standard_keys()
    families: list[str | None] = []
    for label, numbered in zip(
        parse_labels(names), numbered_contacts(names, standard), strict=True
    ):
        key = electrode_key(label.electrode)
        if numbered or key in _OWN_REFERENCE:
            families.append(numbered or "cap")
        elif label.ends:
            is_scalp = any(electrode_key(end) in standard for end in label.ends)
            families.append("bipolar" if is_scalp else None)
        else:
            families.append("10-05" if key in standard else None)
    return families
