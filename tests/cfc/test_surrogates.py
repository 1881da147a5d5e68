import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import FinnWarning
from finn.cfc import _comodulogram, comodulogram
from finn.cfc._bands import BandGrid
from finn.cfc._distribution import Pairings
from finn.cfc._metrics import named_metric
from finn.cfc._surrogates import Surrogates, significance
from finn.simulate import phase_amplitude_coupling, pink_noise

FS, SLOW, FAST = 250, [3, 6, 10], [30, 55, 80, 105]
SWAP = {"surrogate": "swap", "trial_axis": 0}


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from(["shift", "swap"]), st.sampled_from(["mi", "mvl"]))
def test_paired_sums_equal_those_of_moved_envelopes(seed, kind, metric):
    rng = np.random.default_rng(seed)
    slow, envelopes = np.exp(1j * rng.random((2, 5, 60)).cumsum(-1) / 4), rng.random((3, 5, 60))
    kept = np.ones((5, 60), bool)
    kept[1], kept[3] = False, rng.random(60) < rng.random()
    grid = BandGrid(999, FS, 6, 80, None, None)
    lengths, sums = kept.sum(axis=1), named_metric(metric).sums
    pairings = Surrogates(grid, 5, 4, kind, None, seed).pairings(*[slice(0, 5)] * 3, lengths)

    def summed(envelopes, pairings):
        found = sums(slow, envelopes, kept)(pairings)
        return found.totals if metric == "mi" else found.cy + 1j * found.sy

    found = summed(envelopes, pairings)
    for result, partners, shifts in zip(found, *pairings, strict=True):
        moved = envelopes.copy()
        for trial, (partner, shift) in enumerate(zip(partners, shifts, strict=True)):
            moved[:, trial, kept[trial]] = np.roll(envelopes[:, partner, kept[partner]], -shift, 1)
        expected = summed(moved, Pairings.as_recorded(lengths))[0]
        np.testing.assert_allclose(result, expected, atol=1e-11)


def shifts_of(count, min_shift, lengths):
    surrogates = Surrogates(BandGrid(10**6, FS, 6, 80, None, None), 1, count, "shift", min_shift, 0)
    return surrogates.pairings(*[slice(0, count + 1)] * 3, np.array(lengths)).shifts


def test_shifts_keep_their_least_distance_both_ways():
    shifts = shifts_of(9999, 0.4, [1000])
    assert (shifts[0], shifts[1:].min(), shifts[1:].max()) == (0, 100, 900)


def test_the_data_is_no_further_from_its_neighbours_than_a_surrogate_is():
    """Or else a chance peak in the data would have fewer rivals than one in a surrogate."""
    shifts = shifts_of(19, None, [2000] * 500)
    assert not shifts[0].any()
    steps = np.diff(np.sort(shifts, axis=0), axis=0, append=2000)
    assert 74 <= steps.min() < steps.max() <= 126
    np.testing.assert_allclose(steps.mean(axis=1), 100, atol=2)
    assert abs(np.corrcoef(shifts[1:, :-1].ravel(), shifts[1:, 1:].ravel())[0, 1]) < 0.05


def test_statistics_by_hand():
    # The second cell is a thousand times noisier, which must not hide the first.
    maps = np.array([[9, 2000, np.nan], [1, 1000, 1], [2, 3000, 1], [3, 2000, 1.0]])[:, None]
    z, p, corrected = significance(maps, named_metric("mi"))
    np.testing.assert_allclose(z[0], [7, 0, np.nan])
    np.testing.assert_allclose(p[0], [1 / 4, 3 / 4, np.nan])
    np.testing.assert_allclose(corrected[0], [1 / 4, 3 / 4, np.nan])


@pytest.mark.parametrize("metric", ["mi", "plv", "gc"])
@pytest.mark.parametrize("kind", ["shift", "swap"])
def test_the_seed_alone_decides(metric, kind, monkeypatch):
    data = pink_noise((20, 600), rng=0)

    def arrays(**options):
        options |= {"metric": metric, "surrogate": kind, "trial_axis": 0, "n_surrogates": 22}
        found = comodulogram(data, FS, SLOW, FAST, **options)
        return np.stack([found.values, found.z, found.p, found.p_corrected])

    one = arrays(rng=5, workers=1)
    np.testing.assert_array_equal(arrays(rng=np.random.default_rng(5), workers=2), one)
    assert not np.array_equal(arrays(rng=6)[1], one[1])
    assert (one[3] >= one[2]).all()
    monkeypatch.setattr(_comodulogram, "maps_that_fit", lambda *_: 7)
    np.testing.assert_array_equal(arrays(rng=5), one)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [((1, 2500), {}), ((1, 1250), {"metric": "ndpac"}), ((8, 450), {"surrogate": "swap"})],
)
def test_noise_is_significant_one_time_in_twenty(shape, options):
    rng = np.random.default_rng(1)
    options = options | {"n_surrogates": 39, "trial_axis": 0, "rng": rng, "workers": 1}
    found = [
        comodulogram(pink_noise(shape, rng=rng), FS, SLOW[1:], FAST, **options) for _ in range(200)
    ]
    # Three standard errors each way.
    assert 0.03 < np.mean([each.p <= 0.05 for each in found]) < 0.07
    assert 0.004 < np.mean([(each.p_corrected <= 0.05).any() for each in found]) < 0.096


def test_swapping_finds_coupling_but_not_a_response_that_every_trial_shares():
    trials = phase_amplitude_coupling(2, FS, shape=30, rng=0)
    assert comodulogram(trials, FS, 6, 80, n_surrogates=99, rng=0, **SWAP).p == 0.01
    evoked = trials[0] + 0.3 * pink_noise(trials.shape, rng=1)
    assert comodulogram(evoked, FS, 6, 80, n_surrogates=99, rng=0, **SWAP).p > 0.05
    assert comodulogram(evoked, FS, 6, 80, n_surrogates=99, rng=0, trial_axis=0).p > 0.05
    shifted = comodulogram(
        evoked, FS, 6, 80, n_surrogates=99, rng=0, trial_axis=0, surrogate="shift"
    )
    assert shifted.p == 0.01


def test_swapping_needs_enough_trials_and_copes_with_gaps():
    trials = phase_amplitude_coupling(4, FS, shape=12, rng=0)
    trials[2, 400], trials[5] = np.nan, np.nan
    found = comodulogram(trials, FS, 6, 80, n_surrogates=99, rng=0, **SWAP)
    assert found.p == 0.01
    assert found.values == comodulogram(trials, FS, 6, 80, trial_axis=0).values
    with pytest.warns(FinnWarning, match="too few trials"):
        assert comodulogram(trials[:2], FS, 6, 80, n_surrogates=99, rng=0, **SWAP).p > 0.3


def test_shifts_keep_the_coupling_of_a_strictly_periodic_rhythm():
    data = [phase_amplitude_coupling(60, FS, drift=drift, rng=0) for drift in (0, 0.1)]
    found = comodulogram(data, FS, 6, 80, n_surrogates=99, rng=0)
    assert found.values.min() > 0.01
    assert found.z[0] < 3 < 15 < found.z[1]


def test_a_long_least_shift_is_refused():
    with pytest.raises(ValueError, match="p-values would be too small"):
        comodulogram(pink_noise(6 * FS, rng=0), FS, 6, 80, n_surrogates=1, min_shift=1)
