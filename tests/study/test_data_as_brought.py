"""Epochs and averages, events and channels in their own files, trials' columns, and objects."""

import json
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from finn import FinnWarning
from finn.io import Recording, read_recording
from finn.spectral import Morlet, cone_of_influence
from finn.study import load_result, run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::finn.FinnWarning")]

NAMES, FS = ["Fz", "Cz", "Pz"], 100
MEAN = {"measure": "erp", "time_window": {"late": (0.3, 0.5)}}
SLOPE = "value ~ rt + (1 + rt | subject)"


def epochs_of(rng, count=24, length=100, labels=("a", "b"), slope=0.0, offset=0.0, mean_rt=1.0):
    """From -0.2 s. Cz gains 5 µV in every second label, and `slope` µV for each unit of rt."""
    rt, codes = mean_rt + 0.2 * rng.standard_normal(count), np.arange(count) % len(labels)
    data = rng.standard_normal((count, len(NAMES), length)) + offset
    data[:, 1, 40:] += (5 * (codes % 2) + slope * (rt - mean_rt))[:, None]
    columns = {"rt": rt, "correct": np.arange(count) % 3 > 0}
    columns["side"] = np.where(np.arange(count) % 8 < 4, "left", "right")
    return mne.EpochsArray(
        1e-6 * data,
        mne.create_info(NAMES, FS, "eeg"),
        np.c_[1000 * np.arange(count), 0 * codes, codes],
        -0.2,
        {label: code for code, label in enumerate(labels)},
        metadata=pd.DataFrame(columns),
        verbose="error",
    )


def table_of(objects, folder=None):
    files = list(objects)
    for number, each in enumerate(files if folder else ()):
        files[number] = folder / f"s{number}-{'ave' if isinstance(each, mne.Evoked) else 'epo'}.fif"
        each.save(files[number], overwrite=True, verbose="error")
    return pd.DataFrame([{"file": file, "subject": n} for n, file in enumerate(files)])


def some_epochs(count=5, **options):
    rng = np.random.default_rng(0)
    return [epochs_of(rng, **options) for _ in range(count)]


def at(result, channel):
    return result.effects[result.effects["channel"] == channel].set_index("effect")


def test_epochs_are_measured_as_they_are_and_the_run_repeats(tmp_path):
    given = some_epochs()
    table_of(given, tmp_path).to_csv(tmp_path / "study.csv", index=False)
    result = run_study(tmp_path / "study.csv", measure="erp", out=tmp_path / "out")
    expected = 1e6 * np.concatenate([each.get_data() for each in given])
    np.testing.assert_allclose(result.arrays["erp"]["values"][:, :, 0], expected, atol=1e-5)
    np.testing.assert_allclose(result.arrays["erp"]["time"], given[0].times)
    assert "already cut into epochs" in result.methods
    assert "Signals were not filtered" in result.methods
    trials = load_result(tmp_path / "out").epoch_table
    np.testing.assert_allclose(trials["rt"][:24], given[0].metadata["rt"], rtol=1e-6)
    again = run_study(settings=tmp_path / "out" / "settings.json")
    pd.testing.assert_frame_equal(again.effects, result.effects)


def test_no_filter_reaches_from_one_epoch_into_the_next():
    given, options = some_epochs(3), {"measure": "erp", "lowpass": 20, "highpass": 2}
    before = run_study(table_of(given), **options).arrays["erp"]["values"]
    given[0].get_data(copy=False)[3] *= 5
    after = run_study(table_of(given), **options).arrays["erp"]["values"]
    assert np.flatnonzero(np.abs(after - before).max(axis=(1, 2, 3)) > 1e-9).tolist() == [3]
    assert before[:, 0].std() < 0.75


def test_wavelets_leave_out_the_times_that_the_ends_reach():
    table = table_of(some_epochs(3, length=200))
    result = run_study(table, measure="time-frequency", band=(10, 20))
    times = result.arrays["time-frequency"]["time"]
    reach = 1.5 * cone_of_influence(Morlet(), [10])[0]
    assert 0 <= times[0] - (-0.2 + reach) < 0.06
    assert 0 <= 1.8 - reach - times[-1] < 0.06
    assert "at both ends of each epoch" in result.methods
    with pytest.raises(ValueError, match=r"no baseline from -0\.2 to 0 s"):
        run_study(table, measure="time-frequency", band=(5, 20), baseline=(-0.2, 0))


