"""Compiling loops with Numba. Import this module only on first use: Numba is slow to load."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums vectorise. Fused multiply-adds are off: with them a*b - b*a is not exactly 0.
# The flags that assume finite values stay off too, since NaN marks a gap.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}


def compiled(function: F) -> F:
    """Compile a loop that releases the GIL, and cache it on disk where that is possible."""
    return _compile(function, _OPTIONS)


def compiled_fused(function: F) -> F:
    """As `compiled`, with fused multiply-adds, for callers that allow for their rounding."""
    return _compile(function, _OPTIONS | {"fastmath": {"reassoc", "contract", "nsz"}})


def _compile(function: F, options: dict[str, Any]) -> F:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache can be written to
        return numba.njit(**options)(function)
