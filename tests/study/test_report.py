"""What the report says, given studies in which the cause was planted."""

import copy
import html
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager
from matplotlib.image import imread

from conftest import skip_outside_ci
from finn.core.errors import collect_warnings
from finn.study import load_result, run_study
from finn.study._report import page, summary, wording, write_report
from finn.study._report.caveats import _losses_without_each, caveats
from finn.study._report.outcome import Outcome
from finn.study._report.recordings import recording_rows
from finn.study._result.means import Points

pytestmark = pytest.mark.slow

FS = 160
POWER = {"measure": "power", "band": (8, 13)}


def analysed(table, **options):
    with collect_warnings():
        result = run_study(table, **options, workers=1, progress=False)
    return result, Outcome(result)


def written(folder, study):
    folder.mkdir()
    write_report(folder, study[0])
    return html.unescape((folder / "report.html").read_text("utf-8").partition("<script")[0])


def doubts_in(text):
    return text[text.index("What puts it in doubt") : text.index("<nav")]


def caveats_of(outcome):
    """Each one's text, and whether it is a doubt."""
    return dict(caveats(outcome, outcome.measures[0]))


def found(said, words):
    return [is_doubt for text, is_doubt in said.items() if words in text]


def no_effect(subject, condition, signals):
    signals["Pz"] = (
        1e-6
        * np.sqrt(FS)
        * np.random.default_rng([subject, len(condition), 1]).standard_normal(len(signals["Fz"]))
    )


@pytest.fixture(scope="module")
def plain(plain_study):
    return analysed(plain_study, **POWER)


@pytest.mark.parametrize("has_more_power", [False, True])
def test_a_change_in_power_beside_one_in_connectivity(make_study, has_more_power):
    def couple(subject, condition, signals):
        if condition == "on":
            mixed = (signals["C4"] + 2 * signals["C3"]) / np.sqrt(5)
            signals["C4"] = mixed * (1.3 if has_more_power else 1)

    table = make_study(couple)
    _, outcome = analysed(table, measure="msc", band=(8, 30), pairs="C3:C4,F3:F4")
    said = caveats_of(outcome)
    assert found(said, "Power at 8–30 Hz seems to differ by condition") == [True] * has_more_power
    assert found(said, "dB lower in off than in on") == [True] * has_more_power
    assert len(found(said, "showed none by condition")) == (not has_more_power)


@pytest.mark.parametrize("tilt", [0, 0.6])
def test_a_change_in_the_slope_is_a_doubt(make_study, tmp_path, tilt):
    def steepen(subject, condition, signals):
        spectrum = np.fft.rfft(signals["C3"])
        freqs = np.linspace(0, FS / 2, len(spectrum))
        gain = (freqs.clip(1, 45) / 45) ** (-tilt / 2)
        no_effect(subject, condition, signals)
        signals["C3"] = np.fft.irfft(spectrum * gain) if condition == "on" else signals["C3"]

    text = written(tmp_path / "out", analysed(make_study(steepen), **POWER))
    assert ("The 1/f slope of the spectrum differs" in doubts_in(text)) == bool(tilt)
    assert ("The run gave no warning" in doubts_in(text)) != bool(tilt)
    assert ("A change in the 1/f slope of the spectrum can pass" in text) != bool(tilt)


def test_a_check_that_was_not_made_is_not_claimed(make_study, edit_table):
    table = edit_table(make_study(seconds=10), lambda rows: rows.assign(dose=range(len(rows))))
    said = caveats_of(analysed(table, **POWER, formula="value ~ dose + (1 | subject)")[1])
    assert found(said, "not checked")
    assert not found(said, "showed none")


@pytest.mark.parametrize(
    ("words", "with_it", "without"),
    [
        ("Volume conduction alone", {"measure": "plv"}, {"measure": "wpli"}),
        ("The average reference copies", {"reference": "average"}, {}),
        ("A significant cluster shows", {"correction": "cluster"}, {"correction": "max"}),
    ],
)
def test_caveats_follow_the_options(plain_study, words, with_it, without):
    assert found(caveats_of(analysed(plain_study, **POWER | with_it)[1]), words) == [False]
    assert not found(caveats_of(analysed(plain_study, **POWER | without)[1]), words)


