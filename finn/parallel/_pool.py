"""The timed pool, and the loop that feeds its worker processes."""

import hashlib
import selectors
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any, Literal

from finn.core import checks
from finn.core.progress import Progress
from finn.core.threads import worker_count
from finn.core.types import Seed
from finn.parallel._cluster import connected, run_on_cluster
from finn.parallel._jobs import Failure, Job, Jobs
from finn.parallel._wire import pack
from finn.parallel._worker import CallSetup, Note, Worker

_LOOK_SECONDS = 0.1
_EXIT_SECONDS = 3

_kept: ContextVar[list[Worker] | None] = ContextVar("kept", default=None)


def timed_pool(
    function: Callable[..., Any],
    arguments: Iterable[tuple[Any, ...]],
    *,
    workers: int | None = None,
    lifetime: float | None = None,
    retries: int = 2,
    release_input: bool = False,
    on_error: Literal["raise", "collect"] = "raise",
    on_result: Callable[[int, Any], object] | None = None,
    client: Any = None,
    cluster_timeout: float = 30,
    max_memory: float | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> list[Any]:
    """Call ``function(*each)`` for each of `arguments`, in worker processes.

    Only one worker sends or receives at a time, and arrays travel without extra copies, so memory
    stays near one job for each worker. No process outlives the caller, nor the call unless
    it is made inside `keep_workers`.

    Parameters
    ----------
    function
        Lambdas and functions of a notebook or script work too. A script needs no
        ``if __name__ == "__main__"``, whatever `multiprocessing`'s start method.
    arguments
        A tuple for each job. A generator is drawn from only as workers come free.
    workers
        Processes; by default one for each core. They share the cores' threads between them. On a
        cluster, the most jobs under way at once.
    lifetime
        Seconds that a job may compute. Then its worker is replaced, and it starts again.
    retries
        How often a job starts again after outliving `lifetime`. Other failures are not retried.
    release_input
        Replace each item of the list `arguments` by None once its job has succeeded.
    on_error
        ``"raise"`` stops at the first failure. ``"collect"`` goes on, and puts a `JobError` in the
        place of each missing result.
    on_result
        Called here, as ``on_result(index, result)``, as soon as each job has ended. Use it to save
        results as they come. If it raises, the remaining jobs are stopped.
    client : dask.distributed.Client or str
        Run the jobs on this cluster, or on the one whose scheduler has this address. `lifetime`,
        `max_memory` and `rng` cannot be kept there.
    cluster_timeout
        Seconds to wait for a scheduler that has fallen silent, or for a worker while there is none.
        Raise it where workers must wait in a queue.
    max_memory
        Bytes. While the workers together hold more, no new job starts, unless none is running.
    rng
        Each try of each job finds `random` and `numpy.random` seeded afresh. With a seed or a
        Generator here, those seeds repeat, whatever the number of workers.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    list
        The results, in the order of `arguments`.

    Raises
    ------
    JobError
        It names the job, and carries the worker's traceback and the finished results.
    ConnectionError
        The cluster does not answer, or has lost its scheduler or all of its workers. Results that
        were finished by then have gone to `on_result`.

    Examples
    --------
    >>> from finn.parallel import timed_pool
    >>> timed_pool(lambda base, power: base**power, [(2, 3), (10, 2)], lifetime=60)
    [8, 100]
    """
    checks.choice("on_error", on_error, ("raise", "collect"))
    if not (on_result is None or callable(on_result)):
        raise TypeError(f"on_result must be a function of (index, result), got {on_result!r}.")
    size, retries = worker_count(workers), checks.integer("retries", retries, least=0)
    lifetime = None if lifetime is None else checks.positive("lifetime", lifetime)
    max_memory = None if max_memory is None else checks.positive("max_memory", max_memory)
    patience = checks.positive("cluster_timeout", cluster_timeout)

    def on_end(index: int, outcome: Any) -> None:
        if on_result is not None:
            on_result(index, outcome)
        bar.advance()

    jobs = Jobs(function, arguments, bool(release_input), on_error == "collect", on_end)
    with Progress(jobs.total, "Jobs", progress, unit="job") as bar:
        if client is None:
            entropy = checks.generator(rng).bytes(32)
            _LocalPool(jobs, size, lifetime, retries, max_memory, entropy).run()
        else:
            _refuse_on_cluster(lifetime=lifetime, max_memory=max_memory, rng=rng)
            with connected(client) as cluster:
                run_on_cluster(jobs, cluster, None if workers is None else size, patience)
    return jobs.results()


def _refuse_on_cluster(**options: object) -> None:
    reasons = {
        "lifetime": "Dask cannot stop a running job",
        "max_memory": "set memory_limit on the cluster's workers instead",
        "rng": "jobs share a process and its random state there, so pass each job its own seed",
    }
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name}={value!r} cannot be kept on a cluster: {reasons[name]}.")


@contextmanager
def keep_workers() -> Iterator[None]:
    """Keep the worker processes of `timed_pool` from one call to the next, until the block ends.

    They then start, and import what they need, only once. It takes no arguments, and does nothing
    for a cluster.

    Examples
    --------
    >>> import os
    >>> from finn.parallel import keep_workers, timed_pool
    >>> with keep_workers():
    ...     timed_pool(os.getpid, [()]) == timed_pool(os.getpid, [()])
    True
    """
    idle: list[Worker] = []
    token = _kept.set(idle)
    try:
        yield
    finally:
        _kept.reset(token)
        _dismiss(idle)


def _dismiss(workers: list[Worker]) -> None:
    """Give idle workers a moment to exit as any program does, and then end them."""
    try:
        for worker in workers:
            worker.hang_up()
        deadline = time.monotonic() + _EXIT_SECONDS
        for worker in workers:
            worker.stop(deadline - time.monotonic())
    finally:
        for worker in workers:
            worker.stop()


