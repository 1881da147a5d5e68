"""The study table: which file belongs to which subject and condition."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from finn.core.errors import listing
from finn.core.files import existing_file
from finn.io import read_table

REQUIRED = ("file", "subject", "condition")
# The columns that values.csv adds to the table's.
RESERVED = ("segment", "channel", "value", "excluded", "measured")


@dataclass(frozen=True)
class StudyTable:
    rows: Any
    """A DataFrame. Text columns are categorical, with levels in their order of appearance."""
    paths: list[Path]
    source: Path | None

    @property
    def conditions(self) -> list[str]:
        return list(self.rows["condition"].cat.categories)


def load_table(table: Any) -> StudyTable:
    import pandas as pd

    if isinstance(table, pd.DataFrame):
        source, folder, rows = None, Path(), table.reset_index(drop=True).rename(columns=str)
        if missing := [name for name in REQUIRED if name not in rows.columns]:
            raise ValueError(f"The table lacks the column {listing(map(repr, missing))}.")
    else:
        source = existing_file("table", table)
        folder, rows = source.parent, read_table(source, required=REQUIRED, text=REQUIRED)
    if rows.empty:
        raise ValueError("The table has a header, but lists no files.")
    if taken := [name for name in RESERVED if name in rows.columns]:
        raise ValueError(f"Rename the table's column {taken[0]!r}: the results use that name.")

    for name in rows.columns:
        if name in REQUIRED or not pd.api.types.is_numeric_dtype(rows[name]):
            texts = [None if pd.isna(cell) else str(cell).strip() or None for cell in rows[name]]
            if name in REQUIRED and None in texts:
                row = texts.index(None)
                cells = listing(rows.loc[row, list(REQUIRED)].dropna())
                raise ValueError(f"Entry {row + 1} of the table ({cells}) has no {name}.")
            rows[name] = pd.Categorical(texts, list(dict.fromkeys(filter(None, texts))))
    for name in ("subject", "condition"):
        refuse_near_twins(name, list(rows[name].cat.categories))
    _check_design(rows)
    return StudyTable(rows, _paths(list(rows["file"]), folder), source)


def refuse_near_twins(column: str, levels: list[str]) -> None:
    """ "Open" beside "open" is a slip, and would be modelled as another level."""
    seen: dict[str, str] = {}
    for level in levels:
        key = re.sub(r"\s", "", unicodedata.normalize("NFKC", level).casefold())
        if seen.setdefault(key, level) != level:
            raise ValueError(
                f"The column {column!r} has both {seen[key]!r} and {level!r}, which differ only in "
                "case or spacing. Spell them alike, or tell them clearly apart."
            )


def _check_design(rows: Any) -> None:
    for name in ("subject", "condition"):
        if rows[name].nunique() < 2:
            raise ValueError(
                f"The table has only one {name}, {rows[name][0]!r}; a study needs at least two."
            )
    for condition, subjects in rows.groupby("condition", observed=True)["subject"]:
        if subjects.nunique() < 2:
            raise ValueError(
                f"The condition {condition!r} has only one subject, {subjects.iloc[0]!r}; "
                "each needs at least two."
            )


def _paths(files: list[str], folder: Path) -> list[Path]:
    seen: dict[Path, Path] = {}
    for file in files:
        path = folder / Path(file).expanduser()
        if not path.exists():
            path = folder / file.replace("\\", "/")  # the table may come from Windows
        path = existing_file("each file in the table", path)
        if path.resolve() in seen:
            raise ValueError(f"The table lists the file {file} twice.")
        seen[path.resolve()] = path
    return list(seen.values())
