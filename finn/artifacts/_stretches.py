"""Turning bad stretches of time into gaps."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.artifacts._dropouts import dropouts, fewest_held
from finn.artifacts._scores import MAD_TO_SD
from finn.core import checks
from finn.core.arrays import compute_dtype, finite_mean
from finn.core.memory import budget
from finn.core.output import open_output, takes_out
from finn.core.progress import Progress
from finn.core.signal import Rows, Signal
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Precision

# A channel's usual level comes from at most this many windows, spread evenly over its length.
_BASELINE_WINDOWS = 2000
# Of log amplitude. In a steady signal, five deviations are then a factor of 2.5.
_LEAST_SPREAD = np.log(2.5) / 5
_BYTES_PER_SAMPLE = 48


@takes_out
def mark_bad_stretches(
    data: ArrayLike,
    fs: float,
    *,
    threshold: float = 5.0,
    window: float = 0.5,
    max_channels: float = 0.25,
    exclude: Collection[int] = (),
    out: Any = None,
    max_memory: float | None = None,
    precision: Precision = None,
    progress: bool | None = None,
) -> Any:
    """Replace bursts, jumps and dropouts by NaN, which the rest of finn treats as a gap.

    Each window of each channel is measured by its range, which shows movements and electrode pops,
    and by the RMS of its steps between samples, which shows muscle. Both are compared with the
    channel's own median and MAD over time, on a log scale. Large brain events, such as spikes and
    K-complexes, can be marked too.

    Parameters
    ----------
    data : array-like, shape (..., channels, samples) or (samples,)
        In any unit. Over half of each channel must be clean. Each epoch or recording along the
        leading axes is judged by itself.
    fs
        Sampling rate in Hz.
    threshold
        A window is bad beyond this many deviations above the median.
    window
        In seconds. Windows overlap by half. Dropouts are marked to the sample.
    max_channels
        Where over this share of the channels is bad, and more than one, all are marked. 1 keeps
        each channel's gaps its own, and 0 gives all channels the same gaps.
    exclude
        Indices, or a mask, of channels to leave as they are and not to count, such as triggers and
        ``BadChannels.bad``. Wholly flat channels are always left.
    out, max_memory, precision, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    ndarray
        A copy of `data`, with NaN in the bad stretches.

    Examples
    --------
    >>> data = np.random.default_rng(0).standard_normal((8, 3000))
    >>> data[2, 1000:1100] *= 20
    >>> np.isnan(mark_bad_stretches(data, 100)).sum(axis=1)
    array([  0,   0, 150,   0,   0,   0,   0,   0])
    """
    source = Signal.checked(data)
    n_channels = (1, *source.row_shape)[-1]
    fs = checks.positive("fs", fs)
    threshold = checks.positive("threshold", threshold)
    step = checks.window("window", window, fs, source.n_samples, least=4) // 2
    share = checks.fraction("max_channels", max_channels)
    excluded = checks.indices("exclude", exclude, n_channels)
    dtype = compute_dtype(source.array.dtype, precision)

    grid = _Grid(source, step, fewest_held(fs), next(source.row_groups(source.n_rows)))
    n_steps = -(-source.n_samples // step)
    blocks = spans(n_steps, budget(max_memory) // (_BYTES_PER_SAMPLE * source.n_rows * step))
    with (
        open_output(out, tuple(source.array.shape), dtype, source) as target,
        Progress(2 * len(blocks), "Bad stretches", progress, "block") as bar,
    ):
        stride, kept = -(-n_steps // _BASELINE_WINDOWS), []
        for block in blocks:
            levels = grid.read(block)[2]
            kept.append(levels[:, :-1][:, -block.start % stride :: stride].copy())
            bar.advance()
        limits = _limits(np.concatenate(kept, axis=1), threshold)
        judged = ~np.isnan(limits[:, 0, 0]).reshape(-1, n_channels, 1)
        judged[:, excluded] = False
        most = np.maximum(share * judged.sum(axis=1, keepdims=True), 1) if share else 0

        for block in blocks:
            samples, lost, levels = grid.read(block)
            loud = np.asarray((levels > limits).any(axis=-1))
            bad = np.repeat(loud[:, :-1] | loud[:, 1:], step, axis=1)[:, : samples.shape[1]] | lost
            bad = bad.reshape(*judged.shape[:2], -1) & judged
            bad |= judged & (bad.sum(axis=1, keepdims=True) > most)
            marked = np.where(bad.reshape(samples.shape), np.nan, samples.astype(dtype))
            target.write(grid.rows, block.start * step, marked)
            bar.advance()
    return target.array


@dataclass(frozen=True)
class _Grid:
    """A signal cut into steps of half a window."""

    source: Signal
    step: int
    fewest_held: int
    rows: Rows

    def read(self, steps: slice) -> tuple[Array, Array, Array]:
        """The samples, their dropouts, and the levels of the windows that touch them.

        Levels are (channels, steps + 1, 2): the log of the range and of the RMS difference.
        """
        start, stop = steps.start * self.step, steps.stop * self.step
        margin = self.step + self.fewest_held
        first, last = max(0, start - margin), min(stop + margin, self.source.n_samples)
        samples = self.source.read(self.rows, first, last)
        lost = dropouts(samples, self.fewest_held)

        padded = np.full((len(samples), stop - start + 2 * margin), np.nan)
        offset = first - (start - margin)
        np.copyto(
            padded[:, offset:][:, : last - first], samples, where=np.isfinite(samples) & ~lost
        )
        around = padded[:, self.fewest_held : -self.fewest_held]
        windows = sliding_window_view(around, 2 * self.step, axis=1)[:, :: self.step]
        extent = np.fmax.reduce(windows, axis=-1) - np.fmin.reduce(windows, axis=-1)
        steps_squared = sliding_window_view(np.diff(around) ** 2, 2 * self.step - 1, axis=1)
        roughness = np.sqrt(finite_mean(steps_squared[:, :: self.step], axis=-1))
        levels = np.stack([extent, roughness], axis=-1)
        own = np.s_[:, start - first : stop - first]
        return samples[own], lost[own], np.log(np.where(levels > 0, levels, np.nan))


def _limits(levels: Array, threshold: float) -> Array:
    """(channels, 1, 2): the levels beyond which a window is bad; NaN for a lifeless channel."""
    # A median of nothing warns, so a lifeless channel is scored as zeros.
    lifeless = np.isnan(levels).all(axis=1, keepdims=True)
    levels = np.where(lifeless, 0, levels)
    usual = np.nanmedian(levels, axis=1, keepdims=True)
    spread = MAD_TO_SD * np.nanmedian(np.abs(levels - usual), axis=1, keepdims=True)
    return np.where(lifeless, np.nan, usual + threshold * spread.clip(min=_LEAST_SPREAD))
