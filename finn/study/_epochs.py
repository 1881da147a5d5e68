"""The stretches of time that are measured, each with its event, and the epoch table.

Where they lie follows from the headers alone, so they are found before any work, and the cleaning
can ask what differs between the events.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.study._inputs import Study
from finn.study._inputs.cut import original_onsets
from finn.study._inputs.events import Chosen, chosen_events, labels_present
from finn.study._inputs.trials import by_their_columns
from finn.study._options import (
    EVENTS,
    NUMBER,
    REPEATED,
    TWO_NUMBERS,
    interval,
    named_lists,
    option,
    words,
)
from finn.study._signal import StudySignal, Trials

# A span of this many seconds, which holds this many events, was meant in milliseconds.
_LONG_SPAN, _MANY_EVENTS = 100, 10

_option = partial(option, EVENTS)
_option(
    "event",
    None,
    named_lists("NAME=LABEL[,LABEL]", name_suffices=True),
    "make a condition from the events with these labels; repeat it for each condition, with the "
    "one to compare against first",
    metavar="NAME=LABEL[,LABEL]",
    **REPEATED,
)
_option(
    "factors",
    None,
    lambda name, value: words(name, value.replace("/", ",") if isinstance(value, str) else value),
    "split the events' names, such as noise/violation, into factors of these names",
    metavar="A/B",
)
_option(
    "epoch",
    None,
    interval,
    "the time to measure, in seconds from each event; without it, events that last (such as sleep "
    "stages) are cut into segments",
    metavar=("START", "STOP"),
    **TWO_NUMBERS,
)
_option(
    "baseline",
    None,
    interval,
    "subtract the value in this time, in seconds from each event",
    stored_as="baseline_window",
    metavar=("START", "STOP"),
    **TWO_NUMBERS,
)
_option(
    "segment",
    10.0,
    checks.positive,
    "without --epoch, the length of the segments that each give one value",
    metavar="SECONDS",
    **NUMBER,
)


def window_seconds(options: Mapping[str, Any]) -> float:
    """What a measure sees at once. Its bias depends on that, so the baseline gets the same."""
    if options["baseline"] and not options["epoch"]:
        raise ValueError("--baseline needs --epoch START STOP, around the same events.")
    spans = [stop - start for start, stop in filter(None, (options["epoch"], options["baseline"]))]
    return round(min(spans, default=options["segment"]), 9)


def find_epochs(study: Study, length: Callable[[float], int]) -> Study:
    """With its trials and its epoch table. `length` gives a window's samples at a sampling rate."""
    import pandas as pd

    options, signals = study.options, study.signals
    if options["epoch"] and not options["event"]:
        raise ValueError(f"--epoch needs --event NAME=LABEL. {labels_present(signals)}")
    chosen = chosen_events(options, signals) if options["event"] else []
    for flag in ("epoch", "baseline"):
        _check_span(flag, options[flag], signals, [own[0] for own in chosen])

    all_trials, tables, columns = [], [], []
    for signal in signals:
        size = length(signal.fs)
        windows, baseline, extent = _windows(options, signal.fs, size)
        if not options["event"]:
            samples, events = _segments(signal, size)
        elif options["epoch"]:
            onsets, _, events, _ = chosen[signal.index]
            # An event may be there twice, as an annotation and as a trigger.
            samples, events = np.unique([np.round(onsets * signal.fs).astype(int), events], axis=1)
        else:
            samples, events = _within_periods(signal, *chosen[signal.index][:3], size)
        live, n_events = signal.live, study.design.n_events
        fits = (samples + extent.start >= live.start) & (samples + extent.stop <= live.stop)
        trials = Trials(samples[fits], events[fits], n_events, extent, size, windows, baseline)
        all_trials.append(trials)
        case, numbers = signal.index * n_events + events, np.arange(len(samples))
        seconds = samples / signal.fs
        if chosen:
            columns.append(_their_events(signal, chosen[signal.index], samples, events))
        if signal.cut:
            numbers = columns[-1]["epoch"].to_numpy(int)
            seconds = original_onsets(signal, numbers)
        tables.append((case, numbers, seconds, fits))
    joined = map(np.concatenate, zip(*tables, strict=True))
    table = pd.DataFrame(dict(zip(("case", "epoch", "onset", "fits"), joined, strict=True)))

    for index, name in enumerate(options["event"] or ()):
        if not any((each.events == index).any() for each in all_trials):
            durations = np.concatenate([own[1][own[2] == index] for own in chosen])
            raise ValueError(_why_none(options, name, durations))
    _warn_of_shared_time(options, signals, all_trials)
    study = replace(study, trials=all_trials, epochs=table, trial_columns=table[[]])
    return by_their_columns(study, pd.concat(columns, ignore_index=True)) if chosen else study


def _their_events(signal: StudySignal, chosen: Chosen, samples: Array, events: Array) -> Any:
    """For each trial, its row of the file's events. A segment gets that in which it begins."""
    onsets, _, indices, rows = chosen
    found = np.zeros(len(samples), int)
    for event in np.unique(events):
        own = indices == event
        starts, firsts = np.unique(np.round(onsets[own] * signal.fs), return_index=True)
        latest = starts.searchsorted(samples[events == event], "right") - 1
        found[events == event] = rows[own][firsts[latest]]
    return signal.header.events.iloc[found]


def without_empty_files(study: Study) -> Study:
    why = "it holds less than one segment of signal"
    if study.options["event"]:
        why = f"it holds no whole {study.epoch_noun} of the events"
    return study.with_signals(
        signal if len(study.trials[signal.index].onsets) else signal.leaving_out(why)
        for signal in study.signals
    )


