"""From a file to its rows of cells, or to a DataFrame."""

import io
import itertools
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from finn.core.decoding import limited_bytes
from finn.core.errors import collect_warnings
from finn.core.memory import require_memory
from finn.core.tables.delimited import Delimited, split_lines
from finn.core.tables.grid import Row, is_trimmed, refuse_long, split_header, too_long, trimmed
from finn.core.tables.numbers import MISSING, MOST_DIGITS, as_numbers, decimal_marks, is_number
from finn.core.tables.workbook import Worksheet, read_sheet
from finn.core.text import spelling_key

if TYPE_CHECKING:
    import pandas as pd

LARGEST_TABLE = 2**28
"""In bytes."""
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_LINE = re.compile(r"\w[^\r\n]*")
# The characters whose rows show a long table's layout, and what a cell takes in Python for each.
_HEAD, _BYTES_PER_CHARACTER = 2**15, 16

Table: TypeAlias = Delimited | Worksheet
# Cells of text that are still to be judged, or a column that pandas has read already.
_Column: TypeAlias = "list[str] | pd.Series"
_LINES_LOOKED_AT, _ROWS_LOOKED_AT, _BYTES_AT_ONCE = 130, 20, 2**17


def open_table(
    file: Path,
    known: Collection[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    max_rows: int | None = None,
    of_numbers: bool = False,
) -> Table:
    """A text table or a workbook's sheet. The `known` headers help to find delimiter and sheet."""
    content = limited_bytes(file, LARGEST_TABLE)
    if content.startswith(_OLD_OFFICE):
        raise ValueError(
            f"{file} is an old .xls workbook, or has a password. Save it as xlsx or CSV, with none."
        )
    if content.startswith(_ZIP):
        return read_sheet(file, content, known, sheet, max_rows)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} is for xlsx workbooks, but {file} is text.")
    table = Delimited.of(file, content, known, encoding, of_numbers=of_numbers)
    if max_rows is not None and max(map(table.text.count, "\r\n")) > max_rows:
        refuse_long(file, _FILLED_LINE.finditer(table.text), max_rows)
    return table


def as_frame(
    table: Table,
    known: Collection[str],
    required: Collection[str],
    text: Collection[str],
    *,
    max_rows: int | None = None,
    commas_are_text: bool = False,
) -> "pd.DataFrame":
    """The rows under the header. A column that is not in `text` holds numbers if it can."""
    import pandas as pd

    as_text = set(map(spelling_key, text))
    long = isinstance(table, Delimited) and _long_columns(table, known, required, as_text)
    columns, rows = long or _all_columns(table, known, required)
    if max_rows is not None and any(len(cells) > max_rows for cells in columns.values()):
        raise too_long(table.file, max_rows)
    cells = {n: c for n, c in columns.items() if isinstance(c, list)}
    typed = {
        name: own
        for name, own in cells.items()
        if spelling_key(name) not in as_text and not (commas_are_text and "," in "".join(own))
    }
    shown = [own for name, own in rows.items() if name not in cells]
    mark = _decimal_mark([*typed.values(), *shown], table.usual_mark if len(columns) > 1 else None)
    made: dict[str, Any] = dict(columns)
    for name, own in cells.items():
        numbers = as_numbers(name, own, mark) if name in typed else None
        words = own if all(own) else [cell or None for cell in own]
        made[name] = (
            pd.Series(words, dtype="str" if any(own) else object) if numbers is None else numbers
        )
    return pd.DataFrame(made, copy=False)


def _decimal_mark(columns: list[list[str]], usual: str | None) -> str | None:
    """The decimal mark that the numbers leave no doubt about, as in 31,5; or else `usual`."""
    shown = {marks.pop() for cells in columns if len(marks := decimal_marks(cells)) == 1}
    return shown.pop() if len(shown) == 1 else usual


def _by_name(header: list[str], rows: list[Row]) -> dict[str, list[str]]:
    """Each column's cells by its heading, or by "column 3" if it has none."""
    padded = itertools.zip_longest(header, *(cells for _, cells in rows), fillvalue="")
    return {
        name or f"column {number}": cells
        for number, (name, *cells) in enumerate(itertools.islice(padded, len(header)), 1)
    }


def _without_blank(header: list[str], columns: dict[str, _Column]) -> dict[str, _Column]:
    return {
        name: cells
        for told, (name, cells) in zip(header, columns.items(), strict=True)
        if told or not isinstance(cells, list) or any(cells)
    }


def _all_columns(
    table: Table, known: Collection[str], required: Collection[str]
) -> tuple[dict[str, _Column], dict[str, list[str]]]:
    if isinstance(table, Delimited):
        require_memory(_BYTES_PER_CHARACTER * len(table.text), f"Split {table.file.name} in parts.")
    _, header, rows = split_header(table.file, table.rows(), known, required)
    return _without_blank(header, dict(_by_name(header, rows))), {}


