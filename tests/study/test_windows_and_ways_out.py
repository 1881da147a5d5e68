"""--time-window, subjects.csv and --save-cleaned."""

import re

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from finn.cli import main
from finn.study import load_result, run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

ERP = {"event": ["a", "b"], "epoch": (-0.2, 0.8), "baseline": (-0.2, 0), "measure": "erp"}
WINDOWS = {"P1": (0.05, 0.15), "N400": (0.3, 0.5)}


@pytest.fixture(scope="module")
def evoked(new_lab):
    lab = new_lab()

    def make(subject, level):
        data, events = lab.eeg(seconds=80), lab.trials()
        for onset in events["onset"][events["label"] == "b"]:
            lab.add(data[3], onset + 0.25, np.full(60, -20.0))
        lab.add(data[5], 6.3, 400 * np.hanning(20))
        return data, {"events": events}

    return lab.study(make, conditions=(), group=lambda subject: "xy"[subject % 2])


@pytest.mark.parametrize("more", [{}, {"measure": "time-frequency", "band": (8, 12)}])
def test_a_window_is_the_mean_of_the_times_within_it(evoked, more, tmp_path):
    [whole] = run_study(evoked, **ERP | more).arrays.values()
    result = run_study(evoked, **ERP | more, time_window=WINDOWS, out=tmp_path)
    [own] = result.arrays.values()
    assert own["time_window"] == ["P1", "N400"]
    assert own["time"] is None
    for index, (start, stop) in enumerate(WINDOWS.values()):
        inside = (whole["time"] >= start) & (whole["time"] <= stop)
        expected = whole["values"][..., inside].mean(axis=-1)
        np.testing.assert_allclose(own["values"][..., index], expected, atol=1e-4)
    assert set(result.values["time_window"]) == set(result.effects["time_window"]) == {*WINDOWS}
    assert "from 0.3 to 0.5 s (N400)" in result.methods
    assert load_result(tmp_path).effects.equals(result.effects)
    assert run_study(settings=tmp_path / "settings.json").effects.equals(result.effects)


def waveforms(result, channel, **options):
    """The times, and each condition's waveform."""
    lines = result.plot(channel, view="waveform", ax=Figure().subplots(), **options).lines
    return lines[0].get_xdata(), np.array([line.get_ydata() for line in lines])


@pytest.fixture(scope="module")
def uneven(new_lab):
    """Two files for each subject, with unequal counts, a large trial, and a gap in one channel."""
    lab = new_lab()

    def make(subject, level):
        data, events = lab.eeg(seconds=80), lab.trials(12 - subject - 3 * level)
        lab.add(data[5], 6.3, 400 * np.hanning(20))
        data[3, (9 + 3 * subject) * lab.fs :][: lab.fs] = 0
        return data, {"events": events}

    table = lab.study(make, 4)
    pd.read_csv(table).drop(columns="condition").to_csv(table, index=False)
    return table


@pytest.mark.parametrize(
    "more",
    [
        {"baseline": None},
        {"reject": 300, "difference": "d=Cz:Pz"},
        {
            "reject": 300,
            "region": {"mid": ["Cz", "Pz"], "left": ["C3"]},
            "difference": "d=mid:left",
        },
        {"measure": "time-frequency", "band": (10, 12), "difference": "d=Cz:Pz"},
    ],
)
def test_the_waveform_averages_to_the_tested_values(uneven, more, tmp_path):
    options = ERP | more | {"time_window": WINDOWS, "bad_stretches": False, "report": False}
    run_study(uneven, **options, out=tmp_path)
    result = load_result(tmp_path)
    reasons = set(result.values["excluded"])
    assert ("rejected" in reasons) == ("reject" in more)
    assert "gap" in reasons or {"region", "band"} & set(more)  # those bridge a channel's gap
    values = result.values[result.values["freq"].fillna(12) == 12]
    for channel, own in values.groupby("channel", observed=True):
        times, curves = waveforms(result, channel, freq=12 if "band" in more else None)
        assert (times[0], times[-1]) == pytest.approx((-0.2, 0.8), abs=0.051)
        for name, (start, stop) in WINDOWS.items():
            in_window = own[own["time_window"] == name]
            tested = in_window.pivot_table("value", "subject", "condition", observed=True).mean()
            inside = (times >= start) & (times <= stop)
            np.testing.assert_allclose(curves[:, inside].mean(axis=1), tested, atol=1e-5)


def test_a_factor_of_the_trials_has_a_waveform_for_each_level(lab):
    trials = lab.trials().assign(speed=["fast", "slow", "slow"] * 8)
    trials.to_csv(lab.folder / "trials.tsv", sep="\t", index=False)
    table = lab.study(lambda *_: lab.eeg(8, 78), 4, (), events_file=lambda _: "trials.tsv")
    formula = "value ~ speed + (1 | subject)"
    result = run_study(table, **ERP, formula=formula, time_window="N400=0.3,0.5")
    times, curves = waveforms(result, "Cz")
    tested = result.values.query("channel == 'Cz'").groupby("speed", observed=True)["value"].mean()
    inside = (times >= 0.3) & (times <= 0.5)
    np.testing.assert_allclose(curves[:, inside].mean(axis=1), tested, atol=1e-5)


