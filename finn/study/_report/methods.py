"""The methods paragraph. Each sentence comes from the result, and so from what was done."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from finn.core.errors import listing
from finn.study._model import ALPHA, CORRECTIONS
from finn.study._one_subject import doubt_about, has_one_subject, units_in_words
from finn.study._report import wording
from finn.study._report.outcome import Effect, MeasureOutcome, Outcome
from finn.study._result import StudyResult
from finn.study._space import Status
from finn.study._words import counted, number

_REARRANGED = {
    "flipped": "whole subjects were flipped in sign",
    "shuffled": "whole subjects were shuffled",
    "shuffled and flipped": "whole subjects were shuffled and, in a second test whose larger p was "
    "kept, flipped in sign",
}


def methods(result: StudyResult) -> str:
    outcome = Outcome(result)
    texts = [*_recordings(outcome), *_cleaning(outcome), _cutting(outcome)]
    for measure in outcome.measures:
        texts += [*measure.cube.methods, *_counts(outcome, measure)]
    modelling = list(_modelling(outcome))
    if has_one_subject(outcome.cases):
        for measure in outcome.measures:
            texts += [units_in_words(measure.cube.rows, outcome.epoch_noun)]
            texts += [doubt_about(measure.cube.rows, outcome.design.factors)]
        # The formula keeps its word.
        modelling = [re.sub(r"(?<!\| )\bsubject", "run", text) for text in modelling]
        modelling = [text.replace("Between groups", "Between conditions") for text in modelling]
    texts += modelling
    # What holds for several measures is said once.
    sentences = (
        part
        for text in texts
        if text
        for part in re.split(r"(?<=[a-z)\d]\.) (?=[A-Z])", text.strip())
    )
    return outcome.without_folders(" ".join(dict.fromkeys(sentences)))


def _recordings(outcome: Outcome) -> Iterator[str]:
    result, settings, cases = outcome.result, outcome.settings, outcome.cases
    rates = listing(f"{fs:g}" for fs in settings["sampling_rates"])
    yield (
        f"{counted(len(outcome.used), 'recording')} of "
        f"{counted(cases['subject'].nunique(), 'subject')}, sampled at {rates} Hz, "
        f"{'was' if len(outcome.used) == 1 else 'were'} analysed "
        f"with finn {settings['finn_version']}."
    )
    for why, count in Counter(result.left_out.values()).items():
        which = "recording was left out, because" if count == 1 else "were left out, each because"
        yield f"A further {count} {which} {why}."
    if settings["drop"]:
        yield f"The channels {listing(settings['drop'], 99)} were ignored."
    for key, words in [("filters", "already had"), ("projectors", "had these projectors applied:")]:
        found = Counter(listing(sorted(set(own[key]))) for own in outcome.used if own[key])
        for what, count in found.most_common(4):
            yield f"Of the recordings, {count} {words} {what}."


def _cleaning(outcome: Outcome) -> Iterator[str]:
    (_, shared), (_, first), *others = outcome.result.findings["cleaning"]
    titles = {measure.name: measure.title for measure in outcome.measures}
    yield from (*shared, *first)
    for names, sentences in others:
        served = " and ".join(f"the {titles[name]}" for name in names)
        for text in (each for each in sentences if each and each not in first):
            yield f"For {served} instead, {text[0].lower()}{text[1:]}"


def _cutting(outcome: Outcome) -> str:
    settings = outcome.settings
    named = (settings["event"] or {}).items()
    events = listing(
        (f"“{name}”" + f" ({', '.join(own)})" * (own != [name]) for name, own in named), 99
    )
    if not events:
        return f"The recordings were cut into segments of {settings['segment']:g} s."
    if not settings["epoch"]:
        return f"The periods {events} were cut into segments of {settings['segment']:g} s."
    start, stop = settings["epoch"]
    around = f"the event{'s' * (len(named) > 1)} {events}"
    sentence = (
        f"Epochs were cut from {number(start, 'g')} to {number(stop, 'g')} s around {around}."
    )
    if settings.get("subtract_evoked"):
        sentence += (
            " The mean waveform of the n epochs of each recording and condition, or of each subset "
            "of them, was subtracted from each, and the rest was scaled by √(n/(n − 1))."
        )
    if settings["baseline_window"]:
        start, stop = settings["baseline_window"]
        span = f"{number(start, 'g')} to {number(stop, 'g')} s"
        sentence += f" The value in the baseline, {span}, was subtracted."
    return sentence


def _counts(outcome: Outcome, measure: MeasureOutcome) -> Iterator[str]:
    """What became of its epochs and values."""
    table, noun = wording.epoch_counts(outcome, measure), outcome.epoch_noun
    totals, (counts, _, n_used, has_gap) = table.sum(), measure.tallies
    levels = listing(f"{count:,} in {level}" for level, count in table["used"].items())
    lost = wording.fates_in_words(totals * (totals.index != "used"), always=())
    yield (
        f"For {measure.title}, {counted(totals['used'], noun)}{f' ({levels})' * (len(table) > 1)} "
        f"from {wording.whose(measure.epochs)} were used{f', with a further {lost}' * bool(lost)}."
    )
    is_partial = n_used.any(axis=1) & has_gap.any(axis=1)
    if is_partial.any():
        n_lost = has_gap[is_partial].sum() * int(np.prod(measure.cube.values.shape[2:]))
        yield (
            f"In those, gaps in single channels cost {counted(n_lost, 'value')} of {measure.title}."
        )
    fates = {
        "came from restored channels and were modelled": measure.modelled_restored.sum(),
        "were left out for being restored": counts[Status.RESTORED],
        "were left out as outliers": counts[Status.OUTLIER],
    }
    if told := "; ".join(f"{count:,} {fate}" for fate, count in fates.items() if count):
        yield f"Of the values of {measure.title}, {told}."


def _modelling(outcome: Outcome) -> Iterator[str]:
    settings, design, measures = outcome.settings, outcome.design, outcome.measures
    effects = [effect for measure in measures for effect in measure.effects]
    is_usual = len({measure.fit.formula for measure in measures}) == 1
    for measure in measures:
        fit, which = measure.fit, "Each cell" if is_usual else f"Each cell of {measure.title}"
        how = "REML" if "|" in fit.formula else "least squares"
        why = f"; the effect cannot vary by subject, because {fit.why_simpler}"
        yield f"{which} was modelled as {fit.formula} ({how}){why * bool(fit.why_simpler)}."
        for name, mean in fit.centres.items():
            yield f"The covariate {name} was centred at the subjects' mean, {mean:.4g}."
    yield wording.second_factor_note(outcome)
    if settings["engine"] == "r":
        yield "Models were fitted in R, with lme4 and lmerTest."
    if settings["test"] == "robust":
        yield (
            "Effects were tested by the robust test, which takes the errors from the subjects: the "
            "CR2 sandwich (Bell and McCaffrey 2002) with its small-sample degrees of freedom "
            "(Pustejovsky and Tipton 2018)."
        )
        if any(effect.welch for effect in effects):
            yield "Between groups, Welch's degrees of freedom were taken where they were fewer."
    else:
        yield "Effects were tested with Satterthwaite's degrees of freedom."
    if "condition" in design.factors:
        yield f"Conditions were compared with “{settings['baseline']}”."

    def of(measure: MeasureOutcome) -> str:
        return f" for {measure.title}" * (len(measures) > 1)

    for measure in measures:
        for effect in measure.effects:
            for count, where, why in wording.untested_cells(measure.cube, effect, 5):
                cells = counted(count, wording.cell_noun(measure.cube))
                reason = why[0].lower() + why[1:].partition(". ")[0].rstrip(".")
                yield f"{cells}{where} went untested{of(measure)}: {reason}."
    yield (
        "For each effect, two-sided p-values were corrected over "
        f"{' and '.join(wording.family(measure) + of(measure) for measure in measures)}, by "
        f"{CORRECTIONS[settings['correction']]}, and counted as significant under {ALPHA:g}."
    )
    ways = {(e.rearranged, e.n_permutations) for e in effects if e.rearranged}
    if ways:
        yield "Each subject was reduced to its own estimate."
    for measure in measures:
        for effect in (each for each in measure.effects if each.rearranged):
            which = "Then" if len(ways) == 1 else f"For “{effect.title}”{of(measure)},"
            how = _REARRANGED[str(effect.rearranged)]
            yield f"{which} {how}, {_how_often(outcome, measure, effect)}."
    if settings["correction"] == "cluster":
        yield f"Neighbouring cells with p < {ALPHA:g} formed clusters, scored by the sum of t."
        if any(len(set(measure.cube.bands)) > 1 for measure in measures):
            yield "Bands were not neighbours."
        if any(measure.cube.places.partner is not None for measure in measures):
            yield (
                "Pairs that share a channel were neighbours, which gives the network-based "
                "statistic (Zalesky et al. 2010)."
            )
    yield wording.measures_tried(outcome)


def _how_often(outcome: Outcome, measure: MeasureOutcome, effect: Effect) -> str:
    """A two-sided test needs only half of all sign flips, as each stands for its mirror image."""
    count, n_subjects = effect.n_permutations or 0, measure.cube.rows["subject"].nunique()
    is_every = count < outcome.settings["n_permutations"] or count == 2 ** (n_subjects - 1)
    if effect.rearranged == "flipped" and is_every:
        return f"in all {2 * count:,} possible ways"
    return f"in {count:,} arrangements in all"
