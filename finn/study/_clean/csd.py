"""Current source density as a reference, along probes whose depths a table of channels gives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from finn.basic import current_source_density
from finn.core.errors import listing
from finn.core.tables.numbers import is_number, number
from finn.core.types import Array
from finn.study._inputs import Study
from finn.study._inputs.regions import channel_column
from finn.study._signal import Stream, StudySignal
from finn.study._space import CSD_UNIT, VOLTAGE_UNIT, Space, Status

CSD_SENTENCE = (
    "The field was turned into its current source density (Nicholson and Freeman 1975): minus the "
    f"second difference over depth, divided by the squared spacing, in {CSD_UNIT}. A contact "
    "without a good neighbour on both sides had no value."
)
_SPACINGS = (2, 20_000)  # µm; any other was meant in another unit
_EVEN_WITHIN = 0.02

_Shank = tuple[Array, float, Array]
"""Its contacts by depth, their spacing in metres, and a mask of those between two neighbours."""


def _shanks(study: Study) -> list[list[_Shank]]:
    """The shanks of each signal's probe."""
    if not (depths := channel_column(study.signals, "depth")):
        raise ValueError(
            "--reference csd needs each contact's depth in µm, in the column 'depth' of a table of "
            "channels (channels_file)."
        )
    names = channel_column(study.signals, "shank") or [np.full(len(d), "") for d in depths]
    return [list(_of_one(*each)) for each in zip(study.signals, depths, names, strict=True)]


def _of_one(signal: StudySignal, cells: Array, shanks: Array) -> Iterator[_Shank]:
    is_contact, where = cells.astype(bool), f"In the channels of {signal.file},"
    if words := [cell for cell in cells[is_contact] if not is_number(cell)]:
        raise ValueError(f"{where} depth must be a number of µm, got {words[0]!r}.")
    if (is_other := is_contact & (signal.space.units != VOLTAGE_UNIT)).any():
        raise ValueError(
            f"{where} {listing(signal.space.names_of(is_other))} has a depth, but holds no voltage."
        )
    for shank in dict.fromkeys(shanks[is_contact]):
        contacts = np.flatnonzero(is_contact & (shanks == shank))
        depths = np.array([number(cell) for cell in cells[contacts]])
        contacts, steps = contacts[np.argsort(depths)], np.diff(np.sort(depths))
        spacing = steps.min(initial=np.inf)
        if spacing == 0:
            twins = " and ".join(signal.space.names_of(contacts[steps.argmin() :][:2]))
            raise ValueError(
                f"{where} {twins} have one depth. Tell them apart by a column 'shank'."
            )
        is_even = steps <= spacing * (1 + _EVEN_WITHIN)
        if not (is_inner := is_even[1:] & is_even[:-1]).any():
            raise ValueError(
                f"{where} {listing(signal.space.names_of(contacts))} have no three evenly spaced "
                "depths, which the current source density needs."
            )
        if not _SPACINGS[0] <= spacing < _SPACINGS[1]:
            raise ValueError(
                f"{where} depth must be in µm, but the contacts are {spacing:g} apart."
            )
        yield contacts, 1e-6 * steps[is_even].mean(), np.r_[False, is_inner, False]


def csd_space(study: Study) -> Space:
    """The study's channels, with the new unit for each that is a contact in any file."""
    space = study.recorded
    contacts = np.concatenate([contacts for own in _shanks(study) for contacts, _, _ in own])
    is_contact = np.isin(np.arange(len(space)), contacts)
    return replace(space, units=np.where(is_contact, CSD_UNIT, space.units))


def with_csd(study: Study) -> Iterator[StudySignal]:
    for signal, shanks in zip(study.signals, _shanks(study), strict=True):
        # The recording's own reference may be a contact, whose true potential is that flat line.
        recorded = np.where(signal.having(Status.REFERENCE), Status.USED, signal.status)
        signal = replace(signal, space=study.space)
        signal = signal.marking(study.space.units == CSD_UNIT, Status.ABSENT)
        for contacts, _, is_inner in shanks:
            at = np.flatnonzero(is_inner)
            signal.status[contacts[at]] = recorded[contacts[[at - 1, at, at + 1]]].max(axis=0)
        yield signal.then(_csd, mixes=True, shanks=shanks)


def _csd(before: Stream, start: int, stop: int, shanks: list[_Shank]) -> Array:
    block = before.read(start, stop)
    for contacts, spacing, is_inner in shanks:
        block[contacts[1:-1]] = current_source_density(block[contacts], spacing)
        block[contacts[~is_inner]] = np.nan
    return block
