"""The sixth stage: from a Cube to effects, corrected over all of its cells."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import collect_warnings, warn
from finn.core.memory import release_pages
from finn.core.threads import spans
from finn.core.types import Array
from finn.statistics import MixedModelMap, formula_columns, glmm_map
from finn.study._cube import VALUES_AT_ONCE, Cube, room
from finn.study._inputs import FEWEST_SUBJECTS, Study, StudyDesign
from finn.study._measure import Request
from finn.study._one_subject import doubt_about, has_one_subject, with_units
from finn.study._options import STATISTICS, one_of, option, seed_number, text
from finn.study._space import Status

ALPHA = 0.05
CORRECTIONS = {
    "holm": "Holm's method (Holm 1979)",
    "bonferroni": "Bonferroni's method",
    "fdr": "the Benjamini-Hochberg false discovery rate (Benjamini and Hochberg 1995)",
    "max": "a permutation test of the maximum statistic (Nichols and Holmes 2002)",
    "cluster": "a cluster-based permutation test (Maris and Oostenveld 2007)",
}
NUMBERS = ("estimate", "se", "df", "p", "p_corrected", "lower", "upper", "t", "d")
_COLUMNS = (
    *("channel", "effect", "estimate", "se", "df", "p", "p_corrected", "n", "measure", "band"),
    *("partner", "freq", "time", "lower", "upper", "unit", "cluster", "reason", "time_window"),
    *("t", "n_subjects", "d"),
)
_INTERCEPT = "(Intercept)"
_NO_VALUES = {
    Status.SEED: "It is the seed.",
    Status.ALONE: "It has no partner of its own kind.",
    Status.REFERENCE: "It is the reference, and so has no signal.",
    Status.RESTORED: "It was bad in every file, and its restored signal is only its neighbours'.",
}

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
    "n_permutations",
    2000,
    partial(checks.integer, least=100),
    "for max and cluster",
    flag="--permutations",
    type=int,
    metavar="N",
)
_option("rng", 0, seed_number, "random seed for the permutations", type=int, metavar="N")


@dataclass(frozen=True)
class Fit:
    """The model of one measure."""

    formula: str
    why_simpler: str | None
    """Why the default formula has no random slopes."""
    centres: dict[str, float]
    """The covariates that were centred, with their means."""
    notes: dict[str, int]
    """What the fits warned of, and in how many cells."""
    tests: list[dict[str, Any]]
    """For each effect: its `label`, `title` and `term`; the covariates that it is a slope `per`;
    whether it `is_omnibus`; and `welch`, `rearranged`, `n_permutations`, `smallest_p` and `d_kind`,
    as `MixedModelMap` has them."""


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
        if not (shown := _shown(found, design)):
            raise ValueError(f"The formula {formula!r} has no effect to map.")
        notes = " ".join(found.notes[0])
        if np.isnan(found.estimate[shown]).all():
            raise ValueError(f"{formula!r} does not suit this table. {notes}")
        if (np.isfinite(found.p) & np.isnan(found.p_corrected))[shown].any():
            raise ValueError(f"{notes} Use holm or fdr.")
        if options["test"] != "robust":
            design.warn_of_dependence(rows, formula)
        _warn_of_too_few(_tests(found, design, {}))


def _with_trial_columns(rows: Any, request: Request, study: Study) -> Any:
    """Add those that the formula uses. There is a row for each whole epoch of some files."""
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
    """The models, and the covariates that were centred for them."""
    # Otherwise a trial covariate's slope between subjects would mix with that within them.
    for name in study.design.trial_covariates:
        means = rows.groupby("subject", observed=True)[name].transform("mean")
        rows = rows.assign(**{name: rows[name] - means})
    centres = _centres(rows, formula, study.design)
    with collect_warnings():  # the notes say the same, cell by cell
        found = glmm_map(
            values,
            rows.assign(**{name: rows[name] - mean for name, mean in centres.items()}),
            formula,
            # In a default model each main effect is then the mean over the other factor's levels.
            contrasts="simple" if study.design.formula is None else "treatment",
            subject="subject",
            **{
                n: study.options[n]
                for n in ("engine", "test", "correction", "n_permutations", "rng")
            },
            **more,
        )
    return found, centres


def _centres(rows: Any, formula: str, design: StudyDesign) -> dict[str, float]:
    """An effect that interacts with a covariate holds where that is 0, as for no one's age."""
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


