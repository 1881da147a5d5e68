"""The loops of `fit_aperiodic`. Import this module only on first use.

They call nothing of NumPy's and allocate nothing, since each such call takes long to compile.
"""

import math

from finn.core.jit import compiled
from finn.core.types import Array

_REACH = 8.5  # standard deviations, beyond which a peak is lost in rounding
_MOST_STEPS, _TOLERANCE = 300, 1e-9
_LN10 = math.log(10)


@compiled
def lower_hulls(xs: Array, ys: Array, counts: Array, corners: Array) -> None:
    """Replace the first `counts` points of each row by the highest convex curve under them."""
    for row in range(len(xs)):
        x, y, count = xs[row], ys[row], 0
        for k in range(counts[row]):
            while count > 1:
                a, b = corners[count - 2], corners[count - 1]
                if (y[b] - y[a]) * (x[k] - x[a]) < (y[k] - y[a]) * (x[b] - x[a]):
                    break
                count -= 1
            corners[count] = k
            count += 1
        for index in range(count - 1):
            a, b = corners[index], corners[index + 1]
            for k in range(a, b):
                y[k] = y[a] + (y[b] - y[a]) * (x[k] - x[a]) / (x[b] - x[a])


@compiled
def least_squares(
    is_knee: bool, xs: Array, ys: Array, n_points: Array, n_parameters: Array,
    fits: Array, lower: Array, upper: Array, costs: Array,
    slopes: Array, spans: Array, scratch: Array,
) -> None:  # fmt: skip
    """Levenberg-Marquardt within bounds, for each row. The last three arrays are work space."""
    errors, pull, scales, trial, step = slopes[-1], scratch[0], scratch[1], scratch[2], scratch[3]
    curvature, system = scratch[4:], scratch[4 + len(pull) :]
    for row in range(len(xs)):
        n, fit, cost, damping = n_parameters[row], fits[row], math.inf, 1.0
        for i in range(n):
            trial[i], scales[i] = fit[i], 1e-12
        for _ in range(_MOST_STEPS):
            tried = _evaluate(is_knee, xs[row, : n_points[row]], ys[row], trial[:n], slopes, spans)
            gain = cost - tried
            if gain >= 0:
                cost, damping = tried, max(damping / 3, 1e-9)
                for i in range(n):
                    first, stop = spans[i, 0], spans[i, 1]
                    fit[i], pull[i] = trial[i], _dot(slopes[i, first:stop], errors[first:stop])
                    for j in range(i + 1):
                        low, high = max(first, spans[j, 0]), min(stop, spans[j, 1])
                        curvature[i, j] = _dot(slopes[i, low:high], slopes[j, low:high])
                    scales[i] = max(scales[i], curvature[i, i])
            else:
                damping *= 4
            if abs(gain) <= _TOLERANCE * cost or damping > 1e12:
                break
            for i in range(n):
                is_held = fit[i] <= lower[row, i] if pull[i] < 0 else fit[i] >= upper[row, i]
                system[i, i] = curvature[i, i] + (1e30 if is_held else damping) * scales[i]
            _solve(curvature, system, pull, step[:n])
            for i in range(n):
                trial[i] = min(max(fit[i] + step[i], lower[row, i]), upper[row, i])
        costs[row] = cost


@compiled
def _evaluate(is_knee: bool, x: Array, y: Array, fit: Array, slopes: Array, spans: Array) -> float:
    """Fill a model's `slopes` (parameters, x), and after them its errors, whose squares it sums.

    Each parameter gets a span (first, stop). Beyond it its slopes are 0, and are not filled in.
    """
    errors = slopes[-1]
    for k in range(len(x)):
        errors[k] = y[k]
    for first in range(0, len(fit), 3):
        low, high = 0, len(x)
        if is_knee:  # x is log frequency, and the parameters (offset, exponent, log bend)
            knee = math.exp(fit[1] * fit[2])
            for k in range(len(x)):
                total = knee + math.exp(fit[1] * x[k])
                share = knee / total
                errors[k] -= fit[0] - math.log10(total)
                slopes[1, k] = -(share * fit[2] + (1 - share) * x[k]) / _LN10
                slopes[0, k], slopes[2, k] = 1, -share * fit[1] / _LN10
        else:
            centre, height, sd = fit[first], fit[first + 1], fit[first + 2]
            high = 0
            for k in range(len(x)):
                low += x[k] < centre - _REACH * sd
                high += x[k] < centre + _REACH * sd
            for k in range(low, high):
                z = (x[k] - centre) / sd
                shape = math.exp(-z * z / 2)
                errors[k] -= height * shape
                slopes[first, k], slopes[first + 1, k] = height * shape * z / sd, shape
                slopes[first + 2, k] = slopes[first, k] * z
        for i in range(first, first + 3):
            spans[i, 0], spans[i, 1] = low, high
    return _dot(errors[: len(x)], errors)


@compiled
def _solve(below: Array, factor: Array, right: Array, solution: Array) -> None:
    """By Cholesky's method. The matrix has the diagonal of `factor`, and the rest of `below`."""
    n = len(solution)
    for i in range(n):
        solution[i] = right[i]
        for j in range(i + 1):
            rest = factor[i, i] if i == j else below[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]
        for k in range(i):
            solution[i] -= factor[i, k] * solution[k]
        solution[i] /= factor[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            solution[i] -= factor[k, i] * solution[k]
        solution[i] /= factor[i, i]


@compiled
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
