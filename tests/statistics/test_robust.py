import numpy as np
import pytest
from scipy import linalg, special, stats

from benchmarks import corrections
from finn import FinnWarning
from finn.statistics import RobustTestError, glmm, glmm_map

SLOPES = "y ~ condition + (1 + condition | subject)"
ROBUST = {"test": "robust", "subject": "subject"}
TESTED = ["df", "p", "lower", "upper"]


def as_row(result):
    return [result.df, result.pvalue, *result.confidence_interval()]


@pytest.mark.parametrize(
    "random",
    [
        "(1 + condition | subject)",
        "(1 | subject)",
        "(1 | subject/condition)",
        "(1 + condition | subject) + (1 | subject:condition)",
        "1",
    ],
)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-15, 0), (1, 1e7)])
def test_a_balanced_design_is_the_paired_t_test_whatever_the_formula(design, random, scale, offset):
    table = design()
    means = table.pivot_table("y", "subject", "condition") * scale
    expected = stats.ttest_rel(means["b"], means["a"])
    table["y"] = table["y"] * scale + offset
    model = glmm(table, f"y ~ condition + {random}", **ROBUST)
    np.testing.assert_allclose(model.coefficients.iloc[1][TESTED], as_row(expected), rtol=1e-6)
    term = [expected.statistic**2, 1, 7, expected.pvalue]
    np.testing.assert_allclose(model.terms.iloc[0], term, rtol=1e-6)
    assert "robust" in str(model)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 + (1 | subject)"])
def test_an_intercept_alone_is_the_one_sample_t_test(design, formula, engine):
    table = design()
    expected = as_row(stats.ttest_1samp(table.groupby("subject")["y"].mean(), 0))
    model = glmm(table, formula, engine=engine, **ROBUST)
    np.testing.assert_allclose(model.coefficients.iloc[0][TESTED], expected)
    found = glmm_map(table["y"], table, formula, engine=engine, correction="max", **ROBUST)
    np.testing.assert_allclose([getattr(found, name)[0] for name in TESTED], expected)
    assert found.p_corrected[0] == pytest.approx(expected[1], abs=0.1)
    assert found.term_p_corrected.shape == (0,)


@pytest.mark.parametrize("coded", [["a", "b"], [0, 1]])
def test_two_groups_are_welchs_t_test(rng, coded):
    y = np.r_[rng.normal(0, 1, 20), rng.normal(0, 4, 7)]
    model = glmm({"y": y, "group": np.repeat(coded, [20, 7])}, "y ~ group", test="robust")
    expected = stats.ttest_ind(y[20:], y[:20], equal_var=False)
    np.testing.assert_allclose(model.coefficients.iloc[1][TESTED], as_row(expected))


def test_three_levels_are_hotellings_test(design):
    table = design(levels=("a", "b", "c"))
    steps = table.pivot_table("y", "subject", "condition").diff(axis=1).iloc[:, 1:]
    f = 8 * steps.mean() @ np.linalg.solve(steps.cov(), steps.mean()) * 6 / (2 * 7)
    found = glmm(table, SLOPES, test="robust").terms.iloc[0]
    np.testing.assert_allclose(found, [f, 2, 6, stats.f.sf(f, 2, 6)])


def test_it_is_the_sandwich_of_the_whitened_rows(unbalanced):
    table = unbalanced.sort_values("subject")
    model = glmm(table, "y ~ b + x + (1 + x | subject)", test="robust")
    fixed = np.c_[np.ones(500), table["b"] == "yes", table["x"]]
    (*sd, residual), r = model.random["sd"], model.correlations["correlation"].item()
    same = np.equal.outer(*[table["subject"].to_numpy()] * 2)
    random = fixed[:, ::2] @ (np.outer(sd, sd) * [[1, r], [r, 1]]) @ fixed[:, ::2].T
    whiten = np.linalg.inv(np.linalg.cholesky(random * same + residual**2 * np.eye(500)))
    x, y = whiten @ fixed, whiten @ table["y"].to_numpy()
    remainder = np.eye(500) - x @ np.linalg.pinv(x)
    values, vectors = linalg.eigh(remainder * same)
    in_subject = np.equal.outer(range(15), table["subject"].to_numpy())
    for weights, found in zip(np.linalg.pinv(x), model.coefficients.itertuples(), strict=True):
        shares = in_subject * (weights @ vectors / values**0.5 @ vectors.T) @ remainder
        df = np.trace(shares @ shares.T) ** 2 / ((shares @ shares.T) ** 2).sum()
        np.testing.assert_allclose(found[1:4], [weights @ y, np.linalg.norm(shares @ y), df])


