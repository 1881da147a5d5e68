"""How well each method rebuilds good channels of real data that were left out.

Run as ``python -m benchmarks.restoration [EEGMMIDB]``.

The recordings are twelve of PhysioNet's, at 1-40 Hz. The error is its RMS over the channel's own.

| Case | Method | Median error | 95th percentile | Median change in power |
|---|---|---|---|---|
| 64 channels, 1 left out | neighbors | 0.28 | 0.69 | -0.35 dB |
| 64 channels, 1 left out | spline | 0.28 | 0.73 | -0.13 dB |
| 64 channels, 10 left out | neighbors | 0.30 | 0.70 | -0.36 dB |
| 64 channels, 10 left out | spline | 0.29 | 0.75 | -0.13 dB |
| 19 channels, 1 left out | neighbors | 0.41 | 0.76 | -0.76 dB |
| 19 channels, 1 left out | spline | 0.44 | 0.92 | +0.13 dB |
| 8 channels, 1 left out | neighbors | 0.42 | 0.71 | -0.78 dB |
| 8 channels, 1 left out | spline | 0.49 | 0.96 | +0.49 dB |
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.bad_channels import EEGMMIDB, SUBJECTS, real_recordings
from finn.artifacts import find_bad_channels, restore_channels
from finn.filters import bandpass

METHODS = ("neighbors", "spline")
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
EIGHT = "F3 F4 C3 C4 P3 P4 O1 O2"
# The cap, and how many of its channels are left out at once.
CASES = {
    "64 channels, 1 left out": (None, 1),
    "64 channels, 10 left out": (None, 10),
    "19 channels, 1 left out": (TEN_TWENTY, 1),
    "8 channels, 1 left out": (EIGHT, 1),
}


def good_channels(folder):
    for data, fs, names in real_recordings(folder, sum(SUBJECTS.values(), ())):
        good = find_bad_channels(data, fs).good
        yield bandpass(data[good], fs, 1, 40), np.array(names)[good]


def errors(data, names, at_once, method):
    """For each channel, the RMS error over its own RMS, and the restored power in dB."""
    order = np.random.default_rng(0).permutation(len(names))
    for bad in np.array_split(order, len(names) // at_once):
        restored = restore_channels(data, names, bad, method=method)[bad]
        power = data[bad].var(axis=1)
        error = np.sqrt((restored - data[bad]).var(axis=1) / power)
        yield from zip(error, 10 * np.log10(restored.var(axis=1) / power), strict=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("eegmmidb", type=Path, nargs="?", default=EEGMMIDB)
    recordings = list(good_channels(parser.parse_args().eegmmidb))
    print("| Case | Method | Median error | 95th percentile | Median change in power |")
    print("|---|---|---|---|---|")
    for case, (cap, at_once) in CASES.items():
        for method in METHODS:
            rows = []
            for data, names in recordings:
                used = np.isin(names, cap.split() if cap else names)
                rows += errors(data[used], names[used], at_once, method)
            error, change = np.transpose(rows)
            cells = f"{np.median(error):.2f} | {np.quantile(error, 0.95):.2f}"
            print(f"| {case} | {method} | {cells} | {np.median(change):+.2f} dB |")
