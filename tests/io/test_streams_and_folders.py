import datetime
import json
import pickle
import struct
import sys

import mne
import numpy as np
import pytest

from finn import FinnWarning
from finn.io import read_recording

STORED = np.random.default_rng(0).integers(-200, 200, (2, 4096)).astype("<i2")


def write_xdf(path, stamps, markers, more=()):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def header(number, name, kind, count, rate, form, desc=""):
        fields = {"name": name, "type": kind, "channel_count": count, "nominal_srate": rate}
        fields |= {"channel_format": form, "desc": desc}
        xml = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        offset = chunk(4, struct.pack("<Idd", number, 0, 0))
        return chunk(2, struct.pack("<I", number) + f"<info>{xml}</info>".encode()) + offset

    def samples(number, rows):
        body = b"".join(struct.pack("<Bd", 8, stamp) + values for stamp, values in rows)
        return chunk(3, struct.pack("<IBI", number, 4, len(rows)) + body)

    channel = "<channel><label>{}</label><unit>microvolts</unit><type>{}</type></channel>"
    desc = f"<channels>{channel.format('Cz', 'EEG')}{channel.format('arm', 'EMG')}</channels>"
    rows = [(stamp, values.tobytes()) for stamp, values in zip(stamps, STORED.T, strict=True)]
    parts = [
        chunk(1, b"<info><version>1.0</version></info>"),
        header(1, "amp", "EEG", 2, 200, "int16", desc),
        header(2, "task", "Markers", 1, 0, "string"),
        *(header(3, name, "EEG", 1, 50, "int16") for name in more),
        samples(2, [(at, bytes([1, len(text)]) + text.encode()) for at, text in markers]),
        *(samples(1, rows[first : first + 512]) for first in range(0, len(rows), 512)),
    ]
    path.write_bytes(b"XDF:" + b"".join(parts))
    return path


def test_xdf_with_jitter_and_a_late_packet(tmp_path, rng):
    stamps = 1000 + np.arange(4096) / 200 + rng.normal(0, 0.002, 4096)
    stamps[2000:2020] = stamps[2020]
    read = read_recording(write_xdf(tmp_path / "a.xdf", stamps, [(1015, "go")]), lazy=True)
    np.testing.assert_allclose(read.data, 1e-6 * STORED)
    assert (read.fs, read.names, read.types) == (200, ["Cz", "arm"], ["eeg", "emg"])
    assert read.events.to_numpy().tolist() == [[pytest.approx(15, abs=1e-3), 0, "go"]]


def test_xdf_that_lost_samples(tmp_path):
    stamps = 1000 + np.r_[0:1000, 1060:4156] / 200
    path = write_xdf(tmp_path / "a.xdf", stamps, [(1002, "a"), (1010, "b")], more=["second"])
    with pytest.raises(ValueError, match="series= must name one of its series, amp, second"):
        read_recording(path)
    with pytest.warns(FinnWarning, match=r"pauses for 0\.3 s at 5 s"):
        read = read_recording(path, series="amp")
    np.testing.assert_allclose(read.data, np.insert(1e-6 * STORED, [1000] * 60, np.nan, axis=1))
    assert read.events["onset"].tolist() == pytest.approx([2, 10])


