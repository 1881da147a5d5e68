"""The four classic indices, for signals that are already filtered."""

from finn.cfc._metrics import RELATIVE_VECTOR_LENGTH, named_metric
from finn.cfc._pair import measure_pairs
from finn.core.types import Array, ArrayLike, Precision


def modulation_index(
    low: ArrayLike,
    high: ArrayLike,
    *,
    n_bins: int = 18,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How far the envelope's distribution over phase is from uniform (Tort et al. 2008).

    It sees any shape of modulation, and grows with the square of a small depth.

    Parameters
    ----------
    low, high : array-like, shape (..., samples)
        The band-filtered slow and fast signals, real or analytic (not phases or envelopes).
        Leading axes broadcast. Samples with a gap in either are skipped, and so are dropouts, in
        which `low` is all but 0 for over a cycle. The band of `high` must be at least twice as
        wide as the frequency of `low`.
    n_bins
        Phase bins, from -π to π.
    precision
        Of the result: ``"single"`` or ``"double"``. By default float32 input gives float32.
    workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles or a
        phase bin is empty.

    Examples
    --------
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6.1 * t)
    >>> high = (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(modulation_index(low, high).round(3))
    0.022
    """
    return measure_pairs(named_metric("mi", n_bins), low, high, precision, workers, progress)


def direct_modulation_index(
    low: ArrayLike,
    high: ArrayLike,
    *,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How well one cycle of a sine fits the phase-amplitude profile (Scherer et al. 2022).

    It scores the profile's shape, not its depth, and uncoupled noise often scores 0.5 or more.
    Judge it against surrogates: see `comodulogram`. The arguments are those of `modulation_index`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles, a
        phase window of ±10° is empty, or the envelope is flat.

    Examples
    --------
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6.1 * t)
    >>> high = (1 + 0.05 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(direct_modulation_index(low, high).round(3))
    1.0
    """
    return measure_pairs(named_metric("dmi"), low, high, precision, workers, progress)


def phase_locking_value(
    low: ArrayLike,
    high: ArrayLike,
    *,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """How steadily the envelope's own phase follows the slow phase (Mormann et al. 2005).

    The envelope's phase is taken after its mean is removed. The arguments are those of
    `modulation_index`.

    Returns
    -------
    ndarray, shape (...)
        From 0 to 1, without unit. NaN, with a warning, where `low` has fewer than 5 cycles or the
        envelope is flat.

    Examples
    --------
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6 * t)
    >>> high = (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(phase_locking_value(low, high).round(3))
    1.0
    """
    return measure_pairs(named_metric("plv"), low, high, precision, workers, progress)


def mean_vector_length(
    low: ArrayLike,
    high: ArrayLike,
    *,
    normalize: bool = False,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Array:
    """The length of the mean of envelope × exp(i × phase) (Canolty et al. 2006).

    It grows with the power of `high`, and is above 0 without any coupling if the phase is not
    uniform.

    Parameters
    ----------
    low, high, precision, workers, progress
        As in `modulation_index`.
    normalize
        Divide by the mean envelope. A sinusoidal modulation then gives half its depth.

    Returns
    -------
    ndarray, shape (...)
        In the unit of `high`; normalised, from 0 to 1. NaN, with a warning, where `low` has fewer
        than 5 cycles.

    Examples
    --------
    >>> t = np.arange(10_000) / 1000
    >>> low = np.cos(2 * np.pi * 6 * t)
    >>> high = 40 * (1 + 0.5 * low) * np.cos(2 * np.pi * 80 * t)
    >>> print(mean_vector_length(low, high).round(3))
    10.0
    >>> print(mean_vector_length(low, high, normalize=True).round(3))
    0.25
    """
    metric = RELATIVE_VECTOR_LENGTH if normalize else named_metric("mvl")
    return measure_pairs(metric, low, high, precision, workers, progress)
