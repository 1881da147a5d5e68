"""One pass through a cleaned recording, in which each task sees every block of epochs."""

import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from finn.core.arrays import finite_mean, true_runs
from finn.core.errors import collect_warnings
from finn.core.types import Array
from finn.study._clean.rejection import is_too_large, judged_rows
from finn.study._clean.spectra import as_shown, periodograms, shown_freqs, spread
from finn.study._signal import BLOCK_VALUES, Stream, StudySignal, Trials
from finn.study._space import Status
from finn.study._workers import Outcomes

_SPECTRA_OF_AN_EVENT, _SPECTRUM_SECONDS = 16, 4.0


class Block:
    """Some consecutive epochs, and the samples from before the first to after the last."""

    def __init__(
        self, signal: StudySignal, stream: Stream, trials: Trials, which: slice, margin: int
    ) -> None:
        self.which, self._signal = which, signal
        self.rejected = np.zeros(len(trials.onsets[which]), bool)
        """A mask of the epochs, once they have been cut."""
        self._starts, self._length = trials.onsets[which] + trials.extent.start, len(trials.extent)
        self.span = range(self._starts[0] - margin, self._starts[-1] + self._length + margin)
        self.samples = stream.around(self.span.start, self.span.stop)
        self._cuts: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.shared: dict[Any, dict[Any, Any]] = {}
        """What measures keep for each other, by the window that it is about."""

    def cut(self, before: int, after: int, reject: float | None) -> tuple[Array, Array]:
        """The epochs with margins, as (epochs, channels, samples), and which rows have no gap.

        An epoch whose range is over `reject`, which is the same for all measures, is one gap.
        """
        if (before, after) not in self._cuts:
            windows = sliding_window_view(self.samples, before + self._length + after, axis=1)
            epochs = windows.swapaxes(0, 1)[self._starts - before - self.span.start]
            if reject:
                inside = epochs[:, judged_rows(self._signal), before : before + self._length]
                self.rejected = is_too_large(inside, reject)
                epochs[self.rejected] = np.nan
            epochs.flags.writeable = False
            whole = np.isfinite(epochs[:, : len(self._signal.space)].sum(axis=-1))
            self._cuts[before, after] = epochs, whole
        return self._cuts[before, after]


Collector = Generator[None, Block | None, Any]
"""A task at work. It is sent each block, then None, and returns its outcome."""


def pass_through(signal: StudySignal, tasks: Any, *, margin: float) -> Outcomes:
    """The job for tasks that take the signal and their `trials`, and give a `Collector`.

    `margin` is the widest of the run, in seconds, so the blocks are the same whichever tasks are
    left to do.
    """
    trials: Trials = next(iter(tasks.values())).keywords["trials"]
    collectors = {name: task(signal) for name, task in tasks.items()}
    outcomes, said = {}, {name: dict[str, None]() for name in tasks}

    def send(block: Block | None, of_all: list[str]) -> None:
        for name, collector in collectors.items():
            with collect_warnings() as own:
                try:
                    collector.send(block)
                except StopIteration as end:
                    outcomes[name] = end.value
            said[name] |= dict.fromkeys([*of_all, *own])

    send(None, [])
    stream = signal.open(for_measures=True)
    # Where reads need no margin, a block that stays in the processor's cache is quicker.
    n_values = BLOCK_VALUES if stream.shares_reads else BLOCK_VALUES // 4
    for which in _batches(trials, n_values // max(len(signal.rows), len(stream))):
        with collect_warnings() as of_cleaning:
            block = Block(signal, stream, trials, which, math.ceil(margin * signal.fs) + 1)
        send(block, of_cleaning)
        vars(block).clear()  # the collectors hold it while the next is read
    send(None, [])
    return {name: (outcomes[name], list(said[name])) for name in tasks}


def _batches(trials: Trials, n_samples: int) -> Iterator[slice]:
    """Epochs that lie within `n_samples`, and hold no more together; but at least one."""
    first, most = 0, n_samples // len(trials.extent)
    while first < len(trials.onsets):
        latest = trials.onsets[first] + n_samples - len(trials.extent)
        last = max(first + 1, min(first + most, int(trials.onsets.searchsorted(latest, "right"))))
        yield slice(first, last)
        first = last


def inspect(signal: StudySignal, trials: Trials) -> Collector:
    """Gives what the report shows of a cleaned recording.

    That is the spectra of some epochs, as (events, channels, `shown_freqs`) in dB, and in seconds
    the (start, stop) of each gap that most good channels have.
    """
    good, fs = signal.having(Status.USED), signal.fs
    length = min(len(trials.extent), round(_SPECTRUM_SECONDS * fs))
    is_sampled = np.zeros(len(trials.onsets), bool)
    for event in range(trials.n_events) if length >= 8 else ():
        is_sampled[spread(np.flatnonzero(trials.events == event), _SPECTRA_OF_AN_EVENT)] = True
    spectra, gaps = [np.empty((0, len(good), len(shown_freqs(fs))), np.float32)], []
    while block := (yield):
        samples = block.samples[: len(good)]
        firsts = trials.onsets[block.which] + trials.extent.start - block.span.start
        if pieces := [samples[:, at : at + length] for at in firsts[is_sampled[block.which]]]:
            spectra.append(as_shown(*periodograms(np.array(pieces), fs), signal))
        is_lost = np.isnan(samples).sum(axis=0, where=good[:, None]) > good.sum() / 2
        gaps.append((block.span.start + true_runs(is_lost)) / fs)
    power, events = 10 ** (np.concatenate(spectra) / 10), trials.events[is_sampled]
    means = [finite_mean(power[events == event], axis=0) for event in range(trials.n_events)]
    return 10 * np.log10(means, dtype=np.float32), np.vstack(gaps)
