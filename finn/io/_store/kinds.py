"""The kinds of value that a store can hold, beside JSON's own and arrays, finn's results included.

Each is taken apart into a list of simpler values, and built again from them. Loading calls nothing
but these builders.
"""

import base64
import dataclasses
import datetime
import functools
import importlib
import math
import pathlib
import types
import zoneinfo
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

import finn
from finn.core.types import Array, DType
from finn.io._lazy import LazyArray

_LONGEST_INLINE_BYTES = 2**10

# Even a lazy result gets arrays up to this size at once: they are its axes.
_SMALL_BYTES = 2**18


class Kind(NamedTuple):
    tag: str
    types: tuple[type, ...]
    """Only exactly these: a subclass would not come back as itself."""
    parts: Callable[[Any], Iterable[Any]]
    build: Callable[..., Any]


def _items(mapping: Mapping[Any, Any]) -> Iterable[Any]:
    return chain.from_iterable(mapping.items())


def _dict(*items: Any) -> dict[Any, Any]:
    alternating = iter(items)
    return dict(zip(alternating, alternating, strict=True))


def _bytes_parts(content: bytes | bytearray) -> list[Any]:
    if len(content) > _LONGEST_INLINE_BYTES:
        return [np.frombuffer(content, np.uint8)]
    return [base64.b64encode(content).decode()]


def _bytes(content: Any) -> bytes:
    return base64.b64decode(content) if isinstance(content, str) else content[...].tobytes()


def dtype_spelling(dtype: DType) -> Any:
    """A dtype as the header of a ``.npy`` file spells it."""
    return "T" if dtype.kind == "T" else dtype.str if dtype.names is None else dtype.descr


def _spelled_dtype(spelling: Any) -> DType:
    return np.lib.format.descr_to_dtype(spelling)


def plain_dtype(spelling: Any) -> DType:
    """A dtype whose items may be filled from a file: bytes taken for objects would be pointers."""
    dtype = _spelled_dtype(spelling)
    if dtype.hasobject:
        raise TypeError(f"{dtype} cannot be read from bytes")
    return dtype


def _scalar_parts(scalar: np.generic) -> list[Any]:
    array = np.asarray(scalar)
    return [dtype_spelling(array.dtype), array.tobytes().hex()]


def _scalar(spelling: Any, content: str) -> Any:
    return np.frombuffer(bytearray.fromhex(content), plain_dtype(spelling))[0]


def _objects(spelling: str, shape: list[int], *items: Any) -> Array:
    array = np.empty(math.prod(shape), _spelled_dtype(spelling))
    for index, item in zip(range(len(array)), items, strict=True):
        array[index] = item
    return array.reshape(shape)


def _time_parts(time: datetime.time) -> list[Any]:
    return [time.replace(tzinfo=None).isoformat(), time.tzinfo, time.fold]


def _timed(cls: Any) -> Callable[[str, Any, int], Any]:
    return lambda text, zone, fold: cls.fromisoformat(text).replace(tzinfo=zone, fold=fold)


def _steps(value: range | slice) -> list[Any]:
    return [value.start, value.stop, value.step]


