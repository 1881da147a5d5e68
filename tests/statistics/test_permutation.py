import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.stats import combine_adjacency, permutation_cluster_1samp_test
from scipy import stats

from finn import FinnWarning
from finn.statistics import adjust_p, glmm_map
from finn.statistics._clusters import neighbor_pairs
from finn.statistics._design import build_design
from finn.statistics._formula import parse_formula
from finn.statistics._permutation import PermutationTest, _Regression
from finn.statistics._subjects import comparisons, subject_values
from finn.statistics._table import Table

SLOPES = "~ condition + (1 + condition | subject)"


def differences(values):
    """For the `design` fixture: each subject's mean in b, less that in a."""
    return np.diff(np.nanmean(values.reshape(8, 2, 10, *values.shape[1:]), axis=2), axis=1)[:, 0]


def design_of(table, text):
    formula = parse_formula(text)
    return build_design(Table(table, formula.predictors, None), formula)


def test_the_maximum_test_is_the_exact_sign_flip_test(design, rng):
    table, values = design(), rng.standard_normal((160, 7))
    values[table["condition"] == "b"] += np.linspace(0, 1, 7)
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, 3] = np.nan
    flips = np.array(list(itertools.product((1, -1), repeat=8)))[..., None]
    t = np.abs(stats.ttest_1samp(flips * differences(np.delete(values, 3, 1)), 0, axis=1)[0])
    expected = np.insert((t.max(axis=1)[:, None] >= t[0]).mean(axis=0), 3, np.nan)
    for scale in (1, 1e-15):
        found = glmm_map(values * scale, table, SLOPES, correction="max")
        np.testing.assert_allclose(found.p_corrected[1], expected)


def test_clusters_are_those_of_mne(design, rng):
    table, values = design(), rng.standard_normal((160, 4, 9))
    values[table["condition"] == "b", :2, 2:6] += [[0.5], [-0.5]]
    ring = np.roll(np.eye(4), 1, axis=0)
    found = glmm_map(values, table, SLOPES, correction="cluster", adjacency=ring).p_corrected[1]
    _, clusters, p, _ = permutation_cluster_1samp_test(
        differences(values), adjacency=combine_adjacency(ring + ring.T, 9), verbose="error"
    )
    expected = np.ones((4, 9))
    for cluster, cluster_p in zip(clusters, p, strict=True):
        expected[cluster] = cluster_p
    assert expected.min() < 0.05
    np.testing.assert_allclose(found, expected, atol=1.01 / 128)  # MNE leaves out one of the flips


def test_groups_are_compared_by_shuffling_subjects_means(design, rng):
    table = design(n_subjects=10).eval("group = subject < 4")
    values = table["y"].to_numpy() + 1.5 * table["group"].to_numpy()
    formula = "~ condition + group + (1 + condition | subject)"
    found = glmm_map(values, table, formula, correction="max", n_permutations=20_000, rng=0)
    means = values.reshape(10, 20).mean(axis=1)
    exact = stats.permutation_test(
        (means[:4], means[4:]), lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
    )
    assert found.p_corrected[2] == pytest.approx(exact.pvalue, abs=0.01)


@pytest.mark.parametrize(
    "fixed", ["c * group + age", "c + session", "session + c * group", "c * x + group", "c/group"]
)
def test_subjects_values_give_back_the_coefficients(rng, fixed):
    subject, c = np.divmod(np.repeat(np.arange(36), rng.integers(4, 8, 36)), 3)
    table = pd.DataFrame({"c": c.astype(str), "session": ((c + subject) % 3).astype(str)})
    table = table.assign(group=subject < 5, age=20 + subject**2 % 7, x=rng.normal(5, 1, len(c)))
    design = design_of(table, f"~ {fixed}")
    beta = rng.standard_normal(len(design.fixed.labels))
    for expected, comparison in zip(beta, comparisons(design, subject), strict=True):
        values = subject_values((design.fixed.values @ beta)[:, None], subject, comparison.within)
        assert np.isfinite(values).sum() > 6
        found = np.linalg.lstsq(comparison.between, np.nan_to_num(values))[0][-1, 0]
        assert found == pytest.approx(expected)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_statistic_is_the_t_of_least_squares(seed, n_columns):
    rng = np.random.default_rng(seed)
    between, values = rng.standard_normal((10, n_columns)), rng.standard_normal((10, 3))
    values[rng.integers(10, size=4), rng.integers(3, size=4)] = np.nan
    for found, y in zip(_Regression(values, between).t(between[None])[0], values.T, strict=True):
        x, y = between[np.isfinite(y)], y[np.isfinite(y)]
        beta, (squares,), *_ = np.linalg.lstsq(x, y)
        se = np.sqrt(squares / (len(y) - n_columns) * np.linalg.inv(x.T @ x)[-1, -1])
        assert found == pytest.approx(beta[-1] / se)


