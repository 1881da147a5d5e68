"""What a recording holds comes back from EDF, from BrainVision and from MNE."""

import dataclasses
import datetime

import mne
import numpy as np
import pandas as pd
import pytest

from finn import FinnWarning
from finn.io import Recording, load, read_recording, save, write_recording
from tests.io.test_history import DATA, NAMES, as_raw, saved

FORMS = pytest.mark.parametrize("form", ["edf", "vhdr"])
NIGHT = datetime.datetime(2019, 12, 31, 23, 59, 58, 250_000)


def in_mne(path):
    return mne.io.read_raw(path, preload=True, verbose="error")


@FORMS
def test_exports_keep_what_is_known(tmp_path, form):
    known = {"bad": ["Pz"], "mains": 60, "highpass": 0.5, "lowpass": 70, "notches": [50, 100]}
    known |= {"referencing": "linked ears", "start_time": NIGHT}
    events = {"onset": [1.0], "duration": [1.0], "label": ["bad cough"]}
    write_recording(
        Recording(DATA, 250, NAMES, events=events, **known), path := tmp_path / f"a.{form}"
    )
    read = read_recording(path)
    assert {name: getattr(read, name) for name in known} == known
    assert read.events.to_dict("list") == events
    assert read_recording(path, start=2).start_time == NIGHT + datetime.timedelta(seconds=2)
    raw = in_mne(path)
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.5, 70)
    assert abs(raw.info["meas_date"].replace(tzinfo=None) - NIGHT).total_seconds() < 1
    assert mne.make_fixed_length_epochs(raw, 1, True, verbose=0).selection.tolist() == [0, 2, 3]
    write_recording(read, path, overwrite=True, keep_date=False)
    assert read_recording(path).start_time is None
    assert not any(b"2019" in file.read_bytes()[:2000] for file in tmp_path.iterdir())


@FORMS
def test_exports_keep_units(tmp_path, form):
    names, types = ["Cz", "Belt", "Skin", "Temp", "Ref"], ["eeg", "resp", "misc", "misc", "ref_meg"]
    units = {"Belt": "V", "Skin": "S", "Temp": "degC"}
    data = DATA * [[1], [1e4], [1e-2], [1e4], [1e-7]] + [[0], [0], [0], [36], [0]]
    write_recording(Recording(data, 250, names, types, units=units), tmp_path / f"a.{form}")
    read = read_recording(tmp_path / f"a.{form}")
    assert (read.units, read.types) == (units, types)
    assert (np.abs(read.data - data).max(axis=1) < 1e-3 * data.std(axis=1)).all()


def test_edf_refuses_to_crush_a_channel(tmp_path):
    data = DATA.copy()
    data[3, 500] = 0.02
    write_recording(Recording(data, 250, NAMES), tmp_path / "a.edf")
    assert np.std(read_recording(tmp_path / "a.edf").data[3] - data[3]) < 0.03 * 1e-5
    data[3, 500] = -0.2
    with pytest.raises(ValueError, match=r"cannot hold Oz.*BrainVision"):
        write_recording(Recording(data, 250, NAMES), tmp_path / "b.edf")


def test_trigger_codes_stay_exact_or_are_refused(tmp_path):
    line = np.repeat([2**16, 2**16 + 3, 0, 65_535, 0, 129, 0], [50, 5, 400, 5, 300, 5, 235])
    recording = Recording([DATA[0], line], 250, ["Cz", "Status"], ["eeg", "stim"])
    write_recording(recording, tmp_path / "a.edf")
    np.testing.assert_array_equal(in_mne(tmp_path / "a.edf").get_data()[1], line % 2**16)
    wide = Recording([DATA[0], 999 * line], 250, ["Cz", "STI101"], ["eeg", "stim"])
    for form in ("edf", "vhdr"):
        with pytest.raises(ValueError, match=r"cannot hold .*codes"):
            write_recording(wide, tmp_path / f"b.{form}")


