import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import finn
from finn.artifacts import restore_channels
from finn.basic import bipolar, common_average_reference, rereference, surface_laplacian
from finn.electrodes.positions import read_montage, standard_positions

CAP = [row + place for row in ("F", "FC", "C", "CP", "P") for place in "531z246"]
BANANA = ["Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8"]


def test_average_reference_leaves_out_excluded_channels_and_gaps(rng):
    data = rng.standard_normal((2, 5, 70_000))
    data[:, 4] *= 1e6
    data[0, 1, 10] = np.nan
    before = data.copy()
    expected = data - np.nanmean(data[:, :4], axis=1, keepdims=True)
    for exclude in ([4], [-1], {4}, np.arange(5) == 4):
        np.testing.assert_allclose(common_average_reference(data, exclude=exclude), expected)
    np.testing.assert_array_equal(data, before)


def test_average_reference_dtypes():
    extremes = np.array([[32767, -32768], [-32768, 32767], [32767, 32767]], np.int16)
    np.testing.assert_allclose(common_average_reference(extremes), extremes - extremes.mean(axis=0))
    assert common_average_reference(extremes.astype("f4")).dtype == np.float32


@pytest.mark.parametrize(
    ("shape", "exclude", "message"),
    [
        ((9,), (), "at least 2 channels"),
        ((3, 9), [0, 1], "leaves 1 of 3"),
        ((3, 9), [3], "index 3"),
        ((3, 9), ["Cz"], "channel indices"),
        ((9000, 8), (), "transposed"),
    ],
)
def test_average_reference_refusals(shape, exclude, message):
    with pytest.raises((ValueError, TypeError), match=message):
        common_average_reference(np.zeros(shape), exclude=exclude)


@pytest.mark.parametrize("cap", [CAP[:15], [f"A{n}" for n in range(1, 16)]])
def test_only_good_channels_of_one_kind_are_averaged(cap, rng):
    names = [*cap, "EXG1", "VEOG", "Status", "MEG 0111", "LFP_L_0", "LFP_L_1"]
    types = ["eeg"] * 18 + ["mag", "dbs", "dbs"]
    data = rng.standard_normal((21, 50))
    expected = data.copy()
    expected[:15] -= data[1:15].mean(axis=0)
    expected[19:] -= data[19:].mean(axis=0)
    referenced = common_average_reference(data, names=names, types=types, exclude=cap[0])
    np.testing.assert_allclose(referenced, expected)
    np.testing.assert_array_equal(referenced[15:19], data[15:19])


def test_kinds_that_cannot_be_averaged():
    with pytest.raises(ValueError, match="the channels are all mag, eog"):
        common_average_reference(np.eye(3), types=["mag", "mag", "eog"])
    with pytest.warns(finn.FinnWarning, match="only one lfp channel"):
        referenced = common_average_reference(np.eye(3), names=["C3", "C4", "LFP"])
    assert referenced[2].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda data, names: common_average_reference(data, names=names),
        lambda data, names: rereference(data, names, 0),
        surface_laplacian,
        bipolar,
    ],
)
@pytest.mark.parametrize("others", [["ECG", "Photic"], ["Cz", "Pz"]])
def test_a_bipolar_montage_is_refused(call, others):
    with pytest.raises(ValueError, match=r"A bipolar montage \(Fp1-F7, "):
        call(np.eye(8), BANANA + others)


def test_references_that_do_not_cancel_are_refused():
    names = ["C3-M2", "C4-M1", "O1-M2"]
    with pytest.raises(ValueError, match="different references"):
        common_average_reference(np.eye(3), names=names)
    with pytest.raises(ValueError, match="different references"):
        rereference(np.eye(3), names, "C3")
    with pytest.raises(ValueError, match="different references"):
        bipolar(np.eye(3), names, pairs=[("C3", "C4")])
    assert bipolar(np.eye(3), names, pairs=[("C3", "O1")]).names == ["C3-O1"]


