import itertools

import bct
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.stats import combine_adjacency, permutation_cluster_1samp_test
from scipy import ndimage, sparse, stats

from finn import FinnWarning
from finn.core.errors import collect_warnings
from finn.statistics import glmm_map, pair_adjacency, scalp_adjacency
from finn.statistics._clusters import Neighbors
from finn.statistics._design import build_design
from finn.statistics._formula import parse_formula
from finn.statistics._permutation import _Arrangements, _Pooled, _Studentised
from finn.statistics._subjects import comparison
from finn.statistics._table import Table

# The default test is meant here, on designs that it should warn of; test_robust.py tests that.
pytestmark = pytest.mark.filterwarnings("ignore:The degrees of freedom exceed")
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


def welch_z(first, second, axis=-1):
    return stats.norm.isf(stats.ttest_ind(first, second, axis=axis, equal_var=False).pvalue / 2)


def mean_difference(first, second, axis=-1):
    return np.abs(first.mean(axis) - second.mean(axis))


@pytest.mark.parametrize(("studentize", "statistic"), [(True, welch_z), (False, mean_difference)])
def test_groups_are_compared_by_shuffling_subjects_means(design, studentize, statistic):
    table = design(n_subjects=12).eval("group = subject < 4")
    values = np.where(table["group"], 4 * table["y"] + 3, table["y"])
    formula = "~ condition + group + (1 + condition | subject)"
    options = {"n_permutations": 20_000, "rng": 0, "studentize": studentize}
    found = glmm_map(values, table, formula, correction="max", **options)
    means = values.reshape(12, 20).mean(axis=1)
    exact = stats.permutation_test((means[:4], means[4:]), statistic, alternative="greater")
    assert found.p_corrected[2] == pytest.approx(exact.pvalue, abs=0.01)


def test_three_levels_get_the_exact_sign_flip_test_of_hotellings_statistic(design, rng):
    table = design(levels=("a", "b", "c"), repeats=3)
    values = rng.standard_normal((72, 5)) + np.outer(table["condition"] == "c", range(5)) / 3
    steps = np.diff(values.reshape(8, 3, 3, 5).mean(axis=2), axis=1).transpose(2, 0, 1)
    flipped = np.array(list(itertools.product((1, -1), repeat=8)))[:, None, :, None] * steps
    means = flipped.mean(axis=2, keepdims=True)
    spread = (flipped - means).mT @ (flipped - means)
    squares = (means @ np.linalg.solve(spread, means.mT))[..., 0, 0]
    expected = (squares.max(axis=1)[:, None] >= squares[0] * (1 - 1e-9)).mean(axis=0)
    assert expected.min() < 0.05
    for options in ({}, {"contrasts": "poly"}, {"reference": {"condition": "b"}}):
        found = glmm_map(values, table, SLOPES, test="robust", correction="max", **options)
        np.testing.assert_allclose(found.term_p_corrected[0], expected)


def test_a_main_effect_is_permuted_as_the_mean_over_the_other_factor(design, rng):
    table, values = design().eval("group = subject < 3"), rng.standard_normal((160, 6))
    arguments = (values, table, "~ condition * group + (1 + condition | subject)")
    with collect_warnings():  # the three subjects of one group are few
        treated = glmm_map(*arguments, correction="max", reference={"group": True})
    simple = glmm_map(*arguments, correction="max", contrasts="simple")
    np.testing.assert_allclose(treated.term_p_corrected[0], simple.p_corrected[1])
    assert not np.allclose(treated.term_p_corrected[0], treated.p_corrected[1])


@pytest.mark.parametrize(
    "fixed", ["c * group + age", "c + session", "session + c * group", "c * x + group", "c/group"]
)
def test_subjects_values_give_back_the_coefficients(rng, fixed):
    subject, c = np.divmod(np.repeat(np.arange(36), rng.integers(4, 8, 36)), 3)
    table = pd.DataFrame({"c": c.astype(str), "session": ((c + subject) % 3).astype(str)})
    table = table.assign(group=subject < 5, age=20 + subject**2 % 7, x=rng.normal(5, 1, len(c)))
    design = design_of(table, f"~ {fixed}")
    beta = rng.standard_normal(len(design.fixed.labels))
    for term in range(len(design.formula.fixed)):
        together = np.flatnonzero(design.fixed.terms == term).tolist()
        for columns in [together, *([column] for column in together)]:
            compared = comparison(design, subject, columns)
            values = compared.fits((design.fixed.values @ beta)[:, None])[..., 0].T
            assert np.isfinite(values[:, 0]).sum() > 6
            found = np.linalg.lstsq(compared.between, np.nan_to_num(values))[0]
            found = found[-compared.n_tested :].ravel()
            assert sorted(found) == pytest.approx(sorted(beta[columns]))


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_statistics_are_the_partial_correlation_and_the_z_of_the_sandwich(seed, n_columns):
    rng = np.random.default_rng(seed)
    between, values = rng.standard_normal((10, n_columns)), rng.standard_normal((10, 3))
    values[rng.integers(10, size=4), rng.integers(3, size=4)] = np.nan
    moves = _Arrangements(between, 1, np.zeros(10))
    pooled, robust = (k(values[None], moves).scores(*moves[:1])[0] for k in (_Pooled, _Studentised))
    for cell, y in enumerate(values.T):
        x, y = between[np.isfinite(y)], y[np.isfinite(y)]
        weights, df = np.linalg.pinv(x), len(y) - n_columns
        estimate, residuals = weights[-1] @ y, y - x @ weights @ y
        se = np.linalg.norm(residuals) * np.linalg.norm(weights[-1]) / df**0.5
        assert pooled[cell] == pytest.approx(estimate / np.hypot(estimate, se * df**0.5))
        t = estimate / np.linalg.norm(weights[-1] * residuals / (1 - np.diag(x @ weights)) ** 0.5)
        assert robust[cell] == pytest.approx(
            np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), df)), 0.06
        )


