import dataclasses
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from finn import FinnWarning
from finn.statistics import _embedded, glmm

# The default test is meant here, on designs that it should warn of; test_robust.py tests that.
pytestmark = pytest.mark.filterwarnings("ignore:The degrees of freedom exceed")
SLOPES = "y ~ condition + (1 + condition | subject)"


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-15, 0), (1, 1e7)])
def test_a_balanced_design_equals_the_paired_t_test(design, engine, scale, offset):
    table = design()
    means = table.pivot_table("y", "subject", "condition") * scale
    expected = stats.ttest_rel(means["b"], means["a"])
    model = glmm(table.assign(y=table["y"] * scale + offset), SLOPES, engine=engine)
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


def test_the_wald_test_is_the_squared_t(design, engine):
    model = glmm(design(), SLOPES, test="wald", engine=engine)
    z = model.coefficients.eval("estimate / se").iloc[1]
    np.testing.assert_allclose(model.terms.iloc[0], [z**2, 1, np.inf, stats.chi2.sf(z**2, 1)])


def test_binomial_counts_equal_their_single_trials(design):
    trials = design(repeats=30).eval("hit = (y > 0) * 1")
    counts = trials.groupby(["subject", "condition"])["hit"].agg(["sum", "size"]).reset_index()
    single = glmm(trials, "hit ~ condition + (1 | subject)", family="binomial")
    pooled = glmm(counts, "cbind(sum, size - sum) ~ condition + (1 | subject)", family="binomial")
    np.testing.assert_allclose(pooled.coefficients, single.coefficients, rtol=1e-3)
    assert (pooled.coefficients["df"] <= 7).all()


def test_poisson_gives_the_log_rate_ratio(design, rng):
    table = design()
    table["y"] = rng.poisson(np.exp(table["subject"] / 4 + (table["condition"] == "b")))
    totals = table.groupby("condition")["y"].sum()
    model = glmm(table, "y ~ condition + (1 | subject)", family="poisson")
    assert model.coefficients["estimate"].iloc[1] == pytest.approx(
        np.log(totals["b"] / totals["a"]), rel=1e-3
    )


def test_any_names_levels_and_missing_rows(design, engine):
    table = design(levels=(10, 2, 30))
    table.loc[:4, "y"] = np.nan
    table.columns = ["Person é", "x1", "8-13 Hz"]
    model = glmm(table, "`8-13 Hz` ~ x1 + (1 | `Person é`)", factors=["x1"], engine=engine)
    assert list(model.coefficients.index) == ["(Intercept)", "x110", "x130"]
    assert (model.n, model.n_dropped, model.random["group"][0]) == (235, 5, "Person é")
    assert "Dropped 5 of 240 rows for missing values." in model.notes


def test_a_categoricals_first_level_is_the_reference(design):
    table = design()
    flipped = table.assign(condition=pd.Categorical(table["condition"], ["b", "unused", "a"]))
    estimate = glmm(flipped, SLOPES).coefficients.loc["conditiona", "estimate"]
    assert estimate == pytest.approx(-glmm(table, SLOPES).coefficients["estimate"].iloc[1])


def test_singular_and_redundant_fits_are_flagged(design, engine):
    table = design()
    table["y"] -= table.groupby("subject")["y"].transform("mean")
    table["twin"] = table["condition"]
    with pytest.warns(FinnWarning) as caught:
        model = glmm(table, "y ~ condition + twin + (1 | subject)", engine=engine)
    assert "twinb" in str(caught[0].message)
    assert model.terms["p"].isna().all()
    assert model.singular
    assert np.isnan(model.coefficients.loc["twinb", "p"])


def test_a_dict_of_arrays_with_bare_names_and_text_that_looks_like_code(design, engine):
    table = design()
    levels = table["condition"].map({"a": '"); stop("', "b": "\\`$(x)\n"})
    columns = {"2nd powe\u0301r": table["y"].to_numpy(">f8"), "my task": list(levels)}
    columns["id"] = table["subject"].to_numpy("S")
    model = glmm(columns, "2nd pow\u00e9r ~ my task + (my task | id)", engine=engine)
    np.testing.assert_allclose(model.coefficients, glmm(table, SLOPES).coefficients, rtol=1e-3)
    assert model.coefficients.index[1] == "my task\\`$(x)\n"


