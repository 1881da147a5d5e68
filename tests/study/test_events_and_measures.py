import inspect
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning, basic, sfc, simulate, spectral
from finn.cli._demo import write_bids
from finn.io import Recording, read_recording, write_recording
from finn.study import Measure, _cube, run_study
from finn.study._epochs import _tiles
from finn.study._measure import MEASURES
from finn.study._measure.comparable import equal_counts
from finn.study._options import OPTIONS

pytestmark = pytest.mark.slow

FS, NAMES = 100, ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
ONSETS = np.arange(0.5, 81, 2)
RARE = np.arange(len(ONSETS)) % 5 == 2
EVENTS = {"event": {"frequent": "S 1", "rare": "s2"}, "epoch": (-1, 1), "highpass": None}


@pytest.fixture(scope="module")
def oddball(tmp_path_factory):
    """Five subjects. The first and last epochs reach beyond the files, and one rare has a gap."""
    folder, rows = tmp_path_factory.mktemp("oddball"), []
    events = {"onset": ONSETS, "label": np.where(RARE, "Stimulus/S  2", "Stimulus/S  1")}
    for subject in range(5):
        data = 1e-5 * np.random.default_rng(subject).standard_normal((len(NAMES), 81 * FS))
        data[:, round(ONSETS[2] * FS)] = np.nan
        write_recording(Recording(data, FS, NAMES, events=events), folder / f"{subject}.vhdr")
        rows.append((str(folder / f"{subject}.vhdr"), subject))
    return pd.DataFrame(rows, columns=["file", "subject"])


def rare_epochs(table, start=-1, stop=1):
    return basic.epochs(read_recording(table["file"][0]).data, FS, ONSETS[RARE][1:], start, stop)


def first_rare(result, measure):
    found = result.arrays[measure]
    values = found["values"][found["rows"].eval("subject == '0' and condition == 'rare'")]
    return values[np.isfinite(values).all(axis=(1, 2, 3))]


def test_lost_trials_are_counted(oddball):
    result = run_study(oddball, **EVENTS, band=(8, 30), measure="power")
    counts = result.epochs[["condition", "beyond_ends", "with_gaps", "used"]][:2]
    assert counts.to_numpy().tolist() == [["frequent", 2, 0, 31], ["rare", 0, 1, 7]]
    assert result.effect_titles == {"conditionrare": "rare − frequent"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"event": {"a": "S 1", "b": "S 3"}},
            r"present are 'Stimulus/S  1' \(165\), 'Stimulus/S  2'",
        ),
        ({"event": {"a": "S 1", "b": "S1"}}, "are in both a and b"),
        ({"epoch": None}, "do not last, so they need --epoch"),
        ({"epoch": (0, 100)}, "reaches beyond its recording"),
        ({"event": {"a": "S 1"}, "measure": "itc"}, "only one condition, 'a'.*--baseline"),
    ],
)
def test_events_that_cannot_work_are_refused(oddball, options, message):
    with pytest.raises(ValueError, match=message):
        run_study(oddball, **EVENTS | {"band": (8, 30), "measure": "power"} | options)


@pytest.mark.parametrize("on_disk", [False, True])
def test_values_are_those_of_the_public_functions(oddball, monkeypatch, on_disk):
    monkeypatch.setattr(_cube, "IN_MEMORY_BYTES", 1 if on_disk else 10**9)
    measures = "power,erp,itc,time-frequency,wpli"
    result = run_study(oddball, **EVENTS, band=(15, 30), measure=measures, pairs="C3:C4")
    epochs = rare_epochs(oddball)

    power = spectral.band_power(epochs, FS, (15, 30), time_bandwidth=2)
    np.testing.assert_allclose(first_rare(result, "power")[..., 0, 0], 10 * np.log10(1e12 * power))
    np.testing.assert_allclose(first_rare(result, "erp")[:, :, 0], 1e6 * epochs)
    wpli = sfc.weighted_phase_lag_index(epochs, FS, band=(15, 30), pairs=[(1, 3)]).values
    np.testing.assert_allclose(first_rare(result, "wpli").ravel(), wpli)

    freqs, times = result.arrays["itc"]["freq"], result.arrays["itc"]["time"]
    assert (len(freqs), len(times), times[0]) == (9, 40, -1)
    wide = rare_epochs(oddball, -1.9, 1.9)
    found = spectral.event_related_power(wide, FS, freqs=freqs, start=-1.9, times=times)
    np.testing.assert_allclose(first_rare(result, "itc")[0], found.itc, atol=0.005)
    in_db = 10 * np.log10(1e12 * found.power)
    np.testing.assert_allclose(first_rare(result, "time-frequency")[0], in_db, atol=0.02)


