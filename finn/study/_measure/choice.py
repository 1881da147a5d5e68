"""The options that choose the measures and their bands."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing, suggestion
from finn.core.types import Band
from finn.study._measure.connectivity import ConnectivityOverTime
from finn.study._measure.measure import MEASURES, Measure
from finn.study._measure.places import check_places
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

NAMED_BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 45.0),
}
_DEFINED_BAND = re.compile(r"(?:(.+?)\s*=\s*)?(\d*\.?\d+)\s*[-–]\s*(\d*\.?\d+)")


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
                    f"measure must be one of {listing(sorted(MEASURES), 99)}; got {word!r}."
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
            bands[defined[1] or band_label(band)] = band
        elif word.lower() in NAMED_BANDS:
            bands[word.lower()] = NAMED_BANDS[word.lower()]
        else:
            raise ValueError(
                f"bands takes {listing(NAMED_BANDS)}, or a definition such as mu=8-12; "
                f"got {word!r}."
            )
    return bands


def band_label(band: Band) -> str:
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


def chosen_measures(options: Mapping[str, Any]) -> list[Measure]:
    """With their own options, and checked as far as needs no file."""
    if not options["measure"]:
        raise ValueError(f"Say what to measure (--measure): {listing(sorted(MEASURES), 99)}.")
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
            raise ValueError(f"{measure.name} needs --band LOW HIGH, or named --bands.")
    if options["individual_bands"] and not any(measure.needs_band for measure in measures):
        raise ValueError(f"--individual-bands moves bands, and {measures[0].name} has none.")
    check_places(measures, options)
    return measures
