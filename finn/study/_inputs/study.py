"""A study on its way through the stages."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Self

from finn.core.errors import listing, warn
from finn.core.types import Array
from finn.study._inputs.cut import chosen_for_cut_files
from finn.study._inputs.design import StudyDesign, study_design
from finn.study._inputs.recordings import open_recordings
from finn.study._inputs.table import StudyTable, load_table
from finn.study._inputs.where import column_of, find_column
from finn.study._signal import StudySignal, Trials
from finn.study._space import Space
from finn.study._workers import Workers, one_by_one

_SLEEP = re.compile(r"^(N[23]|N?REM|SWS|[Aa]?[Ss]leep)$|^[Ss]leep stage")


@dataclass(frozen=True)
class Study:
    """All that has been settled so far. Each stage, and each step, returns a changed copy."""

    options: Mapping[str, Any]
    """Every option by name, checked. What finn has chosen replaces a default."""
    table: StudyTable
    design: StudyDesign
    recorded: Space
    space: Space
    """The channels as they will be after the cleaning."""
    signals: list[StudySignal]
    """The recordings that are still in use."""
    workers: Workers
    out: Path | None
    asked: Mapping[str, Any]
    """The options before finn chose any."""
    left_out: tuple[StudySignal, ...] = ()
    trials: list[Trials] = field(default_factory=list)
    """For each row of the table."""
    epochs: Any = None
    """The epoch table: a DataFrame with a row for each trial or segment, lost ones included."""
    trial_columns: Any = None
    """For each row of the epoch table, what the events or the metadata say of its trial."""
    remarks: tuple[str, ...] = ()
    """Sentences for the methods, on how the trials were chosen."""
    ranges: tuple[tuple[float, float], ...] = ()
    """What the measures analyse, in Hz. From 0 to infinity for one that takes all frequencies."""
    follows_time: bool = False
    """Whether a measure has values at several times within an epoch."""
    filters_bands: bool = False
    """Whether a measure takes its bands by filters or wavelets, which reach far beyond them."""
    needs_true_unit: bool = False
    """Whether a measure's values would change if a file's unit were wrong."""
    keeps_slow_waves: bool = False
    """Whether a measure or a condition is of sleep, whose waves must not be taken for artifacts."""

    @property
    def compares_sleep(self) -> bool:
        """Whether a condition, an event or its label is named for a stage of sleep."""
        cases, labels = self.design.cases, (self.options["event"] or {}).values()
        names = [*cases.get("condition", ()), *cases.get("event", ()), *chain(*labels)]
        return any(_SLEEP.search(str(name)) for name in names)

    @property
    def slowest(self) -> StudySignal:
        return min(self.signals, key=lambda signal: signal.fs)

    @property
    def is_cut(self) -> bool:
        """Whether the files came as epochs or averages."""
        return self.signals[0].cut is not None

    @property
    def is_on_cortex(self) -> bool:
        return bool(self.options["space"] == "cortex")

    @property
    def epoch_noun(self) -> str:
        return "epoch" if self.options["epoch"] else "segment"

    @property
    def design_for_channels(self) -> StudyDesign:
        """The design that says which files must share channels. With own contacts, no groups do."""
        return replace(self.design, between=()) if self.options["region_column"] else self.design

    def usable(self, space: Space) -> Array:
        """A mask of the channels that may be averaged or paired: shared ones, or all own ones."""
        return space.in_all_files | bool(self.options["region_column"])

    def choosing(self, **options: Any) -> Self:
        return replace(self, options={**self.options, **options})

    def with_signals(self, signals: Iterable[StudySignal]) -> Self:
        """With these signals. Those that have been left out go no further, and get a warning."""
        signals = list(signals)
        lost = [signal for signal in signals if signal.left_out]
        if len(lost) == len(signals):
            reasons = listing(dict.fromkeys(each.left_out for each in (*self.left_out, *lost)))
            raise ValueError(f"No file is left to analyse: each was left out because {reasons}.")
        for signal in lost:
            warn(f"{signal.file}: Left out, because {signal.left_out}.")
        kept = [signal for signal in signals if not signal.left_out]
        return replace(self, signals=kept, left_out=(*self.left_out, *lost))

    def survey(
        self,
        label: str,
        function: Callable[..., Any],
        own: Sequence[Mapping[str, Any]] | None = None,
        **shared: Any,
    ) -> list[Any]:
        """Return ``function(signal, **arguments)`` for each signal, from a worker or the cache.

        `own` has further arguments for each signal. The function sees none of the signal's
        findings, and returns arrays, plain values or finn's dataclasses.
        """
        found: dict[int, Any] = {}
        work = [
            (signal, {label: partial(function, **shared, **(own[place] if own else {}))})
            for place, signal in enumerate(self.signals)
        ]
        self.workers.run(label, one_by_one, work, lambda s, _, v: found.update({s.index: v}))
        return [found[signal.index] for signal in self.signals]


def read_inputs(
    source: Any, options: Mapping[str, Any], measures: Sequence[str], workers: Workers, out: Any
) -> Study:
    """Read the table and every header. A formula may use one of `measures` in place of "value"."""
    table = load_table(source, options["condition"], options["where"] or {}, options["formula"])
    space, signals = open_recordings(table, options)
    asked = options
    if signals[0].cut:
        has_conditions = "condition" in table.rows and table.rows["condition"].nunique() > 1
        options = {**options, **chosen_for_cut_files(signals, options, has_conditions)}
    for rule in () if options["event"] else table.of_trials:
        find_column(table.rows, column_of(rule), "--where")  # without events, no trial has it
    for name in {*map(column_of, table.of_trials)} & {"event", *(options["factors"] or ())}:
        raise ValueError(
            f"--where cannot choose by {name}, which comes from --event. Name only the events "
            "that you want, with the baseline first."
        )
    design = study_design(table, options, measures)
    return Study(
        options, table, design, space, space, signals, workers, out, asked, remarks=table.remarks
    )
