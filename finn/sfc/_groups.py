"""Coupling between two sets of channels, through the mixtures of each that are coupled most."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import product
from math import inf
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.memory import budget, require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import one_blas_thread, run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Band, Precision
from finn.sfc._bins import Bins, band_labels
from finn.sfc._coherency import Coherency
from finn.sfc._fourier import observations_of
from finn.sfc._metrics import Metric, chosen_metrics, metric
from finn.sfc._observations import BlockReader
from finn.sfc._pairs import channel_indices

Mixtures: TypeAlias = tuple[Array, Array, Array]
"""A value for each bin, and the unit weights a and b, as (bin, channel), that give it."""

_NEGLIGIBLE_POWER = 1e-10
_ANGLES = 16
_REFINEMENTS = 5
_LEVEL = 1e-6  # a slope this small leaves an error of about its square
_VALUES_PER_TASK = 2**16


# Each formula takes D, as (bin, first, second): the coherency between the sets, once each has been
# mixed into channels of unit power that share nothing at zero lag.


@metric("canonical coherence", "CaCoh", "Vidaurre et al. 2019", (0, 1), zero_lag=True)
def cacoh(d: Array) -> Mixtures:
    """max |aᵀ·D·b| over real unit vectors a and b"""
    coherence, a, b = _search_phase(d)
    return np.minimum(coherence, 1), a, b


@metric("maximised imaginary coherence", "MIC", "Ewald et al. 2012", (0, 1))
def mic(d: Array) -> Mixtures:
    """max aᵀ·Im D·b, the largest singular value of Im D"""
    a, b = _strongest_mixtures(d.imag, squarings=15)
    return np.minimum(np.abs(_between(a, d.imag, b)), 1), a, b


@metric("multivariate interaction measure", "MIM", "Ewald et al. 2012", (0, inf))
def mim(d: Array) -> Mixtures:
    """Σ (Im D)², the sum of its squared singular values, of which MIC² is the largest"""
    return np.sum(d.imag**2, axis=(1, 2)), *mic.formula(d)[1:]


GROUP_METRICS: Mapping[str, Metric] = MappingProxyType({m.key: m for m in (cacoh, mic, mim)})
"""The definition behind each key of ``group_connectivity(metrics=)``, as in `METRICS`."""


@dataclass(frozen=True, eq=False)
class GroupConnectivity(Labelled):
    """One metric between two sets of channels.

    Attributes
    ----------
    freqs : ndarray, shape (freqs,)
        In Hz. With ``band=`` or ``bands=``, the bins that went into the values.
    values : ndarray, shape (freqs,)
        With ``band=`` there is no frequency axis, and with ``bands=`` one of bands replaces it.
        With ``block=`` an axis of blocks comes first, here and in the other arrays.
    n_observations : ndarray, shape ()
        The segments in which no channel of either set has a gap.
    first_pattern, second_pattern : ndarray, shape (channels of the set, freqs)
        How strongly the coupled source shows in each channel; `patterns` gives both. Each column
        has length 1, and its largest entry is positive. Those of ``mim`` are those of ``mic``.
    metric : str
        Its key in `group_connectivity`.
    first, second : ndarray
        The indices of each set's channels, in the order of its pattern.
    band, bands, names, times
        As in `Connectivity`.
    """

    freqs: Array
    values: Array
    n_observations: Array
    _: KW_ONLY
    first_pattern: Array
    second_pattern: Array
    metric: str
    first: Array
    second: Array
    band: tuple[float, float] | None = None
    bands: Array | None = None
    names: list[str] | None = None
    times: Array | None = None

    @property
    def patterns(self) -> tuple[Array, Array]:
        """The spatial patterns of the first set and of the second."""
        return self.first_pattern, self.second_pattern

    def _axes(self) -> Axes:
        time = "" if self.times is None else "time"
        last = "" if self.band else "freq" if self.bands is None else "band"
        fields = {"values": f"{time} {last}", "n_observations": time}
        fields |= {f"{side}_pattern": f"{time} {side} freq" for side in ("first", "second")}
        first, second = (
            channels if self.names is None else np.take(self.names, channels)
            for channels in (self.first, self.second)
        )
        bands = band_labels(self.bands)
        return Axes(
            fields, time=self.times, freq=self.freqs, band=bands, first=first, second=second
        )


def group_connectivity(
    source: ArrayLike,
    fs: float | None = None,
    *,
    first: ArrayLike,
    second: ArrayLike,
    metrics: Sequence[str],
    band: Band | None = None,
    bands: Sequence[Band] | None = None,
    freq_range: Band | None = None,
    rank: int | Sequence[int | None] | None = None,
    names: Sequence[str] | None = None,
    block: float | None = None,
    window: float | None = None,
    step: float | None = None,
    taper: Any = "hann",
    time_bandwidth: float | None = None,
    max_memory: float | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> dict[str, GroupConnectivity]:
    """Measure the coupling between two sets of channels, and find where in them it lies.

    The mixtures are fitted to the data, so even independent sets give values well above 0, and
    more so with more channels and fewer observations. Compare only values that are equal in both.

    Parameters
    ----------
    source : array-like or Fourier
        As in `connectivity`. An observation with a gap in any channel of either set is dropped,
        but a channel that has a gap in every one is left out instead.
    first, second
        The channels of each set, as indices or `names`. No channel can be in both.
    metrics
        Any of the keys of `GROUP_METRICS`. None of the three has a sign or tells a direction.

        - ``"cacoh"``: canonical coherence, the largest magnitude of coherency between a mixture
          of each set, from 0 to 1 (Vidaurre et al. 2019). Volume conduction raises it.
        - ``"mic"``: the largest imaginary coherence of such mixtures, from 0 to 1 (Ewald et al.
          2012).
        - ``"mim"``: the sum of the squared imaginary coherences of all independent mixtures, from
          0 to the rank of the smaller set (Ewald et al. 2012).
    rank
        Keep only this many principal components of each set in each bin; one number, or one for
        each set. That lowers the bias, but needs a set's channels to share one unit. By default all
        are kept that hold more than rounding error, so flat channels, copies, an average reference
        and removed ICA components need no care.
    fs, band, bands, freq_range, names, block, window, step, taper, time_bandwidth
        As in `connectivity`.
    max_memory, precision, workers, progress
        As in `connectivity`.

    Returns
    -------
    dict of GroupConnectivity
        One for each metric. Values are NaN where a set is flat, and, with a warning, where so few
        observations are left that any data would fit perfectly.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.sfc import group_connectivity
    >>> rng = np.random.default_rng(0)
    >>> x = rng.standard_normal(20_001)
    >>> data = np.array([x[1:], -2 * x[1:], x[:-1], x[:-1]]) + rng.standard_normal((4, 20_000))
    >>> found = group_connectivity(data, 100, first=[0, 1], second=[2, 3], metrics=["mic"])["mic"]
    >>> print(found.values[25].round(1), found.patterns[0][:, 25].round(1))
    0.7 [-0.4  0.9]
    """
    chosen = chosen_metrics(metrics, GROUP_METRICS)
    if isinstance(source, Coherency):
        raise TypeError("A Coherency has lost the channels' powers. Pass the samples or a Fourier.")
    segments = {"window": window, "step": step, "taper": taper, "time_bandwidth": time_bandwidth}
    rows, labels = observations_of(source, fs, names, block, precision, **segments)
    rows.require(1 if rows.n_tapers > 1 else 2)
    bins = Bins.chosen(rows.freqs, rows.fs, band=band, bands=bands, freq_range=freq_range)
    sets = _checked_sets(first, second, labels, rows.n_channels)
    ranks = _checked_ranks(rank, sets)
    channels, order = np.unique(np.concatenate(sets), return_inverse=True)
    in_order = (np.diff(order) == 1).all()
    split, n_bins, max_bytes = len(sets[0]), len(bins.indices), budget(max_memory)
    require_memory(
        rows.n_blocks * len(chosen) * len(channels) * n_bins * rows.dtype.itemsize,
        "Pass band= or freq_range=, or use a shorter window.",
    )
    values = np.empty((len(chosen), rows.n_blocks, n_bins), rows.dtype)
    patterns = np.empty((len(chosen), rows.n_blocks, len(channels), n_bins), rows.dtype)
    counts, saturated = np.empty(rows.n_blocks, np.int64), np.zeros((rows.n_blocks, n_bins), bool)

    def fill(some: slice, group: slice) -> None:
        """Compute some blocks at a group of bins, together, with a row for each block and bin."""
        summed = [
            _cross_spectral_matrix(
                BlockReader(rows, index, channels, bins.indices[group], max_bytes, n_workers, bar)
            )
            for index in range(some.start, some.stop)
        ]
        crosses, noises, counts[some] = zip(*summed, strict=True)
        cross = crosses[0] if len(crosses) == 1 else np.concatenate(crosses)
        row_blocks, row_bins = np.mgrid[some, group].reshape(2, -1)
        noise = np.repeat(noises, len(crosses[0]), axis=0)[:, order]

        def solve(task: slice) -> None:
            index, place = row_blocks[task], row_bins[task]
            matrix = cross[task] if in_order else cross[task][:, order[:, None], order]
            own = matrix[:, :split, :split].real.copy(), matrix[:, split:, split:].real.copy()
            one, two = map(_whitening, own, np.hsplit(noise[task], [split]), ranks)
            d = one.swapaxes(1, 2) @ matrix[:, :split, split:] @ two
            kept = np.array([each.any(axis=1).sum(axis=1) for each in (one, two)])
            # An observation gives two real numbers. With no more of them than weights, all fits.
            full = kept.all(axis=0) & (kept.sum(axis=0) >= 2 * counts[index] * rows.n_tapers)
            saturated[index, place], defined = full, kept.all(axis=0) & ~full
            for k, each in enumerate(chosen.values()):
                found, a, b = each.formula(d)
                both = np.concatenate([_pattern(own[0], one, a), _pattern(own[1], two, b)])
                values[k, index, place] = np.where(defined, found, np.nan)
                patterns[k, index, :, place] = np.where(defined, both, np.nan).T

        run_tasks(solve, spans(len(cross), rows_per_task), n_workers)

    # Where the matrices of all bins would outgrow the budget, the source is read for each group.
    groups, n_workers = spans(n_bins, max_bytes // (16 * len(channels) ** 2)), worker_count(workers)
    rows_per_task = _VALUES_PER_TASK // len(order) ** 2
    total = len(groups) * rows.n_blocks * rows.n_epochs * rows.per_epoch
    with (
        Progress(total, "Connectivity", progress) as bar,
        one_blas_thread(),
        np.errstate(all="ignore"),
    ):
        for some, group in product(spans(rows.n_blocks, rows_per_task // n_bins), groups):
            fill(some, group)
    if saturated.any():
        warn(
            f"{counts[saturated.any(axis=1)].min()} observations are too few for sets of {split} "
            f"and {len(sets[1])} channels: any data would fit perfectly, so those values are NaN. "
            "Use several times as many observations as channels, or pass a smaller rank=."
        )
    blocks = 0 if block is None else slice(None)
    return {
        key: GroupConnectivity(
            rows.freqs[bins.indices],
            np.asarray(bins.averaged(values[k, blocks], -1)),
            np.asarray(counts[blocks]),
            first_pattern=patterns[k, blocks, :split],
            second_pattern=patterns[k, blocks, split:],
            metric=key,
            first=sets[0],
            second=sets[1],
            band=bins.band,
            bands=bins.bands,
            names=labels,
            times=rows.block_times,
        )
        for k, key in enumerate(chosen)
    }


def _cross_spectral_matrix(
    block: BlockReader, dead: Array | None = None
) -> tuple[Array, Array, int]:
    """Σ X·conj(Y) as (bin, channel, channel), each channel's rounding noise, and the count."""
    size = len(block.channels)
    cross, noise, count = np.zeros((len(block.bins), size, size), complex), np.zeros(size), 0

    def add(parts: Array, whole: Array, bins: slice) -> None:
        kept = parts[bins] if whole.all() else parts[bins] * whole
        flat = kept.reshape(len(kept), 2 * size, -1)  # real and imaginary rows alternate
        products = flat @ flat.swapaxes(1, 2)
        cross.real[bins] += products[:, ::2, ::2] + products[:, 1::2, 1::2]
        cross.imag[bins] += products[:, 1::2, ::2] - products[:, ::2, 1::2]

    alive = np.zeros(size, bool)
    for chunk, _ in block.both_sides(None):
        alive |= chunk.whole.any(axis=1)
        whole = np.all(chunk.whole if dead is None else chunk.whole[~dead], axis=0)
        noise, count = noise + chunk.noise @ whole, count + int(whole.sum())
        tasks = spans(len(cross), _VALUES_PER_TASK // size**2)
        run_tasks(partial(add, chunk.parts, np.asarray(whole)), tasks, block.workers)
    if dead is None and alive.any() and not alive.all():  # one that is all gaps must not drop all
        return _cross_spectral_matrix(block, ~alive)
    return cross, noise, count


def _whitening(own: Array, noise: Array, rank: int | None) -> Array:
    """T, as (bin, channel, component), with Tᵀ·own·T = 1. Components that are left out are 0."""
    power = np.einsum("fcc->fc", own)
    # Unless a rank asks for the strongest components, no channel's unit may matter.
    scale = np.where(power > 0, power.max(axis=1, keepdims=True) if rank else power, np.inf) ** -0.5
    scaled = own * scale[:, :, None] * scale[:, None]
    if not rank:
        with suppress(np.linalg.LinAlgError):  # a quicker way, for sets far from losing a component
            inverse = np.linalg.inv(np.linalg.cholesky(scaled)).swapaxes(1, 2)
            floor = _NEGLIGIBLE_POWER * own.shape[1] + np.sum(scale**2 * noise, axis=1)
            if (np.sum(inverse**2, axis=(1, 2)) * floor < 1).all():
                return inverse * scale[:, :, None]
    strengths, components = np.linalg.eigh(scaled)
    components *= scale[:, :, None]
    kept = (
        strengths > _NEGLIGIBLE_POWER * strengths[:, -1:] + (noise[:, None] @ components**2)[:, 0]
    )
    whitening = components * np.where(kept, strengths, np.inf)[:, None] ** -0.5
    return whitening[..., -rank:] if rank else whitening


def _pattern(own: Array, whitening: Array, weights: Array) -> Array:
    """The spatial pattern of a mixture, as (channel, bin): its covariance with each channel."""
    pattern = (own @ (whitening @ weights[..., None]))[..., 0].T
    pattern /= pattern[np.abs(pattern).argmax(axis=0), np.arange(len(own))]
    return pattern / np.linalg.norm(pattern, axis=0)


def _between(a: Array, matrices: Array, b: Array) -> Array:
    return (a[..., None, :] @ matrices @ b[..., None])[..., 0, 0]


def _strongest_mixtures(matrices: Array, squarings: int) -> tuple[Array, Array]:
    """The first singular vectors, by repeated squaring: on small matrices an SVD is far slower."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return _strongest_mixtures(matrices.swapaxes(-1, -2), squarings)[::-1]
    matrices = np.ascontiguousarray(matrices)
    power = matrices @ np.ascontiguousarray(matrices.swapaxes(-1, -2))
    for done in range(squarings):
        if done % 3 == 0:  # before it could underflow
            power *= _reciprocal(np.einsum("...ii", power))[..., None, None]
        power = power @ power
    largest = np.einsum("...ii->...i", power).argmax(axis=-1)
    a = _unit(np.take_along_axis(power, largest[..., None, None], axis=-2))
    return a[..., 0, :], _unit(a @ matrices)[..., 0, :]


def _unit(vectors: Array) -> Array:
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors, dtype=float))
    return (vectors * _reciprocal(length)[..., None]).astype(vectors.dtype, copy=False)


def _reciprocal(values: Array) -> Array:
    """1 / values, but 0 for 0: sets without any lag have a matrix of zeros."""
    return 1 / np.where(values > 0, values, np.inf)


def _search_phase(d: Array) -> Mixtures:
    """The phase φ at which Re(D·exp(-iφ)) has its largest singular value, and the mixtures there.

    That value can have several peaks, so each one that a grid leaves in the running is refined.
    """

    def at(parts: Array, angles: Array, squarings: int) -> Mixtures:
        """aᵀ·D·b, turned back by the angle: its real part is the value, the other its slope."""
        turn = np.stack([np.cos(angles), np.sin(angles)], axis=-1).astype(parts.dtype)
        turned = (turn @ parts.reshape(len(parts), 2, -1)).reshape(len(parts), -1, *d.shape[1:])
        a, b = _strongest_mixtures(turned, squarings)
        real, imag = np.einsum("fpkj,fkj->pfk", a[:, None] @ parts, b)
        return (real + 1j * imag) * np.exp(-1j * angles), a, b

    spacing, parts = np.pi / _ANGLES, np.stack([d.real, d.imag], axis=1)
    grid, *_ = at(parts.astype(np.float32), spacing * np.arange(_ANGLES), squarings=9)
    following = np.roll(grid, -1, axis=1)
    reach = np.maximum(grid.real, following.real) / np.cos(spacing / 2)
    peaks = (grid.imag > 0) & (following.imag <= 0) & (reach >= abs(grid).max(axis=1)[:, None])
    peaks[np.arange(len(d)), abs(grid).argmax(axis=1)] |= ~peaks.any(axis=1)
    bins, steps = np.nonzero(peaks)
    candidates = parts[bins]
    low, high = spacing * steps, spacing * (steps + 1)
    rising, falling = grid.imag[peaks], following.imag[peaks]
    for _ in range(_REFINEMENTS):  # to where the slope is 0, by false position
        angle = low + (high - low) * np.clip(rising * _reciprocal(rising - falling), 0, 1)
        found, a, b = (each[:, 0] for each in at(candidates, angle[:, None], squarings=12))
        if abs(found.imag).max() < _LEVEL:
            break
        up = found.imag > 0
        low, rising = np.where(up, (angle, found.imag), (low, rising))
        high, falling = np.where(up, (high, falling), (angle, found.imag))
    ranked = np.lexsort((-abs(found), bins))
    best = ranked[np.searchsorted(bins[ranked], np.arange(len(d)))]
    return abs(found[best]), a[best], b[best]


def _checked_sets(
    first: ArrayLike, second: ArrayLike, names: list[str] | None, n_channels: int
) -> list[Array]:
    sets = []
    for argument, given in (("first", first), ("second", second)):
        listed = np.atleast_1d(channel_indices(given, names, argument))
        if listed.ndim != 1 or not listed.size or listed.dtype.kind not in "iu":
            raise TypeError(
                f"{argument} must be a list of channel indices or names, got {given!r}."
            )
        checks.indices(argument, np.unique(listed), n_channels)
        sets.append(listed.astype(np.int64) % n_channels)
    channels, uses = np.unique(np.concatenate(sets), return_counts=True)
    if (uses > 1).any():
        twice = listing(names[index] if names else index for index in channels[uses > 1])
        raise ValueError(
            f"first and second must hold each channel at most once, but {twice} came twice. "
            "A channel in both sets would be coupled with itself."
        )
    return sets


def _checked_ranks(rank: Any, sets: list[Array]) -> list[int | None]:
    """Each set's rank, or None where it keeps all of its channels."""
    given = list(rank) if np.iterable(rank) else [rank, rank]
    if len(given) != 2:
        raise ValueError(f"rank must be one number, or one for each of the two sets; got {rank!r}.")
    ranks = [None if each is None else checks.integer("rank", each) for each in given]
    return [k if k and k < len(each) else None for k, each in zip(ranks, sets, strict=True)]
