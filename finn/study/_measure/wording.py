"""What is said of a measure: its sentences of the methods, and a warning if gaps took most."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._clean.filter import gap_spread
from finn.study._cube import Cube
from finn.study._inputs import Study
from finn.study._inputs.regions import OwnRegions
from finn.study._measure.request import Request
from finn.study._options import AUTO
from finn.study._signal import Trials
from finn.study._space import Status, in_unit
from finn.study._words import counted, number

_SHORTER_SEGMENTS = (20, 10, 5, 4, 3, 2, 1, 0.5)


def measure_in_words(
    request: Request, study: Study, kept: Sequence[Array], has_subsets: bool
) -> Iterator[str]:
    """`kept` has the terms that each signal took, as `comparable.shared_terms` gives them."""
    measure, channels = request.measure, np.unique(request.places.terms[:, 1])
    units, is_tested = study.space.units[channels], study.space.studied[channels]
    yield in_unit(
        measure.describe(request.setup),
        *dict.fromkeys(units[is_tested] if is_tested.any() else units),
    )
    if measure.has_signed_links and study.options["reference"] == "bipolar":
        yield "Its sign also turns with the polarity of each bipolar channel."
    if study.is_on_cortex:
        yield f"On the cortex, the {measure.title or measure.name} {measure.of_parcels}."
    yield from _times_in_words(request, study.options)
    whose = "in the study" if study.design.between else "of its subject"
    if has_subsets and measure.takes_one_subset(request.setup):
        yield f"Each set of epochs was reduced at random to the size of the smallest {whose}."
    elif has_subsets:
        yield (
            "Measures that depend on the number of epochs were averaged over random subsets, each "
            f"as large as the smallest set {whose}."
        )
    yield from _places_in_words(request, study, kept)


def _times_in_words(request: Request, options: Mapping[str, Any]) -> Iterator[str]:
    if options["baseline"] and request.times is None:
        yield (
            "The epoch and the baseline were measured in windows of equal length, "
            f"{request.setup.seconds:g} s."
        )
    elif request.times is not None and request.quiet is not None and len(request.quiet) > 1:
        quiet = request.quiet[~request.why_unmeasured[request.computed].astype(bool)]
        first, last = request.times[quiet[quiet.argmax(axis=1).argmin()]][[0, -1]]
        yield (
            "At each frequency the baseline ended early enough not to see what followed it; at the "
            f"lowest, it took the values from {number(first, 'g')} to {number(last, 'g')} s."
        )
    if request.windows is not None:
        spans = (
            f"{number(start, 'g')} to {number(stop, 'g')} s ({name})"
            for name, (start, stop) in options["time_window"].items()
        )
        yield (
            f"The {request.measure.title or request.name} was modelled as its mean over the time "
            f"from {', and from '.join(spans)}."
        )


def _places_in_words(request: Request, study: Study, kept: Sequence[Array]) -> Iterator[str]:
    places = request.places
    whose = "the recordings" if np.equal(kept, kept[0]).all() else "of a subject's recordings"
    if places.space.noun == "region":
        yield f"The regions were {listing(_regions_in_words(request, study, kept), 99)}."
        channels = zip(study.signals, kept, strict=True)
        if any(s.having(Status.RESTORED)[places.terms[own, 1]].any() for s, own in channels):
            yield (
                f"Each took the same channels in all {whose}: good ones, and those that were "
                "restored in a single subject."
            )
        else:
            yield f"Each took good channels only, and the same ones in all {whose}."
        if request.measure.of != "regions":
            yield "A region's value was the mean of those of its channels or pairs."
    if places.arrangement == "seed":
        yield f"The seed, {places.seed}, was the first signal of each pair."
    elif places.arrangement == "partners":
        yield (
            "Each channel's connectivity was averaged over the good partners of its kind, which "
            f"were the same in all {whose}."
        )


def _regions_in_words(request: Request, study: Study, kept: Sequence[Array]) -> Iterator[str]:
    """Each with the channels that it really took. A warning names those that it never did."""
    ends, names = request.places.terms[:, 1:], study.space.names
    used = np.array([np.isin(np.arange(len(names)), ends[mask]) for mask in kept])
    subjects = study.design.subjects([signal.index for signal in study.signals])
    for region, listed in study.options["region"].items():
        if study.options["region_column"]:  # one name may be another contact in the next subject
            inside = [signal.found(OwnRegions)[0].labels == region for signal in study.signals]
            sizes = dict(zip(subjects, (used & inside).sum(axis=1).tolist(), strict=True)).values()
            if taken := [size for size in sizes if size]:
                fewest = f"{min(taken)} to " * (min(taken) < max(taken))
                whom = counted(len(taken), "subject")
                yield f"{region} ({fewest}{counted(max(taken), 'channel')} each, in {whom})"
            continue
        own = [find_channel(name, names, "") for name in listed]
        lost = [n for n, c in zip(listed, own, strict=True) if c in ends and not used[:, c].any()]
        if lost:
            warn(
                f"The region {region} was measured without {listing(lost)}. A channel that is bad "
                "in one recording is left out of all that are compared with it."
            )
        yield f"{region} ({', '.join(name for name in listed if name not in lost) or 'no channel'})"


def warn_of_gaps(request: Request, cube: Cube, study: Study, inspected: Mapping[int, Any]) -> None:
    """If gaps took most of the values, say why, and what length of segment would keep more."""
    firsts = (cube.status[rows].min(axis=(2, 3)).ravel() for rows in cube.pieces())
    fates = np.sum([np.bincount(each, minlength=len(Status)) for each in firsts], axis=0)
    lost, rest = fates[Status.GAP], fates[: Status.GAP].sum()
    if lost <= rest:
        return
    message = (
        f"{lost / (lost + rest):.0%} of the values of {request.name} were lost to gaps and marked "
        f"stretches, since a {study.epoch_noun} with any gap gives none."
    )
    spread, margin = gap_spread(study), request.measure.margin(request.setup)
    if reach := spread + margin:
        cause = "the notch" if study.options["notch"] not in (None, AUTO) else "the low-pass"
        cause = cause if spread > reach / 2 else "the measure's own filters"
        message += f" Each gap reaches {reach:.2g} s further to both sides, mostly through {cause}."
    advice = f"A shorter --{study.epoch_noun} would lose fewer."
    shorter = [each for each in _SHORTER_SEGMENTS if each < study.options["segment"]]
    for seconds in () if study.options["epoch"] else shorter:
        shares = [
            _share_kept(study.trials[s.index], s.fs, inspected[s.index][1], seconds, margin)
            for s in study.signals
        ]
        if 0.5 <= (kept := np.mean(shares)) < 1:
            advice = f"With --segment {seconds:g}, about {kept:.0%} would be kept."
            break
    warn(f"{message} {advice}")


def _share_kept(trials: Trials, fs: float, gaps: Array, seconds: float, margin: float) -> float:
    """The share of segments of this length, within the present ones, that no gap would reach."""
    offsets = seconds * np.arange(int(trials.length / fs / seconds + 1e-6))
    starts = (trials.onsets[:, None] / fs + offsets).ravel()
    begun = np.sort(gaps[:, 0]).searchsorted(starts + seconds + margin)
    ended = np.sort(gaps[:, 1]).searchsorted(starts - margin, "right")
    return float(np.mean(begun == ended)) if len(starts) else 0.0
