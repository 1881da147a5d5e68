"""The spike-triggered average of the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.memory import require_memory
from finn.core.progress import Progress
from finn.core.results import Axes, Labelled
from finn.core.threads import run_tasks, spans
from finn.core.types import Array, ArrayLike, Precision
from finn.spikes._inputs import Spikes, SpikesAndField

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class SpikeTriggeredAverage(Labelled):
    """The mean field around each unit's spikes.

    Attributes
    ----------
    times : ndarray, shape (times,)
        Seconds from the spike.
    values : ndarray, shape (units, channels, times)
        In the unit of the data; NaN where no spike could be used.
    n_spikes, n_left_out : ndarray, shape (units, channels)
        The spikes that were averaged, and those whose window reaches a gap or leaves the recording.
    units, names
        The units' labels, and the channels' names if they were given.
    """

    times: Array
    values: Array
    n_spikes: Array
    n_left_out: Array
    units: list[Any]
    names: list[str] | None = None

    def _axes(self) -> Axes:
        fields = {"values": "unit channel time", "n_spikes n_left_out": "unit channel"}
        return Axes(fields, unit=self.units, channel=self.names, time=self.times)


def spike_triggered_average(
    spikes: Spikes,
    data: ArrayLike,
    fs: float,
    start: float,
    stop: float,
    *,
    names: Sequence[str] | None = None,
    precision: Precision = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> SpikeTriggeredAverage:
    """Average the field around each unit's spikes.

    Nothing is filtered or cut out, so the average shows whether a spike leaks into the field.

    Parameters
    ----------
    spikes
        ``{unit: times}``, in seconds from the first sample. Each moves to its nearest sample.
    data : array-like, shape (channels, samples)
        In memory or on disk; it is read in blocks.
    fs
        Sampling rate in Hz.
    start, stop
        The window, in seconds from the spike. It ends just before `stop`.
    names
        The channels' names.
    precision, workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    SpikeTriggeredAverage
        With `times`, and `values` of shape (units, channels, times).

    Examples
    --------
    >>> import numpy as np
    >>> from finn.spikes import spike_triggered_average
    >>> spike_triggered_average({"a": [2, 6]}, np.arange(10), 1, -1, 2).values
    array([[[3., 4., 5.]]])
    """
    given = SpikesAndField.checked(spikes, data, fs, names, precision, workers)
    first = round(checks.number("start", start) * given.fs)
    last = round(checks.number("stop", stop) * given.fs)
    if not 0 < last - first <= given.source.n_samples:
        raise ValueError(
            f"start and stop must be seconds, in order, and span from one sample up to the data's "
            f"{given.source.n_samples / given.fs:g} s; got start={start}, stop={stop}."
        )
    means, counts = mean_windows(given, first, last, progress)
    return SpikeTriggeredAverage(
        np.arange(first, last) / given.fs,
        means.astype(given.dtype, copy=False),
        counts,
        given.n_given[:, None] - counts,
        given.units,
        given.names,
    )


def mean_windows(
    given: SpikesAndField, first: int, last: int, progress: bool | None
) -> tuple[Array, Array]:
    """The mean of the samples from `first` up to `last` around the spikes, and their number."""
    from finn.spikes._kernels import add_windows

    (n_units, n_channels), length, n = given.shape, last - first, given.source.n_samples
    require_memory(8 * n_units * n_channels * length, "Shorten the window, or take fewer units.")
    sums, counts = np.zeros((*given.shape, length)), np.zeros(given.shape, np.int64)
    firsts = [each + first for each in given.nearest_samples()]
    parts = spans(max(0, n - length + 1), max(4 * length, _VALUES_AT_ONCE // n_channels))
    with Progress(len(parts), "Spike-triggered average", progress) as bar:
        for part in parts:
            inside = [f[slice(*np.searchsorted(f, [part.start, part.stop]))] for f in firsts]
            if any(map(len, inside)):
                block = given.read(slice(0, n_channels), part.start, part.stop + length - 1)
                samples = np.array(block, float, order="C")
                tasks = [
                    (samples, own - part.start, sums[unit], counts[unit])
                    for unit, own in enumerate(inside)
                ]
                run_tasks(lambda task: add_windows(*task), tasks, given.workers)
            bar.advance()
    with np.errstate(invalid="ignore"):
        sums /= counts[..., None]
    return sums, counts