def fit_model(request: Request, cube: Cube, modelled: Array, study: Study) -> tuple[Fit, Any]:
    """The Fit, and its rows of the effects table. `modelled` is the Cube's `all_modelled`."""
    import pandas as pd

    cube = replace(cube, rows=_with_trial_columns(cube.rows, request, study))
    if is_alone := has_one_subject(cube.rows):
        cube = replace(cube, rows=with_units(cube.rows, study.design.factors))
        study = replace(study, design=replace(study.design, cases=cube.rows))
        if doubt := doubt_about(cube.rows, study.design.factors):
            warn(doubt)
    design, rows = study.design, cube.rows
    for why in dict.fromkeys(request.why_unmeasured[~request.computed]):
        warn(f"{why} It was left out of {request.name}.")
    formula, why = design.formula_for(rows, is_robust=study.options["test"] == "robust")
    kept = [*design.factors, *["subject"] * (rows["subject"].nunique() < FEWEST_SUBJECTS)]
    if any(rows[name].nunique() < design.cases[name].nunique() for name in kept):
        # What was left out whole stays, so that the model and its effects keep their meaning.
        rows = pd.concat([rows, design.cases.assign(segment=1)], ignore_index=True)
    testable, n_values, reasons = _testable(cube, modelled, len(rows), request.why_untested, study)

    more: dict[str, Any] = {"workers": study.workers.count, "progress": study.workers.progress}
    if study.options["correction"] == "cluster":
        more |= {"adjacency": _neighbours(cube), "signed": not cube.places.has_arbitrary_signs}
    found, centres = _map(testable, rows, formula, study, **more)
    tests = _tests(found, design, centres)
    table = _effect_table(request.name, cube, found, tests, n_values, reasons)
    if is_alone:
        table["reason"] = table["reason"].astype("str").str.replace("subject", "run")
    is_tested = table["p"].notna().to_numpy().reshape(*n_values.shape, -1).any(axis=-1)
    if not is_tested.any():
        warn(f"Nothing of {request.name} could be tested. {table['reason'].mode()[0]}")
    _warn_of_too_few(tests)
    notes = Counter(note for own in found.notes[is_tested] for note in own)
    return Fit(formula, why, centres, dict(notes), tests), table


def _shown(found: MixedModelMap, design: StudyDesign) -> list[int]:
    return [
        i for i, label in enumerate(found.effects) if label != _INTERCEPT or design.against_zero
    ]


def _tests(found: MixedModelMap, design: StudyDesign, centres: dict[str, float]) -> list[Any]:
    """The effects, and then the joint test of each term that has several."""
    tests = []
    for label in (found.effects[index] for index in _shown(found, design)):
        # The condition's levels need no name in front.
        title = found.titles[label].removeprefix("condition: ").replace("(condition: ", "(")
        for name, mean in centres.items():
            title = title.replace(f"{name} is 0", f"{name} is at its mean of {mean:.4g}")
        for name in design.trial_covariates:
            title = title.replace(f"{name} is 0", f"{name} is at each subject's mean")
        title = "change from the baseline" if label == _INTERCEPT else title
        tests.append((label, title, found.effect_terms[label], found.slopes[label], False))
    terms = Counter(term for _, _, term, _, _ in tests)
    tests += [
        (term, f"any effect of {term.replace(':', ' × ')}", term, (), True)
        for term in found.terms
        if terms[term] > 1
    ]
    done = ("welch", "rearranged", "n_permutations", "smallest_p")
    return [
        dict(zip(("label", "title", "term", "per", "is_omnibus"), test, strict=True))
        | {name: getattr(found, name).get(test[0]) for name in done}
        | {"d_kind": found.d_kinds.get(test[0], "")}
        for test in tests
    ]


def _warn_of_too_few(tests: Sequence[dict[str, Any]]) -> None:
    for test in (each for each in tests if (each["smallest_p"] or 0) >= ALPHA):
        warn(
            f"With so few subjects, no permutation test of “{test['title']}” can be significant: "
            f"the smallest possible p is {test['smallest_p']:.3g}. Use --correction holm."
        )


