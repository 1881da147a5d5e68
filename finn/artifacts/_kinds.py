"""Which channels of a recording can be compared with each other."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from finn.core.types import Array
from finn.electrodes.names import type_from_name
from finn.electrodes.positions import is_placed, standard_positions

FEWEST_CHANNELS = 4

_BRAIN_ARRAYS = ("mag", "grad", "ecog", "seeg", "dbs", "lfp")
_FEWEST_IN_AN_ARRAY = 8
_ELECTRODES = ("eeg", "emg", "eog", "ecg", *_BRAIN_ARRAYS)
_TRIGGER = re.compile(r"\s*(status|stim?|trig(ger)?s?|markers?|events?)[\W\d_]*$", re.IGNORECASE)


def checked_types(
    types: Sequence[str] | None, names: Sequence[str] | None, count: int
) -> tuple[str, ...]:
    """Resolve a ``types=`` argument. By default the names tell, and all else is EEG."""
    if types is None:
        types = [type_from_name(name) or "eeg" for name in names] if names else ["eeg"] * count
    listed = [] if isinstance(types, str) or not np.iterable(types) else list(types)
    if not listed or not all(isinstance(kind, str) for kind in listed):
        raise TypeError(f"types must be a list such as ['eeg', 'emg'], got {types!r}.")
    if len(listed) != count:
        raise ValueError(f"types has {len(listed)} entries, but there are {count} channels.")
    # Many formats call a trigger channel EEG.
    triggers = {row for row, name in enumerate(names or ()) if _TRIGGER.match(name)}
    return tuple("stim" if row in triggers else kind.lower() for row, kind in enumerate(listed))


def comparable_groups(types: Sequence[str], names: Sequence[str] | None) -> list[Array]:
    """The indices of each set of channels that should look alike.

    A few EMG or EOG channels beside a cap lie on different muscles, and so form no group.
    """
    kinds = np.array(types, dtype=object)
    if names is not None:
        # EDF and BrainVision call everything EEG. Beside a cap, unknown names may be anything.
        is_eeg, known = kinds == "eeg", is_placed(standard_positions(names))
        if (is_eeg & known).sum() >= max(FEWEST_CHANNELS, (is_eeg & ~known).sum()):
            kinds[is_eeg & ~known] = "misc"
    counts = Counter(kind for kind in kinds if kind != "stim")

    def is_comparable(kind: str) -> bool:
        if kind == "eeg" or counts[kind] == max(counts.values()):
            return counts[kind] >= FEWEST_CHANNELS
        return kind in _BRAIN_ARRAYS and counts[kind] >= _FEWEST_IN_AN_ARRAY

    return [np.flatnonzero(kinds == kind) for kind in counts if is_comparable(kind)]


def is_continuous(types: Sequence[str], groups: Sequence[Array]) -> Array:
    """A mask of the channels that never rest on one value, as a button or a photodiode may."""
    mask = np.isin(types, _ELECTRODES)
    for group in groups:
        mask[group] = True
    return mask
