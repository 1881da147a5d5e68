import json

import numpy as np
import pytest

from finn.artifacts import restore_channels
from finn.electrodes.montage_files import ten_five_system
from finn.electrodes.positions import read_montage, resolve_positions, standard_positions

NAMES = ["Fpz", "F3", "F8", "T7", "Cz", "C4", "P7", "P4", "Oz"]
UNIT = standard_positions(NAMES)
DIGITISED = 92 * UNIT + [1, 8, 40]


def table(points=DIGITISED, header="name,x,y,z"):
    rows = [",".join([name, *map(str, point)]) for name, point in zip(NAMES, points, strict=True)]
    return "\n".join([header, *rows]).strip() + "\n"


def assert_standard(path):
    np.testing.assert_allclose(resolve_positions(NAMES, path), UNIT, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("cap.csv", table().encode()),
        ("cap.CSV", table(header="").replace("\n", "\r\n").encode("utf-8-sig")),
        ("cap.csv", table().replace(",", ";").replace(".", ",").encode()),
        ("cap.txt", table().replace(",", "\t").encode("utf-16")),
        ("cap.txt", ("# Zürich\n" + table().replace(",", "   ")).encode("latin-1")),
        ("cap.csv", table(DIGITISED[:, ::-1], '"Label","Z","Y","X"').encode()),
        ("cap.tsv", (table() + "ECG,n/a,n/a,n/a\nEOG,0,0,0\n\n").replace(",", "\t").encode()),
        ("cap.csv", ("My cap\n" + table(header="Ch,X (mm),Y (mm),Z (mm)")).encode()),
        ("cap.sfp", table(header="").replace(",", " ").encode()),
    ],
)
def test_files_of_positions(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert list(read_montage(tmp_path / name)) == NAMES
    assert_standard(str(tmp_path / name))


def test_a_table_of_angles_is_left_to_mne(tmp_path):
    (tmp_path / "cap.txt").write_text("Site Theta Phi\nCz 0 0\nT7 -72 0\nT8 72 0\nFpz 72 90\n")
    places = read_montage(tmp_path / "cap.txt")
    np.testing.assert_allclose(list(places.values()), standard_positions(list(places)), atol=1e-3)


@pytest.mark.parametrize(
    "described",
    [
        {"EEGCoordinateSystem": "EEGLAB"},
        {"AnatomicalLandmarkCoordinates": {"NAS": [9, 0, 0], "LPA": [0, 8, 0], "RPA": [0, -8, 0]}},
    ],
)
def test_other_axes_are_turned(described, tmp_path):
    path = tmp_path / "sub-01_electrodes.tsv"
    path.write_text(table(DIGITISED[:, [1, 0, 2]] * [1, -1, 1]).replace(",", "\t"))
    assert_standard(path)  # by the names alone
    (tmp_path / "sub-01_coordsystem.json").write_text(json.dumps(described))
    assert_standard(path)


def test_mirrored_axes_are_undone_and_shuffled_rows_refused(tmp_path):
    path = tmp_path / "cap.csv"
    path.write_text(table(DIGITISED[:, [0, 2, 1]] * [-1, 1, 1]))
    assert_standard(path)
    path.write_text(table(DIGITISED[[4, 7, 0, 2, 8, 6, 1, 3, 5]]))
    with pytest.raises(ValueError, match="far from where their names belong"):
        read_montage(path)


def test_a_digitised_cap_lies_near_the_standard_one(shared_data):
    places = read_montage(
        shared_data / "bids-tiny/sub-01/ses-eeg/eeg/sub-01_ses-eeg_electrodes.tsv"
    )
    cosines = (np.array(list(places.values())) * standard_positions(list(places))).sum(axis=1)
    assert np.degrees(np.arccos(np.nanmedian(cosines))) < 20


def test_a_flat_layout_stays_flat_and_restores(tmp_path):
    (tmp_path / "strip.csv").write_text("name,x,y\na,0,0\nb,1,0\nc,2,0\nd,9,9\n")
    restored = restore_channels(np.eye(4), list("abcd"), ["b"], positions=tmp_path / "strip.csv")
    assert restored[1].tolist() == [0.5, 0, 0.5, 0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("cap.csv", "", "it is empty"),
        ("cap.csv", "file,subject\na.edf,1\n", "its first row is 'file, subject'"),
        ("cap.csv", table() + "Cz,1,2,3\n", "lists 'Cz' twice"),
        ("cap.csv", table() + "Pz,1\n", "row of 'Pz' is too short"),
        ("cap.csv", table() + "Pz,1,two,3\n", "'Pz' has the coordinates 1, two, 3"),
        ("cap.csv", "name,x,y,z\nCz,,,\n", "no row has a position"),
        ("cap.csv", "x,y,z\n1,2,3\n", "no column of names"),
        ("cap.bvef", "not XML", "Cannot read positions from .*cap.bvef"),
    ],
)
def test_files_that_hold_no_positions(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_montage(tmp_path / name)


def test_the_standard_positions_are_those_of_mne_wherever_it_keeps_them(monkeypatch):
    from_the_file = ten_five_system()
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    from_mne = ten_five_system()
    assert list(from_the_file) == list(from_mne)
    scaled = 0.095 * np.array(list(from_the_file.values()))
    np.testing.assert_allclose(scaled, list(from_mne.values()), atol=1e-5)


def test_names_are_told_from_files():
    assert len(read_montage("GSN-HydroCel-64_1.0")) == 64
    with pytest.raises(ValueError, match="Did you mean 'biosemi128'"):
        read_montage("biosemi_128")
    with pytest.raises(FileNotFoundError, match=r"no file of positions absent\.tsv"):
        read_montage("absent.tsv")