def test_a_tidy_study_is_summed_up_and_keeps_its_order(plain, tmp_path):
    text = written(tmp_path / "out", plain)
    assert "Odd" not in text
    estimate = plain[0].effects.set_index("channel").loc["Pz", "estimate"]
    assert "1 of 10 tested channels significant after correction." in text
    assert f"Most significant: {estimate:+.3g} dB at Pz." in text
    files = re.findall(r"<strong>(raw/.*?)</strong>", text)
    assert files == [f"raw/s{subject}_{level}.vhdr" for subject in range(6) for level in (0, 1)]
    assert not re.search(r">-\d", text)
    assert '<a href="https://doi.org/10.1080/07350015.2016.1247004"' in text


def test_odd_recordings_come_first_and_losses_are_counted(make_study, tmp_path):
    def spoil(subject, condition, signals):
        for signal in signals.values():
            if (subject, condition) == (5, "on"):
                signal[:] = 0
            elif (subject, condition) == (4, "off"):
                signal *= 6
            elif condition == "on":
                signal[14 * FS : 15 * FS] = 0
                signal[24 * FS : 25 * FS] *= subject != 2

    study = analysed(make_study(spoil), **POWER)
    left_out, lossy, loud, *others = recording_rows(study[1])
    assert (left_out.file, bool(left_out.left_out)) == ("raw/s5_1.vhdr", True)
    assert (lossy.file, lossy.oddities) == ("raw/s2_1.vhdr", ["50% of its data is lost"])
    assert (loud.file, loud.oddities) == ("raw/s4_0.vhdr", ["its power is 15 dB above the others'"])
    assert not any(row.oddities for row in others)
    # The time line is 280 pixels for 40 s.
    assert [path for _, path in lossy.timeline["used"]] == ["M0 0H70M210 0H280"]
    text = written(tmp_path / "out", study)
    losses = re.search(r'<table class="losses".*?</table>', text, re.DOTALL)[0]
    assert " ".join(re.findall(r">([^<>]+)</td>", losses)[8:]) == "on 14 6 0 0 0 4 42%"
    assert lossy.fates == [("on", "2 used, 2 lost to gaps")]
    assert "Segments of on: 2 used, 2 lost to gaps." in text
    assert "differs by condition: 0% in off, 30% in on" in doubts_in(text)
    assert "raw/s4_0.vhdr (its power is 15 dB above" in doubts_in(text)


@pytest.mark.parametrize("others_rise", [False, True])
def test_a_finding_that_one_subject_carries_is_a_doubt(make_study, edit_table, others_rise):
    doses = [0, 1, 2, 3, 4, 5, 6, 30]

    def respond(subject, condition, signals):
        no_effect(subject, condition, signals)
        signals["C3"] *= 10 ** (doses[subject] * (others_rise or subject == 7) / 40)

    table = make_study(respond, n_subjects=8, conditions=["on"])
    edit_table(table, lambda rows: rows.assign(dose=doses).drop(columns="condition"))
    options = {"formula": "value ~ dose + (1 | subject)", "test": "satterthwaite"}
    options |= {"bad_channels": "marked", "outlier_threshold": None}
    result, outcome = analysed(table, **POWER, **options)
    assert result.effects.query("p_corrected < 0.05")["channel"].tolist() == ["C3"]
    assert found(caveats_of(outcome), "without 007, it is") == [True] * (not others_rise)


@pytest.mark.parametrize(
    ("levels", "term"), [(["a", "b"], "f"), (["a", "b", "c"], "f"), (["a", "b"], "f:g")]
)
def test_what_is_lost_without_a_subject_is_that_of_a_plain_contrast(levels, term):
    rows = pd.MultiIndex.from_product([range(5), levels, ["x", "y"]], names=["subject", "f", "g"])
    rows = rows.to_frame(index=False).astype("category")
    y = np.random.default_rng(0).standard_normal(len(rows))
    weights = rows["f"].astype(str).map({"a": -1, "b": 1, "c": 0}).to_numpy()
    weights = weights * np.where((rows["g"] == "y") & (term == "f:g"), -1, 1)
    each = (weights * y).reshape(5, -1).sum(axis=1)
    expected = 1 - (each.sum() - each) / 4 / each.mean()
    compared = {"f": ("a", "b")} | ({"g": ("x", "y")} if term == "f:g" else {})
    finest, by_label = Points.of_effects(rows, [{"label": "it", "levels": compared}])
    points = by_label["it"][0]
    np.testing.assert_allclose(
        _losses_without_each(points, points.means(finest.means(y))), expected
    )


