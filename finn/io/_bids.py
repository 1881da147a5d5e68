"""BIDS folders: the recordings that they hold, and which sidecar files belong to each."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from finn.core.errors import MissingFileError, listing, warn
from finn.core.files import as_path, in_any_case
from finn.core.tables.delimited import Delimited
from finn.core.tables.numbers import number
from finn.core.tables.read import as_frame, open_table
from finn.core.text import spelling_key
from finn.core.types import Array, PathLike

if TYPE_CHECKING:
    import pandas as pd

DATATYPES = ("eeg", "ieeg", "meg", "emg")
# Where one recording is there in several formats, the first of these is listed.
_EXTENSIONS = (
    *(".vhdr", ".fif", ".fif.gz", ".bdf", ".edf", ".set", ".nwb"),
    *(".ds", ".con", ".sqd", ".kdf", ".raw", ".mff", ".mefd", ""),
)
_COLUMNS = {
    "sub": "subject",
    "ses": "session",
    "task": "task",
    "run": "run",
    "acq": "acquisition",
    "proc": "processing",
    "desc": "description",
}
# BIDS puts onset and duration first.
_COMMA_IN_TIMES = re.compile(r"[\r\n](?:[-\d.]+\t)?-?\d*,\d")
_ALWAYS = ("file", "subject", "session", "task", "run")


class BidsName(NamedTuple):
    """The parts of a name: ``sub-01_eeg.edf`` has one entity, a suffix and an extension."""

    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "BidsName | None":
        match = re.fullmatch(
            r"((?:[a-z]+-[^_]+_)*)([a-z]+)(\.[a-z\d.]+)?", path.name, re.IGNORECASE
        )
        if not match:
            return None
        pairs = (pair.split("-", 1) for pair in match[1].split("_")[:-1])
        entities = {key.lower(): value for key, value in pairs}
        return cls(entities, match[2].lower(), (match[3] or "").lower())


def read_bids(folder: PathLike) -> "pd.DataFrame":
    """List the EEG, iEEG, MEG and EMG recordings of a BIDS folder.

    Derivatives, source data and empty-room recordings are left out, and a FIF file in several
    parts is listed once. No recording is opened, and nothing is written.

    Parameters
    ----------
    folder
        The top of the data set, which holds the ``sub-...`` folders.

    Returns
    -------
    DataFrame
        One row for each recording. `file` is a path for `read_recording`, which applies the
        sidecars. `subject`, `session`, `task`, `run` and any other entities are text without their
        prefix, such as ``"01"``. Then follow `datatype`, and the columns of ``participants.tsv``
        and of each ``sessions.tsv`` and ``scans.tsv``, in which "n/a" is missing.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from finn.io import Recording, read_bids, write_recording
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> path = folder / "sub-01" / "eeg" / "sub-01_task-rest_eeg.vhdr"
    >>> write_recording(Recording(np.zeros((1, 250)), 250, ["Cz"]), path)
    >>> _ = (folder / "participants.tsv").write_text("participant_id\\tage\\nsub-01\\t29\\n")
    >>> read_bids(folder)[["subject", "task", "age"]]
      subject  task  age
    0      01  rest   29
    """
    import pandas as pd

    root = as_path("folder", folder).absolute()
    if not root.exists():
        raise MissingFileError(f"The folder {root} does not exist.")
    if not root.is_dir():
        raise ValueError(f"{root} is a file, but folder must be the top of a BIDS data set.")
    found = _recordings(root)
    if not found:
        raise ValueError(
            f"{root} holds no recording with a BIDS name, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.vhdr. Name the folder that holds the sub-... folders."
        )
    rows = [
        {"file": str(path)} | {_COLUMNS.get(key, key): value for key, value in _entities(name)}
        for path, name in found
    ]
    columns = dict.fromkeys([*_ALWAYS, *(column for row in rows for column in row)])
    table = pd.DataFrame(rows, columns=list(columns)).astype("str")
    table["datatype"] = [name.suffix for _, name in found]
    if participants := in_any_case(root, "participants.tsv"):
        about = _rows_about(participants, "participant", table["subject"].tolist())
        table = _joined(table, pd.DataFrame(about), "participant")
    table = _joined(table, pd.DataFrame(_sessions(root, found)), "session")
    return _joined(table, pd.DataFrame(_scans([path for path, _ in found])), "scan")


def _recordings(root: Path) -> list[tuple[Path, BidsName]]:
    versions = defaultdict(list)
    for subject in _folders(root, "sub-"):
        for session in (subject, *_folders(subject, "ses-")):
            folders = (each for each in _folders(session, "") if each.name.lower() in DATATYPES)
            for path in (path for folder in folders for path in folder.iterdir()):
                if (name := BidsName.of(path)) and _is_recording(name):
                    versions[path.parent, name.suffix, *_entities(name)].append((path, name))
    for files in versions.values():
        files.sort(key=lambda file: (_EXTENSIONS.index(file[1].extension), _natural(file[0])))
    if twice := [
        f[0][0].name for f in versions.values() if f[0][1].extension != f[-1][1].extension
    ]:
        warn(f"Recordings that are there in several formats are listed once: {listing(twice, 3)}.")
    return sorted((files[0] for files in versions.values()), key=lambda file: _natural(file[0]))


def _entities(name: BidsName) -> list[tuple[str, str]]:
    """The entities that tell recordings apart. "split" does not for FIF, which links its parts."""
    is_fif = name.extension.startswith(".fif")
    return [pair for pair in name.entities.items() if not (is_fif and pair[0] == "split")]


def _folders(parent: Path, prefix: str) -> list[Path]:
    return [p for p in parent.iterdir() if p.name.lower().startswith(prefix) and p.is_dir()]


def _is_recording(name: BidsName) -> bool:
    entities = {key: value.lower() for key, value in name.entities.items()}
    is_of_the_room = name.suffix == "meg" and (
        entities.get("task") in ("noise", "emptyroom")
        or entities.get("acq") in ("crosstalk", "calibration")
    )
    return (
        name.suffix in DATATYPES
        and name.extension in _EXTENSIONS
        and entities.get("sub", "emptyroom") != "emptyroom"
        and not is_of_the_room
    )


def _natural(path: Path) -> list[str]:
    """A key for sorting paths, by which run-2 comes before run-10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(12), part) for part in path.parts]


