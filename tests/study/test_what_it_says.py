"""What a study says of itself is a result too: its counts, units, families and methods."""

import html
import json
import re
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from finn import FinnWarning, cli, io
from finn.core.errors import collect_warnings, warn
from finn.study import Measure, _cube, load_result, run_study
from finn.study._report import summary
from finn.study._result import values as value_tables

pytestmark = pytest.mark.slow

ALPHA = {"band": (8, 13), "measure": "power"}
EVENTS = {"event": ["a", "b"], "epoch": (0, 1)}
TITLES = {"erp": "evoked potential", "wpli": "weighted phase lag index", "power": "power"}
TITLES |= {"time-frequency": "time-frequency power", "spectrum": "power spectrum"}


def page_of(folder):
    return html.unescape((folder / "report.html").read_text("utf-8").partition("<script>")[0])


def numbers(text):
    return [int(each.replace(",", "")) for each in re.findall(r"\d[\d,]*", text)]


@settings(max_examples=5, phases=[Phase.generate])
@given(
    measures=st.lists(st.sampled_from(list(TITLES)), min_size=2, max_size=3, unique=True),
    marks=st.lists(st.floats(3, 50), max_size=6),
    n_dead_seeds=st.integers(0, 2),
    kind_and_unit=st.sampled_from([("eeg", "µV", 1), ("mag", "fT", 1e-8), ("grad", "fT/cm", 1e-7)]),
)
def test_summary_report_methods_and_tables_agree(
    new_lab, measures, marks, n_dead_seeds, kind_and_unit
):
    lab, (kind, unit, size) = new_lab(), kind_and_unit

    def make(subject, _):
        data = size * lab.eeg(8, 51)
        data[2] *= subject >= n_dead_seeds
        for onset in lab.trials(8)["onset"][1::2]:
            lab.add(data[4], onset + 0.2, 60 * size * np.hanning(100))
        also = [(at, 0.1, "BAD_move") for at in marks[subject % 2 :]] + [(50.5, 0, "a")]
        return data, {"events": lab.trials(8, also), "types": [kind] * 8}

    table, out = lab.study(make, 5, (), "_raw.fif"), lab.folder / "out"
    options = EVENTS | {"band": (8, 13), "seed_channel": "C3", "lowpass": 15}
    with collect_warnings():
        result = run_study(table, **options, measure=measures, out=out)
        turned = run_study(table, **options, measure=measures[::-1])
    epochs, values, effects = (
        pd.read_csv(out / f"{n}.csv") for n in ("epochs", "values", "effects")
    )
    page, told = page_of(out), dict(zip(measures, summary(result).split("\n\n"), strict=False))
    assert result.methods in page
    for name in measures:
        own, title = epochs[epochs["measure"] == name], TITLES[name]
        used, its = own[own["used"]], values[values["measure"] == name]
        by_event = own.groupby("event")["used"].sum().tolist()
        assert len(own) == 5 * 17
        assert own["reason"].isna().equals(own["used"])
        rows = its.dropna(subset="value").drop_duplicates(["file", "event", "epoch"])
        assert (
            rows.groupby("event")["n_epochs"].sum().reindex([*"ab"], fill_value=0).tolist()
            == by_event
        )

        assert numbers(" ".join(re.findall(r"Epochs of .: (\S+) used", told[name]))) == by_event
        said = re.search(rf"For {title}, (.*?) were used", result.methods)[1]
        assert numbers(said) == [len(used), *by_event, *used[["file", "subject"]].nunique()]
        assert said in turned.methods
        lines = [
            rf'<td>{e}</td><td class="number">{n}<' for e, n in zip("ab", by_event, strict=True)
        ]
        assert re.search(".*?\n.*?".join(lines), page)

        tested = effects[effects["measure"] == name].dropna(subset="p")
        family = rf"\b{len(tested):,} (cell|channel)s?"
        assert re.search(rf"{family}( \([^)]*\))? for {title}", result.methods)
        assert re.search(rf"one family of tests: {family}", page)
        expected = {"erp": unit, "wpli": ""}.get(name, "dB")
        assert (
            set(its["unit"].fillna("")) == set(tested["unit"].fillna("")) | {expected} == {expected}
        )
    assert ("µV" in page + summary(result)) <= (kind == "eeg")
    assert ("erp" in measures) == (f"evoked potential ({unit})" in page)
    assert sorted(result.warnings) == sorted(turned.warnings)
    pd.testing.assert_frame_equal(result.epochs, turned.epochs)


