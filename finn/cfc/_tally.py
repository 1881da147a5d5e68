"""A map's sums, added up over the blocks of a recording."""

from collections.abc import Callable

import numpy as np

from finn.cfc._grid import Filtered, Grid
from finn.cfc._metrics import LEAST_CYCLES, Metric, has_enough
from finn.cfc._sums import Pairings
from finn.core.errors import listing, warn
from finn.core.memory import DEFAULT_MAX_MEMORY
from finn.core.threads import run_tasks, spans
from finn.core.types import Array

_PAIRINGS_PER_TASK = 4


class Tally:
    """One map for each of `n_pairings` ways to pair the phases with the envelopes."""

    def __init__(self, grid: Grid, metric: Metric, n_pairings: int, workers: int) -> None:
        self._grid, self._metric, self._workers = grid, metric, workers
        self._n_pairings = n_pairings
        self._groups = grid.row_groups()
        self._tasks = spans(n_pairings, _PAIRINGS_PER_TASK)
        self._paired: dict[tuple[int, int], Array] = {}  # by task and group of rows
        self._fixed: dict[int, Array] = {}
        self.n_samples = np.zeros(grid.shape[0], np.int64)

    def add(
        self, block: Filtered, pair: Callable[[Array], Pairings] = Pairings.as_recorded
    ) -> None:
        """`pair` is given the number of kept samples in each trial."""
        # The threads go to the pairings if there are many, and otherwise to the groups of rows.
        workers = self._workers if len(self._tasks) == 1 else 1
        groups = range(len(self._groups))
        run_tasks(lambda group: self._add_group(group, block, pair), groups, workers)

    def values(self) -> Array:
        """(pairings, phase, amplitude), with NaN in the cells that cannot be measured."""
        grid = self._grid
        values = np.full((self._n_pairings, *grid.shape), np.nan)

        def score(key: tuple[int, int]) -> None:
            task, group = key
            rows = grid.rows[self._groups[group][0], None]
            scores = self._metric.score(self._paired[key], self._fixed[group])
            values[self._tasks[task], rows, grid.columns] = scores

        run_tasks(score, list(self._paired), self._workers if len(self._tasks) > 1 else 1)
        values[:, ~grid.possible | _too_short(grid, self.n_samples)[:, None]] = np.nan
        return values

    def _add_group(self, group: int, block: Filtered, pair: Callable[[Array], Pairings]) -> None:
        rows, edge = self._groups[group]
        kept = block.clearance > edge
        if not kept.any():
            return
        self.n_samples[self._grid.rows[rows]] += kept.sum()
        sums = self._metric.sums(block.slow[rows], block.envelopes, kept)
        pairings = pair(kept.sum(axis=1))
        self._fixed[group] = self._fixed.get(group, 0) + sums.fixed

        def run(task: int) -> None:
            paired = sums.paired(pairings.part(self._tasks[task]))
            self._paired[task, group] = self._paired.get((task, group), 0) + paired

        run_tasks(run, range(len(self._tasks)), self._workers)


def maps_that_fit(grid: Grid, metric: Metric) -> int:
    """How many maps' sums to hold at once."""
    return max(1, DEFAULT_MAX_MEMORY // (8 * grid.possible.size * metric.n_sums))


def warn_of_missing_values(grid: Grid, metric: Metric, values: Array, n_samples: Array) -> None:
    """Explain the NaN in values[..., phase, amplitude], given n_samples[..., phase]."""

    def where(rows: Array) -> str:
        by_map = rows.reshape(-1, grid.shape[0])
        freqs = listing(f"{freq:g}" for freq in grid.phase_freqs[by_map.any(axis=0)])
        maps = f" in {by_map.any(axis=1).sum()} of {len(by_map)} maps" if len(by_map) > 1 else ""
        return f"The coupling is NaN at phase frequencies of {freqs} Hz{maps}"

    missing = (np.isnan(values) & grid.possible).any(axis=-1)
    too_short = missing & _too_short(grid, n_samples)
    if too_short.any():
        warn(
            f"{where(too_short)}: fewer than {LEAST_CYCLES} cycles are left without the filters' "
            "edges, gaps and flat stretches. Use longer data, pool trials with trial_axis=, or "
            "shorten the filters with wider bands."
        )
    if (undefined := missing & ~too_short).any():
        warn(f"{where(undefined)}: {metric.undefined_when}.")


def _too_short(grid: Grid, n_samples: Array) -> Array:
    return ~has_enough(n_samples / grid.fs * grid.phase_freqs)
