"""Values between electrodes, in the plane where the head is the unit circle."""

import numpy as np

from finn.core.types import Array

_PIXELS = 321
# Colour reaches this many electrode spacings from a value, and no further.
_REACH = 3


def scalp_field(points: Array, values: Array, radius: float) -> tuple[Array, Array]:
    """Return the grid's coordinates along one side, and the field on it.

    `points` has every electrode, `values` is NaN for some. The field stays within the values'
    range, and is NaN where the nearest electrode has no value or is far away.
    """
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial import KDTree

    side = np.linspace(-radius, radius, _PIXELS)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    field = np.full(len(grid), np.nan)
    present = np.isfinite(values)
    if present.any():
        # Sensors that share a place would make the interpolation singular.
        places, which = np.unique(points[present].round(6), axis=0, return_inverse=True)
        means = np.bincount(which, values[present]) / np.bincount(which)
        spans_plane = np.linalg.matrix_rank(places - places[0], tol=0.05) == 2
        kernel, degree = ("thin_plate_spline", 1) if spans_plane else ("linear", 0)
        field = RBFInterpolator(places, means, kernel=kernel, degree=degree)(grid)
        field = field.clip(means.min(), means.max())

        everywhere = np.unique(points.round(6), axis=0)
        spacing = np.median(KDTree(everywhere).query(everywhere, k=[2])[0])
        to_value, to_electrode = KDTree(places).query(grid)[0], KDTree(everywhere).query(grid)[0]
        field[(to_value > to_electrode + 1e-9) | (to_value > _REACH * spacing)] = np.nan
    return side, field.reshape(_PIXELS, _PIXELS)
