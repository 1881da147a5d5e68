import datetime

import h5py
import hdf5storage
import numpy as np
import pynwb
import pytest
from scipy.io import savemat

from finn import FinnWarning
from finn.io import read_recording

STORED = np.arange(120, dtype=np.float32).reshape(2, 60)


def structure(fields, *rows):
    array = np.empty((1, len(rows)), [(name, object) for name in fields.split()])
    for index, row in enumerate(rows):
        array[0, index] = row
    return array


@pytest.fixture(params=["5", "5, flat", "7.3", "7.3, flat"])
def write_set(request, tmp_path):
    def write(data=STORED, events=(("go", 11.0, 5.0),), **fields):
        places = ("Cz", "EEG", 0.0, 0.0, 85.0), ("arm", "EMG", 60.0, 60.0, 0.0)
        eeg = {
            "data": data,
            "srate": 10.0,
            "nbchan": float(len(STORED)),
            "pnts": 60.0,
            "trials": 1.0,
            "chanlocs": structure("labels type X Y Z", *places[: int(fields.get("nbchan", 2))]),
            "event": structure("type latency duration", *events) if events else np.empty(0),
        } | fields
        content, path = eeg if "flat" in request.param else {"EEG": eeg}, tmp_path / "a.SET"
        if request.param.startswith("5"):
            savemat(path, content, appendmat=False)
        else:
            hdf5storage.savemat(path, content, appendmat=False, store_python_metadata=False)
        return path

    return write


def test_eeglab(write_set):
    read = read_recording(write_set(), lazy=True)
    np.testing.assert_array_equal(read.data[::-1, 3:], STORED[::-1, 3:].astype(float) * 1e-6)
    assert (read.fs, read.names, read.types) == (10, ["Cz", "arm"], ["eeg", "emg"])
    np.testing.assert_allclose(read.positions, [[0, 0, 0.085], [-0.06, 0.06, 0]])
    assert read.events.to_numpy().tolist() == [[1, 0.5, "go"]]


def test_eeglab_with_one_channel_and_no_events(write_set):
    read = read_recording(write_set(STORED[:1], (), nbchan=1.0))
    np.testing.assert_allclose(read.data, STORED[:1] * 1e-6, rtol=1e-6)
    assert (read.names, len(read.events)) == (["Cz"], 0)


def test_eeglab_epochs(write_set):
    epochs = STORED.reshape(2, 3, 20)
    path = write_set(epochs.transpose(0, 2, 1), [(7.0, 46.0, 0.0)], pnts=20.0, trials=3.0)
    read = read_recording(path)
    np.testing.assert_allclose(read.data, epochs.swapaxes(0, 1) * 1e-6, rtol=1e-6)
    assert read.events.to_numpy().tolist() == [[0.5, 0, "7", 2]]


def test_a_renamed_and_truncated_fdt(write_set, tmp_path):
    (tmp_path / "a.FDT").write_bytes(STORED.T.tobytes()[:-81])
    with pytest.warns(FinnWarning, match="renamed|holds 49 of 60 samples") as caught:
        read = read_recording(write_set("old.fdt"))
    assert len(caught) == 2
    np.testing.assert_allclose(read.data, STORED[:, :49] * 1e-6, rtol=1e-6)


def test_what_eeglab_cut_out_becomes_a_gap(write_set):
    events = ("boundary", 0.5, 9.0), ("boundary", 20.5, 30.0), ("go", 21.0, 0.0)
    with pytest.warns(FinnWarning, match="pauses for 3 s at 2 s"):
        read = read_recording(write_set(events=events))
    expected = np.insert(STORED * 1e-6, [20] * 30, np.nan, axis=1)
    np.testing.assert_allclose(read.data, expected, rtol=1e-6)
    assert read.events["onset"].tolist() == [0, 5, 5]


