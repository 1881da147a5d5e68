import subprocess
import sys

import ghostipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import psd_array_multitaper
from scipy import signal, stats

from finn import FinnWarning
from finn.spectral import _multitaper, band_power, line_test, multitaper_spectrum, tapers


@given(n=st.integers(20, 400), detrend=st.sampled_from(["linear", "constant", "off"]))
def test_equals_the_mean_of_scipys_tapered_periodograms(n, detrend):
    data = np.random.default_rng(n).standard_normal((2, 3, n)) + np.linspace(2, 5, n)
    spectrum = multitaper_spectrum(data, 128, time_bandwidth=3, weighting="unity", detrend=detrend)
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
    assert band_power(data, 100, (0, 50), weighting="unity", detrend="off") == pytest.approx(
        weighted, rel=1e-12
    )


@pytest.mark.parametrize("fs", [160, 250, 1000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sine_has_half_its_squared_amplitude_in_any_unit(fs, dtype):
    tone = (3e-15 * np.sin(2 * np.pi * 10.3 * np.arange(10 * fs) / fs)).astype(dtype)
    assert band_power(tone, fs, (8, 13)) == pytest.approx(4.5e-30, rel=0.01, abs=0)
    power = band_power(tone, fs, (8, 13), weighting="unity")
    assert power.dtype == dtype
    assert power == pytest.approx(4.5e-30, rel=2e-3, abs=0)


@pytest.mark.parametrize("seconds", [1, 2.5, 10])
def test_bands_add_up_and_do_not_depend_on_the_length(rng, seconds):
    data = rng.standard_normal((round(4000 / seconds), 1, round(seconds * 100)))
    bands = {"theta": (4, 8), "alpha": (8, 12.7), "beta": (12.7, 30), "all": (4, 30)}
    *parts, whole = band_power(data, 100, bands).values()
    np.testing.assert_allclose(sum(parts), whole)
    np.testing.assert_allclose(parts[1], band_power(data, 100, bands["alpha"]))
    np.testing.assert_allclose(np.mean(parts, axis=(1, 2)) * 50, [4, 4.7, 17.3], rtol=0.03)


def test_a_spectrum_integrates_around_what_is_left_out(rng):
    spectrum = multitaper_spectrum(rng.standard_normal((2, 800)), 200, freq_range=(20, 70))
    found = spectrum.band_power((30, 65), without=[(58, 70), (49, 51), (48.1, 50), (2, 3)])
    np.testing.assert_allclose(
        found, spectrum.band_power((30, 48.1)) + spectrum.band_power((51, 58))
    )
    with pytest.raises(ValueError, match="only has 20 to 70 Hz"):
        spectrum.band_power((10, 30))


def sines(freq, seconds, fs):
    return np.sin(2 * np.pi * (freq * np.arange(seconds * fs) / fs + np.arange(12)[:, None] / 12))


@pytest.mark.parametrize("seconds", [1, 2, 10])
def test_a_rhythm_stays_in_its_band_in_short_epochs(seconds):
    powers = band_power(sines(10.4, seconds, 256), 256, {"a": (8, 13), "t": (4, 8), "b": (13, 30)})
    np.testing.assert_allclose([each.mean() for each in powers.values()], [0.5, 0, 0], atol=0.01)


@pytest.mark.parametrize("seconds", [1, 2, 4, 10])
@pytest.mark.parametrize("fs", [250, 2000])
def test_neither_hum_nor_a_steep_spectrum_leaks(rng, seconds, fs):
    noise = rng.standard_normal((12, 40 * fs))
    freqs = np.maximum(np.fft.rfftfreq(40 * fs, 1 / fs), 0.25)
    steep = np.fft.irfft(np.fft.rfft(noise) * freqs**-1.5).reshape(-1, seconds * fs)
    true = 2 / fs * (60.0**-2 - 100.0**-2) / 2
    assert band_power(steep, fs, (60, 100)).mean() == pytest.approx(true, rel=0.08)
    eeg = noise[:, : seconds * fs] * (fs / 250) ** 0.5
    with_hum = band_power(eeg + 100 * sines(60.1, seconds, fs), fs, (30, 48)).mean()
    assert with_hum == pytest.approx(18 / 125, rel=0.15)


def test_band_power_skips_gaps(rng):
    data = 0.1 * rng.standard_normal((5, 6000)) + sines(10, 60, 100)[:5]
    data[0, rng.integers(0, 6000, 25)], data[1], data[2, ::50] = np.nan, 0.1, np.inf
    data[3, :3000] *= 2
    data[3, 3000:5000] = np.nan
    power = band_power(data, 100, {"alpha": (8, 13), "beta": (13, 30)})
    np.testing.assert_allclose(power["alpha"], [0.5, 0, np.nan, 1.625, 0.5], rtol=0.02)
    assert power["beta"][0] == pytest.approx(0.01 * 17 / 50, rel=0.15)
    assert power["alpha"][4] == pytest.approx(band_power(data[4], 100, (8, 13)))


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


@pytest.mark.parametrize(
    ("band", "options", "message"),
    [
        ((8, 60), {}, "above the Nyquist"),
        ((13, 8), {}, "low <= high"),
        (8, {}, "pair"),
        ((8.2, 8.4), {}, "needs 10 s"),
        ((8, 30), {"time_bandwidth": 2, "half_bandwidth": 2}, "not both"),
        ((8, 30), {"half_bandwidth": 0.1}, "at least 1 Hz"),
        ((8, 13), {"time_bandwidth": 5}, "smoothing is 10 Hz wide"),
    ],
)
def test_refusals(band, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        band_power(np.zeros(100), 100, band, **options)


def test_prerau_reference_values(shared_data):
    """A window of the lab's spectrogram; 0 Hz and Nyquist do not depend on its padding."""
    sleep = np.loadtxt(shared_data / "sleep-prerau" / "segment_data.csv")
    power = multitaper_spectrum(sleep[100_000:100_500], 100, weighting="unity").power
    np.testing.assert_allclose(power[[0, -1]], [69.1131042167, 0.00128726559829], rtol=1e-9)


@pytest.mark.parametrize("weighting", ["unity", "eigen"])
@pytest.mark.parametrize(("n", "min_nfft"), [(200, 0), (201, 0), (200, 333), (201, 512)])
def test_parseval_with_weights_and_padding(rng, n, min_nfft, weighting):
    data, used = rng.standard_normal(n) + 2, tapers(n, 5)
    spectrum = multitaper_spectrum(
        data, 50, time_bandwidth=5, weighting=weighting, detrend="off", min_nfft=min_nfft
    )
    weights = used.concentrations if weighting == "eigen" else None
    expected = np.average(used.windows**2 @ data**2, weights=weights)
    assert spectrum.power.sum() * spectrum.freqs[1] == pytest.approx(expected, rel=1e-12)
    assert spectrum.freqs[1] == pytest.approx(50 / max(n, min_nfft))
    assert spectrum.half_bandwidth == pytest.approx(5 * 50 / n)


@pytest.mark.parametrize("n", [1000, 1001])
def test_agrees_with_mne_and_ghostipy(rng, n):
    data = rng.standard_normal(n) + 3
    options = {"half_bandwidth": 1.1, "min_concentration": 0.9}
    ours = multitaper_spectrum(
        data, 250, periodic=True, weighting="eigen", detrend="constant", **options
    )
    power, freqs = psd_array_multitaper(data, 250, bandwidth=2.2, normalization="full")
    np.testing.assert_allclose(ours.freqs, freqs)
    np.testing.assert_allclose(ours.power, power, rtol=1e-9)
    power, _ = ghostipy.mtm_spectrum(data, 1.1, fs=250, min_lambda=0.9)
    ours = multitaper_spectrum(data, 250, weighting="unity", detrend="off", **options)
    np.testing.assert_allclose(ours.power, power, rtol=1e-9)


def eigenspectra(data, fs):
    return np.abs(np.fft.rfft(tapers(len(data), 5).windows * data)[:, 1:-1]) ** 2 * 2 / fs


def test_adaptive_weights_settle_where_a_plain_iteration_does(rng):
    data = signal.lfilter([1], [1, -1.9, 0.95], rng.standard_normal(600))
    each, shares = eigenspectra(data, 100), tapers(600, 5).concentrations[:, None]
    leakage, power = (1 - shares) * np.mean(data**2) * 2 / 100, each[:2].mean(axis=0)
    for _ in range(2000):
        weights = shares * (power / (shares * power + leakage)) ** 2
        power = np.average(each, axis=0, weights=weights)
    for scale, dtype, tolerance in [(1, float, 1e-8), (1e-15, np.float32, 2e-3)]:
        scaled = (data * scale).astype(dtype)
        ours = multitaper_spectrum(scaled, 100, weighting="adaptive", detrend="off")
        np.testing.assert_allclose(ours.power[1:-1] / scale**2, power, rtol=tolerance)


def test_adaptive_weights_leak_less(rng):
    data = 1000 * np.sin(2 * np.pi * 10 * np.arange(1000) / 100) + rng.standard_normal(1000)
    unity, adaptive = (band_power(data, 100, (20, 45), weighting=w) for w in ("unity", "adaptive"))
    assert adaptive == pytest.approx(0.5, rel=0.4)
    assert unity > 5 * adaptive


def test_the_interval_is_the_jackknife_of_log_power(rng):
    data = rng.standard_normal(300)
    each = eigenspectra(data, 100)
    logs = np.log([np.delete(each, k, axis=0).mean(axis=0) for k in range(9)])
    factor = np.exp(stats.t.ppf(0.95, 8) * np.sqrt(8 * logs.var(axis=0)))
    spectrum = multitaper_spectrum(
        data, 100, time_bandwidth=5, weighting="unity", detrend="off", confidence=0.9
    )
    np.testing.assert_allclose(spectrum.upper[1:-1], each.mean(axis=0) * factor, rtol=1e-9)
    np.testing.assert_allclose(spectrum.lower[1:-1], each.mean(axis=0) / factor, rtol=1e-9)


@pytest.mark.parametrize("weighting", ["unity", "eigen", "adaptive"])
def test_intervals_cover_the_truth_and_keep_gaps_and_flat_signals_apart(rng, weighting):
    data = rng.standard_normal((200, 500))
    data[0, 9], data[1] = np.inf, 7.3
    result = multitaper_spectrum(
        data, 100, weighting=weighting, confidence=0.95, freq_range=(3, 47)
    )
    covered = (result.lower[2:] < 2 / 100) & (result.upper[2:] > 2 / 100)
    assert 0.92 < covered.mean() < 0.96
    for values in (result.power, result.lower, result.upper):
        assert np.isnan(values[0]).all()
        assert not values[1].any()


def test_the_line_test_holds_its_error_rate(rng):
    p = line_test(rng.standard_normal((300, 500)), 100, min_nfft=0, freq_range=(2, 48)).p
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.004)
    assert np.mean(p < 0.01) == pytest.approx(0.01, abs=0.002)


@pytest.mark.parametrize(("scale", "dtype"), [(1, float), (1e-15, np.float32)])
def test_the_line_test_finds_a_tone_between_bins(rng, scale, dtype):
    data = rng.standard_normal((3, 2000)) + 2 * np.sin(2 * np.pi * 23.05 * np.arange(2000) / 200)
    data[1, 0], data[2] = np.nan, 4
    lines = line_test((data * scale).astype(dtype), 200)
    best = np.nanargmax(lines.statistic[0])
    assert lines.freqs[best] == pytest.approx(23.05)
    assert lines.amplitude[0, best] / scale == pytest.approx(2, rel=0.05)
    assert lines.p[0, best] < 1e-12
    np.testing.assert_allclose(lines.p[0], stats.f.sf(lines.statistic[0], 2, 16), rtol=1e-4)
    assert np.isnan(lines.p[0, [0, -1]]).all()
    assert np.isnan(lines.p[1:]).all()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (multitaper_spectrum, {"weighting": "equal"}, "weighting must be one of"),
        (multitaper_spectrum, {"confidence": 95}, "such as 0.95"),
        (multitaper_spectrum, {"confidence": 0.9, "n_tapers": 1}, "at least 2 tapers"),
        (multitaper_spectrum, {"min_nfft": 10**13}, "smaller min_nfft"),
        (line_test, {"time_bandwidth": 1}, "at least 2 tapers"),
    ],
)
def test_refused_options(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros(100), 100, **options)


