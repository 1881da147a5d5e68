"""Metrics from the coherency domain."""

import dataclasses

import numpy as np

from finn.core.arrays import compute_dtype, finite_mean
from finn.core.errors import warn
from finn.core.types import Array, ArrayLike, Precision
from finn.sfc._domains import Coherency
from finn.sfc._formulas import phase_slope
from finn.sfc._metrics import Metric
from finn.sfc._result import Connectivity
from finn.sfc._selection import pair_list


def chosen_part(source: Coherency, pairs: ArrayLike | None, bins: Array) -> Coherency:
    """The coherency at some bins, and of some pairs."""
    if pairs is None:
        return dataclasses.replace(
            source, freqs=source.freqs[bins], values=source.values[..., bins]
        )
    blocks = (slice(None),) * bool(source.has_blocks)
    shape = source.values.shape[len(blocks) : -1]
    if len(shape) == 2:
        listed = pair_list(pairs, min(shape))
        index, turned = (*blocks, *listed.T), np.zeros(len(listed), bool)
    elif source.pairs is not None:
        listed = pair_list(pairs)
        rows, turned = _look_up(listed, source.pairs)
        index = (*blocks, rows)
    else:
        raise ValueError("pairs needs a Coherency that is a matrix, or one that lists its pairs.")
    values, counts = source.values[index][..., bins], source.n_observations
    return dataclasses.replace(
        source,
        freqs=source.freqs[bins],
        values=np.where(turned[:, None], values.conj(), values),
        n_observations=None if counts is None else counts[index],
        pairs=listed,
    )


def from_coherency(
    source: Coherency,
    name: str,
    metric: Metric,
    band: tuple[float, float] | None,
    precision: Precision,
) -> Connectivity:
    """One metric over all of the source's bins, which ascend if there is a band."""
    stored = np.finfo(source.values.dtype)
    by_freq = np.moveaxis(source.values, -1, 0).astype(complex)
    counts, times = source.n_observations, source.times
    if counts is not None and counts.max() < 2 and not (np.abs(by_freq) < 1 - 1e-5).any():
        raise ValueError(
            "The Coherency comes from a single observation, which makes every coherence 1. "
            "Average the cross-spectra of several segments."
        )
    with np.errstate(all="ignore"):
        if metric.of_coherency is not None:
            values = metric.of_coherency(by_freq)
        else:
            values = _across_blocks(source, name, by_freq, float(stored.eps) ** 0.75)
            values = values if metric.swapped == "negated" else np.abs(values)
            counts, times = np.isfinite(by_freq).all(axis=0).sum(axis=0), None
    if not metric.across_bins:
        values = np.moveaxis(values, 0, -1) if band is None else values.mean(axis=0)
    return Connectivity(
        source.freqs,
        np.asarray(values, compute_dtype(stored.dtype, precision), order="C"),
        counts,
        metric=name,
        signed=metric.swapped == "negated",
        band=band,
        pairs=source.pairs,
        times=times,
    )


def _across_blocks(source: Coherency, name: str, coherency: Array, rounding: float) -> Array:
    """Signed wPLI or normalised PSI of (freq, block, ...), with the blocks as observations."""
    if name not in ("wpli", "psi"):
        raise ValueError(
            f"{name} cannot be had from a Coherency, which has lost the observations and their "
            "powers. Pass the samples or a Fourier."
        )
    label, other = ("wPLI", "") if name == "wpli" else ("Normalised PSI", ", or normalize=False")
    if not source.has_blocks or coherency.shape[1] < 2:
        raise ValueError(
            f"{label} needs observations, and this Coherency does not have two blocks to stand in "
            f"for them. Pass the samples, a Fourier, a Coherency made with block={other}."
        )
    warn(
        f"{label} from a Coherency takes its {coherency.shape[1]} blocks as the observations. That "
        "is a different estimator from the one on samples or a Fourier: do not compare the two."
    )
    if name == "wpli":
        lagged = finite_mean(np.abs(coherency.imag), axis=1)
        index = np.where(lagged <= rounding, 0, finite_mean(coherency.imag, axis=1) / lagged)
        return np.where(np.isfinite(coherency).sum(axis=1) > 1, index, np.nan)

    present = np.isfinite(coherency).all(axis=0)
    n, kept = present.sum(axis=0), np.where(present, coherency, 0)
    total = kept.sum(axis=1, keepdims=True)
    slopes = np.where(present, phase_slope((total - kept) / (n - 1)), np.nan)
    deviation = np.sqrt((n - 1) * finite_mean((slopes - finite_mean(slopes, 0)) ** 2, 0))
    lagless = np.abs(kept.imag).max(axis=(0, 1)) <= rounding
    return np.where(n > 1, np.where(lagless, 0, phase_slope(total[:, 0] / n) / deviation), np.nan)


def _look_up(wanted: Array, held: Array) -> tuple[Array, Array]:
    """The row of each wanted pair, and whether it is held the other way round."""
    rows = {(y, x): (row, True) for row, (x, y) in enumerate(held.tolist())}
    rows |= {(x, y): (row, False) for row, (x, y) in enumerate(held.tolist())}
    try:
        found = np.array([rows[x, y] for x, y in wanted.tolist()])
    except KeyError as missing:
        raise ValueError(f"pairs has {missing}, which the Coherency does not hold.") from None
    return found[:, 0], found[:, 1].astype(bool)
