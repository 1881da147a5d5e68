"""The numbers that the page's script looks up, packed and held to a size that can be mailed."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._model import NUMBERS
from finn.study._report import wording
from finn.study._report.charts import COLOURS, SHADES
from finn.study._report.figures import MOST_EDGES, NAME_SIZE, MeasureFigures
from finn.study._result.effects import MeasureOutcome
from finn.study._result.means import Points
from finn.study._words import capitalised, counted

# With the plotting library, these keep a page under 25 MB.
_MOST_TESTS, _MOST_MEANS = 500_000, 5_000_000
_FEWEST_STEPS = 24  # along an axis that is thinned out
_FEWEST_WAVEFORM_STEPS = 150
_FINE_MEANS = 500_000
_NUMBERS = (*(name for name in NUMBERS if name != "se"), "p_equivalent")
_COUNTS = ("n_subjects", "n")


def lookup_data(drawers: list[MeasureFigures]) -> dict[str, Any]:
    from scipy.special import stdtrit

    measures = [each.measure for each in drawers]
    cells = np.array([each.effects[0].p.size for each in measures])
    tests = _shares(cells * [len(each.effects) for each in measures], _MOST_TESTS)
    cells += [math.prod(each.course.values.shape[1:]) if each.course else 0 for each in measures]
    means = _shares(cells * [len(each.points.rows) for each in measures], _MOST_MEANS)
    most_subjects = max(len(each.points.subjects) for each in measures)
    leakage = next((each.leakage for each in drawers if each.leakage), None)
    return {
        "measures": [_measure(*each) for each in zip(drawers, tests, means, strict=True)],
        "quantiles": stdtrit(np.arange(most_subjects + 1).clip(1), 0.975).round(4).tolist(),
        "leakage": leakage and {"names": leakage[1].names, "shares": _coded(100 * leakage[0])},
        "colours": COLOURS,
        "shades": SHADES,
        "mostEdges": MOST_EDGES,
        "nameSize": NAME_SIZE,
    }


def _shares(needs: Array, room: int) -> list[int]:
    """Each measure's share of the `room`: small ones get their need, and the rest split evenly."""
    shares = [0] * len(needs)
    for done, index in enumerate(np.argsort(needs)):
        shares[index] = min(int(needs[index]), (room - sum(shares)) // (len(needs) - done))
    return shares


def _strongest_places(measure: MeasureOutcome) -> Array:
    """All places, so ordered that each effect's strongest come before any effect's next."""
    ranks = [np.fmin.reduce(each.rank, axis=(1, 2)) for each in measure.effects]
    return np.argsort(np.argsort(np.argsort(ranks)).min(axis=0), kind="stable")


def _thinned(measure: MeasureOutcome, most_tests: int, most_means: int) -> list[Array]:
    """What the page holds, as indices: the places with means; the tested places, rows and times."""
    cube, shape = measure.cube, measure.cube.values.shape[1:]
    room = [most_means // len(measure.points.rows), most_tests // len(measure.effects)]
    kept = [np.arange(size) for size in shape]
    for axis, labels in ((2, cube.times), (1, cube.freqs)):
        if labels is not None:
            excess = math.ceil(math.prod(map(len, kept)) / max(1, min(room)))
            step = max(1, min(excess, shape[axis] // _FEWEST_STEPS))
            peaks = [peak[axis] for peak in measure.peaks if peak]
            kept[axis] = np.union1d(kept[axis][::step], peaks).astype(int)
    order, size = _strongest_places(measure), len(kept[1]) * len(kept[2])
    # The slack is for the peaks that were added.
    n_places = [max(1, int(1.1 * each) // size) for each in (min(room), room[1])]
    return [*(np.sort(order[:count]) for count in n_places), *kept[1:]]


def _thinning_note(measure: MeasureOutcome, kept: list[Array]) -> str:
    cube = measure.cube
    (detailed, places, rows, times), shape = map(len, kept), cube.values.shape[1:]
    nouns = (f"strongest {cube.places.noun}", "frequency", "time")
    parts = [
        f"{counted(count, noun)} of {size:,}"
        for count, size, noun in zip((places, rows, times), shape, nouns, strict=True)
        if count < size
    ]
    if detailed < places:
        parts.append(f"the {measure.unit_noun}s' values at {counted(detailed, nouns[0])}")
    if not parts:
        return ""
    return (
        f"To stay small, this page holds only {'; '.join(parts)}. effects.csv has every cell, and "
        "StudyResult.plot draws any."
    )


def _measure(figures: MeasureFigures, most_tests: int, most_means: int) -> dict[str, Any]:
    measure, cube, space = figures.measure, figures.measure.cube, figures.measure.cube.places.space
    detailed, places, rows, times = kept = _thinned(measure, most_tests, most_means)
    partner, held = cube.places.partner, np.searchsorted(places, detailed)
    sums, counts = measure.points.totals(cube.values, detailed, rows, times)
    effects = []
    for index, effect in enumerate(measure.effects):
        effects.append(_effect(figures, index, kept[1:]))
        if not (is_compared := measure.compared(effect, by_covariate=True).members >= 0).all():
            compared = np.full(tuple(map(len, kept[1:])), -1)
            compared[held] = counts[is_compared].sum(axis=0)
            effects[-1]["numbers"]["n_compared"] = _coded(compared)
    return {
        "name": measure.name,
        "title": wording.title(measure),
        "labels": {u: capitalised(measure.label(cube.units == u)) for u in sorted(set(cube.units))},
        "noun": space.noun,
        "unitNoun": measure.unit_noun,
        "passing": measure.passing,
        "isClustered": measure.is_clustered,
        "symmetry": cube.places.symmetry,
        "seed": cube.places.seed,
        "names": list(space.names),
        "node": cube.places.node[places].tolist(),
        "partner": None if partner is None else partner[places].tolist(),
        "units": cube.units[places].tolist(),
        "mapped": figures.mapped[places].tolist(),
        "restored": _coded(measure.tallies.restored_rows[places]),
        "bands": [cube.bands[row] for row in rows],
        "freqs": None if cube.freqs is None else cube.freqs[rows].round(6).tolist(),
        "times": None if cube.times is None else cube.times[times].round(6).tolist(),
        "windows": cube.windows,
        "thinned": _thinning_note(measure, kept),
        "hasLeakage": bool(figures.leakage),
        "subjects": list(map(figures.outcome.without_folders, measure.points.subjects)),
        "means": _means(sums / np.where(counts > 0, counts, np.nan), held),
        "effects": effects,
        "course": _course(measure, places, rows, most_means - sums.size),
    }


def _course(measure: MeasureOutcome, places: Array, rows: Array, most_means: int) -> Any:
    """The waveforms behind the time windows, or None. Times are thinned out first, then places."""
    if measure.course is None:
        return None
    times, room = measure.course.times, max(1, most_means // len(measure.points.rows) // len(rows))
    step = min(math.ceil(len(places) * len(times) / room), len(times) // _FEWEST_WAVEFORM_STEPS)
    steps, order = np.arange(0, len(times), max(1, step)), _strongest_places(measure)
    held = np.sort(order[np.isin(order, places)][: max(1, room // len(steps))])
    caption = wording.waveform_caption(measure)
    if len(held) * len(steps) < len(places) * len(times):
        caption += (
            f" To stay small, this page holds {len(steps):,} of the {len(times):,} times, at "
            f"{counted(len(held), measure.cube.places.noun)}. StudyResult.plot draws them all."
        )
    return {
        "times": times[steps].round(6).tolist(),
        "spans": list(measure.settings["time_window"].values()),
        "hasIntervals": measure.unit_noun == "subject",
        "caption": caption,
        "means": _means(measure.course_means(held, rows, steps), places.searchsorted(held)),
    }


def _points(measure: MeasureOutcome, points: Points) -> dict[str, Any]:
    name = points.covariate
    return {
        "members": points.members.tolist(),
        "subject": points.subject.tolist(),
        "level": points.level.tolist(),
        "levels": points.levels,
        "covariate": name,
        "x": name and points.x.tolist(),
        "deviations": name and points.deviations.tolist(),
        "dots": name and measure.points.dots_in_words(name, measure.unit_noun),
    }


def _means(means: Array, places: Array) -> dict[str, Any]:
    """Means of (points, `places`, rows, times), rounded within the range of each place and row."""
    means = means.transpose(1, 2, 0, 3)
    low, high = (each.reduce(means, axis=(2, 3), keepdims=True) for each in (np.fmin, np.fmax))
    kind = np.uint16 if means.size <= _FINE_MEANS else np.uint8
    step = np.where(high > low, (high - low) / (np.iinfo(kind).max - 1), 1)
    codes = np.fmax((means - low) / step + 1.5, 0).astype(kind)  # 0 stands for NaN
    return {
        "places": places.tolist(),
        "nTimes": means.shape[-1],
        "low": _packed(low, "<f4"),
        "step": _packed(step, "<f4"),
        "codes": _packed(codes, kind),
    }


def _effect(figures: MeasureFigures, index: int, kept: list[Array]) -> dict[str, Any]:
    measure = figures.measure
    effect, peak = measure.effects[index], measure.peaks[index]
    cells, units = np.ix_(*kept), measure.cube.units
    numbers = {name: getattr(effect, name) for name in (*_NUMBERS, *_COUNTS)}
    if effect.label in measure.reliability:
        numbers["reliability"] = measure.reliability[effect.label]
    if effect.clusters is not None:
        numbers["cluster"] = np.where(effect.clusters > 0, effect.clusters, -1)
    numbers["p_corrected"] = measure.shown_p(effect)
    codes, words = wording.verdicts(measure, effect, cells)
    at = [
        min(int(np.searchsorted(own, i)), len(own) - 1)
        for own, i in zip(kept, peak or (0,) * 3, strict=True)
    ]
    return {
        "label": effect.label,
        "title": effect.title + " (contrast)" * (effect.family == effect.label),
        "points": [
            _points(measure, measure.compared(effect, by_covariate=b)) for b in (True, False)
        ],
        "finding": wording.finding(measure, effect),
        "dKind": effect.d_kind,
        "isOmnibus": effect.is_omnibus,
        "isBySize": effect.is_ranked_by_size,
        "peak": at,
        "scales": {unit: vars(figures.scale(effect, units == unit)) for unit in sorted(set(units))},
        "mapScale": figures.layout and vars(figures.scale(effect, figures.mapped)),
        "verdict": _packed(codes, np.uint16) | {"levels": words},
        "numbers": {
            name: _coded(own[cells].astype(int if name in (*_COUNTS, "cluster") else float))
            for name, own in numbers.items()
            if np.isfinite(own).any()
        },
    }


def _coded(values: Array) -> dict[str, Any]:
    """Numbers as packed indices into a list of those that occur, with three digits unless whole.

    A negative whole number stands for none.
    """
    import pandas as pd

    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values, np.nan)
        size = 10 ** np.floor(np.log10(np.fmax(np.abs(values), 1e-300)) - 2)
        values = np.round(values / size) * size
    codes, levels = pd.factorize(values.ravel(), sort=True)
    if values.dtype.kind == "f":
        levels = np.array([float(f"{level:.3g}") for level in levels.tolist()])
    else:
        levels = np.where(levels < 0, None, levels.astype(object))
    kind = np.min_scalar_type(len(levels))
    return _packed(codes + 1, kind) | {"levels": [None, *levels.tolist()]}


def _packed(array: Array, kind: Any) -> dict[str, Any]:
    """An array as base64 of its compressed differences, which are small between neighbours."""
    flat = np.ascontiguousarray(array, kind).ravel()
    words = flat.view(f"u{flat.itemsize}")
    steps = np.diff(words, prepend=words.dtype.type(0))
    return {
        "type": flat.dtype.name,
        "packed": base64.b64encode(zlib.compress(steps.data, 1)).decode(),
    }
