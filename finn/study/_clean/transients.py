"""Finding blinks and movements, and working out how far they would change what is measured."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from finn.artifacts import find_blinks
from finn.core.arrays import finite_mean, true_runs
from finn.core.errors import collect_warnings
from finn.core.threads import spans
from finn.core.types import Array, Band
from finn.electrodes.kinds import BRAIN_KINDS, POTENTIALS
from finn.study._clean.marks import ALL_CHANNELS
from finn.study._clean.spectra import periodograms, piece_starts, spread
from finn.study._clean.step import Step, differs, effects_on
from finn.study._inputs import Study
from finn.study._signal import BLOCK_VALUES, StudySignal, Trials
from finn.study._space import OF_THE_BRAIN, Status

STEP_SECONDS = 0.25
# A movement is half a second with this many times the usual range: in the median channel, in a
# quarter of the channels, or in any one.
MOVEMENT_RATIOS = _IN_MOST, _IN_A_QUARTER, _IN_ONE = 3, 4, 8
_SMALLEST_BLINK = 40e-6  # volts; an evoked wave can stand out from quiet data too
_LARGEST_SLOW_WAVE = 500e-6  # volts, in half a second and with the background
_MOST_LOOKED_AT, _USUAL_PIECES = 40, 24
_WAVEFORM_BAND = (1.0, 30.0)
# A change of a cell counts from this many dB, and from this share of its effect's standard error.
_LEAST_CHANGE, _LEAST_ERRORS = 0.1, 0.5
_GROSS_CHANGE = 1.5  # dB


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
    of_blocks = [(np.empty((0, 2)), np.zeros((2, _second(fs))))]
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
    in_most = _widened((ratios > _IN_MOST).mean(axis=0) > 0.5)
    ratios[:, _widened(_widened(np.isin(np.arange(n_steps), at[~in_most[at]])))] = 0
    in_many = (ratios > _IN_A_QUARTER).sum(axis=0) > max(1, len(judged) / 4)
    masks = {ALL_CHANNELS: in_most | _widened(in_many)}
    for row in np.flatnonzero((ratios > _IN_ONE).any(axis=1)):
        masks[judged[row]] = _widened(ratios[row] > _IN_ONE) & ~masks[ALL_CHANNELS]
    movements = [
        (channel, (first + start * step) / fs, (stop - start + 1) * step / fs)
        for channel, mask in masks.items()
        for start, stop in true_runs(mask)
    ]
    return Transients(blinks[~in_most[at]], shape, np.reshape(movements, (-1, 3)))


def _second(fs: float) -> int:
    return max(8, round(fs))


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
    places = np.round(times * fs).astype(int)[:, None] + np.arange(_second(fs)) - _second(fs) // 2
    places = places.clip(0, block.shape[1] - 1)
    # A blink is largest at the front. A pop further back also shows as front less centre.
    heights = np.nan_to_num(block[:, places[:, [0, _second(fs) // 2, -1]]] @ [-0.5, 1, -0.5])
    heights[~np.isin(space.kinds, ("eeg", "eog"))] = 0
    is_behind = space.positions[:, 1] < 0.2 * np.linalg.norm(space.positions, axis=1)
    behind = np.median(heights[is_behind], axis=0) if is_behind.any() else 0
    is_blink = (sizes >= _SMALLEST_BLINK) & ~is_behind[np.abs(heights - behind).argmax(axis=0)]
    if not is_blink.any():
        return []
    times, sizes, largest = times[is_blink], sizes[is_blink], np.abs(heights @ is_blink).argmax()
    waves = block[largest, spread(places[is_blink], _MOST_LOOKED_AT)]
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


def changed_cells(study: Study, artifacts: Sequence[dict[str, Array]], alpha: float) -> Array:
    """A mask of the (channels, `study.ranges`) in which some artifacts would make an effect.

    Each signal has the arguments `times`, `sizes` and perhaps `shape` for `_weigh`.
    """
    space, files = study.signals[0].space, [signal.index for signal in study.signals]
    if not any(len(own["times"]) for own in artifacts):
        return np.zeros((len(space), len(study.ranges)), bool)
    trials = [study.trials[index] for index in files]
    found = study.survey(
        "Weighing artifacts",
        _weigh,
        [{"trials": own, **more} for own, more in zip(trials, artifacts, strict=True)],
        ranges=[band if band[1] < np.inf else _WAVEFORM_BAND for band in study.ranges],
    )
    usual, excess = (np.array(each) for each in zip(*found, strict=True))
    # One level serves all that is compared, or a true effect would change the artifacts' share.
    levels = 10 * np.log10(np.where(usual > 0, usual, np.nan))
    groups = np.zeros(len(files)) if study.design.between else study.design.subjects(files)
    floors = {
        g: 10 ** (finite_mean(np.vstack(levels[groups == g]), axis=0) / 10) for g in set(groups)
    }

    start, stop = study.options["epoch"] or (0, study.options["segment"])
    n_times = math.ceil((stop - start) / STEP_SECONDS - 1e-6) if study.follows_time else 1
    edges = np.linspace(start, stop, n_times + 1)
    baseline = study.options["baseline"]
    windows = np.vstack([np.c_[edges[:-1], edges[1:]], *[baseline] * bool(baseline)])
    added = []
    for signal, own, its, power, group in zip(
        study.signals, trials, artifacts, excess, groups, strict=True
    ):
        share = np.nan_to_num(power / floors[group]).clip(min=0)
        decibels = _added(own, signal.fs, its["times"], its["sizes"], share, windows)
        decibels = decibels[..., :-1] - decibels[..., -1:] if baseline else decibels
        added.append(decibels.reshape(own.n_events, -1))

    gross = np.inf if study.follows_time else _GROSS_CHANGE
    is_changed = differs(study, added, _LEAST_CHANGE, alpha / n_times, gross)
    if is_changed.any() and not study.follows_time:
        power = [own.reshape(len(own), -1)[:, is_changed] for own in levels]
        errors = np.nan_to_num(effects_on(study, power)[1]).min(axis=0)
        least = np.maximum(_LEAST_CHANGE, _LEAST_ERRORS * errors)
        is_changed[is_changed] = differs(
            study, [own[:, is_changed] for own in added], least, alpha, gross
        )
    at_any_time = is_changed.reshape(len(space), len(study.ranges), n_times).any(axis=2)
    return at_any_time & np.isin(space.kinds, OF_THE_BRAIN)[:, None]


def _added(
    trials: Trials, fs: float, times: Array, sizes: Array, share: Array, windows: Array
) -> Array:
    """The dB that the artifacts add in some windows, as (events, channels, ranges, windows).

    `share` is the power of one of size 1, in its second, as a multiple of the usual.
    """
    total = np.r_[0, np.cumsum(sizes**2)]
    until = total[times.searchsorted(trials.onsets[:, None, None] / fs + windows)]
    density = (until[..., 1] - until[..., 0]) / (windows[:, 1] - windows[:, 0])
    added = np.full((trials.n_events, *share.shape, len(windows)), np.nan)
    for event in np.unique(trials.events):
        own = spread(density[trials.events == event], 200)
        added[event] = 10 * np.log10(1 + share[..., None, None] * own).mean(axis=-2)
    return added


def _weigh(
    signal: StudySignal,
    trials: Trials,
    ranges: Sequence[Band],
    times: Array,
    sizes: Array,
    shape: Array | None = None,
) -> tuple[Array, Array]:
    """The usual power as (events, channels, ranges), and what an artifact of size 1 adds to it.

    Artifacts with a `shape` are measured by how much of that each channel has at their `times`.
    """
    stream, fs, length = signal.open(), signal.fs, _second(signal.fs)
    centres, looked_at = (
        np.round(times * fs).astype(int),
        spread(np.arange(len(times)), _MOST_LOOKED_AT),
    )
    starts = [piece_starts(trials, e, length, _USUAL_PIECES) for e in range(trials.n_events)]
    starts.append(centres[looked_at] - length // 2)
    distinct, which = np.unique(np.concatenate(starts), return_inverse=True)
    pieces = np.array([piece - piece[:, :1] for piece in stream.pieces(distinct, length)])
    *of_events, around = np.split(pieces[which], np.cumsum(list(map(len, starts[:-1]))))

    def power(some: Array) -> Array:
        """The mean over pieces, as (channels, ranges)."""
        if not len(some):
            return np.full((len(signal.space), len(ranges)), np.nan)
        freqs, density = periodograms(some, fs)
        inside = np.array([(freqs >= low - 0.5) & (freqs <= high + 0.5) for low, high in ranges])
        return finite_mean(density, axis=0) @ inside.T

    usual = []
    for own, first in zip(of_events, starts, strict=False):
        is_clear = centres.searchsorted(first) == centres.searchsorted(first + length)
        usual.append(power(own[is_clear] if is_clear.any() else own))
    if shape is None or not len(times):
        return np.array(usual), power(around) - finite_mean(np.array(usual), axis=0)
    wave = shape[0] - shape[0].mean()
    amounts = around @ (wave / (wave @ wave))
    mean = finite_mean(amounts, axis=0)
    by_chance = finite_mean((amounts - mean) ** 2, axis=0) / max(1, len(amounts) - 1)
    # A Hann window's power is that of 3/8 of a second, and a blink lies in its middle.
    of_shape, of_background = power(shape[None]) * 3 / 8 / sizes[looked_at].mean() ** 2
    return np.array(usual), np.outer(
        (mean**2 - 4 * by_chance).clip(min=0), (of_shape - 2 * of_background).clip(min=0)
    )


TRANSIENTS = Step(order=35, apply=_find_transients, describe=_describe)
