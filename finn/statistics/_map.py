"""One design fitted to every channel, frequency or pair."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from finn.core import checks
from finn.core.containers import has_labelled_axes, names_for
from finn.core.errors import warn
from finn.core.threads import run_tasks, spans, worker_count
from finn.core.types import Array, ArrayLike, Seed
from finn.electrodes.names import checked_names
from finn.electrodes.positions import is_placed, resolve_positions
from finn.statistics._adjust import Correction, adjust_p, calibrated
from finn.statistics._algebra import group_sums
from finn.statistics._cells import CellFits, Responses, fit_cells
from finn.statistics._clusters import Neighbors
from finn.statistics._design import Contrasts, Covariate, Design
from finn.statistics._effects import (
    Coefficient,
    Compare,
    effects_of,
    read_map,
    repeats_among,
    term_levels,
)
from finn.statistics._families import FamilyName, checked_family
from finn.statistics._fit import coefficient_p, interval, term_p
from finn.statistics._formula import term_label
from finn.statistics._map_result import MixedModelMap
from finn.statistics._model import CheckedModel, Engine, Test
from finn.statistics._permutation import (
    BLOCK_CELLS,
    CLUSTER_ALPHA,
    MAP_CORRECTIONS,
    N_PERMUTATIONS,
    PERMUTATION_TESTS,
    UNPERMUTED_NOTE,
    MapCorrection,
    PermutationTest,
    Permuted,
)
from finn.statistics._subjects import Comparison, cohort_shares, comparison

# Cells times permutations times effects: a quarter of an hour of one core, at the very least.
_VERY_LONG = 2e11
# The time that d takes grows with the fourth power of the coefficients.
_MOST_STANDARDISED = 64


def glmm_map(
    values: ArrayLike,
    table: Any,
    formula: str,
    *,
    family: FamilyName = "gaussian",
    link: str | None = None,
    engine: Engine = "embedded",
    test: Test = None,
    factors: Collection[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    contrasts: Contrasts = "treatment",
    compare: Compare = None,
    correction: MapCorrection = "holm",
    subject: str | None = None,
    noun: str = "subject",
    names: Sequence[str] | None = None,
    adjacency: ArrayLike | None = None,
    signed: bool = True,
    cluster_alpha: float = CLUSTER_ALPHA,
    studentize: bool = True,
    n_permutations: int = N_PERMUTATIONS,
    rng: Seed = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> MixedModelMap:
    """Fit the same mixed model to each trailing cell of an array, and correct over the cells.

    Parameters
    ----------
    values : array-like, shape (rows, ...)
        The responses. NaN or infinity drops a row from its own cell only. They are read a block of
        cells at a time, so they may lie on disk.
    table : DataFrame or dict of arrays
        The predictors, with one row for each row of `values`.
    formula
        As in `glmm`. Its response, under any name or none, stands for `values`.
    family, link, engine, test, factors, reference, contrasts
        As in `glmm`.
    compare
        Further effects, as means over the other factors' levels: ``"pairwise"``; ``"simple"``, for
        the pairs within each level of a second factor; named weights that sum to 0, as in
        ``{"late": {"a": -1, "b": 0.5, "c": 0.5}}``; or a list of these. A key such as ``"b/x"``
        weighs a combination of levels. The pairs of one factor are corrected as one family.
    correction
        ``"holm"``, ``"bonferroni"`` or ``"fdr"``, as in `adjust_p`; or a permutation test, by
        ``"max"`` statistic (Nichols and Holmes 2002) or by ``"cluster"`` (Maris and Oostenveld
        2007). These reduce each subject to its own estimate of the effect, then flip the signs of
        whole subjects for an effect within them, and shuffle whole subjects for one between them.
        Unequal groups get both, and the larger p. They need a Gaussian response, or a Gamma one
        with the log link.
    subject
        The column whose levels are independent, for the robust test and for permutations. By
        default it is the outermost group of the formula, and without groups each row is a subject.
    noun
        What the notes call one of them, such as "animal".
    names
        The channels along the first axis of the cells, which `to_frame` then has as `channel`. By
        default the labels of a DataFrame's columns, or of that axis of a DataArray.
    adjacency
        For clusters: standard channel names for the first axis of the cells, or a square matrix,
        dense or sparse, over their leading axes. Along all other axes, and along all without it,
        each cell is next to the following one, as frequencies and times are. See `scalp_adjacency`
        and `pair_adjacency`. By default `names`, if they are standard ones.
    signed
        Whether a cluster's cells must agree in sign. Pass False where the sign is arbitrary, as
        when it depends on the order of a pair's channels.
    cluster_alpha
        The two-sided p under which a cell joins a cluster.
    studentize
        Whether shuffled groups are compared by Welch's t. False pools their variances, which gives
        far too many false positives when a smaller group is the more variable.
    n_permutations, rng
        The number of rearrangements, from 100 to a million, and their seed. If there are no more
        sign flips than that, each is used once.
    workers
        Threads; or processes, once they are worth starting, for models that are fitted one by one.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    MixedModelMap
        Each effect keeps its reference level in every cell.

    Raises
    ------
    RobustTestError
        If the robust test was asked for with crossed groups, or there is only one subject.

    Examples
    --------
    >>> import numpy as np
    >>> from finn.statistics import glmm_map
    >>> table = {"subject": np.repeat(np.arange(8), 2), "task": ["off", "on"] * 8}
    >>> values = np.random.default_rng(0).standard_normal((16, 3))
    >>> values[1::2, 2] += 5
    >>> formula = "power ~ task + (1 | subject)"
    >>> found = glmm_map(values, table, formula, correction="max")
    >>> found.effects, found.p_corrected[1] < 0.05
    (('(Intercept)', 'taskon'), array([False, False,  True]))
    """
    distribution, n_workers = checked_family(family, link), worker_count(workers)
    checks.choice("correction", correction, MAP_CORRECTIONS)
    responses, design, named = read_map(
        values, table, formula, factors, reference, contrasts, subject
    )
    labels = names_for(values, names, axis=1)
    labels = None if labels is None else checked_names(labels, (*responses.shape, 0)[0])
    if adjacency is not None and correction != "cluster":
        warn(f"adjacency is for correction='cluster', and {correction!r} does not use it.")
    if correction == "cluster" and labels:
        adjacency = _adjacency_by_name(adjacency, labels)
    effects = effects_of(design, compare)
    checked = partial(
        CheckedModel, family=distribution, engine=engine, test=test, subjects=named, noun=noun
    )
    model = checked(design)

    permutations = None
    if correction in PERMUTATION_TESTS:
        model.check_permutable()
        permutations = PermutationTest(
            model.subject_cohorts,
            Neighbors(adjacency, responses.shape, signed) if correction == "cluster" else None,
            n_permutations,
            cluster_alpha,
            studentize,
            checks.generator(rng),
            n_workers,
            progress,
        )
        count = min(n_permutations, 2 ** min(len(permutations.cohorts), 30))
        if count * responses.n_cells * len(effects) > _VERY_LONG:
            warn(
                f"{n_permutations:,} permutations of {responses.n_cells:,} cells can take hours. "
                "A few thousand are enough for a test at the 5% level."
            )
    if model.fallback:
        warn(model.fallback)

    fits = fit_cells(model, responses, n_workers, progress)
    if further := [each for each in effects if each.family]:
        recoded = (fit_cells(checked(e.design), responses, n_workers, progress) for e in further)
        own = [each.coefficients[:, [e.column]] for each, e in zip(recoded, further, strict=True)]
        fits = replace(fits, coefficients=np.concatenate([fits.coefficients, *own], axis=1))
    arrays = _tests(model, fits, n_workers)
    d_kinds = _add_sizes(model, effects, responses, arrays)
    permuted: dict[str, Permuted] = {}
    if permutations is None:
        _add_adjusted(cast(Correction, correction), model, effects, arrays)
    else:
        permuted = _add_permuted(permutations, model, effects, responses, arrays)
    shaped: dict[str, Any] = {
        name: array.reshape(array.shape[:-1] + responses.shape) for name, array in arrays.items()
    }
    return MixedModelMap(
        terms=tuple(design.terms.values()),
        correction=correction,
        test=model.test,
        names=labels,
        coords=_coordinates(values),
        d_kinds=d_kinds,
        noun=noun,
        **_described(design, effects),
        **_methods(model, effects, arrays, permuted),
        **shaped,
    )


def _families(effects: Sequence[Coefficient]) -> list[list[int]]:
    """The indices of the effects that each correction covers."""
    members: dict[str, list[int]] = {}
    for index, each in enumerate(effects):
        members.setdefault(each.family or each.label, []).append(index)
    return list(members.values())


def _add_adjusted(
    method: Correction,
    model: CheckedModel,
    effects: Sequence[Coefficient],
    arrays: dict[str, Array],
) -> None:
    """Add the calibrated p of effects and terms to `arrays`, and the corrected p from those."""
    p, term_p, design = arrays["p"], arrays["term_p"], model.design

    def raised(own: Array, coded: Design, column: int) -> Array:
        if not model.uses_welch(coded.fixed.terms[column]):
            return own
        between = comparison(coded, model.subjects, [column]).between
        return calibrated(own, *cohort_shares(between, model.subject_cohorts)[1:])

    if model.cohorts.any() and len(design.fixed.labels) <= _MOST_STANDARDISED:
        p = np.array([raised(own, e.design, e.column) for own, e in zip(p, effects, strict=True)])
        term_p = term_p.copy()
        for own, term in zip(term_p, design.terms, strict=True):
            columns = np.flatnonzero(design.fixed.terms == term).tolist()
            # A test with several df is about twice as far off, in the logarithm.
            for _ in range(min(len(columns), 2)):
                own[:] = np.max([raised(own, design.centred or design, k) for k in columns], axis=0)
    arrays |= {"p_calibrated": p, "term_p_calibrated": term_p}

    each_term = [[row] for row in range(len(design.terms))]
    for name, families in {"p": _families(effects), "term_p": each_term}.items():
        corrected = arrays[f"{name}_corrected"] = np.empty_like(arrays[name])
        for rows in families:
            # A single test is read at its level, and not far in its tail.
            is_single = np.isfinite(arrays[name][rows]).sum() == 1
            source = arrays[name if is_single else f"{name}_calibrated"]
            corrected[rows] = adjust_p(source[rows], method=method)


def _described(design: Design, effects: Sequence[Coefficient]) -> dict[str, Any]:
    """The fields of the result that say what each effect is."""
    terms = {each.label: design.formula.fixed[each.term] for each in effects}
    numeric = {
        node: float(np.ptp(item.values) * item.scale)
        for node, item in design.variables.items()
        if isinstance(item, Covariate)
    }
    of_terms = {
        term_label(term): term_levels(design, term) for term in design.formula.fixed if term
    }
    return {
        "effects": tuple(terms),
        "titles": {each.label: each.title for each in effects},
        "slopes": {k: tuple(str(n) for n in term if n in numeric) for k, term in terms.items()},
        "spans": {k: math.prod(numeric.get(n, 1.0) for n in term) for k, term in terms.items()},
        "repeats": repeats_among(effects),
        "effect_terms": {label: term_label(term) for label, term in terms.items()},
        "effect_levels": of_terms | {each.label: each.levels for each in effects},
        "families": {each.label: each.family for each in effects if each.family},
    }


def _adjacency_by_name(adjacency: Any, names: list[str]) -> Any:
    """The cells' own names, where `adjacency` is absent or has the same in another order."""
    if adjacency is None:
        return names if is_placed(resolve_positions(names, None)).any() else None
    return names if np.ndim(adjacency) == 1 and set(adjacency) == set(names) else adjacency


