"""What results share: a short repr, and for those with axes a long table and an xarray."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.arrays import is_dask
from finn.core.errors import listing
from finn.core.memory import memory_map_of, require_memory

if TYPE_CHECKING:
    import pandas as pd

# A repr must come at once, so larger arrays show their shape alone.
_MOST_SCANNED = 2**24
_MOST_LISTED = 6
_MOST_LINES = 10
_LONGEST_TEXT = 70


class Axes:
    """Which axes a result's fields have, and the labels along them.

    ``Axes({"power lower upper": "... freq"}, freq=self.freqs, channel=self.names)``

    The first field is the main one, and fields that are None are left out. ``...`` stands for the
    leading axes: axis_0, axis_1 and so on, the last being "channel" if that is among `labels`.
    Labels are a sequence, None for positions, a dict of sequences where an axis has several, or a
    function that gives any of these, where they are costly to make.
    """

    def __init__(self, fields: Mapping[str, str], /, **labels: Any) -> None:
        self._fields, self._labels = fields, labels

    def fields(self, result: object) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """Each field's array, and the names of its axes."""
        found = {}
        for fields, pattern in self._fields.items():
            for field in fields.split():
                if (array := getattr(result, field)) is not None:
                    array = array if hasattr(array, "shape") else np.asarray(array)
                    found[field] = array, self._names(pattern, len(array.shape))
        return found

    def labels(self, axis: str, size: int) -> dict[str, Any]:
        given = self._labels.get(axis)
        given = given() if callable(given) else given
        if given is None:
            return {axis: np.arange(size)}
        several = given if isinstance(given, Mapping) else {axis: given}
        return {name: np.array(labels[:]) for name, labels in several.items()}

    def _names(self, pattern: str, n_axes: int) -> tuple[str, ...]:
        before, dots, after = (part.split() for part in pattern.partition("..."))
        leading = [f"axis_{k}" for k in range(n_axes - len(before) - len(after))] if dots else []
        if leading and "channel" in self._labels and "channel" not in before + after:
            leading[-1] = "channel"
        return (*before, *leading, *after)


class ShortRepr:
    """Gives a dataclass a repr of shapes and ranges, with a line for each array."""

    def __init_subclass__(cls) -> None:
        # The dataclass decorator writes a repr of its own, unless the class itself holds one.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        axes = self._axes().fields(self) if isinstance(self, Labelled) else {}
        fields = dict(_public_fields(self))
        large = [name for name, value in fields.items() if name in axes or _is_collection(value)]
        settings = (f"{name}={_brief(fields[name])}" for name in fields if name not in large)
        lines = [f"{type(self).__name__}({', '.join(settings)})"]
        for name in large[:_MOST_LINES]:
            lines.append(f"  {name}: {_summary(fields[name], axes.get(name, (None, ()))[1])}")
        if rest := large[_MOST_LINES:]:
            lines.append(f"  and {', '.join(rest)}")
        return "\n".join(lines)


