import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from finn import simulate, spikes
from finn.spectral import _bands, find_ripples, find_slow_oscillations, find_spindles

COLUMNS = ["channel", "onset", "duration", "peak_time", "amplitude", "freq"]


def add_packets(data, fs, times, freqs, widths, sizes):
    for time, freq, width, size in np.broadcast(times, freqs, widths, sizes):
        at = np.arange(round((time - 5 * width) * fs), round((time + 5 * width) * fs))
        lags = at / fs - time
        data[at] += size * np.exp(-0.5 * (lags / width) ** 2) * np.cos(2 * np.pi * freq * lags)
    return data


def hippocampus(fs=1500, seconds=120, seed=0):
    """Ripples on their sharp waves, once a second."""
    rng = np.random.default_rng(seed)
    times = np.arange(1, seconds - 1) + rng.uniform(-0.1, 0.1, seconds - 2)
    freqs = rng.uniform(160, 240, len(times))
    data = 1e-4 * simulate.pink_noise(seconds * fs, rng=rng)
    widths, sizes = rng.uniform([0.01, 1.5e-4], [0.02, 2.5e-4], (len(times), 2)).T
    add_packets(data, fs, times, freqs, widths, sizes)
    return add_packets(data, fs, times, 0, 0.02, -3e-4), times, freqs


def night(fs=100, seconds=600, seed=0):
    """A slow oscillation every 15 s, with a spindle on the crest that follows its trough."""
    troughs = np.arange(20.0, seconds - 19, 15)
    data = 1e-5 * simulate.pink_noise(seconds * fs, exponent=1.5, rng=seed)
    add_packets(data, fs, troughs, 0.8, 0.6, -8e-5)
    return add_packets(data, fs, troughs + 0.625, 13.5, 0.3, 3e-5), troughs


def distances(times, events):
    return np.abs(times[:, None] - events["peak_time"].to_numpy()).min(axis=1)


SHAPES = {
    "impulse": lambda t: 1.0 * (t == 0),
    "spike": lambda t: -np.exp(-0.5 * (t / 0.001) ** 2),
    "biphasic": lambda t: t / 0.001 * np.exp(-0.5 * (t / 0.001) ** 2),
    "pop": lambda t: (t >= 0) * np.exp(-np.abs(t) / 0.03),
    "doublet": lambda t: np.exp(-0.5 * ((np.abs(t - 0.0025) - 0.0025) / 0.0005) ** 2),
    "box": lambda t: 1.0 * (np.abs(t) < 0.004),
}


