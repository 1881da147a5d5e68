import ghostipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn import FinnWarning
from finn.spectral import Bump, Morlet, Morse, conceft, cwt, event_related_power, synchrosqueeze


def paul(u):
    return u**8 * np.exp(-u)


WAVELETS = [Morse(), Morlet(), Bump(), paul]


@given(
    n=st.integers(60, 900),
    step=st.integers(1, 13),
    pad=st.sampled_from(["reflect", "zeros", "edge", "periodic"]),
)
def test_equals_one_transform_of_the_padded_signal(n, step, pad):
    data, freqs = np.random.default_rng(n).standard_normal((2, n)), np.array([20, 5, 11])
    mode = {"zeros": "constant", "periodic": "wrap"}.get(pad, pad)
    padded = np.pad(data, [(0, 0), (500, 500)], mode)
    ratio = np.fft.fftfreq(n + 1000, 1 / 100).clip(min=0) / freqs[:, None]
    gains = 2 * ratio**20 * np.exp(20 / 3 * (1 - ratio**3))
    expected = np.fft.ifft(np.fft.fft(padded)[:, None] * gains)[..., 500:-500:step]
    result = cwt(data, 100, freqs=freqs, decimate=step, pad=pad)
    np.testing.assert_allclose(result.values, expected, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(result.freqs, freqs)
    np.testing.assert_array_equal(result.times, np.arange(0, n, step) / 100)


@given(
    fs=st.sampled_from([1, 173.61, 30_000]),
    share=st.floats(0.02, 0.4) | st.just(0.4),
    wavelet=st.sampled_from([*WAVELETS, Morlet(3), Morse(2, 5)]),
)
def test_a_sines_ridge_has_its_amplitude_and_phase(fs, share, wavelet):
    phase = 2 * np.pi * share * np.arange(30_000) + 1
    ridge = cwt(3 * np.cos(phase), fs, freqs=[share * fs], wavelet=wavelet).values[0]
    middle = slice(14_500, 15_500)
    np.testing.assert_allclose(ridge[middle], 3 * np.exp(1j * phase[middle]), rtol=1e-5)


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_a_tone_peaks_in_the_row_of_its_frequency(wavelet):
    tone = np.sin(2 * np.pi * 23 * np.arange(5000) / 250)
    result = cwt(tone, 250, freqs=np.arange(22, 24, 0.1), wavelet=wavelet, output="power")
    assert result.freqs[result.values[:, 2500].argmax()] == pytest.approx(23)


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_an_impulse_gives_a_symmetric_response_on_its_own_sample(wavelet):
    data = np.zeros(3000)
    data[1234] = 1
    values = cwt(data, 100, freq_range=(5, 40), wavelet=wavelet, pad="zeros").values
    assert (np.abs(values).argmax(axis=1) == 1234).all()
    np.testing.assert_allclose(values[:, 1234:2235], values[:, 1234:233:-1].conj(), atol=1e-8)


@pytest.mark.parametrize("transform", [cwt, synchrosqueeze, conceft, event_related_power])
def test_rows_that_cannot_show_the_amplitude_are_nan(transform):
    data = np.sin(2 * np.pi * 43 * np.arange(400) / 100)[None]
    with pytest.warns(FinnWarning, match="2 of the 5 rows are NaN. Below 0.*Above 43 Hz"):
        result = transform(data, 100, freqs=[0.3, 36, 40, 43, 46])
    values = np.abs(np.squeeze(getattr(result, "power", getattr(result, "values", None))))
    assert np.isnan(values[[0, 4]]).all()
    assert values[3, 200] == pytest.approx(1, abs=0.03)
    for freqs in ([48], [1e-4, 10]):
        with pytest.raises(ValueError, match=r"Nyquist|cone of influence is longer"):
            transform(data, 100, freqs=freqs)


def test_rows_near_nyquist_do_not_ring():
    data = np.zeros(1001)
    data[500] = 1
    values = cwt(data, 100, freqs=[40, 43], output="amplitude").values
    assert (values[:, :380].max(axis=1) < 1e-7 * values.max(axis=1)).all()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(Morse(), "MorseWavelet"), (Morlet(), "AmorWavelet"), (Bump(), "BumpWavelet")],
)
@pytest.mark.slow
def test_agrees_with_ghostipy(rng, ours, theirs):
    data, freqs = rng.standard_normal(20_000), np.geomspace(8, 49.9, 9)
    wavelet = getattr(ghostipy, theirs)()
    # Its own search for the cone takes seconds; this is the same on a shorter wavelet.
    response = wavelet.freq_domain(2 * np.pi * np.fft.fftfreq(2**14), 100).squeeze()
    power = np.abs(np.fft.ifft(response)) ** 2
    overlap = np.fft.irfft(np.abs(np.fft.rfft(power)) ** 2)
    wavelet.reference_coi = lambda **_: (100, np.argmax(overlap < overlap[0] / np.e**2))
    values, *_, cones = ghostipy.cwt(
        data, fs=200, freqs=freqs, voices_per_octave=None, wavelet=wavelet, n_workers=1
    )
    result = cwt(data, 200, freqs=freqs, wavelet=ours)
    error = np.abs(result.values - values)[:, 8000:-8000].max(axis=1)
    assert (error < 1e-6 * np.abs(values).max(axis=1)).all()
    np.testing.assert_allclose(result.cone, cones / 200, rtol=0.01)


