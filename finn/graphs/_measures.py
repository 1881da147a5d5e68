"""Graph measures (Rubinov and Sporns 2010), as they are or relative to shuffled weights."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean, float_copy, real_array_like
from finn.core.errors import warn
from finn.core.progress import Progress
from finn.core.threads import one_blas_thread, spans
from finn.core.types import Array, ArrayLike, Seed

MEASURES: Mapping[str, str] = MappingProxyType(
    dict.fromkeys(["strength", "clustering", "betweenness"], "node")
    | dict.fromkeys(["path-length", "efficiency", "modularity", "leaf-fraction"], "network")
)
"""The names that `graph_measures` takes, and whether each is of a "node" or of the "network"."""

_FEWEST_NODES = 3
_MOST_SHUFFLES = 100_000
_LOUVAIN_RUNS = 10
_VALUES_PER_BATCH = 2**16
_ROUNDING = 1e-12  # paths whose lengths differ by less than this share are equally short


def graph_measures(
    weights: ArrayLike,
    measures: Sequence[str],
    *,
    n_null: int = 0,
    rng: Seed = None,
    progress: bool | None = None,
) -> dict[str, Array]:
    """Measure weighted networks without direction, in which a link's length is 1 / its weight.

    Parameters
    ----------
    weights : array-like, shape (..., nodes, nodes)
        Symmetric and not negative; 0 is no link. The diagonal is ignored. A node whose links are
        all NaN is left out of its network. Any other NaN makes the network's measures NaN.
    measures
        Any of the keys of `MEASURES`.

        - ``"strength"``: the sum of a node's weights.
        - ``"clustering"``: the mean geometric weight of a node's triangles (Onnela et al. 2005).
        - ``"betweenness"``: the shortest paths through a node, over ordered pairs of the others.
        - ``"path-length"``: the mean length of the shortest paths.
        - ``"efficiency"``: the mean of their inverses, with 0 where there is no path.
        - ``"modularity"``: the best of ten runs of Louvain's method (Blondel et al. 2008).
        - ``"leaf-fraction"``: the share of the nodes that are leaves of the maximum spanning tree
          (Stam et al. 2014). It is NaN, as path-length is, if the network falls apart.
    n_null
        Divide each measure but strength by its mean over this many networks, in which the same
        weights are shuffled over the pairs. That removes what stronger links alone would change.
        At most 100,000.
    rng
        A seed or Generator, for the shuffles and for Louvain's method. All networks of a call get
        the same draws, so that none's result depends on the others.
    progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    dict of ndarray
        For each measure, (..., nodes) or (...).

    Examples
    --------
    >>> from finn.graphs import graph_measures
    >>> star = [[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]]
    >>> graph_measures(star, ["betweenness", "path-length"])
    {'betweenness': array([6., 0., 0., 0.]), 'path-length': array(1.5)}
    """
    names = [measures] if isinstance(measures, str) or not np.iterable(measures) else measures
    if not (names := [checks.choice("Each of measures", name, MEASURES) for name in names]):
        raise ValueError(f"measures must name at least one of {', '.join(MEASURES)}.")
    if (n_null := checks.integer("n_null", n_null, least=0)) > _MOST_SHUFFLES:
        raise ValueError(f"n_null must be at most {_MOST_SHUFFLES:,}, got {n_null:,}.")
    seed = int(checks.generator(rng).integers(2**32))
    matrices, present = _checked_weights(weights)
    *leading, n_nodes = present.shape
    flat, present = matrices.reshape(-1, n_nodes, n_nodes), present.reshape(-1, n_nodes)
    found = {
        name: np.full(present.shape if MEASURES[name] == "node" else len(flat), np.nan)
        for name in names
    }
    n_apart = 0
    with Progress(len(flat), "Graphs", progress) as bar, one_blas_thread():
        for nodes in np.unique(present[present.any(axis=1)], axis=0):
            rows, kept = np.flatnonzero((present == nodes).all(axis=1)), np.flatnonzero(nodes)
            for part in spans(len(rows), 1 if n_null else _VALUES_PER_BATCH // len(kept) ** 2):
                batch = _Networks(flat[np.ix_(rows[part], kept, kept)].astype(float), seed)
                values = _relative(batch, names, n_null) if n_null else batch.measure(names)
                for name, each in values.items():
                    found[name][np.ix_(*(rows[part], kept)[: each.ndim])] = each
                if {"path-length", "leaf-fraction"} & set(names):
                    n_apart += int(np.isinf(batch.distances).any(axis=(1, 2)).sum())
                bar.advance(len(batch.weights))
    if n_apart:
        warn(
            f"{n_apart} of {len(flat)} networks fall apart, so their path-length and leaf-fraction "
            "are NaN. Efficiency is defined for them too."
        )
    dtype = matrices.dtype
    return {k: v.reshape((*leading, *v.shape[1:])).astype(dtype) for k, v in found.items()}


class _Networks:
    """A batch of networks, as (networks, nodes, nodes), with a method for each measure."""

    def __init__(self, weights: Array, seed: int, runs: int = _LOUVAIN_RUNS) -> None:
        self.weights, self.seed, self.runs = weights, seed, runs
        self.n_nodes = weights.shape[-1]
        self.n_pairs = self.n_nodes * (self.n_nodes - 1)
        # SciPy takes a length under 1e-8 for no link, and networkx has a least gain: so the
        # strongest weight becomes 1.
        self.unit = np.where(weights.any(axis=(1, 2)), weights.max(axis=(1, 2)), 1)

    def measure(self, names: Sequence[str]) -> dict[str, Array]:
        return {name: getattr(self, name.replace("-", "_"))() for name in names}

    @cached_property
    def lengths(self) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return self.unit[:, None, None] / self.weights

    @cached_property
    def distances(self) -> Array:
        from scipy.sparse import csgraph

        return np.array([csgraph.floyd_warshall(each) for each in self.lengths])

    def strength(self) -> Array:
        return self.weights.sum(axis=2)

    def clustering(self) -> Array:
        """Σ (w_ij·w_jh·w_hi)^⅓ / (k·(k - 1)), for a node i with k links"""
        roots, degrees = np.cbrt(self.weights), np.count_nonzero(self.weights, axis=2)
        return np.vecdot(roots @ roots, roots) / np.maximum(degrees * (degrees - 1), 1)

    def betweenness(self) -> Array:
        """The share of shortest paths through each node, summed over pairs (Brandes' algorithm)."""
        distances = self.distances.reshape(-1, self.n_nodes)  # a row for each network and start
        rows, order = np.arange(len(distances)), np.argsort(distances, axis=1)
        n_paths, through = (distances == 0).astype(float), np.zeros_like(distances)

        def arriving(node: Array) -> Array:
            """The shortest paths to `node`, by the node that they pass last."""
            reach = np.nan_to_num(distances[rows, node, None], posinf=0)
            by_way_of = distances + self.lengths[rows // self.n_nodes, node]
            return n_paths * ((by_way_of <= reach * (1 + _ROUNDING)) & (distances < reach))

        for node in order.T[1:]:
            n_paths[rows, node] = arriving(node).sum(axis=1)
        for node in order.T[:0:-1]:
            each = (1 + through[rows, node]) / np.maximum(n_paths[rows, node], 1)
            through += arriving(node) * each[:, None]
        through[rows, order[:, 0]] = 0
        return through.reshape(self.weights.shape).sum(axis=1)

    def path_length(self) -> Array:
        mean = self.distances.sum(axis=(1, 2)) / self.n_pairs / self.unit
        return np.where(np.isinf(mean), np.nan, mean)

    def efficiency(self) -> Array:
        nearness = 1 / np.where(self.distances > 0, self.distances, np.inf)
        return nearness.sum(axis=(1, 2)) / self.n_pairs * self.unit

    def modularity(self) -> Array:
        return self.modularities.max(axis=1)

    @cached_property
    def modularities(self) -> Array:
        """The modularity of each Louvain run, as (networks, runs); NaN without any link."""
        import networkx

        found = np.full((len(self.weights), self.runs), np.nan)
        for index in np.flatnonzero(self.weights.any(axis=(1, 2))):
            shares = self.weights[index] / self.weights[index].sum()
            surplus = shares - np.outer(shares.sum(axis=0), shares.sum(axis=0))
            graph = networkx.from_numpy_array(self.weights[index] / self.unit[index])
            for run in range(self.runs):
                modules = networkx.community.louvain_communities(graph, seed=self.seed + run)
                found[index, run] = sum(surplus[np.ix_([*m], [*m])].sum() for m in modules)
        return found

    def leaf_fraction(self) -> Array:
        from scipy.sparse import csgraph

        trees = np.array([csgraph.minimum_spanning_tree(w).toarray() > 0 for w in self.lengths])
        is_leaf = trees.sum(axis=1) + trees.sum(axis=2) == 1
        return np.where(trees.sum(axis=(1, 2)) == self.n_nodes - 1, is_leaf.mean(axis=1), np.nan)


def _relative(network: _Networks, names: Sequence[str], n_null: int) -> dict[str, Array]:
    """One network's measures over their means in shuffles; NaN where a mean is 0 or NaN."""
    found = network.measure(names)
    if "modularity" in found:  # a shuffle gets one run, so the best of several would be unfair
        found["modularity"] = network.modularities.mean(axis=1)
    means: dict[str, list[Array]] = {name: [] for name in names if name != "strength"}
    upper, rng = np.triu_indices(network.n_nodes, 1), np.random.default_rng(network.seed)
    links = np.sort(network.weights[0][upper])  # so that the order of the nodes does not matter
    for part in spans(n_null if means else 0, _VALUES_PER_BATCH // network.n_nodes**2):
        half = np.zeros((part.stop - part.start, network.n_nodes, network.n_nodes))
        half[:, *upper] = rng.permuted(np.tile(links, (len(half), 1)), axis=1)
        shuffled = _Networks(half + half.swapaxes(1, 2), network.seed, runs=1)
        # After a shuffle all nodes are alike, so their mean is that of each.
        for name, values in shuffled.measure(list(means)).items():
            means[name].append(values.reshape(len(half), -1).mean(axis=1))
    for name, parts in means.items():
        mean = finite_mean(np.concatenate(parts), 0)
        found[name] /= mean if mean > _ROUNDING * (name == "modularity") else np.nan
    return found


def _checked_weights(weights: ArrayLike) -> tuple[Array, Array]:
    """The symmetric weights with a zero diagonal, and a mask of the nodes that are present."""
    if hasattr(weights, "n_observations"):
        raise TypeError("weights must be an array. Pass the result's values, for one band.")
    given = real_array_like(weights, "weights")
    shape = tuple(given.shape)
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < _FEWEST_NODES:
        raise ValueError(
            f"weights must end in the axes (nodes, nodes), with at least {_FEWEST_NODES} nodes; "
            f"got shape {shape}. Move an axis of bands to the front with np.moveaxis."
        )
    matrices, own = float_copy(given), np.eye(shape[-1], dtype=bool)
    is_gap = ~(np.isfinite(matrices) & np.isfinite(matrices.mT)) & ~own
    matrices[is_gap | own] = 0
    mirrored = matrices.swapaxes(-1, -2)
    slack = 1e-5 * np.abs(matrices).max(axis=(-1, -2), keepdims=True)
    if (np.abs(matrices - mirrored) > slack).any():
        raise ValueError(
            "weights must be symmetric, since these measures are for networks without direction. "
            "Of a signed metric take np.abs. If one triangle is empty, add the transpose."
        )
    if (matrices < 0).any():
        raise ValueError(
            f"weights must not be negative, but the least is {matrices.min():.3g}. Where that is "
            "noise about 0, as in debiased metrics, pass np.maximum(weights, 0); where it is a "
            "coupling of the other sign, np.abs(weights)."
        )
    present = np.asarray(~(is_gap | own).all(axis=-1))
    is_lost = np.asarray((is_gap & present[..., None] & present[..., None, :]).any(axis=(-1, -2)))
    is_lost |= present.sum(axis=-1) < _FEWEST_NODES
    if is_lost.any():
        warn(
            f"{is_lost.sum()} of {is_lost.size} networks have NaN between nodes that are present, "
            f"or fewer than {_FEWEST_NODES} nodes, so their measures are NaN. For no link, put 0."
        )
    if len(np.unique(present[~is_lost], axis=0)) > 1:
        warn(
            "The networks lack different nodes, and every measure depends on which there are. To "
            "compare them, keep only the nodes that all have."
        )
    return (matrices + mirrored) / 2, present & ~is_lost[..., None]
