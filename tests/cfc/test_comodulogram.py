import tracemalloc

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from finn import FinnWarning, basic, cfc, filters
from finn.cfc import _comodulogram, comodulogram
from finn.cfc._bands import BandFilter
from finn.simulate import phase_amplitude_coupling, pink_noise

FS, SLOW, FAST = 500, [3, 6, 12], [40, 80, 160]
METRICS = ["mi", "dmi", "plv", "mvl", "ndpac", "hr", "gc", "glm"]
EDGE = 205  # of the default filters from 4 Hz up


@pytest.fixture(scope="module")
def coupled():
    data = phase_amplitude_coupling(30, FS, depth=0.8, noise=1, rng=0)
    data.flags.writeable = False
    return data


def convolved(data, band):
    taps = np.fft.fftshift(np.fft.ifft(band.spectrum(2 * band.reach + 1)))
    return signal.convolve(data, taps, "same")[EDGE:-EDGE]


def regression(low, high):
    design = np.column_stack([low.real / abs(low), low.imag / abs(low), np.ones(len(low))])
    return 1 - np.linalg.lstsq(design, abs(high))[1][0] / len(low) / abs(high).var()


@pytest.mark.parametrize("metric", METRICS)
def test_the_coupled_cell_is_found_in_any_unit(coupled, metric):
    found = comodulogram(coupled, FS, SLOW, FAST, metric=metric, n_surrogates=40, rng=0)
    assert np.nanargmax(found.values) == 4
    # dmi ignores depth, so the faint coupling that the nearest shift keeps can match the data's.
    assert found.p[1, 1] <= (2 if metric == "dmi" else 1) / 41
    assert found.p_corrected[1, 1] < 0.05

    tesla = comodulogram((coupled * 1e-15).astype(np.float32), FS, SLOW, FAST, metric=metric)
    assert tesla.values.dtype == np.float32
    assert tesla.z is tesla.p is tesla.p_corrected is None
    np.testing.assert_allclose(tesla.values / (1e-15 if metric == "mvl" else 1), found.values, 2e-3)


@pytest.mark.parametrize(
    ("metric", "plain"),
    [
        ("mi", cfc.modulation_index),
        ("dmi", cfc.direct_modulation_index),
        ("plv", cfc.phase_locking_value),
        ("mvl", cfc.mean_vector_length),
        ("glm", regression),
    ],
)
def test_a_cell_equals_plain_filtering_without_the_edges(coupled, metric, plain):
    low = convolved(coupled, BandFilter.for_phase(FS, 6, 2))
    high = convolved(coupled, BandFilter.for_amplitude(FS, 80, 24))
    found = comodulogram(coupled + 1e4, FS, SLOW, FAST, metric=metric)
    assert found.values[1, 1] == pytest.approx(plain(low, high), rel=1e-8)
    assert found.n_samples[1] == len(low)


@given(st.floats(2, 60), st.floats(3, 120))
def test_amplitude_bands_are_flat_and_one_sided(width, low):
    gain = BandFilter.for_amplitude(FS, low + width / 2, width).spectrum(2**14) / 2
    freqs = np.fft.fftfreq(2**14, 1 / FS)
    assert np.abs(gain[(freqs >= low) & (freqs <= low + width)] - 1).max() < 4e-3
    assert np.abs(gain[freqs < 0]).max() < 3e-3
    assert abs(gain[0]) < 1e-12


def test_the_phase_band_ends_at_3_db():
    gain = BandFilter.for_phase(FS, 8, 2).spectrum(4 * FS)[::4] / 2
    np.testing.assert_allclose(gain[[0, 4, 7, 8, 9]], [0, 0, 0.707, 1, 0.707], atol=5e-3)


@pytest.mark.parametrize("freq", [4, 12, 30])
def test_default_bands_keep_the_depth_at_the_fastest_phase_frequency(freq):
    data = phase_amplitude_coupling(30, FS, freq, 150, depth=0.6, drift=0, noise=0, rng=0)
    found = comodulogram(data, FS, [3, freq], [150], metric="mvl")
    assert found.values[1, 0] == pytest.approx(0.25 * 0.6 / 2, rel=0.02)
    with pytest.warns(FinnWarning, match=f"side-bands.* at least {2 * freq} Hz"):
        narrow = comodulogram(data, FS, [freq], [150], metric="mvl", amplitude_width=freq / 2)
    assert np.isnan(narrow.values[0, 0])


