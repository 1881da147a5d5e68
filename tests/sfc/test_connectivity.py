import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne_connectivity import spectral_connectivity_epochs
from scipy import io, signal

from finn import sfc

METRICS = ["msc", "imcoh", "wpli", "psi", "dac"]
BAND = (13, 30)


def network(rng, n=4000):
    """Channel 0 leads channel 1 by 10 ms at 100 Hz; 2 and 3 are noise."""
    source = rng.standard_normal(n + 1)
    data = 0.5 * rng.standard_normal((4, n))
    data[:2] += source[1:], source[:-1]
    return data


def values(source, **options):
    found = sfc.connectivity(source, 100, metrics=METRICS, band=BAND, **options)
    return {name: result.values for name, result in found.items()}


def assert_same(first, second, tolerance=1e-9):
    for name in METRICS:
        np.testing.assert_allclose(first[name], second[name], tolerance, tolerance, err_msg=name)


def plain(x, y):
    """The definitions, for two arrays (observations, 100)."""
    fx, fy = (
        np.fft.rfft((z - z.mean(1, keepdims=True)) * np.hanning(100))[:, 13:31] for z in (x, y)
    )

    def coherency(a, b):
        return (a * b.conj()).mean(0) / np.sqrt((abs(a) ** 2).mean(0) * (abs(b) ** 2).mean(0))

    def slope(c):
        return (c[:-1].conj() * c[1:]).sum().imag

    c, lag, n = coherency(fx, fy), (fx * fy.conj()).imag, len(x)
    jackknife = [slope(coherency(np.delete(fx, i, 0), np.delete(fy, i, 0))) for i in range(n)]
    masked = (abs(c.imag) < 10 / 90).mean() >= 0.3
    return {
        "msc": (abs(c) ** 2).mean(),
        "imcoh": c.imag.mean(),
        "wpli": (abs(lag.mean(0)) / abs(lag).mean(0)).mean(),
        "psi": slope(c) / (np.sqrt(n - 1) * np.std(jackknife)),
        "dac": np.nan if masked else np.sign(slope(c)) * (abs(c) ** 2).mean(),
    }


@given(
    seed=st.integers(0, 999), n=st.integers(3, 20), first=st.integers(0, 3), shift=st.integers(1, 3)
)
def test_equals_the_plain_definitions(seed, n, first, shift):
    data = network(np.random.default_rng(seed), 100 * n + 37)
    second = (first + shift) % 4
    expected = plain(*data[[first, second], : 100 * n].reshape(2, n, 100))
    assert_same({name: matrix[first, second] for name, matrix in values(data).items()}, expected)
    assert_same(values(data, pairs=[(first, second)]), expected)


def test_agrees_with_mne_connectivity(rng):
    epochs = network(rng).reshape(4, 40, 100).swapaxes(0, 1)
    theirs = spectral_connectivity_epochs(
        epochs, method=["coh", "imcoh", "wpli"], sfreq=100, mode="fourier", fmin=5, verbose=False
    )
    coh, imcoh, wpli = (result.get_data("dense")[1, 0] for result in theirs)
    ours = sfc.connectivity(epochs, 100, metrics=["msc", "imcoh", "wpli"])
    for name, expected in {"msc": coh**2, "imcoh": imcoh, "wpli": wpli}.items():
        np.testing.assert_allclose(ours[name].values[1, 0, 5:], expected, atol=1e-9)


def test_agrees_with_scipy_on_overlapping_odd_windows(rng):
    x, y = network(rng)[:2]
    freqs, expected = signal.coherence(x, y, 100, np.hanning(75), noverlap=50)
    found = sfc.magnitude_squared_coherence((x, y), 100, window=0.75, step=0.25)
    np.testing.assert_allclose(found.freqs, freqs)
    np.testing.assert_allclose(found.values[0, 1], expected)


def test_kramer_reference_value(shared_data):
    trials = io.loadmat(shared_data / "kramer" / "ECoG-1.mat")
    epochs = np.stack([trials["E1"], trials["E2"]], axis=1)
    msc = sfc.magnitude_squared_coherence(epochs, 500, taper="boxcar").values[0, 1]
    assert np.sqrt(msc[24]) == pytest.approx(0.773, abs=5e-4)


def test_positive_means_that_the_first_signal_leads(rng):
    found = values(network(rng), signed=True)
    for name in ("imcoh", "wpli", "psi", "dac"):
        assert found[name][0, 1] > 0.5
        np.testing.assert_array_equal(found[name], -found[name].T)


