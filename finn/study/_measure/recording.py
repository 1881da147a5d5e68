"""Running one measure over one recording, in a worker.

The measure computes *columns*: all channels, or the pairs of channels or regions that are asked
for. The stage `derive` then makes places of those.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.study._cube import Cube, room
from finn.study._measure.blocks import Collector
from finn.study._measure.evoked import induced, mean_waveforms, subtracting
from finn.study._measure.measure import Epochs
from finn.study._measure.request import Request
from finn.study._signal import StudySignal, Trials, inverse_of
from finn.study._space import Status

_Masked = tuple[Array, Array]
"""Values as (rows, columns, bands or frequencies, times), and where the measure masked them."""


def preview(signal: StudySignal, trials: Trials, request: Request, needed: Array) -> Collector:
    """Gives a mask of the usable trials, and the sum of the measure's own previews."""
    whole, total = np.zeros((len(trials.onsets), len(signal.space)), bool), None
    while block := (yield):
        cut, whole[block.which] = block.cut(*request.margins(signal.fs), request.reject)
        if request.measure.has_preview and (rows := whole[block.which].any(axis=1)).any():
            starts = trials.windows + trials.baseline_windows
            for epochs in _windows(signal, trials, request, _some(cut, rows), starts, block.shared):
                sums = request.measure.preview(epochs)
                total = sums if total is None else total + sums
    studied = needed & signal.space.studied
    return _usable_trials(whole[:, studied if studied.any() else needed]), total


def _usable_trials(whole: Array) -> Array:
    """A mask of the trials in which no channel has a gap, given that for (trials, channels).

    A channel whose gaps would cost half of the trials does not count, and gets no value.
    """
    if not whole.size:
        return np.zeros(len(whole), bool)
    best_first = np.argsort(-whole.sum(axis=0), kind="stable")
    left = np.logical_and.accumulate(whole[:, best_first], axis=1)
    counts = left.sum(axis=0)
    return left[:, np.flatnonzero(2 * counts >= counts[0])[-1]]


def measure_recording(
    signal: StudySignal,
    trials: Trials,
    request: Request,
    columns: Any,
    needed: Array,
    derivations: Sequence[Callable[[Cube], Cube]],
    settled: Any = None,
    usable: Array | None = None,
    count: int | None = None,
) -> Collector:
    """Gives the recording's Cube after the `derivations`, and the `Status` of each trial.

    With a `count`, each pooled value rests on that many of the `usable` trials.
    """
    found = _Values(signal, trials, request, columns, needed, settled)
    if not needed.any():
        while (yield):
            pass
    elif request.measure.pools(request.setup):
        yield from found.of_pooled_epochs(usable, count)
    elif request.has_too_many and request.measure.is_linear:
        yield from found.of_mean_waveforms()
    else:
        yield from found.of_each_epoch()
    found.values[~found.has_data] = np.nan
    cube = derived(found.values, found.has_data, found.masked, found.events, derivations)
    return cube, np.where(found.is_surplus, Status.SURPLUS, fates(found.is_used, found.is_rejected))


