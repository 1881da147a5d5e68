"""What a study returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import finn
from finn.core.types import Array
from finn.study._measure import Status
from finn.study._model import Fits
from finn.study._plan import Plan
from finn.study._settings import ALPHA

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class StudyResult:
    """The outcome of `run_study`.

    Attributes
    ----------
    effects : DataFrame
        A row for each channel and effect: channel, effect, estimate, se, df, p, p_corrected, n.
        The numbers are NaN where the channel is untested.
    values : DataFrame
        A row for each file, segment and channel, with the table's columns. `value` is what was
        modelled. Where it is NaN, `excluded` says why, and `measured` still holds an outlier.
    bad_channels : DataFrame
        file, channel, reason, and whether it was restored.
    left_out : dict
        The reason for each file that was not used.
    settings : dict
        What was really used, as in ``settings.json``.
    warnings
        Those that the run gave.
    effect_titles : dict
        What each effect compares, in words: "conditionclosed" is "closed − open".
    """

    effects: "pd.DataFrame"
    values: "pd.DataFrame"
    bad_channels: "pd.DataFrame"
    left_out: dict[str, str]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    effect_titles: dict[str, str]


def value_table(rows: Any, names: Sequence[str], measured: Array, status: Array) -> "pd.DataFrame":
    """Turn (rows, channels) arrays into the long table of values.csv."""
    import pandas as pd

    row, channel = np.nonzero(~np.isin(status, (Status.SEED, Status.ABSENT)))
    fate = status[row, channel]
    words = ["" if member is Status.USED else member.name.lower() for member in Status]
    return (
        rows.iloc[row]
        .reset_index(drop=True)
        .assign(
            channel=pd.Categorical.from_codes(channel, names),
            value=np.where(fate == Status.USED, measured[row, channel], np.nan),
            excluded=pd.Categorical.from_codes(fate, words),
            measured=measured[row, channel],
        )
    )


def used_settings(plan: Plan, fits: Fits) -> dict[str, Any]:
    settings, layout = plan.settings, plan.layout
    main_model = next(iter(fits.models), None)
    return {
        "finn_version": finn.__version__,
        "table": None if plan.table.source is None else str(plan.table.source),
        **vars(settings),
        "band": list(settings.band),
        "seed_channel": None if layout.seed is None else layout.names[layout.seed],
        "window": settings.window if settings.is_connectivity else None,
        "n_permutations": settings.n_permutations if settings.is_permuted else None,
        "rng": settings.rng if settings.is_permuted else None,
        "bad_bands": [list(band) for band in plan.bad_bands],
        "formula": settings.formula if main_model is None else main_model.formula,
        "other_formulas": {
            channel: model.formula
            for model, channels in fits.models.items()
            for channel in channels
            if main_model is not None and model.formula != main_model.formula
        },
        "baseline": plan.table.conditions[0],
        "alpha": ALPHA,
        "sampling_rates": sorted(set(plan.rates)),
    }
