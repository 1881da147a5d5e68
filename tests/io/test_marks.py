"""What files say beside their samples, read by one rule in every format."""

import pickle
import subprocess
import sys

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning
from finn.io import Recording, load, read_recording, save, write_recording

NAMES = ["Fz", "Cz", "Pz"]
DATA = 1e-5 * np.random.default_rng(0).standard_normal((3, 1000))


def as_raw(data=DATA, names=NAMES, types="eeg", marks=None):
    raw = mne.io.RawArray(data, mne.create_info(names, 100, types), verbose="error")
    return raw.set_annotations(marks)


def through(recording, form, folder, **options):
    if form == "mne":
        return Recording.from_mne(recording.to_mne(), **options)
    if form == "fif":
        recording.to_mne().save(folder / "a_raw.fif", overwrite=True, verbose="error")
    else:
        write_recording(recording, folder / f"a_raw.{form}", overwrite=True)
    return read_recording(folder / f"a_raw.{form}", **options)


FORMS = pytest.mark.parametrize("form", ["vhdr", "edf", "fif", "mne"])


@FORMS
def test_bad_stretches(form, tmp_path):
    events = {
        "onset": [1, 3, 5, 7],
        "duration": [1, 0.5, 1, 0],
        "label": ["BAD_move", "Bad Interval/Userdefined", "not bad", "bad blink"],
        "channel": [None, "Cz", None, None],
    }
    read = through(Recording(DATA, 100, NAMES, events=events), form, tmp_path)
    assert read.bad_stretches.to_numpy().tolist() == [[1, 1, None], [3, 0.5, "Cz"], [7, 0, None]]
    assert np.isfinite(read.data).all()


def test_bad_stretches_of_a_part(tmp_path):
    events = {"onset": [1, 3], "duration": 2, "label": "BAD", "channel": [None, "Cz"]}
    recording = Recording(DATA, 100, NAMES, events=events, bad=["cz"])
    read = through(recording, "vhdr", tmp_path, start=2.5, channels=["Fz"])
    assert (read.bad_stretches.to_numpy().tolist(), read.bad) == ([[0, 0.5, None]], [])
    assert len(read.to_mne().annotations) == 1


@pytest.mark.parametrize("form", ["vhdr", "fif", "mne"])
def test_bad_channels_and_mains_come_back(form, tmp_path):
    read = through(
        Recording(DATA, 100, NAMES, bad=["Pz"], mains=50, reference="FCz"), form, tmp_path
    )
    assert (read.bad, read.mains) == (["Pz"], 50)
    assert read.reference == ("FCz" if form == "vhdr" else None)
    assert set(read.files) == set(tmp_path.iterdir())
    save(read, tmp_path / "store")
    for copy in (load(tmp_path / "store"), pickle.loads(pickle.dumps(read))):
        assert (copy.bad, copy.mains, copy.files, len(copy.events)) == (["Pz"], 50, read.files, 0)


def test_gaps_are_annotated_for_mne():
    data = DATA.copy()
    data[:, 400:500] = data[1, 700:710] = np.nan
    raw = Recording(data, 100, NAMES).to_mne()
    assert [tuple(mark.values())[:3] for mark in raw.annotations] == [
        (4, 1, "BAD_ACQ_SKIP"),
        (7, 0.1, "BAD_gap"),
    ]
    again = Recording.from_mne(raw)
    np.testing.assert_array_equal(again.data, data)
    assert len(again.to_mne().annotations) == 2
    filtered = raw.filter(None, 30, picks=[0], verbose="error").get_data([0])
    np.testing.assert_array_equal(np.isnan(filtered), np.isnan(data[:1]))


@FORMS
@pytest.mark.parametrize("label", ["New Segment/", "boundary", "EDGE boundary"])
def test_a_label_of_any_format_is_a_pause(form, label, tmp_path):
    events = {"onset": [0, 5, 6], "label": [label, label, "go"]}
    recording = Recording(DATA, 100, NAMES, events=events)
    with pytest.warns(FinnWarning, match="unknown time at 5 s"):
        read = through(recording, form, tmp_path)
    np.testing.assert_allclose(read.data, np.insert(DATA, 500, np.nan, axis=1), atol=1e-9)
    assert read.events["onset"].tolist() == pytest.approx([0, 5.01, 6.01])
    if form in ("vhdr", "fif"):  # EDF holds no gaps, and a Raw gets its own samples back
        assert through(read, form, tmp_path).data.shape == (3, 1001)


def test_a_boundary_lasts_as_long_as_what_was_cut():
    raw = as_raw(marks=mne.Annotations([1.995, 6], [3, 0], ["boundary", "go"]))
    with pytest.warns(FinnWarning, match="for 3 s at 2 s"):
        read = Recording.from_mne(raw)
    assert np.flatnonzero(np.isnan(read.data[0])).tolist() == list(range(200, 500))
    assert read.events["onset"].tolist() == [5, 9]


