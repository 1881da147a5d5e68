"""Measuring all recordings, and gathering their values with what became of each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.memory import release_pages
from finn.core.types import Array
from finn.electrodes.names import find_channel
from finn.study._clean.alpha import band_shift
from finn.study._cube import Cube, room, with_columns
from finn.study._inputs import Study
from finn.study._inputs.regions import OwnRegions
from finn.study._measure import comparable
from finn.study._measure.blocks import inspect, pass_through
from finn.study._measure.points import count_points
from finn.study._measure.recording import measure_recording, preview
from finn.study._measure.request import Request
from finn.study._signal import StudySignal
from finn.study._space import Status, in_unit
from finn.study._words import counted, number

Derivations = Callable[[Request, Array], Sequence[Callable[[Cube], Cube]]]
"""Given the rows of (place, column) of one recording, what turns its columns into places."""
_INSPECTION = ""  # no measure has this name


def measure_study(
    study: Study, requests: Sequence[Request], derivations: Derivations, *, inspects: bool
) -> tuple[dict[str, Cube], dict[str, dict[str, str]], dict[int, Any]]:
    """Go through each recording once, or twice if a measure needs a preview.

    Returns each measure's Cube; for each measure, why it lacks some files; and if it `inspects`,
    what `inspect` gave for each row of the table.
    """
    unfit = {
        request.name: {
            s.file: why for s in study.signals if (why := comparable.why_unfit(request, s))
        }
        for request in requests
    }
    tasks: dict[int, dict[str, Any]] = {signal.index: {} for signal in study.signals}
    cubes, fillers = {}, {}
    for request in requests:
        signals = [signal for signal in study.signals if signal.file not in unfit[request.name]]
        if not signals:
            why = next(iter(unfit[request.name].values()))
            raise ValueError(f"No file is left for {request.name}: in the first, {why}.")
        own = replace(study, signals=signals)
        kept = comparable.shared_terms(request, own)
        collectors, units = _collectors(request, own)
        cubes[request.name], fillers[request.name] = _empty_cube(request, own, kept, units)
        for signal, mask, collector in zip(signals, kept, collectors, strict=True):
            columns, needed, terms = comparable.columns_for(request, mask, len(study.space))
            tasks[signal.index][request.name] = partial(
                collector,
                trials=study.trials[signal.index],
                request=request.moved_for(signal),
                columns=columns,
                needed=needed,
                derivations=derivations(request, terms),
            )

    moved = {band_shift(signal): signal for signal in study.signals}.values()
    margins = [r.moved_for(signal).margins(study.slowest.fs) for r in requests for signal in moved]
    margin = max(map(max, margins)) / study.slowest.fs
    uncached = [request.name for request in requests if not request.is_finns]

    def run(label: str, work: dict[int, dict[str, Any]], take: Callable[..., None]) -> None:
        busy = [(signal, work[signal.index]) for signal in study.signals if work[signal.index]]
        study.workers.run(label, partial(pass_through, margin=margin), busy, take, uncached)

    if wanted := [r for r in requests if r.has_equal_counts or r.measure.has_preview]:
        _add_previews(study, wanted, tasks, run)
    inspections = {}
    for index in tasks if inspects else ():
        tasks[index][_INSPECTION] = partial(inspect, trials=study.trials[index])

    def take(signal: StudySignal, name: str, outcome: Any) -> None:
        if name == _INSPECTION:
            inspections[signal.index] = outcome
        else:
            fillers[name](signal, *outcome)

    run("Measuring", tasks, take)
    finished = {
        name: finish(
            {i: own[name].keywords.get("count") for i, own in tasks.items() if name in own}
        )
        for name, finish in cubes.items()
    }
    return finished, unfit, inspections


def _collectors(request: Request, study: Study) -> tuple[list[Any], list[list[str]]]:
    """For each signal, what measures it; and its sorted units, if each of those has a row."""
    if not (measure := request.measure).counts_points:
        return [measure_recording] * len(study.signals), []
    found = measure.find(study, request.setup)
    units = [list(points) for points in found] if measure.of_units else []
    return [partial(count_points, points=points) for points in found], units


def _add_previews(
    study: Study,
    requests: Sequence[Request],
    tasks: dict[int, dict[str, Any]],
    run: Callable[..., None],
) -> None:
    """Give the tasks what needs a first look at the cleaned epochs of all files."""
    found: dict[str, dict[int, Any]] = {request.name: {} for request in requests}
    looks = {
        index: {
            name: partial(preview, **{k: task.keywords[k] for k in ("trials", "request", "needed")})
            for name, task in own.items()
            if name in found
        }
        for index, own in tasks.items()
    }
    run("Previews", looks, lambda signal, name, seen: found[name].update({signal.index: seen}))
    for request in requests:
        files = sorted(found[request.name])
        usable, totals = zip(*(found[request.name][index] for index in files), strict=True)
        subjects, more = study.design.subjects(files), [dict[str, Any]() for _ in files]
        if request.measure.has_preview:
            settled = comparable.settled_previews(request.measure, totals, subjects)
            more = [{"settled": each} for each in settled]
        if request.has_equal_counts:
            counts = np.array(
                [study.trials[i].counts(u) for i, u in zip(files, usable, strict=True)]
            )
            names, is_between = list(study.table.rows["file"][files]), bool(study.design.between)
            chosen = comparable.equal_counts(request.measure, counts, names, subjects, is_between)
            for own, mask, count in zip(more, usable, chosen, strict=True):
                own |= {"usable": mask, "count": count}
        for index, own in zip(files, more, strict=True):
            tasks[index][request.name] = partial(tasks[index][request.name], **own)


def _empty_cube(
    request: Request, study: Study, kept: Sequence[Array], units: Sequence[list[str]]
) -> tuple[Callable[[Mapping[int, int]], Cube], Callable[[StudySignal, Cube, Array], None]]:
    """A function that gives the finished Cube, and one that puts a recording's values into it."""
    design, table, files = study.design, study.epochs, [signal.index for signal in study.signals]
    events = [request.row_events(study.trials[index]) for index in files]
    of_units = {}
    if units:
        of_units["spike_unit"] = [
            n for e, own in zip(events, units, strict=True) for n in own * len(e)
        ]
        events = [each.repeat(len(own)) for each, own in zip(events, units, strict=True)]
    lengths = list(map(len, events))
    firsts = dict(zip(files, np.cumsum([0, *lengths]).tolist(), strict=False))
    statuses, restored = comparable.place_statuses(request, study, kept)
    of_places = dict(zip(files, statuses, strict=True))
    shape = (sum(lengths), *request.cell_shape)
    values, status = room(shape, float, study.out), room(shape, np.int8, study.out)
    baseline = None if request.quiet is None else room((*shape[:-1], 1), np.float32, study.out)
    masked: list[Array] = []
    epoch_rows, why_lost = np.full(len(table), -1), np.full(len(table), Status.GAP, np.int8)
    fitting = np.flatnonzero(table["fits"])
    of_file = table["case"].to_numpy()[fitting] // design.n_events
    is_measured = ~request.why_unmeasured.astype(bool)

    def fill(signal: StudySignal, part: Cube, fates: Array) -> None:
        is_used, is_rejected = fates == Status.USED, fates == Status.REJECTED
        first, trials = firsts[signal.index], study.trials[signal.index]
        rows, own_events = slice(first, first + len(part.values)), part.rows["event"]
        own_rows = np.arange(len(is_used))
        if not request.has_row_for_each_epoch:
            own_rows = own_events.searchsorted(trials.events)
        start = of_file.searchsorted(signal.index)
        epoch_rows[fitting[start : start + len(is_used)][is_used]] = first + own_rows[is_used]
        why_lost[fitting[start : start + len(fates)][~is_used]] = fates[~is_used]

        has_gap = part.status[:, :, 0, 0] != Status.USED
        lacking = np.full(len(has_gap), Status.GAP, np.int8)
        lacking[np.setdiff1d(own_rows[is_rejected], own_rows[is_used])] = Status.REJECTED
        if request.has_equal_counts:
            has_some = np.isin(np.arange(len(lacking)), own_rows[is_used])
            lacking[has_some & has_gap.all(axis=1)] = Status.FEW
        if units:  # `own_rows` has only each event's first unit
            lacking = lacking[own_events.searchsorted(own_events)]
        of_place = of_places[signal.index]
        of_place = np.where((of_place == Status.USED) & has_gap, lacking[:, None], of_place)
        values[rows, :, request.computed], status[rows] = part.values, of_place[..., None, None]
        values[rows, :, ~is_measured], status[rows, :, ~is_measured] = np.nan, Status.UNMEASURED
        status[rows][(status[rows] == Status.USED) & np.isnan(values[rows])] = Status.UNDEFINED
        if baseline is not None:
            baseline[rows, :, request.computed] = part.baseline
            release_pages(baseline)
        if part.masked is not None:
            masked[:] = masked or [room(shape, bool, study.out)]
            masked[0][rows, :, request.computed] = part.masked
            status[rows][(status[rows] == Status.UNDEFINED) & masked[0][rows]] = Status.MASKED
        if units:  # an epoch's fate is that of the unit that made most of it
            order = np.lexsort((status[rows].min(axis=(1, 2, 3)), own_events))
            epoch_rows[fitting[start : start + len(is_used)][is_used]] = (
                first + order[own_rows[is_used]]
            )
        for array in (values, status, *masked):
            release_pages(array)

    def finished(subset_sizes: Mapping[int, int]) -> Cube:
        if (why_lost == Status.REJECTED).any() and (epoch_rows < 0).all():
            raise ValueError(
                f"--reject {request.reject:g} leaves no {study.epoch_noun}: in each, some good "
                "channel's range is larger. Raise it, or take out the blinks with --eyes ica."
            )
        has_windows = request.windows is not None
        rows = design.rows(np.repeat(files, lengths), np.concatenate(events))
        epoch = onset = np.full(len(rows), np.nan)
        if request.has_row_for_each_epoch:
            trials = table.iloc[fitting[np.isin(of_file, files)]]
            epoch, onset = trials["epoch"].to_numpy(), trials["onset"].to_numpy()
        n_epochs = np.bincount(epoch_rows[epoch_rows >= 0], minlength=len(rows))
        if units:
            cases = np.repeat(files, lengths) * design.n_events + np.concatenate(events)
            n_epochs = np.bincount(cases, n_epochs).astype(int)[cases]
        own = {"segment": epoch + 1, "n_epochs": n_epochs, "epoch": epoch, "onset": onset}
        space, unit = request.places.space, request.measure.unit
        has_subsets = request.has_equal_counts and bool(
            (n_epochs > np.repeat([subset_sizes[index] for index in files], lengths)).any()
        )
        has_subsets |= bool((why_lost == Status.SURPLUS).any())
        return Cube(
            values,
            status,
            masked[0] if masked else None,
            with_columns(rows, of_units | own),
            request.places,
            np.array([in_unit(unit, each) for each in space.units])[request.places.node],
            request.bands,
            request.freqs,
            None if request.times is None or has_windows else request.times[request.shown],
            np.repeat(restored, lengths, axis=0),
            epoch_rows,
            tuple(_describe(request, study, kept, has_subsets)),
            list(study.options["time_window"]) if has_windows else None,
            why_lost,
            baseline,
        )

    return finished, fill


