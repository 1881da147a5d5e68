"""The power of a larger study, simulated from a pilot's subjects.

A new subject's own effect is a Gaussian mixture of the pilot's residuals, and so has the spread and
the correlation between cells of its group. Only each study's estimates and variances are drawn.
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from finn.core import checks
from finn.core.errors import listing
from finn.core.memory import require_memory
from finn.core.threads import spans
from finn.core.types import Array, ArrayLike, Seed
from finn.statistics._adjust import adjust_p, calibrated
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
# A strongest cell with a corrected p under this has the effect, whatever size is asked for.
_BEYOND_DOUBT = 0.001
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

    The true effect peaks at the pilot's strongest cell or, if that leaves doubt, at the cell where
    an `effect` of the given size is likeliest. It lies in proportion at cells that pass a false
    discovery rate of 5% or are joined to the peak by neighbours with p < 0.1; if noise often gives
    such a cluster, they are taken for weaker. Each cell keeps its own spread between subjects.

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
        The true effect's size at its peak. The pilot's own is too large, as that cell was
        picked. The default is its lower 80% bound, allowing for that choice.
    alpha
        The level for the corrected p.
    rng
        The seed of the simulation.

    Returns
    -------
    DataFrame
        A row for each of `subjects`, with the `power`, the effect's `size`, and the flat index of
        the peak's `cell`. If the lower bound does not exceed 0, the power is NaN.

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
    neighbors = Neighbors(adjacency, responses.shape, signed)
    pilot = _Pilot(responses, tested, effects[label], model, neighbors, checks.generator(rng))
    if effect is None:
        size, peak = pilot.lower_bound(), pilot.strongest
    else:
        size = abs(checks.number("effect", effect))
        peak = pilot.likeliest_cell(size)
    truth = pilot.relative_effects(peak)
    if correction != "cluster":  # whose sum does not rest on the picked cell's SD
        truth *= pilot.chance.sd_ratio  # a larger SD acts as a smaller effect
    has_size = size > 0 or effect is not None
    power = [pilot.power(n, size, truth, correction, alpha) if has_size else np.nan for n in sizes]
    cell = int(np.flatnonzero(pilot.is_tested)[peak])
    return pd.DataFrame({"subjects": sizes, "power": power, "size": size, "cell": cell})


class _Cohort(NamedTuple):
    residuals: Array
    """(subjects, cells), scaled so that their squares sum to the cohort's variance."""
    weight: float
    """What that variance is multiplied by in the estimate's variance."""
    df: float


class _Chance(NamedTuple):
    """What noise alone does in simulated repeats of the pilot."""

    largest_t: Array
    largest_mass: Array
    """For each repeat without an effect, its largest t and its largest sum over a cluster."""
    excess: float
    """By how many standard errors the strongest cell's estimate is too large, on average."""
    sd_ratio: float
    """That cell's estimated SD over its true one. It is 1 if the same cell is always picked."""


