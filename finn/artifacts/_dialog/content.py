"""The data behind the dialog, and the reviewer's choices. Nothing here needs Qt."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from finn.artifacts._survey import WINDOW_SECONDS, Survey, WindowReader
from finn.artifacts._verdict import BadChannels
from finn.core.arrays import bridge_gaps
from finn.core.signal import Rows, Signal
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.electrodes.positions import is_placed, seen_from_above

Stretch = tuple[float, float]
Passband = tuple[float, float]

_AS_RECORDED = (0.0, np.inf)
DISPLAY_FILTERS = {
    "As recorded": _AS_RECORDED,
    "Above 1 Hz": (1.0, np.inf),
    "1–40 Hz": (1.0, 40.0),
    "Above 30 Hz": (30.0, np.inf),
}
# Cycles of a filter's lower edge that are read beyond the view, for it to settle.
_SETTLING_CYCLES = 3

_ROWS = 7
# From one trace to the next, at least, in standard deviations of the usual channel.
_ROW_HEIGHT = 6
_LEAST_TOP_FREQUENCY = 100
_FEWEST_MAPPED = 3


class DialogEvents(NamedTuple):
    """In order of time."""

    onsets: Array
    stops: Array
    labels: Array
    is_bad: Array
    channels: Array
    """The index of the one channel that each is about, or -1 for all."""


def checked_events(table: Any, names: Sequence[str]) -> DialogEvents:
    """Resolve an ``events=`` argument. Events on a channel that is absent are left out."""
    table = {"onset": [], "label": []} if table is None else table
    try:
        onsets = np.array(table["onset"], float, ndmin=1)
        stops = onsets + np.asarray(table.get("duration", 0), float)
        labels = np.broadcast_to(np.array(table["label"], str), onsets.shape)
        named = np.broadcast_to(np.array(table.get("channel"), object), onsets.shape)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise TypeError(
            "events must be a table with the columns onset and duration, in seconds, and label, "
            "as Recording.events is."
        ) from None
    channels = np.array([-2 if isinstance(name, str) else -1 for name in named], int)
    for name in set(named[channels == -2]):
        with suppress(ValueError):
            channels[named == name] = find_channel(name, names, "channel")
    is_bad = np.array([text.lower().startswith(("bad", "comment/bad")) for text in labels], bool)
    order = np.argsort(onsets, kind="stable")
    order = order[channels[order] > -2]
    return DialogEvents(onsets[order], stops[order], labels[order], is_bad[order], channels[order])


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
    units: Sequence[str | None]
    events: DialogEvents

    @property
    def duration(self) -> float:
        return self.signal.n_samples / self.fs

    def worst_time(self, channel: int) -> float:
        return min(self.worst_start[channel] / self.fs + WINDOW_SECONDS / 2, self.duration)

    def neighbourhood(self, channel: int) -> list[int]:
        """The channel and the nearest of its type, on the head or else in the file."""
        alike = np.flatnonzero(self._is_alike(channel))
        on_head = np.full(len(alike), np.nan)
        if self.points is not None:
            on_head = np.hypot(*(self.points[alike] - self.points[channel]).T)
        others = alike[np.lexsort((np.abs(alike - channel), on_head))]
        others = np.sort(others[others != channel][: _ROWS - 1]).tolist()
        if np.isnan(on_head).all():
            return sorted([*others, channel])
        return [*others[: len(others) // 2], channel, *others[len(others) // 2 :]]

    def row_height(self, channel: int, zoom: int, band: Passband) -> float:
        """The scale of a type's traces: 1, 2 or 5 times a power of ten."""
        passed = (band[0] <= self.freqs) & (self.freqs <= band[1])
        power = np.nansum(10 ** (self.spectra[self._is_alike(channel)][:, passed] / 10), axis=1)
        usual = np.sqrt(np.median(power[power > 0]) * self.freqs[0]) if power.any() else 1
        decade, step = divmod(int(np.ceil(3 * np.log10(_ROW_HEIGHT * usual))) - zoom, 3)
        return float((1, 2, 5)[step] * 10.0**decade)

    def traces(self, channels: Sequence[int], span: slice, band: Passband) -> Array:
        """(channels, samples), through a filter that passes `band`."""
        margin = round(_SETTLING_CYCLES * self.fs / band[0]) if band[0] else 0
        start, stop = max(0, span.start - margin), min(span.stop + margin, self.signal.n_samples)
        parts = [slice(channel, channel + 1) for channel in channels]
        if list(channels) == list(range(self.signal.n_rows)):
            parts = [slice(0, len(channels))]
        samples = np.concatenate(
            [self.signal.read(Rows((part,)), start, stop) for part in parts], dtype=float
        )
        samples[np.isinf(samples)] = np.nan
        if band != _AS_RECORDED:
            samples = _filtered(samples, self.fs, band)
        return samples[:, span.start - start : span.stop - start]

    def peers(self, channel: int) -> Array:
        """The spectra of the other channels of its type."""
        alike = self._is_alike(channel)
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

    def _is_alike(self, channel: int) -> Array:
        return np.asarray(np.array(self.found.types) == self.found.types[channel])