class _Values:
    """One measure's values of one recording, and the three ways in which they are filled in."""

    def __init__(
        self,
        signal: StudySignal,
        trials: Trials,
        request: Request,
        columns: Any,
        needed: Array,
        settled: Any,
    ) -> None:
        self.signal, self.trials, self.request = signal, trials, request
        self.columns, self.needed, self.settled = columns, needed, settled
        self.events = request.row_events(trials)
        n_columns = len(signal.space if columns is None else columns)
        shape = (len(self.events), n_columns, int(request.computed.sum()), len(request.shown))
        self.values, self.has_data = room(shape), np.zeros(shape[:2], bool)
        self.masked: Array | None = None
        self.is_used, self.is_rejected, self.is_surplus = np.zeros((3, len(trials.onsets)), bool)

    def of_each_epoch(self) -> Collector:
        """Compute each epoch's values, and keep those or only their mean for each event."""
        counts = None if self.request.has_row_for_each_epoch else np.zeros(self.values.shape)
        cut_of = subtracting(self.signal, self.trials, self.request)
        while block := (yield):
            cut, whole = cut_of(block)
            self.is_rejected[block.which] = block.rejected
            self.is_used[block.which] = self._whole_columns(whole & self.needed).any(axis=1)
            if not (some := whole.any(axis=1)).any():
                continue
            found = self._compute(_some(cut, some), block.shared)
            rows, whole = block.which.start + np.flatnonzero(some), self._whole_columns(whole[some])
            if counts is None:
                self._store(rows, found, whole)
                continue
            is_known = np.isfinite(found[0]) & whole[..., None, None]
            for row, own in enumerate(self.trials.events[rows] == self.events[:, None]):
                self.values[row] += found[0][own].sum(axis=0, where=is_known[own])
                counts[row] += is_known[own].sum(axis=0)
                self.has_data[row] |= whole[own].any(axis=0)
        if counts is not None:
            self.values /= np.where(counts > 0, counts, np.nan)

    def of_mean_waveforms(self) -> Collector:
        """Average each event's epochs first, which a linear measure allows."""
        found = yield from mean_waveforms(self.signal, self.trials, self.request)
        means, counts, whole, self.is_rejected = found
        self.is_used = (whole & self.needed).any(axis=1)
        has_epochs = counts[self.events, :, 0] > 0
        self._store(slice(None), self._compute(means[self.events], {}), has_epochs)

    def of_pooled_epochs(self, usable: Array | None, count: int | None) -> Collector:
        """Compute one value from each event's epochs, or the mean over subsets of `count`."""
        request, events = self.request, self.trials.events
        order = np.arange(len(events)) if usable is None else np.flatnonzero(usable)
        if count is not None:  # subsets are random, since neighbours in time are more alike
            order = np.random.default_rng(len(order)).permutation(order)
        order = order[np.argsort(events[order], kind="stable")]
        kept, whole = yield from self._epochs(order)
        self.is_used[order] = whole[:, self.needed].any(axis=1)
        for row, event in enumerate(self.events):
            first, last = events[order].searchsorted([event, event + 1])
            size = count or last - first
            if request.measure.takes_one_subset(request.setup) and size < last - first:
                self.is_surplus[order[first + size : last]], last = True, first + size
            if whole[first:last].any() and size <= last - first:
                starts = np.linspace(first, last - size, math.ceil((last - first) / size)).round()
                subsets = (induced(request, kept[at : at + size]) for at in starts.astype(int))
                found = _mean([self._compute(subset, {}) for subset in subsets])
                complete = (np.all if count else np.any)(whole[first:last], axis=0, keepdims=True)
                self._store([row], found, self._whole_columns(complete))

    def _epochs(self, order: Array) -> Collector:
        """Gives the epochs of these trials, and a mask of their channels that have no gap."""
        signal, trials, margins = self.signal, self.trials, self.request.margins(self.signal.fs)
        slots = np.full(len(trials.onsets), -1)
        slots[order] = np.arange(len(order))
        kept = room((len(order), signal.n_measured, len(trials.extent) + sum(margins)))
        whole = np.zeros((len(kept), len(signal.space)), bool)
        while block := (yield):
            own, cut = slots[block.which], block.cut(*margins, self.request.reject)
            self.is_rejected[block.which] = block.rejected
            kept[own[own >= 0]], whole[own[own >= 0]] = (a[own >= 0] for a in cut)
            release_pages(kept)
        kept.flags.writeable = False
        return kept, whole

    def _compute(self, cut: Array, shared: dict[Any, Any]) -> _Masked:
        """The values of some epochs. `shared` is what other measures have kept of those."""
        trials, request = self.trials, self.request

        def over(starts: tuple[int, ...]) -> _Masked:
            windows = _windows(self.signal, trials, request, cut, starts, shared)
            each = (replace(own, pairs=self.columns, settled=self.settled) for own in windows)
            return _mean([_computed(request, epochs, self.values.shape[1]) for epochs in each])

        found = over(trials.windows)
        if request.times is not None or not trials.baseline_windows:
            return found
        quiet = over(trials.baseline_windows)
        return np.concatenate([found[0], quiet[0]], -1), np.concatenate([found[1], quiet[1]], -1)

    def _store(self, rows: Any, found: _Masked, whole: Array) -> None:
        self.has_data[rows] = whole
        self.values[rows] = np.where(whole[..., None, None], found[0], np.nan)
        if found[1].any():
            self.masked = room(self.values.shape, bool) if self.masked is None else self.masked
            self.masked[rows] = found[1] & whole[..., None, None]
        release_pages(self.values)

    def _whole_columns(self, whole: Array) -> Array:
        """From a mask of (rows, channels), the (rows, columns) whose channels are all in it."""
        if self.columns is None:
            return whole
        if isinstance(self.columns, np.ndarray):
            return np.asarray(whole[:, self.columns].all(axis=-1))
        return np.stack([whole[:, np.concatenate(ends)].all(axis=1) for ends in self.columns], 1)


