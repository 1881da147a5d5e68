"""Extended infomax (Lee et al. 1999), solved as by Picard (Ablin et al. 2018).

A component y has the density exp(-y²/2 - s·log cosh y), where s is 1 if it is peaked and -1 if it
is flat. Each step multiplies the unmixing matrix by about I + D. L-BFGS finds D, starting from the
curvature that the likelihood would have if the components were independent.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from finn.core.types import Array

# The fit ends at a gradient of this over the number of points. With few points a closer one would
# follow the noise, and make bursts out of steady brain signals.
_TOLERANCE = 20
_THINNED_BY, _ROUGH_TOLERANCE = 4, 0.04  # the first steps need only some of the points
_MOST_STEPS, _MOST_HALVINGS, _STEPS_REMEMBERED = 300, 8, 7
_LEAST_CURVATURE, _LONGEST_STEP = 0.1, 0.2
# Well under a Gaussian's 3, or components would change sides by chance. Mains hum has 1.5.
_FLAT_KURTOSIS = 2.5


def infomax(white: Array, generator: np.random.Generator) -> Array:
    """The unmixing matrix of (components, points) that are uncorrelated, with unit variance."""
    points = white.astype(np.float32)  # twice as fast, and far finer than the tolerance
    some = points.take(generator.permutation(points.shape[1])[::_THINNED_BY], axis=1)
    rough = _descend(np.eye(len(white)), some, _ROUGH_TOLERANCE)
    return _descend(rough, points, _TOLERANCE / points.shape[1])


def _descend(matrix: Array, white: Array, tolerance: float) -> Array:
    now = _Unmixed(matrix, white, white @ white.T / white.shape[1])
    memory: deque[tuple[Array, Array]] = deque(maxlen=_STEPS_REMEMBERED)
    identity = np.eye(len(white))
    signs, step, before = np.zeros(len(white)), None, np.zeros_like(now.matrix)
    for _ in range(_MOST_STEPS):
        own_signs, gradient, curvature = now.derivatives()
        if np.abs(gradient).max() < tolerance:
            break
        if (own_signs != signs).any():  # the likelihood is another one now
            memory.clear()
        elif step is not None and np.vdot(step, gradient - before) > 0:
            memory.append((step, gradient - before))
        signs, before, step = own_signs, gradient, _direction(gradient, curvature, memory)
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            # Unlike I + D, this turns an antisymmetric D into an exact rotation.
            factor = np.linalg.solve(identity - step / 2, identity + step / 2)
            tried = _Unmixed(factor @ now.matrix, white, now.moments)
            if tried.loss(signs) < now.loss(signs):
                now = tried
                break
            step = step / 2
        else:
            if not memory:
                break
            memory.clear()
            step = None
    return now.matrix


class _Unmixed:
    """The components that a matrix gives."""

    def __init__(self, matrix: Array, white: Array, moments: Array) -> None:
        self.moments, self._covariance = moments, matrix @ moments @ matrix.T
        self.matrix, self._courses = matrix, matrix.astype(white.dtype) @ white
        self._tanh = np.tanh(self._courses)
        # log cosh y = |y| - log(1 + |tanh y|), which cannot overflow.
        terms = np.abs(self._tanh)
        terms += 1
        logs = np.log(terms, out=terms).mean(axis=1)
        self._log_cosh = np.abs(self._courses, out=terms).mean(axis=1).astype(float) - logs

    def loss(self, signs: Array) -> float:
        """The negative log likelihood of a point."""
        volume = np.linalg.slogdet(self.matrix)[1]
        return float(self._covariance.trace() / 2 + signs @ self._log_cosh - volume)

    def derivatives(self) -> tuple[Array, Array, Array]:
        """The signs that fit, and the loss's gradient and curvature in each entry of D."""
        n_points, covariance = self._tanh.shape[1], self._covariance
        variances, squares = covariance.diagonal(), self._courses**2
        kurtosis = np.vecdot(squares, squares) / n_points / variances**2
        signs = np.where(kurtosis < _FLAT_KURTOSIS, -1, 1)
        products = self._tanh @ self._courses.T / n_points
        gradient = covariance + signs[:, None] * products - np.eye(len(signs))
        weighted = variances - self._tanh**2 @ squares.T / n_points
        return signs, gradient, variances + signs[:, None] * weighted


def _direction(gradient: Array, curvature: Array, memory: Sequence[tuple[Array, Array]]) -> Array:
    """The two loops of L-BFGS, over earlier steps and the changes of gradient that they made."""
    rest, shares = gradient, []
    for step, change in reversed(memory):
        shares.append(np.vdot(step, rest) / np.vdot(step, change))
        rest = rest - shares[-1] * change
    # Entries (i, j) and (j, i) form a system of two, with 1 off its diagonal.
    least = (curvature + curvature.T - np.hypot(curvature - curvature.T, 2)) / 2
    raised = curvature + np.maximum(_LEAST_CURVATURE - least, 0)
    direction = (raised.T * rest - rest.T) / (raised * raised.T - 1)
    np.fill_diagonal(direction, rest.diagonal() / (curvature.diagonal() + 1))
    for (step, change), share in zip(memory, reversed(shares), strict=True):
        direction += (share - np.vdot(change, direction) / np.vdot(step, change)) * step
    return -direction
