"""Which columns of a matrix are combinations of others."""

import numpy as np

from finn.core.types import Array

# As in R's lm and lme4, relative to a column's length.
TOLERANCE = 1e-7


def independent_columns(matrix: Array) -> Array:
    """The indices of the columns that are no combination of earlier ones."""
    products = matrix.T @ matrix
    lengths = np.sqrt(products.diagonal())
    # Most matrices are so far from dependent that the products show it, which is much quicker.
    if lengths.all() and np.linalg.det(products / lengths / lengths[:, None]) > 1e-8:
        return np.arange(len(lengths))
    kept = np.flatnonzero(lengths)
    triangle = matrix[:, kept]
    while kept.size:
        triangle = triangular_factor(triangle)
        left = np.abs(triangle.diagonal())
        dependent = np.flatnonzero(left <= TOLERANCE * lengths[kept[: len(left)]])
        if not dependent.size:
            return kept[: len(left)]
        # Past a dependent column the diagonal says nothing, so they go one at a time.
        kept, triangle = np.delete(kept, dependent[0]), np.delete(triangle, dependent[0], axis=1)
    return kept


def triangular_factor(matrix: Array) -> Array:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def combination(basis: Array, columns: Array) -> Array | None:
    """The weights with ``basis @ weights == columns``, or None when there are none."""
    weights = np.linalg.lstsq(basis, columns)[0]
    missed = np.linalg.norm(basis @ weights - columns, axis=0)
    return weights if np.all(missed <= TOLERANCE * np.linalg.norm(columns, axis=0)) else None