def test_an_epoch_with_a_gap_in_a_measures_margin_is_lost_to_that_measure_alone(lab):
    marks = [(onset + 1.2, 0.1, "BAD_move") for onset in range(6, 42, 6)]
    table = lab.study(lambda *_: (lab.eeg(8, 78), {"events": lab.trials(12, marks)}), 5, ())
    with pytest.warns(FinnWarning, match="For time-frequency, the share.*0% in a, 50% in b"):
        result = run_study(table, **EVENTS, band=(5, 9), measure="power,time-frequency")
    counts = result.epoch_table.groupby(["measure", "event"])["used"].sum()
    assert counts.tolist() == [60, 60, 60, 30]
    assert "For time-frequency power, 90 epochs (60 in a, 30 in b)" in result.methods


def test_a_trial_keeps_its_number_and_onset_whatever_else_is_lost(lab):
    def make(subject, _):
        events = lab.trials(6, [(0.2 if subject % 2 else 1.5, 0, "b"), (9.1, 0.1, "BAD_jaw")])
        return lab.eeg(), {"events": events}

    result = run_study(lab.study(make, 4, ()), **ALPHA, event=["a", "b"], epoch=(-0.5, 1))
    assert set(result.values.query("onset == 6")["epoch"]) == {2}
    first = result.epoch_table.query("subject == '1'")[["epoch", "onset", "used", "reason"]][:4]
    assert first.to_numpy().tolist() == [
        [0, 0.2, False, "beyond_ends"],
        [1, 3, True, ""],
        [2, 6, True, ""],
        [3, 9, False, "gap"],
    ]


@pytest.mark.parametrize(
    ("kind", "in_si", "unit", "squared"),
    [("mag", 1e-15, "fT", "1 fT²"), ("grad", 1e-13, "fT/cm", "1 (fT/cm)²")],
)
def test_meg_has_its_own_units_and_sizes(lab, kind, in_si, unit, squared):
    def make(*_):
        data = 10 * lab.rng.standard_normal((8, 78 * lab.fs))
        for onset in lab.trials()["onset"][1::2]:
            lab.add(data, onset + 0.1, 80 * np.hanning(161))
        return 1e6 * in_si * data, {"events": lab.trials(), "types": [kind] * 8}

    table = lab.study(make, 6, (), "_raw.fif")
    result = run_study(table, **EVENTS, band=(40, 50), measure="erp,power")
    peak = result.effects.query("time == 0.5")
    assert peak["estimate"].mean() == pytest.approx(80, abs=3)
    assert set(peak["unit"]) == {unit}
    assert re.search(rf"\+\d\d\.?\d? {unit} at", summary(result))
    levels = result.values.query("measure == 'power' and condition == 'a'")["value"]
    assert 10 * np.log10(np.mean(10 ** (levels / 10))) == pytest.approx(10, abs=0.2)
    assert f"dB relative to {squared}." in result.methods


@pytest.mark.filterwarnings("ignore:The Laplacian has too few")
def test_the_laplacian_is_a_potential_per_area(lab):
    from finn.basic import surface_laplacian

    table = lab.study(lambda *_: (lab.eeg(15, 78), {"events": lab.trials()}), 3, ())
    options = EVENTS | {"band": (8, 13), "highpass": None, "reference": "laplacian"}
    result = run_study(table, **options, measure="erp,power")
    in_si = surface_laplacian(io.read_recording(lab.folder / "0_0.vhdr").data, lab.cap)
    np.testing.assert_allclose(
        result.arrays["erp"]["values"][0, :, 0, 0], in_si[:, 600] * 1e6 / 1e4
    )
    assert set(result.arrays["erp"]["unit"]) == {"µV/cm²"}
    assert "1 (µV/cm²)²" in result.methods


