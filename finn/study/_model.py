"""The sixth stage: from a Cube to effects, corrected over all of its cells."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from finn.core import checks
from finn.core.errors import collect_warnings, warn
from finn.core.types import Array
from finn.statistics import (
    MixedModelMap,
    adjust_p,
    equivalence_p,
    formula_columns,
    glmm_map,
)
from finn.study._cube import Cube, room
from finn.study._inputs import FEWEST_SUBJECTS, Study, StudyDesign
from finn.study._measure import Request
from finn.study._one_subject import doubt_about, has_one_subject, unit_noun, with_units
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
from finn.study._space import Status

ALPHA = 0.05
CORRECTIONS = {
    "holm": "Holm's method (Holm 1979)",
    "bonferroni": "Bonferroni's method",
    "fdr": "the Benjamini-Hochberg false discovery rate (Benjamini and Hochberg 1995)",
    "max": "a permutation test of the maximum statistic (Nichols and Holmes 2002)",
    "cluster": "a cluster-based permutation test (Maris and Oostenveld 2007)",
}
PERMUTATION_TESTS = ("max", "cluster")
NUMBERS = ("estimate", "se", "df", "p", "p_corrected", "lower", "upper", "t", "d")
CELL_LABELS = ("measure", "channel", "band", "partner", "freq", "time", "time_window")
TEXT_LABELS = ("band", "partner", "time_window")
_COLUMNS = (
    *("channel", "effect", "estimate", "se", "df", "p", "p_corrected", "n", "measure", "band"),
    *("partner", "freq", "time", "lower", "upper", "unit", "cluster", "reason", "time_window"),
    *("t", "n_subjects", "d"),
)
_INTERCEPT = "(Intercept)"
_ALL_PAIRS = ("pairwise", "simple")
_NO_VALUES = {
    Status.SEED: "It is the seed.",
    Status.ALONE: "It has no partner of its own kind.",
    Status.REFERENCE: "It is the reference, and so has no signal.",
    Status.RESTORED: "It was bad in every file, and its restored signal is only its neighbours'.",
}


def _contrasts(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    """For each name, its texts LEVEL:WEIGHT."""
    if isinstance(value, Mapping):
        value = {
            key: [f"{k}:{w}" for k, w in own.items()] if isinstance(own, Mapping) else own
            for key, own in value.items()
        }
    found = named_lists("NAME=a:-1,b:1", name_suffices=True, merges=False)(name, value)
    _comparisons(found)
    return dict(found)


def _comparisons(contrasts: Mapping[str, Sequence[str]]) -> list[Any]:
    """As `glmm_map` takes them."""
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
    whether it `is_omnibus`; and `welch`, `rearranged`, `n_permutations`, `smallest_p`, `d_kind`
    and, for a contrast, its `family` and what it `repeats`, as `MixedModelMap` has them."""


@dataclass(frozen=True)
class Modelled:
    """One measure, at the end of this stage."""

    request: Request
    cube: Cube
    rows: Any
    """The Cube's, with the columns of the trials that the formula uses."""
    values: Array
    """Those of the Cube that were modelled."""
    fit: Fit
    effects: Any
    """Its rows of the effects table."""
    p: Array
    """For each of those, the p that a correction without permutations starts from."""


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
        tests = _tests(found, design, {})
        if options["family"] == "all":
            tests = _sharing(tests, len(requests) * _n_distinct(tests))
        _warn_of_too_few(tests, unit_noun(design.cases))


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
        "compare": _comparisons(options.get("contrast") or {}),
        "subject": "subject",
    }


def _centred(rows: Any, centres: Mapping[str, float], design: StudyDesign) -> Any:
    # Otherwise a trial covariate's slope between subjects would mix with that within them.
    subjects = rows.groupby("subject", observed=True)
    means = {name: subjects[name].transform("mean") for name in design.trial_covariates}
    return rows.assign(**{name: rows[name] - mean for name, mean in {**means, **centres}.items()})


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


def fit_model(request: Request, given: Cube, study: Study) -> Modelled:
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
    testable, n_values, reasons = _testable(
        cube, modelled, len(rows), request.why_untested, study, noun
    )

    more: dict[str, Any] = {"workers": study.workers.count, "progress": study.workers.progress}
    if study.options["correction"] == "cluster":
        more |= cluster_arguments(cube)
    found, centres = _map(testable, rows, formula, study, noun=noun, **more)
    tests = _tests(found, design, centres)
    table = _effect_table(request.name, cube, found, tests, n_values, reasons)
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


def corrected_together(measures: Sequence[Modelled], study: Study) -> list[Modelled]:
    """With ``--family all``, one correction covers all their effects, and each test counts once."""
    if study.options["family"] != "all":
        return list(measures)
    n_maps = sum(_n_distinct(each.fit.tests) for each in measures)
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
            fit=replace(each.fit, tests=_sharing(each.fit.tests, n_maps)),
            effects=each.effects.assign(
                p_corrected=np.minimum(own[rows], 1),
                cluster=each.effects["cluster"].to_numpy()[rows],
            ),
        )
        for each, own, rows in zip(measures, corrected, sources, strict=True)
    ]


def _n_distinct(tests: Sequence[dict[str, Any]]) -> int:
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


def _sharing(tests: Sequence[dict[str, Any]], n_maps: int) -> list[dict[str, Any]]:
    """The tests, with the least p that permutations can give each of so many maps."""
    least = [
        test["smallest_p"] and min(test["smallest_p"] * n_maps / size, 1)
        for test, size in zip(tests, _family_sizes(tests).tolist(), strict=True)
    ]
    firsts = _first_rows(tests, len(tests))
    return [test | {"smallest_p": least[at]} for test, at in zip(tests, firsts, strict=True)]


