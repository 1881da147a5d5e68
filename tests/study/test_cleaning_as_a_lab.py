"""--bad-channels, --reject, --resample, --individual-bands, --heart and --muscle."""

import gc
import re
import tempfile

import mne
import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning
from finn.artifacts import fit_eye_artifacts
from finn.artifacts._origins import by_iclabel
from finn.basic import downsample
from finn.io import Recording, write_recording
from finn.study import run_study
from finn.study._measure.bands import with_bands_moved
from finn.study._measure.measure import MEASURES, NamedBand, Setup

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

ALPHA = {"measure": "power", "bands": "alpha"}
TRIALS = {"event": ["a", "b"], "epoch": (0, 1), "bad_stretches": False, "eyes": "keep"}


def test_only_marked_and_flat_channels_are_bad_on_request(lab):
    def make(subject, level):
        data = lab.eeg()
        data[2] += 100 * lab.noise(1, band=(20, 90))[0]
        data[5] *= subject != 1
        return data, {"bad": ["F4"] * (subject == 0)}

    table = lab.study(make, 4, suffix="_raw.fif")
    assert "C3" in set(run_study(table, **ALPHA).bad_channels["channel"])
    result = run_study(table, **ALPHA, bad_channels="marked")
    found = set(result.bad_channels[["channel", "reason"]].itertuples(index=False, name=None))
    assert found == {("F4", "marked in the file"), ("P3", "flat")}
    assert "no search for bad channels" in result.methods


@pytest.fixture(scope="module")
def jumpy(new_lab):
    """The first five trials of b have a jump. So has a bad channel, in all trials."""
    lab = new_lab()

    def make(subject, level):
        data, events = lab.eeg(seconds=80), lab.trials()
        for onset in events["onset"][1:10:2]:
            lab.add(data[1], onset + 0.4, 300 * np.hanning(40))
        data[7] *= 30
        return data, {"events": events, "bad": ["P4"]}

    return lab.study(make, conditions=(), suffix="_raw.fif")


def test_rejected_epochs_are_counted_for_each_kind_of_measure(jumpy, tmp_path):
    options = {"measure": "erp,power,msc,spectrum", "band": (4, 30), "out": tmp_path}
    result = run_study(jumpy, **TRIALS, **options, reject=200)
    table = result.epoch_table
    is_jump = table["epoch"].isin(range(1, 10, 2))
    assert (table["reason"] == np.where(is_jump, "rejected", "")).all()
    power = result.values.query("measure == 'power' and channel == 'Cz'")
    assert (power["excluded"] == "rejected").sum() == power["value"].isna().sum() == 30
    assert "over 200 µV" in result.methods
    assert "a further 30 rejected" in result.methods
    assert any(
        "--reject took differs by condition: 0% in a, 42% in b" in w for w in result.warnings
    )
    assert "subsets" in result.methods
    assert not (result.effects["p_corrected"] < 0.01).any()
    assert run_study(jumpy, **TRIALS, **options, reject=900).epoch_table["used"].all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reject": 100e-6}, "in volts, give 100"),
        ({"reject": 5}, "leaves no epoch"),
        ({"reject": 100, "reference": "laplacian"}, "is in µV"),
        ({"bad_channels": "none"}, "marked"),
        ({"resample": 500}, "can only lower a rate"),
        ({"resample": 4}, "not a factor"),
        ({"resample": 64}, "beyond the low-pass of --resample 64"),
        ({"resample": 80, "muscle": "ica"}, "needs 100 Hz"),
        ({"individual_bands": True, "measure": "erp"}, "has none"),
        ({"individual_bands": True, "measure": "spectrum"}, "each frequency"),
    ],
)
def test_refusals(jumpy, options, cause):
    with pytest.raises(ValueError, match=cause):
        run_study(jumpy, **TRIALS | {"measure": "power", "band": (4, 30)} | options)