def _label_key(label: str) -> str:
    """A key for matching labels, whatever their case and leading zeros."""
    return label.lstrip("0") if label.isdigit() else label.casefold()


def sidecar_table(file: Path, key: str, text: Collection[str]) -> "pd.DataFrame":
    """A sidecar's table, with the columns `key` (required) and `text` in any spelling.

    A cell that says "n/a" is missing. In a table of events, whose key is "onset", a row is one
    line, and "3,10" is a list unless the times have decimal commas.
    """
    spellings = {name.replace("_", ""): name for name in (key, *text)}
    known, as_text = [key, key.replace("_", ""), *text], [*text, *spellings.keys() - {"onset"}]
    opened, has_lists = open_table(file, [*known, "duration"]), False
    if key == "onset" and isinstance(opened, Delimited) and opened.delimiter == "\t":
        opened = opened.with_plain_quotes()
        has_lists = "," in opened.text and not _COMMA_IN_TIMES.search(opened.text)
    try:
        table = as_frame(opened, known, [key], as_text, commas_are_text=has_lists)
    except ValueError as error:
        try:
            table = as_frame(opened, known, [key.replace("_", "")], as_text)  # "Participant ID"
        except ValueError:
            raise error from None
    table = table.rename(columns=lambda n: spellings.get(spelling_key(n).replace("_", ""), n))
    return without_na(table.loc[:, ~table.columns.duplicated()])


