"""The search for bad channels."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, default_bad_bands, find_bad_channels
from finn.core import checks
from finn.core.dropouts import fewest_held
from finn.core.errors import listing, warn
from finn.electrodes.names import electrode_key
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._options import (
    AUTO,
    CLEANING,
    NUMBER,
    REPEATED,
    TWO_NUMBERS,
    band_list,
    one_of,
    option,
)
from finn.study._signal import Stream, StudySignal, Unusable
from finn.study._space import INTRACRANIAL, Space, Status

# Epochs with a gap are skipped one by one, so a few gaps do not cost the whole channel.
_MAX_MISSING = 0.2
_PIECES_SEEN_FLAT = 16
_QUIETEST = 0.05  # of the lower limit of power; a channel with less is all but dead
_QUIET = (
    " Low power did not count at {}, as most subjects had it, which is usual near the reference."
)
_REMOTE = (
    " {} correlated with no other channel in most subjects, as a remote site may, and was kept."
)


_option = partial(option, CLEANING)
_option(
    "bad_channels",
    None,
    one_of(AUTO, "marked"),
    "search for bad channels, or take only those that are marked or flat (default: auto)",
    metavar="auto|marked",
)
_option(
    "bad_bands",
    None,
    band_list,
    "a band in which to compare channels; may be repeated (default: above beta, clear of the "
    "mains, the analysed bands and the files' filters)",
    flag="--bad-band",
    metavar=("LOW", "HIGH"),
    **TWO_NUMBERS | REPEATED,
)
_option(
    "bad_threshold",
    3.0,
    checks.positive,
    "how many robust deviations from the other channels make one bad",
    metavar="Z",
    **NUMBER,
)


def present_channels(signal: StudySignal) -> Stream:
    """The samples of the channels that the file has, which are the rows of its `BadChannels`."""
    present, stream = signal.rows >= 0, signal.open()
    if present.all():
        return stream
    shape = (int(present.sum()), signal.n_samples)
    return Stream(
        lambda start, stop: stream.read(start, stop)[present], shape, stream.fs, stream.live
    )


def _check_bands(study: Study) -> Study:
    for band in study.options["bad_bands"] or ():
        checks.band(f"{study.slowest.file}: The bad-channel band", band, study.slowest.fs)
    return study


def _search(study: Study) -> Study:
    """Find the bad channels, in the samples as recorded, since filters hide clipping.

    The bands are the same for all files, so that no rate or filter decides what is bad.
    """
    study = study.choosing(bad_channels=study.options["bad_channels"] or AUTO)
    if study.options["bad_channels"] == "marked" and not study.options["review"]:
        found = study.survey("Flat channels", _marked_or_flat)
        return study.with_signals(map(StudySignal.noting, study.signals, found))
    stops = [each for signal in study.signals for each in signal.found(Unusable)]
    top = min([0.45 * study.slowest.fs, *(s.low for s in stops if s.high == np.inf and s.in_file)])
    analysed = [band for band in study.ranges if band[1] < np.inf]
    bands = study.options["bad_bands"] or default_bad_bands(
        study.slowest.fs, lowpass=top, analysed=analysed
    )
    # The search is cached for all studies that analyse other bands.
    inside = [a for a in analysed if any(low <= a[1] and a[0] <= high for low, high in bands)]
    if inside and study.options["bad_bands"]:
        warn(
            f"--bad-band overlaps the analysed band, {inside[0][0]:g}-{inside[0][1]:g} Hz, so a "
            "real effect can be taken for a bad channel."
        )
    choice = {"analysed": inside} if inside and not study.options["bad_bands"] else {"bands": bands}
    found = study.survey(
        "Bad channels", _survey, lowpass=top, threshold=study.options["bad_threshold"], **choice
    )
    if study.options["bad_channels"] == "marked":  # the dialog shows what the search measured
        found = [
            replace(own, reasons=given.reasons).with_bad(given.bad)
            for own, given in zip(
                found, study.survey("Flat channels", _marked_or_flat), strict=True
            )
        ]
    seed, spared = str(study.options["seed_channel"]), _without_usual_faults(study, found)
    return study.choosing(bad_bands=found[0].bands).with_signals(
        signal.noting(own, _sparing_the_seed(rest, seed))
        for signal, own, rest in zip(study.signals, found, spared, strict=True)
    )


def _survey(signal: StudySignal, **criteria: Any) -> BadChannels:
    present = signal.rows >= 0
    return find_bad_channels(
        present_channels(signal),
        signal.fs,
        names=signal.space.names_of(present),
        types=signal.space.kinds[present].tolist(),
        max_missing=_MAX_MISSING,
        known=signal.having(Status.BAD)[present],
        keep_bridged=True,
        progress=False,
        **criteria,
    )


def _marked_or_flat(signal: StudySignal) -> BadChannels:
    """The bad channels without a search. A flat one can give no value, and may be the reference."""
    present, stream = signal.rows >= 0, present_channels(signal)
    length, count = min(len(signal.live), fewest_held(signal.fs)), len(stream)
    starts = np.linspace(signal.live.start, signal.live.stop - length, _PIECES_SEEN_FLAT)
    pieces = np.array(list(stream.pieces(starts.astype(int), length)))
    is_flat = np.fmax.reduce(np.ptp(pieces, axis=-1), axis=0) == 0
    reasons = dict.fromkeys(np.flatnonzero(is_flat).tolist(), ("flat",))
    marked = np.flatnonzero(signal.having(Status.BAD)[present]).tolist()
    return BadChannels(
        good=np.arange(count),
        bad=np.empty(0, int),
        scores=np.full(count, np.nan),
        reasons={**reasons, **dict.fromkeys(marked, ("marked in the file",))},
        bands=(),
        bridges=np.empty((0, 2), int),
        power=np.empty((count, 0)),
        limits=np.empty((count, 0, 2)),
        names=tuple(signal.space.names_of(present)),
        types=tuple(signal.space.kinds[present].tolist()),
    ).with_bad({*reasons, *marked})


def _mild_faults(found: BadChannels, space: Space) -> dict[str, str]:
    """The channels whose only fault their place could explain, and which fault that is.

    EEG is quiet beside the reference, and a wire far from the others correlates with none.
    """
    faults, on_the_scalp = {}, space.names_of(space.scalp)
    for channel, reasons in found.reasons.items():
        name = found.names[channel]
        is_alive = (found.power[channel] > _QUIETEST * found.limits[channel, :, 0]).all()
        if name in on_the_scalp and is_alive and all(w.startswith("low power") for w in reasons):
            faults[name] = _QUIET
        elif name not in on_the_scalp and all(w.startswith("uncorrelated") for w in reasons):
            faults[name] = _REMOTE
    return faults


def _without_usual_faults(study: Study, found: Sequence[BadChannels]) -> list[BadChannels]:
    """A mild fault that most subjects have tells of the channel's place, and so is none."""
    subjects = study.design.subjects([signal.index for signal in study.signals])
    faults = [_mild_faults(own, study.recorded) for own in found]
    pairs = {(each, s) for own, s in zip(faults, subjects, strict=True) for each in own.items()}
    counts, least = Counter(each for each, _ in pairs), max(len(set(subjects)) / 2, 2)
    usual = [{name for name, why in own.items() if counts[name, why] > least} for own in faults]
    return [
        own.with_bad(channel for channel in own.reasons if own.names[channel] not in spared)
        for own, spared in zip(found, usual, strict=True)
    ]