@pytest.mark.parametrize("date", [None, NIGHT.replace(tzinfo=datetime.UTC)])
@pytest.mark.parametrize("way", ["from_mne", "fif", "store"])
def test_a_raw_comes_back(tmp_path, date, way):
    raw = as_raw().set_montage("biosemi64").set_meas_date(date).filter(2, 40, verbose=0)
    extras = [{"rt": 0.4}, {}]
    raw.set_annotations(
        mne.Annotations([2, 3], 0.1, ["go", "spike"], ch_names=[(), ("Fz", "Cz")], extras=extras)
    )
    raw.set_eeg_reference(projection=True, verbose=0).crop(1)
    raw.info["description"] = "pilot"
    if way == "fif":
        recording = read_recording(path := saved(raw, tmp_path), projectors=False)
        raw = in_mne(path)
    else:
        recording = Recording.from_mne(raw)
    if way == "store":
        save(recording, tmp_path / "store")
        recording = load(tmp_path / "store")
    back = dataclasses.replace(recording, data=2 * recording.data).to_mne()
    np.testing.assert_array_equal(back.get_data(), 2 * raw.get_data())
    assert back.first_samp == 250
    for key in ("meas_date", "highpass", "lowpass", "projs", "description", "dig"):
        assert not mne.utils.object_diff(back.info[key], raw.info[key]), key
    pd.testing.assert_frame_equal(*(r.annotations.to_data_frame("ms") for r in (back, raw)))
    back.save(tmp_path / "back_raw.fif", verbose=0)


def test_a_part_of_a_fif_keeps_its_place_and_its_applied_projector(tmp_path):
    path = saved(as_raw().set_eeg_reference(projection=True, verbose=0).crop(1), tmp_path)
    back = read_recording(path, start=1, channels=["Oz", "Fz"]).to_mne()
    assert (back.first_samp, back.ch_names, back.proj) == (500, ["Oz", "Fz"], True)


def test_joined_raws_come_back_sample_for_sample():
    raw = mne.concatenate_raws([as_raw(), as_raw(), as_raw()])
    raw.annotations.append(9, 0.5, "go")
    with pytest.warns(FinnWarning, match="pauses"):
        back = Recording.from_mne(raw).to_mne()
    np.testing.assert_array_equal(back.get_data(), raw.get_data())
    pd.testing.assert_frame_equal(*(r.annotations.to_data_frame("ms") for r in (back, raw)))


@pytest.mark.parametrize("count", [1, 3])
def test_epochs_come_back(tmp_path, count):
    events = np.array([[100, 0, 5], [400, 0, 9], [700, 0, 5]])[:count]
    trials = pd.DataFrame({"rt": [0.3, 0.4, 0.5][:count]})
    epochs = mne.Epochs(as_raw(), events, None, -0.2, 0.6, metadata=trials, verbose=0)
    recording = Recording.from_mne(epochs)
    assert (recording.data.shape, recording.epoch_start) == ((count, 5, 201), -0.2)
    save(recording, tmp_path / "store")
    back = load(tmp_path / "store").to_mne()
    np.testing.assert_array_equal(back.get_data(), epochs.get_data(verbose=0))
    np.testing.assert_array_equal(back.times, epochs.times)
    np.testing.assert_array_equal(back.events, events)
    assert (back.metadata.equals(trials), back.baseline) == (True, epochs.baseline)


def test_epochs_of_another_format_go_to_mne(tmp_path):
    events = {"onset": [0.2, 0.2, 0.4], "label": ["b", "a", "key"], "epoch": [0, 1, 1]}
    recording = Recording(np.stack([DATA, -DATA]), 250, NAMES, events=events, epoch_start=-0.2)
    write_recording(recording, tmp_path / "a.vhdr")
    epochs = read_recording(tmp_path / "a.vhdr").to_mne()
    assert epochs.tmin == -0.2
    np.testing.assert_allclose(epochs["a"].get_data()[0], -DATA, rtol=1e-6)


def test_compensation_can_be_undone_after_a_round_trip():
    info = mne.create_info(["M1", "M2", "R1"], 250, ["mag", "mag", "ref_meg"])
    weights = {"nrow": 2, "ncol": 1, "row_names": ["M1", "M2"], "col_names": ["R1"]}
    weights["data"] = np.array([[0.1], [0.2]])
    comp = {"ctfkind": 1194541650, "kind": 3, "save_calibrated": False, "data": weights}
    with info._unlock():
        info["comps"] = [comp | {"rowcals": np.ones(2), "colcals": np.ones(1)}]
    raw = mne.io.RawArray(1e-8 * DATA[:3], info, verbose=0).apply_gradient_compensation(
        3, verbose=0
    )
    recording = Recording.from_mne(raw)
    assert recording.compensation == 3
    back = recording.to_mne().apply_gradient_compensation(0, verbose=0)
    np.testing.assert_allclose(back.get_data(), 1e-8 * DATA[:3])


@pytest.mark.parametrize("preload", [True, False])
def test_mne_can_save_a_recording_that_ends_in_whole_seconds_of_a_gap(tmp_path, rng, preload):
    data = 1e-5 * rng.standard_normal((2, 1000))
    data[:, 700:] = np.nan
    raw = Recording(data, 100, ["C3", "C4"]).to_mne(preload=preload)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    np.testing.assert_allclose(read_recording(tmp_path / "a_raw.fif").data, data, rtol=1e-6)
