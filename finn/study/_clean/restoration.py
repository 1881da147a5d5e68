"""Taking out the bad channels, telling a flat reference from them, and restoring them."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from finn.artifacts import BadChannels, restore_channels
from finn.core.dropouts import SHORTEST_DROPOUT, dropouts, fewest_held
from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.kinds import POTENTIALS
from finn.electrodes.names import electrode_key
from finn.electrodes.positions import standard_keys
from finn.study._clean.reference import stated_references
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._signal import Stream, StudySignal
from finn.study._space import Status
from finn.study._words import counted

_USUAL_REFERENCE = re.compile(r"[a-z]*z|[am][12]|tp(9|10)")  # the midline, the ears and mastoids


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


REMOVAL = Step(order=30, apply=_remove_bad_channels, describe=_describe_removal)
RESTORATION = Step(order=80, apply=_restore_bad_channels, describe=_describe_restoration)
