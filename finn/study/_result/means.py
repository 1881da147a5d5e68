"""Each subject's mean at each level, which the report and `StudyResult.plot` draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.memory import release_pages
from finn.core.threads import spans
from finn.core.types import Array
from finn.study._cube import VALUES_AT_ONCE

_MOST_BINS = 5  # of a covariate that varies within a subject


def value_label(title: str, unit: str, *, has_baseline: bool) -> str:
    """An axis label such as "power, change from baseline (dB)"."""
    return title + ", change from baseline" * has_baseline + f" ({unit})" * bool(unit)


def cell_rank(p: Array, estimate: Array, *, by_size: bool) -> Array:
    """A number from 0 to 1 for each cell, which is least for the strongest.

    That is its p. But on the cortex, where leakage makes the cells around a peak as significant as
    the peak, it goes `by_size` of the estimate.
    """
    return (
        1 / (1 + np.abs(estimate) / (np.nanmax(np.abs(estimate), initial=0) or 1)) if by_size else p
    )


@dataclass(frozen=True)
class Points:
    """The dots of a plot: a group of rows for each subject, level and value of the covariates."""

    members: Array
    """The point of each row, or -1."""
    rows: Any
    """A DataFrame with a row for each point."""
    level: Array
    """Each point's index in `levels`."""
    levels: list[str]
    factors: list[str]
    covariate: str | None
    binned: list[str]
    """The covariates of which each point stands for a range."""

    @classmethod
    def of(cls, rows: Any, columns: Sequence[str], kept: Any = slice(None)) -> "Points":
        """The points that these columns make of the `kept` rows."""
        names = [name for name in dict.fromkeys(columns) if name != "subject"]
        covariates = [name for name in names if rows[name].dtype.kind in "fiu"]
        keys, n_rows = rows[["subject", *names]].reset_index(drop=True)[kept].copy(), len(rows)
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
        binned = [name for name in covariates if not keys[name].equals(rows[name])]
        members = members.reindex(range(n_rows)).fillna(-1).to_numpy(int)
        return cls(members, points, level, levels, factors, covariate, binned)

    @classmethod
    def of_effects(
        cls, rows: Any, tests: Sequence[dict[str, Any]]
    ) -> tuple["Points", dict[str, tuple["Points", "Points"]]]:
        """The finest points that any test needs, and by label the groups of those that it compares.

        Each test has two such groupings: with its covariates, and without them.
        """
        columns = [name for test in tests for name in test["levels"] if name in rows]
        finest, by_label = cls.of(rows, columns), {}
        for test in tests:
            names = [name for name in test["levels"] if name in rows]
            kept = np.ones(len(finest.rows), bool)
            for name in (name for name in names if name in finest.factors):
                # The statistics spell levels in Unicode's composed form.
                texts = finest.rows[name].astype(str).str.normalize("NFC")
                if (narrowed := kept & texts.isin(test["levels"][name]).to_numpy()).any():
                    kept = narrowed
            own = cls.of(finest.rows, names, kept)
            plain = cls.of(finest.rows, own.factors, kept) if own.covariate else own
            by_label[test["label"]] = own, plain
        return finest, by_label

    @property
    def x(self) -> Array:
        """Each point's value of the covariate."""
        return self.rows[self.covariate].to_numpy(float)

    @property
    def deviations(self) -> Array:
        """What a slope is fitted to: the covariate, less each subject's mean if it varies there."""
        own = self.rows[self.covariate].groupby([self.subject, self.level])
        return self.x - own.transform("mean").to_numpy() * (own.nunique().max() > 1)

    def dots_in_words(self, covariate: str, noun: str) -> str:
        over = f" over a fifth of its values, ranked by {covariate}" * (covariate in self.binned)
        return f"A dot is one {noun}'s mean{over}. Thick lines are fitted to the dots alone."

    @property
    def subject(self) -> Array:
        """Each point's index in `subjects`."""
        return self.rows["subject"].cat.codes.to_numpy()

    @property
    def subjects(self) -> list[str]:
        return list(map(str, self.rows["subject"].cat.categories))

    def means(self, values: Array, *cells: Any) -> Array:
        """The (points, ...) means of (rows, ...), skipping NaN. `cells` index the further axes."""
        with np.errstate(invalid="ignore"):
            return np.divide(*self.totals(values, *cells))

    def totals(self, values: Array, *cells: Any) -> tuple[Array, Array]:
        """The sums and the counts behind the `means`."""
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
        return sums, counts

    def by_level(self, means: Array) -> dict[str, Array]:
        """The points' means at each level."""
        return {name: means[self.level == index] for index, name in enumerate(self.levels)}
