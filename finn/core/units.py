"""The types of channel, their units, and the many spellings that recordings give those."""

import functools
import re

VOLTAGE_TYPES = ("eeg", "emg", "eog", "ecg", "lfp", "ecog", "seeg", "dbs")
CHANNEL_TYPES = (*VOLTAGE_TYPES, "mag", "grad", "ref_meg", "resp", "stim", "misc")

# The units in which each type is written and reported, the usual one first.
_USUAL = {
    **dict.fromkeys(VOLTAGE_TYPES, ("µV", "mV", "V")),
    **dict.fromkeys(("mag", "ref_meg"), ("fT", "nT", "T")),
    "grad": ("fT/cm", "T/m"),
}

# Beside the two Unicode letters: what becomes of µ when UTF-8, Shift JIS, GBK or a DOS code page
# is read as Western text, or the other way round.
_MICRO = ("u", "µ", "μ", "mu", "mc", "micro", "mikro", "Âµ", "Î¼", "ƒÊ", "¦Ì", "æ", "\ufffd")
# Case is ignored, as some writers know only capitals. No amplifier measures megavolts.
_PREFIXES = {
    spelling.casefold(): factor
    for factor, spellings in {
        1e3: ("k", "kilo"),
        1.0: ("",),
        1e-3: ("m", "milli"),
        1e-6: _MICRO,
        1e-9: ("n", "nano"),
        1e-12: ("p", "pico"),
        1e-15: ("f", "femto"),
    }.items()
    for spelling in spellings
}
# A pattern, its factor, the type of channel that it tells, and its spelling in SI. A voltage could
# be of any type.
_BASES = (
    (r"v|volts?", 1.0, None, "V"),
    (r"t|teslas?", 1.0, "mag", "T"),
    (r"t/m", 1.0, "grad", "T/m"),
    (r"t/cm", 1e2, "grad", "T/m"),
    (r"s|siemens", 1.0, "misc", "S"),
    (r"n", 1.0, "misc", "N"),
    (r"hz", 1.0, "misc", "Hz"),
    (r"ohms?|ω", 1.0, "misc", "Ohm"),
)
_LEFT_AS_THEY_ARE = re.compile(
    r"n/?a|a\.?u\.?|aru|boolean|%|(°|o|deg)?[cf]|celsius|k|°|deg|g|bpm|mmhg|cmh2o|l|l/min|l/s|m/s2"
)


def units_for(kind: str) -> list[tuple[str, float]]:
    """The units of a type of channel, from the usual one to SI's, each with its size in SI."""
    return [(unit, (parse_unit(unit) or (1.0,))[0]) for unit in _USUAL.get(kind, ("n/a",))]


def usual_unit(kind: str) -> tuple[str, float]:
    """Such as ("µV", 1e-6) for EEG."""
    return units_for(kind)[0]


def parse_unit(unit: str) -> tuple[float, str | None] | None:
    """The factor to SI and the type of channel that a unit tells, or None for an unknown one."""
    return (parsed := _parsed(unit)) and parsed[:2]


def converted_unit(unit: str) -> str:
    """The unit that values have after `parse_unit`'s factor: "V" for "mV", and "%" for "%"."""
    return parsed[2] if (parsed := _parsed(unit)) else unit


@functools.lru_cache(maxsize=256)
def _parsed(unit: str) -> tuple[float, str | None, str] | None:
    spelling = re.sub(r"[\s_\-\[\]()]", "", unit).casefold()
    if _LEFT_AS_THEY_ARE.fullmatch(spelling):
        return 1.0, "misc", unit
    for pattern, factor, kind, in_si in _BASES:
        match = re.fullmatch(f"(.*?)({pattern})", spelling)
        if match and match[1] in _PREFIXES:
            return _PREFIXES[match[1]] * factor, kind, in_si
    return None
