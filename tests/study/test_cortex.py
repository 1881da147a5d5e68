from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

from benchmarks import null_cortex, source_errors
from finn import FinnWarning, filters, simulate, sources, spectral
from finn.cli._demo import run_demo
from finn.io import Recording
from finn.sources._anatomy import labelled_cortex
from finn.sources._template import _in_head_frame
from finn.study import load_result, run_study
from finn.study._report import summary
from tests.helmet import helmet

pytestmark = pytest.mark.slow
SOURCE, PAIR = "lateraloccipital-rh", ("precentral-lh", "superiorparietal-rh")


@pytest.fixture(scope="module")
def truth():
    return simulate.cortex_study(n_subjects=6, duration=30, broken_channels=0, bursts=0, rng=0)


def table_of(truth, change=lambda recording, row: recording, **columns):
    rows = [{"subject": r.subject, "condition": r.condition} | columns for r in truth.recordings]
    for row, each in zip(rows, truth.recordings, strict=True):
        row["file"] = change(Recording(each.data, truth.fs, list(truth.names)), row)
    return pd.DataFrame(rows)


def study(table, **options):
    usual = {"space": "cortex", "measure": "power", "bands": "alpha", "bad_channels": "marked"}
    return run_study(table, report=False, progress=False, **usual | options)


def around(parcel):
    head = source_errors.cap(19)
    neighbours = head.adjacency().toarray()[head.parcel_names.index(parcel)]
    return {parcel, *np.compress(neighbours, head.parcel_names)}


def peak(result, measure="power"):
    return result.effects.query("measure == @measure").nlargest(1, "estimate").iloc[0]


def test_power_is_the_beamformers_quadratic_form_and_the_source_is_found(truth, tmp_path):
    result = study(table_of(truth), highpass=None, correction="cluster", out=tmp_path)
    assert peak(result)["channel"] == SOURCE
    cluster = result.effects["channel"][result.effects["cluster"] == peak(result)["cluster"]]
    assert {SOURCE, "pericalcarine-rh"} <= set(cluster)

    epochs = np.stack([np.split(each.data, 3, axis=1) for each in truth.recordings[:2]])
    inverse = sources.beamformer(sources.template_head(truth.names), sources.covariance(epochs))
    every = inverse.signals(epochs[0, 0], components=inverse.rank)
    power = spectral.multitaper_spectrum(every, truth.fs, time_bandwidth=5).band_power((8, 13))
    found = result.arrays["power"]
    assert found["channel"] == inverse.parcels
    exact = 10 * np.log10(1e12 * power.sum(axis=1))
    np.testing.assert_allclose(found["values"][0, :, 0, 0], exact, atol=0.1)
    for words in ("68 parcels", "fsaverage", "LCMV", "on 32 channels", "mm from it", "99.5%"):
        assert words in result.methods
    assert "restored" not in result.methods
    assert load_result(tmp_path).findings["space"]["leakage"].shape == (68, 68)


def test_mim_is_that_of_parcel_connectivity_and_finds_the_pair(truth):
    result = study(table_of(truth), measure="mim", bands="beta", pairs="all", highpass=None)
    assert (peak(result, "mim")["channel"], peak(result, "mim")["partner"]) == PAIR
    epochs = np.stack([np.split(each.data, 3, axis=1) for each in truth.recordings[:2]])
    inverse = sources.beamformer(sources.template_head(truth.names), sources.covariance(epochs))
    network = sources.parcel_connectivity(inverse, epochs[0, 1], truth.fs, band=(13, 30), window=1)
    expected = network.values[np.triu_indices(68, 1)]
    np.testing.assert_allclose(result.arrays["mim"]["values"][1, :, 0, 0], expected, rtol=1e-5)


def test_a_channel_that_is_bad_in_one_condition_is_left_out_of_both(truth):
    def spoil(recording, row):
        if row["condition"] == "rest":
            return recording
        noisy = recording.data + 1e-3 * (np.array(truth.names) == "C3")[:, None] * recording.data[0]
        return replace(recording, data=noisy, bad=["C3"])

    spoilt, dropped = study(table_of(truth, spoil)), study(table_of(truth), drop="C3")
    np.testing.assert_allclose(spoilt.effects["estimate"], dropped.effects["estimate"], atol=1e-5)
    assert "on 31 channels" in spoilt.methods


