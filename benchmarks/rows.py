"""What a benchmark row is made of."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

WORKERS = 2
TIMEOUT = 900


@dataclass(frozen=True)
class Contender:
    name: str
    prepare: Callable[[Path], Callable[[], Any]]
    """Given the row's scratch folder, makes the input and returns the call to time."""
    goal: float | None = None
    """How many times faster than this contender finn must be."""
    compared: bool = True
    """False for the floor, whose output is not the same."""
    most_times: float | None = None
    """How many times as long as the first contender it may take."""
    most_memory: float | None = None
    """In bytes."""


@dataclass(frozen=True)
class WholeRun:
    """What a call returns that starts a command, and so measures itself. It is made only once."""

    output: Any
    seconds: float
    peak: int
    """Of its largest process."""


@dataclass(frozen=True)
class Row:
    title: str
    contenders: list[Contender]
    """finn comes first."""
    digest: Callable[[Any], Any]
    """The part of an output that must agree."""
    tolerance: float
    """Relative to the peak."""
    calls: int = 3
    """Timed calls in each process, after one that is not."""
    write_input: Callable[[Path], None] | None = None
    expected: Callable[[Path], Any] | None = None
    """The digest by a slow plain method, where no peer does the same work."""


def noise(shape, dtype=np.float64):
    """The same values in every precision."""
    return np.random.default_rng(0).standard_normal(shape, np.float32).astype(dtype)


def floor(shape, dtype) -> Contender:
    return Contender("floor: fill the output", lambda _: lambda: np.ones(shape, dtype), None, False)


def on_one_and_both(name: str, prepare: Callable[..., Any], *rest: Any) -> list[Contender]:
    """A peer with one job and with two, as either may be faster. `prepare` gets that number."""
    return [Contender(f"{name}, n_jobs={n}", partial(prepare, n), *rest) for n in (1, WORKERS)]


def environment() -> dict[str, str]:
    """Without the variables that pin OpenBLAS to an old, slow kernel."""
    cleared = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    return {key: value for key, value in os.environ.items() if key not in cleared}
