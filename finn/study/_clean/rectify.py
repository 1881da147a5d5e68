"""Rectified EMG, whose envelope follows the drive that a muscle gets."""

from dataclasses import replace

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._clean.filter import filter_edges
from finn.study._clean.fir import filter_taps, filtered
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import CLEANING, REPEATED, comma_lists, option
from finn.study._signal import Stream
from finn.study._space import Space

_HIGHPASS = 10.0  # Hz
_FULL_RATE = 1000  # Hz; a lower one cuts into the spectrum of surface EMG

option(
    CLEANING,
    "rectify",
    None,
    comma_lists,
    f"EMG channels to high-pass at {_HIGHPASS:g} Hz and rectify",
    metavar="CH,CH",
    **REPEATED,
)


def _muscles(study: Study) -> list[int]:
    named = study.options["rectify"] or ()
    return sorted({find_channel(name, study.recorded.names, "In --rectify,") for name in named})


def _as_muscles(study: Study) -> Study:
    """Give the channels of --rectify the kind EMG, which keeps them out of the EEG's cleaning."""
    if not (rows := _muscles(study)):
        return study
    if (rate := study.options["resample"]) and rate < _FULL_RATE:
        warn(f"--resample {rate:g} takes away the EMG's faster part before it is rectified.")
    is_muscle = np.isin(np.arange(len(study.recorded)), rows)

    def retyped(space: Space) -> Space:
        positions = np.where(is_muscle[:, None], np.nan, space.positions)
        return replace(space, kinds=np.where(is_muscle, "emg", space.kinds), positions=positions)

    signals = [replace(signal, space=retyped(signal.space)) for signal in study.signals]
    space = retyped(study.recorded)
    return replace(study, recorded=space, space=space, signals=signals)


def _apply(study: Study) -> Study:
    """Hum goes first, since rectifying would spread it over all frequencies."""
    if not (rows := _muscles(study)):
        return study
    signals, (_, _, mains, drift) = [], filter_edges(study)
    for signal in study.signals:
        taps, spread = filter_taps(signal.fs, _HIGHPASS, None, mains, drift)
        signals.append(signal.then(_rectify, rows=rows, taps=taps, spread=spread))
    return study.with_signals(signals)


def _rectify(
    before: Stream, start: int, stop: int, rows: list[int], taps: Array, spread: int
) -> Array:
    shape = (len(rows), before.shape[1])
    muscles = Stream(lambda a, b: before.read(a, b)[rows], shape, before.fs, before.live)
    block = before.read(start, stop)
    block[rows] = np.abs(filtered(muscles, start, stop, taps, spread, []))
    return block


def _describe(study: Study) -> str:
    if not (rows := _muscles(study)):
        return ""
    notched = ", cleared of mains hum" * bool(filter_edges(study)[2])
    return (
        f"The EMG ({listing(study.recorded.names_of(np.array(rows)), 99)}) was high-pass filtered "
        f"at {_HIGHPASS:g} Hz{notched} and full-wave rectified, before the filters that follow."
    )


MUSCLES = Step(order=1, check=_as_muscles)
RECTIFICATION = Step(order=68, apply=_apply, describe=_describe)