@given(st.integers(0, 1000), st.lists(st.integers(1, 5), min_size=1, max_size=3), st.booleans())
def test_clusters_of_a_lattice_are_its_connected_regions(seed, shape, signed):
    scores = np.random.default_rng(seed).standard_normal(shape)
    expected = np.zeros(shape)
    for passed in (scores > 0.6, scores < -0.6) if signed else (np.abs(scores) > 0.6,):
        regions = ndimage.label(passed)[0]
        expected += passed * np.bincount(regions.ravel(), np.abs(scores).ravel())[regions]
    chain = sparse.eye_array(shape[0], k=-1) if shape[0] > 1 else None
    for adjacency in (None, chain):
        neighbors, threshold = Neighbors(adjacency, tuple(shape), signed), np.full(scores.size, 0.6)
        labels, masses = neighbors.clusters(scores.ravel(), threshold)
        np.testing.assert_allclose(masses, expected.ravel())
        ranked = np.unique(masses[masses > 0])[::-1]
        np.testing.assert_array_equal(np.r_[0, ranked][labels], masses)
        both = neighbors.largest(np.stack([scores.ravel(), -scores.ravel()]), threshold)
        np.testing.assert_allclose(both, expected.max())


def test_names_give_the_neighbours_on_the_scalp():
    scores = np.array([1.0, 0, 0, 2, 4, 8])
    for names, expected in (
        ("Fz Pz Cz", [15, 0, 0, 15, 15, 15]),
        ("Fz Cz Pz", [1, 0, 0, 14, 14, 14]),
    ):
        masses = Neighbors(names.split(), (3, 2), True).clusters(scores, np.zeros(6))[1]
        np.testing.assert_array_equal(masses, expected)
    with pytest.warns(FinnWarning, match="No position is known for b"):
        adjacent = scalp_adjacency(list("abc"), positions={"a": (0, 1), "c": (1, 0)})
    assert np.argwhere(adjacent.toarray()).tolist() == [[0, 2], [2, 0]]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12))
def test_pairs_that_share_a_channel_are_neighbours(pairs):
    expected = np.array([[bool({*a} & {*b}) for a in pairs] for b in pairs])
    np.fill_diagonal(expected, False)
    for given_as in (pairs, np.array(pairs), np.array(pairs).astype(str)):
        np.testing.assert_array_equal(pair_adjacency(given_as).toarray(), expected)


@pytest.mark.parametrize("pairs", [[], [1, 2], [(0, 1, 2)], [(0.5, 1)], [("C3", 1)], [(-1, 2)]])
def test_what_is_no_list_of_pairs_is_refused(pairs):
    with pytest.raises((TypeError, ValueError), match="pairs must"):
        pair_adjacency(pairs)


@pytest.mark.parametrize("paired", [True, False])
def test_the_networks_are_those_of_bctpy(rng, paired):
    pairs = np.transpose(np.triu_indices(14, 1))
    values = rng.standard_normal((24, len(pairs)))
    values[12:] += 2.5 * (pairs < 4).all(axis=1) * rng.choice((1, -1), len(pairs))
    matrices = np.zeros((14, 14, 24))
    matrices[*pairs.T] = matrices[*pairs.T[::-1]] = values.T
    table = {"task": np.repeat(["a", "b"], 12), "subject": np.arange(24) % (12 if paired else 24)}
    options = {"correction": "cluster", "cluster_alpha": 0.02, "signed": False, "studentize": False}
    found = glmm_map(
        values,
        table,
        "~ task",
        subject="subject",
        adjacency=pair_adjacency(pairs),
        rng=0,
        **options,
    )
    threshold = stats.t.isf(0.01, 11 if paired else 22)
    p, networks, _ = bct.nbs_bct(
        *np.split(matrices, 2, axis=2), threshold, 30, paired=paired, seed=0
    )
    ours, theirs = found.clusters[1], networks[*pairs.T]
    np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
    np.testing.assert_array_equal(
        found.p_corrected[1] < 0.05, np.r_[1, p][theirs.astype(int)] < 0.05
    )
    assert found.p_corrected[1, 0] < 0.05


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
    found = glmm_map(*arguments, correction="max", subject="subject", test="satterthwaite")
    assert np.isfinite(found.p_corrected).all()


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_values_that_go_to_a_temporary_file_give_the_same(design, rng, monkeypatch, correction):
    table = design(n_subjects=14, repeats=1).eval("group = subject < 7")
    arguments = (rng.standard_normal((28, 5000)), table, "~ condition * group + (1 | subject)")
    options = {"correction": correction, "n_permutations": 100, "rng": 0}
    expected = glmm_map(*arguments, **options).p_corrected
    monkeypatch.setattr("finn.statistics._permutation._MOST_BYTES_HELD", 0)
    np.testing.assert_array_equal(glmm_map(*arguments, **options).p_corrected, expected)
