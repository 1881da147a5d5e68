"""Each subject's mean at each level, which the report and `StudyResult.plot` draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.memory import release_pages
from finn.core.threads import spans
from finn.core.types import Array
from finn.statistics import formula_columns
from finn.study._cube import VALUES_AT_ONCE

_MOST_BINS = 5  # of a covariate that varies within a subject


def _term_columns(term: str, rows: Any) -> list[str]:
    """The columns that a term of the model is made of."""
    names = term.split(":")  # a term drops the backticks round a name with spaces
    if term != "(Intercept)" and not all(name in rows for name in names):
        try:
            names = list(formula_columns(f"~ {term}").fixed)
        except ValueError:
            return []
    return [name for name in names if name in rows]


@dataclass(frozen=True)
class Points:
    """Groups of rows: one for each subject, level of the factors and value of the covariates."""

    members: Array
    """The point of each row, or -1."""
    rows: Any
    """A DataFrame with a row for each point."""
    level: Array
    """Each point's index in `levels`."""
    levels: list[str]
    factors: list[str]
    covariate: str | None

    @classmethod
    def of(cls, rows: Any, columns: Sequence[str]) -> "Points":
        names = [name for name in dict.fromkeys(columns) if name != "subject"]
        covariates = [name for name in names if rows[name].dtype.kind in "fiu"]
        keys = rows[["subject", *names]].reset_index(drop=True)
        rows = keys.copy()
        for name in covariates:
            by_subject = keys.groupby("subject", observed=True)[name]
            if by_subject.nunique().max() > _MOST_BINS:
                keys[name] = np.ceil(_MOST_BINS * by_subject.rank(pct=True))
        members = keys.groupby(list(keys), observed=True).ngroup()
        points = rows.groupby(members).agg(
            {n: "mean" if n in covariates else "first" for n in rows}
        )
        # With the groups first, a subject's own levels stand side by side.
        counts = points.groupby("subject", observed=True).nunique().max()
        factors = sorted((n for n in names if n not in covariates), key=lambda n: counts[n] > 1)
        level, levels = np.zeros(len(points), int), ["all"]
        if factors:
            level = points.groupby(factors, observed=True).ngroup().to_numpy()
            firsts = points[factors].to_numpy()[np.unique(level, return_index=True)[1]]
            levels = [", ".join(map(str, each)) for each in firsts]
        covariate = covariates[0] if covariates else None
        return cls(members.fillna(-1).to_numpy(int), points, level, levels, factors, covariate)

    @classmethod
    def of_terms(
        cls, rows: Any, tests: Sequence[dict[str, Any]]
    ) -> tuple["Points", dict[str, tuple["Points", "Points"]]]:
        """The finest points that a model's tests need; and for each term, the groups of those
        points by its columns, with and without its covariates."""
        columns = {test["term"]: _term_columns(test["term"], rows) for test in tests}
        finest, by_term = cls.of(rows, [name for own in columns.values() for name in own]), {}
        for term, names in columns.items():
            own = cls.of(finest.rows, names)
            by_term[term] = own, cls.of(finest.rows, own.factors) if own.covariate else own
        return finest, by_term

    @property
    def subject(self) -> Array:
        """Each point's index in `subjects`."""
        return self.rows["subject"].cat.codes.to_numpy()

    @property
    def subjects(self) -> list[str]:
        return list(map(str, self.rows["subject"].cat.categories))

    def means(self, values: Array, *cells: Any) -> Array:
        """From (rows, ...) to (points, ...), without NaN. `cells` picks along each further axis."""
        sums: Any = None
        for span in spans(len(self.members), VALUES_AT_ONCE // int(np.prod(values.shape[1:]))):
            piece, members = np.asarray(values[span]), self.members[span]
            for axis, kept in reversed(list(enumerate(cells, 1))):
                if np.size(kept) < piece.shape[axis] or not np.ndim(kept):
                    piece = piece.take(kept, axis)
            if sums is None:
                sums, counts = np.zeros((2, len(self.rows), *piece.shape[1:]))
            for point in np.unique(members[members >= 0]):
                own = piece[members == point]
                is_present = np.isfinite(own)
                sums[point] += own.sum(axis=0, where=is_present)
                counts[point] += is_present.sum(axis=0)
            release_pages(values)
        with np.errstate(invalid="ignore"):
            return sums / counts

    def by_level(self, means: Array) -> dict[str, Array]:
        """The points' means at each level."""
        return {name: means[self.level == index] for index, name in enumerate(self.levels)}
