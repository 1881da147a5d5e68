"""How often comodulograms are significant at 0.05: on uncoupled 1/f noise, and with coupling.

Run as ``python -m benchmarks.pac_error_rates [lengths|metrics|designs|power] [MAPS]``.

Each row rests on 2,000 maps of 4 × 4 cells, with "mi" and 99 surrogates, or 39 where it names
another metric.

| Data | Cells, uncorrected | Maps with a corrected hit | Its 95% interval |
|---|---|---|---|
| 1.3 s | 5.7% | 5.4% | 4.5 to 6.5% |
| 2 s | 5.2% | 4.9% | 4.0 to 5.9% |
| 3 s | 5.1% | 5.2% | 4.3 to 6.3% |
| 5 s | 5.3% | 4.8% | 3.9 to 5.8% |
| 10 s | 4.8% | 5.1% | 4.1 to 6.1% |
| 20 s | 5.2% | 5.0% | 4.1 to 6.0% |
| 60 s | 5.0% | 5.7% | 4.7 to 6.8% |
| 5 s, dmi | 5.1% | 5.6% | 4.6 to 6.7% |
| 5 s, plv | 5.1% | 4.6% | 3.7 to 5.6% |
| 5 s, mvl | 5.1% | 5.1% | 4.1 to 6.1% |
| 5 s, ndpac | 5.0% | 5.3% | 4.4 to 6.4% |
| 5 s, hr | 5.1% | 5.9% | 5.0 to 7.1% |
| 5 s, gc | 5.0% | 4.5% | 3.7 to 5.6% |
| 5 s, glm | 5.1% | 6.2% | 5.1 to 7.3% |
| 10 s with gaps | 5.0% | 4.1% | 3.3 to 5.1% |
| 10 s with a drifting gain | 4.9% | 5.8% | 4.8 to 6.9% |
| 10 trials of 1.5 s, shift | 5.4% | 4.7% | 3.8 to 5.7% |
| 10 trials of 1.5 s, swap | 5.2% | 4.0% | 3.2 to 5.0% |

Two of the high rows were repeated with new noise. "glm" gave 5.2% of 8,000 maps. At 60 s the rate
was 5.8% of 4,000 (5.1 to 6.6%), so corrected p-values there may still be a little too small.

A depth of 0.8 in 5 s is found in 59% of maps (power 300), and with "dmi" and 30 s in 92%.
"""

import argparse
import warnings

import numpy as np
from scipy.stats import binomtest

from finn import FinnWarning
from finn.cfc import comodulogram
from finn.simulate import phase_amplitude_coupling, pink_noise

FS, PHASE_FREQS, AMPLITUDE_FREQS = 250, [3, 5, 7, 10], [25, 50, 75, 100]
METRICS = ("dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm")


def case(duration, *, n_trials=1, depth=0, change=lambda data, rng: data, **options):
    def run(rng):
        if depth:
            data = phase_amplitude_coupling(duration, FS, 7, 75, depth=depth, shape=1, rng=rng)
        else:
            data = pink_noise((n_trials, round(duration * FS)), rng=rng)
        settings = {"n_surrogates": 99, "trial_axis": 0, "rng": rng, "workers": 1} | options
        return comodulogram(change(data, rng), FS, PHASE_FREQS, AMPLITUDE_FREQS, **settings)

    return run


def with_gaps(data, rng):
    data[:, rng.integers(data.shape[1], size=3)] = np.nan
    return data


def with_drifting_gain(data, rng):
    return data * np.exp(0.5 * pink_noise(data.shape, exponent=3, rng=rng))


def power_cases(duration, depth, metric="mi"):
    return {f"{duration} s, depth {depth}, {metric}": case(duration, depth=depth, metric=metric)}


TABLES = {
    # 1.3 s leaves the 5 cycles that the fastest phase frequency needs.
    "lengths": {f"{seconds} s": case(seconds) for seconds in (1.3, 2, 3, 5, 10, 20, 60)},
    "metrics": {f"5 s, {metric}": case(5, metric=metric, n_surrogates=39) for metric in METRICS},
    "designs": {
        "10 s with gaps": case(10, change=with_gaps),
        "10 s with a drifting gain": case(10, change=with_drifting_gain),
        "10 trials of 1.5 s, shift": case(1.5, n_trials=10, surrogate="shift"),
        "10 trials of 1.5 s, swap": case(1.5, n_trials=10, surrogate="swap"),
    },
    "power": {
        **power_cases(5, 0.8),
        **power_cases(20, 0.15),
        **power_cases(60, 0.08),
        **power_cases(30, 0.8, "dmi"),
    },
}


def rates(run, n_maps: int, seed: int) -> str:
    rng = np.random.default_rng(seed)
    cells, hits = [], 0
    for _ in range(n_maps):
        found = run(rng)
        cells.extend(found.p[np.isfinite(found.p)] <= 0.05)
        hits += np.any(found.p_corrected <= 0.05)
    low, high = binomtest(hits, n_maps).proportion_ci()
    return f"{np.mean(cells):.1%} | {hits / n_maps:.1%} | {100 * low:.1f} to {high:.1%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=TABLES, default="lengths")
    parser.add_argument("maps", nargs="?", type=int, default=2000)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The coupling is NaN", FinnWarning)
    print("| Data | Cells, uncorrected | Maps with a corrected hit | Its 95% interval |")
    print("|---|---|---|---|")
    for seed, (title, run) in enumerate(TABLES[arguments.table].items()):
        print(f"| {title} | {rates(run, arguments.maps, seed)} |", flush=True)