@pytest.mark.parametrize("contrasts", ["sum", "helmert", "poly", {"b": "sum"}])
def test_coding_and_reference_change_no_test_of_a_term(unbalanced, contrasts):
    formula = "y ~ a * b + x + (1 + b | subject)"
    recoded = glmm(unbalanced, formula, reference={"a": "a3"}, contrasts=contrasts)
    np.testing.assert_allclose(recoded.terms, glmm(unbalanced, formula).terms, rtol=1e-3)
    assert recoded.levels["a"] == ("a3", "a1", "a2")


@pytest.mark.parametrize(("link", "power"), [("log", 0), ("inverse", -1)])
def test_units_do_not_matter_to_a_gamma_model(design, engine, link, power):
    table = design().assign(y=lambda t: np.exp(t["y"] / 5), x=lambda t: t.index % 3)
    options = {"family": "gamma", "link": link, "engine": engine}
    plain = glmm(table, "y ~ x + (1 | subject)", **options)
    table[["x", "y"]] *= [1e-15, 2.0**-90]
    tiny = glmm(table, "y ~ x + (1 | subject)", **options)
    expected = plain.coefficients.loc["x"] * 1e15 * 2.0 ** (-90 * power)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(tiny.coefficients.loc["x", columns], expected[columns], rtol=1e-3)


def test_a_slope_on_a_year_is_the_slope_on_its_departure(unbalanced, engine):
    formula = "y ~ x + (x | subject)"
    centred = glmm(unbalanced, formula)
    dated = glmm(unbalanced.eval("x = x + 2020"), formula, engine=engine)
    np.testing.assert_allclose(
        dated.coefficients.loc["x"], centred.coefficients.loc["x"], rtol=2e-3
    )
    np.testing.assert_allclose(dated.random["sd"][1:], centred.random["sd"][1:], rtol=2e-3)


def test_cell_means_with_a_large_offset(design, engine):
    table = design().eval("y = y + 1e6")
    model = glmm(
        table, "y ~ 0 + condition + (0 + condition | subject)", engine=engine, test="satterthwaite"
    )
    means = table.pivot_table("y", "subject", "condition")
    np.testing.assert_allclose(model.coefficients["estimate"], means.mean(), rtol=1e-10)
    np.testing.assert_allclose(model.coefficients["se"], means.sem(), rtol=1e-3)
    by_hand = means.mean() @ np.linalg.solve(means.cov() / 8, means.mean()) / 2
    assert model.terms["statistic"].item() == pytest.approx(by_hand, rel=1e-3)


def test_an_empty_cell_leaves_only_what_can_be_tested(unbalanced):
    table = unbalanced.query("not (a == 'a3' and b == 'yes')")
    with pytest.warns(FinnWarning):
        model = glmm(table, "y ~ a * b", test="satterthwaite")
    np.testing.assert_array_equal(model.terms["df"], [1, np.nan, 1])
    cells = table.groupby(["a", "b"])["y"]
    weights = np.array([1, 1, -1, -1, 0])
    variance = model.random["variance"].item() * (weights**2 / cells.size()).sum()
    assert model.terms["statistic"]["a"] == pytest.approx((weights @ cells.mean()) ** 2 / variance)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.slow
def test_a_separated_response_gets_no_p_value(needs_r, design, family):
    table = design().eval("y = (y > 0) * (condition == 'b') * 1")
    formula = "y ~ condition + (1 | subject)"
    with pytest.raises(ValueError, match="separate the response"):
        glmm(table, formula, family=family)
    with pytest.warns(FinnWarning, match="separate the response"):
        model = glmm(table, formula, family=family, engine="r")
    assert not model.converged
    assert model.coefficients[["p", "lower", "upper"]].isna().all(axis=None)
    assert model.terms["p"].isna().all()