def test_the_waveform_is_that_of_a_study_without_windows(evoked, tmp_path, monkeypatch):
    whole = run_study(evoked, **ERP).plot("Cz", ax=Figure().subplots())
    monkeypatch.setattr("finn.study._cube.IN_MEMORY_BYTES", 1)
    monkeypatch.setattr("finn.study._result.saved.IN_MEMORY_BYTES", 1)
    run_study(evoked, **ERP, time_window=WINDOWS, out=tmp_path, report=False)
    result = load_result(tmp_path)
    assert not isinstance(result.arrays["erp"]["course"], np.ndarray)  # it stays on disk
    for view in (None, "means"):
        ax = result.plot("Cz", view=view, ax=Figure().subplots())
        for own, other in zip(ax.collections, whole.collections, strict=True):
            outlines = (each.get_paths()[0].vertices for each in (own, other))
            np.testing.assert_allclose(*outlines, atol=1e-5)
    assert [text.get_text() for text in ax.texts] == [*WINDOWS]
    assert [shade.get_x() for shade in ax.patches] == [0.05, 0.3]

    assert main(["report", str(tmp_path)]) == 0
    [first] = tmp_path.glob("report-figures/001-*-waveform.svg")
    assert all(words in first.read_text("utf-8") for words in ("Cz", "Time (s)", *WINDOWS))


def test_one_subjects_waveform_has_no_interval_and_pairs_have_no_waveform(evoked):
    table = pd.DataFrame({"file": [evoked.with_name("0_0.vhdr")], "subject": 0})
    result = run_study(table, **ERP, time_window=WINDOWS)
    ax = result.plot("Cz", ax=Figure().subplots())
    assert np.isfinite(ax.lines[0].get_ydata()).all()
    assert not any(band.get_paths() for band in ax.collections)

    options = {"measure": "plv", "band": (10, 12), "over_time": True, "pairs": "C3:C4"}
    with pytest.raises(ValueError, match=r"no view 'waveform'.* without --time-window"):
        run_study(evoked, **ERP | options, time_window=WINDOWS).plot("C3", view="waveform")


def test_the_command_finds_a_component_in_its_window(evoked, tmp_path, capsys):
    flags = "--event a --event b --epoch -0.2 0.8 --baseline -0.2 0 --measure erp,power --band 4 30"
    windows = "--time-window pre=-0.2,0.1 --time-window N400=0.3,0.5"
    main(["study", str(evoked), *f"{flags} {windows} --out".split(), str(tmp_path)])
    effects = pd.read_csv(tmp_path / "effects.csv")
    assert effects.query("measure == 'power'")["time_window"].isna().all()
    best = effects.query("measure == 'erp'").nsmallest(1, "p").iloc[0]
    assert (best["channel"], best["time_window"]) == ("Cz", "N400")
    assert best["estimate"] == pytest.approx(-20, abs=3)
    assert "at Cz (N400)" in capsys.readouterr().out


def test_no_cluster_spans_two_windows(evoked):
    windows = {"early": (0.3, 0.4), "late": (0.4, 0.5)}
    effects = run_study(evoked, **ERP, time_window=windows, correction="cluster").effects
    clustered = effects[effects["cluster"] > 0]
    assert set(clustered["time_window"]) == {*windows}
    assert clustered.groupby(["effect", "cluster"])["time_window"].nunique().max() == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_window": "N400=300,500"}, "milliseconds, give N400=0.3,0.5"),
        ({"time_window": "N400=0.5,0.9"}, "beyond the epoch"),
        ({"time_window": "N400=0.5,0.3"}, "must start before"),
        ({"time_window": "0.3,0.5"}, "NAME=START,STOP"),
        ({"time_window": "N400=0.301,0.302"}, "holds no value"),
        ({"time_window": ["N=0,0.1", "N=0.2,0.3"]}, "two windows named"),
        ({"time_window": WINDOWS, "measure": "power", "band": (4, 30)}, "follows time"),
        ({"save_cleaned": True}, "needs out="),
    ],
)
def test_refusals(evoked, options, cause):
    with pytest.raises(ValueError, match=cause):
        run_study(evoked, **ERP | options)


def test_the_table_of_subjects_holds_their_means_under_names_that_spss_takes(evoked, tmp_path):
    windows = {"N 400": (0.3, 0.5), "n-400": (0.3, 0.4)}
    result = run_study(evoked, **ERP, time_window=windows, reject=300, out=tmp_path, report=False)
    table = pd.read_csv(tmp_path / "subjects.csv")
    assert table.shape == (6, 2 + 8 * 2 * 2)
    assert "".join(table["group"]) == "xyxyxy"
    assert all(re.fullmatch(r"[A-Za-z]\w*", name) for name in table)
    assert table.columns.str.lower().is_unique
    own = result.values.query("channel == 'Cz' and time_window == 'N 400' and condition == 'b'")
    means = own.groupby("subject", observed=True)["value"].mean()
    np.testing.assert_allclose(table["erp_Cz_N_400_b"], means)


