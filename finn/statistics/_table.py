"""The user's table, read as numbers and as factors."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from finn.core.errors import listing, suggestion
from finn.core.types import Array
from finn.statistics._formula import TRANSFORMS, Node, normalised

_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_OWN_TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "": np.positive,
    "I": np.positive,
    "scale": lambda values: (values - values.mean()) / values.std(ddof=1),
}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
# A column with up to this many distinct numbers may well hold the codes of conditions.
_MOST_CODES = 8


class Table:
    """The rows of a DataFrame or a dict of arrays in which every `needed` column has a value."""

    def __init__(self, table: Any, needed: Collection[str], factors: Collection[str] | None):
        frame = _as_frame(table)
        declared = [factors] if isinstance(factors, str) else factors
        self._factors = [] if declared is None else [normalised(name) for name in declared]
        names = list(frame.columns)
        for name in (*needed, *self._factors):
            if name not in names:
                raise ValueError(
                    f"The table has no column {name!r}; it has {listing(names, 12)}."
                    f"{suggestion(name, names)}"
                )
            if names.count(name) > 1:
                raise ValueError(f"The table has more than one column named {name!r}.")
        frame = frame[list(dict.fromkeys(needed))]
        self.complete: Array = frame.notna().all(axis=1).to_numpy()
        if not self.complete.any():
            raise ValueError(
                "The table has no row in which all of the model's columns have values."
            )
        self._frame = frame[self.complete].infer_objects()

    def __len__(self) -> int:
        return len(self._frame)

    def is_factor(self, name: str) -> bool:
        return name in self._factors or self._frame[name].dtype.kind not in "fiu"

    def refuse_quantity(self, name: str) -> None:
        """Refuse a column of numbers as text, or of times, that was not declared a factor.

        One "-" among ages makes them text, and the model would get a coefficient for each.
        """
        column = self._frame[name]
        if name in self._factors or column.dtype == "category":
            return
        levels = self.factor(name)[1]
        words = [level for level in levels if not _NUMBER.fullmatch(level)]
        if column.dtype.kind in "mM":
            cause = "holds times"
        elif len(levels) - len(words) > max(_MOST_CODES, len(words)):
            cause = f"holds numbers as text{f', beside {words[0]!r}' if words else ''}"
        else:
            return
        raise ValueError(
            f"The column {name!r} {cause}, so it would be a factor with {len(levels)} levels. "
            f"For a slope, convert it to numbers with NaN for missing ones; else write "
            f"factor({name})."
        )

    def factor(self, name: str) -> tuple[Array, list[str]]:
        """Each row's index among the levels, and the levels."""
        import pandas as pd

        categories = pd.Categorical(self._frame[name]).remove_unused_categories()
        levels = [level_name(level) for level in categories.categories]
        if repeated := [level for level, count in Counter(levels).items() if count > 1]:
            raise ValueError(f"The column {name!r} has {repeated[0]} both as text and as a number.")
        return np.asarray(categories.codes, np.intp), levels

    def numbers(self, node: Node) -> Array:
        """The values of a column, or of arithmetic on columns."""
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(node), len(self))
        if count := np.count_nonzero(~np.isfinite(values)):
            raise ValueError(
                f"{str(node)!r} is infinite or undefined in {count} of {len(self)} rows; use NaN "
                "in the table for missing values."
            )
        return values

    def _evaluate(self, node: Node) -> Any:
        if node.kind == "number":
            return np.float64(node.text)
        if node.kind == "column":
            column = self._frame[node.text]
            if column.dtype.kind not in "fiub":
                raise TypeError(f"The column {node.text!r} must hold numbers, got {column.dtype}.")
            return column.to_numpy(dtype=float)
        operands = [self._evaluate(operand) for operand in node.operands]
        if node.is_sign(*_OPERATORS):
            return _OPERATORS[node.text](*operands) if len(operands) == 2 else -operands[0]
        if node.kind == "call" and node.text in ("", *TRANSFORMS):
            return (_OWN_TRANSFORMS.get(node.text) or getattr(np, node.text))(*operands)
        raise ValueError(f"{str(node)!r} stands where the formula needs a number.")


def level_name(level: Any) -> str:
    """A level as text. The code 2.0 is "2", since a missing value turns integers into floats."""
    is_whole = isinstance(level, float | np.floating) and level.is_integer()
    return normalised(int(level) if is_whole else level)


def _as_frame(table: Any) -> Any:
    import pandas as pd

    if isinstance(table, Mapping):
        shapes = {name: np.shape(column) for name, column in table.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            raise ValueError(f"The table's columns must be 1-D and equally long, got {shapes}.")
        table = pd.DataFrame({name: _as_column(column) for name, column in table.items()})
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"table must be a DataFrame or a dict of arrays, got {type(table).__name__}."
        )
    return table.set_axis([normalised(name) for name in table.columns], axis="columns")


def _as_column(column: Any) -> Any:
    """The column in a form that pandas takes as it is, without an index."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind == "S":  # as HDF5 files give text
            return np.char.decode(column, "utf-8")
        return column.astype(column.dtype.newbyteorder("="))
    # By position: Series with different indexes would otherwise be aligned.
    return getattr(column, "array", column)
