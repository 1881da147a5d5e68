"""What a new process waits for: ``python -m benchmarks.startup``.

It runs a copy of finn, so that Numba's cache starts empty. Permissions do not stop root, so a file
in the place of each ``__pycache__`` stands for a read-only folder.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import finn
from benchmarks.rows import environment

CALLS = {
    "bandpass": "finn.filters.bandpass(x, 250, 8, 13)",
    "multitaper_spectrogram": "finn.spectral.multitaper_spectrogram(x, 250)",
    "cwt": "finn.spectral.cwt(x, 250)",
    "comodulogram": "finn.cfc.comodulogram(x, 250, [4, 6], [60, 80])",
    "event_related_power": "finn.spectral.event_related_power(x, 250, freqs=[10, 20])",
    "fit_aperiodic": "finn.spectral.fit_aperiodic(numpy.arange(1, 81), x[:, :80] ** 2)",
    "connectivity": "finn.sfc.connectivity(x, 250, metrics=['wpli'])",
}
DATA = "import finn, numpy; x = numpy.random.default_rng(0).standard_normal((2, 5000)); "


def seconds(folder: Path, *arguments: str, repeats: int = 1) -> str:
    variables = environment() | {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=variables, check=True, capture_output=True
        )
        times.append(time.perf_counter() - start)
    return f"{statistics.median(times):.2g} s"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        plain, locked = Path(scratch, "plain"), Path(scratch, "locked")
        for copy in (plain, locked):
            without_caches = shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(finn.__file__).parent, copy / "finn", ignore=without_caches)
        for package in locked.rglob("__init__.py"):
            package.with_name("__pycache__").touch()

        print("| New process | First ever | Later | Later, read-only |\n|---|---|---|---|")
        commands = {
            "Python alone": ("-c", "pass"),
            "`import finn`": ("-c", "import finn"),
            "`finn --help`": ("-m", "finn", "--help"),
            **{f"`{name}`": ("-c", DATA + call) for name, call in CALLS.items()},
        }
        for label, command in commands.items():
            first, _ = seconds(plain, *command), seconds(locked, *command)
            later = (seconds(copy, *command, repeats=3) for copy in (plain, locked))
            print(f"| {label} | {first} | {' | '.join(later)} |", flush=True)
