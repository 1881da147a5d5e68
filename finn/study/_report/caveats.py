"""What could pass for an effect in this run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import listing
from finn.core.types import Array, Band
from finn.electrodes.kinds import POTENTIALS
from finn.study._report.outcome import MeasureOutcome, Outcome
from finn.study._result import differing_levels
from finn.study._words import number

_LEAST_POWER_CHANGE = 0.5  # dB
_LEAST_SLOPE_CHANGE = 0.15  # in a small study, chance alone gives 0.1
_SLOPE_RANGE = (2, 40)
_REFERENCES = {
    "recorded": "Every electrode's signal holds that of the reference. A change there shows at all "
    "channels at once, and couples them; --reference offers others.",
    "average": "The average reference copies a strong source, with its sign turned, into every "
    "other channel. It is neutral only for some 64 or more electrodes spread evenly over the head.",
    "laplacian": "The Laplacian needs no reference and lessens volume conduction, but it weakens "
    "deep and broad sources, and is rough at the edge of the cap and beside restored channels.",
    "bipolar": "Neighbouring bipolar channels share a contact, which couples them, and what "
    "reaches both contacts of a pair alike is lost.",
    "csd": "The current source density takes the tissue to be uniform and the probe to cross flat "
    "layers at a right angle. It magnifies each contact's own noise and any error of its gain, and "
    "neighbouring channels share contacts, which couples them.",
}


class Caveat(NamedTuple):
    text: str
    is_doubt: bool = False
    """Whether this run's data shows it, beside an effect. It then goes first in the report."""


def caveats(outcome: Outcome, measure: MeasureOutcome) -> list[Caveat]:
    found = [Caveat(measure.caveat)] if measure.caveat else []
    for name in measure.confounds:
        found += _CHECKS[name](outcome, measure) if name in _CHECKS else ()
    if outcome.settings.get("subtract_evoked"):
        found.append(
            Caveat("The part of an evoked response that varies between epochs was not subtracted.")
        )
    rectified = outcome.settings.get("rectify")
    if rectified and (outcome.space.kinds[measure.cube.places.terms[:, 1:]] == "emg").any():
        found.append(
            Caveat(
                "Rectified EMG is the muscle's envelope, whose spectrum is not the EMG's own. "
                "Rectifying helps coherence in weak contractions, and can lower it in strong ones."
            )
        )
    if outcome.settings["correction"] == "cluster":
        found.append(
            Caveat(
                "A significant cluster shows that there is an effect somewhere in it. It does not "
                "show where or when the effect begins or ends, nor that any one of its channels, "
                "pairs, frequencies or times has it."
            )
        )
    return found


def _reference(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    if np.isin(outcome.recorded.kinds, POTENTIALS).any():
        yield Caveat(_REFERENCES.get(outcome.settings["reference"], _REFERENCES["recorded"]))


def _conduction(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    yield Caveat(
        "Volume conduction alone raises this metric: one source that reaches two sensors couples "
        "them with no lag. wpli and imcoh ignore such coupling."
    )


def _power(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    freqs, spectra, name, any_differs = outcome.freqs, outcome.spectra, measure.title, False
    for low, high in measure.ranges:
        in_band = spectra[:, _involved(outcome, measure)][..., (freqs >= low) & (freqs <= high)]
        levels = finite_mean(finite_mean(in_band, axis=-1), axis=-1)
        for factor, means in _differences(outcome, levels, _LEAST_POWER_CHANGE, "dB"):
            any_differs = True
            yield Caveat(
                f"Power at {low:g}–{high:g} Hz differs by {factor} too ({means}). A change in the "
                f"ratio of signal to noise can pass for one in {name}.",
                _has_hits(measure, (low, high)),
            )
    if not any_differs:
        yield Caveat(
            f"A change in power can pass for one in {name}. {_no_sign(outcome)}; --measure power "
            "tests it."
        )


def _exponents(freqs: Array, levels: Array, top: float) -> Array:
    """Of (cases, freqs) in dB: the median slope between far-apart bands, which ignores a peak."""
    edges = np.unique(freqs.searchsorted(np.geomspace(_SLOPE_RANGE[0], max(top, 3), 13)))
    if len(edges) < 4:
        return np.full(len(levels), np.nan)
    x, y = (
        np.add.reduceat(each[..., : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)
        for each in (10 * np.log10(freqs), levels)
    )
    low, high = np.triu_indices(len(x), len(x) // 3 + 1)
    return np.median((y[:, low] - y[:, high]) / (x[high] - x[low]), axis=1)


def _slope(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    freqs, spectra = outcome.freqs, outcome.spectra
    top = min(_SLOPE_RANGE[1], measure.passband[1], 0.9 * freqs[-1])
    exponents = _exponents(freqs, finite_mean(spectra[:, _involved(outcome, measure)], axis=1), top)
    found = list(_differences(outcome, exponents, _LEAST_SLOPE_CHANGE))
    for factor, means in found:
        yield Caveat(
            f"The 1/f slope of the spectrum differs by {factor} (an exponent of about {means}). "
            "That changes every band, and can pass for a change in a rhythm; --measure exponent "
            "tests it.",
            _has_hits(measure),
        )
    if not found:
        yield Caveat(
            "A change in the 1/f slope of the spectrum can pass for one in a band. "
            f"{_no_sign(outcome)}; --measure exponent tests it."
        )


def _no_sign(outcome: Outcome) -> str:
    """The check compares the levels of factors, so it misses a covariate and a baseline."""
    if not (factors := _checked_factors(outcome)):
        return "That was not checked here"
    return f"A rough check on a sample of the data showed none by {' or '.join(factors)}"


def _checked_factors(outcome: Outcome) -> list[str]:
    return [name for name in outcome.design.factors if name in outcome.cases]


def _has_hits(measure: MeasureOutcome, band: Band | None = None) -> bool:
    """In that band, if it is one of the map's."""
    labels = [each.label for each in measure.bands if (each.low, each.high) == band]
    rows = [row for row, label in enumerate(measure.cube.bands) if label in labels]
    return any(effect.hits[:, rows or slice(None)].any() for effect in measure.effects)


def _involved(outcome: Outcome, measure: MeasureOutcome) -> Array:
    """The channels behind the significant cells, or without any the main ones."""
    places = measure.cube.places
    hit = np.any([effect.hits.any(axis=(1, 2)) for effect in measure.effects], axis=0)
    ends = places.terms[hit[places.terms[:, 0]], 1 : 2 if places.arrangement == "partners" else 3]
    return np.unique(ends) if ends.size else np.flatnonzero(outcome.space.main)


def _differences(
    outcome: Outcome, levels: Array, least: float, unit: str = ""
) -> Iterator[tuple[str, str]]:
    import pandas as pd

    cases = outcome.cases
    for factor in _checked_factors(outcome):
        means = differing_levels(pd.Series(levels), cases["subject"], cases[factor], least)
        if means is not None:
            amounts = (f"{number(mean, '.2f')} {unit}".strip() for mean in means)
            yield factor, listing(map("{} in {}".format, amounts, means.index))


_CHECKS = {"reference": _reference, "conduction": _conduction, "power": _power, "slope": _slope}
