"""Finding blinks and movements, in one pass. Later steps decide whether to remove them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from finn.artifacts import find_blinks
from finn.core.arrays import true_runs
from finn.core.errors import collect_warnings
from finn.core.threads import spans
from finn.core.types import Array
from finn.electrodes.kinds import BRAIN_KINDS, POTENTIALS
from finn.study._clean.bias import MOST_LOOKED_AT, STEP_SECONDS, samples_in_a_second
from finn.study._clean.marks import ALL_CHANNELS
from finn.study._clean.spectra import spread
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._signal import BLOCK_VALUES, StudySignal, Trials
from finn.study._space import Status

# A movement is half a second with this many times the usual range: in the median channel, in a
# quarter of the channels, or in any one.
MOVEMENT_RATIOS = _IN_MOST, _IN_A_QUARTER, _IN_ONE = 3, 4, 8
_SMALLEST_BLINK = 40e-6  # volts; an evoked wave can stand out from quiet data too
_LARGEST_SLOW_WAVE = 500e-6  # volts, in half a second and with the background


@dataclass(frozen=True)
class Transients:
    blinks: Array
    """(blinks, 2): the peak in seconds, and the size in volts."""
    blink_shape: Array
    """A second around the mean blink, and the background that is left in it, as (2, samples)."""
    movements: Array
    """(movements, 3): the channel or ALL_CHANNELS, and the onset and duration in seconds."""


def _find_transients(study: Study) -> Study:
    if study.is_cut and study.options["eyes"] != "ica":  # they were dealt with before
        none = Transients(np.empty((0, 2)), np.zeros((2, 0)), np.empty((0, 3)))
        return study.with_signals(signal.noting(none) for signal in study.signals)
    own = [{"trials": study.trials[signal.index]} for signal in study.signals]
    found = study.survey(
        "Artifacts",
        _survey,
        own,
        is_locked=bool(study.options["epoch"]),
        seeks_blinks=not study.keeps_slow_waves or study.options["eyes"] == "ica",
        least_volts=_LARGEST_SLOW_WAVE * study.keeps_slow_waves,
    )
    return study.with_signals(map(StudySignal.noting, study.signals, found))


def _describe(study: Study) -> str:
    if not study.keeps_slow_waves or study.options["bad_stretches"] is True:
        return ""
    blinks = ", and no blinks were sought" * (study.options["eyes"] == "keep")
    return (
        f"To spare the slow waves of sleep, nothing under {1e6 * _LARGEST_SLOW_WAVE:g} µV counted "
        f"as a movement{blinks}."
    )


def _survey(
    signal: StudySignal, trials: Trials, is_locked: bool, seeks_blinks: bool, least_volts: float
) -> Transients:
    stream, space, fs, first = signal.open(), signal.space, signal.fs, signal.live.start
    judged = np.flatnonzero(signal.having(Status.USED) & np.isin(space.kinds, BRAIN_KINDS))
    step = max(2, round(STEP_SECONDS * fs))
    n_steps = len(signal.live) // step
    # The steps of time that each epoch covers, as (epochs, steps).
    firsts = (trials.onsets + trials.extent.start - first) // step
    covered = (firsts[:, None] + np.arange(-(-len(trials.extent) // step))).clip(max=n_steps - 1)
    is_needed = np.isin(np.arange(n_steps), covered)

    extremes = np.full((2, len(judged), n_steps), np.nan, np.float32)
    of_blocks = [(np.empty((0, 2)), np.zeros((2, samples_in_a_second(fs))))]
    for steps in spans(n_steps, BLOCK_VALUES // len(space) // step):
        if is_needed[steps].any():
            start = first + steps.start * step
            block = stream.read(start, first + steps.stop * step)
            of_blocks += _blinks(signal, block, start / fs) if seeks_blinks else []
            # Over 100 samples a second add nothing to a range.
            cut = block.reshape(len(block), -1, step)[:, :, :: max(1, step // 25)]
            cut = cut.transpose(2, 0, 1).astype(np.float32, order="C")
            extremes[:, :, steps] = cut.max(axis=0)[judged], cut.min(axis=0)[judged]
    blinks = np.vstack([found for found, _ in of_blocks])
    shape = max(of_blocks, key=lambda each: len(each[0]))[1]
    if not judged.size or n_steps < 2:
        return Transients(blinks, shape, np.empty((0, 3)))

    top, bottom = np.pad(extremes, [(0, 0), (0, 0), (0, 1)], "edge")
    ranges = np.fmax(top[:, :-1], top[:, 1:]) - np.fmin(bottom[:, :-1], bottom[:, 1:])
    ratios = _against_the_usual(np.nan_to_num(ranges), covered, trials.events, is_locked)
    if least_volts:
        ratios[(ranges < least_volts) & np.isin(space.kinds[judged], POTENTIALS)[:, None]] = 0
    at = ((blinks[:, 0] * fs - first) // step).astype(int).clip(0, n_steps - 1)
    masks, is_blink = _movement_steps(ratios, judged, at)
    movements = [
        (channel, (first + start * step) / fs, (stop - start + 1) * step / fs)
        for channel, mask in masks.items()
        for start, stop in true_runs(mask)
    ]
    return Transients(blinks[is_blink], shape, np.reshape(movements, (-1, 3)))


def _movement_steps(
    ratios: Array, channels: Array, blinks: Array
) -> tuple[dict[int, Array], Array]:
    """A mask of the steps with movement, for ALL_CHANNELS and for single ones.

    `ratios` are (channels, steps). Also returns which of the steps of `blinks` really hold one:
    what is large in most channels is a movement, even if it looks like a blink at the front.
    """
    in_most = _widened((ratios > _IN_MOST).mean(axis=0) > 0.5)
    is_blink = ~in_most[blinks]
    ratios[:, _widened(_widened(np.isin(np.arange(len(in_most)), blinks[is_blink])))] = 0
    in_many = (ratios > _IN_A_QUARTER).sum(axis=0) > max(1, len(channels) / 4)
    masks = {ALL_CHANNELS: in_most | _widened(in_many)}
    for row in np.flatnonzero((ratios > _IN_ONE).any(axis=1)):
        masks[channels[row]] = _widened(ratios[row] > _IN_ONE) & ~masks[ALL_CHANNELS]
    return masks, is_blink


def _blinks(signal: StudySignal, block: Array, onset: float) -> list[tuple[Array, Array]]:
    """A block's blinks and their shape, as `Transients` has them; or nothing."""
    space, fs, found = signal.space, signal.fs, None
    with collect_warnings(), suppress(ValueError):  # too short a block, or too low a rate
        found = find_blinks(
            block,
            fs,
            space.names,
            types=space.kinds.tolist(),
            exclude=np.flatnonzero(~signal.having(Status.USED)).tolist(),
            positions=space.positions,
        )
    if found is None:
        return []
    times, sizes = (found[name].to_numpy() for name in ("peak_time", "amplitude"))
    length = samples_in_a_second(fs)
    places = np.round(times * fs).astype(int)[:, None] + np.arange(length) - length // 2
    places = places.clip(0, block.shape[1] - 1)
    # A blink is largest at the front. A pop further back also shows as front less centre.
    heights = np.nan_to_num(block[:, places[:, [0, length // 2, -1]]] @ [-0.5, 1, -0.5])
    heights[~np.isin(space.kinds, ("eeg", "eog"))] = 0
    is_behind = space.positions[:, 1] < 0.2 * np.linalg.norm(space.positions, axis=1)
    behind = np.median(heights[is_behind], axis=0) if is_behind.any() else 0
    is_blink = (sizes >= _SMALLEST_BLINK) & ~is_behind[np.abs(heights - behind).argmax(axis=0)]
    if not is_blink.any():
        return []
    times, sizes, largest = times[is_blink], sizes[is_blink], np.abs(heights @ is_blink).argmax()
    waves = block[largest, spread(places[is_blink], MOST_LOOKED_AT)]
    waves = np.nan_to_num(waves - np.median(waves, axis=1, keepdims=True))
    mean, left = waves.mean(axis=0), (-1) ** np.arange(len(waves)) @ (waves - waves.mean(axis=0))
    smaller, larger = sorted([mean.max(), -mean.min()])
    if larger < 1.5 * smaller:  # a burst of a frontal rhythm swings both ways
        return []
    return [(np.c_[onset + times, sizes], np.array([mean, left / len(waves)]))]


def _against_the_usual(ranges: Array, covered: Array, events: Array, is_locked: bool) -> Array:
    """(channels, steps) as multiples of what is usual in the same event, and 0 outside epochs.

    So what an event evokes in most of its epochs is no movement, nor is one sleep stage's size.
    """
    usual = np.zeros_like(ranges)
    for event in np.unique(events):
        steps = covered[events == event]
        some = ranges[:, spread(steps, 500)]
        level = (
            np.median(some.max(axis=2), axis=1) if is_locked else np.quantile(some, 0.75, (1, 2))
        )
        steps = np.unique(steps)
        usual[:, steps] = np.maximum(usual[:, steps], level[:, None])
    return np.divide(ranges, usual, out=usual, where=usual > 0)


def _widened(mask: Array) -> Array:
    return np.asarray(np.convolve(mask, [1, 1, 1])[1:-1] > 0)


TRANSIENTS = Step(order=35, apply=_find_transients, describe=_describe)