def _coordinates(values: Any) -> dict[str, Array]:
    """The labels along each axis of the cells, if `values` is a DataFrame or a DataArray."""
    if not has_labelled_axes(values) or values.ndim < 2:
        return {}
    if hasattr(values, "iloc"):
        axes = {values.columns.name or "axis_0": values.columns.to_flat_index()}
    else:
        axes = {dim: values[dim] for dim in values.dims[1:]}
    arrays = {"_".join(str(name).split()): np.asarray(labels) for name, labels in axes.items()}
    return {k: np.array([*map(str, a)]) if a.dtype == object else a for k, a in arrays.items()}


def _methods(
    model: CheckedModel,
    effects: Sequence[Coefficient],
    arrays: dict[str, Array],
    permuted: dict[str, Permuted],
) -> dict[str, Any]:
    """The fields of the result that say how each term and effect was tested.

    Where a term and an effect have one label, they hold the effect's.
    """
    design = model.design
    labels = [*design.terms.values(), *(each.label for each in effects)]
    terms = [*design.terms, *(each.term for each in effects)]
    sizes = np.isfinite(np.vstack([arrays["term_p_corrected"], arrays["p_corrected"]])).sum(axis=1)
    of_effects = sizes[len(design.terms) :]
    for rows in _families(effects):
        of_effects[rows] = of_effects[rows].sum()
    found: dict[str, Any] = {
        "welch": dict(zip(labels, map(model.uses_welch, terms), strict=True)),
        "family_size": dict(zip(labels, sizes.tolist(), strict=True)),
    }
    done = {label: each for label, each in permuted.items() if each.n_permutations}
    for name in ("rearranged", "n_permutations", "smallest_p"):
        found[name] = {label: getattr(each, name) for label, each in done.items()}
    return found


