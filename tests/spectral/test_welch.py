import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn.spectral import welch_spectrum


@given(n=st.integers(4, 300), overlap=st.sampled_from([0, 0.25, 0.5, 0.9]))
def test_it_equals_scipys(n, overlap):
    data = np.random.default_rng(n).standard_normal((2, 3, 700)) + np.linspace(50, 55, 700)
    freqs, power = signal.welch(data, 100, nperseg=n, noverlap=int(overlap * n + 1e-9))
    spectrum = welch_spectrum(data, 100, window=n / 100, overlap=overlap)
    np.testing.assert_allclose(spectrum.freqs, freqs)
    np.testing.assert_allclose(spectrum.power, power, rtol=1e-9)


def test_long_signals_are_averaged_without_the_windows_that_hold_a_gap(rng):
    data = rng.standard_normal((4, 200_000))
    data[0, [0, 777, 150_000]], data[1], data[2, ::150] = np.nan, 3.3, np.inf
    spectrum = welch_spectrum(data, 100)
    each = signal.spectrogram(data[::3], 100, "hann", 200, 100)[2]
    np.testing.assert_allclose(spectrum.power[::3], np.nanmean(each, axis=-1))
    assert spectrum.n_windows.tolist() == [1994, 1999, 0, 1999]
    assert not spectrum.power[1].any()
    assert np.isnan(spectrum.power[2]).all()


def test_an_overlap_in_percent_is_refused():
    with pytest.raises(ValueError, match=r"such as 0\.5"):
        welch_spectrum(np.zeros(1000), 100, overlap=50)