def test_the_methods_count_what_was_done_and_claim_nothing_else(lab):
    def make(subject, is_task):
        data = lab.eeg(15)
        data[12] *= (subject, is_task) != (0, 1)
        data[3, 15 * lab.fs : 16 * lab.fs] = np.nan
        data[[0, 14]] = 0
        return data * ((subject, is_task) != (6, 1))

    with collect_warnings():
        result = run_study(lab.study(make, 7), **ALPHA, correction="max")
    for sentence in [
        "13 recordings of 7 subjects",
        "1 recording was left out, because it has no good channel (flat)",
        "That gave 27 bad channels, in 13 recordings",
        "27 scalp channels were restored",
        "gaps in single channels cost 13 values of power",
        "4 came from restored channels",
        "2 channels (Fp1, O2) went untested",
        "corrected over 13 channels",
        "flipped in sign, in all 64 possible ways",
    ]:
        assert sentence in result.methods
    assert not re.search("MEG|fT|padding|shuffled|Welch|EOG", result.methods)


def test_the_methods_tell_how_groups_were_compared(lab):
    table = lab.study(lambda *_: lab.eeg(), 14, (), group=lambda subject: "xy"[subject % 2])
    methods = run_study(table, **ALPHA, correction="max", n_permutations=300).methods
    assert "Welch's degrees of freedom" in methods
    assert "whole subjects were shuffled, in 300 random arrangements" in methods
    assert "flipped" not in methods


def test_a_test_that_can_never_be_significant_says_so(lab):
    table = lab.study(lambda _, is_task: lab.eeg() * (1 + is_task), 4)
    with pytest.warns(FinnWarning, match="smallest possible p is 0.125"):
        result = run_study(table, **ALPHA, correction="max")
    assert "none of 8 tested channels could be significant" in summary(result)


def test_a_clusters_channels_are_named_in_the_order_of_their_p(lab):
    def make(subject, is_task):
        data = lab.eeg() * 10 ** (is_task * np.c_[[3, *lab.rng.normal(3, 0.8, 7)]] / 20)
        return (data, {}) if subject < 3 else (data[1:], {"names": lab.few[1:]})

    with collect_warnings():
        result = run_study(lab.study(make, 9), **ALPHA, correction="cluster", bad_threshold=99)
    assert f"8 channels ({', '.join(result.effects.nsmallest(6, 'p')['channel'])} and" in summary(
        result
    )


class Peak(Measure):
    name, title, unit, needs_band = "power", "peak", "µV", False

    def compute(self, epochs):
        peak = epochs.scale * np.abs(epochs.data).max(axis=-1)
        return np.ma.masked_invalid(np.where(peak < 40, peak, np.nan))


def test_a_users_measure_is_not_mistaken_for_one_of_finns(lab):
    out = lab.folder / "out"
    first = run_study(lab.study(lambda *_: lab.eeg()), measure=Peak(), out=out)
    count = (first.values["excluded"] == "masked").sum()
    assert re.search(rf"{count} +\d+% masked by the rule of peak", summary(first))
    assert "DAC" not in re.sub('base64,[^"]*', "", page_of(out))
    with pytest.raises(ValueError, match=r"used a measure of your own, power. Give it again"):
        run_study(settings=out / "settings.json")
    assert run_study(settings=out / "settings.json", measure=Peak()).effects.equals(first.effects)


def test_a_warning_stays_with_the_measure_that_gave_it(lab, monkeypatch):
    from finn.study._measure import connectivity as measures

    def warning(*arguments, **options):
        warn("A doubt about coupling.")
        return original(*arguments, **options)

    original, out = measures.connectivity, lab.folder / "out"
    monkeypatch.setattr(measures, "connectivity", warning)
    table, options = lab.study(lambda *_: lab.eeg()), {"band": (8, 13), "out": out, "report": False}
    with collect_warnings():
        assert run_study(table, measure="power,msc", **options).warnings
        assert run_study(table, measure="msc", **options).warnings == ("A doubt about coupling.",)
    assert run_study(table, measure="power", **options).warnings == ()


