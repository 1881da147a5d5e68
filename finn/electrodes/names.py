"""What a channel's label says: its electrode under any spelling, its reference, and its kind."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.containers import labels_of
from finn.core.errors import listing, suggestion
from finn.core.text import spreadsheet_text

BIPOLAR = "bipolar"

_SYNONYMS = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "o9": "i1", "o10": "i2"}
_EEG_PREFIX = re.compile(r"^eeg[\s_:-]+(?=[a-z])", re.IGNORECASE)
# The references that one label tells by itself. Whether "Fp1-Cz" is Fp1 depends on the others.
_REFERENCE_SUFFIX = re.compile(r"[\s_:-]+(ref|le|ar|avg?|car|[am][12]|a1a2|m1m2)$", re.IGNORECASE)
_ANY_SUFFIX = re.compile(r"(.+?) ?[-:_/ ] ?([^-:_/ ]*[a-z][^-:_/ ]*)", re.IGNORECASE)
_SPACE_BEFORE_INDEX = re.compile(r"(?<=[a-z])[ _](?=(\d+|z)$)")
_SCALP = r"(?:[acfimnopt]{1,3}(?:z|\d{1,2}h?))"
_ELECTRODE = rf"(?:{_SCALP}|.*\d)"
_DERIVATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"({_ELECTRODE}) ?[-:] ?({_SCALP})-\d",  # MNE numbers a repeated label
        rf"({_ELECTRODE}) ?[-:] ?(?:eeg )?(.*?[a-z].*)",
        r"(.*[a-z'][ _]?\d+)-(\d+)",
        rf"({_SCALP})[ _/]({_SCALP})",
    )
]
_TWO_NUMBERS = re.compile(r"(.*[a-z'][ _]?)(\d\d?)-(\d\d?)", re.IGNORECASE)
_EAR = re.compile(r"[am][12]")
# CTF ends each name in the number of the system that recorded it.
_CTF_SENSOR = re.compile(r"m[lrz][cfopt]\d\d(-\d{3,4})", re.IGNORECASE)
_REFERENCE_WORDS = {
    "average": r"avg?|ave|average|ar|car",
    "linked ears": r"le|\(?a1[+/]?a2\)?|a12",
    "linked mastoids": r"lm|\(?m1[+/]?m2\)?|m12",
    "REF": r"ref",
    "CMS": r"cms",
}
_TYPE_WORDS = {
    "emg": r"emg",
    "eog": r"[hvlr]?eog",
    "ecg": r"e[ck]g",
    "lfp": r"lfp",
    "ecog": r"ecog",
    "seeg": r"seeg",
    "resp": r"resp",
}
_TRIGGER = re.compile(
    r"\s*(status|sti|stim|trig(ger)?s?|markers?|mkr|events?)[\W\d_]*$", re.IGNORECASE
)
_AUXILIARY = re.compile(
    r"(?<![a-z])(exg|ext|gsr|eda|ergo?|temp(erature)?|aux|misc|bip|dc|ain|adc|analog|spare|photic"
    r"|photo(diode)?|acc(el[a-z]*)?[xyz]?|gyro[a-z]*|plet[a-z]*|ppg|pulse|s[ap]o2|osat|(et)?co2"
    r"|(air)?flow|snore|thorax|chest|abdomen|chin|[lr]oc|audio|battery|counter)(?![a-z])",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """A label taken apart: "EEG Fp1-CPz" among its like is ``("Fp1", "CPz")``."""

    electrode: str
    """The label without its reference. A bipolar derivation keeps both of its ends."""
    reference: str | None
    ends: tuple[str, ...] = ()
    """The two electrodes of a bipolar derivation."""


def unpadded(name: str) -> str:
    """Drop the dots and blanks that fixed-width headers pad labels with, and join accents."""
    name = unicodedata.normalize("NFC", name)
    return " ".join(name.replace("\0", " ").split()).rstrip(". ") or name


def bare_name(name: str) -> str:
    """The name without a prefix or a reference: "Fp1" for "EEG Fp1-Ref"."""
    return _REFERENCE_SUFFIX.sub("", _unprefixed(name)) or name


@functools.lru_cache(maxsize=4096)
def electrode_key(name: str) -> str:
    """A key that all spellings of an electrode share: "EEG T3-Ref" and "t7.." are "t7"."""
    return _key(bare_name(name))


def parse_labels(names: Sequence[str]) -> tuple[Label, ...]:
    """Split each label into electrode and reference, judged by all labels of the recording."""
    return _parse_labels(tuple(names))


def references(names: Sequence[str]) -> list[str | None]:
    """The reference that each label states: "average", "M1", "bipolar" and so on, or None."""
    return [label.reference for label in parse_labels(names)]


def electrode_keys(names: Sequence[str]) -> list[str]:
    """`electrode_key` for the labels of one recording, less any reference that they share."""
    return [_key(label.electrode) for label in parse_labels(names)]


def channel_keys(names: Sequence[str]) -> list[str]:
    """Keys for the channels of one recording. "C3-A1" beside "C3-A2" keeps them apart."""
    return _kept_apart(names, electrode_keys(names))


def fingerprint_order(names: Sequence[str]) -> list[int]:
    """The order in which a review file hashes the channels with these labels, as recorded.

    It is part of that file's format, and so must not follow `channel_keys`.
    """
    keys = _kept_apart(names, [electrode_key(name) for name in names])
    for index, name in enumerate(names):
        if not unicodedata.is_normalized("NFC", name):
            keys[index] = unicodedata.normalize("NFD", keys[index])
    return sorted(range(len(keys)), key=keys.__getitem__)


def find_channel(name: str, names: Sequence[str], argument: str) -> int:
    """The index of the one channel that `name` means."""
    for wanted, spellings in _readings(name, names):
        found = [index for index, spelling in enumerate(spellings) if spelling == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            matches = listing(repr(names[index]) for index in found)
            raise ValueError(f"{argument} {name!r} could be any of the channels {matches}.")
    known = [unpadded(known) for known in names]
    hint = suggestion(name, known) or f" The channels are {listing(known, 12)}."
    raise ValueError(f"{argument} {name!r} is not one of the channels.{hint}")


def channel_indices(argument: str, channels: Any, names: Sequence[str], role: str) -> list[int]:
    """Resolve one channel or several, as names, indices or a mask, to ascending indices."""
    if np.ndim(getattr(channels, "values", 0)) == 1 and channels.dtype == bool:
        channels = in_order_of(names, channels, argument, absent=False)
    numbered = [
        find_channel(channel, names, role) if isinstance(channel, str) else channel
        for channel in as_list(channels)
    ]
    return checks.indices(argument, numbered, len(names))


def in_order_of(names: Sequence[str], values: Any, argument: str, absent: Any = np.nan) -> Any:
    """Put a Series or DataArray that is labelled by channel in the order of `names`.

    Anything else stays as it is, and so does one whose labels are not these channels at all.
    """
    if (labels := own_labels(values)) is None or labels == list(names):
        return values
    keys, wanted = channel_keys(labels), channel_keys(names)
    if set(keys).isdisjoint(wanted):
        return values
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{argument} has several values for {listing(repeated)}; pick one each.")
    given = np.asarray(values).tolist()
    by_key, by_label = dict(zip(keys, given, strict=True)), dict(zip(labels, given, strict=True))
    return [by_label.get(n, by_key.get(key, absent)) for n, key in zip(names, wanted, strict=True)]


def own_labels(values: Any) -> list[str] | None:
    """The channel labels of a Series or DataArray, without constant index levels; or None."""
    if hasattr(values, "iloc") and values.index.nlevels > 1:
        varying = [level for level in zip(*values.index, strict=True) if len(set(level)) > 1]
        if len(varying) != 1:
            raise ValueError("The index has several levels; select one value for each channel.")
        values = values.set_axis(varying[0])
    return labels_of(values, 0)


def as_list(channels: Any) -> list[Any]:
    """The channels of an argument that takes one or several."""
    return list(channels) if np.iterable(channels) and not isinstance(channels, str) else [channels]


def checked_names(names: Iterable[str] | None, count: int) -> list[str]:
    """Check a ``names`` argument against the number of channels."""
    listed = [] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a list of channel names, got {names!r}.")
    if len(listed) != count:
        raise ValueError(f"names has {len(listed)} entries, but there are {count} channels.")
    return [str(name) for name in listed]


def channel_names(names: Iterable[str] | None, shape: tuple[int, ...]) -> list[str] | None:
    """Check an optional ``names`` argument against the last of a result's leading axes."""
    return None if names is None else checked_names(names, shape[-1] if shape else 1)