class Choice:
    """The `bad` channels and the `stretches` that are marked now. Each change can be undone."""

    def __init__(self, found: BadChannels) -> None:
        self._states = [(frozenset(found.bad.tolist()), found.stretches)]

    @property
    def bad(self) -> frozenset[int]:
        return self._states[-1][0]

    @property
    def stretches(self) -> tuple[Stretch, ...]:
        return self._states[-1][1]

    @property
    def is_changed(self) -> bool:
        return self._states[-1] != self._states[0]

    def toggle(self, channel: int) -> None:
        self._change(self.bad ^ {channel}, self.stretches)

    def mark(self, one_end: float, other_end: float) -> None:
        """Add a stretch, and join it with those that it touches."""
        start, stop = sorted((one_end, other_end))
        if start < stop:
            joined = [(a, b) for a, b in self.stretches if a <= stop and b >= start]
            rest = [stretch for stretch in self.stretches if stretch not in joined]
            starts, stops = zip((start, stop), *joined, strict=True)
            self._change(self.bad, tuple(sorted([*rest, (min(starts), max(stops))])))

    def unmark(self, time: float) -> None:
        self._change(self.bad, tuple((a, b) for a, b in self.stretches if not a <= time <= b))

    def reset(self) -> None:
        self._change(*self._states[0])

    def undo(self) -> None:
        if len(self._states) > 1:
            self._states.pop()

    def _change(self, bad: frozenset[int], stretches: tuple[Stretch, ...]) -> None:
        if (bad, stretches) != self._states[-1]:
            self._states.append((bad, stretches))


def gather(
    found: BadChannels,
    signal: Signal,
    fs: float,
    places: Array,
    units: Sequence[str | None],
    events: DialogEvents,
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
    freqs, worst = totals.freqs[1:], totals.worst_start
    return Content(found, signal, fs, freqs, spectra, worst, points, units, events)


def _filtered(samples: Array, fs: float, band: Passband) -> Array:
    """The samples filtered for display. Gaps keep their size, which `finn.filters` would widen."""
    from scipy import signal

    missing, padding = bridge_gaps(samples), min(samples.shape[1] - 1, round(fs))
    sections = signal.butter(2, band[0], "highpass", fs=fs, output="sos")
    if band[1] < fs / 2:
        sections = np.vstack([sections, signal.butter(6, band[1], fs=fs, output="sos")])
    filtered = signal.sosfiltfilt(sections, samples, padtype="even", padlen=padding)
    return np.where(missing, np.nan, filtered)


def decibels(power: Array) -> Array:
    return 10 * np.log10(np.where(power > 0, power, np.nan))
