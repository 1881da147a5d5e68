"""In a study of one subject, what takes the place of subjects: files, or runs of epochs.

Neighbouring epochs are alike, so each is no independent evidence. Long runs of them nearly are.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._inputs import FEWEST_SUBJECTS

# Runs that each hold all conditions cancel a slow drift, and so may be short. Others must be long.
_MIXED_RUNS, _PLAIN_RUNS = 12, 4


def has_one_subject(rows: Any) -> bool:
    return len(rows["subject"].cat.categories) == 1


def unit_noun(rows: Any) -> str:
    """What the test takes for independent, given rows with the real subjects."""
    return "run" if has_one_subject(rows) else "subject"


def with_units(rows: Any, factors: Sequence[str]) -> Any:
    """The rows, with a lone subject's files or runs in the column `subject`.

    The rows of each file must be in the order of time.
    """
    import pandas as pd

    if not has_one_subject(rows):
        return rows
    files = pd.factorize(rows["file"])[0]
    cells = rows.groupby(["subject", *factors], observed=True).ngroup().to_numpy()
    if _fewest(files, cells) >= FEWEST_SUBJECTS:
        return rows.assign(subject=rows["file"].astype("category").cat.remove_unused_categories())
    # If runs cannot hold all cells, the factor that changes least often sets their length.
    each = [pd.factorize(rows[name])[0] for name in factors] or [cells]
    slowest = min(each, key=lambda levels: len(_blocks(files, levels)[0]))
    mixed = (_mixed_runs(files, levels) for levels in (cells, slowest))
    units = next((own for own in mixed if own is not None), _plain_runs(files, slowest))
    if _fewest(units, cells) < FEWEST_SUBJECTS:
        raise ValueError(
            f"A study of one subject needs each condition in {FEWEST_SUBJECTS} files, or in as "
            "many separate stretches of time. A file of averages gives only one value, and so does "
            "a measure that pools its epochs, such as itc, spectrum or connectivity around events."
        )
    names = [f"run {number + 1}" for number in range(units.max() + 1)]
    return rows.assign(subject=pd.Categorical.from_codes(units, names))


def units_in_words(rows: Any, epoch_noun: str) -> str:
    """For the methods, given the rows that `with_units` returned."""
    units = "recordings" if _are_files(rows) else f"runs of neighbouring {epoch_noun}s"
    count = rows["subject"].nunique()
    return f"As there was one subject, {count} {units} took the place of subjects in the test."


def doubt_about(rows: Any, factors: Sequence[str]) -> str:
    """What the test cannot tell, if no run holds two levels of some factor; or else nothing."""
    runs = rows.groupby("subject", observed=True)
    if _are_files(rows) or all(runs[name].nunique().max() > 1 for name in factors):
        return ""
    return (
        "The conditions were recorded in few long stretches, so the result compares those "
        "recordings, with whatever else changed between them."
    )


def _are_files(rows: Any) -> bool:
    return bool(rows["subject"].astype(str).equals(rows["file"].astype(str)))


def _fewest(units: Array, levels: Array) -> int:
    """How many units the rarest level occurs in."""
    return int(_n_distinct(units, within=levels).min())


def _n_distinct(codes: Array, *, within: Array) -> Array:
    return np.bincount(np.unique(np.c_[within, codes], axis=0)[:, 0])


def _joins(files: Array) -> Array:
    """The rows at which another file starts."""
    return np.flatnonzero(np.diff(files)) + 1


def _blocks(files: Array, levels: Array) -> tuple[Array, Array]:
    """The first row and the length of each stretch of one level in one file."""
    starts = np.flatnonzero(np.diff(np.c_[files, levels], axis=0, prepend=-1).any(axis=1))
    return starts, np.diff(starts, append=len(files))


def _mixed_runs(files: Array, levels: Array) -> Array | None:
    """As many runs as can each hold all levels, or None if those are too few.

    They are cut in the middle of one level's blocks, so that a steady drift cancels within each.
    That can leave half a block by itself at a file's end.
    """
    starts, lengths = _blocks(files, levels)
    is_cut = levels[starts] == np.bincount(levels[starts]).argmax()
    cuts = (starts + lengths // 2)[is_cut] if levels.any() else np.arange(len(files))
    joins = _joins(files)
    for count in range(_MIXED_RUNS, FEWEST_SUBJECTS - 1, -1):
        wanted = np.linspace(0, len(files), count + 1)[1:-1]
        units = _numbered(len(files), cuts[np.abs(cuts - wanted[:, None]).argmin(axis=1)], joins)
        n_levels = _n_distinct(levels, within=units)
        is_whole = n_levels > levels.max()
        is_end = np.isin(np.arange(len(n_levels)), units[[0, *joins, *joins - 1, -1]])
        if is_whole.sum() >= FEWEST_SUBJECTS and (is_whole | (is_end & (n_levels == 1))).all():
            return units
    return None


def _plain_runs(files: Array, levels: Array) -> Array:
    """Parts of each block; or, where that would give short ones, equal parts of all the rows."""
    starts, lengths = _blocks(files, levels)
    n_blocks = np.bincount(levels[starts])
    if n_blocks.max() > 2 * _PLAIN_RUNS:
        equal = len(files) * np.arange(2 * _PLAIN_RUNS) // (2 * _PLAIN_RUNS)
        return _numbered(len(files), equal, _joins(files))
    parts = np.ceil(_PLAIN_RUNS / n_blocks).astype(int)[levels[starts]]
    cuts = [
        start + length * np.arange(count) // count
        for start, length, count in zip(starts, lengths, parts, strict=True)
    ]
    return _numbered(len(files), *cuts)


def _numbered(n_rows: int, *cuts: Array) -> Array:
    """Each row's run, from 0, given the rows at which runs start."""
    return np.unique(np.concatenate([[0], *cuts])).searchsorted(np.arange(n_rows), "right") - 1