def _tests(model: CheckedModel, fits: CellFits, workers: int) -> dict[str, Array]:
    """The fields of the result that need no correction, with the cells flat."""
    arrays = dict(zip(("estimate", "se", "df"), fits.coefficients, strict=True))
    arrays |= {name: np.empty_like(arrays["se"]) for name in ("p", "lower", "upper")}
    arrays["term_p"] = np.empty_like(fits.tests[0])
    firsts = [np.argmax(model.design.fixed.terms == term) for term in model.design.terms]

    def work(cells: slice) -> None:
        coefficients = fits.coefficients[..., cells]
        arrays["p"][:, cells] = coefficient_p(*coefficients)
        arrays["lower"][:, cells], arrays["upper"][:, cells] = interval(*coefficients)
        for index, column in enumerate(firsts):
            test, (estimate, se, df) = fits.tests[:, index, cells], coefficients[:, column]
            # The test of one coefficient is mostly its t-test, which need not be looked up again.
            is_other = ~(np.isclose(test[0] * se**2, estimate**2, 1e-12, 0) & (test[2] == df))
            arrays["term_p"][index, cells] = arrays["p"][column, cells]
            is_other |= test[1] != 1
            arrays["term_p"][index, cells][is_other] = term_p(*test[:, is_other])

    run_tasks(work, spans(len(fits.n), BLOCK_CELLS), workers)
    arrays |= {"term_statistic": fits.tests[0], "term_df": fits.tests[1]}
    if np.isnan(arrays["p"]).all():
        warn(f"No cell could be tested. In the fullest: {' '.join(fits.notes[fits.n.argmax()])}")
    by_cell = ("n", "n_subjects", "converged", "singular", "notes")
    return arrays | {name: getattr(fits, name) for name in by_cell}


