import numpy as np
import pytest

from finn import FinnWarning, sfc, simulate

ALL = [
    "msc",
    "imcoh",
    "wpli",
    "psi",
    "dac",
    "plv",
    "ciplv",
    "ppc",
    "pli",
    "wpli_debiased",
    "granger",
    "granger_net",
]


@pytest.fixture
def data(rng):
    return np.vstack([simulate.lagged_coupling(40, 100, rng=rng), rng.standard_normal(4000)])


@pytest.mark.parametrize("as_epochs", [False, True])
@pytest.mark.parametrize("as_fourier", [False, True])
def test_coupling_gets_the_smallest_p(data, as_epochs, as_fourier):
    source = data.reshape(3, 40, 100).swapaxes(0, 1) if as_epochs else data
    source = sfc.fourier(source, 100) if as_fourier else source
    found = sfc.connectivity(source, 100, metrics=ALL, band=(13, 30), n_surrogates=19, rng=0)
    for name, result in found.items():
        assert result.p[0, 1] == result.p_corrected[0, 1] == pytest.approx(1 / 20), name
        assert np.isnan([result.p.diagonal(), result.p_corrected.diagonal()]).all()
        assert not (result.p_corrected < result.p).any()
        assert not (np.isnan(result.values) & ~np.isnan(result.p_corrected)).any()
        if name != "granger":
            np.testing.assert_array_equal(result.p, result.p.T)
    assert found["granger"].p_corrected[1, 0] > 0.05


def test_a_surrogate_is_the_metric_of_shifted_data(rng):
    data = rng.standard_normal((3, 160))
    options = {"window": 0.08, "step": 0.02, "pairs": [(0, 1), (2, 0)], "freq_range": (10, 40)}
    found = sfc.imaginary_coherence(data, 100, n_surrogates=159, rng=0, **options)
    shifted = [np.vstack([data, np.roll(data, -shift, axis=1)]) for shift in range(1, 160)]
    options["pairs"] = [(0, 4), (2, 3)]
    null = np.abs([sfc.imaginary_coherence(each, 100, **options).values for each in shifted])
    observed = np.abs(found.values)
    np.testing.assert_allclose(found.p, (1 + (null >= observed).sum(0)) / 160)
    maxima = null.max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(found.p_corrected, (1 + (maxima >= observed).sum(0)) / 160)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [((3000,), {}), ((3000,), {"step": 0.125}), ((15, 200), {"window": 0.5, "step": 0.125})],
)
def test_independent_pairs_are_rejected_at_the_stated_rate(rng, shape, options):
    data = np.moveaxis(simulate.pink_noise((40, *shape), rng=rng), 0, -2)
    options = {"window": 0.5, "band": (13, 30), "n_surrogates": 39, "rng": rng} | options
    found = sfc.connectivity(data, 100, metrics=["msc", "imcoh", "wpli", "plv"], **options)
    for name, result in found.items():
        assert 0.025 < np.mean(result.p[np.triu_indices(40, 1)] <= 0.05) < 0.08, name


@pytest.mark.slow
def test_the_maximum_holds_the_family_wise_rate(rng):
    options = {"window": 0.2, "step": 0.05, "n_surrogates": 19, "rng": rng}
    hits = [
        np.nanmin(sfc.magnitude_squared_coherence(data, 100, **options).p_corrected) <= 0.05
        for data in simulate.pink_noise((200, 3, 600), rng=rng)
    ]
    assert 0.015 <= np.mean(hits) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 5000), (10, 3, 500)])
def test_the_seed_alone_decides(rng, shape):
    data = rng.standard_normal(shape)
    data[..., 1, 70] = np.nan

    def p(**options):
        options = {"n_surrogates": 9, "window": 0.5, "block": shape[-1] / 200, **options}
        found = sfc.weighted_phase_lag_index(data, 100, freq_range=(4, 40), **options)
        return np.array([found.p, found.p_corrected])

    np.testing.assert_array_equal(p(rng=1, workers=1), p(rng=1, workers=2))
    np.testing.assert_array_equal(p(rng=1), p(rng=1, max_memory=1500))
    assert not np.array_equal(p(rng=1), p(rng=2), equal_nan=True)


def test_too_little_to_shuffle(data):
    with pytest.warns(FinnWarning, match="only 39 distinct shifts"):
        found = sfc.imaginary_coherence(sfc.fourier(data, 100), n_surrogates=500)
    assert np.nanmin(found.p) == 1 / 40
    with pytest.warns(FinnWarning, match="too few orders"):
        sfc.imaginary_coherence(np.stack([data] * 3), 100, n_surrogates=5)
    with pytest.raises(ValueError, match="at most 1,000,000"):
        sfc.imaginary_coherence(data, 100, n_surrogates=10**9)
    with pytest.raises(ValueError, match="two windows long"):
        sfc.imaginary_coherence(data[:, :150], 100, step=0.1, n_surrogates=5)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [2.5, 4, 9])
def test_short_signals_hold_the_level(rng, seconds):
    options = {"band": (20, 60), "pairs": np.arange(600).reshape(-1, 2), "n_surrogates": 99}
    signals = (rng.standard_normal((600, round(200 * seconds))).cumsum(axis=1) for _ in range(5))
    p = np.ravel([sfc.magnitude_squared_coherence(x, 200, rng=rng, **options).p for x in signals])
    assert 0.03 < np.mean(p <= 0.05) < 0.067
    assert np.mean(p <= 0.01) < 0.02
