"""Sizes, contrasts, equivalence, reliability, power and variants, in whole studies."""

import re

import pandas as pd
import pytest

from finn.study import run_study
from finn.study._report import summary


@pytest.mark.slow
def test_the_size_of_the_n400(shared_data):
    files = sorted((shared_data / "n400").glob("*.fif"))
    result = run_study(
        pd.DataFrame({"file": files, "subject": range(len(files))}),
        event={"Control": "Control", "Violation": "Violation"},
        measure="erp",
        time_window={"n400": (0.4, 0.6)},
        region={"Cz": "Cz", "midline": "Cz,CPz,Pz"},
    )
    found = result.effects.set_index("channel")[["estimate", "t", "df", "d", "n_subjects"]]
    assert list(found.loc["Cz"]) == pytest.approx([-2.77, -3.85, 12, -1.07, 13], abs=0.015)
    assert list(found.loc["midline"]) == pytest.approx([-2.51, -3.99, 12, -1.11, 13], abs=0.015)
    sentence = r"−2.51 µV at midline \(n400\), 95% CI −3.8\d to −1.1\d, t\(12\) = −3.99, p = .*"
    assert re.search(sentence + "d = −1.11", summary(result))
