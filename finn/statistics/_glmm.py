"""One mixed model."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from finn.core import checks
from finn.core.errors import warn
from finn.core.types import Array
from finn.statistics._design import Design, build_design
from finn.statistics._embedded import SINGULAR_NOTE, Fit, fit_embedded
from finn.statistics._formula import parse_formula

if TYPE_CHECKING:
    import pandas as pd

Family: TypeAlias = Literal["gaussian", "binomial", "poisson"]
FAMILIES = ("gaussian", "binomial", "poisson")

_COUNTS = re.compile(r"cbind\((c\d+_),(c\d+_)(?: - (c\d+_))?\)")


@dataclass(frozen=True)
class MixedModel:
    """A fitted mixed model. Print it for a summary.

    Attributes
    ----------
    formula
        As given.
    coefficients : DataFrame
        A row for each, labelled as in lme4: estimate, se, df, p, and the 95% interval in lower
        and upper. df is infinite where the test is a z-test.
    terms : DataFrame
        A type III test for each term: statistic, df, den_df and p. The statistic is F, or χ² where
        den_df is infinite.
    random : DataFrame
        A row for each variance component: group, term, variance and sd.
    n
        The rows that were used.
    converged, singular
        Without convergence every p is NaN. A singular fit has a variance of zero or a correlation
        of ±1.
    notes
        What to know before trusting the fit, in words.
    """

    formula: str
    coefficients: "pd.DataFrame"
    terms: "pd.DataFrame"
    random: "pd.DataFrame"
    n: int
    converged: bool
    singular: bool
    notes: tuple[str, ...]

    def __str__(self) -> str:
        tables = {"Coefficients": self.coefficients, "Terms": self.terms, "Random": self.random}
        parts = [
            f"{title}\n{table.to_string(float_format='{:.4g}'.format, index=title != 'Random')}"
            for title, table in tables.items()
            if len(table)
        ]
        return "\n\n".join([f"{self.formula}  ({self.n} rows)", *parts, *self.notes])


def glmm(
    table: Any,
    formula: str,
    *,
    family: Family = "gaussian",
    engine: Literal["embedded"] = "embedded",
    test: Literal["wald"] | None = None,
    factors: Collection[str] | None = None,
) -> MixedModel:
    """Fit a generalised linear mixed model (Bates et al. 2015).

    With several values for each subject and condition, let the effect vary by subject, as in
    ``(1 + condition | subject)``. ``(1 | subject)`` alone gives far too many false positives.

    Parameters
    ----------
    table : DataFrame or dict of arrays
        Rows with a missing value are dropped and counted. Text columns are factors, whose
        reference is the first level in sorted order, or the first category of a Categorical.
    formula
        In lme4's notation. Put column names with spaces in backticks.
    family
        Gaussian models are fitted by REML. Binomial (logit) and Poisson (log) ones use the Laplace
        approximation.
    engine
        ``"embedded"``: the `glmm` package.
    test
        By default, terms get F-tests with Satterthwaite's degrees of freedom in Gaussian models,
        and Wald χ² tests in the others. ``"wald"`` gives χ² in Gaussian models too.
    factors
        Numeric columns to treat as factors.

    Returns
    -------
    MixedModel

    Examples
    --------
    >>> table = {
    ...     "subject": ["a", "a", "b", "b", "c", "c", "d", "d"],
    ...     "eyes": ["closed", "open"] * 4,
    ...     "alpha": [9, 4, 15, 11, 6, 0, 12, 7],
    ... }
    >>> model = glmm(table, "alpha ~ eyes + (1 | subject)")
    >>> model.coefficients.loc["eyesopen", ["estimate", "df"]].round(2).tolist()
    [-5.0, 3.0]
    """
    checks.choice("family", family, FAMILIES)
    checks.choice("engine", engine, ("embedded",))
    checks.choice("test", test, (None, "wald"))
    parsed = parse_formula(formula)
    design = build_design(table, parsed, parsed.columns, factors)
    n = int(design.complete.sum())
    if n == 0:
        raise ValueError("The table has no row in which all of the formula's columns have a value.")

    fit = fit_embedded(design, design.complete, family, _response(design, family))
    for note in fit.notes:
        if note != SINGULAR_NOTE:
            warn(note)
    notes = list(fit.notes)
    if dropped := len(design.complete) - n:
        notes.append(f"Dropped {dropped} of {dropped + n} rows for missing values.")
    if problem := fit.raw.term_table_type3["error"]:
        notes.append(f"No tests of terms: {design.decode(problem)}")
    return MixedModel(
        formula,
        _coefficients(fit, design),
        _terms(fit, design, wald=test == "wald"),
        _random(fit, design, family),
        n,
        bool(fit.raw.converged),
        bool(fit.raw.singular),
        tuple(notes),
    )


def _response(design: Design, family: str) -> Array | tuple[Array, Array]:
    columns, coded = design.rows(design.complete), design.formula.response
    if coded in columns:
        return columns[coded]
    if family == "binomial" and (counts := _COUNTS.fullmatch(coded)):
        return columns[counts[1]], columns[counts[2]] - (columns[counts[3]] if counts[3] else 0)
    raise ValueError(
        "The response must be one column, or cbind(successes, failures) with family='binomial'; "
        f"got {design.decode(coded)!r}."
    )


def _coefficients(fit: Fit, design: Design) -> "pd.DataFrame":
    import pandas as pd
    from scipy import special

    margin = special.stdtrit(fit.df, 0.975) * fit.se
    columns = {"estimate": fit.estimate, "se": fit.se, "df": fit.df, "p": fit.p}
    interval = {"lower": fit.estimate - margin, "upper": fit.estimate + margin}
    return pd.DataFrame(columns | interval, index=[design.decode(code) for code in fit.codes])


def _terms(fit: Fit, design: Design, wald: bool) -> "pd.DataFrame":
    import pandas as pd
    from scipy import special

    stored = fit.raw.term_table_type3
    if stored["error"]:
        return pd.DataFrame(columns=["statistic", "df", "den_df", "p"], dtype=float)
    statistic, df, den_df, p = (stored[k] for k in ("statistic", "num_df", "den_df", "p_value"))
    if stored["test"] == "F" and wald:
        statistic = statistic * df
        p = special.chdtrc(df, statistic)
    return pd.DataFrame(
        {
            "statistic": statistic,
            "df": df,
            "den_df": den_df if stored["test"] == "F" and not wald else np.inf,
            "p": p if fit.testable else np.nan,
        },
        index=[design.decode(label) for label in stored["label"]],
    )


def _random(fit: Fit, design: Design, family: str) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        (design.decode(group), design.decode(term), sd**2, sd)
        for index, (group, terms) in enumerate(fit.raw.re_groups)
        for term, sd in zip(terms, fit.raw.stddev_corr(index)[0], strict=True)
    ]
    if family == "gaussian":
        rows.append(("Residual", "", fit.raw.dispersion, fit.raw.dispersion**0.5))
    return pd.DataFrame(rows, columns=["group", "term", "variance", "sd"])
