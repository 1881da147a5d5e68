"""The jobs of one `timed_pool` call: handing them out, and collecting results and errors."""

import numbers
import os
import pickle
import reprlib
import traceback
from collections.abc import Callable, Iterable, MutableSequence, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Reason: TypeAlias = Literal["raised", "crashed", "lifetime"]

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80


class JobError(RuntimeError):
    """A job of `timed_pool` failed.

    Attributes
    ----------
    index : int
        The job's place among the arguments.
    reason : str
        ``"raised"``, ``"crashed"`` (or was killed), or ``"lifetime"``.
    traceback : str
        Where the worker was. It is empty if the worker was killed without warning.
    exception : BaseException or None
        What the job raised, if that could be carried over.
    results : dict
        The results that were finished, by index, when this error was raised.
    """

    index: int
    reason: Reason
    traceback: str
    exception: BaseException | None
    results: dict[int, Any]


@dataclass(frozen=True)
class Failure:
    """Why a job has no result, in a form that can always be pickled."""

    reason: Reason
    summary: str
    traceback: str = ""
    pickled: bytes | None = None

    @classmethod
    def of(cls, error: BaseException, what: str = "raised") -> "Failure":
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(error)
        except Exception:
            pickled = None
        summary = f"{what} {traceback.format_exception_only(error)[0].strip()}"
        return cls("raised", summary, "".join(traceback.format_exception(error)), pickled)

    def exception(self) -> BaseException | None:
        try:
            return None if self.pickled is None else pickle.loads(self.pickled)
        except Exception:  # as when its constructor takes other arguments than it keeps
            return None


@dataclass
class Job:
    index: int
    arguments: tuple[Any, ...] | None
    """None once they are sent, unless the job may have to start again."""
    name: str
    attempt: int = 0


class Jobs:
    """The jobs of one call, and their outcomes. `on_end` is told of each as it ends."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Iterable[Any],
        release: bool,
        collect: bool,
        on_end: Callable[[int, Any], None],
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}.")
        if not isinstance(arguments, Iterable):
            raise TypeError(f"arguments must be tuples to iterate over, got {arguments!r}.")
        if isinstance(arguments, Sequence):
            if release and not isinstance(arguments, MutableSequence):
                kind = type(arguments).__name__
                raise TypeError(f"release_input=True needs a list or a generator, got a {kind}.")
            for index, item in enumerate(arguments):
                _require_tuple(index, item)
        self.function = function
        self.total = len(arguments) if isinstance(arguments, Sized) else None
        self._on_end = on_end
        self._held = arguments if release and isinstance(arguments, MutableSequence) else None
        self._waiting, self._collect = iter(arguments), collect
        self._drawn = 0
        self._results: dict[int, Any] = {}

    def draw(self) -> Job | None:
        try:
            item = next(self._waiting)
        except StopIteration:
            return None
        index, self._drawn = self._drawn, self._drawn + 1
        _require_tuple(index, item)
        function = getattr(self.function, "__name__", type(self.function).__name__)
        listed = ", ".join([*map(_describe, item[:4]), *["..."] * (len(item) > 4)])
        return Job(index, item, f"Job {index}, {function}({listed}),")

    def end(self, job: Job, outcome: Any) -> None:
        """Keep a job's result, or raise or keep the JobError for its `Failure`."""
        job.arguments = None
        if isinstance(outcome, Failure):
            outcome = self._error(job, outcome)
            if not self._collect:
                outcome.results = dict(sorted(self._results.items()))
                raise outcome from outcome.exception
        elif self._held is not None:
            self._held[job.index] = None
        self._results[job.index] = outcome
        self._on_end(job.index, outcome)

    def results(self) -> list[Any]:
        return [self._results[index] for index in range(self._drawn)]

    def _error(self, job: Job, failure: Failure) -> JobError:
        where = f"\n\nIn the worker:\n{failure.traceback.rstrip()}" if failure.traceback else ""
        error = JobError(f"{job.name} {failure.summary}{where}")
        error.index, error.reason, error.traceback = job.index, failure.reason, failure.traceback
        error.exception, error.results = failure.exception(), {}
        return error


def _require_tuple(index: int, item: object) -> None:
    if not isinstance(item, tuple):
        raise TypeError(
            f"arguments must hold a tuple for each job, but job {index} has {_describe(item)}. "
            "Write a single argument as (value,)."
        )


def _describe(value: object) -> str:
    if value is None or isinstance(value, str | os.PathLike | numbers.Number):
        return _short.repr(value)
    return f"<{type(value).__name__}>"
