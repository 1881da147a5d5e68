"""Telling a column of numbers from one of text or codes."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from finn.core.errors import warn

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "#n/a")
# For each decimal mark, with or without marks between the thousands. A leading zero marks a code,
# such as subject 007.
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(((0|[1-9]\d*|[1-9]\d{{0,2}}([{group}'\u2019 ]\d{{3}})+)([{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(e[-+]?\d+)?|inf)",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
MOST_DIGITS = 15
_CELLS_LOOKED_AT = 1000
_ANY_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)
# The typographic minus, and the full-width forms that East Asian keyboards type.
_AS_ASCII = {ord("−"): "-"} | {code + 0xFEE0: chr(code) for code in range(ord("+"), ord("9") + 1)}


def is_number(cell: str) -> bool:
    """Whether a cell is one number, with a decimal point or comma and no marks of thousands."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def number(cell: str) -> float:
    """The number in a cell that must hold one, with a decimal point or comma. NaN if missing."""
    if cell.casefold() in MISSING:
        return math.nan
    plain = _plain(cell)
    if not is_number(plain) and (marks := decimal_marks([plain])):
        plain = _digits(plain, marks.pop())
    return float(plain.replace(",", "."))


def decimal_marks(cells: list[str]) -> set[str]:
    """The decimal marks with which every value of a column is a number."""
    marks, seen = set(_NUMBERS), set()
    for cell in cells:
        if cell not in seen and cell.casefold() not in MISSING:
            seen.add(cell)
            plain = _plain(cell)
            marks = {mark for mark in marks if _NUMBERS[mark].fullmatch(plain)}
            # A float would round a longer number, which must be an identifier.
            if not marks or (len(plain) > MOST_DIGITS and plain.isdigit()):
                return set()
    return marks if seen else set()


def as_numbers(name: str, cells: list[str], table_mark: str | None) -> Any:
    """The column as numbers, or None if it is text or could be read in two ways.

    1.234 is a number if nothing in the table speaks for decimal commas, and 1,234 if the table
    plainly has them.
    """
    if not (marks := decimal_marks(cells)):
        _warn_of_stray_text(name, cells)
        return None
    distinct = list(dict.fromkeys(cells))
    unsure = next((cell for cell in map(_plain, distinct) if re.search("[.,]", cell)), None)
    if len(marks) == 2 and unsure:
        mark = "." if "." in unsure else ","
        if mark != (table_mark or "."):
            warn(
                f"The column {name!r} was kept as text, because the {mark!r} in {unsure!r} could "
                "mark decimals or thousands. Save it without marks between the thousands."
            )
            return None
        marks = {mark}
    mark = marks.pop()
    texts = ["nan" if cell.casefold() in MISSING else _digits(cell, mark) for cell in distinct]
    kind = int if all(text.lstrip("+-").isdigit() for text in texts) else float
    values = {c: kind(text.replace(",", ".")) for c, text in zip(distinct, texts, strict=True)}
    return np.array(list(map(values.__getitem__, cells)))


def _digits(cell: str, mark: str) -> str:
    """The cell without its marks between the thousands."""
    return re.sub(rf"[^\w+\-{mark}]", "", _plain(cell))


def _warn_of_stray_text(name: str, cells: list[str]) -> None:
    """Warn if a few cells, such as "#DIV/0!", keep a column from being numbers."""
    if len(cells) > 2 * _CELLS_LOOKED_AT:
        some = cells[:: len(cells) // _CELLS_LOOKED_AT]
        if 2 * sum(map(is_number, some)) < sum(cell.casefold() not in MISSING for cell in some):
            return
    counts = Counter(cell for cell in cells if cell.casefold() not in MISSING)
    strays = [cell for cell in counts if not (cell.isdigit() or decimal_marks([cell]))]
    n_strays = sum(counts[cell] for cell in strays)
    if strays and len(counts) - len(strays) > 2 and 4 * n_strays <= counts.total():
        warn(
            f"The column {name!r} was kept as text, because {strays[0]!r} is not a number. If it "
            "should hold numbers, correct that cell or empty it."
        )


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_AS_ASCII)
