"""Reading text tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.files import existing_file
from finn.core.types import PathLike

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = ",;\t|"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Appended as a last row. A quote that is never closed swallows it, along with the user's rows.
_END = "\x03"
_MISSING = ("", "na", "n/a", "nan", "null", "#n/a")
# A leading zero marks a code, such as subject 007.
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

_Row = tuple[int, list[str]]  # a line number and its cells


def read_table(
    path: PathLike, *, required: Collection[str] = (), text: Collection[str] = ()
) -> "pd.DataFrame":
    """Read a CSV or TSV file.

    The encoding and the delimiter are detected. Titles above the header, empty rows and blanks
    around cells are dropped. A column holds numbers only if every value is one, with a decimal
    point or comma; ``007`` is text.

    Parameters
    ----------
    path
    required
        Columns that must be there. They are found in any case, and get the spelling given here.
    text
        Columns to keep as text, whatever they hold.

    Returns
    -------
    DataFrame
        Empty cells are NaN.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "ages.csv"
    >>> _ = path.write_text("Subject;Age\\n007;31,5\\n008;40\\n")
    >>> read_table(path, required=["subject"]).to_dict("list")
    {'subject': ['007', '008'], 'Age': [31.5, 40.0]}
    """
    import pandas as pd

    file = existing_file("path", path)
    content = _decoded(file)
    try:
        parsed = {delimiter: _rows(content, delimiter) for delimiter in _DELIMITERS}
    except csv.Error as error:
        raise ValueError(f"Cannot read {file} as a table: {error}.") from None
    delimiter = max(parsed, key=lambda mark: _fitness(parsed[mark], required))
    *rows, (_, last) = parsed[delimiter]
    if last != [_END]:
        line = rows[-1][0] + 1 if rows else 1
        raise ValueError(f"A double quote on or just after line {line} of {file} is never closed.")
    if not rows:
        raise ValueError(f"The table {file} is empty.")
    header, rows = _split_header(file, rows, required)

    columns = {}
    for position, name in enumerate(header):
        cells = [row[position] if position < len(row) else "" for _, row in rows]
        if name or any(cells):
            numbers = None if name in text else _numbers(cells, delimiter)
            values = [cell or None for cell in cells] if numbers is None else numbers
            columns[name or f"column {position + 1}"] = values
    return pd.DataFrame(columns)


def _decoded(file: Path) -> str:
    content = file.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        decoded, guessed = content.decode(encoding), False
    except UnicodeDecodeError:
        decoded, guessed = content.decode("cp1252", errors="replace"), True
    if "\0" in decoded:
        raise ValueError(f"{file} is not a text table. Save it as CSV or TSV.")
    if guessed:
        example = next((word for word in re.split(r"[\s,;]", decoded) if not word.isascii()), "")
        warn(
            f"{file.name} is not UTF-8, and was read as Windows-1252. If {example!r} is spelled "
            "wrong, save it as CSV UTF-8."
        )
    return decoded.rstrip("\x1a")  # the end-of-file mark of DOS


def _rows(content: str, delimiter: str) -> list[_Row]:
    lines = io.StringIO(f"{content}\n{_END}", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _matches(cells: list[str], required: Collection[str]) -> int:
    return len(set(map(_key, cells)) & set(map(_key, required)))


def _fitness(rows: list[_Row], required: Collection[str]) -> tuple[int, int]:
    """How well a delimiter explains a file: the headers that it finds, then equally wide rows."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    found = max((_matches(cells, required) for _, cells in rows), default=0)
    return found, max(widths.values(), default=0)


def _split_header(
    file: Path, rows: list[_Row], required: Collection[str]
) -> tuple[list[str], list[_Row]]:
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]

    def likeness(index: int) -> tuple[int, bool]:
        cells = rows[index][1]
        is_title = sum(map(bool, cells)) < min(2, width) or len(cells) < width
        return _matches(cells, required), not is_title

    first = max(range(len(rows)), key=likeness)
    spellings = {_key(name): name for name in required}
    header = [spellings.get(_key(name), name) for name in rows[first][1]]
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
    return header, rows[first + 1 :]


def _numbers(cells: list[str], delimiter: str) -> Any:
    """The column as numbers, or None when it is text or could be read in two ways."""
    given = [cell.replace("−", "-") for cell in cells if cell.casefold() not in _MISSING]
    with_comma = [cell for cell in given if "," in cell]
    if with_comma:
        maybe_thousands = delimiter != ";" and all(map(_THOUSANDS.fullmatch, with_comma))
        if maybe_thousands or any("." in cell for cell in given):
            return None
    given = [cell.replace(",", ".") for cell in given]
    if not given or not all(map(_NUMBER.fullmatch, given)):
        return None
    if any(cell.isdigit() and len(cell) > 15 for cell in given):  # an identifier; floats round it
        return None
    if len(given) == len(cells) and all(cell.lstrip("+-").isdigit() for cell in given):
        return [int(cell) for cell in given]
    values = np.full(len(cells), np.nan)
    values[[cell.casefold() not in _MISSING for cell in cells]] = [float(cell) for cell in given]
    return values
