"""Spherical splines (Perrin et al. 1989)."""

import numpy as np
from numpy.polynomial import legendre

from finn.core.errors import listing
from finn.core.types import Array
from finn.electrodes.positions import is_placed, seen_from_above

_STIFFNESS = 4
_N_TERMS = 50
# Keeps electrodes that nearly share a place from amplifying their noise.
_SMOOTHING = 1e-5


class Spline:
    """Predicts the `bad` channels from all others that have a place."""

    def __init__(self, bad: list[int], labels: list[str], places: Array) -> None:
        placed = is_placed(places)
        self._bad, self._good = bad, np.setdiff1d(np.flatnonzero(placed), bad)
        if bad and not self._good.size:
            raise ValueError(
                f"Cannot restore {listing((labels[c] for c in bad), len(labels))}: "
                "no good channel has a position."
            )
        directions = np.zeros((len(places), 3))
        if bad:
            directions[placed] = _on_the_sphere(places[placed])
        degree = np.arange(1.0, _N_TERMS + 1)
        terms = (2 * degree + 1) / (degree * (degree + 1)) ** _STIFFNESS / (4 * np.pi)
        self._kernel = legendre.legval(directions @ directions.T, [0, *terms])

    def restore(self, block: Array) -> None:
        """Overwrite the bad channels of (..., channels, samples)."""
        if not self._bad:
            return
        by_channel = np.moveaxis(block, -2, 0)
        known = by_channel[self._good].reshape(len(self._good), -1)
        restored = np.full((len(self._bad), known.shape[1]), np.nan)
        for present, samples in _by_pattern(np.isfinite(known)):
            if present.any():
                restored[:, samples] = (
                    self._weights(self._good[present]) @ known[:, samples][present]
                )
        by_channel[self._bad] = restored.reshape(len(self._bad), *by_channel.shape[1:])

    def _weights(self, sources: Array) -> Array:
        """(bad, sources). Each row sums to 1, so the reference makes no difference."""
        system = np.ones((len(sources) + 1,) * 2)
        system[:-1, :-1] = self._kernel[np.ix_(sources, sources)] + _SMOOTHING * np.eye(
            len(sources)
        )
        system[-1, -1] = 0
        targets = np.vstack([self._kernel[sources][:, self._bad], np.ones(len(self._bad))])
        return np.linalg.solve(system, targets)[:-1].T


def _on_the_sphere(places: Array) -> Array:
    """Unit vectors. A flat layout is wrapped over the top of a head."""
    x, y = seen_from_above(places).T
    down, around = np.hypot(x, y) * np.pi / 2, np.arctan2(y, x)
    return np.column_stack(
        [np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)]
    )


def _by_pattern(present: Array) -> list[tuple[Array, Array | slice]]:
    """Group the samples of a (channels, samples) mask by which channels they have."""
    if present.all():
        return [(present[:, 0], slice(None))]
    changes = np.flatnonzero((present[:, 1:] != present[:, :-1]).any(axis=0)) + 1
    runs: dict[bytes, list[Array]] = {}
    for run in np.split(np.arange(present.shape[1]), changes):
        runs.setdefault(present[:, run[0]].tobytes(), []).append(run)
    return [(np.frombuffer(key, bool), np.concatenate(parts)) for key, parts in runs.items()]
