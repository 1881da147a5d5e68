"""The report's size and its share of a run: ``python -m benchmarks.report [STUDY ...]``.

Times are CPU seconds with one worker. Each study runs in a new process, so that drawing pays for
importing Matplotlib.
"""

import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from finn.io import Recording, write_recording
from finn.study import run_study
from finn.study._report import PAGE, write_report

FS, SECONDS, N_SUBJECTS = 250, 30, 50
CONDITIONS = ("rest", "left", "right", "both")
CAP = (
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 "
    "PO3 PO4 O1 Oz O2"
)
BANDS = "delta,theta,alpha,beta,gamma"
STUDIES = {
    "power": {"measure": "power", "bands": "alpha"},
    "network": {"measure": "wpli", "bands": "theta,alpha,beta", "pairs": "all"},
    "everything": {"measure": "power,relative-power,msc,wpli", "bands": BANDS, "by_group": True},
}


def write_study(folder: Path) -> pd.DataFrame:
    """Noise, to which each further condition adds more of a rhythm that two channels share."""
    rng, names, rows = np.random.default_rng(0), CAP.split(), []
    rhythm = np.sin(2 * np.pi * 10 * np.arange(SECONDS * FS) / FS - np.c_[[0, 1]])
    for subject in range(N_SUBJECTS):
        for level, condition in enumerate(CONDITIONS):
            data = rng.standard_normal((len(names), SECONDS * FS))
            data += rng.standard_normal(SECONDS * FS)
            data[[names.index("C3"), names.index("P4")]] += 0.3 * level * rhythm
            file = folder / f"{subject}_{condition}.vhdr"
            write_recording(Recording(1e-5 * data, FS, names), file)
            rows.append((str(file), f"S{subject}", condition, ["control", "patient"][subject % 2]))
    return pd.DataFrame(rows, columns=["file", "subject", "condition", "group"])


def measure(name: str, table: pd.DataFrame, folder: Path) -> str:
    warnings.simplefilter("ignore")
    options = dict(STUDIES[name])
    if not options.pop("by_group", False):
        table = table.drop(columns="group")
    start = time.process_time()
    result = run_study(table, **options, workers=1, progress=False)
    analysed = time.process_time()
    folder.mkdir()
    write_report(folder, result)
    drawing, run = time.process_time() - analysed, time.process_time() - start
    n_effects = result.effects.groupby(["measure", "effect"]).ngroups
    size = (folder / PAGE).stat().st_size / 1e6
    return f"| `{name}` | {n_effects} | {run:.0f} s | {drawing:.1f} s | {size:.1f} MB |"


if __name__ == "__main__":
    print("| Study | Effects | Whole run | Report | Page |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        recordings = write_study(Path(scratch))
        for study in sys.argv[1:] or STUDIES:
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                job = process.submit(measure, study, recordings, Path(scratch, study))
                print(job.result(), flush=True)
