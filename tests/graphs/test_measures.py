from itertools import permutations

import bct
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from finn import FinnWarning, sfc
from finn.graphs import MEASURES, graph_measures

EXACT = [name for name in MEASURES if name != "modularity"]


def networks(seed, shape=(), n=12, density=1.0, within=1.0):
    """A ring holds each together."""
    rng, module = np.random.default_rng(seed), np.arange(n) % 3
    kept = (rng.random((*shape, n, n)) < density) | np.eye(n, k=1, dtype=bool)
    half = np.triu(rng.random(kept.shape) ** 2 * kept, 1)
    return (half + half.mT) * np.where(module == module[:, None], within, 1)


def by_bctpy(weights):
    lengths = bct.invert(weights)
    return {
        "strength": bct.strengths_und(weights),
        "clustering": bct.clustering_coef_wu(weights),
        "betweenness": bct.betweenness_wei(lengths),
        "path-length": bct.charpath(bct.distance_wei(lengths)[0])[0],
        "efficiency": bct.efficiency_wei(weights),
    }


def assert_equal(found, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


@given(st.integers(0, 1000), st.integers(3, 14), st.sampled_from([0, 0.3, 1]))
def test_each_measure_equals_bctpys_or_networkxs(seed, n, density):
    weights = networks(seed, n=n, density=density)
    found, graph = graph_measures(weights, EXACT), nx.from_numpy_array(weights)
    assert_equal(found, by_bctpy(weights))
    degrees = np.array(nx.maximum_spanning_tree(graph).degree)[:, 1]
    clustering = weights.max() * np.array([*nx.clustering(graph, weight="weight").values()])
    assert_equal(found, {"leaf-fraction": np.mean(degrees == 1), "clustering": clustering})


@pytest.mark.parametrize("unit", [1, 0.1, 3e-30, 7e20])
def test_equally_short_paths_share_their_count_in_any_unit(unit):
    graph = nx.grid_2d_graph(4, 5)
    for k, edge in enumerate(graph.edges):
        graph.edges[edge]["length"] = 1 + k % 3
    expected = nx.betweenness_centrality(graph, weight="length", normalized=False)
    weights = unit * bct.invert(nx.to_numpy_array(graph, weight="length"))
    found = graph_measures(weights, ["betweenness"])["betweenness"]
    np.testing.assert_allclose(found, 2 * np.array([*expected.values()]))


def test_modularity_is_as_high_as_bctpys_and_right_for_separate_cliques():
    weights = networks(0, (8,), n=24, within=2)
    found = graph_measures(weights, ["modularity"], rng=0)["modularity"]
    theirs = [bct.community_louvain(each, seed=0)[1] for each in weights]
    assert (found > np.array(theirs) - 1e-9).all()
    cliques = np.kron(np.eye(4), np.ones((5, 5)))
    assert graph_measures(cliques, ["modularity"])["modularity"] == pytest.approx(3 / 4)


@pytest.mark.parametrize("n_null", [0, 4])
def test_a_networks_result_does_not_depend_on_the_others(n_null):
    weights = networks(1, (2, 3), n=8)
    together = graph_measures(weights, MEASURES, n_null=n_null, rng=5)
    alone = graph_measures(weights[1, 2], MEASURES, n_null=n_null, rng=5)
    assert_equal({name: values[1, 2] for name, values in together.items()}, alone)
    assert [values.shape for values in alone.values()] == [(8,)] * 3 + [()] * 4


def test_networks_in_several_batches_keep_their_places():
    weights = networks(2, (20,), n=68)
    assert_equal(
        {name: values[17] for name, values in graph_measures(weights, EXACT).items()},
        by_bctpy(weights[17]),
    )


def test_the_null_is_the_mean_over_all_placements_of_the_weights():
    weights, upper = networks(3, n=4), np.triu_indices(4, 1)
    half = np.zeros((720, 4, 4))
    half[:, *upper] = list(permutations(weights[upper]))
    plain, null = graph_measures(weights, EXACT), graph_measures(half + half.mT, EXACT)
    found = graph_measures(weights, EXACT, n_null=500, rng=0)
    np.testing.assert_array_equal(found["strength"], plain["strength"])
    for name in EXACT[1:]:
        np.testing.assert_allclose(found[name], plain[name] / null[name].mean(), rtol=0.04)


@pytest.mark.parametrize("gain", [1.5, 1e-20, 1e20])
def test_stronger_links_change_strength_and_no_relative_measure(gain):
    weights = networks(4)
    plain, scaled = (
        graph_measures(w, MEASURES, n_null=5, rng=0) for w in (weights, gain * weights)
    )
    scaled["strength"] /= gain
    assert_equal(scaled, plain)


def test_the_order_of_the_nodes_does_not_matter(rng):
    weights, order = networks(5), rng.permutation(12)
    plain = graph_measures(weights, EXACT, n_null=5, rng=0)
    expected = {name: values[order] if values.ndim else values for name, values in plain.items()}
    assert_equal(graph_measures(weights[order][:, order], EXACT, n_null=5, rng=0), expected)


@pytest.mark.slow
def test_planted_modules_are_found_and_random_networks_stay_near_one():
    random, modular = (
        graph_measures(networks(seed, (12,), within=within), ["modularity"], n_null=10, rng=0)
        for seed, within in ((6, 1), (7, 4))
    )
    assert random["modularity"].mean() == pytest.approx(1, abs=0.15)
    assert stats.ttest_ind(modular["modularity"], random["modularity"]).statistic > 3


def test_a_missing_node_is_left_out_and_the_diagonal_is_ignored():
    weights = networks(8, (2,))
    expected = graph_measures(weights[0, 1:, 1:], MEASURES, n_null=3, rng=0)
    weights[0, 0], weights[0, :, 0], weights[:, range(12), range(12)] = np.nan, np.nan, -5
    with pytest.warns(FinnWarning, match="lack different nodes"):
        found = graph_measures(weights, MEASURES, n_null=3, rng=0)
    assert_equal({k: v[0, 1:] if v.ndim == 2 else v[0] for k, v in found.items()}, expected)
    assert np.argwhere(np.isnan(found["clustering"])).tolist() == [[0, 0]]


@pytest.mark.parametrize("gap", [np.s_[0, 2, 5], np.s_[0]])
def test_any_other_gap_spoils_its_own_network_alone(gap):
    weights = networks(9, (2,))
    weights[gap] = np.nan
    with pytest.warns(FinnWarning, match="1 of 2 networks have NaN"):
        found = graph_measures(weights, MEASURES)
    assert all(np.isnan(each[0]).all() and np.isfinite(each[1]).all() for each in found.values())


def test_a_network_that_falls_apart_has_an_efficiency_but_no_path_length():
    weights = np.array([networks(10), np.zeros((12, 12))])
    weights[0, :5, 5:] = weights[0, 5:, :5] = 0
    with pytest.warns(FinnWarning, match="2 of 2 networks fall apart"):
        found = graph_measures(weights, MEASURES)
    assert np.isnan([found["path-length"], found["leaf-fraction"]]).all()
    with np.errstate(all="ignore"):
        expected = by_bctpy(weights[0])
    assert_equal({k: v[0] for k, v in found.items()}, expected | {"path-length": np.nan})
    assert (found["efficiency"][1], np.isnan(found["modularity"][1])) == (0, True)
    assert np.isnan(graph_measures(weights, ["efficiency"], n_null=2)["efficiency"][1])


def test_shuffles_that_fall_apart_are_skipped():
    sparse = networks(11, density=0.1)
    assert np.isfinite(graph_measures(sparse, ["path-length"], n_null=50, rng=0)["path-length"])


def test_a_connectivity_matrix_of_finn_goes_in_as_it_is(rng):
    data = rng.standard_normal((6, 3000)).astype(np.float32)
    data[2] = 0
    wpli = sfc.weighted_phase_lag_index(data, 100, band=(8, 13))
    strength = graph_measures(wpli.values, "strength")["strength"]
    assert (strength.dtype, np.flatnonzero(np.isnan(strength)).tolist()) == (np.float32, [2])
    with pytest.raises(TypeError, match="result's values"):
        graph_measures(wpli, ["strength"])


@pytest.mark.parametrize(
    ("weights", "measures", "options", "message"),
    [
        (networks(0) - 0.1, EXACT, {}, "must not be negative"),
        (np.tril(networks(0)), EXACT, {}, "must be symmetric"),
        (np.ones((5, 5, 3)), EXACT, {}, "moveaxis"),
        (np.ones((2, 2)), EXACT, {}, "at least 3 nodes"),
        (1j * networks(0), EXACT, {}, "real numbers"),
        (networks(0), ["path_length"], {}, "'path-length'"),
        (networks(0), [], {}, "at least one"),
        (networks(0), EXACT, {"n_null": -1}, "at least 0"),
        (networks(0), EXACT, {"n_null": 10**9}, "at most 100,000"),
    ],
)
def test_bad_input_is_refused(weights, measures, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        graph_measures(weights, measures, **options)
