"""References: what the files were recorded against, and what they are changed to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.basic import bipolar, common_average_reference, surface_laplacian
from finn.core.errors import collect_warnings, listing, warn
from finn.core.types import Array
from finn.electrodes.kinds import POTENTIALS
from finn.electrodes.names import BIPOLAR, electrode_key, find_channel, references
from finn.study._clean.csd import CSD_SENTENCE, csd_space, with_csd
from finn.study._clean.step import Step
from finn.study._inputs import Study
from finn.study._inputs.regions import partner_pairs, with_own_regions
from finn.study._options import CLEANING, option, words
from finn.study._signal import Stream, StudySignal
from finn.study._space import INTRACRANIAL, LAPLACIAN_UNIT, Space, Status

_SENTENCES = {
    "recorded": "The reference was kept as it was in the files.",
    "average": "Electrodes were re-referenced to the average of those of their kind that were good "
    "in all files.",
    "laplacian": "EEG was turned into its surface Laplacian, by spherical splines (Perrin et al. "
    f"1989), which puts its amplitudes in {LAPLACIAN_UNIT}.",
    "bipolar": "Each contact was referenced to the next on its lead.",
    "csd": CSD_SENTENCE,
}
# Between subjects, all files get one average if this share of the electrodes is good in all.
_LEAST_SHARE_AVERAGED = 0.75
_DERIVED = ("average", "linked", "custom", "csd")


def _scheme_or_channels(name: str, value: Any) -> str:
    listed = ",".join(words(name, value))
    return listed.lower() if listed.lower() in _SENTENCES else listed


option(
    CLEANING,
    "reference",
    "recorded",
    _scheme_or_channels,
    f"re-reference: {', '.join(_SENTENCES)}, or to channels such as M1,M2",
    metavar="NAME",
)


def stated_references(signal: StudySignal) -> tuple[str, ...]:
    """What the labels of a file's electrodes say, or else its header."""
    header, labels = signal.header, references(signal.header.names)
    is_electrode = np.isin(signal.space.kinds, POTENTIALS) & (signal.rows >= 0)
    stated = {labels[row] for row in signal.rows[is_electrode]} - {None}
    names = stated or {header.reference or header.referencing} if is_electrode.any() else ()
    spellings = {electrode_key(name): name for name in names if name}
    return tuple(sorted(spellings.values(), key=electrode_key))


def _check(study: Study) -> Study:
    """Refuse what cannot be compared or re-referenced, and settle the channels that will result."""
    scheme, space = study.options["reference"], study.recorded
    stated = [stated_references(signal) for signal in study.signals]
    for signal, own in zip(study.signals, stated, strict=True):
        if scheme != "recorded" and (BIPOLAR in own or len(own) > 1):
            kind = (
                "is a bipolar montage" if BIPOLAR in own else f"has the references {listing(own)}"
            )
            raise ValueError(
                f"{signal.file} {kind}, so its channels share no reference, and the reference "
                f"{scheme!r} would mix their signals. Use --reference recorded, or export it "
                "against one electrode."
            )
    if scheme == "recorded":
        # A file that names no reference may share the others' electrode, but hardly their average.
        is_derived = any(name.startswith(_DERIVED) for own in stated for name in own)
        told = [listing(own) or ("none stated" if is_derived else None) for own in stated]
        require_alike(study, told, "references", "Give them one, as with --reference average.")
    grades = [s.header.compensation for s in study.signals]
    told = [None if grade is None else f"grade {grade}" for grade in grades]
    require_alike(study, told, "MEG compensation", "Export them with one grade.")

    ends = np.arange(len(space)).repeat(2).reshape(-1, 2)
    if scheme == "average":
        if not any(study.usable(space)[each].sum() > 1 for each in _electrodes(space)):
            raise ValueError("The average reference needs two EEG channels that are in all files.")
    elif scheme == "laplacian":
        if not (scalp := space.scalp & space.in_all_files).any():
            raise ValueError("The Laplacian needs EEG channels with positions: see --montage.")
        trial = np.zeros((scalp.sum(), 1000))
        surface_laplacian(trial, space.names_of(scalp), positions=space.positions[scalp])
        space = replace(space, units=np.where(space.kinds == "eeg", LAPLACIAN_UNIT, space.units))
    elif scheme == "csd":
        space = csd_space(study)
    elif scheme == "bipolar":
        space, pairs, others, _ = _derivations(study)
        ends = np.vstack([pairs, ends[others]])
    elif scheme != "recorded":
        named = _named_channels(scheme, space)
        if lacking := [channel for channel in named if not space.in_all_files[channel]]:
            raise ValueError(f"The reference {space.names[lacking[0]]} is not in all files.")
    return with_own_regions(replace(study, space=space), ends)


