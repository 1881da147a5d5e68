"""What is asked of each measure: its bands, frequencies and times, and which of them can be had."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import collect_warnings, listing, suggestion
from finn.core.types import Array, Band
from finn.statistics import formula_columns
from finn.study._clean.alpha import band_shift
from finn.study._epochs import window_seconds
from finn.study._inputs import Study
from finn.study._measure.measure import MEASURES, Epochs, Measure, NamedBand, Setup
from finn.study._measure.over_time import ConnectivityOverTime
from finn.study._measure.places import check_places, places_of, why_untested
from finn.study._measure.windows import in_windows
from finn.study._one_subject import has_one_subject
from finn.study._options import (
    MEASURING,
    REPEATED,
    SWITCH,
    TWO_NUMBERS,
    band_list,
    comma_lists,
    option,
    switch,
)
from finn.study._signal import StudySignal, Trials, Unusable
from finn.study._space import VOLTAGE_UNIT, Places

NAMED_BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 45.0),
}
_DEFINED_BAND = re.compile(r"(?:(.+?)\s*=\s*)?(\d*\.?\d+)\s*[-–]\s*(\d*\.?\d+)")
MOST_BY_EPOCH = 2**25
"""The most values of time courses that are kept for each epoch."""
_LEAST_SAMPLES = 2


def _measures(name: str, value: Any) -> tuple[Any, ...]:
    chosen: dict[str, Any] = {}
    for item in [value] if isinstance(value, str) or not np.iterable(value) else value:
        item = item() if isinstance(item, type) and issubclass(item, Measure) else item
        if isinstance(item, Measure):
            if not item.name or item.name in chosen or type(item).compute is Measure.compute:
                raise ValueError(
                    f"The measure {type(item).__name__} needs a name of its own, and a compute."
                )
            chosen[item.name] = item
            continue
        if not isinstance(item, str):
            raise TypeError(f"measure must be a name or a finn.study.Measure, got {item!r}.")
        for word in comma_lists(name, item.lower()):
            spellings = {known.replace("_", "-"): known for known in MEASURES}
            if (known := spellings.get(word.replace("_", "-"))) is None:
                raise ValueError(
                    f"measure must be one of {listing(MEASURES, 99)}; got {word!r}."
                    f"{suggestion(word, MEASURES)}"
                )
            chosen[known] = known
    return tuple(chosen.values())


def _named_bands(name: str, value: Any) -> dict[str, Band]:
    if isinstance(value, Mapping):
        return {str(label): checks.band(f"The band {label}", band) for label, band in value.items()}
    bands: dict[str, Band] = {}
    for word in comma_lists(name, value):
        if defined := _DEFINED_BAND.fullmatch(word):
            band = checks.band(name, (float(defined[2]), float(defined[3])))
            bands[defined[1] or _label(band)] = band
        elif word.lower() in NAMED_BANDS:
            bands[word.lower()] = NAMED_BANDS[word.lower()]
        else:
            raise ValueError(
                f"bands takes {listing(NAMED_BANDS)}, or a definition such as mu=8-12; "
                f"got {word!r}."
            )
    return bands


def _label(band: Band) -> str:
    return f"{band[0]:g}-{band[1]:g} Hz"


_option = partial(option, MEASURING)
_option("measure", (), _measures, "one or more of {measures}", metavar="NAME[,NAME]", **REPEATED)
_option(
    "band",
    None,
    band_list,
    "a band in Hz, or the range of a spectrum or map; may be repeated",
    metavar=("LOW", "HIGH"),
    **TWO_NUMBERS | REPEATED,
)
_option(
    "bands",
    None,
    _named_bands,
    f"{listing(f'{name} ({low:g}-{high:g})' for name, (low, high) in NAMED_BANDS.items())}, or "
    "your own, as mu=8-12",
    metavar="NAME[,NAME]",
    **REPEATED,
)
_option(
    "subtract_evoked",
    False,
    switch,
    "take each condition's mean waveform from its epochs before measuring",
    **SWITCH,
)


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
        """A change in dB does not depend on it, but a threshold that files share does."""
        unit = self.measure.unit
        is_level = unit.startswith("dB") and self.quiet is None
        return VOLTAGE_UNIT in unit or is_level or self.measure.has_preview or bool(self.reject)

    def margins(self, fs: float) -> tuple[int, int]:
        """The samples that it needs before an epoch and its baseline, and after them."""
        margin = math.ceil(self.measure.margin(self.setup) * fs - 1e-9)
        return margin + math.ceil(self.early * fs), margin

    def moved_for(self, signal: StudySignal) -> "Request":
        """With the bands of that recording's subject."""
        measure, setup = _moved(self.measure, self.setup, band_shift(signal))
        return replace(self, measure=measure, setup=setup)

    def row_events(self, trials: Trials) -> Array:
        """The event of each row that a recording gives."""
        return trials.events if self.has_row_for_each_epoch else np.unique(trials.events)


