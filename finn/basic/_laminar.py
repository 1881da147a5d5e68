"""Current source density along a linear probe."""

from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import time_series
from finn.core.mixing import mix_channels
from finn.core.output import takes_out
from finn.core.types import Array, ArrayLike, Precision

# In metres. A larger number was surely meant as millimetres or micrometres.
_WIDEST_SPACING = 0.02


@takes_out
def current_source_density(
    data: ArrayLike,
    spacing: float,
    *,
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
) -> Any:
    """Minus the second derivative of the field over depth (Nicholson and Freeman 1975).

    Sinks are negative. Multiply by the tissue's conductivity in S/m to get A/m³.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples)
        Evenly spaced contacts, in order of depth. A gap reaches its channel and both neighbours.
    spacing
        From one contact to the next, in metres.
    out, max_memory, precision
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, or the array-like of `out`, shape (..., channels - 2, samples)
        In V/m² for data in volts, at every contact but the two outer ones.

    Examples
    --------
    >>> from finn.basic import current_source_density
    >>> current_source_density([[0, 0], [-1e-4, 1e-4], [0, 0]], 100e-6).round()
    array([[-20000.,  20000.]])
    """
    array, spacing = time_series(data), checks.positive("spacing", spacing)
    if len(array.shape) < 2 or array.shape[-2] < 3:
        raise ValueError(
            "data must have shape (channels, samples) with at least 3 channels, "
            f"got {tuple(array.shape)}."
        )
    if spacing >= _WIDEST_SPACING:
        raise ValueError(f"spacing must be in metres, such as 50e-6 for 50 µm; got {spacing:g}.")

    def mix(block: Array) -> Array:
        block[np.isinf(block)] = np.nan
        bends = np.diff(block, 2, axis=1)
        bends *= -1 / spacing**2
        return bends

    n_outputs = array.shape[-2] - 2
    return mix_channels(
        array, mix, n_outputs=n_outputs, out=out, max_memory=max_memory, precision=precision
    )
