import h5py
import numpy as np
import pytest

from finn import FinnWarning, dry_run, sfc, simulate

FROM_COHERENCY = ["msc", "imcoh", "psi", "dac"]
OTHERS = ["plv", "ciplv", "ppc", "pli", "wpli_debiased", "envelope_correlation", "granger"]
ALL = [*FROM_COHERENCY, "wpli", *OTHERS]
FREQS = np.arange(51.0)


@pytest.fixture
def data(rng):
    return np.vstack([simulate.lagged_coupling(40, 100, rng=rng), rng.standard_normal(4000)])


def assert_same(first, second, metrics, options=None, **shared):
    expected = sfc.connectivity(first, 100, metrics=metrics, **(options or {}), **shared)
    for name, found in sfc.connectivity(second, metrics=metrics, **shared).items():
        np.testing.assert_allclose(found.values, expected[name].values, 1e-8, 1e-9, err_msg=name)
        assert found.values.shape == expected[name].values.shape


@pytest.mark.parametrize(
    "options", [{}, {"window": 0.75, "step": 0.25}, {"time_bandwidth": 2}, {"taper": "boxcar"}]
)
@pytest.mark.parametrize("pairs", [None, [(1, 0), (2, 1)]])
@pytest.mark.parametrize("block", [None, 10])
def test_the_three_domains_agree(data, options, pairs, block):
    data[2, 1234] = np.nan
    spectra = sfc.fourier(data, 100, **options)
    assert_same(data, spectra, ALL, options, band=(13, 30), pairs=pairs, block=block)
    coherency = sfc.coherency(spectra, block=block)
    options = {**options, "block": block}
    assert_same(
        data, coherency, FROM_COHERENCY, options, band=(13, 30), pairs=pairs, normalize=False
    )
    assert_same(data, coherency, ["msc", "imcoh"], options, pairs=pairs, freq_range=(1, 40))


def test_fourier_is_the_fft_of_the_tapered_segment(data):
    spectra = sfc.fourier(data.astype(np.float32), 100, step=0.5)
    segment = data[:, 150:250] - data[:, 150:250].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(spectra.values[3], np.fft.rfft(segment * np.hanning(100)), atol=1e-5)
    assert (spectra.times[3], spectra.values.dtype) == (2, np.complex64)
    np.testing.assert_allclose(
        sfc.fourier(data[0], 100).values, sfc.fourier(data, 100).values[:, :1]
    )


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_fourier_goes_to_disk_and_back(data, tmp_path, suffix):
    epochs = data.reshape(3, 10, 400).swapaxes(0, 1)
    out = tmp_path / f"spectra{suffix}"
    spectra = sfc.fourier(epochs, 100, window=1, time_bandwidth=2, out=out, max_memory=40_000)
    assert dry_run(sfc.fourier, epochs, 100, window=1, time_bandwidth=2).shape == (40, 3, 3, 51)
    assert_same(epochs, spectra, ALL, {"window": 1, "time_bandwidth": 2}, band=(13, 30), block=2)


def test_a_users_own_fourier(data, rng, tmp_path):
    epochs = data.reshape(3, 40, 100).swapaxes(0, 1)
    own = np.fft.rfft((epochs - epochs.mean(axis=-1, keepdims=True)) * np.hanning(100))
    before = own.copy()
    assert_same(epochs, sfc.Fourier(FREQS.tolist(), own), ALL, band=(13, 30))
    np.testing.assert_array_equal(own, before)
    order = rng.permutation(51)
    assert_same(epochs, sfc.Fourier(FREQS[order], own[..., order]), ALL[:-1], band=(13, 30))
    shuffled = sfc.imaginary_coherence(sfc.Fourier(FREQS[order], own[..., order]))
    np.testing.assert_array_equal(shuffled.freqs, FREQS[order])
    with h5py.File(tmp_path / "spectra.h5", "w") as file:
        stored = sfc.Fourier(FREQS, file.create_dataset("x", data=own))
        assert_same(epochs, stored, ALL, band=(13, 30), max_memory=20_000)


def test_a_users_own_coherency():
    freqs = np.arange(30.0, 9, -1)
    lagged = sfc.Coherency(freqs, 0.8 * np.exp(2j * np.pi * freqs * 0.01))
    found = sfc.connectivity(lagged, metrics=FROM_COHERENCY, band=(10, 30), normalize=False)
    assert found["msc"].values == pytest.approx(0.64)
    assert found["dac"].values == pytest.approx(0.64)
    assert found["psi"].values == pytest.approx(20 * 0.64 * np.sin(2 * np.pi * 0.01))
    np.testing.assert_array_equal(sfc.imaginary_coherence(lagged).values, lagged.values.imag)
    with pytest.raises(ValueError, match="Narrow it"):
        sfc.imaginary_coherence(lagged, band=(4, 12))


