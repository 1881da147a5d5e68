"""The stages, in order: inputs, clean, epochs, measure, derive, model, result, report."""

import inspect
import math
import tempfile
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.errors import collect_warnings, listing, warn
from finn.core.files import as_path, held_folder, writable_folder
from finn.core.memory import require_memory
from finn.core.types import PathLike
from finn.parallel import keep_workers
from finn.study._cache import DEFAULT_FOLDER, Cache
from finn.study._clean import (
    FOR_ALL_MEASURES,
    FOR_EACH_HIGHPASS,
    check_steps,
    clean,
    default_highpass,
)
from finn.study._clean.resample import resampled
from finn.study._clean.restoration import restored_channels
from finn.study._clean.review import review_path
from finn.study._cube import Cube, require_disk
from finn.study._derive import check_differences, for_one_recording, mark_outliers, with_differences
from finn.study._epochs import find_epochs, without_empty_files
from finn.study._graphs import graph_cubes, graph_requests, of_nodes, with_all_pairs
from finn.study._inputs import Study, check_design, read_inputs
from finn.study._measure import (
    MEASURES,
    Request,
    check_windows,
    chosen_measures,
    measure_study,
    request_for,
    setup_of,
    warn_of_gaps,
)
from finn.study._measure.comparable import within_cut_epochs
from finn.study._model import Modelled, check_model, corrected_together, fit_model
from finn.study._options import AUTO, OPTIONS, Option, check_names, checked_options
from finn.study._output import checked_folder, write_results
from finn.study._report import methods
from finn.study._result import (
    StudyResult,
    assemble,
    check_saving,
    epoch_table,
    reliability_table,
    save_cleaned,
    warn_of_losses,
)
from finn.study._settings import overridden, used_settings, with_stored
from finn.study._variants import n_variants, variant_effects
from finn.study._workers import Workers

# In memory: a recording's values with their flags and copies, and a row of the effects.
_BYTES_PER_VALUE, _BYTES_PER_TEST = 30, 400


