"""Bad channels: finding them, telling a flat reference from them, and restoring them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, default_bad_bands, find_bad_channels, restore_channels
from finn.core import checks
from finn.core.dropouts import SHORTEST_DROPOUT, dropouts, fewest_held
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.kinds import POTENTIALS
from finn.electrodes.names import electrode_key
from finn.electrodes.positions import standard_keys
from finn.study._clean.reference import stated_references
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
from finn.study._words import counted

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
_USUAL_REFERENCE = re.compile(r"[a-z]*z|[am][12]|tp(9|10)")  # the midline, the ears and mastoids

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


def _flagged(signal: StudySignal) -> dict[int, tuple[str, ...]]:
    """The reasons of the search, or of a review after it, by the study's channel."""
    present = np.flatnonzero(signal.rows >= 0).tolist()
    return {present[row]: why for row, why in signal.found(BadChannels)[-1].reasons.items()}


def bad_channels(signal: StudySignal) -> dict[str, str]:
    """The reason for each bad channel, of a signal that has been through the shared steps only."""
    reasons = _flagged(signal) if signal.found(BadChannels) else {}
    bad = [channel for channel in reasons if signal.status[channel] == Status.BAD]
    return {signal.space.names[channel]: "; ".join(reasons[channel]) for channel in bad}


def _remove_bad_channels(study: Study) -> Study:
    """Bad channels and dropouts become gaps. A recording's own reference becomes zeros."""
    space, reasons = study.recorded, [_flagged(signal) for signal in study.signals]
    flat = [
        {c for c, why in own.items() if why == ("flat",) and space.kinds[c] in POTENTIALS}
        for own in reasons
    ]
    # With no word from the files, that is a channel which is flat in all, and lies where one may.
    assumed = {
        channel
        for channel in set.intersection(*flat)
        if (key := electrode_key(space.names[channel])) not in standard_keys()
        or _USUAL_REFERENCE.fullmatch(key)
    }
    if len(assumed) > 1 or any(set(stated_references(s)) - {"REF"} for s in study.signals):
        assumed = set()
    for name in space.names_of(np.array(list(assumed), int)):
        warn(
            f"{name} is flat in every file, so it was assumed to be the recording reference, and "
            f"not a bad channel. If it is broken, pass --drop {name}."
        )
    signals = []
    for signal, own, candidates in zip(study.signals, reasons, flat, strict=True):
        stated = set(map(electrode_key, stated_references(signal)))
        reference = {c for c in candidates if electrode_key(space.names[c]) in stated} or assumed
        bad = sorted(own.keys() - reference)
        signal = (
            signal.marking(signal.rows >= 0, Status.USED)
            .marking(bad, Status.BAD)
            .marking(list(reference), Status.REFERENCE)
            .then(_remove, filters=False, bad=bad, reference=sorted(reference))
        )
        if not signal.having(Status.USED).any():
            why = Counter(why[0] for why in own.values()).most_common(1)[0][0]
            signal = signal.leaving_out(f"it has no good channel ({why})")
        signals.append(signal)
    return study.with_signals(signals)


def _remove(before: Stream, start: int, stop: int, bad: list[int], reference: list[int]) -> Array:
    fewest = fewest_held(before.fs)
    first = max(0, start - fewest)
    block = before.read(first, min(before.shape[1], stop + fewest))
    block[[*bad, *reference]] = np.nan
    block[dropouts(block, fewest)] = np.nan
    if reference:
        block[reference] = np.where(np.isfinite(block).any(axis=0), 0.0, np.nan)
    return block[:, start - first : stop - first]


def _describe_removal(study: Study) -> str:
    signals = study.signals
    counts = [int(signal.having(Status.BAD).sum()) for signal in signals]
    sentences = [f"No channel was bad{' in the recordings that were used' * bool(study.left_out)}."]
    if any(counts):
        where = counted(sum(map(bool, counts)), "recording")
        sentences = [f"That gave {counted(sum(counts), 'bad channel')}, in {where}."]
    reasons = [why for signal in signals for why in bad_channels(signal).values()]
    if n_bridged := sum("bridged" in why for why in reasons):
        sentences.append(f"Of those, {n_bridged:,} {'was' if n_bridged == 1 else 'were'} bridged.")
    flat = np.any([signal.having(Status.REFERENCE) for signal in signals], axis=0)
    if names := study.recorded.names_of(flat):
        sentences.append(
            f"{listing(names)} was flat and taken for the recording reference, and so counted as "
            "zeros."
        )
    if n_padded := sum(len(signal.live) < signal.n_samples for signal in signals):
        sentences.append(
            f"Constant padding was trimmed from the ends of {counted(n_padded, 'recording')}."
        )
    sentences.append(
        f"Any value that was held for {SHORTEST_DROPOUT:g} s or more counted as a gap."
    )
    return " ".join(sentences)


def _restore_bad_channels(study: Study) -> Study:
    """Put the mean of its neighbours in the place of each bad scalp channel.

    The Laplacian depends on which channels are real, so for that all compared files lose the same.
    """
    if study.is_on_cortex:  # a beamformer leaves them out
        return study
    space, signals = study.recorded, []
    real = np.array([~signal.having(Status.BAD) for signal in study.signals])
    if study.options["reference"] == "laplacian":
        real = study.design.comparable(real, [signal.index for signal in study.signals], least=1)
    for signal, own in zip(study.signals, real, strict=True):
        scalp = np.flatnonzero(space.scalp & ~signal.having(Status.ABSENT))
        cap: dict[str, Any] = {"names": space.names_of(scalp), "positions": space.positions[scalp]}
        if (is_bad := ~own[scalp]).any():
            with suppress(ValueError):  # they stay bad if no good channel is near
                restore_channels(np.ones((len(scalp), 1000)), bad=is_bad, **cap)
                signal = signal.marking(scalp[is_bad], Status.RESTORED)
                signal = signal.then(_restore, mixes=True, scalp=scalp, bad=is_bad, **cap)
        signals.append(signal)
    return study.with_signals(signals)


def _restore(before: Stream, start: int, stop: int, scalp: Array, bad: Array, **cap: Any) -> Array:
    block = before.read(start, stop)
    block[scalp[bad]] = restore_channels(block[scalp], bad=bad, **cap)[bad]
    return block


def restored_channels(signal: StudySignal) -> list[str]:
    return signal.space.names_of(signal.having(Status.RESTORED))


def _describe_restoration(study: Study) -> str:
    if not (count := sum(len(restored_channels(signal)) for signal in study.signals)):
        return ""
    alike = ", alike in the files that were compared" * (study.options["reference"] == "laplacian")
    were = "was" if count == 1 else "were"
    return f"{counted(count, 'scalp channel')} {were} restored as the mean of neighbours{alike}."


SEARCH = Step(order=20, check=_check_bands, apply=_search, describe=_describe_search)
REMOVAL = Step(order=30, apply=_remove_bad_channels, describe=_describe_removal)
RESTORATION = Step(order=80, apply=_restore_bad_channels, describe=_describe_restoration)
