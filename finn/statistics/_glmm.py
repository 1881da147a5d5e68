"""One mixed model."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.statistics._design import Contrasts, Design, build_design
from finn.statistics._families import Family, FamilyName, checked_family
from finn.statistics._fit import SINGULAR_NOTE, Fit, Fitter
from finn.statistics._formula import parse_formula
from finn.statistics._grammar import Node
from finn.statistics._model import Engine, Model, Test
from finn.statistics._result import MixedModel, tables
from finn.statistics._table import Table


def glmm(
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
) -> MixedModel:
    """Fit a generalised linear mixed model (Bates et al. 2015).

    With several values for each subject and condition, let the effect vary by subject, as in
    ``(1 + condition | subject)``. ``(1 | subject)`` alone gives far too many false positives.

    Parameters
    ----------
    table : DataFrame or dict of arrays
        Rows with a missing value are dropped and counted. Columns of text, of booleans and of
        categories are factors.
    formula
        In lme4's notation, with slopes, nested (``a/b``) and crossed groups, and interactions. Put
        column names with punctuation in backticks. It may call only I, abs, exp, log, log2, log10,
        scale, sqrt, factor, offset and cbind.
    family
        Gaussian models are fitted by REML, and the others by the Laplace approximation. A binomial
        response has two values, or is ``cbind(successes, failures)``.
    link
        The default is the first; those in brackets need R. Gaussian: identity, (log, inverse).
        Binomial: logit, probit, cloglog, (cauchit). Poisson: log, (identity, sqrt). Gamma: log,
        inverse, (identity); R's own default for Gamma is the inverse.
    engine
        ``"embedded"`` is the `glmm` package. ``"r"`` is lme4, lmerTest and car; it alone fits
        ``(x || g)``, ``(0 + x | g)`` and slopes that are not fixed effects too.
    test
        By default, terms get F-tests with Satterthwaite's degrees of freedom in Gaussian models,
        and Wald χ² tests in the others. ``"wald"`` gives χ² in Gaussian models too.
    factors
        Numeric columns to treat as factors.
    reference
        The reference level of each factor that it names, as in ``{"eyes": "open"}``. Otherwise
        it is the first in sorted order, or the first category of a Categorical.
    contrasts
        ``"treatment"``, ``"sum"``, ``"helmert"`` or ``"poly"``, as in R: one for all factors, or a
        dict by factor. Neither this nor `reference` changes the tests of terms.

    Returns
    -------
    MixedModel

    Raises
    ------
    ValueError
        If the fit fails. One that does not converge gives a warning, and NaN for every p.

    Examples
    --------
    >>> table = {
    ...     "subject": ["a", "a", "b", "b", "c", "c", "d", "d"],
    ...     "eyes": ["closed", "open"] * 4,
    ...     "alpha": [9, 4, 15, 11, 6, 0, 12, 7],
    ... }
    >>> model = glmm(table, "alpha ~ eyes + (1 | subject)", reference={"eyes": "open"})
    >>> model.coefficients.loc["eyesclosed", ["estimate", "df"]].round(2).tolist()
    [5.0, 3.0]
    """
    distribution, parsed = checked_family(family, link), parse_formula(formula)
    if parsed.response is None or not (measured := list(parsed.response.columns())):
        raise ValueError(f"formula must have the form 'response ~ predictors', got {formula!r}.")
    if parsed.response in parsed.variables:
        raise ValueError(f"The response of {formula!r} is among its own predictors.")
    data = Table(table, [*measured, *parsed.predictors], factors)
    response, notes = _response(data, parsed.response, distribution)
    design = build_design(data, parsed, reference, contrasts)

    rows = np.flatnonzero(response.sum(axis=1) != 0) if response.ndim == 2 else np.arange(len(data))
    fitter = Fitter(Model(design, distribution, engine, test), rows)
    fit = fitter.fit(response[rows])
    doubts = [*fit.notes, *_redundancies(fit, fitter, design)]
    for note in doubts:
        if note != SINGULAR_NOTE:
            warn(note)

    if engine == "r" and distribution.name == "gamma" and design.random:
        notes.append("lme4 can misjudge the variances of a Gamma model; compare engine='embedded'.")
    n_given = len(data.complete)
    if len(data) < n_given:
        notes.append(f"Dropped {n_given - len(data)} of {n_given} rows for missing values.")
    if len(rows) < len(data):
        notes.append(f"Dropped {len(data) - len(rows)} of {n_given} rows for having no trials.")
    return MixedModel(
        formula,
        distribution.name,
        distribution.link,
        engine,
        **tables(fit, fitter, design, distribution),
        levels=design.levels,
        n=len(rows),
        n_dropped=n_given - len(rows),
        converged=fit.converged,
        singular=fit.singular,
        notes=(*doubts, *notes),
    )


def _response(table: Table, node: Node, family: Family) -> tuple[Array, list[str]]:
    """The values, and a note on how they were read."""
    if node.is_call("cbind"):
        if family.name != "binomial":
            raise ValueError(f"The response {node} needs family='binomial', got {family.name!r}.")
        return np.column_stack([table.numbers(side) for side in node.operands]), []
    if family.name == "binomial" and node.kind == "column" and table.is_factor(node.text):
        codes, levels = table.factor(node.text)
        if len(levels) != 2:
            raise ValueError(f"A binomial response must have two levels, got {listing(levels)}.")
        return codes.astype(float), [f"A success is {node} = {levels[1]}."]
    return table.numbers(node), []


def _redundancies(fit: Fit, fitter: Fitter, design: Design) -> Iterator[str]:
    if dropped := list(np.delete(design.fixed.labels, fitter.kept)):
        yield f"Dropped, as the other columns already hold them: {listing(dropped)}."
    for (term, label), df in zip(design.terms.items(), fit.tests[1], strict=True):
        if not df >= np.count_nonzero(design.fixed.terms == term):
            extent = "cannot be tested" if np.isnan(df) else "is tested only in part"
            yield f"With empty or redundant columns, {label} {extent}."
    for item, kept in zip(design.random, fitter.random_kept, strict=True):
        if dropped := list(np.delete(item.matrix.labels, kept)):
            yield f"Dropped as redundant among the effects of {item.group}: {listing(dropped)}."
