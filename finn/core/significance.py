"""p-values from surrogates or permutations."""

import numpy as np

from finn.core.types import Array

# Each shift strays from its place on an even grid by up to this share of a step.
_JITTER = 0.25


def surrogate_p(observed: Array, surrogates: Array) -> Array:
    """The share of `surrogates` that reach each `observed` value; NaN where that is NaN.

    The data counts as one more surrogate, so p is never 0. Surrogates that are NaN do not count.

    `surrogates` has shape ``(n, *observed.shape)`` for plain p-values. With shape ``(n,)`` every
    value meets the same ones: pass each surrogate's maximum to correct for the many values.
    """
    bar = tie_level(observed)
    n_defined = np.count_nonzero(~np.isnan(surrogates), axis=0)
    if surrogates.ndim == 1:
        reached = n_defined - np.searchsorted(np.sort(surrogates), bar)  # NaN is sorted last
    else:
        reached = np.count_nonzero(surrogates >= bar, axis=0)
    return np.where(np.isnan(observed), np.nan, (1 + reached) / (1 + n_defined))


def even_shifts(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Circular shifts, as shares of the length, for the data and then its surrogates on axis 0.

    They are points spread evenly round a circle, of which the data is any one. So all have equally
    near neighbours, which makes the test exact, and few are near the data.
    """
    points = (rng.random(shape).argsort(axis=0) + _JITTER * rng.random(shape)) / shape[0]
    return (points - points[0]) % 1


def tie_level(observed: Array) -> Array:
    """The level that a surrogate must reach: just under `observed`, so that ties count."""
    slack = max(1e-9, float(np.finfo(observed.dtype).eps) ** 0.75)
    return observed * (1 - slack * np.sign(observed))
