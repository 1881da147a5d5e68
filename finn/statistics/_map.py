"""One design fitted to every channel, frequency or pair."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.errors import warn
from finn.core.threads import worker_count
from finn.core.types import Array, ArrayLike, Seed
from finn.statistics._adjust import adjust_rows
from finn.statistics._cells import fit_cells
from finn.statistics._clusters import neighbor_pairs
from finn.statistics._design import Contrasts, Design, build_design, group_members
from finn.statistics._families import Family, FamilyName, checked_family
from finn.statistics._fit import coefficient_p, term_p
from finn.statistics._formula import parse_formula
from finn.statistics._grammar import normalised
from finn.statistics._model import Engine, Model, Test
from finn.statistics._permutation import (
    CLUSTER_ALPHA,
    MAP_CORRECTIONS,
    N_PERMUTATIONS,
    PERMUTATION_TESTS,
    UNPERMUTED_NOTE,
    MapCorrection,
    PermutationTest,
)
from finn.statistics._subjects import find_subjects
from finn.statistics._table import Table


@dataclass(frozen=True, eq=False)
class MixedModelMap:
    """A mixed model for each cell.

    Attributes
    ----------
    effects
        The coefficients' labels, as in `MixedModel`, the intercept among them.
    estimate, se, df, p : ndarray, shape (effects, ...)
        NaN where the cell failed, or where its rows cannot tell that effect.
    p_corrected : ndarray, shape (effects, ...)
        Corrected over the cells that have a p, for each effect by itself. With clusters, each cell
        has its cluster's p, and 1 outside all clusters.
    correction
        How it was corrected.
    terms
        The terms' labels, as in `MixedModel`.
    term_statistic, term_p : ndarray, shape (terms, ...)
        The type III tests. They are not corrected: see `adjust_p`.
    n : ndarray, shape (...)
        The rows with a value.
    converged, singular : ndarray of bool, shape (...)
    notes : ndarray of object, shape (...)
        For each cell a tuple of sentences: why it failed, or what to know about its fit.
    """

    effects: tuple[str, ...]
    estimate: Array
    se: Array
    df: Array
    p: Array
    p_corrected: Array
    correction: str
    terms: tuple[str, ...]
    term_statistic: Array
    term_p: Array
    n: Array
    converged: Array
    singular: Array
    notes: Array


def glmm_map(
    values: ArrayLike,
    table: Any,
    formula: str,
    *,
    family: FamilyName = "gaussian",
    link: str | None = None,
    engine: Engine = "embedded",
    test: Test = None,
    factors: Collection[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    contrasts: Contrasts = "treatment",
    correction: MapCorrection = "holm",
    subject: str | None = None,
    adjacency: ArrayLike | None = None,
    cluster_alpha: float = CLUSTER_ALPHA,
    n_permutations: int = N_PERMUTATIONS,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> MixedModelMap:
    """Fit the same mixed model to each trailing cell of an array, and correct over the cells.

    Parameters
    ----------
    values : array-like, shape (rows, ...)
        The responses. NaN or infinity drops a row from its own cell only.
    table : DataFrame or dict of arrays
        The predictors, with one row for each row of `values`.
    formula
        As in `glmm`. Its response, under any name or none, stands for `values`.
    family, link, engine, test, factors, reference, contrasts
        As in `glmm`.
    correction
        ``"holm"``, ``"bonferroni"`` or ``"fdr"``, as in `adjust_p`; or a permutation test, by
        ``"max"`` statistic (Nichols and Holmes 2002) or by ``"cluster"`` (Maris and Oostenveld
        2007). These reduce each subject to its own estimate of the effect, then flip the signs of
        whole subjects for an effect within them, and shuffle whole subjects for one between them.
        They need a Gaussian response, or a Gamma one with the log link.
    subject
        The column whose levels are permuted. By default, the outermost group of the formula.
    adjacency
        For clusters: standard channel names for the first axis of the cells, or a square matrix,
        dense or sparse, over their leading axes. Along all other axes, and along all without it,
        each cell is next to the following one, as frequencies and times are.
    cluster_alpha
        The two-sided p under which a cell joins a cluster.
    n_permutations, rng
        The number of rearrangements, and their seed. If there are no more sign flips than that,
        each is used once.
    workers
        Processes for the fits, once they are worth starting, and threads for the permutations.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    MixedModelMap
        Each effect keeps its reference level in every cell.

    Examples
    --------
    >>> table = {"subject": np.repeat(np.arange(8), 2), "task": ["off", "on"] * 8}
    >>> values = np.random.default_rng(0).standard_normal((16, 3))
    >>> values[1::2, 2] += 5
    >>> found = glmm_map(values, table, "power ~ task + (1 | subject)", correction="max")
    >>> found.effects, found.p_corrected[1] < 0.05
    (('(Intercept)', 'taskon'), array([False, False,  True]))
    """
    distribution, parsed = checked_family(family, link), parse_formula(formula)
    checks.choice("correction", correction, MAP_CORRECTIONS)
    n_workers = worker_count(workers)
    if parsed.response is not None and parsed.response.kind != "column":
        raise ValueError(
            f"The response in {formula!r} must be a plain name; transform values first."
        )
    named = () if subject is None else (normalised(subject),)
    data = Table(table, [*parsed.predictors, *named], factors)
    responses, shape = _responses(values, data)
    design = build_design(data, parsed, reference, contrasts)
    model = Model(design, distribution, engine, test)

    permutations = None
    if correction in PERMUTATION_TESTS:
        linear = _on_the_link_scale(responses, design, distribution)
        permutations = PermutationTest(
            group_members(data, named) if named else find_subjects(design),
            neighbor_pairs(adjacency, shape) if correction == "cluster" else None,
            n_permutations,
            cluster_alpha,
            checks.generator(rng),
            n_workers,
            progress,
        )
    if adjacency is not None and correction != "cluster":
        warn(f"adjacency is for correction='cluster', and {correction!r} does not use it.")

    fits = fit_cells(model, responses, n_workers, progress)
    p = coefficient_p(*fits.coefficients)
    if np.isnan(p).all():
        warn(f"No cell could be tested. In the first: {' '.join(fits.notes[0])}")
    if permutations is None:
        corrected = adjust_rows(p, correction)
    else:
        corrected = permutations.corrected_p(linear, design, np.isfinite(p))
        _note_unpermuted(np.isfinite(p) & np.isnan(corrected), design, fits.notes)

    arrays = dict(zip(("estimate", "se", "df"), fits.coefficients, strict=True))
    arrays |= {"p": p, "p_corrected": corrected}
    arrays |= {"term_statistic": fits.tests[0], "term_p": term_p(*fits.tests)}
    arrays |= {name: getattr(fits, name) for name in ("n", "converged", "singular", "notes")}
    return MixedModelMap(
        effects=tuple(design.fixed.labels),
        terms=tuple(design.terms.values()),
        correction=correction,
        **{name: array.reshape(array.shape[:-1] + shape) for name, array in arrays.items()},
    )


def _responses(values: ArrayLike, table: Table) -> tuple[Array, tuple[int, ...]]:
    """(complete rows, cells), and the shape of the cells."""
    array = real_array_like(values, "values")
    shape = tuple(array.shape)
    if shape[:1] != table.complete.shape or 0 in shape:
        raise ValueError(
            f"values must have one row for each of the table's {len(table.complete)}, and at "
            f"least one cell; got shape {shape}."
        )
    flat = float_copy(array, "double").reshape(shape[0], -1)
    return flat if table.complete.all() else flat[table.complete], shape[1:]


def _note_unpermuted(lacking: Array, design: Design, notes: Array) -> None:
    for label, cells in zip(design.fixed.labels, lacking, strict=True):
        note = UNPERMUTED_NOTE.format(label)
        for cell in np.flatnonzero(cells):
            notes[cell] += (note,)
        if cells.any():
            warn(f"{note} Its p_corrected is NaN in {cells.sum()} of {len(cells)} cells.")


def _on_the_link_scale(responses: Array, design: Design, family: Family) -> Array:
    """The log of a Gamma response is linear in the effects too, up to a constant."""
    if (family.name, family.link) == ("gamma", "log"):
        responses = np.log(np.where(responses > 0, responses, np.nan))
    elif not family.is_linear:
        raise ValueError(
            "Permutation tests need a Gaussian response with the identity link, or a Gamma one "
            f"with the log link; got {family.name} with {family.link}. Use holm or fdr."
        )
    return responses - design.offset[:, None] if design.offset.any() else responses
