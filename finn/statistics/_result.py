"""A fitted model as tables."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core.errors import listing
from finn.statistics._design import Design
from finn.statistics._families import Family
from finn.statistics._fit import Fit, Fitter, coefficient_p, term_p

if TYPE_CHECKING:
    import pandas as pd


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

    def __repr__(self) -> str:
        head = [
            self.formula,
            f"{self.family.capitalize()} response, {self.link} link, {self.n} rows, "
            f"{'R' if self.engine == 'r' else self.engine} engine",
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


def tables(fit: Fit, fitter: Fitter, design: Design, family: Family) -> dict[str, Any]:
    """The DataFrames of a `MixedModel`."""
    import pandas as pd
    from scipy import special

    estimate, se, df = fit.coefficients
    margin = special.stdtrit(df, 0.975) * se
    coefficients = {"estimate": estimate, "se": se, "df": df, "p": coefficient_p(estimate, se, df)}
    coefficients |= {"lower": estimate - margin, "upper": estimate + margin}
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
    return {
        "coefficients": pd.DataFrame(coefficients, index=design.fixed.labels),
        "terms": pd.DataFrame(terms, index=list(design.terms.values())),
        "random": _listed(variances, ["group", "term"], ["variance", "sd"]),
        "correlations": _listed(correlations, ["group", "first", "second"], ["correlation"]),
    }


def _listed(rows: list[Any], texts: list[str], numbers: list[str]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=texts + numbers).astype(dict.fromkeys(numbers, float))
