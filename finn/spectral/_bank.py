"""A bank of analytic filters, applied by overlap-save, with decimation.

Filters of like length share their frames, so each frame is transformed once for all of them. Only
a filter's non-zero bins are multiplied, and they are folded so that the inverse transform gives
just the samples that are kept.

Frames lie on a grid that is fixed to the signal's first sample. So any range of output columns
comes out the same, whichever block or thread computes it.

Gaps are bridged for the filters, and what lies in their cones is NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from finn.core.arrays import true_runs
from finn.core.blocks import LocalTransform
from finn.core.fft import borrow_fft, complex_dtype
from finn.core.memory import require_memory
from finn.core.padding import Stretch
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, DType
from finn.spectral._loops import loops

_FILTERS_PER_GROUP = 16
_BATCH_BYTES = 2**18
_WORTH_COMPILING = 2**21  # inputs and outputs
_SCRATCH_BYTES_PER_SAMPLE = 128


@dataclass(frozen=True)
class BankFilter:
    """One filter's gain, at frequencies in cycles per sample."""

    # 0 never passes, and negative frequencies only without decimation.

    gain: Callable[[Array], Array]
    support: tuple[float, float]
    reach: float
    """How many samples its impulse response lasts to either side."""

    def on_bins(self, length: int) -> tuple[Array, Array]:
        """The FFT bins that it passes in a frame of `length`, and their gains / `length`."""
        low, high = (min(edge, 0.5) * length for edge in self.support)
        bins = np.arange(math.ceil(low) if low < 0 else max(1, math.floor(low)), math.ceil(high))
        return bins, self.gain(bins / length) / length


@dataclass(frozen=True)
class SampleBlock:
    """(rows, time) float64 samples without gaps, and the output columns wanted from them."""

    samples: Array
    origin: int
    """The index of the first sample in the signal; negative in the padding."""
    start: int
    stop: int


