"""Reading a recording's filter settings from the free text and JSON of its header."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_ROLES = {
    "notch": r"notch|band.?stop|stop.?band|band.?reject|(?<![a-z])nf?(?=\s*[:=])",
    "band": r"band.?pass|pass.?band|(?<![a-z])bpf?(?![a-z])",
    "high": r"high.?pass|low(er)?.?cut|time.?constant|(?<![a-z])(hpf?|lff|tc|l_freq)(?![a-z])",
    "low": r"low.?pass|(high|upper).?cut|anti.?alias|decimation.filter"
    r"|(?<![a-z])(lpf?|hff|h_freq)(?![a-z])",
}
_ROLE_WORDS = {"notch": "notch", "band": "bandpass", "high": "highpass", "low": "lowpass"}
_NUMBER = r"\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+"
_TOKEN = re.compile(
    "|".join(f"(?P<{role}>{words})" for role, words in _ROLES.items())
    + r"|(?P<none>\b(?:dc|off|none|n/a|nan|inf)\b)"
    + rf"|(?P<value>{_NUMBER})\s*(?P<unit>k?hz|s(?![a-df-z]))?"
)
# Numbers that describe a filter, and are no cutoff.
_DESIGN = re.compile(
    rf"({_NUMBER})[\s-]*((st|nd|rd|th)?[\s-]*order|pole|db|tap|point|%|bit)"
    rf"|(order|transition\D*)\W*({_NUMBER})"
)
_CUTOFF_KEY = re.compile(r"cut|freq|hz|edge|corner|low|high|upper|cent|range|value|^fc$")
# What may stand between the kind of a filter and a number without a unit.
_LEAD = re.compile(r"([\W_]|filter(ed)?|at|of|cut.?off|frequency|hz)*")
_DESIGN_KEY = re.compile(
    r"order|roll|slope|transition|width|attenuation|ripple|length|pole|taps|sampl|version|type"
    r"|design|window|method|direction|name|gain"
)


class Filters(NamedTuple):
    """Cutoffs in Hz. A high-pass at 0 and a low-pass at infinity are no filter."""

    highpass: float = 0.0
    lowpass: float = math.inf
    notches: tuple[float, ...] = ()


def stated(highpass: Any = None, lowpass: Any = None, notches: Iterable[Any] = ()) -> Filters:
    """Filters from numbers, of which None, NaN and 0 all say that there is none."""
    high, low = (float(hz) if hz and 0 < hz < math.inf else 0.0 for hz in (highpass, lowpass))
    if 0 < low < high:  # "low cutoff" is understood both ways, even by versions of BIDS
        high, low = low, high
    return Filters(high, low or math.inf, tuple(float(hz) for hz in notches if hz and hz > 0))


def narrowest(filters: Iterable[Filters]) -> Filters:
    """The combined effect of several filters: highest high-pass, lowest low-pass, all notches."""
    highs, lows, notches = zip(Filters(), *filters, strict=True)
    return Filters(max(highs), min(lows), tuple(sorted({hz for own in notches for hz in own})))


@functools.lru_cache(maxsize=256)
def filters_in(text: str) -> Filters:
    """Read words such as "HP:0.1Hz LP:75Hz N:50Hz", "HP: 10 s" or "300 Hz low-pass"."""
    text = _DESIGN.sub(" ", re.sub(r"(?<=\d),(?=\d)", ".", text.lower()))
    found: dict[str, list[float]] = {role: [] for role in _ROLES}
    for clause in re.split(r"[;\n]|,(?![\s\d.]*(?:hz|[,\]]|$))", text):
        for role, hertz in _cutoffs(clause):
            found[role] += hertz
    bands = [stated(found["band"][0], found["band"][1])] if len(found["band"]) == 2 else []
    notches = found["notch"]
    if len(notches) == 2 and 0 < notches[1] - notches[0] < notches[0] / 2:  # a stop band's edges
        notches = [sum(notches) / 2]
    lowpass = min(filter(None, found["low"]), default=None)
    return narrowest([*bands, stated(max(found["high"], default=None), lowpass, notches)])


def _cutoffs(clause: str) -> Iterator[tuple[str, list[float]]]:
    """Yield (kind of filter, cutoffs in Hz). The numbers may follow their kind or precede it."""
    tokens = list(_TOKEN.finditer(clause))
    is_backwards = bool(tokens and tokens[0]["value"] and tokens[0]["unit"]) or (
        len(tokens) > 2 and bool(tokens[0]["value"] and tokens[1]["unit"])
    )
    groups: list[tuple[str, int, list[re.Match[str]]]] = [("band", 0, [])]
    for token in reversed(tokens) if is_backwards else tokens:
        if role := next((role for role in _ROLES if token[role]), None):
            groups.append((role, token.end(), []))
        else:
            groups[-1][2].append(token)
    for index, (role, end, values) in enumerate(groups):
        values.sort(key=re.Match.start)
        hertz = [_hertz(token) for token in values]
        if not index and not (len(values) == 2 and values[1]["unit"]):
            continue  # without a kind, only a range such as "1-300 Hz" tells anything
        if role in ("high", "low"):
            told = (t for t in values if t["unit"] or _LEAD.fullmatch(clause, end, t.start()))
            hertz = list(map(_hertz, told))[:1]
        yield role, hertz


def _hertz(token: re.Match[str]) -> float:
    value = float(token["value"] or 0)
    if token["unit"] == "s":
        return from_time_constant(value)
    return value * (1000 if token["unit"] == "khz" else 1)


def from_time_constant(seconds: float) -> float:
    return 1 / (2 * math.pi * seconds) if seconds else 0.0


def filters_described(value: Any, role: str = "") -> Filters:
    """Read BIDS's nested objects, as in ``{"Anti-aliasing": {"cutoff (Hz)": 500, "order": 4}}``."""
    if isinstance(value, list) and not all(isinstance(item, int | float) for item in value):
        return narrowest(filters_described(item, role) for item in value)
    if not isinstance(value, dict):
        words = " ".join(map(str, value)) if isinstance(value, list) else str(value)
        return filters_in(words if _role(words) else f"{_ROLE_WORDS.get(role, '')} {words}")
    fields = {key.lower(): item for key, item in value.items()}
    role = _role(str([item for key, item in fields.items() if "type" in key])) or role
    fields = {key: item for key, item in fields.items() if _may_hold_a_cutoff(key, item)}
    numbers = [item for item in fields.values() if isinstance(item, int | float)]
    if role in ("band", "notch") and len(numbers) == 2:
        return filters_described(sorted(numbers), role)
    return narrowest(
        filters_described(
            f"{item} s" if re.search(r"constant|[(\[]s(ec)?[)\]]", key) else item,
            # Within a high-pass, a "high cutoff" is that filter's own.
            role if role in ("high", "low", "notch") else _role(key) or role,
        )
        for key, item in fields.items()
    )


def _may_hold_a_cutoff(key: str, item: Any) -> bool:
    if _role(key) or isinstance(item, dict):
        return True
    is_about_hertz = _CUTOFF_KEY.search(key) or "hz" in str(item).lower()
    return bool(is_about_hertz) and not _DESIGN_KEY.search(key)


def _role(text: str) -> str:
    return next((role for role, words in _ROLES.items() if re.search(words, text.lower())), "")