def _describe(
    request: Request, study: Study, kept: Sequence[Array], has_subsets: bool
) -> Iterator[str]:
    measure, places, options = request.measure, request.places, study.options
    units = study.space.units[np.unique(places.terms[:, 1])]
    tested = study.space.studied[np.unique(places.terms[:, 1])]
    units = dict.fromkeys(units[tested] if tested.any() else units)
    yield in_unit(measure.describe(request.setup), *units)
    if measure.of_parcels is None and measure.of == "pairs" and options["reference"] == "bipolar":
        yield "Its sign also turns with the polarity of each bipolar channel."
    if study.is_on_cortex:
        yield f"On the cortex, the {measure.title or measure.name} {measure.of_parcels}."
    if options["baseline"] and request.times is None:
        yield (
            "The epoch and the baseline were measured in windows of equal length, "
            f"{request.setup.seconds:g} s."
        )
    elif request.times is not None and request.quiet is not None and len(request.quiet) > 1:
        first, last = request.times[request.quiet[request.quiet.argmax(axis=1).argmin()]][[0, -1]]
        yield (
            "At each frequency the baseline ended early enough not to see what followed it; at the "
            f"lowest, it took the values from {first:g} to {last:g} s."
        )
    if request.windows is not None:
        spans = (
            f"{number(start, 'g')} to {number(stop, 'g')} s ({name})"
            for name, (start, stop) in options["time_window"].items()
        )
        yield (
            f"The {measure.title or measure.name} was modelled as its mean over the time from "
            f"{', and from '.join(spans)}."
        )
    if has_subsets and measure.takes_one_subset(request.setup):
        whose = "in the study" if study.design.between else "of its subject"
        yield f"Each set of epochs was reduced at random to the size of the smallest {whose}."
    elif has_subsets:
        whose = "in the study" if study.design.between else "of its subject"
        yield (
            "Measures that depend on the number of epochs were averaged over random subsets, each "
            f"as large as the smallest set {whose}."
        )
    whose = "the recordings" if np.equal(kept, kept[0]).all() else "of a subject's recordings"
    if places.space.noun == "region":
        yield f"The regions were {listing(_regions_in_words(request, study, kept), 99)}."
        yield f"Each took good channels only, and the same ones in all {whose}."
        if measure.of != "regions":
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
