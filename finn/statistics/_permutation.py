"""Permutation tests of whole maps, in which a subject's rows and cells always move together.

Nuisance effects are handled as by Freedman and Lane; see Winkler et al. (2014).
"""

import copy
import itertools
import math
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.memory import release_pages, require_memory
from finn.core.progress import Progress
from finn.core.significance import surrogate_p
from finn.core.threads import one_blas_thread, run_tasks, spans
from finn.core.types import Array
from finn.statistics._adjust import CORRECTIONS, Correction
from finn.statistics._algebra import TOLERANCE, combination, distinct_columns
from finn.statistics._clusters import Neighbors
from finn.statistics._subjects import Comparison

MapCorrection: TypeAlias = Correction | Literal["max", "cluster"]
PERMUTATION_TESTS = ("max", "cluster")
MAP_CORRECTIONS = (*CORRECTIONS, *PERMUTATION_TESTS)
N_PERMUTATIONS = 2000
FEWEST_PERMUTATIONS = 100
MOST_PERMUTATIONS = 1_000_000
CLUSTER_ALPHA = 0.05
UNPERMUTED_NOTE = "Too few {}s tell {} by their own rows for a permutation test."
BLOCK_CELLS = 4096

# The scores of a batch of arrangements: in one block of cells, and in the whole map.
_BLOCK_SCORES, _MAP_SCORES = 2**17, 2**22
# Each holds a map's scores.
_MOST_THREADS = 6
_LARGE_GROUP, _LEAST_WEIGHT = 30, 0.6
_MOST_BYTES_HELD = 2**28


class Permuted(NamedTuple):
    corrected: Array
    clusters: Array
    """For each cell, its corrected p and its cluster."""
    rearranged: str = ""
    n_permutations: int = 0
    smallest_p: float = math.nan


