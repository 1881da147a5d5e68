"""One mixed model, and its result as tables."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.statistics._algebra import independent_columns
from finn.statistics._design import Contrasts, Design, build_design, group_members
from finn.statistics._families import Family, FamilyName, checked_family
from finn.statistics._fit import SINGULAR_NOTE, Fitter, ResponseFit, coefficient_p, interval, term_p
from finn.statistics._formula import Node, normalised, parse_formula
from finn.statistics._model import CheckedModel, Engine, Test
from finn.statistics._table import Table

if TYPE_CHECKING:
    import pandas as pd

_TEST_WORDS: dict[str | None, str] = {
    "robust": ", robust tests",
    "satterthwaite": ", Satterthwaite's tests, which trust the formula",
    "wald": ", Wald's tests, which trust the formula",
}


@dataclass(frozen=True, eq=False, repr=False)
class MixedModel:
    """A fitted mixed model. Print it for a summary.

    Attributes
    ----------
    formula, family, link, engine
        What was fitted, and by what.
    coefficients : DataFrame
        A row for each, labelled as in lme4, on the scale of the link: estimate, se, df, p, and the
        95% interval in lower and upper. df is infinite where the test is a z-test.
    terms : DataFrame
        A type III test for each term: statistic, df, den_df and p. The statistic is F, or χ² where
        den_df is infinite.
    random : DataFrame
        A row for each variance component: group, term, variance and sd. The residual of a Gamma
        model is its dispersion, the squared coefficient of variation.
    correlations : DataFrame
        A row for each pair of random effects: group, first, second and correlation.
    levels : dict
        Each factor's levels in the order of its coding, the reference first.
    n, n_dropped
        The rows that were used, and those that were dropped for missing values.
    converged, singular
        Without convergence every p is NaN. A singular fit has a variance of zero or a correlation
        of ±1.
    notes
        What to know before trusting the fit, in words.
    test
        ``"robust"``, ``"satterthwaite"`` or ``"wald"``: the one that was used.
    """

    formula: str
    family: str
    link: str
    engine: str
    coefficients: "pd.DataFrame"
    terms: "pd.DataFrame"
    random: "pd.DataFrame"
    correlations: "pd.DataFrame"
    levels: dict[str, tuple[str, ...]]
    n: int
    n_dropped: int
    converged: bool
    singular: bool
    notes: tuple[str, ...]
    test: str | None = None

    def __repr__(self) -> str:
        head = [
            self.formula,
            f"{self.family.capitalize()} response, {self.link} link, {self.n} rows, "
            f"{'R' if self.engine == 'r' else self.engine} engine" + _TEST_WORDS.get(self.test, ""),
            *(f"Levels of {name}: {listing(levels)}" for name, levels in self.levels.items()),
        ]
        is_wald = np.isinf(self.terms["den_df"]).any()
        terms = self.terms.drop(columns="den_df") if is_wald else self.terms
        tables = [
            ("Coefficients, with 95% intervals", self.coefficients, True),
            (f"Terms, type III {'Wald chi-square' if is_wald else 'F'} tests", terms, True),
            ("Variance components", self.random, False),
            ("Correlations", self.correlations, False),
        ]
        parts = [
            f"{title}\n{table.to_string(float_format='{:.5g}'.format, index=has_labels)}"
            for title, table, has_labels in tables
            if len(table)
        ]
        return "\n\n".join(["\n".join(head), *parts, "\n".join(self.notes)]).rstrip()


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
    subject: str | None = None,
) -> MixedModel:
    """Fit a generalised linear mixed model (Bates et al. 2015).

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
        The default is the first; those in brackets need R. Gaussian: identity, (log, inverse;
        without random effects). Binomial: logit, probit, cloglog, (cauchit). Poisson: log,
        (identity, sqrt). Gamma: log, inverse, (identity); R's own default for Gamma is the inverse.
    engine
        ``"embedded"`` needs no R. ``"r"`` is lme4, lmerTest and car; it alone fits
        ``(x || g)``, ``(0 + x | g)`` and slopes that are not fixed effects too.
    test
        ``"robust"``, the default in every family, takes the standard errors from the differences
        between subjects (Pustejovsky and Tipton 2018). ``"satterthwaite"`` trusts a Gaussian model,
        and ``"wald"`` any, with χ² tests of terms. Both give too many false positives when the
        formula lacks a random slope. Crossed groups get one of those, and the result's `test`
        says which.
    factors
        Numeric columns to treat as factors.
    reference
        The reference level of each factor that it names, as in ``{"eyes": "open"}``. Otherwise
        it is the first in sorted order, or the first category of a Categorical.
    contrasts
        ``"treatment"``, ``"sum"``, ``"helmert"`` or ``"poly"``, as in R; or ``"simple"``, which
        compares levels as the first does but averages over them in other factors' effects. One for
        all factors, or a dict by factor. Neither this nor `reference` changes the tests of terms.
    subject
        The column whose levels are independent of each other, for the robust test. By default it
        is the outermost group of the formula, and without groups each row is a subject. With
        sites that hold several subjects, name it, or else the sites count as the subjects.

    Returns
    -------
    MixedModel

    Raises
    ------
    ValueError
        If the fit fails. One that does not converge gives a warning, and NaN for every p.
    RobustTestError
        If the robust test was asked for with crossed groups, or there is only one subject.

    Examples
    --------
    >>> from finn.statistics import glmm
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
    named = () if subject is None else (normalised(subject),)
    data = Table(table, [*measured, *parsed.predictors, *named], factors)
    response, notes = _response(data, parsed.response, distribution)
    design = build_design(data, parsed, reference, contrasts)
    subjects = group_members(data, named) if named else None

    rows = np.flatnonzero(response.sum(axis=1) != 0) if response.ndim == 2 else np.arange(len(data))
    model = CheckedModel(design, distribution, engine, test, subjects)
    fitter = Fitter(model, rows)
    fit = fitter.fit(response[rows])
    doubts = [*fit.notes, *_redundancies(fit, fitter, design)]
    if model.fallback:
        doubts.append(model.fallback)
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
        **_tables(fit, fitter, design, distribution),
        levels=design.levels,
        n=len(rows),
        n_dropped=n_given - len(rows),
        converged=fit.converged,
        singular=fit.singular,
        notes=(*doubts, *notes),
        test=model.test,
    )


