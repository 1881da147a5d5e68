import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import signal

import finn
from finn.artifacts import find_blinks, fit_eye_artifacts, remove_eye_artifacts
from finn.simulate import pink_noise

FS = 100
CAP = ["Fp1", "Fp2", "F7", "Fz", "F8", "C3", "Cz", "C4", "P3", "P4", "O1", "O2"]
BLINK = np.array([1, 1, 0.4, 0.45, 0.4, 0.12, 0.12, 0.12, 0.04, 0.04, 0.02, 0.02])
GLANCE = np.array([0.4, -0.4, 1, 0, -1, 0.2, 0, -0.2, 0.05, -0.05, 0, 0])
UNPLACED = [f"E{channel}" for channel in range(len(CAP))]


@functools.cache
def brain(seed=0, seconds=60):
    """Ten sources that reach every channel, bursts of alpha at the back, and sensor noise."""
    rng, n = np.random.default_rng(seed), seconds * FS
    waxing = np.abs(np.repeat(rng.standard_normal(seconds), FS))
    alpha = np.outer(np.linspace(0.5, 2, 12), waxing * np.sin(2 * np.pi * 9 * np.arange(n) / FS))
    mixed = 0.3 * rng.standard_normal((12, 8)) @ pink_noise((8, n), rng=rng)
    return alpha + mixed + 0.1 * pink_noise((12, n), rng=rng)


