"""The covariance of the sensors, from which a beamformer is made and on which it works."""

import numpy as np

from finn.core.arrays import multichannel
from finn.core.errors import listing
from finn.core.memory import release_pages
from finn.core.threads import one_blas_thread, spans
from finn.core.types import Array, ArrayLike

_VALUES_PER_BLOCK = 2**20


def covariance(data: ArrayLike) -> Array:
    """Compute the covariance between channels, pooled over epochs, each less its own mean.

    Parameters
    ----------
    data : array-like, shape (channels, samples) or (..., channels, samples)
        In memory or on disk. A sample with a gap in any channel is skipped, but a channel that
        is all gaps is left out instead.

    Returns
    -------
    ndarray, shape (channels, channels)
        In float64, since its inverse needs the digits. A channel that was left out is NaN.

    Examples
    --------
    >>> from finn.sources import covariance
    >>> covariance([[0, 1, 2, float("nan")], [4, 2, 0, 7]])
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    array = multichannel(data)
    *leading, n_channels, n_samples = array.shape
    blocks = spans(n_samples, _VALUES_PER_BLOCK // n_channels)

    def read(epoch: tuple[int, ...], block: slice) -> Array:
        release_pages(array)
        return np.asarray(array[(*epoch, slice(None), block)], float)

    present = sum(np.isfinite(read(e, b)).sum(axis=1) for e in np.ndindex(*leading) for b in blocks)
    live = np.flatnonzero(present)
    products, freedom = np.zeros((len(live), len(live))), 0
    with one_blas_thread():
        for epoch in np.ndindex(*leading):
            origin, total, count = None, np.zeros(len(live)), 0
            for block in blocks:
                values = read(epoch, block)[live]  # a copy
                if not (whole := np.isfinite(values).all(axis=0)).all():
                    values = values[:, whole]
                if values.size:
                    # An offset must go before the products, in which it would cost digits.
                    origin = values[:, :1].copy() if origin is None else origin
                    values -= origin
                    products += values @ values.T
                    total, count = total + values.sum(axis=1), count + values.shape[1]
            if count:
                products -= np.outer(total, total) / count
                freedom += count - 1
    if not freedom:
        worst = listing(live[np.argsort(np.take(present, live))], 3) or "all"
        raise ValueError(
            f"data has no two samples without a gap. The channels with most gaps are {worst}: "
            "set the worst to NaN throughout, which leaves them out."
        )
    result = np.full((n_channels, n_channels), np.nan)
    result[np.ix_(live, live)] = products / freedom
    return result
