"""Corrections for multiple comparisons, and of the very small p-values that they rely on."""

import functools
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.types import Array, ArrayLike

Correction: TypeAlias = Literal["holm", "bonferroni", "fdr"]
CORRECTIONS = ("holm", "bonferroni", "fdr")
_LEVELS = np.logspace(-10, 0, 21)
# Of the smallest group's SD to that of the others.
_RATIOS = np.array([1, 1.5, 2, 2.5])
# A test may exceed its level by this factor, as 6% does 5%, before its p is raised.
_TOLERATED = 1.2


def adjust_p(p: ArrayLike, *, method: Correction = "holm") -> Array:
    """Correct p-values as one family of tests.

    Parameters
    ----------
    p : array-like
        Of any shape. NaN does not count as a test, and stays NaN.
    method
        ``"holm"`` (Holm 1979) and ``"bonferroni"`` bound the chance of any false positive;
        ``"fdr"`` (Benjamini and Hochberg 1995) bounds their expected share.

    Returns
    -------
    ndarray
        With the shape of `p`, from 0 to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.statistics import adjust_p
    >>> adjust_p([0.01, np.nan, 0.04, 0.03])
    array([0.03,  nan, 0.06, 0.06])
    """
    checks.choice("method", method, CORRECTIONS)
    adjusted = float_copy(real_array_like(p, "p"))
    tested = ~np.isnan(adjusted)
    raw = adjusted[tested]
    if (outside := raw[(raw < 0) | (raw > 1)]).size:
        raise ValueError(f"p must be between 0 and 1, got {outside[0]:g}.")

    order, n = np.argsort(raw), len(raw)
    if method == "holm":
        raw[order] = np.maximum.accumulate(raw[order] * np.arange(n, 0, -1))
    elif method == "fdr":
        raw[order] = np.minimum.accumulate((raw[order] * n / np.arange(1, n + 1))[::-1])[::-1]
    else:
        raw *= n
    adjusted[tested] = np.minimum(raw, 1)
    return adjusted


def calibrated(p: Array, weights: Array, dfs: Array) -> Array:
    """Welch's p-values, each raised to the rate at which it really occurs without an effect.

    When a small group happens to vary little, its standard error is too small and its df too many.
    At the 5% level that hardly shows, but p < 0.001 then comes twice as often as it should.
    `weights` has each group's share of the estimate's variance if all vary alike.
    """
    if len(dfs) < 2 or dfs.min() < 1:
        return p
    small = np.lexsort((-weights, dfs))[0]
    excess = _excess(weights[small] / weights.sum(), dfs[small], dfs.sum() - dfs[small])
    with np.errstate(divide="ignore"):
        factor = np.exp(np.interp(np.log(p), np.log(_LEVELS), np.log(excess / _TOLERATED)))
    return np.asarray(p * np.maximum(factor, 1))


@functools.lru_cache(64)
def _excess(share: float, df_small: float, df_rest: float) -> Array:
    """For each of `_LEVELS`, Welch's false-positive rate over that level, at the worst SD ratio.

    Given how the two sums of squares divide their total, which is a beta variable, the statistic is
    a multiple of a t with all the df. The integral runs over that variable's logit.
    """
    from scipy import special

    total = df_small + df_rest
    odds = df_small / df_rest * np.exp(np.linspace(-24, 8, 65) * (2 / df_small) ** 0.5)
    part = odds / (1 + odds)
    density = special.softmax(df_small / 2 * np.log(part) - df_rest / 2 * np.log1p(odds))
    true = (share * _RATIOS**2 / (share * _RATIOS**2 + 1 - share))[:, None]
    small, rest = true * part / df_small, (1 - true) / (1 + odds) / df_rest
    df = np.minimum(
        (small + rest) ** 2 / (small**2 / df_small + rest**2 / df_rest),
        1 / (share**2 / df_small + (1 - share) ** 2 / df_rest),
    )
    bar = special.stdtrit(df, _LEVELS[:, None, None] / 2) * np.sqrt(total * (small + rest))
    return np.asarray((2 * special.stdtr(total, bar) @ density).max(axis=1) / _LEVELS)