def test_files_that_do_not_fit_are_named(tmp_path):
    given = some_epochs(4)
    longer = table_of([*given, epochs_of(np.random.default_rng(1), length=120)], tmp_path)
    with pytest.raises(ValueError, match=r"s4-epo\.fif \(-0\.2 to 1 s\) differ"):
        run_study(longer, measure="erp")
    with pytest.raises(ValueError, match=r"--epoch 0 0\.9 reaches beyond the epochs of .*s0"):
        run_study(longer, measure="erp", epoch=(0, 0.9))
    assert at(run_study(longer, epoch=(0, 0.6), **MEAN), "Cz")["p"].item() < 1e-4
    with pytest.raises(ValueError, match="averages: recording-4"):
        run_study(table_of([*given[:3], given[3].average()]), measure="erp")
    with pytest.raises(ValueError, match="suit only erp"):
        run_study(table_of(each.average() for each in given), measure="power", band=(8, 12))
    given[2].metadata = None
    with pytest.raises(ValueError, match="'rt', which the trials of recording-3 lack"):
        run_study(table_of(given), measure="erp", where="rt<1")


def test_the_n400(shared_data, tmp_path):
    files = sorted((shared_data / "n400").glob("*.fif"))
    table = pd.DataFrame({"file": files, "subject": range(len(files))})
    options = {"measure": "erp", "time_window": {"N400": (0.4, 0.6)}}
    result = run_study(table, event=["Control", "Violation"], out=tmp_path, **options)
    found = at(result, "Cz").iloc[0]
    assert found["estimate"] == pytest.approx(-2.77, abs=0.01)
    assert found["estimate"] / found["se"] == pytest.approx(-3.85, abs=0.01)
    assert found["df"] == pytest.approx(12)
    assert "Each average counted as one epoch" in result.methods

    labels = ["Control", "Violation", "Noise/Control/Correct", "Noise/Violation/Correct"]
    names = ["quiet/control", "quiet/violation", "noise/control", "noise/violation"]
    events = dict(zip(names, labels, strict=True))
    result = run_study(table, event=events, factors="sound/word", out=tmp_path, **options)
    means = [
        [
            e.copy().crop(0.4, 0.6).get_data("Cz").mean()
            for e in mne.read_evokeds(f, labels, verbose=0)
        ]
        for f in files
    ]
    contrasts = (
        1e6 * np.array(means) @ np.transpose([[-1, -1, 1, 1], [-1, 1, -1, 1], [2, -2, -2, 2]]) / 2
    )
    np.testing.assert_allclose(at(result, "Cz")["estimate"], contrasts.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(
        at(result, "Cz")["p"], stats.ttest_1samp(contrasts, 0).pvalue, rtol=0.05
    )


def test_where_takes_trials_by_their_columns(tmp_path):
    given = some_epochs()
    result = run_study(table_of(given), where=["correct=1", "rt <= 1.1"], out=tmp_path, **MEAN)
    expected = [np.flatnonzero(e.metadata.eval("correct and rt <= 1.1")) for e in given]
    assert result.epoch_table["epoch"].tolist() == np.concatenate(expected).tolist()
    assert (
        f"Of 120 epochs, the {sum(map(len, expected))} with correct=1 and rt <= 1.1"
        in result.methods
    )
    again = run_study(table_of(given), settings=tmp_path / "settings.json")
    pd.testing.assert_frame_equal(again.effects, result.effects)


def test_where_compares_the_tables_columns_too():
    table = table_of(some_epochs()).assign(age=[20, 30, 40, 50, None])
    assert set(run_study(table, where="age>25", **MEAN).values["subject"]) == {"1", "2", "3"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "rt>500"}, "No trial has rt>500: rt runs from"),
        ({"where": "side<2"}, "needs numbers, but side holds 'left'"),
        ({"where": "rt<fast"}, "compares with one number"),
        ({"where": "corect=1"}, "neither the table nor the trials have.*correct"),
        ({"formula": "value ~ log(rt) + (1 | subject)"}, r"log\(\) cannot be taken"),
        ({"formula": SLOPE, "measure": "itc", "band": (20, 30)}, "itc pools trials"),
        ({"factors": "x/y"}, "names have 2 parts"),
        ({"resample": 50}, "needs continuous"),
        ({"segment": 2}, "needs continuous"),
        ({"unit": "uV"}, "only with files"),
    ],
)
def test_what_cannot_be_done_is_refused_by_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        run_study(table_of(some_epochs(3)), **{"measure": "erp"} | options)


