import json

import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning
from finn.cli import main
from finn.io import read_recording
from finn.sfc import connectivity
from finn.statistics import adjust_p, glmm, glmm_map
from finn.statistics._clusters import scalp_adjacency
from finn.study import run_study

pytestmark = pytest.mark.slow

POWER = {"band": (8, 30), "measure": "power"}
DOUBLED = 20 * np.log10(2)


def estimates(result, effect="conditionon"):
    return result.effects[result.effects["effect"] == effect].set_index("channel")["estimate"]


def assert_only_pz_doubles(found):
    np.testing.assert_allclose(found, np.where(found.index == "Pz", DOUBLED, 0), atol=0.5)


def fates(result, channel, file=None):
    rows = result.values[result.values["channel"] == channel]
    return list(rows["excluded"] if file is None else rows["excluded"][rows["file"] == file])


def test_power_is_in_db_and_effects_follow_from_the_values(make_study):
    result = run_study(make_study(seconds=100), **POWER, outlier_threshold=2)
    assert_only_pz_doubles(estimates(result))
    values = result.values
    # White noise of density 2 µV²/Hz, over 22 Hz.
    level = values.loc[values["channel"] == "Cz", "measured"].mean()
    assert level == pytest.approx(10 * np.log10(2 * 22), abs=0.1)
    outliers = values[values["excluded"] == "outlier"]
    assert len(outliers)
    assert outliers["value"].isna().all()
    refit = glmm(values[values["channel"] == "Pz"], result.settings["formula"], test="robust")
    row = result.effects.set_index("channel").loc["Pz"]
    columns = ["estimate", "se", "df", "p", "lower", "upper"]
    expected = refit.coefficients.iloc[1][columns].astype(float)
    np.testing.assert_allclose(row[columns].astype(float), expected, rtol=1e-6)
    assert row["n"] == refit.n
    np.testing.assert_allclose(result.effects["p_corrected"], adjust_p(result.effects["p"]))
    assert result.bad_channels.empty  # the EMG is 50 times as large, but of another kind


@pytest.mark.parametrize(
    ("measure", "seed"),
    [("dac", "EMG"), ("imcoh", "Cz"), ("psi", "Cz"), ("wpli", None), ("msc", None), ("msc", "Cz")],
)
def test_values_are_those_of_the_public_function(make_study, measure, seed):
    table = make_study()
    options = {"highpass": None, "seed_channel": seed}
    result = run_study(table, band=(8, 30), measure=measure, **options)
    recording = read_recording(table.parent / "raw/s0_0.vhdr")
    found = connectivity(recording.data, 160, metrics=[measure], band=(8, 30), block=10)
    matrices = np.nan_to_num(found[measure].values)  # what DAC masks counts as 0
    if seed:
        expected = matrices[:, recording.names.index(seed), 0]
    else:
        expected = matrices[:, 0, 1:-1].mean(axis=1)  # the EMG is of another kind
    values = result.values.query("file == 'raw/s0_0.vhdr' and channel == 'Fz'")
    np.testing.assert_allclose(values["value"], expected)


def test_channel_order_spelling_and_rate_do_not_matter(make_study):
    def respell(subject, condition, signals):
        if condition == "on":
            return {f"{name.upper()}..": signals[name] for name in reversed(signals)}

    table = make_study(
        respell, rate=lambda subject, condition: 160 if condition == "off" else 512.6
    )
    assert_only_pz_doubles(estimates(run_study(table, **POWER)))
    coherence = run_study(table, band=(8, 30), measure="msc")
    assert (coherence.values["excluded"] == "").all()
    np.testing.assert_allclose(estimates(coherence).drop("EMG"), 0, atol=0.01)


def test_an_inexact_rate_keeps_the_edge_bins(make_study):
    table = make_study(rate=lambda subject, condition: 159.999)
    options = {"band": (8, 9), "measure": "psi", "seed_channel": "Cz", "highpass": None}
    rounded = run_study(table, **options).values
    for header in table.parent.glob("raw/*.vhdr"):
        text = header.read_text(encoding="utf-8").replace(str(1e6 / 159.999), "6250")
        header.write_text(text, encoding="utf-8")
    exact = run_study(table, **options)
    assert exact.settings["sampling_rates"] == [160]
    np.testing.assert_allclose(rounded["value"], exact.values["value"])


def break_channels(subject, condition, signals):
    if (subject, condition) == (0, "off"):
        signals["Cz"] = 30 * signals["Cz"]
        signals["EMG"][:] = 1e-3


