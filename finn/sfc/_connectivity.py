"""Coupling between pairs of signals: any list of metrics from one transform, or a single one.

The formulas are in `_metrics`.
"""

from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

from finn.core import checks
from finn.core.memory import budget
from finn.core.threads import worker_count
from finn.core.types import ArrayLike, Band, Precision, Seed
from finn.sfc import _metrics
from finn.sfc._bins import Bins
from finn.sfc._coherency import Coherency, chosen_part, from_coherency
from finn.sfc._fourier import observations_of, refuse_late_options
from finn.sfc._metrics import (
    MASK_FRACTION,
    METRICS,
    MIN_IMAGINARY,
    Metric,
    chosen_metrics,
    with_options,
)
from finn.sfc._pairs import Connectivity, PairEstimator, pair_list, surrogates


def connectivity(
    source: ArrayLike,
    fs: float | None = None,
    *,
    metrics: Sequence[str | Metric],
    band: Band | None = None,
    bands: Sequence[Band] | None = None,
    freq_range: Band | None = None,
    names: Sequence[str] | None = None,
    pairs: ArrayLike | None = None,
    block: float | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    time_bandwidth: float | None = None,
    signed: bool = False,
    normalize: bool = True,
    min_imaginary: float = MIN_IMAGINARY,
    mask_fraction: float = MASK_FRACTION,
    n_surrogates: int = 0,
    rng: Seed = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[str, Connectivity]:
    """Compute several coupling metrics from one transform of the data.

    Most metrics are biased upward when observations are few, so compare only values with equal
    `n_observations`.

    Parameters
    ----------
    source : array-like, Fourier or Coherency
        Samples have shape (channels, samples) or (epochs, channels, samples), in memory or on
        disk. A tuple ``(x, y)`` is two signals, each (samples,) or (epochs, samples). MNE's
        Epochs are taken as they are. Each segment or epoch, less its mean, is one observation. One
        that has a gap or a dropout, or is flat, is dropped for the pairs that it touches.
    fs
        Sampling rate in Hz; needed for an array of samples only.
    metrics
        Any of these keys of `METRICS`, which also names each one's paper. "Copies" is the value for
        two signals that differ only in scale.

        | Key                  | Metric                                      | Range     | Copies |
        | -------------------- | ------------------------------------------- | --------- | ------ |
        | msc                  | `magnitude_squared_coherence`               | 0 to 1    | 1      |
        | imcoh                | `imaginary_coherence`                       | -1 to 1   | 0      |
        | wpli                 | `weighted_phase_lag_index`                  | 0 to 1    | 0      |
        | psi                  | `phase_slope_index`, of a band              | any       | 0      |
        | dac                  | `directional_absolute_coherency`, of a band | -1 to 1   | NaN    |
        | plv                  | phase-locking value                         | 0 to 1    | 1      |
        | ciplv                | corrected imaginary PLV                     | 0 to 1    | 0      |
        | ppc                  | pairwise phase consistency                  | up to 1   | 1      |
        | pli                  | phase lag index                             | 0 to 1    | 0      |
        | wpli_debiased        | debiased squared wPLI                       | up to 1   | 0      |
        | envelope_correlation | of orthogonalised log power, both ways      | -1 to 1   | 0      |
        | granger              | Granger causality from first to second      | 0 or more | 0      |
        | granger_net          | the same, net and time-reversed             | any       | 0      |
    band
        (low, high) in Hz, both included: give one value for the band, the mean over its bins.
    bands
        A list of such bands: give a value for each, on a last axis, from one transform.
    freq_range
        (low, high) in Hz, both included: give a value for each of these bins, not for all.
    names
        One for each channel. The results keep them, and plots use them. By default those of a
        `Fourier` or a `Coherency`.
    pairs : array-like, shape (pairs, 2)
        (first, second), as indices or `names`. By default all pairs, as a matrix.
    block
        Seconds for each value, to follow the coupling over time. Only whole blocks count. With
        epochs, a block pools the same stretch of every epoch.
    window, step
        Seconds in a segment (by default 1; with epochs, the whole epoch or block) and from one to
        the next (by default the window).
    taper
        A SciPy window, which is used in its symmetric form, or ``"multitaper"``.
    time_bandwidth
        Use floor(2·time_bandwidth) - 1 Slepian tapers, with equal weights, which smooth over
        ±time_bandwidth / window Hz. With ``taper="multitaper"`` it is 5 by default.
    signed
        See `weighted_phase_lag_index`.
    normalize
        See `phase_slope_index`.
    min_imaginary, mask_fraction
        See `directional_absolute_coherency`.
    n_surrogates, rng
        Test each value against this many surrogates, drawn from this seed or Generator. In each,
        the second signal's epochs are permuted, or continuous data is shifted circularly, by
        steps that are spread over the block. Metrics with a sign are tested by their
        magnitude. At most 1,000,000.
    max_memory
        Bytes of samples and coefficients held at once, 128 MiB by default. The running sums take
        up to twice as much again; where all pairs would need more, they are done in groups.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    dict of Connectivity
        One for each metric. Pairs with a flat channel are NaN, and so is Granger causality where a
        filter has removed most of both spectra.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import connectivity
    >>> x = np.random.default_rng(0).standard_normal(20_000)
    >>> found = connectivity((x[2:], x[:-2]), 200, metrics=["msc", "dac"], band=(13, 30))
    >>> found["dac"].values.round(1)
    array([[nan,  1.],
           [-1., nan]])
    """
    mask = (
        checks.fraction("min_imaginary", min_imaginary),
        checks.fraction("mask_fraction", mask_fraction),
    )
    chosen = {
        key: with_options(each, signed, normalize, *mask)
        for key, each in chosen_metrics(metrics, METRICS).items()
    }
    slopes = next((key for key, each in chosen.items() if each.needs_band), "")
    which: dict[str, Any] = {"band": band, "bands": bands, "freq_range": freq_range}
    segments = {"window": window, "step": step, "taper": taper, "time_bandwidth": time_bandwidth}
    if isinstance(source, Coherency):
        refuse_late_options("Coherency", block=block, n_surrogates=n_surrogates or None, **segments)
        part, bins = chosen_part(source, fs, names, pairs, slopes=slopes, **which)
        return {key: from_coherency(part, each, bins, precision) for key, each in chosen.items()}

    observations, labels = observations_of(source, fs, names, block, precision, **segments)
    # Several tapers give the coherency something to average, but not the metrics of observations.
    pooled = all(each.needs in ("coherency", "spectrum") for each in chosen.values())
    observations.require(1 if pooled and observations.n_tapers > 1 else 2)
    return PairEstimator(
        observations,
        chosen,
        Bins.chosen(observations.freqs, observations.fs, slopes=slopes, **which),
        None if pairs is None else pair_list(pairs, labels, observations.n_channels),
        surrogates(observations, n_surrogates, rng),
        budget(max_memory),
        worker_count(workers),
    ).run(labels, progress)


def coherency(
    source: ArrayLike,
    fs: float | None = None,
    *,
    names: Sequence[str] | None = None,
    pairs: ArrayLike | None = None,
    block: float | None = None,
    freq_range: Band | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    time_bandwidth: float | None = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Coherency:
    """The complex coherency, mean(X·conj Y) / sqrt(mean|X|² · mean|Y|²).

    Its magnitude is at most 1, and its angle is positive when the first signal leads by under half
    a cycle.

    Parameters
    ----------
    source, fs, names, pairs, block, freq_range, window, step, taper, time_bandwidth
        As in `connectivity`.
    max_memory, precision, workers, progress
        As in `connectivity`.

    Returns
    -------
    Coherency
        With values (first, second, freqs) or (pairs, freqs), after an axis of blocks with `block`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import coherency
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> lagged = coherency((x[1:], x[:-1]), 100, pairs=[(0, 1)], freq_range=(25, 25))
    >>> np.angle(lagged.values, deg=True).round(-1)
    array([[90.]])
    """
    late = {"block": block, "window": window, "step": step, "taper": taper}
    late |= {"time_bandwidth": time_bandwidth}
    if isinstance(source, Coherency):
        refuse_late_options("Coherency", **late)
        return chosen_part(source, fs, names, pairs, freq_range=freq_range)[0]
    found = connectivity(
        source, fs, metrics=[_metrics.coherency], names=names, pairs=pairs, freq_range=freq_range,
        max_memory=max_memory, precision=precision, workers=workers, progress=progress, **late,
    )["coherency"]  # fmt: skip
    axes: dict[str, Any] = {"pairs": found.pairs, "times": found.times, "names": found.names}
    return Coherency(found.freqs, found.values, found.n_observations, **axes)


class SharedOptions(TypedDict, total=False):
    """The options of `connectivity` that every metric takes."""

    bands: Sequence[Band] | None
    freq_range: Band | None
    names: Sequence[str] | None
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
    independent ones about 1/n from n observations.

    Parameters
    ----------
    source, fs, band, **like_connectivity
        As in `connectivity`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import magnitude_squared_coherence
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> magnitude_squared_coherence((x, 3 * x), 100, band=(8, 13), pairs=[(0, 1)]).values.round(6)
    array([1.])
    """
    return _one(_metrics.msc, source, fs, band=band, **like_connectivity)


def imaginary_coherence(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """The imaginary part of the coherency (Nolte et al. 2004), from -1 to 1.

    Positive when the first signal leads by under half a cycle. For a longer lag the sign alternates
    with each half cycle, so it no longer gives the direction. Zero-lag mixing gives 0.

    Parameters
    ----------
    source, fs, band, **like_connectivity
        As in `connectivity`.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import imaginary_coherence
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> imaginary_coherence((x[1:], x[:-1]), 100, band=(24, 26), pairs=[(0, 1)]).values.round(1)
    array([1.])
    """
    return _one(_metrics.imcoh, source, fs, band=band, **like_connectivity)


def weighted_phase_lag_index(
    source: ArrayLike,
    fs: float | None = None,
    *,
    band: Band | None = None,
    signed: bool = False,
    **like_connectivity: Unpack[SharedOptions],
) -> Connectivity:
    """How consistently one signal leads, weighted by the lag (Vinck et al. 2011), from 0 to 1.

    With `signed` it is positive when the first signal leads by under half a cycle. Identical
    signals give 0.

    Parameters
    ----------
    source, fs, band, **like_connectivity
        As in `connectivity`.
    signed
        Keep the sign, from -1 to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import weighted_phase_lag_index
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> found = weighted_phase_lag_index((x[1:], x[:-1]), 100, band=(20, 30), signed=True)
    >>> found.values.round(2)
    array([[ 0.,  1.],
           [-1.,  0.]])
    """
    return _one(_metrics.wpli, source, fs, band=band, signed=signed, **like_connectivity)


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
    deviation, and a magnitude over 2 is usually taken as real. That allows for the overlap of
    windows. Identical signals give 0.

    Parameters
    ----------
    source, fs, band, **like_connectivity
        As in `connectivity`.
    normalize
        Divide by the jackknife standard deviation.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import phase_slope_index
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> bool(phase_slope_index((x[2:], x[:-2]), 100, band=(8, 30)).values[0, 1] > 2)
    True
    """
    return _one(_metrics.psi, source, fs, band=band, normalize=normalize, **like_connectivity)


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
    Weak coupling trips the same rule, so report how many values the result has as `masked`.

    Parameters
    ----------
    source, fs, band, **like_connectivity
        As in `connectivity`.
    min_imaginary, mask_fraction
        The rule of the mask; the defaults are the paper's.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import directional_absolute_coherency
    >>> x = np.random.default_rng(0).standard_normal(5000)
    >>> signals = (x[1:], x[:-1], 2 * x[1:])
    >>> directional_absolute_coherency(signals, 100, band=(13, 30)).values[0].round(1)
    array([nan,  1., nan])
    """
    mask = {"min_imaginary": min_imaginary, "mask_fraction": mask_fraction}
    return _one(_metrics.dac, source, fs, band=band, **mask, **like_connectivity)


def _one(metric: Metric, source: ArrayLike, fs: float | None, **options: Any) -> Connectivity:
    return connectivity(source, fs, metrics=[metric], **options)[metric.key]
