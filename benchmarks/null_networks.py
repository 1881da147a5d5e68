"""How often graphs and connectivity over time are wrong, on simulated recordings.

``python -m benchmarks.null_networks [STUDIES [WORD ...]]`` takes the seeds 0, 1, 2 and so on for
each design, or for those that have one of the words in their name.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.error_rates import least_p, print_by_measure
from finn import FinnWarning
from finn.io import Recording
from finn.study import run_study

FS, NAMES = 64, ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "Oz", "O2"]
GRAPHS = {"graph": "clustering,path-length,efficiency,leaf-fraction", "band": (8, 24)}
OVER_TIME = {"event": ["a", "b"], "epoch": (0, 1), "band": (10, 20), "over_time": True}
DESIGNS = {
    "one group recorded three times as long": GRAPHS | {"measure": "wpli,ppc"},
    "one group's links 50% stronger": GRAPHS | {"measure": "wpli,ppc,wpli_debiased"},
    "the same, for modularity": GRAPHS | {"measure": "ppc", "graph": "modularity"},
    "over time, with unequal trials": OVER_TIME | {"measure": "wpli,msc", "pairs": "all"},
    "narrow bands, with unequal trials": {
        **OVER_TIME,
        "over_time": False,
        "band": [(8, 9), (14, 15), (20, 21), (25, 26)],
        "measure": "wpli,msc,ppc",
        "pairs": "all",
    },
}


def network(gain, seconds, rng):
    """Two modules, whose links vary between subjects. `gain` scales each one's coherency."""
    modules = np.arange(len(NAMES)) // 6
    sizes = np.where(modules[:, None] == modules, 0.13, 0.05) * rng.lognormal(0, 0.3, (12, 12))
    links = np.triu(sizes * 1j * rng.choice([-1, 1], sizes.shape), 1)
    powers, axes = np.linalg.eigh(np.eye(len(NAMES)) + gain * (links + links.conj().T))
    white = np.fft.rfft(rng.standard_normal((len(NAMES), seconds * FS)))
    return 1e-5 * np.fft.irfft(axes * np.sqrt(powers.clip(min=0)) @ white)


def _row(design, subject, rng):
    if "trials" in design:
        labels = rng.permutation(["a"] * 24 + ["b"] * 8)
        events = pd.DataFrame({"onset": 2.0 * np.arange(1, 33), "duration": 0.0, "label": labels})
        return {"file": Recording(network(1, 68, rng)[:6], FS, NAMES[:6], events=events)}
    gain, seconds = (1, 120) if subject % 2 else (1, 360) if "long" in design else (1.5, 120)
    return {"file": Recording(network(gain, seconds, rng), FS, NAMES), "condition": subject % 2}


def null_study(design: str, seed: int) -> list[dict]:
    """For each measure that has no true effect, its least corrected p."""
    rng = np.random.default_rng([list(DESIGNS).index(design), seed])
    table = pd.DataFrame(_row(design, subject, rng) | {"subject": subject} for subject in range(16))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FinnWarning)
        quiet = {"bad_channels": "marked", "workers": 1, "progress": False}
        result = run_study(table, correction="max", **DESIGNS[design], **quiet)
    effects = result.effects
    if "graph" in DESIGNS[design]:
        names = effects["measure"].str
        effects = effects[names.contains(":") & ~names.endswith("strength")]
    return least_p(effects, design, seed)


if __name__ == "__main__":
    designs = [name for name in DESIGNS if any(word in name for word in sys.argv[2:] or [""])]
    print_by_measure(null_study, designs, int(sys.argv[1]) if sys.argv[1:] else 200)
