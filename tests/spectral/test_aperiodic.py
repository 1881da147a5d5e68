import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

from finn import filters, io
from finn.spectral import fit_aperiodic

FREQS = np.arange(1, 60.1, 0.25)


def spectrum(offset=1.0, exponent=1.5, knee=0.0, peaks=(), freqs=FREQS):
    bumps = sum(h * np.exp(-(((freqs - f) / (w / 2)) ** 2) / 2) for f, h, w in peaks)
    return 10 ** (offset + bumps) / (knee + freqs**exponent)


@given(offset=st.floats(-30, 10), exponent=st.floats(-1, 4).filter(lambda x: abs(x) > 0.01))
def test_a_power_law_is_found_exactly_and_has_no_peak(offset, exponent):
    fit = fit_aperiodic(FREQS, spectrum(offset, exponent))
    np.testing.assert_allclose(
        [fit.offset, fit.exponent, fit.knee, fit.r_squared], [offset, exponent, 0, 1], atol=1e-9
    )
    np.testing.assert_allclose(fit.aperiodic, fit.power)
    assert fit.peaks.empty
    assert np.isnan(fit.peak_frequency((1, 60)))


@pytest.mark.parametrize("freqs", [FREQS, np.geomspace(1, 60, 200)], ids=["even", "geometric"])
def test_peaks_are_found_above_the_law(freqs):
    peaks = [(10.1, 0.9, 2), (22, 0.4, 5)]
    fit = fit_aperiodic(freqs, spectrum(peaks=peaks, freqs=freqs), min_height=0.1)
    assert fit.exponent == pytest.approx(1.5, abs=0.01)
    np.testing.assert_allclose(fit.peaks["freq"], [10.1, 22], atol=0.02)
    # The method takes a little of each peak's flanks for the floor.
    np.testing.assert_allclose(fit.peaks[["height", "width"]], np.array(peaks)[:, 1:], rtol=0.05)


@pytest.mark.parametrize(("exponent", "bend"), [(2, 10), (4, 25), (1.2, 3), (2, 0)])
def test_a_knee_is_found(exponent, bend):
    fit = fit_aperiodic(FREQS, spectrum(-9, exponent, bend**exponent), knee=True)
    found = [fit.offset, fit.exponent, fit.knee ** (1 / fit.exponent)]
    np.testing.assert_allclose(found, [-9, exponent, bend], atol=1e-3)


def test_each_spectrum_has_its_own_peaks_and_undefined_ones_are_nan():
    power = np.tile(spectrum(), (2, 3, 1))
    power[0, 1] = spectrum(peaks=[(9, 0.4, 1), (12, 0.8, 1), (20, 1, 2)])
    power[1, 2] = spectrum(peaks=[(8.5, 0.5, 1)])
    power[0, 0, 40], power[1, 0], power[1, 1, -1] = np.nan, 0, np.nan
    fit = fit_aperiodic(FREQS, power, freq_range=(2, 40), min_height=0.1, names=["a", "b", "c"])
    for field in (fit.offset, fit.exponent, fit.knee, fit.r_squared):
        assert np.isnan(field).tolist() == [[True, False, False]] * 2
    assert fit.peaks["index"].tolist() == [1, 1, 1, 5]
    assert fit.peaks["channel"].tolist() == ["b", "b", "b", "c"]
    expected = [[np.nan, 12, np.nan], [np.nan, np.nan, 8.5]]
    np.testing.assert_allclose(fit.peak_frequency((8, 13)), expected, atol=0.02)


def test_workers_change_nothing_and_zero_hertz_is_left_out(rng):
    freqs = np.arange(80) / 2
    power = (rng.gamma(30, size=(70, 80)) / (1 + freqs)).astype(np.float32)
    alone, shared = (fit_aperiodic(freqs, power, max_peaks=2, workers=n) for n in (1, 3))
    assert alone.peaks.equals(shared.peaks)
    assert alone.peaks.groupby("index").size().max() == 2
    assert (alone.freqs[0], alone.exponent.dtype) == (0.5, np.float32)
    line = np.polyfit(np.log10(freqs[1:]), np.log10(power[:, 1:]).T, 1)
    np.testing.assert_allclose(fit_aperiodic(freqs, power, max_peaks=0).exponent, -line[0], 1e-5)