def test_restored_channels_count_for_power_but_not_for_connectivity(make_study):
    table, file = make_study(break_channels), "raw/s0_0.vhdr"
    power = run_study(table, **POWER)
    assert power.bad_channels.to_numpy().tolist() == [
        [file, "Cz", "high power at 65-72 Hz", True],
        [file, "EMG", "flat", False],
    ]
    assert (fates(power, "Cz", file), fates(power, "EMG", file)) == ([""] * 4, ["bad"] * 4)
    flagged = power.values[power.values["restored"]]
    assert set(zip(flagged["file"], flagged["channel"], strict=True)) == {(file, "Cz")}
    assert fates(run_study(table, **POWER, restored="drop"), "Cz", file) == ["restored"] * 4
    coherence = run_study(table, band=(8, 30), measure="msc")
    assert fates(coherence, "Cz", file) == ["restored"] * 4
    # As a partner, the restored channel would add 0.25 / 9 to its neighbours' coherence.
    neighbors = coherence.values.query("file == @file and channel in ['Fz', 'Pz', 'C3', 'C4']")
    assert neighbors["value"].mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("seed", ["cz", "EMG"])
def test_a_file_with_a_bad_seed_is_left_out(make_study, seed):
    with pytest.warns(FinnWarning, match="s0_0.vhdr: Left out, because its seed channel"):
        result = run_study(
            make_study(break_channels), band=(8, 30), measure="msc", seed_channel=seed
        )
    assert list(result.left_out) == ["raw/s0_0.vhdr"]
    assert "raw/s0_0.vhdr" not in set(result.values["file"])
    assert result.effects["p"].isna().sum() == 1


@pytest.mark.parametrize("measure", ["power", "wpli"])
def test_a_segment_with_a_gap_gives_no_value(make_study, measure):
    def interrupt(subject, condition, signals):
        if (subject, condition) == (0, "off"):
            signals["Fz"][15 * 160] = np.nan
            signals["F3"][24 * 160 : 26 * 160] = 0

    result = run_study(make_study(interrupt), band=(8, 30), measure=measure)
    assert fates(result, "Fz", "raw/s0_0.vhdr") == ["", "gap", "", ""]
    assert fates(result, "F3", "raw/s0_0.vhdr") == ["", "", "gap", ""]
    assert (result.values["excluded"] == "gap").sum() == 2


def test_a_channel_in_few_files_is_untested(make_study):
    def add(subject, condition, signals):
        if subject < 2:
            signals["LFP"] = signals["Fz"][::-1] * (1 + 9 * (condition == "on"))

    with pytest.warns(FinnWarning, match="Not all files have the channels LFP"):
        result = run_study(make_study(add), **POWER)
    row = result.effects.set_index("channel").loc["LFP"]
    assert row[["estimate", "p", "p_corrected"]].isna().all()
    assert row["n"] == 16


def test_notch_and_average_reference_remove_what_is_common(make_study):
    def contaminate(subject, condition, signals):
        hum = 1e-4 * np.sin(2 * np.pi * 25 * np.arange(6400) / 160)
        for name in list(signals)[:-1]:
            signals[name] += hum * (condition == "on")

    table = make_study(contaminate)
    assert estimates(run_study(table, **POWER))["Fz"] > 15
    assert abs(estimates(run_study(table, **POWER, reference="average"))["Fz"]) < 0.5
    assert abs(estimates(run_study(table, **POWER, notch=25))["Fz"]) < 0.5


@pytest.mark.parametrize(
    ("between", "segment", "formula", "df"),
    [
        (False, 40, "value ~ condition + (1 | subject)", 5),
        (True, 10, "value ~ condition + (1 | subject)", 10),
        (True, 40, "value ~ condition", 10),
    ],
)
def test_simpler_designs_get_simpler_models(make_study, edit_table, between, segment, formula, df):
    def vary(subject, condition, signals):
        signals["EMG"] *= 1 + subject

    table = make_study(vary)
    if between:
        edit_table(table, lambda rows: rows.assign(subject=rows["subject"] + rows["condition"]))
    result = run_study(table, **POWER, segment=segment)
    assert result.settings["formula"] == formula
    assert result.effects.set_index("channel").loc["EMG", "df"] == pytest.approx(df, abs=0.01)
    assert "cannot vary by subject" in result.methods
    assert_only_pz_doubles(estimates(result))


def test_the_first_condition_is_the_baseline_of_all_others(make_study):
    result = run_study(make_study(conditions=("sham", "on", "2")), **POWER, correction="bonferroni")
    assert list(result.effects["effect"][:2]) == ["conditionon", "condition2"]
    omnibus = result.effects[result.effects["effect"] == "condition"].set_index("channel")
    assert omnibus["estimate"].isna().all()
    assert omnibus["p"].idxmin() == "Pz"
    assert_only_pz_doubles(estimates(result))
    np.testing.assert_allclose(
        result.effects["p_corrected"], np.minimum(10 * result.effects["p"], 1)
    )