@pytest.mark.parametrize("link", ["M1-M2", "M2-M1"])
def test_a_channel_between_two_references_joins_them(link, rng):
    true = dict(
        zip(["C3", "O1", "C4", "O2", "M1", "M2"], rng.standard_normal((6, 50)), strict=True)
    )
    names = ["C3-M2", "O1-M2", "C4-M1", "O2-M1", link]
    data = [true[name[:2]] - true[name[3:]] for name in names]
    scalp = np.array([true[name[:2]] for name in names])
    np.testing.assert_allclose(common_average_reference(data, names=names), scalp - scalp.mean(0))
    linked = (true["M1"] + true["M2"]) / 2
    np.testing.assert_allclose(rereference(data, names, ["M1", "M2"]), scalp - linked)
    np.testing.assert_allclose(bipolar(data, names, pairs=[(0, 2)]).data[0], scalp[0] - scalp[2])
    with pytest.raises(ValueError, match="no good channel gives their difference"):
        common_average_reference(data, names=names, exclude=[link])


@pytest.mark.parametrize("suffix", ["", "-LE"])
@pytest.mark.parametrize("count", [3, 8])
def test_strangers_stay_out_of_the_average(suffix, count, rng):
    names = [name + suffix for name in CAP[:count]] + ["EEG A2-A1", "ECG", "Right AUX"]
    data = rng.standard_normal((len(names), 50))
    averaged = common_average_reference(data, names=names)
    np.testing.assert_allclose(averaged[:count], data[:count] - data[:count].mean(axis=0))
    np.testing.assert_array_equal(averaged[count:], data[count:])


@pytest.mark.parametrize(
    "names", [["LFP0-2", "LFP1-3", "LFP0-3"], ["STN_3-1", "STN_2-0"], ["LH1-3", "LH1-4", "LH2-5"]]
)
def test_bipolar_channels_are_not_paired_again(names):
    with pytest.raises(ValueError, match="cannot be paired again"):
        bipolar(np.eye(len(names), 9), names)


def test_the_wires_of_a_tetrode_are_no_derivations():
    assert len(bipolar(np.eye(4), [f"TT5-{wire}" for wire in (1, 2, 3, 4)]).names) == 3


@pytest.mark.parametrize(
    "line", ["Fpz AFz Fz FCz Cz CPz Pz POz Oz", "T7 C3 Cz C4 T8", "F7 F5 F3 F1 Fz F2 F4 F6 F8"]
)
@pytest.mark.filterwarnings("ignore:The Laplacian has too few")
def test_a_line_has_no_laplacian(line, rng):
    names = line.split()
    data = rng.standard_normal((len(names) + 2, 20))
    with pytest.raises(ValueError, match="on one line"):
        surface_laplacian(data[:-2], names)
    data[-2:, 5] = np.nan
    gaps = np.isnan(surface_laplacian(data, [*names, "P3", "P4"]))
    assert gaps[:, 5].all()
    assert gaps.sum() == len(data)


@pytest.mark.parametrize("max_memory", [None, 100_000])
@pytest.mark.parametrize(
    "step",
    [
        common_average_reference,
        lambda x, **options: surface_laplacian(x, CAP, head_radius=10, **options),
        lambda x, **options: restore_channels(x, CAP, ["C3"], **options),
        lambda x, **options: restore_channels(x, CAP, ["C3"], method="spline", **options),
    ],
)
def test_drifting_offsets_make_no_step_at_a_gap(step, max_memory, rng):
    quiet = rng.standard_normal((2, 35, 6000)) + 30 * np.sin(np.arange(6000) / 300)
    offsets = rng.uniform(-2e4, 2e4, (2, 35, 1)) * np.linspace(1, 1.02, 6000)
    gap = np.zeros(quiet.shape)
    gap[0, CAP.index("FC3"), 2048:3072] = gap[1, CAP.index("C1"), 4096:4352] = np.nan

    def error(data):
        return np.nanmax(abs(step(data + gap, max_memory=max_memory) - step(data)))

    assert error(quiet + offsets) < 1.5 * error(quiet)


