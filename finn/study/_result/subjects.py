"""Each subject's means in one row, as JASP and SPSS take repeated measures."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from finn.core.memory import release_pages
from finn.core.threads import spans
from finn.core.types import Array
from finn.study._cube import VALUES_AT_ONCE
from finn.study._result.result import StudyResult

_SPREADSHEET_COLUMNS = 2**14
_LONGEST_NAME = 58  # bytes; SPSS takes 64, and a number may be added
_SPSS_WORDS = "all and by eq ge gt le lt ne not or to with"


def subject_table(result: StudyResult) -> Any:
    """A DataFrame of as many measures as a spreadsheet holds, the smallest first; or None."""
    import pandas as pd

    design = result.findings["design"]
    cases = design["cases"]
    varies = cases.groupby("subject", observed=True).nunique(dropna=False).max() > 1
    factors = list(design["factors"])
    # The condition needs no place of its own where the factors tell it.
    is_told = "condition" in cases and any(name in cases for name in factors)
    if is_told:
        levels = cases.groupby([name for name in factors if name in cases], observed=True)
        is_told = levels["condition"].nunique().max() == 1
    named = factors if is_told else ["condition", *factors]
    # A factor that only the trials have is not among the cases.
    within = [name for name in named if varies.get(name, name in design["factors"])]
    own = [name for name in varies.index[~varies] if name != "file"]
    people = cases.drop_duplicates("subject").set_index("subject")[own]

    room, tables = _SPREADSHEET_COLUMNS - 1 - len(own), {}
    sizes = {name: np.prod(each["values"].shape[1:]) for name, each in result.arrays.items()}
    for name in sorted(sizes, key=sizes.__getitem__):
        rows = result.arrays[name]["rows"]
        width = sizes[name] * max(1, len(rows[within].drop_duplicates()) * bool(within))
        if width <= room:
            tables[name], room = _means(name, result.arrays[name], within), room - width
    if not tables:
        return None
    means = pd.concat([tables[name] for name in sizes if name in tables], axis=1).dropna(how="all")
    table = pd.concat([people.loc[means.index], means], axis=1)
    table = table.reset_index(names="subject", allow_duplicates=True)
    return table.set_axis(list(_variable_names(table.columns)), axis=1)


def _means(measure: str, arrays: Mapping[str, Any], within: list[str]) -> Any:
    """The mean of the modelled values, as subjects by (cells and levels) that have any."""
    import pandas as pd

    rows, values, cells = arrays["rows"], arrays["values"], list(_cell_names(measure, arrays))
    groups = rows.groupby(["subject", *within], observed=True)
    members = groups.ngroup().to_numpy()
    sums, counts = np.zeros((2, groups.ngroups, len(cells)))
    for span in spans(len(rows), VALUES_AT_ONCE // len(cells)):
        own: Array = np.reshape(values[span], (-1, len(cells)))
        for group in np.unique(members[span][members[span] >= 0]):
            chosen = own[members[span] == group]
            sums[group] += np.nansum(chosen, axis=0)
            counts[group] += np.isfinite(chosen).sum(axis=0)
        release_pages(values)
    means = pd.DataFrame(sums / np.where(counts > 0, counts, np.nan), groups.size().index)
    means = means.unstack(within).sort_index(axis=1) if within else means
    keys = means.columns if within else zip(means.columns)
    means.columns = ["_".join(map(str, [cells[cell], *levels])) for cell, *levels in keys]
    return means.dropna(axis=1, how="all")


def _cell_names(measure: str, arrays: Mapping[str, Any]) -> Iterator[str]:
    freqs, times, rows = arrays["freq"], arrays["time"], arrays["band"]
    if freqs is not None:
        rows = [f"{freq:g}Hz" for freq in freqs]
    moments = arrays["time_window"] or [None]
    if times is not None:
        moments = [f"{1000 * time:g}ms".replace("-", "minus") for time in times]
    for place in zip(arrays["channel"], arrays["partner"], strict=True):
        for row in rows:
            for moment in moments:
                yield "_".join(filter(None, [measure, *place, row, moment]))


def _variable_names(labels: Iterable[Any]) -> Iterator[str]:
    """SPSS wants a letter first, no spaces or signs, and names that differ by more than case."""
    uses: Counter[str] = Counter()
    for label in labels:
        name = re.sub(r"[^\w.]+", "_", str(label)).strip("_.")
        if not name[:1].isalpha() or name.lower() in _SPSS_WORDS.split():
            name = f"v_{name}"
        name = stem = name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip("_.")
        while uses[name.lower()]:
            uses[stem.lower()] += 1
            name = f"{stem}_{uses[stem.lower()]}"
        uses[name.lower()] += 1
        yield name
