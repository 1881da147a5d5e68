"""How often a study on the cortex is wrong, on simulated recordings without an effect.

``python -m benchmarks.null_cortex [STUDIES]`` takes the seeds 0, 1, 2 and so on for each design.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.error_rates import least_p, print_by_measure
from finn import FinnWarning, simulate
from finn.io import Recording
from finn.study import run_study

DESIGNS = ("unequal trials", "bad channels by condition", "bad channels by group")
FS, SECONDS = 110, 32


def _rows(design, rng):
    """No source changes. The recordings are stationary, so any part of one may be any condition."""
    is_between = design.endswith("group")
    truth = simulate.cortex_study(
        change=0,
        coupling=(0.5, 0.5),
        n_subjects=12 if is_between else 8,
        duration=SECONDS,
        fs=FS,
        broken_channels=0,
        bursts=0,
        rng=rng,
    )
    for index, each in enumerate(truth.recordings):
        subject, level = divmod(index, 2)
        if design != "bad channels by condition" and level:
            continue
        level = subject % 2 if is_between else level
        fields, row = {}, {"subject": subject, "condition": "ab"[level]}
        if design == "unequal trials":
            labels = rng.permutation(["a"] * 24 + ["b"] * 6)
            events = {"onset": 1.0 + np.arange(30), "duration": 0.0, "label": labels}
            fields, row = {"events": pd.DataFrame(events)}, {"subject": subject}
        elif level:
            fields = {"bad": rng.choice(["C3", "FC5", "CP5", "T7", "FC1"], 3, False).tolist()}
        yield row | {"file": Recording(each.data, FS, list(truth.names), **fields)}


def null_study(design: str, seed: int) -> list[dict]:
    """For each measure, its least corrected p."""
    rng = np.random.default_rng([DESIGNS.index(design), seed])
    cutting = {"event": ["a", "b"], "epoch": (0, 1)} if design == DESIGNS[0] else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FinnWarning)
        result = run_study(
            pd.DataFrame(_rows(design, rng)),
            space="cortex",
            measure="power,wpli,mim",
            band=(16, 24),
            seed_channel="precentral-lh",
            correction="max",
            bad_channels="marked",
            workers=1,
            progress=False,
            **cutting,
        )
    return least_p(result.effects, design, seed)


if __name__ == "__main__":
    print_by_measure(null_study, DESIGNS, int(sys.argv[1]) if sys.argv[1:] else 200)