def test_rare_and_frequent_trials_are_compared_at_equal_counts(oddball):
    result = run_study(oddball, **EVENTS, band=(8, 30), measure="itc,msc,time-frequency")
    means = result.effects.groupby("measure")["estimate"].mean()
    # From all 31 frequent trials against 7 rare ones, these would be 0.18, 0.11 and -0.25.
    assert means[["itc", "msc"]].abs().max() < 0.01
    assert abs(means["time-frequency"]) < 0.1
    assert "3 measures were tried" in result.methods


def test_a_channel_that_rests_on_one_value_costs_the_others_no_trials(tmp_path):
    events = {"onset": ONSETS[1:-1], "label": np.where(RARE[1:-1], "S 2", "S 1")}
    for subject in range(5):
        data = 1e-5 * np.random.default_rng(subject).standard_normal((7, 81 * FS))
        data[-1] = np.arange(81 * FS) // 500 % 2
        recording = Recording(data, FS, [*NAMES, "Photodiode"], events=events)
        write_recording(recording, tmp_path / f"{subject}.vhdr")
    table = pd.DataFrame(
        {"file": [str(tmp_path / f"{n}.vhdr") for n in range(5)], "subject": range(5)}
    )
    values = run_study(table, **EVENTS, band=(15, 30), measure="itc").values
    assert ((values["excluded"] == "") == (values["channel"] != "Photodiode")).all()
    assert set(values["n_epochs"]) == {8, 31}


def test_a_subject_who_lacks_a_condition_gets_the_others_count():
    counts = np.array([[80, 20], [80, 16], [80, 12], [80, 0]])
    files, subjects, itc = list("abcd"), np.arange(4), MEASURES["itc"]({})
    assert equal_counts(itc, counts, files, subjects, is_between=False) == [20, 16, 12, 16]
    assert equal_counts(itc, counts, files, subjects, is_between=True) == [12] * 4