@dataclass(frozen=True)
class PermutationTest:
    cohorts: Array
    """For each subject, the index of its combination of the factors between subjects."""
    neighbors: Neighbors | None
    """None for a test by maximum statistic."""
    n_permutations: int
    cluster_alpha: float
    studentize: bool
    rng: np.random.Generator
    workers: int
    progress: bool | None

    def __post_init__(self) -> None:
        count = checks.integer("n_permutations", self.n_permutations, least=FEWEST_PERMUTATIONS)
        if count > MOST_PERMUTATIONS:
            raise ValueError(
                f"n_permutations must be at most {MOST_PERMUTATIONS:,}, got {count:,}. With 10,000 "
                "a p near 0.05 is already known to about 0.002."
            )
        require_memory(4 * count * len(self.cohorts), "Use fewer permutations.")
        if not 0 < checks.number("cluster_alpha", self.cluster_alpha) < 1:
            raise ValueError(f"cluster_alpha must lie between 0 and 1, got {self.cluster_alpha}.")

    def __call__(
        self,
        blocks: Iterable[tuple[slice, Array]],
        tested: Array,
        compared: Comparison,
        label: str,
        left_out: Array | np.bool_ = np.False_,
    ) -> Permuted:
        """One effect's or term's p in each cell, corrected over the `tested` cells.

        `blocks` are slices of cells, each with its (rows, cells). `left_out` is a mask of subjects.
        """
        summaries, is_measured = [], np.zeros(len(self.cohorts), bool)
        per_cell = compared.n_values * len(self.cohorts)
        store = _store(per_cell * len(tested))
        for cells, values in blocks:
            own = np.where(tested[cells], compared.fits(values), np.nan)
            is_measured |= np.isfinite(own[0]).any(axis=1)
            summaries.append((cells, _moved(own, store[per_cell * cells.start :])))
        is_measured &= ~left_out
        corrected, clusters = np.full(len(tested), np.nan), np.zeros(len(tested), np.int32)
        if not is_measured.any():
            return Permuted(corrected, clusters)

        moves = _Arrangements(
            compared.between[is_measured], compared.n_tested, self.cohorts[is_measured]
        )
        is_joint = compared.n_values * compared.n_tested > 1
        kind = _Studentised if is_joint or (self.studentize and moves.shuffles) else _Pooled
        parts = []
        for cells, values in summaries:
            parts.append((cells, part := kind(values[:, is_measured], moves)))
            part.residuals = _moved(part.residuals, store[per_cell * cells.start :])
        usable = np.concatenate([part.usable for _, part in parts])
        if not usable.any():
            return Permuted(corrected, clusters)
        corrected, smallest = np.zeros(len(tested)), 0.0
        kinds = [moves, moves.as_flips()] if self.studentize and moves.is_lopsided else [moves]
        for each in kinds:
            possible = each.draw(int(self.n_permutations), self.rng, label)
            observed, clusters, maxima = self._permute(parts, each)
            corrected = np.maximum(corrected, surrogate_p(observed, maxima[1:]))
            smallest = max(smallest, 1 / min(possible, len(each)))
        rearranged = " and ".join("shuffled" if each.shuffles else "flipped" for each in kinds)
        corrected[~usable] = np.nan
        return Permuted(corrected, clusters, rearranged, sum(map(len, kinds)), smallest)

    def _permute(
        self, parts: "list[tuple[slice, _Pooled | _Studentised]]", moves: "_Arrangements"
    ) -> tuple[Array, Array, Array]:
        """Each cell's observed statistic and cluster, and each arrangement's largest statistic."""
        threshold = np.concatenate([part.threshold(self.cluster_alpha) for _, part in parts])
        df = np.concatenate([part.correlation_df for _, part in parts])
        maxima, n_cells = np.empty(len(moves)), len(threshold)

        def scores(batch: slice) -> Array:
            found, arranged = np.empty((batch.stop - batch.start, n_cells)), moves[batch]
            for cells, part in parts:
                part.scores(*arranged, out=found[:, cells])
                release_pages(part.residuals)
            return found

        def work(batch: slice) -> None:
            if self.neighbors:
                maxima[batch] = self.neighbors.largest(scores(batch), threshold, df)
            else:
                arranged = moves[batch]
                peaks = []
                for _, part in parts:
                    peaks.append(part.largest_deviate(part.scores(*arranged)))
                    release_pages(part.residuals)
                maxima[batch] = np.max(peaks, axis=0)
            bar.advance(batch.stop - batch.start)

        widest = max(parts[0][0].stop, len(moves.between)) * moves.between.shape[1]
        size = min(_BLOCK_SCORES // widest, _MAP_SCORES // n_cells)
        with Progress(len(moves), "Permutations", self.progress) as bar, one_blas_thread():
            clusters, observed = np.zeros(n_cells, np.int32), scores(slice(0, 1))[0]
            if self.neighbors:
                clusters, observed = self.neighbors.clusters(observed, threshold, df)
            else:
                observed = np.concatenate([part.deviates(observed[cells]) for cells, part in parts])
            run_tasks(work, spans(len(moves), size), min(self.workers, _MOST_THREADS))
        return observed, clusters, maxima


def _store(size: int) -> Array:
    """An empty array for the subjects' values: in memory, or if large in a temporary file."""
    if 8 * size <= _MOST_BYTES_HELD:
        return np.empty(size)
    with tempfile.TemporaryFile() as file:
        for part in spans(size, _MAP_SCORES):  # a full disk must fail here, and not in the mapping
            file.write(bytes(8 * (part.stop - part.start)))
        file.flush()
        return np.asarray(np.memmap(file, float, "r+"))


def _moved(values: Array, store: Array) -> Array:
    """A copy of `values` that lies at the start of `store`."""
    place = store[: values.size].reshape(values.shape)
    place[...] = values
    release_pages(store)
    return place


class _Arrangements:
    """The permutations: shuffles for an effect between subjects, and else flips of signs."""

    def __init__(self, between: Array, n_tested: int, cohorts: Array) -> None:
        self.between, self.n_tested, self.nuisance = between, n_tested, between[:, :-n_tested]
        self.shuffles = combination(self.nuisance, np.ones(len(between))) is not None
        self._cohorts = np.unique(cohorts, return_inverse=True)[1]
        observed = np.arange(len(between)) if self.shuffles else np.ones(len(between))
        self._moves = observed[None].astype(np.int32)
        sizes = np.bincount(self._cohorts)
        is_small = sizes < min(sizes.max(), _LARGE_GROUP)
        self.is_lopsided = self.shuffles and is_small.any()
        """Whether shuffling is too bold if the smaller group is the more variable."""
        shares = np.where(is_small & (not self.shuffles), sizes / sizes.max(), 1)
        self.weights = np.maximum(shares, _LEAST_WEIGHT)[self._cohorts]
        """Each subject's weight in fitting the nuisance. Equal ones would hand a small group's
        noise to the others, and so make flips too bold for the mean of the groups' means."""

    def as_flips(self) -> "_Arrangements":
        """A copy that flips the residuals' signs, so that each subject keeps its own variance."""
        flips = copy.copy(self)
        flips.shuffles, flips._moves = False, np.ones_like(self._moves)
        return flips

    def __len__(self) -> int:
        return len(self._moves)

    def __getitem__(self, batch: slice) -> tuple[Array, Array]:
        """The designs as (arrangements, columns, subjects), and the subjects' cohorts in each."""
        moves = self._moves[batch]
        if self.shuffles:
            return np.ascontiguousarray(self.between[moves].swapaxes(1, 2)), self._cohorts[moves]
        designs = np.ascontiguousarray(moves[:, None] * self.between.T)
        return designs, np.tile(self._cohorts, (len(moves), 1))

    def draw(self, most: int, rng: np.random.Generator, label: str) -> int:
        """Draw up to `most` arrangements, the observed one first, and return how many there are.

        If there are no more sign flips than that, each is used once.
        """
        count = len(self.between)
        if not self.shuffles and (half := 2 ** (count - 1)) <= most:
            # The other half are their mirror images.
            flips = itertools.islice(itertools.product((1, -1), repeat=count), half)
            self._moves = np.fromiter(flips, (np.int32, count))
        else:
            self._moves = np.tile(self._moves[0], (most, 1))
            for batch in spans(most - 1, _MAP_SCORES // count):
                moves = self._moves[1:][batch]
                if self.shuffles:
                    moves[:] = rng.permuted(moves, axis=1)
                else:
                    moves[:] = rng.choice((1, -1), moves.shape)

        if self.shuffles:
            alike = np.unique(self.between, axis=0, return_counts=True)[1]
            possible = math.factorial(count) // math.prod(map(math.factorial, alike))
            # Two equal groups that change places give the same statistic.
            possible //= 2 if len(alike) == 2 and alike[0] == alike[1] else 1
        else:  # an effect in one group rests on that group's subjects
            tested = self.between[:, -self.n_tested :]
            own = tested - self.nuisance @ np.linalg.lstsq(self.nuisance, tested)[0]
            count = int(np.count_nonzero((np.abs(own) > TOLERANCE).any(axis=1)))
            possible = 2 ** (count - 1)
        if possible <= 20:
            warn(
                f"The {count} subjects behind {label} can be rearranged in only {possible} ways, "
                "too few for a permutation test at the 5% level. Use another correction."
            )
        return possible


class _Residuals:
    """The subjects' values in a block of cells, less the nuisance, and 0 where they have none."""

    def __init__(self, summaries: Array, moves: _Arrangements) -> None:
        """`summaries` are (values, subjects, cells)."""
        present = np.isfinite(summaries[0])
        self._patterns, self._pattern_of = distinct_columns(present)
        designs = self._patterns.T[:, :, None] * moves.between
        nuisance, ranks = designs[..., : -moves.n_tested], _ranks(designs)
        given = np.where(present, summaries, 0)
        inverses = np.linalg.pinv(nuisance * moves.weights[:, None], rtol=TOLERANCE) * moves.weights
        fitted = moves.nuisance @ np.einsum("cks,vsc->vkc", inverses[self._pattern_of], given)
        residuals = np.where(present, given - fitted, 0)
        lengths = np.linalg.norm(residuals, axis=1, keepdims=True)

        df = (self._patterns.sum(axis=0) - ranks)[self._pattern_of]
        is_told = (ranks == _ranks(nuisance) + moves.n_tested)[self._pattern_of]
        self.usable = (df > 0) & is_told & (lengths > 0).all(axis=(0, 1))
        self._df = np.maximum(df, 1).astype(float)
        self.residuals = residuals / np.where(self.usable, lengths, np.inf)


class _Pooled(_Residuals):
    """Scores each cell by its partial correlation r with the design's last column.

    That pools the groups' variances. Its t is r √(df / (1 − r²)).
    """

    def __init__(self, summaries: Array, moves: _Arrangements) -> None:
        super().__init__(summaries, moves)
        self.correlation_df, self._distinct_df = self._df, np.unique(self._df[self.usable])
        self._is_plain = moves.between.shape[1] == 1  # then signs change, and nothing else
        if self._is_plain:
            squares = (moves.between[:, 0] ** 2 @ self._patterns)[self._pattern_of]
            self.residuals /= np.sqrt(np.where(self.usable, squares, 1))

    def threshold(self, alpha: float) -> Array:
        """For each cell, the |r| that has a two-sided p of `alpha`."""
        from scipy import special

        df, which = np.unique(self._df, return_inverse=True)
        t = special.stdtrit(df, 1 - alpha / 2)
        return (t / np.sqrt(df + t**2))[which]

    def scores(self, designs: Array, _: Array, out: Array | None = None) -> Array:
        """The r of (arrangements, cells), by Gaussian elimination in all cells at once."""
        if self._is_plain:
            return np.matmul(designs[:, 0], self.residuals[0], out=out)
        columns, patterns = list(designs.swapaxes(0, 1)), self._patterns.astype(float)
        by_cell = self._pattern_of if patterns.shape[1] > 1 else slice(None)
        gram = [[(a * b) @ patterns for b in columns[: i + 1]] for i, a in enumerate(columns)]
        sizes = [row[-1] for row in gram]
        moments = [column @ self.residuals[0] for column in columns]
        for k, size in enumerate(sizes):
            # A column that the subjects of a cell cannot tell explains nothing there.
            pivot = np.where(gram[k][k] > 1e-12 * size, gram[k][k], np.inf)
            for i in range(k + 1, len(sizes)):
                share = gram[i][k] / pivot
                moments[i] -= share[:, by_cell] * moments[k]
                for j in range(k + 1, i + 1):
                    gram[i][j] = gram[i][j] - share * gram[j][k]
            moments[k] *= (pivot**-0.5)[:, by_cell]
        unexplained = 1 - sum(moment**2 for moment in moments[:-1])
        return np.divide(moments[-1], np.sqrt(np.maximum(unexplained, 1e-12)), out=out)

    def deviates(self, r: Array) -> Array:
        return normal_deviate(r, self._df)

    def largest_deviate(self, r: Array) -> Array:
        if len(self._distinct_df) == 1:  # as it mostly is, and then the largest r has it
            return normal_deviate(np.abs(r).max(axis=1), self._distinct_df)
        return self.deviates(r).max(axis=1)


class _Studentised(_Residuals):
    """Scores each cell by Welch's t as a z; with several columns, by the root of a χ².

    Its distribution hardly changes when subjects of unequal variance change places.
    """

    correlation_df = np.empty(0)

    def __init__(self, summaries: Array, moves: _Arrangements) -> None:
        super().__init__(summaries, moves)
        self._n_tested, self._size = moves.n_tested, moves.n_tested * len(summaries)
        order = np.argsort(self._pattern_of, kind="stable")
        self._in_place = np.argsort(order)
        self.residuals = np.ascontiguousarray(np.moveaxis(self.residuals, 2, 0)[order])
        self._cells = np.ascontiguousarray(self._patterns.T), self._pattern_of[order]
        self.usable &= np.isfinite(self._wald(*moves[:1])[0][0, self._in_place])
        self.residuals[~self.usable[order]] = 0

    def threshold(self, alpha: float) -> Array:
        from scipy import special

        return np.full(len(self.usable), np.sqrt(special.chdtri(self._size, alpha)))

    def scores(self, designs: Array, cohorts: Array, out: Array | None = None) -> Array:
        wald, df = self._wald(designs, cohorts)
        wald[np.isnan(wald)] = 0
        # Bartlett's approximation for Hotelling's T². For one column it is close to Wallace's.
        squares = np.maximum(df - self._size / 2, 0) * np.log1p(np.abs(wald) / df)
        return np.copysign(np.sqrt(squares), wald).take(self._in_place, axis=1, out=out)

    def deviates(self, z: Array) -> Array:
        return np.abs(z)

    def largest_deviate(self, z: Array) -> Array:
        return np.abs(z).max(axis=1)

    def _wald(self, designs: Array, cohorts: Array) -> tuple[Array, Array]:
        from finn.statistics._loops import studentised

        return studentised(designs, self._n_tested, cohorts, *self._cells, self.residuals)


def _ranks(matrices: Array) -> Array:
    if not matrices.shape[-1]:
        return np.zeros(len(matrices), int)
    return np.linalg.matrix_rank(matrices, rtol=TOLERANCE)


def normal_deviate(r: Array, df: Array) -> Array:
    """About the |z| with the same p as a correlation r (Wallace 1959).

    On that scale, cells with few subjects do not set the maximum.
    """
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(-df * np.log1p(-np.minimum(r**2, 1 - 1e-12)))
