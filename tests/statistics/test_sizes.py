import numpy as np
import pingouin
import pytest
from scipy import ndimage, stats

from finn.statistics import (
    detectable_effect,
    equivalence_p,
    glmm_map,
    simulate_power,
    split_half_reliability,
)

PAIRS = {"subject": np.arange(24) // 2, "task": ["off", "on"] * 12}
PAIRED = "y ~ task + (1 | subject)"


def test_equivalence_is_that_of_pingouin(rng):
    values = rng.standard_normal(24)
    found = glmm_map(values, PAIRS, PAIRED)
    theirs = pingouin.tost(values[1::2], values[::2], 0.7, paired=True)["pval"].item()
    assert equivalence_p(found.estimate, found.se, found.df, 0.7)[1] == pytest.approx(theirs)


def test_the_detectable_effect_has_that_power():
    d = detectable_effect(1 / 15**0.5, 14, alpha=0.01, power=0.9)
    power = pingouin.power_ttest(d=float(d), n=15, alpha=0.01, contrast="paired")
    assert power == pytest.approx(0.9, abs=1e-4)


def test_reliability_is_that_of_random_halves(design, rng):
    table = design(30, repeats=8)
    values = 2 * rng.standard_normal((480, 2)) + table[["y"]].to_numpy()
    values[table["subject"] == 0, 1] = np.nan
    found = split_half_reliability(values, table, "~ condition + (1 | subject)")
    for cell in range(2):
        drawn = rng.permuted(
            np.tile(values[:, cell].reshape(30, 2, 8)[cell:], (2000, 1, 1, 1)), axis=3
        )
        halves = drawn.reshape(2000, -1, 2, 2, 4).mean(axis=-1)
        for label, weights in [("value", [0.5, 0.5]), ("conditionb", [-1, 1])]:
            own = np.einsum("nslh,l->hns", halves, weights)
            r = np.corrcoef((own - own.mean(axis=2, keepdims=True)).reshape(2, -1))[0, 1]
            assert found[label][cell] == pytest.approx(2 * r / (1 + r), abs=0.01)


def test_reliability_with_gaps_has_its_closed_form(design, rng):
    table = design(9, repeats=6)
    table.loc[rng.choice(108, 12), "y"] = np.nan
    cells = table.groupby(["subject", "condition"])["y"]
    steps, errors = cells.mean().unstack().diff(axis=1)["b"], cells.sem().unstack() ** 2
    found = split_half_reliability(table["y"].to_numpy(), table, "~ condition + (1 | subject)")
    assert found["conditionb"] == pytest.approx(1 - errors.sum(axis=1).mean() / steps.var())


def test_one_value_in_a_condition_has_no_halves(rng):
    found = split_half_reliability(rng.standard_normal((24, 2)), PAIRS, PAIRED)
    assert np.isnan(list(found.values())).all()


@pytest.mark.parametrize("correction", ["holm", "fdr", "max"])
def test_the_power_of_one_cell_is_that_of_the_noncentral_t(rng, correction):
    values, sizes = 1e-6 * rng.standard_normal(24), [8, 12, 30, 500]
    sd = np.std(values[1::2] - values[::2], ddof=1)
    found = simulate_power(
        values, PAIRS, PAIRED, "taskon", sizes, effect=sd / 2, correction=correction, rng=0
    )
    expected = [pingouin.power_ttest(d=0.5, n=n, contrast="paired") for n in sizes[:3]]
    np.testing.assert_allclose(found["power"], [*expected, 1], atol=0.02)


def test_the_power_between_unequal_groups_is_welchs(rng):
    table = {"group": ["a"] * 10 + ["b"] * 5}
    values = rng.standard_normal(15) * np.repeat([1, 2], [10, 5])
    found = simulate_power(values, table, "~ group", "groupb", [3, 30], effect=1.5, rng=0)
    first = rng.normal(0, values[:10].std(ddof=1), (20, 20_000))
    second = rng.normal(1.5, values[10:].std(ddof=1), (10, 20_000))
    expected = np.mean(stats.ttest_ind(first, second, equal_var=False).pvalue < 0.05)
    np.testing.assert_allclose(found["power"], [0, expected], atol=0.02)


def test_the_default_effect_is_a_lower_bound(rng):
    values = rng.standard_normal((24, 40))
    values[1::2, 7] += 4
    pilot = glmm_map(values[:, 7], PAIRS, PAIRED)
    bound = pilot.estimate[1] - stats.t.ppf(0.8, 11) * pilot.se[1]
    alone, picked = (
        simulate_power(v, PAIRS, PAIRED, "taskon", 5, rng=0) for v in (values[:, 7], values)
    )
    assert alone["size"].item() == pytest.approx(bound, abs=0.02)
    assert picked["cell"].item() == 7
    assert 0 < picked["size"].item() < bound - 0.3
    values[1::2] -= (values[1::2] - values[::2]).mean(axis=0) - 0.01
    assert np.isnan(simulate_power(values, PAIRS, PAIRED, "taskon", 5, rng=0)["power"].item())


def test_five_subjects_cannot_pass_a_permutation_test(rng):
    options = {"effect": 100, "correction": "cluster", "rng": 0}
    found = simulate_power(rng.standard_normal((24, 3)), PAIRS, PAIRED, "taskon", [5, 6], **options)
    assert found["power"][0] == 0
    assert found["power"][1] > 0.9


@pytest.mark.parametrize(
    ("label", "subjects", "words"),
    [("task", 9, "label must be one of"), ("taskon", 2, "at least 3"), ("taskon", 10**9, "from 3")],
)
def test_power_refuses(rng, label, subjects, words):
    with pytest.raises(ValueError, match=words):
        simulate_power(rng.standard_normal(24), PAIRS, PAIRED, label, subjects)


@pytest.mark.parametrize("spread", [0.25, 4])
def test_the_power_of_a_cell_rests_on_its_own_spread(rng, spread):
    values = rng.standard_normal((24, 19))
    values[1::2, 8] += 5
    values[:, 8] *= spread
    sd = np.std(values[1::2, 8] - values[::2, 8], ddof=1)
    alone = np.arange(19) == 8
    options = {"effect": 0.8 * sd, "adjacency": np.eye(19), "rng": 0}
    values[1::2, ~alone] -= (values[1::2] - values[::2]).mean(axis=0)[~alone]
    found = simulate_power(values, PAIRS, PAIRED, "taskon", [12, 20], **options)
    expected = [pingouin.power_ttest(0.8, n, alpha=0.05 / 19, contrast="paired") for n in (12, 20)]
    np.testing.assert_allclose(found["power"], expected, atol=0.02)


@pytest.mark.slow
def test_a_weak_pilot_does_not_promise_the_power_of_a_quiet_cell(rng):
    """Cell 0 has the effect, and twice the SD of the others. It is the strongest in few pilots."""
    spread, forecasts = np.r_[1, np.full(59, 0.5)], []
    for _ in range(30):
        values = spread * rng.standard_normal((16, 60)) + 0.7 * (spread == 1)
        options = {"effect": 0.7, "adjacency": np.eye(60), "rng": rng}
        found = simulate_power(values, {"subject": range(16)}, "~ 1", "(Intercept)", 20, **options)
        forecasts.append(found["power"].item())
    expected = pingouin.power_ttest(0.7, 20, alpha=0.05 / 60, contrast="one-sample")
    assert np.mean(forecasts) == pytest.approx(expected, abs=0.15)


def test_a_clear_finding_keeps_the_peak_whatever_size_is_asked_for(rng):
    values = rng.standard_normal((24, 2)) * [1, 30]
    values[1::2, 0] += 5
    assert simulate_power(values, PAIRS, PAIRED, "taskon", 9, effect=20, rng=0)["cell"].item() == 0


def test_a_cluster_that_noise_often_gives_adds_no_power(rng):
    values = ndimage.gaussian_filter(rng.standard_normal((16, 12, 12)), (0, 1, 1), mode="wrap")
    values = stats.zscore(values, ddof=1)
    values[:, 5:8, 5:8] += np.array([[0, 2, 0], [2, 3, 2], [0, 2, 0]]) / 4  # these are their t
    pilot = values, {"subject": range(16)}, "~ 1", "(Intercept)"
    of_one_cell = pingouin.power_ttest(0.7, 20, alpha=0.05 / 144, contrast="one-sample")
    assert simulate_power(*pilot, 20, effect=0.7, rng=0)["power"].item() < of_one_cell


def test_the_power_for_a_slope_is_that_of_the_robust_test(rng):
    table, values = {"age": np.linspace(20, 60, 16)}, rng.standard_normal(16)
    sd = np.std(values - np.polyval(np.polyfit(table["age"], values, 1), table["age"]), ddof=2)
    found = simulate_power(values, table, "~ age", "age", 16, effect=0.08 * sd, alpha=0.005, rng=0)
    studies = rng.standard_normal((16, 10_000)) + 0.08 * table["age"][:, None]
    p = glmm_map(studies, table, "~ age", test="robust").p[1]
    assert found["power"].item() == pytest.approx(np.mean(p < 0.005), abs=0.05)


def test_a_difference_between_groups_is_not_reliable_variance(rng):
    subject = np.arange(1600) // 20
    table = {"subject": subject, "task": ["off", "on"] * 800}
    table["group"] = np.where(subject < 50, "well", "ill")
    steps = np.r_[np.zeros(50), rng.normal(9, 2, 30)]
    values = rng.standard_normal(1600) + steps[subject] * (np.arange(1600) % 2)
    found = split_half_reliability(values, table, "~ task * group + (1|subject)", compare="simple")
    for group, own in [("well", subject < 50), ("ill", subject >= 50)]:
        alone = split_half_reliability(
            values[own], {k: np.array(v)[own] for k, v in table.items()}, PAIRED
        )
        assert found[f"on - off in {group}"] == pytest.approx(alone["taskon"])
    assert found["on - off in well"] < 0.4 < 0.8 < found["on - off in ill"]


def test_a_single_test_is_not_corrected(rng):
    table = {"group": ["a"] * 9 + ["b"] * 5}
    found = glmm_map(
        rng.standard_normal(14) + 9 * (np.arange(14) > 8), table, "~ group", test="robust"
    )
    assert found.p_corrected[1] == found.p[1] < found.p_calibrated[1]
    assert found.term_p_corrected == found.term_p


def test_d_takes_the_spread_within_groups(rng):
    table = PAIRS | {"group": ["a"] * 14 + ["b"] * 10}
    values = rng.standard_normal(24) + 5 * (np.arange(24) > 13) * (np.arange(24) % 2)
    found = glmm_map(values, table, "~ task * group + (1 | subject)", contrasts="simple")
    first, second = np.split(values[1::2] - values[::2], [7])
    pooled = np.sqrt((7 * first.var() + 5 * second.var()) / 10)
    assert found.d[1] == pytest.approx((first.mean() + second.mean()) / 2 / pooled)
