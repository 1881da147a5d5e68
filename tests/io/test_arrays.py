import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io

from finn import FinnWarning
from finn.io import read_recording

DATA = np.round(20 * np.random.default_rng(0).standard_normal((3, 300)), 3)
TIMES = np.arange(300) / 100
SAVERS = {
    "a.npy": np.save,
    "a.npz": lambda path, array: np.savez(path, lfp=array, time=TIMES),
    "a.mat": lambda path, array: scipy.io.savemat(path, {"s": {"lfp": array, "who": "rat"}}),
    "v73.mat": lambda path, array: hdf5storage.savemat(str(path), {"lfp": array, "who": "rat"}),
    "a.csv": lambda path, array: np.savetxt(path, array, delimiter=","),
    "a.txt": np.savetxt,
    "pandas.csv": lambda path, array: pd.DataFrame(array).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("array", [DATA, DATA.T])
def test_an_array_in_either_direction(tmp_path, name, array):
    SAVERS[name](path := tmp_path / name, array)
    np.testing.assert_allclose(read_recording(path, fs=100).data, DATA, rtol=1e-14)
    layout = {"fs": 100, "n_channels": 3, "dtype": "f8", "unit": "uV", "channels": [2, 0]}
    lazy = read_recording(path, lazy=True, **layout).data
    np.testing.assert_allclose(lazy[:, 7:90], 1e-6 * DATA[[2, 0], 7:90], rtol=1e-14)
    with pytest.raises(ValueError, match="n_channels is 5"):
        read_recording(path, fs=100, n_channels=5)
    with pytest.raises(ValueError, match="fs="):
        read_recording(path)


def test_the_index_of_a_table_is_no_sample(tmp_path):
    pd.DataFrame(DATA).to_csv(tmp_path / "a.csv")
    with pytest.warns(FinnWarning, match="left out: number 1"):
        np.testing.assert_allclose(read_recording(tmp_path / "a.csv", fs=100).data, DATA)


def test_the_variables_of_a_matlab_file(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"ca1": DATA[0], "emg": DATA[1], "t": TIMES, "Fs": 100}
    )
    read = read_recording(path)
    assert (read.names, read.types[1], read.fs) == (["ca1", "emg"], "emg", 100)
    scipy.io.savemat(path, {"raw": DATA, "clean": 2 * DATA, "trials": np.zeros((2, 3, 4))})
    np.testing.assert_array_equal(read_recording(path, fs=9, series="clean").data, 2 * DATA)
    with pytest.raises(ValueError, match="series= must name one of its series, raw, clean"):
        read_recording(path, fs=9)
    with pytest.raises(ValueError, match=r"epochs.*Recording"):
        read_recording(path, fs=9, series="trials")


@pytest.mark.parametrize(
    ("top", "options", "end"),
    [
        ("", {}, ""),
        ("", {"sep": ";", "decimal": ","}, ";;;\n\n"),
        ("Rat 7, day 2\n\n", {"sep": "\t", "encoding": "utf-16"}, ""),
        ("Export,,,\n", {"quoting": 1, "encoding": "cp1252", "lineterminator": "\r"}, ""),
        ("", {"quoting": 1, "decimal": ",", "encoding": "utf-8-sig"}, ""),
    ],
)
def test_a_table_as_people_save_it(tmp_path, top, options, end):
    columns = {
        "Time (s)": TIMES,
        "Cz (µV)": DATA[0],
        "EMG [mV]": DATA[1] / 1000,
        "Trigger": TIMES // 2,
    }
    options = dict(options)
    encoding = options.pop("encoding", "utf-8")
    text = top + pd.DataFrame(columns).to_csv(index=False, **options) + end
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    read = read_recording(tmp_path / "a.csv", fs=100)
    assert (read.names, read.types) == (["Cz", "EMG", "Trigger"], ["eeg", "emg", "stim"])
    np.testing.assert_allclose(read.data[:2], 1e-6 * DATA[:2])
    assert read.events.to_numpy().tolist() == [[2, 1, "1"]]


@pytest.mark.parametrize("length", [300, 6000])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}])
def test_a_line_for_each_channel_with_its_name(tmp_path, length, options):
    values = np.tile(DATA[:2], 20)[:, :length]
    values[1, 250] = np.nan
    rows = pd.DataFrame([np.arange(length) / 100, *values], ["time", "Cz", "Pz"])
    rows.to_csv(tmp_path / "a.csv", header=False, na_rep="n/a", **options)
    read = read_recording(tmp_path / "a.csv", fs=100)
    assert read.names == ["Cz", "Pz"]
    np.testing.assert_allclose(read.data, values, rtol=1e-14)


