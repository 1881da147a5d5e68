"""Writing a study's files."""

import json
import os
import re
from pathlib import Path
from typing import Any

from finn.core.files import staged, writable_folder
from finn.core.types import PathLike
from finn.study._figure import draw_maps
from finn.study._model import Fits
from finn.study._plan import Plan
from finn.study._report import render_report
from finn.study._result import StudyResult

_FILES = ("effects.csv", "values.csv", "settings.json", "topoplot.png", "report.html")
_STARTS_A_FORMULA = re.compile(r"[=@\t\r]|[-+](?!\d+(\.\d+)?$)")


def checked_folder(out: PathLike, table: Any) -> Path:
    folder = writable_folder("out", out)
    source = Path(table).expanduser().resolve() if isinstance(table, str | os.PathLike) else None
    for path in (folder / name for name in _FILES):
        if path.resolve() == source:
            raise ValueError(f"The results would replace the table, {path}; choose another out.")
        if path.is_dir():
            raise ValueError(f"Cannot write {path}: a folder of that name is in the way.")
    return folder


def write_results(folder: Path, result: StudyResult, plan: Plan, fits: Fits) -> None:
    picture = draw_maps(fits, plan)
    contents = (
        _csv(result.effects),
        _csv(result.values),
        (json.dumps(result.settings, indent=2, ensure_ascii=False) + "\n").encode(),
        picture,
        render_report(result, plan, fits, picture).encode(),
    )
    with staged(folder) as scratch:
        for name, content in zip(_FILES, contents, strict=True):
            (scratch / name).write_bytes(content)


def _csv(table: Any) -> bytes:
    texts = table.select_dtypes(exclude=["number", "bool"]).columns
    safe = table.assign(**{name: table[name].map(_as_text, na_action="ignore") for name in texts})
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")).encode()


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if _STARTS_A_FORMULA.match(cell) else cell