@pytest.mark.parametrize(
    ("formula", "cluster", "tolerance"),
    [
        ("y ~ a + b + x", "subject", 1e-8),
        # Its adjustment differs a little from that of whitened rows, unless they are independent.
        ("y ~ a + b + x + (1 | subject)", "subject", 0.01),
        ("y ~ a + b + x + (1 + a + x | subject)", "subject", 0.01),
        ("y ~ a + b + x + (1 | site/seat)", "site", 0.01),
    ],
)
@pytest.mark.slow
def test_results_are_those_of_clubsandwich(r, unbalanced, engine, formula, cluster, tolerance):
    model = glmm(unbalanced, formula, test="robust", subject=cluster, engine=engine)
    # lme4's default optimiser stops short of the optimum with these slopes.
    mixed = f"lme4::lmer({formula}, d, control = lme4::lmerControl('bobyqa'))"
    fit = mixed if "|" in formula else f"lm({formula}, d)"
    theirs = r(
        f"""library(clubSandwich); d <- d[order(d$subject), ]; m <- {fit}
        v <- vcovCR(m, cluster = factor(d${cluster}), type = "CR2")
        each <- coef_test(m, v); a <- Wald_test(m, constrain_zero(2:3), v, test = "HTZ")
        c(each$beta, each$SE, each$df_Satt, a$Fstat, a$df_num, a$df_denom)""",
        unbalanced,
    )
    ours = np.r_[model.coefficients.iloc[:, :3].T.to_numpy().ravel(), model.terms.iloc[0, :3]]
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


@pytest.mark.parametrize("random", ["(1 + b | subject)", "(1 | site/seat)", "(1 | subject)", "1"])
def test_a_map_with_gaps_equals_its_single_fits(unbalanced, rng, random):
    values = unbalanced[["y"]].to_numpy() + rng.standard_normal((500, 5))
    values[rng.random(values.shape) < 0.3] = np.nan
    values[unbalanced["subject"] < 4, 1] = values[unbalanced["a"] == "a3", 2] = np.nan
    values[unbalanced["site"] > "v", 3] = values[:, 4] = np.nan
    formula, by_site = f"y ~ a + b + {random}", "b |" not in random
    options = {"test": "robust", "subject": "site" if by_site else "subject"}
    found = glmm_map(values, unbalanced, formula, **options)
    for cell in range(3):
        single = glmm(unbalanced.assign(y=values[:, cell]), formula, **options)
        told = [found.effects.index(label) for label in single.coefficients.index]
        for name, column in single.coefficients.items():
            np.testing.assert_allclose(getattr(found, name)[told, cell], column, rtol=1e-6)
        np.testing.assert_allclose(found.term_p[1, cell], single.terms["p"]["b"], rtol=1e-6)
    assert found.n_subjects.tolist() == ([5, 4, 5, 1, 0] if by_site else [15, 11, 15, 3, 0])
    assert (found.notes[3] == ("Fewer than 2 subjects have values.",)) == by_site


def test_a_cell_that_cannot_tell_the_slope_still_gets_its_test(design, engine):
    table = design()
    first = table["y"].where(table.index % 10 == 0)
    found = glmm_map(np.c_[table["y"], first], table, SLOPES, test="robust", engine=engine)
    assert found.p[1, 1] == pytest.approx(stats.ttest_rel(first[::20], first[10::20]).pvalue)
    assert "Its slopes were left out" in found.notes[1][0]
    with pytest.warns(FinnWarning, match="The term was left out"):
        model = glmm(table[::20], "y ~ 1 + (1 | subject)", test="robust", engine=engine)
    assert model.coefficients["p"].item() == pytest.approx(stats.ttest_1samp(first[::20], 0).pvalue)


def test_an_effect_that_rests_on_one_subject_has_no_p_value(design):
    table = design().eval("patient = subject == 0")
    with pytest.warns(FinnWarning, match="too few subjects tell the effect"):
        model = glmm(table, "y ~ condition + patient + (1 | subject)", test="robust")
    assert model.coefficients["p"].isna().tolist() == [False, False, True]
    assert model.terms["p"].isna().tolist() == [False, True]


def test_rounding_does_not_pass_for_an_effect(design, rng):
    table = design()
    steady = rng.standard_normal((8, 20)).repeat(20, axis=0)
    assert np.isnan(glmm_map(steady, table, "~ condition", **ROBUST).p[1]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | subject) + (1 | item)", {}, "groups of item are crossed.*satterthwaite"),
        ("y ~ x + (1 | subject) + (1 | item)", {"family": "poisson"}, "test='wald'"),
    ],
)
def test_where_it_cannot_apply_it_says_what_to_use(unbalanced, formula, options, message):
    with pytest.raises(RobustTestError, match=message):
        glmm(unbalanced, formula, test="robust", **options)
    with pytest.raises(RobustTestError, match=message):
        glmm_map(unbalanced["y"], unbalanced, formula, test="robust", **options)