@functools.lru_cache(maxsize=4096)
def type_from_name(name: str) -> str | None:
    """The kind of signal that a label such as "EMG left" or "hEOG" announces."""
    for kind, word in _TYPE_WORDS.items():
        if re.search(rf"(?<![a-z]){word}", name, re.IGNORECASE):
            return kind
    return None


def is_trigger(name: str) -> bool:
    return bool(_TRIGGER.match(name))


@functools.lru_cache(maxsize=4096)
def is_auxiliary(name: str) -> bool:
    """Whether the label is that of a spare input, or of a sensor that is not on the scalp."""
    return bool(_AUXILIARY.search(name))


def _unprefixed(name: str) -> str:
    return _EEG_PREFIX.sub("", unpadded(name))


@functools.lru_cache(maxsize=4096)
def _key(electrode: str) -> str:
    key = _SPACE_BEFORE_INDEX.sub("", electrode.casefold())
    return _SYNONYMS.get(key, key)


def _kept_apart(names: Sequence[str], keys: list[str]) -> list[str]:
    counts = Counter(keys)
    return [
        key if counts[key] == 1 else unpadded(name).casefold()
        for name, key in zip(names, keys, strict=True)
    ]


def _readings(name: str, names: Sequence[str]) -> Iterable[tuple[str, Sequence[str | None]]]:
    """Yield (key of `name`, keys of `names`), from the strictest match to the loosest."""
    yield name, names
    yield unpadded(name).casefold(), [unpadded(known).casefold() for known in names]
    keys = electrode_keys(names)
    yield _key(_unprefixed(name)), keys
    yield electrode_key(name), keys
    yield electrode_keys([name])[0], keys
    if with_reference := _ANY_SUFFIX.fullmatch(_unprefixed(name)):
        electrode, reference = with_reference.groups()
        allowed = [_spelled(reference), *([None] if _could_be_shared(reference, keys) else [])]
        stated = zip(keys, references(names), strict=True)
        yield _key(electrode), [key if own in allowed else None for key, own in stated]


