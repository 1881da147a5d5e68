"""The coherency domain, and the metrics that can start from it."""

from collections.abc import Callable, Sized
from dataclasses import KW_ONLY, dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import complex_array_like, compute_dtype, finite_mean
from finn.core.errors import warn
from finn.core.results import Axes, Labelled
from finn.core.types import Array, ArrayLike, Precision
from finn.electrodes.names import checked_names
from finn.sfc._bins import Bins
from finn.sfc._fourier import checked_axis, frequency_axis
from finn.sfc._metrics import Metric, phase_slope
from finn.sfc._pairs import Connectivity, pair_axes, pair_list

_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Coherency(Labelled):
    """Complex coherency. `coherency` makes one, or build your own.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz.
    values : ndarray, shape (first, second, freqs), (pairs, freqs) or (freqs,)
        Of X·conj(Y), so the imaginary part is positive when the first signal leads. Note that
        `scipy.signal.csd` conjugates the first. An axis of blocks may come before the others.
    n_observations : ndarray, optional
        The segments without a gap behind each value: `values`' shape, less the frequency axis.
    pairs : ndarray, shape (pairs, 2), optional
        The channels of each pair, where `values` has an axis of pairs.
    times : ndarray, shape (blocks,), optional
        The centres of the blocks, in seconds.
    has_blocks : bool
        Whether the first axis is one of blocks. By default it is when `times` is given, or when
        `values` has three axes or more and is not a square matrix.
    names : list of str, optional
        One for each channel.

    Examples
    --------
    >>> from finn.sfc import Coherency, imaginary_coherence
    >>> imaginary_coherence(Coherency([10, 11], [0.5j, 0.3j]), band=(10, 11)).values
    array(0.4)
    """

    freqs: Array
    values: Array
    n_observations: Any = None
    _: KW_ONLY
    pairs: Array | None = None
    times: Array | None = None
    has_blocks: bool | None = None
    names: list[str] | None = None

    def __post_init__(self) -> None:
        values = np.asarray(complex_array_like(self.values, "values")[...])
        shape = values.shape
        is_matrix = len(shape) == 3 and shape[0] == shape[1] and self.pairs is None
        inferred = self.times is not None or (len(shape) > 2 and not is_matrix)
        has_blocks = inferred if self.has_blocks is None else bool(self.has_blocks)
        if not 1 <= len(shape) - has_blocks <= 3 or 0 in shape:
            raise ValueError(
                "values must have shape (first, second, freqs), (pairs, freqs) or (freqs,), "
                f"after any axis of blocks; got {shape}."
            )
        vars(self).update(
            values=values, freqs=frequency_axis(self.freqs, shape), has_blocks=has_blocks
        )
        for part in values if len(shape) > 2 else [values]:  # a part at a time, to spare memory
            if (largest := np.fmax.reduce(np.abs(part), axis=None)) > 1 + _ROUNDING:
                raise ValueError(
                    f"values has a magnitude of {largest:g}, but a coherency's is at most 1. "
                    "Divide a cross-spectrum by the root of the product of the two powers."
                )
        if self.n_observations is not None:
            counts = np.asarray(self.n_observations)
            if counts.shape not in ((), shape[:-1]) or counts.dtype.kind not in "iuf":
                raise ValueError(
                    f"n_observations must be a number or have shape {shape[:-1]}, "
                    f"got {counts.dtype} of shape {counts.shape}."
                )
            vars(self).update(n_observations=np.broadcast_to(counts, shape[:-1]))
        if self.names is not None:
            vars(self).update(names=_channel_names(self.names, shape[has_blocks:-1], self.pairs))
        if self.pairs is not None:
            vars(self).update(pairs=pair_list(self.pairs, self.names))
            if shape[has_blocks:-1] != np.shape(self.pairs)[:1]:
                raise ValueError(f"pairs must have a row for each pair of values, shape {shape}.")
        if self.times is not None:
            vars(self).update(times=checked_axis("times", self.times))
            if not has_blocks or np.size(self.times) != shape[0]:
                raise ValueError(
                    f"times must have a value for each block of values, shape {shape}."
                )

    def _axes(self) -> Axes:
        return pair_axes(self, "values", "freq")


def chosen_part(
    source: Coherency, fs: float | None, names: Any, pairs: ArrayLike | None, **which: Any
) -> tuple[Coherency, Bins]:
    """The coherency of some pairs at some bins; `which` is as in `Bins.chosen`."""
    bins = Bins.chosen(source.freqs, None if fs is None else checks.positive("fs", fs), **which)
    if names is not None:
        source = replace(source, names=names)
    if pairs is not None:
        source = _of_pairs(source, pairs)
    freqs, values = source.freqs[bins.indices], source.values[..., bins.indices]
    return replace(source, freqs=freqs, values=values), bins