def test_a_workbook_with_a_missing_time_and_a_pause(tmp_path):
    times = np.where(TIMES == 0.5, np.nan, TIMES + (TIMES >= 2))
    pd.DataFrame({"time": times, "Cz": DATA[0]}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(FinnWarning, match="pauses for 1 s at 2 s"):
        read = read_recording(tmp_path / "a.xlsx", fs=100)
    np.testing.assert_allclose(read.data[0], np.insert(DATA[0], [200] * 100, np.nan))


def test_a_row_of_units_and_times_in_the_last_column(tmp_path):
    (tmp_path / "a.csv").write_text("Cz,Time\nuV,s\n1.5,0\n−2.5,0.5\n4,1\n3,1.5\n", "utf-8")
    read = read_recording(tmp_path / "a.csv", fs=2)
    assert read.names == ["Cz"]
    np.testing.assert_allclose(read.data, [[1.5e-6, -2.5e-6, 4e-6, 3e-6]])


def test_a_faulty_first_line_is_not_taken_for_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n#DIV/0!,2.5\n" + "0.5,1.5\n" * 9)
    with pytest.raises(ValueError, match="column a holds '#DIV/0!'"):
        read_recording(tmp_path / "a.csv", fs=100)


def test_a_jump_in_the_times_is_a_pause(tmp_path):
    table = pd.DataFrame(
        {"timestamps": 1e3 * (TIMES + (TIMES >= 1)), "TP9": DATA[0], "AF7": DATA[1]}
    )
    table.to_csv(path := tmp_path / "muse.csv", index=False)
    with pytest.raises(ValueError, match=r"Muse export\. Give fs=256"):
        read_recording(path)
    with pytest.warns(FinnWarning, match="pauses for 1 s at 1 s"):
        assert read_recording(path, fs=100).data.shape == (2, 400)
    with pytest.raises(ValueError, match="rate of 100 Hz and does not fit fs=256"):
        read_recording(path, fs=256)


def test_one_column_with_decimal_commas_or_two_of_whole_numbers(tmp_path):
    (path := tmp_path / "a.csv").write_text("8,25\n-3,5\n1,75\n")
    with pytest.raises(ValueError, match="one number or two"):
        read_recording(path, fs=1)
    assert read_recording(path, fs=1, n_channels=1).data.tolist() == [[8.25, -3.5, 1.75]]
    assert read_recording(path, fs=1, n_channels=2).data.tolist() == [[8, -3, 1], [25, 5, 75]]


@pytest.mark.parametrize(
    ("line", "message"),
    [("1.5,oops", "column b holds 'oops'"), ("1.5,2.5,3.5", "more than 2 cells")],
)
def test_a_faulty_line_is_refused(tmp_path, line, message):
    (tmp_path / "a.csv").write_text("a,b\n" + "0.5,1.5\n" * 200 + line)
    with pytest.raises(ValueError, match=message):
        read_recording(tmp_path / "a.csv", fs=100)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b'{"BrainSenseTimeDomain": [1, 2]}', "Percept export.*json.load"),
        ("a.rhd", b"\x02'\x91\xc6" * 9, "Intan file.*neo.io.IntanIO"),
        ("a.bin", b"\x89HDF\r\n\x1a\n" + bytes(56), "HDF5 file.*h5py"),
        ("a.wav", b"RIFF" + bytes(60), "WAV"),
    ],
)
@pytest.mark.parametrize("layout", [{}, {"fs": 100, "n_channels": 2, "dtype": "i2"}])
def test_a_known_format_is_named_with_the_way_in(tmp_path, name, content, message, layout):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{message}.*finn.io.Recording"):
        read_recording(tmp_path / name, **layout)


def test_binary_that_looks_like_text_is_read_as_told(tmp_path, rng):
    stored = rng.integers(32, 120, (500, 2)).astype("<i2")
    stored.tofile(tmp_path / "a.dat")
    read = read_recording(tmp_path / "a.dat", fs=10, n_channels=2, dtype="<i2")
    np.testing.assert_array_equal(read.data, stored.T)


def test_public_arrays(shared_data):
    file = shared_data / "tort-lfp" / "LFP_HG_HFO.mat"
    read = read_recording(file, fs=1000, channels=["lfpHG"])
    np.testing.assert_array_equal(read.data[0], scipy.io.loadmat(file)["lfpHG"].ravel())
    sleep = read_recording(shared_data / "sleep-prerau" / "segment_data.csv", fs=100, unit="uV")
    assert (sleep.data.shape, sleep.data[0, 0]) == ((1, 502_600), pytest.approx(8.6978e-6))