@pytest.mark.parametrize(("fs", "workers"), [(1000, None), (512, 2)])
def test_resampling_gives_what_downsampled_files_give(lab, fs, workers, monkeypatch):
    monkeypatch.setattr("finn.study._clean.resample.BLOCK_VALUES", 2**14)
    (scratch := lab.folder / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    tables = {fs: [], 200: []}
    for subject in range(3):
        data = 1e-5 * lab.rng.standard_normal((8, 40 * fs))
        for rate, rows in tables.items():
            file = lab.folder / f"{subject}_{rate}.vhdr"
            own = Recording(downsample(data, fs, rate), rate, lab.few, events=lab.trials(6))
            write_recording(own, file)
            rows.append({"file": file, "subject": subject})
    options = TRIALS | {"measure": "erp"}
    result = run_study(pd.DataFrame(tables[fs]), **options, resample=200, workers=workers)
    expected = run_study(pd.DataFrame(tables[200]), **options).arrays["erp"]["values"]
    np.testing.assert_allclose(result.arrays["erp"]["values"], expected, atol=0.02)
    assert f"recorded at {fs} Hz were first downsampled to 200 Hz" in result.methods
    assert "already had" not in result.methods
    gc.collect()
    assert not list(scratch.glob("finn-resampled-*"))


def test_resampling_keeps_dropouts_and_flat_channels_known(lab):
    def make(subject, level):
        data = lab.eeg() + 500
        data[:, 2400:2440] = 0
        data[1] = 7 if subject == 0 else data[1]
        return data

    result = run_study(lab.study(make, 4), **ALPHA, resample=100)
    assert result.bad_channels["reason"].tolist() == ["flat"] * 2
    assert (result.epoch_table["used"] == (result.epoch_table["epoch"] != 1)).all()


def test_bands_follow_each_subjects_alpha_peak(lab):
    peaks = [8.0, 9.0, 11.5, 12.0, None]

    def make(subject, level):
        data = lab.eeg(seconds=80)
        if peak := peaks[subject]:
            data[5:] += 15 * lab.noise(3, 80, (peak - 0.5, peak + 0.5))
        return data

    table, options = lab.study(make, 5), {"measure": "power,burst-rate", "segment": 20}
    result = run_study(table, **options, bands="delta,peak=9-11", individual_bands=True)
    assert "without a clear peak (4), 10 Hz was taken" in result.methods
    assert result.effects["p"].notna().all()
    for subject, peak in enumerate(peaks):
        found = float(result.methods.split(f" Hz in {subject}")[0].split()[-1]) if peak else 10
        assert found == pytest.approx(peak or 10, abs=0.25)
        plain = run_study(table, measure="power", segment=20, band=(found - 1, found + 1)).values
        own = result.values.query("measure == 'power' and band == 'peak'")
        values = (each["value"][each["subject"] == str(subject)] for each in (own, plain))
        np.testing.assert_allclose(*values, atol=1e-6)


def heartbeat(lab, seconds):
    wave, times = np.zeros(seconds * lab.fs), np.arange(-20, 21) / lab.fs
    for at in np.cumsum(lab.rng.normal(0.9, 0.04, seconds))[: seconds - 2]:
        lab.add(wave, at, (1 - (times / 0.015) ** 2) * np.exp(-0.5 * (times / 0.015) ** 2))
    return wave


def with_artifacts(lab, *origins, seconds=120):
    """A recording on `lab.cap`, its brain signal, and its ECG."""
    brain, beats = lab.eeg(15, seconds), heartbeat(lab, seconds)
    brain[10:] += 12 * lab.noise(1, seconds, (9, 11)) + 5 * lab.noise(1, seconds, (18, 22))
    tension = lab.noise(1, seconds, (15, 95)) * lab.noise(1, seconds, (0, 0.5))
    parts = {
        "eyes": lab.blinks(np.arange(1, seconds - 1, 3.7), seconds),
        "heart": np.outer([-3, 3, -6, -3, 0, 3, 6, -4, 0, 4, -4, 0, 5, -3, 4], 12 * beats),
        "muscle": np.array([0.2, 0, 1, 0.3] + [0] * 11)[:, None] * 30 * tension,
    }
    return brain + sum(parts[each] for each in origins), brain, 900 * beats + 20 * brain[0] / 11


@pytest.mark.parametrize("has_ecg", [False, True])
@pytest.mark.parametrize("origins", [(), ("heart",), ("eyes", "heart", "muscle")])
def test_one_decomposition_tells_the_artifacts_apart(lab, origins, has_ecg):
    data, brain, ecg = with_artifacts(lab, *origins)
    data, names = np.vstack([data, ecg])[: 15 + has_ecg], [*lab.cap, "ECG"][: 15 + has_ecg]
    found = fit_eye_artifacts(data, lab.fs, names, remove=["eyes", "heart", "muscle"])
    assert sorted(found.origins) == list(origins)
    assert np.corrcoef(found.apply(data)[:15].ravel(), brain.ravel())[0, 1] > 0.85
    assert fit_eye_artifacts(data, lab.fs, names, remove="muscle").origins == origins[2:]


def test_muscle_in_one_condition_makes_no_effect_after_ica(lab):
    table = lab.study(lambda _, level: with_artifacts(lab, "heart", *["muscle"] * level)[0])
    options = {"measure": "power", "bands": "theta,gamma", "bad_channels": "marked"}
    options |= {"bad_stretches": False}
    assert run_study(table, **options).effects["estimate"].max() > 3
    result = run_study(table, **options, heart="ica", muscle="ica")
    assert result.effects["estimate"].abs().max() < 0.5
    assert "of their own: 1 in a recording" in result.methods
    assert "few channels: 0 to 1 in a recording, 0.5 on average" in result.methods


def test_iclabel_labels_the_components_as_it_does_mnes_own(lab):
    label = pytest.importorskip("mne_icalabel.iclabel").iclabel_label_components
    data = 1e-6 * with_artifacts(lab, "eyes", "heart", "muscle")[0]
    raw = Recording(data, lab.fs, lab.cap).to_mne().set_montage("easycap-M1")
    raw.filter(1, None, verbose="error").set_eeg_reference(verbose="error")
    ica = mne.preprocessing.ICA(14, method="infomax", fit_params={"extended": True}, rng=0)
    ica.fit(raw, decim=2, verbose="error")
    expected = label(raw, ica, backend="onnx")
    courses, places = ica.get_sources(raw).get_data(), raw._get_channel_positions()
    found = by_iclabel([courses], ica.get_components().T, places, lab.fs)
    assert any(mask.any() for mask in found.values())
    for origin, column in [("muscle", 1), ("eyes", 2), ("heart", 3)]:
        assert (found[origin] == (expected[:, column] >= 0.8)).all()


def test_a_study_says_that_iclabel_chose(lab):
    pytest.importorskip("mne_icalabel")
    table = lab.study(lambda *_: with_artifacts(lab, "eyes", seconds=60)[0], 3)
    options = {"measure": "power", "bands": "delta", "bad_channels": "marked"}
    result = run_study(table, **options, eyes="ica", heart="ica", iclabel=True)
    assert "0.8 or more for the eyes were removed: 1 in a recording" in result.methods
    assert "0.8 or more for the heart: there were none" in result.methods
    kept = run_study(table, **options).values
    assert (kept["value"] - result.values["value"])[kept["channel"] == "Fp1"].mean() > 5
    with pytest.raises(ValueError, match="--iclabel needs --eyes ica"):
        run_study(table, **options, iclabel=True)


@pytest.mark.parametrize("name", ["pac", "cross-pac"])
def test_a_subjects_peak_moves_the_phase_band_of_a_coupling_too(name):
    setup = Setup((NamedBand("gamma", 60, 90),), 10, False, 500, None)
    measure, moved = with_bands_moved(MEASURES[name]({"phase_band": (8, 12)}), setup, 1.5)
    assert (measure.phase_band, moved.bands[0].edges) == ((9.5, 13.5), (61.5, 91.5))


@pytest.mark.parametrize("amplitude", [0, 8, 60])
def test_hum_that_would_get_epochs_rejected_is_notched(lab, amplitude):
    table = lab.study(lambda *_: lab.eeg() + amplitude * lab.sine(60), 3)
    result = run_study(table, measure="power", bands="alpha", reject=150, segment=2)
    assert result.epoch_table["used"].all()
    assert result.settings["notch"] == (60 if amplitude == 60 else None)
    assert ("towards the limit" in result.methods) == (amplitude == 60)


def test_a_limit_that_rejects_most_epochs_is_told(lab):
    with pytest.warns(FinnWarning) as told:
        run_study(
            lab.study(lambda *_: lab.eeg()), measure="power", bands="alpha", reject=60, segment=2
        )
    assert any(re.match(r"--reject 60 took [5-9]\d% of", str(each.message)) for each in told)
