import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from finn import simulate
from finn.cli import main
from finn.study import run_study


def test_eyes_closed_alpha(shared_data):
    result = run_study(shared_data / "eegmmidb" / "study.csv", band=(8, 13), measure="power")
    effects = result.effects.set_index("channel")
    occipital = effects.loc[["O1", "Oz", "O2"]]
    assert occipital["estimate"].between(9, 12).all()
    assert (occipital["p_corrected"] < 0.05).all()
    assert effects["estimate"].nlargest(6).index.str.match("P?O|Iz").all()


def test_dac_reports_its_masking(shared_data, tmp_path, capsys):
    table = str(shared_data / "eegmmidb" / "study.csv")
    options = ["--band", "8", "13", "--measure", "dac", "--seed-channel", "Oz"]
    assert main(["study", table, *options, "--out", str(tmp_path)]) == 0
    values, effects = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("values", "effects"))
    masked = values["excluded"] == "masked"
    assert masked.mean() == pytest.approx(2 / 3, abs=0.05)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{masked.sum():,}" in capsys.readouterr().out
    assert f"{masked.sum():,}" in report
    assert report.count("<td>untested.") == effects["p"].isna().sum() > 1
    assert report.count("<td>not significant") == (effects["p"] >= 0.05).sum()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_demo_finds_what_was_planted(tmp_path, seed):
    headless = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    run = subprocess.run(
        [sys.executable, "-m", "finn", "demo", "--out", tmp_path, "--seed", str(seed)],
        capture_output=True,
        text=True,
        check=True,
        env=headless,
    )
    truth = simulate.study(rng=seed)
    n_broken = sum(len(recording.broken) for recording in truth.recordings)
    assert re.search(
        rf"Broken channels +{n_broken} +{n_broken} of them, and [01] others", run.stdout
    )
    assert re.search(r"Direction +C3 leads by 12 ms +C3 leads", run.stdout)
    assert re.search(r"Stronger in +task +task", run.stdout)
    hits = pd.read_csv(tmp_path / "effects.csv").query("p_corrected < 0.05 and estimate > 0")
    assert set(truth.targets) <= set(hits["channel"])
    assert len(hits) <= len(truth.targets) + 1
