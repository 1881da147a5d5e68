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
