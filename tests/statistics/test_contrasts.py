import numpy as np
import pandas as pd
import pingouin
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from finn.statistics import adjust_p, glmm_map

CROSSED = "y ~ condition * group + (1 + condition | subject)"


@pytest.fixture
def mixed(design, rng):
    """Three conditions in groups of 6 and 8: the table, four cells, and each subject's means."""
    table = design(14, list("abc"), 4)
    table["group"] = np.where(table["subject"] < 6, "x", "z")
    values = table[["y"]].to_numpy() + rng.standard_normal((len(table), 4))
    return table, values, values.reshape(14, 3, 4, 4).mean(axis=2)


def numbers(found, label, *names):
    return [getattr(found, name)[found.effects.index(label)] for name in names]


def test_contrasts_are_t_tests_of_the_subjects_own(mixed):
    table, values, means = mixed
    compare = ["pairwise", {"late": {"a": -1, "b": 0.5, "c": 0.5}}]
    found = glmm_map(values, table, "y ~ condition + (1 + condition | subject)", compare=compare)
    assert found.effects[3:] == ("b - a", "c - a", "c - b", "late")
    for label, weights in [("c - b", [0, -1, 1]), ("late", [-1, 0.5, 0.5])]:
        own = np.einsum("slc,l->sc", means, weights)
        test = stats.ttest_1samp(own, 0)
        expected = [own.mean(0), test.statistic, test.pvalue, own.mean(0) / own.std(0, ddof=1)]
        np.testing.assert_allclose(numbers(found, label, "estimate", "t", "p", "d"), expected, 1e-6)
    np.testing.assert_allclose(found.p_corrected[3:6], adjust_p(found.p[3:6]))
    np.testing.assert_allclose(found.p_corrected[6], adjust_p(found.p[6]))
    assert (found.family_size["c - b"], found.family_size["late"]) == (12, 4)


def test_simple_effects_rest_on_their_own_subjects(mixed):
    table, values, means = mixed
    cells = {"c/x": 1, "b/x": -1, "c/z": -1, "b/z": 1}
    found = glmm_map(values, table, CROSSED, compare=["simple", {"gap": cells}])
    steps = means[:, 2] - means[:, 1]
    t, df, d, n = numbers(found, "c - b in x", "t", "df", "d", "effect_subjects")
    np.testing.assert_allclose(t, stats.ttest_1samp(steps[:6], 0).statistic, 1e-6)
    np.testing.assert_allclose(d, steps[:6].mean(0) / steps[:6].std(0, ddof=1))
    np.testing.assert_allclose([df, n], [[5] * 4, [6] * 4])
    for label, first, second in [
        ("z - x in b", means[6:, 1], means[:6, 1]),
        ("gap", steps[:6], steps[6:]),
    ]:
        welch = stats.ttest_ind(first, second, equal_var=False)
        t, df, d = numbers(found, label, "t", "df", "d")
        np.testing.assert_allclose(t, welch.statistic, 1e-6)
        assert (df <= welch.df + 1e-6).all()
        assert d[0] == pytest.approx(
            pingouin.compute_effsize(first[:, 0], second[:, 0], eftype="hedges")
        )
    assert [found.d_kinds[each] for each in ("c - b in x", "z - x in b", "gap")] == ["d", "g", "g"]


def test_a_pair_of_three_groups_leaves_out_the_third(rng):
    table, values = {"group": np.repeat(list("abc"), [5, 7, 9])}, rng.standard_normal((21, 2))
    values[5, 1] = np.nan
    d, n = numbers(
        glmm_map(values, table, "~ group", compare="pairwise"), "c - b", "d", "effect_subjects"
    )
    assert list(n) == [16, 15]
    assert d[1] == pytest.approx(
        pingouin.compute_effsize(values[12:, 1], values[6:12, 1], eftype="hedges")
    )


def test_a_slope_between_subjects_has_no_d(rng):
    found = glmm_map(rng.standard_normal((12, 2)), {"age": rng.uniform(20, 60, 12)}, "~ age")
    assert np.isnan(found.d[1]).all()
    assert found.d_kinds["age"] == ""


@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_a_permuted_contrast_is_the_test_of_the_subjects_own(mixed, correction):
    table, values, means = mixed
    shift = 2 * np.array([0, 0, 1])[:, None]
    values = (values.reshape(14, 3, -1) + shift).reshape(values.shape)
    options = {"correction": correction, "n_permutations": 2**13}
    compare = ["pairwise", {"step": {"b": -1, "c": 1}}]
    found = glmm_map(values, table, "~ condition + (1 | subject)", compare=compare, **options)
    steps = means[:, 2] - means[:, 1] + 2
    alone = glmm_map(steps, {"s": range(14)}, "~ 1", subject="s", **options).p_corrected[0]
    assert alone.min() < 0.05
    np.testing.assert_allclose(numbers(found, "step", "p_corrected")[0], alone)
    np.testing.assert_allclose(numbers(found, "c - b", "p_corrected")[0], np.minimum(3 * alone, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "tolerance"), [("y ~ a * b + x", 1e-6), ("y ~ a * b + x + (1 | subject)", 0.01)]
)
def test_contrasts_are_those_of_clubsandwich(r, unbalanced, engine, formula, tolerance):
    compare = ["simple", {"late": {"a1": -1, "a2": 0.5, "a3": 0.5}}]
    options = {"compare": compare, "subject": "subject", "engine": engine}
    found = glmm_map(unbalanced["y"].to_numpy(), unbalanced, formula, **options)
    theirs = r(
        f"""library(clubSandwich); d <- d[order(d$subject), ]
        m <- {"lme4::lmer" if "|" in formula else "lm"}({formula}, d)
        weights <- rbind(c(0, .5, .5, 0, 0, .25, .25), c(0, -1, 1, 0, 0, -1, 1))
        each <- linear_contrast(m, vcovCR(m, cluster = factor(d$subject), type = "CR2"), weights)
        c(each$Est, each$SE, each$df)""",
        unbalanced,
    )
    ours = [numbers(found, each, "estimate", "se", "df") for each in ("late", "a3 - a2 in yes")]
    np.testing.assert_allclose(np.ravel(ours, "F"), theirs, tolerance)


