"""One design fitted to every channel, frequency or pair."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from finn.core import checks
from finn.core.arrays import float_copy, real_array_like
from finn.core.progress import Progress
from finn.core.types import Array, ArrayLike
from finn.statistics._design import build_design
from finn.statistics._embedded import fit_embedded, fixed_effects_matrix
from finn.statistics._formula import parse_formula
from finn.statistics._glmm import FAMILIES, Family


@dataclass(frozen=True)
class MixedModelMap:
    """A mixed model for each cell.

    Attributes
    ----------
    effects
        The coefficients' labels, as in `MixedModel`, the intercept among them.
    estimate, se, df, p : ndarray, shape (effects, ...)
        NaN where the cell failed, or where its rows cannot tell that effect.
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
    n: Array
    converged: Array
    singular: Array
    notes: Array


def glmm_map(
    values: ArrayLike,
    table: Any,
    formula: str,
    *,
    family: Family = "gaussian",
    engine: Literal["embedded"] = "embedded",
    factors: Collection[str] | None = None,
    progress: bool | None = None,
) -> MixedModelMap:
    """Fit the same mixed model to each trailing cell of an array.

    Parameters
    ----------
    values : array-like, shape (rows, ...)
        The responses. NaN drops a row from its own cell only.
    table : DataFrame or dict of arrays
        The predictors, with one row for each row of `values`.
    formula
        As in `glmm`. Its response, under any name or none, stands for `values`.
    family, engine, factors
        As in `glmm`.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    MixedModelMap
        With uncorrected p-values: see `adjust_p`. Each effect keeps its reference level in every
        cell.

    Examples
    --------
    >>> table = {"subject": np.repeat(np.arange(8), 2), "task": ["off", "on"] * 8}
    >>> values = np.random.default_rng(0).standard_normal((16, 3))
    >>> values[1::2, 2] += 5
    >>> found = glmm_map(values, table, "power ~ task + (1 | subject)")
    >>> found.effects, found.p[1] < 0.001
    (('(Intercept)', 'taskon'), array([False, False,  True]))
    """
    checks.choice("family", family, FAMILIES)
    checks.choice("engine", engine, ("embedded",))
    responses = float_copy(real_array_like(values, "values"), "double")
    parsed = parse_formula(formula)
    if "(" in parsed.response or len(parsed.columns_in(parsed.response)) > 1:
        raise ValueError(
            f"The response in {formula!r} must be a plain name; transform values first."
        )
    design = build_design(table, parsed, parsed.columns_in(parsed.predictors), factors)
    if responses.shape[:1] != design.complete.shape:
        raise ValueError(
            f"values must have one row for each of the table's {len(design.complete)}, "
            f"got shape {responses.shape}."
        )
    matrix, codes = fixed_effects_matrix(design)

    cells: tuple[int, ...] = responses.shape[1:]
    numbers = np.full((4, len(codes), *cells), np.nan)
    converged, singular = np.zeros(cells, bool), np.zeros(cells, bool)
    n, notes = np.zeros(cells, int), np.empty(cells, object)
    with Progress(n.size, "Models", progress, unit="model") as bar:
        for cell in np.ndindex(cells):
            bar.advance()
            response = responses[:, *cell]
            rows = design.complete & np.isfinite(response)
            n[cell] = rows.sum()
            try:
                if not rows.any():
                    raise ValueError("No row has a value.")
                fit = fit_embedded(design, rows, family, response[rows])
            except ValueError as error:
                notes[cell] = (str(error),)
                continue
            converged[cell], singular[cell] = fit.raw.converged, fit.raw.singular
            notes[cell] = fit.notes
            by_code = dict(zip(fit.codes, np.c_[fit.estimate, fit.se, fit.df, fit.p], strict=True))
            for index, estimable in enumerate(_estimable(matrix[rows[design.complete]])):
                if estimable and codes[index] in by_code:
                    numbers[:, index][:, *cell] = by_code[codes[index]]
                else:
                    notes[cell] += (f"The rows cannot tell {design.decode(codes[index])}.",)
    estimate, se, df, p = numbers
    effects = tuple(map(design.decode, codes))
    return MixedModelMap(effects, estimate, se, df, p, n, converged, singular, notes)


def _estimable(matrix: Array) -> Array:
    """Which coefficients these rows determine.

    When a reference level has no rows, an engine picks another and reuses the labels for different
    comparisons. Those must not reach the map.
    """
    from scipy.linalg import null_space

    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
    return np.abs(null_space(triangle, rcond=1e-10)).max(axis=1, initial=0) < 1e-6
