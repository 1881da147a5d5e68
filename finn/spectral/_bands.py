"""The analytic signals of a few bands, at a low rate, a block at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from finn.core import checks
from finn.core.fft import complex_dtype, quick_length
from finn.core.padding import Stretch, read_padded
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, Band, DType
from finn.spectral._bank import BankFilter, FilterBank, Layout, across_gaps

# Gains and impulse responses end this many standard deviations out, at under 1e-5 of their peaks.
_TAIL = 4.5
_SAMPLES_PER_BLOCK = 2**19
_VALUES_READ_AT_ONCE = 2**22


class SoftBand(NamedTuple):
    """A band-pass with Gaussian flanks of SD `blur`, whose gain is 1/2 at `low` and `high` Hz."""

    low: float
    high: float
    blur: float

    def as_filter(self, fs: float) -> BankFilter:
        from scipy.special import ndtr

        low, high, blur = (hertz / fs for hertz in self)
        return BankFilter(
            lambda freqs: 2 * (ndtr((freqs - low) / blur) - ndtr((freqs - high) / blur)),
            (max(0, low - _TAIL * blur), high + _TAIL * blur),
            _TAIL / (2 * math.pi * blur),
        )


def inner_band(band: Band, fs: float, n_samples: int) -> tuple[float, float]:
    """Check a band: strictly between 0 Hz and Nyquist, with a filter shorter than the data."""
    low, high = checks.band("band", band, fs)
    if not 0 < low < high < fs / 2:
        raise ValueError(f"band must have 0 < low < high < {fs / 2:g}, got {low:g} to {high:g} Hz.")
    if n_samples < fs / min(low, high - low):
        raise ValueError(
            f"The filter for the band {low:g}-{high:g} Hz is longer than the "
            f"{n_samples / fs:g} s of data. Use the recording before it is cut into pieces, or "
            "a higher or wider band."
        )
    return low, high


@dataclass(frozen=True)
class BandBlock:
    """The analytic signals of one row in one block. Only the `own` columns are in no other."""

    row: int
    values: Array
    """(bands, columns), complex, and NaN near a gap."""
    first: int
    """The place of its first column in the whole row."""
    own: slice
    """Counted within `values`."""
    samples: Array
    """The unfiltered samples under the columns."""

    def owns(self, columns: Array) -> Array:
        return (columns >= self.own.start) & (columns < self.own.stop)


class AnalyticBands:
    """The analytic signals of some bands, decimated to at least `rate` columns a second.

    Column k lies at sample ``k * step``. Gaps are bridged for the filters, and the columns within
    `cone` seconds of one are NaN.
    """

    def __init__(
        self,
        source: Signal,
        fs: float,
        bands: Sequence[SoftBand],
        *,
        rate: float,
        cone: float,
        dtype: DType,
    ) -> None:
        self.source, self.n_bands, self.dtype = source, len(bands), complex_dtype(dtype)
        self.step = next(n for n in range(max(1, int(fs / rate)), 0, -1) if quick_length(n) == n)
        self.rate = fs / self.step
        layout = Layout(1, source.n_samples, self.step, dtype, source.n_rows)
        self.n_columns = layout.n_columns
        bank = FilterBank([band.as_filter(fs) for band in bands], layout)
        self._reach = bank.reach
        self._transform = across_gaps(
            [bank],
            lambda block, out: bank.apply(block, out, 1),
            cones=np.full(len(bands), max(cone * fs, self.step)),
            step=self.step,
            dtype=self.dtype,
            pad="edge",
        )

    def each_block(
        self,
        work: Callable[[BandBlock], None],
        workers: int,
        bar: Progress,
        *,
        margin: float = 0,
        channels: slice | None = None,
    ) -> None:
        """Call `work` from several threads, on blocks with `margin` seconds to each side.

        `channels` picks rows of (channels, samples). The bar advances by the columns of each row.
        """
        source, extra = self.source, math.ceil(margin * self.rate)
        together = source.rows_stored_together()
        length = min(_SAMPLES_PER_BLOCK, _VALUES_READ_AT_ONCE // together)
        length = max(length, 16 * (self._reach + extra * self.step))
        most = max(1, min(together, _VALUES_READ_AT_ONCE // min(length, source.n_samples)))
        groups = list(source.row_groups(most))
        if channels is not None and source.row_shape:
            starts = range(channels.start, channels.stop, most)
            groups = [Rows((slice(at, min(at + most, channels.stop)),)) for at in starts]

        def run(task: tuple[slice, Rows]) -> None:
            own, rows = task
            first, stop = max(0, own.start - extra), min(self.n_columns, own.stop + extra)
            begin, end = self._transform.needs(first, stop)
            stretch = read_padded(source, rows, begin, end, self._transform.pad)
            corner = np.ravel_multi_index([part.start for part in rows.index], source.row_shape)
            for index in range(rows.count):
                one = Stretch(tuple(piece[index : index + 1] for piece in stretch.pieces))
                values = np.empty((1, self.n_bands, stop - first), self.dtype)
                self._transform.compute(one, values, first)
                samples = one.take(slice(1), first * self.step - begin, (stop - first) * self.step)
                inside = slice(own.start - first, own.stop - first)
                work(BandBlock(int(corner) + index, values[0], first, inside, samples[0]))
                bar.advance(own.stop - own.start)

        parts = spans(self.n_columns, length // self.step)
        run_tasks(run, [(own, rows) for own in parts for rows in groups], workers)