def derived(
    values: Array,
    has_data: Array,
    masked: Array | None,
    events: Array,
    derivations: Sequence[Callable[[Cube], Cube]],
) -> Cube:
    """A recording's Cube, as plain arrays that can be sent and cached."""
    status = np.where(has_data, Status.USED, Status.GAP).astype(np.int8)[..., None, None]
    cube = Cube(values, status, masked, {"event": events})
    for derivation in derivations:
        cube = derivation(cube)
    arrays = {name: own for name, own in vars(cube).items() if isinstance(own, np.ndarray)}
    plain: dict[str, Any] = {name: np.asarray(own) for name, own in arrays.items()}
    return replace(cube, **plain)


def fates(is_used: Array, is_rejected: Array) -> Array:
    return np.select([is_used, is_rejected], [Status.USED, Status.REJECTED], Status.GAP)


def _windows(
    signal: StudySignal,
    trials: Trials,
    request: Request,
    cut: Array,
    starts: tuple[int, ...],
    shared: dict[Any, Any],
) -> Iterator[Epochs]:
    """The `Epochs` of each window. A measure that follows time gets one, with the baseline."""
    (before, margin), space = request.margins(signal.fs), signal.space
    whole = range(trials.extent.start - (before - margin), trials.extent.stop)
    spans = [range(start, start + trials.length) for start in starts]
    for span in spans if request.times is None else [whole]:
        first = span.start - whole.start
        rows = cut[..., first : first + len(span) + 2 * margin]
        yield Epochs(
            rows[:, : len(space)],
            signal.fs,
            margin,
            (span.start - margin) / signal.fs,
            space.names,
            space.scale,
            request.setup,
            request.times,
            inverse=signal.cortex and inverse_of(signal.cortex),
            sensors=signal.cortex and rows[:, len(space) :],
            _shared=shared.setdefault((margin, span, request.setup), {}),
        )


def _computed(request: Request, epochs: Epochs, n_columns: int) -> _Masked:
    """Call the measure, and check the shape of what it gives."""
    measure = request.measure
    shape = (
        1 if measure.pools(request.setup) else len(epochs.data),
        n_columns,
        int(request.computed.sum()),
        1 if epochs.times is None else len(epochs.times),
    )
    found = np.ma.asarray(measure.compute(epochs))
    if np.iscomplexobj(found) or _squeezed(found.shape) != _squeezed(shape):
        raise ValueError(
            f"The measure {measure.name} gave {found.dtype} values of shape {found.shape}. It "
            f"must give real ones of shape {shape}, for (epochs, {measure.of}, bands or "
            "frequencies, times), where axes of length 1 may be left out."
        )
    values = found.data.astype(float, copy=False)
    if np.isinf(values).any():
        values = np.where(np.isinf(values), np.nan, values)
    return values.reshape(shape), np.ma.getmaskarray(found).reshape(shape)


def _mean(parts: list[_Masked]) -> _Masked:
    """The mean over windows or subsets. It is masked where all of them are."""
    if len(parts) == 1:
        return parts[0]
    values, masks = zip(*parts, strict=True)
    return finite_mean(np.stack(values), axis=0), np.all(masks, axis=0)


def _some(cut: Array, rows: Any) -> Array:
    return cut if rows.all() else cut[rows]


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
