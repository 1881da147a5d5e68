"""The main findings under each variant of the settings."""

from typing import Any

import numpy as np

from finn.study._model import ALPHA
from finn.study._report.outcome import Outcome
from finn.study._report.wording import cell_name
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._words import counted, number

_MAIN_FINDINGS = 3
_OF_A_VARIANT = ("estimate", "lower", "upper", "p", "p_corrected")


def variant_table(outcome: Outcome) -> Any:
    """A DataFrame with a row for each main finding and variant, or None without variants.

    A finding `holds` if it stays significant with its sign, or stays not significant.
    """
    import pandas as pd

    if (table := outcome.result.variants) is None:
        return None
    varied, rows = list(outcome.settings["vary"]), []
    for values, own in table.groupby(list(table.columns[-len(varied) :]), sort=False):
        variant = ", ".join(f"{flag} {value}" for flag, value in zip(varied, values, strict=True))
        for measure in outcome.measures:
            for effect in measure.effects:
                for cell in _main_cells(outcome, measure, effect):
                    found = _same_cell(own, outcome, measure, effect, cell)
                    is_hit, was_hit = found["p_corrected"] < ALPHA, bool(effect.hits[cell])
                    is_turned = is_hit and found["estimate"] * effect.estimate[cell] < 0
                    holds = is_hit == was_hit and not is_turned and not found["reason"]
                    names = (measure.name, effect.title, cell_name(measure.cube, cell), variant)
                    rows.append((*names, *found.values(), was_hit, holds))
    columns = ["measure", "effect", "finding", "variant", *_OF_A_VARIANT, "reason"]
    return pd.DataFrame(rows, columns=[*columns, "was_significant", "holds"])


def _main_cells(outcome: Outcome, measure: MeasureOutcome, effect: Effect) -> list[Cell]:
    """The cells to follow through the variants: the strongest few, and those of differences."""
    is_named = np.isin(
        measure.cube.places.channel_labels, [*(outcome.settings["difference"] or ())]
    )
    cells = effect.strongest(_MAIN_FINDINGS, among=effect.hits) or effect.strongest(1)
    named = effect.strongest(_MAIN_FINDINGS, among=is_named[:, None, None])
    return list(dict.fromkeys([*cells, *named]))


def _same_cell(
    rows: Any, outcome: Outcome, measure: MeasureOutcome, effect: Effect, cell: Cell
) -> dict[str, Any]:
    """A cell's numbers among a variant's rows of effects, and the `reason` if it has none."""
    reason = rows["reason"].iloc[0] if rows["effect"].isna().all() else "It has no such cell."
    labels = {n: np.broadcast_to(a, effect.p.shape)[cell] for n, a in measure.cube.labels().items()}
    labels |= {"effect": effect.label, "measure": measure.name}
    for name in ("effect", "channel", "partner", "measure", "band", "time_window", "freq", "time"):
        if isinstance(label := labels[name], str):
            # A variant may put another measure, band, window or seed in place of the only one.
            is_sole = name not in ("effect", "channel") and rows[name].nunique() == 1
            is_swapped = is_sole and outcome.result.effects[name].nunique() == 1
            rows = rows if is_swapped else rows[rows[name] == label]
        elif name in ("freq", "time") and np.isfinite(label) and rows[name].notna().any():
            apart, steps = (rows[name] - label).abs(), np.diff(np.unique(rows[name]))
            rows = rows[apart <= min(apart.min(), steps.max(initial=1e-9))]
    if len(rows) != 1:
        return dict.fromkeys(_OF_A_VARIANT, np.nan) | {"reason": reason}
    row = rows.iloc[0]
    reason = "" if np.isfinite(row["p_corrected"]) else row["reason"]
    return {name: row[name] for name in _OF_A_VARIANT} | {"reason": reason}


def variants_in_words(outcome: Outcome, table: Any) -> list[str]:
    """Lines on which findings of the `variant_table` hold up, and which variants could not run."""
    if table is None:
        return []
    every: Any = outcome.result.variants
    failed = set(every["reason"][every["effect"].isna()])
    has_run, count = ~table["reason"].isin(failed), table["variant"].nunique()
    lines = [f"Under {counted(count, 'variant')} of the settings:"]
    for (name, effect, cell), own in table[has_run].groupby(list(table.columns[:3]), sort=False):
        state = "significant" if own["was_significant"].iloc[0] else "not significant"
        others = [
            f"{row.variant} ({row.reason.rstrip('.') or _numbers_of(row)})"
            for row in own[~own["holds"]].itertuples()
        ]
        verdict = f"{state} in {'every variant that ran' if len(own) > 1 else 'that variant too'}"
        if others:
            shown = "; ".join(others[:4] + [f"and {len(others) - 4} more"] * (len(others) > 4))
            verdict = f"{state}, which does not hold up under {shown}"
        lines.append(f"  {name}, {effect} at {cell}: {verdict}.")
    for reason, own in table[~has_run].groupby("reason", sort=False):
        lines.append(f"  Could not run {'; '.join(own['variant'].unique())}: {reason}")
    return lines


def _numbers_of(row: Any) -> str:
    size = f"{number(row.estimate)}, " if np.isfinite(row.estimate) else ""
    return f"{size}corrected p = {row.p_corrected:.2g}"
