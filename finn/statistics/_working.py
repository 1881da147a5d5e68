"""The robust test of any engine's fit, in any family and with any number of random terms.

Near its fit, a generalised model is a linear one for a working response with known weights
(Breslow and Clayton 1993), and the sandwich is that of this linear model.
"""

from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._algebra import conditioner, group_sums
from finn.statistics._design import is_constant
from finn.statistics._problem import Problem, Solution
from finn.statistics._robust import Inference, RobustTest, uncorrelated

_MOST_STEPS, _TOLERANCE = 100, 1e-9


def robust_inference(
    problem: Problem,
    test: RobustTest,
    solution: Solution,
    response: Array,
    offset: Array,
    null: Array,
) -> Inference:
    """The rows are weighed by those random terms whose groups lie within the test's subjects."""
    fixed, p = problem.fixed, problem.fixed.shape[1]
    to_beta, scales = conditioner(fixed), np.ones(len(fixed))
    if not problem.family.is_linear:
        response, scales = _linearised(problem, solution, response, offset)
    columns = scales[:, None] * np.column_stack([fixed @ to_beta, response])
    weighted = _by_inverse_covariance(columns, _spread(problem, solution, test) * scales)
    parts = group_sums(test.subjects, columns[:, :p]) @ weighted
    parts = parts.reshape(p, -1, p + 1, 1).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        has_rows, dispersion = np.ones(parts.shape[2:]), np.array([solution.dispersion])
        return test(parts, has_rows, dispersion, to_beta, null[:, None]).single()


def _linearised(
    problem: Problem, solution: Solution, response: Array, offset: Array
) -> tuple[Array, Array]:
    """The working response and the roots of its weights, at the likeliest random effects."""
    fixed, spread = problem.fixed, _spread(problem, solution, None)
    level, random = offset + fixed @ solution.inference.beta, np.zeros(len(fixed))
    for _ in range(_MOST_STEPS):
        residuals, weights = problem.family.linearised(response, level + random)
        scales, residuals = np.sqrt(weights), residuals + random
        left = _by_inverse_covariance(scales * residuals, spread * scales) / scales
        step = residuals - left - random
        if not (size := np.abs(step).max()) > _TOLERANCE:
            break
        room = 1.0  # a long step can overshoot, or take the mean out of its range
        if problem.family.link in ("inverse", "identity", "sqrt"):
            room = size * np.abs((level + random) / np.where(step, step, _TOLERANCE)).min() / 2
        random += step * min(1, room / size)
    # The engine's estimates are to be those of the linear model too, and differ a little.
    weighted = _by_inverse_covariance(scales[:, None] * fixed, spread * scales).T * scales
    shift = np.linalg.lstsq(weighted @ fixed, weighted @ residuals)[0]
    return fixed @ (solution.inference.beta - shift) + residuals, scales


def _spread(problem: Problem, solution: Solution, test: RobustTest | None) -> Any:
    """A sparse Sᵀ with a few rows for each group, where the random effects' covariance is s²SSᵀ."""
    from scipy import sparse

    blocks = [sparse.csc_array((0, len(problem.fixed)))]
    for grouping, covariance in zip(problem.random, solution.covariances, strict=True):
        if test and not is_constant(test.subjects, grouping.members):
            continue
        variances, directions = np.linalg.eigh(covariance / solution.dispersion)
        basis, triangle = np.linalg.qr(grouping.effects)
        factor = triangle @ directions * np.sqrt(np.maximum(variances, 0))
        if test and test.parts_levels:
            factor = uncorrelated(factor)
        blocks.append(group_sums(grouping.members, basis @ factor))
    return sparse.vstack(blocks, "csr")


def _by_inverse_covariance(columns: Array, spread: Any) -> Array:
    """V⁻¹ columns, for V = I + SSᵀ (Woodbury)."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not spread.shape[0]:
        return columns
    system = (spread @ spread.T + sparse.eye_array(spread.shape[0])).tocsc()
    return np.asarray(columns - spread.T @ splu(system).solve(spread @ columns))
