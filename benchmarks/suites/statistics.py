"""Rows for finn.statistics. The peer needs R with lme4, and rpy2."""

import time

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row

SUBJECTS, SEGMENTS, CELLS = 12, 10, (64, 100)
FORMULA = "y ~ condition + (1 + condition | subject)"
TABLE = {
    "subject": np.repeat(np.arange(SUBJECTS), 2 * SEGMENTS),
    "condition": np.tile(np.repeat([0.0, 1.0], SEGMENTS), SUBJECTS),
}
REFIT_LOOP = f"""
function(values, subject, condition) suppressMessages(suppressWarnings({{
  values <- matrix(values, length(subject))
  model <- lme4::lmer({FORMULA}, data.frame(y = values[, 1], subject, condition))
  apply(values, 2, function(y) coef(summary(lme4::refit(model, y)))[2, 1:2])
}}))
"""


def values(cells):
    rng = np.random.default_rng(0)
    shape = (SUBJECTS, 2, SEGMENTS, np.prod(cells))
    intercepts, slopes = rng.standard_normal((2, SUBJECTS, 1, 1, shape[-1]))
    effects = intercepts + 0.7 * slopes * np.arange(2)[:, None, None]
    return (rng.standard_normal(shape) + effects).reshape(-1, *cells)


def with_finn(workers):
    def prepare(_):
        from finn.statistics import glmm_map

        data = values(CELLS)

        def call():
            found = glmm_map(data, TABLE, FORMULA, workers=workers, progress=False)
            return np.stack([found.estimate[1].ravel(), found.se[1].ravel()])

        return call

    return prepare
