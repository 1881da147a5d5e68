"""Permutation tests of whole maps, in which a subject's rows and cells always move together.

Nuisance effects are handled as by Freedman and Lane; see Winkler et al. (2014).
"""

import itertools
import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.blas import one_blas_thread
from finn.core.errors import warn
from finn.core.progress import Progress
from finn.core.threads import run_tasks, spans
from finn.core.types import Array
from finn.statistics._adjust import CORRECTIONS, Correction
from finn.statistics._algebra import TOLERANCE, combination
from finn.statistics._clusters import cluster_masses
from finn.statistics._design import Design
from finn.statistics._subjects import Comparison, comparisons, distinct_columns, subject_values

MapCorrection: TypeAlias = Correction | Literal["max", "cluster"]
PERMUTATION_TESTS = ("max", "cluster")
MAP_CORRECTIONS = (*CORRECTIONS, *PERMUTATION_TESTS)
N_PERMUTATIONS = 2000
FEWEST_PERMUTATIONS = 100
CLUSTER_ALPHA = 0.05
UNPERMUTED_NOTE = "Too few subjects tell {} by their own rows for a permutation test."

_BATCH_VALUES = 2**18
# Arrangements that tie with the observed one must count, whatever the rounding.
_TIE = 1 - 1e-9


@dataclass(frozen=True)
class PermutationTest:
    subjects: Array
    """For each row, the index of its subject."""
    pairs: Array | None
    """The neighbours for a test by cluster, or None for one by maximum statistic."""
    n_permutations: int
    cluster_alpha: float
    rng: np.random.Generator
    workers: int
    progress: bool | None

    def __post_init__(self) -> None:
        checks.integer("n_permutations", self.n_permutations, least=FEWEST_PERMUTATIONS)
        if not 0 < checks.number("cluster_alpha", self.cluster_alpha) < 1:
            raise ValueError(f"cluster_alpha must lie between 0 and 1, got {self.cluster_alpha}.")

    def corrected_p(self, values: Array, design: Design, tested: Array) -> Array:
        """(rows, cells) to (effects, cells). Each effect's `tested` cells are a family."""
        effects = zip(tested, comparisons(design, self.subjects), design.fixed.labels, strict=True)
        return np.array([self._effect_p(values, *effect) for effect in effects])

    def _effect_p(self, values: Array, tested: Array, comparison: Comparison, label: str) -> Array:
        corrected = np.full(values.shape[1], np.nan)
        summaries = subject_values(values, self.subjects, comparison.within)
        summaries[:, ~tested] = np.nan
        has_values = np.isfinite(summaries).any(axis=1)
        if not has_values.any():
            return corrected
        between = comparison.between[has_values]
        regression = _Regression(summaries[has_values], between)
        if not regression.usable.any():
            return corrected
        designs = _rearrangements(between, int(self.n_permutations), self.rng, label)

        maxima = np.empty(len(designs))
        with Progress(len(designs), "Permutations", self.progress) as bar, one_blas_thread():
            threshold = regression.threshold(self.cluster_alpha)

            def scores(batch: slice) -> Array:
                t = regression.t(designs[batch])
                if self.pairs is None:
                    return _normal_deviate(t, regression.df)
                return cluster_masses(t, threshold, self.pairs)

            def work(batch: slice) -> None:
                maxima[batch] = scores(batch).max(axis=1)
                bar.advance(batch.stop - batch.start)

            observed = scores(slice(1))[0]
            size = _BATCH_VALUES // (len(corrected) * between.shape[1])
            run_tasks(work, spans(len(designs), size), self.workers)
        below = np.searchsorted(np.sort(maxima), observed * _TIE)
        return np.where(regression.usable, (len(maxima) - below) / len(maxima), np.nan)