@pytest.mark.parametrize(
    "options",
    [
        {"measure": "spectrum,exponent,relative-power,burst-rate", "bands": "wide=4-30"},
        {"measure": "wpli", "graph": "strength,efficiency", "correction": "max"},
        {"measure": "psi", "seed_channel": PAIR[0], "bands": "beta", "correction": "cluster"},
        {"measure": "power,mim", "region": {"a": [PAIR[0], "postcentral-lh"], "b": [PAIR[1]]}},
    ],
)
def test_parcels_take_the_place_of_channels(truth, options):
    effects = study(table_of(truth), **options).effects
    assert (effects.groupby("measure")["p"].count() > 0).all()
    named = options.get("region") or sources.template_head(truth.names).parcel_names
    assert set(effects["channel"]) - {"all"} == set(named)


def test_maps_around_events_add_up_the_components_and_reject_by_the_sensors(truth):
    def with_events(recording, row):
        data = filters.highpass(recording.data, truth.fs, 1)
        data[3, round(2.5 * truth.fs)] += 1e-3
        events = pd.DataFrame({"onset": np.arange(2.0, 27, 2), "duration": 0.0, "label": "cue"})
        return replace(recording, data=data, events=events)

    options = {"event": "cue", "epoch": (0, 1), "reject": 600, "bad_stretches": False}
    result = study(
        table_of(truth, with_events),
        measure="time-frequency,power",
        subtract_evoked=True,
        **options,
    )
    lost = result.epoch_table[~result.epoch_table["used"]]
    assert (set(lost["epoch"]), set(lost["reason"]), len(lost)) == ({0}, {"rejected"}, 24)
    means = result.effects.groupby(["measure", "channel"])["estimate"].mean()
    assert means["time-frequency"].idxmax() == SOURCE
    assert np.corrcoef(means["time-frequency"], means["power"])[0, 1] > 0.95


def test_a_muscle_stays_beside_the_parcels(truth):
    head = sources.template_head(truth.names)
    field = head.leadfield[:, head.parcels == "precentral-rh", 2].mean(axis=1)

    def with_muscle(recording, row):
        rng = np.random.default_rng(list(row["subject"].encode() + row["condition"].encode()))
        drive, own = 5e-6 * rng.standard_normal((2, recording.data.shape[1]))
        emg = own + drive * (row["condition"] == "task")
        data = np.vstack([recording.data + np.outer(field / field.std(), drive), emg])
        return Recording(data, truth.fs, [*truth.names, "EMG"])

    result = study(table_of(truth, with_muscle), measure="msc", bands="beta", seed_channel="EMG")
    assert peak(result, "msc")["channel"] in around("precentral-rh")


@pytest.fixture(scope="module")
def meg_head(tmp_path_factory):
    points = _in_head_frame(labelled_cortex(2562)[0][::8])
    path = tmp_path_factory.mktemp("head") / "own-fwd.fif"
    with mne.use_log_level("error"):
        grid = mne.setup_volume_source_space(pos={"rr": points, "nn": points})
        helmet(30, grid)[1].save(path)
    return path


def test_meg_goes_through_a_head_file_with_both_kinds_of_sensor(meg_head):
    head, rng, rows = sources.head_from_mne(meg_head), np.random.default_rng(0), []
    fields = 1e-9 * head.leadfield.reshape(90, -1)
    planted = head.leadfield[:, head.parcels == "postcentral-lh", 1].mean(axis=1)
    for subject, level in np.ndindex(4, 2):
        data = fields @ rng.standard_normal((fields.shape[1], 2000))
        data += 0.2 * data.std(axis=1, keepdims=True) * rng.standard_normal(data.shape)
        data += level * 1e-8 * np.outer(planted, simulate.drifting_rhythm(20, 100, 10, rng=rng))
        file = Recording(data, 100, head.names, types=head.types)
        rows.append({"file": file, "subject": subject, "condition": "ab"[level]})
    table = pd.DataFrame(rows)
    with pytest.raises(ValueError, match=r"For MEG, .* head_file"):
        study(table)
    result = study(table.assign(head_file=str(meg_head)))
    assert peak(result)["channel"] in around("postcentral-lh")
    for words in ("own forward model", "Each kind of sensor", "1 (fT/cm)²"):
        assert words in result.methods
    with pytest.raises(ValueError, match="have no head_file, unlike others"):
        study(table.assign(head_file=[None] * 2 + [str(meg_head)] * 6))


