"""Electrodes that are numbered along a lead: depth shafts, strips, and the banks of a cap."""

import re
import statistics
from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import electrode_key, is_auxiliary, parse_labels, type_from_name

# Nihon Kohden writes "POL" before some contacts of a shaft, and "EEG" before others.
_CONTACT = re.compile(r"(?:pol )?(.*?)[ _-]?(\d+)")
_NUMBER_IN_THE_MIDDLE = re.compile(r"(.*\d)(_\D+)")
_COUNTING_WORD = re.compile(r"|#|eeg|ch|chan(nel)?|el|elec(trode)?|sensor|sig(nal)?")
# These name auxiliary sensors, but among depth shafts brain regions: ACC is the anterior cingulate.
_ALSO_A_PLACE = re.compile(r"(?<![a-z])(acc|[lr]oc|temp)(?![a-z])")
_OFF_THE_BRAIN = ("eog", "ecg", "emg", "resp")
_LONGEST_SHAFT = 20
_SMALL_BANK = 16


class Contact(NamedTuple):
    lead: str
    number: int


def contact_of(electrode: str) -> Contact | None:
    """A name's lead and number, as ("lh", 10) for "LH10", or None if it has no number."""
    match = _CONTACT.fullmatch(electrode.casefold())
    return Contact(match[1], int(match[2])) if match else None


def numbered_contacts(
    names: Sequence[str], standard: Collection[str]
) -> list[Literal["cap", "depth"] | None]:
    """Whether each channel belongs to a numbered cap, to a depth shaft, or to neither.

    `standard` has the keys of the 10-05 system, whose rows C1 to C6 and F1 to F8 look like shafts.
    """
    electrodes = [
        () if type_from_name(name) in _OFF_THE_BRAIN else label.ends or (label.electrode,)
        for name, label in zip(names, parse_labels(names), strict=True)
    ]
    every = [end for ends in electrodes for end in ends]
    leads = _numbered_leads([end for end in every if not is_auxiliary(end)], standard)
    if depth := _shafts(leads):
        places = _numbered_leads(filter(is_auxiliary, every), standard)
        leads |= {lead: places[lead] for lead in places if _ALSO_A_PLACE.search(lead)}
        depth |= leads.keys() & places.keys()
    contacts = [contact_of(ends[0]) if ends else None for ends in electrodes]
    return [
        ("depth" if contact.lead in depth else "cap") if contact and contact.lead in leads else None
        for contact in contacts
    ]


def successive_contacts(
    names: Sequence[str], is_electrode: Array, has_scalp_name: Array
) -> list[tuple[int, int]]:
    """The indices of each contact and the next, lead by lead in the order of their first ones."""
    rows: dict[Contact, int] = {}
    for row, label in enumerate(parse_labels(names)):
        # In "LFP_R_1_STN", what follows the number belongs to the lead's name.
        contact = contact_of(_NUMBER_IN_THE_MIDDLE.sub(r"\2\1", label.electrode))
        if contact and is_electrode[row] and rows.setdefault(contact, row) != row:
            raise ValueError(
                f"{names[rows[contact]]!r} and {names[row]!r} name the same contact. "
                "Rename one, or pass pairs= as indices."
            )
    # C1, C2 and C3 may be a shaft. Cz, or C3 without C2, shows a cap, whose rows are no leads.
    in_a_run = {row for (lead, n), row in rows.items() if n <= 1 or (lead, n - 1) in rows}
    has_cap = any(is_scalp and row not in in_a_run for row, is_scalp in enumerate(has_scalp_name))
    cap_rows = {lead for (lead, _), row in rows.items() if has_cap and has_scalp_name[row]}

    pairs = []
    for lead in dict.fromkeys(lead for lead, _ in rows if lead not in cap_rows):
        numbers = sorted(number for other, number in rows if other == lead)
        own = [Contact(lead, number) for number in numbers if (lead, number + 1) in rows]
        pairs += [(rows[contact], rows[Contact(lead, contact.number + 1)]) for contact in own]
        if len(numbers) > _LONGEST_SHAFT:
            warn(
                f"The lead of {names[rows[Contact(lead, numbers[0])]]!r} has {len(numbers)} "
                "contacts. On a grid or a cap, successive numbers need not be neighbours: "
                "pass pairs= there."
            )
    if not pairs:
        raise ValueError(
            f"No two of the channels {listing(names)} are successive contacts of a lead, such as "
            "LH1 and LH2. Pass pairs=, such as [('Fp1', 'F7'), ('F7', 'T7')]."
        )
    return pairs


def _numbered_leads(electrodes: Iterable[str], standard: Collection[str]) -> dict[str, set[int]]:
    """The leads that are no row of the 10-05 system, with their numbers."""
    leads: dict[str, set[int]] = {}
    midline = set()
    for electrode in electrodes:
        if contact := contact_of(electrode):
            leads.setdefault(contact.lead, set()).add(contact.number)
        elif (key := electrode_key(electrode)).endswith("z"):
            midline.add(key)

    def is_foreign(lead: str) -> bool:
        if f"{lead}z" in midline and f"{lead}z" not in standard:  # a row of another system
            return False
        strangers = sum(electrode_key(f"{lead}{number}") not in standard for number in leads[lead])
        is_row = any(f"{lead}{end}" in standard for end in ("z", "7"))
        return strangers >= 4 or (not is_row and strangers >= 2 and len(leads[lead]) >= 3)

    def is_unbroken(lead: str) -> bool:
        return len(leads[lead]) >= max(3, 0.7 * max(leads[lead]))

    foreign = set(filter(is_foreign, leads))
    # Beside such leads, C1 to C6 are one more, unless there is a midline to show a real cap.
    if foreign and len(midline) < 3:
        foreign |= set(filter(is_unbroken, leads))
    return {lead: leads[lead] for lead in sorted(foreign)}


def _shafts(leads: dict[str, set[int]]) -> set[str]:
    """The numbered leads that lie inside the head."""
    ends = {lead: max(leads[lead]) for lead in leads if not _COUNTING_WORD.fullmatch(lead)}
    if not ends or (len(ends) == 1 and len(next(iter(ends))) == 1):
        return set()
    # A cap's banks are lettered from A, and all but the last are full.
    full = list(ends.values())[:-1] or list(ends.values())
    is_lettered = list(ends) == [chr(ord("a") + bank) for bank in range(len(ends))]
    has_small_banks = max(ends.values()) == statistics.median_high(full) == _SMALL_BANK
    if (is_lettered and has_small_banks) or statistics.median_low(full) > _LONGEST_SHAFT:
        return set()
    return set(ends)
