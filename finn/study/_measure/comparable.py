"""What is settled across the files before measuring, so that their values can be compared.

Averages over channels take the same channels, biased measures the same number of trials, and a
subject's conditions share what a measure learns from its preview.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._inputs import Study
from finn.study._inputs.regions import OwnRegions
from finn.study._measure.bands import setup_of
from finn.study._measure.measure import Measure
from finn.study._measure.request import Request
from finn.study._options import STATISTICS, one_of, option
from finn.study._signal import CUT_PADDING, StudySignal
from finn.study._space import Places, Status

FEWEST_TRIALS = 5
# Of a place's channels that must be good in every file, or else each subject gets its own set.
_LEAST_SHARE_OF_PARTNERS, _LEAST_SHARE_OF_A_REGION = 0.25, 0.5

option(
    STATISTICS,
    "restored",
    "balanced",
    one_of("balanced", "drop"),
    "whether an interpolated channel is tested: balanced does so if only one subject has it "
    "interpolated, and drop never does",
    metavar="balanced|drop",
)


def within_cut_epochs(study: Study, measures: Sequence[Measure]) -> Study:
    """Files that came cut have no margin but their own ends, so those times are left out."""
    cuts = [(signal.cut, signal.fs) for signal in study.signals if signal.cut]
    if not cuts:
        return study
    if cuts[0][0].are_averages and (unfit := [m.name for m in measures if m.name != "erp"]):
        raise ValueError(
            f"The files hold averages, which suit only erp. The {unfit[0]} of an average is not "
            "that of its trials, as averaging cancels all that is not locked to the event."
        )
    setups = [(measure, setup_of(measure, study)) for measure in measures]
    margin = max(measure.margin(setup) for measure, setup in setups)
    if margin * max(fs for _, fs in cuts) < CUT_PADDING - 1:
        return study
    first = math.ceil(100 * (max(cut.first / fs for cut, fs in cuts) + margin)) / 100
    last = math.floor(100 * (min((c.first + c.length) / fs for c, fs in cuts) - margin)) / 100
    problem = (
        f"The measures need {margin:.2g} s at both ends of each epoch, which leaves "
        f"{f'{first:g} to {last:g} s' if first < last else 'nothing'} of those in the files"
    )
    advice = "Use a higher band, longer epochs, or the continuous recordings."
    for flag in (flag for flag in ("epoch", "baseline") if study.options[flag]):
        start, stop = study.options[flag]
        span = max(start, first), min(stop, last)
        if span[0] >= span[1]:
            raise ValueError(f"{problem}, and so no {flag} from {start:g} to {stop:g} s. {advice}")
        if span != (start, stop):
            study = replace(study.choosing(**{flag: span}), remarks=(*study.remarks, f"{problem}."))
            if study.asked[flag]:
                warn(f"{problem}. So --{flag} was shortened to {span[0]:g} {span[1]:g}.")
    for measure, setup in setups if study.options["baseline"] else ():
        needed = measure.baseline_times(setup, study.options["baseline"]).min()
        if needed < first - 1e-9:
            raise ValueError(
                f"{problem}. But so that its wavelets see nothing after the baseline, that of "
                f"{measure.name} would have to begin at {needed:.2f} s. End --baseline later, or "
                f"leave it out and compare two events. {advice}"
            )
    return study


def unfit_files(request: Request, study: Study) -> dict[str, str]:
    """The files that can give no value of a measure, and why. Refuses if that is all of them."""
    unfit = {s.file: why for s in study.signals if (why := _why_unfit(request, s))}
    if len(unfit) == len(study.signals):
        why = unfit[study.signals[0].file]
        raise ValueError(f"No file is left for {request.name}: in the first, {why}.")
    return unfit


def _why_unfit(request: Request, signal: StudySignal) -> str | None:
    places, good = request.places, signal.having(Status.USED)
    if places.arrangement == "single":
        return None
    if places.arrangement == "seed" and not good[places.terms[:, 1]].any():
        is_reference = signal.having(Status.REFERENCE)[places.terms[:, 1]].any()
        return f"its seed channel, {places.seed}, is {'the reference' if is_reference else 'bad'}"
    return None if good.sum() > 1 else "it has too few good channels"


def shared_terms(request: Request, study: Study) -> list[Array]:
    """For each signal, a mask of the channels or pairs (`Places.terms`) that enter its values."""
    places, design, signals = request.places, study.design_for_channels, study.signals
    (_, first, second), files = places.terms.T, [signal.index for signal in signals]
    own = good = np.array([signal.having(Status.USED) for signal in signals])
    if places.space.noun == "region":
        regions = study.options["region"].values() if design.between else ()
        sets = [np.array([find_channel(n, study.space.names, "") for n in r]) for r in regions]
        taken = good | _restored_but_modelled(request, study)
        own = design.comparable(taken, files, *sets, least=_LEAST_SHARE_OF_A_REGION)
    elif places.arrangement == "single":
        own = np.array([signal.having(Status.USED, Status.RESTORED) for signal in signals])
    partners = own
    if places.arrangement == "partners":
        kinds = study.space.kinds
        sets = [np.unique(second[kinds[second] == kind]) for kind in set(kinds[second])]
        sets = [each for each in sets if len(each) >= 1 / _LEAST_SHARE_OF_PARTNERS]
        sets = sets or [np.unique(second)] * bool(second.size)
        partners = design.comparable(good, files, *sets, least=_LEAST_SHARE_OF_PARTNERS)
    return list(own[:, first] & partners[:, second] & [_in_its_regions(places, s) for s in signals])


def _restored_but_modelled(request: Request, study: Study) -> Array:
    """A mask of (signals, channels), for channels that are restored in one subject of several.

    That makes no effect. A region takes one only between groups, where all would lose it otherwise.
    """
    places, is_between = request.places, bool(study.design_for_channels.between)
    restored = np.array([signal.having(Status.RESTORED) for signal in study.signals])
    subjects = study.design.subjects([signal.index for signal in study.signals])
    suits = places.arrangement == "single" and (places.noun == "channel" or is_between)
    if not (suits and study.options["restored"] == "balanced" and len(set(subjects)) > 2):
        return np.zeros_like(restored)
    by_subject = np.array([restored[subjects == each].any(axis=0) for each in set(subjects)])
    is_rare = by_subject.sum(axis=0) == 1
    # A mean of neighbours has less power, so in a region too, only one subject may have any.
    if places.noun != "channel" and not request.measure.is_linear:
        for place in range(len(places)):
            channels = places.terms[places.terms[:, 0] == place, 1]
            is_rare[channels] &= by_subject[:, channels].any(axis=1).sum() <= 1
    return restored & is_rare


def _in_its_regions(places: Places, signal: StudySignal) -> Array:
    """A mask of the terms whose channels lie in their place's regions in this recording.

    One name may be a contact in another region in the next patient.
    """
    if places.space.noun == "population" or not (found := signal.found(OwnRegions)):
        return np.ones(len(places.terms), bool)
    place, (first, second) = places.terms[:, 0], found[0].labels[places.terms[:, 1:].T]
    nodes, partners = places.channel_labels[place], places.partner_labels[place]
    if places.arrangement == "seed":
        return (second == nodes) & ((first == partners) | (places.seed not in places.space.names))
    return (first == nodes) & ((second == partners) | (places.partner is None))


def place_statuses(request: Request, study: Study, kept: Sequence[Array]) -> tuple[Array, Array]:
    """As (signals, places): each one's `Status`, and whether it rests on a restored channel."""
    places = request.places
    place, first, second = places.terms.T
    statuses = np.full((len(kept), len(places)), Status.ABSENT, np.int8)
    restored, modelled = np.zeros(statuses.shape, bool), _restored_but_modelled(request, study)
    for row, (signal, own) in enumerate(zip(study.signals, kept, strict=True)):
        status = np.where(modelled[row], Status.USED, signal.status)
        of_term = status[first]
        if places.arrangement != "partners":
            of_term = np.maximum(of_term, status[second])
        of_term[~_in_its_regions(places, signal)] = Status.ABSENT
        # A channel that is good here may be left out of an average for being bad in another file.
        unshared = Status.ALONE if places.arrangement == "partners" else Status.BAD
        of_term = np.where(own | (of_term != Status.USED), of_term, unshared)
        np.minimum.at(statuses[row], place, of_term)
        restored[row, place[own & modelled[row, first]]] = True
    lonely = np.bincount(place, minlength=len(places)) == 0
    statuses[:, lonely] = Status.SEED if places.arrangement == "seed" else Status.ALONE
    return statuses, restored | (statuses == Status.RESTORED)


