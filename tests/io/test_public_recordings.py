"""The values that the public files are known to hold, and agreement with MNE."""

from contextlib import nullcontext

import edfio
import mne
import numpy as np
import pytest
from scipy.io import loadmat

from finn import FinnWarning
from finn.io import read_recording

EXPORT = "formats-eeguana/bv_export_bv_txt"


@pytest.mark.parametrize(
    ("name", "microvolts"),
    [
        (f"{EXPORT}_bin_vector.vhdr", 0),
        (f"{EXPORT}_bin_multi_16bit.vhdr", 0.185),
        (f"{EXPORT}_bin_vector_32bit.vhdr", 0.000095),
        (f"{EXPORT}_txt_multi.vhdr", 0.00055),
        (f"{EXPORT}_txt_vector.vhdr", 0.00055),
        ("formats-eeguana/asalab_export_bv.vhdr", 0),
        (f"{EXPORT}_bin_multi.set", 0),
        (f"{EXPORT}_bin_multi3.set", 0),
        ("formats-eeguana/bv_export_edf.edf", 0.665),
        ("formats-eeguana/bv_export_edf+.edf", 1),
    ],
)
def test_every_export_of_one_recording_agrees(shared_data, name, microvolts):
    reference = read_recording(shared_data / f"{EXPORT}_bin_multi.vhdr")
    assert reference.data[0, :2] * 1e6 == pytest.approx([-1470.7219, -1479.8066], abs=1e-4)
    read = read_recording(shared_data / name, lazy=True)
    assert read.data.shape == (34, 5120 if name.endswith("edf") else 4722)
    assert (read.fs, read.names, read.types) == (512, reference.names, ["eeg"] * 32 + ["eog"] * 2)
    length = 4721 if "+" in name else 4722
    assert np.abs(read.data[:, :length] - reference.data[:, :length]).max() * 1e6 <= microvolts
    if not name.endswith("_edf.edf"):
        stimuli = read.events[read.events["label"].str.contains(r"s1\d")]
        assert np.round(stimuli["onset"] * 512).tolist()[:3] == [141, 423, 744]


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("test.vhdr", r"unknown unit.*CP5 \(BS\)"),
        ("testv2.vhdr", "after the end of the recording were left out: 3"),
        ("test_units.vhdr", "unknown unit"),
        ("test_old_layout_latin1_software_filter.vhdr", None),
        ("test_old_layout_latin1_software_filter_longname.vhdr", None),
        ("test.edf", None),
        ("test.bdf", None),
        ("test_bdf_stim_channel.bdf", None),
        ("duplicate_channel_labels.edf", "Repeated labels"),
        ("test_uneven_samp.edf", r"resampled to 100 Hz.*12\.8 Hz"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*unit is probably wrong")
def test_agreement_with_mne(shared_data, name, warning):
    path = shared_data / "formats-mne" / name
    with pytest.warns(FinnWarning, match=warning) if warning else nullcontext():
        read = read_recording(path, lazy=True)
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    assert (read.fs, read.names) == (raw.info["sfreq"], raw.ch_names)
    expected = raw.get_data()
    if "uneven" in name:  # its slow signal is a square wave, on which MNE's FFT rings
        own = edfio.read_edf(path).signals[1].data
        expected[1] = 1e-6 * own[np.arange(raw.n_times) * len(own) // raw.n_times]
    in_blocks = np.hstack([read.data[:, at : at + 777] for at in range(0, raw.n_times, 777)])
    assert (np.abs(in_blocks - expected).max(axis=1) <= 1e-13 * np.abs(expected).max(axis=1)).all()
    if name.endswith(".bdf"):
        samples, _, codes = mne.find_events(raw, shortest_event=1, verbose="error").T
        onsets, labels = samples / read.fs, codes.astype(str).tolist()
    else:
        onsets = raw.annotations.onset
        labels = [label.removeprefix("Comment/") for label in raw.annotations.description]
    assert read.events["label"].tolist() == labels
    np.testing.assert_allclose(read.events["onset"], onsets, atol=1e-6)


@pytest.mark.parametrize(
    ("suffix", "count", "microvolts"), [("edf", 138, 1e-12), ("bdf", 72, 0.0052)]
)
def test_agreement_with_eeglab(shared_data, suffix, count, microvolts):
    expected = loadmat(shared_data / f"formats-mne/test_{suffix}_eeglab.mat")["data"][:count]
    read = read_recording(shared_data / f"formats-mne/test.{suffix}")
    assert np.abs(read.data[:count] * 1e6 - expected).max() <= microvolts


@pytest.mark.parametrize("name", ["bin_multi.vhdr", "bin_multi.set"])
def test_positions_are_mnes(shared_data, name):
    path = shared_data / f"{EXPORT}_{name}"
    expected = [ch["loc"][:3] for ch in mne.io.read_raw(path, verbose="error").info["chs"]]
    np.testing.assert_allclose(read_recording(path).positions, expected, atol=1e-12)


def test_epoched_files_keep_their_borders(shared_data):
    path = shared_data / f"{EXPORT}_bin_multi_epoched.set"
    read = read_recording(path)
    np.testing.assert_array_equal(
        read.data, mne.read_epochs_eeglab(path, verbose="error").get_data()
    )
    assert (read.events["onset"] == 51 / 512).all()
    assert read.events["epoch"].tolist() == list(range(12))

    whole = read_recording(shared_data / f"{EXPORT}_bin_multi.vhdr")
    cuts = [whole.data[:, round(onset * 512) :][:, :256] for onset in whole.events["onset"]]
    segments = read_recording(shared_data / "formats-eeguana/bv_segexport_bin.vhdr")
    np.testing.assert_array_equal(segments.data, cuts)


def test_labels_lose_their_padding(shared_data):
    read = read_recording(shared_data / "eegmmidb/S001R01.edf", channels=["O1..", "FCz"], stop=1)
    assert read.names == ["O1", "Fcz"]
