"""Checks of scalar arguments. Each returns the value in its plain Python form."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def number(name: str, value: Any) -> float:
    """Require a finite real number."""
    if isinstance(value, np.ndarray) and value.size == 1:  # as MAT and HDF5 files give scalars
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Require a finite number above zero."""
    checked = number(name, value)
    if checked <= 0:
        raise ValueError(f"{name} must be above 0, got {checked:g}.")
    return checked


def not_negative(name: str, value: Any) -> float:
    """Require a finite number from zero up."""
    checked = number(name, value)
    if checked < 0:
        raise ValueError(f"{name} must be 0 or more, got {checked:g}.")
    return checked


def fraction(name: str, value: Any) -> float:
    """Require a number from 0 to 1."""
    checked = number(name, value)
    if not 0 <= checked <= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {checked:g}.")
    return checked


def integer(name: str, value: Any, *, least: int | None = 1) -> int:
    """Require a whole number; 300.0, as from ``fs / 100``, is one."""
    checked = number(name, value)
    if not checked.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    if least is not None and checked < least:
        raise ValueError(f"{name} must be at least {least}, got {int(checked)}.")
    return int(checked)


def choice(name: str, value: T, options: Collection[object]) -> T:
    """Require one of a few fixed values."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def generator(rng: Any) -> np.random.Generator:
    """Resolve an ``rng=`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"rng must be a whole number from 0 up, or a numpy.random.Generator; got {rng!r}."
        raise type(error)(message) from None


def frequency(name: str, value: Any, fs: float) -> float:
    """Require a frequency strictly between 0 Hz and Nyquist."""
    checked = positive(name, value)
    if checked >= fs / 2:
        raise ValueError(
            f"{name} must be below the Nyquist frequency, {fs / 2:g} Hz at fs={fs:g}; "
            f"got {checked:g} Hz."
        )
    return checked


def pair(name: str, value: Any, form: str) -> tuple[float, float]:
    """Require two finite numbers. `form` describes them, as in "(low, high) in Hz"."""
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair {form}, got {value!r}.") from None
    return number(name, first), number(name, second)


def band(name: str, value: Any, fs: float = math.inf) -> tuple[float, float]:
    """Require (low, high) in Hz, with 0 <= low <= high <= Nyquist."""
    low, high = pair(name, value, "(low, high) in Hz")
    if not 0 <= low <= high:
        raise ValueError(f"{name} must have 0 <= low <= high, got {low:g} to {high:g} Hz.")
    if high > fs / 2:
        raise ValueError(
            f"{name} reaches {high:g} Hz, above the Nyquist frequency of {fs / 2:g} Hz "
            f"(the sampling rate is {fs:g} Hz). Choose a band that ends at or below it."
        )
    return low, high


def samples(name: str, seconds: Any, fs: float, *, least: int = 1) -> int:
    """Turn a duration into the nearest number of samples: 0.29 s at 100 Hz is 29."""
    duration = positive(name, seconds)
    count = round(duration * fs)
    if count < least:
        raise ValueError(
            f"{name} must be at least {least / fs:g} s at fs={fs:g}, got {duration:g} s."
        )
    return count


def window(name: str, seconds: Any, fs: float, available: int, *, least: int = 1) -> int:
    """As `samples`, for a duration that must fit into `available` samples."""
    count = samples(name, seconds, fs, least=least)
    if count > available:
        raise ValueError(
            f"{name} is {count / fs:g} s, but the data lasts {available / fs:g} s at fs={fs:g}."
        )
    return count


def time_range(start: Any, stop: Any, fs: float, n_samples: int) -> tuple[int, int]:
    """Turn ``start=`` and ``stop=``, in seconds or None, into samples."""
    first = 0 if start is None else round(number("start", start) * fs)
    last = n_samples if stop is None else round(number("stop", stop) * fs)
    if not 0 <= first < last <= n_samples:
        raise ValueError(
            f"start and stop must lie in order within the recording's {n_samples / fs:g} s, "
            f"got start={start}, stop={stop}."
        )
    return first, last


def rounded_up(count: float) -> int:
    """The ceiling of a computed count, which rounding must not push past a whole number."""
    return math.ceil(count * (1 - 1e-14))


def indices(name: str, values: Any, size: int) -> list[int]:
    """Require channel indices, or a mask of `size` booleans; return them ascending."""
    given = np.atleast_1d(np.asarray(list(values) if isinstance(values, set) else values))
    if given.dtype == bool and given.shape == (size,):
        return np.flatnonzero(given).tolist()
    if given.size and (given.dtype.kind not in "iu" or given.ndim > 1):
        raise TypeError(f"{name} must be channel indices or a mask of {size}, got {values!r}.")
    if len(given) == size > 2 and set(given.tolist()) <= {0, 1}:
        raise TypeError(
            f"{name} has a 0 or 1 for each channel, which would be read as the indices 0 and 1. "
            "For a mask, pass booleans."
        )
    for index in given:
        if not -size <= index < size:
            raise ValueError(f"{name} has index {index}, but there are only {size} channels.")
    return sorted({int(index) % size for index in given})