@pytest.mark.parametrize("first", [326, 327])
def test_a_skip_that_is_marked_half_a_sample_early(first):
    raw = as_raw(marks=mne.Annotations((first - 0.5) / 100, 1.17, "BAD_ACQ_SKIP"))
    lazy = Recording.from_mne(raw, lazy=True).data
    assert np.flatnonzero(np.isnan(lazy[0])).tolist() == list(range(first, first + 117))
    np.testing.assert_array_equal(lazy[:, 300::7], lazy[...][:, 300::7])


@pytest.mark.filterwarnings("ignore:.*The recording pauses")
def test_a_pause_of_years_is_shortened(tmp_path):
    write_recording(Recording(DATA, 100, NAMES), path := tmp_path / "a.vhdr")
    markers = [
        "New Segment,,1,1,0,20200101000000000000",
        "New Segment,,501,1,0,20230101000000000000",
    ]
    lines = (f"Mk{n}={marker}\n" for n, marker in enumerate([*markers, "Comment,go,601,5,0"], 1))
    path.with_suffix(".vmrk").write_text("[Marker Infos]\n" + "".join(lines))
    with pytest.warns(FinnWarning, match="over a day.*1096 days"):
        read = read_recording(path)
    assert read.data.shape == (3, 1001)
    assert read.events.iloc[-1].tolist() == [6.01, 0.05, "go"]


def bdf_with(line, path, label="Status", physical=(-(2**23), 2**23 - 1), rate=100):
    eeg = edfio.BdfSignal(1e6 * DATA[0], 100, label="Cz", physical_dimension="uV")
    codes = edfio.BdfSignal(np.asarray(line, float), rate, label=label, physical_range=physical)
    edfio.Bdf([eeg, codes]).write(path)
    return path


def test_biosemi_resumes_where_status_bit_16_rises(tmp_path):
    status = np.full(1000, 1 << 20 | 0xFF00)
    status[np.r_[0:50, 200:250]] |= 1 << 16
    status[600:605] |= 7
    path = bdf_with(status, tmp_path / "a.bdf")
    for read in (lambda: read_recording(path), lambda: Recording.from_mne(mne.io.read_raw(path))):
        with pytest.warns(FinnWarning, match=r"unknown time at 2 s\. "):
            recording = read()
        assert np.flatnonzero(np.isnan(recording.data[0])).tolist() == [200]
        assert recording.events.to_numpy().tolist() == [[6.01, 0.05, "7"]]
    with pytest.warns(FinnWarning, match="pauses"):
        assert read_recording(path, trigger_mask=0xFFFF).events["label"].tolist() == ["65287"]


def test_scaled_codes_and_pulses_between_samples(tmp_path):
    line = np.zeros(4000)
    line[401], line[1200:1220] = 5, 9
    read = read_recording(bdf_with(line, tmp_path / "a.bdf", "Trigger", (0, 255), rate=400))
    assert read.events.to_numpy().tolist() == [[1.0025, 0.0025, "5"], [3, 0.05, "9"]]
    assert read.data[1, 300] == pytest.approx(9)


@FORMS
@pytest.mark.parametrize(
    ("codes", "lengths", "expected"),
    [
        ([0, 5, 0, 9, 0], [100, 5, 195, 5, 695], {1: "5", 3: "9"}),
        ([3, 1, 2, 4], [250] * 4, {0: "3", 2.5: "1", 5: "2", 7.5: "4"}),
        ([1, 2, 1, 2], [260, 240] * 2, {0: "1", 2.6: "2", 5: "1", 7.6: "2"}),
        ([0, 255, 254, 255, 251, 255], [3, 97, 5, 195, 5, 695], {1: "254", 3: "251"}),
        ([0, 5, 0], [10, 980, 10], {0.1: "5"}),
        ([768, 770, 768], [100, 5, 895], {1: "2"}),
        ([7], [1000], {}),
    ],
)
def test_trigger_codes(form, codes, lengths, expected, tmp_path):
    data = np.vstack([DATA[0], np.repeat(codes, lengths)])
    read = through(Recording(data, 100, ["Cz", "TTL"], ["eeg", "stim"]), form, tmp_path)
    assert dict(zip(read.events["onset"], read.events["label"], strict=True)) == expected


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(2, 40), st.integers(1, 9), st.integers(1, 255)), max_size=20))
def test_trigger_codes_agree_with_mne(pulses):
    line = np.concatenate(
        [np.repeat([0, code], [10 * wait, n]) for wait, n, code in pulses] + [[0]]
    )
    raw = as_raw(line[None], ["STI 014"], "stim")
    theirs = mne.find_events(raw, shortest_event=1, verbose="error")
    ours = Recording.from_mne(raw).events
    assert np.round(ours["onset"] * 100).tolist() == theirs[:, 0].tolist()
    assert ours["label"].astype(int).tolist() == theirs[:, 2].tolist()