def blinks(seconds=60):
    """One every three seconds, with its peak at 1.5 s."""
    return np.tile(np.pad(20 * np.hanning(31), (135, 134)), seconds // 3)


def recording(seconds=60):
    return brain(seconds=seconds) + np.outer(BLINK, blinks(seconds))


def error(cleaned, truth=None):
    """What is left of the blinks, and lost of the brain, as a share of the blinks."""
    wrong = cleaned - (brain() if truth is None else truth)
    return np.nanstd(wrong, axis=1).max() / blinks().std()


def least_error(data, truth):
    """That of the best weighted sum of channels, which takes knowing the blinks."""
    centred, blink = data - data.mean(axis=1, keepdims=True), blinks() - blinks().mean()
    estimate = np.linalg.lstsq(centred.T, blink, rcond=1e-5)[0] @ centred
    return error(data - np.outer((data - truth) @ blink / (blink @ blink), estimate), truth)


@pytest.fixture(scope="module")
def cleaning():
    return remove_eye_artifacts(recording(), FS, CAP)


def test_blinks_go_and_the_brain_stays(cleaning):
    assert cleaning.removed.tolist() == [0]
    assert cleaning.scores[0] > 0.95
    assert error(cleaning.data) < 0.1
    np.testing.assert_allclose(cleaning.patterns[0] / cleaning.patterns[0, 0], BLINK, atol=0.03)
    np.testing.assert_allclose(cleaning.data.mean(axis=1), recording().mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(cleaning.filters @ cleaning.patterns.T, np.eye(12), atol=1e-9)


@pytest.mark.parametrize(("size", "channels"), [(3000, [0, 4, 8]), (300, [5, 10])])
def test_a_movement_on_few_channels_is_left_out_of_the_fit(size, channels, rng):
    data = recording()
    data[channels, 3000:3100] += size * np.hanning(100) * pink_noise((len(channels), 100), rng=rng)
    cleaned = fit_eye_artifacts(data, FS, CAP).apply(recording())
    assert error(cleaned) < 0.1


def test_glances_go_too(rng):
    gaze = np.repeat(rng.normal(0, 4, 30), 2 * FS)
    cleaning = remove_eye_artifacts(recording() + np.outer(GLANCE, gaze), FS, CAP)
    assert len(cleaning.removed) == 2
    assert error(cleaning.data) < 0.2


@pytest.mark.parametrize("options", [{"eog": "X"}, {"types": ["eeg"] * 12 + ["eog"]}])
def test_an_eog_channel_stands_in_for_positions_and_is_left_alone(options):
    data = np.vstack([recording(), -2 * blinks() + brain()[0]])
    cleaning = remove_eye_artifacts(data, FS, [*UNPLACED, "X"], **options)
    assert error(cleaning.data[:12]) < 0.1
    np.testing.assert_array_equal(cleaning.data[12], data[12])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("names", [CAP, ["EOG", *CAP[1:]], ["EOG", *UNPLACED[1:]]])
def test_data_without_eye_artifacts_loses_nothing(seed, names):
    data = brain(seed, seconds=30)
    cleaning = remove_eye_artifacts(data, FS, names)
    assert cleaning.removed.size == 0
    np.testing.assert_array_equal(cleaning.data, data)


def test_slow_bursts_at_the_vertex_are_not_eyes():
    vertex = np.array([0.5, 0.5, 0.3, 1, 0.3, 0.5, 0.8, 0.5, 0.2, 0.2, 0, 0])
    cleaning = fit_eye_artifacts(brain() + np.outer(vertex, blinks()), FS, CAP)
    assert (cleaning.removed.size, cleaning.scores[0] > 0.4) == (0, True)


def test_bursts_under_the_reference_are_not_eyes_but_blinks_there_are():
    bursts = np.roll(blinks(), 100) / 14
    data = recording() + np.outer(1 + 1.2 * (np.array(CAP) == "F8"), bursts)
    eyes = fit_eye_artifacts(data, FS, CAP)
    common = np.abs(np.corrcoef(eyes.filters @ data, bursts)[-1, :-1]).argmax()
    assert eyes.scores[common] > 0.4
    assert eyes.removed.tolist() == [0]
    data = recording() - recording()[0]
    assert error(remove_eye_artifacts(data, FS, CAP).data, brain() - brain()[0]) < 0.15


def test_rank_deficient_data():
    def degraded(data):
        data = data.copy()
        data[6] = (data[5] + data[7]) / 2
        return (data - data.mean(axis=0)).astype(np.float32)

    cleaning = remove_eye_artifacts(degraded(recording()), FS, CAP)
    assert (len(cleaning.patterns), cleaning.data.dtype) == (10, np.float32)
    truth = degraded(brain())
    assert error(cleaning.data, truth) < 1.2 * least_error(degraded(recording()), truth)


def test_gaps_stay_in_place_and_the_other_channels_are_still_cleaned():
    offsets = 1000 * np.arange(12)[:, None]
    data = recording() + offsets
    data[:, 700:800] = data[0, 1300:1700] = data[3, 2000:] = data[5] = np.nan
    data[8, 50] = np.inf
    cleaned = remove_eye_artifacts(data, FS, CAP).data
    np.testing.assert_array_equal(np.isfinite(cleaned), np.isfinite(data))
    cleaned[8, 50], cleaned[5] = np.nan, brain()[5]
    whole = np.delete([recording(), brain()], [3, 5], axis=1)
    assert error(cleaned) < 1.2 * least_error(*whole)
    assert error(cleaned[1:2, 1300:1700], brain()[1:2, 1300:1700]) < 0.2


def test_excluded_channels_and_other_kinds_take_no_part(cleaning, rng):
    data = np.vstack([recording(), 1e4 * rng.standard_normal((3, 60 * FS))])
    wider = remove_eye_artifacts(data, FS, [*CAP, "Pz", "EMG", "Status"], exclude=["Pz"])
    np.testing.assert_allclose(wider.data[:12], cleaning.data, atol=1e-6)
    np.testing.assert_array_equal(wider.data[12:], data[12:])


def test_units_blocks_and_disk_do_not_matter(cleaning, tmp_path):
    data, unit = recording(), 2.0**-50
    np.save(tmp_path / "in.npy", data * unit)
    mapped = np.load(tmp_path / "in.npy", mmap_mode="r")
    again = remove_eye_artifacts(mapped, FS, CAP, rng=0, out=tmp_path / "a.npy", max_memory=1e5)
    np.testing.assert_allclose(again.data / unit, cleaning.data, atol=1e-9)
    assert finn.dry_run(remove_eye_artifacts, data, FS, CAP).shape == data.shape


@pytest.mark.slow
def test_a_long_recording_is_fitted_on_a_bounded_sample():
    class Night:
        shape, dtype, n_read, minute = (12, 8 * 3600 * FS), np.dtype(float), 0, recording()

        def __getitem__(self, index):
            times = np.arange(index[1].start, index[1].stop)
            self.n_read += len(times)
            return self.minute[index[0], times % (60 * FS)]

    night = Night()
    eyes = fit_eye_artifacts(night, FS, CAP)
    assert night.n_read == 600 * FS
    assert error(eyes.apply(recording())) < 0.1


def test_a_fit_can_be_stored_and_applied_to_epochs(tmp_path):
    eyes, data = fit_eye_artifacts(recording(), FS, CAP), recording()
    finn.io.save(eyes, tmp_path / "eyes")
    for copy in (finn.io.load(tmp_path / "eyes"), pickle.loads(pickle.dumps(eyes))):
        epochs = copy.apply(finn.basic.segment(data, FS, 2))
        np.testing.assert_allclose(np.concatenate(epochs, axis=1), eyes.apply(data), atol=1e-12)
    with pytest.raises(ValueError, match="the 12 channels of the fit"):
        eyes.apply(data[1:])


@pytest.mark.slow
@settings(max_examples=20)
@given(cut=st.integers(0, 300), share=st.floats(0, 1))
def test_each_sample_is_cleaned_by_itself(cleaning, cut, share):
    block = recording()[:, :300]
    block[np.random.default_rng(cut).random(block.shape) < share**4] = np.nan
    parts = [cleaning.apply(part) for part in np.hsplit(block, [cut])]
    np.testing.assert_allclose(np.hstack(parts), cleaning.apply(block), atol=1e-9)
    np.testing.assert_array_equal(np.isnan(np.hstack(parts)), np.isnan(block))


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        (recording()[:7], CAP[:7], "takes 8 good EEG or MEG channels, but there are 7"),
        (recording()[:, :1900], CAP, "takes 20 s .* there are 19 s"),
        (recording()[[0, 1, 2] * 4], CAP, "5 independent signals, but the 12 channels hold 3"),
        (np.ones((12, 3000)), CAP, "neither flat nor full of gaps"),
        (recording(), UNPLACED, "No channel shows the eyes"),
        (recording()[None], CAP, r"shape \(channels, samples\)"),
    ],
)
def test_refusals(data, names, message):
    with pytest.raises(ValueError, match=message):
        remove_eye_artifacts(data, FS, names)


