"""The options of the statistics."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

from finn.core import checks
from finn.study._options import (
    NUMBER,
    REPEATED,
    STATISTICS,
    named_lists,
    one_of,
    option,
    seed_number,
    text,
)

ALPHA = 0.05
CORRECTIONS = {
    "holm": "Holm's method (Holm 1979)",
    "bonferroni": "Bonferroni's method",
    "fdr": "the Benjamini-Hochberg false discovery rate (Benjamini and Hochberg 1995)",
    "max": "a permutation test of the maximum statistic (Nichols and Holmes 2002)",
    "cluster": "a cluster-based permutation test (Maris and Oostenveld 2007)",
}
PERMUTATION_TESTS = ("max", "cluster")
_ALL_PAIRS = ("pairwise", "simple")


def _contrasts(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    """The checked value of --contrast: for each name, its texts LEVEL:WEIGHT."""
    if isinstance(value, Mapping):
        value = {
            key: [f"{k}:{w}" for k, w in own.items()] if isinstance(own, Mapping) else own
            for key, own in value.items()
        }
    found = named_lists("NAME=a:-1,b:1", name_suffices=True, merges=False)(name, value)
    comparisons(found)
    return dict(found)


def comparisons(contrasts: Mapping[str, Sequence[str]]) -> list[Any]:
    """The value of --contrast as the `compare` of `glmm_map`."""
    found: list[Any] = []
    for name, listed in contrasts.items():
        if name in _ALL_PAIRS and list(listed) == [name]:
            found.append(name)
            continue
        parts = [each.rpartition(":") for each in listed]
        try:
            weights = {level.strip(): float(Fraction(w.replace("−", "-"))) for level, _, w in parts}
        except (ValueError, ArithmeticError):
            weights = {}
        if len(weights) < len(parts) or "" in weights:
            raise ValueError(
                "--contrast takes pairwise, simple, or a weight for each level, as in "
                f"late=a:-1,b:0.5,c:1/2; got {','.join(listed)!r}."
            )
        found.append({name: weights})
    return found


_option = partial(option, STATISTICS)
_option(
    "formula",
    None,
    text,
    "in lme4's notation, with any of the table's columns (default: the fullest that suits the "
    "design, such as 'value ~ condition + (1 + condition | subject)')",
)
_option(
    "test",
    "robust",
    one_of("robust", "satterthwaite"),
    "robust takes its errors from the subjects; satterthwaite trusts the formula",
    metavar="robust|satterthwaite",
)
_option(
    "engine",
    "embedded",
    one_of("embedded", "r"),
    "r fits with lme4 and lmerTest, and needs them and rpy2",
    metavar="embedded|r",
)
_option(
    "correction",
    "holm",
    one_of(*CORRECTIONS),
    "over all cells of a measure; max and cluster are permutation tests",
    metavar="|".join(CORRECTIONS),
)
_option(
    "family",
    "measure",
    one_of("measure", "all"),
    "all corrects over all measures and effects together",
    metavar="measure|all",
)
_option(
    "contrast",
    None,
    _contrasts,
    "further effects: pairwise; simple, for the pairs within each level of a second factor; or "
    "weights, as in late=a:-1,b:0.5,c:0.5",
    metavar="NAME=LEVEL:WEIGHT,...",
    **REPEATED,
)
_option(
    "equivalence",
    None,
    checks.positive,
    "test whether each effect lies within ± this, in the measure's unit; for a slope, its change "
    "over the covariate's range",
    metavar="MARGIN",
    **NUMBER,
)
_option(
    "n_permutations",
    2000,
    partial(checks.integer, least=100),
    "for max and cluster",
    flag="--permutations",
    type=int,
    metavar="N",
)
_option("rng", 0, seed_number, "random seed for the permutations", type=int, metavar="N")
