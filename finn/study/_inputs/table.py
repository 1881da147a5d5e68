"""Which recordings a study takes, and their factors: from a table, or from a BIDS folder."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from finn.core.errors import MissingFileError, listing
from finn.core.files import as_path, existing_file, in_any_case
from finn.core.text import near_twins, spelling_key, subject_key
from finn.io import Recording, read_bids, read_table
from finn.study._inputs.where import cell_texts, column_of, find_column, matching, rules_in_words
from finn.study._options import RECORDINGS, option, text

REQUIRED = ("file", "subject")
_TEXT = (*REQUIRED, "condition")
# The columns that values.csv has always added to the table's.
RESERVED = ("segment", "channel", "value", "excluded", "measured")
_MOST_RECORDINGS = 100_000
_BIDS_CONDITIONS = ("task", "session")
_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
_COMPANIONS = ("events_file", "channels_file", "spikes_file", "head_file")


option(
    RECORDINGS,
    "condition",
    None,
    text,
    "the column or BIDS entity that is the condition (default: the column condition; in a BIDS "
    "folder the task, or else the session)",
    metavar="COLUMN",
)


@dataclass(frozen=True)
class StudyTable:
    """The user's table of recordings, checked."""

    rows: Any
    """A DataFrame. Text columns are categorical, and their first level is the baseline."""
    paths: list[Any]
    """A Path for each row, or the Recording or MNE object that was given in its place."""
    companions: list[dict[str, Path]]
    """For each row, its events_file, channels_file, spikes_file and head_file, if it has them."""
    origin: Path | None
    condition: str | None
    """The column that became `condition`, if another did."""
    orders: dict[str, list[str]]
    """The levels that --where lists, by column."""
    of_trials: dict[str, tuple[str, ...]]
    """The rules of --where that name no column of the table."""
    remarks: tuple[str, ...]
    """A sentence for the methods, if --where left out some rows."""

    def factor(self, column: Any) -> Any:
        """One of its columns as categories, which a numeric one is not yet."""
        if column.dtype == "category":
            return column.cat.remove_unused_categories()
        return as_factor(
            column.to_frame(), column.name, self.orders.get(column.name), is_sorted=True
        )


def load_table(
    source: Any, condition: str | None, where: dict[str, tuple[str, ...]], formula: str | None
) -> StudyTable:
    """Read, select and check. Columns get the spelling that `formula` has for them."""
    import pandas as pd

    origin = None if isinstance(source, pd.DataFrame) else as_path("table", source)
    is_bids = origin is not None and origin.is_dir()
    if origin is None:
        folder, rows = Path(), source.reset_index(drop=True).rename(columns=str)
    elif is_bids:
        folder, rows = origin, _bids_rows(origin)
    else:
        file, folder = existing_file("table", origin), origin.parent
        rows = read_table(file, required=REQUIRED, max_rows=_MOST_RECORDINGS, warn_of_slips=False)
    rows = _checked_columns(rows, formula)
    names = [_name(cell, row) for row, cell in enumerate(rows["file"])]
    objects = {n: cell for n, cell in zip(names, rows["file"], strict=True) if _is_object(cell)}
    rows = rows.assign(file=names)

    orders, of_trials = dict[str, list[str]](), {}
    for rule, values in where.items():
        try:
            column = find_column(rows, column_of(rule), "--where")
        except ValueError:
            of_trials[rule] = values
            continue
        mask, order = matching(rows[column], rule, values, "recording")
        rows = rows[mask].reset_index(drop=True)
        orders |= {column: order} if order else {}
    rules = rules_in_words({rule: own for rule, own in where.items() if rule not in of_trials})
    taken = f"Of {len(names):,} recordings, the {len(rows):,} with {rules} were taken."
    remarks = (taken,) if len(rows) < len(names) else ()
    listed = {name: cell_texts(rows.pop(name)) for name in _COMPANIONS if name in rows}
    companions = [
        {name: _path(cell, folder).absolute() for name, own in listed.items() if (cell := own[row])}
        for row in range(len(rows))
    ]
    if is_bids:
        _check_one_datatype(rows)
    if condition is not None:
        condition = find_column(rows, condition, "--condition")
    elif is_bids:
        varying = [name for name in _BIDS_CONDITIONS if name in rows and rows[name].nunique() > 1]
        condition = None if "condition" in rows or not varying else varying[0]
    if condition not in (None, "condition"):
        renamed = {"condition": "table_condition"}
        rows = rows.rename(columns=renamed)
        orders = {renamed.get(column, column): order for column, order in orders.items()}
        rows.insert(2, "condition", rows[condition])
        if condition in orders:
            orders["condition"] = orders[condition]

    for name in rows.columns:
        if name in _TEXT or not pd.api.types.is_numeric_dtype(rows[name]):
            rows[name] = as_factor(rows, name, orders.get(name), is_sorted=is_bids)
    _check_subjects(rows)
    files = [file for file in rows["file"] if file not in objects]
    found = objects | dict(zip(files, _paths(files, folder), strict=True))
    paths = [found[file] for file in rows["file"]]
    return StudyTable(rows, paths, companions, origin, condition, orders, of_trials, remarks)