def _effect_table(
    name: str, cube: Cube, found: Any, tests: Sequence[Any], n_values: Array, reasons: Array
) -> Any:
    """A row for each cell and, within that, for each effect."""
    import pandas as pd

    labels = cube.labels()

    def columns(test: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        label = test["label"]
        if test["is_omnibus"]:
            at = found.terms.index(label)
            numbers = {"p": found.term_p[at], "p_corrected": found.term_p_corrected[at]}
        else:
            at = found.effects.index(label)
            numbers = {each: getattr(found, each)[at] for each in NUMBERS}
        is_tested = np.isfinite(numbers["p_corrected"])
        yield from ((n, np.where(is_tested, numbers.get(n, np.nan), np.nan)) for n in NUMBERS)
        per = "".join(f" per unit of {each}" for each in test["per"])
        units = [f"{unit}{per}".strip() * (not test["is_omnibus"]) for unit in cube.units]
        yield "unit", np.array(units, object)[:, None, None]
        yield "n_subjects", found.n_subjects if test["is_omnibus"] else found.effect_subjects[at]
        yield "effect", np.array(label, object)
        is_explained = ~is_tested & reasons.astype(bool)
        yield "reason", np.where(is_explained, reasons, found.why_untested(label))
        has_clusters = found.clusters is not None and not test["is_omnibus"]
        yield "cluster", np.where(is_tested, found.clusters[at], 0) if has_clusters else 0

    of_tests = [
        labels | {"n": n_values, "measure": np.array(name, object), **dict(columns(t))}
        for t in tests
    ]
    table = {
        column: np.stack(
            [np.broadcast_to(own[column], n_values.shape) for own in of_tests], -1
        ).ravel()
        for column in _COLUMNS
    }
    return pd.DataFrame(table, copy=False).astype(
        dict.fromkeys(("band", "partner", "time_window"), "str")
    )


def _testable(
    cube: Cube, modelled: Array, n_rows: int, why_untested: Array, study: Study
) -> tuple[Array, Array, Array]:
    """The values without those that are not to be tested, padded to `n_rows`.

    With them come the count of values in each cell, and why a cell may lack a test.
    """
    n_places, *cells = modelled.shape[1:]
    n_values = np.zeros(modelled.shape[1:], int)
    reasons = np.full(modelled.shape[1:], None, object)
    chunks = spans(n_places, VALUES_AT_ONCE // (len(modelled) * math.prod(cells)))
    blanks = []
    for places in chunks:
        has = np.isfinite(modelled[:, places])
        n_values[places] = has.sum(axis=0)
        if (has == has[:, :, :1, :1]).all():  # as nearly always, and it saves going through them
            has = has[:, :, :1, :1]
        for which, is_thin, why in _thin_cells(has, cube.rows, study.design):
            np.copyto(reasons[places], why, where=is_thin)
            blanks.append((which, places, is_thin))
        reasons[places][n_values[places] == 0] = "No values are left."
        fates = cube.status[:, places].min(axis=0)
        for status, why in _NO_VALUES.items():
            reasons[places][fates == status] = why
        if (is_barred := why_untested[places, :, None].astype(bool)).any():
            np.copyto(reasons[places], why_untested[places, :, None], where=is_barred)
            blanks.append((np.ones(len(modelled), bool), places, is_barred))
        release_pages(modelled)
        release_pages(cube.status)

    blanks = [each for each in blanks if (each[2] & (n_values[each[1]] > 0)).any()]
    if not blanks and n_rows == len(modelled):
        return modelled, n_values, reasons
    testable = room((n_rows, *modelled.shape[1:]), float, study.out)
    testable[len(modelled) :] = np.nan
    for rows in cube.pieces(modelled, testable):
        testable[rows] = modelled[rows]
        for which, places, is_blank in blanks:
            np.copyto(
                testable[rows, places], np.nan, where=which[rows, None, None, None] & is_blank
            )
    return testable, n_values, reasons


def _thin_cells(has: Array, rows: Any, design: StudyDesign) -> Iterator[tuple[Array, Array, str]]:
    """Where too few subjects have a level: a mask of its rows, one of the cells, and the reason."""
    codes = rows["subject"].cat.codes.to_numpy()

    def subjects(which: Array) -> Array:
        """(subjects, cells...)"""
        return np.array([has[which & (codes == code)].any(axis=0) for code in np.unique(codes)])

    everything = np.ones(len(rows), bool)
    demands = []
    for factor in design.factors:
        planned = {
            level: set(own) for level, own in design.cases.groupby(factor, observed=True)["subject"]
        }
        first = next(iter(planned))
        at_first = subjects((rows[factor] == first).to_numpy())
        for level, own in planned.items():
            which = (rows[factor] == level).to_numpy()
            at_level, paired = subjects(which), own & planned[first]
            if level != first and len(paired) > len(own | planned[first]) / 2:
                both = f" in both {first} and {level}"
                demands.append((which, at_level & at_first, len(paired), both))
            demands.append((which, at_level, len(own), f" in {level}"))
    demands.append((everything, subjects(everything), design.cases["subject"].nunique(), ""))
    for which, have, n_planned, where in demands:
        needed = min(FEWEST_SUBJECTS, n_planned)
        if (is_thin := have.sum(axis=0) < needed).any():
            yield which, is_thin, f"Fewer than {needed} subjects have values{where}."


def _neighbours(cube: Cube) -> Any:
    """Over places and rows. A band's frequencies are neighbours, but bands and windows are not."""
    from scipy import sparse

    bands = np.array(cube.bands, dtype=object)
    of_rows = sparse.csr_array(np.eye(len(bands), k=1) * (bands[:, None] == bands))
    found = sparse.kronsum(of_rows, cube.places.neighbours(), format="csr")
    return sparse.kron(found, sparse.eye_array(len(cube.windows or [None])), format="csr")
