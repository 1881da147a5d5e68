import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning
from finn.spectral import Bump, Morlet, Morse, conceft, cwt, inverse, synchrosqueeze
from finn.spectral._wavelets import higher_order

FS, TIMES, MIDDLE = 200, np.arange(4000) / 200, slice(1500, 2500)
seeded_conceft = functools.partial(conceft, n_mixtures=4, rng=0)
TRANSFORMS = [cwt, synchrosqueeze, seeded_conceft]


def tone(freq):
    return np.cos(2 * np.pi * freq * TIMES + 1)


def band_noise(rng, low, high):
    freqs = np.fft.rfftfreq(len(TIMES), 1 / FS)
    return np.fft.irfft(
        np.fft.rfft(rng.standard_normal(len(TIMES))) * (freqs > low) * (freqs < high)
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(row=st.integers(0, 96), transform=st.sampled_from(TRANSFORMS[1:]))
def test_a_sine_gathers_in_its_own_row(row, transform):
    freq = 10 * 2 ** (row / 32)
    result = transform(3 * tone(freq), FS, freq_range=(10, 80))
    expected = np.zeros((97, 1000), complex)
    expected[row] = 3 * np.exp(1j * (2 * np.pi * freq * TIMES[MIDDLE] + 1))
    assert result.freqs[row] == pytest.approx(freq)
    np.testing.assert_allclose(result.values[:, MIDDLE], expected, atol=0.003)


@pytest.mark.parametrize(("scale", "dtype"), [(1, float), (1e-15, np.float32)])
def test_listed_frequencies_keep_their_order_and_outsiders_stay_out(scale, dtype):
    data = (scale * (np.array([2 * tone(23), tone(27)]))).astype(dtype)
    result = synchrosqueeze(data, FS, freqs=[24, 22, 23, 25], output="power")
    np.testing.assert_allclose(
        result.values[..., 2000] / scale**2, [[0, 0, 4, 0], [0] * 4], atol=0.01
    )


@pytest.mark.slow
def test_equals_a_plain_reassignment(rng):
    data = band_noise(rng, 8, 14)
    freqs, scales = 2 ** np.arange(1, 6, 1 / 32), 2 ** np.arange(1, 6, 1 / 256)
    axis = np.fft.fftfreq(len(data), 1 / FS).clip(min=0)
    spectra = np.fft.fft(data) * Morse()(Morse().peak * axis / scales[:, None])
    plain, weighted = np.fft.ifft([spectra, spectra * axis])[..., ::40]
    rows = np.log2((weighted / plain).real.clip(2, freqs[-1]) / 2) * 32
    expected = np.zeros((len(freqs), plain.shape[1]), complex)
    np.add.at(expected, (rows.round().astype(int), np.arange(plain.shape[1])), plain)
    expected *= 2 / Morse()(Morse().peak * 11 / scales).sum()
    ours = synchrosqueeze(data, FS, freqs=freqs, voices=256, pad="periodic", decimate=40).values
    # The two grids of scales differ, so single coefficients fall to either side of a border.
    assert np.linalg.norm(ours - expected) < 0.05 * np.linalg.norm(expected)


def test_a_chirp_is_followed_more_sharply_than_by_the_cwt():
    truth = 15 + TIMES
    data = np.cos(2 * np.pi * (15 * TIMES + TIMES**2 / 2))
    shares = []
    for transform in (cwt, synchrosqueeze):
        result = transform(data, FS, freq_range=(10, 50), voices=32, output="power")
        near = np.abs(np.log2(result.freqs[:, None] / truth)) < 1 / 32
        shares.append(
            result.values[:, MIDDLE][near[:, MIDDLE]].sum() / result.values[:, MIDDLE].sum()
        )
    assert shares[0] < 0.5
    assert shares[1] > 0.999


def test_conceft_draws_weaker_ridges_in_noise_and_follows_its_seed(rng):
    noise, options = rng.standard_normal(2000), {"freq_range": (10, 40), "output": "power"}
    averaged = conceft(noise, FS, rng=1, **options).values
    assert averaged.mean() < 0.8 * synchrosqueeze(noise, FS, **options).values.mean()
    np.testing.assert_array_equal(averaged, conceft(noise, FS, rng=1, **options).values)
    assert not np.array_equal(averaged, conceft(noise, FS, rng=2, **options).values)


def test_conceft_with_one_wavelet_is_synchrosqueezing(rng):
    data = rng.standard_normal(500)
    one = conceft(data, FS, freq_range=(10, 40), n_wavelets=1, n_mixtures=2, rng=0)
    np.testing.assert_allclose(one.values, synchrosqueeze(data, FS, freq_range=(10, 40)).values)


def test_the_morse_family_is_orthogonal():
    family = np.array([higher_order(Morse(), k, np.linspace(0, 6, 2000)) for k in range(4)])
    products = family @ family.T
    np.testing.assert_allclose(products / products[0, 0], np.eye(4), atol=1e-9)


def test_gaps_and_silence_when_squeezed():
    data = np.array([tone(23), np.zeros(len(TIMES))])
    data[0, 2000] = np.nan
    result = synchrosqueeze(data, FS, freq_range=(10, 40))
    near = np.abs(TIMES - 10) <= result.cone[:, None]
    np.testing.assert_array_equal(np.isnan(result.values[0]), near)
    assert not result.values[1].any()


@pytest.mark.parametrize(
    ("transform", "wavelet"),
    [
        *((cwt, each) for each in (Morse(), Morlet(), Bump(), Morse(3, 5), Morlet(20))),
        *((synchrosqueeze, each) for each in (Morse(), Morlet(), Bump())),
        (seeded_conceft, Morse()),
    ],
)
def test_the_inverse_recovers_what_is_in_range(rng, transform, wavelet):
    edges = [tone(5), tone(80)]
    data = np.array([band_noise(rng, 8, 50), tone(9.3) + tone(23) + tone(25), *edges])
    rebuilt = inverse(
        transform(data + 100, FS, freq_range=(5, 80), wavelet=wavelet, pad="periodic")
    )
    errors = np.linalg.norm(rebuilt - data, axis=1) / np.linalg.norm(data, axis=1)
    assert errors.max() < 0.01


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_bands_part_the_signal(transform):
    result = transform(tone(6) + tone(40), FS, freq_range=(2, 80))
    slow, fast = inverse(result, band=(0, 15)), inverse(result, band=(15, 100))
    np.testing.assert_allclose(slow[MIDDLE], tone(6)[MIDDLE], atol=0.003)
    np.testing.assert_allclose(fast[MIDDLE], tone(40)[MIDDLE], atol=0.003)
    np.testing.assert_allclose(slow + fast, inverse(result), atol=1e-12)


def test_the_inverse_holds_to_the_ends_for_rows_in_any_order(rng):
    data = np.cos(2 * np.pi * 23 * np.arange(2001) / FS).astype(np.float32)
    rebuilt = inverse(cwt(data, FS, freqs=rng.permutation(np.arange(10, 50))))
    assert rebuilt.dtype == np.float32
    np.testing.assert_allclose(rebuilt, data, atol=0.003)


def test_the_inverse_is_nan_only_where_its_rows_are():
    data = tone(40)
    data[2000] = np.nan
    result = cwt(data, FS)
    rebuilt = inverse(result, band=(20, 80))
    np.testing.assert_array_equal(np.isnan(rebuilt), np.isnan(result.values[-21]))
    np.testing.assert_allclose(rebuilt[1000:1900], data[1000:1900], atol=0.01)


def test_the_inverse_does_without_the_rows_that_are_nan():
    with pytest.warns(FinnWarning, match="rows are NaN"):
        scalogram = cwt(tone(20), FS, freq_range=(0.05, FS / 2))
    np.testing.assert_allclose(inverse(scalogram)[300:-300], tone(20)[300:-300], atol=0.01)


def test_rows_too_far_apart_are_refused():
    with pytest.raises(ValueError, match="too weak around 20 Hz"):
        inverse(cwt(tone(20), FS, freqs=[10, 40]))


def test_refusals():
    data = tone(20)[:300]
    result = cwt(data, FS)
    for call, message in [
        (lambda: inverse(cwt(data, FS, output="power")), "needs the phase"),
        (lambda: inverse(cwt(data, FS, decimate=2)), "decimate=2"),
        (lambda: inverse(result.values), "must be a Scalogram"),
        (lambda: inverse(result, band=(90, 99)), "No row lies"),
        (lambda: inverse(dataclasses.replace(result, values=result.values[1:])), "have shape"),
        (lambda: synchrosqueeze(data, FS, freqs=[10, 10]), "must not repeat"),
        (lambda: conceft(data, FS, wavelet=Bump()), "must be a Morse"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
