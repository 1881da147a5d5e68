"""What one recording costs a study: ``python -m benchmarks.study_costs``."""

import pickle
import tempfile
import time
from pathlib import Path

import numpy as np

from finn import io, simulate, statistics
from finn.study import _recordings, run_study

N_CHANNELS, SECONDS, FS, N_SUBJECTS = 64, 600, 500, 500


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def measure(task, workers):
    outcome, seconds = timed(lambda: process(task, workers))
    costs.append((seconds, len(pickle.dumps(task)), len(pickle.dumps(outcome))))
    return outcome


if __name__ == "__main__":
    from mne.channels import make_standard_montage

    costs, process = [], _recordings.process_recording
    _recordings.process_recording = measure
    names, lines = make_standard_montage("biosemi64").ch_names, ["file,subject,condition"]
    with tempfile.TemporaryDirectory() as scratch:
        for index in range(6):
            data = simulate.zero_lag_mixing(SECONDS, FS, n_channels=N_CHANNELS, rng=index)
            io.write_recording(io.Recording(1e-5 * data, FS, names), Path(scratch, f"{index}.vhdr"))
            lines.append(f"{index}.vhdr,{index // 2},{'ab'[index % 2]}")
        Path(scratch, "study.csv").write_text("\n".join(lines))
        size = Path(scratch, "0.eeg").stat().st_size
        _, header = timed(lambda: io.read_recording(Path(scratch, "0.vhdr"), lazy=True))
        run_study(Path(scratch, "study.csv"), band=(8, 13), measure="wpli", notch=50, workers=1)
    seconds, sent, returned = np.median(costs, axis=0)
    print(f"One recording of {size / 1e6:.0f} MB: header {header:.2g} s, all {seconds:.2g} s")
    print(f"Sent {sent / 1e3:.1f} kB, returned {returned / 1e3:.0f} kB")

    rng, per_file = np.random.default_rng(0), SECONDS // 10
    files = np.repeat(np.arange(2 * N_SUBJECTS), per_file)
    values = rng.standard_normal((len(files), N_CHANNELS))
    values += rng.standard_normal((2 * N_SUBJECTS, N_CHANNELS))[files]
    table = {"subject": files // 2, "condition": files % 2}
    formula = "value ~ condition + (1 + condition | subject)"
    _, models = timed(lambda: statistics.glmm_map(values, table, formula, workers=1))
    print(f"{N_CHANNELS} models of {len(files):,} rows: {models:.2g} s")
