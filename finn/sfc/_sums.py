"""Summing cross-spectra over the observations of one block, a chunk at a time."""

from collections.abc import Callable, Collection
from typing import Any, Literal, TypeAlias

import numpy as np

from finn.core.threads import run_tasks, spans
from finn.core.types import Array
from finn.sfc._observations import Coefficients

Extra: TypeAlias = Literal["phases", "envelopes", "jackknife"]
Visitor: TypeAlias = Callable[[Coefficients, Coefficients], None]

_PRODUCTS_PER_TASK = 2**22
_VALUES_PER_TASK = 2**19
_QUANTITIES = {"phases": 5, "envelopes": 11, "jackknife": 0}


def bytes_per_cell(extras: Collection[Extra]) -> int:
    """What `Sums` holds for one pair and bin."""
    return 8 * (5 + sum(_QUANTITIES[extra] for extra in extras))


class Sums:
    """Totals for `pairs` of a chunk's channels, as (quantity, freq, pair).

    `visit` shows each chunk of the block to a visitor, as the first and as the second signals.
    `band` is the part of the frequency axis that the jackknife covers.
    """

    def __init__(
        self,
        visit: Callable[[Visitor], None],
        pairs: Array,
        n_freqs: int,
        band: slice,
        extras: Collection[Extra],
        workers: int,
    ) -> None:
        self.pairs, self.band = pairs, band
        self._extras, self._workers = extras, workers
        shape = (n_freqs, len(pairs))
        self.cross = np.zeros((3, *shape))
        self.power = np.zeros((2, *shape))
        self.phases, self.envelopes = (
            np.zeros((_QUANTITIES[name] if name in extras else 0, *shape))
            for name in ("phases", "envelopes")
        )
        self.noise = np.zeros((2, len(pairs)))
        self.counts = np.zeros(len(pairs), np.int64)
        self.jackknife = np.zeros((2, len(pairs)))
        self._shared_power = np.zeros((2, n_freqs, pairs.max() + 1))

        visit(self._add)
        run_tasks(self._spread_power, spans(n_freqs, _VALUES_PER_TASK // 8 // len(pairs)), workers)
        if "jackknife" in extras:  # leaving one out needs the totals, so it takes a second pass
            visit(self._add_jackknife)

    def _add(self, first: Coefficients, second: Coefficients) -> None:
        from finn.sfc import _kernels

        self._add_power(first, second)
        add_cross = (
            _kernels.add_cross if first.parts.shape[3] > 1 else _kernels.add_cross_of_one_taper
        )
        self._run(add_cross, first, second, self.cross)
        if "phases" in self._extras:
            self._run(_kernels.add_phases, first, second, self.phases)
        if "envelopes" in self._extras:
            with np.errstate(divide="ignore"):
                logs = np.log(first.observed_power), np.log(second.observed_power)
            self._run(_kernels.add_envelopes, first, second, self.envelopes, logs)

    def _add_power(self, first: Coefficients, second: Coefficients) -> None:
        """A channel's power counts only in the observations that its partner has too."""
        x, y = self.pairs.T
        if first.whole.all() and second.whole.all():
            self.counts += first.whole.shape[1]

            def add(freqs: slice) -> None:
                power = first.power(freqs)
                self._shared_power[:, freqs] += (
                    power,
                    power if first is second else second.power(freqs),
                )

            per_freq = first.parts[0].size
            run_tasks(add, spans(len(first.parts), _VALUES_PER_TASK // per_freq), self._workers)
            self.noise += first.noise.sum(axis=1)[x], second.noise.sum(axis=1)[y]
            return
        self.counts += (first.whole @ second.whole.T)[x, y].astype(np.int64)
        for side, (own, other) in enumerate([(first, second), (second, first)]):
            mine, theirs = self.pairs[:, side], self.pairs[:, 1 - side]
            self.noise[side] += (own.noise @ other.whole.T)[mine, theirs]
            for freq, power in enumerate(own.observed_power):
                self.power[side, freq] += (power @ other.whole.T)[mine, theirs]

    def _spread_power(self, freqs: slice) -> None:
        for side, channels in enumerate(self.pairs.T):
            self.power[side, freqs] += self._shared_power[side, freqs].take(channels, axis=1)

    def _add_jackknife(self, first: Coefficients, second: Coefficients) -> None:
        from finn.sfc._kernels import add_jackknife

        powers, wholes = (first.observed_power, second.observed_power), (first.whole, second.whole)
        rest = self.jackknife, (self.cross, self.power), powers, wholes
        self._run(add_jackknife, first, second, *rest, freqs=self.band)

    def _run(
        self,
        kernel: Callable[..., None],
        first: Coefficients,
        second: Coefficients,
        *rest: Any,
        freqs: slice | None = None,
    ) -> None:
        n_freqs, _, _, n_tapers, size = first.parts.shape
        cells = _PRODUCTS_PER_TASK // (n_tapers * size)
        tiles = [
            (rows.start, rows.stop, pairs.start, pairs.stop)
            for rows in ([freqs] if freqs else spans(n_freqs, cells // len(self.pairs)))
            for pairs in spans(len(self.pairs), cells // (rows.stop - rows.start))
        ]
        run_tasks(
            lambda tile: kernel(first.parts, second.parts, self.pairs, tile, *rest),
            tiles,
            self._workers,
        )
