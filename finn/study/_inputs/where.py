"""The rules of --where, which choose rows of the table or trials by their columns."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.tables.numbers import is_number, number
from finn.core.text import loose_key, spelling_key
from finn.core.types import Array
from finn.study._options import RECORDINGS, REPEATED, named_lists, option

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISON = re.compile(r"([^=<>]+?)\s*([<>]=?)\s*(.*)")
_TRUTHS = {"1": "true", "0": "false"}


def _rules(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    """By column, the values to take. A comparison is its own key, as in {"rt<1": ("rt<1",)}."""
    check, rules = named_lists("COLUMN=VALUE[,VALUE] or COLUMN<NUMBER"), {}
    if not isinstance(value, Mapping):
        entries = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
        rules = {e: (e,) for e in entries if isinstance(e, str) and _COMPARISON.fullmatch(e)}
        value = [entry for entry in entries if not (isinstance(entry, str) and entry in rules)]
    rules = check(name, value) | rules
    for found in filter(None, map(_COMPARISON.fullmatch, rules)):
        if not is_number(found[3]):
            raise ValueError(f"{name} compares with one number, as in rt<1.2; got {found[0]!r}.")
    return rules


option(
    RECORDINGS,
    "where",
    None,
    _rules,
    "take only these recordings or trials; the order sets the levels, the first being the "
    "baseline; also compares, as in 'rt<1.2'; may be repeated",
    metavar="COLUMN=VALUE[,VALUE]",
    **REPEATED,
)


def find_column(rows: Any, name: str, flag: str) -> str:
    name = {"sub": "subject", "ses": "session", "acq": "acquisition"}.get(name, name)
    for spelling in (str, spelling_key):
        if found := [column for column in rows.columns if spelling(column) == spelling(name)]:
            return str(found[0])
    hint = suggestion(name, rows.columns) or f" The columns are {listing(rows.columns, 20)}."
    raise ValueError(f"{flag} names the column {name!r}, which the study does not have.{hint}")


def column_of(rule: str) -> str:
    """The column that a key of --where is about."""
    return found[1].strip() if (found := _COMPARISON.fullmatch(rule)) else rule


def rules_in_words(rules: Mapping[str, Sequence[str]]) -> str:
    """As in "correct=1 and rt<1.2"."""
    return " and ".join(k if k in v else f"{k}={','.join(v)}" for k, v in rules.items())


def matching(given: Any, rule: str, values: Sequence[str], noun: str) -> tuple[Array, list[str]]:
    """A mask of the cells that a rule of --where takes, and its values as they spell them."""
    cells, column = cell_texts(given), str(given.name)
    if compared := _COMPARISON.fullmatch(rule):
        if words := [cell for cell in cells if cell and not is_number(cell)]:
            raise ValueError(f"--where {rule} needs numbers, but {column} holds {words[0]!r}.")
        numbers = np.array([number(cell or "") for cell in cells])
        if not (mask := _COMPARISONS[compared[2]](numbers, number(compared[3]))).any():
            known = np.sort(numbers[np.isfinite(numbers)])
            span = f"runs from {known[0]:g} to {known[-1]:g}" if len(known) else "is empty"
            raise ValueError(f"No {noun} has {rule}: {column} {span}.")
        return mask, []
    present = [cell for cell in dict.fromkeys(cells) if cell is not None]
    chosen = []
    for value in values:
        bare = re.sub(f"^{re.escape(column[:3])}-", "", value)  # sub-01 is subject 01
        found = [cell for cell in present if cell in (value, bare)]
        found = found or [cell for cell in present if loose_key(cell) == loose_key(bare)]
        found = found or [cell for cell in present if cell.lower() == _TRUTHS.get(value)]
        if not found:
            raise ValueError(
                f"No {noun} has {column}={value}. The values of {column} are "
                f"{listing(present, 20)}."
            )
        chosen += found
    return np.array([cell in chosen for cell in cells], bool), chosen


def cell_texts(column: Any) -> list[str | None]:
    """Each cell as it was typed, so 1.0 as "1". An empty one is None."""
    import pandas as pd

    def spelled(cell: Any) -> str:
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)

    return [None if pd.isna(cell) else spelled(cell).strip() or None for cell in column]