def test_the_report_names_no_folder_above_the_study(tmp_path, lab):
    lab.folder = tmp_path / "a.person" / "unblinded"
    table = lab.study(lambda subject, is_task: lab.eeg() * (subject + is_task > 0))
    rows = pd.read_csv(table)
    rows.assign(file=[str(lab.folder / file) for file in rows["file"]]).to_csv(table, index=False)
    shutil.copy(Path(__file__).with_name("review-version-1.json"), lab.folder / "seen.json")
    options = {
        "review_file": lab.folder / "seen.json",
        "unit": {str(lab.folder / "1_0.vhdr"): "uV"},
    }
    with collect_warnings():
        run_study(table, **ALPHA, **options, out=lab.folder / "out")
    texts = [page_of(lab.folder / "out")]
    texts += [f"{f.name} {f.read_text('utf-8')}" for f in lab.folder.glob("out/report-figures/*")]
    assert "0_0.vhdr: Left out" in texts[0]
    assert not re.search(f"a.person|unblinded|{tmp_path.name}", " ".join(texts))


# The saved result


def assert_equal(first, second):
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second)
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_equal(first[key], second[key])
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(first, second[...] if np.ndim(second) else second)


@pytest.mark.parametrize("is_large", [False, True])
def test_the_result_is_saved_whole_and_gives_the_same_report(lab, monkeypatch, capsys, is_large):
    if is_large:
        monkeypatch.setattr(value_tables, "SPREADSHEET_ROWS", 100)
        monkeypatch.setattr("finn.study._result.saved.IN_MEMORY_BYTES", 1)
        monkeypatch.setattr(_cube, "IN_MEMORY_BYTES", 1)
        monkeypatch.setattr(_cube, "VALUES_AT_ONCE", 500)
    table = lab.study(lambda *_: (lab.eeg(8, 78), {"events": lab.trials()}), 6, ())
    out, moved = lab.folder / "out", lab.folder / "elsewhere"
    options = EVENTS | {"band": (8, 20), "correction": "cluster", "seed_channel": "C3"}
    result = run_study(table, **options, measure="time-frequency,dac", out=out)
    assert isinstance(result.arrays["time-frequency"]["values"], np.memmap) == is_large

    for store in out.glob("*.store"):
        shutil.copytree(store, moved / store.name)
    for recording in lab.folder.glob("*.eeg"):
        recording.unlink()
    assert_equal(vars(result), vars(load_result(moved)))
    assert cli.main(["report", str(moved)]) == 0
    assert summary(result) in capsys.readouterr().out
    for file in ("report.html", "topoplot.png"):
        assert (moved / file).read_bytes() == (out / file).read_bytes()


def test_a_folder_without_a_result_gets_a_clear_message(tmp_path, capsys):
    assert cli.main(["report", str(tmp_path)]) == 1
    assert "holds no saved result" in capsys.readouterr().err
    (tmp_path / "settings.json").write_text(json.dumps({"measure": "power"}))
    with pytest.raises(ValueError, match="Run the study again to save one: finn study --settings"):
        load_result(tmp_path)
    io.save({"format": "finn study result", "version": 2}, tmp_path / "result.store")
    with pytest.raises(ValueError, match="needs a later finn"):
        load_result(tmp_path)


@pytest.mark.parametrize(("n_a", "has_subsets"), [(6, False), (7, True)])
def test_subsets_are_claimed_only_where_some_were_taken(lab, n_a, has_subsets):
    events = lab.trials(6).assign(label=["a"] * n_a + ["b"] * (12 - n_a))
    table = lab.study(lambda *_: (lab.eeg(), {"events": events}), 3, ())
    result = run_study(table, event=["a", "b"], epoch=(0, 1), bands="beta", measure="wpli")
    assert ("random subsets" in result.methods) == has_subsets