def _long_columns(
    table: Delimited, known: Collection[str], required: Collection[str], as_text: set[str]
) -> tuple[dict[str, _Column], dict[str, list[str]]] | None:
    """A long table's columns by pandas' parser, and the first cells of those that hold numbers.

    None if the table is short or has a fault, which `_all_columns` then mends or names.
    """
    if len(table.text) < 2 * _HEAD:
        return None
    lines = io.StringIO(table.text[:_HEAD], newline="").readlines()[:-1][:_LINES_LOOKED_AT]
    head = [row for row in split_lines(lines, table.delimiter) if any(row[1])][:-1]
    try:
        (line, spelled), header, rows = split_header(table.file, head, known, required)
    except ValueError:
        return None
    first = _by_name(header, rows[:_ROWS_LOOKED_AT])
    body = table.text[sum(map(len, lines[:line])) :].encode()

    candidates = {name: c for name, c in first.items() if spelling_key(name) not in as_text}
    mark = _decimal_mark(list(candidates.values()), table.usual_mark) or "."
    numbers = {name: cells for name, cells in candidates.items() if mark in decimal_marks(cells)}
    coded = _with_leading_zeros(body, table.delimiter) if numbers else set()
    numbers = {n: numbers[n] for at, n in enumerate(first) if n in numbers and at not in coded}
    whole = {name for name, cells in numbers.items() if mark not in "".join(cells)}
    words = [
        name
        for name, cells in first.items()
        if name not in candidates or not any(is_number(c) or c.lower() in MISSING for c in cells)
    ]
    is_tidy = bool(words) and is_trimmed(table.text, table.delimiter)
    kinds = {name: "str" if is_tidy and name in words else object for name in first}
    frame = _parsed(body, table.delimiter, mark, kinds | dict.fromkeys(numbers))
    if frame is None or any(frame[name].dtype.kind not in "if" for name in numbers):
        return None
    if any(max(frame[name].max(), -frame[name].min()) >= 10**MOST_DIGITS for name in whole):
        return None

    blank = np.arange(len(frame))
    for name in sorted(first, key=lambda name: name not in numbers):
        cells = frame[name] if len(blank) == len(frame) else frame[name].iloc[blank]
        is_empty = ~cells.map(trimmed).astype(bool) if cells.dtype == object else cells.isna()
        if not len(blank := blank[is_empty]):
            break
    if len(blank):
        frame = frame.drop(index=blank).reset_index(drop=True)
        frame = frame.astype(
            {name: int for name in whole if not (frame[name] % 1).any(skipna=False)}
        )
    columns: dict[str, _Column] = {
        name: _trimmed(cells.tolist()) if cells.dtype == object else cells
        for name, cells in frame.items()
    }
    repeats_header = not numbers and len(header) > 1 and body.find(spelled[0].encode()) >= 0
    if repeats_header and spelled[0] in np.asarray(next(iter(columns.values())), object):
        return None
    return _without_blank(header, columns), numbers


def _parsed(body: bytes, delimiter: str, mark: str, kinds: dict[str, Any]) -> "pd.DataFrame | None":
    """The table as pandas parses it, or None if pandas objects."""
    # `kinds` has each column's dtype: None for numbers, and object for cells as they are.
    import pandas as pd

    missing = {None: [*MISSING, *map(str.upper, MISSING), "NaN"], "str": [""], object: []}
    with suppress(ValueError), collect_warnings() as complaints:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            decimal=mark,
            names=list(kinds),
            index_col=False,
            skipinitialspace=True,
            dtype={name: kind for name, kind in kinds.items() if kind},
            keep_default_na=False,
            na_values={name: missing[kind] for name, kind in kinds.items()},
        )
        return None if complaints else frame
    return None


def _with_leading_zeros(body: bytes, delimiter: str) -> set[int]:
    """The numbers of the columns with a code such as 007, which pandas would take for 7."""
    characters, places = np.frombuffer(body, np.uint8), []
    starts = np.isin(np.arange(256), list(f'{delimiter}\r\n "+-'.encode()))
    for first in range(0, len(body), _BYTES_AT_ONCE):  # in pieces that fit the cache
        digits = characters[first : first + _BYTES_AT_ONCE + 2] - ord("0")
        is_digit = digits < 10
        places.append(first + np.flatnonzero((digits[1:-1] == 0) & is_digit[2:] & ~is_digit[:-2]))
    before = np.concatenate(places)
    before = before[starts[characters[before]]]
    is_exponent = (characters[before - 1] | 32 == ord("e")) & np.isin(
        characters[before], list(b"+-")
    )
    if not len(before := before[~is_exponent]):
        return set()
    line_end = ord("\n" if b"\n" in body else "\r")
    ends = np.flatnonzero((characters == ord(delimiter)) | (characters == line_end))
    if b'"' in body:
        ends = ends[np.searchsorted(np.flatnonzero(characters == ord('"')), ends) % 2 == 0]
    cells = np.searchsorted(ends, before, "right")
    firsts = np.append(0, np.flatnonzero(characters[ends] == line_end) + 1)
    columns = cells - firsts[np.searchsorted(firsts, cells, "right") - 1]
    return set(np.flatnonzero(np.bincount(columns)).tolist())


def _trimmed(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    return cells if " " not in joined and is_trimmed(joined, "") else list(map(trimmed, cells))
