import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn.electrodes.kinds import channel_kinds, comparable_groups
from finn.electrodes.names import channel_keys, find_channel, fingerprint_order, references
from finn.electrodes.positions import (
    is_placed,
    resolve_positions,
    standard_names,
    standard_positions,
    tidy_names,
)

CAP = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T3",
    "C3",
    "Cz",
    "C4",
    "T4",
    "T5",
    "P3",
    "Pz",
    "P4",
    "T6",
    "O1",
    "O2",
]
BANANA = [
    "Fp1-F7",
    "F7-T7",
    "T7-P7",
    "P7-O1",
    "Fp1-F3",
    "F3-C3",
    "C3-P3",
    "P3-O1",
    "Fz-Cz",
    "Cz-Pz",
]


def leads(names, last, first=1):
    return [f"{lead}{number}" for lead in names for number in range(first, last + 1)]


@pytest.mark.parametrize(
    ("form", "reference"),
    [
        ("{}-CPz", "CPz"),
        ("EEG {}-Cz", "Cz"),
        ("{}:M1", "M1"),
        ("{} - FCZ", "FCz"),
        ("{}_Pz", "Pz"),
        ("{}-G2", "G2"),
        ("{}-TP9..", "TP9"),
        ("EEG {}-Ref", "REF"),
        ("{}-AVG", "average"),
        ("{}-A1A2", "linked ears"),
        ("{}-(A1+A2)", "linked ears"),
    ],
)
@pytest.mark.parametrize("others", [[], ["VEOG", "ECG1-ECG2", "Status"]])
def test_a_shared_reference_is_no_part_of_the_name(form, reference, others):
    names, plain = [form.format(name) for name in CAP] + others, CAP + others
    assert references(names)[:19] == [reference] * 19
    assert channel_keys(names) == channel_keys(plain)
    assert tidy_names(names) == plain
    assert channel_kinds(names) == channel_kinds(plain)
    for positions in (None, "spherical_1005"):
        expected = resolve_positions(plain, positions)
        np.testing.assert_array_equal(resolve_positions(names, positions), expected)
    assert find_channel("t7", names, "The seed") == 7
    assert find_channel(names[3], plain, "A stored name") == 3


def test_every_channel_loses_the_shared_reference():
    names = ["Fp1-CPz", "T1-CPz", "VEOG-CPz"]
    assert tidy_names(names) == ["Fp1", "T1", "VEOG"]
    assert [find_channel(name, tidy_names(names), "It") for name in names] == [0, 1, 2]


@pytest.mark.parametrize(
    "names",
    [
        BANANA,
        ["EEG Fpz-Cz", "EEG Pz-Oz"],
        ["Fz-Cz", "C3-Cz", "Cz-Pz"],
        ["FP1-F7", "T8-P8-0", "T8-P8-1"],
        ["LH1-LH2", "LH2-LH3", "RA'1-RA'2"],
        ["A1-A2", "A2-A3", "A3-A4"],
        ["LH1-2", "LH2-3"],
        ["LFP_RIGHT_0-LFP_RIGHT_1", "LFP_RIGHT_1-LFP_RIGHT_2"],
    ],
)
def test_a_bipolar_montage_keeps_its_names_and_has_no_positions(names):
    assert set(references(names)) == {"bipolar"}
    assert tidy_names(names) == names
    assert not is_placed(standard_positions(names)).any()


@pytest.mark.parametrize(("name", "names"), [("Fp1", BANANA), ("Fp1-F7", CAP), ("Cz left", CAP)])
def test_a_derivation_is_not_found_as_its_electrode(name, names):
    with pytest.raises(ValueError, match="is not one of"):
        find_channel(name, names, "The seed")


def test_the_number_of_a_ctf_system_is_no_part_of_a_channel():
    here, there = ([f"{name}-{n}" for name in ("MLC11", "MRC11", "BG1")] for n in (2805, 4408))
    assert channel_keys(here) == channel_keys(there) == ["mlc11", "mrc11", "bg1"]
    assert tidy_names(here) == ["MLC11", "MRC11", "BG1"]
    assert find_channel("MRC11-4408", tidy_names(here), "The seed") == 1
    assert len(set(channel_keys(here + there))) == 6


def test_references_of_single_labels():
    names = ["C3-M2", "C4-M1", "O1-LE", "Cz", "EOG-L", "SEEG A1", "EEG 001", "Fp1-0", "S2-Fz"]
    assert references(names) == ["M2", "M1", "linked ears"] + [None] * 6


