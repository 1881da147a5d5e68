"""finn's warning, and the wording that error messages share."""

import difflib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class FinnWarning(UserWarning):
    """A setting or an input is legal, but probably not what was meant."""


class MissingFileError(FileNotFoundError, ValueError):
    """A file is absent. It is a ValueError too, like every other refusal of an argument."""


def warn(message: str) -> None:
    """Give a FinnWarning that points at the first caller outside finn."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "finn":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FinnWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Hold back the block's warnings, but not other threads'; the list gets their distinct texts.

    Deprecation notices speak to programmers, not about the data, and are left out.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        with _diversion:
            yield messages
    finally:
        _collected.reset(token)


class _MatchesWhileCollecting(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _collected.get() is not None


class _CollectedWarning(Warning, metaclass=_MatchesWhileCollecting):
    """A category for warning filters that matches only in threads that are collecting."""


class _Diversion:
    """One `warnings.catch_warnings` for all the threads that collect.

    With one each, they would restore each other's state, and could silence the process for good.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(warnings.catch_warnings())
                if warnings.showwarning != self._divert:  # as a library's thread may restore it
                    self._show, warnings.showwarning = warnings.showwarning, self._divert
            self._users += 1
            warnings.simplefilter("always", _CollectedWarning)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _divert(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if (messages := _collected.get()) is None:
            self._show(message, category, *where, **more)
        elif not issubclass(category, _ABOUT_CODE) and str(message) not in messages:
            messages.append(str(message))


_diversion = _Diversion()


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'X'?" for the nearest known word, or nothing."""
    spellings = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count the rest when there are too many to read."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
