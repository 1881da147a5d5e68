"""How often a study of spikes, ripples or sleep is wrong, on simulated files without an effect.

``python -m benchmarks.null_lfp [STUDIES]`` takes the seeds 0, 1, 2 and so on for each design.

These shares of studies of eight subjects had a hit at 5%, with 95% intervals:

- Firing rates that differ fourfold, 309 studies: spike-ppc 5.5% (3.5 to 8.6).
- Bursts of three in one condition, 309: spike-ppc 2.9% (1.5 to 5.4), firing-rate 4.5% (2.7 to 7.5).
- Groups with 3 or 20 units, 309: spike-ppc 1.9% (0.9 to 4.2), firing-rate 4.9% (3.0 to 7.9).
- Lengths that differ threefold, 120: spindle-rate and slow-oscillation-rate 3.3% (1.3 to 8.3),
  spindle-coupling 5.8% (2.9 to 11.6), ripple-rate 1.7% (0.5 to 5.9).
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import hilbert

from benchmarks.error_rates import least_p, print_by_measure
from finn import FinnWarning, simulate
from finn.filters import bandpass
from finn.io import Recording
from finn.study import run_study

THETA, N_SUBJECTS = (6, 10), 8
# What differs, and the measures on which that has no true effect.
DESIGNS = {
    "firing rate": "spike-ppc",
    "burstiness": "spike-ppc,firing-rate",
    "number of units": "spike-ppc,firing-rate",
    "length of sleep": "spindle-rate,slow-oscillation-rate,spindle-coupling",
    "length of rest": "ripple-rate",
}


def locked_spikes(phase, fs, per_second, depth, rng, burst=1):
    """PPC is ``(depth / 2) ** 2``. A burst's spikes are 3 ms apart, which hardly lowers it."""
    chance = per_second / burst / fs * (1 + depth * np.cos(phase))
    centres = np.flatnonzero(rng.random(len(phase)) < chance) / fs
    return (centres[:, None] + 0.003 * (np.arange(burst) - (burst - 1) / 2)).ravel()


def write_spikes(trains, path):
    units = np.repeat(list(trains), [len(times) for times in trains.values()])
    table = pd.DataFrame({"unit": units, "time": np.concatenate(list(trains.values()))})
    table.to_csv(path, index=False)
    return str(path)


def theta_field(seconds, rng, fs=100):
    """Two channels, and the first one's phase."""
    field = 2e-5 * simulate.pink_noise((2, seconds * fs), rng=rng)
    field += 4 * bandpass(2e-5 * rng.standard_normal(seconds * fs), fs, 7, 9)
    return Recording(field, fs, ["CA1", "CA3"]), np.angle(hilbert(bandpass(field[0], fs, *THETA)))


def sleep(seconds, per_minute, coupled, rng, fs=100):
    """Slow oscillations, each with a spindle. A share of those is `coupled` to the crest."""
    time = np.arange(seconds * fs) / fs
    eeg, slots = 1e-5 * simulate.pink_noise(len(time), exponent=1.5, rng=rng), time[500::500]
    for at in slots[rng.random(len(slots)) < per_minute / 12] + 2.5:
        near = slice(*time.searchsorted([at - 2.5, at + 2.5]))
        lags = time[near] - at
        eeg[near] -= 8e-5 * np.exp(-((lags / 0.85) ** 2)) * np.cos(2 * np.pi * 0.8 * lags)
        lags -= 0.6 if rng.random() < coupled else rng.uniform(-0.625, 0.625)
        eeg[near] += 3e-5 * np.exp(-((lags / 0.4) ** 2)) * np.cos(2 * np.pi * 13 * lags)
    return Recording(eeg[None], fs, ["Cz"])


def rest(seconds, per_minute, rng, fs=1000):
    time = np.arange(seconds * fs) / fs
    lfp, slots = 2e-5 * simulate.pink_noise(len(time), rng=rng), time[::500]
    for at in slots[rng.random(len(slots)) < per_minute / 120] + 0.25:
        near = slice(*time.searchsorted([at - 0.1, at + 0.1]))
        lags = time[near] - at
        lfp[near] += 5e-5 * np.exp(-((lags / 0.025) ** 2)) * np.cos(2 * np.pi * 180 * lags)
    return Recording(lfp[None], fs, ["CA1"])


def _animal(design, subject, rng, folder):
    """Animals differ in their locking and rate, and so does each of an animal's recordings."""
    is_between, depth, usual = design == "number of units", rng.uniform(0.3, 0.6), rng.uniform(4, 8)
    n_units = (3, 20)[subject % 2] if is_between else rng.integers(3, 12)
    depths, rates = depth + rng.uniform(-0.2, 0.2, n_units), usual * rng.lognormal(0, 0.4, n_units)
    for level in [subject % 2] if is_between else [0, 1]:
        recording, phase = theta_field(60, rng)
        gain = rng.lognormal(0, 0.1) * (4 if level and design == "firing rate" else 1)
        burst, shift = 3 if level and design == "burstiness" else 1, rng.uniform(-0.05, 0.05)
        trains = {
            unit: locked_spikes(phase, 100, gain * rates[unit], depths[unit] + shift, rng, burst)
            for unit in range(n_units)
        }
        spikes = write_spikes(trains, folder / f"{subject}_{level}.csv")
        yield level, {"file": recording, "spikes_file": spikes}


def _sleeper(design, rng):
    per_minute, coupled = rng.uniform(6, 10), rng.uniform(0.3, 0.8)
    for level in (0, 1):
        if design == "length of sleep":
            yield level, {"file": sleep((180, 540)[level], per_minute, coupled, rng)}
        else:
            yield level, {"file": rest((20, 60)[level], 3 * per_minute, rng)}


def null_study(design: str, seed: int) -> list[dict]:
    """For each measure, its least corrected p."""
    rng = np.random.default_rng([list(DESIGNS).index(design), seed])
    has_spikes, rows = "spike-ppc" in DESIGNS[design], []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FinnWarning)
        for subject in range(N_SUBJECTS):
            files = (
                _animal(design, subject, rng, Path(folder)) if has_spikes else _sleeper(design, rng)
            )
            rows += [own | {"subject": subject, "condition": "ab"[level]} for level, own in files]
        result = run_study(
            pd.DataFrame(rows),
            measure=DESIGNS[design],
            band=THETA if has_spikes else None,
            bad_channels="marked",
            workers=1,
            progress=False,
        )
    return least_p(result.effects, design, seed)


if __name__ == "__main__":
    print_by_measure(null_study, DESIGNS, int(sys.argv[1]) if sys.argv[1:] else 200)
