"""The gauntlet: how often glmm_map finds an effect where there is none, in awkward designs.

Run as ``python -m benchmarks.corrections [STUDIES] [--only NUMBER ...]``, or with
``--power``, ``--families`` or ``--contrasts CORRECTION``.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from finn.core.errors import collect_warnings
from finn.statistics import adjust_p, glmm_map
from finn.statistics._clusters import Neighbors
from finn.statistics._design import build_design
from finn.statistics._formula import parse_formula
from finn.statistics._permutation import PermutationTest
from finn.statistics._subjects import comparison
from finn.statistics._table import Table

CELLS, PERMUTATIONS, STUDIES_PER_TABLE = 16, 500, 100
CORRECTIONS = ("bonferroni", "holm", "fdr", "max", "cluster")
COLUMNS = ("satterthwaite", "satterthwaite, holm", "robust", *CORRECTIONS)
SLOPES = "condition + (1 + condition | subject)"
MIXING = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(CELLS), range(CELLS))))


@dataclass(frozen=True)
class NullDesign:
    """Subjects differ in level, in each effect and in their number of rows."""

    formula: str = SLOPES
    term: str = "condition"
    groups: tuple[int, ...] = (12,)
    """The subjects of each. With several, the last varies twice as much as the others."""
    conditions: int = 2
    rows: tuple[int, int] = (4, 12)
    """The fewest and the most for a subject and condition."""
    level_sd: float = 1
    effect_sd: float = 0.5
    """Of a subject's mean, and of its mean in a condition. That of the residual is 1."""
    missing: float = 0
    first_subject: int = 1
    """How many times more rows it has."""
    age_spread: float = 0
    """If not 0, ages are log-normal, and this is the SD of their logarithm."""
    is_skewed: bool = False

    def table(self, rng):
        n_subjects = sum(self.groups)
        counts = rng.integers(*self.rows, n_subjects * self.conditions, endpoint=True)
        counts[: self.conditions] *= self.first_subject
        subject, condition = np.divmod(np.repeat(np.arange(len(counts)), counts), self.conditions)
        age = rng.standard_normal(n_subjects)
        age = np.exp(self.age_spread * age) if self.age_spread else age
        group = np.repeat(np.arange(len(self.groups)), self.groups)
        factors = {
            "condition": condition,
            "group": group[subject],
            "hand": np.arange(len(subject)) % 2,
        }
        return pd.DataFrame(factors).astype(str).assign(subject=subject, age=age[subject])

    def values(self, table, rng, n_studies):
        """(rows, studies, cells), where neighbouring cells correlate by 0.5."""

        def varying(*columns):
            members = table.groupby(list(columns)).ngroup() if columns else np.arange(len(table))
            noise = rng.standard_normal((members.max() + 1, n_studies, CELLS)) @ MIXING.T
            if self.is_skewed:  # log-normal, with a skewness of 6
                noise = (np.exp(noise) - np.e**0.5) / (np.e**2 - np.e) ** 0.5
            return noise[members]

        values = varying() + self.level_sd * varying("subject")
        values += self.effect_sd * varying("subject", "condition")
        if "hand" in self.formula:
            values += self.effect_sd * varying("subject", "hand")
        if len(self.groups) > 1:
            values[table["group"] == table["group"].max()] *= 2
        if self.term != "condition":  # which then has an effect, as it would in a real study
            values[table["condition"] == "1"] += 1
        values[rng.random(values.shape) < self.missing] = np.nan
        return values


