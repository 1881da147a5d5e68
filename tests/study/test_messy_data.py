"""What every lab's data has, and what once gave silent false effects."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from finn import FinnWarning
from finn.core.errors import collect_warnings
from finn.io import Recording, write_recording
from finn.study import run_study

pytestmark = pytest.mark.slow

FS, SECONDS = 128, 40
CAP = ["Fp1", "Fp2", "F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1"]
ALPHA = {"band": (8, 13), "measure": "power"}


def noise(rng, rows, band=None, seconds=SECONDS):
    x = rng.standard_normal((rows, seconds * FS))
    if band:
        x = signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=FS, output="sos"), x)
    return x / x.std()


def eeg(rng, rows=None, seconds=SECONDS):
    return 10 * noise(rng, rows or len(CAP), None, seconds) + 10 * noise(rng, 1, None, seconds)


@pytest.fixture
def study_of(tmp_path):
    """`make(rng, subject, is_task)` gives µV, or those with more fields for the Recording."""

    def write(make, suffix=".vhdr", n_subjects=6):
        rows = []
        for subject, is_task in np.ndindex(n_subjects, 2):
            made = make(np.random.default_rng([subject, is_task]), subject, is_task)
            data, fields = made if isinstance(made, tuple) else (made, {})
            recording = Recording(1e-6 * data, FS, **{"names": CAP} | fields)
            path = tmp_path / f"{subject}_{is_task}{suffix}"
            if suffix.endswith(".fif"):
                recording.to_mne().save(path, overwrite=True, verbose="error")
            else:
                write_recording(recording, path, overwrite=True)
            rows.append((str(path), subject, ("rest", "task")[is_task]))
        return pd.DataFrame(rows, columns=["file", "subject", "condition"])

    return write


def estimates(result):
    return result.effects.set_index("channel")["estimate"]


def hits(result):
    return result.effects.loc[result.effects["p_corrected"] < 0.05, "channel"].tolist()


@pytest.mark.parametrize(("suffix", "label"), [("_raw.fif", "BAD_move"), (".edf", "bad jaw")])
def test_marked_stretches_are_gaps(study_of, suffix, label):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[:, 12 * FS : 16 * FS] += is_task * 80 * noise(rng, 12, seconds=4) * np.hanning(4 * FS)
        return data, {
            "events": {"onset": [12], "duration": [4], "label": [label]}
        } if is_task else {}

    table = study_of(make, suffix)
    with pytest.warns(FinnWarning, match="differs by condition: 0% in rest, 25% in task"):
        result = run_study(table, **ALPHA)
    assert estimates(result).abs().max() < 0.7
    assert result.epochs["with_gaps"].tolist() == [0, 1] * 6
    with pytest.warns(FinnWarning, match="Movements differ"):
        kept = run_study(table, **ALPHA, ignore_marks=True, bad_stretches=False)
    assert estimates(kept).min() > 1


def test_a_channel_that_its_file_marks_is_bad_and_invents_no_effect(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[CAP.index("P3")] += is_task * 12 * noise(rng, 1, (6, 15))[0]
        return data, {"bad": ["P3"] * is_task}

    table = study_of(make, "_raw.fif")
    result = run_study(table, **ALPHA)
    assert result.bad_channels["reason"].tolist() == ["marked in the file"] * 6
    assert not hits(result)
    assert result.effects.set_index("channel")["reason"]["P3"].startswith("Fewer than 3 subjects")


def test_a_flat_reference_gets_its_signal_back(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[CAP.index("Cz")] += is_task * 12 * noise(rng, 1, (8, 13))[0]
        return data - data[CAP.index("Cz")]

    table = study_of(make)
    with pytest.warns(FinnWarning, match="Cz is flat in every file, so it was assumed"):
        averaged = run_study(table, **ALPHA, reference="average")
    assert averaged.bad_channels.empty
    assert estimates(averaged)["Cz"] > 10
    with pytest.warns(FinnWarning, match="assumed"):
        recorded = run_study(table, **ALPHA)
    assert set(recorded.values.query("channel == 'Cz'")["excluded"]) == {"reference"}
    assert np.isnan(estimates(recorded)["Cz"])


def test_spare_inputs_stay_out_of_the_average(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng, 19)
        data[16:] += is_task * 40 * noise(rng, 1, (6, 15))
        return data, {"names": [f"A{n}" for n in range(1, 17)] + ["EXG1", "EXG2", "EXG3"]}

    found = run_study(study_of(make), **ALPHA, reference="average", include="EXG1,EXG2")
    assert hits(found) == ["EXG1", "EXG2"]
    assert "neither brain nor muscle" in found.effects["reason"].iloc[-1]


def test_partners_are_of_one_kind_and_the_same_in_every_file(study_of):
    def make(rng, subject, is_task):
        rhythm = 10 * noise(rng, 1, (7, 14))
        data = eeg(rng, 14) + np.c_[[1] * 10 + [0, 0] + [is_task] * 2] * rhythm
        data[10:12] *= not is_task
        return data, {"names": [*CAP, "VEOG", "ECG"]}

    result = run_study(study_of(make), band=(8, 13), measure="msc")
    assert estimates(result)[CAP[:10]].abs().max() < 0.04
    assert estimates(result)[["VEOG", "ECG"]].isna().all()


def test_a_file_in_another_unit_is_named_and_can_be_mended(study_of):
    right = run_study(study_of(lambda rng, *_: eeg(rng)), **ALPHA)
    table = study_of(lambda rng, subject, is_task: eeg(rng) / 1000 ** (subject * is_task == 3))
    with pytest.raises(ValueError, match=r"3_1\.vhdr \(0\.001.*--unit"), collect_warnings():
        run_study(table, **ALPHA)
    with collect_warnings():  # a share has no unit
        assert not hits(run_study(table, **ALPHA | {"measure": "relative-power"}))
    mended = run_study(table, **ALPHA, unit={table["file"][7]: "mV"})
    np.testing.assert_allclose(estimates(mended), estimates(right), atol=1e-5)


def test_mixed_references_are_refused_unless_they_are_replaced(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data -= 5 * noise(rng, 1) if is_task else data.mean(axis=0)
        return data, {"names": [name + ("-LE" if is_task else "-AVG") for name in CAP]}

    table = study_of(make, ".edf")
    with pytest.raises(ValueError, match=r"different references: average in .*; linked ears in"):
        run_study(table, **ALPHA)
    assert estimates(run_study(table, **ALPHA, reference="average")).abs().max() < 0.7


def test_depth_contacts_are_not_restored_but_can_be_paired(study_of):
    names = [f"{shaft}{n}" for shaft in "ACF" for n in range(1, 7)]

    def make(rng, subject, is_task):
        data = eeg(rng, 18)
        data[names.index("C3")] *= subject > 0
        return data, {"names": names}

    table = study_of(make, ".edf")
    with pytest.warns(FinnWarning, match="need not lie in one place in two patients"):
        pooled = run_study(table, **ALPHA)
    assert pooled.effects["p"].isna().all()
    assert pooled.bad_channels["restored"].tolist() == [False, False]
    assert run_study(table, **ALPHA, region={"deep": "A1,A2"}).effects["p"].notna().all()
    values = run_study(table, **ALPHA, reference="bipolar", include="all").values
    assert values["channel"].nunique() == 15
    assert set(values.loc[values["excluded"] == "bad", "channel"]) == {"C2-C3", "C3-C4"}
    # Two independent contacts of 10 µV, spread over 64 Hz, in 5 Hz.
    assert values["value"].mean() == pytest.approx(10 * np.log10(200 * 5 / 64), abs=0.15)


@pytest.mark.parametrize("reference", ["average", "laplacian", "bipolar"])
def test_a_bipolar_montage_is_not_re_referenced(study_of, reference):
    names = ["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8"]
    table = study_of(lambda rng, *_: (eeg(rng, 6), {"names": names}), n_subjects=2)
    with pytest.raises(ValueError, match="is a bipolar montage"):
        run_study(table, **ALPHA, reference=reference)


def test_labels_with_one_suffix_are_placed_and_restored(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[2] *= subject > 0
        return data, {"names": [f"{name}-CPz" for name in CAP]}

    found = run_study(study_of(make), **ALPHA).bad_channels
    assert found[["channel", "restored"]].to_numpy().tolist() == [["F3", True]] * 2


def test_named_references_are_subtracted(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng, 14) + 50 * noise(rng, 1, (8, 13))
        data[-1] *= subject > 0
        return data, {"names": [*CAP, "M1", "M2"]}

    table = study_of(make)
    with pytest.warns(FinnWarning, match="Left out, because its reference channel, M2, is bad"):
        result = run_study(table, **ALPHA, reference="m1,M2")
    assert len(result.left_out) == 2
    level = result.values.query("channel == 'Cz'")["value"].mean()
    assert level == pytest.approx(10 * np.log10(150 * 5 / 64), abs=0.3)


def test_outliers_stay_unless_asked_for_and_then_unequal_lengths_warn(study_of):
    table = study_of(lambda rng, subject, is_task: eeg(rng, seconds=120 if is_task else 40))
    assert set(run_study(table, **ALPHA).values["excluded"]) == {""}
    with pytest.warns(FinnWarning, match="4 in rest, 12 in task. Outlier removal"):
        assert "outlier" in set(run_study(table, **ALPHA, outlier_threshold=2).values["excluded"])


def test_segments_are_no_evidence_about_a_factor_of_files(study_of):
    table = study_of(lambda rng, *_: eeg(rng) * rng.lognormal(0, 0.1, (12, 1)), n_subjects=12)
    table = table.assign(subject=table["subject"] // 2, visit=["a", "a", "b", "b"] * 6)
    formula = "value ~ condition * visit + (1 + condition | subject)"
    assert run_study(table, **ALPHA, formula=formula).effects["df"].max() <= 5 + 1e-9
    with pytest.warns(FinnWarning, match=r"independent evidence.*\(1 \+ visit \| subject\)"):
        run_study(table, **ALPHA, formula=formula, test="satterthwaite")

    default, pooled = run_study(table, **ALPHA), run_study(table.drop(columns="visit"), **ALPHA)
    assert default.settings["formula"].startswith("value ~ condition * visit + ")
    assert "includes visit as a second factor" in default.methods
    main_effect = default.effects.query("effect == 'conditiontask'")["estimate"]
    np.testing.assert_allclose(main_effect, pooled.effects["estimate"], atol=1e-6)


def test_crossed_groups_get_satterthwaites_test_only_on_request(study_of):
    table = study_of(lambda rng, *_: eeg(rng)).assign(room=list("abc") * 4)
    formula = "value ~ condition + (1 + condition | subject) + (1 | room)"
    with pytest.raises(ValueError, match=r"room are crossed with the subjects.*satterthwaite"):
        run_study(table, **ALPHA, formula=formula)
    assert (
        "Satterthwaite" in run_study(table, **ALPHA, formula=formula, test="satterthwaite").methods
    )


def test_blinks_in_one_condition_are_removed_unless_the_user_says_no(study_of):
    def make(rng, subject, is_task):
        starts = np.zeros(SECONDS * FS)
        starts[(FS * (np.arange(1, 38, 3) + rng.uniform(0, 1.5, 13))).astype(int)] = 150 * is_task
        reach = np.c_[[1, 1, 0.45, 0.45, 0.45] + [0.12] * 3 + [0.03] * 4]
        return eeg(rng) + reach * np.convolve(starts, np.hanning(FS // 3), "same")

    table, delta = study_of(make), {"band": (1, 4), "measure": "power"}
    with pytest.warns(FinnWarning, match="Blinks differ between what is compared"):
        assert estimates(run_study(table, **delta, eyes="keep"))["Fp1"] > 10
    cleaned = run_study(table, **delta)
    assert cleaned.effects["p"].notna().all()
    assert estimates(cleaned).abs().max() < 1  # also downwards, as a component holds brain too
    assert "6 recordings without such components had those of" in cleaned.methods


def test_bad_stretches_are_found(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[:, 12 * FS : 13 * FS] += 300 * noise(rng, 12, seconds=1)
        return data

    values = run_study(study_of(make), **ALPHA, bad_stretches=True).values
    assert ((values["excluded"] == "gap") == (values["segment"] == 2)).all()


def test_frequent_gaps_are_explained_with_a_segment_that_works(study_of):
    def make(rng, subject, is_task):
        data = eeg(rng)
        data[:, (np.arange(SECONDS * FS) / FS - 4) % 8 < 0.05] = np.nan
        return data

    table = study_of(make)
    with pytest.warns(FinnWarning) as caught:
        run_study(table, **ALPHA)
    assert "100% of the values of power were lost to gaps" in str(caught[0].message)
    assert "With --segment 4, about 50%" in str(caught[0].message)
    assert run_study(table, **ALPHA, segment=4).effects["p"].notna().all()


def test_the_notch_follows_the_harmonics_of_a_drifting_mains(make_study):
    def hum(subject, condition, signals):
        for name in signals:
            signals[name] += (
                (condition == "on")
                * 1e-4
                * np.sin(2 * np.pi * 9 * 50.15 * np.arange(30_000) / 1000)
            )

    table = make_study(hum, n_subjects=5, seconds=30, rate=lambda *_: 1000)
    options = {"band": (440, 460), "measure": "power", "notch": 50}

    def middle(**more):
        values = run_study(table, **options, **more).values.query("epoch == 1 and channel == 'Cz'")
        return values.groupby("condition")["value"].mean().diff()["on"]

    assert abs(middle()) < 0.5
    assert middle(notch_drift=0) > 10


def test_a_montage_places_a_numbered_cap(study_of):
    names = mne.channels.make_standard_montage("GSN-HydroCel-32").ch_names[:32]

    def make(rng, subject, is_task):
        data = eeg(rng, 32)
        data[4] *= subject > 0
        return data, {"names": names}

    table = study_of(make)
    assert not run_study(table, **ALPHA).bad_channels["restored"].any()
    assert run_study(table, **ALPHA, montage="GSN-HydroCel-32").bad_channels["restored"].all()


@pytest.mark.filterwarnings("ignore:.*channels are bad")
@pytest.mark.parametrize(("seed", "kept", "dropped"), [(None, "F3", "C3"), ("C3", "C3", "F3")])
def test_faults_are_judged_before_filtering_and_one_of_a_bridge_stays(
    make_study, seed, kept, dropped
):
    def change(subject, condition, signals):
        if (subject, condition) == (0, "off"):
            signals["C3"] = signals["F3"]
            signals["P3"] = signals["P3"].clip(-3e-5, 3e-5)
            signals["P4"][:2000] = 0

    result = run_study(make_study(change), band=(8, 30), measure="msc", seed_channel=seed)
    reasons = result.bad_channels.set_index("channel")["reason"]
    assert reasons.str.split().str[0].to_dict() == {
        dropped: "bridged",
        "P3": "clipping",
        "P4": "dropouts",
    }
    assert reasons[dropped] == f"bridged with {kept}"
    assert not result.left_out
