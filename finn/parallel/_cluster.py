"""Running the jobs on a Dask cluster."""

import re
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any

from finn.core.threads import core_share
from finn.parallel._jobs import Failure, Job, Jobs
from finn.parallel._wire import pack, unpack, unpack_or_failure

_CONNECT_SECONDS, _CLOSE_SECONDS, _LOOK_SECONDS = 10, 2, 0.5
_HAS_PORT = re.compile(r":\d+/?$|^inproc://")


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield the user's Client, or one of our own to the scheduler at an address."""
    if hasattr(client, "nthreads"):
        yield client
        return
    if not isinstance(client, str):
        raise TypeError(
            f"client must be a dask.distributed.Client or a scheduler's address, got {client!r}."
        )
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('A cluster needs Dask: pip install "dask[array,distributed]".') from None
    own = None
    # Not chained: a traceback would keep the half-made client, which then holds up the exit.
    with suppress(OSError, ValueError):
        if _HAS_PORT.search(client):
            own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    if own is None:
        raise ConnectionError(
            f"No Dask scheduler answers at {client}. Give the address that `dask scheduler` "
            "printed, such as tcp://HOST:8786."
        )
    try:
        yield own
    finally:
        with suppress(OSError):  # a scheduler that is lost cannot say goodbye
            own.close(timeout=_CLOSE_SECONDS)


class _Call:
    """A job for Dask, which travels as bytes, as does its result.

    Dask would look for tasks inside arguments, and waits for ever on one that a worker cannot load.
    """

    def __init__(self, function: Callable[..., Any], arguments: Any) -> None:
        self._packed = _as_bytes((function, arguments))

    def __call__(self) -> list[bytearray]:
        share = core_share.set(1)  # Dask already runs a job on each core
        try:
            function, arguments = unpack(self._packed)
            return _as_bytes(function(*arguments))
        except BaseException as error:
            return _as_bytes(Failure.of(error))
        finally:
            core_share.reset(share)


def _as_bytes(value: object) -> list[bytearray]:
    return [bytearray(part) for part in pack(value)]


def run_on_cluster(jobs: Jobs, client: Any, size: int | None, patience: float) -> None:
    """Keep `size` jobs under way; by default one for each thread that the cluster has just then."""
    watch = _Watch(client, patience)
    running: dict[futures.Future[Any], tuple[Job, Any]] = {}

    def end(fetched: futures.Future[Any]) -> None:
        (job, task), outcome = running.pop(fetched), fetched.result()
        task.release()
        jobs.end(job, outcome if isinstance(outcome, Failure) else unpack_or_failure(outcome))

    def check() -> int:
        """The cluster's threads. If it is lost, keep what has arrived and blame no job."""
        try:
            return watch.threads()
        except ConnectionError:
            for fetched in [each for each in running if each.done()]:
                if not isinstance(fetched.result(), Failure):
                    end(fetched)
            raise

    try:
        while True:
            n_threads = check()
            # With no workers yet, a waiting job is what makes an adaptive cluster grow.
            while len(running) < (size or n_threads + 1) and (job := jobs.draw()):
                try:
                    task = client.submit(_Call(jobs.function, job.arguments), pure=False)
                except Exception as error:
                    check()
                    jobs.end(job, Failure.of(error, "cannot be sent:"))
                else:
                    running[_fetching(task, client)], job.arguments = (job, task), None
            if not running:
                return
            for fetched in futures.wait(running, _LOOK_SECONDS, futures.FIRST_COMPLETED).done:
                if isinstance(fetched.result(), Failure):
                    check()
                end(fetched)
    finally:
        for fetched, (_, task) in running.items():
            with suppress(RuntimeError):  # the client's event loop may have closed
                fetched.cancel()
            task.release()  # which cancels it, without waiting for the scheduler


def _fetching(task: Any, client: Any) -> futures.Future[Any]:
    """Fetch a result on the client's own thread: Dask would wait for ever on one that is lost."""
    import asyncio

    from distributed import KilledWorker

    async def fetch() -> Any:
        try:
            return await task
        except KilledWorker as error:
            return Failure("crashed", f"lost each worker that it ran on. {error}")
        except (Exception, asyncio.CancelledError) as error:
            return Failure.of(error, "was lost on the cluster:")

    return asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)


class _Watch:
    """Notices that a cluster can no longer finish its jobs."""

    def __init__(self, client: Any, patience: float) -> None:
        self._client, self._patience = client, patience
        self._had_workers = False
        self._empty_since: float | None = None

    def threads(self) -> int:
        """The threads that the cluster has now. Raises ConnectionError if the cluster is lost."""
        count = self._ask()
        if count:
            self._had_workers, self._empty_since = True, None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif time.monotonic() - self._empty_since > self._patience:
            if self._had_workers:
                raise ConnectionError(
                    f"All workers of the Dask cluster have gone, and none came within "
                    f"{self._patience:g} s. Start new workers, and run again."
                )
            raise ConnectionError(
                f"The Dask cluster has no worker, and none came within {self._patience:g} s. "
                "Start workers with `dask worker`, wait until they have joined, and run again."
            )
        return count

    def _ask(self) -> int:
        if self._client.status == "running":
            # Dask's errors for a dead connection are of many kinds.
            with suppress(Exception):
                return int(sum(self._client.nthreads(callback_timeout=self._patience).values()))
        raise ConnectionError(
            "The Dask scheduler no longer answers. Start the cluster anew, and run again."
        )
