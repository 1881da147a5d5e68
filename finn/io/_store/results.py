"""finn's own results: the dataclasses that its subpackages export, known by their public names."""

import dataclasses
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import finn
from finn.io._lazy import LazyArray
from finn.io._store.kinds import Kind

# Even a lazy result gets arrays up to this size at once: they are its axes.
_SMALL_BYTES = 2**18


def _exported(package: str, name: str) -> type | None:
    if package not in finn._SUBPACKAGES:
        return None
    module = importlib.import_module(f"finn.{package}")
    found = getattr(module, name) if name in module.__all__ else None
    return found if isinstance(found, type) and dataclasses.is_dataclass(found) else None


@functools.cache
def public_name(cls: type) -> str | None:
    """Such as "spectral.Spectrum", or None for a class that is not one of finn's results."""
    root, package, *_ = f"{cls.__module__}.".split(".")
    if root != "finn" or not dataclasses.is_dataclass(cls):
        return None
    for exporter in (package, *finn._SUBPACKAGES):
        if _exported(exporter, cls.__name__) is cls:
            return f"{exporter}.{cls.__name__}"
    return None


def _parts(result: Any) -> Iterator[Any]:
    cls: type = type(result)
    yield public_name(cls)
    for field in dataclasses.fields(result):
        yield from (field.name, getattr(result, field.name))


def _build(name: str, *items: Any) -> Any:
    """The fields are set as they were. The constructor would convert, or read, them once more."""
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
    """For a field that was added after the store was written."""
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        raise ValueError(f"The stored {name} lacks its field {field.name!r}.")
    return field.default


RESULT = Kind("result", (), _parts, _build)
