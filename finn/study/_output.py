"""Writing a study's files."""

import codecs
import json
import os
import shutil
from pathlib import Path
from typing import Any

from finn.core.files import held_folder, staged, writable_folder
from finn.core.text import write_table
from finn.core.types import PathLike
from finn.study._report import FIGURES, PAGE, PICTURE, write_report
from finn.study._result import (
    RESULT_STORE,
    VALUE_STORE,
    StudyResult,
    load_result,
    save_result,
    subject_table,
)

POWER = "power.csv"
# Not every study writes these, so a file of that name may be the user's.
_OPTIONAL = ("subjects.csv", "reliability.csv", "variants.csv", POWER)
_FILES = ("effects.csv", "values.csv", "epochs.csv", *_OPTIONAL, "settings.json", PICTURE, PAGE)
_FOLDERS = (RESULT_STORE, VALUE_STORE, FIGURES)


def checked_folder(out: PathLike, source: Any) -> Path:
    """The results' folder, unless writing there would replace or spoil a file of the user's."""
    folder = writable_folder("out", out)
    origin = Path(source).expanduser().resolve() if isinstance(source, str | os.PathLike) else None
    place = folder.resolve()
    if origin and place.is_relative_to(origin) and not place.is_relative_to(origin / "derivatives"):
        raise ValueError(
            f"Nothing is written into a BIDS folder, and {folder} lies in {source}. Choose an out "
            f"beside it, or in {Path(source) / 'derivatives'}."
        )
    for path in (folder / name for name in (*_FILES, *_FOLDERS)):
        if origin is not None and origin.is_relative_to(path.resolve()):
            raise ValueError(f"The results would replace the table, {path}; choose another out.")
        if path.exists() and path.is_dir() != (path.name in _FOLDERS):
            kind = "folder" if path.is_dir() else "file"
            raise ValueError(f"Cannot write {path}: a {kind} of that name is in the way.")
        if path.name in _OPTIONAL and path.exists() and not _is_finns(path):
            raise ValueError(
                f"The results would replace {path}, which is not finn's; choose another out."
            )
    return folder


def _is_finns(table: Path) -> bool:
    """Whether finn wrote this table: it lies beside a saved result, and starts as finn's does."""
    with table.open("rb") as file:
        first = file.read(20).removeprefix(codecs.BOM_UTF8)
    is_alike = first.startswith((b"measure,", b"channel,effect,"))
    return table.with_name(RESULT_STORE).exists() and (is_alike or table.name == "subjects.csv")


def write_results(folder: Path, result: StudyResult, *, report: bool) -> None:
    """Write all files of a study. An earlier run's are replaced or removed once all are ready."""
    with staged(folder) as scratch:
        tables = {n: getattr(result, n) for n in ("effects", "values", "reliability", "variants")}
        tables |= {"epochs": result.epoch_table, "subjects": subject_table(result)}
        for name, table in tables.items():
            if table is not None:
                write_table(table, scratch / f"{name}.csv")
        text = json.dumps(result.settings, indent=2, ensure_ascii=False) + "\n"
        (scratch / "settings.json").write_bytes(text.encode())
        save_result(result, scratch)
        if report:
            write_report(scratch, result)
        stale = [folder / name for name in (*_FILES, *_FOLDERS) if not (scratch / name).exists()]
    for path in stale:
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)


def redraw_report(results: PathLike) -> StudyResult:
    """Write the report of the result that is saved in a folder, and return that result."""
    result = load_result(results)
    folder = checked_folder(results, None)
    with held_folder(folder), staged(folder) as scratch:
        write_report(scratch, result)
    return result


def write_power(results: PathLike, table: Any) -> None:
    folder = checked_folder(results, None)
    with held_folder(folder), staged(folder) as scratch:
        write_table(table, scratch / POWER)
