import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from finn import FinnWarning
from finn.statistics import adjust_p, glmm, glmm_map

SLOPES = "y ~ condition + (1 + condition | subject)"


def design(rng, n_subjects=8, levels=("a", "b"), repeats=10):
    cells = n_subjects * len(levels)
    return pd.DataFrame(
        {
            "subject": np.repeat(np.arange(n_subjects), len(levels) * repeats),
            "condition": np.tile(np.repeat(levels, repeats), n_subjects),
            "y": rng.standard_normal(cells * repeats)
            + np.repeat(rng.standard_normal(cells), repeats)
            + np.repeat(rng.standard_normal(n_subjects), len(levels) * repeats),
        }
    )


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-15, 0), (1, 1e7)])
def test_a_balanced_design_equals_the_paired_t_test(rng, scale, offset):
    table = design(rng)
    means = table.pivot_table("y", "subject", "condition") * scale
    expected = stats.ttest_rel(means["b"], means["a"])
    model = glmm(table.assign(y=table["y"] * scale + offset), SLOPES)
    row = model.coefficients.loc["conditionb"]
    np.testing.assert_allclose(
        row[["estimate", "df", "p", "lower", "upper"]],
        [(means["b"] - means["a"]).mean(), 7, expected.pvalue, *expected.confidence_interval()],
        rtol=1e-3,
    )
    assert model.coefficients["estimate"].iloc[0] == pytest.approx(means["a"].mean() + offset)
    np.testing.assert_allclose(
        model.terms.loc["condition"], [expected.statistic**2, 1, 7, expected.pvalue], rtol=1e-3
    )
    within = table.groupby(["subject", "condition"])["y"].var().mean()
    assert model.random["variance"].iloc[-1] / scale**2 == pytest.approx(within, rel=1e-3)
    assert "conditionb" in str(model)


def test_the_wald_test_is_the_squared_t(rng):
    model = glmm(design(rng), SLOPES, test="wald")
    z = model.coefficients.eval("estimate / se").iloc[1]
    np.testing.assert_allclose(model.terms.iloc[0], [z**2, 1, np.inf, stats.chi2.sf(z**2, 1)])


def test_binomial_counts_equal_their_single_trials(rng):
    trials = design(rng, repeats=30).eval("hit = (y > 0) * 1")
    counts = trials.groupby(["subject", "condition"])["hit"].agg(["sum", "size"]).reset_index()
    single = glmm(trials, "hit ~ condition + (1 | subject)", family="binomial")
    pooled = glmm(counts, "cbind(sum, size - sum) ~ condition + (1 | subject)", family="binomial")
    np.testing.assert_allclose(pooled.coefficients, single.coefficients, rtol=1e-3)
    assert np.isinf(pooled.coefficients["df"]).all()


def test_poisson_gives_the_log_rate_ratio(rng):
    table = design(rng)
    table["y"] = rng.poisson(np.exp(table["subject"] / 4 + (table["condition"] == "b")))
    totals = table.groupby("condition")["y"].sum()
    model = glmm(table, "y ~ condition + (1 | subject)", family="poisson")
    assert model.coefficients["estimate"].iloc[1] == pytest.approx(
        np.log(totals["b"] / totals["a"]), rel=1e-3
    )


def test_any_names_levels_and_missing_rows(rng):
    table = design(rng, levels=(10, 2, 30))
    table.loc[:4, "y"] = np.nan
    table.columns = ["Person é", "c0_", "8-13 Hz"]
    model = glmm(table, "`8-13 Hz` ~ c0_ + (1 | `Person é`)", factors=["c0_"])
    assert list(model.coefficients.index) == ["(Intercept)", "c0_10", "c0_30"]
    assert (model.n, model.random["group"][0]) == (235, "Person é")
    assert "Dropped 5 of 240 rows for missing values." in model.notes


def test_a_categoricals_first_level_is_the_reference(rng):
    table = design(rng)
    flipped = table.assign(condition=pd.Categorical(table["condition"], ["b", "unused", "a"]))
    estimate = glmm(flipped, SLOPES).coefficients.loc["conditiona", "estimate"]
    assert estimate == pytest.approx(-glmm(table, SLOPES).coefficients["estimate"].iloc[1])


def test_singular_and_redundant_fits_are_flagged(rng):
    table = design(rng)
    table["y"] -= table.groupby("subject")["y"].transform("mean")
    with pytest.warns(FinnWarning, match="twinb"):
        model = glmm(table.assign(twin=table["condition"]), "y ~ condition + twin + (1 | subject)")
    assert model.singular
    assert np.isnan(model.coefficients.loc["twinb", "p"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ conditon + (1 | subject)", "Did you mean 'condition'"),
        ("y ~ system(condition)", r"calls system\(\)"),
        ("y ~ condition; q", "cannot be read"),
        ("y ~ my condition", "backticks"),
        ("y + condition", "must have the form"),
        ("y ~ condition + (1 | subject", "Cannot fit"),
        ("condition ~ y", "must hold numbers"),
        ("y ~ condition + (1 | site)", "'site' needs at least two levels"),
        ("one ~ condition + (1 | subject)", "same value in every row"),
    ],
)
def test_refusals(rng, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        glmm(design(rng).assign(site="x", one=1.0), formula)


def test_a_map_equals_its_single_fits(rng):
    table = design(rng)
    values = table["y"].to_numpy()[:, None, None] + rng.standard_normal((160, 2, 3))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, 0, 0], values[:, 0, 1] = np.nan, 1
    found = glmm_map(values, table.drop(columns="y"), SLOPES)
    single = glmm(table.assign(y=values[:, 1, 2]), SLOPES)
    assert found.effects == tuple(single.coefficients.index)
    for name in ("estimate", "se", "df", "p"):
        np.testing.assert_allclose(getattr(found, name)[:, 1, 2], single.coefficients[name])
    assert found.n[1, 2] == single.n
    assert np.isnan(found.p[:, 0, :2]).all()
    assert found.notes[0, 0] == ("No row has a value.",)


def test_a_cell_that_lost_a_level_never_changes_its_baseline(rng):
    table = design(rng, levels=("a", "b", "c"))
    values = np.column_stack([table["y"].where(table["condition"] != level) for level in "ab"])
    found = glmm_map(values, table, SLOPES)
    assert np.isnan(found.estimate).tolist() == [[True, False], [True, True], [True, False]]
    means = table.groupby("condition")["y"].mean()
    assert found.estimate[2, 1] == pytest.approx(means["c"] - means["a"])


def test_random_slopes_hold_the_error_rate_where_intercepts_do_not(rng):
    table = design(rng, repeats=20)
    values = rng.standard_normal((320, 600)) + 0.5 * rng.standard_normal((16, 600)).repeat(20, 0)
    assert 0.025 < (glmm_map(values, table, SLOPES).p[1] < 0.05).mean() < 0.075
    assert (glmm_map(values, table, "~ condition + (1 | subject)").p[1] < 0.05).mean() > 0.3


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_corrections_equal_their_definitions(p):
    n, ascending = len(p), sorted(p)
    holm = [max((n - i) * q for i, q in enumerate(ascending) if q <= value) for value in p]
    expected = {
        "holm": holm,
        "bonferroni": np.multiply(p, n),
        "fdr": stats.false_discovery_control(p),
    }
    for method, values in expected.items():
        adjusted = adjust_p([[np.nan, *p]], method=method)
        np.testing.assert_allclose(adjusted, [[np.nan, *np.minimum(values, 1)]], atol=1e-300)


def test_impossible_p_values_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1, got 5"):
        adjust_p([0.1, 5])
