"""How often a whole study without an effect has a hit, under ``--family all`` and ``--difference``.

``python -m benchmarks.null_families [STUDIES]``. Ten subjects have three conditions each.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.null_studies import File, write_files
from finn.core.errors import collect_warnings
from finn.study import run_study

FILES = [File(subject, {"condition": level}, 20) for subject in range(10) for level in "abc"]
SHARED = {"bands": "beta", "difference": ["central=C3:C4", "back=O1:O2"], "workers": 1}
ONE_FAMILY = {"family": "all", "contrast": "pairwise", "measure": "power,relative-power"}


def hits(seed):
    found = {}
    with tempfile.TemporaryDirectory() as folder, collect_warnings():
        table = write_files(FILES, np.random.default_rng(seed), Path(folder))
        options = SHARED | ONE_FAMILY | {"cache": Path(folder) / "cache", "progress": False}
        for correction in ("holm", "max"):
            effects = run_study(table, correction=correction, **options).effects
            found[f"any hit under {correction}"] = (effects["p_corrected"] < 0.05).any()
    differences = effects.query("channel in ('central', 'back')")
    return found | {"tests of differences with p < 0.05": (differences["p"] < 0.05).mean()}


if __name__ == "__main__":
    rates = pd.DataFrame(map(hits, range(int([*sys.argv, 200][1])))).mean()
    print(rates.to_string(float_format="{:.1%}".format))
