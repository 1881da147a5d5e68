"""How often each correction of glmm_map finds an effect where there is none.

Run as ``python -m benchmarks.corrections [STUDIES]``.
"""

import argparse

import numpy as np
import pandas as pd

from finn.electrodes.positions import standard_positions
from finn.statistics import adjust_p, glmm_map

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
CORRECTIONS = ("bonferroni", "holm", "fdr", "max", "cluster")
SUBJECTS, PATIENTS = 14, 5
SLOPES = "(1 + condition | subject)"
# The fixed part, the effect that is absent, the sizes of those that are there, the missing share.
DESIGNS = {
    "within subjects": (f"condition + {SLOPES}", "condition", (0, 0), 0),
    "within, 30% of values missing": (f"condition + {SLOPES}", "condition", (0, 0), 0.3),
    "between groups, in `condition + group`": (
        f"condition + group + {SLOPES}",
        "group",
        (1, 0),
        0.1,
    ),
    "interaction": (f"condition * group + {SLOPES}", "condition:group", (1, 1), 0.1),
}


def null_study(rng, sizes, missing):
    """Subjects differ in level, in effect and in rows; every part is correlated over the scalp."""
    positions = standard_positions(NAMES)
    mixing = np.linalg.cholesky(np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2) / 2))
    cell = np.repeat(np.arange(2 * SUBJECTS), rng.integers(3, 12, 2 * SUBJECTS))
    subject, condition = np.divmod(cell, 2)
    table = pd.DataFrame({"subject": subject, "condition": condition, "group": subject < PATIENTS})
    table["group"] *= 1

    def noise(count):
        return rng.standard_normal((count, len(NAMES))) @ mixing.T

    values = noise(len(cell)) + noise(SUBJECTS)[subject] + 0.5 * noise(2 * SUBJECTS)[cell]
    values += (table[["condition", "group"]].to_numpy() @ sizes)[:, None]
    values[rng.random(values.shape) < missing] = np.nan
    return values, table


def any_hit(seed, formula, effect, sizes, missing):
    values, table = null_study(np.random.default_rng(seed), sizes, missing)
    corrected = {}
    for correction, adjacency in (("max", None), ("cluster", NAMES)):
        options = {"correction": correction, "adjacency": adjacency, "n_permutations": 500}
        found = glmm_map(values, table, f"~ {formula}", **options, rng=seed, workers=1)
        index = found.effects.index(effect)
        corrected[correction] = found.p_corrected[index]
    corrected |= {method: adjust_p(found.p[index], method=method) for method in CORRECTIONS[:3]}
    return [(corrected[correction] < 0.05).any() for correction in CORRECTIONS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=600)
    n_studies = parser.parse_args().studies
    print(f"| Effect | {' | '.join(CORRECTIONS)} |\n{'|---' * 6}|")
    for title, design in DESIGNS.items():
        rates = np.mean([any_hit(seed, *design) for seed in range(n_studies)], axis=0)
        print(f"| {title} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)
