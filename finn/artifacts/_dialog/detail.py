"""The plots of the selected channel: its trace, and its spectrum against the others'."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from finn.artifacts._dialog.content import Content
from finn.core.types import Array

# More than the trace has pixels across.
_COLUMNS = 2000


class Detail:
    def __init__(self, figure: Figure, content: Content) -> None:
        self._content = content
        self._time, self._frequency = figure.subplots(1, 2, width_ratios=[3, 2])
        self._time.set(xlabel="Time (s)", ylabel="Amplitude")
        self._time.ticklabel_format(axis="x", useOffset=False)
        self._time.ticklabel_format(axis="y", scilimits=(-2, 4))
        (self.trace,) = self._time.plot([], [], color="black", linewidth=0.6)

        axes = self._frequency
        axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB)", xlim=(0, content.freqs[-1]))
        for band in content.found.bands:
            axes.axvspan(*band, color="gold", alpha=0.15, linewidth=0)
        (self.spectrum,) = axes.plot([], [], color="black", linewidth=1.2, label="this channel")
        (self._median,) = axes.plot([], [], color="0.4", linestyle=":", label="others, 5–95%")
        self._range: Any = axes.fill_between([], [], [])
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)

    def show_trace(self, channel: int, start: int) -> None:
        content = self._content
        samples = content.trace(channel, start)
        indices, values = _thinned(samples)
        self.trace.set_data((start + indices) / content.fs, values)
        self._time.relim()
        self._time.autoscale_view(scalex=False)
        self._time.set_xlim(start / content.fs, (start + len(samples)) / content.fs)

    def show_spectrum(self, channel: int) -> None:
        freqs, peers = self._content.freqs, self._content.peers(channel)
        low, median, high = (
            np.percentile(peers, [5, 50, 95], axis=0)
            if len(peers)
            else np.full((3, len(freqs)), np.nan)
        )
        self.spectrum.set_data(freqs, self._content.spectra[channel])
        self._median.set_data(freqs, median)
        self._range.remove()
        self._frequency.relim()
        self._range = self._frequency.fill_between(freqs, low, high, color="0.8", linewidth=0)
        self._frequency.autoscale_view(scalex=False)


def _thinned(samples: Array) -> tuple[Array, Array]:
    """The (indices, values) of a line with the same peaks and gaps, and few enough points."""
    group = len(samples) // _COLUMNS
    if group < 3:
        return np.arange(len(samples)), samples
    starts = np.arange(0, len(samples), group)
    bounds = [bound.reduceat(samples, starts) for bound in (np.minimum, np.maximum)]
    return starts.repeat(2), np.column_stack(bounds).ravel()
