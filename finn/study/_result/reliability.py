"""How well each cell's values, and the subjects' own effects, tell the subjects apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, warn
from finn.core.types import Array
from finn.statistics import split_half_reliability
from finn.study._inputs import Study, StudyDesign
from finn.study._model import ALPHA, CELL_LABELS, TEXT_LABELS, Modelled, model_arguments
from finn.study._one_subject import has_one_subject

_UNRELIABLE = 0.7


def reliability_table(measures: Sequence[Modelled], study: Study) -> Any:
    """The split-half reliability of each tested cell's values and effects; or None."""
    import pandas as pd

    tables = [pd.DataFrame(columns) for each in measures for columns in _columns(each, study)]
    if not tables:
        return None
    return pd.concat(tables, ignore_index=True).astype(dict.fromkeys(TEXT_LABELS, "str"))


def _columns(measure: Modelled, study: Study) -> Iterator[dict[str, Any]]:
    """One measure's parts of the table. It warns of correlations with unreliable values."""
    cube, fit, rows, design = measure.cube, measure.fit, measure.rows, study.design
    p = measure.effects["p_corrected"].to_numpy().reshape(*cube.values.shape[1:], -1)
    is_tested = np.isfinite(p).any(axis=-1)
    lacks_level = any(
        rows[name].nunique() < design.cases[name].nunique() for name in design.factors
    )
    if has_one_subject(rows) or lacks_level or not is_tested.any():
        return
    with collect_warnings():  # the model has given them
        arguments = model_arguments(rows, fit.formula, fit.centres, design, study.options)
        found = split_half_reliability(measure.values, **arguments)
    labels = {"measure": np.array(measure.request.name, object), **cube.labels()}
    for name, own in found.items():
        if (cells := is_tested & np.isfinite(own)).any():
            columns = {n: np.broadcast_to(labels[n], own.shape)[cells] for n in CELL_LABELS}
            yield columns | {"of": name, "reliability": own[cells]}
    for test, own_p in zip(fit.tests, np.moveaxis(p, -1, 0), strict=True):
        own = found.get(test["label"], found.get("value", own_p * np.nan))
        # A finding rests on its own cells, and the lack of one on all of them.
        cells = own_p < ALPHA if (own_p < ALPHA).any() else np.isfinite(own_p)
        if (cells := cells & np.isfinite(own)).any():
            _warn_if_unreliable(measure.request.name, test, own[cells], design)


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
