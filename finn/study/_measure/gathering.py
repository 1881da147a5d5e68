"""Measuring all recordings, and gathering their values with what became of each."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from finn.core.memory import release_pages
from finn.core.types import Array
from finn.study._clean.alpha import band_shift
from finn.study._cube import Cube, room, with_columns
from finn.study._inputs import Study
from finn.study._measure import comparable
from finn.study._measure.blocks import inspect, pass_through
from finn.study._measure.points import PointMeasure, count_points
from finn.study._measure.recording import measure_recording, preview
from finn.study._measure.request import Request
from finn.study._measure.wording import measure_in_words
from finn.study._signal import StudySignal
from finn.study._space import Status, in_unit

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
    measures = {request.name: _Gathering(request, study, derivations) for request in requests}
    seen: dict[str, dict[int, Any]] = defaultdict(dict)

    def note(signal: StudySignal, name: str, outcome: Any) -> None:
        seen[name][signal.index] = outcome

    if previews := {name: own for name, each in measures.items() if (own := each.previews())}:
        _run(study, requests, "Previews", previews, note)
        for name in previews:
            measures[name].settle(seen[name])

    def take(signal: StudySignal, name: str, outcome: Any) -> None:
        if name == _INSPECTION:
            note(signal, name, outcome)
        else:
            measures[name].add(signal, *outcome)

    tasks = {name: each.tasks for name, each in measures.items()}
    if inspects:
        tasks[_INSPECTION] = {i: partial(inspect, trials=t) for i, t in enumerate(study.trials)}
    _run(study, requests, "Measuring", tasks, take)
    cubes = {name: each.cube() for name, each in measures.items()}
    return cubes, {name: each.unfit for name, each in measures.items()}, seen[_INSPECTION]


def _run(
    study: Study,
    requests: Sequence[Request],
    label: str,
    tasks: Mapping[str, Mapping[int, Any]],
    take: Callable[[StudySignal, str, Any], None],
) -> None:
    """Do each recording's tasks in one pass. They are given by name, and by row of the table."""
    fs, moved = study.slowest.fs, {band_shift(signal): signal for signal in study.signals}.values()
    margin = max(max(each.moved_for(signal).margins(fs)) for each in requests for signal in moved)
    work = [
        (signal, own)
        for signal in study.signals
        if (own := {n: each[signal.index] for n, each in tasks.items() if signal.index in each})
    ]
    uncached = [request.name for request in requests if not request.is_finns]
    study.workers.run(label, partial(pass_through, margin=margin / fs), work, take, uncached)


