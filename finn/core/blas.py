"""Keeping BLAS to one thread while finn's own threads run."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_limits: dict[Any, Any] = {}  # for each set of libraries that was found, the oldest first


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the libraries that are loaded by now: import SciPy's modules before entering.

    The limit is process-wide, so the last of several concurrent callers lifts it.
    """
    global _users
    with _lock:
        controller = _controller(len(sys.modules))
        if controller not in _limits:
            _limits[controller] = controller.limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _limits and not _users:
                _limits.popitem()[1].restore_original_limits()


@functools.lru_cache(maxsize=1)
def _controller(n_modules: int) -> Any:
    """Finding the libraries takes milliseconds, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