def _response(table: Table, node: Node, family: Family) -> tuple[Array, list[str]]:
    """The response's values, and a note on how they were read."""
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


def _redundancies(fit: ResponseFit, fitter: Fitter, design: Design) -> Iterator[str]:
    """A warning for each coefficient, term or random effect that redundant columns affect."""
    if dropped := list(np.delete(design.fixed.labels, fitter.kept)):
        yield f"Dropped, as the other columns already hold them: {listing(dropped)}."
    for (term, label), df in zip(design.terms.items(), fit.tests[1], strict=True):
        if not df >= np.count_nonzero(design.fixed.terms == term):
            extent = "cannot be tested" if np.isnan(df) else "is tested only in part"
            yield f"With empty or redundant columns, {label} {extent}."
    for item in design.random:
        if dropped := list(np.delete(item.matrix.labels, independent_columns(item.matrix.values))):
            yield f"Dropped as redundant among the effects of {item.group}: {listing(dropped)}."


def _tables(fit: ResponseFit, fitter: Fitter, design: Design, family: Family) -> dict[str, Any]:
    """The DataFrames of a `MixedModel`."""
    import pandas as pd

    estimate, se, df = fit.coefficients
    coefficients = {"estimate": estimate, "se": se, "df": df, "p": coefficient_p(estimate, se, df)}
    coefficients |= zip(("lower", "upper"), interval(estimate, se, df), strict=True)
    terms = dict(zip(("statistic", "df", "den_df"), fit.tests, strict=True), p=term_p(*fit.tests))

    variances, correlations = [], []
    for item, kept, matrix in zip(design.random, fitter.random_kept, fit.covariances, strict=True):
        labels = [item.matrix.labels[column] for column in kept]
        sd = np.sqrt(np.maximum(matrix.diagonal(), 0))
        variances += [(item.group, label, s**2, s) for label, s in zip(labels, sd, strict=True)]
        with np.errstate(invalid="ignore", divide="ignore"):
            matrix = np.clip(matrix / np.outer(sd, sd), -1, 1)
        correlations += [
            (item.group, labels[first], labels[second], matrix[first, second])
            for first, second in itertools.combinations(range(len(labels)), 2)
        ]
    if family.has_unit:
        variances.append(("Residual", "", fit.dispersion, fit.dispersion**0.5))
    random = pd.DataFrame(variances, columns=["group", "term", "variance", "sd"])
    pairs = pd.DataFrame(correlations, columns=["group", "first", "second", "correlation"])
    return {
        "coefficients": pd.DataFrame(coefficients, index=design.fixed.labels),
        "terms": pd.DataFrame(terms, index=list(design.terms.values())),
        "random": random.astype({"variance": float, "sd": float}),
        "correlations": pairs.astype({"correlation": float}),
    }
