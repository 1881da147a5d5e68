"""Finding the bad channels of a recording, and the reasons why they are bad."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from finn.artifacts._bands import BandChoice, Bands, checked_bands, signal_band
from finn.artifacts._comparison import depth_scores, plain_scores, robust_scores
from finn.artifacts._survey import WINDOW_SECONDS, Survey, WindowReader
from finn.artifacts._verdict import BadChannels
from finn.core import checks
from finn.core.arrays import time_series
from finn.core.containers import names_for
from finn.core.errors import listing, warn
from finn.core.fft import bins_in_band
from finn.core.signal import Signal
from finn.core.stop_bands import in_stop_band
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Band
from finn.electrodes.kinds import (
    FEWEST_CHANNELS,
    channel_kinds,
    checked_types,
    comparable_groups,
    is_continuous,
)
from finn.electrodes.names import channel_indices, checked_names

# Power this far below the median is rounding noise, as a filter leaves of a constant.
_FLAT_RATIO = 1e-10
_CLIPPED_SHARE = 0.002
_FEWEST_CLIPPED = 8
# In Hz. An edge below the first is a slow rhythm's; within the second of the top, maybe a notch's.
_LOWEST_LOWPASS, _WIDEST_NOTCH = 10, 3
_INSIDE_THE_HEAD = ("seeg", "dbs", "lfp", "ecog")

_Findings = Iterator[tuple[int, str]]


def find_bad_channels(
    data: ArrayLike,
    fs: float,
    *,
    names: Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    bands: Sequence[Band] | None = None,
    lowpass: float | None = None,
    analysed: Sequence[Band] = (),
    threshold: float = 3.0,
    robust: bool = True,
    max_missing: float = 0.01,
    known: Collection[str | int] | None = None,
    reference: str | int | None = None,
    keep_bridged: bool | str = False,
    workers: int | None = None,
    progress: bool | None = None,
) -> BadChannels:
    """Find channels with far more or less band power than the others (Scherer et al. 2022).

    A channel is bad too if it is flat, has dropouts or NaN, clips, correlates with no other
    channel while most do, or is bridged with another. A stretch that is constant or NaN on all
    channels is a gap, and counts against none.

    Parameters
    ----------
    data : array-like, shape (channels, samples)
        In any unit, in memory or on disk. Give it as recorded: filters hide clipping and
        dropouts, and an average reference spreads one channel's fault over all.
    fs
        Sampling rate in Hz.
    names
        Channel names. Those such as "EMG left", "hEOG" or "Status" give the type, and unknown
        names beside a 10-05 cap are not compared with the cap.
    types
        For each channel, as in `finn.io.Recording`. Only channels of one type are compared, and
        it takes four of them. ``"stim"`` channels are never bad, and amplitude alone does not
        make a contact inside the head bad.
    bands
        (low, high) pairs in Hz in which power is compared. The default is `default_bad_bands`:
        65-95 and 125-145 Hz where they fit.
    lowpass
        The recording's low-pass in Hz, such as ``Recording.lowpass``. No band reaches beyond it,
        nor beyond a steep one that the spectra show.
    analysed
        The (low, high) bands that you will analyse. The default `bands` avoid them, so that a
        strong effect is not taken for a fault. If they leave no room, only power a hundred
        times off counts.
    threshold
        A channel is bad beyond this many deviations in any band.
    robust
        Score log power by its median and MAD, allowing for the number of channels. Low power
        above 30 Hz then counts only in a channel that is weak at 4-30 Hz too. False gives the
        plain z-score of power, which cannot pass 3 with ten channels or fewer and lets two bad
        channels hide each other.
    max_missing
        The share of a channel's 2 s windows that may have NaN or a dropout. Such windows are
        left out of its power in any case.
    known
        Names or indices of channels that the file marks as bad, such as ``Recording.bad``. They are
        bad with the reason "marked in the file", and do not affect the others' scores.
    reference
        The name or index of the recording's reference. It is not bad for being flat.
    keep_bridged
        True keeps one channel of each bridge as good, if it has no other fault: it still records
        the brain. A channel's name does the same, and prefers that channel.
    workers, progress
        As in `finn.filters.apply_fir`.

    Returns
    -------
    BadChannels
        Flat channels and those with no data do not affect the others' scores.

    Warns
    -----
    FinnWarning
        When over a fifth of the channels are bad.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.artifacts import find_bad_channels
    >>> data = np.random.default_rng(0).standard_normal((16, 5000))
    >>> data[3] *= 10
    >>> data[7] = 0
    >>> find_bad_channels(data, 250).reasons
    {3: ('high power at 65-95 Hz',), 7: ('flat',)}
    """
    signal = Signal(time_series(data))
    count = signal.n_rows
    if len(signal.row_shape) != 1:
        raise ValueError(f"data must have shape (channels, samples), got {signal.array.shape}.")
    fs = checks.positive("fs", fs)
    names = names_for(data, names)
    labels = None if names is None else checked_names(names, count)
    kinds = checked_types(types, labels, count)
    groups = comparable_groups(kinds, labels)
    labels = labels or [str(channel) for channel in range(count)]
    if not isinstance(keep_bridged, bool | np.bool_ | str):
        raise TypeError(f"keep_bridged must be True, False or a name, got {keep_bridged!r}.")
    favourite = keep_bridged if isinstance(keep_bridged, str) else None
    preferred = _chosen("keep_bridged", favourite, labels)
    references = _chosen("reference", reference, labels)
    if len(references) > 1:
        raise ValueError(f"reference must be one channel, got {reference!r}.")
    given_bands = None if bands is None else checked_bands(bands, fs)
    criteria = _Criteria(
        BandChoice(fs, given_bands, lowpass, analysed),
        checks.positive("threshold", threshold),
        robust,
        checks.fraction("max_missing", max_missing),
        _chosen("known", known, labels),
        references[0] if references else None,
    )
    found = _judge_channels(
        signal, fs, labels, kinds, groups, criteria, worker_count(workers), progress
    )
    if not groups:
        warn(
            f"The search for bad channels needs {FEWEST_CHANNELS} of one type to compare them, so "
            "each was only checked by itself."
        )
    if keep_bridged:
        found = _keep_one_of_each_bridge(found, preferred)
    if len(found.bad) > count / 5:
        warn(
            f"{len(found.bad)} of {count} channels are bad ({listing(found.bad_names)}). "
            "Look at the recording."
        )
    return found


def _chosen(argument: str, channels: object, names: Sequence[str]) -> list[int]:
    role = f"In {argument}, the name"
    return [] if channels is None else channel_indices(argument, channels, names, role)


def _keep_one_of_each_bridge(found: BadChannels, preferred: Sequence[int]) -> BadChannels:
    """The verdict with one channel of each bridge good, if it has no other fault."""
    # A bridged channel still records the brain, and its false coupling goes with its partners.
    kept: set[int] = set()
    for channel in sorted(np.unique(found.bridges).tolist(), key=lambda c: c not in preferred):
        partners = found.bridges[(found.bridges == channel).any(axis=1)]
        if len(found.reasons[channel]) == 1 and kept.isdisjoint(partners.flat):
            kept.add(channel)
    return found.with_bad(set(found.reasons) - kept)


@dataclass(frozen=True)
class _Criteria:
    """The checked options of `find_bad_channels`."""

    bands: BandChoice
    threshold: float
    robust: bool
    max_missing: float
    known: Sequence[int] = ()
    reference: int | None = None


def _judge_channels(
    signal: Signal,
    fs: float,
    names: Sequence[str],
    types: Sequence[str],
    groups: Sequence[Array],
    criteria: _Criteria,
    workers: int,
    progress: bool | None,
) -> BadChannels:
    """Check each channel by itself, and against the others in its group of indices."""
    unknown = ~np.isin(np.arange(signal.n_rows), criteria.known)
    whole_groups = [group for group in groups if unknown[group].any()]
    groups = [group[unknown[group]] for group in whole_groups]
    totals = Survey(WindowReader(signal, fs, criteria.bands.highest, workers), groups)
    totals.run(progress)
    bands = criteria.bands.below(_shown_lowpass(totals, groups))
    _check_resolution((*bands, signal_band(fs)), totals.freqs)
    power = totals.band_power((*bands, signal_band(fs)))
    is_signal = np.array(types) != "stim"
    empty, flat = is_signal & ~totals.has_values, is_signal & _is_flat(totals, power, groups)
    alive = ~(empty | flat)

    findings = [(channel, "no data") for channel in np.flatnonzero(empty).tolist()]
    findings += [(channel, "flat") for channel in np.flatnonzero(flat).tolist()]
    findings += _interruptions(totals, alive & is_continuous(types, groups), criteria.max_missing)
    kinds = np.array(channel_kinds(names, types))
    scores = np.full((signal.n_rows, len(bands)), np.nan)
    limits = np.full((*scores.shape, 2), np.nan)
    bridged = np.zeros((signal.n_rows, signal.n_rows), bool)
    for whole, group, pairs in zip(whole_groups, groups, totals.pairs, strict=True):
        measured = (alive & (totals.n_usable > 0))[group]
        if measured.sum() > 2:
            members = group[measured]
            is_deep = kinds[members[0]] in _INSIDE_THE_HEAD
            scores[members], own = _scores(power[members], bands, criteria, is_deep)
            limits[whole] = np.median(own, axis=0) if own.ndim > 2 else own
            limits[members] = own
            lonely = group[pairs.uncorrelated(measured)].tolist()
            findings += [(channel, "uncorrelated with all other channels") for channel in lonely]
            bridged[np.ix_(group, group)] = pairs.bridged(measured)
        elif alive[group].sum() > 2:
            warn(
                f"The channels were not compared: too few have {WINDOW_SECONDS:g} s without a gap."
            )

    reasons = defaultdict(list)
    for channel, reason in (
        *_power_faults(scores, bands, criteria.threshold),
        *findings,
        *_bridge_faults(bridged, names),
    ):
        reasons[channel].append(reason)
    scores[flat] = -np.inf
    if criteria.reference is not None and flat[criteria.reference]:
        del reasons[criteria.reference]
        scores[criteria.reference] = np.nan
    reasons.update({channel: ["marked in the file"] for channel in criteria.known})
    bad = np.array(sorted(reasons), dtype=np.intp)
    return BadChannels(
        good=np.delete(np.arange(signal.n_rows), bad),
        bad=bad,
        scores=scores[np.arange(signal.n_rows), np.abs(scores).argmax(axis=1)],
        reasons={channel: tuple(reasons[channel]) for channel in bad.tolist()},
        bands=bands,
        bridges=np.argwhere(np.triu(bridged)),
        power=np.where(flat[:, None], 0, power[:, :-1]),
        limits=limits,
        names=tuple(names),
        types=tuple(types),
    )


def _check_resolution(bands: Bands, freqs: Array) -> None:
    for low, high in bands:
        if not freqs[bins_in_band(freqs, (low, high))].size:
            raise ValueError(
                f"The bad-channel band {low:g}-{high:g} Hz must be at least {freqs[1]:g} Hz wide."
            )


def _is_flat(totals: Survey, power: Array, groups: Sequence[Array]) -> Array:
    flat = totals.has_values & ~totals.moves
    strongest = power.max(axis=1)
    for group in groups:
        if (positive := strongest[group][strongest[group] > 0]).size:
            flat[group] |= strongest[group] <= _FLAT_RATIO * np.median(positive)
    return flat


def _shown_lowpass(totals: Survey, groups: Sequence[Array]) -> float:
    """The lowest low-pass cutoff that any group's median spectrum shows, in Hz; or infinity."""
    edges = [np.inf]
    for group in groups:
        spectra = totals.spectra[group]
        if (live := spectra[spectra.sum(axis=1) > 0]).size:
            passed = totals.freqs[~in_stop_band(totals.freqs, np.median(live, axis=0))]
            if passed.size and _LOWEST_LOWPASS <= passed[-1] < totals.freqs[-1] - _WIDEST_NOTCH:
                edges.append(float(np.floor(passed[-1])))
    return min(edges)


