import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from finn.filters import lowpass
from finn.io import Recording, read_recording, write_recording


@pytest.fixture
def written(rng, tmp_path):
    events = pd.DataFrame(
        {"onset": [0.4, 1.5], "duration": [0.0, 0.2], "label": ["Stimulus/S  7", "eyes, closed"]}
    )
    data = 1e-5 * rng.standard_normal((3, 1000))
    data[0, 7] = np.nan
    recording = Recording(data, 250, ["Cz", "a,b é", "EMG 1"], events=events)
    write_recording(recording, tmp_path / "a b.vhdr")
    return recording, tmp_path / "a b.vhdr"


def test_round_trip(written):
    original, path = written
    read = read_recording(path)
    np.testing.assert_allclose(read.data, original.data, rtol=1e-7)
    assert (read.fs, read.names, read.types) == (250, original.names, ["eeg", "eeg", "emg"])
    assert read.positions is None
    pd.testing.assert_frame_equal(read.events, original.events)


def test_parts_of_a_recording(written):
    whole = read_recording(written[1])
    part = read_recording(written[1], channels=["emg 1", 0], start=1, stop=3)
    np.testing.assert_array_equal(part.data, whole.data[[2, 0], 250:750])
    assert part.events["onset"].tolist() == [0.5]


def test_lazy_data_indexes_like_an_array(written):
    whole, lazy = (read_recording(written[1], start=1, lazy=flag).data for flag in (False, True))
    for index in np.s_[..., 1, [2, 0], (1, -1), (..., 5), (slice(1), slice(90, 3, -7))]:
        np.testing.assert_array_equal(lazy[index], whole[index], strict=True)
    np.testing.assert_allclose(lowpass(lazy, 250, 40), lowpass(whole, 250, 40), atol=1e-18)


def test_existing_files_need_overwrite(written):
    recording, path = written
    with pytest.raises(ValueError, match="overwrite=True"):
        write_recording(recording, path)
    write_recording(Recording(np.zeros((1, 9)), 100, ["Cz"]), path, overwrite=True)
    assert read_recording(path).data.shape == (1, 9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b"\xff\0junk"), "Cannot read .*a b.vhdr"),
        (lambda path: path.with_suffix(".eeg").unlink(), "refers to a b.eeg, which is missing"),
        (lambda path: path.with_suffix(".eeg").write_bytes(b""), "Cannot read .*a b.vhdr"),
    ],
)
def test_damaged_files_are_named(written, damage, message, lazy):
    damage(written[1])
    with pytest.raises(ValueError, match=message):
        read_recording(written[1], lazy=lazy)


def test_the_data_file_points_to_its_header(written):
    with pytest.raises(ValueError, match=r"name its header, a b\.vhdr"):
        read_recording(written[1].with_suffix(".eeg"))


@pytest.mark.filterwarnings("ignore:.*'boundary' events")
@pytest.mark.parametrize(
    ("name", "microvolts"),
    [
        ("formats-eeguana/bv_export_bv_txt_bin_multi.vhdr", -1470.7219),
        ("formats-eeguana/bv_export_bv_txt_bin_multi3.set", -1470.7219),
        ("formats-mne/test.vhdr", -23.5),
        ("formats-mne/test_bdf_stim_channel.bdf", 9081.9486),
    ],
)
def test_known_first_samples(shared_data, name, microvolts):
    assert read_recording(shared_data / name).data[0, 0] * 1e6 == pytest.approx(
        microvolts, abs=1e-3
    )


def test_edf_values_with_any_case_of_extension(shared_data, tmp_path):
    shutil.copy(shared_data / "formats-mne" / "test.edf", tmp_path / "TEST.EDF")
    expected = loadmat(shared_data / "formats-mne" / "test_edf_eeglab.mat")["data"][:138]
    np.testing.assert_allclose(read_recording(tmp_path / "TEST.EDF").data[:138] * 1e6, expected)