@pytest.mark.parametrize("to", [["Cz"], ["M1", "M2"]])
def test_rereference_agrees_with_mne(to, rng):
    import mne

    names, types = ["Fz", "Cz", "T1", "M1", "M2", "VEOG", "STI"], ["eeg"] * 5 + ["eog", "stim"]
    data = rng.standard_normal((7, 50))
    raw = mne.io.RawArray(data.copy(), mne.create_info(names, 100, types), verbose="error")
    expected = raw.set_eeg_reference(to, verbose="error").get_data()
    np.testing.assert_allclose(rereference(data, names, to), expected, atol=1e-14)


def test_the_old_reference_may_be_half_of_the_new(rng):
    fz, cz, m1, m2 = rng.standard_normal((4, 50))
    linked = rereference([fz - m1, cz - m1, m2 - m1], ["Fz-M1", "Cz-M1", "M2-M1"], ["M1", "M2"])
    np.testing.assert_allclose(linked, np.array([fz, cz, m2]) - (m1 + m2) / 2)


def test_a_gap_in_the_reference_reaches_all_that_use_it():
    data = np.ones((4, 3))
    data[1, 1] = np.inf
    referenced = rereference(data, ["A7", "EXG1", "EXG2", "EXG3"], ["exg1", "exg2"])
    np.testing.assert_array_equal(referenced, [[0, np.nan, 0]] * 3 + [[1, 1, 1]])


@pytest.mark.parametrize(
    ("to", "message"),
    [
        ("Czz", "Did you mean 'Cz'"),
        ([], "names no channel"),
        ("average", "call common_average_reference"),
        ("Status", "records no voltage"),
        (None, "to must be"),
    ],
)
def test_rereference_refusals(to, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rereference(np.eye(3), ["Fz", "Cz", "Status"], to)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("LH10 LH9 LH11 RH1 RH2 RH4 RH5", "LH9-LH10 LH10-LH11 RH1-RH2 RH4-RH5"),
        ("RA1 RA'2 RA'1 RA2 RA3", "RA1-RA2 RA2-RA3 RA'1-RA'2"),
        ("LFP_RIGHT_0 LFP_RIGHT_1 LFP_LEFT_2", "LFP_RIGHT_0-LFP_RIGHT_1"),
        ("LFP_R_1_STN LFP_R_2_STN LFP_R_3_GPI", "LFP_R_1_STN-LFP_R_2_STN"),
        ("LH01-Ref LH02-Ref ECG1 ECG2 EXG1 EXG2 DC1 DC2", "LH01-LH02"),
        ("LH1-G2 LH2-G2 LH3-G2", "LH1-LH2 LH2-LH3"),
        ("A1 A2 A3 C1 C2", "A1-A2 A2-A3 C1-C2"),
        ("Fp1 Fp2 C3 C4 T1 T2 T3 LH1 LH2", "LH1-LH2"),
    ],
)
def test_bipolar_pairs_follow_each_lead(names, expected, rng):
    names = names.split()
    data = rng.standard_normal((2, len(names), 20))
    derived = bipolar(data, names)
    assert derived.names == expected.split()
    for row, (name, (a, b)) in enumerate(zip(derived.names, derived.pairs, strict=True)):
        assert name.split("-") == [names[a].split("-")[0], names[b].split("-")[0]]
        np.testing.assert_array_equal(derived.data[:, row], data[:, a] - data[:, b])


@given(st.lists(st.tuples(st.sampled_from(["L", "L'", "LH"]), st.integers(0, 12)), unique=True))
def test_bipolar_takes_all_successive_contacts_and_no_others(contacts):
    contacts = [*contacts, ("R", 1), ("R", 2)]
    derived = bipolar(np.eye(len(contacts)), [f"{lead}{n}" for lead, n in contacts])
    expected = [f"{lead}{n}-{lead}{n + 1}" for lead, n in contacts if (lead, n + 1) in contacts]
    assert sorted(derived.names) == sorted(expected)


