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
def test_neighbours_are_mutual_and_connect_any_cap(picks):
    places = standard_positions([standard_names()[pick] for pick in picks])
    adjacent = np.zeros((len(picks), len(picks)), bool)
    for channel in range(len(picks)):
        adjacent[channel, neighbors_of(channel, places)] = True
    np.testing.assert_array_equal(adjacent, adjacent.T)
    assert connected_components(adjacent)[0] == 1