@settings(max_examples=15, deadline=None)
@given(st.lists(st.integers(-5, 5), min_size=3, max_size=3).filter(any), st.sampled_from("abcd"))
def test_a_contrast_is_that_sum_of_coefficients_under_any_reference(weights, reference):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"level": rng.choice(list("abcd"), 90), "subject": np.arange(90) % 9})
    values, formula = rng.standard_normal((90, 2)), "~ level + (1 | subject)"
    compare = {"own": dict(zip("abcd", [-sum(weights), *weights], strict=True))}
    found = glmm_map(values, table, formula, compare=compare, reference={"level": reference})
    expected = weights @ glmm_map(values, table, formula).estimate[1:]
    np.testing.assert_allclose(found.estimate[-1], expected, atol=1e-6)


def test_a_cell_without_a_level_keeps_the_contrasts_of_the_others(mixed):
    table, values, means = mixed
    values[table["condition"] == "a", 0] = np.nan
    found = glmm_map(values, table, "~ condition + (1 | subject)", compare="pairwise")
    assert np.isnan(found.p[3:5, 0]).all()
    assert found.t[5, 0] == pytest.approx(stats.ttest_rel(means[:, 2, 0], means[:, 1, 0])[0])


@pytest.mark.parametrize(
    ("formula", "compare", "words"),
    [
        (CROSSED, {"k": {"a": -1, "b": 0.9}}, "must sum to 0"),
        (CROSSED, {"k": {"a": -1, "B": 1}}, "names 'B', but the levels are"),
        (CROSSED, {"k": {"a": -1, "x": 1}}, "levels of the same factors"),
        (CROSSED, {"k": {"a/x": -1, "b/z": 1}}, "same proportions"),
        (CROSSED, {"group": {"a": -1, "b": 1}}, "is taken"),
        (CROSSED, "pairs", "pairwise"),
        ("~ condition + group", "simple", "their interaction"),
        ("~ condition + group", {"k": {"a/x": -1, "b/x": 1}}, "needs the term condition:group"),
        ("~ 0 + condition", "pairwise", "with the intercept"),
        ("~ subject", "pairwise", "has none"),
    ],
)
def test_refusals(mixed, formula, compare, words):
    with pytest.raises(ValueError, match=words):
        glmm_map(mixed[1], mixed[0], formula, compare=compare)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(9, 5), (20, 6), (9, 9, 5)])
def test_holm_holds_its_rate_over_many_cells_with_a_small_variable_group(rng, sizes):
    group = np.repeat(list("abc")[: len(sizes)], sizes)
    values = rng.standard_normal((len(group), 2000, 64))
    values[group == group[-1]] *= 2
    found = glmm_map(values, {"group": group}, "~ group")
    assert 0.02 < np.mean(64 * found.term_p_calibrated[0].min(axis=1) < 0.05) < 0.07
    is_large = found.term_p > 0.05
    np.testing.assert_array_equal(found.term_p_calibrated[is_large], found.term_p[is_large])


def test_a_permuted_simple_effect_is_the_test_of_its_own_group(mixed):
    table, values, means = mixed
    compare = {"own": {"b/z": -1, "c/z": 1}}
    found = glmm_map(values, table, CROSSED, compare=compare, correction="max")
    alone = glmm_map(
        means[6:, 2] - means[6:, 1], {"s": range(8)}, "~ 1", subject="s", correction="max"
    )
    np.testing.assert_allclose(found.p_corrected[-1], alone.p_corrected[0])


@pytest.mark.parametrize(
    ("contrasts", "second"), [("treatment", "ac"), ("helmert", "abc"), ("sum", "abc")]
)
def test_each_effect_names_the_levels_that_it_compares(rng, contrasts, second):
    table = {"dose": list("abc") * 12, "site": [1, 2] * 18, "age": rng.uniform(20, 60, 36)}
    compare = ["pairwise", "simple", {"own": {"a/2": -1, "b/2": 0, "c/2": 1}}]
    formula = "~ dose * factor(site) + log(age)"
    found = glmm_map(rng.standard_normal(36), table, formula, contrasts=contrasts, compare=compare)
    levels, held = found.effect_levels, {"site": ("1",)} if contrasts == "treatment" else {}
    assert levels[found.effects[2]] == {"dose": tuple(second)} | held
    assert levels["log(age)"] == {"age": ()}
    assert levels["c - b"] == {"dose": ("b", "c")}
    assert levels["own"] == levels["c - a in 2"] == {"dose": ("a", "c"), "site": ("2",)}
    assert levels["dose:factor(site)"] == {"dose": ("a", "b", "c"), "site": ("1", "2")}