def test_an_unconverged_fit_gets_no_p_value(design, monkeypatch):
    solve = _embedded.EmbeddedSolver.__call__
    monkeypatch.setattr(
        _embedded.EmbeddedSolver,
        "__call__",
        lambda *arguments: dataclasses.replace(solve(*arguments), converged=False),
    )
    with pytest.warns(FinnWarning, match="did not converge"):
        model = glmm(design(), SLOPES)
    assert np.isnan([*model.coefficients["p"], *model.terms["p"]]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ conditon + (1 | subject)", {}, "Did you mean 'condition'"),
        ("condition ~ y", {}, "must hold numbers"),
        ("y ~ y + condition", {}, "among its own predictors"),
        ("log(y) ~ condition", {}, "infinite or undefined in"),
        ("y ~ condition + (1 | site)", {}, "at least 2 subjects"),
        ("y ~ condition + (1 | site)", {"test": "wald"}, "'site' needs at least two levels"),
        ("y ~ condition + (1 | row)", {"test": "satterthwaite"}, "as many as the 160 rows"),
        ("one ~ condition + (1 | subject)", {}, "same value in every row"),
        ("I(2 * row) ~ row", {}, "fits the response exactly"),
        ("y ~ row + (row || subject)", {}, "use engine='r'"),
        (SLOPES, {"family": "poisson"}, "must be counts"),
        (SLOPES, {"family": "binomial"}, "must be 0 or 1"),
        (SLOPES, {"family": "gamma"}, "must be above 0"),
        (SLOPES, {"link": "logit"}, "gaussian link must be one of"),
        ("y ~ condition", {"link": "log"}, "needs engine='r'"),
        (SLOPES, {"link": "log", "engine": "r"}, "cannot have random effects"),
        (SLOPES, {"link": "inverse", "engine": "r"}, "cannot have random effects"),
        (SLOPES, {"reference": {"condition": "c"}}, "not a level of 'condition'"),
        (SLOPES, {"contrasts": {"row": "sum"}}, "factors are: condition"),
    ],
)
def test_refusals(design, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        glmm(design().assign(site="x", one=1.0, row=range(160)), formula, **options)


@pytest.mark.parametrize(
    ("prelude", "environment", "message"),
    [
        ("", {"PATH": "", "R_HOME": ""}, "none on the PATH.*apt install r-base"),
        ("", {"R_HOME": "absent"}, "none in R_HOME"),
        ("sys.modules['rpy2'] = None", {}, 'pip install "rpy2'),
        ("_r._PACKAGES = ('absent',)", {}, r'install.packages\(c\("absent"\)\)'),
    ],
)
@pytest.mark.slow
def test_what_is_missing_of_r_is_named_with_its_command(request, prelude, environment, message):
    if not environment:
        request.getfixturevalue("needs_r")
    script = f"""
import sys
from finn.statistics import _r
{prelude}
_r.check_r()
"""
    command, variables = [sys.executable, "-c", script], os.environ | environment
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert re.search(f"MissingEngineError: .*{message}", done.stderr)


@pytest.mark.parametrize(
    ("ages", "cause"),
    [
        ([*map(str, range(20, 31)), "-"], "holds numbers as text, beside '-'"),
        ([f"{age},5" for age in range(20, 32)], "holds numbers as text, so"),
        (pd.to_timedelta(range(12), unit="D"), "holds times"),
    ],
)
def test_a_quantity_does_not_become_a_factor_in_silence(rng, ages, cause):
    table = pd.DataFrame({"age": list(ages) * 3, "y": rng.standard_normal(36)})
    with pytest.raises(ValueError, match=f"'age' {cause}.* 12 levels"):
        glmm(table, "y ~ age")
    assert len(glmm(table, "y ~ factor(age)").coefficients) == 12
    assert len(glmm(table, "y ~ age", factors=["age"]).coefficients) == 12


@pytest.mark.slow
def test_r_leaves_the_folders_workspace_unread(r, tmp_path):
    r(f"local({{ kept <- 1; save(kept, file = '{(tmp_path / '.RData').as_posix()}') }}); 0")
    script = "from finn.statistics import _r; print(list(_r._started_r().globalenv.keys()))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"[]"]
