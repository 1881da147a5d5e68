"""Sizes, contrasts, equivalence, reliability, power and variants, in whole studies."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats

from finn import FinnWarning
from finn.cli import main
from finn.statistics import adjust_p
from finn.study import load_result, run_study, study_power
from finn.study._report import summary
from finn.study._result.means import Points
from finn.study._settings import command_line

pytestmark = pytest.mark.slow
POWER = {"measure": "power", "band": (8, 30), "segment": 5}


def subject_means(result, channel):
    """(subjects, conditions)"""
    own = result.values[result.values["channel"] == channel]
    return own.pivot_table("value", "subject", "condition", observed=True)


def row(result, channel, effect):
    return result.effects.set_index(["channel", "effect"]).loc[channel, effect]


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


@pytest.mark.parametrize("correction", ["holm", "fdr", "max", "cluster"])
def test_contrasts_and_differences(make_study, correction):
    table = make_study(n_subjects=9, seconds=20, conditions=("off", "sham", "on"))
    result = run_study(
        table,
        contrast=["pairwise", "real=off:-1/2,sham:-0.5,on:1"],
        difference="back=pz:Fz",
        correction=correction,
        **POWER,
    )
    own = (subject_means(result, "Pz") - subject_means(result, "Fz")) @ [-0.5, -0.5, 1]
    found = row(result, "back", "real")
    assert found["t"] == pytest.approx(stats.ttest_1samp(own, 0).statistic, 1e-5)
    assert found["d"] == pytest.approx(own.mean() / own.std())
    assert max(found["p_corrected"], row(result, "Pz", "on - sham")["p_corrected"]) < 0.05
    assert row(result, "Pz", "sham - off")["p_corrected"] > 0.05
    assert "“back” was pz less Fz" in result.methods
    assert "had the weights -1/2 for off" in result.methods


def test_simple_effects(make_study, edit_table):
    def grouped(rows):
        return rows.assign(group=np.where(rows["subject"] < "004", "young", "old"))

    table = edit_table(make_study(n_subjects=9, seconds=20), grouped)
    result = run_study(table, contrast="simple", **POWER)
    means, found = subject_means(result, "Pz"), row(result, "Pz", "on - off in old")
    assert found["t"] == pytest.approx(stats.ttest_rel(means["on"][4:], means["off"][4:])[0], 1e-5)
    assert found["n_subjects"] == 5
    assert "Hedges' g = " in summary(result)


@pytest.mark.parametrize(
    ("conditions", "groups"),
    [
        (["on", "on in dark", "dark"], ["x in y", "x"]),
        (["go", "go and stop", "stop"], ["x", "x and condition is go"]),
        (["left", "right − left", "right"], ["x − y", "y"]),
        (["dose", "dose (low)", "dose) × (high"], ["x [1]", "x, where y"]),
        (["cafe\u0301", "cafe\u0301s", "tea (pairwise)"], ["x", "xx"]),
    ],
)
@pytest.mark.parametrize("formula", [None, "value ~ condition * factor(group) + (1 | subject)"])
def test_levels_with_awkward_names_are_drawn_as_compared(lab, conditions, groups, formula):
    table = lab.study(lambda *_: lab.eeg(8, 10), 6, conditions, group=lambda n: groups[n % 2])
    options = {"region": "one=Cz", "bad_channels": "marked", "outlier_threshold": None}
    result = run_study(table, formula=formula, contrast=["pairwise", "simple"], **options, **POWER)
    rows, values = result.arrays["power"]["rows"], result.arrays["power"]["values"].ravel()
    tests = result.findings["measures"]["power"]["fit"]["tests"]
    finest, by_label = Points.of_effects(rows, tests)
    for test, estimate in zip(tests, result.effects["estimate"], strict=True):
        points = by_label[test["label"]][0]
        means = [own.mean() for own in points.by_level(points.means(finest.means(values))).values()]
        if not test["is_omnibus"]:
            weights = [1, -1, -1, 1] if ":" in test["term"] else [-1, 1]
            assert np.dot(weights, means) == pytest.approx(estimate), test["title"]


@pytest.mark.parametrize("correction", ["holm", "max"])
def test_one_family(make_study, correction):
    table = make_study(n_subjects=8, seconds=20)
    options = POWER | {"measure": "power,relative-power", "correction": correction}
    apart, result = run_study(table, **options), run_study(table, family="all", **options)
    expected = np.minimum(2 * apart.effects["p_corrected"], 1)
    expected = adjust_p(apart.effects["p"]) if correction == "holm" else expected
    np.testing.assert_allclose(result.effects["p_corrected"], expected)
    assert "the correction covers them all" in result.methods


@pytest.mark.parametrize("correction", ["bonferroni", "max", "cluster"])
def test_one_family_counts_each_test_once(make_study, correction):
    table = make_study(n_subjects=9, seconds=20, conditions=("off", "sham", "on"))
    options = POWER | {"contrast": ["pairwise", "back=on:-2,off:2"], "correction": correction}
    results = run_study(table, **options), run_study(table, family="all", **options)
    apart, p = (r.effects.pivot(index="channel", columns="effect")["p_corrected"] for r in results)
    for same in ("on - off", "back"):
        np.testing.assert_array_equal(p[same], p["conditionon"])
    # Three pairs and the joint test are four maps.
    np.testing.assert_allclose(p["conditionon"], np.minimum(4 * apart["conditionon"], 1))
    np.testing.assert_allclose(p["on - sham"], np.minimum(4 / 3 * apart["on - sham"], 1))
    assert "on − sham (pairwise): " in summary(results[0])
    assert "same test as “on − off”, here corrected as one of 3 comparisons" in summary(results[0])
    assert "same test as “on − off”, counted once" in summary(results[1])


@pytest.mark.filterwarnings("ignore:.*unreliable values")
@pytest.mark.parametrize("slope", ["age", "I(12 * age)", "scale(age)"])
def test_the_equivalence_of_a_slope_is_that_of_the_change_over_its_range(
    make_study, edit_table, slope
):
    table = edit_table(make_study(), lambda t: t.assign(age=20 + t["subject"].astype(int) ** 2))
    formula = f"value ~ {slope} + condition + (1 | subject)"
    result = run_study(table, formula=formula, equivalence=2, **POWER)
    in_years = run_study(table, formula=formula.replace(slope, "age"), **POWER).effects
    own, span = in_years.query("effect == 'age'"), np.ptp(pd.read_csv(table)["age"])
    expected = stats.t.cdf((own["estimate"].abs() - 2 / span) / own["se"], own["df"])
    np.testing.assert_allclose(result.effects["p_equivalent"][own.index], expected, 1e-4)
    assert re.search("whole range of .*age.* lies within ±2 dB in", summary(result))


def test_a_difference_of_nodes(plain_study):
    options = {"measure": "wpli", "graph": "strength", "difference": "side=C3:C4"}
    result = run_study(plain_study, **POWER | options)
    found = result.effects.query("measure == 'wpli:strength'").set_index("channel")["estimate"]
    assert found["side"] == pytest.approx(found["C3"] - found["C4"])
    assert set(result.effects.query("channel == 'side'")["measure"]) == {"wpli:strength"}


def test_power_doubts_a_cell_that_the_pilot_did_not_find(plain_study):
    pilot = run_study(plain_study, **POWER, region=["a=C3", "b=C4"])
    assert "Chance may have picked" in study_power(pilot, 20, effect=1)["assumed"].item()


def test_no_power_gives_no_table(plain_study, tmp_path, capsys):
    run_study(plain_study, out=tmp_path, report=False, **POWER | {"band": (40, 45)}, region="a=C3")
    assert main(["power", str(tmp_path), "--subjects", "20"]) == 0
    assert capsys.readouterr().out.strip().endswith("give a size with --effect.")
    assert not (tmp_path / "power.csv").exists()


def test_equivalence_reliability_and_power_from_the_command_line(plain_study, tmp_path, capsys):
    flags = "--measure power --band 8 30 --segment 5 --equivalence 0.8 --no-report"
    assert main(["study", str(plain_study), *flags.split(), "--out", str(tmp_path)]) == 0
    assert "The effect lies within ±0.8 dB in 9 of 10 channels" in capsys.readouterr().out
    result = load_result(tmp_path)
    means = subject_means(result, "C3")
    theirs = pingouin.tost(means["on"], means["off"], 0.8, paired=True)["pval"].item()
    assert row(result, "C3", "conditionon")["p_equivalent"] == pytest.approx(theirs, 1e-5)

    cells = result.values.query("channel == 'C3'").groupby(["subject", "condition"])["value"]
    error = (cells.sem().unstack() ** 2).sum(axis=1).mean()
    expected = max(-1, 1 - error / (means["on"] - means["off"]).var())
    table = pd.read_csv(tmp_path / "reliability.csv").set_index(["channel", "of"])
    assert table["reliability"]["C3", "conditionon"] == pytest.approx(expected)

    assert main(["power", str(tmp_path), "--subjects", "6", "40", "--effect", "0.3"]) == 0
    assert "A true effect of size 0.3 dB at Pz." in capsys.readouterr().out
    power = pd.read_csv(tmp_path / "power.csv")
    assert list(power)[:4] == ["measure", "effect", "subjects", "power"]
    assert power["power"][0] < 0.5 < power["power"][1]
    assert "lower 80% bound" in study_power(result, 10)["assumed"].item()
    # It would not be the new result's.
    assert main(["study", str(plain_study), *flags.split(), "--out", str(tmp_path)]) == 0
    assert not (tmp_path / "power.csv").exists()
    (tmp_path / "power.csv").write_text("my own,numbers\n")
    assert main(["power", str(tmp_path), "--subjects", "6"]) == 1
    assert (tmp_path / "power.csv").read_text() == "my own,numbers\n"


def test_a_covariate_of_unreliable_values_is_warned_of(make_study, edit_table):
    table = edit_table(make_study(), lambda t: t.assign(age=20 + t["subject"].astype(int) ** 2))
    with pytest.warns(FinnWarning, match="“slope of age” rests on unreliable values of power"):
        run_study(table, formula="value ~ age + condition + (1 | subject)", **POWER)


@pytest.mark.parametrize("formula", [None, "value ~ condition + score + (1 | subject)"])
def test_the_table_of_subjects_has_a_score_for_each_condition(
    make_study, edit_table, tmp_path, formula
):
    scores = [31, 12, 28.5, 20, 44, 15, 19, 18, 36, 30, 25, 7]
    ages = [60, None, 61, 61, 62, 62, 63, 63, 64, 64, 65, 65]
    table = edit_table(make_study(), lambda rows: rows.assign(score=scores, age=ages))
    run_study(table, formula=formula, out=tmp_path / "out", report=False, **POWER)
    found = pd.read_csv(tmp_path / "out/subjects.csv")
    assert list(found)[:4] == ["subject", "score_off", "score_on", "age"]
    assert found[["score_off", "score_on"]].to_numpy().ravel().tolist() == scores
    assert found["age"].tolist() == list(range(60, 66))


def test_the_table_of_subjects_parts_a_score_only_by_what_it_varies_with(lab):
    trials = lab.trials(6).assign(rt=np.arange(12) + 1.0)
    trials.to_csv(lab.folder / "events.tsv", sep="\t", index=False)
    table = lab.study(lambda *_: lab.eeg(), 4, events_file=lambda _: "events.tsv")
    pd.read_csv(table).assign(score=range(8)).to_csv(table, index=False)
    options = {"event": ["a", "b"], "epoch": (0, 1), "measure": "power", "bands": "beta"}
    formula = "value ~ condition * event + rt + (1 | subject)"
    run_study(table, formula=formula, out=lab.folder / "out", report=False, **options)
    found = pd.read_csv(lab.folder / "out/subjects.csv")
    assert found.filter(like="score").to_numpy().ravel().tolist() == list(range(8))
    assert found.filter(like="rt_").mean().to_dict() == {
        "rt_rest_a": 6,
        "rt_rest_b": 7,
        "rt_task_a": 6,
        "rt_task_b": 7,
    }


def test_variants(plain_study, tmp_path):
    vary = ["reference=average;Pz;C3,C4;nose", "--band=8 30,40 45"]
    result = run_study(plain_study, vary=vary, out=tmp_path, **POWER)
    pd.testing.assert_frame_equal(result.effects, run_study(plain_study, **POWER).effects)
    table = pd.read_csv(tmp_path / "variants.csv")
    assert list(table) == [*result.effects, "reference", "varied_band"]
    alone = run_study(plain_study, **POWER | {"reference": "C3,C4", "band": (40, 45)})
    own = table.query("reference == 'C3,C4' and varied_band == '40 45'")
    np.testing.assert_allclose(own["p"], alone.effects["p"])
    pd.testing.assert_frame_equal(load_result(tmp_path).variants, result.variants)

    (line,) = (each for each in summary(result).splitlines() if "off at Pz:" in each)
    assert "does not hold up under reference average, band 40 45 (" in line
    assert "reference Pz, band 8 30 (It is the reference" in line
    assert "average, band 8 30" not in line
    assert re.search("Could not run reference nose, band 8 30; .*'nose' is not", summary(result))


def test_the_settings_and_their_command_repeat_the_study(plain_study, tmp_path):
    options = {
        "vary": {"highpass": [None, 2], "bad_stretches": [False]},
        "contrast": {"back": {"on": -1, "off": 1}},
        "difference": {"side": ("C3", "C4")},
    }
    first = run_study(plain_study, out=tmp_path, report=False, **options, **POWER)
    assert first.variants["effect"].notna().all()
    words = shlex.split(command_line(first.settings, str(tmp_path / "again")))
    assert main([*words[1:], "--no-report"]) == 0
    assert json.loads((tmp_path / "again" / "settings.json").read_text()) == first.settings
    again = run_study(settings=tmp_path / "settings.json")
    pd.testing.assert_frame_equal(again.variants, first.variants)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vary": {"highpass": range(21), "lowpass": range(40, 50)}}, "gives 210 variants"),
        ({"vary": "refrence=average"}, "Did you mean 'reference'"),
        ({"vary": "reference"}, "must be written as"),
        ({"contrast": "k=on:0,5,off:-0,5"}, "a weight for each level"),
        ({"contrast": "k=on:1,of:-1"}, "names 'of'"),
        ({"contrast": ["k=on:1,off:-1", "k=on:-1,off:1"]}, "'k' is given twice"),
        ({"difference": ["k=C3:C4", "k=Fz:Pz"]}, "'k' is given twice"),
        ({"difference": "k=C3:c3"}, "names one channel twice"),
        ({"difference": "k=C3:C9", "measure": "wpli", "graph": "strength"}, "'C9' is not one of"),
        ({"difference": "k=C3"}, "NAME=C3:C4"),
        ({"difference": "k=C3:C9"}, "'C9' is not one of"),
        ({"difference": "cz=C3:C4"}, "another name"),
        ({"difference": "k=C3:C4", "measure": "wpli", "pairs": "all"}, "has pairs"),
        ({"equivalence": -1}, "equivalence"),
    ],
)
def test_refusals(plain_study, options, words):
    with pytest.raises(ValueError, match=words):
        run_study(plain_study, **POWER | options)


@pytest.mark.filterwarnings("ignore:.*channels are bad")
def test_lateral_beta_under_three_references(shared_data, tmp_path, capsys):
    flags = "--event left=T1 --event right=T2 --epoch 0.5 3.5 --bands beta --measure power"
    flags += " --region left=C3,CP3 --region right=C4,CP4 --difference lateral=left:right"
    flags += " --vary reference=recorded,average,laplacian"
    table = shared_data / "eegmmidb-motor" / "study.csv"
    assert main(["study", str(table), *flags.split(), "--out", str(tmp_path)]) == 0
    assert "right − left at lateral: " in capsys.readouterr().out
    found = pd.read_csv(tmp_path / "variants.csv").pivot(index="reference", columns="channel")
    assert list(found.index) == ["average", "laplacian", "recorded"]
    assert (found["estimate", "lateral"] < 0).all()