@pytest.mark.parametrize("measure", ["power", "time-frequency", "erp"])
@pytest.mark.parametrize("is_in_baseline", [False, True])
def test_a_difference_that_the_baseline_hides_is_a_doubt(lab, tmp_path, measure, is_in_baseline):
    def make(*_):
        data = lab.eeg(8, 78)
        wave = np.hanning(200) * 60 * (1 if measure == "erp" else lab.sine(10, 1))
        for at in lab.trials()["onset"][1::2]:
            lab.add(data[3], at + (-1.3 if is_in_baseline else 0.2), wave)
        return data, {"events": lab.trials()}

    options = {"event": ["a", "b"], "epoch": (0.2, 1.2), "baseline": (-1.3, -0.3)}
    options |= {"lowpass": 30} if measure == "erp" else {"band": (9, 13)}
    options |= {"region": {"it": ["Cz"], "others": ["P3", "P4"]}, "difference": {"d": "it:others"}}
    analysed(lab.study(make, 8, ()), measure=measure, out=tmp_path / "a", report=False, **options)
    result = load_result(tmp_path / "a")
    assert (result.effects["p_corrected"] < 0.05).any()
    text = written(tmp_path / "b", [result])
    assert ("in the baseline that was subtracted" in doubts_in(text)) == is_in_baseline
    assert "as change from the baseline (−1.3 to −0.3 s)" in summary(result)
    assert ", change from baseline (" in text


@pytest.mark.parametrize("onset", [-0.3, 0.3])
def test_a_difference_before_the_event_is_a_doubt(lab, onset):
    def make(*_):
        data = lab.eeg(8, 78)
        for at in lab.trials()["onset"][1::2]:
            lab.add(data[3], at + onset, 40 * np.hanning(40))
        return data, {"events": lab.trials()}

    options = {"event": ["a", "b"], "epoch": (-0.8, 0.8), "baseline": (-0.8, -0.5)}
    result, outcome = analysed(lab.study(make, 8, ()), measure="erp", lowpass=30, **options)
    assert (result.effects["p_corrected"] < 0.05).any()
    assert found(caveats_of(outcome), "shows before the event") == [True] * (onset < 0)


@pytest.mark.parametrize(
    ("n_subjects", "correction", "remedy"),
    [(6, "max", "more subjects"), (12, "max", "more --permutations"), (6, "holm", None)],
)
def test_a_p_on_the_floor_is_a_doubt(make_study, n_subjects, correction, remedy):
    table = make_study(n_subjects=n_subjects, seconds=20)
    said = caveats_of(analysed(table, **POWER, correction=correction, n_permutations=100)[1])
    assert found(said, f"only {remedy or ''}") == [True] * bool(remedy)


@pytest.mark.parametrize("p_of_strength", [0.01, 0.5])
def test_a_change_in_mean_strength_is_a_doubt_about_a_graph_measure(plain_study, p_of_strength):
    result, _ = analysed(plain_study, measure="wpli", band=(8, 13), graph="clustering")
    effects = result.effects.assign(p_corrected=0.01, p=0.01)
    effects.loc[effects["measure"] == "wpli:mean-strength", "p"] = p_of_strength
    outcome = Outcome(replace(result, effects=effects))
    [own] = [each for each in outcome.measures if each.name == "wpli:clustering"]
    said = dict(caveats(outcome, own))
    assert found(said, "Mean strength differs too") == [True] * (p_of_strength < 0.05)


def test_clusters_are_reported_as_clusters(plain_study):
    options = {"measure": "spectrum", "band": (20, 45), "correction": "cluster"}
    [fit] = analysed(plain_study, **options)[1].measures
    assert wording.finding(fit, fit.effects[0]).startswith("1 significant cluster among")
    [words] = wording.details(fit, fit.effects[0], 3)
    assert re.fullmatch(r"\d channels? \(Pz.*\), 20 to 3[56].* Hz: mean \+5.* dB, p = 0.031", words)