def require_alike(study: Study, stated: Sequence[str | None], what: str, advice: str) -> None:
    """Refuse files that differ in what is `stated`, unless only their subjects differ in it."""
    files: dict[str, list[StudySignal]] = {}
    spellings: dict[str, str] = {}
    for signal, own in zip(study.signals, stated, strict=True):
        if own is not None:
            files.setdefault(spellings.setdefault(own.casefold(), own), []).append(signal)
    if len(files) < 2:
        return
    each = "; ".join(f"{k} in {listing((s.file for s in own), 3)}" for k, own in files.items())
    subjects = [set(study.design.subjects([s.index for s in own])) for own in files.values()]
    if study.design.between or sum(map(len, subjects)) > len(set.union(*subjects)):
        raise ValueError(
            f"The files have different {what}: {each}. That alone would give effects. {advice}"
        )
    warn(f"The subjects have different {what}: {each}. A channel means something else in each.")


def _rereference(study: Study) -> Study:
    scheme, signals = study.options["reference"], study.signals
    if scheme == "average":
        return study.with_signals(_averaged(study))
    if scheme == "laplacian":
        return study.with_signals(_with_laplacian(signal, study.space) for signal in signals)
    if scheme == "csd":
        return study.with_signals(with_csd(study))
    if scheme == "bipolar":
        return study.with_signals(_paired(study))
    if scheme == "recorded":
        return study
    return study.with_signals(_against(s, _named_channels(scheme, s.space)) for s in signals)


def _electrodes(space: Space) -> list[Array]:
    """The indices of each kind that is re-referenced. A few contacts beside a cap are not."""
    is_of_the_scalp = (space.kinds == "eeg").sum() > 1 and space.main_kind not in INTRACRANIAL
    kinds = ["eeg"] if is_of_the_scalp else POTENTIALS
    sets = [np.flatnonzero(space.kinds == kind) for kind in kinds]
    return [members for members in sets if len(members) > 1]


def _with_its_reference(signal: StudySignal, members: Array) -> StudySignal:
    """Mark the recording's flat reference as good: against another, it has a signal again."""
    return signal.marking(members[signal.having(Status.REFERENCE)[members]], Status.USED)


def _averaged(study: Study) -> list[StudySignal]:
    """The average reference, over the same channels in all files that are compared."""
    signals, space, design = list(study.signals), study.recorded, study.design_for_channels
    good = np.array([s.having(Status.USED, Status.REFERENCE) for s in signals]) & study.usable(
        space
    )
    sets = _electrodes(space)
    files, wanted = [signal.index for signal in signals], sets * bool(design.between)
    shared = design.comparable(good, files, *wanted, least=_LEAST_SHARE_AVERAGED)
    for members in sets:
        for place, (signal, own) in enumerate(zip(signals, shared[:, members], strict=True)):
            if own.sum() < 2:
                signal = signal.leaving_out("it has too few good channels for an average reference")
            signal = _with_its_reference(signal, members)
            signals[place] = signal.then(_average, mixes=True, members=members, left_out=~own)
    return signals


def _average(before: Stream, start: int, stop: int, members: Array, left_out: Array) -> Array:
    block = before.read(start, stop)
    if len(members) == len(block):
        return common_average_reference(block, exclude=left_out)
    block[members] = common_average_reference(block[members], exclude=left_out)
    return block


def _named_channels(scheme: str, space: Space) -> list[int]:
    role = f"The reference is one of {listing(_SENTENCES)}, or channels. But"
    return [find_channel(name, space.names, role) for name in scheme.split(",")]


def _against(signal: StudySignal, to: list[int]) -> StudySignal:
    space = signal.space
    if bad := [c for c in to if not signal.having(Status.USED, Status.REFERENCE)[c]]:
        return signal.leaving_out(f"its reference channel, {space.names[bad[0]]}, is bad")
    # Spare inputs often hold the mastoids, and then serve the electrodes of the study.
    sets = _electrodes(space)
    own = np.flatnonzero(np.isin(space.kinds, space.kinds[to]))
    is_spare = not np.isin(space.kinds[to], POTENTIALS).any()
    members = np.unique(np.concatenate([to if is_spare and sets else own, *sets]))
    signal = _with_its_reference(signal, members).marking(to * (len(to) == 1), Status.REFERENCE)
    return signal.then(_subtract, mixes=True, members=members, to=np.array(to))


def _subtract(before: Stream, start: int, stop: int, members: Array, to: Array) -> Array:
    block = before.read(start, stop)
    block[members] -= block[to].mean(axis=0)
    return block


