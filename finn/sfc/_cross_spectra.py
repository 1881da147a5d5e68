"""The cross-spectra of pairs, summed over observations: the named sums that metrics are made of."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core.threads import run_tasks, spans
from finn.core.types import Array
from finn.sfc._observations import BlockReader, Coefficients, Shuffle

Needs: TypeAlias = Literal["coherency", "lags", "phases", "envelopes", "jackknife", "spectrum"]

_CROSS = "real", "imag", "abs_imag"
_POWERS = "power_x", "power_y"
_PHASES = "unit_real", "unit_imag", "sign_imag", "imag_squared", "n_phases"
_ENVELOPES = "log_own", "log_other", "log_own_squared", "log_other_squared", "log_product"
_JACKKNIFE = "slope_change", "slope_change_squared"
_PRODUCTS_PER_TASK = 2**22
_VALUES_PER_TASK = 2**19


class CrossSpectra:
    """Sums over the observations, as (freq, pair), at some bins and for some pairs.

    S is X·conj(Y), summed over the tapers. The functions named here are in `_kernels`.
    """

    n: Array  # (pair,): the observations in which neither signal has a gap
    power_x: Array  # Σ |X|²
    power_y: Array  # Σ |Y|²
    noise: Array  # (2, pair): the power that rounding can have left in a bin of X, and of Y

    # From add_cross
    real: Array  # Σ Re S
    imag: Array  # Σ Im S
    abs_imag: Array  # Σ |Im S|

    # From add_phases, for a metric that needs "phases"
    unit_real: Array  # Σ Re S / |S|
    unit_imag: Array  # Σ Im S / |S|
    sign_imag: Array  # Σ sign Im S
    imag_squared: Array  # Σ (Im S)²
    n_phases: Array  # the observations in which S is not 0

    # From add_envelopes, for "envelopes". The logs have a first axis: X, then Y, as "own".
    n_lagged: Array  # the observations in which Im S is not 0
    log_own: Array  # Σ a, the log power of one signal
    log_other: Array  # Σ b, the log power of the other's part that is orthogonal to it
    log_own_squared: Array  # Σ a²
    log_other_squared: Array  # Σ b²
    log_product: Array  # Σ a·b

    # From add_jackknife, for "jackknife"; (pair,)
    slope_change: Array  # Σ d, the change in the band's phase slope when one observation goes
    slope_change_squared: Array  # Σ d²

    def __init__(self, totals: "CrossTotals", bins: slice, pairs: slice) -> None:
        self._totals, self._pairs, self.bins = totals, pairs, bins
        self.source = totals.block.source
        self.n, self.noise = totals.n[pairs], totals.noise[:, pairs]
        for name, total in totals.sums.items():
            setattr(self, name, total[..., bins, pairs])
        for name, total in totals.jackknives.get((bins.start, bins.stop), {}).items():
            setattr(self, name, total[pairs])

    def at(self, bins: slice) -> "CrossSpectra":
        """The same pairs at other bins."""
        return self if bins == self.bins else CrossSpectra(self._totals, bins, self._pairs)

    @cached_property
    def defined(self) -> Array:
        """False for a flat channel, and with nothing to average."""
        return (self.power_x * self.power_y > 0) & (self.n * self.source.n_tapers > 1)

    @cached_property
    def coherency(self) -> Array:
        """C = Σ S / sqrt(Σ|X|² · Σ|Y|²)"""
        scale = np.sqrt(self.power_x * self.power_y)
        scale[~self.defined] = np.nan
        values = np.empty(scale.shape, complex)
        np.divide(self.real, scale, out=values.real)
        np.divide(self.imag, scale, out=values.imag)
        values.imag[self.lagless] = 0
        return values

    @cached_property
    def mean_phasor(self) -> Array:
        """U = mean(S / |S|)"""
        n = self.n_phases
        return self.where_defined(self.unit_real / n + 1j * (self.unit_imag / n), n)

    @cached_property
    def lagless(self) -> Array:
        """Where Im S is nothing but rounding error, as between copies of one signal."""
        from finn.sfc._kernels import within_rounding

        return self.defined & within_rounding(self.abs_imag, self.power_x, self.power_y, self.noise)

    def where_defined(self, values: Array, counts: Array, least: int = 2) -> Array:
        """Keep a metric that compares observations with each other only where there are enough."""
        values[~(self.defined & (counts >= least))] = np.nan
        return values

    def lag_index(self, values: Array, counts: Array | None = None) -> Array:
        """As `where_defined`, and 0 instead of a ratio of rounding errors. Both work in place."""
        values[self.lagless] = 0
        return self.where_defined(values, self.n if counts is None else counts)


def bytes_per_cell(needs: Collection[Needs]) -> int:
    """What `CrossTotals` holds for one pair and bin."""
    return 8 * (5 + 5 * ("phases" in needs) + 11 * ("envelopes" in needs))


class CrossTotals:
    """Adds up the sums of `CrossSpectra` over one block, for `pairs` of the block's channels."""

    def __init__(
        self,
        block: BlockReader,
        shuffle: Shuffle | None,
        pairs: Array,
        needs: Collection[Needs],
        bands: list[slice],
    ) -> None:
        from finn.sfc import _kernels

        self.block, self._pairs = block, pairs
        shape = (len(block.bins), len(pairs))
        self.n, self.noise = np.zeros(len(pairs), np.int64), np.zeros((2, len(pairs)))
        self._channel_power = np.zeros((2, len(block.bins), len(block.channels)))
        cross, self._powers = _zeros(_CROSS, shape), _zeros(_POWERS, shape)
        phases = _zeros(_PHASES, shape) if "phases" in needs else {}
        envelopes = {}
        if "envelopes" in needs:
            envelopes = _zeros(_ENVELOPES, (2, *shape)) | {"n_lagged": np.zeros(shape)}
        self.sums = cross | self._powers | phases | envelopes

        one_taper = block.source.n_tapers == 1
        add_cross = _kernels.add_cross_of_one_taper if one_taper else _kernels.add_cross
        for x, y in block.both_sides(shuffle):
            self._add_power(x, y)
            self._run(add_cross, x, y, **cross)
            if phases:
                self._run(_kernels.add_phases, x, y, **phases)
            if envelopes:
                logs = np.log(x.observed_power), np.log(y.observed_power)
                self._run(_kernels.add_envelopes, x, y, logs=logs, **envelopes)
        _kernels.add_channel_power(self._channel_power, pairs, **self._powers)

        self.jackknives: dict[tuple[int, int], dict[str, Array]] = {}
        if "jackknife" in needs:  # leaving one out needs the totals, so it takes a second pass
            self.jackknives = {(b.start, b.stop): _zeros(_JACKKNIFE, shape[1:]) for b in bands}
            totals = {name: self.sums[name] for name in ("real", "imag", *_POWERS)}
            for x, y in block.both_sides(shuffle):
                each = {"powers": (x.observed_power, y.observed_power), "whole": (x.whole, y.whole)}
                for band, sums in self.jackknives.items():
                    self._run(_kernels.add_jackknife, x, y, slice(*band), **totals, **each, **sums)

    def _add_power(self, x: Coefficients, y: Coefficients) -> None:
        """Add each channel's power, in the observations that its partner has too."""
        first, second = self._pairs.T
        if x.whole.all() and y.whole.all():  # then it is the same in all of its pairs

            def add(bins: slice) -> None:
                power = x.power(bins)
                self._channel_power[:, bins] += power, power if x is y else y.power(bins)

            rows = spans(len(x.parts), _VALUES_PER_TASK // x.parts[0].size)
            run_tasks(add, rows, self.block.workers)
            self.n += x.whole.shape[1]
            self.noise += x.noise.sum(axis=1)[first], y.noise.sum(axis=1)[second]
            return
        self.n += (x.whole @ y.whole.T)[first, second].astype(np.int64)
        sides = (x, y, (first, second)), (y, x, (second, first))
        for (own, other, index), noise, name in zip(sides, self.noise, _POWERS, strict=True):
            noise += (own.noise @ other.whole.T)[index]
            for total, power in zip(self._powers[name], own.observed_power, strict=True):
                total += (power @ other.whole.T)[index]

    def _run(
        self,
        kernel: Callable[..., None],
        x: Coefficients,
        y: Coefficients,
        band: slice | None = None,
        /,
        **arrays: Any,
    ) -> None:
        n_bins, _, _, n_tapers, size = x.parts.shape
        cells = _PRODUCTS_PER_TASK // (n_tapers * size)
        tiles = [
            (bins.start, bins.stop, pairs.start, pairs.stop)
            for bins in ([band] if band else spans(n_bins, cells // len(self._pairs)))
            for pairs in spans(len(self._pairs), cells // (bins.stop - bins.start))
        ]
        run_tasks(
            lambda tile: kernel(x.parts, y.parts, self._pairs, tile, **arrays),
            tiles,
            self.block.workers,
        )


def _zeros(names: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, Array]:
    return dict(zip(names, np.zeros((len(names), *shape)), strict=True))
