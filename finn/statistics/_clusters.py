"""Which cells are neighbours, and the clusters that they form (Maris and Oostenveld 2007)."""

import math
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import checked_names
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import is_placed, standard_positions


def scalp_adjacency(positions: Array) -> Array:
    """(channels, channels). A channel without a position has no neighbours."""
    adjacent = np.zeros((len(positions), len(positions)), bool)
    for channel in np.flatnonzero(is_placed(positions)):
        adjacent[channel, neighbors_of(int(channel), positions)] = True
    return adjacent


def neighbor_pairs(adjacency: Any, shape: tuple[int, ...]) -> Array:
    """(2, pairs) of flat indices. The axes that `adjacency` does not cover are in order."""
    index = np.arange(math.prod(shape)).reshape(shape or 1)
    if adjacency is None:
        return _in_order(index, range(index.ndim))
    size, first, second = _entries(adjacency, len(index))
    leading = [n for n in range(1, index.ndim + 1) if math.prod(index.shape[:n]) == size]
    if not leading:
        raise ValueError(
            f"adjacency must cover the leading axes of the cells, whose shape is {shape}; "
            f"got {size} × {size}."
        )
    index = index.reshape(size, *index.shape[leading[0] :])
    given = np.stack([index[first].ravel(), index[second].ravel()])
    return np.hstack([given, _in_order(index, range(1, index.ndim))])


def cluster_masses(t: Array, threshold: Array, pairs: Array) -> Array:
    """For each map in (maps, cells), the sum of |t| over each cell's cluster, or 0 outside any.

    Neighbours are in one cluster when both pass their threshold with the same sign.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    side = (t > threshold).astype(np.int8) - (t < -threshold)
    passed = side != 0
    maps, pair = np.nonzero(side[:, pairs[0]] * side[:, pairs[1]] > 0)
    node = passed.cumsum().reshape(t.shape) - 1
    ends = node[maps, pairs[0, pair]], node[maps, pairs[1, pair]]
    graph = coo_array((np.ones(len(pair), bool), ends), shape=(passed.sum(),) * 2)
    cluster = connected_components(graph, directed=False)[1]
    masses = np.zeros(t.shape)
    masses[passed] = np.bincount(cluster, np.abs(t[passed]))[cluster]
    return masses


def _entries(adjacency: Any, n_channels: int) -> tuple[int, Array, Array]:
    """The size of the matrix, and its pairs, each once."""
    from scipy import sparse

    if not sparse.issparse(adjacency) and np.ndim(adjacency) == 1:
        names = checked_names(adjacency, n_channels)
        positions = standard_positions(names)
        if unknown := list(np.array(names)[~is_placed(positions)]):
            warn(f"No position is known for {listing(unknown)}, so they have no neighbours.")
        adjacency = scalp_adjacency(positions)
    shape = np.shape(adjacency)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"adjacency must be channel names or a square matrix, got shape {shape}.")
    matrix = sparse.csr_array(adjacency) != 0
    first, second = sparse.triu(matrix + matrix.T, 1).nonzero()
    return shape[0], first, second


def _in_order(index: Array, axes: range) -> Array:
    lines = [np.moveaxis(index, axis, 0) for axis in axes]
    pairs = [np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines]
    return np.hstack([np.empty((2, 0), int), *pairs])
