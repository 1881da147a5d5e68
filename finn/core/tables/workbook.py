"""Excel workbooks, as the text that their cells show."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from finn.core.decoding import refuse_large
from finn.core.errors import collect_warnings, listing, warn
from finn.core.memory import require_memory
from finn.core.tables.grid import Row, most_headers, refuse_long, trimmed

# A format such as 000 or "S"00 shows the number 7 as a code.
_CODE_FORMAT = re.compile(r'(?:"([^"]*)"|\\(.))?(0+)')
# In bytes, unpacked: about a million cells, for which openpyxl takes half a gigabyte.
_LARGEST_WORKBOOK = 2**26


@dataclass(frozen=True)
class Worksheet:
    file: Path
    filled: list[Row]
    usual_mark = "."

    def rows(self) -> list[Row]:
        return self.filled


def read_sheet(
    file: Path, content: bytes, known: Collection[str], sheet: str | None, max_rows: int | None
) -> Worksheet:
    """The sheet that is named, or else the visible one with the most `known` headers."""
    refuse_long(file, _filled_rows(file), max_rows)
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        parts = (part for part in archive.infolist() if part.filename.endswith(".xml"))
        refuse_large(file, sum(part.file_size for part in parts), _LARGEST_WORKBOOK)
    values = _workbook(file, content, data_only=True)
    names = [each.title for each in values.worksheets]
    if sheet is not None and sheet not in names:
        raise ValueError(f"sheet must be one of {listing(map(repr, names))}; got {sheet!r}.")
    shown = [name for name in names if values[name].sheet_state == "visible"]
    sheets = {name: _rows(values[name]) for name in ([sheet] if sheet else shown)}
    scores = {name: most_headers(rows, known) for name, rows in sheets.items() if rows}
    if not scores:
        return Worksheet(file, [])
    best, *rivals = (name for name, score in scores.items() if score == max(scores.values()))
    if rivals:
        warn(
            f"{file.name} has several sheets, and {best!r} was read rather than "
            f"{listing(map(repr, rivals))}. Put the right one first, or give read_table its sheet=."
        )
    empty = [at for at, c in values[best]._cells.items() if (c.value, c.data_type) == (None, "n")]
    formulas = _workbook(file, content, data_only=False)[best]._cells if empty else {}
    for cell in filter(None, map(formulas.get, empty)):
        if cell.data_type == "f":
            raise ValueError(
                f"The formula in cell {cell.coordinate} of {file} was never calculated. Open the "
                "file in a spreadsheet program and save it."
            )
    return Worksheet(file, sheets[best])


def _filled_rows(file: Path) -> Iterator[bytes]:
    """The XML of each row with a value, in all sheets. Loading a million would take minutes."""
    with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(file) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+").fullmatch, archive.namelist()):
            with archive.open(name) as xml:
                while piece := xml.read(2**20):
                    yield from filter(re.compile(rb"</(v|is)>").search, piece.split(b"</row>"))


def _workbook(file: Path, content: bytes, data_only: bool) -> Any:
    import openpyxl

    stream = io.BytesIO(content)  # given a path, openpyxl would judge by its extension
    try:
        with collect_warnings():  # about styles and extensions, which are not read
            return openpyxl.load_workbook(stream, data_only=data_only, keep_links=False)
    except Exception as error:
        raise ValueError(
            f"{file} is not a text table or a whole xlsx workbook. Save it as CSV, TSV or xlsx."
        ) from error


def _rows(sheet: Any) -> list[Row]:
    """The sheet's filled rows. `iter_rows` would make every cell up to the last styled one."""
    rows: dict[int, list[str]] = {}
    for (line, column), cell in sorted(sheet._cells.items()):
        if text := _shown(cell):
            row = rows.setdefault(line, [])
            row += [*[""] * (column - 1 - len(row)), text]
    width = max(map(len, rows.values()), default=0)
    require_memory(8 * width * len(rows), "Delete the stray cells far to the right of the table.")
    for row in rows.values():
        row += [""] * (width - len(row))
    # A cell that is merged down a column, as a subject is over its conditions, holds for each row.
    for merged in sheet.merged_cells.ranges:
        if (top := rows.get(merged.min_row)) and merged.min_col <= width:
            for row in filter(None, map(rows.get, range(merged.min_row, merged.max_row + 1))):
                row[merged.min_col - 1] = top[merged.min_col - 1]
    return list(rows.items())


def _shown(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer() and abs(value) < 2**63:
        code = _CODE_FORMAT.fullmatch(cell.number_format)
        prefix, width = (code[1] or code[2] or "", len(code[3])) if code else ("", 1)
        return f"{prefix}{int(value):0{width}}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return trimmed(str(value))