def without_na(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its cells that say "n/a" made missing."""
    for name in table.select_dtypes(exclude="number"):
        codes, words = table[name].factorize()
        tidy = [math.nan if w.lower() == "n/a" else unicodedata.normalize("NFC", w) for w in words]
        table[name] = np.array([*tidy, math.nan], object)[codes]
        table[name] = table[name].astype(float if table[name].isna().all() else "str")
    return table


def numbers_in(table: "pd.DataFrame", column: str, file: Path) -> Array:
    """A column's numbers, with NaN where a cell or the whole column is missing."""
    cells = table[column].to_numpy() if column in table else np.full(len(table), np.nan)
    values = cells.astype(float) if cells.dtype.kind in "if" else np.full(len(cells), np.nan)
    for row, cell in enumerate(cells if cells.dtype == object else ()):
        try:
            values[row] = number(cell) if isinstance(cell, str) else cell
        except ValueError:
            raise ValueError(f"the {column} {cell!r} in {file.name} is not a number") from None
    return np.where(np.isfinite(values), values, np.nan)


def _rows_about(file: Path, what: str, labels: list[str]) -> list[dict[str, Any]]:
    """The row of participants.tsv or sessions.tsv for each label, empty if there is none."""
    column = f"{what}_id"
    listed = defaultdict(list)
    for row in sidecar_table(file, column, [column]).dropna(subset=column).to_dict("records"):
        listed[re.sub(r"^(sub|ses)-", "", row.pop(column), flags=re.IGNORECASE)].append(row)
    found: dict[str, dict[str, Any]] = {}
    at_odds = []
    for label in dict.fromkeys(labels):
        alike = (known for known in listed if known not in labels)
        rows = listed.get(label) or [
            row
            for known in alike
            if _label_key(known) == _label_key(label)
            for row in listed[known]
        ]
        if rows:
            agreed = [name for name in rows[0] if len({repr(row[name]) for row in rows}) == 1]
            found[label] = dict.fromkeys(rows[0], math.nan) | {n: rows[0][n] for n in agreed}
            at_odds += [label] * (len(agreed) < len(rows[0]))
    if absent := [label for label in dict.fromkeys(labels) if label not in found]:
        warn(f"{file.name} has no row for the {what} {listing(absent)}, whose values are missing.")
    if at_odds:
        warn(
            f"{file.name} has several rows for the {what} {listing(at_odds)}. The values in which "
            "they differ are missing."
        )
    return [found.get(label, {}) for label in labels]


def _sessions(root: Path, found: list[tuple[Path, BidsName]]) -> list[dict[str, Any]]:
    by_subject: dict[str, dict[int, str]] = defaultdict(dict)
    for index, (path, name) in enumerate(found):
        if "ses" in name.entities:
            by_subject[path.relative_to(root).parts[0]][index] = name.entities["ses"]
    rows: dict[int, dict[str, Any]] = {}
    for subject, labels in by_subject.items():
        if file := in_any_case(root / subject, f"{subject}_sessions.tsv"):
            rows |= zip(labels, _rows_about(file, "session", list(labels.values())), strict=True)
    return [rows.get(index, {}) for index in range(len(found))]


def _scans(paths: list[Path]) -> list[dict[str, Any]]:
    """For each recording, its row of the ``scans.tsv`` above its folder, if there is one."""
    rows = {}
    for folder in dict.fromkeys(path.parent.parent for path in paths):
        for file, name in _named_files(folder):
            if (name.suffix, name.extension) == ("scans", ".tsv"):
                table = sidecar_table(file, "filename", ["filename"]).dropna(subset="filename")
                for row in table.to_dict("records"):
                    rows[folder, _scan_key(row.pop("filename"))] = row
    return [rows.get((path.parent.parent, _scan_key(path.name)), {}) for path in paths]


def _scan_key(name: str) -> str:
    """A file's name without its extension, as the table may list another file of the same set."""
    return PureWindowsPath(name).name.partition(".")[0].casefold()


def _joined(table: "pd.DataFrame", more: "pd.DataFrame", owner: str) -> "pd.DataFrame":
    return table.join(more.rename(columns=lambda c: f"{owner}_{c}" if c in table else c))


class Inheritance:
    """The sidecars of one recording, by BIDS's inheritance principle.

    A sidecar applies if it lies in the recording's folder or above, and has no entity that the
    recording lacks or has otherwise.
    """

    def __init__(self, recording: Path, name: BidsName) -> None:
        self._entities = {key: _label_key(value) for key, value in name.entities.items()}
        parents = list(recording.parents)
        subject = next((p for p in parents[:3] if p.name.lower().startswith("sub-")), None)
        folders = parents[: parents.index(subject) + 2] if subject else parents[:1]
        self._candidates = [
            (path, own)
            for folder in reversed(folders)
            for path, own in sorted(_named_files(folder), key=lambda file: len(file[1].entities))
            if subject or own.entities  # outside a data set, a plain events.tsv may be anyone's
        ]

    def files(self, suffix: str, extension: str, free: str = "") -> list[tuple[Path, BidsName]]:
        """The sidecars that apply, the most general first. The entity `free` may have any value."""
        return [
            (path, name)
            for path, name in self._candidates
            if (name.suffix, name.extension) == (suffix, extension)
            and all(
                key == free or self._entities.get(key) == _label_key(value)
                for key, value in name.entities.items()
            )
        ]


def _named_files(folder: Path) -> Iterator[tuple[Path, BidsName]]:
    """The folder's sidecars with their parsed names, but not empty ones."""
    for path in sorted(folder.iterdir()):
        name = BidsName.of(path) if path.suffix.lower() in (".tsv", ".json") else None
        if name and not (path.is_file() and path.stat().st_size == 0):
            yield path, name