def test_the_order_of_a_stored_fingerprint_ignores_the_shared_reference():
    assert fingerprint_order(["T5-Cz", "Pz-Cz", "O1-Cz"]) == [2, 1, 0]
    assert fingerprint_order(["T5", "Pz", "O1"]) == [2, 0, 1]


NUMBERED_CAPS = [
    leads("A", 15),
    leads("AB", 32),
    leads("ABCD", 32),
    leads("ABCDEFGH", 16) + leads("I", 8),
    leads("E", 128),
    [f"EEG {number:03}" for number in range(1, 20)],
    leads(["Ch"], 8),
]
TEN_TEN = (
    leads(["C", "FC", "CP"], 6)
    + leads("FP", 8)
    + ["Fz", "FCz", "Cz", "Pz", "Oz", "O1", "O2", "T7", "T8"]
)


@pytest.mark.parametrize("cap", [*NUMBERED_CAPS, CAP, TEN_TEN, leads(["C", "CP"], 6), BANANA])
def test_what_lies_beside_a_cap(cap):
    spare = [*leads(["EXG"], 8), "GSR1", "Erg1", "Temp", "AUX 2", "Photic", "Acc_X", "Lamp"]
    names = [*cap, *spare, "hEOG", "Status"]
    expected = ["eeg"] * len(cap) + ["misc"] * len(spare) + ["eog", "stim"]
    assert channel_kinds(names) == channel_kinds(names, ["EEG"] * len(names)) == expected
    assert [g.tolist() for g in comparable_groups(expected, names)] == [list(range(len(cap)))]
    is_standard = cap not in (*NUMBERED_CAPS, BANANA)
    assert is_placed(standard_positions(names)).sum() == is_standard * len(cap)


@pytest.mark.parametrize(
    "contacts",
    [
        leads("ACF", 6),
        leads("ACF", 4),
        leads("ABC", 10),
        leads("ABCD", 15),
        leads(["LH"], 8),
        leads(["LH", "ACC", "ROC", "L_Temp"], 6),
        leads(["LH", "RA'", "TP", "O"], 8),
        [f"EEG {name}-Ref" for name in leads("BFP", 8)],
        [f"{lead}{n}-{lead}{n + 1}" for lead in "AC" for n in range(1, 6)],
    ],
)
@pytest.mark.parametrize("scalp", [[], ["Fz", "Cz"]])
def test_untyped_depth_contacts(contacts, scalp):
    names = [*contacts, *scalp, "ECG"]
    assert channel_kinds(names) == ["seeg"] * len(contacts) + ["eeg"] * len(scalp) + ["ecg"]
    assert is_placed(standard_positions(names)).sum() == len(scalp)


@pytest.mark.parametrize("cap", [CAP, TEN_TEN])
def test_a_cap_beside_shafts_or_spare_inputs(cap):
    assert channel_kinds(cap + leads(["LH", "RH"], 8)) == ["eeg"] * len(cap) + ["seeg"] * 16
    assert channel_kinds([*cap, *leads("X", 6), "F7-T7"]) == ["eeg"] * len(cap) + ["misc"] * 7


def test_the_types_of_a_file_hold_unless_they_say_eeg():
    types = ["ecog"] * 6 + ["emg"]
    assert channel_kinds([*leads(["LH"], 6), "EXG1"], types) == types
    assert "seeg" not in channel_kinds([*CAP, *leads("D", 6), "Dz", *leads(["ACC"], 6)])
    assert channel_kinds(list("abcdef")) == ["eeg"] * 6
    assert set(channel_kinds([*leads("E", 64), "VREF", "Cz"])) == {"eeg"}


@given(st.sets(st.integers(0, 340), min_size=1, max_size=80))
def test_any_choice_of_standard_names_is_a_cap(picks):
    names = [standard_names()[pick] for pick in picks]
    assert set(channel_kinds(names)) == {"eeg"}
    assert is_placed(standard_positions(names)).all()


@given(st.lists(st.text("ACz123-: '(+", max_size=7), min_size=1, max_size=8))
def test_any_label_is_read_and_found(names):
    assert len(channel_kinds(names)) == len(tidy_names(names)) == len(references(names))
    if len(set(names)) == len(names):
        assert [find_channel(name, names, "It") for name in names] == list(range(len(names)))