def test_a_subject_who_lacks_a_condition_has_empty_cells(make_study, edit_table, tmp_path):
    table = edit_table(make_study(), lambda rows: rows.iloc[:-1])
    run_study(table, measure="power", bands="alpha", out=tmp_path / "out", report=False)
    subjects = pd.read_csv(tmp_path / "out/subjects.csv", dtype={"subject": str})
    assert subjects["subject"].tolist() == [f"00{n}" for n in range(6)]
    assert subjects["power_Pz_alpha_on"].isna().tolist() == [False] * 5 + [True]
    assert subjects["power_Pz_alpha_off"].notna().all()


def test_a_list_of_subjects_that_is_the_users_is_not_replaced(plain_study, tmp_path):
    (tmp_path / "subjects.csv").write_text("subject,age\n")
    with pytest.raises(ValueError, match="which is not finn's"):
        run_study(plain_study, measure="power", bands="alpha", out=tmp_path)


@pytest.mark.parametrize("more", [{"reference": "average"}, {"resample": 100}])
def test_mne_gets_the_measured_values_from_the_cleaned_files(evoked, tmp_path, more):
    options = ERP | more | {"baseline": None, "reject": 300, "bad_stretches": False}
    options |= {"bad_channels": "marked"}
    result = run_study(evoked, **options, save_cleaned=True, out=tmp_path, report=False)
    assert len(list((tmp_path / "cleaned").iterdir())) == 6
    raw = mne.io.read_raw_fif(tmp_path / "cleaned/0_0_cleaned_raw.fif", verbose="error")
    assert raw.info["highpass"] == pytest.approx(0.1)
    events, _ = mne.events_from_annotations(raw, verbose="error")
    last = 0.8 - 1 / raw.info["sfreq"]
    epochs = mne.Epochs(raw, events, None, -0.2, last, None, preload=True, verbose="error")
    assert [log for log in epochs.drop_log if log] == [("BAD_rejected",)]
    values = np.delete(result.arrays["erp"]["values"][:24, :, 0], 1, axis=0)
    np.testing.assert_allclose(1e6 * epochs.get_data(), values, atol=1e-3)


def test_cleaned_epochs_keep_their_metadata_and_lose_the_rejected(lab):
    rows, info = [], mne.create_info(lab.few, lab.fs, "eeg")
    for subject in range(3):
        data = 1e-6 * lab.eeg(8, 12).reshape(8, 12, -1).swapaxes(0, 1)
        data[4, 0, 50] = 1e-3
        events = np.c_[200 * np.arange(12), np.zeros(12, int), 1 + np.arange(12) % 2]
        metadata = pd.DataFrame({"rt": np.arange(12.0)})
        given = {"event_id": {"a": 1, "b": 2}, "metadata": metadata, "verbose": "error"}
        epochs = mne.EpochsArray(data, info, events, -0.2, **given)
        epochs.save(file := lab.folder / f"{subject}-epo.fif", verbose="error")
        rows.append({"file": file, "subject": subject})
    options = {"measure": "erp", "reference": "average", "reject": 300, "report": False}
    result = run_study(pd.DataFrame(rows), **options, save_cleaned=True, out=lab.folder / "out")
    saved = mne.read_epochs(lab.folder / "out/cleaned/0-epo_cleaned_epo.fif", verbose="error")
    assert saved.metadata["rt"].tolist() == [0, 1, 2, 3, *range(5, 12)]
    assert (saved.tmin, saved.drop_log[4]) == (pytest.approx(-0.2), ("rejected",))
    values = np.delete(result.arrays["erp"]["values"][:12, :, 0], 4, axis=0)
    np.testing.assert_allclose(1e6 * saved.get_data(), values, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "event=a"}, "cannot choose by event, which comes from --event"),
        ({"resample": 50, "measure": "power", "bands": "gamma"}, "After --resample 50, the band"),
    ],
)
def test_a_refusal_names_the_flag_that_caused_it(evoked, options, message):
    with pytest.raises(ValueError, match=message):
        run_study(evoked, **ERP | options)


def test_cleaned_files_keep_gaps_and_tell_the_high_passes_apart(lab):
    def make(subject, level):
        events = lab.trials(6, also=[(10.0, 0.5, "BAD_jump")])
        return lab.eeg(), {"events": events}

    table, out = lab.study(make, 3, conditions=(), suffix="_raw.fif"), lab.folder / "out"
    options = ERP | {"measure": "erp,power", "band": (4, 30), "out": out, "report": False}
    run_study(table, **options, save_cleaned=True)
    names = sorted(path.name for path in (out / "cleaned").glob("0_*"))
    assert names == [f"0_0_raw_highpass-{edge}_cleaned_raw.fif" for edge in (0.1, 1)]
    raw = mne.io.read_raw_fif(out / "cleaned" / names[0], verbose="error")
    assert np.flatnonzero(np.isnan(raw.get_data()[0])).tolist() == list(range(2000, 2100))
    assert "BAD_jump" in raw.annotations.description
    run_study(table, **options)
    assert len(list((out / "cleaned").iterdir())) == 6