@pytest.fixture
def write_nwb(tmp_path):
    def write(**series):
        nwb = pynwb.NWBFile("test", "1", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
        group = nwb.create_electrode_group("shank", "", "CA1", nwb.create_device("probe"))
        for index in range(3):
            nwb.add_electrode(
                id=10 + index, x=1e3, y=2e3, z=3e3 * index, group=group, location="CA1"
            )
        for name, options in series.items():
            region = nwb.create_electrode_table_region([2, 0], "two")
            options = {"data": STORED.T.astype("i2")} | options
            nwb.add_acquisition(
                pynwb.ecephys.ElectricalSeries(name=name, electrodes=region, **options)
            )
        nwb.add_trial(start_time=101.0, stop_time=101.5)
        nwb.add_epoch(100.0, 102.0, ["rest"])
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as file:
            file.write(nwb)
        return tmp_path / "a.nwb"

    return write


def test_nwb(write_nwb):
    timing = {"rate": 10.0, "starting_time": 100.0}
    scaling = {"conversion": 1e-6, "offset": 0.5, "channel_conversion": [1.0, 4.0]}
    packed = pynwb.H5DataIO(STORED.T.astype("i2"), compression="gzip", chunks=(7, 1))
    path = write_nwb(raw=timing, lfp=timing | scaling | {"data": packed})
    read = read_recording(path, series="lfp", lazy=True)
    expected = STORED * np.array([[1e-6], [4e-6]]) + 0.5
    np.testing.assert_allclose(read.data, expected, rtol=1e-14)
    np.testing.assert_allclose(read.data[1, 9:30], expected[1, 9:30], rtol=1e-14)
    assert (read.fs, read.names, read.types) == (10, ["12", "10"], ["lfp", "lfp"])
    np.testing.assert_allclose(read.positions[0], [6e-3, -1e-3, -2e-3])
    assert read.events.to_numpy().tolist() == [[0, 2, "rest"], [1, 0.5, "trials"]]
    with pytest.raises(
        ValueError, match=r"series= must name one.*acquisition/lfp, acquisition/raw"
    ):
        read_recording(path)


@pytest.mark.filterwarnings("ignore:.*unit is probably wrong")
def test_nwb_timestamps_keep_a_pause(write_nwb):
    stamps = 100 + np.r_[0:20, 45:85] / 10
    with pytest.warns(FinnWarning, match=r"pauses for 2\.5 s at 2 s"):
        read = read_recording(write_nwb(raw={"timestamps": stamps}))
    assert read.fs == 10
    np.testing.assert_array_equal(read.data, np.insert(STORED, [20] * 25, np.nan, axis=1))


def test_nwb_timestamps_that_drift_are_refused(write_nwb):
    stamps = 100 + np.cumsum(np.linspace(0.08, 0.12, 60))
    with pytest.raises(ValueError, match="not evenly spaced"):
        read_recording(write_nwb(raw={"timestamps": stamps}))


def test_nwb_links_and_events(write_nwb, tmp_path):
    from pynwb.event import EventsTable

    path = write_nwb(raw={"rate": 10.0, "starting_time": 100.0, "conversion": 1e-6})
    with pynwb.NWBHDF5IO(path) as raw:
        copy = raw.read().copy()
        marks = EventsTable(name="marks", description="")
        marks.add_event(timestamp=103.0, annotation="tone")
        copy.add_events_table(marks)
        copy.add_acquisition(pynwb.TimeSeries(name="speed", data=[1.0], unit="m/s", rate=1.0))
        copy.add_invalid_time_interval(104.0, 105.0)
        with pynwb.NWBHDF5IO(tmp_path / "linked.nwb", "w", manager=raw.manager) as linked:
            linked.write(copy)
    read = read_recording(tmp_path / "linked.nwb")
    np.testing.assert_allclose(read.data, 1e-6 * STORED)
    assert read.events.query("label == 'tone'")["onset"].tolist() == [3]
    assert read.bad_stretches.to_numpy().tolist() == [[4, 1, None]]
    assert set(read.files) == {path, tmp_path / "linked.nwb"}
    path.unlink()
    with pytest.raises(ValueError, match=r"refers to a\.nwb, which is missing"):
        read_recording(tmp_path / "linked.nwb")


def test_nwb_annotation_series(write_nwb):
    import h5py

    path = write_nwb(raw={"rate": 10.0, "starting_time": 100.0, "conversion": 1e-6})
    with h5py.File(path, "a") as file:  # pynwb no longer makes them
        notes = file.create_group("acquisition/notes")
        notes.attrs["neurodata_type"] = "AnnotationSeries"
        notes["data"], notes["timestamps"] = ["lights off"], [104.5]
    assert read_recording(path).events.iloc[-1].tolist() == [4.5, 0, "lights off"]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("pop_eegfiltnew(EEG, 'locutoff',0.5,'hicutoff',4,'plotfreqz',1)", (0.5, 4, [])),
        ("pop_eegfiltnew(EEG, 'locutoff',2,'hicutoff',3,'revfilt',1)", (None, None, [2.5])),
        ("pop_eegfiltnew(EEG, 'hicutoff',4,'channels',{'Cz'})", (None, None, [])),
        ("pop_eegfiltnew(EEG, [], 0.1, 330, true, [], 0)", (0.1, None, [])),
        ("pop_eegfilt( EEG, 0, 4, [], [0], 0, 0, 'fir1', 0)", (None, 4, [])),
        ("pop_eegfilt( EEG, 2, 3, [], [1], 0, 0, 'fir1', 0)", (None, None, [2.5])),
    ],
)
def test_eeglab_filters_come_from_the_history(write_set, call, expected):
    read = read_recording(write_set(history=f"\nEEG = eeg_checkset( EEG );\nEEG = {call};"))
    assert (read.highpass, read.lowpass, list(read.notches)) == expected


def test_an_nwb_table_with_too_many_events_is_refused(write_nwb):
    with h5py.File(path := write_nwb(lfp={"rate": 10.0}), "a") as file:
        licks = file.create_group("analysis/licks")
        licks.attrs["neurodata_type"] = "Events"
        licks.create_dataset("timestamps", (10**9,), float, chunks=(1024,))
    with pytest.raises(ValueError, match="licks holds 1,000,000,000 events"):
        read_recording(path)