class _Gathering:
    """One measure's task for each recording, and the arrays that their values go into."""

    def __init__(self, request: Request, study: Study, derivations: Derivations) -> None:
        self.unfit = comparable.unfit_files(request, study)
        study = replace(study, signals=[s for s in study.signals if s.file not in self.unfit])
        self.request, self.study = request, study
        self.files = [signal.index for signal in study.signals]
        self.kept = comparable.shared_terms(request, study)
        self.statuses, self.restored = comparable.place_statuses(request, study, self.kept)
        self.counts: list[int] = []
        """For a measure with equal counts, how many epochs each file's values rest on."""

        points = None
        if isinstance(request.measure, PointMeasure):
            points = request.measure.find(study, request.setup)
        self.tasks: dict[int, partial[Any]] = {}
        for place, signal in enumerate(study.signals):
            columns, needed, terms = comparable.columns_for(request, self.kept[place], signal)
            self.tasks[signal.index] = partial(
                measure_recording if points is None else count_points,
                trials=study.trials[signal.index],
                request=request.moved_for(signal),
                needed=needed,
                derivations=derivations(request, terms),
                **{"columns": columns} if points is None else {"points": points[place]},
            )

        self.events = [request.row_events(study.trials[index]) for index in self.files]
        """For each file, the event of each row."""
        self.units: list[str] = []
        """If each sorted unit has a row for each event, the unit of each row."""
        for place, own in enumerate(points if points and request.measure.of_units else ()):
            self.units += list(own) * len(self.events[place])
            self.events[place] = self.events[place].repeat(len(own))
        self.starts = np.cumsum([0, *map(len, self.events)])

        shape, table = (int(self.starts[-1]), *request.cell_shape), study.epochs
        self.values, self.status = room(shape, float, study.out), room(shape, np.int8, study.out)
        self.masked: Array | None = None
        self.course: Array | None = None
        self.baseline = None
        if request.quiet is not None:
            self.baseline = room((*shape[:-1], 1), np.float32, study.out)
        self.epoch_rows = np.full(len(table), -1)
        self.why_lost = np.full(len(table), Status.GAP, np.int8)
        file_of_epoch = table["case"].where(table["fits"]) // study.design.n_events
        self.epochs = table.groupby(file_of_epoch).indices
        """By file, the rows of the epoch table that are its `Trials`."""

    def previews(self) -> dict[int, Any]:
        """The tasks of a first pass, if the measure needs one."""
        if not (self.request.has_equal_counts or self.request.measure.has_preview):
            return {}
        names = "trials", "request", "needed"
        return {
            index: partial(preview, **{name: task.keywords[name] for name in names})
            for index, task in self.tasks.items()
        }

    def settle(self, previews: Mapping[int, tuple[Array, Any]]) -> None:
        """Give the tasks what follows from the previews of all files."""
        study, measure, files = self.study, self.request.measure, self.files
        usable, totals = zip(*(previews[index] for index in files), strict=True)
        subjects = study.design.subjects(files)
        if measure.has_preview:
            settled = comparable.settled_previews(measure, totals, subjects)
            for index, own in zip(files, settled, strict=True):
                self.tasks[index] = partial(self.tasks[index], settled=own)
        if self.request.has_equal_counts:
            counts = [study.trials[i].counts(own) for i, own in zip(files, usable, strict=True)]
            names, is_between = [s.file for s in study.signals], bool(study.design.between)
            self.counts = comparable.equal_counts(
                measure, np.array(counts), names, subjects, is_between
            )
            for index, own, count in zip(files, usable, self.counts, strict=True):
                self.tasks[index] = partial(self.tasks[index], usable=own, count=count)

    def add(self, signal: StudySignal, part: Cube, fates: Array) -> None:
        """Put in one recording's Cube. `fates` has the `Status` of each of its trials."""
        request, place = self.request, bisect_left(self.files, signal.index)
        rows, events = slice(*self.starts[place : place + 2]), self.events[place]
        # The row of each trial. With sorted units, it is that of its event's first unit.
        row_of_trial = np.arange(len(fates))
        if not request.has_row_for_each_epoch:
            row_of_trial = events.searchsorted(self.study.trials[signal.index].events)

        has_gap = part.status[:, :, 0, 0] != Status.USED
        why = _why_no_value(request, has_gap, row_of_trial, fates)
        why = why[events.searchsorted(events)] if self.units else why
        of_place = self.statuses[place]
        self._store(rows, part, np.where((of_place == Status.USED) & has_gap, why, of_place))

        if self.units:  # an epoch's fate is that of the unit that made most of it
            row_of_trial = np.lexsort((self.status[rows].min(axis=(1, 2, 3)), events))[row_of_trial]
        epochs, is_used = self.epochs[signal.index], fates == Status.USED
        self.epoch_rows[epochs[is_used]] = rows.start + row_of_trial[is_used]
        self.why_lost[epochs[~is_used]] = fates[~is_used]
        if part.course is not None:
            self._store_course(signal.index, np.unique(events), part.course)
        for array in (self.values, self.status, self.masked, self.baseline, self.course):
            release_pages(array)

    def _store(self, rows: slice, part: Cube, of_places: Array) -> None:
        """`of_places` has a `Status` for each row and place."""
        values, status, computed = self.values[rows], self.status[rows], self.request.computed
        unmeasured = self.request.why_unmeasured.astype(bool)
        values[:, :, computed], status[:] = part.values, of_places[..., None, None]
        values[:, :, unmeasured], status[:, :, unmeasured] = np.nan, Status.UNMEASURED
        status[(status == Status.USED) & np.isnan(values)] = Status.UNDEFINED
        if self.baseline is not None:
            self.baseline[rows, :, computed] = part.baseline
        if part.masked is not None:
            if self.masked is None:
                self.masked = room(self.values.shape, bool, self.study.out)
            self.masked[rows, :, computed] = part.masked
            status[(status == Status.UNDEFINED) & self.masked[rows]] = Status.MASKED

    def _store_course(self, file: int, events: Array, course: Array) -> None:
        design = self.study.design
        if self.course is None:
            self.course = room((len(design.cases), *course.shape[1:]), np.float32, self.study.out)
        self.course[file * design.n_events + events] = course

    def cube(self) -> Cube:
        """Once all recordings have been added."""
        request, study, places = self.request, self.study, self.request.places
        if (self.why_lost == Status.REJECTED).any() and (self.epoch_rows < 0).all():
            raise ValueError(
                f"--reject {request.reject:g} leaves no {study.epoch_noun}: in each, some good "
                "channel's range is larger. Raise it, or take out the blinks with --eyes ica."
            )
        lengths, has_windows = np.diff(self.starts), request.windows is not None
        files, events = np.repeat(self.files, lengths), np.concatenate(self.events)
        n_epochs = np.bincount(self.epoch_rows[self.epoch_rows >= 0], minlength=len(files))
        epoch = onset = np.full(len(files), np.nan)
        if request.has_row_for_each_epoch:
            trials = study.epochs.iloc[np.concatenate([self.epochs[i] for i in self.files])]
            epoch, onset = trials["epoch"].to_numpy(), trials["onset"].to_numpy()
        columns: dict[str, Any] = {}
        if self.units:  # all units of an event rest on its epochs
            cases, columns["spike_unit"] = files * study.design.n_events + events, self.units
            n_epochs = np.bincount(cases, n_epochs).astype(int)[cases]
        columns |= {"segment": epoch + 1, "n_epochs": n_epochs, "epoch": epoch, "onset": onset}
        has_subsets = bool(
            (self.counts and (n_epochs > np.repeat(self.counts, lengths)).any())
            or (self.why_lost == Status.SURPLUS).any()
        )
        units = np.array([in_unit(request.measure.unit, each) for each in places.space.units])
        return Cube(
            self.values,
            self.status,
            self.masked,
            with_columns(study.design.rows(files, events), columns),
            places,
            units[places.node],
            request.bands,
            request.freqs,
            None if request.times is None or has_windows else request.times[request.shown],
            np.repeat(self.restored, lengths, axis=0),
            self.epoch_rows,
            tuple(measure_in_words(request, study, self.kept, has_subsets)),
            list(study.options["time_window"]) if has_windows else None,
            self.why_lost,
            self.baseline,
            self.course,
        )


def _why_no_value(request: Request, has_gap: Array, row_of_trial: Array, fates: Array) -> Array:
    """As (rows, 1), the `Status` of the places in each row that have no value."""
    used, why = row_of_trial[fates == Status.USED], np.full(len(has_gap), Status.GAP, np.int8)
    why[np.setdiff1d(row_of_trial[fates == Status.REJECTED], used)] = Status.REJECTED
    if request.has_equal_counts:
        why[np.isin(np.arange(len(why)), used) & has_gap.all(axis=1)] = Status.FEW
    return why[:, None]
