"""How many subjects a study like this pilot needs."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.errors import collect_warnings, listing
from finn.core.types import PathLike
from finn.statistics import simulate_power
from finn.study._model import ALPHA, cluster_arguments, model_arguments
from finn.study._one_subject import has_one_subject
from finn.study._report.outcome import Outcome
from finn.study._report.wording import cell_name, title
from finn.study._result import StudyResult, load_result
from finn.study._words import number

if TYPE_CHECKING:
    import pandas as pd


def study_power(
    results: StudyResult | PathLike, subjects: int | Sequence[int], *, effect: float | None = None
) -> "pd.DataFrame":
    """The chance that a study like this pilot finds each effect, after its own correction.

    Parameters
    ----------
    results
        The pilot's result, or the folder in which it was saved.
    subjects
        The sizes of study to try. Groups share them in the pilot's proportions.
    effect
        The true effect's size at its peak, in the measure's unit. The default is a lower bound of
        the pilot's own. `finn.statistics.simulate_power` tells where the peak is taken to be.

    Returns
    -------
    DataFrame
        measure, effect, subjects, power, and what was `assumed`, in words. Where the power is
        NaN, that says why.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import pandas as pd
    >>> from finn.study import run_study, study_power
    >>> folder, rng = tempfile.mkdtemp(), np.random.default_rng(0)
    >>> table = pd.DataFrame({"subject": np.arange(12) // 2, "condition": ["off", "on"] * 6})
    >>> table["file"] = [f"{folder}/{row}.npy" for row in table.index]
    >>> for file in table["file"]:
    ...     np.save(file, rng.normal(0, 10, (4, 4000)))
    >>> pilot = run_study(table, fs=100, unit="uV", bands="alpha", measure="power")
    >>> study_power(pilot, [10, 40], effect=0.2)["power"].is_monotonic_increasing
    True
    """
    import pandas as pd

    outcome = Outcome(results if isinstance(results, StudyResult) else load_result(results))
    if has_one_subject(outcome.cases):
        raise ValueError("A pilot of one subject does not tell how much subjects differ.")
    with collect_warnings():  # the study has given them
        tables = list(_tables(outcome, subjects, effect))
    if not tables:
        raise ValueError("The pilot has no effect that three subjects tell by their own values.")
    return pd.concat(tables, ignore_index=True)[
        ["measure", "effect", "subjects", "power", "assumed"]
    ]


def _tables(outcome: Outcome, subjects: Any, size: float | None) -> Iterator[Any]:
    """The power of each effect of each measure, as a table with what was assumed."""
    settings = outcome.settings
    for measure in outcome.measures:
        cube, fit = measure.cube, measure.fit
        arguments = model_arguments(cube.rows, fit.formula, fit.centres, outcome.design, settings)
        arguments |= cluster_arguments(cube)
        for effect in (each for each in measure.effects if np.isfinite(each.estimate).any()):
            found = simulate_power(
                cube.values,
                label=effect.label,
                subjects=subjects,
                effect=size,
                where=effect.is_tested,
                correction=settings["correction"],
                alpha=ALPHA / outcome.n_maps(measure, effect),
                rng=0,
                **arguments,
            )
            cell = tuple(map(int, np.unravel_index(found["cell"][0], effect.p.shape)))
            amount = [number(found["size"][0], ".3g"), cube.units[cell[0]]]
            amount += [f"per unit of {name}" for name in effect.per]
            assumed = (
                f"A true effect of size {' '.join(filter(None, amount))} at {cell_name(cube, cell)}"
            )
            if size is None:
                assumed += f", the lower 80% bound of the pilot's {abs(effect.estimate[cell]):.3g}"
            if effect.is_tested.sum() > 1 and not effect.hits[cell]:
                assumed += ". Chance may have picked that cell, so the power can be far off"
            if found["power"].isna().all():
                assumed = "The pilot's largest effect may be chance, so give a size with --effect"
            yield found.assign(measure=measure.name, effect=effect.label, assumed=f"{assumed}.")


def power_in_words(result: StudyResult, table: Any) -> str:
    titles, lines = {each.name: title(each) for each in Outcome(result).measures}, []
    for (measure, effect), own in table.groupby(["measure", "effect"], sort=False):
        lines += [
            f"{titles[measure]}, {result.effect_titles[effect]}",
            f"  {own['assumed'].iloc[0]}",
        ]
        if chances := [f"{row.power:.0%} with {row.subjects}" for row in own.dropna().itertuples()]:
            lines.append(f"  Power: {listing(chances, 99)} subjects in all")
    return "\n".join(lines)