def _moved(measure: Measure, setup: Setup, shift: float) -> tuple[Measure, Setup]:
    """No edge moves down into a high-pass, nor under the 1 Hz at which delta begins."""
    if not shift or not setup.bands:
        return measure, setup

    def edges(band: Band) -> Band:
        floor = min(band[0], max(1.0, setup.passband[0]))
        return round(max(band[0] + shift, floor), 6), round(max(band[1] + shift, floor), 6)

    bands = tuple(NamedBand(band.label, *edges(band.edges)) for band in setup.bands)
    return measure.with_own_bands(edges), replace(setup, bands=bands)


def chosen_measures(options: Mapping[str, Any]) -> list[Measure]:
    """With their own options, and checked as far as needs no file."""
    if not options["measure"]:
        raise ValueError(f"Say what to measure (--measure): {listing(MEASURES, 99)}.")
    measures = [MEASURES[m](options) if isinstance(m, str) else m for m in options["measure"]]
    names = [measure.name for measure in measures]
    if "cross-pac" in names and "pac" not in names:  # it may be one site's own coupling
        measures.append(MEASURES["pac"](options))
    if options["over_time"] and not any(isinstance(m, ConnectivityOverTime) for m in measures):
        raise ValueError(
            "--over-time needs a connectivity metric, such as wpli. For power over time, use "
            "--measure time-frequency."
        )
    if options["subtract_evoked"] and (lost := {"erp", "itc"} & set(names)):
        raise ValueError(
            f"--subtract-evoked takes away what {min(lost)} measures. Give that a study of its own."
        )
    for measure in measures:
        if measure.needs_band and not (options["band"] or options["bands"]):
            raise ValueError(f"{measure.name} needs --band LOW HIGH, or --bands alpha,beta.")
    if options["individual_bands"] and not any(measure.needs_band for measure in measures):
        raise ValueError(f"--individual-bands moves bands, and {measures[0].name} has none.")
    check_places(measures, options)
    return measures


def setup_of(measure: Measure, study: Study) -> Setup:
    """With all the bands that were asked for."""
    options, slowest = study.options, study.slowest
    if measure.needs_events and not options["epoch"]:
        raise ValueError(f"{measure.name} needs --event NAME=LABEL and --epoch START STOP.")
    if options["subtract_evoked"] and not options["epoch"]:
        raise ValueError("--subtract-evoked needs --event NAME=LABEL and --epoch START STOP.")
    bands = {_label(band): band for band in options["band"] or ()} | (options["bands"] or {})
    for band in bands.values():
        whose = (
            f"After --resample {slowest.fs:g}, the"
            if options["resample"]
            else f"{slowest.file}: The"
        )
        checks.band(f"{whose} band", band, slowest.fs)
    if round((seconds := window_seconds(options)) * slowest.fs) < _LEAST_SAMPLES:
        raise ValueError(f"{seconds:g} s hold too few samples at {slowest.fs:g} Hz.")
    stops = [stop for stop in _causes(study) if stop.channels is None]
    lowest = max([0.0, *(stop.high for stop in stops if stop.low == 0)])
    highest = min([np.inf, *(stop.low for stop in stops if stop.high == np.inf)])
    return Setup(
        tuple(NamedBand(label, *band) for label, band in bands.items() if measure.needs_band),
        seconds,
        bool(options["epoch"]),
        slowest.fs,
        options["lowpass"],
        (lowest, highest),
        _merged(sorted((stop.low, stop.high) for stop in stops if stop.is_notch)),
    )


def _merged(ranges: Sequence[Band]) -> tuple[Band, ...]:
    merged: list[Band] = []
    for low, high in ranges:
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((low, high))
    return tuple(merged)


def _causes(study: Study) -> dict[Unusable, str]:
    """Each range that cannot be used, with its cause and the files that have it."""
    found: dict[Unusable, list[str]] = defaultdict(list)
    for signal in study.signals:
        for each in signal.found(Unusable):
            found[each].append(signal.file)
    # Files differ a little in the edge that their spectra show, and are named together.
    files: dict[tuple[bool, bool, int], dict[str, None]] = defaultdict(dict)
    kinds = {each: (each.low == 0, each.high == np.inf, _rough(each)) for each in found}
    for each in (each for each in found if each.in_file):
        files[kinds[each]] |= dict.fromkeys(found[each])
    return {
        each: each.cause + f" in {listing(sorted(files[kinds[each]]), 3)}" * each.in_file
        for each in found
    }


