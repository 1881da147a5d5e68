"""A study of 1,000 recordings, through networks to a report: on processes, on Dask, and killed.

``python -m benchmarks.scale FOLDER [RECORDINGS]`` writes 5 MB for each recording, once.
"""

import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.suites import study
from finn.filters import bandpass

FS, SECONDS = 128, 300
FLAGS = "--measure wpli --pairs all --bands theta,alpha,beta --correction cluster"


def write_recordings(folder: Path, count: int) -> None:
    names = study.channel_names()
    for index in range(count):
        if not (path := folder / f"{index}.vhdr").with_suffix(".eeg").exists():
            rng = np.random.default_rng(index)
            data = study.background(FS, SECONDS, rng)
            rhythm = bandpass(10 * rng.standard_normal(FS * SECONDS), FS, 13, 30)
            data[np.isin(names, study.SENDERS)] += rhythm
            data[np.isin(names, study.RECEIVERS)] += np.roll(rhythm, 2 * (index % 2))
            study.write_int16(path, data, FS)


def start(folder: Path, count: int, *more: str) -> psutil.Popen:
    table = folder / f"{count}.csv"
    study.write_table(table, [(i, "patient" if i % 2 else "control") for i in range(count)])
    words = ["finn", "study", table, *FLAGS.split(), *more, "--out", folder / "out"]
    return psutil.Popen([sys.executable, "-m", *words], stdout=subprocess.DEVNULL)


def timed(title: str, folder: Path, count: int, *more: str) -> None:
    """Print the time, the peak of the largest process, and whether the planted pairs lead."""
    began, process, peak = time.perf_counter(), start(folder, count, *more), 0
    while process.poll() is None:
        for each in psutil.Process().children(recursive=True):
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{each.pid}/status").read_text()
                peak = max(peak, 1024 * int(status.split("VmHWM:")[1].split()[0]))
        time.sleep(0.2)
    seconds = time.perf_counter() - began
    assert process.returncode == 0
    best = pd.read_csv(folder / "out/effects.csv").nlargest(9, "estimate")
    assert {*best["channel"], *best["partner"]} == {*study.SENDERS, *study.RECEIVERS}
    print(f"{title}, {count:,} recordings: {seconds:.0f} s, {peak / 1e6:.0f} MB", flush=True)


def killed_and_resumed(folder: Path, count: int) -> None:
    """Kill it halfway through the measuring, which writes the largest entries of the cache."""

    def finished() -> dict[Path, int]:
        stats = {path: path.stat() for path in folder.glob("out/.finn-finished/*.finn")}
        return {path: each.st_mtime_ns for path, each in stats.items() if each.st_size > 1e6}

    process = start(folder, count)
    while len(finished()) < count / 2:
        time.sleep(0.2)
    process.kill()
    process.wait()
    before = finished()
    timed("Resumed", folder, count)
    again = sum(finished()[path] != stamp for path, stamp in before.items())
    print(f"{len(before)} recordings were measured before the kill, and {again} of them again")


@contextmanager
def afresh(folder: Path):
    shutil.rmtree(folder / "out", ignore_errors=True)
    yield


def main(folder: Path, count: int) -> None:
    from distributed import LocalCluster

    folder.mkdir(parents=True, exist_ok=True)
    write_recordings(folder, count)
    for size in (count // 10, count):
        with afresh(folder):
            timed("Processes", folder, size)
    with afresh(folder), LocalCluster(threads_per_worker=1, dashboard_address=None) as cluster:
        timed("Dask", folder, count, "--scheduler", cluster.scheduler_address)
    with afresh(folder):
        killed_and_resumed(folder, count)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1000)