def test_a_saved_result_of_version_1_opens_and_gives_its_report(tmp_path):
    """Of three subjects' noise, whose amplitude doubles in the second condition."""
    archive = Path(__file__).with_name("result-version-1.tar.gz")
    shutil.unpack_archive(archive, tmp_path, filter="data")
    result = load_result(tmp_path)
    assert result.effects["estimate"].tolist() == pytest.approx([6.218, 6.453, 6.110, 6.151], 1e-3)
    assert result.arrays["power"]["values"].shape == (12, 4, 1, 1)
    assert cli.main(["report", str(tmp_path)]) == 0
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "4 of 4 tested channels significant" in page
    assert result.methods in page


def test_too_few_channels_are_not_said_to_have_been_compared(lab):
    table = lab.study(lambda *_: (lab.eeg(3), {"names": ["C3", "Cz", "C4"]}), 3)
    with pytest.warns(FinnWarning, match="only checked by itself"):
        result = run_study(table, measure="power", bands="alpha")
    assert "too few channels of one kind to compare" in result.methods
    assert "robust deviations" not in result.methods


def test_between_groups_a_region_keeps_a_channel_that_one_subject_has_restored(lab):
    def make(subject, level):
        data = lab.eeg()
        data[5] *= subject != 1
        return data

    table = lab.study(make, 8, conditions=(), group=lambda subject: "ab"[subject % 2])
    options = {"measure": "power", "bands": "alpha", "condition": "group"}
    result = run_study(table, region={"back": "P3,Pz,P4"}, **options)
    channels = run_study(table, **options).values.query("channel in ['P3', 'Pz', 'P4']")
    np.testing.assert_allclose(
        result.values["value"], channels["value"].to_numpy().reshape(-1, 3).mean(1)
    )
    assert result.values["restored"].equals(result.values["subject"] == "1")
    assert "back (P3, Pz, P4). Each took the same channels" in result.methods


