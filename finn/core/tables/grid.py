"""Rows of text cells, and finding the header among them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path

from finn.core.errors import listing
from finn.core.text import spelling_key

Row = tuple[int, list[str]]  # a line number and its cells

_ABOVE_HEADER = 100
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*")
_UNIT = re.compile(r"[-–%]|[(\[]\D*[)\]]|[mcµuk]?(m|s|V|Hz|g)|sec|years?")
# What copying from a page brings along: no-break spaces, and characters without any width.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\ufeff\u200b\u200e\u200f\u2060")


def refuse_long(file: Path, rows: Iterable[object], max_rows: int | None) -> None:
    """Refuse more than `max_rows` rows, besides the header and titles, without counting all."""
    if max_rows is not None and any(True for _ in islice(rows, max_rows + _ABOVE_HEADER, None)):
        raise too_long(file, max_rows)


def too_long(file: Path, max_rows: int) -> ValueError:
    return ValueError(
        f"The table {file} has more than {max_rows:,} rows, which is the most that it may have. "
        "Check that it is the right file."
    )


def is_trimmed(text: str, delimiter: str) -> bool:
    """Whether no cell of a table's text can need `trimmed`, once its leading spaces are skipped."""
    if any(mark in text for mark in {"\t", *map(chr, _INVISIBLE)} - {delimiter}):
        return False
    ends = [end for end in (delimiter, "\r", "\n", '"') if end in text] if " " in text else []
    is_padded = any(f" {end}" in text for end in ends) or ('"' in ends and '" ' in text)
    return not (is_padded or text.endswith(" "))


def trimmed(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def most_headers(rows: list[Row], known: Collection[str]) -> int:
    """The largest number of the known headers that one row holds."""
    return max(_header_counts(rows, known), default=0)


def _header_counts(rows: list[Row], known: Collection[str]) -> list[int]:
    """How many of the `known` headers each of the first rows holds."""
    keys = set(map(spelling_key, known))
    return [len(keys.intersection(map(spelling_key, cells))) for _, cells in rows[:_ABOVE_HEADER]]


def split_header(
    file: Path, rows: list[Row], known: Collection[str], required: Collection[str]
) -> tuple[Row, list[str], list[Row]]:
    """Return the header's row, the column names (`known` ones as spelled there), and the data."""
    if not rows:
        raise ValueError(f"The table {file} is empty.")
    first = _header_index(rows, known, required)
    spellings = {spelling_key(name): name for name in known}
    header = [spellings.get(spelling_key(name), " ".join(name.split())) for name in rows[first][1]]
    if missing := [name for name in required if name not in header]:
        raise ValueError(
            f"The table {file} lacks the column {listing(map(repr, missing))}. It needs "
            f"{listing(required)}, and has {listing(map(repr, filter(None, header)))}."
        )
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ValueError(f"The table {file} has more than one column named {repeated[0]!r}.")
    for line, cells in rows[first + 1 :]:
        if any(cells[len(header) :]):
            raise ValueError(
                f"Line {line} of {file} has {len(cells)} cells, but the header has {len(header)}. "
                "Put values that hold the delimiter in double quotes."
            )
    # Tables that were joined, or printed in pages, repeat their header.
    body = [row for row in rows[first + 1 :] if row[1] != rows[first][1] or len(header) < 2]
    if len(body) > 1 and _are_units(body[0][1], body[1][1]):
        return (body[0][0], rows[first][1]), header, body[1:]
    return rows[first], header, body


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Whether `cells` is a row of units, such as "ms" or "(Hz)", with numbers `below` it."""
    pairs = [(cell, under) for cell, under in zip(cells, below, strict=False) if cell]
    return all(_UNIT.fullmatch(cell) for cell in cells if cell) and any(
        _NUMBER.fullmatch(under) for _, under in pairs
    )


def _header_index(rows: list[Row], known: Collection[str], required: Collection[str]) -> int:
    """The index of the header row: the one with most known names, and otherwise no title."""
    counts = _header_counts(rows, required)
    if not max(counts):
        # One known word alone may be a value, or a title such as "Subject".
        counts = [count * (count > 1) for count in _header_counts(rows, known)]
    # The header reaches as far as most rows do. Among equally common widths, the widest counts.
    widths = Counter(map(_extent, rows[: 10 * _ABOVE_HEADER]))
    width = max(widths, key=lambda each: (widths[each], each))

    def likeness(index: int) -> tuple[int, bool]:
        cells = rows[index][1]
        is_title = _extent(rows[index]) < width or (width > 2 and sum(map(bool, cells)) < 2)
        return counts[index], not is_title

    first = max(range(len(counts)), key=likeness)
    # A row with a number in it, under one that is a single cell short, is data under its header.
    has_number = any(map(_NUMBER.fullmatch, rows[first][1]))
    if first and not counts[first] and has_number and _extent(rows[first - 1]) >= width - 1:
        return first - 1
    return first


def _extent(row: Row) -> int:
    """The number of cells up to the last filled one. Spreadsheets pad titles with empty cells."""
    return max(position for position, cell in enumerate(row[1], 1) if cell)