@pytest.mark.filterwarnings("ignore:.*rests on unreliable values")
def test_a_formula_may_use_other_columns_and_the_table_be_a_frame(make_study, monkeypatch):
    def grow(subject, condition, signals):
        signals["EMG"] *= 10 ** (subject / 20)

    table = make_study(grow)
    monkeypatch.chdir(table.parent)
    rows = pd.read_csv(table).assign(**{"age (years)": lambda rows: 20 + rows["subject"]})
    formula = "value ~ condition + `age (years)` + (1 + condition | subject)"
    result = run_study(rows, **POWER, formula=formula)
    assert estimates(result, "age (years)")["EMG"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (36, 45), "bad_bands": [(40, 70)]}, "overlaps the analysed band, 36-45 Hz"),
        ({"lowpass": 20, "band": [(8, 13), (13, 30)]}, "13-30 Hz reaches beyond --lowpass 20"),
        ({"pairs": "all"}, "--pairs was not used"),
        ({"seed_channel": "Cz"}, "Power has no seed"),
        ({"formula": "power ~ condition + (1 | subject)", "test": "satterthwaite"}, "false pos"),
    ],
)
def test_doubtful_settings_warn(make_study, options, message):
    with pytest.warns(FinnWarning, match=message):
        result = run_study(make_study(), **POWER | options)
    assert len(result.warnings) == 1


def test_about_five_per_cent_of_null_tests_are_significant(make_study):
    def many_channels(subject, condition, signals):
        rng = np.random.default_rng([subject, len(condition)])
        gains = 1e-5 * rng.lognormal(0, 0.1, (2000, 1))  # new for each subject and condition
        return {f"EMG{i}": row for i, row in enumerate(gains * rng.standard_normal((2000, 1280)))}

    table = make_study(many_channels, n_subjects=8)
    result = run_study(table, **POWER, segment=4, highpass=None, workers=1)
    assert 0.038 < (result.effects["p"] < 0.05).mean() < 0.062


@pytest.mark.parametrize("correction", ["max", "cluster"])
@pytest.mark.filterwarnings("ignore:No position is known for EMG")
def test_permutation_tests_are_those_of_the_public_function(make_study, tmp_path, correction):
    table, out = make_study(n_subjects=7), tmp_path / "out"
    options = f"--band 8 30 --measure power --correction {correction} --permutations 500 --rng 3"
    options += " --no-report"
    assert main(["study", str(table), *options.split(), "--out", str(out)]) == 0
    effects, values = (pd.read_csv(out / name) for name in ("effects.csv", "values.csv"))
    wide = values.pivot(
        index=["subject", "condition", "segment"], columns="channel", values="value"
    )
    names = list(effects["channel"])
    adjacency = scalp_adjacency(names) if correction == "cluster" else None
    settings = json.loads((out / "settings.json").read_text("utf-8"))
    expected = glmm_map(
        wide[names],
        wide.index.to_frame(),
        settings["formula"],
        test="robust",
        correction=correction,
        adjacency=adjacency,
    )
    np.testing.assert_allclose(effects["p_corrected"], expected.p_corrected[1])
    assert effects.set_index("channel")["p_corrected"]["Pz"] == 1 / 64
    assert (settings["n_permutations"], settings["rng"]) == (500, 3)
    assert "flipped in sign" in run_study(settings=out / "settings.json").methods


def test_the_r_engine_finds_the_same(needs_r, make_study):
    table = make_study()
    result = run_study(table, **POWER, engine="r")
    np.testing.assert_allclose(estimates(result), estimates(run_study(table, **POWER)), atol=1e-3)
    assert "fitted in R" in result.methods


@pytest.mark.filterwarnings("ignore:.*rests on unreliable values")
def test_each_effect_has_a_title(make_study, edit_table):
    def extend(rows):
        number = rows["subject"].astype(int)
        return rows.assign(arm=1 + number % 2, age=20 + number**2)

    table = edit_table(make_study(n_subjects=8), extend)
    formula = "value ~ condition * factor(arm) + age + (1 + condition | subject)"
    result = run_study(table, **POWER, formula=formula)
    assert list(result.effect_titles.values()) == [
        "on − off, where factor(arm) is 1",
        "factor(arm): 2 − 1, where condition is off",
        "slope of age",
        "(on − off) × (factor(arm): 2 − 1)",
    ]
