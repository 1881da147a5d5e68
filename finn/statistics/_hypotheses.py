"""The type III hypothesis of each term, as weights on the fitted coefficients."""

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import TOLERANCE, triangular_factor
from finn.statistics._design import Design

# Weights below this are zeros, which lets an engine see that a term is a single coefficient.
_ROUNDING = 1e-10


def type_three(design: Design, rows: Array, kept: Array) -> dict[int, Array]:
    """For each term, (df, kept columns): that its coefficients are 0 in centred contrasts.

    Where combinations of levels have no rows, only a part of that can be tested, or none of it.
    """
    # The coefficients as fitted are `to_fitted` times those in centred contrasts.
    to_fitted = np.linalg.lstsq(design.fixed.values[rows][:, kept], design.centred[rows])[0]
    hypotheses = {}
    for term in design.terms:
        own = design.fixed.terms == term
        directions, sizes, _ = np.linalg.svd(to_fitted[:, ~own])
        weights = directions[:, np.count_nonzero(sizes > TOLERANCE) :].T
        if len(weights) == own.sum():
            weights = np.linalg.solve(weights @ to_fitted[:, own], weights)
        if len(weights):
            hypotheses[term] = np.where(np.abs(weights) > _ROUNDING, weights, 0)
    return hypotheses


def sequential(hypothesis: Array, matrix: Array) -> Array:
    """The same hypothesis, with each row cleared of the later ones in the least-squares fit.

    lmerTest states it so in a model of one term, and Satterthwaite's df depend on the rows.
    """
    spread = np.linalg.solve(triangular_factor(matrix).T, hypothesis.T)
    triangle = np.linalg.cholesky(np.linalg.inv(spread.T @ spread), upper=True)
    return triangle / triangle.diagonal()[:, None] @ hypothesis
