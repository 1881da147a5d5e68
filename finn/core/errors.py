"""finn's warning, and the wording that error messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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
    """Hold back the block's warnings; their distinct texts are in the list once it ends.

    Deprecation notices speak to programmers, not about the data, and are left out.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    about_code = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
    texts = (str(item.message) for item in caught if not issubclass(item.category, about_code))
    messages.extend(dict.fromkeys(texts))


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