def test_zero_lag_mixing_is_coherent_but_masked(rng):
    found = values(rng.standard_normal(10_000) + 0.5 * rng.standard_normal((2, 10_000)))
    assert found["msc"][0, 1] > 0.55
    assert abs(found["imcoh"][0, 1]) < 0.05
    assert np.isnan(found["dac"][0, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_of_a_signal_have_no_lag(rng, dtype):
    x = rng.standard_normal(3000).astype(dtype)
    found = {name: matrix[0, 1] for name, matrix in values((x, 0.37 * x)).items()}
    assert_same(found, {"msc": 1, "imcoh": 0, "wpli": 0, "psi": 0, "dac": np.nan}, 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_units_do_not_matter(rng, dtype, tolerance):
    data = network(rng)
    scaled = values((data * 1e-15).astype(dtype))
    assert scaled["msc"].dtype == dtype
    assert_same(scaled, values(data), tolerance)


def test_a_flat_channel_spoils_only_its_own_pairs(rng):
    data = network(rng)
    expected = values(data)
    data[2] = 0.1
    for matrix in expected.values():
        matrix[2], matrix[:, 2] = np.nan, np.nan
    assert_same(values(data), expected)


def test_a_gap_drops_its_segment_for_the_pairs_it_touches(rng):
    data = network(rng)
    pairs = [(0, 1), (0, 2)]
    shorter, whole = values(data[:, 100:], pairs=pairs), values(data, pairs=pairs)
    data[1, 50] = np.nan
    expected = {name: [shorter[name][0], whole[name][1]] for name in METRICS}
    assert_same(values(data, pairs=pairs), expected)
    counts = sfc.imaginary_coherence(data, 100, pairs=pairs).n_observations
    np.testing.assert_array_equal(counts, [39, 40])
    data[1, 100:-100] = np.nan
    assert np.isnan(values(data)["msc"][0, 1])


def test_blocks_equal_separate_calls(rng):
    data = network(rng, 3250)
    blocks = values(data, block=10)
    assert blocks["msc"].shape == (3, 4, 4)
    assert_same({name: v[2] for name, v in blocks.items()}, values(data[:, 2000:3000]))


@pytest.mark.parametrize("shape", [(4, 4000), (10, 4, 400)])
def test_chunks_from_disk_equal_the_whole(rng, tmp_path, shape):
    data = rng.standard_normal(shape)
    expected = values(data, window=1)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        assert_same(
            values(file.create_dataset("x", data=data), window=1, max_memory=20_000), expected
        )


def test_workers_change_nothing(rng):
    data = rng.standard_normal((48, 20_000))
    assert_same(values(data, workers=1), values(data, workers=2), 0)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((2, 150), {}, "single observation.*window of 0.15 s"),
        ((1, 2, 100), {}, "single observation"),
        ((2, 900), {"band": (10, 10.5)}, "window of 4 s or more"),
        ((2, 900), {"band": None}, "needs band"),
        ((2, 900), {"band": (10, 60)}, "Nyquist"),
        ((2, 900), {"metrics": ["coh"]}, "must be one of 'msc'"),
        ((2, 900), {"pairs": [(0, 2)]}, "only 2 channels"),
        ((2, 900), {"pairs": [("a", "b")]}, "channel indices"),
        ((2, 900), {"taper": "nope"}, "SciPy window"),
        ((2, 900), {"fs": None}, "fs must be a number"),
        ((900,), {}, "at least 2 channels"),
        ((900, 2), {}, "transposed"),
    ],
)
def test_refusals(shape, options, message):
    options = {"fs": 100, "metrics": ["psi"], "band": BAND} | options
    with pytest.raises((ValueError, TypeError), match=message):
        sfc.connectivity(np.zeros(shape), **options)


@pytest.mark.parametrize("taper", ["hann", "boxcar"])
def test_overlapping_windows_do_not_inflate_the_normalised_phase_slope(rng, taper):
    data, pairs = rng.standard_normal((600, 4000)), np.arange(600).reshape(-1, 2)
    apart, overlapping = (
        sfc.phase_slope_index(data, 100, band=(10, 30), pairs=pairs, step=step, taper=taper).values
        for step in (1, 0.2)
    )
    assert overlapping.std() == pytest.approx(apart.std(), rel=0.25)
