"""Pairs of channels: choosing them, computing their metrics, and testing those by surrogates."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.fft import complex_dtype
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.significance import even_shifts, surrogate_p, tie_level
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, ArrayLike, Seed
from finn.electrodes.names import find_channel
from finn.sfc._bins import Bins, band_labels
from finn.sfc._cross_spectra import CrossSpectra, CrossTotals, bytes_per_cell
from finn.sfc._granger import is_too_filtered
from finn.sfc._metrics import Metric
from finn.sfc._observations import BlockReader, Observations, Shuffle

_CELLS_PER_TASK = 2**15
_MOST_SURROGATES = 1_000_000
_FEWEST_EPOCHS = 4
# Rough seconds of one core for a pair and a bin: for each observation and taper, and once.
_COSTS = {
    "coherency": (0, 2e-8),
    "lags": (0, 2e-8),
    "phases": (2e-9, 3e-8),
    "envelopes": (7e-9, 6e-8),
    "jackknife": (3e-9, 2e-8),
    "spectrum": (0, 1.5e-6),
}
_CROSS_COST, _FFT_COST = 3e-10, 1e-8
_LONG_SECONDS = 120
_UNFACTORISED = (
    "whose spectra could not be factorised: they are fully coherent at some frequency. Use more "
    "observations, or leave out copies."
)
_FILTERED = (
    "in which a filter's stop band takes up most of the spectra, which can feign causality. Use "
    "the signals without their low-pass or band-pass, or downsample them to about twice its cutoff."
)


@dataclass(frozen=True, eq=False)
class Connectivity(Labelled):
    """One metric for pairs of channels.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz. With ``band=`` or ``bands=``, the bins that went into the values.
    values : ndarray, shape (first, second, freqs)
        With ``pairs=`` one axis of pairs replaces the first two. With ``band=`` there is no
        frequency axis, and with ``bands=`` one of bands replaces it. With ``block=`` an axis of
        blocks comes first.
    n_observations : ndarray
        The segments without a gap behind each value: `values`' shape, less the frequency axis.
        None from a `Coherency` that does not state them.
    metric : str
        Its key in `connectivity`.
    signed : bool
        Whether exchanging the signals flips the sign. Positive then means that the first leads;
        for imaginary coherence and wPLI, only if the lag is under half a cycle.
    band : (low, high), or None
        The band, where there is no frequency axis.
    pairs : ndarray, shape (pairs, 2), or None
        The channels of each pair, where there is an axis of pairs.
    times : ndarray, shape (blocks,), or None
        The centres of the blocks, in seconds.
    p, p_corrected : ndarray like `values`, or None
        From ``n_surrogates=``: as they are, and corrected by the maximum over all of `values`.
        NaN where the value is, and for a channel with itself.
    bands : ndarray, shape (bands, 2), or None
        The bands, where there is an axis of them.
    names : list of str, or None
        One for each channel of the source.
    masked : boolean ndarray like `values`, or None
        For DAC: True where its mask made the value NaN, and not a gap or a flat channel.
    """

    freqs: Array
    values: Array
    n_observations: Any
    _: KW_ONLY
    metric: str
    signed: bool = False
    band: tuple[float, float] | None = None
    pairs: Array | None = None
    times: Array | None = None
    p: Array | None = None
    p_corrected: Array | None = None
    bands: Array | None = None
    names: list[str] | None = None
    masked: Array | None = None

    def _axes(self) -> Axes:
        last = "" if self.band else "freq" if self.bands is None else "band"
        return pair_axes(self, "values p p_corrected masked", last, band=band_labels(self.bands))


def pair_axes(result: Any, fields: str, last: str, **labels: Any) -> Axes:
    """The axes of a `Connectivity` or a `Coherency`, whose `fields` end in the axis `last`."""
    leading = ["time"] if result.times is not None else []
    shape = np.shape(result.values)[len(leading) : -1 if last else None]
    if result.pairs is not None:
        labels["pair"] = pair_labels(result)
        leading += ["...", "pair"]
    else:
        leading += ["...", "first", "second"] if len(shape) > 1 else ["..."]
    patterns = {fields: " ".join([*leading, last]), "n_observations": " ".join(leading)}
    labels |= {"first": result.names, "second": result.names}
    return Axes(patterns, time=result.times, freq=result.freqs, **labels)


def pair_labels(result: Any) -> dict[str, Array]:
    """The first and second channel of each of a result's `pairs`, by name if it has `names`."""
    ends = result.pairs[...] if result.names is None else np.take(result.names, result.pairs)
    return {"first": ends[:, 0], "second": ends[:, 1]}