def test_a_head_file_that_does_not_fit_is_named(truth, meg_head, tmp_path):
    with pytest.raises(ValueError, match=r"own-fwd\.fif is a head for MEG0000.* only 0 of"):
        study(table_of(truth, head_file=str(meg_head)))
    (wrong := tmp_path / "notes-fwd.fif").write_text("not a head, but long enough for a tag")
    with pytest.raises(ValueError, match=r"head_file notes-fwd\.fif cannot be used"):
        study(table_of(truth, head_file=str(wrong)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "erp"}, "sign is arbitrary"),
        ({"measure": "imcoh", "pairs": "all"}, "sign is arbitrary.*mim"),
        ({"measure": "cacoh"}, "use mim"),
        ({"measure": "mim", "segment": 3}, "needs 4 windows"),
        ({"measure": "spindle-rate"}, "at electrodes"),
        ({"reference": "laplacian"}, "takes the average reference itself"),
        ({"drop": "Fp1,Fp2,AF3,AF4,F7,F3,Fz,F4,F8,FC5,FC1,FC2,FC6,T7"}, "needs 19 .* has 18"),
    ],
)
def test_what_the_cortex_cannot_give_is_refused(truth, options, message):
    with pytest.raises(ValueError, match=message):
        study(table_of(truth), **options)


def test_a_subject_with_too_few_good_channels_is_left_out(truth):
    def spoil(recording, row):
        is_spoilt = (row["subject"], row["condition"]) == ("S01", "task")
        return replace(recording, bad=list(truth.names[:14] * is_spoilt))

    with pytest.warns(FinnWarning):
        result = study(table_of(truth, spoil))
    assert list(result.left_out) == ["recording-1", "recording-2"]
    assert "only 18 channels" in result.left_out["recording-1"]


@pytest.mark.parametrize("design", null_cortex.DESIGNS)
def test_each_null_design_tests_every_measure(design):
    assert [0 < each["p"] <= 1 for each in null_cortex.null_study(design, 0)] == [True] * 3


def test_the_demo_finds_what_it_planted(tmp_path):
    lines = run_demo("cortex", tmp_path, 0).splitlines()
    assert f"at {'–'.join(PAIR)} (beta), 95% CI" in summary(load_result(tmp_path))
    assert [line.count(name) for line in lines for name in (SOURCE, PAIR[0]) if name in line] == [
        2,
        2,
    ]


def test_closed_eyes_and_fists_give_the_known_parcels(shared_data):
    # The known values come from MNE's filter for 8-13 Hz, whose flanks are half down at these.
    effects = study(shared_data / "eegmmidb" / "study.csv", bands="alpha=7-14.625").effects
    eyes = effects.set_index("channel")["estimate"]
    occipital = ("lateraloccipital", "pericalcarine", "cuneus")
    assert eyes.idxmax().startswith(occipital)
    assert (eyes.max(), eyes.median()) == pytest.approx((8.5, 3.5), abs=0.6)
    events = {"rest": "T0", "left": "T1", "right": "T2"}
    table = shared_data / "eegmmidb-motor" / "study.csv"
    effects = study(table, bands="beta", event=events, epoch=(0.5, 3.5)).effects
    for hand, side, fall in [("right", "lh", -1.96), ("left", "rh", -1.99)]:
        own = effects[effects["effect"] == f"condition{hand}"].set_index("channel")["estimate"]
        assert (own.idxmin(), own.min()) == (f"paracentral-{side}", pytest.approx(fall, abs=0.3))


def test_a_strong_rhythm_that_differs_between_groups_keeps_its_size_and_place():
    head, rng = source_errors.cap(32), np.random.default_rng(0)
    fields, rows = head.leadfield.reshape(len(head.names), -1), []
    for subject in range(6):
        background = fields[:, rng.choice(fields.shape[1], 300)] @ rng.standard_normal((300, 2000))
        field = head.leadfield[:, rng.choice(np.flatnonzero(head.parcels == SOURCE)), 2]
        rhythm = np.outer(field, filters.bandpass(rng.standard_normal(2000), 100, 9, 11))
        data = background / background.std() + (1 + subject % 2) * 0.6 * rhythm / rhythm.std()
        data += 0.1 * rng.standard_normal(data.shape)
        file = Recording(1e-5 * data, 100, head.names)
        rows.append({"file": file, "subject": subject, "condition": "ab"[subject % 2]})
    result = study(pd.DataFrame(rows))
    assert peak(result)["channel"] in around(SOURCE)
    at_source = result.effects.query("channel == @SOURCE")["estimate"].item()
    assert at_source == pytest.approx(6, abs=1)
    assert "made for an evenly active cortex" in result.methods
