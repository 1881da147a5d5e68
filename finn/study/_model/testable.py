"""Which cells have enough values for a test, and why the others have none."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._cube import Cube, room
from finn.study._inputs import FEWEST_SUBJECTS, Study, StudyDesign
from finn.study._space import Status

_REMEDY = "The report tells why; --review or --bad-channels marked can keep it."
_NO_VALUES = {
    Status.SEED: "It is the seed.",
    Status.ALONE: "It has no partner of its own kind.",
    Status.REFERENCE: "It is the reference, and so has no signal.",
    Status.RESTORED: "It was bad in every file, and its restored signal is only its neighbours'. "
    + _REMEDY,
    Status.BAD: f"It rests on a channel that was bad in every file. {_REMEDY}",
    Status.ABSENT: "No file that was used has it, or the reference gives it no value.",
}


def testable_values(
    cube: Cube, modelled: Array, n_rows: int, why_untested: Array, study: Study, noun: str
) -> tuple[Array, Array, Array]:
    """The values to model, each cell's count of values, and why a cell may lack a test.

    Values that are not to be tested are NaN, and so are the rows that pad them to `n_rows`.
    """
    # Rows of one subject at the same levels count as one.
    groups = cube.rows.groupby(["subject", *study.design.factors], observed=True, dropna=False)
    members, cells = groups.ngroup().to_numpy(), modelled.shape[1:]
    has, n_values = np.zeros((groups.ngroups, *cells), bool), np.zeros(cells, int)
    fates = np.full(cells, max(Status), np.int8)
    for rows in cube.pieces(modelled):
        is_finite = np.isfinite(modelled[rows])
        n_values += is_finite.sum(axis=0)
        np.minimum(fates, cube.status[rows].min(axis=0), out=fates)
        for group in np.unique(members[rows]):
            has[group] |= is_finite[members[rows] == group].any(axis=0)
    if (has == has[:, :, :1, :1]).all():  # as nearly always, and it saves going through them
        has = has[:, :, :1, :1]

    reasons, blanks = np.full(cells, None, object), []
    firsts = cube.rows.iloc[np.unique(members, return_index=True)[1]]
    for which, is_thin, why in _thin_cells(has, firsts, study.design, noun):
        np.copyto(reasons, why, where=is_thin)
        blanks.append((which[members], is_thin))
    reasons[n_values == 0] = "No values are left."
    for status, why in _NO_VALUES.items():
        reasons[fates == status] = why
    is_barred = why_untested[..., None].astype(bool)
    np.copyto(reasons, why_untested[..., None], where=is_barred)
    blanks.append((np.ones(len(modelled), bool), is_barred))

    blanks = [each for each in blanks if (each[1] & (n_values > 0)).any()]
    if not blanks and n_rows == len(modelled):
        return modelled, n_values, reasons
    testable = room((n_rows, *cells), float, study.out)
    testable[len(modelled) :] = np.nan
    for rows in cube.pieces(modelled, testable):
        testable[rows] = modelled[rows]
        for which, is_blank in blanks:
            np.copyto(testable[rows], np.nan, where=which[rows, None, None, None] & is_blank)
    return testable, n_values, reasons


def _thin_cells(
    has: Array, rows: Any, design: StudyDesign, noun: str
) -> Iterator[tuple[Array, Array, str]]:
    """For each level that too few subjects have: masks of its rows and cells, and the reason."""
    codes = rows["subject"].cat.codes.to_numpy()

    def subjects(which: Array) -> Array:
        """Whether each subject has a value in these rows, as (subjects, cells...)."""
        return np.array([has[which & (codes == code)].any(axis=0) for code in np.unique(codes)])

    everything = np.ones(len(rows), bool)
    demands = []
    for factor in design.factors:
        planned = {
            level: set(own) for level, own in design.cases.groupby(factor, observed=True)["subject"]
        }
        first = next(iter(planned))
        at_first = subjects((rows[factor] == first).to_numpy())
        for level, own in planned.items():
            which = (rows[factor] == level).to_numpy()
            at_level, paired = subjects(which), own & planned[first]
            if level != first and len(paired) > len(own | planned[first]) / 2:
                both = f" in both {first} and {level}"
                demands.append((which, at_level & at_first, len(paired), both))
            demands.append((which, at_level, len(own), f" in {level}"))
    demands.append((everything, subjects(everything), design.cases["subject"].nunique(), ""))
    for which, have, n_planned, where in demands:
        needed = min(FEWEST_SUBJECTS, n_planned)
        if (is_thin := have.sum(axis=0) < needed).any():
            yield which, is_thin, f"Fewer than {needed} {noun}s have values{where}."
