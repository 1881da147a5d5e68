"""What is asked of each measure: its places, its bands or frequencies, and its times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from finn.core.types import Array
from finn.statistics import formula_columns
from finn.study._clean.alpha import band_shift
from finn.study._inputs import Study
from finn.study._measure.bands import (
    in_a_stop_band,
    setup_of,
    unusable_ranges,
    why_unmeasurable,
    with_bands_moved,
)
from finn.study._measure.measure import Epochs, Measure, NamedBand, Setup
from finn.study._measure.places import places_of, why_untested
from finn.study._measure.times import times_of, why_no_baseline
from finn.study._one_subject import has_one_subject
from finn.study._signal import StudySignal, Trials
from finn.study._space import VOLTAGE_UNIT, Places

MOST_BY_EPOCH = 2**25
"""The most values of time courses that are kept for each epoch."""


@dataclass(frozen=True)
class Request:
    """One measure, and the cells that it is to fill: (places, bands or frequencies, times)."""

    measure: Measure
    setup: Setup
    """With only the bands that can be measured."""
    computed: Array
    """For each band or frequency that was asked for, whether the measure computes it."""
    times: Array | None
    """When the measure is computed, for the epoch and for its baseline."""
    shown: Array
    """A mask of those times that lie in the epoch. Without times: the epoch, then its baseline."""
    quiet: Array | None
    """(computed bands or frequencies, times): a mask of the baseline."""
    early: float
    """The seconds by which the baseline begins before it was asked to."""
    windows: Array | None
    """(time windows, shown times): a mask of what each is the mean of."""
    reject: float | None
    """The largest range of an epoch, in µV."""
    subtracts_evoked: bool
    bands: list[str | None] = field(compare=False)
    freqs: Array | None = field(compare=False)
    why_unmeasured: Array = field(compare=False)
    """For each band or frequency, why it has no values, or None."""
    places: Places = field(compare=False)
    why_untested: Array = field(compare=False)
    """(places, bands or frequencies): why a cell is not to be tested, or None."""
    has_too_many: bool = False
    """Whether time courses are averaged over each event's epochs, to save keeping them all."""

    @property
    def name(self) -> str:
        return self.measure.name

    @property
    def is_finns(self) -> bool:
        """Whether finn has all of its code, and so can tell when that changes."""
        return type(self.measure).__module__.startswith("finn.")

    @property
    def has_row_for_each_epoch(self) -> bool:
        return not (self.measure.pools(self.setup) or self.measure.averaged or self.has_too_many)

    @property
    def has_equal_counts(self) -> bool:
        return self.measure.equal_counts and self.measure.pools(self.setup)

    @property
    def cell_shape(self) -> tuple[int, int, int]:
        n_times = self.shown.sum() if self.windows is None else len(self.windows)
        return len(self.places), len(self.bands), int(n_times)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """What it analyses, in Hz. A measure without bands takes all that the filters leave."""
        return [(low, high) for low, high in self.measure.analysed(self.setup)] or [(0, np.inf)]

    @property
    def needs_true_unit(self) -> bool:
        """Whether a file's wrong unit would change the values. A change in dB is safe from it."""
        unit = self.measure.unit
        is_level = unit.startswith("dB") and self.quiet is None
        return VOLTAGE_UNIT in unit or is_level or self.measure.has_preview or bool(self.reject)

    def margins(self, fs: float) -> tuple[int, int]:
        """The samples that it needs before an epoch and its baseline, and after them."""
        margin = math.ceil(self.measure.margin(self.setup) * fs - 1e-9)
        return margin + math.ceil(self.early * fs), margin

    def moved_for(self, signal: StudySignal) -> "Request":
        """With the bands of that recording's subject."""
        measure, setup = with_bands_moved(self.measure, self.setup, band_shift(signal))
        return replace(self, measure=measure, setup=setup)

    def row_events(self, trials: Trials) -> Array:
        """The event of each row that a recording gives."""
        return trials.events if self.has_row_for_each_epoch else np.unique(trials.events)


def check_windows(study: Study, requests: Sequence[Request]) -> None:
    if study.options["time_window"] and all(each.windows is None for each in requests):
        raise ValueError(
            f"--time-window needs a measure that follows time, such as erp, and {requests[0].name} "
            "has one value for an epoch. Choose its time with --epoch START STOP."
        )


