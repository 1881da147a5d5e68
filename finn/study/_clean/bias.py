"""Whether an artifact differs between what is compared, by enough to pass for an effect."""

import math
from collections.abc import Sequence

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import collect_warnings
from finn.core.types import Array, Band
from finn.statistics import glmm_map
from finn.study._clean.spectra import periodograms, piece_starts, spread
from finn.study._inputs import Study
from finn.study._signal import StudySignal, Trials
from finn.study._space import OF_THE_BRAIN

# The p under which an artifact counts as differing. A missed difference biases the test, so what
# costs little, as a notch or a gap does, is done leniently. ICA and untested cells cost more.
LENIENT, STRICT = 0.15, 0.05
STEP_SECONDS = 0.25
"""The steps of time in which artifacts are found and weighed."""
MOST_LOOKED_AT = 40
"""Of a recording's artifacts."""
_USUAL_PIECES = 24
_WAVEFORM_BAND = (1.0, 30.0)
# A change of a cell counts from this many dB, and from this share of its effect's standard error.
_LEAST_CHANGE, _LEAST_ERRORS = 0.1, 0.5
_GROSS_CHANGE = 1.5  # dB


def samples_in_a_second(fs: float) -> int:
    return max(8, round(fs))


def effects_on(study: Study, values: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The size, standard error and p of the study's effects on some quantities.

    `values` has (events, cells) for each signal. The results are (effects, cells). A slope is
    given over half of its covariate's range.
    """
    design, files = study.design, [signal.index for signal in study.signals]
    events = np.tile(np.arange(design.n_events), len(files))
    rows = design.rows(np.repeat(files, design.n_events), events)
    factors = [name for name in design.factors if rows[name].nunique() > 1]
    if rows["subject"].nunique() == 1:
        # There is no other subject to agree with, so a difference counts by its size alone.
        cases = rows.groupby(["subject", *factors, *design.covariates], observed=True).indices
        means = np.array([finite_mean(np.vstack(values)[own], axis=0) for own in cases.values()])
        size = np.abs(means).max(axis=0) if design.against_zero else np.ptp(means, axis=0)
        return size[None], np.zeros((1, len(size))), np.zeros((1, len(size)))
    table = {f"factor{n}": rows[name].cat.codes.astype(str) for n, name in enumerate(factors)}
    terms = [" * ".join(table) or "1"]
    for number, column in enumerate(rows[name] for name in design.covariates):
        terms.append(f"covariate{number}")
        table[terms[-1]] = 2 * (column - column.mean()) / (np.ptp(column) or 1)
    terms += ["(1 | subject)"] * bool(rows["subject"].duplicated().any())
    with collect_warnings():
        found = glmm_map(
            np.concatenate(values),
            table | {"subject": rows["subject"]},
            f"value ~ {' + '.join(terms)}",
            contrasts="simple",
            workers=1,
            progress=False,
        )
    shown = slice(0 if design.against_zero else 1, None)
    # Subjects who agree exactly leave no error to test against, and no doubt either.
    p = np.where(np.isnan(found.p) & np.isfinite(found.estimate), 0, found.p)
    return np.abs(found.estimate[shown]), found.se[shown], p[shown]


def differs(
    study: Study,
    decibels: Sequence[Array],
    least: Array | float,
    alpha: float,
    gross: float = np.inf,
) -> Array:
    """A mask of the cells in which an artifact differs by `least` or more, with p < `alpha`.

    A difference of `gross` or more counts whatever its p: few subjects give that test little power.

    `decibels` has (events, cells) for each signal.
    """
    stacked = np.nan_to_num(np.concatenate(decibels))
    least = np.broadcast_to(least, stacked.shape[1])
    found = np.abs(stacked).max(axis=0) >= least
    if found.any():
        size, _, p = effects_on(study, [own[:, found] for own in decibels])
        found[found] = ((size >= least[found]) & ((p < alpha) | (size >= gross))).any(axis=0)
    return found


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
    stream, fs, length = signal.open(), signal.fs, samples_in_a_second(signal.fs)
    centres, looked_at = (
        np.round(times * fs).astype(int),
        spread(np.arange(len(times)), MOST_LOOKED_AT),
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