def pair_list(
    pairs: ArrayLike, names: Sequence[str] | None, n_channels: int | None = None
) -> Array:
    """Check ``pairs=``, and return it as indices of shape (pairs, 2)."""
    listed = np.atleast_2d(channel_indices(pairs, names, "pairs"))
    if listed.ndim != 2 or listed.shape[1] != 2 or listed.dtype.kind not in "iu" or not listed.size:
        raise TypeError(
            "pairs must be channel indices or names, as in [(0, 1), (0, 2)] or [('C3', 'EMG')]; "
            f"got {pairs!r}."
        )
    if n_channels is None:
        return listed.astype(np.int64)
    checks.indices("pairs", np.unique(listed), n_channels)
    return listed.astype(np.int64) % n_channels


def channel_indices(channels: ArrayLike, names: Sequence[str] | None, argument: str) -> Array:
    """`channels` as an array, with an index in place of each name. It is empty if it is ragged."""
    try:
        if (given := np.asarray(channels)).dtype.kind not in "UO":
            return given
        given = np.asarray(channels, object)  # which keeps indices among names as they are
        named = dict.fromkeys(each for each in given.flat if isinstance(each, str))
    except ValueError:
        return np.empty(0)
    if named and names is None:
        raise TypeError(
            f"{argument} has the name {next(iter(named))!r}, but the channels have none. "
            "Pass names=, or channel indices."
        )
    found = {name: find_channel(name, names or (), f"In {argument},") for name in named}
    indices = [found[each] if isinstance(each, str) else each for each in given.flat]
    return np.reshape(indices, given.shape)


