"""Recall and false alarms of bad-channel detection, beside PyPREP and the plain z-score.

Run as ``python -m benchmarks.bad_channels tuning|held-out|simulated|clean [EEGMMIDB]``.

Faults were put into one channel each, at three strengths, five or six at a time in 64 channels and
two or three in 32. Noise, drift and hum are in standard deviations of the channel; bursts,
dropouts, NaN, clipping and uncorrelated are shares of the time. A bridge is a copy of another
channel plus noise, and is found when both are flagged. PyPREP 0.9.0 is
`NoisyChannels.find_all_bads()` with its defaults, RANSAC included. The z-score is that of band
power alone, plus channels with no power.

The defaults were chosen on subjects S001, S002 and S004 of the PhysioNet EEG Motor Movement/Imagery
Dataset (Schalk et al. 2004; Goldberger et al. 2000) and on simulations with other seeds. Only the
rule for low-passed channels also draws on S003 and S079.

S003, S026 and S079, eyes open and closed (``held-out``):

| Found of 6, weak / middle / strong | finn | PyPREP | z-score |
|---|---|---|---|
| white noise (0.25 / 0.5 / 2) | 5 / 6 / 6 | 4 / 6 / 6 | 3 / 3 / 6 |
| 1/f noise (0.5 / 1 / 3) | 2 / 5 / 6 | 3 / 6 / 6 | 1 / 0 / 5 |
| noise bursts (0.02 / 0.05 / 0.2) | 4 / 6 / 6 | 5 / 6 / 6 | 3 / 5 / 5 |
| high gain (2 / 3 / 10) | 5 / 6 / 6 | 6 / 6 / 6 | 2 / 1 / 6 |
| low gain (0.5 / 0.3 / 0.1) | 3 / 5 / 6 | 0 / 3 / 6 | 0 / 0 / 0 |
| drift (3 / 10 / 30) | 0 / 2 / 6 | 2 / 6 / 6 | 0 / 0 / 2 |
| mains hum (1 / 3 / 10) | 0 / 0 / 2 | 6 / 6 / 6 | 0 / 0 / 0 |
| flat (1 / 1 / 1) | 6 / 6 / 6 | 6 / 6 / 6 | 6 / 6 / 6 |
| dropouts (0.02 / 0.1 / 0.4) | 6 / 6 / 6 | 1 / 5 / 6 | 0 / 0 / 0 |
| NaN (0.02 / 0.1 / 0.4) | 6 / 6 / 6 | 6 / 6 / 6 | 0 / 0 / 0 |
| clipping (0.01 / 0.05 / 0.3) | 6 / 6 / 6 | 0 / 1 / 2 | 0 / 1 / 0 |
| uncorrelated (0.2 / 0.5 / 1) | 5 / 6 / 6 | 6 / 6 / 6 | 0 / 0 / 1 |
| bridge (0.05 / 0.02 / 0.005) | 4 / 6 / 6 | 0 / 1 / 1 | 0 / 0 / 0 |
| Recall of 234 | 82.1% | 76.1% | 26.5% |
| False alarms of 2436 | 10.8% | 12.8% | 0.4% |

Every flag on a channel without a planted fault counts as a false alarm, though these recordings
have faults of their own. Left untouched, the six have 48 channels flagged, 32 of them as bridged,
mostly in the same neighbouring pairs in both runs.

Simulated, 32 channels (``simulated``):

| Found of 6, weak / middle / strong | finn | PyPREP | z-score |
|---|---|---|---|
| white noise (0.25 / 0.5 / 2) | 0 / 5 / 6 | 0 / 4 / 6 | 2 / 5 / 6 |
| 1/f noise (0.5 / 1 / 3) | 0 / 4 / 6 | 2 / 6 / 6 | 0 / 5 / 4 |
| noise bursts (0.02 / 0.05 / 0.2) | 3 / 6 / 6 | 6 / 6 / 6 | 2 / 3 / 5 |
| high gain (2 / 3 / 10) | 6 / 6 / 6 | 6 / 6 / 6 | 5 / 4 / 6 |
| low gain (0.5 / 0.3 / 0.1) | 5 / 6 / 6 | 1 / 0 / 0 | 0 / 2 / 4 |
| drift (3 / 10 / 30) | 0 / 2 / 6 | 3 / 6 / 6 | 0 / 1 / 6 |
| mains hum (1 / 3 / 10) | 0 / 0 / 0 | 1 / 6 / 6 | 0 / 0 / 0 |
| flat (1 / 1 / 1) | 6 / 6 / 6 | 6 / 6 / 6 | 6 / 6 / 6 |
| dropouts (0.02 / 0.1 / 0.4) | 6 / 6 / 6 | 1 / 6 / 6 | 0 / 0 / 0 |
| NaN (0.02 / 0.1 / 0.4) | 6 / 6 / 6 | 6 / 6 / 6 | 0 / 0 / 0 |
| clipping (0.01 / 0.05 / 0.3) | 6 / 6 / 6 | 1 / 0 / 2 | 0 / 0 / 0 |
| uncorrelated (0.2 / 0.5 / 1) | 2 / 4 / 6 | 6 / 6 / 6 | 0 / 0 / 0 |
| bridge (0.05 / 0.02 / 0.005) | 6 / 6 / 6 | 0 / 0 / 0 | 0 / 0 / 0 |
| Recall of 234 | 77.4% | 67.9% | 33.3% |
| False alarms of 2436 | 0.0% | 7.3% | 0.1% |

On clean simulated data (``clean``) finn flags 0.7% of the channels with 8, 0.4% with 16 and 0.1%
with 32.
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
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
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
