import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from finn.electrodes.names import channel_keys, electrode_key, find_channel, type_from_name
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import (
    is_placed,
    seen_from_above,
    standard_names,
    standard_positions,
    tidy_names,
)


@pytest.mark.parametrize(
    "name", ["T7", "t3", "T7..", " T7 ", "EEG T3-Ref", "EEG T7-LE", "T7-A2", "T 7", "T7:M2"]
)
def test_spellings_of_one_electrode(name):
    assert electrode_key(name) == "t7"


def test_different_derivations_stay_apart():
    assert len(set(channel_keys(["Fp1", "Fp1-F7", "C3-A1", "C3-A2", "EEG 001", "001"]))) == 6
    assert not is_placed(standard_positions(["Fp1-F7", "EMG"])).any()
    with pytest.raises(ValueError, match="could be any of"):
        find_channel("C3", ["C3-A1", "C3-A2"], "The seed")


def test_tidy_names():
    names = ["Fcz.", "EEG O1-Ref", "t3", "EMG left ", "Fp1-F7"]
    assert tidy_names(names) == ["FCz", "O1", "T3", "EMG left", "Fp1-F7"]


def test_numbered_banks_are_not_taken_for_standard_names():
    names = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    assert not is_placed(standard_positions(names)).any()
    assert is_placed(standard_positions(["T1", "T2", "T7", "C3"])).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("vEOG", "eog"), ("STN_LFP1", "lfp"), ("EKG", "ecg"), ("ECoG3", "ecog"), ("Cz", None)],
)
def test_types_from_names(name, kind):
    assert type_from_name(name) == kind


def test_the_projection_ignores_the_frames_origin_and_unit():
    places = standard_positions(["Cz", "Nz", "T9", "T10", "Iz", "C3"])
    expected = [(0, 0), (0, 1), (-1, 0), (1, 0), (0, -1), (-0.4, 0)]
    np.testing.assert_allclose(seen_from_above(95 * places + [0, 5, 40]), expected, atol=1e-3)


@given(st.sets(st.integers(0, 340), min_size=2, max_size=40))
def test_neighbours_are_mutual_and_every_channel_has_one(picks):
    adjacent = adjacency(standard_positions([standard_names()[pick] for pick in picks]))
    np.testing.assert_array_equal(adjacent, adjacent.T)
    assert adjacent.any(axis=1).all()


def adjacency(places):
    adjacent = np.zeros((len(places), len(places)), bool)
    for channel in range(len(places)):
        adjacent[channel, neighbors_of(channel, places)] = True
    return adjacent


@pytest.mark.parametrize(
    ("names", "n_parts"),
    [
        ("FC3 C5 C3 CP3 FC4 C6 C4 CP4", 2),
        ("Fp1 Fpz Fp2 AFz O1 Oz O2 POz", 2),
        ("F3 F4 C3 C4 O1 O2", 1),
        ("TP9 AF7 AF8 TP10", 1),
        ("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4", 1),
        ("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 FCC3h Cz FCCz C4 T8 P7 P3 Pz P4 P8 O1 O2", 1),
    ],
)
def test_distant_groups_are_apart_and_sparse_caps_connected(names, n_parts):
    assert connected_components(adjacency(standard_positions(names.split())))[0] == n_parts
