"""How pandas' objects are stored. Importing this module loads pandas."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from finn.io._store.kinds import Kind


def _values(column: Any) -> Any:
    """A Series' or an Index's values: a NumPy array, or one of the arrays of pandas."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _typed(cls: Any, values: Any, **options: Any) -> Any:
    """A Series or Index with the values' own dtype. pandas would take objects for strings."""
    values = values if isinstance(values, pd.api.extensions.ExtensionArray) else np.asarray(values)
    return cls(values, dtype=values.dtype, copy=False, **options)


def _frame_parts(frame: pd.DataFrame) -> Iterator[Any]:
    yield from (frame.index, frame.columns, frame.attrs)
    yield from (_values(column) for _, column in frame.items())


def _frame(index: Any, labels: Any, attrs: dict[Any, Any], *columns: Any) -> pd.DataFrame:
    numbered = {number: _typed(pd.Series, values) for number, values in enumerate(columns)}
    frame = pd.DataFrame(numbered, index=pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns, frame.attrs = index, labels, attrs
    return frame


def _series(values: Any, index: Any, name: Any, attrs: dict[Any, Any]) -> pd.Series:
    series = _typed(pd.Series, values, index=index, name=name)
    series.attrs = attrs
    return series


def _index_parts(index: Any) -> list[Any]:
    has_step = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return [_values(index), index.name, index.freqstr if has_step else None]


def _index(values: Any, name: Any, freq: str | None) -> Any:
    index = _typed(pd.Index, values, name=name, tupleize_cols=False)
    # A later pandas may spell the step otherwise. The values are whole without it.
    with suppress(ValueError):
        index = type(index)(index, freq=freq) if freq else index
    return index


def _multi_index(levels: list[Any], codes: list[Any], names: list[Any]) -> pd.MultiIndex:
    return pd.MultiIndex(levels, [each[...] for each in codes], names=names)


def _nullable_parts(array: Any) -> list[Any]:
    return [array.to_numpy(array.dtype.numpy_dtype, na_value=0), array.isna()]


def _nullable(values: Any, mask: Any) -> Any:
    arrays = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return arrays.get(values.dtype.kind, pd.arrays.IntegerArray)(values[...], mask[...])


def _strings_parts(array: Any) -> Iterator[Any]:
    yield array.dtype.na_value is pd.NA
    yield from array.to_numpy(object, na_value=None)


def _strings(uses_na: bool, *texts: str | None) -> Any:
    return pd.array(list(texts), dtype="string" if uses_na else "str")


def _zone(times: Any) -> Any:
    """The times' zone as the standard library's, even where pandas took it from pytz."""
    return ZoneInfo(times.tz.zone) if hasattr(times.tz, "zone") else times.tz


def _zoned(values: Any, zone: Any) -> Any:
    return pd.array(values[...]).tz_localize("UTC").tz_convert(zone)


def _timestamp(value: Any, zone: Any) -> Any:
    return pd.Timestamp(value) if zone is None else pd.Timestamp(value, tz="UTC").tz_convert(zone)


_INDEXES = (
    pd.Index,
    pd.CategoricalIndex,
    pd.DatetimeIndex,
    pd.TimedeltaIndex,
    pd.PeriodIndex,
    pd.IntervalIndex,
)
KINDS = (
    Kind("pd.frame", (pd.DataFrame,), _frame_parts, _frame),
    Kind("pd.series", (pd.Series,), lambda s: [_values(s), s.index, s.name, s.attrs], _series),
    Kind("pd.index", _INDEXES, _index_parts, _index),
    Kind(
        "pd.range",
        (pd.RangeIndex,),
        lambda index: [index.start, index.stop, index.step, index.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    Kind(
        "pd.multi",
        (pd.MultiIndex,),
        lambda index: [list(index.levels), list(index.codes), list(index.names)],
        _multi_index,
    ),
    Kind(
        "pd.categorical",
        (pd.Categorical,),
        lambda array: [array.codes, array.categories, array.ordered],
        lambda codes, levels, ordered: pd.Categorical.from_codes(codes[...], levels, ordered),
    ),
    Kind(
        "pd.nullable",
        (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray),
        _nullable_parts,
        _nullable,
    ),
    Kind(
        "pd.strings", (pd.arrays.StringArray, pd.arrays.ArrowStringArray), _strings_parts, _strings
    ),
    Kind(
        "pd.times",
        (pd.arrays.DatetimeArray,),
        lambda array: [array.to_numpy(f"M8[{array.unit}]"), _zone(array)],
        _zoned,
    ),
    Kind(
        "pd.periods",
        (pd.arrays.PeriodArray,),
        lambda array: [array.asi8, array.freqstr],
        lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals[...], freq=freq).array,
    ),
    Kind(
        "pd.intervals",
        (pd.arrays.IntervalArray,),
        lambda array: [array.left, array.right, array.closed],
        pd.arrays.IntervalArray.from_arrays,
    ),
    Kind("pd.interval", (pd.Interval,), lambda one: [one.left, one.right, one.closed], pd.Interval),
    Kind(
        "pd.timestamp",
        (pd.Timestamp,),
        lambda time: [time.to_datetime64(), _zone(time)],
        _timestamp,
    ),
    Kind(
        "pd.period",
        (pd.Period,),
        lambda period: [period.ordinal, period.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    Kind("pd.timedelta", (pd.Timedelta,), lambda span: [span.to_timedelta64()], pd.Timedelta),
    Kind("pd.na", (type(pd.NA),), lambda _: [], lambda: pd.NA),
    Kind("pd.nat", (type(pd.NaT),), lambda _: [], lambda: pd.NaT),
)
