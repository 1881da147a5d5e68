"""Iterative z-score removal of outliers."""

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.types import Array, ArrayLike

_SAFE_EXPONENT = 100


def outlier_mask(
    values: ArrayLike, *, threshold: float = 3.0, min_samples: int = 5, axis: int = -1
) -> Array:
    """Mark values far from the mean, and repeat on the rest until none is (Scherer et al. 2022).

    Parameters
    ----------
    values : array-like
        NaN is a gap: it is ignored, and is no outlier. Infinite values always are.
    threshold
        In population standard deviations. The default drops 0.3% of clean Gaussian values, and
        can find an outlier only among 11 values or more. The published rule has 2, which drops
        about 15% and shrinks their standard deviation to 0.72.
    min_samples
        Never leave fewer finite values than this; the furthest go first.
    axis
        The axis along which values are compared.

    Returns
    -------
    ndarray of bool
        With the shape of `values`. True marks an outlier.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import outlier_mask
    >>> np.flatnonzero(outlier_mask([1, 2] * 6 + [50, np.nan]))
    array([12])
    """
    array = float_copy(real_array_like(values, "values"), "double")
    threshold = checks.positive("threshold", threshold)
    min_samples = checks.integer("min_samples", min_samples)
    axis = checks.integer("axis", axis, least=None)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis={axis} does not exist in values of shape {array.shape}.")

    samples = np.moveaxis(array, axis, -1)
    gone = ~np.isfinite(samples)
    outliers, distance = np.isinf(samples), np.empty_like(samples)
    samples[gone], counts = 0, (~gone).sum(axis=-1, keepdims=True)
    while True:
        # An exact change of unit, after which no square can overflow or vanish.
        largest = np.abs(samples, out=distance).max(axis=-1, initial=0, keepdims=True)
        if (np.abs(exponents := np.frexp(largest)[1]) > _SAFE_EXPONENT).any():
            np.ldexp(samples, -exponents, out=samples)
        divisor = np.maximum(counts, 1)
        mean = samples.sum(axis=-1, keepdims=True) / divisor
        np.subtract(samples, mean, out=distance)[gone] = 0
        distance -= distance.sum(axis=-1, keepdims=True) / divisor  # the rounding of the mean
        np.abs(distance, out=distance)[gone] = 0
        spread = np.sqrt(np.einsum("...n,...n", distance, distance)[..., None] / divisor)
        # Values that differ only by rounding are equal, and one exactly at the threshold stays.
        far = distance > threshold * spread * (1 + 1e-12) + 8 * np.spacing(np.abs(mean))
        spare = counts - min_samples
        if ((n_far := far.sum(axis=-1, keepdims=True)) > spare).any():
            far &= np.argsort(np.argsort(-distance, axis=-1, kind="stable"), axis=-1) < spare
        if not far.any():
            return np.moveaxis(outliers, -1, axis)
        outliers |= far
        gone |= far
        samples[far], counts = 0, counts - np.minimum(n_far, spare.clip(min=0))


def remove_outliers(values: ArrayLike, *, threshold: float = 3.0, min_samples: int = 5) -> Array:
    """Return the values of a 1-D array that are neither outliers nor NaN, in their order.

    Parameters
    ----------
    values : array-like, shape (n,)
        In any unit.
    threshold, min_samples
        As in `outlier_mask`, which has the rule.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import remove_outliers
    >>> remove_outliers([1, 2] * 6 + [50, np.nan])
    array([1., 2., 1., 2., 1., 2., 1., 2., 1., 2., 1., 2.])
    """
    array = float_copy(real_array_like(values, "values"))
    if array.ndim != 1:
        raise ValueError(
            f"values must be one-dimensional, got shape {array.shape}; use outlier_mask for more."
        )
    outliers = outlier_mask(array, threshold=threshold, min_samples=min_samples)
    return array[~outliers & ~np.isnan(array)]
