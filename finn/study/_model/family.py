"""One correction over all measures and effects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.statistics import adjust_p
from finn.study._inputs import Study
from finn.study._model.options import PERMUTATION_TESTS
from finn.study._model.table import Modelled


def corrected_together(measures: Sequence[Modelled], study: Study) -> list[Modelled]:
    """The measures, corrected over all their effects at once if ``--family all`` asks for it.

    A test that repeats another counts once.
    """
    if study.options["family"] != "all":
        return list(measures)
    n_maps = sum(n_distinct(each.fit.tests) for each in measures)
    sources = [_first_rows(each.fit.tests, len(each.effects)) for each in measures]
    if (correction := study.options["correction"]) in PERMUTATION_TESTS:
        # Effects are permuted in different ways, so their maps share the level equally.
        corrected = [
            each.effects["p_corrected"].to_numpy()
            * np.resize(n_maps / _family_sizes(each.fit.tests), len(each.effects))
            for each in measures
        ]
    else:
        is_first = np.concatenate([rows == np.arange(len(rows)) for rows in sources])
        p = np.where(is_first, np.concatenate([each.p for each in measures]), np.nan)
        if np.isfinite(p).sum() == 1:  # which is not calibrated
            return list(measures)
        edges = np.cumsum([len(rows) for rows in sources])
        corrected = np.split(adjust_p(p, method=correction), edges[:-1])
    return [
        replace(
            each,
            fit=replace(each.fit, tests=with_shared_level(each.fit.tests, n_maps)),
            effects=each.effects.assign(
                p_corrected=np.minimum(own[rows], 1),
                cluster=each.effects["cluster"].to_numpy()[rows],
            ),
        )
        for each, own, rows in zip(measures, corrected, sources, strict=True)
    ]


def n_distinct(tests: Sequence[dict[str, Any]]) -> int:
    """How many of the tests do not repeat an earlier one."""
    return sum(not test["repeats"] for test in tests)


def _family_sizes(tests: Sequence[dict[str, Any]]) -> Array:
    """For each test, how many maps `glmm_map` has corrected together with its own."""
    sizes = Counter(test["family"] for test in tests)
    return np.array([sizes[test["family"]] if test["family"] else 1 for test in tests])


def _first_rows(tests: Sequence[dict[str, Any]], n_rows: int) -> Array:
    """For each row of an effects table, the first that has the same test of the same cell."""
    labels = [test["label"] for test in tests]
    firsts = [labels.index(t["repeats"]) if t["repeats"] else at for at, t in enumerate(tests)]
    return np.arange(n_rows).reshape(-1, len(tests))[:, firsts].ravel()


def with_shared_level(tests: Sequence[dict[str, Any]], n_maps: int) -> list[dict[str, Any]]:
    """The tests, with `smallest_p` as it is when `n_maps` maps share the 5% level."""
    least = [
        test["smallest_p"] and min(test["smallest_p"] * n_maps / size, 1)
        for test, size in zip(tests, _family_sizes(tests).tolist(), strict=True)
    ]
    firsts = _first_rows(tests, len(tests))
    return [test | {"smallest_p": least[at]} for test, at in zip(tests, firsts, strict=True)]
