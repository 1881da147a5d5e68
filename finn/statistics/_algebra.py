"""Linear algebra: of a model matrix's columns, and of stacks of small matrices.

A stack has its matrices' rows and columns first, and subjects and cells last. Each operation is
then a few long loops, where NumPy's own stacks would make one short call for each matrix.
"""

import math
from typing import Any

import numpy as np

from finn.core.types import Array

# As in R's lm and lme4, relative to a column's length.
TOLERANCE = 1e-7
_WELL_CONDITIONED = 15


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
        triangle = np.asarray(np.linalg.qr(triangle, mode="r"))
        left = np.abs(triangle.diagonal())
        dependent = np.flatnonzero(left <= TOLERANCE * lengths[kept[: len(left)]])
        if not dependent.size:
            return kept[: len(left)]
        # Past a dependent column the diagonal says nothing, so they go one at a time.
        kept, triangle = np.delete(kept, dependent[0]), np.delete(triangle, dependent[0], axis=1)
    return kept


def combination(basis: Array, columns: Array) -> Array | None:
    """The weights with ``basis @ weights == columns``, or None when there are none."""
    weights = np.linalg.lstsq(basis, columns)[0]
    missed = np.linalg.norm(basis @ weights - columns, axis=0)
    return weights if np.all(missed <= TOLERANCE * np.linalg.norm(columns, axis=0)) else None


def conditioner(matrix: Array) -> Array:
    """A square matrix that makes the columns orthogonal; the identity if they nearly are.

    The model stays the same, but with a slope on age or year as it stands, lme4 can miss the
    optimum without a warning.
    """
    triangle = np.linalg.qr(matrix, mode="r")
    if np.linalg.cond(triangle / np.linalg.norm(triangle, axis=0)) < _WELL_CONDITIONED:
        return np.eye(len(triangle))
    return np.linalg.inv(triangle) * math.sqrt(len(matrix))


def distinct_columns(mask: Array) -> tuple[Array, Array]:
    """The distinct columns of a boolean matrix, and for each column which of them it is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=0).T)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[:, first], which


def sequential(hypothesis: Array, covariance: Array) -> Array:
    """The hypothesis in lmerTest's sequential form, given (..., p, p) of (XᵀX)⁻¹.

    Each row is made uncorrelated with the later ones. lmerTest does so in a model of one term, and
    Satterthwaite's df depend on the rows.
    """
    triangle = np.linalg.cholesky(np.linalg.inv(hypothesis @ covariance @ hypothesis.T), upper=True)
    return triangle / np.linalg.diagonal(triangle)[..., None] @ hypothesis


def group_sums(members: Array, columns: Array) -> Any:
    """A sparse (columns × groups, rows): times values, each group's sum of column × value."""
    from scipy import sparse

    (n_rows, width), n_groups = columns.shape, members.max() + 1
    places = members[:, None] + n_groups * np.arange(width)
    layout = (columns.ravel(), places.ravel(), width * np.arange(n_rows + 1))
    return sparse.csc_array(layout, shape=(width * n_groups, n_rows))


def product(first: Array, second: Array) -> Array:
    """The matrix products AB of two stacks."""
    return np.einsum("ij...,jk...->ik...", first, second)


def inner(first: Array, second: Array) -> Array:
    """The matrix products AᵀB of two stacks."""
    return np.einsum("ji...,jk...->ik...", first, second)


def diagonal(stack: Array) -> Array:
    return np.einsum("ii...->i...", stack[:, : len(stack)])


def eliminate(stack: Array, floor: Array | float = 0.0) -> Array:
    """Turn [A B] into [R R⁻ᵀB] in place, where RᵀR = A (Cholesky).

    A row whose pivot is not above `floor` depends on the earlier ones, and becomes 0.
    """
    for index, row in enumerate(stack):
        if index:
            row[:index] = 0
            row[index:] -= np.einsum(
                "i...,ik...->k...", stack[:index, index], stack[:index, index:]
            )
        row[index:] /= np.sqrt(np.where(row[index] > floor, row[index], np.inf))
    return stack


def eliminate_and_invert(stack: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """[R R⁻ᵀB] as from `eliminate`, and U = R⁻ᵀ, so that A⁻¹ = UᵀU. `stack` stays as it is."""
    size, width, *rest = stack.shape
    identity = np.broadcast_to(
        np.eye(size).reshape(size, size, *[1] * len(rest)), (size, size, *rest)
    )
    solved = eliminate(np.concatenate([stack, identity], axis=1), floor)
    return solved[:, :width], solved[:, width:]


def eigen(stack: Array) -> tuple[Array, Array]:
    """The eigenvalues of symmetric matrices, largest first, and the eigenvectors as columns."""
    if len(stack) < 2:
        return diagonal(stack), np.ones_like(stack)
    if len(stack) == 2:
        middle, half = (stack[0, 0] + stack[1, 1]) / 2, (stack[0, 0] - stack[1, 1]) / 2
        radius, angle = np.hypot(half, stack[0, 1]), np.arctan2(stack[0, 1], half) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        return np.array([middle + radius, middle - radius]), np.array([[cos, -sin], [sin, cos]])
    values, vectors = np.linalg.eigh(
        np.moveaxis(np.where(np.isfinite(stack), stack, 0), (0, 1), (-2, -1))
    )
    values, vectors = np.moveaxis(values, -1, 0), np.moveaxis(vectors, (-2, -1), (0, 1))
    return values[::-1].copy(), vectors[:, ::-1].copy()