@pytest.mark.parametrize(
    ("names", "pairs", "message"),
    [
        (["Fp1", "Fp2", "Cz"], None, "Pass pairs="),
        (["LH1", "LH01", "LH2"], None, "name the same contact"),
        (CAP[:3], ("F5", "F3"), "pairs must be a list such as"),
        (CAP[:3], [("F5", "f5")], "from itself"),
        (CAP[:3], [("F5", 3)], "index 3"),
    ],
)
def test_bipolar_refusals(names, pairs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bipolar(np.eye(3), names, pairs=pairs)


@pytest.mark.parametrize("method", ["neighbors", "spline"])
def test_channels_with_a_shared_reference_are_restored(method):
    restored = restore_channels(np.eye(35), [f"{n}-Oz" for n in CAP], ["F3"], method=method)
    np.testing.assert_array_equal(restored, restore_channels(np.eye(35), CAP, [1], method=method))


def test_a_grid_is_not_paired_without_a_word():
    with pytest.warns(finn.FinnWarning, match="need not be neighbours"):
        bipolar(np.eye(64), [f"G{n}" for n in range(1, 65)])


@pytest.mark.slow
def test_the_deep_brain_peak_is_in_the_bipolar_signals(shared_data):
    file = next((shared_data / "bids-dbs").rglob("*.vhdr"))
    recording = finn.io.read_recording(file, scale=1e-6)  # its header has the wrong unit
    derived = bipolar(recording.data, recording.names, types=recording.types)
    assert derived.pairs.tolist() == [[0, 1], [1, 2], [3, 4], [4, 5], [5, 6], [6, 7], [7, 8]]
    spectrum = finn.spectral.multitaper_spectrum(derived.data[:2], recording.fs, half_bandwidth=1)
    beta = (spectrum.freqs > 12) & (spectrum.freqs < 35)
    np.testing.assert_allclose(spectrum.freqs[beta][spectrum.power[:, beta].argmax(1)], 18, atol=1)


def mne_laplacian(data, names, montage):
    import mne

    raw = mne.io.RawArray(data.copy(), mne.create_info(names, 160, "eeg"), verbose="error")
    raw.set_montage(montage, verbose="error")
    # MNE's default sphere lies about the origin of the head's frame, not about the cap's centre.
    centre = mne.bem.fit_sphere_to_headshape(raw.info, verbose="error")[1]
    return mne.preprocessing.compute_current_source_density(raw, (*centre, 0.095)).get_data()


@pytest.mark.parametrize("montage", ["spherical_1005", "biosemi128"])
def test_the_laplacian_agrees_with_mne(montage, rng):
    names, positions = (list(read_montage(montage)), montage) if "bio" in montage else (CAP, None)
    data = rng.standard_normal((len(names), 20))
    expected = mne_laplacian(data, names, montage)
    ours = surface_laplacian(data, names, positions=positions)
    np.testing.assert_allclose(ours, expected, atol=1e-4 * np.abs(expected).max())


def test_the_laplacian_of_a_spherical_harmonic():
    """One of degree n is multiplied by n (n + 1) / radius²."""
    places = read_montage("biosemi128")
    x, y, z = np.array(list(places.values())).T
    harmonics = np.c_[x, x * y]
    density = surface_laplacian(harmonics + 7, list(places), positions=places, head_radius=0.5)
    np.testing.assert_allclose(density[z > 0.3], (harmonics * [8, 24])[z > 0.3], atol=0.12)


def test_the_laplacian_does_without_what_is_missing(rng):
    names, data = [*CAP, "VEOG"], rng.standard_normal((36, 30))
    whole, without = surface_laplacian(data, names), surface_laplacian(data[1:], names[1:])
    np.testing.assert_array_equal(whole[-1], data[-1])
    excluded = surface_laplacian(data, names, exclude=[names[0]])
    np.testing.assert_allclose(excluded, np.r_[np.full((1, 30), np.nan), without], rtol=1e-7)

    data[0, 10:20], data[3:35, 25] = np.nan, np.nan
    whole[:, 10:20], whole[:35, 25] = excluded[:, 10:20], np.nan
    np.testing.assert_allclose(surface_laplacian(data, names), whole, rtol=1e-7)
    data[0] = np.nan
    np.testing.assert_allclose(surface_laplacian(data, names)[:, :25], excluded[:, :25], rtol=1e-7)


def test_the_laplacian_needs_positions_and_enough_of_them():
    with pytest.warns(finn.FinnWarning, match="too few electrodes .*: 19"):
        surface_laplacian(np.eye(19), CAP[:19])
    with pytest.raises(ValueError, match=r"got 0\. Pass positions="):
        surface_laplacian(np.eye(64), [f"E{n}" for n in range(1, 65)])
    with pytest.raises(ValueError, match="needs 4 scalp channels"):
        surface_laplacian(np.eye(18), [f"{shaft}{n}" for shaft in "ACF" for n in range(1, 7)])
    places = standard_positions(CAP)
    renamed = surface_laplacian(np.eye(35), ["Spot", *CAP[1:]], positions=places)
    np.testing.assert_allclose(renamed, surface_laplacian(np.eye(35), CAP))
    places[0] = np.nan
    with pytest.warns(finn.FinnWarning, match="NaN at F5"):
        density = surface_laplacian(np.eye(35), CAP, positions=places)
    assert np.flatnonzero(np.isnan(density).any(axis=1)).tolist() == [0]


@pytest.mark.parametrize(
    "call",
    [
        lambda data, **options: common_average_reference(data, names=CAP, **options),
        lambda data, **options: rereference(data, CAP, "Cz", **options),
        lambda data, **options: bipolar(data, CAP, pairs=[(0, 1), (5, 1)], **options).data,
        lambda data, **options: surface_laplacian(data, CAP, **options),
        lambda data, **options: restore_channels(data, CAP, ["Cz"], method="spline", **options),
    ],
)
@pytest.mark.parametrize(("name", "max_memory"), [("out.npy", 2**16), ("out.zarr", 2**19)])
def test_blocks_of_samples_or_of_epochs_give_the_same(call, name, max_memory, rng, tmp_path):
    data = rng.standard_normal((2, 3, 35, 130))
    data[1, 2, 1, 30:90] = np.nan
    expected = np.array([[call(epoch) for epoch in block] for block in data])
    stored = call(data, out=tmp_path / name, max_memory=max_memory)
    np.testing.assert_allclose(stored[...], expected, atol=1e-12 * np.nanmax(expected))


def test_mne_epochs_bring_their_names_types_and_bad_channels(rng):
    import mne

    names, types = [*CAP, "X1"], ["eeg"] * len(CAP) + ["eog"]
    data = rng.standard_normal((3, len(names), 40))
    epochs = mne.EpochsArray(data.copy(), mne.create_info(names, 100, types), verbose="error")
    epochs.info["bads"] = ["C3"]
    given = {"names": names, "types": types}
    for found, expected in [
        (common_average_reference(epochs), common_average_reference(data, exclude=["C3"], **given)),
        (surface_laplacian(epochs), surface_laplacian(data, exclude=["C3"], **given)),
        (rereference(epochs, None, "Cz"), rereference(data, to="Cz", **given)),
        (bipolar(epochs, pairs=[("F3", "Fz")]).data, data[:, [1]] - data[:, [3]]),
        (restore_channels(epochs, None, ["C3"]), restore_channels(data, names, ["C3"])),
    ]:
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(epochs.get_data(), data)


def test_the_labels_of_frames_and_series_are_used(rng):
    import pandas as pd

    names = ["Fz", "C3", "Cz", "C4", "X"]
    frame = pd.DataFrame(data := rng.standard_normal((5, 30)), names)
    types = pd.Series(["eeg"] * 4 + ["ecg"], names).sort_index()
    is_bad = pd.Series([True, False, False, False, False], names).sort_index()
    averaged = common_average_reference(frame, exclude=is_bad, types=types)
    np.testing.assert_allclose(averaged, [*(data[:4] - data[1:4].mean(axis=0)), data[4]])
    with pytest.raises(ValueError, match="own labels"):
        rereference(frame.sort_index(), names, "Cz")


def test_a_long_gap_in_epochs_keeps_the_offsets_as_it_does_in_each_alone(rng):
    data = rng.standard_normal((3, 6, 4000)) + 1000 * rng.standard_normal((3, 6, 1))
    data[:, 2, 1000:2500] = np.nan
    together = common_average_reference(data)
    np.testing.assert_allclose(together, [*map(common_average_reference, data)], atol=1e-9)
    assert np.ptp(together[:, 0], axis=-1).max() < 10