class _LocalPool:
    """Runs jobs in worker processes. It has one thread, so one transfer runs at a time."""

    def __init__(
        self,
        jobs: Jobs,
        size: int,
        lifetime: float | None,
        retries: int,
        max_memory: float | None,
        entropy: bytes,
    ) -> None:
        self._jobs, self._size, self._retries = jobs, size, retries
        self._max_memory, self._entropy = max_memory, entropy
        threads = max(1, worker_count(None) // min(size, jobs.total or size))
        self._setup = CallSetup(threads, lifetime, dict(_module_files()))
        try:
            self._function = pack(jobs.function)
        except Exception as error:
            raise TypeError(f"function cannot be sent to a worker: {error}") from error
        self._workers: list[Worker] = []
        self._selector = selectors.DefaultSelector()
        self._is_drained = False

    def run(self) -> None:
        try:
            while self._hand_out():
                self._listen()
            if (kept := _kept.get()) is None:
                _dismiss(self._workers)
            else:
                kept.extend(self._workers)
                self._workers.clear()
        finally:
            for worker in self._workers:
                worker.stop()
            self._selector.close()

    def _hand_out(self) -> bool:
        """Start what can be started, and return whether there is anything to wait for."""
        while True:
            ready = next((w for w in self._workers if w.job and w.is_ready and not w.is_busy), None)
            has_place = sum(bool(worker.job) for worker in self._workers) < self._size
            if not (ready or (has_place and not self._is_drained)) or self._lacks_memory(ready):
                return any(worker.job for worker in self._workers)
            if ready:
                self._start(ready)
            elif (job := self._jobs.draw()) is None:
                self._is_drained = True
            else:
                self._assign(job)

    def _lacks_memory(self, ready: Worker | None) -> bool:
        """Whether the next job must wait because the workers exceed `max_memory`."""

        def is_above() -> bool:
            return sum(worker.memory() for worker in self._workers) > (self._max_memory or 0)

        if self._max_memory is None or not is_above():
            return False
        if any(worker.is_busy or (worker.job and not ready) for worker in self._workers):
            return True
        # Waiting would free nothing. Drop the workers that kept memory, and go on one at a time.
        for worker in [worker for worker in self._workers if worker.is_used and not worker.job]:
            self._remove(worker, _EXIT_SECONDS)
        return False

    def _assign(self, job: Job) -> None:
        idle = (w for w in self._workers if not w.job and w.process.poll() is None)
        if (worker := next(idle, None)) is None:
            self._workers.append(worker := self._recruit())
            self._selector.register(worker, selectors.EVENT_READ, worker)
        worker.job = job

    def _recruit(self) -> Worker:
        kept = _kept.get()
        while kept:
            if (worker := kept.pop()).take_over(self._setup, self._function):
                return worker
            _dismiss([worker])
        return Worker(self._setup, self._function)

    def _start(self, worker: Worker) -> None:
        job = worker.job
        assert job is not None
        seed = hashlib.sha256(self._entropy + f"{job.index} {job.attempt}".encode()).digest()
        try:
            packed = pack((seed, job.arguments))
        except Exception as error:
            worker.job = None
            self._jobs.end(job, Failure.of(error, "has arguments that cannot be sent:"))
            return
        if self._setup.lifetime is None or job.attempt == self._retries:
            job.arguments = None
        try:
            worker.start(packed)
        except ConnectionError:
            self._lose(worker)

    def _listen(self) -> None:
        patience = min(_LOOK_SECONDS, *(worker.seconds_left() for worker in self._workers))
        speaking = [key.data for key, _ in self._selector.select(max(0, patience))]
        # Judge the silent ones first: they may finish while another worker's result comes in.
        for worker in [worker for worker in self._workers if worker not in speaking]:
            if worker.seconds_left() <= 0 or worker.process.poll() is not None:
                self._lose(worker)
        for worker in speaking:
            try:
                message = worker.listen()
            except ConnectionError:
                self._lose(worker)
                continue
            if not isinstance(message, Note):
                job, worker.job = worker.job, None
                self._jobs.end(job, message)

    def _lose(self, worker: Worker) -> None:
        """Remove a worker that has died or is overdue, and retry or fail its job."""
        is_overdue, job = worker.seconds_left() <= 0 and worker.process.poll() is None, worker.job
        last_seen = self._remove(worker, 0 if is_overdue else _EXIT_SECONDS)
        if job is None:
            return
        if not is_overdue:
            summary = f"lost its worker, which {worker.how_it_ended()}."
            self._jobs.end(job, Failure("crashed", summary, last_seen))
        elif job.attempt < self._retries:
            job.attempt += 1
            self._assign(job)
        else:
            tries = f" in each of {job.attempt + 1} tries" if job.attempt else ""
            summary = f"outlived its lifetime of {self._setup.lifetime:g} s{tries}."
            self._jobs.end(job, Failure("lifetime", summary, last_seen))

    def _remove(self, worker: Worker, patience: float) -> str:
        self._selector.unregister(worker)
        last_seen = worker.stop(patience)
        self._workers.remove(worker)
        return last_seen


def _module_files() -> Iterator[tuple[str, str | None]]:
    modules = dict(sys.modules)
    packages = {name.rpartition(".")[0] for name in modules}
    for name, module in modules.items():
        if issubclass(type(module), ModuleType) and name != "__main__":
            # Asking for an attribute would make a lazy module load itself.
            file = object.__getattribute__(module, "__dict__").get("__file__")
            if isinstance(file, str):
                yield name, file
            elif name in packages:
                yield name, None