def columns_for(request: Request, kept: Array, signal: StudySignal) -> tuple[Any, Array, Array]:
    """The channels or pairs that the measure computes for one recording.

    Returns those columns, as `Epochs.pairs` has them; a mask of the channels that they need; and
    which of them each place is the mean of, as rows of (place, column).
    """
    (place, first, second), n_channels = request.places.terms[kept].T, len(signal.space)
    needed = np.isin(np.arange(n_channels), [first, second])
    if request.measure.of == "channels":
        return None, needed, np.c_[place, first]
    if request.measure.of == "regions":
        present = np.unique(place)
        columns = [tuple(np.unique(ends[place == p]) for ends in (first, second)) for p in present]
        return columns, needed, np.c_[present, np.arange(len(present))]
    ends = np.c_[first, second]
    ends = np.sort(ends) if request.measure.symmetry == "symmetric" else ends
    codes, column = np.unique(ends @ [n_channels, 1], return_inverse=True)
    return np.c_[np.divmod(codes, n_channels)], needed, np.c_[place, column]


def equal_counts(
    measure: Measure, counts: Array, files: Sequence[str], subjects: Array, is_between: bool
) -> list[int]:
    """From the usable trials of (files, events), how many each file's values are to rest on."""
    is_enough = counts >= FEWEST_TRIALS
    if few := [f for f, own in zip(files, counts, strict=True) if own[own < FEWEST_TRIALS].any()]:
        warn(
            f"{measure.name} needs {FEWEST_TRIALS} epochs without a gap, so a condition of "
            f"{listing(few)} has no value."
        )
    groups = np.zeros(len(subjects)) if is_between else subjects
    usable = np.where(is_enough, counts, np.inf).min(axis=1)
    chosen = np.array([usable[groups == group].min() for group in groups])
    # A subject who lacks a condition is compared with the others, and so needs their count.
    n_sets = np.array([is_enough[groups == group].sum() for group in groups])
    is_whole = n_sets >= np.median(n_sets)
    chosen[~is_whole] = np.minimum(chosen[~is_whole], np.median(chosen[is_whole]))
    if is_between and is_enough.any() and chosen[0] < np.median(usable[np.isfinite(usable)]) / 2:
        warn(
            f"Subjects are compared at equal counts, so {files[int(usable.argmin())]} limits "
            f"{measure.name} to {chosen[0]:.0f} epochs in all. The test has more power without it."
        )
    return [int(count) if np.isfinite(count) else FEWEST_TRIALS for count in chosen]


def settled_previews(
    measure: Measure, previews: Sequence[Array | None], subjects: Array
) -> list[Any]:
    """For each file, what the measure makes of the previews of all its subject's files."""
    by_subject = defaultdict(list)
    for subject, preview in zip(subjects, previews, strict=True):
        if preview is not None:
            by_subject[subject].append(preview)
    settled = {subject: measure.settle(np.sum(own, axis=0)) for subject, own in by_subject.items()}
    return [settled.get(subject) for subject in subjects]