class _Pilot:
    """One effect in the cells that a pilot can test, and studies that are simulated from it."""

    def __init__(
        self,
        responses: Responses,
        tested: Array,
        effect: Coefficient,
        model: CheckedModel,
        neighbors: Neighbors,
        rng: np.random.Generator,
    ) -> None:
        compared = comparison(effect.design, model.subjects, [effect.column])
        self._neighbors, self._rng, self._shuffles = neighbors, rng, compared.d_kind != "d"
        require_memory(32 * len(compared.between) * responses.n_cells, "Take fewer cells.")
        own = np.hstack([compared.fits(responses.read(cells))[0] for cells in responses.blocks()])
        estimate, residuals, _ = compared.regress(own)
        scale = effect.design.fixed.scales[effect.column]

        cohorts = model.subject_cohorts
        order = np.lexsort((compared.between[:, -1], cohorts))
        order = order[np.isfinite(own[order]).any(axis=1)]
        self._between, self._cohorts = compared.between[order], cohorts[order]
        self.n_subjects, self._residuals = len(order), {}
        shares = cohort_shares(self._between, self._cohorts) if len(order) else ()
        plan = list(zip(*shares, strict=True))
        tested = tested & bool(plan)
        for cohort, _, df in plan:
            part = residuals[order[self._cohorts == cohort]] / scale
            own_df = df - np.isnan(part).sum(axis=0)
            self._residuals[cohort] = np.nan_to_num(part) / np.sqrt(np.maximum(own_df, 0.5))
            tested &= (own_df >= 0.5) & self._residuals[cohort].any(axis=0)
        if not tested.any():
            raise ValueError(f"Too few of the pilot's subjects tell {effect.label} by their rows.")
        self.is_tested, self._estimate = tested, estimate[tested] / scale
        self._residuals = {cohort: part[:, tested] for cohort, part in self._residuals.items()}
        groups = self._groups(self.n_subjects)
        self._se, self._df = _welch(groups, [(each.residuals**2).sum(axis=0) for each in groups])
        self._z = _z_of_t(self._estimate / self._se, self._df)
        self._fdr = adjust_p(_p_of_z(self._z), method="fdr")
        self.strongest = int(np.abs(self._z).argmax())

    def lower_bound(self) -> float:
        """The lower 80% bound of the effect at the strongest cell, allowing for its selection.

        One margin holds for all cells at once. Where many pass a false discovery rate, or form a
        significant cluster, less is owed to the choice, and one that holds for those is smaller.
        """
        from scipy import special

        peak = self.strongest
        is_found = self._clusters(self._z)[1] > np.quantile(self.chance.largest_mass, 0.95)
        share = ((is_found & is_found[peak]) | (self._fdr < 1 - _CONFIDENCE)).mean()
        df = np.broadcast_to(self._df, self._z.shape)[peak]
        margin = min(
            np.quantile(self.chance.largest_t, _CONFIDENCE),
            -special.stdtrit(df, share * (1 - _CONFIDENCE) / 2) if share else np.inf,
        )
        return max(0.0, float(abs(self._estimate[peak]) - margin * self._se[peak]))

    def likeliest_cell(self, size: float) -> int:
        """The cell with the highest likelihood ratio for an effect of at least `size`, against 0.

        The strongest cell of a weak pilot is often a quiet one without any effect, in which an
        effect of that size would have shown far more clearly. Its SD would promise too much.
        """
        if self._fdr[self.strongest] < _BEYOND_DOUBT:
            return self.strongest
        shortfall = np.maximum(size - np.abs(self._estimate), 0)
        residual = self._df * self._se**2
        ratios = (residual + self._estimate**2) / (residual + shortfall**2)
        return int(((self._df + 1) * np.log(ratios)).argmax())

    def relative_effects(self, peak: int) -> Array:
        """The true effect that is assumed in each cell, as a share of that at `peak`."""
        # With a more lenient p, chance alone would join cells all over the map.
        clusters = self._clusters(self._z, min(_EXTENT_ALPHA, 1 / max(self._neighbors.degree, 1)))[
            0
        ]
        is_true = (self._fdr < 0.05) | ((clusters == clusters[peak]) & (clusters > 0))
        sizes, excess = np.abs(self._estimate), self.chance.excess * self._se
        top = max(sizes[peak] - excess[peak], sizes[peak] / 2)
        # A cluster that noise often gives is no sign of a wide effect: it shares the peak's luck.
        if self._clusters(self._z)[1][peak] <= np.quantile(self.chance.largest_mass, _CONFIDENCE):
            sizes = sizes - excess
        shares = np.clip(sizes / (top or 1), 0, 1) * is_true
        shares[peak] = 1
        return np.copysign(shares, self._estimate)

    def power(self, count: int, size: float, truth: Array, correction: str, alpha: float) -> float:
        """The share of studies of `count` subjects with a hit where `size` × `truth` is not 0.

        The same studies without the effect give the critical value of a permutation test.
        """
        groups, is_true = self._groups(count), truth != 0
        n_ways = 2.0 ** min(count - 1, 99)
        if self._shuffles and groups:
            n_ways = min(n_ways, math.comb(count, round(min(each.df for each in groups)) + 1))
        if not groups or (correction in PERMUTATION_TESTS and n_ways * alpha <= 1):
            return 0.0

        _, weights, dfs = cohort_shares(*self._design(count))
        by_chance: list[float] = []
        found: list[float] = []
        for noise, se, df in self._studies(count):
            t = (noise[:, is_true] + size * truth[is_true]) / se[:, is_true]
            true = _z_of_t(t, df[:, is_true] if df.ndim else df)
            if correction in ("holm", "bonferroni"):  # which agree on the smallest p
                found.extend(len(truth) * calibrated(_p_of_z(abs(true).max(axis=1)), weights, dfs))
                continue
            z = _z_of_t(noise / se, df)
            by_chance.extend(
                self._largest_mass(z) if correction == "cluster" else abs(z).max(axis=1)
            )
            z[:, is_true] = true
            if correction == "max":
                found.extend(abs(true).max(axis=1))
            elif correction == "cluster":
                found.extend(self._clusters(each)[1][is_true].max() for each in z)
            else:
                p = calibrated(_p_of_z(z), weights, dfs)
                found.extend(adjust_p(each, method="fdr")[is_true].min() for each in p)
        if correction in PERMUTATION_TESTS:
            return float(np.mean(found > np.quantile(by_chance, 1 - alpha)))
        return float(np.mean(np.less(found, alpha)))

    @functools.cached_property
    def chance(self) -> _Chance:
        batches = []
        for noise, se, df in self._studies(self.n_subjects):
            z = _z_of_t((self._estimate + noise) / se, df)
            cells = np.abs(z).argmax(axis=1)
            picked = np.arange(len(z)), cells
            excess = noise[picked] * np.sign(z[picked]) / self._se[cells]
            ratios = (se[picked] / self._se[cells]) ** 2
            masses = self._largest_mass(_z_of_t(noise / se, df))
            batches.append([(noise / se).max(axis=1), masses, excess, ratios])
        largest_t, masses, excess, ratios = np.hstack(batches)
        return _Chance(largest_t, masses, excess.mean(), ratios.mean() ** 0.5)

    def _design(self, count: int) -> tuple[Array, Array]:
        """The design between subjects, and their cohorts, in a study of `count` subjects."""
        rows = ((np.arange(count) + 0.5) * self.n_subjects / count).astype(int)
        return self._between[rows], self._cohorts[rows]

    def _groups(self, count: int) -> list[_Cohort]:
        """The cohorts of a study of `count` subjects; none if one is too small for a variance."""
        between, cohorts = self._design(count)
        shares = zip(*cohort_shares(between, cohorts), strict=True)
        plan = [each for each in shares if each[0] in self._residuals]
        if len(plan) < len(self._residuals) or min(df for *_, df in plan) < 0.5:
            return []
        # The robust error of a slope rests on the subjects at its ends, and so has fewer df.
        fourths = np.bincount(cohorts, np.linalg.pinv(between, rtol=TOLERANCE)[-1] ** 4)
        return [
            _Cohort(self._residuals[cohort], weight, min(df, weight**2 / fourths[cohort]))
            for cohort, weight, df in plan
        ]

    def _studies(self, count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of (studies, cells) without an effect: the estimates, their SE and their df."""
        rng, groups, size = self._rng, self._groups(count), self.n_subjects * len(self._estimate)
        n_studies = int(np.clip(_CELLS_DRAWN / len(self._estimate), *_STUDIES))
        for batch in spans(n_studies, _NUMBERS_AT_ONCE // (size + self.n_subjects**2)):
            n, estimates, variances = batch.stop - batch.start, np.zeros(1, np.float32), []
            for residuals, weight, df in groups:
                # A Wishart matrix's triangular root (Bartlett), and one more row for the mean.
                scale = np.sqrt((residuals**2).mean())
                steps = np.arange(min(len(residuals), math.ceil(df)))
                mixture = np.triu(rng.standard_normal((n, len(steps) + 1, len(residuals))), -1)
                mixture[:, steps + 1, steps] = rng.chisquare(df - steps, (n, len(steps))) ** 0.5
                flat = mixture.reshape(-1, len(residuals)).astype(np.float32)
                drawn = (flat @ (residuals / scale).astype(np.float32)).reshape(
                    n, len(steps) + 1, -1
                )
                estimates = estimates + drawn[:, 0] * (scale * weight**0.5)
                squares = np.einsum("nsc,nsc->nc", drawn[:, 1:], drawn[:, 1:])
                variances.append(squares * (scale**2 / df))
            yield estimates, *_welch(groups, variances)

    def _clusters(self, z: Array, alpha: float = CLUSTER_ALPHA) -> tuple[Array, Array]:
        """Each tested cell's cluster, and that cluster's sum of |z|."""
        clusters, masses = self._neighbors.clusters(*self._whole_map(z, alpha))
        return clusters[self.is_tested], masses[self.is_tested]

    def _largest_mass(self, z: Array) -> Array:
        """For each of (studies, tested cells), the largest sum of |z| over a cluster."""
        return self._neighbors.largest(*self._whole_map(z, CLUSTER_ALPHA))

    def _whole_map(self, z: Array, alpha: float) -> tuple[Array, Array]:
        """`z` with 0 in the untested cells, and each cell's threshold for joining a cluster."""
        from scipy import special

        whole = np.zeros((*z.shape[:-1], len(self.is_tested)))
        whole[..., self.is_tested] = z
        return whole, np.full(len(self.is_tested), -special.ndtri(alpha / 2))


def _welch(groups: Sequence[_Cohort], variances: Sequence[Array]) -> tuple[Array, Array]:
    """The estimate's standard error and Welch's df, given each cohort's variance."""
    shares = np.array([g.weight * variance for g, variance in zip(groups, variances, strict=True)])
    if len(groups) == 1:
        return np.sqrt(shares[0]), np.array(groups[0].df)
    total = shares.sum(axis=0)
    spread = sum((share / total) ** 2 / g.df for g, share in zip(groups, shares, strict=True))
    return np.sqrt(total), np.asarray(1 / spread)


def _z_of_t(t: Array, df: Array) -> Array:
    return np.copysign(normal_deviate(t / np.sqrt(df + t**2), df), t)


def _p_of_z(z: Array) -> Array:
    from scipy import special

    return 2 * special.ndtr(-np.abs(z))
