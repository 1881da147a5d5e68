"""Saving a result whole, and opening it again."""

from dataclasses import replace
from pathlib import Path

from finn.core.files import as_path
from finn.core.types import PathLike
from finn.io import load, save
from finn.study._cube import IN_MEMORY_BYTES
from finn.study._result import values
from finn.study._result.result import StudyResult

RESULT_STORE, VALUE_STORE = "result.store", "values.store"
_FORMAT, _VERSION = "finn study result", 1


def save_result(result: StudyResult, folder: Path) -> None:
    """Write `RESULT_STORE`. Large arrays go into `VALUE_STORE` instead, which is read lazily."""
    tabulated = set(result.values["finn_measure" if "finn_measure" in result.values else "measure"])
    is_apart = tabulated != set(result.arrays) or len(result.values) > values.SPREADSHEET_ROWS
    courses = [own["course"] for own in result.arrays.values() if own["course"] is not None]
    is_apart |= any(course.nbytes > IN_MEMORY_BYTES for course in courses)
    if is_apart:
        save(result.arrays, folder / VALUE_STORE, progress=False)
    # A label stands in thousands of rows, and is stored once as a category.
    kept = _retyped(replace(result, arrays={} if is_apart else result.arrays), "str", "category")
    saved = {"format": _FORMAT, "version": _VERSION, "result": kept}
    save(saved, folder / RESULT_STORE, progress=False)


def _retyped(result: StudyResult, old: str, new: str) -> StudyResult:
    tables = {name: getattr(result, name) for name in ("effects", "reliability", "variants")}
    changed = {
        name: table.astype(dict.fromkeys(table.select_dtypes(old), new))
        for name, table in tables.items()
        if table is not None
    }
    return replace(result, **changed)


def load_result(folder: PathLike) -> StudyResult:
    """Open the result that a study saved. It needs neither the recordings nor the CSV files.

    Parameters
    ----------
    folder
        The study's `out`, or ``--out``.

    Returns
    -------
    StudyResult
        As `run_study` returned it. Large `arrays` stay on disk, and read what is indexed.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import pandas as pd
    >>> from finn.study import load_result, run_study
    >>> folder, rng = tempfile.mkdtemp(), np.random.default_rng(0)
    >>> table = pd.DataFrame({"subject": np.arange(12) // 2, "condition": ["off", "on"] * 6})
    >>> table["file"] = [f"{folder}/{row}.npy" for row in table.index]
    >>> for file in table["file"]:
    ...     np.save(file, rng.normal(0, 10, (4, 4000)))
    >>> options = {"fs": 100, "unit": "uV", "bands": "alpha", "measure": "power", "report": False}
    >>> result = run_study(table, out=f"{folder}/results", **options)
    >>> load_result(f"{folder}/results").effects.equals(result.effects)
    True
    """
    path = as_path("folder", folder)
    if not (path / RESULT_STORE).is_dir():
        advice = "Give the folder that was the study's --out."
        if (settings := path / "settings.json").is_file():
            advice = (
                f"Run the study again to save one: finn study --settings {settings} --out {path}"
            )
        raise ValueError(f"{path} holds no saved result ({RESULT_STORE}). {advice}")
    saved = load(path / RESULT_STORE)
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise ValueError(f"{path / RESULT_STORE} holds something else than a study's result.")
    if saved["version"] != _VERSION:
        raise ValueError(
            f"The result in {path} has version {saved['version']}, and needs a later finn."
        )
    result = _retyped(saved["result"], "category", "str")
    if result.arrays:
        return result
    arrays = load(path / VALUE_STORE, lazy=True)
    for own in arrays.values():
        own |= {n: a[...] for n, a in own.items() if 0 < getattr(a, "nbytes", 0) <= IN_MEMORY_BYTES}
    return replace(result, arrays=arrays)