def _linear_blocks(model: CheckedModel, responses: Responses) -> Iterator[tuple[slice, Array]]:
    """Slices of cells, each with its values on the scale of the link, less the offset."""
    offset = model.design.offset
    for cells in responses.blocks(BLOCK_CELLS):
        values = responses.read(cells)
        if not model.family.is_linear:  # Gamma, whose log is linear in the effects too
            values = np.log(np.where(values > 0, values, np.nan))
        yield cells, values - offset[:, None] if offset.any() else values


def _add_sizes(
    model: CheckedModel,
    effects: Sequence[Coefficient],
    responses: Responses,
    arrays: dict[str, Array],
) -> dict[str, str]:
    """Add t, d and the count of subjects to `arrays`, and return each effect's kind of d."""
    labels, is_untested = [each.label for each in effects], np.isnan(arrays["p"])
    d, counts = np.full(is_untested.shape, np.nan), np.tile(arrays["n_subjects"], (len(labels), 1))
    is_small = len(model.design.fixed.labels) <= _MOST_STANDARDISED
    has_d = model.has_linear_scale and is_small and not is_untested.all()
    compared = [comparison(e.design, model.subjects, [e.column]) for e in effects if has_d]
    count_rows = group_sums(model.subjects, np.ones((len(model.subjects), 1), bool))
    for cells, values in _linear_blocks(model, responses) if has_d else ():
        present = np.isfinite(values)
        has_rows = count_rows @ (present[:, :1] if present.all() else present)
        for column, each in enumerate(compared):
            d[column, cells], counts[column, cells] = each.standardised(values, has_rows)
    t = arrays["estimate"] / np.where(is_untested, np.nan, arrays["se"])
    arrays |= {"t": t, "d": np.where(is_untested, np.nan, d), "effect_subjects": counts}
    return {label: compared[k].d_kind if has_d else "" for k, label in enumerate(labels)}