ONCE = {"conditions": 1, "rows": (1, 1)}
DESIGNS = {
    "6 subjects, many fits singular": NullDesign(
        groups=(6,), rows=(10, 30), level_sd=0.3, effect_sd=0.3
    ),
    "a second factor without a slope": NullDesign(f"hand + {SLOPES}", "hand"),
    "22 against 9": NullDesign("group + (1 | subject)", "group", (22, 9), conditions=1),
    "19 against 8, one row each": NullDesign("group", "group", (19, 8), **ONCE),
    "15, 15 and 8, as a term": NullDesign("group", "group", (15, 15, 8), **ONCE),
    "5 subjects": NullDesign(groups=(5,)),
    "10 subjects": NullDesign(groups=(10,)),
    "30 subjects": NullDesign(groups=(30,)),
    "a third of the rows missing": NullDesign(missing=1 / 3),
    "one subject with ten times the rows": NullDesign(first_subject=10),
    "three levels, as a term": NullDesign(conditions=3),
    "an interaction, 14 against 10": NullDesign(f"group * {SLOPES}", "group:condition", (14, 10)),
    "a covariate alone": NullDesign("age", "age", (24,), **ONCE),
    "a covariate with a skewness of 1.8": NullDesign("age", "age", (24,), **ONCE, age_spread=0.5),
    "values with a skewness of 6": NullDesign(is_skewed=True),
    "a main effect, 9 against 5": NullDesign(f"group * {SLOPES}", "group", (9, 5)),
    "the same without the interaction": NullDesign(f"group + {SLOPES}", "group", (9, 5)),
    "2 subjects": NullDesign(groups=(2,)),
    "a condition in groups of 9 and 5": NullDesign(f"group * {SLOPES}", groups=(9, 5)),
}
# Where the robust test is known to be too cautious.
BEYOND = {
    "a covariate with a skewness of 6": NullDesign("age", "age", (24,), **ONCE, age_spread=1),
}


def term_p(design, values, table, test):
    """As it is reported, and as it is corrected."""
    found = glmm_map(values, table, f"~ {design.formula}", test=test, subject="subject", workers=1)
    at = found.terms.index(design.term)
    return found.term_p[at], found.term_p_calibrated[at]


def permuted_hits(design, values, table, p, rng):
    """glmm_map's permutation tests of each study, for the one term and without fitting again."""
    formula, subjects = parse_formula(f"~ {design.formula}"), table["subject"].to_numpy()
    coded = build_design(Table(table, formula.predictors, None), formula)
    (index,) = (index for index, label in coded.terms.items() if label == design.term)
    compared = comparison(coded.centred, subjects, np.flatnonzero(coded.fixed.terms == index))
    cohorts = table.groupby("subject")["group"].first().to_numpy(int)
    for neighbors in (None, Neighbors(None, (CELLS,), True)):
        test = PermutationTest(cohorts, neighbors, PERMUTATIONS, 0.05, True, rng, 1, False)
        if 2 ** (len(cohorts) - 1) <= 20:  # p cannot fall under 0.05, and finn warns of that
            yield np.zeros(len(p), bool)
            continue
        studies = zip(values.swapaxes(0, 1), np.isfinite(p), strict=True)
        found = [test([(slice(0, CELLS), y)], tested, compared, "")[0] for y, tested in studies]
        yield np.less(found, 0.05).any(axis=1)