def null_studies(rng, count):
    """12 subjects with effects of their own, 6 correlated channels, and gaps."""
    subject, condition = np.divmod(np.repeat(np.arange(24), rng.integers(4, 9, 24)), 2)
    mixing = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(6), range(6))))
    rows, cells = (rng.standard_normal((n, count, 6)) @ mixing.T for n in (len(subject), 24))
    values = rows + cells[2 * subject + condition] + cells[2 * subject]
    values[rng.random(values.shape) < 0.1] = np.nan
    return values, pd.DataFrame({"subject": subject, "condition": condition, "group": subject < 5})


@pytest.mark.parametrize("pairs", [None, neighbor_pairs(None, (6,))], ids=["max", "cluster"])
@pytest.mark.parametrize("fixed", ["condition", "condition + group", "condition * group"])
def test_permutation_tests_hold_five_per_cent(rng, pairs, fixed):
    values, table = null_studies(rng, 200)
    values += 2 * table[["condition"]].to_numpy()[..., None] * ("group" in fixed)
    subjects = table["subject"].to_numpy()
    last = comparisons(design_of(table, f"~ {fixed}"), subjects)[-1]
    test = PermutationTest(subjects, pairs, 200, 0.05, rng, 1, False)
    least = [
        test._effect_p(study, np.ones(6, bool), last, "").min() for study in values.swapaxes(0, 1)
    ]
    assert 0.015 <= np.mean(np.less(least, 0.05)) <= 0.085  # 5% ± 2.3 standard errors


def test_the_other_corrections_hold_five_per_cent(rng):
    values, table = null_studies(rng, 300)
    p = glmm_map(values, table, SLOPES, workers=1).p[1]
    for method in ("holm", "bonferroni", "fdr"):
        assert 0.015 <= np.mean([adjust_p(row, method=method).min() < 0.05 for row in p]) <= 0.08


def test_names_give_the_neighbours_on_the_scalp():
    pairs = neighbor_pairs(["Fz", "Pz", "Cz"], (3, 2))
    assert set(zip(*pairs, strict=True)) == {(0, 4), (1, 5), (2, 4), (3, 5), (0, 1), (2, 3), (4, 5)}


def test_too_few_subjects_warn(design):
    table = design(n_subjects=5)
    with pytest.warns(FinnWarning, match="only 16 ways"):
        glmm_map(table[["y"]], table, SLOPES, correction="max")


def test_an_effect_in_a_small_group_warns(design):
    table = design(n_subjects=12).eval("group = subject > 4")
    with pytest.warns(FinnWarning, match="The 5 subjects behind"):
        glmm_map(table[["y"]], table, "~ condition * group + (1 | subject)", correction="max")


def test_a_cell_whose_subjects_cannot_be_compared_says_so(design):
    table = design()
    unpaired = table["y"].where((table["subject"] < 4) == (table["condition"] == "a"))
    with pytest.warns(FinnWarning, match="NaN in 1 of 2 cells"):
        found = glmm_map(
            np.c_[table["y"], unpaired], table, "~ condition + (1 | subject)", correction="max"
        )
    assert np.isfinite(found.p_corrected[1]).tolist() == [True, False]
    assert "permutation test" in found.notes[1][-1]


def test_crossed_groups_need_a_subject(unbalanced):
    arguments = (unbalanced[["y"]], unbalanced, "~ x + (1 | subject) + (1 | item)")
    with pytest.raises(ValueError, match="name the one to permute"):
        glmm_map(*arguments, correction="max")
    assert np.isfinite(glmm_map(*arguments, correction="max", subject="subject").p_corrected).all()
