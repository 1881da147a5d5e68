"""Re-referencing."""

from collections.abc import Collection

import numpy as np

from finn.core import checks
from finn.core.arrays import finite_mean, float_copy, multichannel
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision

_VALUES_AT_ONCE = 2**17


def common_average_reference(
    data: ArrayLike, *, exclude: Collection[int] = (), precision: Precision = None
) -> Array:
    """Subtract the mean over channels from every channel.

    The average is a neutral reference only for about 64 or more channels spread evenly over the
    head. With fewer, it copies strong sources into every channel.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        A channel's gap stays its own: there the mean is taken over the other channels.
    exclude
        Indices, or a mask, of channels to leave out of the mean, such as ``BadChannels.bad``.
        They are still re-referenced.
    precision
        ``"single"`` or ``"double"``. By default float32 stays float32 and all else is float64.

    Returns
    -------
    ndarray
        With the shape and unit of `data`.

    Examples
    --------
    >>> common_average_reference([[1, 2], [3, 6], [100, 100]], exclude=[2])
    array([[-1., -2.],
           [ 1.,  2.],
           [98., 96.]])
    """
    array = multichannel(data)
    n_channels, n_samples = array.shape[-2:]
    used = np.delete(np.arange(n_channels), checks.indices("exclude", exclude, n_channels))
    if len(used) < 2:
        raise ValueError(f"exclude leaves {len(used)} of {n_channels} channels; the mean needs 2.")
    result = float_copy(array, precision)
    for span in spans(n_samples, _VALUES_AT_ONCE * n_samples // result.size):
        result[..., span] -= finite_mean(result[..., used, span], axis=-2)[..., None, :]
    return result