def test_a_trial_covariate_has_its_slope_within_subjects(tmp_path):
    rng = np.random.default_rng(2)
    given = [epochs_of(rng, slope=3, offset=-2.0 * n, mean_rt=1 + n) for n in range(6)]
    given[0].metadata = given[0].metadata.assign(rt=given[0].metadata["rt"].mask(np.arange(24) < 2))
    formula = "value ~ condition * RT + (1 + RT | subject)"
    result = run_study(table_of(given), formula=formula, out=tmp_path, **MEAN)
    assert at(result, "Cz").loc["RT", "estimate"] == pytest.approx(3, abs=0.4)
    assert at(result, "Cz").loc["conditionb", "estimate"] == pytest.approx(5, abs=0.2)
    assert "For lack of RT, 2 epochs" in result.methods
    assert "RT was centred within each subject" in result.methods


def test_a_trials_words_are_a_factor_that_measures_can_pool_by(tmp_path):
    given = some_epochs(count=4)
    for each in given:
        each.get_data(copy=False)[each.metadata["side"] == "right", 2] += 2e-6 * np.sin(
            np.arange(100) * np.pi / 2
        )
    options = {"event": {"all": ["a", "b"]}, "formula": "value ~ side + (1 | subject)"}
    result = run_study(table_of(given), measure="itc", band=(24, 26), out=tmp_path, **options)
    assert at(result, "Pz")["estimate"].min() > 0.5
    assert result.epochs["used"].tolist() == [12] * 8


def test_segments_take_stages_and_columns_from_an_events_file(lab):
    def make(subject, level):
        data = lab.eeg(seconds=120)
        lab.add(data[3], 60, 20 * lab.sine(2, 60))
        return data

    (lab.folder / "night.csv").write_text("Stage;Light\nW;on\nW;off\nN3;off\nN3;off\n")
    table = lab.study(make, 4, (), events_file=lambda subject: "night.csv")
    result = run_study(table, measure="power", band=(1, 4), event=["W", "N3"], where="light=off")
    assert result.effects.nlargest(1, "estimate")["channel"].item() == lab.few[3]
    assert result.epoch_table["onset"][:9].tolist() == list(range(30, 120, 10))
    assert "For 4 recordings, the events came from a separate file" in result.methods


def test_more_delta_in_deep_sleep_than_in_rem(shared_data):
    night = shared_data / "sleep-prerau"
    row = {"file": night / "segment_data.csv", "events_file": night / "segment_stages.csv"}
    options = {"fs": 100, "unit": "uV", "segment": 30, "event": {"REM": "4", "N3": "1"}}
    result = run_study(
        pd.DataFrame([row | {"subject": 1}]), measure="power", band=(0.5, 4), **options
    )
    assert result.effects["estimate"].item() == pytest.approx(10 * np.log10(16), abs=1.5)
    assert result.effects["p"].item() < 0.05


@pytest.fixture
def patients(lab):
    """Flat binary. Two share their contacts' names but not their places, and one has no GPi."""
    rows = []
    for subject, level in np.ndindex(5, 2):
        names = [f"{'LLMNO'[subject]}{number}" for number in range(1, 7)]
        regions = np.repeat(["GPi", "STN"] if subject else ["STN", "GPi"], 3)
        data = 20 * lab.noise(6)
        data[regions == "STN"] += level * np.outer([20, 0, 40], lab.noise(1, band=(15, 25)))
        stem = lab.folder / f"{subject}_{level}"
        data.T.astype("<f4").tofile(stem.with_suffix(".dat"))
        layout = {"fs": lab.fs, "n_channels": 6, "dtype": "<f4", "unit": "uV", "names": names}
        stem.with_suffix(".json").write_text(json.dumps(layout))
        places = np.where((regions == "GPi") & (subject == 4), "", regions)
        partners = [names[2], "", "", names[5], "", ""]
        channels = pd.DataFrame({"name": names, "type": "dbs", "Site": places, "partner": partners})
        channels.to_csv(lab.folder / f"{subject}.csv", index=False)
        rows.append((f"{stem.name}.dat", subject, ("on", "off")[level], f"{subject}.csv"))
    table = pd.DataFrame(rows, columns=["file", "subject", "condition", "channels_file"])
    table.to_csv(lab.folder / "study.csv", index=False)
    return lab.folder / "study.csv"


