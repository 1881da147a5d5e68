import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn import FinnWarning
from finn.spectral import band_power, multitaper_spectrum, tapers


@given(n=st.integers(20, 400), detrend=st.sampled_from(["linear", "constant", "off"]))
def test_equals_the_mean_of_scipys_tapered_periodograms(n, detrend):
    data = np.random.default_rng(n).standard_normal((2, 3, n)) + np.linspace(2, 5, n)
    spectrum = multitaper_spectrum(data, 128, time_bandwidth=3, detrend=detrend)
    each = [
        signal.periodogram(data, 128, window, detrend=detrend != "off" and detrend)
        for window in signal.windows.dpss(n, 3, 5)
    ]
    np.testing.assert_allclose(spectrum.freqs, each[0][0])
    np.testing.assert_allclose(spectrum.power, np.mean([p for _, p in each], axis=0), rtol=1e-9)


@pytest.mark.parametrize("n", [500, 501])
def test_parseval(rng, n):
    data = rng.standard_normal(n)
    weighted = (tapers(n, 5).windows ** 2 * data**2).sum(axis=1).mean()
    assert band_power(data, 100, (0, 50), detrend="off") == pytest.approx(weighted, rel=1e-12)


@pytest.mark.parametrize("fs", [160, 250, 1000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sine_has_half_its_squared_amplitude_in_any_unit(fs, dtype):
    tone = (3e-15 * np.sin(2 * np.pi * 10.3 * np.arange(10 * fs) / fs)).astype(dtype)
    power = band_power(tone, fs, (8, 13))
    assert power.dtype == dtype
    assert power == pytest.approx(4.5e-30, rel=2e-3, abs=0)


def test_both_band_edges_count(rng):
    data = rng.standard_normal(1600)
    spectrum = multitaper_spectrum(data, 160)
    assert band_power(data, 160, (8.1, 12.7)) == pytest.approx(spectrum.power[81:128].sum() / 10)


def test_gaps_and_flat_signals_affect_their_own_rows(rng):
    data = rng.standard_normal((3, 1000))
    data[0, 5], data[1] = np.nan, 0.1
    power = band_power(data, 100, (8, 13))
    np.testing.assert_allclose(power, [np.nan, 0, band_power(data[2], 100, (8, 13))], atol=0)


def test_workers_change_nothing(rng):
    data = rng.standard_normal((30, 20, 1000))
    one, two = (multitaper_spectrum(data, 100, workers=n).power for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(one[17, 3], multitaper_spectrum(data[17, 3], 100).power)


def test_half_bandwidth_sets_the_time_bandwidth(rng):
    data = rng.standard_normal(400)
    spectrum = multitaper_spectrum(data, 100, half_bandwidth=1)
    assert spectrum.half_bandwidth == 1
    expected = multitaper_spectrum(data, 100, time_bandwidth=4)
    np.testing.assert_array_equal(spectrum.power, expected.power)


def test_smoothing_wider_than_the_band_warns(rng):
    with pytest.warns(FinnWarning, match="smoothing is 10 Hz wide"):
        band_power(rng.standard_normal(100), 100, (8, 13))


@pytest.mark.parametrize(
    ("band", "options", "message"),
    [
        ((8, 60), {}, "above the Nyquist"),
        ((13, 8), {}, "low <= high"),
        (8, {}, "pair"),
        ((8.2, 8.4), {}, "No frequency bin"),
        ((8, 30), {"time_bandwidth": 2, "half_bandwidth": 2}, "not both"),
        ((8, 30), {"half_bandwidth": 0.1}, "at least 1 Hz"),
        ((8, 30), {"time_bandwidth": 60}, "at least 121 samples"),
    ],
)
def test_refusals(band, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        band_power(np.zeros(100), 100, band, **options)


def test_prerau_reference_values(shared_data):
    """A window of the lab's spectrogram; 0 Hz and Nyquist do not depend on its padding."""
    sleep = np.loadtxt(shared_data / "sleep-prerau" / "segment_data.csv")
    power = multitaper_spectrum(sleep[100_000:100_500], 100).power
    np.testing.assert_allclose(power[[0, -1]], [69.1131042167, 0.00128726559829], rtol=1e-9)