def test_the_morlets_cone_is_two_scales():
    cone = cwt(np.zeros(500), 100, freqs=[2, 10], wavelet=Morlet(6)).cone
    np.testing.assert_allclose(cone, 2 * 6 / (2 * np.pi * np.array([2, 10])), rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_amplitude_and_power_in_any_unit(rng, dtype):
    data = rng.standard_normal(1000)
    expected = np.abs(cwt(data, 100).values)
    for output, exponent in (("amplitude", 1), ("power", 2)):
        values = cwt((1e-15 * data).astype(dtype), 100, output=output).values
        assert values.dtype == dtype
        np.testing.assert_allclose(values ** (1 / exponent) / 1e-15, expected, atol=2e-6)


def test_an_offset_costs_no_precision(rng):
    data = rng.integers(-10, 10, 3000)
    shifted = cwt(data + 10**7, 100, precision="single").values
    np.testing.assert_allclose(shifted, cwt(data, 100).values, atol=1e-5)
    assert not cwt(np.full(500, 0.1), 100).values.any()


def test_ranges_and_defaults(rng):
    data = rng.standard_normal(2000)
    np.testing.assert_allclose(
        cwt(data, 100, freq_range=(2, 8), voices=2).freqs ** 2, [4, 8, 16, 32, 64]
    )
    default = cwt(data, 100)
    assert default.freqs[-1] == pytest.approx(40)
    assert 10 / 2**0.1 < default.cone[0] <= 10
    np.testing.assert_allclose(cwt(data, 1000).freqs, 10 * default.freqs)
    options = {"voices": 10, "wavelet": Morse(3, 20), "output": "complex", "pad": "reflect"}
    spelled = cwt(data, 100, freq_range=default.freqs[[0, -1]], decimate=1, **options)
    np.testing.assert_array_equal(spelled.values, default.values)


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("gap", [(0, 30), (2000, 2001), (1500, 2900), (3990, 4000), (0, 4000)])
def test_a_gap_spreads_over_its_cone_and_no_further(gap, step):
    clean = 5000 + np.sin(2 * np.pi * np.outer([7, 7], np.arange(4000)) / 100)
    data = clean.copy()
    data[1, slice(*gap)] = np.nan
    result, whole = (cwt(x, 100, freqs=[7, 3, 30], decimate=step) for x in (data, clean))
    away = np.maximum(gap[0] / 100 - result.times, result.times - (gap[1] - 1) / 100)
    np.testing.assert_array_equal(np.isnan(result.values[1]), away <= result.cone[:, None])
    np.testing.assert_array_equal(result.values[0], whole.values[0])
    for cones, error in ((1, 0.04), (2, 1e-4)):
        outside = away > cones * result.cone[:, None]
        np.testing.assert_allclose(result.values[1][outside], whole.values[1][outside], atol=error)


def test_doubtful_settings_warn():
    with pytest.warns(FinnWarning, match="decays so slowly"):
        cwt(np.zeros(1000), 100, freqs=[10], wavelet=lambda u: (u > 1) & (u < 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freqs": [10, 51]}, "above the Nyquist"),
        ({"freq_range": (10, 51)}, "above the Nyquist"),
        ({"freqs": [0, 10]}, "above 0"),
        ({"freqs": [np.nan, 10]}, "finite"),
        ({"freq_range": (0, 10)}, "above 0"),
        ({"freqs": []}, "list of frequencies"),
        ({"freqs": [9], "freq_range": (5, 10)}, "not both"),
        ({"voices": 0}, "voices must be above 0"),
        ({"decimate": 1.5}, "whole number"),
        ({"output": "phase"}, "output must be one of"),
        ({"wavelet": "morlet"}, r"Morlet\(\)"),
        ({"wavelet": Morlet}, r"Morlet\(\)"),
        ({"wavelet": lambda u: np.exp(-u)}, "must fall to 0"),
        ({"wavelet": lambda u: 1j * paul(u)}, "one real number"),
        ({"wavelet": lambda u: 0 * u}, "peak above 0"),
        ({"wavelet": Morse(3, 10**5)}, "needs at least"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cwt(np.zeros(200), 100, **options)


@pytest.mark.parametrize("make", [lambda: Morse(0), lambda: Morlet(-1), lambda: Bump(1, 2)])
def test_impossible_wavelets_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"voices": 1e9}, "voices can be at most"),
        ({"n_wavelets": 10**5}, "n_wavelets can be at most"),
        ({"wavelet": Morse(beta=1e12)}, "too narrow in frequency"),
    ],
)
def test_absurd_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        conceft(np.zeros(1000), 100, freq_range=(5, 10), **options)
