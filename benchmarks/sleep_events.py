"""How finn's spindles and slow oscillations agree with YASA's, in N2 and N3 of a real recording.

``python -m benchmarks.sleep_events``. Two events match if they share a fifth of their joint span.

The recording is one channel that the Prerau Lab distributes with pyDYNAM-O.

| | F1 | finn in N2, N3 | YASA 0.8.1 in N2, N3 |
|---|---|---|---|
| Spindles | 0.82 | 105, 9 | 93, 4 |
| Slow oscillations | 0.98 | 109, 158 | 107, 149 |

The mean slow phase at the spindles' peaks is 0.78 rad for finn's spindles and 0.82 rad for YASA's.
"""

from pathlib import Path

import numpy as np
import yasa

from finn import spectral, spikes

FOLDER, FS = Path(__file__).resolve().parents[2] / "shared" / "data" / "sleep-prerau", 100
SEARCHES = {
    "Spindles": (spectral.find_spindles, yasa.spindles_detect),
    "Slow oscillations": (spectral.find_slow_oscillations, yasa.sw_detect),
}


def f1(ours, theirs):
    firsts, lasts = (np.broadcast_arrays(ours[:, k, None], theirs[:, k]) for k in (0, 1))
    shared = (np.minimum(*lasts) - np.maximum(*firsts)) / (np.maximum(*lasts) - np.minimum(*firsts))
    matched = min((shared > 0.2).any(axis=axis).sum() for axis in (0, 1))
    return 2 * matched / (len(ours) + len(theirs))


def main():
    microvolts = np.loadtxt(FOLDER / "segment_data.csv")
    onsets, codes = np.loadtxt(FOLDER / "segment_stages.csv", delimiter=",", skiprows=1).T
    current = np.searchsorted(onsets, np.arange(len(microvolts)) / FS, "right") - 1
    stages = np.array([0, 3, 2, 1, 4, 0])[codes.astype(int)][current]
    volts = np.where(np.isin(stages, (2, 3)), 1e-6 * microvolts, np.nan)

    for name, (find, detect) in SEARCHES.items():
        ours = find(volts, FS)
        theirs = detect(microvolts, FS, hypno=stages, include=(2, 3)).summary()
        spans = {
            "finn": np.column_stack([ours["onset"], ours["onset"] + ours["duration"]]),
            "YASA": theirs[["Start", "End"]].to_numpy(),
        }
        print(f"{name}: F1 {f1(*spans.values()):.2f}")
        for who, each in spans.items():
            own = stages[(FS * each[:, 0]).astype(int)]
            print(f"  {who}: {(own == 2).sum()} in N2, {(own == 3).sum()} in N3")
        if "Peak" in theirs:
            peaks = {"finn": ours["peak_time"], "YASA": theirs["Peak"]}
            coupling = spikes.phase_locking(peaks, volts, FS, (0.3, 1.5))
            print(coupling[["unit", "ppc", "plv", "phase", "p"]].round(3).to_string(index=False))


if __name__ == "__main__":
    main()
