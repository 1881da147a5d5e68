"""Files whose unit is wrong or absent: noticing it, and putting the right one in its place."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.units import VOLTAGE_TYPES, parse_unit, usual_unit
from finn.electrodes.names import find_channel, type_from_name
from finn.io._formats.source import Channel, FileContents

# The least, a usual and the greatest size of a type's median channel, in SI units. The ends lie
# well outside real recordings, yet an error of a thousand times mostly passes them.
_SIZES = {
    "eeg": (3e-8, 1e-5, 3e-3),
    **dict.fromkeys(("lfp", "ecog", "seeg", "dbs"), (1e-7, 5e-5, 1e-2)),
    **dict.fromkeys(("emg", "eog", "ecg"), (2e-8, 5e-5, 1e-1)),
    "mag": (1e-16, 3e-13, 1e-7),
    "grad": (1e-14, 5e-12, 1e-7),
}
_VOLTAGE_UNITS = {3: "kV", 0: "V", -3: "mV", -6: "uV", -9: "nV", -12: "pV", -15: "fV"}
_PLACES, _SAMPLES_AT_EACH, _MOST_CHANNELS = (0.2, 0.5, 0.8), 256, 32


def in_unit(channel: Channel, factor: float, name: str | None = None) -> Channel:
    """The channel, rescaled so that its stored unit is `factor` times the unit `name`."""
    ratio = factor / channel.unit
    gain, offset = channel.gain * ratio, channel.offset * ratio
    known: dict[str, Any] = {"unknown_unit": None, "is_raw": False, "unit_name": name}
    return replace(channel, gain=gain, offset=offset, unit=factor, **known)


def with_stated_units(
    source: FileContents, unit: str | Mapping[str, str] | None, scale: float | None
) -> FileContents:
    """The source with the ``unit=`` and ``scale=`` of `read_recording` applied."""
    channels = list(source.channels)
    if isinstance(unit, Mapping):
        names = [channel.name for channel in channels]
        for name, own in unit.items():
            row = find_channel(name, names, "In unit, the channel")
            channels[row] = _restated(channels[row], *_parsed(own))
    elif unit is not None:
        factor, kind = _parsed(unit)
        for row in _measuring(channels, kind, f"unit={unit!r}"):
            channels[row] = _restated(channels[row], factor, kind)
    if scale is not None:
        if not checks.number("scale", scale):
            raise ValueError("scale must not be 0.")
        for row in _measuring(channels, None, "scale"):
            channels[row] = _restated(channels[row], channels[row].unit * scale, None)
    return replace(source, channels=channels)


def _parsed(unit: object) -> tuple[float, str | None]:
    if not isinstance(unit, str) or not (parsed := parse_unit(unit)):
        raise ValueError(f"unit must be such as 'V', 'mV', 'uV', 'nV' or 'fT'; got {unit!r}.")
    return parsed


def _measuring(channels: Sequence[Channel], kind: str | None, argument: str) -> list[int]:
    """The rows that ``unit=`` or ``scale=`` applies to: those of `kind`, or else any voltage."""
    kinds = VOLTAGE_TYPES if kind is None else (kind,) * (kind != "misc")
    rows = [row for row, channel in enumerate(channels) if channel.kind in kinds]
    rows = rows or [row for row, c in enumerate(channels) if c.unknown_unit and c.kind != "stim"]
    if not rows:
        raise ValueError(
            f"{argument} fits none of the channels, whose types are "
            f"{listing(dict.fromkeys(channel.kind for channel in channels))}. Name the channels, "
            f"as in unit={{{channels[0].name!r}: 'uV'}}."
        )
    return rows


def _restated(channel: Channel, factor: float, kind: str | None) -> Channel:
    if channel.kind == "misc" and channel.unknown_unit:  # it was misc only for want of a unit
        channel = replace(channel, kind=kind or type_from_name(channel.name) or "eeg")
    return in_unit(channel, factor, "V" if kind is None else None)


def typical_size(source: FileContents, rows: Sequence[int]) -> float:
    """The median standard deviation of some channels in a few short stretches, in SI; or NaN."""
    some = np.array([row for row in rows if not source.channels[row].own_rate], int)
    some = some[:: max(1, len(some) // _MOST_CHANNELS)]
    gains = np.abs([source.channels[row].gain for row in some])
    sizes: list[float] = []
    for place in _PLACES if len(some) else ():
        start = int(place * max(0, source.samples.n_samples - _SAMPLES_AT_EACH))
        stop = min(start + _SAMPLES_AT_EACH, source.samples.n_samples)
        block = source.samples.read(some, start, stop).astype(float)
        whole = np.isfinite(block).all(axis=1)
        spread = gains[whole] * block[whole].std(axis=1)
        sizes += spread[np.ptp(block[whole], axis=1) > 0].tolist()
    return sorted(sizes)[len(sizes) // 2] if sizes else np.nan


def oddness(size: float, kind: str) -> float:
    """The distance of an amplitude from the usual one of its type, in powers of ten."""
    return abs(float(np.log10(size / _SIZES[kind][1])))


def is_impossible(size: float, kind: str) -> bool:
    return size < _SIZES[kind][0] or size > _SIZES[kind][2]


def impossible_amplitudes(source: FileContents, picks: Sequence[int]) -> dict[str, float]:
    """The typical amplitude of each picked channel type for which it is implausible."""
    rows = defaultdict(list)
    for row, channel in enumerate(source.channels):
        if channel.kind in _SIZES and channel.unknown_unit is None and not channel.is_raw:
            rows[channel.kind].append(row)
    kinds = [kind for kind in rows if not set(rows[kind]).isdisjoint(picks)]
    kinds.sort(key=lambda kind: -len(rows[kind]))
    sizes = {kind: typical_size(source, rows[kind]) for kind in kinds}
    return {kind: size for kind, size in sizes.items() if is_impossible(size, kind)}


def amplitude_notes(
    source: FileContents, picks: Sequence[int], odd: dict[str, float]
) -> Iterator[str]:
    """Remarks on the units of the picked channels. `odd` are their `impossible_amplitudes`."""
    channels = source.channels
    picked = [channels[pick] for pick in picks]
    if unknown := [
        f"{c.name} ({c.unknown_unit or 'none given'})" for c in picked if c.unknown_unit is not None
    ]:
        yield (
            f"Values in an unknown unit were left in it, not converted to SI: {listing(unknown)}. "
            "If you know the unit, state it, as in unit='uV'."
        )
    if odd:
        kind, size = next(iter(odd.items()))
        name, factor = usual_unit(kind)
        yield (
            f"Its {listing(odd)} channels have an amplitude of about {size / factor:.2g} "
            f"{name}, which no such recording has, so the file's unit is probably wrong. "
            + _advice(size, next(c for c in picked if c.kind == kind))
        )


def _advice(size: float, channel: Channel) -> str:
    """A sentence that suggests the ``unit=`` or ``scale=`` that would give a usual amplitude."""
    power = 3 * round(np.log10(_SIZES[channel.kind][1] / size) / 3)
    if channel.kind not in VOLTAGE_TYPES:
        return "State the one that its numbers are really in, as in unit='fT'."
    if unit := _VOLTAGE_UNITS.get(round(power + np.log10(abs(channel.unit)))):
        return (
            f"State the one that its numbers are really in: unit={unit!r}, which is the same as "
            f"scale=1e{power}, would give a usual size."
        )
    return f"In place of unit=, scale=1e{power} would give a usual size."