def run_study(
    table: Any = None,
    *,
    out: PathLike | None = None,
    settings: PathLike | None = None,
    cache: PathLike | None = None,
    report: bool = True,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> StudyResult:
    """Go from recordings to effects, corrected over all channels, bands, frequencies and times.

    Each file is cleaned and cut into segments or epochs, each measure is computed from those, and
    a mixed model is fitted to each cell. The table and all headers are checked first.

    Parameters
    ----------
    table : path or DataFrame
        A table with the columns file (relative to the table), subject and usually condition, whose
        first level is the baseline; or a BIDS folder.
    out
        A folder for the tables, the settings and the report. They replace earlier ones only when
        all are ready. `load_result` opens the whole result from there.
    settings
        The settings.json of an earlier run, to repeat it. Other arguments override it.
    cache
        A folder in which finished work is kept, so that it is not done again. Several studies may
        share one. By default it lies in `out`.
    report
        False writes only the tables.
    workers
        Processes of `finn.parallel.timed_pool`, each with a block of one recording in memory. By
        default one for each core, unless the study is too small to repay starting them.
    scheduler
        The address of a Dask scheduler, or a Client, whose workers can read the files.
    progress
        True or False to force the progress bars on or off.
    **options
        One for each flag of ``finn study``, such as ``measure="power"``, ``band=(8, 13)`` or
        ``event={"rest": "T0", "move": ["T1", "T2"]}``. `measure` may hold a `Measure` of your own.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> from finn import io, simulate
    >>> from finn.study import run_study
    >>> truth, rows = simulate.study(n_subjects=8, duration=60, broken_channels=0, rng=3), []
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for each in truth.recordings:
    ...         file = f"{folder}/{each.subject}_{each.condition}.vhdr"
    ...         io.write_recording(io.Recording(each.data, truth.fs, truth.names), file)
    ...         rows.append({"file": file, "subject": each.subject, "condition": each.condition})
    ...     result = run_study(pd.DataFrame(rows), band=(13, 30), measure="dac", seed_channel="C3")
    >>> result.effects.nsmallest(1, "p")["channel"].isin(truth.targets).item()
    True
    """
    check_names(options)
    warnings: list[str] = []
    with ExitStack() as stack:
        with _noting(warnings):
            if settings is not None:
                table, options = with_stored(settings, table, options)
            if table is None:
                raise ValueError("Give a table of recordings, a BIDS folder, or earlier settings.")
            folder = None if out is None else checked_folder(out, table)
            if options.get("vary") and not (cache or folder):
                cache = stack.enter_context(tempfile.TemporaryDirectory())
            kept = Cache(
                writable_folder("cache", cache) if cache else folder and folder / DEFAULT_FOLDER
            )
            crew = Workers(kept, workers, scheduler, progress)
            study, requests = _plan(table, options, crew, folder)
        if folder is not None:
            stack.enter_context(held_folder(folder))
        with kept.held(), keep_workers():
            stored = None if settings is None else as_path("settings", settings)
            result = _result(_analyse(study, requests, warnings), options, warnings, stored)
            if study.options["vary"]:
                quiet = Workers(kept, workers, scheduler, progress=False)
                result = _with_variants(result, study, table, options, quiet)
        result = replace(result, methods=methods(result))
        if folder is not None:
            write_results(folder, result, report=report)
    return result


def _with_variants(
    result: StudyResult, study: Study, table: Any, given: Mapping[str, Any], workers: Workers
) -> StudyResult:
    import pandas as pd

    def effects_with(changes: dict[str, Any]) -> Any:
        planned = _plan(table, overridden(given, changes), workers, study.out)
        return pd.concat([each.effects for each in _analyse(*planned, []).measures])

    varied, progress = study.options["vary"], study.workers.progress
    return replace(result, variants=variant_effects(varied, result.effects, effects_with, progress))


def _plan(
    table: Any, given: Mapping[str, Any], workers: Workers, out: Path | None
) -> tuple[Study, list[Request]]:
    """The study and its measures' requests, checked as far as the table and headers allow."""
    options = with_all_pairs(checked_options(given))
    measures = chosen_measures(options)
    study = read_inputs(table, options, [measure.name for measure in measures], workers, out)
    study = within_cut_epochs(resampled(study), measures)
    setups = [(measure, setup_of(measure, study)) for measure in measures]
    study = find_epochs(study, lambda fs: max(each.samples(setup, fs) for each, setup in setups))
    n_epochs = np.concatenate([trials.counts() for trials in study.trials])
    check_design(study.design, study.table.condition, n_epochs)
    study = check_steps(study)
    for measure in measures:
        study = measure.check_inputs(study)
    requests = [request_for(each, study, rehearses=not each.counts_points) for each in measures]
    check_windows(study, requests)
    check_saving(study)
    _check_size(study, requests)
    graphs = graph_requests(study, requests)
    check_differences(study, requests, of_nodes(graphs))
    check_model(study, [*requests, *graphs])
    return study, requests


def _check_size(study: Study, requests: Sequence[Request]) -> None:
    """Refuse a study whose values would not fit in memory or on the disk."""
    in_memory, on_disk, sizes = 0, 0, []
    for request in requests:
        n_cells, rows = (
            math.prod(request.cell_shape),
            [len(request.row_events(t)) for t in study.trials],
        )
        n_tables = 1 + n_variants(study.options["vary"])
        in_memory += (_BYTES_PER_VALUE * max(rows) + _BYTES_PER_TEST * n_tables) * n_cells
        on_disk += 9 * sum(rows) * n_cells * (2 if study.out else 1)  # and again when it is saved
        sizes.append(f"{request.name} has {sum(rows):,} rows of {n_cells:,} cells")
    require_memory(
        in_memory,
        f"In this study {listing(sizes)}. Fewer cells come from --region, a seed or named --pairs, "
        "fewer or narrower bands, a shorter --epoch or, for erp, --lowpass; fewer rows from a "
        "longer --segment.",
    )
    require_disk(on_disk, study.out)


@dataclass(frozen=True)
class _Analysis:
    study: Study
    passes: list[tuple[Study, list[Request]]]
    """The study as it was cleaned for each high-pass, and the measures that this served."""
    inspected: dict[int, Any]
    cubes: dict[str, Cube]
    """As they were measured."""
    measures: list[Modelled]
    """Those of the `cubes`, and then the graph measures."""


def _analyse(study: Study, requests: list[Request], warnings: list[str]) -> _Analysis:
    passes: list[tuple[Study, list[Request]]] = []
    cubes: dict[str, Cube] = {}
    unfit: dict[str, dict[str, str]] = {}
    inspected: dict[int, Any] = {}
    derivations = partial(for_one_recording, differences=study.options["difference"] or {})
    with _noting(warnings):
        study = clean(_serving(without_empty_files(study), requests), FOR_ALL_MEASURES)
        # Each cleaning can find frequencies that are of no use, so the requests are made anew.
        groups = _by_highpass(study, [request_for(each.measure, study) for each in requests])
        for highpass, served in groups.items():
            own = clean(_serving(study.choosing(highpass=highpass), served), FOR_EACH_HIGHPASS)
            served = [request_for(each.measure, own) for each in served]
            found, lacking, seen = measure_study(own, served, derivations, inspects=not passes)
            cubes, unfit, inspected = cubes | found, unfit | lacking, inspected | seen
            passes.append((own, served))

    with _noting(warnings):
        first, final = passes[0][0], {each.name: each for _, served in passes for each in served}
        study, cubes = _without_unused_files(study, first, cubes, unfit)
        requests = [final[each.name] for each in requests]
        graphs = [own for each in requests for own in graph_cubes(study, each, cubes[each.name])]
        for request in requests:
            warn_of_gaps(request, cubes[request.name], first, inspected)
        direct = [(each, mark_outliers(cubes[each.name], study)) for each in requests]
        fitted = [fit_model(*with_differences(*each, study), study) for each in (*direct, *graphs)]
    return _Analysis(study, passes, inspected, cubes, corrected_together(fitted, study))


def _result(
    done: _Analysis, given: Mapping[str, Any], warnings: list[str], stored: Path | None
) -> StudyResult:
    study, first, direct = done.study, done.passes[0][0], done.measures[: len(done.cubes)]
    with _noting(warnings):
        epochs = epoch_table(study, {each.request.name: each.cube for each in done.measures})
        warn_of_losses(study, epochs)
        reliability = reliability_table(done.measures, study)
        save_cleaned(study, done.passes, done.cubes)
    review = review_path(study)
    return assemble(
        study,
        done.measures,
        epochs,
        {signal.index: restored_channels(signal) for signal in first.signals},
        done.inspected,
        settings=used_settings(replace(study, options=first.options), given, direct),
        reliability=reliability,
        warnings=warnings,
        cleaning=list(_cleaning_in_words(study, done.passes)),
        paths=[stored, review, review and review.absolute()],
    )


def _cleaning_in_words(
    study: Study, passes: Sequence[tuple[Study, list[Request]]]
) -> Iterator[tuple[list[str], list[str]]]:
    """The sentences of the shared steps, and then of each pass with the measures that it served."""
    yield [], [step.describe(study) for step in FOR_ALL_MEASURES]
    used = {signal.index for signal in study.signals}
    for own, served in passes:
        own = replace(own, signals=[signal for signal in own.signals if signal.index in used])
        yield [each.name for each in served], [step.describe(own) for step in FOR_EACH_HIGHPASS]


def _without_unused_files(
    study: Study, cleaned: Study, cubes: dict[str, Cube], unfit: Mapping[str, Mapping[str, str]]
) -> tuple[Study, dict[str, Cube]]:
    """The study without files that serve no measure, and Cubes that say which files they lack."""
    reasons = {signal.file: signal.left_out for signal in cleaned.left_out}
    for file in set.intersection(*map(set, unfit.values())):
        reasons[file] = unfit[min(unfit)][file]
    study = study.with_signals(
        signal.leaving_out(why) if (why := reasons.get(signal.file)) else signal
        for signal in study.signals
    )
    for name, files in unfit.items():
        for file in (file for file in files if file not in reasons):
            warn(f"{file}: Left out of {name}, because {files[file]}.")
            told = (*cubes[name].methods, f"{file} gave no {name}, because {files[file]}.")
            cubes[name] = replace(cubes[name], methods=told)
    return study, cubes


def _serving(study: Study, requests: Sequence[Request]) -> Study:
    """The study with what these measures need of the cleaning, whatever their order."""
    return replace(
        study,
        ranges=tuple(sorted({band for request in requests for band in request.ranges})),
        follows_time=any(request.times is not None for request in requests),
        filters_bands=any(r.setup.bands and r.measure.margin(r.setup) for r in requests),
        needs_true_unit=any(each.needs_true_unit or each.measure.by_size for each in requests),
        keeps_slow_waves=study.compares_sleep or any(each.measure.of_sleep for each in requests),
    )


def _by_highpass(study: Study, requests: Sequence[Request]) -> dict[Any, list[Request]]:
    """The requests by their high-pass, highest first. Each group is one pass through the files."""
    given, groups = study.options["highpass"], dict[Any, list[Request]]()
    for request in requests:
        edge = (
            default_highpass(request.measure.highpass, request.ranges) if given == AUTO else given
        )
        groups.setdefault(edge, []).append(request)
    return dict(sorted(groups.items(), key=lambda item: -(item[0] or 0)))


@contextmanager
def _noting(noted: list[str]) -> Iterator[None]:
    """Keep warnings for the report, and give each once."""
    with collect_warnings() as messages:
        yield
    for message in messages:
        if message not in noted:
            noted.append(message)
            warn(message)


def help_text(declared: Option) -> str:
    return declared.help.replace("{measures}", ", ".join(sorted(MEASURES)))


def _list_the_options() -> None:
    """Add every option to the signature and docstring of `run_study`, for `help` and editors."""
    signature = inspect.signature(run_study)
    first, *own, _ = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(name, keyword, default=o.default) for name, o in OPTIONS.items()]
    run_study.__signature__ = signature.replace(parameters=[first, *added, *own])  # type: ignore[attr-defined]
    indent: dict[str, Any] = {"initial_indent": 8 * " ", "subsequent_indent": 8 * " "}
    texts = {name: f"``{each.flag}``: {help_text(each)}." for name, each in OPTIONS.items()}
    entries = "".join(
        f"    {n}\n{textwrap.fill(text, 100, **indent)}\n" for n, text in texts.items()
    )
    documented = textwrap.indent(inspect.cleandoc(run_study.__doc__ or ""), "    ").lstrip()
    run_study.__doc__ = documented.replace("    **options\n", f"{entries}    **options\n")


_list_the_options()
