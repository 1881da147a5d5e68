"""Samples that come with labels: MNE's objects, a Recording, and pandas and xarray arrays.

Functions on epochs take MNE's Epochs as they are. Elsewhere an object that holds its samples inside
is refused, with the call that would work.
"""

import inspect
import math
import sys
from collections.abc import Sequence
from types import FrameType
from typing import Any, NamedTuple

from finn.core import checks


class _Container(NamedTuple):
    title: str
    variable: str
    """What to call it, if the caller has no name for it."""
    data: str = "get_data()"
    fs: str = 'info["sfreq"]'
    names: str = "ch_names"


# Known by package and class name, so that MNE need not be imported.
_CONTAINERS = {
    ("mne", "BaseRaw"): _Container("an MNE Raw", "raw"),
    ("mne", "BaseEpochs"): _Container("an MNE Epochs", "epochs"),
    ("mne", "Evoked"): _Container("an MNE Evoked", "evoked"),
    ("finn", "Recording"): _Container("a finn Recording", "recording", "data", "fs", "names"),
}
_LABELLED = {("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray")}
_LONGEST_VALUE = 80


class Unpacked(NamedTuple):
    data: Any
    fs: float
    names: Sequence[str] | None
    start: float
    """The time of the first sample, in seconds."""


def unpack_epochs(
    data: Any,
    fs: float | None,
    names: Sequence[str] | None = None,
    start: float | None = None,
    name: str = "data",
) -> Unpacked:
    """The samples, checked rate, names and start of MNE's Epochs, or of an array and its arguments.

    Arguments that contradict the Epochs are refused. An array starts at 0 s by default. `name` is
    that of the first argument.
    """
    if not is_mne_epochs(data):
        refuse_container(data, name)
        first = 0.0 if start is None else checks.number("start", start)
        return Unpacked(data, checks.positive("fs", fs), names_for(data, names), first)
    rate, first = float(data.info["sfreq"]), float(data.times[0])
    for argument, given, own, slack in (("fs", fs, rate, 0), ("start", start, first, 0.51 / rate)):
        if given is not None and not math.isclose(
            checks.number(argument, given), own, rel_tol=1e-6, abs_tol=slack
        ):
            raise ValueError(
                f"{argument} is {given:g}, but that of the Epochs is {own:g}. Leave it out."
            )
    return Unpacked(data.get_data(copy=False, verbose="error"), rate, names_for(data, names), first)


def is_mne_epochs(value: object) -> bool:
    return _container(value) is _CONTAINERS["mne", "BaseEpochs"]


def has_labelled_axes(data: object) -> bool:
    return not _LABELLED.isdisjoint(_classes(data))


def labels_of(data: Any, axis: int = -2) -> list[str] | None:
    """The text labels along an axis of a Series, DataFrame or DataArray, or an Epochs' channels."""
    labels: Any = ()
    if is_mne_epochs(data):
        labels = data.ch_names
    elif has_labelled_axes(data) and -data.ndim <= axis < data.ndim:
        labels = data.axes[axis] if hasattr(data, "iloc") else data.indexes.get(data.dims[axis], ())
    is_text = len(labels) > 0 and all(isinstance(label, str) for label in labels)
    return [str(label) for label in labels] if is_text else None


def names_for(data: Any, names: Sequence[str] | None, axis: int = -2) -> Sequence[str] | None:
    """Resolve a ``names=`` argument: by default the data's own labels along `axis`.

    Other names rename the channels. Giving one channel's label to another is refused.
    """
    labels = labels_of(data, axis)
    if labels is None or names is None:
        return labels if names is None else names
    for name, label in zip(names, labels, strict=False):
        if name != label and name in labels:
            raise ValueError(
                f"names has {name!r} where the data's own labels have {label!r}. Leave names out, "
                "or put the data in their order."
            )
    return names


def refuse_container(value: object, name: str) -> None:
    """Raise a TypeError if the argument `name` holds its samples inside another object."""
    if (container := _container(value)) is None:
        return
    frame, public = sys._getframe(), None
    while frame.f_back and _package(frame.f_globals.get("__name__", "")) == "finn":
        if _public_name(frame) and any(local is value for local in frame.f_locals.values()):
            public = frame
        frame = frame.f_back
    variables = {id(v): k for k, v in (frame.f_globals | frame.f_locals).items() if k[0] != "_"}
    own = variables.setdefault(id(value), container.variable)
    advice = f"Pass {own}.{container.data}"
    if public:
        advice = f"Call {_call(public, container, own, variables)}"
    raise TypeError(f"{name} must be an array, got {container.title}. {advice}")


def _package(module: str) -> str:
    return module.partition(".")[0]


def _classes(value: object) -> list[tuple[str, str]]:
    """The package and name of the value's class, and of each of its bases."""
    return [(_package(cls.__module__), cls.__name__) for cls in type(value).__mro__]


def _container(value: object) -> _Container | None:
    return next((_CONTAINERS[key] for key in _classes(value) if key in _CONTAINERS), None)


def _public_name(frame: FrameType) -> str | None:
    """The full name of the function that runs in a frame, if a package exports it."""
    package, name = ".".join(frame.f_globals["__name__"].split(".")[:2]), frame.f_code.co_qualname
    return f"{package}.{name}" if name in getattr(sys.modules[package], "__all__", ()) else None


def _call(frame: FrameType, container: _Container, own: str, variables: dict[int, str]) -> str:
    """The text of the user's call, rewritten to pass the container's samples, rate and names."""

    def written(name: str, value: Any) -> str:
        if inner := _container(value):
            return f"{variables.get(id(value), inner.variable)}.{inner.data}"
        text = repr(value)
        if isinstance(value, str | int | float | list | tuple) and len(text) <= _LONGEST_VALUE:
            return text
        return text if value is None else variables.get(id(value), name)

    function, words = frame.f_globals[frame.f_code.co_name], []
    for name, parameter in inspect.signature(function).parameters.items():
        value = frame.f_locals.get(name)
        label = f"{name}=" if parameter.kind == parameter.KEYWORD_ONLY else ""
        if parameter.kind == parameter.VAR_KEYWORD:
            words += [f"{key}={written(key, item)}" for key, item in (value or {}).items()]
        elif name == "fs" or (name == "names" and parameter.default is parameter.empty):
            words.append(f"{label}{own}.{getattr(container, name)}")
        elif value is not parameter.default:
            words.append(label + written(name, value))
    return f"{_public_name(frame)}({', '.join(words)})"
