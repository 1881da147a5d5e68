"""Events and channels in files of their own, and files of epochs or averages."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from finn.io import Recording, read_epochs, read_events, read_recording, write_recording

NOISE = 1e-5 * np.random.default_rng(0).standard_normal((6, 2, 1000))
TWO = [(0.5, 0, "go"), (2, 0, "stop")]
NIGHT = [(0, 30, "W"), (30, 30, "N1"), (60, 30, "N2")]


def saved(folder, text, name="events.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def rows(events):
    return [tuple(row) for row in events[["onset", "duration", "label"]].to_numpy()]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("onset\tduration\ttrial_type\n0.5\tn/a\tgo\n2\tn/a\tstop\n", TWO),
        ("My task\n\nTime (s);Event\n0,5;go\n2;stop\n", TWO),
        ("onset_ms,marker\n500,go\n2000,stop\n", TWO),
        ("sample,what\n50,go\n200,stop\n", TWO),
        ("# onset, duration, description\n0.5,0,go\n2,0,stop\n", TWO),
        ("Start time,End time,Label\n1,3,7\n", [(1, 2, "7")]),
        ("W\nN1\nN2\n", NIGHT),
        ("Stage\nW\nN1\nN2\n", NIGHT),
        ("Night 1\nScored twice\nStage\nW\nN1\nN2\n", NIGHT),
        ("Night 1\nScored twice\nW\nN1\nN2\n", NIGHT),
        ("Epoch,Stage\n1,W\n2,N1\n3,N2\n", NIGHT),
        ("onset,label\n0,W\n30,N1\n60,N2\n", NIGHT),
        ("0\n2\n", [(0, 30, "0"), (30, 30, "2")]),
        ("Time,Stage\n0,4\n100,2\n", [(0, 100, "4"), (100, 30, "2")]),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, expected):
    assert rows(read_events(saved(tmp_path, text), fs=100)) == expected


@given(st.lists(st.integers(0, 10**5), min_size=2, max_size=20, unique=True))
def test_stages_in_any_order_leave_no_time_between_them(tmp_path_factory, onsets):
    text = "time,stage\n" + "".join(f"{onset},N2\n" for onset in onsets)
    found = read_events(saved(tmp_path_factory.getbasetemp(), text)).sort_values("onset")
    assert list(found["onset"] + found["duration"])[:-1] == sorted(onsets)[1:]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,label\n", "lists no events"),
        ("onset,rt\n1,0.4\n", "no column that plainly holds the labels"),
        ("label,rt\ngo,1\n", "no column of times"),
        ("onset,side,rt\n1,left,1\n", "side, rt. Name one"),
        ("onset,label\n23:10:00,go\n", "'23:10:00' in events.csv is not a number"),
        ("sample,label\n5,go\n", "in samples, so give fs="),
        ("onset,end,label\n5,4,go\n", "ends before it begins"),
        ("onset_ms,duration,label\n5,4,go\n", "'duration' does not"),
    ],
)
def test_a_table_in_doubt_is_refused_by_its_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_events(saved(tmp_path, text))


def test_another_column_gives_the_labels(tmp_path):
    found = read_events(saved(tmp_path, "onset,label,Side,rt\n1,go,left,0.4\n"), column="side")
    assert found.iloc[0].to_dict() == {
        **{"onset": 1, "duration": 0, "label": "left", "events_label": "go", "rt": 0.4}
    }


def test_an_edf_file_of_annotations_alone(tmp_path):
    notes = b"+0\x14\x14\0+0\x1560\x14Sleep stage W\x14\0+60\x1530\x14Sleep stage 1\x14\0"
    fields = [("0", 168), ("01.01.20", 8), ("00.00.00", 8), ("512", 8), ("EDF+C", 44), ("1", 8)]
    fields += [("0", 8), ("1", 4), ("EDF Annotations", 104), ("0", 8), ("1", 8), ("-32768", 8)]
    fields += [("32767", 88), ("40", 40)]
    header = "".join(text.ljust(width) for text, width in fields).encode()
    (path := tmp_path / "night.edf").write_bytes(header + notes.ljust(80, b"\0"))
    theirs = mne.read_annotations(path)
    assert len(theirs) == 2
    expected = zip(theirs.onset, theirs.duration, theirs.description, strict=True)
    assert rows(read_events(path)) == list(expected)


@pytest.fixture
def recording(tmp_path):
    events = {"onset": [1, 4], "duration": [0, 1], "label": ["old", "BAD_blink"]}
    write_recording(Recording(NOISE[0], 100, ["A1", "A2"], events=events), tmp_path / "a.edf")
    return tmp_path / "a.edf"


def test_an_events_file_replaces_all_but_the_marks(tmp_path, recording):
    path = saved(tmp_path, "sample,label,rt\n50,go,0.3\n200,stop,0.4\n")
    found = read_recording(recording, events_file=path)
    assert rows(found.events) == [*TWO, (4, 1, "BAD_blink")]
    assert list(found.events["rt"][:2]) == [0.3, 0.4]
    assert path in found.files


@pytest.mark.parametrize(("last", "cause"), [(9000, "milliseconds"), (900, "in samples")])
def test_times_in_another_unit_are_named(tmp_path, recording, last, cause):
    path = saved(tmp_path, f"onset,label\n0,go\n500,go\n{last},go\n")
    with pytest.raises(ValueError, match=f"2 lie outside the recording: it lasts 10 s.*{cause}"):
        read_recording(recording, events_file=path)


def test_a_channels_file(tmp_path, recording):
    text = "Name;Type;Status;X;Y;Z;Region\na2;dbs;bad;12;-13;-4;STN\nA1;ecog;good;30;0;60;\n"
    found = read_recording(recording, channels_file=saved(tmp_path, text))
    assert (found.types, found.bad) == (["ecog", "dbs"], ["A2"])
    assert found.channel_columns == {"Region": {"A2": "STN"}}
    np.testing.assert_allclose(found.positions[1], [0.012, -0.013, -0.004])
    with pytest.raises(ValueError, match="lists B1, but the recording's channels are A1, A2"):
        read_recording(recording, channels_file=saved(tmp_path, "name,type\nB1,dbs\n"))


def test_epochs_come_with_their_metadata(tmp_path, recording):
    info, metadata = mne.create_info(["Cz", "Pz"], 500, "eeg"), pd.DataFrame({"rt": np.arange(6.0)})
    events = np.c_[2000 * np.arange(6), np.zeros(6, int), [1, 2] * 3]
    epochs = mne.EpochsArray(
        NOISE, info, events, -0.2, {"a": 1, "b": 2}, metadata=metadata, verbose=0
    )
    epochs.save(tmp_path / "a-epo.fif", fmt="double", verbose=0)
    found = read_epochs(tmp_path / "a-epo.fif")
    np.testing.assert_array_equal(found.data, NOISE)
    assert found.trials.to_dict("list") == {"event": ["a", "b"] * 3, "rt": list(range(6))}
    assert (found.start, found.fs) == (-0.2, 500)
    with pytest.raises(ValueError, match=r"a\.edf is continuous"):
        read_epochs(recording)


@pytest.mark.parametrize("count", [1, 3])
def test_averages_come_with_their_counts(tmp_path, count):
    info = mne.create_info(["Cz", "Pz"], 500, "eeg")
    averages = [mne.EvokedArray(NOISE[n], info, -0.2, "abc"[n], 10 + n) for n in range(count)]
    mne.write_evokeds(tmp_path / "a-ave.fif", averages, verbose=0)
    found = read_epochs(tmp_path / "a-ave.fif")
    np.testing.assert_allclose(found.data, NOISE[:count], rtol=1e-6)
    assert found.trials.to_numpy().tolist() == [["a", 10], ["b", 11], ["c", 12]][:count]
    assert found.start == -0.2


def test_fieldtrips_trials(tmp_path):
    trials, times = np.empty((2, 6), object)
    trials[:], times[:] = list(1e6 * NOISE), [np.arange(1000) / 500 - 0.2] * 6
    info, labels = np.c_[[1, 2] * 3, np.arange(6) / 10], np.array(["Cz", "Pz"], object)
    data = {"trial": trials, "time": times, "label": labels, "fsample": 500.0, "trialinfo": info}
    savemat(tmp_path / "a.mat", {"data": data})
    found = read_epochs(tmp_path / "a.mat", unit="uV")
    np.testing.assert_allclose(found.data, NOISE)
    assert (found.names, found.start, found.fs) == (["Cz", "Pz"], -0.2, 500)
    assert found.trials[["event", "trialinfo2"]].iloc[3].tolist() == ["2", 0.3]
    times[2] = times[2] + 0.1
    savemat(tmp_path / "a.mat", {"data": data})
    with pytest.raises(ValueError, match="trials differ in their times"):
        read_epochs(tmp_path / "a.mat")


def test_flat_binary_with_its_sidecar(tmp_path):
    stored = (5e6 * NOISE[0]).astype("<i2")
    stored.T.tofile(path := tmp_path / "rat.dat")
    told = {"fs": 1000, "n_channels": 2, "dtype": "int16", "scale": 0.2, "unit": "uV"}
    saved(tmp_path, json.dumps(told | {"names": ["CA1", "CA3"]}), "rat.json")
    found = read_recording(path)
    np.testing.assert_allclose(found.data, 0.2e-6 * stored)
    assert (found.fs, found.names, found.types) == (1000, ["CA1", "CA3"], ["lfp", "lfp"])
    saved(tmp_path, json.dumps({"dtype": "int16"}), "rat.json")
    with pytest.raises(ValueError, match=r"in rat\.json: .* needs all of fs, n_channels and dtype"):
        read_recording(path)


@pytest.mark.parametrize("marks", [[], [0, 2.5, 5, 7.5]])
def test_a_bids_recording_that_is_marked_epoched(tmp_path, marks):
    path = tmp_path / "sub-1" / "eeg" / "sub-1_task-a_eeg.vhdr"
    joins = {"onset": marks, "label": ["New Segment/"] * len(marks)}
    write_recording(Recording(NOISE[0], 100, ["Cz", "Pz"], events=joins), path)
    told = {"RecordingType": "epoched", "EpochLength": 2.5}
    saved(path.parent, json.dumps(told), "sub-1_task-a_eeg.json")
    text = "onset\ttrial_type\n0.2\ta\n1\tpress\n2.7\tb\n5.2\ta\n7.7\tb\n"
    saved(path.parent, text, "sub-1_task-a_events.tsv")
    found = read_epochs(path)
    assert (found.start, found.trials["event"].tolist()) == (-0.2, ["a", "b", "a", "b"])
    np.testing.assert_allclose(np.hstack(found.data), NOISE[0], rtol=1e-6)
