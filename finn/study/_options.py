"""Options, each declared once, in the file that uses it.

The keywords of `run_study`, the flags of ``finn study`` and the keys of settings.json all come from
these declarations.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import suggestion

Check = Callable[[str, Any], Any]
"""Given an option's name and value, returns the value in its plain form, or raises."""

AUTO = "auto"
"""The default of an option that finn derives from the data, or from what is measured."""

# The headings of ``finn study --help``.
MEASURING, RECORDINGS, EVENTS, CLEANING, STATISTICS = (
    "what to measure",
    "recordings",
    "events and segments",
    "cleaning",
    "statistics",
)

# How the command line spells the commonest kinds of value.
NUMBER: dict[str, Any] = {"type": float}
SWITCH: dict[str, Any] = {"action": "store_true"}
TWO_NUMBERS: dict[str, Any] = {"nargs": 2, "type": float}
REPEATED: dict[str, Any] = {"action": "append"}


@dataclass(frozen=True)
class Option:
    group: str
    default: Any
    check: Check
    help: str
    flag: str
    stored_as: str
    """Its key in settings.json."""
    spelling: Mapping[str, Any]
    """The arguments for argparse."""


OPTIONS: dict[str, Option] = {}


def option(
    group: str,
    name: str,
    default: Any,
    check: Check,
    help: str,
    *,
    flag: str | None = None,
    stored_as: str | None = None,
    **spelling: Any,
) -> None:
    """Declare an option. Its default is never checked."""
    flag = flag or f"--{name.replace('_', '-')}"
    OPTIONS[name] = Option(group, default, check, help, flag, stored_as or name, spelling)


def check_names(given: Mapping[str, Any]) -> None:
    for name in given:
        if name not in OPTIONS:
            hint = suggestion(name, OPTIONS)
            raise TypeError(f"run_study() got an unexpected keyword argument {name!r}.{hint}")


def checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option in its plain form, with the default where none was given."""
    options = {name: declared.default for name, declared in OPTIONS.items()}
    for name, value in given.items():
        default = options[name]
        if value is not default and not (isinstance(value, str) and value == default):
            options[name] = OPTIONS[name].check(name, value)
    return options


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> Any:
        return checks.choice(name, value.lower() if isinstance(value, str) else value, choices)

    return check


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.bool_ | None):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise TypeError(f"{name} must be text, got {value!r}.")
    return value


def positive_or_off(name: str, value: Any) -> float | None:
    """The command line gives text, in which "none" and "off" stand for None."""
    if isinstance(value, str):
        try:
            value = None if value.lower() in ("none", "off") else float(value)
        except ValueError:
            raise ValueError(f"{name} must be a number or 'none', got {value!r}.") from None
    return None if value is None else checks.positive(name, value)


def interval(name: str, value: Any) -> tuple[float, float]:
    if np.shape(value) != (2,):
        raise TypeError(f"{name} must be a pair (start, stop) in seconds, got {value!r}.")
    start, stop = (checks.number(name, edge) for edge in value)
    if start >= stop:
        raise ValueError(f"{name} must start before it stops, got {start:g} to {stop:g} s.")
    return start, stop


def band_list(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    """One (low, high) pair, or several."""
    is_nested = np.iterable(value) and len(value) and all(map(np.iterable, value))  # type: ignore[arg-type]
    return tuple(checks.band(name, band) for band in (value if is_nested else [value]))


def words(name: str, value: Any) -> tuple[str, ...]:
    """A list, or text with commas between the items."""
    items = value.split(",") if isinstance(value, str) else value
    listed = [str(item).strip() for item in (items if np.iterable(items) else [items])]
    if not any(listed):
        raise ValueError(f"{name} lists nothing, got {value!r}.")
    return tuple(dict.fromkeys(filter(None, listed)))


def comma_lists(name: str, value: Any) -> tuple[str, ...]:
    """As `words`, for a flag that may be repeated as well."""
    is_texts = isinstance(value, Collection) and not isinstance(value, str)
    return words(name, ",".join(map(str, value)) if is_texts else value)


def named_lists(example: str, *, name_suffices: bool = False, merges: bool = True) -> Check:
    """A mapping of names to lists, or texts of the form NAME=A,B. One name's lists may merge."""

    def check(name: str, value: Any) -> dict[str, tuple[str, ...]]:
        if isinstance(value, Mapping):
            items = list(value.items())
        else:
            items = []
            for entry in [value] if isinstance(value, str) or not np.iterable(value) else value:
                key, equals, listed = text(name, entry).partition("=")
                if not key.strip() or not (listed.strip() if equals else name_suffices):
                    raise ValueError(f"{name} must be written as {example}, got {entry!r}.")
                items.append((key, listed if equals else [key]))
        merged: dict[str, tuple[str, ...]] = {}
        for key, listed in items:
            key = str(key).strip()
            if not merges and merged.get(key) not in (None, words(name, listed)):
                raise ValueError(f"Each --{name} needs its own name, but {key!r} is given twice.")
            merged[key] = tuple(dict.fromkeys([*merged.get(key, ()), *words(name, listed)]))
        return merged

    return check


def seed_number(name: str, value: Any) -> int:
    """A seed becomes a number, so that it can be written down."""
    if value is None or isinstance(value, np.random.Generator):
        value = int(np.random.default_rng(value).integers(2**32))
    return checks.integer(name, value, least=0)
