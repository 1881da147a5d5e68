"""Files past a stated limit are refused before they are loaded."""

import struct
import zlib

import h5py
import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat

from finn.io import read_recording
from finn.io._formats.matlab import _unpacked_size


@pytest.mark.parametrize("is_packed", [False, True])
def test_the_size_of_matlab_variables_is_known_from_their_tags(tmp_path, is_packed):
    savemat(tmp_path / "a.mat", dict.fromkeys("ab", np.ones((4, 5000))), do_compression=is_packed)
    assert _unpacked_size(tmp_path / "a.mat") == pytest.approx(2 * 8 * 20_000, abs=200)


@pytest.mark.parametrize("name", ["a.mat", "a.set"])
def test_an_old_matlab_file_that_unpacks_to_too_much(tmp_path, name):
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    variable = struct.pack("<II", 15, len(packed)) + packed
    (tmp_path / name).write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + 3 * variable)
    with pytest.raises(ValueError, match=r"6 GiB of memory, and finn loads up to 4 GiB.*-v7\.3"):
        read_recording(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mat", "a.set"])
def test_a_new_matlab_file_with_too_much_beside_its_matrices(tmp_path, name):
    hdf5storage.savemat(str(tmp_path / name), {"fs": 100.0}, appendmat=False)
    with h5py.File(tmp_path / name, "a") as file:
        file.create_dataset("spectra", (1024, 1024, 1024), float, chunks=(1, 1, 1024))
    with pytest.raises(ValueError, match="8 GiB of memory, and finn loads up to 4 GiB"):
        read_recording(tmp_path / name)


def test_a_huge_xdf_file(tmp_path, monkeypatch):
    monkeypatch.setattr("finn.io._formats.xdf._LARGEST_FILE", 1024)
    (tmp_path / "a.xdf").write_bytes(b"XDF:" + bytes(2044))
    with pytest.raises(ValueError, match="holds 2 KiB, and finn reads such a file up to 1 KiB"):
        read_recording(tmp_path / "a.xdf")