def test_pairs_are_looked_up_in_a_coherency_of_pairs(data):
    held = sfc.coherency(data, 100, pairs=[(0, 1), (2, 0)])
    assert_same(data, held, ["imcoh"], pairs=[(0, 2), (0, 1), (1, 0)])
    with pytest.raises(ValueError, match=r"\(1, 2\), which the Coherency does not hold"):
        sfc.imaginary_coherence(held, pairs=[(1, 2)])


@pytest.mark.parametrize("own", [False, True])
def test_blocks_of_a_coherency_stand_in_for_observations(data, own):
    coherency = sfc.coherency(data, 100, block=5, pairs=[(0, 2)])
    c = coherency.values[:, 0, 13:31]
    if own:
        coherency = sfc.Coherency(FREQS, coherency.values[:, 0], has_blocks=True)
    with pytest.warns(FinnWarning, match="8 blocks as the observations"):
        found = sfc.connectivity(coherency, metrics=["wpli", "psi"], band=(13, 30))

    def slope(blocks):
        return (blocks.mean(0)[:-1].conj() * blocks.mean(0)[1:]).sum().imag

    deviation = np.sqrt(7) * np.std([slope(np.delete(c, i, 0)) for i in range(8)])
    assert found["psi"].values == pytest.approx(slope(c) / deviation)
    assert found["wpli"].values == pytest.approx(np.mean(abs(c.imag.mean(0)) / abs(c.imag).mean(0)))
    assert found["wpli"].n_observations == 8


@pytest.mark.parametrize("metric", ["wpli", "psi", *OTHERS])
def test_a_coherency_is_refused_where_observations_are_needed(data, metric):
    with pytest.raises(ValueError, match="Pass the samples"):
        sfc.connectivity(sfc.coherency(data, 100), metrics=[metric], band=(13, 30))


ONES = np.ones((4, 2, 51), complex)
TURNING = ONES * np.exp(1j * FREQS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sfc.Fourier(FREQS, ONES.real), "must be complex"),
        (lambda: sfc.Fourier(FREQS, ONES[0]), r"\(observations, channels, freqs\)"),
        (lambda: sfc.Fourier(FREQS, ONES.T), "last axis"),
        (lambda: sfc.Fourier(0 * FREQS, ONES), "twice"),
        (lambda: sfc.Fourier(FREQS, ONES, times=[0, 1, 2, 4]), "evenly"),
        (lambda: sfc.Coherency(FREQS, 2 * ONES), "at most 1"),
        (lambda: sfc.Coherency(FREQS, ONES, [1, 2, 3]), "n_observations"),
        (lambda: sfc.Coherency(FREQS, ONES, pairs=[(0, 1)]), "each pair"),
        (lambda: sfc.Coherency(FREQS, ONES, times=[1]), "each block"),
        (lambda: sfc.coherency(sfc.Fourier(FREQS, ONES[:1])), "single observation"),
        (lambda: sfc.coherency(sfc.Fourier(FREQS, ONES[:, :1])), "at least 2 channels"),
        (lambda: sfc.coherency(sfc.Fourier(FREQS, ONES), window=1), "already computed"),
        (lambda: sfc.coherency(sfc.Fourier(FREQS, ONES), block=2), "times of several"),
        (lambda: sfc.coherency(sfc.fourier(np.eye(900)[:2], 100), block=2.5), "multiple"),
        (lambda: sfc.coherency(sfc.fourier(np.eye(900)[:2], 100), 200), "made at fs=100"),
        (lambda: sfc.imaginary_coherence(sfc.Coherency(FREQS, ONES, 1)), "single observation"),
        (lambda: sfc.imaginary_coherence(sfc.Coherency(FREQS, ONES), block=1), "already"),
        (lambda: sfc.imaginary_coherence(sfc.Coherency(FREQS, ONES), n_surrogates=9), "already"),
        (lambda: sfc.imaginary_coherence(sfc.Coherency(FREQS, ONES), band=(60, 70)), "0 to 50 Hz"),
        (lambda: sfc.connectivity(sfc.Fourier(FREQS + 1, ONES), metrics=["granger"]), "every bin"),
        (lambda: sfc.connectivity(sfc.Fourier(FREQS, TURNING), metrics=["granger"]), "every bin"),
        (lambda: sfc.connectivity(sfc.Fourier(FREQS, ONES), 500, metrics=["granger"]), "every bin"),
        (lambda: sfc.coherency((np.ones(500), np.ones(400)), 100), "one shape"),
        (lambda: sfc.coherency(np.eye(900)[:2], 100, taper="boxcar", time_bandwidth=2), "Slepian"),
        (lambda: sfc.imaginary_coherence(ONES.real, 9, band=(1, 2), freq_range=(1, 2)), "not both"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
