"""What was done to a recording before: filters, projectors, reference and compensation."""

import dataclasses
import datetime
import json
import math

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning
from finn.io import Recording, fingerprint, load, read_recording, save, write_recording
from finn.io._formats.filters import filters_described, filters_in

NAMES = ["Fz", "Cz", "Pz", "Oz", "Fpz"]
DATA = 1e-5 * np.random.default_rng(0).standard_normal((5, 1000))
INF, TEN_SECONDS = math.inf, 1 / (20 * math.pi)


def as_raw(types="eeg", data=DATA):
    return mne.io.RawArray(data.copy(), mne.create_info(NAMES, 250, types), verbose="error")


def saved(raw, folder, name="a_raw.fif"):
    raw.save(folder / name, fmt="double", overwrite=True, verbose="error")
    return folder / name


def in_bids(folder, settings=None, **tables):
    stem = folder / "sub-1" / "eeg" / "sub-1_task-a"
    write_recording(Recording(DATA, 250, NAMES), f"{stem}_eeg.vhdr", overwrite=True)
    stem.with_name(f"{stem.name}_eeg.json").write_text(json.dumps(settings or {}))
    for name, lines in tables.items():
        stem.with_name(f"{stem.name}_{name}.tsv").write_text("\n".join(lines).replace(" ", "\t"))
    return f"{stem}_eeg.vhdr"


@pytest.mark.parametrize(
    ("text", "highpass", "lowpass", "notches"),
    [
        ("HP:0.1Hz LP:75Hz N:50Hz", 0.1, 75, (50,)),
        ("HP:0Hz LP:0Hz N:0Hz", 0, INF, ()),
        ("HP: DC; LP: 417 Hz", 0, 417, ()),
        ("HP:DC LP:35", 0, 35, ()),
        ("HP:10s LP:1kHz Notch: off", TEN_SECONDS, 1000, ()),
        ("LP:70,0Hz HP:0,53Hz", 0.53, 70, ()),
        ("HP:0.5Hz LP:100Hz [enhanced cassette BW]", 0.5, 100, ()),
        ("High-pass 4-pole Bessel filter at 500 Hz", 500, INF, ()),
        ("300Hz lowpass, 2nd order", 0, 300, ()),
        ("0.1 Hz high-pass and 40 Hz low-pass (-6 dB)", 0.1, 40, ()),
        ("1-300 Hz bandpass", 1, 300, ()),
        ("0.1 - 70 Hz", 0.1, 70, ()),
        ("band-stop 48-52 Hz", 0, INF, (50,)),
        ("notch at 60, 120, 180 Hz", 0, INF, (60, 120, 180)),
        ("low-pass filtered and downsampled by a factor of 16", 0, INF, ()),
        ("Lowpass filter at 40", 0, 40, ()),
        ("No filtering", 0, INF, ()),
        ("downsampled to 1250 Hz", 0, INF, ()),
        ("see chapter 3 to 4", 0, INF, ()),
    ],
)
def test_filters_in_words(text, highpass, lowpass, notches):
    assert filters_in(text) == (pytest.approx(highpass), lowpass, notches)


@given(st.text("HLPN:0123456789.,e- zks;"))
def test_any_words_give_filters(text):
    assert filters_in(text).highpass >= 0


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (
            {"Anti-aliasing filter": {"half-amplitude cutoff (Hz)": 500, "Roll-off": "6dB/Oct"}},
            (0, 500, ()),
        ),
        (
            {"Highpass RC filter": {"Half amplitude cutoff (Hz)": 0.0159, "Order": 1}},
            (0.0159, INF, ()),
        ),
        ({"Bandpass": {"low": 0.1, "high": 40, "order": 4}}, (0.1, 40, ())),
        (
            {"online": {"HighPass": "0.1 Hz", "LowPass": 100, "Notch": [50, 100]}},
            (0.1, 100, (50, 100)),
        ),
        ({"filter 1": {"type": "lowpass", "cutoff": 40}}, (0, 40, ())),
        ({"HighpassFilter": {"time constant (s)": 10}}, (TEN_SECONDS, INF, ())),
        ({"SpatialCompensation": {"GradientOrder": "3rd"}}, (0, INF, ())),
        ({"lowpass": {"passes": 2, "Q": 0.7, "Frequency": 45}}, (0, 45, ())),
        ("n/a", (0, INF, ())),
    ],
)
def test_filters_in_a_sidecar(value, expected):
    assert filters_described(value) == expected


def test_a_fif_states_its_filters_and_they_are_stored(tmp_path):
    assert (plain := read_recording(saved(as_raw(), tmp_path))).highpass is plain.lowpass is None
    raw = as_raw().filter(2, 35, verbose="error").set_eeg_reference(verbose="error")
    raw.set_meas_date(date := datetime.datetime(2021, 3, 4, tzinfo=datetime.UTC)).crop(1)
    save(read_recording(saved(raw, tmp_path), start=1), tmp_path / "store")
    read = load(tmp_path / "store")
    assert (read.highpass, read.lowpass, read.referencing) == (2, 35, "custom")
    assert (read.start_time, read.compensation) == (date + datetime.timedelta(seconds=2), None)


def test_only_brain_channels_count(tmp_path):
    told = ["HP:0.3Hz LP:70Hz N:50Hz"] * 3 + ["HP:0.5Hz LP:100Hz", "HP:10Hz LP:15Hz"]
    signals = [
        edfio.EdfSignal(1e6 * row, 250, label=name, physical_dimension="uV", prefiltering=words)
        for row, name, words in zip(DATA, [*NAMES[:4], "Chin"], told, strict=True)
    ]
    edfio.Edf(signals).write(path := tmp_path / "a.edf")
    read = read_recording(path)
    assert (read.highpass, read.lowpass, read.notches) == (0.5, 70, [50])
    assert read_recording(path, channels=["Oz"]).lowpass == 100