@pytest.mark.parametrize(
    ("freqs", "power", "options", "message"),
    [
        (FREQS, 10 * np.log10(spectrum()), {}, "not decibels"),
        (FREQS, spectrum()[:, None], {}, "must have shape"),
        (FREQS[::-1], spectrum(), {}, "ascend"),
        (FREQS, spectrum(), {"freq_range": (70, 90)}, "goes from 1 to 60 Hz"),
        (FREQS, spectrum(), {"max_peaks": -1}, "max_peaks"),
        (FREQS, spectrum(), {"peak_widths": (0, 3)}, "peak_widths"),
    ],
)
def test_refusals(freqs, power, options, message):
    with pytest.raises(ValueError, match=message):
        fit_aperiodic(freqs, power, **options)


@pytest.mark.slow
def test_agrees_with_fooof_on_recordings(shared_data):
    with warnings.catch_warnings(record=True):  # it announces its successor
        from fooof import FOOOFGroup

    files = [shared_data / "eegmmidb" / f"S001R0{run}.edf" for run in (1, 2)]
    data = np.concatenate([io.read_recording(file).data[1::4, :9600] for file in files])
    freqs, power = welch(data, 160, nperseg=320)
    ours = fit_aperiodic(freqs[4:71], power[:, 4:71], max_peaks=4)  # fooof sees no more
    theirs = FOOOFGroup(max_n_peaks=4, verbose=False)
    theirs.fit(freqs, power, [2, 35])
    laws = theirs.get_params("aperiodic_params")
    np.testing.assert_allclose(np.c_[ours.offset, ours.exponent], laws, atol=0.01)
    np.testing.assert_allclose(ours.r_squared, theirs.get_params("r_squared"), atol=0.002)
    peaks = ours.peaks[["freq", "height", "width", "index"]]
    assert np.median(np.abs(peaks - theirs.get_params("peak_params")), axis=0).max() < 0.01
    np.testing.assert_allclose(ours.exponent[[15, 31]], [1.58, 1.38], atol=0.03)  # Oz


def recorded(rng, seconds=100, fs=400):
    """Noise with an exponent of 2."""
    white = np.fft.rfft(rng.standard_normal((12, seconds * fs)))
    return np.fft.irfft(white / np.maximum(np.fft.rfftfreq(seconds * fs, 1 / fs), 0.3))


@pytest.mark.parametrize(
    ("change", "freq_range"),
    [
        (lambda x: filters.notch(x, 400, 60, width=3), (3, 130)),
        (lambda x: filters.lowpass(x, 400, 30), (3, 45)),
        (lambda x: filters.bandpass(x, 400, 8, 120), None),
    ],
)
def test_stop_bands_are_left_out(rng, change, freq_range):
    fit = fit_aperiodic(*welch(change(recorded(rng)), 400, nperseg=800), freq_range=freq_range)
    assert fit.exponent.mean() == pytest.approx(2, abs=0.05)
    assert not fit.used.all(axis=1).any()


def test_a_range_within_a_stop_band_is_nan(rng):
    spectra = welch(filters.lowpass(recorded(rng), 400, 30), 400, nperseg=800)
    assert np.isnan(fit_aperiodic(*spectra, freq_range=(36, 70)).exponent).all()


@pytest.mark.parametrize("freq_range", [(9, 40), (10, 40), (11, 40), (2, 10), (2, 12)])
def test_a_peak_on_an_edge_of_the_range_does_not_tilt_the_line(rng, freq_range):
    freqs, power = welch(recorded(rng), 400, nperseg=1600)
    power *= 10 ** (1.2 * np.exp(-((freqs - 10.3) ** 2) / 2))
    fit = fit_aperiodic(freqs, power, freq_range=freq_range)
    assert fit.exponent.mean() == pytest.approx(2, abs=0.1)
    assert fit.bridged.all()
    if freq_range[0] < 10.3 < freq_range[1]:
        np.testing.assert_allclose(fit.peak_frequency((8, 13)), 10.3, atol=0.2)


def test_peaks_of_noise_give_no_peak_frequency(rng):
    freqs, power = welch(recorded(rng, 400).reshape(-1, 4000), 400, nperseg=800)
    options = {"freq_range": (2, 45), "peak_widths": (1, 12)}
    fit = fit_aperiodic(freqs, power, **options)
    assert np.isfinite(fit.peak_frequency((7, 14), min_snr=0)).mean() > 0.3
    assert np.isfinite(fit.peak_frequency((7, 14))).mean() < 0.02
    power *= 10 ** np.exp(-((freqs - 9) ** 2) / 2)
    assert np.isfinite(fit_aperiodic(freqs, power, **options).peak_frequency((8, 10))).mean() > 0.9
