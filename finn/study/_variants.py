"""The same study under other settings, to show how far a finding rests on them."""

import itertools
import math
import shlex
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, suggestion
from finn.core.progress import Progress
from finn.study._options import OPTIONS, REPEATED, STATISTICS, option, text

MOST_VARIANTS = 200
# They would only write files, or open dialogs, once more.
_NOT_IN_VARIANTS = {"vary": None, "review": False, "save_cleaned": False}
_SWITCHED = {"on": True, "yes": True, "true": True, "off": False, "no": False, "false": False}


def _varied(name: str, value: Any) -> dict[str, str]:
    """The checked value of --vary: each flag without its dashes, and its values as one text."""
    if isinstance(value, Mapping):
        items = list(value.items())
    else:
        entries = [value] if isinstance(value, str) or not np.iterable(value) else value
        items = [text(name, entry).partition("=")[::2] for entry in entries]
    found: dict[str, list[str]] = {}
    for key, listed in items:
        declared = OPTIONS[_option_of(str(key))]
        mark = " " if declared.spelling.get("nargs") else ","
        if isinstance(listed, str):
            own = _split(listed)
        else:
            own = [_spelled(each, mark) for each in (listed if np.iterable(listed) else [listed])]
        if not own:
            raise ValueError(f"{name} must be written as reference=average,laplacian, got {key!r}.")
        found.setdefault(declared.flag[2:], []).extend(own)
    varied = {
        flag: ";".join([*dict.fromkeys(own), ""])
        if any("," in each for each in own)
        else ",".join(dict.fromkeys(own))
        for flag, own in found.items()
    }
    if (count := n_variants(varied)) > MOST_VARIANTS:
        raise ValueError(
            f"--vary gives {count:,} variants, and at most {MOST_VARIANTS} can be run."
        )
    return varied


option(
    STATISTICS,
    "vary",
    None,
    _varied,
    "run every combination of these values too, and tell which findings hold; part values that "
    "hold commas by ;",
    metavar="FLAG=A,B",
    **REPEATED,
)


def n_variants(varied: Mapping[str, str] | None) -> int:
    return math.prod(len(_split(listed)) for listed in varied.values()) if varied else 0


def _option_of(key: str) -> str:
    """An option's keyword, given that or its flag, with or without dashes."""
    names = {o.flag[2:]: name for name, o in OPTIONS.items() if name not in _NOT_IN_VARIANTS}
    flag = key.strip().lstrip("-").replace("_", "-")
    if flag not in names and key not in names.values():
        raise ValueError(f"--vary cannot vary {key!r}.{suggestion(flag, names)}")
    return names.get(flag, key)


def _split(listed: str) -> list[str]:
    return [each.strip() for each in listed.split(";" if ";" in listed else ",") if each.strip()]


def _spelled(value: Any, mark: str) -> str:
    """A Python value as the command line spells it, with `mark` between its items."""
    if isinstance(value, Mapping):
        return shlex.join(f"{key}={_spelled(each, ',')}" for key, each in value.items())
    if np.iterable(value) and not isinstance(value, str):
        return mark.join(_spelled(each, mark) for each in value)
    return "none" if value is None else str(value)


def _read(name: str, spelled: str) -> Any:
    """An option's value, as the command line would pass it on."""
    declared = OPTIONS[name]
    spelling, is_repeated = declared.spelling, declared.spelling.get("action") == "append"
    if spelling.get("action") and not is_repeated:
        return _SWITCHED.get(spelled.lower(), spelled)
    if spelled.lower() == "none" and declared.default is None:
        return None
    if spelling.get("nargs"):
        numbers = [float(each) for each in spelled.split()]
        return np.reshape(numbers, (-1, 2)).tolist() if len(numbers) > 2 else numbers
    if is_repeated:
        return shlex.split(spelled) if spelled.count("=") > 1 else [spelled]
    return spelling.get("type", str)(spelled)


def variant_effects(
    varied: Mapping[str, str],
    plain: Any,
    effects_with: Callable[[dict[str, Any]], Any],
    progress: bool | None,
) -> Any:
    """The effects of every combination, with a column for each flag.

    `plain` is the main study's table. A variant that cannot run has one row, with its `reason`.
    """
    import pandas as pd

    columns = [f"varied_{flag}" if flag in plain else flag for flag in varied]
    names = [_option_of(flag) for flag in varied]

    def tables(bar: Progress) -> Iterator[Any]:
        for values in itertools.product(*map(_split, varied.values())):
            try:
                with collect_warnings():  # the main study gives those that are not of this variant
                    changes = dict(zip(names, map(_read, names, values), strict=True))
                    table = effects_with(changes | _NOT_IN_VARIANTS)
            except (ValueError, TypeError, FileNotFoundError) as error:
                table = plain.iloc[:0].reindex([0]).assign(reason=str(error))
            yield table.assign(**dict(zip(columns, values, strict=True)))
            bar.advance()

    with Progress(n_variants(varied), "Variants", progress, unit="variant") as bar:
        found = pd.concat(tables(bar), ignore_index=True)
    found = found.astype(dict.fromkeys(plain.select_dtypes("integer"), "Int64"))
    return found[[*found.columns.drop(columns), *columns]]