class Labelled(ShortRepr):
    """A result dataclass whose `_axes` tells the axes of its fields."""

    def _axes(self) -> Axes:
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """Give a long table, with a row for each value.

        It has a column for each axis, and then one for each field that lies along those axes.
        The field ``values`` becomes the column ``value``.

        Examples
        --------
        >>> import finn
        >>> finn.filters.frequency_response([0.5, 0.5], 100).to_frame().columns.tolist()
        ['freq', 'gain']
        """
        import pandas as pd

        axes = self._axes()
        fields = axes.fields(self)
        main, names = next(iter(fields.values()))
        shape = tuple(main.shape)
        columns: dict[str, tuple[Any, tuple[str, ...]]] = {
            label: (values, (axis,))
            for axis, size in zip(names, shape, strict=True)
            for label, values in axes.labels(axis, size).items()
        }
        columns |= {_column(k): field for k, field in fields.items() if set(field[1]) <= set(names)}
        row_bytes = sum(max(8, array.dtype.itemsize) for array, _ in columns.values())
        require_memory(math.prod(shape) * row_bytes, "Make the table of a smaller result.")

        def spread(array: Any, own: tuple[str, ...]) -> Any:
            values = np.asarray(array[...])
            values = values.astype(object) if values.dtype.kind == "U" else values
            ordered = values.transpose([own.index(axis) for axis in names if axis in own])
            index = tuple(slice(None) if axis in own else None for axis in names)
            return np.broadcast_to(ordered[index], shape).flatten()

        return pd.DataFrame({k: spread(*column) for k, column in columns.items()}, copy=False)

    def to_xarray(self) -> Any:
        """Give an ``xarray.Dataset`` of the fields, with the settings as its attributes.

        The field ``values`` becomes the variable ``value``. Arrays in memory are not copied.

        Examples
        --------
        >>> import finn
        >>> finn.filters.frequency_response([0.5, 0.5], 100).to_xarray()["gain"].dims
        ('freq',)
        """
        try:
            import xarray
        except ImportError:
            raise ImportError(
                "to_xarray needs xarray: run `pip install xarray`, or use to_frame()."
            ) from None

        axes = self._axes()
        fields = axes.fields(self)
        unread = [array for array, _ in fields.values() if not _xarray_holds(array)]
        require_memory(
            sum(math.prod(array.shape) * array.dtype.itemsize for array in unread),
            "Index the result's own arrays, which stay on disk.",
        )
        variables: dict[str, Any] = {}
        coords: dict[str, Any] = {}
        for field, (array, names) in fields.items():
            variables[_column(field)] = names, array if _xarray_holds(array) else array[...]
            for axis, size in zip(names, array.shape, strict=True):
                coords |= {k: (axis, labels) for k, labels in axes.labels(axis, size).items()}
        settings = {
            name: _attribute(value)
            for name, value in _public_fields(self)
            if name not in fields and not _is_collection(value)
        }
        return xarray.Dataset(variables, coords, settings)


def _column(field: str) -> str:
    """A field's name as a column: "values" becomes "value", since tables have a ``values``."""
    return "value" if field == "values" else field


def _xarray_holds(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic) or is_dask(array)


def _attribute(value: Any) -> Any:
    """The value in a form that netCDF can store."""
    if isinstance(value, bool):
        return int(value)
    return value if isinstance(value, str | int | float | tuple | np.generic) else repr(value)


def _public_fields(result: Any) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if field.repr and not field.name.startswith("_") and value is not None:
            yield field.name, value


def _has_axes(value: Any) -> bool:
    return len(getattr(value, "shape", ())) > 0


def _is_collection(value: Any) -> bool:
    if isinstance(value, tuple) and len(value) == 2:  # such as a band
        return not all(isinstance(item, int | float) for item in value)
    return isinstance(value, list | tuple | set | Mapping) or _has_axes(value)


def _brief(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray) and not value.shape:
        value = value.item()
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    if isinstance(value, ShortRepr) or _has_axes(value):
        return type(value).__name__
    text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."


def _summary(value: Any, axes: tuple[str, ...]) -> str:
    if hasattr(value, "columns"):
        return f"table of {len(value)} rows: {listing(value.columns)}"
    if isinstance(value, Mapping):
        items = (f"{key}: {_brief(item)}" for key, item in value.items())
        return listing(items, _MOST_LISTED) or "none"
    if isinstance(value, list | tuple | set):
        if len(value) > 1 and all(isinstance(item, ShortRepr) for item in value):
            return f"{len(value)} × {_brief(next(iter(value)))}"
        return listing(map(_brief, value), _MOST_LISTED) or "none"
    if not _has_axes(value):
        return _brief(value)
    sizes = [f"{a}: {n}" for a, n in zip(axes, value.shape, strict=True)] if axes else value.shape
    return f"({', '.join(map(str, sizes))}) {value.dtype}{_contents(value)}"


def _contents(array: Any) -> str:
    if hasattr(array, "iloc"):
        array = array.to_numpy()
    if not isinstance(array, np.ndarray) or memory_map_of(array) is not None:
        return ", not loaded"
    if not 0 < array.size <= _MOST_SCANNED or array.dtype.kind not in "biufc":
        return ""
    if array.dtype.kind == "b":
        return f", {np.count_nonzero(array)} true"
    is_complex = array.dtype.kind == "c"
    values = np.abs(array) if is_complex else array
    n_missing = np.count_nonzero(np.isnan(values))
    if n_missing == array.size:
        return ", all NaN"
    low, high = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
    style = "d" if array.dtype.kind in "iu" else ".4g"
    extent = f"{low:{style}}" if low == high else f"{low:{style}} to {high:{style}}"
    return f", {'magnitude ' * is_complex}{extent}" + (f", {n_missing} NaN" if n_missing else "")