@pytest.mark.slow
@pytest.mark.parametrize("subject", [1, 3, 4])
def test_real_blinks_fall_and_alpha_stays(shared_data, subject):
    real = finn.io.read_recording(shared_data / f"eegmmidb-motor/S00{subject}R03.edf")
    names = [name.strip(".") for name in real.names]
    both = np.stack([real.data, remove_eye_artifacts(real.data, real.fs, real.names).data])
    forehead = finn.filters.butterworth(both[:, names.index("Fpz")], real.fs, 1, 10)
    peaks = signal.find_peaks(forehead[0], height=150e-6, distance=60)[0]
    before, after = forehead[:, peaks].mean(axis=1)
    assert abs(after) < 0.15 * before
    freqs, power = signal.welch(both[:, np.isin(names, ["O1", "Oz", "O2"])], real.fs, nperseg=320)
    alpha = 10 * np.log10(power[..., (freqs >= 8) & (freqs <= 13)].sum(axis=-1))
    assert np.abs(alpha[1] - alpha[0]).max() < 0.3
    assert len(find_blinks(real.data, real.fs, real.names)) == pytest.approx(len(peaks), rel=0.2)


@pytest.mark.parametrize("unit", [1, -1e-13])
@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (range(12), CAP),
        ([0], ["EEG Fpz-Cz"]),
        ([11, 0], ["EOG 1", "EOG 2"]),
        ([3, 6], ["Fz", "Cz"]),
    ],
)
def test_blinks_are_found_in_whatever_shows_them(rows, names, unit):
    data = brain() + 3 * np.outer(BLINK, blinks())
    found = find_blinks(unit * (data[list(rows)] + 500), FS, names)
    np.testing.assert_allclose(found["peak_time"], np.arange(1.5, 60, 3), atol=0.03)
    assert found["duration"].between(0.1, 0.2).all()


def test_blinks_are_found_beside_dead_channels_and_gaps():
    data = np.vstack([recording(), np.zeros(60 * FS)])
    data[0] = data[:, :300] = np.nan
    assert len(find_blinks(data, FS, [*CAP, "VEOG"])) == 19


def test_noise_has_no_blinks_and_some_channels_cannot_tell():
    assert len(find_blinks(pink_noise((12, 1200 * FS), rng=0), FS, CAP)) == 0
    assert find_blinks(recording(), FS, ["HEOG", *UNPLACED[1:]]) is None
    assert find_blinks(np.zeros((12, 500)), FS, CAP) is None


def test_the_plot_has_a_map_for_each_removed_component(cleaning):
    def panels(**changes):
        ax = Figure().subplots()
        assert finn.visualization.plot_eye_components(replace(cleaning, **changes), ax=ax) is ax
        return ax.child_axes

    (blink,) = panels()
    field = blink.images[0].get_array()
    assert field[-len(field) // 4, len(field) // 2] > 0.5 > field[len(field) // 4, len(field) // 2]
    assert len(panels(removed=np.arange(5))) == 5
    assert panels(removed=np.arange(0)) == []
    assert len(panels(names=tuple(UNPLACED))[0].patches) == 12
