import numpy as np
import pytest

from finn import FinnWarning
from finn.artifacts import find_bad_channels, mark_dropouts
from finn.core.dropouts import live_span
from finn.electrodes.positions import tidy_names
from finn.filters import lowpass
from finn.io import read_recording
from finn.simulate import pink_noise


@pytest.mark.parametrize("fs", [100, 160, 1000])
@pytest.mark.parametrize(("scale", "dtype"), [(1, "f8"), (1e-15, "f4")])
def test_finds_each_fault_with_its_reason(rng, fs, scale, dtype):
    data = pink_noise((24, 20 * fs), rng=rng) + 50
    data[2] += 3 * rng.standard_normal(20 * fs)
    data[5] *= 0.05
    data[9], data[11] = 7.3, np.nan
    data[0, : 3 * fs] = np.nan
    found = find_bad_channels((data * scale).astype(dtype), fs, max_missing=0.25)
    assert {channel: why[0].split(" at ")[0] for channel, why in found.reasons.items()} == {
        2: "high power",
        5: "low power",
        9: "flat",
        11: "no data",
    }
    assert found.bad.tolist() == [2, 5, 9, 11]
    assert len(found.good) == 20
    assert np.abs(found.scores[found.good]).max() < 3 < found.scores[2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*channels are bad")
@pytest.mark.parametrize("n_channels", [8, 64])
def test_under_one_per_cent_of_clean_channels_are_flagged(rng, n_channels):
    flagged = 0
    for _ in range(2560 // n_channels):
        gains = rng.lognormal(0, 0.4, (n_channels, 1))
        flagged += len(find_bad_channels(gains * pink_noise((n_channels, 2000), rng=rng), 500).bad)
    assert flagged < 0.01 * 2560


def test_the_plain_z_score_misses_what_the_default_finds(rng):
    data = rng.standard_normal((10, 20_000))
    data[[1, 2]] *= 20
    assert find_bad_channels(data, 250).bad.tolist() == [1, 2]
    plain = find_bad_channels(data, 250, robust=False)
    power = data.var(axis=1)
    np.testing.assert_allclose(plain.scores, (power - power.mean()) / power.std(), atol=0.1)
    assert not plain.bad.size


def test_mains_hum_and_a_lower_low_pass_are_no_faults(rng):
    data = pink_noise((16, 20_000), rng=rng)
    for channel, mains in enumerate([50, 60, 100, 120, 150]):
        data[channel] += 5 * np.sin(2 * np.pi * mains * np.arange(20_000) / 500)
    data[8] = lowpass(data[8], 500, 40)
    assert not find_bad_channels(data, 500).bad.size


@pytest.mark.parametrize("subject", ["S001", "S003", "S079"])
@pytest.mark.parametrize("run", ["R01", "R02"])
def test_low_passed_occipital_channels_of_real_data_are_good(shared_data, subject, run):
    recording = read_recording(shared_data / "eegmmidb" / f"{subject}{run}.edf")
    found = find_bad_channels(recording.data, recording.fs)
    assert {"O1", "Oz", "O2"} <= set(np.array(tidy_names(recording.names))[found.good])


@pytest.mark.parametrize("robust", [True, False])
def test_power_is_a_density_and_the_limits_are_the_threshold(rng, robust):
    gains = rng.lognormal(0, 0.2, (40, 1))
    gains[3] = 5
    found = find_bad_channels(gains * rng.standard_normal((40, 50_000)), 250, robust=robust)
    np.testing.assert_allclose(found.power, 2 * gains**2 / 250, rtol=0.1)
    scale = np.log if robust else np.asarray
    power, (_, upper) = scale(found.power[:, 0]), found.limits[0, 0]
    centre = np.median(power) if robust else power.mean()
    assert found.scores[3] == pytest.approx(3 * (power[3] - centre) / (scale(upper) - centre))


def test_many_bad_channels_warn_by_name(rng):
    data = rng.standard_normal((8, 2000))
    data[:2] = 0
    with pytest.warns(FinnWarning, match=r"2 of 8 channels are bad \(a, b\)"):
        find_bad_channels(data, 250, names=list("abcdefgh"))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((2, 8, 900), {}, r"shape \(channels, samples\)"),
        ((900, 8), {}, "transposed"),
        ((8, 20), {}, "too few to judge"),
        ((8, 900), {"bands": [(70.1, 70.2)]}, "at least 0.5 Hz wide"),
        ((8, 900), {"types": ["eeg"]}, "types has 1 entries"),
        ((8, 900), {"max_missing": 5}, "between 0 and 1"),
        ((8, 900), {"bands": [(100, 140)]}, "Nyquist"),
        ((8, 900), {"bands": []}, "bands is empty"),
        ((8, 900), {"names": ["Cz"]}, "1 entries"),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(ValueError, match=message):
        find_bad_channels(np.zeros(shape), 250, **options)


def test_padding_is_trimmed_and_dropouts_become_gaps(rng):
    data = rng.standard_normal((3, 1000))
    assert live_span(data, 100) == slice(0, 1000)
    data[:, :20], data[:, 900:], data[0, 300:400], data[1, 500:510], data[2] = 0, 0, 1, 1, 0
    span = live_span(data, 100)
    assert (span.start, span.stop) == (20, 900)
    data[:, span] = mark_dropouts(data[:, span], 100)
    assert np.argwhere(np.isnan(data)).tolist() == [[0, sample] for sample in range(300, 400)]


class Counted:
    """An array on disk, which counts the values that are read."""

    def __init__(self, data):
        self._data, self.shape, self.dtype, self.n_read = data, data.shape, data.dtype, 0

    def __getitem__(self, index):
        self.n_read += self._data[index].size
        return self._data[index]


@pytest.mark.parametrize(("start", "stop"), [(0, 200_000), (4096, 195_000), (9000, 196_609)])
def test_only_the_ends_are_read_to_find_the_padding(start, stop, rng):
    data = np.zeros((64, 200_000), np.float32)
    data[5, start:stop] = rng.standard_normal(stop - start)
    lazy = Counted(data)
    assert live_span(lazy, 100) == slice(start, stop)
    assert lazy.n_read < 0.15 * data.size


@pytest.mark.parametrize("known", [["e2", "E9"], [9, 2], ("E2", 9), np.isin(range(32), [2, 9])])
def test_channels_marked_in_the_file_are_bad_and_sway_no_other(make_eeg, known):
    data, names = make_eeg(), [f"E{channel}" for channel in range(32)]
    data[2] *= 30
    data[9] = data[10]
    found = find_bad_channels(data, 250, names=names, known=known)
    assert found.reasons == {2: ("marked in the file",), 9: ("marked in the file",)}
    without = find_bad_channels(np.delete(data, [2, 9], axis=0), 250)
    np.testing.assert_allclose(found.scores[found.good], without.scores)


def test_a_reference_is_excused_only_for_being_flat(make_eeg):
    data = make_eeg()
    data[[3, 4]], data[5] = 0, 30 * data[5]
    assert find_bad_channels(data, 250, reference=3).bad.tolist() == [4, 5]
    assert find_bad_channels(data, 250, reference=5).bad.tolist() == [3, 4, 5]


@pytest.mark.parametrize(("keep", "bad"), [(False, [1, 2, 3]), (True, [2, 3]), ("E2", [1, 3])])
def test_one_channel_of_a_bridge_can_be_kept(make_eeg, keep, bad):
    data, names = make_eeg(), [f"E{channel}" for channel in range(32)]
    data[[2, 3]] = data[1]
    assert find_bad_channels(data, 250, names=names, keep_bridged=keep).bad.tolist() == bad


def test_bad_names_are_spelled_as_they_were_given(make_eeg):
    data, names = make_eeg(8), [f"Ch {number}." for number in range(8)]
    data[5] = 0
    assert find_bad_channels(data, 250, names=names).bad_names == ["Ch 5."]


@pytest.mark.parametrize("kind", ["seeg", "dbs", "lfp", "ecog"])
def test_amplitude_alone_makes_no_depth_contact_bad(kind, make_eeg, rng):
    data = make_eeg(20, 500)
    data[:4] *= np.c_[[10, 4, 0.25, 0.1]]
    assert find_bad_channels(data, 500).bad.tolist() == [0, 1, 2, 3]
    assert not find_bad_channels(data, 500, types=[kind] * 20).reasons
    data[6] += 2 * data[6].std() * rng.standard_normal(data.shape[1])
    data[9] = 0.02 * data[9].std() * rng.standard_normal(data.shape[1])
    found = find_bad_channels(data, 500, types=[kind] * 20)
    assert found.bad.tolist() == [6, 9]
    assert (found.power > found.limits[..., 1]).any(axis=1).nonzero()[0].tolist() == [6, 9]


@pytest.mark.parametrize(
    ("fs", "analysed"), [(250, [(62, 90)]), (1000, [(30, 150)]), (250, [(1, 45), (55, 110)])]
)
def test_an_effect_in_an_analysed_band_is_no_fault(fs, analysed, make_eeg, rng):
    data = make_eeg(16, fs)
    data[3] += np.sin(2 * np.pi * 75 * np.arange(data.shape[1]) / fs) * data[3].std()
    data[8] *= 30
    assert find_bad_channels(data, fs).bad.tolist() == [3, 8]
    assert find_bad_channels(data, fs, analysed=analysed).bad.tolist() == [8]


def test_bands_end_at_a_stated_lowpass(make_eeg):
    data = make_eeg()
    assert find_bad_channels(data, 250, lowpass=30).bands == ((21, 30),)
    assert find_bad_channels(data, 250, lowpass=80, bands=[(70, 90), (95, 99)]).bands == ((70, 80),)
    with pytest.raises(ValueError, match="beyond the recording's low-pass at 40 Hz"):
        find_bad_channels(data, 250, lowpass=40, bands=[(70, 90)])


@pytest.mark.parametrize(("fs", "cutoff"), [(250, 30), (1000, 45), (500, 100)])
def test_bands_end_at_a_lowpass_that_only_the_spectra_show(fs, cutoff, make_eeg):
    from finn.filters import lowpass

    data = lowpass(make_eeg(19, fs), fs, cutoff)
    data[8] *= 5
    found = find_bad_channels(data.round(2), fs)
    assert found.bad.tolist() == [8]
    assert 0.8 * cutoff < np.max(found.bands) < 1.15 * cutoff