def test_single_precision_loses_no_digits_to_an_offset(rng):
    counts = rng.integers(-20, 20, 5000, np.int32)
    power = band_power(counts + 2**30, 500, (8, 13), precision="single")
    assert power == pytest.approx(band_power(counts, 500, (8, 13)), rel=1e-5)


def test_the_p_of_a_strong_line_is_not_zero(rng):
    tone = np.sin(2 * np.pi * 23 * np.arange(6000) / 500) + 1e-4 * rng.standard_normal(6000)
    assert 0 < np.nanmin(line_test(tone, 500, precision="single").p) < 1e-30


@pytest.mark.parametrize("estimate", [multitaper_spectrum, line_test])
def test_a_short_gap_that_spoils_everything_warns(rng, estimate):
    data = rng.standard_normal((4, 2, 1000))
    data[:3, :, 500] = np.nan
    estimate(data, 100)
    estimate(np.full(1000, np.nan), 100)
    for spoilt in (data[0, 0], data[:3]):
        with pytest.warns(FinnWarning, match=r"lacks only 0\.1% of them"):
            estimate(spoilt, 100)


@pytest.mark.parametrize("detrend", ["linear", "constant", "off"])
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@pytest.mark.slow
def test_the_compiled_loops_of_large_jobs_give_the_same(rng, monkeypatch, detrend, dtype, share):
    data = (rng.standard_normal((6, 301)) + np.linspace(0, 9, 301)).astype(dtype)
    data[1, 7], data[2, 0], data[3] = np.nan, np.inf, 1e6 / 3
    data[4] += 1e5 * (detrend != "off")
    options = {"detrend": detrend, "min_nfft": 400, "freq_range": (0, 30), "weighting": "eigen"}
    expected = multitaper_spectrum(data, 100, **options).power
    monkeypatch.setattr(_multitaper, "_WORTH_COMPILING", 0)
    np.testing.assert_allclose(multitaper_spectrum(data, 100, **options).power, expected, share)


def test_a_small_job_imports_neither_scipy_nor_numba():
    script = (
        "import sys, numpy, finn; finn.spectral.band_power(numpy.ones((64, 1600)), 160, (8, 13));"
        "print({'scipy', 'numba', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_adaptive_weights_do_not_depend_on_where_memory_is_free(rng):
    data, options = rng.standard_normal(200), {"weighting": "adaptive", "time_bandwidth": 5}
    expected, held = multitaper_spectrum(data, 100, **options).power, []
    for _ in range(400):
        held = [each for each in held if rng.random() < 0.9]
        held += [np.empty(size) for size in rng.integers(2, 32, 60)]
        np.testing.assert_array_equal(multitaper_spectrum(data, 100, **options).power, expected)
