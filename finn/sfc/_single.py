"""One function for each metric. Shapes and shared options are those of `connectivity`."""

from typing import Any, TypedDict, Unpack

from finn.core.types import ArrayLike, Band, Precision, Seed
from finn.sfc._connectivity import MASK_FRACTION, MIN_IMAGINARY, connectivity
from finn.sfc._result import Connectivity


class SharedOptions(TypedDict, total=False):
    """The options of `connectivity` that every metric takes."""

    freq_range: Band | None
    pairs: ArrayLike | None
    block: float | None
    window: float | None
    step: float | None
    taper: Any
    time_bandwidth: float | None
    n_surrogates: int
    rng: Seed
    max_memory: float | None
    precision: Precision
    workers: int | None
    progress: bool | None


def magnitude_squared_coherence(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """The squared magnitude of the coherency, from 0 to 1.

    Volume conduction raises it just as real coupling does. Identical signals give 1, and
    independent ones about 1/n from n observations. See `connectivity` for shapes and options.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> magnitude_squared_coherence((x, 3 * x), 100, band=(8, 13), pairs=[(0, 1)]).values.round(6)
    array([1.])
    """
    return connectivity(source, fs, metrics=["msc"], band=band, **like_connectivity)["msc"]


def imaginary_coherence(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """The imaginary part of the coherency (Nolte et al. 2004), from -1 to 1.

    Positive when the first signal leads by under half a cycle; 0 for zero-lag mixing. See
    `connectivity` for shapes and options.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> imaginary_coherence((x[1:], x[:-1]), 100, band=(24, 26), pairs=[(0, 1)]).values.round(1)
    array([1.])
    """
    return connectivity(source, fs, metrics=["imcoh"], band=band, **like_connectivity)["imcoh"]


def weighted_phase_lag_index(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    signed: bool = False,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """How consistently one signal leads, weighted by the lag (Vinck et al. 2011), from 0 to 1.

    With `signed` it runs from -1 to 1, and is positive when the first signal leads. Identical
    signals give 0. See `connectivity` for shapes and options.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> found = weighted_phase_lag_index((x[1:], x[:-1]), 100, band=(20, 30), signed=True)
    >>> found.values.round(2)
    array([[ 0.,  1.],
           [-1.,  0.]])
    """
    found = connectivity(
        source, fs, metrics=["wpli"], band=band, signed=signed, **like_connectivity
    )
    return found["wpli"]


def phase_slope_index(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band,
    normalize: bool = True,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """The direction of a delay, from the slope of the phase over a band (Nolte et al. 2008).

    Positive when the first signal leads. With `normalize` it is divided by its jackknife standard
    deviation, and a magnitude over 2 is usually taken as real; overlapping windows make it too
    large. Identical signals give 0. See `connectivity` for shapes and options.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> bool(phase_slope_index((x[2:], x[:-2]), 100, band=(8, 30)).values[0, 1] > 2)
    True
    """
    found = connectivity(
        source, fs, metrics=["psi"], band=band, normalize=normalize, **like_connectivity
    )
    return found["psi"]


def directional_absolute_coherency(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band,
    min_imaginary: float = MIN_IMAGINARY,
    mask_fraction: float = MASK_FRACTION,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """The band's mean squared coherence, signed by the phase slope (Scherer et al. 2022).

    From -1 to 1, and positive when the first signal leads. It is NaN, for volume conduction, when
    at least `mask_fraction` of the bins have an imaginary coherence smaller than `min_imaginary`.
    Weak coupling trips the same rule, so report how many values were masked. See `connectivity`
    for shapes and options.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> signals = (x[1:], x[:-1], 2 * x[1:])
    >>> directional_absolute_coherency(signals, 100, band=(13, 30)).values[0].round(1)
    array([nan,  1., nan])
    """
    found = connectivity(
        source,
        fs,
        metrics=["dac"],
        band=band,
        min_imaginary=min_imaginary,
        mask_fraction=mask_fraction,
        **like_connectivity,
    )
    return found["dac"]
