"""The methods paragraph. Each sentence comes from the result, and so from what was done."""

import math
import re
from collections import Counter
from collections.abc import Iterator

from finn.core.errors import listing
from finn.study._report import wording
from finn.study._report.inference import modelling
from finn.study._report.outcome import Outcome
from finn.study._result import StudyResult
from finn.study._result.effects import MeasureOutcome
from finn.study._space import Status
from finn.study._words import counted, number


def methods(result: StudyResult) -> str:
    outcome = Outcome(result)
    texts = [*_recordings(outcome), *_cleaning(outcome), _cutting(outcome)]
    for measure in outcome.measures:
        texts += [*measure.cube.methods, *_counts(outcome, measure)]
    texts += modelling(outcome)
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
            which = (
                "The recordings" if count == len(outcome.used) else f"Of the recordings, {count}"
            )
            yield f"{which} {words} {what}."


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
    if "epoch" in settings["chosen_by_finn"]:  # the files' own, which end with their last sample
        stop = round(stop - 1 / max(settings["sampling_rates"]), 4)
    around = f"the event{'s' * (len(named) > 1)} {events}"
    sentence = (
        f"Epochs were cut from {number(start, 'g')} to {number(stop, 'g')} s around {around}."
    )
    if settings["subtract_evoked"]:
        sentence += (
            " The mean waveform of the n epochs of each recording and condition, or of each subset "
            "of them, was subtracted from each, and the rest was scaled by √(n/(n − 1))."
        )
    if settings["baseline_window"]:
        start, stop = settings["baseline_window"]
        span = f"{number(start, 'g')} to {number(stop, 'g')} s"
        sentence += f" The value in the baseline, {span}, was subtracted."
    elif "erp" in outcome.result.arrays:
        sentence += " finn subtracted no baseline."
    return sentence


def _counts(outcome: Outcome, measure: MeasureOutcome) -> Iterator[str]:
    """Sentences on how many of a measure's epochs and values were used or left out."""
    table, noun = wording.epoch_counts(outcome, measure), outcome.epoch_noun
    totals, tallies = table.sum(), measure.tallies
    mark = "; " if len(outcome.design.factors) > 1 else ", "
    levels = mark.join(f"{count:,} in {level}" for level, count in table["used"].items())
    lost = wording.fates_in_words(totals * (totals.index != "used"), always=())
    yield (
        f"For {measure.title}, {counted(totals['used'], noun)}{f' ({levels})' * (len(table) > 1)} "
        f"from {wording.whose(measure.epochs)} were used{f', with a further {lost}' * bool(lost)}."
    )
    if "spike_unit" in (rows := measure.cube.rows):
        units = rows.groupby("subject", observed=True)["spike_unit"].nunique()
        yield f"For {measure.title}, there were {counted(units.sum(), 'unit')} in all."
    if n_lost := tallies.n_gaps * math.prod(measure.cube.values.shape[2:]):
        yield (
            f"In those, gaps in single channels cost {counted(n_lost, 'value')} of {measure.title}."
        )
    fates = {
        "came from restored channels and were modelled": tallies.restored.sum(),
        "were left out for being restored": tallies.by_status[Status.RESTORED],
        "were left out as outliers": tallies.by_status[Status.OUTLIER],
    }
    if told := "; ".join(f"{count:,} {fate}" for fate, count in fates.items() if count):
        yield f"Of the values of {measure.title}, {told}."
