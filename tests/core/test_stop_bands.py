import numpy as np
import pytest
from scipy import signal

from finn import basic, filters
from finn.core.stop_bands import in_stop_band

FS = 500


def noise(rng, exponent, knee=0.1, rows=6, seconds=60):
    freqs = np.fft.rfftfreq(seconds * FS, 1 / FS)
    white = np.fft.rfft(rng.standard_normal((rows, seconds * FS)))
    x = np.fft.irfft(white / np.sqrt(knee**exponent + freqs**exponent))
    return x / x.std()


def stopped(x, fs=FS, window=2):
    freqs, power = signal.welch(x, fs, nperseg=round(window * fs))
    return freqs, in_stop_band(freqs, power)


@pytest.mark.parametrize("window", [1, 4, 20])
@pytest.mark.parametrize(("exponent", "knee"), [(0, 1), (1, 0.1), (2, 0.1), (4, 1), (4, 30)])
def test_a_natural_spectrum_has_none(rng, exponent, knee, window):
    assert stopped(noise(rng, exponent, knee), window=window)[1].mean() < 0.001


@pytest.mark.parametrize("band", [(9, 11), (8, 13), (13, 30), (32, 45), (60, 90)])
def test_the_flanks_of_rhythms_and_of_hum_are_none(rng, band):
    x = noise(rng, 1.5)
    x += 10 * filters.bandpass(noise(rng, 1.5), FS, *band)
    assert not stopped(x + 50 * np.sin(2 * np.pi * 50.2 * np.arange(x.shape[1]) / FS))[1].any()


def butterworth(x):
    return signal.sosfiltfilt(signal.butter(4, 35, fs=FS, output="sos"), x)


@pytest.mark.parametrize("exponent", [0, 1.5, 3])
@pytest.mark.parametrize(
    ("change", "gone", "kept"),
    [
        (lambda x: filters.lowpass(x, FS, 40), [(45, 250)], [(0, 37)]),
        (butterworth, [(36, 250)], [(0, 21)]),
        (lambda x: filters.highpass(x, FS, 10), [(0, 8.5)], [(12, 250)]),
        (lambda x: filters.bandpass(x, FS, 13, 30), [(0, 11), (34, 250)], [(16, 28)]),
        (lambda x: filters.notch(x, FS, 60), [(59.5, 60.5), (120, 120)], [(0, 56), (64, 113)]),
        (lambda x: filters.bandstop(x, FS, 45, 55), [(46.5, 53.5)], [(0, 42), (58, 250)]),
        (
            lambda x: filters.lowpass(filters.notch(x, FS, 50), FS, 100),
            [(49.5, 50.5), (113, 250)],
            [(0, 46), (54, 85)],
        ),
    ],
)
def test_filters_are_found_with_their_flanks(rng, exponent, change, gone, kept):
    freqs, mask = stopped(change(noise(rng, exponent, knee=1))[:, 5 * FS : -5 * FS])
    for ranges, expected in ((gone, True), (kept, False)):
        for low, high in ranges:
            assert (mask[:, (low <= freqs) & (freqs <= high)] == expected).all()


def test_an_anti_alias_edge_is_found(rng):
    freqs, mask = stopped(basic.downsample(noise(rng, 1.5), FS, 100), 100)
    assert mask[:, freqs >= 45].all()
    assert not mask[:, freqs <= 37].any()


def test_each_spectrum_is_judged_alone_in_any_unit(rng):
    freqs, power = signal.welch(filters.lowpass(noise(rng, 1)[0], FS, 40), FS, nperseg=FS)
    mask = in_stop_band(freqs, np.array([power, 1e-30 * power, 0 * power, np.nan * power]))
    assert (mask[:2] == in_stop_band(freqs, power)).all()
    assert not mask[2:].any()


def in_half_of_the_seconds(wave, seconds=60):
    pieces = np.zeros((seconds, FS))
    pieces[::2, : len(wave)] = wave
    return pieces.ravel()


def rhythm(rng, floor_exponent, low, high, decibels):
    """A floor, with a band that stands so far above it."""
    freqs = np.fft.rfftfreq(60 * FS, 1 / FS)
    gains = 1 + 10 ** (decibels / 20) * ((low <= freqs) & (freqs <= high))
    return np.fft.irfft(np.fft.rfft(noise(rng, floor_exponent)) * gains)


@pytest.mark.parametrize("exponent", [0, 1])
@pytest.mark.parametrize(("seconds", "height"), [(0.8, 8), (0.3, 30), (0.15, 30)])
def test_slow_waves_and_blinks_are_none(rng, exponent, seconds, height):
    waves = in_half_of_the_seconds(height * np.hanning(round(seconds * FS)))
    assert not stopped(noise(rng, exponent) + waves, window=1)[1].any()
    assert not stopped(rhythm(rng, exponent, 8, 13, 28) + waves, window=1)[1].any()


@pytest.mark.parametrize("exponent", [0, 1])
@pytest.mark.parametrize("decibels", [20, 35])
@pytest.mark.parametrize("band", [(1, 4), (4, 8), (4, 13), (13, 30), (8, 30), (30, 70)])
def test_a_strong_band_over_a_floor_is_none(rng, exponent, decibels, band):
    assert not stopped(rhythm(rng, exponent, *band, decibels))[1].any()


@pytest.mark.parametrize("hertz", [1, 3.3, 10, 10.3, 50.2])
def test_a_pure_sine_has_none(hertz):
    assert not stopped(np.sin(2 * np.pi * hertz * np.arange(20 * FS) / FS + 1))[1].any()


@pytest.mark.parametrize("edge", [15, 40])
def test_a_low_pass_is_found_at_its_own_edge_beside_slow_waves(rng, edge):
    x = noise(rng, 0) + in_half_of_the_seconds(20 * np.hanning(200))
    sections = signal.butter(4, edge, fs=FS, output="sos")
    for low_passed in (filters.lowpass(x, FS, edge), signal.sosfiltfilt(sections, x)):
        freqs, mask = stopped(low_passed[:, 5 * FS : -5 * FS], window=1)
        assert mask[:, freqs >= 1.2 * edge].all()
        assert not mask[:, freqs <= edge / 2].any()


def test_a_low_pass_is_found_over_the_noise_of_a_coarse_converter(rng):
    freqs, mask = stopped(np.round(8 * filters.lowpass(noise(rng, 0), FS, 35)))
    assert mask[:, freqs >= 40].all()
    assert not mask[:, freqs <= 30].any()
