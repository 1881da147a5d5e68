"""The power of a larger study, simulated from a pilot's subjects.

A new subject's own effect is a Gaussian mixture of the pilot's residuals, and so has the spread and
the correlation between cells of its group. Only each study's estimates and variances are drawn.
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.memory import require_memory
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Seed
from finn.statistics._adjust import adjust_p, adjust_rows, calibrated
from finn.statistics._algebra import TOLERANCE
from finn.statistics._cells import Responses
from finn.statistics._clusters import Neighbors
from finn.statistics._design import Contrasts
from finn.statistics._effects import Coefficient, Compare, effects_of, read_map
from finn.statistics._model import CheckedModel, plain_model
from finn.statistics._permutation import (
    CLUSTER_ALPHA,
    MAP_CORRECTIONS,
    PERMUTATION_TESTS,
    MapCorrection,
    normal_deviate,
)
from finn.statistics._subjects import cohort_shares, comparison

if TYPE_CHECKING:
    import pandas as pd

# The studies for each size are as many as hold this many cells, within these bounds.
_CELLS_DRAWN, _STUDIES = 5e5, (400, 20_000)
_NUMBERS_AT_ONCE = 2**21
_CONFIDENCE, _EXTENT_ALPHA = 0.8, 0.1
_MOST_SUBJECTS = 100_000


def simulate_power(
    values: ArrayLike,
    table: Any,
    formula: str,
    label: str,
    subjects: int | Sequence[int],
    *,
    effect: float | None = None,
    correction: MapCorrection = "holm",
    alpha: float = 0.05,
    adjacency: ArrayLike | None = None,
    signed: bool = True,
    where: ArrayLike = True,
    factors: Collection[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    contrasts: Contrasts = "treatment",
    compare: Compare = None,
    subject: str | None = None,
    rng: Seed = None,
) -> "pd.DataFrame":
    """The chance that a study like this pilot, with more subjects, has a true corrected hit.

    The true effect lies at the pilot's strongest cell, and in proportion at those that pass a
    false discovery rate of 5% or are joined to that cell by neighbours with p < 0.1. Each cell
    keeps its own spread between subjects.

    Parameters
    ----------
    values, table, formula, factors, reference, contrasts, compare, subject
        The pilot, as for `glmm_map`.
    correction, adjacency, signed
        Likewise. The neighbours serve under every correction.
    where
        A mask of the cells that are tested. By default all are.
    label
        One of the map's `effects`.
    subjects
        The sizes of study to try. Groups share them in the pilot's proportions.
    effect
        The true effect's size at the strongest cell. The pilot's own is too large, as it was
        picked. The default is its lower 80% bound, allowing for that choice.
    alpha
        The level for the corrected p.
    rng
        The seed of the simulation.

    Returns
    -------
    DataFrame
        A row for each of `subjects`, with the `power`, the effect's `size`, and the flat index of
        the strongest `cell`. If the lower bound does not exceed 0, the power is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.statistics import simulate_power
    >>> table = {"subject": np.repeat(np.arange(10), 2), "task": ["off", "on"] * 10}
    >>> values = np.random.default_rng(0).standard_normal((20, 8))
    >>> formula = "y ~ task + (1 | subject)"
    >>> found = simulate_power(values, table, formula, "taskon", [8, 100], effect=1, rng=0)
    >>> (found["power"] > 0.8).tolist()
    [False, True]
    """
    import pandas as pd

    checks.choice("correction", correction, MAP_CORRECTIONS)
    sizes = [checks.integer("subjects", each, least=3) for each in np.ravel(subjects).tolist()]
    if not sizes or max(sizes) > _MOST_SUBJECTS:
        raise ValueError(f"subjects must be counts from 3 to {_MOST_SUBJECTS:,}, got {subjects}.")
    if not 0 < checks.number("alpha", alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, got {alpha}.")
    responses, design, named = read_map(
        values, table, formula, factors, reference, contrasts, subject
    )
    effects = {each.label: each for each in effects_of(design, compare)}
    if label not in effects:
        raise ValueError(f"label must be one of {listing(effects)}; got {label!r}.")
    model = plain_model(design, named)
    tested = np.broadcast_to(np.asarray(where, bool), responses.shape).ravel()
    pilot = _Pilot(responses, tested, effects[label], model, checks.generator(rng))
    neighbors = Neighbors(adjacency, responses.shape, signed)
    size = pilot.lower_bound(neighbors) if effect is None else abs(checks.number("effect", effect))
    truth = pilot.shape(neighbors, correction)
    power = [
        _power(
            pilot,
            count,
            size,
            truth,
            correction,
            alpha,
            neighbors if correction == "cluster" else None,
        )
        if size > 0 or effect is not None
        else np.nan
        for count in sizes
    ]
    return pd.DataFrame({"subjects": sizes, "power": power, "size": size, "cell": pilot.peak})


@dataclass(frozen=True)
class _Cohort:
    residuals: Array
    """(subjects, cells), scaled so that their squares sum to the group's variance."""
    weight: float
    """The estimate's variance for each unit of that."""
    df: float


