"""What could pass for an effect in this run."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.errors import listing
from finn.core.types import Array, Band
from finn.electrodes.kinds import POTENTIALS
from finn.study._model import ALPHA
from finn.study._report import wording
from finn.study._report.outcome import Outcome
from finn.study._result import differing_levels
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._result.means import Points
from finn.study._words import counted, number

_LEAST_POWER_CHANGE = 0.5  # dB
_LEAST_SLOPE_CHANGE = 0.15  # in a small study, chance alone gives 0.1
_SLOPE_RANGE = (2, 40)
_SMEAR = 2  # cycles, by which a wavelet reaches back before a response
# Without the one who carries a finding, it shrinks by this share and by this many even shares.
_CARRIED, _EVEN_SHARES = 1 / 3, 2.5
_FROM_BASELINE = 1 / 4  # the share of a finding that its baseline must account for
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
    found = [*_carried(measure), *_before_the_event(measure), *_in_the_baseline(measure)]
    found += _on_the_floor(measure)
    found += [Caveat(measure.caveat)] if measure.caveat else []
    found += _on_the_cortex(outcome)
    for name in measure.confounds:
        found += _CHECKS[name](outcome, measure) if name in _CHECKS else ()
    if outcome.settings["subtract_evoked"]:
        found.append(
            Caveat("The part of an evoked response that varies between epochs was not subtracted.")
        )
    rectified = outcome.settings["rectify"]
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


def _named(measure: MeasureOutcome, effect: Effect) -> str:
    return f"“{effect.title}” in {measure.title}"


def _before_the_event(measure: MeasureOutcome) -> Iterator[Caveat]:
    """A doubt for each effect that is significant before time 0."""
    times, freqs = measure.cube.times, measure.cube.freqs
    if times is None:
        return
    is_early = times < (0 if freqs is None else -_SMEAR / freqs[:, None])
    for effect in measure.effects:
        if (early := effect.hits & is_early).any():
            yield Caveat(
                f"{_named(measure, effect)} shows before the event, at "
                f"{counted(int(early.sum()), 'cell')} from "
                f"{number(times[early.any(axis=(0, 1))][0], '.3g')} s on. Unless the event could "
                "be foreseen, suspect the trial before it, the baseline, or a filter that spreads "
                "a later response.",
                is_doubt=True,
            )


def _on_the_floor(measure: MeasureOutcome) -> Iterator[Caveat]:
    """A doubt for each effect whose p is the least that its permutations can give."""
    for effect in measure.effects:
        if (floor := effect.smallest_p) and (effect.p_corrected[effect.hits] < 1.001 * floor).any():
            is_exhausted = (effect.n_permutations or 0) < measure.settings["n_permutations"]
            remedy = f"more {measure.unit_noun}s" if is_exhausted else "more --permutations"
            yield Caveat(
                f"For {_named(measure, effect)}, p = {floor:.2g} is the least that its "
                f"{effect.n_permutations:,} permutations can give. It does not tell how strong the "
                f"evidence is, and only {remedy} could give a smaller one.",
                is_doubt=True,
            )


def _findings(measure: MeasureOutcome) -> Iterator[tuple[Effect, Cell, Points, Array]]:
    """Each significant effect, its strongest cell, and the means that the page draws there."""
    for effect, peak in zip(measure.effects, measure.peaks, strict=True):
        if peak is not None and effect.hits[peak]:
            points = measure.compared(effect, by_covariate=True)
            place, row, time = peak
            yield effect, peak, points, points.means(measure.peak_means[place][:, row, time])


def _in_the_baseline(measure: MeasureOutcome) -> Iterator[Caveat]:
    """A doubt for each finding whose levels differ in the baseline that was subtracted."""
    from scipy.special import stdtrit

    if measure.baseline is None:
        return
    groups, subtracted = measure.baseline
    for effect, peak, points, means in _findings(measure):
        if len(points.levels) == 1 and not points.covariate:
            continue
        before = points.means(
            measure.points.means(np.asarray(subtracted[:, peak[0], peak[1]])[groups])
        )
        before[np.isnan(means)] = np.nan
        sizes = _sizes_without_each(points, means)[0]
        shares = -_sizes_without_each(points, before) @ sizes / (sizes @ sizes)
        share, others = shares[0], shares[1:][np.unique(points.subject[np.isfinite(before)])]
        df = len(others) - 1
        # The jackknife's interval over subjects must leave out 0.
        if df < 1 or not abs(share) > max(
            stdtrit(df, 0.975) * others.std() * df**0.5, _FROM_BASELINE
        ):
            continue
        unit = f" {measure.cube.units[peak[0]]}".rstrip()
        levels = {name: float(np.nanmean(own)) for name, own in points.by_level(before).items()}
        told = (f"{number(level, '.3g')}{unit} in {name}" for name, level in levels.items())
        change = f"be {abs(share):.0%} {'smaller' if share > 0 else 'larger'}"
        yield Caveat(
            f"{_named(measure, effect)} shows before the event, in the baseline that was subtracted"
            f"{f' ({listing(told, 6)})' * (not points.covariate)}. Without that subtraction, the "
            f"effect in the means at {wording.cell_name(measure.cube, peak)} would "
            f"{change if share < 1 else 'vanish or turn'}. See whether the baseline still holds "
            "the trial before it, and compare a run without --baseline.",
            is_doubt=True,
        )


def _carried(measure: MeasureOutcome) -> Iterator[Caveat]:
    """A doubt for each finding that shrinks much without one subject."""
    for effect, peak, points, means in _findings(measure):
        if effect.family is not None and len(points.levels) > 2:
            continue  # its weights are not known here
        losses = _losses_without_each(points, means)
        n_subjects = len(np.unique(points.subject[np.isfinite(means)]))
        if losses.max() > max(_CARRIED, _EVEN_SHARES / n_subjects):
            yield Caveat(
                f"One {measure.unit_noun} carries {_named(measure, effect)}: without "
                f"{points.subjects[losses.argmax()]}, it is {min(1, losses.max()):.0%} smaller in "
                f"the means at {wording.cell_name(measure.cube, peak)}.",
                is_doubt=True,
            )


def _losses_without_each(points: Points, y: Array) -> Array:
    """For each subject, the share by which the effect in the means shrinks without them."""
    sizes = _sizes_without_each(points, y)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(1 - sizes[1:] @ sizes[0] / (sizes[0] @ sizes[0]), posinf=0)


def _sizes_without_each(points: Points, y: Array) -> Array:
    """The levels' centred means or slopes, as (1 + subjects, levels): of all, then without each."""
    x = points.deviations if points.covariate else np.zeros(len(y))
    sums, is_known = np.zeros((len(points.subjects), len(points.levels), 5)), np.isfinite(y)
    moments = np.c_[np.ones(len(y)), x, y, x * y, x * x]
    np.add.at(sums, (points.subject[is_known], points.level[is_known]), moments[is_known])
    n, x, y, xy, xx = np.moveaxis(sums.sum(axis=0) - np.r_[0 * sums[:1], sums], -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = (n * xy - x * y) / (n * xx - x * x) if points.covariate else y / n
    firsts = points.rows.iloc[np.unique(points.level, return_index=True)[1]]
    varied = [name for name in points.factors if firsts[name].nunique() > 1]
    for factor in varied:  # what is left of two factors is their interaction
        others = firsts[[name for name in varied if name != factor]].to_numpy()
        is_alike = (others[:, None] == others).all(axis=2)
        sizes = sizes - sizes @ (is_alike / is_alike.sum(axis=0))
    return np.asarray(sizes)


def _on_the_cortex(outcome: Outcome) -> Iterator[Caveat]:
    space = outcome.space
    if "parcel" not in space.kinds:
        return
    blur = ""
    if space.leakage is not None:
        blur = (
            f" With this cap, a parcel's power arises {1000 * space.median_spread:.0f} mm from it."
        )
    yield Caveat(
        f"Each parcel holds some of the others' activity.{blur} So significance does not tell "
        "where an effect arises: read the estimates and their peak. Nor can levels be compared "
        "between parcels."
    )


def _reference(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    if np.isin(outcome.recorded.kinds, POTENTIALS).any() and "parcel" not in outcome.space.kinds:
        yield Caveat(_REFERENCES.get(outcome.settings["reference"], _REFERENCES["recorded"]))


def _conduction(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    if "parcel" in outcome.space.kinds:
        yield Caveat(
            "Leakage alone raises this metric: one source that shows in two parcels couples them "
            "with no lag. mim and wpli ignore such coupling."
        )
    else:
        yield Caveat(
            "Volume conduction alone raises this metric: one source that reaches two sensors "
            "couples them with no lag. wpli ignores such coupling."
        )


def _power(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    freqs, spectra, name, any_differs = outcome.freqs, outcome.spectra, measure.title, False
    for low, high in measure.ranges:
        in_band = spectra[:, _involved(outcome, measure)][..., (freqs >= low) & (freqs <= high)]
        # A mean over the band in dB would hide most of a narrow peak's change.
        levels = finite_mean(10 * np.log10(finite_mean(10 ** (in_band / 10), axis=-1)), axis=-1)
        for factor, means in _differences(outcome, levels, _LEAST_POWER_CHANGE):
            any_differs = True
            yield Caveat(
                f"Power at {low:g}–{high:g} Hz seems to differ by {factor}: in a sample of the "
                f"data, it is about {means.max() - means.min():.1f} dB lower in {means.idxmin()} "
                f"than in {means.idxmax()} on the channels involved. A change in the ratio of "
                f"signal to noise can pass for one in {name}.",
                _has_hits(measure, (low, high)),
            )
    if not any_differs:
        yield Caveat(
            f"A change in power can pass for one in {name}. {_no_sign(outcome)}; --measure power "
            "tests it."
        )


def _strength(outcome: Outcome, measure: MeasureOutcome) -> Iterator[Caveat]:
    name = f"{measure.name.partition(':')[0]}:mean-strength"
    for strength in (each for each in outcome.measures if each.name == name):
        pairs = zip(measure.effects, strength.effects, strict=True)
        if any((own.hits & (other.p < ALPHA)).any() for own, other in pairs):
            yield Caveat(
                "Mean strength differs too. Stronger links stand out more from the noise of their "
                f"estimates, which changes {measure.title} although no link has moved.",
                is_doubt=True,
            )


def _exponents(freqs: Array, levels: Array, top: float) -> Array:
    """The 1/f exponent of each spectrum in dB, as a median of slopes, which ignores a peak."""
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
        each = listing(f"{number(mean, '.2f')} in {level}" for level, mean in means.items())
        yield Caveat(
            f"The 1/f slope of the spectrum differs by {factor} (an exponent of about {each}). "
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
    """Words for a check that found nothing. It compares only the levels of factors."""
    if not (factors := _checked_factors(outcome)):
        return "That was not checked here"
    return f"A rough check on a sample of the data showed none by {' or '.join(factors)}"


def _checked_factors(outcome: Outcome) -> list[str]:
    return [name for name in outcome.design.factors if name in outcome.cases]


def _has_hits(measure: MeasureOutcome, band: Band | None = None) -> bool:
    """Whether any cell is significant; only in `band`, if that is one of the measure's."""
    labels = [each.label for each in measure.bands if (each.low, each.high) == band]
    rows = [row for row, label in enumerate(measure.cube.bands) if label in labels]
    return any(effect.hits[:, rows or slice(None)].any() for effect in measure.effects)


def _involved(outcome: Outcome, measure: MeasureOutcome) -> Array:
    """The channels behind the significant cells, or without any the main ones."""
    places = measure.cube.places
    hit = np.any([effect.hits.any(axis=(1, 2)) for effect in measure.effects], axis=0)
    ends = places.terms[hit[places.terms[:, 0]], 1 : 2 if places.arrangement == "partners" else 3]
    return np.unique(ends) if ends.size else np.flatnonzero(outcome.space.main)


def _differences(outcome: Outcome, levels: Array, least: float) -> Iterator[tuple[str, Any]]:
    """Each factor whose levels differ, with a Series of their means."""
    import pandas as pd

    cases = outcome.cases
    for factor in _checked_factors(outcome):
        means = differing_levels(pd.Series(levels), cases["subject"], cases[factor], least)
        if means is not None:
            yield factor, means


_CHECKS = {
    "reference": _reference,
    "conduction": _conduction,
    "power": _power,
    "slope": _slope,
    "strength": _strength,
}
