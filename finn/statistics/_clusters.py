"""Which cells are neighbours, and the clusters that they form (Maris and Oostenveld 2007)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.memory import require_memory
from finn.core.types import Array, ArrayLike
from finn.electrodes.names import checked_names
from finn.electrodes.neighbors import neighbors_of
from finn.electrodes.positions import Positions, is_placed, resolve_positions

_AS_GIVEN = np.empty(0)


def scalp_adjacency(names: Sequence[str], *, positions: Positions = None) -> Any:
    """Tell which channels are neighbours on the scalp: near, with no third between them.

    Parameters
    ----------
    names
        The channels, in the order of the cells.
    positions
        An array (channels, 2 or 3), coordinates by name, or an MNE montage or its name. By default
        they follow from standard names. A channel without one has no neighbours, with a warning.

    Returns
    -------
    scipy.sparse.csr_array of bool, shape (channels, channels)
        For `adjacency` of `glmm_map`. It is symmetric, with an empty diagonal.

    Examples
    --------
    >>> from finn.statistics import scalp_adjacency
    >>> scalp_adjacency(["Fz", "Cz", "Pz"]).toarray().astype(int)
    array([[0, 1, 0],
           [1, 0, 1],
           [0, 1, 0]])
    """
    from scipy import sparse

    names = checked_names(names, np.size(names))
    places = resolve_positions(names, positions)
    if unknown := list(np.array(names)[~is_placed(places)]):
        warn(f"No position is known for {listing(unknown)}, so they have no neighbours.")
    adjacent = np.zeros((len(names), len(names)), bool)
    for channel in np.flatnonzero(is_placed(places)):
        adjacent[channel, neighbors_of(int(channel), places)] = True
    return sparse.csr_array(adjacent | adjacent.T)


def pair_adjacency(pairs: ArrayLike) -> Any:
    """Tell which pairs of channels are neighbours: those that share a channel.

    With it, ``correction="cluster"`` is the network-based statistic (Zalesky et al. 2010).

    Parameters
    ----------
    pairs : array-like, shape (pairs, 2)
        The two channels of each pair as indices or as names, in the order of the cells.

    Returns
    -------
    scipy.sparse.csr_array of bool, shape (pairs, pairs)
        For `adjacency` of `glmm_map`. It is symmetric, with an empty diagonal.

    Examples
    --------
    >>> from finn.statistics import pair_adjacency
    >>> pair_adjacency([("C3", "C4"), ("Fz", "C3"), ("O1", "O2")]).toarray().astype(int)
    array([[0, 1, 0],
           [1, 0, 0],
           [0, 0, 0]])
    """
    from scipy import sparse

    ends = np.asarray(pairs, object)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise ValueError(f"pairs must have shape (pairs, 2), got {ends.shape}.")
    are_indices = all(isinstance(end, int | np.integer) and end >= 0 for end in ends.flat)
    if not are_indices and not all(isinstance(end, str) for end in ends.flat):
        raise TypeError("pairs must hold either channel names, or channel indices from 0 up.")
    _, channels, uses = np.unique(ends.ravel(), return_inverse=True, return_counts=True)
    require_memory(5 * int((uses**2).sum()), "Take fewer pairs, or pairs of regions.")
    layout = channels.astype(np.int32), np.arange(0, ends.size + 1, 2, dtype=np.int32)
    incidence = sparse.csr_array((np.ones(ends.size, bool), *layout))
    adjacent = incidence @ incidence.T
    adjacent.setdiag(False)
    adjacent.eliminate_zeros()
    return adjacent


class Neighbors:
    """Finds clusters, of cells that `adjacency` joins or that follow each other on other axes."""

    def __init__(self, adjacency: Any, shape: tuple[int, ...], signed: bool) -> None:
        """If `signed`, neighbours whose scores differ in sign are not joined."""
        from scipy import sparse

        if adjacency is None:
            adjacency = np.zeros((1, 1))
        elif not sparse.issparse(adjacency) and np.ndim(adjacency) == 1:
            adjacency = scalp_adjacency(checked_names(adjacency, math.prod(shape[:1])))
        given = np.shape(adjacency)
        if len(given) != 2 or given[0] != given[1]:
            raise ValueError(
                f"adjacency must be channel names or a square matrix, got shape {given}."
            )
        leading = [n for n in range(len(shape) + 1) if math.prod(shape[:n]) == given[0]]
        if not leading:
            raise ValueError(
                f"adjacency must cover the leading axes of the cells, whose shape is {shape}; "
                f"got {given[0]} × {given[0]}."
            )
        matrix = sparse.csr_array(adjacency)
        if not matrix.data.all():  # zeros that are stored
            matrix = matrix != 0
        self._layout = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
            np.array(shape[leading[0] :], np.int64),
        )
        self._signed = bool(signed)
        self.degree = matrix.nnz / given[0] + 2 * np.count_nonzero(self._layout[2] > 1)
        """About how many neighbours a cell has."""

    def largest(self, maps: Array, threshold: Array, df: Array = _AS_GIVEN) -> Array:
        """For each of (maps, cells), the largest sum of |score| over a cluster.

        With each cell's `df`, the scores are correlations and their t is summed.
        """
        return self._search(maps, threshold, df)[0]

    def clusters(
        self, scores: Array, threshold: Array, df: Array = _AS_GIVEN
    ) -> tuple[Array, Array]:
        """Each cell's cluster, from 1 for the largest, and that cluster's sum; 0 outside any."""
        _, roots, masses = self._search(scores[None], threshold, df)
        heads = np.flatnonzero(roots == np.arange(len(roots)))
        ranks = np.zeros(len(roots), np.int32)
        ranks[heads[np.argsort(-masses[heads], kind="stable")]] = np.arange(1, len(heads) + 1)
        return np.where(roots < 0, 0, ranks[roots]), np.where(roots < 0, 0, masses[roots])

    def _search(self, maps: Array, threshold: Array, df: Array) -> tuple[Array, Array, Array]:
        from finn.statistics._loops import largest_clusters

        roots, masses = np.empty(maps.shape[1], np.int64), np.empty(maps.shape[1])
        largest = largest_clusters(maps, threshold, df, *self._layout, self._signed, roots, masses)
        return largest, roots, masses
