"""How often comodulograms of uncoupled 1/f noise are significant at 0.05.

Run as ``python -m benchmarks.pac_error_rates [MAPS]``.
"""

import argparse
import warnings

import numpy as np

from finn import FinnWarning
from finn.cfc import comodulogram
from finn.simulate import pink_noise

FS, PHASE_FREQS, AMPLITUDE_FREQS = 250, [3, 5, 7, 10], [25, 50, 75, 100]
N_SURROGATES = 99
METRICS = ("mi", "dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm")

# Title: (trials, seconds, options)
CASES = {
    "60 s": (1, 60, {}),
    **{f"20 s, {metric}": (1, 20, {"metric": metric}) for metric in METRICS},
    "5 s": (1, 5, {}),
    "6 s, `min_shift=1`": (1, 6, {"min_shift": 1}),
    "20 trials of 1.5 s, shift": (20, 1.5, {}),
    "20 trials of 1.5 s, swap": (20, 1.5, {"surrogate": "swap"}),
}


def rates(n_maps: int, seed: int, n_trials: int, duration: float, options: dict):
    rng = np.random.default_rng(seed)
    cells, maps = [], []
    for _ in range(n_maps):
        noise = pink_noise((n_trials, round(duration * FS)), rng=rng)
        arguments = noise, FS, PHASE_FREQS, AMPLITUDE_FREQS
        found = comodulogram(
            *arguments, n_surrogates=N_SURROGATES, trial_axis=0, rng=rng, workers=1, **options
        )
        cells.append(np.mean(found.p[np.isfinite(found.p)] <= 0.05))
        maps.append(np.any(found.p_corrected <= 0.05))
    return np.mean(cells), np.mean(maps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", nargs="?", type=int, default=400)
    n_maps = parser.parse_args().maps
    warnings.filterwarnings("ignore", "min_shift", FinnWarning)
    print("| Data | Cells, uncorrected | Maps with a corrected hit |")
    print("|---|---|---|")
    for seed, (title, case) in enumerate(CASES.items()):
        cells, maps = rates(n_maps, seed, *case)
        print(f"| {title} | {cells:.1%} | {maps:.1%} |", flush=True)