def _of_pairs(source: Coherency, pairs: ArrayLike) -> Coherency:
    blocks = (slice(None),) * bool(source.has_blocks)
    shape = source.values.shape[len(blocks) : -1]
    if len(shape) == 2:
        listed = pair_list(pairs, source.names, min(shape))
        index, turned = (*blocks, *listed.T), np.zeros(len(listed), bool)
    elif source.pairs is not None:
        listed = pair_list(pairs, source.names)
        rows, turned = _look_up(listed, source.pairs)
        index = (*blocks, rows)
    else:
        raise ValueError("pairs needs a Coherency that is a matrix, or one that lists its pairs.")
    values, counts = source.values[index], source.n_observations
    return replace(
        source,
        values=np.where(turned[:, None], values.conj(), values),
        n_observations=None if counts is None else counts[index],
        pairs=listed,
    )


def from_coherency(
    source: Coherency, metric: Metric, bins: Bins, precision: Precision
) -> Connectivity:
    """One metric, from a source that holds the chosen bins and no others."""
    stored = np.finfo(source.values.dtype)
    by_freq = np.moveaxis(source.values, -1, 0).astype(complex)
    counts, times = source.n_observations, source.times
    if counts is not None and counts.max() < 2 and not (np.abs(by_freq) < 1 - 1e-5).any():
        raise ValueError(
            "The Coherency comes from a single observation, which makes every coherence 1. "
            "Average the cross-spectra of several segments."
        )

    def evaluate(formula: Callable[..., Array]) -> Array:
        """A formula's values, for one that needs nothing but the coherency."""
        if not metric.needs_band:
            return bins.averaged(
                np.moveaxis(formula(SimpleNamespace(coherency=by_freq)), 0, -1), -1
            )
        return bins.stacked(
            [formula(SimpleNamespace(coherency=by_freq[b])) for b in bins.slices], -1
        )

    def across_blocks(s: SimpleNamespace) -> Array:
        values = estimator(s.coherency, float(stored.eps) ** 0.75)
        return values if metric.symmetry == "antisymmetric" else np.abs(values)

    if metric.needs != "coherency":
        estimator = _estimator_across_blocks(source, metric)
        counts, times = np.isfinite(by_freq).all(axis=0).sum(axis=0), None
    with np.errstate(all="ignore"):
        values = evaluate(metric.formula if metric.needs == "coherency" else across_blocks)
        masked = (
            np.isnan(values) & ~np.isnan(evaluate(metric.unmasked)) if metric.unmasked else None
        )
    return Connectivity(
        source.freqs,
        np.asarray(values, compute_dtype(stored.dtype, precision), order="C"),
        counts,
        metric=metric.key,
        signed=metric.symmetry == "antisymmetric",
        band=bins.band,
        bands=bins.bands,
        pairs=source.pairs,
        names=source.names,
        times=times,
        masked=None if masked is None else np.asarray(masked),
    )


def _estimator_across_blocks(source: Coherency, metric: Metric) -> Callable[[Array, float], Array]:
    """The estimator of wPLI or normalised PSI that takes blocks as observations."""
    name = metric.key
    if name not in ("wpli", "psi"):
        raise ValueError(
            f"{name} cannot be had from a Coherency, which has lost the observations and their "
            "powers. Pass the samples or a Fourier."
        )
    label, other = ("wPLI", "") if name == "wpli" else ("Normalised PSI", ", or normalize=False")
    if not source.has_blocks or len(source.values) < 2:
        raise ValueError(
            f"{label} needs observations, and this Coherency does not have two blocks to stand in "
            f"for them. Pass the samples, a Fourier, a Coherency made with block={other}."
        )
    warn(
        f"{label} from a Coherency takes its {len(source.values)} blocks as the observations. "
        "That is a different estimator from the one on samples or a Fourier: do not compare them."
    )
    return _wpli_of_blocks if name == "wpli" else _psi_of_blocks


def _wpli_of_blocks(coherency: Array, rounding: float) -> Array:
    lagged = finite_mean(np.abs(coherency.imag), axis=1)
    index = np.where(lagged <= rounding, 0, finite_mean(coherency.imag, axis=1) / lagged)
    return np.where(np.isfinite(coherency).sum(axis=1) > 1, index, np.nan)


def _psi_of_blocks(coherency: Array, rounding: float) -> Array:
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


def _channel_names(names: Any, shape: tuple[int, ...], pairs: ArrayLike | None) -> list[str]:
    """Check names against a matrix of this shape, or against the channels that `pairs` reaches."""
    if pairs is not None:
        listed = checked_names(names, len(names) if isinstance(names, Sized) else 0)
        pair_list(pairs, listed, len(listed))
        return listed
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError("names needs a Coherency that is a square matrix, or lists its pairs.")
    return checked_names(names, shape[0])
