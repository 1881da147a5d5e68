"""The engines against each other, and against lme4, lmerTest and car called directly."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, special

from finn.statistics import glmm

pytestmark = pytest.mark.slow
CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"


def assert_alike(table, formula, tolerance, **options):
    """Estimates within `tolerance` standard errors, and the rest within that share."""
    options["test"] = "satterthwaite" if options.get("family", "gaussian") == "gaussian" else "wald"
    ours, theirs = (glmm(table, formula, engine=name, **options) for name in ("embedded", "r"))
    assert (ours.converged, theirs.converged, ours.singular) == (True, True, theirs.singular)
    assert list(ours.coefficients.index) == list(theirs.coefficients.index)
    assert list(ours.terms.index) == list(theirs.terms.index)
    assert ours.random[["group", "term"]].equals(theirs.random[["group", "term"]])
    apart = ours.coefficients["estimate"] - theirs.coefficients["estimate"]
    assert (apart.abs() < tolerance * theirs.coefficients["se"]).all()
    for found, expected in [
        (ours.coefficients[["se", "df"]], theirs.coefficients[["se", "df"]]),
        (ours.terms[["df", "den_df"]], theirs.terms[["df", "den_df"]]),
        (ours.random["sd"], theirs.random["sd"]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    roots = (np.sqrt(model.terms["statistic"]) for model in (ours, theirs))
    np.testing.assert_allclose(*roots, rtol=tolerance, atol=tolerance)
    correlations = (model.correlations["correlation"] for model in (ours, theirs))
    np.testing.assert_allclose(*correlations, atol=tolerance)


def test_sleepstudy_gives_the_published_values(r, engine):
    table = r("lme4::sleepstudy")
    model = glmm(table, "Reaction ~ Days + (Days | Subject)", engine=engine, test="wald")
    expected = [[251.4051, 6.8246], [10.4673, 1.5458]]
    np.testing.assert_allclose(model.coefficients[["estimate", "se"]], expected, atol=1e-4)
    np.testing.assert_allclose(model.random["sd"], [24.741, 5.922, 25.592], atol=1e-3)
    assert model.terms["statistic"].item() == pytest.approx(45.853, abs=1e-3)


def test_cbpp_differs_only_by_lme4s_inner_tolerance(r):
    table = r("lme4::cbpp")
    model = glmm(table, CBPP, family="binomial", engine="r", test="wald")
    expected = [[-1.3983, -0.9919, -1.1282, -1.5797], [0.231, 0.303, 0.323, 0.422]]
    np.testing.assert_allclose(model.coefficients[["estimate", "se"]].T, expected, atol=5e-4)
    np.testing.assert_allclose(model.terms.iloc[0, :2], [25.49, 3], atol=5e-3)
    precise = r(
        f"m <- lme4::glmer({CBPP}, lme4::cbpp, binomial, lme4::glmerControl(tolPwrss = 1e-13));"
        "car::Anova(m)$Chisq"
    )
    embedded = glmm(table, CBPP, family="binomial", test="wald").terms["statistic"]
    np.testing.assert_allclose(embedded, precise, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "family", "tolerance"),
    [
        ("Dyestuff", "Yield ~ 1 + (1 | Batch)", "gaussian", 1e-3),
        ("Pastes", "strength ~ 1 + (1 | batch/cask)", "gaussian", 1e-3),
        ("Penicillin", "diameter ~ (1 | plate) + (1 | sample)", "gaussian", 1e-3),
        ("cake", "angle ~ recipe * temperature + (1 | recipe:replicate)", "gaussian", 1e-3),
        ("cbpp", CBPP, "binomial", 0.015),
        ("grouseticks", "TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD)", "poisson", 0.015),
    ],
)
def test_lme4s_data_sets(r, name, formula, family, tolerance):
    assert_alike(r(f"lme4::{name}"), formula, tolerance, family=family)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a * b + x + (1 + x | subject) + (1 | item)",
        "y ~ a + offset(x) + (0 + a | subject)",
        "y ~ b * x + (1 | site/seat)",
        "y ~ a * b",
    ],
)
def test_unbalanced_gaussian_designs(needs_r, unbalanced, formula):
    assert_alike(unbalanced, formula, 2e-3)


DRAWS = {
    ("binomial", "logit"): lambda rng, eta: rng.binomial(1, special.expit(2 * eta)),
    ("binomial", "probit"): lambda rng, eta: rng.binomial(1, special.ndtr(eta)),
    ("binomial", "cloglog"): lambda rng, eta: rng.binomial(1, -np.expm1(-np.exp(eta))),
    ("poisson", "log"): lambda rng, eta: rng.poisson(np.exp(1 + eta)),
    ("gamma", "log"): lambda rng, eta: rng.gamma(2, np.exp(eta) / 2),
    ("gamma", "inverse"): lambda rng, eta: rng.gamma(2, 1 / (6 + eta) / 2),
}


@pytest.mark.parametrize(("family", "link"), DRAWS)
def test_unbalanced_designs_of_every_family(needs_r, unbalanced, rng, family, link):
    table = unbalanced.assign(y=DRAWS[family, link](rng, unbalanced["eta"]))
    assert_alike(table, "y ~ b * x", 1e-3, family=family, link=link)
    # The docs give these differences, and their causes.
    tolerance = {"logit": 0.03, "probit": 0.1, "cloglog": 0.1}.get(link, 0.01)
    tolerance = 0.35 if family == "gamma" else tolerance
    assert_alike(table, "y ~ b * x + (1 | subject)", tolerance, family=family, link=link)


LOG_DENSITIES = {
    ("binomial", "probit"): lambda y, eta, _: special.log_ndtr((2 * y - 1) * eta),
    ("gamma", "log"): lambda y, eta, shape: (
        shape * (np.log(shape * y) - eta - y / np.exp(eta)) - special.gammaln(shape)
    ),
}


@pytest.mark.parametrize(("family", "link"), LOG_DENSITIES)
def test_where_lme4_differs_the_embedded_fit_is_the_laplace_optimum(unbalanced, rng, family, link):
    y = DRAWS[family, link](rng, unbalanced["eta"])
    x, subject = unbalanced["x"].to_numpy(), unbalanced["subject"].to_numpy()

    def deviance(parameters):
        intercept, slope, sd, shape = parameters

        def joint(u):
            eta = intercept + slope * x + sd * u[subject]
            return np.bincount(subject, LOG_DENSITIES[family, link](y, eta, shape)) - u**2 / 2

        u, step = np.zeros(15), 1e-2
        for _ in range(8):  # Newton's method, with the observed curvature
            below, here, above = joint(u - step), joint(u), joint(u + step)
            curvature = (2 * here - below - above) / step**2
            u += (above - below) / (2 * step) / curvature
        return np.sum(np.log(curvature) - 2 * here)

    model = glmm(unbalanced.assign(y=y), "y ~ x + (1 | subject)", family=family, link=link)
    sd = model.random["sd"].to_numpy()
    found = np.array([*model.coefficients["estimate"], sd[0], sd[-1] ** -2])
    best = optimize.minimize(deviance, 1.05 * found, options={"eps": 1e-6, "gtol": 1e-3}).x
    used = 4 if family == "gamma" else 3
    np.testing.assert_allclose(found[:used], best[:used], atol=5e-4)


@pytest.mark.parametrize("fixed", ["a", "a * b + x", "a * x"])
def test_terms_are_lmertests_and_cars(r, unbalanced, engine, fixed):
    formula = f"y ~ {fixed} + (1 + a | subject)"
    model = glmm(unbalanced, formula, engine=engine, test="satterthwaite")
    expected = r(f"m <- lmerTest::lmer({formula}, d); as.data.frame(anova(m))", unbalanced)
    assert list(model.terms.index) == list(expected.index)
    columns = ["F value", "NumDF", "DenDF"]
    np.testing.assert_allclose(model.terms.iloc[:, :3], expected[columns], rtol=2e-3)
    coefficients = r("as.data.frame(coef(summary(m)))")
    assert list(model.coefficients.index) == list(coefficients.index)
    np.testing.assert_allclose(model.coefficients.iloc[:, :3], coefficients.iloc[:, :3], rtol=2e-3)

    by_car = r(
        "contrasts(d$a) <- contr.sum(3); contrasts(d$b) <- contr.sum(2);"
        f"car::Anova(lme4::lmer({formula}, d), type = 3)$Chisq[-1]"
    )
    wald = glmm(unbalanced, formula, engine=engine, test="wald")
    np.testing.assert_allclose(wald.terms["statistic"], by_car, rtol=2e-3)


def test_nesting_a_factor_leaves_the_others_test_alone(unbalanced):
    nested, crossed = (glmm(unbalanced, f"y ~ b{sign}a + (1 | subject)") for sign in "/*")
    np.testing.assert_allclose(nested.terms.loc["b"], crossed.terms.loc["b"], rtol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ x + (x || subject)", "y ~ b + (0 + x | site/seat)"])
def test_r_fits_what_only_lme4_can(r, unbalanced, formula):
    expected = r(f"as.data.frame(lme4::VarCorr(lme4::lmer({formula}, d)))$sdcor", unbalanced)
    found = glmm(unbalanced, formula, engine="r").random["sd"]
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-3)


def test_an_offset_is_an_exposure(unbalanced, rng, engine):
    table = unbalanced.assign(time=rng.uniform(1, 50, 500))
    table["y"] = rng.poisson(table["time"])
    model = glmm(table, "y ~ 0 + b + offset(log(time))", family="poisson", engine=engine)
    totals = table.groupby("b")[["y", "time"]].sum()
    rates = np.exp(model.coefficients["estimate"])
    np.testing.assert_allclose(rates, totals["y"] / totals["time"], rtol=1e-6)


def test_starting_r_leaves_the_library_path_of_later_processes_alone(needs_r):
    script = (
        "import os; from finn.statistics._r import check_r; "
        "before = os.environ.get('LD_LIBRARY_PATH'); check_r(); "
        "assert os.environ.get('LD_LIBRARY_PATH') == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