class _Pilot:
    def __init__(
        self,
        responses: Responses,
        tested: Array,
        effect: Coefficient,
        model: CheckedModel,
        rng: np.random.Generator,
    ) -> None:
        compared, self._rng = comparison(effect.design, model.subjects, [effect.column]), rng
        self.shuffles = compared.d_kind != "d"
        require_memory(32 * len(compared.between) * responses.n_cells, "Take fewer cells.")
        own = np.hstack([compared.fits(responses.read(cells))[0] for cells in responses.blocks()])
        estimate, residuals, _ = compared.regress(own)
        scale = effect.design.fixed.scales[effect.column]

        cohorts = model.subject_cohorts
        order = np.lexsort((compared.between[:, -1], cohorts))
        order = order[np.isfinite(own[order]).any(axis=1)]
        self._between, self._cohorts = compared.between[order], cohorts[order]
        self.n_subjects, self._residuals = len(order), {}
        plan = list(zip(*self.shares(len(order)), strict=True)) if len(order) else []
        is_told = tested & bool(plan)
        for cohort, _, df in plan:
            part = residuals[order[self._cohorts == cohort]] / scale
            own_df = df - np.isnan(part).sum(axis=0)
            self._residuals[cohort] = np.nan_to_num(part) / np.sqrt(np.maximum(own_df, 0.5))
            is_told &= (own_df >= 0.5) & self._residuals[cohort].any(axis=0)
        if not is_told.any():
            raise ValueError(f"Too few of the pilot's subjects tell {effect.label} by their rows.")
        self.is_told, self._estimate = is_told, estimate[is_told] / scale
        self._residuals = {cohort: part[:, is_told] for cohort, part in self._residuals.items()}
        groups = self.groups(self.n_subjects)
        self._se, self._df = _welch(groups, [(each.residuals**2).sum(axis=0) for each in groups])
        self._z = _deviates(self._estimate / self._se, self._df)
        self._peak = int(np.abs(self._z).argmax())
        self.peak = int(np.flatnonzero(is_told)[self._peak])

    def _subjects(self, count: int) -> tuple[Array, Array]:
        """The design and the cohorts in a study of so many subjects."""
        rows = ((np.arange(count) + 0.5) * self.n_subjects / count).astype(int)
        return self._between[rows], self._cohorts[rows]

    def shares(self, count: int) -> tuple[Array, Array, Array]:
        return cohort_shares(*self._subjects(count))

    def groups(self, count: int) -> list[_Cohort]:
        """Empty, if so few subjects leave a group without a variance."""
        plan = [
            each for each in zip(*self.shares(count), strict=True) if each[0] in self._residuals
        ]
        if len(plan) < len(self._residuals) or min(df for *_, df in plan) < 0.5:
            return []
        # The robust error of a slope rests on the subjects at its ends, and so has fewer df.
        between, cohorts = self._subjects(count)
        fourths = np.bincount(cohorts, np.linalg.pinv(between, rtol=TOLERANCE)[-1] ** 4)
        return [
            _Cohort(self._residuals[cohort], weight, min(df, weight**2 / fourths[cohort]))
            for cohort, weight, df in plan
        ]

    def studies(self, count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of (studies, cells) without an effect: the estimates, their SE and their df."""
        rng, groups, size = self._rng, self.groups(count), self.n_subjects * len(self._estimate)
        n_studies = int(np.clip(_CELLS_DRAWN / len(self._estimate), *_STUDIES))
        for batch in spans(n_studies, _NUMBERS_AT_ONCE // (size + self.n_subjects**2)):
            n, estimates, variances = batch.stop - batch.start, np.zeros(1, np.float32), []
            for group in groups:
                # A Wishart matrix's triangular root (Bartlett), and one more row for the mean.
                scale = np.sqrt((group.residuals**2).mean())
                steps = np.arange(min(len(group.residuals), math.ceil(group.df)))
                mixture = np.triu(
                    rng.standard_normal((n, len(steps) + 1, len(group.residuals))), -1
                )
                mixture[:, steps + 1, steps] = (
                    rng.chisquare(group.df - steps, (n, len(steps))) ** 0.5
                )
                flat = mixture.reshape(-1, mixture.shape[-1]).astype(np.float32)
                drawn = (flat @ (group.residuals / scale).astype(np.float32)).reshape(
                    n, len(steps) + 1, -1
                )
                estimates = estimates + drawn[:, 0] * (scale * group.weight**0.5)
                squares = np.einsum("nsc,nsc->nc", drawn[:, 1:], drawn[:, 1:])
                variances.append(squares * (scale**2 / group.df))
            yield estimates, *_welch(groups, variances)

    def lower_bound(self, neighbors: Neighbors) -> float:
        """Of the effect at the strongest cell, allowing for its having been picked.

        One margin holds for all cells at once. Where many pass a false discovery rate, or form a
        significant cluster, less is owed to the choice, and one that holds for those is smaller.
        """
        from scipy import special

        largest, masses = [], []
        for noise, se, df in self.studies(self.n_subjects):
            largest.append((noise / se).max(axis=1))
            masses.append(neighbors.largest(self.as_map(_deviates(noise / se, df)), self.threshold))
        own = neighbors.clusters(self.as_map(self._z), self.threshold)[1][self.is_told]
        is_found = own > np.quantile(np.concatenate(masses), 0.95)
        is_found = (is_found & is_found[self._peak]) | (self._discovery_rate < 1 - _CONFIDENCE)
        share = is_found.mean()
        df = np.broadcast_to(self._df, self._z.shape)[self._peak]
        margin = min(
            np.quantile(np.concatenate(largest), _CONFIDENCE),
            -special.stdtrit(df, share * (1 - _CONFIDENCE) / 2) if share else np.inf,
        )
        return max(0.0, float(abs(self._estimate[self._peak]) - margin * self._se[self._peak]))

    @functools.cached_property
    def _discovery_rate(self) -> Array:
        from scipy import special

        return adjust_p(2 * special.ndtr(-np.abs(self._z)), method="fdr")

    def shape(self, neighbors: Neighbors, correction: str) -> Array:
        """The true effect in each cell, for each unit of that in the strongest."""
        from scipy import special

        # With a more lenient p, chance alone would join cells all over the map.
        level = -special.ndtri(min(_EXTENT_ALPHA, 1 / max(neighbors.degree, 1)) / 2)
        found = neighbors.clusters(self.as_map(self._z), np.full(len(self.is_told), level))
        clusters = found[0][self.is_told]
        is_true = self._discovery_rate < 0.05
        is_true |= (clusters == clusters[self._peak]) & (clusters > 0)
        is_true[self._peak] = True
        lead, narrowing = self._luck()
        top = abs(self._estimate[self._peak])
        top = max(top - lead * self._se[self._peak], top / 2)
        shares = np.clip(self._estimate / top, -1, 1) * is_true
        # A larger SD acts as a smaller effect. But a cluster does not rest on the picked cell's.
        return np.asarray(shares if correction == "cluster" else shares * narrowing)

    def _luck(self) -> tuple[float, float]:
        """What a cell owes to having been picked, found by picking again in pilots like this one.

        Its estimate is too large by so many standard errors, and its SD is such a share of the
        true one. A cell that would always be picked owes nothing.
        """
        leads, shares = [], []
        for noise, se, df in self.studies(self.n_subjects):
            z = _deviates((self._estimate + noise) / se, df)
            cells = np.abs(z).argmax(axis=1)
            picked = np.arange(len(z)), cells
            leads.append(noise[picked] * np.sign(z[picked]) / self._se[cells])
            shares.append((se[picked] / self._se[cells]) ** 2)
        return np.concatenate(leads).mean(), np.concatenate(shares).mean() ** 0.5

    @property
    def threshold(self) -> Array:
        from scipy import special

        return np.full(len(self.is_told), -special.ndtri(CLUSTER_ALPHA / 2))

    def as_map(self, scores: Array) -> Array:
        """With 0 in the cells that the pilot could not test."""
        whole = np.zeros((*scores.shape[:-1], len(self.is_told)))
        whole[..., self.is_told] = scores
        return whole


def _welch(groups: Sequence[_Cohort], variances: Sequence[Array]) -> tuple[Array, Array]:
    """The standard error and its df."""
    shares = np.array([g.weight * variance for g, variance in zip(groups, variances, strict=True)])
    if len(groups) == 1:
        return np.sqrt(shares[0]), np.array(groups[0].df)
    total = shares.sum(axis=0)
    spread = sum((share / total) ** 2 / g.df for g, share in zip(groups, shares, strict=True))
    return np.sqrt(total), np.asarray(1 / spread)


def _deviates(t: Array, df: Array) -> Array:
    return np.copysign(normal_deviate(t / np.sqrt(df + t**2), df), t)


def _power(
    pilot: _Pilot,
    count: int,
    size: float,
    truth: Array,
    correction: str,
    alpha: float,
    neighbors: Neighbors | None,
) -> float:
    """The studies without the effect give the level that a permutation test would find."""
    from scipy import special

    groups, is_true = pilot.groups(count), truth != 0
    n_ways = 2.0 ** min(count - 1, 99)
    if pilot.shuffles and groups:
        n_ways = min(n_ways, math.comb(count, round(min(each.df for each in groups)) + 1))
    if not groups or (correction in PERMUTATION_TESTS and n_ways * alpha <= 1):
        return 0.0

    def p_of(z: Array) -> Array:
        return calibrated(2 * special.ndtr(-np.abs(z)), *pilot.shares(count)[1:])

    by_chance, found = [], []
    for noise, se, df in pilot.studies(count):
        own_df = df[:, is_true] if df.ndim else df
        true = _deviates((noise[:, is_true] + size * truth[is_true]) / se[:, is_true], own_df)
        found.append(np.abs(true).max(axis=1))
        if correction in ("holm", "bonferroni"):  # which agree on the smallest p
            continue
        z = _deviates(noise / se, df)
        by_chance.append(
            neighbors.largest(pilot.as_map(z), pilot.threshold) if neighbors else np.abs(z).max(1)
        )
        z[:, is_true] = true
        if neighbors:
            masses = (neighbors.clusters(each, pilot.threshold)[1] for each in pilot.as_map(z))
            found[-1] = np.array([each[pilot.is_told][is_true].max() for each in masses])
        elif correction == "fdr":
            found[-1] = adjust_rows(p_of(z), "fdr")[:, is_true].min(axis=1)
    best = np.concatenate(found)
    if correction in PERMUTATION_TESTS:
        return float(np.mean(best > np.quantile(np.concatenate(by_chance), 1 - alpha)))
    return float(np.mean((best if correction == "fdr" else len(truth) * p_of(best)) < alpha))