def _sparing_the_seed(found: BadChannels, name: str) -> BadChannels:
    """If the seed is bridged with another channel, make that one the bad one.

    The search cannot choose so, since it is cached for any seed.
    """
    keys = [electrode_key(each) for each in found.names]
    if (key := electrode_key(name)) not in keys:
        return found
    seed = keys.index(key)
    partners = set(found.bridges[(found.bridges == seed).any(axis=1)].ravel().tolist()) - {seed}
    if not partners or len(found.reasons.get(seed, ())) != 1:
        return found
    bridged = dict.fromkeys(partners, (f"bridged with {found.names[seed]}",))
    swapped = replace(found, reasons=bridged | found.reasons)
    return swapped.with_bad(set(swapped.reasons) - {seed})


def _describe_search(study: Study) -> str:
    if study.options["bad_channels"] == "marked":
        marked = "its file marked it so, or if " * (not study.options["ignore_marks"])
        return f"There was no search for bad channels: one was bad only if {marked}it was flat."
    said = "its file said so, if " * (not study.options["ignore_marks"])
    if not any(np.isfinite(s.found(BadChannels)[0].scores).any() for s in study.signals):
        return (
            f"There were too few channels of one kind to compare, so one was bad only if {said}it "
            f"was flat or clipped, or if it had gaps in over {_MAX_MISSING:.0%} of the recording."
        )
    notes = []
    if np.isin(study.recorded.kinds, INTRACRANIAL).any():
        notes.append(" Inside the head, that had to hold relative to the contact's own signal too.")
    spared: dict[str, dict[str, None]] = defaultdict(dict)
    for found, kept in (signal.found(BadChannels)[:2] for signal in study.signals):
        for name, fault in _mild_faults(found, study.recorded).items():
            if name not in kept.bad_names:
                spared[fault][name] = None
    notes += [fault.format(listing(names, 99)) for fault, names in spared.items()]
    bands = " or ".join(f"{low:g}–{high:g} Hz" for low, high in study.options["bad_bands"])
    return (
        "Channels were judged before filtering (Scherer et al. 2022). A channel was bad if "
        f"{said}it was flat, clipped, "
        "uncorrelated with all others or bridged with one that was kept, if it had gaps in over "
        f"{_MAX_MISSING:.0%} of the recording, or if its log power at {bands} lay more than "
        f"{study.options['bad_threshold']:g} robust deviations (median and MAD) from that of "
        f"channels of its kind.{''.join(notes)}"
    )


SEARCH = Step(order=20, check=_check_bands, apply=_search, describe=_describe_search)
