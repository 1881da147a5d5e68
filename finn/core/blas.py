"""Keeping BLAS to one thread while finn's own threads run."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the last of several concurrent callers lifts it."""
    global _users, _limit
    with _lock:
        if not _users:
            _limit = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()


@functools.cache
def _controller() -> Any:
    """Finding the loaded libraries takes milliseconds. NumPy's is among them from the start."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