class PairEstimator:
    """Computes metrics and their surrogate p-values, by block and by group of pairs.

    Without `pairs` it computes the upper triangle of the matrix, and mirrors it.
    """

    def __init__(
        self, source: Observations, metrics: dict[str, Metric], bins: Bins, pairs: Array | None,
        shuffles: list[Shuffle], max_bytes: int, workers: int,
    ) -> None:  # fmt: skip
        self._source, self._metrics, self._bins, self._listed = source, metrics, bins, pairs
        self._shuffles, self._max_bytes, self._workers = shuffles, max_bytes, workers
        self._needs = {metric.needs for metric in metrics.values()}
        self._loaded = bins.indices
        self._shown: Any = slice(None)
        if "spectrum" in self._needs:  # the factorisation needs every bin, whichever are shown
            source.window_samples()
            self._loaded = np.arange(len(source.freqs))
        # Where `bins` lie among the loaded ones: the span of them all, and that of each band.
        places = np.arange(len(bins.indices)) if self._loaded is bins.indices else bins.indices
        self._span = slice(first := int(places[0]), int(places[-1]) + 1)
        self._bands = [slice(int(places[b][0]), int(places[b][-1]) + 1) for b in bins.slices]
        if len(places) < self._span.stop - first:
            self._shown = places - first

        sides = (source.n_channels,) * 2 if pairs is None else (len(pairs),)
        shape = (source.n_blocks, *sides, *bins.shape)
        dtypes = {
            key: complex_dtype(source.dtype) if metric.symmetry == "conjugate" else source.dtype
            for key, metric in metrics.items()
        }
        per_value = sum(dtype.itemsize for dtype in dtypes.values()) * (3 if shuffles else 1)
        require_memory(
            math.prod(shape) * per_value + (source.n_blocks + 2) * math.prod(sides) * 8,
            "Pass band=, freq_range= or pairs=, or use a shorter window.",
        )
        self._pairs = np.column_stack(np.triu_indices(sides[0])) if pairs is None else pairs
        # Where the sums of all pairs would outgrow the budget, the source is read for each group.
        per_pair = len(self._loaded) * bytes_per_cell(self._needs)
        self._groups = spans(len(self._pairs), 2 * max_bytes // per_pair)
        self._warn_if_long()

        self._counts = np.empty((source.n_blocks, *sides), np.int64)
        self._values = {key: np.empty(shape, dtypes[key]) for key in metrics}
        self._masked = {key: np.empty(shape, bool) for key in metrics if metrics[key].unmasked}
        self._p = {key: np.empty(shape, dtypes[key]) for key in metrics if shuffles}
        self._maxima = {key: np.full(len(shuffles), -np.inf) for key in self._p}
        self._lost: list[tuple[str, str, Any]] = []
        """A metric, a reason, and for how many pairs of some part it makes that metric NaN."""

    def run(self, names: list[str] | None, progress: bool | None) -> dict[str, Connectivity]:
        source = self._source
        passes = len(self._groups) * (1 + len(self._shuffles)) * (1 + ("jackknife" in self._needs))
        total = passes * source.n_blocks * source.n_epochs * source.per_epoch
        with Progress(total, "Connectivity", progress) as bar, np.errstate(all="ignore"):
            for group in self._groups:
                channels, pairs = np.unique(self._pairs[group], return_inverse=True)
                budget = self._max_bytes // (2 if self._shuffles else 1)
                for index in range(source.n_blocks):
                    block = BlockReader(
                        source, index, channels, self._loaded, budget, self._workers, bar
                    )
                    self._fill(block, index, pairs, group.start)
        for key, reason in itertools.product(self._metrics, (_FILTERED, _UNFACTORISED)):
            if count := sum(each[2] for each in self._lost if each[:2] == (key, reason)):
                warn(f"{key} is NaN for {count} pairs {reason}")
        return {key: self._result(metric, names) for key, metric in self._metrics.items()}

    def _fill(self, block: BlockReader, index: int, pairs: Array, offset: int) -> None:
        """Compute one block for a group of `pairs`, which starts at `offset` among all of them."""
        parts = spans(len(pairs), _CELLS_PER_TASK // len(self._loaded))
        tallies: dict[tuple[str, int], _Exceedances] = {}

        def put(into: Array, part: slice, values: Array, symmetry: str = "symmetric") -> None:
            self._put(into[index], slice(offset + part.start, offset + part.stop), values, symmetry)

        def observe(totals: CrossTotals, part: slice) -> None:
            s = CrossSpectra(totals, self._span, part)
            put(self._counts, part, s.n)
            filtered = (
                is_too_filtered(s, pairs[part]) if "spectrum" in self._needs else np.zeros(0, bool)
            )
            for key, metric in self._metrics.items():
                values = self._evaluate(metric, metric.formula, s)
                if metric.needs == "spectrum":
                    lost = np.isnan(values).reshape(-1, len(s.n)).all(axis=0)
                    values[..., filtered] = np.nan
                    self._lost.append((key, _FILTERED, filtered.sum()))
                    failed = lost & ~filtered & s.defined.all(axis=0)
                    self._lost.append((key, _UNFACTORISED, failed.sum()))
                put(self._values[key], part, values, metric.symmetry)
                if metric.unmasked:
                    strength = self._evaluate(metric, metric.unmasked, s)
                    put(self._masked[key], part, np.isnan(values) & ~np.isnan(strength))
                if self._shuffles:
                    tested = pairs[part, 0] != pairs[part, 1]
                    tallies[key, part.start] = _Exceedances(_statistic(metric, values), tested)

        def compare(totals: CrossTotals, part: slice) -> None:
            s = CrossSpectra(totals, self._span, part)
            for key, metric in self._metrics.items():
                values = self._evaluate(metric, metric.unmasked or metric.formula, s)
                tallies[key, part.start].add(_statistic(metric, values))

        for shuffle in (None, *self._shuffles):
            totals = CrossTotals(block, shuffle, pairs, self._needs, self._bands)
            run_tasks(partial(compare if shuffle else observe, totals), parts, self._workers)
            del totals  # before the next ones are made
        for (key, start), tally in tallies.items():
            p = tally.p()
            symmetry = "directed" if self._metrics[key].symmetry == "directed" else "symmetric"
            put(self._p[key], slice(start, start + p.shape[-1]), p, symmetry)
            np.maximum(self._maxima[key], tally.maxima, out=self._maxima[key])

    def _evaluate(self, metric: Metric, formula: Callable[..., Array], s: CrossSpectra) -> Array:
        """A formula's values, as ([direction,] [freq or band,] pair)."""
        if metric.needs_band:
            values = self._bins.stacked([formula(s.at(band)) for band in self._bands], -2)
        else:
            values = self._bins.averaged(formula(s)[..., self._shown, :], -2)
        if metric.symmetry == "directed" and self._listed is not None:
            values = values[:1]
        return values.astype(self._values[metric.key].dtype, copy=False)

    def _put(self, into: Array, which: slice, values: Array, symmetry: str) -> None:
        forward = np.ascontiguousarray((values[0] if symmetry == "directed" else values).T)
        if self._listed is not None:
            into[which] = forward
            return
        first, second = self._pairs[which].T
        if symmetry == "directed":
            into[second, first] = values[1].T
        elif symmetry == "antisymmetric":
            into[second, first] = -forward
        else:
            into[second, first] = forward.conj() if symmetry == "conjugate" else forward
        into[first, second] = forward

    def _result(self, metric: Metric, names: list[str] | None) -> Connectivity:
        key, source = metric.key, self._source
        blocks = 0 if source.block_times is None else slice(None)
        values = self._values[key][blocks]
        p = corrected = None
        if self._shuffles:
            p = self._p[key][blocks]
            corrected = surrogate_p(_statistic(metric, values), self._maxima[key]).astype(p.dtype)
            corrected = np.maximum(corrected, p)  # which also carries NaN over
        return Connectivity(
            source.freqs[self._bins.indices],
            values,
            self._counts[blocks],
            metric=key,
            signed=metric.symmetry == "antisymmetric",
            band=self._bins.band,
            bands=self._bins.bands,
            pairs=self._listed,
            names=names,
            times=source.block_times,
            p=p,
            p_corrected=corrected,
            masked=self._masked[key][blocks] if metric.unmasked else None,
        )

    def _warn_if_long(self) -> None:
        source, n_pairs = self._source, len(self._pairs)
        rows = source.n_epochs * source.per_epoch * source.n_tapers
        per_cell = rows * (_CROSS_COST + sum(_COSTS[need][0] for need in self._needs))
        per_cell += sum(_COSTS[metric.needs][1] for metric in self._metrics.values())
        transforms = len(self._groups) * min(source.n_channels, 2 * n_pairs) * rows
        once = per_cell * n_pairs * len(self._loaded) + _FFT_COST * transforms * len(source.freqs)
        seconds = once * source.n_blocks * (1 + len(self._shuffles))
        if seconds > _LONG_SECONDS:
            time = (
                f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
            )
            tested = f" and {len(self._shuffles):,} surrogates" if self._shuffles else ""
            warn(
                f"{', '.join(self._metrics)} for {n_pairs:,} pairs at {len(self._loaded):,} "
                f"frequencies{tested} will take roughly {time} of one core's time. Fewer pairs=, "
                "a shorter window= or a lower sampling rate make it quicker."
            )


# Surrogates. The observed value counts as one of them, so p is never 0.


def surrogates(source: Observations, n_surrogates: int, rng: Seed) -> list[Shuffle]:
    """Draw surrogates that keep each signal's own structure, overlap of windows included."""
    count, generator = checks.integer("n_surrogates", n_surrogates, least=0), checks.generator(rng)
    if count > _MOST_SURROGATES:
        raise ValueError(f"n_surrogates must be at most {_MOST_SURROGATES:,}, got {count:,}.")
    if not count:
        return []
    if source.n_epochs > 1:
        if source.n_epochs < _FEWEST_EPOCHS:
            warn(f"{source.n_epochs} epochs have too few orders for a p-value under 0.05.")
        return [Shuffle(order=generator.permutation(source.n_epochs)) for _ in range(count)]

    window, length = source.shift_range
    if length < 2 * window:
        raise ValueError("n_surrogates needs data at least two windows long to shift it.")
    if length <= count:
        warn(
            f"The source has only {length - 1} distinct shifts, so that many surrogates are "
            "used. Longer data has more, and samples have more than a Fourier."
        )
    shifts = np.rint(even_shifts(generator, (min(count + 1, length),))[1:] * length)
    if length <= count + 1:
        shifts = np.arange(1, length)
    return [Shuffle(shift=int(shift) % length or 1) for shift in shifts]


def _statistic(metric: Metric, values: Array) -> Array:
    """The test statistic for surrogates: the values, or their magnitude if they have a sign."""
    return np.abs(values) if metric.two_sided or metric.symmetry == "antisymmetric" else values


class _Exceedances:
    """Counts how often surrogates reach the `observed` (..., pair) statistic of `tested` pairs."""

    def __init__(self, observed: Array, tested: Array) -> None:
        self._bar = np.where(tested, tie_level(observed), np.nan)
        self._tested = ~np.isnan(self._bar)
        self._reached = np.ones(observed.shape, np.int32)
        self._defined = np.ones(observed.shape, np.int32)
        self.maxima: list[float] = []

    def add(self, surrogate: Array) -> None:
        defined = self._tested & ~np.isnan(surrogate)
        self._reached += surrogate >= self._bar
        self._defined += defined
        self.maxima.append(float(surrogate.max(where=defined, initial=-np.inf)))

    def p(self) -> Array:
        return np.where(self._tested, self._reached / self._defined, np.nan)