def _checked_columns(rows: Any, formula: str | None) -> Any:
    if len(rows) > _MOST_RECORDINGS:
        raise ValueError(
            f"A study takes at most {_MOST_RECORDINGS:,} recordings, got {len(rows):,}."
        )
    predictors = re.findall(r"[\w.]+", str(formula or "").partition("~")[2])
    rows = _respelled(rows, [*_TEXT, *_COMPANIONS, *(n for n in predictors if n not in RESERVED)])
    if missing := [name for name in REQUIRED if name not in rows.columns]:
        raise ValueError(f"The table lacks the column {listing(map(repr, missing))}.")
    if rows.empty:
        raise ValueError("The table has a header, but lists no files.")
    if taken := [name for name in RESERVED if name in rows.columns]:
        raise ValueError(f"Rename the table's column {taken[0]!r}: the results use that name.")
    return rows


def _is_object(cell: Any) -> bool:
    return isinstance(cell, Recording) or any(
        kind.__name__ in ("BaseRaw", "BaseEpochs", "Evoked") for kind in type(cell).__mro__
    )


def _name(cell: Any, row: int) -> Any:
    """What the results call a cell of the column file."""
    import pandas as pd

    if _is_object(cell):
        return f"recording-{row + 1}"
    if not (isinstance(cell, os.PathLike) or pd.api.types.is_scalar(cell)):
        raise TypeError(
            "The table's column 'file' takes paths, Recordings, and MNE's Raw, Epochs and Evoked, "
            f"but holds a {type(cell).__name__}. Wrap it in finn.io.Recording(data, fs, names)."
        )
    return cell


def refuse_near_twins(column: str, levels: list[str]) -> None:
    """Refuse levels such as "Open" beside "open", a slip that would be modelled as two."""
    if twins := near_twins(levels):
        raise ValueError(
            f"The column {column!r} has both {twins[0]!r} and {twins[1]!r}, which differ only in "
            "case or spacing. Spell them alike, or tell them clearly apart."
        )


def _bids_rows(folder: Path) -> Any:
    if not any(folder.glob("sub-*")):
        raise ValueError(
            f"{folder} is no BIDS folder, as it has no folders named sub-01 and so on. List its "
            "recordings in a table with the columns file and subject, and give that table."
        )
    rows = read_bids(folder).dropna(axis="columns", how="all")
    root = folder.absolute()
    return rows.assign(file=[Path(os.path.relpath(file, root)).as_posix() for file in rows["file"]])


def _check_one_datatype(rows: Any) -> None:
    if len(kinds := sorted(set(rows["datatype"]))) > 1:
        raise ValueError(
            f"The folder holds {listing(kinds)} recordings. Choose one kind, as with "
            f"--where datatype={kinds[0]}."
        )


def as_factor(rows: Any, name: str, order: list[str] | None, *, is_sorted: bool) -> Any:
    import pandas as pd

    texts = cell_texts(rows[name])
    if name in _TEXT and None in texts:
        row = texts.index(None)
        cells = listing(rows.loc[row, [each for each in _TEXT if each in rows]].dropna())
        raise ValueError(f"Entry {row + 1} of the table ({cells}) has no {name}.")
    levels = list(dict.fromkeys(filter(None, texts)))
    if order is not None:
        levels = [level for level in dict.fromkeys(order) if level in levels]
    elif is_sorted:
        levels.sort(key=_natural)
    if name in _TEXT[1:]:
        refuse_near_twins(name, levels)
    return pd.Categorical(texts, levels)


def _natural(level: str) -> list[Any]:
    """A key for sorting, by which 5 comes before 10."""
    parts = _NUMBER.split(level)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def _check_subjects(rows: Any) -> None:
    spellings = defaultdict(list)
    for subject in rows["subject"].cat.categories:
        spellings[subject_key(subject)].append(subject)
    for first, second, *_ in (twins for twins in spellings.values() if len(twins) > 1):
        entries = [1 + int((rows["subject"] == each).argmax()) for each in (first, second)]
        raise ValueError(
            f"The subjects {first!r} (entry {entries[0]}) and {second!r} (entry {entries[1]}) "
            "would count as two people. If they are one, spell them alike: spreadsheets drop "
            "leading zeros. If they are two, tell them clearly apart."
        )


def _respelled(rows: Any, names: Sequence[str]) -> Any:
    """Give each column that is one of `names`, in another case or spacing, that name."""
    wanted = {spelling_key(name): name for name in names if name not in rows.columns}
    spellings = {
        column: wanted.get(spelling_key(column), column)
        for column in rows.columns
        if column not in names
    }
    rows = rows.rename(columns=spellings)
    if rows.columns.has_duplicates:
        repeated = rows.columns[rows.columns.duplicated()][0]
        raise ValueError(f"The table has more than one column named {repeated!r}.")
    return rows


def _paths(files: list[str], folder: Path) -> list[Path]:
    seen: dict[tuple[int, int], str] = {}
    paths = [_path(file, folder) for file in files]
    for file, path in zip(files, paths, strict=True):
        status = path.stat()
        # Some network drives give every file the number 0.
        identity = (status.st_dev, status.st_ino or hash(path.resolve()))
        if identity in seen:
            alias = "" if seen[identity] == file else f", the first time as {seen[identity]}"
            raise ValueError(f"The table lists the file {file} twice{alias}.")
        seen[identity] = file
    return paths


def _path(file: str, folder: Path) -> Path:
    """Find a file. The table may come from Windows, which minds neither case nor slashes."""
    relative = os.path.expanduser(file.replace("\\", "/"))  # noqa: PTH111 (Path's may raise)
    found = in_any_case(folder, relative)
    if found is None and PureWindowsPath(file).drive and not Path(file).drive:
        raise MissingFileError(
            f"The file {file} is on a Windows drive. Give its path relative to the table."
        )
    if found is not None and found.is_dir():  # as CTF's and EGI's recordings are
        return found
    return existing_file("each file in the table", found or folder / relative)
