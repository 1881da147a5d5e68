"""From a file to its rows of cells, or to a DataFrame."""

import io
import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from finn.core.decoding import limited_bytes
from finn.core.errors import collect_warnings
from finn.core.memory import require_memory
from finn.core.tables.delimited import Delimited, split_lines
from finn.core.tables.grid import Row, refuse_long, split_header, too_long, trimmed
from finn.core.tables.numbers import MISSING, MOST_DIGITS, as_numbers, decimal_marks
from finn.core.tables.workbook import Sheet, read_sheet
from finn.core.text import spelling_key
from finn.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

LARGEST_TABLE = 2**28
"""In bytes."""
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_LINE = re.compile(r"\w[^\r\n]*")
# The characters whose rows show a long table's layout, and what a cell takes in Python for each.
_HEAD, _BYTES_PER_CHARACTER = 2**15, 16

Table: TypeAlias = Delimited | Sheet
# Cells of text, or the numbers that pandas has read already.
_Column: TypeAlias = list[str] | Array


def open_table(
    file: Path,
    known: Collection[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    max_rows: int | None = None,
    largest: int = LARGEST_TABLE,
    of_numbers: bool = False,
) -> Table:
    """A text table or a workbook's sheet. The `known` headers help to find delimiter and sheet."""
    content = limited_bytes(file, largest)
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
    shown = [rows[name] for name in columns.keys() - cells.keys()]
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
    """A column such as 31,5 settles what 1,234 means in another."""
    shown = {marks.pop() for cells in columns if len(marks := decimal_marks(cells)) == 1}
    return shown.pop() if len(shown) == 1 else usual


def _by_name(header: list[str], rows: list[Row]) -> dict[str, list[str]]:
    """A column without a heading is named by its number."""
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
    """A long table's columns by pandas' parser, and the cells of its first rows.

    None if the table is short or has a fault, which `_all_columns` then mends or names.
    """
    import pandas as pd

    if len(table.text) < 2 * _HEAD:
        return None
    lines = io.StringIO(table.text[:_HEAD], newline="").readlines()[:-1]
    head = [row for row in split_lines(lines, table.delimiter) if any(row[1])][:-1]
    try:
        (line, spelled), header, rows = split_header(table.file, head, known, required)
    except ValueError:
        return None
    first = _by_name(header, rows)
    body = table.text[sum(map(len, lines[:line])) :].encode()
    candidates = {name: c for name, c in first.items() if spelling_key(name) not in as_text}
    mark = _decimal_mark(list(candidates.values()), table.usual_mark) or "."
    is_whole = {name: mark not in "".join(cells) for name, cells in candidates.items()}
    plain = [name for name, cells in candidates.items() if mark in decimal_marks(cells)]
    if any(is_whole[name] for name in plain) and _has_leading_zero(body, table.delimiter):
        plain = [name for name in plain if not is_whole[name]]  # they may hold a code such as 007
    try:
        with collect_warnings() as complaints:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=table.delimiter,
                decimal=mark,
                names=list(first),
                index_col=False,
                skipinitialspace=True,
                dtype={name: object for name in first if name not in plain},
                keep_default_na=False,
                na_values={name: [*MISSING, *map(str.upper, MISSING), "NaN"] for name in plain},
                low_memory=False,
            )
    except ValueError:
        return None
    columns: dict[str, _Column] = {}
    is_blank = np.ones(len(frame), bool)
    for name in sorted(first, key=lambda name: name not in plain):
        values = frame[name].to_numpy()
        if name not in plain:
            is_blank[is_blank] = [not cell.strip() for cell in values[is_blank]]
        elif values.dtype.kind not in "if" or (
            is_whole[name] and (np.abs(values) >= 10**MOST_DIGITS).any()
        ):
            return None
        else:
            is_blank &= np.isnan(values)
    for name in first:
        values = frame[name].to_numpy()[~is_blank if is_blank.any() else slice(None)]
        if name in plain and is_whole[name] and is_blank.any() and not (values % 1).any():
            values = values.astype(int)
        columns[name] = values if name in plain else _trimmed(values.tolist())
    repeats_header = not plain and len(header) > 1 and spelled[0] in next(iter(columns.values()))
    return None if complaints or repeats_header else (_without_blank(header, columns), first)


def _has_leading_zero(body: bytes, delimiter: str) -> bool:
    characters = np.frombuffer(body, np.uint8)
    before, after = characters[:-2], characters[2:]
    is_inner_zero = (characters[1:-1] == ord("0")) & (after - ord("0") < 10)
    starts = before[is_inner_zero & (before - ord("0") >= 10)]
    return bool(np.isin(starts, list(f'{delimiter}\r\n "+-'.encode())).any())


def _trimmed(cells: list[str]) -> list[str]:
    joined = "\0".join(cells) + "\0"
    is_tidy = joined.isascii() and not any(
        blank in joined and (f"{blank}\0" in joined or f"\0{blank}" in joined)
        for blank in " \t\r\n"
    )
    return cells if is_tidy else list(map(trimmed, cells))