def _could_be_shared(reference: str, keys: list[str]) -> bool:
    """Whether a name's suffix can be a common reference, which `tidy_names` would have dropped.

    "Fp1-F7" beside F7 asks for a derivation, but Cz is a usual place for a reference.
    """
    key = _key(reference)
    if key in keys:
        return key.endswith("z") or key in ("tp9", "tp10")
    return bool(re.fullmatch(_ELECTRODE, key)) or _spelled(key) in _REFERENCE_WORDS


@functools.lru_cache(maxsize=64)
def _parse_labels(names: tuple[str, ...]) -> tuple[Label, ...]:
    serials = tuple({found[1] for name in names if (found := _CTF_SENSOR.match(name))})
    names = tuple(name.rpartition("-")[0] if name.endswith(serials) else name for name in names)
    texts = [_unprefixed(name) for name in names]
    contact_pairs = _contact_pairs(texts)
    splits = [contact_pairs.get(text) or _split(text) for text in texts]
    pairs = [
        (_key(split[0]), _key(split[1]))
        for text, split in zip(texts, splits, strict=True)
        if split and type_from_name(text) not in ("eog", "ecg", "emg") and not is_auxiliary(text)
    ]
    shared = _shared_reference(pairs)
    # On a shaft called A, "A1-A2" is a derivation like "A2-A3", and not referred to an ear.
    has_shaft = {first[0] for first, second in pairs if re.fullmatch(r"[am]3", second)}

    def parse(name: str, text: str, split: tuple[str, str] | None) -> Label:
        if shared and (own := re.fullmatch(rf"(.+?) ?[-:_/ ] ?(eeg )?({shared})", text, re.I)):
            return Label(own[1], _spelled(own[3]))
        is_on_shaft = split and {_key(end).rstrip("0123456789") for end in split} <= has_shaft
        if (suffix := _REFERENCE_SUFFIX.search(text)) and not is_on_shaft:
            is_stated = split or suffix[0][0] in "-:" or not suffix[1][-1].isdigit()
            return Label(bare_name(name), _spelled(suffix[1]) if is_stated else None)
        if split and _spelled(split[1]) in _REFERENCE_WORDS:
            return Label(split[0], _spelled(split[1]))
        if split and _is_a_pair(*split):
            return Label(text, BIPOLAR, split)
        return Label(text, None)

    return _with_extra_derivations(list(map(parse, names, texts, splits)), texts)


