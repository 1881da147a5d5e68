"""The power that a pilot foretells, beside the share of simulated studies with a true hit.

``python -m benchmarks.power [STUDIES]``. Each subject has two maps of 16 by 12 smooth cells.
The cells vary alike, or up to twice as much around the effect and by ±20% elsewhere.
"""

import itertools
import sys

import numpy as np
from scipy import ndimage

from finn.statistics import glmm_map, simulate_power

SHAPE, N_PILOT, N_PILOTS = (16, 12), 16, 20
CORRECTIONS = ("holm", "max", "cluster")
FORMULA = "y ~ task + (1 | subject)"
_ROW, _COLUMN = np.indices(SHAPE)
_SQUARES = (_ROW - 8) ** 2 + (_COLUMN - 6) ** 2
EXTENTS = [np.exp(-_SQUARES / width) * (1.2 * width > _SQUARES) for width in (0.5, 8, 30)]
_UNEVEN = np.exp(0.2 * np.sin(_ROW - 8) * np.cos(_COLUMN - 6))
SPREADS = {"alike": np.ones(SHAPE), "unequal": (1 + np.exp(-_SQUARES / 30)) * _UNEVEN / 2}


def study(n_subjects, effect, spread, rng):
    """The values and the table. A subject's difference has an SD of about `spread`."""
    noise = ndimage.gaussian_filter(
        rng.standard_normal((2 * n_subjects, *SHAPE)), (0, 1, 1), mode="wrap"
    )
    values = 2.5 * spread * noise + rng.standard_normal((n_subjects, *SHAPE)).repeat(2, axis=0)
    values[1::2] += effect
    return values, {"subject": np.arange(2 * n_subjects) // 2, "task": ["a", "b"] * n_subjects}


def true_power(n_subjects, effect, spread, correction, n_studies, rng):
    options = {"correction": correction, "n_permutations": 300, "rng": rng, "progress": False}
    studies = (study(n_subjects, effect, spread, rng) for _ in range(n_studies))
    maps = (glmm_map(*each, FORMULA, **options) for each in studies)
    return np.mean([(each.p_corrected[1][effect > 0] < 0.05).any() for each in maps])


if __name__ == "__main__":
    n_studies, counts, errors = int([*sys.argv, 200][1]), [10, 20, 40], {}
    # With streams of their own, the pilots and studies stay the same when the forecast changes.
    rng, of_forecasts = np.random.default_rng(1).spawn(2)
    print("| SD | Correction | Cells | d | Subjects | Studies | Pilots: mean | SD |")
    cases = itertools.product(SPREADS.items(), CORRECTIONS, EXTENTS, (0.7, 1.2))
    for (name, spread), correction, extent, size in cases:
        options = {"effect": size, "correction": correction, "rng": of_forecasts}
        pilots = [study(N_PILOT, size * extent, spread, rng) for _ in range(N_PILOTS)]
        told = [simulate_power(*each, FORMULA, "taskb", counts, **options).power for each in pilots]
        for count, own in zip(counts, np.transpose(told), strict=True):
            true = true_power(count, size * extent, spread, correction, n_studies, rng)
            errors.setdefault((size, name), []).append(own - true)
            case = f"{name} | {correction} | {np.count_nonzero(extent)} | {size} | {count}"
            print(f"| {case} | {true:.2f} | {own.mean():.2f} | {own.std(ddof=1):.2f} |", flush=True)

    print("\n| d | SD | Cases within 0.1 | Forecast less truth | Single pilots 0.2 over | under |")
    for (size, name), own in errors.items():
        means = np.mean(own, axis=1)
        cases = f"{np.sum(np.abs(means) <= 0.1)} | {means.min():+.2f} to {means.max():+.2f}"
        over, under = np.mean(np.greater(own, 0.2)), np.mean(np.less(own, -0.2))
        print(f"| {size} | {name} | {cases} | {over:.0%} | {under:.0%} |")
