"""Recall and false alarms of bad-channel detection, beside PyPREP and the plain z-score.

Run as ``python -m benchmarks.bad_channels tuning|held-out|simulated|clean [EEGMMIDB]``.
"""

import argparse
import itertools
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.faults import FAULTS, inject
from finn import simulate
from finn.artifacts import find_bad_channels
from finn.electrodes.positions import tidy_names
from finn.io import read_recording

EEGMMIDB = "../shared/data/eegmmidb"
SUBJECTS = {"tuning": ("S001", "S002", "S004"), "held-out": ("S003", "S026", "S079")}
CHANNELS_PER_FAULT = 12


def with_finn(data, fs, names):
    return set(find_bad_channels(data, fs, names=names).bad.tolist())


def with_z_score(data, fs, names):
    """The z-score of band power and nothing else, but for channels that have no power."""
    scores = find_bad_channels(data, fs, robust=False).scores
    return set(np.flatnonzero(~(np.abs(scores) <= 3)).tolist())


def pyprep_raw(data, fs, names):
    import mne

    mne.set_log_level("error")
    raw = mne.io.RawArray(data, mne.create_info(list(names), fs, "eeg"))
    return raw.set_montage("standard_1005")


def pyprep_bads(raw, ransac):
    from pyprep import NoisyChannels

    detector = NoisyChannels(raw, random_state=0, ransac=ransac)
    detector.find_all_bads()
    return {raw.ch_names.index(name) for name in detector.get_bads()}


def with_pyprep(data, fs, names):
    return pyprep_bads(pyprep_raw(data, fs, names), ransac=True)


DETECTORS = {"finn": with_finn, "PyPREP": with_pyprep, "z-score": with_z_score}


def real_recordings(folder, subjects):
    for subject, run in itertools.product(subjects, ("R01", "R02")):
        # The zeros that end each file would be a dropout on every channel to PyPREP.
        recording = read_recording(folder / f"{subject}{run}.edf", stop=60)
        yield recording.data, recording.fs, tidy_names(recording.names)


def simulated_recordings(n_subjects, seed):
    truth = simulate.study(n_subjects=n_subjects, duration=60, broken_channels=0, rng=seed)
    for recording in truth.recordings:
        yield recording.data - recording.data.mean(axis=1, keepdims=True), truth.fs, truth.names


def compare(recordings, detectors):
    """Each recording gets every fault at every strength once, a few at a time."""
    rng = np.random.default_rng(0)
    faults = list(itertools.product(FAULTS, range(3)))
    hits, alarms = ({name: Counter() for name in detectors} for _ in range(2))
    n_recordings = n_intact = 0
    for data, fs, names in recordings:
        n_recordings += 1
        order = rng.permutation(len(faults))
        for batch in np.array_split(order, len(faults) * CHANNELS_PER_FAULT // len(data)):
            chosen = [faults[index] for index in batch]
            broken, channels = inject(data, fs, chosen, rng)
            intact = set(range(len(data))).difference(*channels)
            n_intact += len(intact)
            for name, detect in detectors.items():
                bad = detect(broken, fs, names)
                hits[name].update(f for f, c in zip(chosen, channels, strict=True) if c <= bad)
                alarms[name].update(bad & intact)

    print(f"| Found of {n_recordings}, weak / middle / strong | {' | '.join(detectors)} |")
    print("|---" * (1 + len(detectors)) + "|")
    rows = {
        f"{kind} ({' / '.join(f'{strength:g}' for strength in strengths)})": [
            " / ".join(str(hits[name][kind, grade]) for grade in range(3)) for name in detectors
        ]
        for kind, (_, strengths) in FAULTS.items()
    }
    n_faults = n_recordings * len(faults)
    rows[f"**Recall** of {n_faults}"] = [f"{hits[n].total() / n_faults:.1%}" for n in detectors]
    rows[f"**False alarms** of {n_intact}"] = [
        f"{alarms[name].total() / n_intact:.1%}" for name in detectors
    ]
    for title, cells in rows.items():
        print(f"| {title} | {' | '.join(cells)} |")


def clean():
    """The share of flagged channels in random subsets of recordings with no broken channel."""
    rng = np.random.default_rng(0)
    recordings = list(simulated_recordings(20, seed=12))
    for count in (8, 16, 32):
        flagged = [
            len(with_finn(data[rng.choice(len(data), count, replace=False)], fs, None)) / count
            for data, fs, _ in recordings * (32 // count) ** 2
        ]
        print(f"{count} channels: {np.mean(flagged):.2%} of {count * len(flagged)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=(*SUBJECTS, "simulated", "clean"))
    parser.add_argument("eegmmidb", type=Path, nargs="?", default=EEGMMIDB)
    parser.add_argument("--only", choices=DETECTORS, help="leave out the other detectors")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = {name: DETECTORS[name] for name in DETECTORS if arguments.only in (name, None)}
    if arguments.kind == "clean":
        clean()
    elif arguments.kind == "simulated":
        compare(simulated_recordings(3, seed=11), chosen)
    else:
        compare(real_recordings(arguments.eegmmidb, SUBJECTS[arguments.kind]), chosen)
