"""In a study of one subject, what takes the place of subjects: files, or runs of epochs.

Neighbouring epochs are alike, so each is no independent evidence. Long runs of them nearly are.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finn.core.types import Array

FEWEST_UNITS = 3
# Runs that each hold all conditions cancel a slow drift, and so may be short. Others must be long.
_MIXED_RUNS, _PLAIN_RUNS = 12, 4


def has_one_subject(rows: Any) -> bool:
    return len(rows["subject"].cat.categories) == 1


def with_units(rows: Any, factors: Sequence[str]) -> Any:
    """The rows, with a lone subject's files or runs in the column `subject`.

    The rows of each file must be in the order of time.
    """
    import pandas as pd

    if not has_one_subject(rows):
        return rows
    files = pd.factorize(rows["file"])[0]
    levels = rows.groupby(["subject", *factors], observed=True).ngroup().to_numpy()
    if _fewest(files, levels) >= FEWEST_UNITS:
        return rows.assign(subject=rows["file"].astype("category").cat.remove_unused_categories())
    units = _mixed_runs(files, levels)
    is_mixed = np.bincount(np.unique(np.c_[units, levels], axis=0)[:, 0])[units] > levels.max()
    if not is_mixed.any() or _fewest(units[is_mixed], levels[is_mixed]) < FEWEST_UNITS:
        units = _plain_runs(files, levels)
    if _fewest(units, levels) < FEWEST_UNITS:
        raise ValueError(
            f"A study of one subject needs {FEWEST_UNITS} values in each condition. A measure that "
            "pools its epochs, as itc and spectrum do, gives one for each file, and so needs that "
            "many files."
        )
    names = [f"run {number + 1}" for number in range(units.max() + 1)]
    return rows.assign(subject=pd.Categorical.from_codes(units, names))


def units_in_words(rows: Any, epoch_noun: str) -> str:
    """For the methods, given the rows that `with_units` returned."""
    units = "recordings" if _are_files(rows) else f"runs of neighbouring {epoch_noun}s"
    count = rows["subject"].nunique()
    return f"As there was one subject, {count} {units} took the place of subjects in the test."


def doubt_about(rows: Any, factors: Sequence[str]) -> str:
    """What the test cannot tell, if no run holds two conditions; or else nothing."""
    n_cells = rows.groupby(["subject", *factors], observed=True).ngroups
    if not factors or _are_files(rows) or n_cells > rows["subject"].nunique():
        return ""
    return (
        "The conditions were recorded in few long stretches, so the result compares those "
        "recordings, with whatever else changed between them."
    )


def _are_files(rows: Any) -> bool:
    return bool(rows["subject"].astype(str).equals(rows["file"].astype(str)))


def _fewest(units: Array, levels: Array) -> int:
    """How many units the rarest level occurs in."""
    return int(np.bincount(np.unique(np.c_[levels, units], axis=0)[:, 0]).min())


def _blocks(files: Array, levels: Array) -> tuple[Array, Array]:
    """The first row and the length of each stretch of one level in one file."""
    starts = np.flatnonzero(np.diff(np.c_[files, levels], axis=0, prepend=-1).any(axis=1))
    return starts, np.diff(starts, append=len(files))


def _mixed_runs(files: Array, levels: Array) -> Array:
    """Cut in the middle of one level's blocks, so that a steady drift cancels within each run."""
    starts, lengths = _blocks(files, levels)
    if levels.any():
        of_first = levels[starts] == np.bincount(levels[starts]).argmax()
        cuts = (starts + lengths // 2)[of_first]
    else:
        cuts = np.arange(len(files))
    wanted = np.linspace(0, len(files), _MIXED_RUNS + 1)[1:-1]
    nearest = cuts[np.abs(cuts - wanted[:, None]).argmin(axis=1)]
    return _numbered(len(files), nearest, np.flatnonzero(np.diff(files)) + 1)


def _plain_runs(files: Array, levels: Array) -> Array:
    starts, lengths = _blocks(files, levels)
    parts = np.ceil(_PLAIN_RUNS / np.bincount(levels[starts])).astype(int)[levels[starts]]
    cuts = [
        start + length * np.arange(count) // count
        for start, length, count in zip(starts, lengths, parts, strict=True)
    ]
    return _numbered(len(files), *cuts)


def _numbered(n_rows: int, *cuts: Array) -> Array:
    """Each row's run, from 0, given the rows at which runs start."""
    return np.unique(np.concatenate([[0], *cuts])).searchsorted(np.arange(n_rows), "right") - 1
