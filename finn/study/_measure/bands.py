"""Which bands and frequencies a measure can have, given the filters and the length of the data."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from finn.core import checks
from finn.core.errors import collect_warnings, listing
from finn.core.types import Band
from finn.study._epochs import window_seconds
from finn.study._inputs import Study
from finn.study._measure.choice import band_label
from finn.study._measure.measure import Measure, NamedBand, Setup
from finn.study._signal import Unusable

_LEAST_SAMPLES = 2


def with_bands_moved(measure: Measure, setup: Setup, shift: float) -> tuple[Measure, Setup]:
    """No edge moves down into a high-pass, nor under the 1 Hz at which delta begins."""
    if not shift or not setup.bands:
        return measure, setup

    def edges(band: Band) -> Band:
        floor = min(band[0], max(1.0, setup.passband[0]))
        return round(max(band[0] + shift, floor), 6), round(max(band[1] + shift, floor), 6)

    bands = tuple(NamedBand(band.label, *edges(band.edges)) for band in setup.bands)
    return measure.with_own_bands(edges), replace(setup, bands=bands)


def setup_of(measure: Measure, study: Study) -> Setup:
    """With all the bands that were asked for."""
    options, slowest = study.options, study.slowest
    if measure.needs_events and not options["epoch"]:
        raise ValueError(f"{measure.name} needs --event NAME=LABEL and --epoch START STOP.")
    if options["subtract_evoked"] and not options["epoch"]:
        raise ValueError("--subtract-evoked needs --event NAME=LABEL and --epoch START STOP.")
    bands = {band_label(band): band for band in options["band"] or ()} | (options["bands"] or {})
    for band in bands.values():
        whose = (
            f"After --resample {slowest.fs:g}, the"
            if options["resample"]
            else f"{slowest.file}: The"
        )
        checks.band(f"{whose} band", band, slowest.fs)
    if round((seconds := window_seconds(options)) * slowest.fs) < _LEAST_SAMPLES:
        raise ValueError(f"{seconds:g} s hold too few samples at {slowest.fs:g} Hz.")
    stops = [stop for stop in unusable_ranges(study) if stop.channels is None]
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


def unusable_ranges(study: Study) -> dict[Unusable, str]:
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


def why_unmeasurable(
    measure: Measure, setup: Setup, stops: Mapping[Unusable, str], shifts: Mapping[float, str]
) -> str | None:
    """`shifts` has a file for each amount by which the setup's one band moves."""
    for shift, file in shifts.items():
        own = with_bands_moved(measure, setup, shift)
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
    return next(filter(None, (in_a_stop_band(each, stops) for each in ranges)), None)


def in_a_stop_band(band: Band, stops: Mapping[Unusable, str], blur: float = 0) -> str | None:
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