def _check_span(
    flag: str, span: Any, signals: Sequence[StudySignal], onsets: Sequence[Array]
) -> None:
    """Refuse an epoch or a baseline that no recording can hold, or that is in milliseconds."""
    if span is None:
        return
    start, stop = span
    longest = max(signal.n_samples / signal.fs for signal in signals)
    steps = np.concatenate([np.diff(np.unique(own)) for own in onsets])
    reach = max(stop, 0) - min(start, 0)
    in_ms = f" If those are milliseconds, give --{flag} {start / 1000:g} {stop / 1000:g}."
    if reach > longest:
        raise ValueError(
            f"--{flag} {start:g} {stop:g} reaches beyond its recording at every event: the longest "
            f"lasts {longest:g} s.{in_ms * (reach / 1000 < longest)}"
        )
    if reach >= _LONG_SPAN and steps.size and reach > _MANY_EVENTS * np.median(steps):
        raise ValueError(
            f"--{flag} {start:g} {stop:g} is in seconds, and would span many of the events, which "
            f"lie {np.median(steps):.3g} s apart.{in_ms}"
        )


def _windows(
    options: Mapping[str, Any], fs: float, length: int
) -> tuple[tuple[int, ...], tuple[int, ...], range]:
    """The starts of the epoch's windows and of the baseline's, and the extent of them all."""
    if not options["epoch"]:
        return (0,), (), range(length)
    spans = options["epoch"], options["baseline"]
    windows, baseline = (_tiles(span, fs, length) for span in spans)
    # A span may be a little longer than its one window, and a time course needs all of it.
    ends = [_samples(span, fs).stop for span in spans if span]
    starts = windows + baseline
    return windows, baseline, range(min(starts), max(*ends, max(starts) + length))


def _segments(signal: StudySignal, length: int) -> tuple[Array, Array]:
    if signal.n_samples < length:
        raise ValueError(
            f"{signal.file} lasts {signal.n_samples / signal.fs:g} s, less than one segment of "
            f"{length / signal.fs:.4g} s. Use a shorter segment (--segment, in seconds)."
        )
    onsets = np.arange(signal.live.start, signal.live.stop - length + 1, length)
    return onsets, 0 * onsets


def _within_periods(
    signal: StudySignal, onsets: Array, durations: Array, events: Array, length: int
) -> tuple[Array, Array]:
    """The first sample and the event of each segment, with those that lie beyond the signal."""
    starts, stops = (np.round(t * signal.fs).astype(int) for t in (onsets, onsets + durations))
    found, stops = [], stops.clip(max=2 * signal.n_samples)  # some files end a period at 1e9 s
    for event in np.unique(events).tolist():
        for start, stop in _joined(starts[events == event], stops[events == event]):
            # The segments are aligned with the signal's start, if the period begins before it.
            first = start + max(0, signal.live.start - start) % length
            found += [(sample, event) for sample in range(first, stop - length + 1, length)]
    samples, events = np.reshape(np.array(sorted(found), int), (-1, 2)).T
    return samples, events


def _why_none(options: Mapping[str, Any], name: str, durations: Array) -> str:
    if options["epoch"]:
        flags = "--epoch, or move --baseline nearer" if options["baseline"] else "--epoch"
        return f"Every epoch of {name!r} reaches beyond its recording. Shorten {flags}."
    if not durations.any():
        return f"The events of {name!r} do not last, so they need --epoch START STOP."
    return (
        f"The events of {name!r} last {durations.max():g} s at most, less than one segment of "
        f"{options['segment']:g} s. Use a shorter --segment, or --epoch START STOP."
    )


def _warn_of_shared_time(
    options: Mapping[str, Any], signals: Sequence[StudySignal], trials: Sequence[Trials]
) -> None:
    """Warn of data that serves two conditions. Epochs count only if their events coincide."""
    files, names, known = [], set(), list(options["event"] or ())
    for signal, own in zip(signals, trials, strict=True):
        is_near = np.diff(own.onsets) < (1 if options["epoch"] else own.length)
        if (at := np.flatnonzero(is_near & (np.diff(own.events) != 0))).size:
            files.append(signal.file)
            names |= {known[event] for event in own.events[[*at, *at + 1]]}
    if files:
        how = "coincide" if options["epoch"] else "overlap"
        warn(
            f"The events {listing(map(repr, sorted(names)))} {how} in {listing(files, 3)}. "
            "That data counts for each of them, which hides their difference."
        )


def _samples(span: tuple[float, float], fs: float) -> range:
    first = round(span[0] * fs)
    return range(first, first + round((span[1] - span[0]) * fs))


def _tiles(span: tuple[float, float] | None, fs: float, length: int) -> tuple[int, ...]:
    """The starts of the fewest windows that cover a span, evenly spread."""
    if span is None:
        return ()
    samples = _samples(span, fs)
    first, total = samples.start, len(samples)
    count = math.ceil(total / length - 0.02)  # rounding must not add one at some sampling rates
    return tuple(first + round(place) for place in np.linspace(0, total - length, count))


def _joined(starts: Array, stops: Array) -> list[list[int]]:
    """The periods with those that touch joined, such as the 30 s pages of one sleep stage."""
    periods: list[list[int]] = []
    for start, stop in sorted(zip(starts.tolist(), stops.tolist(), strict=True)):
        if periods and start <= periods[-1][1] + 1:
            periods[-1][1] = max(periods[-1][1], stop)
        else:
            periods.append([start, stop])
    return periods