def test_subjects_are_the_outermost_groups_as_the_data_shows_them(unbalanced):
    found = glmm_map(unbalanced["y"], unbalanced, "~ x + (1 | subject) + (1 | site)", test="robust")
    assert (found.n_subjects, found.test) == (5, "robust")
    assert (found.df <= 4).all()


def test_only_crossed_groups_get_another_test_and_the_result_tells(unbalanced):
    assert glmm(unbalanced, "y ~ x + (1 | subject)").test == "robust"
    formula = "y ~ x + (1 | subject) + (1 | item)"
    model = glmm(unbalanced, formula)
    assert model.test == glmm_map(unbalanced["y"], unbalanced, formula).test == "satterthwaite"
    assert "Satterthwaite's tests" in repr(model)
    counts = unbalanced.assign(y=unbalanced["y"].rank() // 10)
    with pytest.warns(FinnWarning, match="Wald's test was used"):
        assert glmm(counts, formula, family="poisson").test == "wald"


def test_two_subjects_get_the_paired_t_test_on_one_df(design):
    table = design(n_subjects=2)
    means = table.pivot_table("y", "subject", "condition")
    expected = as_row(stats.ttest_rel(means["b"], means["a"]))
    np.testing.assert_allclose(glmm(table, SLOPES).coefficients.iloc[1][TESTED], expected, 1e-6)


def test_sites_count_only_for_the_effects_that_rest_on_them(design, rng):
    table = design(n_subjects=24).eval(
        "site = subject // 4\npatient = subject % 2\nnorth = site < 3"
    )
    table["y"] += 2 * rng.standard_normal(6)[table["site"]]
    formula = "y ~ condition + patient + north + (1 | subject) + (1 | site)"
    found = glmm(table, formula, subject="subject").coefficients
    means, sites = table.pivot_table("y", "subject", "condition"), table.groupby("site")["y"].mean()
    assert found["p"]["conditionb"] == pytest.approx(stats.ttest_rel(means["a"], means["b"])[1])
    assert found["df"]["patient"] > 6
    assert found["se"]["northTrue"] == pytest.approx(np.hypot(sites[:3].sem(), sites[3:].sem()))
    assert found["df"]["northTrue"] < 4.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("binomial", "cloglog"), ("poisson", "log")]
)
def test_without_groups_it_is_the_sandwich_of_a_glm(r, unbalanced, rng, family, link):
    table = unbalanced.assign(y=rng.binomial(1, special.expit(unbalanced["eta"])))
    model = glmm(table, "y ~ b + x", family=family, link=link, subject="subject")
    theirs = r(
        f"""library(clubSandwich); m <- glm(y ~ b + x, {family}("{link}"), d)
        each <- coef_test(m, "CR2", cluster = factor(d$subject))
        c(each$beta, each$SE, each$df_Satt)""",
        table,
    )
    np.testing.assert_allclose(model.coefficients.iloc[:, :3].T.to_numpy().ravel(), theirs, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", corrections.FAMILIES)
def test_every_family_holds_its_rate_without_the_slope_that_the_data_has(rng, family):
    assert 0.025 < corrections.family_rates(family, 800, rng, ["robust"])[0] < 0.07


def is_within(rate, count, low, high):
    """Whether the rate's 95% interval reaches into the limits."""
    interval = stats.binomtest(round(rate * count), count).proportion_ci(0.95)
    return interval.high >= low and interval.low <= high


@pytest.mark.parametrize("title", corrections.DESIGNS)
@pytest.mark.slow
def test_the_gauntlet_of_null_designs(rng, title):
    design = corrections.DESIGNS[title]
    rates = corrections.error_rates(design, 2000, rng, permute=False)
    assert (0.03 if design.age_spread else 0.038) <= rates["robust"] <= 0.058
    # Far in its tail, Welch's test is a little too bold.
    least = 0 if design.age_spread else 0.02  # with a skewed covariate it is known to be cautious
    assert is_within(rates["holm"], 2000, least, 0.065 if len(design.groups) > 1 else 0.055)


@pytest.mark.slow
@pytest.mark.parametrize(
    "title",
    ["a third of the rows missing", "19 against 8, one row each", "a main effect, 9 against 5"],
)
def test_permutation_tests_hold_their_rate(rng, title):
    rates = corrections.error_rates(corrections.DESIGNS[title], 1000, rng)
    assert all(is_within(rates[name], 1000, 0.04, 0.055) for name in ("max", "cluster"))


def test_it_has_more_power_than_the_paired_t_test_on_unequal_counts(rng):
    robust, paired = corrections.power(*corrections.POWERED["1 to 20 rows"], 300, rng)
    assert robust > paired