@dataclass(frozen=True)
class Layout:
    """The whole signal's rows and length, the decimation, and the real dtype to compute in."""

    n_rows: int
    n_samples: int
    step: int
    dtype: DType
    n_alike: float = 1
    """How many such signals the bank will serve. For few small ones it does without Numba."""

    @property
    def n_columns(self) -> int:
        return -(-self.n_samples // self.step)


class FilterBank:
    """Filters that are applied together. With `derivatives`, each is followed by its derivative."""

    def __init__(
        self, filters: Sequence[BankFilter], layout: Layout, derivatives: bool = False
    ) -> None:
        members: list[dict[int, BankFilter]] = []
        self.reach = longest = math.ceil(max(each.reach for each in filters))
        most = _FILTERS_PER_GROUP // (1 + derivatives)
        for index, each in sorted(enumerate(filters), key=lambda pair: -pair[1].reach):
            if not members or len(members[-1]) == most or 2 * each.reach < longest:
                members.append({})
                longest = math.ceil(each.reach)
            members[-1][index] = each
        per_row = layout.n_samples + len(filters) * layout.n_columns
        compiled = layout.n_alike * layout.n_rows * per_row >= _WORTH_COMPILING
        self._groups = [_Group(group, layout, derivatives, compiled) for group in members]

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """The samples behind the output columns from `start` to `stop`."""
        firsts, lasts = zip(*(group.needs(start, stop) for group in self._groups), strict=True)
        return min(firsts), max(lasts)

    def apply(self, block: SampleBlock, out: Array, workers: int, *, root: bool = False) -> None:
        """Fill (rows, filters, columns). A real `out` gets the power, or its `root`."""
        tasks = [(group, *batch) for group in self._groups for batch in group.batches(block)]
        run_tasks(lambda task: task[0].apply(block.samples, *task[1:], out, root), tasks, workers)


class _Group:
    """Filters that share frames. `size`, `hop` and `margin` count output columns."""

    def __init__(
        self, filters: dict[int, BankFilter], layout: Layout, derivatives: bool, compiled: bool
    ) -> None:
        self.step, self.dtype, self._compiled = layout.step, layout.dtype, compiled
        self.margin = math.ceil(max(each.reach for each in filters.values()) / self.step)
        self.size = _frame_size(self.margin, len(filters) * (1 + derivatives), layout)
        self.hop = self.size - 2 * self.margin
        self.length = self.size * self.step
        require_frames(self.length)
        n_frames = layout.n_rows * -(-layout.n_columns // self.hop)
        frame_bytes = max(2 * self.size, self.length) * self.dtype.itemsize
        n_batches = -(-n_frames // max(1, _BATCH_BYTES // frame_bytes))
        self.batch_size = -(-n_frames // n_batches)

        self.spectra: dict[int, tuple[int, Array, Array]] = {}
        """For each row: a first bin, the gains of the parts from it on, and those below 0."""
        for index, each in filters.items():
            bins, gains = each.on_bins(self.length)
            rows = [gains, gains * bins / self.length] if derivatives else [gains]
            for row, values in enumerate(np.array(rows, self.dtype), index * len(rows)):
                first = int(bins[bins >= 0].min(initial=self.length // 2))
                self.spectra[row] = first, values[bins >= 0].repeat(2), values[bins < 0]

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        first, last = start // self.hop * self.hop, -(-stop // self.hop) * self.hop
        return (first - self.margin) * self.step, (last + self.margin) * self.step

    def batches(self, block: SampleBlock) -> list[tuple[Array, Array]]:
        """Batches of frames, as rows of (row, first sample) to read and (row, from, to, count)."""
        grid = np.arange(block.start // self.hop * self.hop, block.stop, self.hop)
        rows = np.arange(len(block.samples)).repeat(len(grid))
        columns = np.tile(grid, len(block.samples))
        first, last = np.maximum(columns, block.start), np.minimum(columns + self.hop, block.stop)
        sources = np.stack([rows, (columns - self.margin) * self.step - block.origin], axis=1)
        places = np.stack(
            [rows, first - columns + self.margin, first - block.start, last - first], axis=1
        )
        return [(sources[part], places[part]) for part in spans(len(rows), self.batch_size)]

    def apply(self, samples: Array, sources: Array, places: Array, out: Array, root: bool) -> None:
        inner = loops(self._compiled)
        with (
            borrow_fft((self.batch_size, self.length), self.dtype) as frames,
            borrow_fft((self.batch_size, self.size), complex_dtype(self.dtype)) as filtered,
        ):
            inner.load_frames(samples, sources, frames.samples)
            spectra = frames.forward()[: len(sources)]
            parts, folded = spectra.view(self.dtype), filtered.spectra.view(self.dtype)
            for index, (first, gains, negative) in self.spectra.items():
                inner.fold_product(parts, 2 * first, gains, folded)
                if n := len(negative):  # a real signal's negative bins mirror its positive ones
                    filtered.spectra[: len(spectra), -n:] += spectra[:, n:0:-1].conj() * negative
                if out.dtype.kind == "c":
                    inner.store_complex(filtered.backward(), places, out[:, index])
                else:
                    inner.store_power(filtered.backward(), places, out[:, index], root)


def require_frames(n_samples: int) -> None:
    """Refuse frames of so many samples if their transforms cannot fit in memory."""
    remedy = "The longest wavelet is the cause: downsample first, or raise the lowest frequency."
    require_memory(n_samples * _SCRATCH_BYTES_PER_SAMPLE, remedy)


def _frame_size(margin: int, n_filters: int, layout: Layout) -> int:
    """The frame size with the least estimated work."""

    def transform(size: int) -> float:  # slower as it leaves each cache
        return size * (
            1 + max(0, math.log2(size / 2**10)) / 5 + max(0, math.log2(size / 2**15)) / 2
        )

    def work(size: int) -> float:
        per_frame = transform(size * layout.step) / 2 + n_filters * (transform(size) + 20)
        return -(-layout.n_columns // (size - 2 * margin)) * per_frame

    # Large powers of two collide in the caches, and factors of 3 run slower still.
    least = max(0, margin.bit_length() - 5)
    sizes = [
        factor << power
        for power in range(least, least + 8)
        for factor in ((4, 8, 16, 20, 25) if power < 8 else (20, 25, 35))
    ]
    return min((size for size in sizes if size > 2 * margin), key=work)


def across_gaps(
    banks: Sequence[FilterBank],
    fill: Callable[[SampleBlock, Array], None],
    *,
    cones: Array,
    step: int,
    dtype: DType,
    pad: str,
    scratch_per_output: float = 0,
) -> LocalTransform:
    """A transform that bridges gaps, lets `fill` apply `banks`, and sets the cones to NaN."""
    # `cones` has each row's, in samples.
    reach = max(bank.reach for bank in banks)
    missing = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan

    def needs(start: int, stop: int) -> tuple[int, int]:
        firsts, lasts = zip(*(bank.needs(start, stop) for bank in banks), strict=True)
        return min(firsts) - reach, max(lasts) + reach  # to see the far side of short gaps

    def compute(stretch: Stretch, values: Array, start: int) -> None:
        stop = start + values.shape[-1]
        block = SampleBlock(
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