def test_a_region_takes_no_restored_channels_that_would_add_up_in_one_group(lab):
    def make(subject, level):
        data = lab.eeg(15)
        data[7 + subject // 2] *= subject not in (0, 2, 4)
        return data

    table = lab.study(make, 8, conditions=(), group=lambda subject: "ab"[subject % 2])
    options = {"measure": "power", "bands": "alpha", "condition": "group"}
    with pytest.warns(FinnWarning, match="measured without C3, Cz, C4"):
        result = run_study(table, region={"middle": "C3,Cz,C4,P3,Pz,P4"}, **options)
    assert not result.values["restored"].any()


def test_a_region_is_described_by_the_channels_that_it_took(lab):
    def make(subject, level):
        data = lab.eeg()
        data[5] *= subject not in (1, 2)
        return data

    table = lab.study(make, 8, conditions=(), group=lambda subject: "ab"[subject % 2])
    options = {"measure": "power", "bands": "alpha", "condition": "group"}
    with pytest.warns(FinnWarning, match="region back was measured without P3"):
        result = run_study(table, region={"back": "P3,Pz,P4"}, **options)
    assert "The regions were back (Pz, P4)." in result.methods


def test_epochs_of_mne_keep_the_times_of_their_events(lab):
    def cut(_):
        raw = mne.io.RawArray(1e-6 * lab.eeg(), mne.create_info(lab.few, lab.fs, "eeg"), verbose=40)
        events = np.c_[lab.fs * np.arange(1, 37, 3), np.zeros(12, int), 1 + np.arange(12) % 2]
        return mne.Epochs(raw, events, None, -0.2, 0.8, decim=2, preload=True, verbose=40)

    files = [lab.folder / f"{subject}-epo.fif" for subject in range(3)]
    for file in files:
        cut(file).save(file, verbose=40)
    table = pd.DataFrame({"file": files, "subject": range(3)})
    result = run_study(table, measure="erp", out=lab.folder / "out")
    assert result.epoch_table["onset"].tolist() == list(range(1, 37, 3)) * 3
    assert "not filtered any further" in result.methods
    with pytest.raises(ValueError, match=r"no BIDS folder.*in a table"):
        run_study(lab.folder, measure="erp")


def test_what_would_cancel_or_confound_is_told(lab):
    table = lab.study(lambda *_: lab.eeg() + 20 * lab.sine(50), 4)
    regions = {"region": {"a": "F3,C3", "b": "Pz"}, "pairs": "all", "reference": "bipolar"}
    with pytest.raises(ValueError, match="would cancel in a region's mean"):
        run_study(table, measure="imcoh", bands="beta", **regions)
    rows = pd.read_csv(table).assign(score=[40, 20, 50, 25, 35, 20, 45, 30])
    rows["file"] = [lab.folder / file for file in rows["file"]]
    with pytest.warns(FinnWarning, match="holds the effect of the condition too"):
        result = run_study(rows, measure="power", bands="beta", formula="value~score+(1|subject)")
    assert "Mains hum was left in" in result.methods


def test_the_rows_that_where_took_are_told_and_a_lacking_score_names_its_rule(lab):
    table = lab.study(
        lambda *_: lab.eeg(), 6, score=lambda subject: [-2, 1, 4, 2, 7, None][subject]
    )
    options = ALPHA | {"formula": "value ~ condition * score + (1 | subject)"}
    with pytest.raises(ValueError, match=r'--where "score>=-2\.0"'):
        run_study(table, **options)
    with collect_warnings():  # of the values' reliability
        methods = run_study(table, **options, where="score>=-2.0").methods
    assert "Of 12 recordings, the 10 with score>=-2.0 were taken." in methods


def test_a_file_that_loses_every_epoch_is_named(lab):
    table = lab.study(lambda subject, _: lab.eeg() * (1 + 4 * (subject == 2)), 5)
    with pytest.warns(FinnWarning, match=r"\(reason: rejected\) in 2_0.vhdr, 2_1.vhdr"):
        run_study(table, **ALPHA, reject=150)


def test_the_doubt_about_power_gives_the_change_of_a_narrow_peak(lab):
    table = lab.study(lambda _, level: lab.eeg() + (3 + 3 * level) * lab.noise(8, band=(19, 21)))
    run_study(table, measure="burst-duration", bands="beta", out=lab.folder / "out")
    told = re.search(r"it is about ([\d.]+) dB lower in rest", page_of(lab.folder / "out"))
    power = run_study(table, measure="power", bands="beta").effects["estimate"].mean()
    assert float(told[1]) == pytest.approx(power, abs=0.5)


def test_counts_name_the_groups_when_those_are_the_condition(lab):
    table = lab.study(lambda *_: lab.eeg(), 6, group=lambda subject: "pq"[subject % 2])
    assert "(12 in p, rest; 12 in p, task;" in run_study(table, **ALPHA, condition="group").methods


def test_an_exponent_is_not_fitted_within_one_rhythms_band(lab):
    table = lab.study(lambda *_: lab.eeg(), 3)
    with pytest.warns(FinnWarning, match="left out of exponent"):
        result = run_study(table, measure="exponent", bands="alpha,wide=2-40")
    assert result.effects.groupby("band")["p"].count().to_dict() == {"alpha": 0, "wide": 8}
    assert "Untested (alpha): The exponent cannot be fitted to 8-13 Hz" in summary(result)


def test_the_share_that_shorter_segments_would_keep_is_of_the_analysed_periods(lab):
    marks = [(at, 1, "BAD") for at in (3, 13, 23)]
    events = pd.DataFrame([(0, 40, "rest"), *marks], columns=["onset", "duration", "label"])
    table = lab.study(lambda *_: (lab.eeg(seconds=160), {"events": events}), 3)
    with pytest.warns(FinnWarning, match="With --segment 5, about 62% would be kept"):
        run_study(table, **ALPHA, event="rest")
    assert run_study(table, **ALPHA, event="rest", segment=5).epoch_table["used"].mean() == 5 / 8
