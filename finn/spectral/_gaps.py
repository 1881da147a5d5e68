"""Filter banks as block transforms: gaps are bridged, and what lies in their cones is NaN."""

from collections.abc import Callable, Sequence

import numpy as np

from finn.core.arrays import true_runs
from finn.core.blocks import LocalTransform
from finn.core.padding import Stretch
from finn.core.types import Array, DType
from finn.spectral._bank import Block, FilterBank


def across_gaps(
    banks: Sequence[FilterBank],
    fill: Callable[[Block, Array], None],
    *,
    cones: Array,
    step: int,
    dtype: DType,
    pad: str,
    scratch_per_output: float = 0,
) -> LocalTransform:
    """Wrap `fill`, which applies `banks`. `cones` has each row's, in samples."""
    reach = max(bank.reach for bank in banks)
    missing = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan

    def needs(start: int, stop: int) -> tuple[int, int]:
        firsts, lasts = zip(*(bank.needs(start, stop) for bank in banks), strict=True)
        return min(firsts) - reach, max(lasts) + reach  # to see the far side of short gaps

    def compute(stretch: Stretch, values: Array, start: int) -> None:
        stop = start + values.shape[-1]
        block = Block(
            np.concatenate(stretch.pieces, 1, dtype=float), needs(start, stop)[0], start, stop
        )
        gaps = {
            row: _bridge(block.samples[row], reach)
            for row in np.flatnonzero(~np.isfinite(block.samples).all(axis=1))
        }
        fill(block, values)
        for row, runs in gaps.items():
            distances = _distances(np.arange(start, stop) * step - block.origin, runs)
            near = np.flatnonzero(distances <= cones.max())
            for index, cone in enumerate(cones):
                values[row, index, near[distances[near] <= cone]] = missing

    return LocalTransform(
        "Wavelets",
        dtype,
        pad,
        needs,
        compute,
        scratch_per_output=scratch_per_output,
        scratch_per_input=10,
        inner_shape=cones.shape,
    )


def _bridge(samples: Array, longest: int) -> Array:
    """Fill the gaps of a row in place, and return their (start, stop).

    A straight line crosses gaps of up to `longest` samples. A block may not see both ends of a
    longer one, so there each end's value is held up to the middle.
    """
    missing = ~np.isfinite(samples)
    runs = true_runs(missing)
    if missing.all():
        samples[:] = 0
        return runs
    ends = np.unique(runs - [1, 0])
    ends = ends[(ends >= 0) & (ends < len(samples))]
    samples[missing] = np.interp(np.flatnonzero(missing), ends, samples[ends])
    for start, stop in runs[runs[:, 1] - runs[:, 0] > longest]:
        if start > 0 and stop < len(samples):
            middle = (start + stop) // 2
            samples[start:middle], samples[middle:stop] = samples[start - 1], samples[stop]
    return runs


def _distances(positions: Array, runs: Array) -> Array:
    """How far each position is from the nearest sample of any run."""
    following = np.searchsorted(runs[:, 1], positions, side="right")
    ahead = np.append(runs[:, 0], np.inf)[following] - positions
    behind = positions - np.append(-np.inf, runs[:, 1] - 1)[following]
    return np.minimum(ahead, behind).clip(min=0)