def _with_laplacian(signal: StudySignal, space: Space) -> StudySignal:
    """The Laplacian of the electrodes that all files have, as it depends on which there are."""
    is_taken = space.scalp & space.in_all_files
    scalp, others = np.flatnonzero(is_taken), (space.kinds == "eeg") & ~is_taken
    signal = _with_its_reference(replace(signal, space=space), scalp).marking(others, Status.ABSENT)
    cap: dict[str, Any] = {"names": space.names_of(scalp), "positions": space.positions[scalp]}
    return signal.then(_laplacian, mixes=True, scalp=scalp, **cap)


def _laplacian(before: Stream, start: int, stop: int, scalp: Array, **cap: Any) -> Array:
    block = before.read(start, stop)
    with collect_warnings():  # the check gave them
        block[scalp] = surface_laplacian(block[scalp], **cap)
    return block


def _derivations(study: Study) -> tuple[Space, Array, Array, Array]:
    """The bipolar channels, their pairs of contacts, the channels that stay as they are, and a
    mask of (signals, pairs) of those that each recording has.
    """
    space, everyone = study.recorded, [*study.signals, *study.left_out]
    if partners := partner_pairs(everyone):
        listed = sorted({pair for own in partners for pair in own})
        pairs = np.array(listed, int).reshape(-1, 2)
        names = ["-".join(space.names_of(pair)) for pair in pairs]
        contacts = np.isin(space.kinds, space.kinds[pairs])
        is_own = np.array([[pair in own for pair in listed] for own in map(set, partners)], bool)
    else:
        contacts = np.isin(space.kinds, INTRACRANIAL)
        contacts = contacts if contacts.sum() > 1 else space.kinds == "eeg"
        if contacts.sum() < 2:
            raise ValueError("The bipolar reference needs two contacts on one lead.")
        names, kinds = space.names_of(contacts), space.kinds[contacts].tolist()
        found = bipolar(np.zeros((len(names), 1000)), names, types=kinds)
        names, pairs = found.names, np.flatnonzero(contacts)[np.asarray(found.pairs)]
        is_own = np.ones((len(everyone), len(pairs)), bool)
    others = np.flatnonzero(~contacts)
    derived = Space(
        [*names, *space.names_of(others)],
        space.kinds[[*pairs[:, 0], *others]],
        space.units[[*pairs[:, 0], *others]],
        np.vstack([np.full((len(pairs), 3), np.nan), space.positions[others]]),
        np.r_[
            space.in_all_files[pairs].all(axis=1) & is_own.all(axis=0), space.in_all_files[others]
        ],
    )
    return derived, pairs, others, is_own[: len(study.signals)]


def _paired(study: Study) -> Iterator[StudySignal]:
    space, pairs, others, is_own = _derivations(study)
    for signal, own in zip(study.signals, is_own, strict=True):
        of_contacts = _with_its_reference(signal, pairs.ravel()).status[pairs]
        status = np.r_[of_contacts.max(axis=1), signal.status[others]]
        derived = replace(signal, space=space, status=status)
        derived = derived.marking(np.flatnonzero(~own), Status.ABSENT)
        yield derived.then(_bipolar, mixes=True, pairs=pairs, others=others)


def _bipolar(before: Stream, start: int, stop: int, pairs: Array, others: Array) -> Array:
    block = before.read(start, stop)
    return np.vstack([block[pairs[:, 0]] - block[pairs[:, 1]], block[others]])


def _describe(study: Study) -> str:
    scheme = study.options["reference"]
    averages = [
        [step.keywords["left_out"].tolist() for *_, step in s.operations if step.func is _average]
        for s in study.signals
    ]
    if any(own != averages[0] for own in averages):
        alike = ", and not bad mainly in one group" * bool(study.design_for_channels.between)
        return _SENTENCES[scheme].replace("all files", f"all of the subject's files{alike}")
    if scheme == "recorded" and study.is_on_cortex:
        return ""
    if scheme == "bipolar" and partner_pairs(study.signals):
        return "Each contact was referenced to the partner that its table of channels named."
    space = study.recorded
    lost = space.names_of((space.kinds == "eeg") & ~(space.scalp & space.in_all_files))
    if scheme == "laplacian" and lost:
        why = "as it takes only electrodes that have a position and are in all files"
        return f"{_SENTENCES[scheme]} It left out {listing(lost, 99)}, {why}."
    if scheme in _SENTENCES:
        return _SENTENCES[scheme] * bool(np.isin(space.kinds, POTENTIALS).any())
    names = space.names_of(np.array(_named_channels(scheme, space)))
    mean = "the mean of " * (len(names) > 1)
    return f"Electrodes were re-referenced to {mean}{' and '.join(names)}."


REFERENCE = Step(order=90, check=_check, apply=_rereference, describe=_describe)