def test_arrays_are_studied_at_the_stated_rate_and_unit(tmp_path):
    for number in range(10):
        data = np.random.default_rng(number).standard_normal((4, 20 * FS))
        np.save(tmp_path / f"{number}.npy", 10 * data * (1 + number % 2))
    files = [str(tmp_path / f"{number}.npy") for number in range(10)]
    table = pd.DataFrame({"file": files, "subject": np.arange(10) // 2, "condition": [*"ab"] * 5})
    result = run_study(table, fs=FS, unit="uV", band=(5, 30), measure="power", highpass=None)
    levels = result.values.groupby("condition")["value"].mean()
    assert levels.tolist() == pytest.approx([17, 23], abs=0.2)


def test_a_change_from_the_baseline_averages_0_on_noise(oddball):
    options = {"event": {"all": "S 1,S 2"}, "epoch": (0, 1.2), "baseline": (-0.5, 0)}
    result = run_study(oddball, **options, band=(10, 30), measure="power,itc,plv", highpass=None)
    assert result.effect_titles == {"(Intercept)": "change from the baseline"}
    means = result.effects.groupby("measure")["estimate"].mean()
    assert abs(means["power"]) < 0.08
    assert means[["itc", "plv"]].abs().max() < 0.01


def test_evoked_potentials_get_their_own_high_pass(oddball):
    result = run_study(oddball, **EVENTS | {"highpass": "auto"}, band=(8, 30), measure="power,erp")
    assert re.search(r"at 1 Hz.*For the evoked potential instead.* at 0.1 Hz", result.methods)
    # Without a notch, a gap costs no neighbouring trial, however long the filter is.
    assert len(first_rare(result, "erp")) == 7


def test_periods_are_joined_and_cut_into_segments(tmp_path):
    stages = {"onset": [0, 3, 6, 9, 15], "duration": [3, 3, 3, 6, 30], "label": [*"WWWN", "W"]}
    for subject in range(5):
        data = 1e-5 * np.random.default_rng(subject).standard_normal((len(NAMES), 24 * FS))
        write_recording(Recording(data, FS, NAMES, events=stages), tmp_path / f"{subject}.edf")
    table = pd.DataFrame(
        {"file": [str(tmp_path / f"{n}.edf") for n in range(5)], "subject": range(5)}
    )
    with pytest.warns(FinnWarning, match="lost to gaps, marked stretches and the files' ends"):
        result = run_study(table, event=["W", "N"], segment=4, band=(8, 30), measure="power")
    assert result.epochs["used"].tolist()[:2] == [4, 1]


@given(st.floats(-3, 3), st.floats(0.05, 5), st.floats(0.1, 1), st.sampled_from([128, 250, 512.6]))
def test_windows_cover_their_span_and_stay_inside_it(start, seconds, share, fs):
    length = max(1, round(share * seconds * fs))
    starts = _tiles((start, start + seconds), fs, length)
    assert starts[0] == round(start * fs)
    assert 0 <= starts[0] + round(seconds * fs) - starts[-1] - length <= 1 + 0.02 * length
    assert all(step <= 1.02 * length + 1 for step in np.diff(starts))


def test_a_region_is_the_mean_of_its_channels_and_pairs(plain_study):
    options = {"band": (8, 30), "measure": "power,imcoh"}
    pairs = "Fz:Pz,Fz:P4,F3:Pz,F3:P4"
    single = run_study(plain_study, **options, pairs=pairs).arrays
    regions = {"front": "Fz,F3", "back": ["Pz", "P4"]}
    found = run_study(plain_study, **options, pairs="all", region=regions).arrays
    assert (found["imcoh"]["channel"], found["imcoh"]["partner"]) == (["front"], ["back"])
    np.testing.assert_allclose(found["imcoh"]["values"][:, 0], single["imcoh"]["values"].mean(1))
    np.testing.assert_allclose(
        found["power"]["values"][:, 0], single["power"]["values"][:, :2].mean(1)
    )


def test_all_pairs_are_listed_once_unless_the_metric_is_directed(plain_study):
    effects = run_study(
        plain_study, bands="alpha,beta", measure="imcoh,granger", pairs="all"
    ).effects
    assert effects["measure"].value_counts().to_dict() == {"granger": 2 * 72, "imcoh": 2 * 36}
    own = effects[effects["measure"] == "imcoh"]
    np.testing.assert_allclose(own["p_corrected"].min(), min(1, 72 * own["p"].min()))


def test_a_bids_folder_gives_groups_and_covariates(tmp_path):
    truth = simulate.network_study(n_subjects=10, duration=20, broken_channels=0, bursts=0, rng=0)
    folder = write_bids(truth, tmp_path / "bids", "rest")
    people = pd.read_csv(folder / "participants.tsv", sep="\t").assign(age=range(30, 40))
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    before, options = set(folder.rglob("*")), {"bands": "beta", "measure": "power"}

    assert run_study(folder, **options).effect_titles == {
        "grouppatient": "group: patient − control"
    }
    turned = run_study(folder, **options, condition="group", where="group=patient,control")
    assert turned.effect_titles == {"conditioncontrol": "control − patient"}
    assert turned.values["file"][0] == "sub-S01/eeg/sub-S01_task-rest_eeg.vhdr"
    aged = run_study(folder, **options, formula="value ~ age + (1 | subject)")
    assert aged.effect_titles == {"age": "slope of age"}
    with pytest.raises(ValueError, match="For a quantity, use --formula 'value ~ age"):
        run_study(folder, **options, condition="age")
    with pytest.raises(ValueError, match="Nothing is written into a BIDS folder"):
        run_study(folder, **options, out=folder / "results")
    assert set(folder.rglob("*")) == before


def test_a_measure_from_outside_is_modelled_mapped_and_described(plain_study, tmp_path):
    @dataclass(frozen=True)
    class Spread(Measure):
        name, title, unit, needs_band = "spread", "spread of the samples", "µV", False
        percentile: float = 75

        def compute(self, epochs):
            return epochs.scale * np.percentile(np.abs(epochs.data), self.percentile, axis=-1)

    result = run_study(plain_study, measure=Spread(), out=tmp_path)
    assert result.effects.query("p_corrected < 0.05")["channel"].tolist() == ["Pz"]
    assert "The measure was spread of the samples (µV)." in result.methods
    drawn = "".join(file.read_text("utf-8") for file in tmp_path.glob("report-figures/*spread*"))
    assert "spread of the samples" in drawn
    # finn cannot tell when the user's code changes, so it keeps none of its values.
    higher = run_study(plain_study, measure=Spread(95), out=tmp_path, report=False)
    assert (higher.values["value"] > result.values["value"]).all()


def test_a_measure_of_the_wrong_shape_is_refused(plain_study):
    class Wrong(Measure):
        name, needs_band = "wrong", False

        def compute(self, epochs):
            return epochs.data[..., 0].T

    with pytest.raises(ValueError, match=r"shape \(10, 4\).*must give real ones of shape \(4, 10,"):
        run_study(plain_study, measure=Wrong)


def test_every_option_is_a_keyword_and_in_the_manual():
    pages = (Path(__file__).parents[2] / "docs").glob("study*.md")
    manual = "".join(page.read_text("utf-8") for page in pages)
    assert OPTIONS.keys() < inspect.signature(run_study).parameters.keys()
    assert [each.flag for each in OPTIONS.values() if f"`{each.flag}" not in manual] == []
    with pytest.raises(TypeError, match="Did you mean 'segment'"):
        run_study("study.csv", segmnet=5)
