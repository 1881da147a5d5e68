import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from finn import simulate
from finn.cli import main
from finn.study import run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::finn.FinnWarning")]

MOTOR = {"event": {"rest": "T0", "move": "T1,T2"}, "epoch": (0.5, 3.5), "measure": "power"}


def test_eyes_closed_alpha(shared_data):
    result = run_study(shared_data / "eegmmidb" / "study.csv", band=(8, 13), measure="power")
    effects = result.effects.set_index("channel")
    occipital = effects.loc[["O1", "Oz", "O2"]]
    assert occipital["estimate"].between(9, 12).all()
    assert (occipital["p_corrected"] < 0.05).all()
    assert effects["estimate"].nlargest(6).index.str.match("P?O|Iz").all()
    assert result.settings["test"] == "robust"
    assert effects["df"].max() <= 5 + 1e-9
    # People blink far more with open eyes, but that hardly moves alpha power.
    assert (result.settings["eyes"], result.warnings) == ("keep", ())


def test_dac_reports_its_masking(shared_data, tmp_path, capsys):
    table = str(shared_data / "eegmmidb" / "study.csv")
    options = "--band 8 13 --measure dac --seed-channel Oz --no-report"
    assert main(["study", table, *options.split(), "--out", str(tmp_path)]) == 0
    values = pd.read_csv(tmp_path / "values.csv")
    hidden = values[values["masked"]]
    assert len(hidden) / len(values) == pytest.approx(2 / 3, abs=0.05)
    assert f"{len(hidden):,}" in capsys.readouterr().out
    assert (hidden["value"] == 0).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"band": [(8, 13), (13, 30)], "reference": "average"}, [-1.72, -1.34, -1.81, -1.65]),
        ({"band": (13, 30), "reference": "laplacian"}, [-1.21, -0.95]),
        (
            {
                "event": {"move": "T1,T2"},
                "baseline": (-1.5, -0.5),
                "band": (8, 30),
                "measure": "time-frequency",
                "reference": "average",
            },
            [-2.0, -1.9],
        ),
    ],
)
def test_power_falls_with_movement(shared_data, options, expected):
    effects = run_study(shared_data / "eegmmidb-motor" / "study.csv", **MOTOR | options).effects
    central = effects[effects["channel"].isin(["C3", "C4"])]
    found = central.groupby(["band", "channel"], sort=False)["estimate"].mean()
    by_band = found.unstack().loc[central["band"].unique()]
    assert by_band.to_numpy().ravel().tolist() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("task", ["C3 CP1 CP5 FC1 FC5 +C3 CP1 CP5 FC1 FC5", "power falls +power falls"]),
        ("network", ["Pairs +30 +30 of them", "Band +beta +beta\n", "patient +patient"]),
    ],
)
def test_the_other_demos_find_what_was_planted(tmp_path, capsys, kind, lines):
    assert main(["demo", "--kind", kind, "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert all(re.search(line, printed) for line in lines), printed
    assert (tmp_path / f"simulated-{kind}" / "participants.tsv").exists()


@pytest.mark.parametrize(("seed", "as_a_program"), [(1, True), (2, False)])
def test_the_demo_finds_what_was_planted(tmp_path, capsys, seed, as_a_program):
    arguments = ["demo", "--out", str(tmp_path), "--seed", str(seed)]
    if as_a_program:
        headless = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
        command = [sys.executable, "-m", "finn", *arguments]
        printed = subprocess.check_output(command, text=True, env=headless)
    else:
        assert main(arguments) == 0
        printed = capsys.readouterr().out
    truth = simulate.study(rng=seed)
    n_broken = sum(len(recording.broken) for recording in truth.recordings)
    assert re.search(rf"Broken channels +{n_broken} +{n_broken} of them, and [01] others", printed)
    assert re.search(r"Direction +C3 leads by 12 ms +C3 leads", printed)
    assert re.search(r"Stronger in +task +task", printed)
    hits = pd.read_csv(tmp_path / "effects.csv").query("p_corrected < 0.05 and estimate > 0")
    assert set(truth.targets) <= set(hits["channel"])
    assert len(hits) <= len(truth.targets) + 1
