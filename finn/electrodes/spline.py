"""Spherical splines (Perrin et al. 1989): the potential between electrodes, and its Laplacian."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from finn.core.arrays import by_pattern
from finn.core.mixing import as_index
from finn.core.types import Array
from finn.electrodes.positions import is_placed, on_the_sphere, seen_from_above

_STIFFNESS = 4
_N_TERMS = 50
# Keeps electrodes that nearly share a place from amplifying their noise.
_SMOOTHING = 1e-5
# Through fewer points, a spline has next to no curvature to tell.
FEWEST_FOR_A_LAPLACIAN = 4
# Electrodes this close to one circle on the head are a single row: half of a 10-05 cap's spacing.
_WIDTH_OF_A_LINE = np.radians(5)


def spline_through(places: Array) -> "SphericalSpline":
    """The spline for (channels, 2 or 3) places. It is kept for the next block of a recording."""
    return _kept_spline(places.astype(float).tobytes(), len(places))


class SphericalSpline:
    """A spline through the electrodes at some places.

    Both methods take (recordings, channels, samples), and give the rows asked for. At each sample,
    the spline runs through those of the `sources` that have no gap there.
    """

    def __init__(self, places: Array) -> None:
        placed = is_placed(places)
        directions = np.zeros((len(places), 3))
        directions[placed] = on_the_sphere(seen_from_above(places[placed]))
        self._directions, self._cosines = directions, directions @ directions.T
        self._kernel = functools.cache(self._new_kernel)
        self._weights = functools.lru_cache(maxsize=16)(self._new_weights)

    def potential(self, block: Array, sources: Array, targets: Array) -> Array:
        """The potential at the `targets`."""

        def weights(present: Array) -> Array | None:
            if not present.any():
                return None
            return self._weights(_key(sources[present]), _key(targets), False)

        return _weighted(block, sources, len(targets), weights)

    def laplacian(self, block: Array, sources: Array, radius: float) -> Array:
        """The Laplacian at the `sources`, whose gaps stay. It is positive at a peak."""

        def weights(present: Array) -> Array | None:
            if present.sum() < FEWEST_FOR_A_LAPLACIAN or self.is_a_line(sources[present]):
                return None
            on_the_unit_sphere = self._weights(_key(sources[present]), _key(sources), True)
            return np.where(present[:, None], on_the_unit_sphere / radius**2, np.nan)

        return _weighted(block, sources, len(sources), weights)

    def is_a_line(self, sources: Array) -> bool:
        """Whether these electrodes lie in one row or ring, which shows no curvature across it."""
        points = self._directions[sources]
        axis = np.linalg.eigh(np.cov(points.T))[1][:, 0]
        from_the_axis = np.arccos((points @ axis).clip(-1, 1))
        return bool(np.ptp(from_the_axis) < 2 * _WIDTH_OF_A_LINE)

    def _new_weights(
        self, sources: tuple[int, ...], targets: tuple[int, ...], laplacian: bool
    ) -> Array:
        """(targets, sources). Rows sum to 1, or 0 for the Laplacian, so no reference matters."""
        system = np.ones((len(sources) + 1,) * 2)
        system[:-1, :-1] = self._kernel(_STIFFNESS)[np.ix_(sources, sources)]
        system[:-1, :-1] += _SMOOTHING * np.eye(len(sources))
        system[-1, -1] = 0
        # The Laplacian multiplies each term by n (n + 1), and removes the constant.
        wanted = self._kernel(_STIFFNESS - laplacian)[np.ix_(sources, targets)]
        constant = np.full(len(targets), float(not laplacian))
        return np.linalg.solve(system, np.vstack([wanted, constant]))[:-1].T

    def _new_kernel(self, stiffness: int) -> Array:
        degree = np.arange(1.0, _N_TERMS + 1)
        terms = (2 * degree + 1) / (degree * (degree + 1)) ** stiffness / (4 * np.pi)
        return np.asarray(legendre.legval(self._cosines, [0, *terms]))


@functools.lru_cache(maxsize=4)
def _kept_spline(places: bytes, n_channels: int) -> SphericalSpline:
    return SphericalSpline(np.frombuffer(places).reshape(n_channels, -1))


def _key(channels: Array) -> tuple[int, ...]:
    return tuple(channels.tolist())


def _weighted(
    block: Array, sources: Array, n_targets: int, weights: Callable[[Array], Array | None]
) -> Array:
    """Apply to each sample the `weights` for the mask of the sources that it has, if any."""
    # In double precision, as the weights must cancel an offset far above the signal.
    by_channel = block.swapaxes(0, 1)[as_index(sources)]
    known = by_channel.reshape(len(sources), -1).astype(float, copy=False)

    def apply(present: Array, samples: Array) -> Array:
        if (matrix := weights(present)) is None:
            return np.full((n_targets, samples.shape[1]), np.nan)
        return np.asarray(matrix @ (samples if present.all() else samples[present]))

    finite = np.isfinite(known)
    if finite.all():
        values = apply(finite[:, 0], known)
    else:
        values = np.empty((n_targets, known.shape[1]))
        for present, samples in by_pattern(finite):
            values[:, samples] = apply(present, known[:, samples])
    return values.reshape(n_targets, len(block), -1).swapaxes(0, 1)
