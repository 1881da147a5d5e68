"""The slow oscillations of sleep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from finn.core.types import Array, ArrayLike, Band, Precision
from finn.spectral._bands import AnalyticBands, BandBlock, SoftBand, inner_band
from finn.spectral._events import EventSearch, channel_totals, checked_limits, runs_over, search_bar

if TYPE_CHECKING:
    import pandas as pd

# The seconds that each half-wave may last.
_DOWN, _UP = (0.3, 1.5), (0.1, 1.0)


def find_slow_oscillations(
    data: ArrayLike,
    fs: float,
    *,
    band: Band = (0.3, 1.5),
    trough: Sequence[float] = (40e-6, 200e-6),
    crest: Sequence[float] = (10e-6, 150e-6),
    peak_to_peak: Sequence[float] = (75e-6, 350e-6),
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Find the slow oscillations of sleep in each channel, after Massimini et al. (2004).

    Each is a negative half-wave of the band that lasts 0.3 to 1.5 s, and the positive one after
    it, of 0.1 to 1 s. The default sizes suit an adult's scalp EEG against a mastoid.

    Parameters
    ----------
    data : array-like, shape (..., samples)
        In volts, in memory or on disk; it is read in blocks. Nothing is searched within half a
        cycle of the band's lowest frequency from a gap.
    fs
        Sampling rate in Hz.
    band
        (low, high) in Hz.
    trough, crest, peak_to_peak
        The (least, most) volts of the negative half-wave's depth, of the positive one's height,
        and of their sum.
    names, precision, workers, progress
        As in `find_bursts`.

    Returns
    -------
    DataFrame
        The columns and ``attrs`` of `find_bursts`, and `freq`, which is 1 over the duration.
        `peak_time` is that of the trough, and `amplitude` is from trough to crest.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spectral import find_slow_oscillations
    >>> eeg = 6e-5 * np.sin(2 * np.pi * 0.8 * np.arange(6000) / 100)
    >>> waves = find_slow_oscillations(eeg, 100)
    >>> print(f"{waves['freq'].median():.2f} Hz, {1e6 * waves['amplitude'].median():.0f} µV")
    0.80 Hz, 120 µV
    """
    search = EventSearch(data, fs, names, precision)
    low, high = inner_band(band, search.fs, search.source.n_samples)
    depths, heights = checked_limits("trough", trough), checked_limits("crest", crest)
    sizes, blur = checked_limits("peak_to_peak", peak_to_peak), low / 6
    bands = AnalyticBands(
        search.source,
        search.fs,
        [SoftBand(low - 2 * blur, high + 2 * blur, blur)],
        rate=max(50, 10 * high),
        cone=0.5 / low,
        dtype=search.dtype,
    )

    def detect(block: BandBlock) -> Array:
        wave = block.values[0].real
        (down, depth), (up, height) = (runs_over(side[None], 0, 0, 1) for side in (-wave, wave))
        following = np.searchsorted(up[:, 3], down[:, 3])
        has_next = following < len(up)
        down, depth = down[has_next], depth[has_next]
        up, height = up[following[has_next]], height[following[has_next]]
        kept = (up[:, 1] - down[:, 2] < 1) & block.owns(down[:, 1])
        for values, (least, most) in (
            ((down[:, 2] - down[:, 1]) / bands.rate, _DOWN),
            ((up[:, 2] - up[:, 1]) / bands.rate, _UP),
            (depth, depths),
            (height, heights),
            (depth + height, sizes),
        ):
            kept &= (least <= values) & (values <= most)
        places = np.column_stack([down[:, 1], up[:, 2], down[:, 3]])[kept]
        freqs = bands.rate / (places[:, 1] - places[:, 0])
        search.add(block.row, block.first + places, (depth + height)[kept], freqs)
        n_huge = np.count_nonzero(depth > 30 * sizes[1])
        return np.array([np.isfinite(wave[block.own]).sum(), len(depth), n_huge])

    with search_bar(bands, 1, "Slow oscillations", progress) as bar:
        counts, n_waves, n_huge = channel_totals(
            detect, bands, _DOWN[1] + _UP[1] + 0.1, workers, bar
        ).T
    if n_huge.sum() > 0.9 * n_waves.sum():
        raise ValueError(
            f"data must be in volts, but most of its slow waves are over {30 * sizes[1]:g}. If it "
            "is in microvolts, pass data * 1e-6."
        )
    return search.band_table(bands, np.full(search.n_channels, sizes[0]), counts)