class _Regression:
    """The t of a design's last column in each cell, from the subjects that have a value there."""

    def __init__(self, summaries: Array, between: Array) -> None:
        present = np.isfinite(summaries)
        self._patterns, self._pattern_of = distinct_columns(present)
        designs = self._patterns.T[:, :, None] * between
        nuisance = designs[..., :-1]
        ranks = _ranks(designs)
        given = np.where(present, summaries, 0)
        fitted = np.einsum(
            "cks,sc->ck", np.linalg.pinv(nuisance, rtol=TOLERANCE)[self._pattern_of], given
        )
        residuals = np.where(present, given - between[:, :-1] @ fitted.T, 0)
        lengths = np.linalg.norm(residuals, axis=0)

        df = (self._patterns.sum(axis=0) - ranks)[self._pattern_of]
        self.usable = (df > 0) & (ranks > _ranks(nuisance))[self._pattern_of] & (lengths > 0)
        self.df = np.maximum(df, 1)
        self._residuals = residuals / np.where(self.usable, lengths, np.inf)

    def threshold(self, alpha: float) -> Array:
        from scipy import special

        return special.stdtrit(self.df, 1 - alpha / 2)

    def t(self, designs: Array) -> Array:
        """(designs, subjects, columns) to (designs, cells), by elimination in all cells at once."""
        columns = list(np.moveaxis(designs, 2, 0))
        patterns = self._patterns.astype(float)
        gram = [[(a * b) @ patterns for b in columns[: i + 1]] for i, a in enumerate(columns)]
        sizes = [row[-1] for row in gram]
        moments = [column @ self._residuals for column in columns]
        unexplained = np.ones_like(moments[0])
        for k, size in enumerate(sizes):
            # A column that the subjects of a cell cannot tell explains nothing there.
            pivot = np.where(gram[k][k] > 1e-12 * size, gram[k][k], np.inf)
            projection = moments[k] * (pivot**-0.5)[:, self._pattern_of]
            unexplained -= projection**2
            for i in range(k + 1, len(sizes)):
                share = gram[i][k] / pivot
                moments[i] -= share[:, self._pattern_of] * moments[k]
                for j in range(k + 1, i + 1):
                    gram[i][j] = gram[i][j] - share * gram[j][k]
        return projection * np.sqrt(self.df / np.maximum(unexplained, 1e-12))


def _ranks(matrices: Array) -> Array:
    if not matrices.shape[-1]:
        return np.zeros(len(matrices), int)
    return np.linalg.matrix_rank(matrices, rtol=TOLERANCE)


def _normal_deviate(t: Array, df: Array) -> Array:
    """About the |z| of the same p (Wallace 1959), lest cells with few subjects set the maximum."""
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(t**2 / df))


def _rearrangements(between: Array, most: int, rng: np.random.Generator, label: str) -> Array:
    """(arrangements, subjects, columns): all that there are, or `most`. The first is as observed.

    Subjects change places where they are compared with each other, and else change sign.
    """
    count, nuisance, tested = len(between), between[:, :-1], between[:, -1]
    if combination(nuisance, np.ones(count)) is None:
        if (half := 2 ** (count - 1)) <= most:  # the other half are their mirror images
            flips = np.array(list(itertools.product((1, -1), repeat=count))[:half])
        else:
            flips = np.vstack([np.ones(count), rng.choice((1, -1), (most - 1, count))])
        designs = flips[:, :, None] * between
        # An effect in one group rests on that group's subjects.
        own = tested - nuisance @ np.linalg.lstsq(nuisance, tested)[0]
        count = int(np.count_nonzero(np.abs(own) > TOLERANCE))
        possible = 2 ** (count - 1)
    else:
        orders = np.tile(np.arange(count), (most, 1))
        orders[1:] = rng.permuted(orders[1:], axis=1)
        designs = between[orders]
        alike = np.unique(between, axis=0, return_counts=True)[1]
        possible = math.factorial(count) // math.prod(map(math.factorial, alike))
    if possible <= 20:
        warn(
            f"The {count} subjects behind {label} can be rearranged in only {possible} ways, too "
            "few for a permutation test at the 5% level. Use another correction."
        )
    return designs
