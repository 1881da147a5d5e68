"""The timed pool beside multiprocessing and joblib: ``python -m benchmarks.pool``. Linux only.

Memory is the peak of the whole process tree: its PSS, and all shared memory, mapped or not.
Sampling it takes processor time, so it is measured in a run of its own.
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.rows import TIMEOUT, WORKERS, environment

N_LARGE, LARGE_BYTES, N_TINY, ROUNDS = 16, 200_000_000, 10_000, 3


def with_finn():
    from finn.parallel import timed_pool

    return lambda items: timed_pool(np.sum, zip(items), workers=WORKERS, progress=False)


def with_multiprocessing():
    from multiprocessing import Pool

    def call(items):
        with Pool(WORKERS) as pool:
            return pool.map(np.sum, items, chunksize=1)

    return call


def with_joblib():
    from joblib import Parallel, delayed

    return lambda items: Parallel(WORKERS)(delayed(np.sum)(item) for item in items)


CONTENDERS = {
    "finn": with_finn,
    "multiprocessing.Pool": with_multiprocessing,
    "joblib": with_joblib,
}


def contend(name: str, size: str) -> None:
    call = CONTENDERS[name]()
    count, length = (N_LARGE, LARGE_BYTES // 8) if size == "large" else (N_TINY, 1)
    items = [np.full(length, float(index)) for index in range(count)]
    print(flush=True)
    sys.stdin.readline()
    start = time.perf_counter()
    results = call(items)
    seconds = time.perf_counter() - start
    if results != [index * length for index in range(count)]:
        sys.exit(f"{name} gave wrong results.")
    print(json.dumps(seconds), flush=True)


def tree_memory(root: psutil.Process) -> int:
    def field(path: str, name: str | tuple[str, ...]) -> int:
        lines = Path(path).read_text().splitlines()
        return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(name))

    total = field("/proc/meminfo", "Shmem:")
    for process in [root, *root.children(recursive=True)]:
        try:
            total += field(f"/proc/{process.pid}/smaps_rollup", ("Pss_Anon:", "Pss_File:"))
        except OSError:  # it has just ended
            continue
    return total


def run(name: str, size: str, watch: bool) -> float:
    """The seconds, or with `watch` the peak bytes above the parent and its inputs."""
    command = [sys.executable, "-m", "benchmarks.pool", name, size]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen(command, env=environment(), **pipes) as child:
        child.stdout.readline()
        before = peak = tree_memory(child)
        child.stdin.close()
        deadline = time.monotonic() + TIMEOUT
        while watch and child.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            peak = max(peak, tree_memory(child))
            time.sleep(0.005)
        if child.wait(TIMEOUT):
            sys.exit(f"{name} failed.")
        return peak - before if watch else json.loads(child.stdout.read())


def table() -> None:
    seconds = {(name, size): [] for name in CONTENDERS for size in ("large", "tiny")}
    for _ in range(ROUNDS):
        for key, times in seconds.items():
            times.append(run(*key, watch=False))
    print(
        "| Contender | Large jobs | Peak above the inputs | Idle workers' share | Each tiny job |"
    )
    print("|---|---|---|---|---|")
    for name in CONTENDERS:
        large, tiny = (statistics.median(seconds[name, size]) for size in ("large", "tiny"))
        peak, idle = (run(name, size, watch=True) / 1e6 for size in ("large", "tiny"))
        each = 1e3 * tiny / N_TINY
        print(
            f"| {name} | {large:.3g} s | {peak:.0f} MB | {idle:.0f} MB | {each:.2g} ms |",
            flush=True,
        )


if __name__ == "__main__":
    contend(*sys.argv[1:]) if sys.argv[1:] else table()
