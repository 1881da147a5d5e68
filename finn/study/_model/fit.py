"""The study's model: checked on noise, and then fitted to each measure."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, warn
from finn.core.types import Array
from finn.statistics import MixedModelMap, equivalence_p, formula_columns, glmm_map
from finn.study._cube import Cube
from finn.study._inputs import FEWEST_SUBJECTS, Study, StudyDesign
from finn.study._measure import Request
from finn.study._model.family import n_distinct, with_shared_level
from finn.study._model.options import ALPHA, comparisons
from finn.study._model.table import Fit, Modelled, effect_table, shown_effects, tests_of
from finn.study._model.testable import testable_values
from finn.study._one_subject import doubt_about, has_one_subject, unit_noun, with_units


def check_model(study: Study, requests: Sequence[Request]) -> None:
    """Fit noise in the study's own design, so that a model that cannot work is refused early."""
    design, options = study.design, study.options
    for request in requests if options["correction"] == "cluster" else ():
        has_times = request.times is not None and request.windows is None
        if not request.places.has_neighbours and request.freqs is None and not has_times:
            raise ValueError(
                f"Clusters of {request.name} need channels with positions (--montage), pairs, "
                "frequencies or times; use the correction max instead."
            )
    for request in {each.has_row_for_each_epoch: each for each in requests}.values():
        events = [request.row_events(own) for own in study.trials]
        files = np.repeat(np.arange(len(events)), list(map(len, events)))
        rows = _with_trial_columns(design.rows(files, np.concatenate(events)), request, study)
        rows = with_units(rows, design.factors)
        rows["segment"] = rows.groupby("file", observed=True).cumcount() + 1
        rows = rows[rows.groupby([files, np.concatenate(events), "subject"]).cumcount() < 4]
        formula, _ = design.formula_for(rows, is_robust=options["test"] == "robust")
        noise = np.random.default_rng(0).standard_normal((len(rows), 1))
        found, _ = _map(noise, rows, formula, study, workers=1, progress=False)
        if not (shown := [found.effects.index(each) for each in shown_effects(found, design)]):
            raise ValueError(f"The formula {formula!r} has no effect to map.")
        notes = " ".join(found.notes[0])
        if np.isnan(found.estimate[shown]).all():
            raise ValueError(f"{formula!r} does not suit this table. {notes}")
        if (np.isfinite(found.p) & np.isnan(found.p_corrected))[shown].any():
            raise ValueError(f"{notes} Use holm or fdr.")
        if options["test"] != "robust":
            design.warn_of_dependence(rows, formula)
        tests = tests_of(found, design, {})
        if options["family"] == "all":
            tests = with_shared_level(tests, len(requests) * n_distinct(tests))
        _warn_of_too_few(tests, unit_noun(design.cases))


def _with_trial_columns(rows: Any, request: Request, study: Study) -> Any:
    """The rows, with the trials' own columns that the formula uses.

    `rows` has one for each whole epoch of some of the files.
    """
    design = study.design
    used = formula_columns(design.formula or "value ~ 1")
    names = [
        n for n in (*design.trial_covariates, *used.groups) if n not in (*design.cases, "segment")
    ]
    if not (names := [name for name in names if name in study.trial_columns]):
        return rows
    if not request.has_row_for_each_epoch:
        raise ValueError(
            f"{request.name} pools trials, so its values have no {names[0]}. Give the trials a "
            "column of words, such as fast and slow, and use that in the formula."
        )
    files = design.cases["file"].to_numpy()[study.epochs["case"]]
    own = study.trial_columns[study.epochs["fits"] & np.isin(files, rows["file"].unique())]
    rows = rows.assign(**own[names].reset_index(drop=True))
    for name in design.trial_covariates:
        if rows.groupby("subject", observed=True)[name].nunique().max() < 2:
            raise ValueError(
                f"The trials' {name} varies within no subject. Make it a column of the table."
            )
    return rows


def _map(
    values: Array, rows: Any, formula: str, study: Study, **more: Any
) -> tuple[MixedModelMap, dict[str, float]]:
    """The `glmm_map` of the study's model, and the mean of each covariate that was centred."""
    centres = _centres(_centred(rows, {}, study.design), formula, study.design)
    chosen = ("engine", "test", "correction", "n_permutations", "rng")
    more |= {name: study.options[name] for name in chosen}
    with collect_warnings():  # the notes say the same, cell by cell
        arguments = model_arguments(rows, formula, centres, study.design, study.options)
        return glmm_map(values, **arguments, **more), centres