@pytest.mark.parametrize("resolution", ["0.1 µV", "0.5"])
def test_brainvision_has_hardware_and_software_filters(tmp_path, resolution):
    write_recording(Recording(DATA[:2], 250, ["Fz", "Cz 1 2"]), path := tmp_path / "a.vhdr")
    hardware = [
        "[Comment]",
        "#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [s]  High Cutoff [Hz]  Notch [Hz]",
        f"1  Fz    1           {resolution}       10              100               Off         0",
        f"2  Cz 1 2 2           {resolution}       DC              100               Off         0",
    ]
    software = [
        "",
        "#  Low Cutoff [Hz]  High Cutoff [Hz]  Notch [Hz]",
        "1  0.5  Off  50",
        "2  0.5  40  Off",
    ]
    for lines, expected in (hardware, (TEN_SECONDS, 100, [])), (software, (0.5, 40, [50])):
        path.write_bytes(path.read_bytes() + "\r\n".join([*lines, ""]).encode())
        read = read_recording(path)
        assert (read.highpass, read.lowpass, read.notches) == expected


def test_bids_states_filters_in_two_places(tmp_path):
    rows = ["name low_cutoff high_cutoff notch", *(f"{name} 0.1 100 [50,100]" for name in NAMES)]
    read = read_recording(in_bids(tmp_path, channels=rows))
    assert (read.highpass, read.lowpass, read.notches) == (0.1, 100, [50, 100])
    settings = {"SoftwareFilters": {"Low-pass": {"Cutoff (Hz)": 40}}, "HardwareFilters": "n/a"}
    assert read_recording(in_bids(tmp_path, settings)).lowpass == 40


@pytest.mark.parametrize(
    ("text", "reference", "referencing"),
    [
        ("nose, ground at Fpz", None, "nose"),
        ("Cz (ground: Fpz)", "Cz", None),
        ("Fpz as ground and Cz as reference", "Cz", None),
        ("ground Fpz reference Oz", "Oz", None),
        ("common average", None, "average"),
        ("linked mastoids", None, "linked mastoids"),
        ("n/a", None, None),
    ],
)
def test_the_ground_is_no_reference(tmp_path, text, reference, referencing):
    read = read_recording(in_bids(tmp_path, {"EEGReference": text}))
    assert (read.reference, read.referencing) == (reference, referencing)


def test_waiting_projectors_are_applied_as_mne_does(tmp_path, rng):
    raw = as_raw()
    raw.info["bads"] = ["Pz"]
    before = fingerprint(saved(raw, tmp_path))
    about = {"nrow": 1, "ncol": 5, "row_names": None, "col_names": NAMES}
    raw.add_proj(mne.Projection(data=about | {"data": rng.random((1, 5))}, desc="pump"))
    path = saved(raw.set_eeg_reference(projection=True, verbose="error"), tmp_path)
    expected = mne.io.read_raw(path, verbose="error").apply_proj(verbose="error").get_data()
    read = read_recording(path, channels=["Oz", "Pz"], lazy=True)
    np.testing.assert_allclose(read.data[:, 100:], expected[[3, 2], 100:], atol=1e-12)
    assert (read.projectors, read.referencing) == (["pump", "Average EEG reference"], "average")
    waiting = read_recording(path, projectors=False)
    np.testing.assert_allclose(waiting.data, DATA)
    assert not waiting.projectors
    assert fingerprint(path) == before


def test_labels_come_from_any_column(tmp_path):
    rows = ["onset duration event_type Side", "1 0 face 1", "2 0 house n/a", "3 0.5 BAD_x 2"]
    path = in_bids(tmp_path, events=rows)
    assert read_recording(path).events["label"].tolist() == ["face", "house", "BAD_x"]
    events = read_recording(path, event_column="side").events
    assert events["label"].tolist() == ["1", "n/a", "BAD_x"]
    assert events["event_type"].tolist() == ["face", "house", "BAD_x"]
    with pytest.raises(ValueError, match=r"no column 'hand'.*event_type, Side"):
        read_recording(path, event_column="hand")


def test_an_impossible_amplitude_is_told(tmp_path):
    path = saved(as_raw(data=1e3 * DATA), tmp_path)
    with pytest.warns(FinnWarning, match="unit"):
        read = read_recording(path, lazy=True)
    assert read.impossible_amplitudes == {"eeg": pytest.approx(1e-2, rel=0.2)}
    assert not read_recording(path, unit="mV").impossible_amplitudes
    assert dataclasses.replace(read, data=DATA[:1], names=["Fz"], types=[]).names == ["Fz"]


def test_reviewed_marks_reach_only_their_own_recording(tmp_path):
    for name in "ab":
        write_recording(Recording(DATA, 250, NAMES), tmp_path / f"{name}.vhdr")
    (tmp_path / "a_channels.tsv").write_text("name\tstatus\nCz\tbad\nPz\tgood\n")
    (tmp_path / "a_channels_stretches.tsv").write_text(
        "onset\tduration\ttrial_type\n1\t2\tBAD_review"
    )
    read, other = (read_recording(tmp_path / f"{name}.vhdr") for name in "ab")
    assert (read.bad, read.events.to_numpy().tolist()) == (["Cz"], [[1, 2, "BAD_review"]])
    assert (other.bad, len(other.events)) == ([], 0)