@pytest.mark.parametrize("reference", ["recorded", "bipolar"])
def test_regions_from_each_patients_own_contacts(patients, reference, tmp_path):
    options = {
        "measure": "power",
        "band": (15, 25),
        "reference": reference,
        "region_column": "site",
    }
    result = run_study(patients, out=tmp_path / "out", **options)
    assert at(result, "STN")["estimate"].item() > 5
    assert abs(at(result, "GPi")["estimate"].item()) < 1
    assert "blinks" not in result.methods
    counts = result.values.dropna(subset="value").groupby("channel")["subject"].nunique()
    assert counts.to_dict() == {"GPi": 4, "STN": 5}
    assert ("the partner that its table" in result.methods) == (reference == "bipolar")
    again = run_study(settings=tmp_path / "out" / "settings.json")
    pd.testing.assert_frame_equal(again.effects, result.effects)


@pytest.mark.parametrize("places", [{"pairs": "STN:GPi"}, {"seed_channel": "STN"}, {}])
def test_connectivity_between_own_regions(patients, places):
    result = run_study(patients, measure="msc", band=(15, 25), region_column="site", **places)
    assert at(result, "STN" if "pairs" in places else "GPi")["n"].item() == 4 * 2 * 4


def test_own_contacts_without_their_regions_are_refused(patients):
    options = {"measure": "power", "band": (15, 25)}
    with pytest.raises(ValueError, match="--region-column"):
        run_study(patients, **options)
    with pytest.raises(ValueError, match=r"has the column 'Sites'.*Site"):
        run_study(patients, region_column="Sites", **options)
    patients.with_name("3.csv").write_text("name,type\nN1,dbs\n")
    with pytest.raises(ValueError, match=r"3_0\.dat.* have nothing in the column"):
        run_study(patients, region_column="site", **options)


def test_objects_give_what_their_files_do_and_stay_as_they_are(lab):
    path = lab.study(lambda subject, level: lab.eeg(), 3, suffix="_raw.fif")
    options = {
        "measure": "power",
        "band": (8, 13),
        "reference": "average",
        "cache": lab.folder / "kept",
    }
    table = pd.read_csv(path)
    objects = [mne.io.read_raw(lab.folder / f, preload=True, verbose=0) for f in table["file"]]
    objects[::2] = map(Recording.from_mne, objects[::2])
    table["file"], kept = pd.Series(objects, dtype=object), objects[0].data.copy()
    result = run_study(table, workers=2, **options)
    np.testing.assert_allclose(result.values["value"], run_study(path, **options).values["value"])
    np.testing.assert_array_equal(objects[0].data, kept)
    objects[0].data[:] *= 2
    change = run_study(table, **options).values["value"][0] - result.values["value"][0]
    assert change == pytest.approx(20 * np.log10(2))


def test_the_null_rate_of_a_trial_covariate_whose_slope_and_mean_differ_between_subjects():
    rng, names, given = np.random.default_rng(0), [f"E{n}" for n in range(1000)], []
    for count in rng.integers(12, 60, 8):
        mean = rng.normal(1, 0.4)
        rt = mean + rng.uniform(0.1, 0.3) * rng.standard_normal(count)
        values = 5 * mean + np.outer(rt - mean, rng.normal(0, 4, len(names)))
        data = 1e-6 * (values[..., None] + 3 * rng.standard_normal((count, len(names), 10)))
        events = {"onset": 0, "label": "cue", "epoch": range(count), "rt": rt}
        given.append(Recording(data, FS, names, events=events, epoch_start=0.0))
    result = run_study(
        table_of(given), measure="erp", time_window={"all": (0, 0.09)}, formula=SLOPE
    )
    assert 0.03 < (result.effects["p"] < 0.05).mean() < 0.07


def test_a_marked_stretch_costs_only_its_own_epoch():
    given = [Recording.from_mne(each) for each in some_epochs(3)]
    mark = pd.DataFrame({"onset": [0.9], "duration": 0.5, "label": "BAD_jump", "epoch": 4})
    given[0] = replace(given[0], events=pd.concat([given[0].events, mark]))
    trials = run_study(table_of(given), measure="erp", lowpass=20).epoch_table
    assert trials["epoch"][~trials["used"]].tolist() == [4]


def test_epochs_whose_filter_goes_with_the_group_are_refused():
    given = some_epochs(6)
    for each in given[3:]:
        each.filter(None, 15, method="iir", verbose="error")
    options = {"measure": "erp", "epoch": (0, 0.2)}
    run_study(table_of(given), **options)  # each subject is compared with itself
    groups = table_of(given).assign(group=["a"] * 3 + ["b"] * 3)
    with pytest.raises(ValueError, match=r"different low-passes.*give --lowpass 15"):
        run_study(groups, **options)
    run_study(groups, lowpass=15, **options)