def test_triggers_beside_annotations(tmp_path):
    data = np.vstack([DATA[0], np.repeat([0, 0x105, 0], [100, 5, 895]), np.arange(1000) // 500])
    names, types, events = (
        ["Cz", "A", "B"],
        ["eeg", "stim", "stim"],
        {"onset": [2], "label": ["go"]},
    )
    recording = Recording(data, 100, names, types, events=events)

    def labels(recording, **options):
        return through(recording, "fif", tmp_path, **options).events["label"].tolist()

    assert labels(recording) == ["go"]
    assert labels(recording, triggers=True) == ["261", "go", "B/1"]
    assert labels(recording, trigger_mask=0xFF) == ["5", "go", "B/1"]
    both = through(recording, "fif", tmp_path, triggers=True)
    assert labels(both, triggers=True) == ["261", "go", "B/1"]
    assert labels(Recording(data, 100, names, types), triggers=False) == []


def test_a_trigger_that_only_its_name_tells(tmp_path):
    line = edfio.EdfSignal(
        np.repeat([0.0, 5, 0, 9], 100), 100, label="TRIG", physical_dimension="uV"
    )
    edfio.Edf([line]).write(tmp_path / "a.edf")
    assert read_recording(tmp_path / "a.edf").events["label"].tolist() == ["5", "9"]


def test_an_analog_stim_channel_keeps_its_values_and_gives_no_events(tmp_path):
    wave = 2 * np.sin(np.arange(1000) / 9)[None]
    read = through(Recording(wave, 100, ["Diode"], ["stim"]), "edf", tmp_path)
    np.testing.assert_allclose(read.data, wave, atol=4 / 2**16)
    assert read.events.empty


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("factor", "unit"), [(1e6, "pV"), (1e3, "nV"), (1e-3, "mV"), (1e-6, "V")])
def test_a_wrong_unit_is_noticed_and_can_be_stated(tmp_path, factor, unit, lazy):
    data = np.vstack([DATA * factor, np.full(1000, 37.0)])
    recording = Recording(data, 100, [*NAMES, "Temp"], ["eeg"] * 3 + ["misc"])
    with pytest.warns(FinnWarning, match=f"no such recording has.*unit='{unit}'"):
        through(recording, "vhdr", tmp_path, lazy=lazy)
    for stated in ({"unit": unit}, {"scale": 1 / factor}, {"unit": dict.fromkeys(NAMES, unit)}):
        read = through(recording, "vhdr", tmp_path, lazy=lazy, **stated)
        np.testing.assert_allclose(read.data, np.vstack([DATA, data[3]]), rtol=1e-6)


def test_offsets_flat_channels_and_one_wild_channel_are_no_wrong_unit(tmp_path):
    data = np.vstack([DATA + 0.2, np.zeros((4, 1000)), 1e5 * DATA[:1]])
    read = through(Recording(data, 100, list("abcdefgh")), "vhdr", tmp_path, channels=["h"])
    np.testing.assert_allclose(read.data, data[-1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "furlong"}, "such as 'V', 'mV'"),
        ({"unit": "fT"}, "fits none of the channels"),
        ({"unit": {"Oz": "uV"}}, "'Oz' is not one of the channels"),
        ({"scale": 0}, "must not be 0"),
        ({"triggers": "yes"}, "True, False or None"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        through(Recording(DATA, 100, NAMES), "vhdr", tmp_path, **options)


def test_labels_in_decomposed_unicode(tmp_path):
    events = {"onset": [1], "label": ["tra\u0308ge"]}
    recording = Recording(DATA[:1], 100, ["Schla\u0308fe"], events=events)
    read = through(recording, "vhdr", tmp_path, channels=["Schläfe"])
    assert read.events["label"].tolist() == ["träge"]


def test_shielded_meg_is_told(tmp_path):
    raw = as_raw(1e-8 * DATA, types="mag")
    with raw.info._unlock():
        raw.info["maxshield"] = True
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    with pytest.warns(FinnWarning, match="active shielding.*MaxFilter"):
        read_recording(tmp_path / "a_raw.fif")


@pytest.mark.slow
def test_reading_edf_and_brainvision_loads_nothing_heavy(tmp_path):
    for name in ("a.edf", "a.vhdr"):
        write_recording(Recording(DATA, 100, NAMES), tmp_path / name)
    script = (
        "import sys; from finn.io import read_recording as read; read('a.edf'); read('a.vhdr');"
        "print(*{'mne', 'pandas', 'scipy', 'numba', 'h5py', 'zarr'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stdout.strip()) == (0, b"")
