"""Running independent tasks on threads, and keeping BLAS to one thread meanwhile.

NumPy, FFTW and our Numba loops release the GIL.
"""

import contextvars
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from finn.core import checks

T = TypeVar("T")

# Set in a job that shares the machine with others: how many of the cores are its own.
core_share: contextvars.ContextVar[int | None] = contextvars.ContextVar("share", default=None)

_blas_lock = threading.Lock()
_blas_users = 0
_blas_limits: dict[Any, Any] = {}  # for each set of libraries that was found, the oldest first


def worker_count(workers: int | None) -> int:
    """Resolve a ``workers=`` argument; None is every core that the process may use."""
    if workers is not None:
        return checks.integer("workers", workers)
    if share := core_share.get():
        return share
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_tasks(work: Callable[[T], object], tasks: Sequence[T], workers: int) -> None:
    """Call `work` on each task, and raise the first failure once every thread has stopped.

    Callers cut their tasks without looking at `workers`, so that results do not depend on it.
    The threads live for this call only, which keeps forking safe.
    """
    workers = min(workers, core_share.get() or workers)
    if workers == 1 or len(tasks) < 2:
        for task in tasks:
            work(task)
        return

    waiting = deque(enumerate(tasks))
    failures: dict[int, BaseException] = {}

    def work_off() -> None:
        with suppress(IndexError):  # none is left
            while not failures:
                index, task = waiting.popleft()
                try:
                    work(task)
                except BaseException as failure:
                    failures[index] = failure

    # The caller works too. An executor would wake it after each task, to queue for the GIL.
    helpers = [
        threading.Thread(target=contextvars.copy_context().run, args=[work_off])
        for _ in range(min(workers, len(tasks)) - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        work_off()
    finally:
        waiting.clear()  # after Ctrl-C
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if failures:
        raise failures[min(failures)]


def spans(total: int, most: int) -> list[slice]:
    """Cut range(total) into the fewest slices of at most `most`, as even as they can be."""
    count = -(-total // max(1, most))
    size = -(-total // max(1, count))
    return [slice(start, min(start + size, total)) for start in range(0, total, max(1, size))]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the libraries that are loaded by now: import SciPy's modules before entering.

    The limit is process-wide, so the last of several concurrent callers lifts it.
    """
    global _blas_users
    with _blas_lock:
        controller = _blas_controller(len(sys.modules))
        if controller not in _blas_limits:
            _blas_limits[controller] = controller.limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            while _blas_limits and not _blas_users:
                _blas_limits.popitem()[1].restore_original_limits()


@functools.lru_cache(maxsize=1)
def _blas_controller(n_modules: int) -> Any:
    """The loaded BLAS libraries. The search is slow, so only an import repeats it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
