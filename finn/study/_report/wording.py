"""A study in words: titles, findings and counts."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.statistics import detectable_effect
from finn.study._cube import Cube
from finn.study._measure.comparable import FEWEST_TRIALS
from finn.study._measure.measure import band_words
from finn.study._model import ALPHA
from finn.study._report.outcome import Outcome
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._result.epoch_table import BEYOND_ENDS, FILE_LEFT_OUT, GAP, factor_columns
from finn.study._space import Status
from finn.study._words import capitalised, counted, number

_MANY_CELLS = 20
FATES = {
    Status.USED: "modelled",
    Status.MASKED: "masked by the measure's own rule",
    Status.OUTLIER: "removed as outliers",
    Status.UNDEFINED: "undefined, as where there is no peak or no burst",
    Status.RESTORED: "left out, as a restored channel is a mixture of its neighbours",
    Status.BAD: "left out, from bad channels that could not be restored",
    Status.REFERENCE: "left out, as the reference has no signal",
    Status.GAP: "lost to gaps and marked stretches",
    Status.REJECTED: "rejected for their range",
    Status.FEW: f"left out, as they would rest on fewer than {FEWEST_TRIALS} epochs",
}
EPOCH_FATES = {
    "used": "used",
    GAP: "lost to gaps",
    "rejected": "rejected",
    "surplus": "not needed at equal counts",
    BEYOND_ENDS: "beyond the files' ends",
    "other": "without a modelled value",
    FILE_LEFT_OUT: "in files left out",
}


def title(measure: MeasureOutcome) -> str:
    """A measure's heading, as in "Power at 8–13 Hz"."""
    bands = f" at {band_words(measure.bands)}" if measure.bands else ""
    seed = f", seed {seed}" if (seed := measure.cube.places.seed) else ""
    span = " to ".join(number(edge, "g") for edge in measure.settings["baseline_window"] or ())
    moved = ", and earlier at low frequencies" * measure.is_baseline_moved
    change = f", as change from the baseline ({span} s{moved})" * bool(span)
    return f"{capitalised(measure.title)}{bands}{seed}{change}"


def cell_noun(cube: Cube) -> str:
    return cube.places.noun if math.prod(cube.values.shape[2:]) == 1 else "cell"


def family(measure: MeasureOutcome) -> str:
    """The tests that one correction covered, as in "128 cells (64 channels × 2 bands)"."""
    cube, tested = measure.cube, [effect.is_tested for effect in measure.effects]
    sizes = sorted({int(own.sum()) for own in tested})
    words = f"{sizes[0]:,} to " * (len(sizes) > 1) + counted(sizes[-1], cell_noun(cube))
    nouns = (
        cube.places.noun,
        "band" if cube.freqs is None else "frequency",
        "time" + " window" * bool(cube.windows),
    )
    counts = [len(np.unique(axis)) for axis in np.nonzero(np.any(tested, axis=0))]
    if cell_noun(cube) != "cell" or sizes != [math.prod(counts)]:
        return words
    axes = [counted(n, noun) for n, noun in zip(counts, nouns, strict=True) if n > 1]
    return f"{words} ({' × '.join(axes)})" if axes else words


def row_name(cube: Cube, row: int) -> str:
    """As in "10.4 Hz" or "alpha"; nothing for a measure's only band."""
    if cube.freqs is not None:
        return f"{cube.freqs[row]:.3g} Hz"
    return str(cube.bands[row]) if len(cube.bands) > 1 else ""


def moment(cube: Cube, row: int, time: int) -> str:
    """A cell's band or frequency and its time, as in "10.4 Hz, 0.55 s" or "alpha"."""
    when = cube.windows[time] if cube.windows else ""
    if cube.times is not None:
        when = f"{number(round(cube.times[time], 6), '.3g')} s"
    return ", ".join(filter(None, [row_name(cube, row), when]))


def cell_name(cube: Cube, cell: Cell) -> str:
    """A cell's name, as in "C3, 10.4 Hz, 0.55 s"."""
    return ", ".join(filter(None, [cube.place_name(cell[0]), moment(cube, *cell[1:])]))


def finding(measure: MeasureOutcome, effect: Effect) -> str:
    """An effect's outcome, as in "6 of 11 tested channels significant after correction"."""
    n_tested, noun = int(effect.is_tested.sum()), cell_noun(measure.cube)
    untested = f", {effect.p.size - n_tested:,} untested" * (effect.p.size > n_tested)
    if not n_tested:
        return f"none of the {counted(effect.p.size, noun)} could be tested"
    tested = counted(n_tested, f"tested {noun}")
    if (effect.smallest_p or 0) >= ALPHA:
        return (
            f"none of {tested} could be significant, as so few {measure.unit_noun}s allow no p "
            f"under {effect.smallest_p:.3g}{untested}"
        )
    if n_tested == 1 and not untested:
        return "significant" if effect.hits.any() else "not significant"
    if effect.clusters is None:
        return f"{int(effect.hits.sum()):,} of {tested} {measure.passing}{untested}"
    count = len(np.unique(effect.clusters[effect.hits]))
    found = counted(count, "significant cluster") if count else "no significant cluster"
    return f"{found} among {tested}{untested}"