def test_cells_that_overlap_or_pass_nyquist_are_nan(coupled):
    found = comodulogram(coupled, FS, [20, 6], [235, 30, 80, 10, 230], n_surrogates=5)
    expected = [[True, True, False, True, False], [True, False, False, True, False]]
    for array in found.values, found.z, found.p, found.p_corrected:
        assert np.isnan(array).tolist() == expected
    with pytest.warns(FinnWarning, match="Every cell is NaN"):
        assert np.isnan(comodulogram(coupled, FS, 6, 300, n_surrogates=5).p).all()


@pytest.mark.parametrize("metric", METRICS)
def test_too_few_cycles_are_never_significant(coupled, metric):
    with pytest.warns(FinnWarning, match="0.001, 1, 3 Hz: fewer than 5 cycles"):
        found = comodulogram(
            coupled[:1000], FS, [0.001, 1, 3, 9], 80, metric=metric, n_surrogates=9
        )
    for array in found.values, found.z, found.p, found.p_corrected:
        assert np.isnan(array[:, 0]).tolist() == [True, True, True, False]


def test_empty_bins_are_never_significant():
    data = phase_amplitude_coupling(10, FS, 50, 180, drift=0, noise=0, rng=0)
    with pytest.warns(FinnWarning, match="50 Hz: a phase bin is empty"):
        found = comodulogram(data, FS, 50, 180, n_surrogates=20)
    assert np.isnan([found.values, found.p, found.p_corrected]).all()


def test_channels_pass_through_and_a_dead_one_harms_no_other(coupled):
    data = np.stack([coupled, np.full_like(coupled, 0.1), coupled[::-1]])[:, None]
    with pytest.warns(FinnWarning, match="in 1 of 3 maps"):
        found = comodulogram(data, FS, SLOW, FAST, n_surrogates=10, rng=1)
    alone = comodulogram(coupled[::-1], FS, SLOW, FAST, n_surrogates=10, rng=1)
    assert np.isnan(found.values[1]).all()
    np.testing.assert_array_equal(found.z[2, 0], alone.z)


def test_phase_and_amplitude_from_different_channels(coupled):
    slow, fast = (phase_amplitude_coupling(30, FS, fast_amplitude=a, rng=0) for a in (0, 0.25))
    fast = fast - slow + 0.5 * pink_noise(len(slow), rng=1)
    found = comodulogram(np.stack([slow, fast])[:, None], FS, 6, 80, amplitude_data=[slow, fast])
    assert (found.values[..., 0, 0] > 0.005).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize("metric", METRICS)
