"""Each subject's means in one row, as JASP and SPSS take repeated measures."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from finn.study._result.means import Points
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
    within = _within_factors(design, varies)
    constant = [name for name in varies.index[~varies] if name != "file"]
    people = cases.drop_duplicates("subject").set_index("subject")[constant]

    first = next(iter(result.arrays))
    rows = result.arrays[first]["rows"].assign(
        **result.findings["measures"][first]["trial_columns"]
    )
    scores = [name for name in varies.index[varies] if cases[name].dtype.kind in "fiu"]
    scores += design["trial_covariates"]
    people = pd.concat([people, *(_score(name, rows, within) for name in scores)], axis=1)

    room, tables = _SPREADSHEET_COLUMNS - 1 - people.shape[1], {}
    sizes = {name: np.prod(each["values"].shape[1:]) for name, each in result.arrays.items()}
    for name in sorted(sizes, key=sizes.__getitem__):
        rows = result.arrays[name]["rows"]
        width = sizes[name] * (len(rows[within].drop_duplicates()) if within else 1)
        if width <= room:
            tables[name], room = _means(name, result.arrays[name], within), room - width
    if not tables:
        return None
    means = pd.concat([tables[name] for name in sizes if name in tables], axis=1).dropna(how="all")
    table = pd.concat([people.loc[means.index], means], axis=1)
    table = table.reset_index(names="subject", allow_duplicates=True)
    return table.set_axis(list(_variable_names(table.columns)), axis=1)


def _within_factors(design: Mapping[str, Any], varies: Any) -> list[str]:
    """The factors whose levels get columns of their own, given what `varies` within subjects."""
    cases, factors = design["cases"], list(design["factors"])
    # A factor that only the trials have is not among the cases.
    of_cases = [name for name in factors if name in cases]
    within = [name for name in factors if varies.get(name, True)]
    if not varies.get("condition", False):
        return within
    # The condition needs no place of its own where the factors tell it.
    is_told = of_cases and _is_constant(cases, "condition", of_cases)
    return within if is_told else ["condition", *within]


def _is_constant(rows: Any, name: str, keys: list[str]) -> bool:
    return bool(rows.groupby(keys, observed=True)[name].nunique().max() <= 1)


def _score(name: str, rows: Any, within: list[str]) -> Any:
    """A numeric column's means, as subjects by the levels of the factors that it varies with."""
    for factor in reversed(within):
        others = [each for each in within if each != factor]
        if _is_constant(rows, name, ["subject", *others]):
            within = others
    return _wide(rows.groupby(["subject", *within], observed=True)[name].mean().to_frame(0), [name])


def _means(measure: str, arrays: Mapping[str, Any], within: list[str]) -> Any:
    """The means of the modelled values, as subjects by cells and levels."""
    import pandas as pd

    points = Points.of(arrays["rows"], within)
    means = points.means(arrays["values"]).reshape(len(points.rows), -1)
    index = points.rows.set_index(["subject", *within]).index
    return _wide(pd.DataFrame(means, index), list(_cell_names(measure, arrays)))


def _wide(means: Any, names: list[str]) -> Any:
    """A row for each subject, and a column NAME_LEVEL for each name and level that has values.

    `means` is indexed by the subject and the levels, and its columns are indices into `names`.
    """
    within = means.index.names[1:]
    means = means.unstack(within).sort_index(axis=1) if within else means
    keys = means.columns if within else zip(means.columns)
    means.columns = ["_".join(map(str, [names[index], *levels])) for index, *levels in keys]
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
    """The labels as names that SPSS takes: a letter first, no signs, and unique in any case."""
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