def _scores(power: Array, bands: Bands, criteria: _Criteria, is_deep: bool) -> tuple[Array, Array]:
    if not criteria.robust:
        return plain_scores(power[:, :-1], criteria.threshold)
    score = depth_scores if is_deep else robust_scores
    only_gross = criteria.bands.falls_on_analysed(bands)
    return score(power[:, :-1], power[:, -1], bands, criteria.threshold, only_gross)


def _power_faults(scores: Array, bands: Bands, threshold: float) -> _Findings:
    for channel, band in np.argwhere(np.abs(scores) > threshold).tolist():
        low, high = bands[band]
        side = "high" if scores[channel, band] > 0 else "low"
        yield channel, f"{side} power at {low:g}-{high:g} Hz"


def _interruptions(totals: Survey, judged: Array, max_missing: float) -> _Findings:
    """Yield (channel, reason) for clipping, NaN and dropouts."""
    n_clipped = totals.n_clipped
    for channel in np.flatnonzero(judged).tolist():
        n_windows = totals.n_recorded[channel]
        n_samples = n_windows * totals.window_length
        clips = n_clipped[channel] >= max(_FEWEST_CLIPPED, _CLIPPED_SHARE * n_samples)
        if clips:
            yield channel, f"clipping in {n_clipped[channel] / n_samples:.1%} of samples"
        if n_windows - totals.n_usable[channel] > max_missing * n_windows:
            if count := totals.n_missing[channel]:
                yield channel, f"NaN in {count} of {n_windows} windows"
            if (count := totals.n_held[channel]) and not clips:  # which holds a value too
                yield channel, f"dropouts in {count} of {n_windows} windows"


def _bridge_faults(bridged: Array, names: Sequence[str]) -> _Findings:
    for channel in np.flatnonzero(bridged.any(axis=1)).tolist():
        partners = np.flatnonzero(bridged[channel]).tolist()
        yield channel, f"bridged with {listing(names[partner] for partner in partners)}"
