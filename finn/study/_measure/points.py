"""Measures of points in time, such as spikes or spindles, and running one over a recording.

The points are found in whole recordings first. The epochs only say which of them count.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from finn.core.types import Array
from finn.study._cube import Cube
from finn.study._inputs import Study
from finn.study._measure.blocks import Collector
from finn.study._measure.measure import Measure, Setup
from finn.study._measure.recording import derived, fates
from finn.study._measure.request import Request
from finn.study._signal import StudySignal, Trials

FEWEST_POINTS = 10
"""Of a PPC. One from fewer is unbiased too, but so noisy that it would drown the others."""


@dataclass(frozen=True)
class UsedWindows:
    """The stretches of one recording in which points count: its epochs, or their baselines."""

    starts: Array
    """(epochs, windows of each), in seconds from the start of the file."""
    seconds: float
    events: Array
    whole: Array
    """(epochs, channels): which are neither rejected nor touched by a gap."""

    def rates(self, times: Array) -> Array:
        """For each epoch: how many of the ascending `times` it has in a second."""
        counts = times.searchsorted(self.starts + self.seconds) - times.searchsorted(self.starts)
        return np.asarray(counts.mean(axis=1) / self.seconds)

    def by_event(self) -> list["UsedWindows"]:
        masks = self.events == np.unique(self.events)[:, None]
        return [
            UsedWindows(self.starts[m], self.seconds, self.events[m], self.whole[m]) for m in masks
        ]

    def ppc(self, times: Array, phases: Array, channels: slice = slice(None)) -> Array:
        """For each row of `phases`, over the pairs of ascending `times` from different epochs.

        A point in two overlapping epochs counts in the later, or it would be paired with itself.
        """
        order = np.argsort(self.starts, axis=None, kind="stable")
        starts = self.starts.ravel()[order]
        latest = starts.searchsorted(times, "right") - 1
        inside = (latest >= 0) & (times < starts[latest] + self.seconds)
        epochs, found = order[latest[inside]] // self.starts.shape[1], np.full(len(phases), np.nan)
        for row, (own, whole) in enumerate(zip(phases, self.whole.T[channels], strict=True)):
            counted = np.isfinite(own := own[inside]) & whole[epochs]
            where, own = epochs[counted], own[counted].astype(float)
            n, *parts = (np.bincount(where, each) for each in (None, np.cos(own), np.sin(own)))
            if len(own) >= FEWEST_POINTS and n.max() < len(own):
                cosines = sum(part.sum() ** 2 - part @ part for part in parts)
                found[row] = cosines / (len(own) ** 2 - n @ n)
        return found


@dataclass(frozen=True, kw_only=True)
class PointMeasure(Measure):
    """In place of `compute`, it has `find` and `count`. One `of_units` finds {unit: times}."""

    counts_points = True

    def check_inputs(self, study: Study) -> Study:
        if study.is_cut:
            raise ValueError(f"{self.name} needs continuous recordings, but the files hold epochs.")
        if study.options["subtract_evoked"]:
            raise ValueError(
                f"--subtract-evoked changes epochs, but {self.name} searches recordings."
            )
        return study

    def find(self, study: Study, setup: Setup) -> list[Any]:
        """The points of each cleaned signal."""
        raise NotImplementedError

    def count(
        self, signal: StudySignal, setup: Setup, points: Any, spans: Sequence[UsedWindows]
    ) -> Array:
        """The values, as (`spans`, rows, channels, bands)."""
        raise NotImplementedError


def count_points(
    signal: StudySignal,
    trials: Trials,
    request: Request,
    needed: Array,
    derivations: Sequence[Callable[[Cube], Cube]],
    points: Any,
) -> Collector:
    """Gives what `measure_recording` gives for other measures."""
    measure, events = cast(PointMeasure, request.measure), request.row_events(trials)
    whole = np.zeros((len(trials.onsets), len(signal.space)), bool)
    is_rejected = np.zeros(len(whole), bool)
    while block := (yield):
        whole[block.which] = block.cut(*request.margins(signal.fs), request.reject)[1]
        is_rejected[block.which] = block.rejected

    # A window begins half a sample early, so that rounding decides for no point on a sample.
    onsets, seconds = trials.onsets[:, None] - 0.5, trials.length / signal.fs
    spans = [
        UsedWindows((onsets + np.array(starts)) / signal.fs, seconds, trials.events, whole)
        for starts in filter(None, (trials.windows, trials.baseline_windows))
    ]
    has_data = whole
    if not request.has_row_for_each_epoch:
        events = events.repeat(len(points) if measure.of_units else 1)
        has_data = (trials.events == events[:, None]) @ whole
    values = np.full((*has_data.shape, int(request.computed.sum()), len(spans)), np.nan)
    if has_data.any():
        found = np.moveaxis(measure.count(signal, request.setup, points, spans), 0, -1)
        values[has_data] = found[has_data]

    is_used = np.asarray(whole[:, needed].any(axis=1))
    return derived(values, has_data, None, events, derivations), fates(is_used, is_rejected)
