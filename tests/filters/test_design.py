import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn import FinnWarning
from finn.filters import bandpass, bandstop, design_fir, design_notch, highpass, lowpass, notch


def gain(taps, fs, low, high):
    return np.abs(signal.zoom_fft(taps, [low, high], 20_000, fs=fs, endpoint=True))


@given(
    fs=st.sampled_from([100, 160, 512, 1000.5]),
    low=st.floats(0.005, 0.4),
    width=st.floats(0.01, 0.09),
    attenuation=st.sampled_from([20, 40, 60, 100]),
    kind=st.sampled_from(["low", "high", "pass", "stop"]),
)
def test_ripple_and_stop_band_meet_the_attenuation(fs, low, width, attenuation, kind):
    low, high, nyquist = low * fs, (low + width) * fs, fs / 2
    below, above = max(low / 4, 2), max(high / 4, 2)
    under, over = (0, max(low - below, 0)), (min(high + above, nyquist), nyquist)
    third = (high - low) / 3
    cutoffs, passes, stops = {
        "low": ((None, high), [(0, high)], [over]),
        "high": ((low, None), [(low, nyquist)], [under]),
        "pass": ((low, high), [(low, high)], [under, over]),
        "stop": (
            (low, high),
            [(0, low), (high, nyquist)],
            [(low + min(below, third), high - min(above, third))],
        ),
    }[kind]
    taps = design_fir(fs, *cutoffs, stop=kind == "stop", attenuation=attenuation)
    limit = 10 ** (-attenuation / 20)
    assert len(taps) % 2 == 1
    np.testing.assert_array_equal(taps, taps[::-1])
    assert taps.sum() == (kind in ("low", "stop"))
    assert all(np.abs(gain(taps, fs, *band) - 1).max() <= limit for band in passes)
    assert all(gain(taps, fs, *band).max() <= limit for band in stops)


def test_taps_are_not_much_longer_than_kaisers_estimate():
    assert len(design_fir(1000, None, 40)) < 1.15 * signal.kaiserord(60, 10 / 500)[0]


def test_changing_returned_taps_does_not_reach_the_cache():
    design_fir(100, 5, 20)[:] = 0
    assert design_fir(100, 5, 20).any()


@pytest.mark.parametrize(
    ("function", "arguments", "options", "kept", "removed"),
    [
        (lowpass, (40,), {}, [1, 40], [50, 200]),
        (highpass, (40,), {"transition": 2}, [40, 200], [1, 38]),
        (bandpass, (8, 13), {}, [8, 13], [6, 16.25]),
        (bandstop, (45, 55), {}, [45, 55], [48.4, 51.6]),
        (notch, (50,), {}, [10, 49, 51, 101, 249], [49.5, 50.5, 100, 200, 249.9]),
        (notch, (60,), {"harmonics": False, "width": 4}, [56, 120], [58, 62]),
    ],
)
def test_tones_pass_in_phase_or_vanish(function, arguments, options, kept, removed):
    time = np.arange(15_000) / 500
    tones = np.cos(2 * np.pi * np.array(kept + removed)[:, None] * time)
    result = function(tones, 500, *arguments, **options)
    tones[len(kept) :] = 0
    np.testing.assert_allclose(result[:, 4000:-4000], tones[:, 4000:-4000], atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((100, None, 50), {}, "below the Nyquist frequency, 50 Hz"),
        ((100, 60, None), {}, "below the Nyquist"),
        ((100, 20, 10), {}, "low must be below high"),
        ((100, None, None), {}, "at least one cutoff"),
        ((100, 0, 10), {}, "low-pass"),
        ((100, None, 10), {"stop": True}, "needs both"),
        ((0, 1, 10), {}, "fs must be above 0"),
        (("100", 1, 10), {}, "fs must be a number"),
        ((100, np.nan, 10), {}, "finite"),
        ((100, 2, 10), {"transition": 3}, "at most 2 Hz"),
        ((30_000, 4, 8), {"transition": 1e-6}, "too many to hold in memory"),
        ((100, 2, 10), {"attenuation": 400}, "at most 200 dB"),
    ],
)
def test_bad_designs(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_fir(*arguments, **options)


@pytest.mark.parametrize(("fs", "mains"), [(1000, 49.8), (1000, 50.2), (998, 49.8)])
@pytest.mark.slow
def test_drift_reaches_every_harmonic(fs, mains):
    t = np.arange(20 * fs) / fs
    hum = np.sin(2 * np.pi * np.arange(mains, fs / 2, mains)[:, None] * t)
    assert np.abs(notch(hum, fs, 50)[:, 5 * fs : -5 * fs]).max() > 0.5
    assert np.abs(notch(hum, fs, 50, drift=0.2)[:, 5 * fs : -5 * fs]).max() < 1e-3
    assert np.abs(gain(design_notch(fs, 50, drift=0.2), fs, 402.2, 447.6) - 1).max() < 1e-3


def test_drift_leaves_low_harmonics_and_half_of_the_spectrum():
    np.testing.assert_array_equal(design_notch(250, 50, drift=0.2), design_notch(250, 50))
    with pytest.warns(FinnWarning, match="above 600 Hz"):
        taps = design_notch(2000, 50, drift=1)
    assert np.abs(gain(taps, 2000, 913, 937) - 1).max() < 1e-3
    with pytest.raises(ValueError, match="drift"):
        design_notch(1000, 50, drift=-1)


@pytest.mark.slow
def test_filtering_loads_no_large_package_and_leaves_pyfftw_whole():
    script = """
import sys, finn.filters
finn.filters.highpass([1.0] * 5000, 100, 1)
assert not {"scipy", "dask", "numba"} & set(sys.modules)
import pyfftw
assert pyfftw.pyfftw.FFTW is pyfftw.FFTW
assert pyfftw.interfaces.numpy_fft.fft([1.0, 1.0])[0] == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
