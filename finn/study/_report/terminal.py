"""The summary that ``finn study`` prints."""

from finn.study._report import wording
from finn.study._report.outcome import Outcome
from finn.study._report.variants import variant_table, variants_in_words
from finn.study._result import StudyResult
from finn.study._space import Status
from finn.study._words import capitalised


def summary(result: StudyResult) -> str:
    """The outcome, for a terminal."""
    outcome, lines = Outcome(result), []
    for measure in outcome.measures:
        lines.append(f"{wording.title(measure)}, in {wording.whose(measure.epochs)}")
        for effect in measure.effects:
            lines.append(f"{effect.title}: {wording.finding(measure, effect)}")
            told = [*wording.details(measure, effect, 6), wording.for_a_paper(measure, effect)]
            told += wording.assurances(outcome, measure, effect)
            lines += [f"  {words}" for words in told if words]
        lines += filter(None, [wording.reliability(measure)])
        untested = wording.untested_cells(measure.cube, measure.effects[0], 3)
        lines += [f"Untested{where}: {why}" for _, where, why in untested]
        lines.append(f"Model: {measure.fit.formula} ({outcome.settings['test']} test)")
        lines += [
            f"{capitalised(outcome.epoch_noun)}s of {level}: {wording.fates_in_words(row)}"
            for level, row in wording.epoch_counts(outcome, measure).iterrows()
        ]
        counts = wording.value_counts(measure)
        total = measure.tallies.by_status[: Status.ALONE].sum()
        lines.append(
            f"Of {total:,} values:" if counts[1:] else f"All {total:,} values were modelled."
        )
        lines += [f"{n:>11,} {share:>4.0%} {fate}" for n, share, fate in counts if counts[1:]]
        lines.append("")
    lines += variants_in_words(outcome, variant_table(outcome))
    lines += filter(None, [wording.advice(outcome), wording.second_factor_note(outcome)])
    lines.append(
        f"Bad channels: {len(result.bad_channels)}; files left out: {len(result.left_out)}"
    )
    return "\n".join(lines)
