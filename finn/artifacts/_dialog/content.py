"""What the dialog shows, apart from how."""

from dataclasses import dataclass

import numpy as np

from finn.artifacts._survey import Survey
from finn.artifacts._verdict import BadChannels
from finn.artifacts._windows import WindowReader
from finn.core.signal import Rows, Signal
from finn.core.types import Array
from finn.electrodes.positions import is_placed, seen_from_above

_TRACE_SECONDS = 10
_LEAST_TOP_FREQUENCY = 100
_FEWEST_MAPPED = 3


@dataclass(frozen=True)
class Content:
    found: BadChannels
    signal: Signal
    fs: float
    freqs: Array
    spectra: Array
    """(channels, freqs) in dB, NaN where there is no power."""
    worst_start: Array
    points: Array | None
    """(channels, 2) on the head map, NaN for those without a place."""

    @property
    def trace_length(self) -> int:
        return min(round(_TRACE_SECONDS * self.fs), self.signal.n_samples)

    def trace(self, channel: int, start: int) -> Array:
        rows = Rows((slice(channel, channel + 1),))
        samples = self.signal.read(rows, start, start + self.trace_length)[0].astype(float)
        return np.where(np.isfinite(samples), samples, np.nan)

    def peers(self, channel: int) -> Array:
        """The spectra of the other channels of its type."""
        alike = np.array(self.found.types) == self.found.types[channel]
        alike[channel] = False
        return self.spectra[alike & np.isfinite(self.spectra).all(axis=1)]

    def levels(self, band: int) -> tuple[Array, Array]:
        """Each channel's power and its two limits, in dB from the median of its type."""
        power, limits = decibels(self.found.power[:, band]), decibels(self.found.limits[:, band])
        for kind in set(self.found.types):
            alike = np.array(self.found.types) == kind
            if (known := power[alike & np.isfinite(power)]).size:
                power[alike] -= (median := np.median(known))
                limits[alike] -= median
        return power, limits

    def remark(self, channel: int) -> str:
        """The automatic verdict in words."""
        found = self.found
        score = found.scores[channel]
        measured = f" Power score: {score:+.1f}." if np.isfinite(score) else ""
        if channel in found.reasons:
            return f"Flagged: {'; '.join(found.reasons[channel])}.{measured}"
        if channel in found.bridges:
            return f"Not flagged, but bridged with another channel.{measured}"
        if np.isnan(found.limits[channel]).all():
            return "Not flagged. There are no channels like it to compare with."
        if (found.power[channel] < found.limits[channel, :, 0]).any():
            return f"Not flagged. Low power above 30 Hz is no fault by itself.{measured}"
        return f"Not flagged.{measured}"


def gather(
    found: BadChannels,
    signal: Signal,
    fs: float,
    places: Array,
    workers: int,
    progress: bool | None,
) -> Content:
    top = max(_LEAST_TOP_FREQUENCY, 1.1 * np.max(found.bands))
    totals = Survey(WindowReader(signal, fs, top, workers), groups=[])
    totals.run(progress)
    points = None
    if (placed := is_placed(places)).sum() >= _FEWEST_MAPPED:
        points = np.full((len(places), 2), np.nan)
        points[placed] = seen_from_above(places[placed])
    spectra = decibels(totals.spectra[:, 1:])
    return Content(found, signal, fs, totals.freqs[1:], spectra, totals.worst_start, points)


def decibels(power: Array) -> Array:
    return 10 * np.log10(np.where(power > 0, power, np.nan))
