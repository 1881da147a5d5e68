"""One fit by the `glmm` package, in the user's labels."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics._design import Design

INTERCEPT = "(Intercept)"
SINGULAR_NOTE = "Singular fit: a variance is estimated as zero, or a correlation as -1 or 1."

_HANDLED_WARNINGS = ("singular", "gradient_search_fallback")


@dataclass(frozen=True)
class Fit:
    raw: Any
    codes: list[str]
    estimate: Array
    se: Array
    df: Array
    p: Array
    testable: bool
    """False when the fit gives no ground for a p-value."""
    notes: tuple[str, ...]


def fit_embedded(
    design: Design, rows: Array, family: str, response: Array | tuple[Array, Array]
) -> Fit:
    """Fit the rows of a mask. `response` is their values, or their (successes, failures)."""
    import glmm
    from scipy import special

    columns, predictors = design.rows(rows), design.formula.predictors
    _check_levels(design, columns)
    shift = 0.0
    if isinstance(response, tuple):
        left = "cbind(successes, failures)"
        columns["successes"], columns["failures"] = response
    else:
        if np.ptp(response) == 0:
            raise ValueError("The response has the same value in every row.")
        with engine_errors(design):
            has_intercept = glmm.term_labels(f"~ {predictors}")[1]
        # The engine loses its way when the mean is far larger than the spread.
        shift = float(response.mean()) if family == "gaussian" and has_intercept else 0.0
        left, columns["response"] = "response", response - shift

    with engine_errors(design), warnings.catch_warnings():
        warnings.simplefilter("ignore", glmm.DiagnosticWarning)  # they are in raw.warnings too
        raw = glmm.fit(columns, f"{left} ~ {predictors}", family, anova_test="Wald")
    notes = [
        design.decode(f"{item['title']}. {item['message']}")
        for item in raw.warnings
        if item["kind"] not in _HANDLED_WARNINGS
    ]
    if not np.isfinite(raw.beta).any():
        raise ValueError(f"The model could not be fitted. {' '.join(notes)}".strip())
    if raw.singular:
        notes.append(SINGULAR_NOTE)
    if aliased := [design.decode(code) for code in np.array(raw.names)[raw.aliased]]:
        notes.append(f"Dropped, as the other columns already hold them: {', '.join(aliased)}.")

    estimate = raw.beta + shift * (np.array(raw.names) == INTERCEPT)
    # Without Satterthwaite's df the engine falls back on z, which is far too bold for few groups.
    testable = bool(raw.converged) and raw.df_method != "failed"
    df = np.full(len(estimate), np.inf) if raw.df_method == "none" else raw.coef_df
    df = np.where(testable & np.isfinite(raw.se), df, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        p = 2 * special.stdtr(df, -np.abs(estimate / raw.se))
    return Fit(raw, list(raw.names), estimate, raw.se, df, p, testable, tuple(notes))


def fixed_effects_matrix(design: Design) -> tuple[Array, list[str]]:
    """The fixed effects' columns for the complete rows, and their codes."""
    import glmm

    with engine_errors(design):
        terms, has_intercept = glmm.term_labels(f"~ {design.formula.predictors}")
        fixed = " + ".join([str(int(has_intercept)), *terms])
        columns = design.rows(design.complete) or {"row": np.flatnonzero(design.complete)}
        return glmm.model_matrix(columns, f"~ {fixed}")


@contextmanager
def engine_errors(design: Design) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = design.decode(str(error))
        if cause.startswith("column(s) not found"):  # all were found, so it misread a term
            cause = "random slopes must be plain columns joined by +"
        raise ValueError(f"Cannot fit {design.formula.text!r}: {cause}.") from None


def _check_levels(design: Design, columns: dict[str, Array]) -> None:
    """The engine would quietly drop a group with one level, and fit another model."""
    for code, column in columns.items():
        if (name := design.decode(code)) in design.levels and len(set(column)) < 2:
            raise ValueError(f"{name!r} needs at least two levels among the rows with values.")
