"""Thirteen studies, over every measure and design, give the numbers that they gave before.

frozen.json holds weighted sums of each measure's values and effects. Renew it, by running this
file, only with a change that is meant to move them, and say so in the changelog.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest

from benchmarks.null_studies import DESIGNS, write_study
from finn.core.errors import collect_warnings
from finn.study import run_study

FROZEN = Path(__file__).with_name("frozen.json")
REGIONS = {"region": {"central": "C3,Cz,C4", "parietal": "P3,Pz,P4", "occipital": "O1,O2"}}
BETA, SEED = {"bands": "beta"}, {"seed_channel": "C3"}
STUDIES = [
    ("few", "power,msc,wpli,plv,burst-rate,burst-duration", BETA),
    ("damage", "relative-power,imcoh,psi,dac,pac", BETA | SEED | {"phase_band": (3, 5)}),
    ("damage", "power,exponent,cacoh,mic,mim,msc,spectrum", BETA | REGIONS | {"segment": 5}),
    ("damage", "wpli,power,spectrum", BETA | {"restored": "drop", "outlier_threshold": 2}),
    ("rare", "wpli,imcoh,time-frequency,itc", BETA | {"pairs": "all", "correction": "cluster"}),
    ("baseline", "power,erp,plv,burst-rate,spectrum,relative-power", BETA | {"lowpass": 40}),
    ("trials", "itc,ppc,ciplv", BETA | {"reference": "average", "correction": "max"}),
    ("groups", "peak-frequency,pli,wpli_debiased,envelope_correlation", {"bands": "alpha"}),
    ("sessions", "granger,granger_net,power", BETA | SEED | {"reference": "O1,O2"}),
    ("long", "power,msc", BETA | {"test": "satterthwaite", "bad_stretches": True}),
    ("many", "msc,power", BETA | {"reference": "laplacian", "pairs": "C3:C4,P3:O2"}),
    ("rare", "power,erp,time-frequency,mim", BETA | REGIONS | {"correction": "fdr"}),
    ("baseline", "time-frequency,itc", BETA | {"correction": "bonferroni"}),
]


def sums(number):
    design, measures, options = STUDIES[number]
    with tempfile.TemporaryDirectory() as folder, collect_warnings():
        table = write_study(design, 0, Path(folder))
        result = run_study(table, measure=measures, **DESIGNS[design].options | options)

    def weighted(column):
        """A value that moves to another row changes it too."""
        return float(np.nansum(np.abs(column) * (2 + np.sin(np.arange(len(column))))))

    return {
        f"{name} {column}": weighted(own[column].to_numpy())
        for table, columns in [
            (result.values, "value"),
            (result.effects, "estimate se p_corrected"),
        ]
        for name, own in table.groupby("measure", observed=True)
        for column in columns.split()
    }


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(STUDIES)))
def test_a_study_gives_what_it_gave(number):
    frozen, found = json.loads(FROZEN.read_text())[number], sums(number)
    assert found.keys() == frozen.keys()
    for key in frozen:
        # What an optimiser finds depends on the processor's rounding more than a sum does.
        is_direct = key.endswith("value") and not key.startswith(("exponent", "peak", "granger"))
        assert found[key] == pytest.approx(frozen[key], rel=1e-9 if is_direct else 1e-6), key


if __name__ == "__main__":
    FROZEN.write_text(json.dumps([sums(number) for number in range(len(STUDIES))], indent=1) + "\n")
