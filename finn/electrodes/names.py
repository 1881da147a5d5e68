"""Recognising one channel under its many spellings."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from finn.core.errors import listing, suggestion

_SYNONYMS = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "o9": "i1", "o10": "i2"}
_EEG_PREFIX = re.compile(r"^eeg[\s_:-]+(?=[a-z])", re.IGNORECASE)
# Common references only: "Fp1-F7" is a bipolar channel, and is not Fp1.
_REFERENCE_SUFFIX = re.compile(r"[\s_:-]+(ref|le|ar|avg?|car|[am][12]|a1a2|m1m2)$", re.IGNORECASE)
_SPACE_BEFORE_INDEX = re.compile(r"(?<=[a-z])[ _](?=(\d+|z)$)")
_TYPE_WORDS = {
    "emg": r"emg",
    "eog": r"[hvlr]?eog",
    "ecg": r"e[ck]g",
    "lfp": r"lfp",
    "ecog": r"ecog",
    "seeg": r"seeg",
    "resp": r"resp",
}


def unpadded(name: str) -> str:
    """Drop the dots and blanks that fixed-width headers pad labels with."""
    return " ".join(name.replace("\0", " ").split()).rstrip(". ") or name


def bare_name(name: str) -> str:
    """ "EEG Fp1-Ref" is "Fp1"."""
    return _REFERENCE_SUFFIX.sub("", _EEG_PREFIX.sub("", unpadded(name))) or name


def electrode_key(name: str) -> str:
    """A key that all spellings of an electrode share: "EEG T3-Ref" and "t7.." are "t7"."""
    key = _SPACE_BEFORE_INDEX.sub("", bare_name(name).casefold())
    return _SYNONYMS.get(key, key)


def channel_keys(names: Sequence[str]) -> list[str]:
    """Keys for the channels of one recording. "C3-A1" beside "C3-A2" keeps them apart."""
    counts = Counter(map(electrode_key, names))
    return [
        key if counts[key := electrode_key(name)] == 1 else unpadded(name).casefold()
        for name in names
    ]


def find_channel(name: str, names: Sequence[str], argument: str) -> int:
    """The index of the one channel that `name` means."""
    for spelling in (str, lambda text: unpadded(text).casefold(), electrode_key):
        found = [index for index, known in enumerate(names) if spelling(known) == spelling(name)]
        if len(found) == 1:
            return found[0]
        if found:
            matches = listing(repr(names[index]) for index in found)
            raise ValueError(f"{argument} {name!r} could be any of the channels {matches}.")
    known = [unpadded(known) for known in names]
    hint = suggestion(name, known) or f" The channels are {listing(known, 12)}."
    raise ValueError(f"{argument} {name!r} is not one of the channels.{hint}")


def checked_names(names: Iterable[str], count: int) -> list[str]:
    """Check a ``names`` argument against the number of channels."""
    listed = [] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a list of channel names, got {names!r}.")
    if len(listed) != count:
        raise ValueError(f"names has {len(listed)} entries, but there are {count} channels.")
    return [str(name) for name in listed]


def type_from_name(name: str) -> str | None:
    """The kind of signal that a label such as "EMG left" or "hEOG" announces."""
    for kind, word in _TYPE_WORDS.items():
        if re.search(rf"(?<![a-z]){word}", name, re.IGNORECASE):
            return kind
    return None
