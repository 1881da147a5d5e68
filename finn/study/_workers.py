"""Doing some tasks for each recording: here, in the pool or on a cluster, and never twice."""

import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from finn.core.errors import collect_warnings, listing, warn
from finn.core.progress import Progress
from finn.core.threads import core_share, run_tasks, worker_count
from finn.study._cache import Cache, digest
from finn.study._signal import StudySignal

SMALL_STUDY = 30e6
"""In samples. Starting workers takes about as long as going through this many."""
_MOST_THREADS = 4  # more would only wait for the GIL

Tasks = Mapping[str, Callable[..., Any]]
"""By name. Each is a function with its arguments, which are the key of its entry in the cache."""
Outcomes = dict[str, tuple[Any, list[str]]]
"""What each task gave, with its own warnings, so that the cache repeats exactly those."""
Job = Callable[[StudySignal, Tasks], Outcomes]


def one_by_one(signal: StudySignal, tasks: Tasks) -> Outcomes:
    """The job for tasks that each take the signal, and read what they need of it."""
    outcomes = {}
    for name, task in tasks.items():
        with collect_warnings() as warnings:
            outcomes[name] = task(signal), warnings
    return outcomes


class Workers:
    def __init__(
        self, cache: Cache, count: int | None, scheduler: Any, progress: bool | None
    ) -> None:
        worker_count(count)
        self.cache, self.count, self.progress = cache, count, progress
        self._scheduler = scheduler

    def run(
        self,
        label: str,
        job: Job,
        work: Sequence[tuple[StudySignal, Tasks]],
        take: Callable[[StudySignal, str, Any], None],
        uncached: Collection[str] = (),
    ) -> None:
        """Hand each task's outcome to `take` as soon as it is there, and hold on to none."""
        said: list[dict[str, list[str]]] = [{name: [] for name in tasks} for _, tasks in work]
        keys, waiting = [], []

        def hand_over(place: int, name: str, outcome: tuple[Any, list[str]]) -> None:
            value, said[place][name] = outcome
            take(work[place][0], name, value)

        with Progress(len(work), label, self.progress, unit="file") as bar:
            for place, (signal, tasks) in enumerate(work):
                shared, lacking = self.cache.folder and digest(signal), {}
                keys.append({n: self.cache.key(shared, tasks[n]) for n in set(tasks) - {*uncached}})
                for name, task in tasks.items():
                    if (outcome := self.cache.get(keys[place].get(name))) is None:
                        lacking[name] = task
                    else:
                        hand_over(place, name, outcome)
                waiting += [(place, (job, signal, lacking))] * bool(lacking)
            bar.advance(len(work) - len(waiting))

            def keep(turn: int, outcomes: Outcomes) -> None:
                place = waiting[turn][0]
                for name in list(outcomes):
                    self.cache.put(keys[place].get(name), outcomes[name])
                    hand_over(place, name, outcomes.pop(name))  # or the pool would keep it
                bar.advance()

            self._spread([arguments for _, arguments in waiting], keep, is_own=not uncached)
        warn_about_files(
            {
                signal.file: [message for messages in own.values() for message in messages]
                for (signal, _), own in zip(work, said, strict=True)
            }
        )

    def _spread(
        self, arguments: list[tuple[Job, StudySignal, Any]], keep: Callable[..., None], is_own: bool
    ) -> None:
        size = sum(len(signal.rows) * signal.n_samples for _, signal, _ in arguments)
        is_small = len(arguments) < 2 or (self.count is None and size < SMALL_STUDY)
        if self._scheduler is None and (is_small or worker_count(self.count) == 1):
            self._in_this_process(arguments, keep, is_own)
        elif arguments:
            self._in_other_processes(arguments, keep)

    def _in_this_process(
        self, arguments: list[tuple[Job, StudySignal, Any]], keep: Callable[..., None], is_own: bool
    ) -> None:
        """A recording on each thread, if all the code `is_own`: a user's may not allow for that."""
        cores, turn = worker_count(self.count), threading.Lock()
        n_threads = max(1, min(cores, len(arguments), _MOST_THREADS)) if is_own else 1

        def attend(place: int) -> None:
            share = core_share.set(cores // n_threads)
            try:
                outcomes = _attend(*arguments[place])
            finally:
                core_share.reset(share)
            with turn:
                keep(place, outcomes)

        run_tasks(attend, range(len(arguments)), n_threads)

    def _in_other_processes(
        self, arguments: list[tuple[Job, StudySignal, Any]], keep: Callable[..., None]
    ) -> None:
        from finn.parallel import JobError, timed_pool

        sent = [(job, signal.for_a_worker(), tasks) for job, signal, tasks in arguments]
        options = {"workers": self.count, "client": self._scheduler}
        try:
            timed_pool(_attend, sent, on_result=keep, progress=False, **options)
        except JobError as error:
            if isinstance(error.exception, ValueError | TypeError | OSError | MemoryError):
                raise error.exception from None
            if error.reason != "crashed":
                raise
            raise ChildProcessError(
                f"The worker on {arguments[error.index][1].file} died, as happens when memory runs "
                "out. Run the study again with fewer workers."
            ) from error


def _attend(job: Job, signal: StudySignal, tasks: Tasks) -> Outcomes:
    try:
        return job(signal, tasks)
    except ValueError as error:
        if signal.path.name not in str(error):
            error.args = (f"{signal.file}: {error}",)
        raise


def warn_about_files(messages: Mapping[str, Sequence[str]]) -> None:
    """Give each warning once, with the files that it concerns."""
    files: dict[str, dict[str, None]] = defaultdict(dict)
    for file, own in messages.items():
        for message in own:
            files[message.removeprefix(f"{Path(file).name}: ")][file] = None
    for message, concerned in files.items():
        is_general = len(concerned) == len(messages) > 1
        is_named = len(concerned) == 1 and message.startswith(Path(next(iter(concerned))).name)
        warn(message if is_general or is_named else f"{listing(concerned)}: {message}")