def test_the_least_of_several_tiny_p_values_is_the_most_significant(plain):
    effects = plain[0].effects.assign(p=1e-20, p_corrected=1e-19)
    effects.loc[effects["channel"] == "C4", "p"] = 1e-30
    assert re.search(
        r"most significant channel, .* at C4,", summary(replace(plain[0], effects=effects))
    )


def test_a_channel_of_another_type_is_not_said_to_lack_a_position(plain, tmp_path):
    result = copy.deepcopy(plain[0])
    space = result.findings["measures"]["power"]["places"]["space"]
    space["kinds"][space["names"].index("Fz")] = "ecog"
    assert "no position or are of another type: Fz" in written(tmp_path / "out", [result])


def test_equal_runs_write_equal_bytes(plain, tmp_path):
    written(tmp_path / "a", plain)
    written(tmp_path / "b", plain)
    first, second = (
        {path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.*")} for name in "ab"
    )
    assert first == second
    assert len(first) == 2 + 3 + 12  # page and picture; head, intervals and spectra; rows


def test_the_picture_has_every_effect_and_the_page_has_a_limit(plain, tmp_path, monkeypatch):
    result = plain[0]
    null, measure = result.effects.assign(p_corrected=1.0), result.findings["measures"]["power"]
    effects = pd.concat([null] * 3 + [result.effects]).sort_index(kind="stable")
    [test] = measure["fit"]["tests"]
    fit = measure["fit"] | {"tests": [test | {"title": "null"}] * 3 + [test]}
    findings = result.findings | {"measures": {"power": measure | {"fit": fit}}}
    many = replace(result, effects=effects, findings=findings)
    monkeypatch.setattr(page, "_MOST_EFFECTS_DRAWN", 2)
    text = written(tmp_path / "many", [many])
    drawn = [path.stem[4:] for path in sorted((tmp_path / "many").rglob("*-map.svg"))]
    assert drawn == ["power-on-off-map", "power-null-map"]
    assert text.count("too many effects to draw") == 2
    assert text.count('<table class="strongest') == 4

    def red_pixels(folder):
        red, _, blue, _ = imread(folder / "topoplot.png").T
        return (red > blue + 0.2).sum()

    monkeypatch.setattr(page, "_MOST_EFFECTS_DRAWN", 1)
    written(tmp_path / "one", [many])
    assert red_pixels(tmp_path / "many") == pytest.approx(2 * red_pixels(tmp_path / "one"), 0.05)
    assert red_pixels(tmp_path / "one") > 1000


def test_the_report_imports_no_plotting_library(plain_study, tmp_path):
    code = "import sys; from finn.study import run_study\n"
    code += "run_study(sys.argv[1], measure='power', bands='alpha', out=sys.argv[2], workers=1)\n"
    code += "sys.exit(bool({'matplotlib', 'plotly'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code, plain_study, tmp_path], check=True)
    assert imread(tmp_path / "topoplot.png").std() > 0.05


def test_the_picture_draws_a_script_that_the_usual_font_lacks(plain, tmp_path):
    if not any("Lohit-Devanagari" in path for path in font_manager.findSystemFonts()):
        skip_outside_ci("the font Lohit Devanagari is absent; `make test` installs it")
    result, measure = plain[0], plain[0].findings["measures"]["power"]

    def picture(word):
        fit = measure["fit"] | {"tests": [measure["fit"]["tests"][0] | {"title": word}]}
        findings = result.findings | {"measures": {"power": measure | {"fit": fit}}}
        written(tmp_path / word, [replace(result, findings=findings)])
        return imread(tmp_path / word / "topoplot.png")

    assert not np.array_equal(picture("कमल"), picture("नयन"))  # as boxes they would be alike


def test_a_variant_names_no_folder(plain_study, tmp_path):
    files = [str(tmp_path / "a.person" / name) for name in ("cap.tsv", "other, cap.tsv")]
    text = written(tmp_path / "out", analysed(plain_study, **POWER, vary={"montage": files}))
    assert "montage other, cap.tsv" in text
    assert "a.person" not in text
