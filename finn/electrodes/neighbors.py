"""Which electrodes are next to each other."""

import functools

import numpy as np

from finn.core.types import Array
from finn.electrodes.positions import is_placed

# A third electrode that sees two others this far apart lies between them. Just under a right
# angle, so that the diagonals of a slightly uneven grid do not count as neighbours.
_BETWEEN_COSINE = np.cos(np.radians(80))
# In spacings of the cap. A missing electrode leaves a hole of two.
_FURTHEST = 2.75


def neighbors_of(channel: int, positions: Array) -> list[int]:
    """The placed channels with no other lying between them and `channel`.

    This is a thinned Gabriel graph, without the links that are far longer than the spacing at
    both of their ends. It needs no unit, and keeps an evenly sparse cap connected.
    """
    return list(_neighbors_of(channel, positions.astype(float).tobytes(), len(positions)))


@functools.lru_cache(maxsize=256)
def _neighbors_of(channel: int, places: bytes, n_channels: int) -> tuple[int, ...]:
    """`neighbors_of`, cached for the next block of a recording."""
    positions = np.frombuffer(places).reshape(n_channels, -1)
    placed = np.flatnonzero(is_placed(positions))
    others = placed[placed != channel]
    points = positions[others]
    near = ((points - positions[channel]) ** 2).sum(axis=1)  # squared distances
    apart = ((points[:, None] - points) ** 2).sum(axis=2)  # [candidate, third]
    span = near[:, None]
    wide_angle = near + apart - span < 2 * _BETWEEN_COSINE * np.sqrt(near * apart)
    between = wide_angle & (np.maximum(near, apart) < span * (1 - 1e-6))
    if not others.size:
        return ()
    spacing = np.minimum(near, np.where(apart > 0, apart, np.inf).min(axis=1))
    reach = _FURTHEST**2 * np.maximum(spacing, max(near.min(), np.median([*spacing, near.min()])))
    return tuple(others[~between.any(axis=1) & (near <= reach)].tolist())