def _rough(stop: Unusable) -> int:
    return round(4 * math.log(stop.low or stop.high))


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
    asked, causes = setup_of(measure, study), _causes(study)
    stops = {stop: cause for stop, cause in causes.items() if stop.channels is None}
    shifts = {band_shift(signal): signal.file for signal in study.signals}
    refusals = [
        _why_not_for_all(measure, replace(asked, bands=(band,)), stops, shifts)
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
        [why or (_in_a_stop((f, f), stops, blur) if freqs else None) for _, f, why in rows], object
    )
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
        np.array([not why for _, _, why in rows]),
        *_times(measure, setup, study.options),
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
    """A trial's column, the removal of outliers and the test of one subject all need each epoch."""
    if request.times is None or request.windows is not None or not request.has_row_for_each_epoch:
        return False
    used = formula_columns(study.options["formula"] or "value ~ 1")
    names = {*used.fixed, *used.slopes, *used.groups}
    if names - set(study.design.cases) or study.options["outlier_threshold"]:
        return False
    n_values = sum(len(own.onsets) for own in study.trials) * math.prod(request.cell_shape)
    return n_values > MOST_BY_EPOCH and not has_one_subject(study.design.cases)


def _why_not_for_all(
    measure: Measure, setup: Setup, stops: Mapping[Unusable, str], shifts: Mapping[float, str]
) -> str | None:
    """`shifts` has a file for each amount by which the setup's one band moves."""
    for shift, file in shifts.items():
        own = _moved(measure, setup, shift)
        if own[1].bands[0].low < own[1].bands[0].high <= setup.lowest_fs / 2:
            why = _why_not(*own, stops)
        else:
            why = f"The band {setup.bands[0].label} leaves the frequencies that can be measured."
        if why:
            return why + f" --individual-bands moved it by {shift:+.2g} Hz in {file}." * bool(shift)
    return None


def _why_not(measure: Measure, setup: Setup, stops: Mapping[Unusable, str]) -> str | None:
    """Why the setup's one band cannot be measured."""
    [band] = setup.bands
    try:
        with collect_warnings():  # they come again for the bands that are left
            measure.check(setup)
    except ValueError as refusal:
        return str(refusal)
    if measure.time_step(setup) is None and band.high * setup.seconds < 1:
        return (
            f"The band {band.low:g}-{band.high:g} Hz is too slow for {setup.seconds:g} s of data, "
            "which hold less than one of its cycles."
        )
    ranges = measure.analysed(setup) if measure.freqs(setup) is None else []
    return next(filter(None, (_in_a_stop(each, stops) for each in ranges)), None)


def _in_a_stop(band: Band, stops: Mapping[Unusable, str], blur: float = 0) -> str | None:
    """Names the narrowest filter that a range reaches beyond, or a notch over half of it."""
    low, high = band
    what = f"The band {low:g}-{high:g} Hz" if low < high else "This frequency"
    for stop in sorted(stops, key=lambda stop: (stop.low, -stop.high)):
        inside = min(high, stop.high + blur) - max(low, stop.low - blur)
        if stop.is_notch and inside >= (high - low) / 2:
            return f"{what} lies in {stops[stop]}."
        if not stop.is_notch and (low < stop.high if stop.low == 0 else high > stop.low):
            return f"{what} reaches beyond {stops[stop]}, where the signal has been removed."
    return None


def _times(
    measure: Measure, setup: Setup, options: Mapping[str, Any]
) -> tuple[Array | None, Array, Array | None, float, Array | None]:
    """The fields `times`, `shown`, `quiet`, `early` and `windows` of a Request."""
    step, baseline = measure.time_step(setup), options["baseline"]
    if step is None:
        shown = np.array([True, False] if baseline else [True])
        return None, shown, ~shown[None] if baseline else None, 0, None

    def steps(start: float, stop: float) -> Array:
        first, last = (math.ceil(edge / step - 1e-6) for edge in (start, stop))
        if first == last:
            raise ValueError(
                f"{measure.name} has a value every {step:g} s, and none from {start:g} to "
                f"{stop:g} s. Make that longer."
            )
        return np.arange(first, last)

    epoch = steps(*options["epoch"] or (0, options["segment"]))
    windows = in_windows(options, epoch * step, step) if options["time_window"] else None
    if windows is not None:  # no other time is computed
        epoch, windows = epoch[windows.any(axis=0)], windows[:, windows.any(axis=0)]
    if not baseline:
        return (epoch * step).round(9), np.ones(len(epoch), bool), None, 0, windows
    asked, own = steps(*baseline), measure.baseline_times(setup, baseline) / step
    lasts = np.minimum(asked[-1], np.floor(own[:, 1:] + 1e-6))
    firsts = np.minimum(np.ceil(own[:, :1] - 1e-6), lasts)
    every = np.union1d(epoch, np.arange(firsts.min(), lasts.max() + 1))
    quiet, early = (every >= firsts) & (every <= lasts), (asked[0] - firsts.min()) * step
    return (every * step).round(9), np.isin(every, epoch), quiet, float(early), windows


def _rehearse(request: Request, fs: float) -> None:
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
