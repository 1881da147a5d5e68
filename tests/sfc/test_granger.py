import numpy as np
import pytest
from scipy import signal

from finn import FinnWarning, basic, filters, sfc, simulate

FS = 200
ONE_WAY = np.array([[[0.55, 0], [0.25, 0.55]], [[-0.8, 0], [0, -0.8]]])
BOTH_WAYS = np.array([[[0.9, 0.1], [0.16, 0.8]], [[-0.5, -0.15], [-0.2, -0.5]]])
COVARIANCE = np.array([[1, 0.4], [0.4, 0.7]])


def transfer(coefficients, freqs):
    delays = np.exp(-2j * np.pi * np.outer(freqs / FS, [1, 2]))
    return np.linalg.inv(np.eye(2) - np.tensordot(delays, coefficients, 1))


def geweke(coefficients, covariance, freqs, source, sink):
    h = transfer(coefficients, freqs)
    power = (h @ covariance @ h.conj().swapaxes(1, 2))[:, sink, sink].real
    unique = covariance[source, source] - covariance[0, 1] ** 2 / covariance[sink, sink]
    return np.log(power / (power - unique * abs(h[:, sink, source]) ** 2))


def granger(source, fs=None, **options):
    return sfc.connectivity(source, fs, metrics=["granger"], **options)["granger"]


@pytest.mark.parametrize("coefficients", [ONE_WAY, BOTH_WAYS])
@pytest.mark.parametrize("length", [512, 513])
def test_the_exact_spectrum_gives_the_exact_causality(coefficients, length):
    freqs = np.fft.rfftfreq(length, 1 / FS)
    root = transfer(coefficients, freqs) @ np.linalg.cholesky(COVARIANCE)
    found = granger(sfc.Fourier(freqs, root.T, fs=FS)).values
    for source, sink in [(0, 1), (1, 0)]:
        expected = geweke(coefficients, COVARIANCE, freqs, source, sink)
        np.testing.assert_allclose(found[source, sink], expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"time_bandwidth": 2, "window": 4}, {"taper": "boxcar"}])
def test_a_simulated_network_gives_its_known_causality(rng, options):
    data = simulate.autoregressive_network(4000, FS, BOTH_WAYS, covariance=COVARIANCE, rng=rng)
    found = granger(data + 100, FS, freq_range=(1, 100), **options)
    for source, sink in [(0, 1), (1, 0)]:
        expected = geweke(BOTH_WAYS, COVARIANCE, found.freqs, source, sink)
        assert np.abs(found.values[source, sink] - expected).mean() < 0.1 * expected.max()


def test_the_direction_and_the_band(rng):
    data = simulate.autoregressive_network(600, FS, ONE_WAY, rng=rng)
    found = granger(data, FS).values
    assert found[0, 1, 40] == pytest.approx(
        geweke(ONE_WAY, np.eye(2), np.r_[40], 0, 1)[0], rel=0.15
    )
    assert found[1, 0].max() < 0.03
    np.testing.assert_allclose(granger(data, FS, band=(30, 45)).values, found[..., 30:46].mean(-1))


def net(source, fs=None, **options):
    return sfc.connectivity(source, fs, metrics=["granger_net"], **options)["granger_net"].values


def test_net_granger_is_its_definition_on_reversed_samples(rng):
    data = simulate.autoregressive_network(100, FS, ONE_WAY, rng=rng)
    change = granger(data, FS).values - granger(data[:, ::-1], FS).values
    np.testing.assert_allclose(net(data, FS), change - change.swapaxes(0, 1), atol=1e-8)
    assert net(data, FS, band=(30, 50))[0, 1] > 0.5


def test_unequal_noise_fools_granger_but_not_its_net_form(rng):
    source = simulate.autoregressive_network(600, FS, ONE_WAY, rng=rng)[0]
    mixtures = source + [[0.3], [2]] * rng.standard_normal((2, len(source)))
    plain = granger(mixtures, FS, band=(30, 50)).values
    assert plain[0, 1] - plain[1, 0] > 0.3
    assert abs(net(mixtures, FS, band=(30, 50))[0, 1]) < 0.05


def test_very_long_work_warns_before_it_starts():
    data = np.broadcast_to(np.float32(0), (2000, 5000))
    with pytest.raises(FinnWarning, match=r"2,001,000 pairs.*minutes.*pairs="):  # made an error
        granger(data, 250, band=(8, 13))


def test_a_singular_spectrum_is_nan_with_a_warning(rng):
    spectra = np.fft.rfft(rng.standard_normal((20, 3, 64)))
    spectra[:, 1] = spectra[:, 0] * np.exp(-2j * np.pi * np.arange(33) / 64 * 2)
    with pytest.warns(FinnWarning, match="NaN for 1 pair"):
        found = granger(sfc.Fourier(np.arange(33), spectra)).values
    assert np.isnan(found[0, 1]).all()
    assert np.isfinite(found[2]).all()


def test_a_wide_stop_band_gives_nan_and_other_filters_add_no_causality(rng):
    x = signal.lfilter([1], [1, -1.2, 0.7], rng.standard_normal(60_000))
    data = np.array(
        [x, signal.lfilter([1], [1, -0.5], 0.5 * np.roll(x, 6) + rng.standard_normal(len(x)))]
    )
    options = {"metrics": ["granger", "granger_net"], "band": (15, 35)}
    for each, fs in (
        (filters.highpass(data, 400, 1), 400),
        (filters.notch(data, 400, 60), 400),
        (basic.downsample(data, 400, 200), 200),
    ):
        values = sfc.connectivity(each, fs, **options)["granger"].values
        assert 0 < values[1, 0] < 0.01 < 0.3 < values[0, 1]
    with pytest.warns(FinnWarning, match="stop band"):
        found = sfc.connectivity(filters.bandpass(data, 400, 1, 45), 400, **options)
    assert all(np.isnan(each.values[[0, 1], [1, 0]]).all() for each in found.values())