def test_a_truncated_xdf(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", np.arange(4096) / 200, [])
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.warns(FinnWarning, match="truncated or damaged"):
        np.testing.assert_allclose(read_recording(path).data, 1e-6 * STORED[:, :3584])


def write_open_ephys(top, numbers):
    folder = top / "Record Node 101" / "experiment1" / "recording1"
    about = {"sample_rate": 1000.0, "stream_name": "Data"}
    channels = [
        {"channel_name": "CH1", "bit_volts": 0.195, "units": "uV"},
        {"channel_name": "ADC1", "bit_volts": 1e-4, "units": ""},
    ]
    structure = {
        "continuous": [about | {"folder_name": "Board-100.Data/", "channels": channels}],
        "events": [about | {"folder_name": "Board-100.Data/TTL/", "channel_name": "TTL"}],
    }
    edges = np.array([5500, 5510, 8000, 8100])
    arrays = {
        "continuous/Board-100.Data": {"sample_numbers": numbers, "timestamps": numbers / 1000},
        "events/Board-100.Data/TTL": {
            "sample_numbers": edges,
            "timestamps": edges / 1000,
            "states": np.array([1, -1, 3, -3]),
        },
    }
    for name, named in arrays.items():
        (folder / name).mkdir(parents=True)
        for stem, array in named.items():
            np.save(folder / name / stem, array)
    (folder / "continuous/Board-100.Data/continuous.dat").write_bytes(STORED.T.tobytes())
    (folder / "structure.oebin").write_text(json.dumps(structure))
    return folder


def test_open_ephys_agrees_with_neo(tmp_path):
    from neo.rawio import OpenEphysBinaryRawIO

    folder = write_open_ephys(tmp_path, 5000 + np.arange(4096))
    theirs = OpenEphysBinaryRawIO(tmp_path)
    theirs.parse_header()
    chunk = theirs.get_analogsignal_chunk(stream_index=0)
    microvolts = theirs.rescale_signal_raw_to_float(chunk, "float64", stream_index=0)
    onsets = theirs.get_event_timestamps()[0] - theirs.get_signal_t_start(0, 0, 0)
    for path in (tmp_path, folder, folder / "structure.oebin"):
        read = read_recording(path)
        np.testing.assert_allclose(read.data, [1e-6 * microvolts[:, 0], 1e-4 * STORED[1]])
        assert read.types == ["lfp", "misc"]
        assert read.events["onset"].tolist() == pytest.approx(onsets)
        assert read.events[["duration", "label"]].to_numpy().tolist() == [
            [0.01, "TTL 1"],
            [0.1, "TTL 3"],
        ]


def test_open_ephys_that_lost_samples_and_was_renamed(tmp_path):
    folder = write_open_ephys(tmp_path, 5000 + np.r_[0:1000, 1200:4296]).rename(tmp_path / "rat 7")
    with pytest.warns(FinnWarning, match=r"pauses for 0\.2 s at 1 s"):
        read = read_recording(folder)
    assert (read.data.shape, read.events["onset"].tolist()) == ((2, 4296), [0.5, 3])


def write_neuralynx(folder, name, values, stamps, rate=2000, **settings):
    def write(file, kind, fields, records):
        lines = ["######## Neuralynx Data File Header", f"-FileType {kind}", "-FileVersion 3.4"]
        lines += ["-TimeCreated 2020/01/01 10:00:00", "-TimeClosed 2020/01/01 11:00:00"]
        lines += ['-ApplicationName Cheetah "6.3.2"', "-AcquisitionSystem AcqSystem1 DigitalLynxSX"]
        lines += [f"-{key} {value}" for key, value in fields.items()]
        (folder / file).write_bytes("\r\n".join(lines).encode().ljust(2**14, b"\0") + records)

    fields = {"AcqEntName": name, "ADChannel": name[-1], "SamplingFrequency": rate, **settings}
    fields |= {"ADBitVolts": 1e-7, "InputInverted": True, "InputRange": 1000 * int(name[-1])}
    rows = zip(stamps, values.reshape(-1, 512), strict=True)
    records = (struct.pack("<QIII", at, 0, rate, 512) + row.tobytes() for at, row in rows)
    write(f"{name}.ncs", "NCS", fields, b"".join(records))
    event = struct.pack("<hhhQhh38x128s", 0, 0, 2, 12_500_000, 11, 5, b"tone")
    write("Events.nev", "Event", {"AcqEntName": "Events"}, event)


def test_neuralynx(tmp_path):
    stamps = 10**7 + 256_000 * np.arange(8) + 10**6 * (np.arange(8) > 3)
    for name, values in zip(("CSC1", "CSC2"), STORED, strict=True):
        write_neuralynx(tmp_path, name, values, stamps)
    write_neuralynx(tmp_path, "CSC3", STORED[0], 10**7 + 128_000 * np.arange(8), rate=4000)
    with pytest.raises(ValueError, match="series= must name one of its series, 2000 Hz, 4000 Hz"):
        read_recording(tmp_path)
    with pytest.warns(FinnWarning, match=r"pauses for 1 s at 1\.024 s"):
        read, single = (
            read_recording(tmp_path, series="2000 Hz", lazy=True),
            read_recording(tmp_path / "CSC2.ncs"),
        )
    expected = np.insert(-1e-7 * STORED, [2048] * 2000, np.nan, axis=1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(read.data)), expected)
    np.testing.assert_allclose(single.data, expected[1:])
    assert (read.names, read.fs) == (["CSC1", "CSC2"], 2000)
    assert read.events.to_numpy().tolist() == [[pytest.approx(2.5), 0, "tone"]]


@pytest.mark.slow
def test_an_egi_folder_with_a_skip(tmp_path, rng):
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    microvolts = 10 * rng.standard_normal((33, 1000)).astype("f4")
    signals = BinWriter(250)
    signals.add_block(microvolts[:, :500])
    signals.add_block(microvolts[:, 500:], offset_us=468_000)
    writer = Writer(str(path := tmp_path / "a.mff"))
    writer.addxml("fileInfo", recordTime=datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signals)
    writer.write()
    read = read_recording(path)
    expected = np.insert(1e-6 * microvolts, [500] * 117, np.nan, axis=1)
    np.testing.assert_allclose(read.data, expected, rtol=1e-6)
    assert set(read.files) == set(path.iterdir())
    assert read.reference == read.names[-1]


def test_a_ctf_folder_goes_to_mne_whole(tmp_path, monkeypatch):
    raw = mne.io.RawArray(1e-15 * STORED, mne.create_info(2, 100, "mag"), verbose="error")
    monkeypatch.setattr(mne.io, "read_raw_ctf", lambda path, **_: {tmp_path / "a.ds": raw}[path])
    (tmp_path / "a.ds").mkdir()
    (tmp_path / "a.ds" / "a.meg4").touch()
    for name in ("a.ds", "a.ds/a.meg4"):
        np.testing.assert_array_equal(read_recording(tmp_path / name).data, 1e-15 * STORED)


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("a.cdt", "curryreader"),
        ("a.cnt", "antio"),
        ("a.mff/info.xml", "mffpy"),
        ("a.xdf", "pyxdf"),
        ("a.ncs", "neo.rawio.neuralynxrawio.nlxheader"),
    ],
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"RIFF")
    with pytest.raises(ImportError, match=f"pip install {package.partition('.')[0]}"):
        read_recording(tmp_path / name)


def test_another_folder_is_refused(tmp_path):
    (tmp_path / "rest.edf").touch()
    with pytest.raises(ValueError, match=r"is a folder.*such as rest\.edf"):
        read_recording(tmp_path)
