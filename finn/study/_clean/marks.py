"""What the files themselves mark as bad, and turning stretches of time into gaps."""

from collections.abc import Iterable

import numpy as np

from finn.core.types import Array
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import CLEANING, SWITCH, option, switch
from finn.study._signal import Stream, Stretches, StudySignal
from finn.study._space import Status
from finn.study._words import counted

ALL_CHANNELS = -1
_WHY = "marked in the file"

option(
    CLEANING,
    "ignore_marks",
    False,
    switch,
    "analyse the stretches and channels that the files mark as bad",
    **SWITCH,
)


def with_gaps(signal: StudySignal, why: str, stretches: Iterable[Iterable[float]]) -> StudySignal:
    """Blank each (channel, onset, duration), and note them as `Stretches`, even if none."""
    channels, onsets, durations = np.reshape(np.array(list(stretches), float), (-1, 3)).T
    starts = np.round(onsets * signal.fs)
    stops = np.maximum(np.round((onsets + durations) * signal.fs), starts + 1)
    gaps = np.column_stack([channels, starts, stops]).astype(np.int64)
    signal = signal.noting(Stretches(why, np.c_[onsets, onsets + durations]))
    return signal.then(_blank, gaps=gaps) if len(gaps) else signal


def _blank(before: Stream, start: int, stop: int, gaps: Array) -> Array:
    block = before.read(start, stop)
    for channel, first, last in gaps[(gaps[:, 1] < stop) & (gaps[:, 2] > start)]:
        rows = slice(None) if channel == ALL_CHANNELS else channel
        block[rows, max(0, first - start) : last - start] = np.nan
    return block


def stretch_counts(study: Study, why: str) -> list[int]:
    """How many stretches became gaps for this reason, in each signal that was searched for them."""
    found = (each for signal in study.signals for each in signal.found(Stretches))
    return [len(each.seconds) for each in found if each.why == why]


def _honour_marks(study: Study) -> Study:
    return study if study.options["ignore_marks"] else study.with_signals(map(_mark, study.signals))


def _mark(signal: StudySignal) -> StudySignal:
    header = signal.header
    # A mark on a channel that the study does not take concerns nothing.
    places = {header.names[row]: place for place, row in enumerate(signal.rows) if row >= 0}
    marks = [
        (places.get(mark.channel, ALL_CHANNELS), mark.onset, mark.duration)
        for mark in header.bad_stretches.itertuples()
        if mark.channel in places or not isinstance(mark.channel, str)
    ]
    known = [places[name] for name in header.bad if name in places]
    return with_gaps(signal, _WHY, marks).marking(known, Status.BAD)


def _describe_inputs(study: Study) -> str:
    """What the files brought beside their samples."""
    signals, sentences = study.signals, []
    if cut := signals[0].cut:
        sentences.append(
            f"The files were already cut into {'averages' if cut.are_averages else 'epochs'}. They "
            "were cleaned further only as stated here, and any filter saw each epoch alone."
        )
    if cut and cut.are_averages:
        counts = study.trial_columns["n_averaged"]
        sentences.append(
            f"Each average counted as one epoch, and rested on {counts.min():g} to "
            f"{counts.max():g} trials (median {counts.median():g})."
        )
    for key, what in [("events_file", "events"), ("channels_file", "description of the channels")]:
        if count := sum(key in signal.reading for signal in signals):
            sentences.append(
                f"For {counted(count, 'recording')}, the {what} came from a separate file."
            )
    if column := study.options["region_column"]:
        sentences.append(
            f"Each recording's own channels were assigned to regions by their column “{column}”, "
            "and a subject who lacked a region was left out of that region only."
        )
    return " ".join([*sentences, *study.remarks])


def _describe(study: Study) -> str:
    if count := sum(stretch_counts(study, _WHY)):
        return f"The files marked {counted(count, 'stretch')} as bad, which counted as gaps."
    return "What the files mark as bad was ignored." if study.options["ignore_marks"] else ""


INPUTS = Step(order=0, describe=_describe_inputs)
MARKS = Step(order=10, apply=_honour_marks, describe=_describe)
