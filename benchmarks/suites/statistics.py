"""Rows for finn.statistics. The peer needs R with lme4, and rpy2."""

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row

SUBJECTS, SEGMENTS = 12, 10
FORMULA = "y ~ condition + (1 + condition | subject)"
TABLE = {
    "subject": np.repeat(np.arange(SUBJECTS), 2 * SEGMENTS),
    "condition": np.tile(np.repeat([0.0, 1.0], SEGMENTS), SUBJECTS),
}
REFIT_LOOP = f"""
function(values, subject, condition) suppressMessages(suppressWarnings({{
  values <- matrix(values, length(subject))
  model <- lme4::lmer({FORMULA}, data.frame(y = values[, 1], subject, condition))
  apply(values, 2, function(y) {{
    fit <- lme4::refit(model, y)
    c(lme4::fixef(fit)[2], sigma(fit) * sqrt(chol2inv(lme4::getME(fit, "RX"))[2, 2]))
  }})
}}))
"""


def values(cells):
    rng = np.random.default_rng(0)
    shape = (SUBJECTS, 2, SEGMENTS, np.prod(cells))
    intercepts, slopes = rng.standard_normal((2, SUBJECTS, 1, 1, shape[-1]))
    effects = intercepts + 0.7 * slopes * np.arange(2)[:, None, None]
    return (rng.standard_normal(shape) + effects).reshape(-1, *cells)


def with_finn(cells, workers):
    def prepare(_):
        from finn.statistics import glmm_map

        data = values(cells)

        def call():
            found = glmm_map(data, TABLE, FORMULA, workers=workers, progress=False)
            return np.stack([found.estimate[1].ravel(), found.se[1].ravel()])

        return call

    return prepare


def with_lme4(cells):
    def prepare(_):
        from rpy2 import robjects

        loop = robjects.r(REFIT_LOOP)
        columns = (values(cells).reshape(len(TABLE["subject"]), -1).T, *TABLE.values())
        vectors = [robjects.FloatVector(column.ravel()) for column in columns]
        return lambda: np.array(list(loop(*vectors))).reshape(-1, 2).T

    return prepare


def map_row(cells, goal):
    return Row(
        f"{cells[0]} × {cells[1]} models of 240 rows with random slopes",
        [
            Contender("finn", with_finn(cells, WORKERS)),
            Contender("finn, workers=1", with_finn(cells, 1)),
            Contender("lme4 refit loop", with_lme4(cells), goal),
        ],
        # The estimates of a balanced design must be equal. So must most standard errors: in a few
        # singular fits lme4 stops short of the optimum.
        digest=lambda found: np.r_[found[0], np.median(found[1])],
        tolerance=1e-3,
        calls=1,
    )


ROWS = {"glmm-map": map_row((64, 100), 15), "glmm-map-small": map_row((64, 10), None)}