def model_arguments(
    rows: Any,
    formula: str,
    centres: Mapping[str, float],
    design: StudyDesign,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """The study's model, as the functions of `finn.statistics` take it."""
    return {
        "table": _centred(rows, centres, design),
        "formula": formula,
        # In a default model each main effect is then the mean over the other factor's levels.
        "contrasts": "simple" if design.formula is None else "treatment",
        "compare": comparisons(options.get("contrast") or {}),
        "subject": "subject",
    }


def _centred(rows: Any, centres: Mapping[str, float], design: StudyDesign) -> Any:
    """The rows, with covariates less their `centres`, and trials' ones less the subject's mean."""
    # Otherwise a trial covariate's slope between subjects would mix with that within them.
    subjects = rows.groupby("subject", observed=True)
    means = {name: subjects[name].transform("mean") for name in design.trial_covariates}
    return rows.assign(**{name: rows[name] - mean for name, mean in {**means, **centres}.items()})


def _centres(rows: Any, formula: str, design: StudyDesign) -> dict[str, float]:
    """The mean of each covariate that must be centred, as it is part of an interaction.

    The other effect would else hold where the covariate is 0, as for no one's age.
    """
    if not design.covariates:
        return {}
    with collect_warnings():
        found = glmm_map(np.full((len(rows), 1), np.nan), rows, formula, workers=1, progress=False)
    terms = {frozenset(term.split(":")) for term in found.terms}
    parts = {part for term in terms for part in term if term - {part} in terms}
    centres = {}
    for name in (n for n in design.covariates if not rows[n].min() <= 0 <= rows[n].max()):
        mean = float(rows.groupby("subject", observed=True)[name].mean().mean())
        uses = {
            p for term in terms for p in term if re.search(rf"(?<![\w.]){re.escape(name)}\b", p)
        }
        # A function that holds a minus, or that centres by itself, is the user's own centring.
        bare = [part for part in uses & parts if not re.search(r"-|(scale|poly|factor)\(", part)]
        if name in parts and uses == {name}:
            centres[name] = mean
        elif name in parts or bare:
            raise ValueError(
                f"In {formula!r}, other effects would hold where {(bare or [name])[0]} is 0, far "
                f"from every subject. Centre it, as with I({name} - {mean:.3g}) or scale({name})."
            )
    return centres


def fit_model(request: Request, given: Cube, study: Study) -> Modelled:
    """One measure with its fitted model and its rows of the effects table."""
    import pandas as pd

    rows_with_trials = _with_trial_columns(given.rows, request, study)
    cube = replace(given, rows=rows_with_trials)
    modelled, noun = cube.all_modelled(study.out), unit_noun(cube.rows)
    if has_one_subject(cube.rows):
        cube = replace(cube, rows=with_units(cube.rows, study.design.factors))
        study = replace(study, design=replace(study.design, cases=cube.rows))
        if doubt := doubt_about(cube.rows, study.design.factors):
            warn(doubt)
    design, rows = study.design, cube.rows
    for why in dict.fromkeys(request.why_unmeasured[~request.computed]):
        warn(f"{why} It was left out of {request.name}.")
    formula, why = design.formula_for(rows, is_robust=study.options["test"] == "robust", noun=noun)
    kept = [*design.factors, *["subject"] * (rows["subject"].nunique() < FEWEST_SUBJECTS)]
    if any(rows[name].nunique() < design.cases[name].nunique() for name in kept):
        # What was left out whole stays, so that the model and its effects keep their meaning.
        rows = pd.concat([rows, design.cases.assign(segment=1)], ignore_index=True)
    testable, n_values, reasons = testable_values(
        cube, modelled, len(rows), request.why_untested, study, noun
    )

    more: dict[str, Any] = {"workers": study.workers.count, "progress": study.workers.progress}
    if study.options["correction"] == "cluster":
        more |= cluster_arguments(cube)
    found, centres = _map(testable, rows, formula, study, noun=noun, **more)
    tests = tests_of(found, design, centres)
    table = effect_table(request.name, cube, found, tests, n_values, reasons)
    p = table.pop("p_calibrated").to_numpy()
    if margin := study.options["equivalence"]:
        spans = np.resize([found.spans.get(test["label"], 1) for test in tests], len(table))
        change, se = table["estimate"] * spans, table["se"] * spans
        table["p_equivalent"] = equivalence_p(change, se, table["df"], margin)
    is_tested = table["p"].notna().to_numpy().reshape(*n_values.shape, -1).any(axis=-1)
    if not is_tested.any():
        warn(f"Nothing of {request.name} could be tested. {table['reason'].mode()[0]}")
    _warn_of_too_few(tests, noun)
    notes = Counter(note for own in found.notes[is_tested] for note in own)
    fit = Fit(formula, why, centres, dict(notes), tests)
    return Modelled(request, given, rows_with_trials, modelled, fit, table, p)


def _warn_of_too_few(tests: Sequence[dict[str, Any]], noun: str) -> None:
    for test in (each for each in tests if (each["smallest_p"] or 0) >= ALPHA):
        warn(
            f"With so few {noun}s, no permutation test of “{test['title']}” can be significant: "
            f"the smallest possible p is {test['smallest_p']:.3g}. Use --correction holm."
        )


def cluster_arguments(cube: Cube) -> dict[str, Any]:
    """`adjacency` and `signed` for a Cube's cells. Different bands and windows never join."""
    from scipy import sparse

    bands = np.array(cube.bands, dtype=object)
    of_rows = sparse.csr_array(np.eye(len(bands), k=1) * (bands[:, None] == bands))
    found = sparse.kronsum(of_rows, cube.places.neighbours(), format="csr")
    found = sparse.kron(found, sparse.eye_array(len(cube.windows or [None])), format="csr")
    return {"adjacency": found, "signed": not cube.places.has_arbitrary_signs}
