"""Reading a table that a user gives, such as the one that lists a study's files."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from finn.core import checks
from finn.core.decoding import WESTERN
from finn.core.errors import warn
from finn.core.files import existing_file
from finn.core.tables.delimited import Delimited
from finn.core.tables.read import as_frame, open_table
from finn.core.text import near_twins
from finn.core.types import PathLike

if TYPE_CHECKING:
    import pandas as pd

_STUDY_COLUMNS = ("file", "subject", "condition")
_MOST_FILES = 20_000


def read_table(
    path: PathLike,
    *,
    required: Collection[str] = (),
    text: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    max_rows: int | None = None,
    warn_of_slips: bool = True,
) -> "pd.DataFrame":
    """Read a CSV, TSV or xlsx file.

    The encoding and the delimiter are detected. Titles above the header, empty rows and blanks
    around cells are dropped. A column holds numbers only if every value is one, with a decimal
    point or comma; ``007`` is text.

    A study's columns file, subject and condition are found in any case or spacing, get these names
    and are always text. Backslashes in file become slashes. Conditions that differ only in case or
    spacing, a file that is listed twice, and a row without a subject give a warning.

    Parameters
    ----------
    path
    required
        Columns that must be there. They are found in any case or spacing, and get the spelling
        given here.
    text
        Columns to keep as text, whatever they hold.
    encoding
        A legacy code page, such as ``"cp1251"``. Without it, text that is not Unicode is read as
        Windows-1252, with a warning.
    sheet
        The name of a workbook's sheet. By default it is the first with the columns looked for.
    max_rows
        Refuse a table with more rows than this, at once. Without it, the limit is 256 MiB.
    warn_of_slips
        False leaves out the warnings about a study's columns, for a caller that checks them itself.

    Returns
    -------
    DataFrame
        Empty cells are NaN.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from finn.io import read_table
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "ages.csv"
    >>> _ = path.write_text("Subject;Age\\n007;31,5\\n008;40\\n")
    >>> read_table(path).to_dict("list")
    {'subject': ['007', '008'], 'Age': [31.5, 40.0]}
    """
    file = existing_file("path", path)
    required, text = ([names] if isinstance(names, str) else names for names in (required, text))
    max_rows = None if max_rows is None else checks.integer("max_rows", max_rows)
    known = (*_STUDY_COLUMNS, *required)
    opened = open_table(file, known, encoding=encoding, sheet=sheet, max_rows=max_rows)
    if not encoding and isinstance(opened, Delimited) and opened.encoding == WESTERN:
        _warn_of_letters(opened)
    table = as_frame(opened, known, required, (*_STUDY_COLUMNS, *text), max_rows=max_rows)
    if "file" in table and (not isinstance(opened, Delimited) or "\\" in opened.text):
        table["file"] = table["file"].astype("str").str.replace("\\", "/")
    if not (isinstance(opened, Delimited) and opened.text.isascii()):
        # macOS types an accent as a character of its own. A file's name must stay as it is.
        for name in table.select_dtypes(include="str").columns.difference(["file"]):
            table[name] = table[name].str.normalize("NFC")
    for slip in _slips(table) if warn_of_slips else ():
        warn(f"{file.name} {slip}")
    return table


def _warn_of_letters(table: Delimited) -> None:
    """Warn if text read as Windows-1252 has letters, which may be another code page's."""
    if letter := re.search(r"[À-ÖØ-öø-ž]", table.text):
        around = re.split(r"[\s,;]", table.text[max(0, letter.start() - 40) : letter.end() + 40])
        example = next(word for word in around if letter[0] in word)
        warn(
            f"{table.file.name} is not UTF-8, and was read as Windows-1252. If {example!r} is "
            "spelled wrong, save it as CSV UTF-8, or give read_table its encoding=."
        )


def _slips(table: "pd.DataFrame") -> Iterator[str]:
    """What looks like a mistake in a study's columns."""
    # In a long table of values, every file comes many times.
    looked_at = _STUDY_COLUMNS[len(table) > _MOST_FILES :]
    columns = {name: _present(table[name]) for name in looked_at if name in table}
    if twins := near_twins(dict.fromkeys(columns.get("condition", ()))):
        yield (
            f"has the conditions {twins[0]!r} and {twins[1]!r}, which differ only in case or "
            "spacing. They were kept apart."
        )
    files = columns.get("file", [])
    counts = Counter(files if len(files) / 2 < len(set(files)) < len(files) else ())
    if 1 in counts.values() and max(counts.values()) == 2:
        yield f"lists the file {counts.most_common(1)[0][0]} twice."
    if "subject" in table and len(columns["subject"]) < len(table):
        entry = table["subject"].isna().argmax() + 1
        yield f"has no subject in entry {entry}. It was kept; remove it if it is a total or a note."


def _present(column: "pd.Series") -> list[str]:
    """The cells that are not missing. Where none is, this is quicker than `dropna`."""
    cells: list[str] = np.asarray(column.array).tolist()
    with suppress(TypeError):
        return cells if "".join(cells) else []
    return list(column.dropna())
