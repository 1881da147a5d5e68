import functools

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from finn import FinnWarning, cfc, filters

FS = 1000
RELATIVE_LENGTH = functools.partial(cfc.mean_vector_length, normalize=True)
INDICES = [
    cfc.modulation_index,
    cfc.direct_modulation_index,
    cfc.phase_locking_value,
    RELATIVE_LENGTH,
]
each_index = pytest.mark.parametrize("index", INDICES)


def tones(depth=0.5, preferred=0.0, freq=6.1, duration=10):
    t = np.arange(round(duration * FS)) / FS
    slow = 2 * np.pi * freq * t + 0.1
    return np.cos(slow), (1 + depth * np.cos(slow - preferred)) * np.cos(2 * np.pi * 80 * t)


@pytest.fixture
def noisy(rng):
    low, high = tones()
    return low, high + rng.standard_normal((3, len(high)))


@pytest.mark.slow
@given(st.floats(0.05, 1), st.floats(-np.pi, np.pi))
def test_closed_forms(depth, preferred):
    low, high = tones(depth, preferred)
    centres = np.radians(np.arange(-170, 180, 20))
    shares = (1 + depth * np.sinc(1 / 18) * np.cos(centres - preferred)) / 18
    expected = 1 + np.sum(shares * np.log(shares)) / np.log(18)
    assert cfc.modulation_index(low, high) == pytest.approx(expected, rel=1e-3)
    assert cfc.mean_vector_length(low, 3 * high) == pytest.approx(3 * depth / 2)
    assert RELATIVE_LENGTH(low, 3 * high) == pytest.approx(depth / 2)
    assert cfc.phase_locking_value(low, high) == pytest.approx(1)
    assert cfc.direct_modulation_index(low, high) == pytest.approx(1, abs=1e-4)


@given(st.integers(2, 60), st.integers(500, 900))
def test_bins_hold_the_right_samples_however_the_phase_jumps(n_bins, n):
    rng = np.random.default_rng(n)
    phase, envelope = np.cumsum(rng.normal(0.4, 0.8, n)), rng.random(n)
    bins = ((phase + np.pi) % (2 * np.pi) / (2 * np.pi) * n_bins).astype(int)
    means = np.bincount(bins, envelope) / np.bincount(bins)
    shares = means / means.sum()
    found = cfc.modulation_index(np.exp(1j * phase), envelope + 0j, n_bins=n_bins)
    assert found == pytest.approx(1 + np.sum(shares * np.log(shares)) / np.log(n_bins), abs=1e-12)


def test_the_direct_index_equals_a_plain_bounded_fit(noisy):
    from scipy.optimize import curve_fit

    low, high = noisy[0], noisy[1][0] * (8 + noisy[0] ** 4)
    phase, envelope = np.angle(signal.hilbert(low)), np.abs(signal.hilbert(high))
    steps = np.radians(np.arange(360))
    profile = [envelope[np.cos(phase - at) > np.cos(np.radians(10))].mean() for at in steps]
    lower, upper = np.percentile(profile, [25, 75])
    scaled = ((profile - lower) / (upper - lower) * 2 - 1) / np.sqrt(2)

    def sine(x, amplitude, shift):
        return amplitude * np.cos(x - shift)

    best, _ = curve_fit(sine, steps, scaled, (1, 0), bounds=([0.95, -7], [1.05, 7]))
    expected = 1 - np.mean((scaled - sine(steps, *best)) ** 2)
    assert 0.1 < expected < 0.9
    assert cfc.direct_modulation_index(low, high) == pytest.approx(expected, abs=1e-6)


@each_index
def test_units_precision_and_analytic_input_do_not_matter(index, noisy):
    low, high = noisy
    expected = index(low, high)
    np.testing.assert_allclose(index(signal.hilbert(low), signal.hilbert(high).tolist()), expected)
    single = index(*((each * 1e-15).astype(np.float32) for each in noisy))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-4)
    assert index(low, high, precision="single").dtype == np.float32


