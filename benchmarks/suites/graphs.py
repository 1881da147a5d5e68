"""Rows for finn.graphs."""

import numpy as np

from benchmarks.rows import Contender, Row

MEASURES, N_NODES, N_SHUFFLES = ["clustering", "path-length", "efficiency"], 68, 100
UPPER = np.triu_indices(N_NODES, 1)


def from_links(links):
    half = np.zeros((*links.shape[:-1], N_NODES, N_NODES))
    half[..., *UPPER] = links
    return half + half.swapaxes(-1, -2)


def networks(count):
    return from_links(np.random.default_rng(0).beta(1, 4, (count, len(UPPER[0]))))


def with_finn(count):
    def prepare(_):
        from finn.graphs import graph_measures

        weights = networks(count)

        def call():
            found = graph_measures(weights, MEASURES, n_null=N_SHUFFLES, rng=0)
            return np.column_stack(list(found.values()))

        return call

    return prepare


def with_bctpy(count):
    def prepare(_):
        import bct

        weights, rng = networks(count), np.random.default_rng(1)

        def measured(network):
            path_length, efficiency, *_ = bct.charpath(bct.distance_wei(bct.invert(network))[0])
            return [*bct.clustering_coef_wu(network), path_length, efficiency]

        def relative(network):
            shuffles = (from_links(rng.permutation(network[UPPER])) for _ in range(N_SHUFFLES))
            return measured(network) / np.mean([measured(each) for each in shuffles], axis=0)

        return lambda: np.array([relative(network) for network in weights])

    return prepare


TITLE = (
    "Clustering, path length and efficiency of {} networks of 68 nodes, against 100 shuffles each"
)
# The shuffles differ, and so do their means. bctpy would take a quarter of an hour for all 200.
ROWS = {
    "graphs": Row(
        TITLE.format(5),
        [Contender("finn", with_finn(5)), Contender("bctpy", with_bctpy(5), 30)],
        digest=np.asarray,
        tolerance=0.03,
        calls=1,
    ),
    "graphs-200": Row(
        TITLE.format(200),
        [Contender("finn", with_finn(200))],
        digest=lambda out: out[:1],
        tolerance=0.03,
        calls=1,
        expected=lambda folder: with_bctpy(1)(folder)(),
    ),
}