@pytest.mark.parametrize("fs", [1000, 2500])
@pytest.mark.parametrize("shape", SHAPES)
def test_ripples_are_found_and_sharp_artifacts_are_not(shape, fs):
    data, times, freqs = hippocampus(fs)
    lags = np.arange(-fs // 4, fs // 4)
    artifacts = np.arange(1, 119) + 0.5
    for time, size in zip(artifacts, np.geomspace(5e-4, 1e-2, len(artifacts)), strict=True):
        data[round(time * fs) + lags] += size * SHAPES[shape](lags / fs)
    found = find_ripples(data, fs)
    assert list(found) == COLUMNS
    assert np.mean(distances(times, found) < 0.02) >= 0.9
    assert np.mean(distances(artifacts, found) < 0.05) < 0.05
    nearest = np.abs(times[:, None] - found["peak_time"].to_numpy()).argmin(axis=0)
    assert np.median(np.abs(found["freq"] - freqs[nearest])) < 3


@pytest.mark.parametrize("size", [1e-4, 5e-4])
def test_chewing_gives_no_ripples(size, rng):
    (data, times, _), t = hippocampus(), np.arange(180_000) / 1500
    threshold = find_ripples(data, 1500).attrs["threshold"]
    muscle = signal.sosfilt(
        signal.butter(2, [80, 500], "band", fs=1500, output="sos"), rng.normal(size=len(t))
    )
    data += size * muscle * (np.abs(t % 1 - 0.5) < 0.2) * np.maximum(np.sin(10 * np.pi * t), 0) ** 2
    # So much chewing raises the data's own threshold, which then misses weak ripples.
    for found in (find_ripples(data, 1500), find_ripples(data, 1500, threshold=threshold)):
        assert (np.abs(found["peak_time"] % 1 - 0.5) < 0.2).sum() <= 0.01 * 240  # of its bursts
    assert np.mean(distances(times, found) < 0.02) >= 0.9


@pytest.mark.slow
def test_ripples_are_those_of_ripple_detection():
    import ripple_detection as oracle

    data, _, _ = hippocampus()
    passed = oracle.filter_ripple_band(1e6 * data[:, None])
    times = np.arange(len(data)) / 1500
    theirs = oracle.Karlsson_ripple_detector(times, passed, np.zeros(len(data)), 1500)
    ours = find_ripples(data, 1500)
    ends = np.column_stack([ours["onset"], ours["onset"] + ours["duration"]])
    errors = np.abs(theirs[["start_time", "end_time"]].to_numpy()[:, None] - ends).max(-1).min(-1)
    assert abs(len(ours) - len(theirs)) <= 0.03 * len(theirs)
    assert np.median(errors) < 0.002


def test_a_ripple_has_the_closed_forms_of_a_gaussian_packet():
    data = add_packets(np.zeros(15_000), 1500, 5.0, 200, 0.02, 1.0)
    ((*_, peak, amplitude, freq),) = find_ripples(data, 1500).to_numpy()
    assert (peak, freq) == pytest.approx((5, 200), rel=0.003)
    assert amplitude == pytest.approx(0.02 / np.hypot(0.02, 0.004), rel=0.002)
    assert find_ripples(data, 1500, max_duration=0.05).empty
    assert find_ripples(data, 1500, threshold=0.9, min_duration=0.03).empty


@pytest.mark.parametrize("fs", [100, 256, 1000])
def test_planted_spindles_and_slow_oscillations_are_found_at_any_rate(fs):
    data, troughs = night(fs, 300)
    spindles, waves = find_spindles(data, fs), find_slow_oscillations(data, fs)
    assert list(spindles) == list(waves) == COLUMNS
    np.testing.assert_allclose(spindles["peak_time"], troughs + 0.625, atol=0.1)
    np.testing.assert_allclose(spindles[["freq", "amplitude"]].mean(), [13.5, 3e-5], rtol=0.02)
    np.testing.assert_allclose(waves["peak_time"], troughs, atol=0.05)
    coupling = spikes.phase_locking({0: spindles["peak_time"]}, data, fs, (0.3, 1.5))
    assert abs(coupling["phase"][0]) < 0.2 < 0.9 < coupling["ppc"][0]


def test_broadband_bursts_and_alpha_are_no_spindles(rng):
    data = 1e-5 * simulate.pink_noise(600_000, exponent=1.5, rng=0)
    for start in (starts := range(1000, 599_000, 2000)):
        data[start : start + 100] += rng.normal(0, 4e-5, 100)
        data[start + 500] += 5e-4
    add_packets(data, 100, np.arange(20, 5990, 20), 9.5, 0.4, 5e-5)
    found = find_spindles(data, 100)
    assert len(found) < 0.05 * len(starts)  # by chance, a burst of noise can be mostly sigma
    assert (found["peak_time"] % 20).between(10, 11).all()


@pytest.mark.parametrize(
    ("freq", "size", "is_found"),
    [(0.8, 60, True), (1.2, 45, True), (0.8, 35, False), (0.8, 170, False), (0.45, 60, False)],
)
def test_a_sine_is_slow_oscillations_only_within_the_limits(freq, size, is_found):
    data = -1e-6 * size * np.sin(2 * np.pi * freq * np.arange(20_000) / 200)
    found = find_slow_oscillations(data, 200).query("20.1 < onset < 80.1")
    assert len(found) == is_found * round(60 * freq)
    np.testing.assert_allclose(found["onset"] * freq, np.rint(found["onset"] * freq), atol=1e-3)
    np.testing.assert_allclose(found["freq"], freq, rtol=1e-3)
    np.testing.assert_allclose(found["amplitude"], 2e-6 * size, rtol=5e-3)


@pytest.mark.slow
def test_real_sleep_has_yasas_counts_stages_and_coupling(shared_data):
    """benchmarks/sleep_events.py compares the events themselves."""
    data = 1e-6 * np.loadtxt(shared_data / "sleep-prerau" / "segment_data.csv")
    onsets, stages = pd.read_csv(shared_data / "sleep-prerau" / "segment_stages.csv").to_numpy().T

    def in_n2_and_n3(events):
        stage = stages[np.searchsorted(onsets, events["peak_time"], "right") - 1]
        return events.assign(stage=stage)[stage <= 2]

    spindles, waves = (in_n2_and_n3(f(data, 100)) for f in (find_spindles, find_slow_oscillations))
    assert len(spindles) == pytest.approx(97, rel=0.3)
    assert len(waves) == pytest.approx(256, rel=0.1)
    # YASA has 4 of 97 in N3. finn keeps more of those that ride on a slow wave.
    assert (spindles["stage"] == 2).sum() / 47.5 > 3 * (spindles["stage"] == 1).sum() / 18.5
    assert (waves["stage"] == 1).mean() == pytest.approx(150 / 256, abs=0.03)
    np.testing.assert_allclose(spindles[["duration", "freq"]].mean(), [0.76, 13.7], atol=0.2)

    sigma = signal.sosfiltfilt(signal.butter(4, (12, 16), "band", fs=100, output="sos"), data)
    around = np.rint(100 * waves["peak_time"].to_numpy()[:, None]).astype(int) + np.arange(
        -100, 101
    )
    peaks = around[:, 0] + np.abs(signal.hilbert(sigma))[around].argmax(axis=1)
    coupling = spikes.phase_locking({0: peaks / 100}, data, 100, (0.3, 1.5))
    np.testing.assert_allclose(coupling.loc[0, ["phase", "plv"]].tolist(), [0.03, 0.58], atol=0.15)


SEARCHES = {
    "ripples": (find_ripples, 1500, lambda seed: hippocampus(seconds=40, seed=seed)[0]),
    "spindles": (find_spindles, 100, lambda seed: night(seed=seed)[0]),
    "slow oscillations": (find_slow_oscillations, 100, lambda seed: night(seed=seed)[0]),
}


@pytest.fixture(scope="module", params=SEARCHES)
def case(request):
    find, fs, make = SEARCHES[request.param]
    data = np.array([make(seed) for seed in range(2)])
    return find, fs, data, find(data, fs)


def test_blocks_threads_storage_and_offset_change_nothing(case, tmp_path, monkeypatch):
    find, fs, data, expected = case
    monkeypatch.setattr(_bands, "_SAMPLES_PER_BLOCK", 1)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        found = find(file.create_dataset("data", data=data + 0.1, chunks=(2, 999)), fs, workers=3)
    pd.testing.assert_frame_equal(found, expected, atol=0)
    np.testing.assert_allclose(found.attrs["threshold"], expected.attrs["threshold"])
    assert found.attrs["seconds"] == [data.shape[1] / fs] * 2
    assert find(data, fs, workers=1).equals(find(data, fs, workers=3))


def test_epochs_names_and_single_precision(case):
    find, fs, data, expected = case
    found = find(np.float32([data, data]), fs, names=["a", "b"])
    assert found["amplitude"].dtype == np.float32
    second = found[found["epoch"] == 1]
    assert second["channel"].tolist() == ["ab"[each] for each in expected["channel"]]
    np.testing.assert_allclose(second["onset"], expected["onset"], atol=0.03)


def test_a_gap_takes_only_the_event_that_it_cuts_and_its_own_time(case):
    find, fs, data, expected = case
    own = expected[expected["channel"] == 0]
    data = np.array([data[0], np.full(data.shape[1], 7.0), np.full(data.shape[1], np.nan)])
    data[0, round(own["peak_time"][10] * fs)] = np.nan
    found = find(data, fs)
    np.testing.assert_allclose(found["peak_time"], own["peak_time"].drop(10))
    assert 0 < data.shape[1] / fs - found.attrs["seconds"][0] < 5 * own["duration"].mean()
    assert found.attrs["seconds"][2] == 0
    assert find(data[1:], fs).dtypes.equals(expected.dtypes)


@pytest.mark.parametrize("case", ["ripples", "spindles"], indirect=True)
def test_the_unit_does_not_matter_and_a_threshold_can_be_shared(case):
    find, fs, data, expected = case
    tiny = find(np.float32(1e-15 * data), fs)
    np.testing.assert_allclose(tiny["peak_time"], expected["peak_time"])
    shared = np.array(expected.attrs["threshold"])
    assert find(data, fs, threshold=shared).equals(expected)
    assert find(data / 30, fs, threshold=shared).empty


@pytest.mark.parametrize(
    ("find", "options", "message"),
    [
        (find_ripples, {}, "above the Nyquist frequency"),
        (find_spindles, {"band": (30, 40)}, "below 30 Hz"),
        (find_spindles, {"min_duration": 3}, "min_duration and max_duration must ascend"),
        (find_spindles, {"threshold": [1, 2]}, "each of the 1 channels"),
        (find_slow_oscillations, {"data": np.zeros(200)}, "longer than the 2 s of data"),
        (find_slow_oscillations, {"data": 1e6 * night()[0]}, "must be in volts"),
        (find_slow_oscillations, {"trough": (-4e-5, -2e-4)}, "trough must ascend"),
    ],
)
def test_refusals(find, options, message):
    with pytest.raises(ValueError, match=message):
        find(**{"data": np.zeros(6000), "fs": 100, **options})