def _with_extra_derivations(labels: list[Label], texts: list[str]) -> tuple[Label, ...]:
    """The labels, with "A2-A1" made a derivation unless the cap is against A1."""

    def is_on_scalp(name: str | None) -> bool:
        return bool(re.fullmatch(_SCALP, _key(name or "")))

    scalp = [row for row, label in enumerate(labels) if is_on_scalp(label.electrode)]
    derived = [row for row in scalp if is_on_scalp(labels[row].reference)]
    cap = {row for row in scalp if not _EAR.fullmatch(_key(labels[row].electrode))}
    if len(cap.difference(derived)) > len(derived):
        for row in derived:
            electrode, reference, _ = labels[row]
            labels[row] = Label(texts[row], BIPOLAR, (electrode, str(reference)))
    return tuple(labels)


def _contact_pairs(texts: list[str]) -> dict[str, tuple[str, str]]:
    """The ends of labels such as "LFP0-2", unless they count wires, as "TT3-1" to "TT3-4" do."""
    leads: dict[str, list[re.Match[str]]] = {}
    for found in filter(None, map(_TWO_NUMBERS.fullmatch, texts)):
        leads.setdefault(found[1], []).append(found)
    pairs: dict[str, tuple[str, str]] = {}
    for lead, labels in leads.items():
        numbers = {(int(found[2]), int(found[3])) for found in labels}
        counts_up = all((a, 1) in numbers and {(a, 0), (a, 2)} & numbers for a, _ in numbers)
        # MNE tells two channels called T8 apart as "T8-0" and "T8-1".
        is_repeat = re.fullmatch(_SCALP, f"{lead}z", re.I) and max(b for _, b in numbers) <= 1
        if not (counts_up or is_repeat or any(a == b for a, b in numbers)):
            pairs |= {found[0]: (lead + found[2], lead + found[3]) for found in labels}
    return pairs


def _split(text: str) -> tuple[str, str] | None:
    """An electrode and what is subtracted from it. "LH1-2" is short for "LH1-LH2"."""
    for pattern in _DERIVATIONS:
        if match := pattern.fullmatch(text):
            first, second = match.groups()
            if not second.isdigit():
                return first, second
            lead = first.rstrip("0123456789")
            is_next = int(second) == int(first[len(lead) :]) + 1
            return (first, lead + second) if is_next else None
    return None


def _is_a_pair(first: str, second: str) -> bool:
    """Whether both parts are electrodes. In "S2-Fp1", the first tells an amplifier or a person."""
    if re.fullmatch(_SCALP, second, re.IGNORECASE):
        return bool(re.fullmatch(_SCALP, first, re.IGNORECASE))
    return second[-1].isdigit()


def _shared_reference(pairs: list[tuple[str, str]]) -> str | None:
    """A pattern for the second end that most derivations have, unless a chain runs through it."""
    for second, count in Counter(second for _, second in pairs).most_common(1):
        is_chained = any(first == second != other for first, other in pairs)
        if count >= 2 and 2 * count > len(pairs) and not is_chained:
            spellings = [second, *(old for old, new in _SYNONYMS.items() if new == second)]
            return "|".join(map(re.escape, spellings))
    return None


def _spelled(reference: str) -> str:
    """One spelling for each reference: "AVG" is "average", and "CPZ" is "CPz"."""
    for meaning, pattern in _REFERENCE_WORDS.items():
        if re.fullmatch(pattern, reference, re.IGNORECASE):
            return meaning
    capitals = _key(reference).upper()
    if re.fullmatch(_SCALP, capitals, re.IGNORECASE):
        return capitals.replace("FP", "Fp").replace("Z", "z").replace("H", "h")
    return capitals


def listed_channels(listed: Sequence[str], names: Sequence[str]) -> dict[int, int]:
    """For each channel that a table lists, under its own name or another spelling, its entry."""
    unescaped = {spreadsheet_text(name): name for name in names}
    listed = [unescaped.get(name, name) for name in listed]
    exact = {name: entry for entry, name in enumerate(listed)}
    alike = {key: at for at, key in enumerate(channel_keys(listed)) if listed[at] not in names}
    return {
        channel: entry
        for channel, (name, key) in enumerate(zip(names, channel_keys(names), strict=True))
        if (entry := exact.get(name, alike.get(key))) is not None
    }
