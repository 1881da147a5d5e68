"""What each measure made of each epoch. Every count that a study shows is one of these rows."""

import math
from collections import defaultdict
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.study._cube import Cube, with_columns
from finn.study._inputs import Study
from finn.study._inputs.trials import NOT_OF_THE_TRIAL
from finn.study._space import Status

REASONS = ["" if member is Status.USED else member.name.lower() for member in Status]
GAP, BEYOND_ENDS, FILE_LEFT_OUT = REASONS[Status.GAP], "beyond_ends", "file_left_out"
_OWN_COLUMNS = ("epoch", "onset", "measure", "used", "reason")
# The reasons that count together, and by how much their share must differ for a warning.
_LOSSES = {
    "lost to gaps, marked stretches and the files' ends": ([GAP, BEYOND_ENDS], 0.2),
    "that --reject took": ([REASONS[Status.REJECTED]], 0.1),
}


def epoch_table(study: Study, cubes: Mapping[str, Cube]) -> Any:
    """A row for each measure and epoch. An epoch was used if a modelled value rests on it."""
    import pandas as pd

    design, epochs = study.design, study.epochs
    named = ["file", "subject", "event", "condition", *design.factors]
    cases = design.cases[[name for name in dict.fromkeys(named) if name in design.cases]]
    cases = cases.iloc[epochs["case"]].reset_index(drop=True)
    for name, column in study.trial_columns.items():
        if name not in (*NOT_OF_THE_TRIAL, *cases) and column.notna().any():
            is_number = column.dtype.kind in "iufb"
            cases[name] = column if is_number else column.astype("str").astype("category")
    tables, reasons = [], [*REASONS, BEYOND_ENDS, FILE_LEFT_OUT]
    for name, cube in cubes.items():
        best = np.concatenate([cube.status[rows].min(axis=(1, 2, 3)) for rows in cube.pieces()])
        codes = np.where(cube.epoch_rows >= 0, best[cube.epoch_rows], cube.why_lost)
        # An epoch that gave nothing has a gap, unless the file lacks every place anyway.
        of_files = pd.Series(best).groupby(cube.rows["file"].to_numpy()).min()
        lacking = cases["file"].astype(str).map(of_files[of_files > Status.FEW])
        codes = lacking.fillna(pd.Series(codes)).to_numpy(int, copy=True)
        codes[~epochs["fits"]] = reasons.index(BEYOND_ENDS)
        codes[~cases["file"].isin(cube.rows["file"])] = reasons.index(FILE_LEFT_OUT)
        own = epochs[["epoch", "onset"]].assign(
            measure=pd.Categorical([name] * len(epochs), list(cubes)),
            used=codes == Status.USED,
            reason=pd.Categorical.from_codes(codes, reasons),
        )
        # A factor of the user's that has one of these names is kept under the prefix.
        table = with_columns(cases[["file", "subject"]].join(own), dict(cases.iloc[:, 2:].items()))
        tables.append(table.rename(columns=lambda name: name.replace("finn_", "table_", 1)))
    return pd.concat(tables, ignore_index=True)


def factor_columns(table: Any, factors: Any) -> dict[str, Any]:
    """The epoch table's column for each of these factors, by the factor's own name."""
    return {name: table[f"table_{name}" if name in _OWN_COLUMNS else name] for name in factors}


def counts_by_case(study: Study, table: Any) -> Any:
    """For each used file and event: the epochs beyond its ends, lost to gaps, and used by any."""
    design, n_measures = study.design, table["measure"].nunique()
    reasons = table["reason"].to_numpy().reshape(n_measures, -1)
    used = (reasons == "").any(axis=0)
    fates = {
        "beyond_ends": ~study.epochs["fits"].to_numpy(),
        "with_gaps": ~used & (reasons == GAP).any(axis=0),
        "used": used,
    }
    counts = {
        name: np.bincount(study.epochs["case"][mask], minlength=len(design.cases))
        for name, mask in fates.items()
    }
    named = dict.fromkeys(["file", "subject", "condition", *design.factors])
    cases = design.cases[[name for name in named if name in design.cases]]
    cases = cases.rename(columns={name: f"{name}_factor" for name in counts}).assign(**counts)
    return cases[cases["file"].isin([s.file for s in study.signals])].reset_index(drop=True)


def warn_of_losses(study: Study, table: Any) -> None:
    """Warn if a file lost all epochs, most were rejected, or some levels lost more than others."""
    measures: dict[str, list[str]] = defaultdict(list)
    lost: dict[str, list[str]] = defaultdict(list)
    for name, own in table[table["reason"] != FILE_LEFT_OUT].groupby("measure", observed=True):
        is_used = own.groupby("file", observed=True)["used"].any()
        for file in is_used.index[~is_used] if is_used.any() else ():
            reason = own["reason"][own["file"] == file].mode()[0]
            what = f"For {name}, no {study.epoch_noun} could be used (reason: {reason}) in"
            lost[what].append(file)
        for how, (reasons, least) in _LOSSES.items():
            if not (is_lost := own["reason"].isin(reasons)).any():
                continue
            for factor, levels in factor_columns(own, study.design.factors).items():
                if (means := differing_levels(is_lost, own["subject"], levels, least)) is not None:
                    shares = listing(f"{share:.0%} in {level}" for level, share in means.items())
                    measures[f"{how} differs by {factor}: {shares}"].append(name)
    for what, files in lost.items():
        warn(f"{what} {listing(files)}.")
    if (share := (table["reason"] == REASONS[Status.REJECTED]).mean()) > 0.5:
        warn(
            f"--reject {study.options['reject']:g} took {share:.0%} of the {study.epoch_noun}s. "
            "Raise it, or take out the blinks with --eyes ica."
        )
    for difference, names in measures.items():
        warn(
            f"For {listing(sorted(names))}, the share of {study.epoch_noun}s {difference}. "
            "What is left may not be comparable."
        )


def differing_levels(values: Any, subjects: Any, levels: Any, least: float) -> Any:
    """The mean at each level, if two are `least` apart and that is consistent over subjects."""
    wide = values.groupby([subjects, levels], observed=True).mean().unstack()
    means = wide.mean().dropna()
    if len(means) < 2 or means.max() - means.min() < least:
        return None
    high, low = wide[means.idxmax()], wide[means.idxmin()]
    paired = (high - low).dropna()
    error = paired.sem() if len(paired) > 2 else np.hypot(high.sem(), low.sem())
    # The two furthest apart were picked from all pairs of levels.
    z = NormalDist().inv_cdf(1 - 0.025 / math.comb(len(means), 2))
    return None if means.max() - means.min() < z * error else means
