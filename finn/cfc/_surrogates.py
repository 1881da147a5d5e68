"""Pairings that break the coupling, and the statistics that follow from them."""

from typing import Literal, TypeAlias

import numpy as np

from finn.cfc._bands import BandGrid
from finn.cfc._distribution import Pairings
from finn.cfc._metrics import CouplingMetric
from finn.core import checks
from finn.core.significance import even_shifts, surrogate_p
from finn.core.types import Array, Seed

SurrogateName: TypeAlias = Literal["shift", "swap"]

# min_shift leaves out the surrogates that are most like the data, which makes z too large and p
# too small. So it may rule out only these shares.
_SAFE_SHARE_OF_PAIRINGS = 0.002
_SAFE_SHARE_OF_A_TRIAL = 0.02
_ROUNDING = 1e-9
_MOST_TIES = 0.1
_FEWEST_SWAPPED = 5  # trials, which have 120 orders


class Surrogates:
    """The pairing as recorded, followed by `count` random ones. Every channel gets the same."""

    def __init__(
        self,
        grid: BandGrid,
        n_trials: int,
        count: int,
        kind: SurrogateName | None,
        min_shift: float | None,
        rng: Seed,
    ) -> None:
        self.count = checks.integer("n_surrogates", count, least=0)
        if kind is None:
            kind = "swap" if n_trials >= _FEWEST_SWAPPED and min_shift is None else "shift"
        self._swap = checks.choice("surrogate", kind, ("shift", "swap")) == "swap"
        if self._swap and n_trials < 2:
            raise ValueError(
                'surrogate="swap" needs at least 2 trials: name their axis, as in trial_axis=0.'
            )
        if self._swap and min_shift is not None:
            raise ValueError('min_shift has no meaning with surrogate="swap"; leave it out.')
        self.min_shift = 0 if min_shift is None else checks.samples("min_shift", min_shift, grid.fs)
        if self.count and self.min_shift and grid.rows.size:
            self._check_room(grid, n_trials)
        self._seed = int(checks.generator(rng).integers(2**63)) if self.count else 0

    def pairings(self, which: slice, trials: slice, span: slice, lengths: Array) -> Pairings:
        """Some of the pairings for one block, whose trials keep `lengths` samples."""
        # A long trial keeps one partner throughout, but each of its stretches has its own shift.
        key = self._seed, trials.start, 0 if self._swap else span.start
        rng, shape = np.random.default_rng(key), (1 + self.count, len(lengths))
        draws = rng.random(shape)
        partners = np.tile(np.arange(len(lengths)), (len(draws), 1))
        shifts = np.zeros_like(partners)
        if self._swap:
            # Any permutation may come up, which keeps the test exact with few trials too.
            for length in np.unique(lengths):
                alike = np.flatnonzero(lengths == length)
                partners[:, alike] = alike[draws[:, alike].argsort(axis=1)]
        elif self.min_shift:
            least = np.minimum(self.min_shift, lengths // 4)
            shifts[:] = least + np.floor(draws * (lengths - 2 * least + 1))
        else:
            shifts[:] = np.rint(even_shifts(rng, shape) * lengths)
        partners[:1], shifts[:1] = Pairings.as_recorded(lengths)
        return Pairings(partners[which], shifts[which] % np.maximum(lengths, 1))

    def _check_room(self, grid: BandGrid, n_trials: int) -> None:
        length = grid.n_samples - 2 * int(grid.edges[-1])
        given = f"min_shift is {self.min_shift / grid.fs:g} s"
        left = f"the {length / grid.fs:g} s that the filters' edges leave"
        if self.min_shift > length // 4:
            raise ValueError(
                f"{given}, but it can be at most {length // 4 / grid.fs:g} s, a quarter of {left}."
            )
        share = self.min_shift / length
        near_in_all_trials = (2 * share) ** n_trials
        if (
            near_in_all_trials > _SAFE_SHARE_OF_PAIRINGS
            or share > _SAFE_SHARE_OF_A_TRIAL * n_trials
        ):
            raise ValueError(
                f"{given}, which rules out the shifts that most resemble the data in {left}, so "
                "p-values would be too small. Leave it out."
            )


def significance(maps: Array, metric: CouplingMetric) -> tuple[Array, Array, Array]:
    """Return z, p and corrected p of maps[0], against the surrogates maps[1:]."""
    z, p, corrected = np.full((3, *maps.shape[1:]), np.nan)
    tested = np.isfinite(maps).all(axis=0)
    if not tested.any():
        return z, p, corrected
    values = maps[:, tested]
    if len(values) > 2:
        z[tested] = _standardized(values[0], values[1:], np.nan)
    p[tested] = surrogate_p(values[0], values[1:])
    # Cells differ in their noise, so they compete by z-score. Scaling by all the maps, the data's
    # too, treats each alike, and keeps the maximum valid however few the surrogates are.
    scores = values if metric.has_ceiling else _standardized(values, values, 0)
    corrected[tested] = np.maximum(surrogate_p(scores[0], scores[1:].max(axis=1)), p[tested])
    return z, p, corrected


def mostly_repeat_the_data(maps: Array) -> bool:
    """Whether so many surrogates equal maps[0] in every cell that no p can be small."""
    values = maps[:, maps[0] > 0]
    same = np.isclose(values[1:], values[0], rtol=_ROUNDING, atol=0).all(axis=1)
    return bool(values.size and same.sum() > max(1, _MOST_TIES * len(same)))


def _standardized(values: Array, reference: Array, if_constant: float) -> Array:
    mean, spread = reference.mean(axis=0), reference.std(axis=0, ddof=1)
    varies = spread > _ROUNDING * np.abs(mean)
    return np.where(varies, (values - mean) / np.where(varies, spread, 1), if_constant)
