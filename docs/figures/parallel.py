"""Draws parallel.png."""

import os
import tempfile
import time
from pathlib import Path

from matplotlib import pyplot

from finn.parallel import timed_pool

LIFETIME = 1


def job(index, folder):
    is_stuck = index == 2 and not list(folder.glob("2 *"))
    seconds = LIFETIME if is_stuck else 0.3 + 0.1 * (index % 3)
    (folder / f"{index} {os.getpid()} {time.time()} {seconds}").touch()
    time.sleep(60 if is_stuck else seconds)


with tempfile.TemporaryDirectory() as scratch:
    start = time.time()
    timed_pool(job, [(index, Path(scratch)) for index in range(9)], workers=2, lifetime=LIFETIME)
    tries = sorted((path.name.split() for path in Path(scratch).iterdir()), key=lambda row: row[2])

figure, ax = pyplot.subplots(figsize=(7, 2.2), layout="constrained")
workers = list(dict.fromkeys(pid for _, pid, _, _ in tries))
for index, pid, began, seconds in tries:
    is_stuck = float(seconds) == LIFETIME
    bar = ax.barh(
        f"Worker {workers.index(pid) + 1}",
        float(seconds),
        left=float(began) - start,
        color="lightsalmon" if is_stuck else "lightblue",
        edgecolor="white",
    )
    ax.bar_label(bar, [f"{index}, past its lifetime" if is_stuck else index], label_type="center")
ax.invert_yaxis()
ax.set(xlabel="Time (s)")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
