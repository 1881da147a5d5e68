"""The sentences of the methods on the model, the correction and what followed from them."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from finn.core.errors import listing
from finn.study._model import ALPHA, CORRECTIONS, PERMUTATION_TESTS
from finn.study._one_subject import doubt_about, units_in_words
from finn.study._report import wording
from finn.study._report.outcome import Outcome
from finn.study._result.effects import Effect, MeasureOutcome
from finn.study._words import counted

_REARRANGED = {
    "flipped": "flipped in sign",
    "shuffled": "shuffled",
    "shuffled and flipped": "shuffled and, in a second test whose larger p was kept, flipped in "
    "sign",
}


def modelling(outcome: Outcome) -> Iterator[str]:
    for measure in outcome.measures if outcome.unit_noun == "run" else ():
        yield units_in_words(measure.cube.rows, outcome.epoch_noun)
        yield doubt_about(measure.cube.rows, outcome.design.factors)
    for part in (_model, _sizes, _correction):
        yield from part(outcome)
    yield wording.measures_tried(outcome)
    if varied := outcome.settings["vary"]:
        each = listing((f"{flag} ({values.rstrip(';')})" for flag, values in varied.items()), 99)
        yield f"The analysis was repeated for every combination of {each} (Steegen et al. 2016)."


def _model(outcome: Outcome) -> Iterator[str]:
    settings, design, measures = outcome.settings, outcome.design, outcome.measures
    effects, noun = [e for measure in measures for e in measure.effects], outcome.unit_noun
    is_usual = len({measure.fit.formula for measure in measures}) == 1
    for measure in measures:
        fit, which = measure.fit, "Each cell" if is_usual else f"Each cell of {measure.title}"
        how = "REML" if "|" in fit.formula else "least squares"
        why = f"; the effect cannot vary by {noun}, because {fit.why_simpler}"
        yield f"{which} was modelled as {fit.formula} ({how}){why * bool(fit.why_simpler)}."
        for name, mean in fit.centres.items():
            yield f"The covariate {name} was centred at the {noun}s' mean, {mean:.4g}."
    yield wording.second_factor_note(outcome)
    if settings["engine"] == "r":
        yield "Models were fitted in R, with lme4 and lmerTest."
    if settings["test"] == "robust":
        yield (
            f"Effects were tested by the robust test, which takes the errors from the {noun}s: the "
            "CR2 sandwich (Bell and McCaffrey 2002) with its small-sample degrees of freedom "
            "(Pustejovsky and Tipton 2018)."
        )
        if any(effect.welch for effect in effects):
            apart = "groups" if noun == "subject" else "conditions"
            yield f"Between {apart}, Welch's degrees of freedom were taken where they were fewer."
    else:
        yield "Effects were tested with Satterthwaite's degrees of freedom."
    if "condition" in design.factors:
        yield f"Conditions were compared with “{settings['baseline']}”."
    for name, weights in (settings["contrast"] or {}).items():
        if weights != [name]:
            each = listing(("{2} for {0}".format(*own.rpartition(":")) for own in weights), 99)
            yield f"The contrast “{name}” had the weights {each}."


def _sizes(outcome: Outcome) -> Iterator[str]:
    noun, effects = outcome.unit_noun, [e for each in outcome.measures for e in each.effects]
    kinds = {effect.d_kind for effect in effects if np.isfinite(effect.d).any()}
    design = outcome.design
    apart = f", after allowing for {listing(design.between, 99)}" * bool(design.between)
    if "d" in kinds:
        yield (
            f"Within {noun}s, d was the mean effect over the standard deviation of their own "
            f"effects{apart}."
        )
    if "g" in kinds:
        yield f"Between {noun}s, Hedges' g was based on the pooled standard deviation{apart}."
    if margin := outcome.settings["equivalence"]:
        yield f"Equivalence within ±{margin:g} was tested by two one-sided tests (Lakens 2017)."
        if any(effect.per for effect in effects):
            yield "For a slope, that margin applied to the change over the covariate's whole range."
    if outcome.result.reliability is not None:
        yield (
            "Reliability was the correlation between halves of each subject's values, over all "
            "possible halves, with the Spearman-Brown correction."
        ) + " It was taken within the groups." * bool(set(design.between) & set(design.factors))


def _correction(outcome: Outcome) -> Iterator[str]:
    settings, measures, noun = outcome.settings, outcome.measures, outcome.unit_noun
    effects = [effect for measure in measures for effect in measure.effects]
    is_one_family = settings["family"] == "all"

    def of(measure: MeasureOutcome) -> str:
        return f" for {measure.title}" * (len(measures) > 1)

    for measure in measures:
        for effect in measure.effects:
            for count, where, why in wording.untested_cells(measure.cube, effect, 5):
                cells = counted(count, wording.cell_noun(measure.cube))
                reason = why[0].lower() + why[1:].partition(". ")[0].rstrip(".")
                yield f"{cells}{where} went untested{of(measure)}: {reason}."
    yield (
        f"For {'all effects together' if is_one_family else 'each effect'}, two-sided p-values "
        "were corrected over "
        f"{' and '.join(wording.family(measure) + of(measure) for measure in measures)}, by "
        f"{CORRECTIONS[settings['correction']]}, and counted as significant under {ALPHA:g}."
    )
    counts = [effect.is_tested.sum() for effect in effects]
    has_many = (sum if is_one_family else max)(counts) > 1 or any(e.family for e in effects)
    if has_many and any(e.welch for e in effects) and not any(e.rearranged for e in effects):
        yield (
            "As Welch's test is too bold far in its tail, small p-values that rest on groups were "
            "raised before a correction over several tests, to near their true rate if the "
            "smallest group had up to 2.5 times the others' standard deviation."
        )
    sizes = Counter(effect.family for effect in measures[0].effects if effect.family)
    joint = [family for family, size in sizes.items() if size > 1]
    if joint and not is_one_family:
        yield f"One correction covered all comparisons of {', and another '.join(joint)}."
    if (joint or is_one_family) and settings["correction"] in PERMUTATION_TESTS:
        yield "Maps that were corrected together shared the level by Bonferroni's method."
    ways = {(e.rearranged, e.n_permutations) for e in effects if e.rearranged}
    if ways:
        yield f"Each {noun} was reduced to its own estimate."
    for measure in measures:
        for effect in (each for each in measure.effects if each.rearranged):
            which = "Then" if len(ways) == 1 else f"For “{effect.title}”{of(measure)},"
            how = _REARRANGED[str(effect.rearranged)]
            yield f"{which} whole {noun}s were {how}, {_how_often(outcome, measure, effect)}."
    if settings["correction"] == "cluster":
        yield f"Neighbouring cells with p < {ALPHA:g} formed clusters, scored by the sum of t."
        if any(len(set(measure.cube.bands)) > 1 for measure in measures):
            yield "Bands were not neighbours."
        if any(measure.cube.places.partner is not None for measure in measures):
            yield (
                "Pairs that share a channel were neighbours, which gives the network-based "
                "statistic (Zalesky et al. 2010)."
            )


def _how_often(outcome: Outcome, measure: MeasureOutcome, effect: Effect) -> str:
    """The number of permutations in words. Each sign flip stands for its mirror image too."""
    count, n_subjects = effect.n_permutations or 0, measure.cube.rows["subject"].nunique()
    is_every = count < outcome.settings["n_permutations"] or count == 2 ** (n_subjects - 1)
    if effect.rearranged == "flipped" and is_every:
        return f"in all {2 * count:,} possible ways"
    if count < outcome.settings["n_permutations"]:
        return f"in {count:,} arrangements in all"
    return f"in {count:,} random arrangements, counting the observed one"
