"""The columns that a formula uses, checked and coded for the engine."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.types import Array
from finn.statistics._formula import Formula, column_code, level_code


@dataclass(frozen=True)
class Design:
    formula: Formula
    columns: dict[str, Array]
    """By code. Factors hold the codes of their levels."""
    levels: dict[str, list[str]]
    """By the user's column name; the first is the reference."""
    complete: Array
    """The rows in which no column is missing."""

    def rows(self, mask: Array) -> dict[str, Array]:
        return {code: column[mask] for code, column in self.columns.items()}

    def decode(self, coded: str) -> str:
        return self.formula.decode(coded, self.levels)


def build_design(
    table: Any, formula: Formula, needed: Collection[str], factors: Collection[str] | None
) -> Design:
    """Code the `needed` columns of a DataFrame or a dict of arrays."""
    import pandas as pd

    frame = _as_frame(table)
    declared = [factors] if isinstance(factors, str) else list(factors or ())
    for name in (*needed, *declared):
        if name not in frame.columns:
            hint = suggestion(name, map(str, frame.columns))
            raise ValueError(
                f"The table has no column {name!r}; it has {listing(frame.columns, 12)}.{hint}"
            )

    columns, levels = {}, {}
    complete = frame[list(needed)].notna().all(axis=1).to_numpy()
    for name in needed:
        series, code = frame[name].infer_objects(), column_code(formula.columns.index(name))
        is_response = name in formula.columns_in(formula.response)
        is_number = pd.api.types.is_numeric_dtype(series)
        is_factor = not is_number or pd.api.types.is_bool_dtype(series)
        if is_response and not is_number:
            raise TypeError(f"The response {name!r} must hold numbers, got dtype {series.dtype}.")
        if not is_response and (is_factor or name in declared or name in formula.groups):
            categories = pd.Categorical(series.where(complete)).remove_unused_categories()
            levels[name] = [_level_name(level) for level in categories.categories]
            columns[code] = np.array([level_code(index) for index in categories.codes], object)
        else:
            columns[code] = series.to_numpy(dtype=float, na_value=np.nan)
            if np.isinf(columns[code]).any():
                raise ValueError(f"The column {name!r} holds infinity; use NaN for missing values.")
    return Design(formula, columns, levels, complete)


def _as_frame(table: Any) -> Any:
    import pandas as pd

    if isinstance(table, Mapping):
        lengths = {name: np.size(column) for name, column in table.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The table's columns must be equally long, got {lengths}.")
        # By position: Series with different indexes would otherwise be aligned.
        table = pd.DataFrame({name: getattr(item, "array", item) for name, item in table.items()})
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"table must be a DataFrame or a dict of arrays, got {type(table).__name__}."
        )
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has more than one column named {repeated!r}.")
    return table


def _level_name(level: Any) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