def test_trials_are_filtered_apart_like_stretches_between_gaps(coupled, metric):
    trials = coupled.reshape(10, -1)
    joined = np.pad(trials, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    offsets = 1000 * np.arange(10)[:, None]
    pooled = comodulogram(trials + offsets, FS, SLOW, FAST, metric=metric, trial_axis=0)
    assert pooled.n_samples[1] == 10 * (1500 - 2 * EDGE)
    gapped = comodulogram(joined, FS, SLOW, FAST, metric=metric)
    np.testing.assert_array_equal(gapped.n_samples, pooled.n_samples)
    # The envelope's Hilbert transform reaches to the ends of a stretch, which differ a little.
    np.testing.assert_allclose(gapped.values, pooled.values, 1e-6, 0.01 * (metric == "plv"))


def test_the_trial_axis_can_be_any_leading_axis(coupled):
    data = coupled.reshape(5, 2, -1)
    found = comodulogram(data, FS, SLOW, FAST, trial_axis=0).values
    swapped = comodulogram(data.swapaxes(0, 1), FS, SLOW, FAST, trial_axis=-2).values
    np.testing.assert_array_equal(found, swapped)
    alone = comodulogram(data[:, 1], FS, SLOW, FAST, trial_axis=0).values
    np.testing.assert_array_equal(found[1], alone)


def test_a_dropout_is_a_gap(coupled):
    zeroed, missing = coupled.copy(), coupled.copy()
    zeroed[3000:9000], missing[3000:9000] = 0, np.inf
    found = comodulogram(zeroed, FS, SLOW, FAST)
    assert found.n_samples[1] == len(coupled) - 6000 - 4 * EDGE
    np.testing.assert_array_equal(found.values, comodulogram(missing, FS, SLOW, FAST).values)


@settings(max_examples=15)
@given(st.integers(1, 14_000), st.integers(1, 900), st.sampled_from(["mi", "dmi", "mvl", "glm"]))
def test_blocks_add_up_to_the_whole(coupled, start, length, metric):
    data = coupled.copy()
    data[start : start + length] = 0
    whole = comodulogram(data, FS, SLOW, FAST, metric=metric)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_comodulogram, "BLOCK_SAMPLES", 1)
        blocks = comodulogram(data, FS, SLOW, FAST, metric=metric)
    np.testing.assert_array_equal(blocks.n_samples, whole.n_samples)
    np.testing.assert_allclose(blocks.values, whole.values, rtol=1e-7)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(rng):
    def peak(n_samples):
        data = zarr.array(rng.integers(-999, 999, n_samples, np.int16), chunks=50_000)
        tracemalloc.start()
        comodulogram(data, FS, 6, 80, n_surrogates=2, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    # The first calls load the compiled loops and make FFT plans.
    _, _, short, long = (peak(n_samples) for n_samples in (2**18, 2**21) * 2)
    assert long < 1.2 * short


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "tort"}, "metric must be one of 'mi', 'dmi'"),
        ({"fs": 0}, "fs must be above 0"),
        ({"phase_freqs": []}, "phase_freqs must be one number or a flat list"),
        ({"phase_freqs": [[4, 8]]}, "centres and widths"),
        ({"phase_freqs": [0, 4]}, "phase_freqs must be above 0"),
        ({"amplitude_freqs": [np.nan]}, "amplitude_freqs must be finite"),
        ({"phase_width": 6}, "band at 3 Hz down to 0 Hz"),
        ({"amplitude_width": [30, 40]}, "one for each of the 3 bands"),
        ({"amplitude_data": np.ones(9)}, "same number of samples"),
        ({"data": np.ones(900, complex)}, "real numbers"),
        ({"data": np.ones((9000, 2))}, "looks transposed"),
        ({"trial_axis": 0}, "trial_axis must be an axis before the last"),
        ({"n_surrogates": -1}, "n_surrogates must be at least 0"),
        ({"n_surrogates": 10**12}, "Take fewer"),
        ({"n_bins": 1}, "n_bins must be at least 2"),
        ({"surrogate": "swap"}, "trial_axis=0"),
        ({"n_surrogates": 9, "min_shift": 20}, r"at most 7\.2\d* s"),
    ],
)
def test_refusals(coupled, options, message):
    arguments = {"data": coupled, "fs": FS, "phase_freqs": SLOW, "amplitude_freqs": FAST}
    with pytest.raises((ValueError, TypeError), match=message):
        comodulogram(**arguments | options)


@pytest.mark.parametrize("treatment", ["resampled", "filtered", "bridged"])
def test_a_dropout_that_is_no_longer_flat_does_not_pass_for_coupling(treatment, rng):
    noise, fs = rng.standard_normal(30_000), 500
    clean = cfc.comodulogram(noise, fs, [6, 8, 10], [80])
    noise[10_000:16_000] = np.linspace(-1, 2, 6000) if treatment == "bridged" else 0
    if treatment == "resampled":
        noise, fs = basic.downsample(noise + 5, fs, 400), 400
    elif treatment == "filtered":
        noise = filters.highpass(noise, fs, 1)
    found = cfc.comodulogram(noise, fs, [6, 8, 10], [80])
    assert found.values.max() < 3 * clean.values.max()
    assert found.n_samples / fs == pytest.approx(clean.n_samples / 500 - 12, abs=2)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (comodulogram, {"n_surrogates": 5}),
        (cfc.coupling_over_time, {"window": 1}),
        (cfc.event_related_coupling, {"decimate": 250}),
    ],
)
def test_names_label_the_channels_and_not_the_trials(coupled, function, options):
    arguments = coupled.reshape(2, 5, -1), FS, SLOW[1:], FAST
    found = function(*arguments, trial_axis=1, names=["CA1", "CA3"], **options)
    rows = found.to_frame().query("channel == 'CA3' and phase_freq == 6 and amplitude_freq == 160")
    np.testing.assert_array_equal(rows["value"], np.ravel(found.values[1, 0, 2]))
    with pytest.raises(ValueError, match="names has 5 entries, but there are 2 channels"):
        function(*arguments, trial_axis=1, names=list("abcde"), **options)