# NumPy has a class for each dtype, so these two are found by their base class.
SCALAR = Kind("scalar", (), _scalar_parts, _scalar)
DTYPE = Kind("dtype", (), lambda dtype: [dtype_spelling(dtype)], _spelled_dtype)
OBJECTS = Kind(
    "objects", (), lambda a: chain([dtype_spelling(a.dtype), list(a.shape)], a.flat), _objects
)
KINDS = (
    SCALAR,
    DTYPE,
    OBJECTS,
    Kind("tuple", (tuple,), iter, lambda *items: items),
    Kind("set", (set,), iter, lambda *items: set(items)),
    Kind("frozenset", (frozenset,), iter, lambda *items: frozenset(items)),
    Kind("dict", (dict,), _items, _dict),
    Kind("ordered", (OrderedDict,), _items, lambda *items: OrderedDict(_dict(*items))),
    Kind("proxy", (types.MappingProxyType,), _items, lambda *i: types.MappingProxyType(_dict(*i))),
    Kind("int", (int,), lambda value: [hex(value)], lambda text: int(text, 16)),
    Kind("float", (float,), lambda value: [repr(value)], float),
    Kind("complex", (complex,), lambda value: [value.real, value.imag], complex),
    Kind("bytes", (bytes,), _bytes_parts, _bytes),
    Kind("bytearray", (bytearray,), _bytes_parts, lambda content: bytearray(_bytes(content))),
    Kind("range", (range,), _steps, range),
    Kind("slice", (slice,), _steps, slice),
    Kind("path", (pathlib.PosixPath, pathlib.WindowsPath), lambda p: [p.as_posix()], pathlib.Path),
    Kind("date", (datetime.date,), lambda date: [date.isoformat()], datetime.date.fromisoformat),
    Kind("time", (datetime.time,), _time_parts, _timed(datetime.time)),
    Kind("datetime", (datetime.datetime,), _time_parts, _timed(datetime.datetime)),
    Kind(
        "timedelta",
        (datetime.timedelta,),
        lambda span: [span.days, span.seconds, span.microseconds],
        datetime.timedelta,
    ),
    Kind("offset", (datetime.timezone,), lambda zone: [zone.utcoffset(None)], datetime.timezone),
    Kind("zone", (zoneinfo.ZoneInfo,), lambda zone: [zone.key], zoneinfo.ZoneInfo),
    Kind(
        "masked",
        (np.ma.MaskedArray,),
        lambda array: [array.data, array.mask, array.fill_value],
        lambda data, mask, fill: np.ma.MaskedArray(data[...], mask[()], fill_value=fill),
    ),
)


def _exported(package: str, name: str) -> type | None:
    if package not in finn._SUBPACKAGES:
        return None
    module = importlib.import_module(f"finn.{package}")
    found = getattr(module, name) if name in module.__all__ else None
    return found if isinstance(found, type) and dataclasses.is_dataclass(found) else None


@functools.cache
def public_name(cls: type) -> str | None:
    """A result's name, such as "spectral.Spectrum". None for any other class."""
    root, package, *_ = f"{cls.__module__}.".split(".")
    if root != "finn" or not dataclasses.is_dataclass(cls):
        return None
    for exporter in (package, *finn._SUBPACKAGES):
        if _exported(exporter, cls.__name__) is cls:
            return f"{exporter}.{cls.__name__}"
    return None


def _result_parts(result: Any) -> Iterator[Any]:
    cls: type = type(result)
    yield public_name(cls)
    for field in dataclasses.fields(result):
        yield from (field.name, getattr(result, field.name))


def _result(name: str, *items: Any) -> Any:
    """A result with its stored fields. Its constructor would convert or read them once more."""
    package, _, class_name = name.partition(".")
    cls: Any = _exported(package, class_name)
    if cls is None:
        raise ValueError(
            f"The store holds a {name!r}, which is not a result of finn {finn.__version__}."
        )
    stored = dict(zip(items[::2], items[1::2], strict=True))
    result = object.__new__(cls)
    for field in dataclasses.fields(cls):
        value = stored.pop(field.name) if field.name in stored else _default(name, field)
        if isinstance(value, LazyArray) and value.nbytes <= _SMALL_BYTES:
            value = value[...]
        object.__setattr__(result, field.name, value)
    if stored:
        raise ValueError(
            f"The stored {name} has the field {next(iter(stored))!r}, which finn "
            f"{finn.__version__} does not know. It needs a newer finn."
        )
    return result


def _default(name: str, field: "dataclasses.Field[Any]") -> Any:
    """The default of a field that was added after the store was written."""
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        raise ValueError(f"The stored {name} lacks its field {field.name!r}.")
    return field.default


RESULT = Kind("result", (), _result_parts, _result)