def error_rates(design, n_studies, rng, permute=True):
    """The shares of tests under 0.05, and of studies with a hit under each correction."""
    rates = []
    for _ in range(-(-n_studies // STUDIES_PER_TABLE)):
        table = design.table(rng)
        values = design.values(table, rng, STUDIES_PER_TABLE)
        default = term_p(design, values, table, "satterthwaite")[0]
        p, tail = term_p(design, values, table, "robust")
        hits = [[(adjust_p(row, method=m) < 0.05).any() for row in tail] for m in CORRECTIONS[:3]]
        hits += permuted_hits(design, values, table, p, rng) if permute else []
        bold = np.mean([(adjust_p(row) < 0.05).any() for row in default])
        rates.append([np.mean(default < 0.05), bold, np.mean(p < 0.05), *np.mean(hits, axis=1)])
    return dict(zip(COLUMNS, np.mean(rates, axis=0), strict=False))


def power(design, effect, n_studies, rng):
    """Of the robust test, and of the paired t-test on the subjects' means, on the same data."""
    rates = []
    for _ in range(-(-n_studies // STUDIES_PER_TABLE)):
        table = design.table(rng)
        values = design.values(table, rng, STUDIES_PER_TABLE).reshape(len(table), -1)
        values[table["condition"] == "1"] += effect
        means = pd.DataFrame(values).groupby([table["condition"], table["subject"]]).mean()
        paired = stats.ttest_rel(means.loc["1"], means.loc["0"]).pvalue
        rates.append(
            np.less([term_p(design, values, table, "robust")[0], paired], 0.05).mean(axis=1)
        )
    return np.mean(rates, axis=0)


def contrast_rates(correction, n_studies, rng):
    """For each family of effects, the share of studies of 9 against 5 with a hit."""
    design, hits = NullDesign(f"group * {SLOPES}", groups=(9, 5), conditions=3), []
    compare = ["pairwise", "simple", {"planned": {"condition0": -1, "condition1": 0.5, "2": 0.5}}]
    options = {"contrasts": "simple", "correction": correction, "n_permutations": PERMUTATIONS}
    for _ in range(n_studies):
        values = design.values(table := design.table(rng), rng, 1)[:, 0]
        with collect_warnings():  # that five subjects have few sign flips
            found = glmm_map(
                values, table, f"~ {design.formula}", compare=compare, rng=rng, workers=1, **options
            )
        own = pd.Series((found.p_corrected < 0.05).any(axis=1), found.effects)
        hits.append(own.groupby(found.families).any())
    return pd.DataFrame(hits).mean()


FAMILIES = {
    "binomial": lambda rng, predictor: rng.binomial(1, special.expit(predictor)),
    "poisson": lambda rng, predictor: rng.poisson(np.exp(1 + predictor)),
    "gamma": lambda rng, predictor: rng.gamma(4, np.exp(predictor)),
}


def family_rates(family, n_tests, rng, tests=("wald", "robust")):
    """For ten subjects with unequal rows, whose effects vary although the formula has no slope."""
    table = NullDesign(groups=(10,), rows=(5, 30)).table(rng)
    levels, slopes = 0.5 * rng.standard_normal((2, 10, n_tests))[:, table["subject"]]
    predictor = levels + slopes * np.where(table[["condition"]] == "1", 1, -1)
    values, formula = FAMILIES[family](rng, predictor), "~ condition + (1 | subject)"
    p = [
        glmm_map(values, table, formula, family=family, test=test, workers=1).p[1] for test in tests
    ]
    return [np.mean(each[np.isfinite(each)] < 0.05) for each in p]


POWERED = {
    "10 rows each": (NullDesign(rows=(10, 10)), 0.8),
    "4 to 12 rows": (NullDesign(), 0.8),
    "1 to 20 rows": (NullDesign(rows=(1, 20), effect_sd=0.3), 0.6),
    "4 to 12 rows, 6 subjects": (NullDesign(groups=(6,)), 1.2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=2000)
    parser.add_argument("--only", type=int, nargs="+", help="rows of the table, from 0")
    parser.add_argument("--power", action="store_true", help="compare with the paired t-test")
    parser.add_argument(
        "--families", action="store_true", help="of responses that are not Gaussian"
    )
    parser.add_argument("--contrasts", choices=CORRECTIONS, help="under this correction")
    options = parser.parse_args()
    if options.contrasts:
        rates = contrast_rates(options.contrasts, options.studies, np.random.default_rng(0))
        print(rates.to_string(float_format="{:.1%}".format))
        raise SystemExit
    if options.families:
        for name in FAMILIES:
            wald, robust = family_rates(name, options.studies, np.random.default_rng(0))
            print(f"| {name} | {wald:.1%} | {robust:.1%} |", flush=True)
        raise SystemExit
    columns = ("robust", "paired t") if options.power else COLUMNS
    print(f"| Design | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for seed, (title, case) in enumerate((POWERED if options.power else DESIGNS | BEYOND).items()):
        if options.only is None or seed in options.only:
            rng = np.random.default_rng(seed)
            if options.power:
                rates = power(*case, options.studies, rng)
            else:
                rates = error_rates(case, options.studies, rng).values()
            print(f"| {title} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)
