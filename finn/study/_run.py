"""The pipeline's steps, in order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from finn.core.errors import collect_warnings, listing, warn
from finn.core.threads import worker_count
from finn.core.types import Band, PathLike, Seed
from finn.statistics._model import Engine
from finn.statistics._permutation import N_PERMUTATIONS, MapCorrection
from finn.study._decisions import study_decisions
from finn.study._finished import Finished
from finn.study._measure import Status
from finn.study._model import find_outliers, fit_channels
from finn.study._output import checked_folder, write_results
from finn.study._plan import plan_study
from finn.study._recordings import process_recordings
from finn.study._result import StudyResult, used_settings, value_table
from finn.study._settings import Settings


def run_study(
    table: Any,
    *,
    band: Band,
    measure: Literal["dac", "wpli", "imcoh", "psi", "msc", "power"],
    seed_channel: str | None = None,
    formula: str | None = None,
    out: PathLike | None = None,
    highpass: float | None = 1.0,
    notch: float | None = None,
    reference: Literal["recorded", "average"] = "recorded",
    segment: float = 10.0,
    window: float = 1.0,
    bad_bands: Sequence[Band] | None = None,
    bad_threshold: float = 3.0,
    review: bool = False,
    review_file: PathLike | None = None,
    outlier_threshold: float | None = 2.0,
    engine: Engine = "embedded",
    correction: MapCorrection = "holm",
    n_permutations: int = N_PERMUTATIONS,
    rng: Seed = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> StudyResult:
    """Go from a table of recordings to the effect of each condition at each channel.

    Each file is filtered, its bad channels are found and restored, and each segment gives one value
    for each channel. Outliers are removed, and a mixed model is fitted to each channel. The table
    and all headers are checked first.

    Parameters
    ----------
    table : path or DataFrame
        With the columns file (relative to the table), subject and condition. The first condition
        is the baseline.
    band
        (low, high) in Hz, both included.
    measure
        Power is in dB. The others are the metrics of `finn.sfc`.
    seed_channel
        The first signal of each pair: positive values mean that it leads. Signed measures need one;
        without one, wPLI and MSC are averaged over all partners.
    formula
        In lme4's notation, with the response ``value`` and any of the table's columns. The default
        is ``value ~ condition + (1 + condition | subject)``, or ``(1 | subject)`` where that
        cannot be estimated.
    out
        A folder for effects.csv, values.csv, settings.json, topoplot.png and report.html. They
        replace earlier ones only when all are ready. Finished recordings are kept there too, and
        are not processed again unless they or their settings change.
    highpass, notch
        The high-pass edge and the mains frequency, in Hz, or None.
    reference
        As recorded, or the average of the good EEG channels.
    segment, window
        Seconds for each value, and for each observation within a connectivity value.
    bad_bands, bad_threshold
        See `finn.artifacts.find_bad_channels`.
    review, review_file
        Open `finn.artifacts.review_bad_channels` for each file that has no stored decision.
        Decisions are kept in `review_file`, by default review.json in `out`, and are reused with
        or without `review`.
    outlier_threshold
        See `finn.artifacts.outlier_mask`. None keeps every value.
    engine, correction, n_permutations, rng
        See `finn.statistics.glmm_map`. The correction runs over the channels, for each effect.
        Clusters are of neighbours on the scalp. The seed is fixed, so that a study can be repeated.
    workers
        Processes of `finn.parallel.timed_pool`, each with one recording in memory at a time. By
        default one for each core, unless the study is too small to repay starting them.
    scheduler
        The address of a Dask scheduler, or a Client, whose workers can read the files. With
        `review`, the recordings are processed here all the same.
    progress
        True or False to force the progress bar on or off.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> table = getfixture("simulated_table")  # like the study.csv that `finn demo` writes
    >>> effects = run_study(table, band=(13, 30), measure="dac", seed_channel="C3").effects
    >>> sorted(effects.nsmallest(6, "p")["channel"])
    ['CP2', 'CP6', 'P4', 'P8', 'PO4', 'Pz']
    """
    import pandas as pd

    n_workers = worker_count(workers)
    warnings: list[str] = []
    with _noting(warnings):
        settings = Settings(
            band=band,
            measure=measure,
            seed_channel=seed_channel,
            highpass=highpass,
            notch=notch,
            reference=reference,
            segment=segment,
            window=window,
            bad_bands=bad_bands,
            bad_threshold=bad_threshold,
            outlier_threshold=outlier_threshold,
            formula=formula,
            engine=engine,
            correction=correction,
            n_permutations=n_permutations,
            rng=rng,
        )
        folder = None if out is None else checked_folder(out, table)
        decisions = study_decisions(review, review_file, folder)
        plan = plan_study(table, settings)
    layout, files = plan.layout, list(plan.table.rows["file"])

    finished = Finished(folder)
    found = process_recordings(
        plan, decisions, finished, workers=workers, scheduler=scheduler, progress=progress
    )
    outcomes = dict(zip(files, found, strict=True))
    for file, outcome in outcomes.items():
        _note(outcome.warnings, warnings, about=file)
    bad_channels = [(file, *bad) for file, outcome in outcomes.items() for bad in outcome.bad]
    left_out = {file: outcome.left_out for file, outcome in outcomes.items() if outcome.left_out}
    measurements = {index: outcome for index, outcome in enumerate(found) if not outcome.left_out}
    if not measurements:
        reasons = listing(dict.fromkeys(left_out.values()))
        raise ValueError(f"No file is left to analyse: each was left out because {reasons}.")

    measured = np.concatenate([outcome.values for outcome in measurements.values()])
    status = np.concatenate([outcome.status for outcome in measurements.values()])
    n_segments = [len(outcome.values) for outcome in measurements.values()]
    rows = plan.table.rows.iloc[np.repeat(list(measurements), n_segments)]
    rows = rows.assign(segment=rows.groupby(level=0).cumcount() + 1).reset_index(drop=True)
    if settings.outlier_threshold is not None:
        status[find_outliers(measured, rows, settings.outlier_threshold)] = Status.OUTLIER

    with _noting(warnings):
        modelled = np.where(status == Status.USED, measured, np.nan)
        fits = fit_channels(modelled, rows, layout, plan.table, settings, n_workers, progress)
        if not fits.models:
            warn("No channel has enough values left to be tested.")

    result = StudyResult(
        fits.effects,
        value_table(rows, layout.names, measured, status),
        pd.DataFrame(bad_channels, columns=["file", "channel", "reason", "restored"]),
        left_out,
        used_settings(plan, fits)
        | {"reviewed": [file for file in files if outcomes[file].reviewed]},
        tuple(warnings),
        {label: fits.described[label].title for label in fits.effects["effect"].unique()},
    )
    if folder is not None:
        write_results(folder, result, plan, fits)
        finished.forget_the_rest()
    return result


@contextmanager
def _noting(noted: list[str]) -> Iterator[None]:
    with collect_warnings() as messages:
        yield
    _note(messages, noted)


def _note(messages: list[str], noted: list[str], about: str | None = None) -> None:
    """Keep warnings for the report, and give each once."""
    for message in messages:
        if message not in noted:
            noted.append(f"{about}: {message}" if about else message)
            warn(noted[-1])