def _shown(found: MixedModelMap, design: StudyDesign) -> list[int]:
    return [
        i for i, label in enumerate(found.effects) if label != _INTERCEPT or design.against_zero
    ]


def _tests(found: MixedModelMap, design: StudyDesign, centres: dict[str, float]) -> list[Any]:
    """The effects, and then the joint test of each term that has several."""
    tests: list[tuple[Any, ...]] = []
    for label in (found.effects[index] for index in _shown(found, design)):
        # The condition's levels need no name in front.
        title = found.titles[label].removeprefix("condition: ").replace("(condition: ", "(")
        for name, mean in centres.items():
            title = title.replace(f"{name} is 0", f"{name} is at its mean of {mean:.4g}")
        for name in design.trial_covariates:
            title = title.replace(f"{name} is 0", f"{name} is at each {found.noun}'s mean")
        title = "change from the baseline" if label == _INTERCEPT else title
        title += " (pairwise)" * (found.families.get(label) == found.effect_terms[label])
        tests.append((label, title, found.effect_terms[label], found.slopes[label], False))
    terms = Counter(term for label, _, term, _, _ in tests if label not in found.families)
    tests += [
        (term, f"any effect of {term.replace(':', ' × ')}", term, (), True)
        for term in found.terms
        if terms[term] > 1
    ]
    done = ("welch", "rearranged", "n_permutations", "smallest_p")
    return [
        dict(zip(("label", "title", "term", "per", "is_omnibus"), test, strict=True))
        | {name: getattr(found, name).get(test[0]) for name in done}
        | {"d_kind": found.d_kinds.get(test[0], ""), "family": found.families.get(test[0])}
        | {"repeats": found.repeats.get(test[0])}
        for test in tests
    ]


def _warn_of_too_few(tests: Sequence[dict[str, Any]], noun: str) -> None:
    for test in (each for each in tests if (each["smallest_p"] or 0) >= ALPHA):
        warn(
            f"With so few {noun}s, no permutation test of “{test['title']}” can be significant: "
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
            calibrated = found.term_p_calibrated
        else:
            at = found.effects.index(label)
            numbers = {each: getattr(found, each)[at] for each in NUMBERS}
            calibrated = found.p_calibrated
        yield "p_calibrated", np.nan if calibrated is None else calibrated[at]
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
        for column in (*_COLUMNS, "p_calibrated")
    }
    return pd.DataFrame(table, copy=False).astype(dict.fromkeys(TEXT_LABELS, "str"))


def _testable(
    cube: Cube, modelled: Array, n_rows: int, why_untested: Array, study: Study, noun: str
) -> tuple[Array, Array, Array]:
    """The values without those that are not to be tested, padded to `n_rows`.

    With them come the count of values in each cell, and why a cell may lack a test.
    """
    # Rows of one subject at the same levels count as one.
    groups = cube.rows.groupby(["subject", *study.design.factors], observed=True, dropna=False)
    members, cells = groups.ngroup().to_numpy(), modelled.shape[1:]
    has, n_values = np.zeros((groups.ngroups, *cells), bool), np.zeros(cells, int)
    fates = np.full(cells, max(Status), np.int8)
    for rows in cube.pieces(modelled):
        is_finite = np.isfinite(modelled[rows])
        n_values += is_finite.sum(axis=0)
        np.minimum(fates, cube.status[rows].min(axis=0), out=fates)
        for group in np.unique(members[rows]):
            has[group] |= is_finite[members[rows] == group].any(axis=0)
    if (has == has[:, :, :1, :1]).all():  # as nearly always, and it saves going through them
        has = has[:, :, :1, :1]

    reasons, blanks = np.full(cells, None, object), []
    firsts = cube.rows.iloc[np.unique(members, return_index=True)[1]]
    for which, is_thin, why in _thin_cells(has, firsts, study.design, noun):
        np.copyto(reasons, why, where=is_thin)
        blanks.append((which[members], is_thin))
    reasons[n_values == 0] = "No values are left."
    for status, why in _NO_VALUES.items():
        reasons[fates == status] = why
    is_barred = why_untested[..., None].astype(bool)
    np.copyto(reasons, why_untested[..., None], where=is_barred)
    blanks.append((np.ones(len(modelled), bool), is_barred))

    blanks = [each for each in blanks if (each[1] & (n_values > 0)).any()]
    if not blanks and n_rows == len(modelled):
        return modelled, n_values, reasons
    testable = room((n_rows, *cells), float, study.out)
    testable[len(modelled) :] = np.nan
    for rows in cube.pieces(modelled, testable):
        testable[rows] = modelled[rows]
        for which, is_blank in blanks:
            np.copyto(testable[rows], np.nan, where=which[rows, None, None, None] & is_blank)
    return testable, n_values, reasons


def _thin_cells(
    has: Array, rows: Any, design: StudyDesign, noun: str
) -> Iterator[tuple[Array, Array, str]]:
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
            yield which, is_thin, f"Fewer than {needed} {noun}s have values{where}."


def cluster_arguments(cube: Cube) -> dict[str, Any]:
    """Which cells may join. A band's frequencies are neighbours, but bands and windows are not."""
    from scipy import sparse

    bands = np.array(cube.bands, dtype=object)
    of_rows = sparse.csr_array(np.eye(len(bands), k=1) * (bands[:, None] == bands))
    found = sparse.kronsum(of_rows, cube.places.neighbours(), format="csr")
    found = sparse.kron(found, sparse.eye_array(len(cube.windows or [None])), format="csr")
    return {"adjacency": found, "signed": not cube.places.has_arbitrary_signs}
