"""How well each cell's values, and the subjects' own effects, tell the subjects apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, warn
from finn.core.types import Array
from finn.statistics import split_half_reliability
from finn.study._inputs import Study, StudyDesign
from finn.study._model import CELL_LABELS, TEXT_LABELS, Modelled, model_arguments
from finn.study._one_subject import has_one_subject

_UNRELIABLE = 0.7


def reliability_table(measures: Sequence[Modelled], study: Study) -> Any:
    """A row for each tested cell, of its values and of each effect within subjects; or None."""
    import pandas as pd

    tables = [pd.DataFrame(columns) for each in measures for columns in _columns(each, study)]
    if not tables:
        return None
    return pd.concat(tables, ignore_index=True).astype(dict.fromkeys(TEXT_LABELS, "str"))


def _columns(measure: Modelled, study: Study) -> Iterator[dict[str, Any]]:
    cube, fit, rows, design = measure.cube, measure.fit, measure.rows, study.design
    is_tested = measure.effects["p"].notna().to_numpy().reshape(*cube.values.shape[1:], -1).any(-1)
    lacks_level = any(
        rows[name].nunique() < design.cases[name].nunique() for name in design.factors
    )
    if has_one_subject(rows) or lacks_level or not is_tested.any():
        return
    with collect_warnings():  # the model has given them
        arguments = model_arguments(rows, fit.formula, fit.centres, design, study.options)
        found = split_half_reliability(measure.values, **arguments)
    labels = {"measure": np.array(measure.request.name, object), **cube.labels()}
    known = {}
    for name, own in found.items():
        if (cells := is_tested & np.isfinite(own)).any():
            known[name] = own[cells]
            columns = {
                each: np.broadcast_to(labels[each], own.shape)[cells] for each in CELL_LABELS
            }
            yield columns | {"of": name, "reliability": known[name]}
    for test in fit.tests:
        if (name := test["label"] if test["label"] in found else "value") in known:
            _warn_if_unreliable(measure.request.name, test, known[name], design)


def _warn_if_unreliable(
    name: str, test: dict[str, Any], reliability: Array, design: StudyDesign
) -> None:
    apart = set(design.covariates) & set(design.between)
    is_correlation = any(covariate in slope for covariate in apart for slope in test["per"])
    if is_correlation and (typical := np.median(reliability)) < _UNRELIABLE:
        warn(
            f"“{test['title']}” rests on unreliable values of {name}: their median split-half "
            f"reliability is {typical:.2f}. A true correlation is then weakened, and hard to find."
        )
