"""Rows for finn.statistics. One peer needs R with lme4, and rpy2."""

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row

SUBJECTS, SEGMENTS, CELLS = 20, 50, 6400
FORMULA = "y ~ condition + (1 + condition | subject)"
TABLE = {
    "subject": np.repeat(np.arange(SUBJECTS), 2 * SEGMENTS),
    "condition": np.tile(np.repeat([0.0, 1.0], SEGMENTS), SUBJECTS),
}
PAIRED = {"subject": np.repeat(np.arange(SUBJECTS), 2), "condition": ["off", "on"] * SUBJECTS}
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


def segments(cells):
    rng = np.random.default_rng(0)
    intercepts, slopes = rng.standard_normal((2, SUBJECTS, 1, 1, cells))
    effects = intercepts + 0.7 * slopes * np.arange(2)[:, None, None]
    return (rng.standard_normal((SUBJECTS, 2, SEGMENTS, cells)) + effects).reshape(-1, cells)


def fits_by_finn(cells, test):
    def prepare(_):
        from finn.statistics import glmm_map

        data = segments(cells)

        def call():
            found = glmm_map(data, TABLE, FORMULA, test=test, workers=WORKERS, progress=False)
            return np.stack([found.estimate[1], found.se[1]])

        return call

    return prepare


def fits_by_lme4(cells):
    def prepare(_):
        from rpy2 import robjects

        loop = robjects.r(REFIT_LOOP)
        columns = (segments(cells).T, *TABLE.values())
        vectors = [robjects.FloatVector(column.ravel()) for column in columns]
        return lambda: np.array(list(loop(*vectors))).reshape(-1, 2).T

    return prepare


def map_row(cells, goal):
    return Row(
        f"{cells:,} models of 2,000 rows with random slopes",
        [
            Contender("finn", fits_by_finn(cells, "satterthwaite")),
            Contender("finn, robust test", fits_by_finn(cells, "robust")),
            Contender("lme4 refit loop", fits_by_lme4(cells), goal),
        ],
        # The estimates of a balanced design must be equal. So must most standard errors: in a few
        # fits lme4 stops short of the optimum.
        digest=lambda found: np.r_[found[0], np.median(found[1])],
        tolerance=1e-3,
        calls=1,
    )


def time_frequency(times):
    """(rows, channels, frequencies, times) with an effect, and the channels' adjacency."""
    from mne.channels import make_standard_montage

    from finn.statistics import scalp_adjacency

    rng = np.random.default_rng(0)
    values = rng.standard_normal((SUBJECTS, 2, 64, 20, times))
    values += rng.standard_normal((SUBJECTS, 1, 64, 20, times))
    values[:, 1, 20:32, 5:10, 10:30] += 1
    adjacency = scalp_adjacency(make_standard_montage("biosemi64").ch_names)
    return values.reshape(2 * SUBJECTS, 64, 20, times), adjacency


def clusters_by_finn(times, test, n_permutations):
    def prepare(_):
        from finn.statistics import glmm_map

        values, adjacency = time_frequency(times)
        options = {
            "correction": "cluster",
            "adjacency": adjacency,
            "n_permutations": n_permutations,
        }
        options |= {"test": test, "rng": 0, "workers": WORKERS, "progress": False}
        formula = "y ~ condition + (1 | subject)"
        return lambda: glmm_map(values, PAIRED, formula, **options).p_corrected[1]

    return prepare


def clusters_by_mne(n_jobs):
    def prepare(_):
        from mne.stats import combine_adjacency, permutation_cluster_1samp_test

        values, adjacency = time_frequency(50)
        options = {"n_permutations": 1000, "n_jobs": n_jobs, "verbose": "error"}
        options["adjacency"] = combine_adjacency(adjacency.astype(float), 20, 50)

        def call():
            differences = values[1::2] - values[::2]
            _, clusters, p, _ = permutation_cluster_1samp_test(differences, rng=0, **options)
            corrected = np.ones(values.shape[1:])
            for cluster, cluster_p in zip(clusters, p, strict=True):
                corrected[cluster] = cluster_p
            return corrected

        return call

    return prepare


def pairs_by(is_finn):
    def prepare(_):
        from scipy import stats

        from finn.statistics import glmm_map

        rng = np.random.default_rng(0)
        values = rng.standard_normal((2 * SUBJECTS, 50_000))
        values += rng.standard_normal((SUBJECTS, 50_000)).repeat(2, axis=0)
        if not is_finn:
            return lambda: stats.ttest_rel(values[1::2], values[::2]).pvalue
        formula = "y ~ condition + (1 | subject)"
        return lambda: glmm_map(values, PAIRED, formula, workers=WORKERS, progress=False).p[1]

    return prepare


ROWS = {
    "glmm-pairs": Row(
        "20 balanced pairs × 50,000 cells",
        [Contender("finn", pairs_by(True)), Contender("SciPy's ttest_rel", pairs_by(False), 0.5)],
        digest=lambda p: p,
        tolerance=1e-9,
    ),
    "glmm-map": map_row(CELLS, 400),
    "glmm-map-small": map_row(CELLS // 10, None),
    "glmm-clusters": Row(
        "20 subjects × 2 conditions × (64 × 20 × 50) cells, 1,000 cluster permutations",
        [
            Contender("finn, robust test", clusters_by_finn(50, "robust", 1000)),
            Contender("finn, Satterthwaite", clusters_by_finn(50, "satterthwaite", 1000)),
            Contender("MNE, n_jobs=1", clusters_by_mne(1), 6),
            Contender("MNE, n_jobs=2", clusters_by_mne(2), 6),
        ],
        digest=lambda p: p,
        tolerance=0.08,  # each draws its own flips, so a p has a standard error of up to 0.016
        calls=1,
    ),
    "glmm-clusters-large": Row(
        "the same with ten times the cells, and 100 permutations",
        [Contender("finn, robust test", clusters_by_finn(500, "robust", 100))],
        digest=lambda p: p,
        tolerance=0,  # it is here for its memory, and has no peer
        calls=1,
    ),
}
