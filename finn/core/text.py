"""Users' words: matching their spelling, and writing them so that they stay words."""

import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.threads import spans

_STARTS_A_FORMULA = re.compile(r"[=@\t\r]|[-+](?!\d+(\.\d+)?\Z)")
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")
_CELLS_AT_ONCE = 1_000_000


def spelling_key(text: str) -> str:
    """The word in lower case and without spaces, for matching users' spellings."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def loose_key(text: str) -> str:
    """As `spelling_key`, and without the leading zeros that spreadsheets drop."""
    return _LEADING_ZEROS.sub("", spelling_key(text))


def subject_key(text: str) -> str:
    """A subject's name for matching, by which "sub-01", "01" and "1.0" are one."""
    return loose_key(re.sub(r"^sub[-_]|\.0$", "", text.casefold()))


def near_twins(words: Collection[str]) -> tuple[str, str] | None:
    """The first two words that differ only in case or spacing."""
    seen: dict[str, str] = {}
    for word in words:
        if (earlier := seen.setdefault(spelling_key(word), word)) != word:
            return earlier, word
    return None


def spreadsheet_text(text: str) -> str:
    """The text, with an apostrophe first if a spreadsheet would run it as a formula."""
    return f"'{text}" if _STARTS_A_FORMULA.match(text) else text


def write_table(table: Any, path: Path) -> None:
    """Write a DataFrame as UTF-8 CSV, or TSV if the path ends in .tsv, without its index.

    Numbers keep every digit, and missing values are empty. Write into `files.staged`, so that a
    failure leaves no half of a file.
    """
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(delimiter.join(_cell(str(name), delimiter) for name in table.columns) + "\n")
        for span in spans(len(table), _CELLS_AT_ONCE // max(1, table.shape[1])):
            rows = table.iloc[span]
            floats = iter(_float_cells(rows.loc[:, (rows.dtypes == np.float64).to_numpy()]))
            columns = [
                next(floats) if column.dtype == np.float64 else _cells(column, delimiter)
                for _, column in rows.items()
            ]
            lines = map(delimiter.join, zip(*columns, strict=True))
            file.write("\n".join(line or '""' for line in lines) + "\n")


def _float_cells(columns: Any) -> list[list[str]]:
    """Formatting takes most of the time, and orjson's is ten times as fast as Python's."""
    import orjson
    import pandas as pd

    codes, distinct = pd.factorize(columns.to_numpy(float).ravel("F"))
    listed = orjson.dumps(distinct, option=orjson.OPT_SERIALIZE_NUMPY).decode()[1:-1]
    texts = np.array([*listed.split(","), ""], object)  # a missing value has the code -1
    for code in np.flatnonzero(np.isinf(distinct)):  # which JSON lacks
        texts[code] = str(distinct[code])
    return list(texts[codes.reshape(-1, len(columns))].tolist())


def _cells(column: Any, delimiter: str) -> list[str]:
    """The text of each cell in a column. Each distinct value is formatted once."""
    if column.dtype == object:  # where 1, 1.0 and True would count as one value
        pairs = zip(column, column.isna(), strict=True)
        return ["" if is_missing else _cell(value, delimiter) for value, is_missing in pairs]
    codes, distinct = column.factorize()
    values = np.asarray(distinct)
    texts = [_cell(each, delimiter) for each in (values if values.dtype.kind == "f" else distinct)]
    return np.array([*texts, ""], object)[codes].tolist()  # a missing value has the code -1


def _cell(value: object, delimiter: str) -> str:
    text = str(value) if isinstance(value, float | np.number) else spreadsheet_text(str(value))
    if any(mark in text for mark in (delimiter, '"', "\n", "\r")):
        return '"' + text.replace('"', '""') + '"'
    return text