def verdicts(measure: MeasureOutcome, effect: Effect, cells: Any) -> tuple[Array, list[str]]:
    """The outcome of the test at some cells, as indices into a list of words. 0 is significant."""
    import pandas as pd

    p, hits = effect.p[cells], effect.hits[cells]
    codes = np.where(hits, 0, np.where(p < ALPHA, 1, 2))
    which, reasons = pd.factorize(effect.reason[cells][np.isnan(p)], use_na_sentinel=False)
    codes[np.isnan(p)] = 3 + which
    words = [measure.passing, "significant before correction only", "not significant"]
    return codes, words + [f"untested. {reason}" for reason in reasons]


def waveform_caption(measure: MeasureOutcome) -> str:
    means = "Means over subjects, with 95% intervals"
    if measure.unit_noun == "run":
        means = "Means over the subject's epochs"
    if measure.settings["outlier_threshold"]:
        means += ", before outliers were removed"
    spans = (
        f"{name} ({number(start, 'g')} to {number(stop, 'g')} s)"
        for name, (start, stop) in measure.settings["time_window"].items()
    )
    return f"{means}. Only the mean over what is shaded was tested: {listing(spans, 9)}."


def untested_cells(cube: Cube, effect: Effect, most: int) -> list[tuple[int, str, str]]:
    """For the commonest reasons why cells are untested: how many, where, and the reason."""
    cells = np.nonzero(~effect.is_tested)
    reasons, which, counts = np.unique(
        effect.reason[cells].astype(str), return_inverse=True, return_counts=True
    )
    found = []
    for index in np.argsort(-counts, kind="stable")[:most]:
        places = np.unique(cells[0][which == index])
        names = listing((cube.place_name(place) for place in places), 4)
        bands = dict.fromkeys(cube.bands[row] for row in np.unique(cells[1][which == index]))
        parts = [names] * (len(places) < len(cube.places))
        parts += [listing(bands, 4)] * (len(bands) < len(set(cube.bands)))
        where = f" ({'; '.join(parts)})" * bool(parts)
        found.append((int(counts[index]), where, str(reasons[index])))
    return found


def details(measure: MeasureOutcome, effect: Effect, most: int) -> list[str]:
    """The strongest clusters or significant cells in words, and whether there are more."""
    if effect.clusters is None:
        cells = effect.strongest(most + 1, among=effect.hits)
        found = [_cell_words(measure.cube, effect, cell) for cell in cells]
    else:
        labels = np.unique(effect.clusters[effect.hits])[: most + 1]
        found = [_cluster_words(measure.cube, effect, effect.clusters == label) for label in labels]
    return found[:most] + ["and more"] * (len(found) > most)


def _amount(estimate: float, unit: str, effect: Effect) -> str:
    """An estimate with its unit, as in "−2.31 dB per unit of age"."""
    per = (f"per unit of {name}" for name in effect.per)
    return " ".join(filter(None, [number(estimate), re.sub("^1/", "per ", unit), *per]))


def _cell_words(cube: Cube, effect: Effect, cell: Cell) -> str:
    """A cell's estimate and name, as in "−5.71 dB at C3 (20.8 Hz, 1.2 s)"."""
    name, when = cube.place_name(cell[0]), moment(cube, *cell[1:])
    at = "over" if name in ("all", "all units") else "at"
    amount = f"{_amount(effect.estimate[cell], cube.units[cell[0]], effect)} {at} "
    return amount * (not effect.is_omnibus) + name + f" ({when})" * bool(when)


def for_a_paper(measure: MeasureOutcome, effect: Effect) -> str:
    """A sentence with the strongest cell's estimate, interval, t(df), p and d, if there is one."""
    if effect.is_omnibus or not (cells := effect.strongest(1)):
        return ""
    cube, [cell] = measure.cube, cells
    p = f"p = {effect.p[cell]:.2g}"
    # A cluster's p says nothing of one cell.
    if effect.clusters is None and effect.p_corrected[cell] != effect.p[cell]:
        p += f" (corrected {effect.p_corrected[cell]:.2g})"
    parts = [
        _cell_words(cube, effect, cell),
        f"95% CI {number(effect.lower[cell])} to {number(effect.upper[cell])}",
        f"t({round(effect.df[cell], 1):g}) = {number(effect.t[cell], '.2f')}",
        p,
    ]
    if np.isfinite(effect.d[cell]):
        name = "Hedges' g" if effect.d_kind == "g" else "d"
        parts.append(f"{name} = {number(effect.d[cell], '.2f')}")
    best = "strongest" if effect.is_ranked_by_size else "most significant"
    which = f"At the {best} {cell_noun(cube)}, " if effect.is_tested.sum() > 1 else ""
    return capitalised(f"{which}the effect was {', '.join(parts)}.")