def _add_permuted(
    test: PermutationTest,
    model: CheckedModel,
    effects: Sequence[Coefficient],
    responses: Responses,
    arrays: dict[str, Array],
) -> dict[str, Permuted]:
    """Add the corrected p, the clusters and notes to `arrays`, and return each label's test."""
    design, notes = model.design, arrays["notes"]
    done: dict[str, Permuted] = {}

    def correct(p: Array, compared: Comparison, label: str, *left_out: Array) -> Permuted:
        found = test(_linear_blocks(model, responses), np.isfinite(p), compared, label, *left_out)
        if (lacking := np.flatnonzero(np.isfinite(p) & np.isnan(found.corrected))).size:
            note = UNPERMUTED_NOTE.format(model.noun, label)
            warn(f"{note} Its corrected p is NaN in {len(lacking)} of {len(p)} cells.")
            for cell in lacking:
                notes[cell] += (note,)
        return found

    of_effects, clusters = np.empty_like(arrays["p"]), np.empty(arrays["p"].shape, np.int32)
    for rows in _families(effects):
        for row in rows:
            each, n_maps = effects[row], len(rows)
            compared = comparison(each.design, model.subjects, [each.column])
            # Groups that a comparison does not concern would only add their variance to it.
            left_out = compared.is_bystander & bool(each.family)
            found = correct(arrays["p"][row], compared, each.label, left_out)
            # The maps of one family share the level equally, as by Bonferroni.
            of_effects[row], clusters[row] = np.minimum(n_maps * found.corrected, 1), found.clusters
            done[each.label] = found._replace(smallest_p=min(n_maps * found.smallest_p, 1))

    of_terms, sole = np.empty_like(arrays["term_p"]), model.sole_coefficients()
    for index, (term, label) in enumerate(design.terms.items()):
        p = arrays["term_p"][index]
        if term in sole:
            of_terms[index] = np.where(np.isnan(p), np.nan, of_effects[sole[term]])
            done.setdefault(label, done[design.fixed.labels[sole[term]]])
        else:
            columns = np.flatnonzero(design.fixed.terms == term).tolist()
            compared = comparison(design.centred or design, model.subjects, columns)
            found = correct(p, compared, f"the term {label}")
            of_terms[index] = found.corrected
            done.setdefault(label, found)
    arrays |= {"p_corrected": of_effects, "term_p_corrected": of_terms}
    arrays |= {"clusters": clusters} if test.neighbors else {}
    return done