def test_the_filters_are_named_rightly_after_a_file_was_left_out():
    given = some_epochs(7)
    given[0] = given[0].apply_function(lambda samples: 0 * samples)
    given[-1].filter(None, 15, method="iir", verbose="error")
    with pytest.warns(FinnWarning) as said:
        run_study(table_of(given), measure="erp", epoch=(0, 0.2))
    assert any("; 15 Hz in recording-7." in str(each.message) for each in said)


def test_a_copy_is_refused_among_patients_who_share_no_contact(patients):
    patients.with_name("3_1.dat").write_bytes(patients.with_name("3_0.dat").read_bytes())
    with pytest.raises(ValueError, match=r"3_0\.dat and 3_1\.dat hold the same samples"):
        run_study(patients, measure="power", band=(15, 25), region_column="site")


def one_table_for_all(patients, column="Subject", spelled="sub-{:02d}".format):
    tables = [pd.read_csv(patients.with_name(f"{number}.csv")) for number in range(5)]
    joined = pd.concat(own.assign(**{column: spelled(n)}) for n, own in enumerate(tables))
    joined.to_csv(patients.with_name("all.csv"), index=False)
    pd.read_csv(patients).assign(channels_file="all.csv").to_csv(patients, index=False)


def test_one_table_of_channels_serves_all_patients(patients):
    options = {"measure": "power", "bands": "beta", "region_column": "site", "reference": "bipolar"}
    expected = run_study(patients, **options)
    one_table_for_all(patients)
    pd.testing.assert_frame_equal(run_study(patients, **options).effects, expected.effects)
    with pytest.raises(ValueError, match=r"subjects sub-00, sub-01.*with subject="):
        read_recording(patients.with_name("0_0.dat"), channels_file=patients.with_name("all.csv"))


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"column": "patient"}, "different rows for L1, L2.*a column named subject"),
        ({"spelled": "P{}".format}, "subjects P0, P1.*and none of 0"),
        ({"spelled": lambda number: str(number) * (number != 2)}, "no subject for M1"),
    ],
)
def test_a_table_of_channels_that_does_not_say_whose_they_are_is_refused(patients, how, message):
    one_table_for_all(patients, **how)
    with pytest.raises(ValueError, match=message):
        run_study(patients, measure="power", bands="beta", region_column="site")


def test_recordings_may_share_a_schedule_but_not_a_log_of_all_subjects_or_their_spikes(lab):
    table = lab.study(lambda *_: lab.eeg(8, 78), 3, (), events_file=lambda _: "log.csv")
    options = {"measure": "power", "bands": "beta", "event": ["a", "b"], "epoch": (0, 1)}
    lab.trials().assign(subject=["cat", "dog"] * 12).to_csv(lab.folder / "log.csv", index=False)
    assert run_study(table, **options).epochs["used"].tolist() == [12] * 6
    lab.trials().assign(Subject=[0, 1, 2] * 8).to_csv(lab.folder / "log.csv", index=False)
    with pytest.raises(ValueError, match="events of several subjects"):
        run_study(table, **options)
    table.write_text(table.read_text().replace("events_file", "spikes_file"))
    with pytest.raises(ValueError, match=r"log\.csv is the spikes_file of 0_0"):
        run_study(table, measure="firing-rate")


def test_the_values_have_the_trials_covariate():
    given = some_epochs(slope=10)
    result = run_study(table_of(given), **MEAN, formula=SLOPE)
    rt = np.concatenate([each.metadata["rt"] for each in given])
    np.testing.assert_allclose(result.values.query("channel == 'Cz'")["rt"], rt)
    assert "from −0.2 to 0.79 s" in result.methods


def test_files_at_another_rate_give_the_same_waveform():
    def wave(fs, size):
        samples = 1e-6 * size * np.sin(2 * np.pi * 2 * np.arange(fs) / fs)
        noise = 1e-12 * np.random.default_rng(size).standard_normal((4, 3, fs))
        info = mne.create_info(NAMES, fs, "eeg")
        return mne.EpochsArray(samples * [[1], [2], [-1]] + noise, info, verbose="error")

    table = table_of([wave(100, 1), wave(256, 2), wave(256, 3)])
    result = run_study(table, measure="erp", epoch=(0.1, 0.9), baseline=(0.1, 0.6), lowpass=None)
    values = result.values.query("channel == 'Fz' and subject == '1' and epoch == 0")
    np.testing.assert_allclose(values["value"], 2 * np.sin(4 * np.pi * values["time"]), atol=2e-3)