def assurances(outcome: Outcome, measure: MeasureOutcome, effect: Effect) -> list[str]:
    """Sentences on what the lack of an effect would mean: equivalence, and what could be found."""
    cube, tested = measure.cube, np.argwhere(np.isfinite(effect.se))
    if not len(tested):
        return []
    cell = tuple(tested[np.argsort(effect.se[*tested.T])[len(tested) // 2]])
    unit, noun, sentences = cube.units[cell[0]], cell_noun(cube), []
    for first in (each for each in measure.effects if each.label == effect.repeats):
        how = "corrected by itself"
        if outcome.settings["family"] == "all":
            how = "counted once in the correction"
        elif (count := outcome.n_maps(measure, effect)) > 1:
            how = f"here corrected as one of {count} comparisons"
        sentences.append(f"This is the same test as “{first.title}”, {how}.")
    if margin := outcome.settings["equivalence"]:
        what = f"change over the whole range of {listing(effect.per)}" if effect.per else "effect"
        sentences.append(
            f"The {what} lies within ±{f'{number(margin)[1:]} {unit}'.strip()} in "
            f"{(effect.p_equivalent < ALPHA).sum():,} of {counted(len(tested), noun)}, by "
            "uncorrected tests of equivalence."
        )
    n_tests = len(tested) * outcome.n_maps(measure, effect)
    plain, corrected = (
        _amount(float(detectable_effect(effect.se[cell], effect.df[cell], alpha=a)), unit, effect)
        for a in (ALPHA, ALPHA / n_tests)
    )
    where = f" at a typical {noun}" * (len(tested) > 1)
    sentence = f"The smallest effect that it had 80% power to find was {plain[1:]}{where}"
    if n_tests > 1:
        is_exact = outcome.settings["correction"] in ("holm", "bonferroni")
        sentence += f", or {corrected[1:]} after {'the' if is_exact else 'a Bonferroni'} correction"
    return [*sentences, f"{sentence}."]


def reliability(measure: MeasureOutcome) -> str:
    """A sentence on the reliability of its values and of its effects within subjects, if known."""
    names = {"value": "the values"} | {each.label: f"“{each.title}”" for each in measure.effects}
    medians = {of: np.nanmedian(own) for of, own in measure.reliability.items()}
    told = [
        f"{f'{medians[of]:.2f}' if medians[of] > 0 else '0 or less'} for {name}"
        for of, name in names.items()
        if of in medians
    ]
    return (
        f"Reliability of differences between subjects (median split-half): {listing(told)}."
        * bool(told)
    )


def advice(outcome: Outcome) -> str:
    """A hint at other corrections, if Holm's or Bonferroni's found nothing among many cells."""
    effects = [effect for measure in outcome.measures for effect in measure.effects]
    has_many = any(each.is_tested.sum() >= _MANY_CELLS for each in effects)
    is_plain = outcome.settings["correction"] in ("holm", "bonferroni")
    if not (is_plain and has_many) or any(each.hits.any() for each in effects):
        return ""
    return (
        "This correction is cautious where many cells are alike, above all between groups. In a "
        "next study, plan --correction max for effects at single places, or cluster for wide ones."
    )


def _cluster_words(cube: Cube, effect: Effect, inside: Array) -> str:
    places, rows, times = (np.unique(axis) for axis in np.nonzero(inside))
    best = np.where(inside, effect.rank, np.inf).min(axis=(1, 2))
    leading = places[np.argsort(best[places], kind="stable")]
    names = listing([cube.place_name(place) for place in leading], 6)
    parts = [f"{counted(len(places), cube.places.noun)} ({names})"]
    if cube.freqs is not None:
        parts.append(f"{_span(cube.freqs[rows])} Hz")
    elif len(cube.bands) > 1:
        parts.append(row_name(cube, rows[0]))
    if cube.times is not None:
        parts.append(f"{_span(cube.times[times])} s")
    elif cube.windows:
        parts.append(cube.windows[times[0]])
    estimates, unit = effect.estimate[inside], cube.units[leading[0]]
    mean = _amount(estimates.mean(), unit, effect)
    if cube.places.has_arbitrary_signs:
        mean = f"size {_amount(np.abs(estimates).mean(), unit, effect)[1:]}"
    return f"{', '.join(parts)}: mean {mean}, p = {effect.p_corrected[inside].max():.2g}"


def _span(axis: Array) -> str:
    ends = (number(round(end, 6), ".3g") for end in (axis.min(), axis.max()))
    return " to ".join(dict.fromkeys(ends))


def value_counts(measure: MeasureOutcome) -> list[tuple[int, float, str]]:
    """(count, share, fate) for each thing that happened to the values."""
    tallies, counts = measure.tallies, measure.tallies.by_status
    masking = f"masked by the rule of {measure.title}"
    fates = FATES | {Status.MASKED: masking}
    found = [(counts[s], fate) for s, fate in fates.items() if counts[s] or s is Status.USED]
    flagged = [(tallies.restored.sum(), "from restored channels"), (tallies.n_masked, masking)]
    found[1:1] = [(count, f"among those, {fate}") for count, fate in flagged if count]
    total = counts[: Status.ALONE].sum() or 1
    return [(int(count), count / total, fate) for count, fate in found]


def restored_names(measure: MeasureOutcome) -> str:
    """A list of the places at which a restored channel was modelled."""
    places = np.flatnonzero(measure.tallies.restored).tolist()
    return listing(map(measure.cube.place_name, places), 40)


def epoch_levels(outcome: Outcome, epochs: Any) -> Any:
    """A Categorical of the levels of some rows of the epoch table, such as "rest, patient"."""
    import pandas as pd

    factors = outcome.design.factors or ["condition"] * ("condition" in epochs)
    codes, names = np.zeros(len(epochs), int), [""]
    for column in factor_columns(epochs, factors).values():
        levels = column.cat
        codes = codes * len(levels.categories) + levels.codes.to_numpy()
        names = [f"{name}, {level}" for name in names for level in levels.categories]
    names = [name[2:] or "all" for name in names]
    return pd.Categorical(np.array(names)[codes], list(dict.fromkeys(names)))


def epoch_counts(outcome: Outcome, measure: MeasureOutcome) -> Any:
    """A DataFrame of the `EPOCH_FATES` at each level of the factors, from the epoch table."""
    import pandas as pd

    epochs = measure.epochs
    fates = {name: epochs["reason"] == name for name in EPOCH_FATES.keys() - {"used", "other"}}
    table = pd.DataFrame({"used": epochs["used"], **fates})
    return (
        table.assign(other=~table.any(axis=1))[list(EPOCH_FATES)]
        .groupby(epoch_levels(outcome, epochs), observed=True)
        .sum()
    )


def fates_in_words(counts: Any, *, always: Sequence[str] = ("used",)) -> str:
    """A row of `epoch_counts`, as in "36 used, 48 lost to gaps"."""
    return ", ".join(
        f"{counts[name]:,} {words}"
        for name, words in EPOCH_FATES.items()
        if counts[name] or name in always
    )


def whose(epochs: Any) -> str:
    """Where the used epochs came from, as in "12 recordings of 6 subjects"."""
    used = epochs[epochs["used"]]
    files, subjects = used["file"].nunique(), used["subject"].nunique()
    return f"{counted(files, 'recording')} of {counted(subjects, 'subject')}"


def compared(outcome: Outcome) -> str:
    """Sentences on what was measured, in whom, and which effects were tested."""
    sentences: dict[str, list[str]] = {}
    for measure in outcome.measures:
        used, sizes = measure.epochs[measure.epochs["used"]], ""
        for factor, levels in factor_columns(used, outcome.design.factors).items():
            counts = used["subject"].groupby(levels, observed=False).nunique()
            each = listing(f"{level} {count}" for level, count in counts.items())
            sizes += f" Subjects by {factor}: {each}." * (outcome.unit_noun == "subject")
        sentences.setdefault(f", in {whose(measure.epochs)}.{sizes}", []).append(title(measure))
    effects = [effect.title for effect in outcome.measures[0].effects]
    tested = "The effect tested was" if len(effects) == 1 else "The effects tested were"
    parts = ["; ".join(titles) + rest for rest, titles in sentences.items()]
    parts += [f"{tested} {listing((f'“{effect}”' for effect in effects), 12)}."]
    return " ".join([*parts, second_factor_note(outcome)]).strip()


def second_factor_note(outcome: Outcome) -> str:
    design = outcome.design
    if design.formula is not None or len(design.factors) < 2:
        return ""
    first, *others = design.factors
    return (
        f"Beside {first}, the default model includes {' and '.join(others)} as a second factor, "
        "with the interaction. Each main effect is the mean over the other factor's levels."
    )


def measures_tried(outcome: Outcome) -> str:
    if (count := len(outcome.measures)) == 1:
        return "One measure was tried."
    if outcome.settings["family"] == "all":
        return f"{count} measures were tried, and the correction covers them all."
    return f"{count} measures were tried, and the correction does not cover the choice among them."