@each_index
def test_leading_axes_broadcast(index, noisy):
    lows, highs = np.stack([noisy[0], tones(freq=9.3)[0]])[:, None], noisy[1]
    expected = [[index(low[0], high) for high in highs] for low in lows]
    np.testing.assert_array_equal(index(lows, highs, workers=2), expected)
    assert isinstance(expected[0][0], float)


def test_arrays_on_disk(noisy, tmp_path):
    with h5py.File(tmp_path / "bands.h5", "w") as file:
        file["low"], file["high"] = signal.hilbert(noisy[0]), noisy[1].astype(">f8")
        found = cfc.modulation_index(file["low"], file["high"])
    np.testing.assert_allclose(found, cfc.modulation_index(*noisy))


@each_index
def test_gaps_are_skipped(index):
    low, high = tones()
    expected = index(low, high)
    low[2000:2500], high[7000] = np.nan, np.inf
    assert index(low, high) == pytest.approx(expected, rel=0.03)


@each_index
@pytest.mark.parametrize("spoil", ["slow", "flat", "offset", "missing"])
def test_too_few_cycles_give_nan_and_a_warning(index, spoil):
    low, high = tones()
    bad = {"slow": tones(freq=0.3)[0], "flat": 0 * low, "offset": low + 5, "missing": low * np.nan}
    with pytest.warns(FinnWarning, match="1 of 2 signals: low has fewer than 5 cycles"):
        found = index([low, bad[spoil]], high)
    assert np.isnan(found).tolist() == [False, True]


@pytest.mark.parametrize("index", INDICES[:2])
def test_empty_bins_give_nan_and_a_warning(index):
    with pytest.warns(FinnWarning, match="bin is empty"):
        assert np.isnan(index(*tones(freq=FS / 16)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_envelope_has_no_depth_and_no_shape(dtype):
    low, high = (each.astype(dtype) for each in tones(depth=0))
    assert cfc.modulation_index(low, high) < 1e-12
    assert RELATIVE_LENGTH(low, high) < 1e-6
    for index in cfc.direct_modulation_index, cfc.phase_locking_value:
        with pytest.warns(FinnWarning, match="envelope is flat"):
            assert np.isnan(index(low, high))


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        (np.ones(100), np.ones(99), "same number of samples"),
        (np.ones((2, 100)), np.ones((3, 100)), "leading axes of low and high"),
        (np.ones((100, 1), complex), np.ones(100), "low has shape .* looks transposed"),
        (np.ones(100), [], "high is empty"),
        ([[1, 2], [3]], [1, 2], "rectangular"),
        (1j, 1, "single number"),
        ("theta", "gamma", "real numbers"),
    ],
)
def test_refusals(low, high, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cfc.modulation_index(low, high)


@pytest.mark.slow
@pytest.mark.parametrize("index", [cfc.modulation_index, cfc.phase_locking_value])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float64, 0), (np.float32, 100)])
def test_a_dropout_does_not_pass_for_coupling(index, dtype, offset, rng):
    def measure(filling):
        raw = noise.copy()
        raw[:, 20_000:32_000] = filling
        raw = (raw + offset).astype(dtype)
        return index(filters.bandpass(raw, FS, 5, 7), filters.bandpass(raw, FS, 60, 100))

    noise = rng.standard_normal((20, 60_000))  # one value by itself is mostly chance
    assert measure(0).mean() == pytest.approx(measure(np.nan).mean(), rel=0.25)


def test_swapped_bands_and_an_envelope_warn():
    t = np.arange(10_000) / FS
    low = np.cos(2 * np.pi * 6.1 * t)
    high = (1 + 0.5 * low) * np.cos(2 * np.pi * 80.3 * t)
    for signals in [(high, low), (low, 1 + 0.5 * low)]:
        with pytest.warns(FinnWarning, match="high is slower than low"):
            assert np.isnan(cfc.modulation_index(*signals))