def request_for(measure: Measure, study: Study, *, rehearses: bool = False) -> Request:
    """Leave out the bands that a filter, or the measure itself, rules out; refuse if that is all.

    `rehearses` tries finn's own measures on a little noise, so that they refuse before any work.
    """
    asked, causes = setup_of(measure, study), unusable_ranges(study)
    stops = {stop: cause for stop, cause in causes.items() if stop.channels is None}
    shifts = {band_shift(signal): signal.file for signal in study.signals}
    refusals = [
        why_unmeasurable(measure, replace(asked, bands=(band,)), stops, shifts)
        for band in asked.bands
    ]
    fitting = [band for band, why in zip(asked.bands, refusals, strict=True) if not why]
    if refusals and not fitting:
        raise ValueError(refusals[0])
    setup = replace(asked, bands=tuple(fitting))
    measure.check(setup)

    freqs = measure.freqs(setup)
    if freqs and study.options["individual_bands"]:
        raise ValueError(
            f"--individual-bands moves whole bands, but {measure.name} has a value for each "
            "frequency. Measure it in a study of its own."
        )
    if study.is_cut and study.options["individual_bands"] and fitting and measure.margin(setup):
        raise ValueError(
            f"With --individual-bands, {measure.name} needs another margin in each subject, which "
            "files of epochs do not have. Use the continuous recordings."
        )
    of_bands = iter([np.full(1, np.nan)] * len(fitting) if freqs is None else freqs)
    rows: list[tuple[NamedBand | None, float, str | None]] = []
    for band, why in zip(asked.bands, refusals, strict=True):
        # A band that is ruled out keeps one row, to say why.
        rows += [(band, band.low, why)] if why else [(band, f, None) for f in next(of_bands)]
    rows = rows or [(None, np.nan, None)]
    blur = 0 if measure.time_step(setup) else 2 / setup.seconds
    why_unmeasured = np.array(
        [why or (in_a_stop_band((f, f), stops, blur) if freqs else None) for _, f, why in rows],
        object,
    )
    computed = np.array([not why for _, _, why in rows])
    others = why_unmeasured[computed]
    moved = np.array(why_no_baseline(measure, setup, study), object)
    why_unmeasured[computed] = np.where(others.astype(bool), others, moved)
    if all(why_unmeasured):
        raise ValueError(why_unmeasured[0])

    places = places_of(measure, study)
    untested = np.repeat(why_untested(places, study)[:, None], len(rows), axis=1)
    for spoilt in (each for each in causes if each.channels):
        in_places = places.touching(np.isin(study.space.names, spoilt.channels or ()))
        for row, (own, _, _) in enumerate(rows):
            ranges = measure.analysed(replace(setup, bands=(own,))) if own else [(0, np.inf)]
            if (spoilt.low, spoilt.high) in ranges:
                untested[in_places, row] = f"It is reached by {spoilt.cause}."
    request = Request(
        measure,
        setup,
        computed,
        *times_of(measure, setup, study.options),
        study.options["reject"],
        study.options["subtract_evoked"],
        [band.label if band else None for band, _, _ in rows],
        None if freqs is None else np.array([freq for _, freq, _ in rows]),
        why_unmeasured,
        places,
        np.where(why_unmeasured.astype(bool), why_unmeasured, untested),
    )
    for fs in {signal.fs for signal in study.signals} if rehearses and request.is_finns else ():
        _rehearse(request, fs)
    return replace(request, has_too_many=_has_too_many(request, study))


def _has_too_many(request: Request, study: Study) -> bool:
    """Whether the time courses are too many to keep, and nothing needs each epoch's own.

    A trial's column, the removal of outliers and the test of one subject all do.
    """
    if request.times is None or request.windows is not None or not request.has_row_for_each_epoch:
        return False
    used = formula_columns(study.options["formula"] or "value ~ 1")
    names = {*used.fixed, *used.slopes, *used.groups}
    if names - set(study.design.cases) or study.options["outlier_threshold"]:
        return False
    n_values = sum(len(own.onsets) for own in study.trials) * math.prod(request.cell_shape)
    return n_values > MOST_BY_EPOCH and not has_one_subject(study.design.cases)


def _rehearse(request: Request, fs: float) -> None:
    """Compute the measure on a little noise, so that it refuses before any work."""
    measure, setup, times = request.measure, request.setup, request.times
    margin = request.margins(fs)[1]
    first, last = (
        (0, measure.samples(setup, fs)) if times is None else (times[[0, -1]] * fs).round()
    )
    noise = np.random.default_rng(0).standard_normal((3, 2, int(last - first) + 2 * margin))
    pairs = {"channels": None, "pairs": np.array([[0, 1]]), "regions": [([0], [1])]}[measure.of]
    start = (first - margin) / fs
    epochs = Epochs(noise, fs, margin, start, ["a", "b"], np.ones(2), setup, times, pairs)
    if measure.has_preview:
        epochs = replace(epochs, settled=measure.settle(measure.preview(epochs)))
    measure.compute(epochs)
