import ghostipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import psd_array_multitaper

from finn.basic import segment
from finn.spectral import multitaper_spectrogram, multitaper_spectrum, tapers


@given(
    fs=st.sampled_from([100, 128, 173.61]),
    window=st.floats(0.2, 1.5),
    step=st.floats(0.02, 2),
    weighting=st.sampled_from(["unity", "eigen", "adaptive"]),
)
def test_each_column_is_the_spectrum_around_its_time(fs, window, step, weighting):
    data = np.random.default_rng(0).standard_normal((2, 700))
    result = multitaper_spectrogram(data, fs, window=window, step=step, weighting=weighting)
    n = round(window * fs)
    assert result.window == n / fs
    assert result.half_bandwidth == pytest.approx(5 / result.window)

    starts = result.times * fs - n / 2
    np.testing.assert_allclose(starts, starts.round(), atol=1e-9)
    np.testing.assert_allclose(starts, np.arange(len(starts)) * step * fs, rtol=0, atol=0.5001)
    assert len(starts) * step * fs > 700 - n + 0.499
    windows = np.stack([data[:, start : start + n] for start in starts.round().astype(int)])
    nfft = 2 ** int(np.ceil(np.log2(n)))
    expected = multitaper_spectrum(
        windows, fs, time_bandwidth=5, min_nfft=nfft, weighting=weighting
    )
    np.testing.assert_array_equal(result.freqs, expected.freqs)
    np.testing.assert_allclose(result.power, np.moveaxis(expected.power, 0, -1), rtol=1e-9)


@pytest.mark.parametrize("n", [200, 201])
def test_parseval(rng, n):
    data = rng.standard_normal(3 * n)
    result = multitaper_spectrogram(data, n, window=1, detrend="off", min_nfft=300)
    assert len(result.freqs) == 257
    expected = data.reshape(3, n) ** 2 @ (tapers(n, 5).windows ** 2).mean(axis=0)
    np.testing.assert_allclose(result.power.sum(axis=0) * result.freqs[1], expected, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"freq_range": (10, 40)}, {"min_nfft": 5000}])
def test_a_tone_is_at_its_frequency(options):
    result = multitaper_spectrogram(np.sin(2 * np.pi * 23 * np.arange(2500) / 250), 250, **options)
    np.testing.assert_allclose(
        result.freqs @ result.power / result.power.sum(axis=0), 23, atol=0.01
    )


@pytest.mark.parametrize("weighting", ["unity", "adaptive"])
def test_windows_with_a_gap_are_nan_and_flat_ones_zero(rng, weighting):
    data = rng.standard_normal(3000)
    data[700], data[2000:2700] = np.nan, 1234.567
    power = multitaper_spectrogram(data, 100, weighting=weighting).power
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(power).all(axis=0)), [3, 4, 5, 6, 7])
    np.testing.assert_array_equal(np.flatnonzero((power == 0).all(axis=0)), [20, 21, 22])
    assert (np.delete(power, [3, 4, 5, 6, 7, 20, 21, 22], axis=1) > 0).all()


def test_spelling_out_the_defaults_changes_nothing(rng):
    data = rng.standard_normal(1000)
    options = {"window": 5, "step": 1, "n_tapers": 9, "min_nfft": 0, "freq_range": (0, 50)}
    for smoothing in ({"time_bandwidth": 5}, {"half_bandwidth": 1}):
        spelled = multitaper_spectrogram(
            data, 100, weighting="unity", detrend="linear", **options, **smoothing
        )
        np.testing.assert_array_equal(spelled.power, multitaper_spectrogram(data, 100).power)


def test_agrees_with_mne_and_ghostipy(rng):
    data, options = rng.standard_normal(3000), {"window": 4, "weighting": "eigen"}
    power, freqs, times = ghostipy.mtm_spectrogram(
        data, 1.25, fs=128, nperseg=512, noverlap=384, min_lambda=0.9
    )
    ours = multitaper_spectrogram(data, 128, detrend="off", **options)
    np.testing.assert_allclose(ours.power, power, rtol=1e-9)
    np.testing.assert_allclose(ours.freqs, freqs)
    np.testing.assert_allclose(ours.times, times + 0.5 / 128)
    windows = segment(data, 128, 4, step=1)
    power, _ = psd_array_multitaper(windows, 128, bandwidth=2.5, normalization="full")
    ours = multitaper_spectrogram(data, 128, detrend="constant", periodic=True, **options)
    np.testing.assert_allclose(ours.power, power.T, rtol=1e-9)


@pytest.fixture(scope="module")
def sleep(shared_data):
    return np.loadtxt(shared_data / "sleep-prerau" / "segment_data.csv")


def test_prerau_reference_values(sleep):
    result = multitaper_spectrogram(sleep, 100)
    assert result.power.shape == (257, 5022)
    assert (result.times[1000], result.freqs[64]) == (1002.5, 12.5)
    expected = [69.1131042167, 98.4462951464, 12.3324581557, 0.00128726559829]
    np.testing.assert_allclose(result.power[[0, 5, 64, 256], 1000], expected, rtol=1e-9)


def test_deep_sleep_has_16_times_the_delta_power_of_rem(sleep, shared_data):
    table = shared_data / "sleep-prerau" / "segment_stages.csv"
    onsets, stages = np.loadtxt(table, delimiter=",", skiprows=1).T
    result = multitaper_spectrogram(
        sleep, 100, window=30, step=30, time_bandwidth=15, detrend="constant", freq_range=(0.5, 4)
    )
    first, last = (
        stages[np.searchsorted(onsets, result.times + t, "right") - 1] for t in (-15, 15)
    )
    delta = result.power.sum(axis=0)
    n3, rem = (np.median(delta[(first == stage) & (last == stage)]) for stage in (1, 4))
    assert n3 / rem == pytest.approx(16, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 11}, "data lasts 10 s"),
        ({"step": 0.001}, "at least one sample"),
        ({"freq_range": (0, 51)}, "above the Nyquist"),
        ({"detrend": True}, "detrend must be one of"),
        ({"window": 0.05}, "at least 11 samples"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        multitaper_spectrogram(np.zeros(1000), 100, **options)
