"""Events that lie in a file of their own: a table, a hypnogram, or EDF+ with only annotations."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.core import checks
from finn.core.errors import listing, warn
from finn.core.files import existing_file
from finn.core.tables.numbers import is_number
from finn.core.tables.read import as_frame, open_table
from finn.core.text import spelling_key
from finn.core.types import Array, PathLike
from finn.io._bids import numbers_in, without_na
from finn.io._formats.edf import edf_annotations
from finn.io._formats.events import as_labels

if TYPE_CHECKING:
    import pandas as pd

# What people call each column, the most telling first.
_ONSETS = ("onset", "start", "begin", "time", "latency", "timestamp", "sample", "seconds")
_DURATIONS, _ENDS, _PAGES = ("duration", "length"), ("offset", "end", "stop"), ("epoch", "page")
_STAGES = ("stage", "sleep_stage", "sleep stage", "stages", "hypnogram", "state")
_LABELS = (
    *("label", "trial_type", *_STAGES, "event", "description", "annotation", "condition"),
    *("event_type", "type", "marker", "trigger", "code", "value", "name"),
)
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60}
_SECONDS |= dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)  # type: ignore[arg-type]
_UNITS = "|".join([*_SECONDS, "samples?"])
_STAGE = re.compile(r"(sleep ?)?(stage ?)?(w|wake|r|rem|n(rem)? ?[1-4])|(sleep ?)?stage ?\w", re.I)
_PAGE_SECONDS = 30.0


def read_events(
    path: PathLike, *, column: str | None = None, fs: float | None = None
) -> "pd.DataFrame":
    """Read events or sleep stages from a table, or from the annotations of an EDF+ file.

    A table has a column such as onset, start or time, and perhaps duration or end. They are in
    seconds, unless the heading says otherwise: ``onset_ms``, ``Time (min)``, ``sample``. A table
    without times is a hypnogram, with a stage for each 30 s. A stage lasts until the next.

    Parameters
    ----------
    path
        CSV, TSV or xlsx, as for `read_table`; or EDF+ or BDF+, which need hold no signal.
    column
        The column of the labels. By default one such as label, trial_type, stage or event.
    fs
        The sampling rate in Hz, for times in samples. Those count from 0.

    Returns
    -------
    DataFrame
        onset and duration in seconds, label as text, and the file's other columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from finn.io import read_events
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "night.csv"
    >>> _ = path.write_text("Time (min);Stage\\n0;W\\n1,5;N1\\n")
    >>> read_events(path)
       onset  duration label
    0    0.0      90.0     W
    1   90.0      30.0    N1
    """
    import pandas as pd

    file, fs = existing_file("path", path), None if fs is None else checks.positive("fs", fs)
    if file.suffix.lower() in (".edf", ".bdf"):
        try:
            rows = [event[:3] for event in edf_annotations(file)]
        except ValueError as error:
            raise ValueError(f"Cannot read events from {file}: {error}.") from None
        table = pd.DataFrame(rows, columns=["onset", "duration", "label"])
    else:
        table = _table(file, column)
    if table.empty:
        raise ValueError(f"{file} lists no events.")

    onset, duration, end, page = (_timed(table, n) for n in (_ONSETS, _DURATIONS, _ENDS, _PAGES))
    named = _label_column(table.drop(columns=list(filter(None, (onset, duration, end)))), column)
    if named is None:
        problem = f"no column {column!r}" if column else "no column that plainly holds the labels"
        raise ValueError(
            f"{file.name} has {problem}. Its columns are {listing(table.columns, 20)}. Name one, "
            "with column= or --event-column."
            + " It also needs a column of times, such as onset; a behavioural log can take those "
            "of the recording's own events, in their order."
            * (not onset and len(table.columns) > 2)
        )
    labels = as_labels(table[named].to_numpy(object))
    are_stages = spelling_key(named) in map(spelling_key, _STAGES) or (
        np.mean([bool(_STAGE.fullmatch(label)) for label in labels]) > 0.5
    )
    if onset:
        onsets = _seconds(table, onset, file, fs)
    elif are_stages:
        pages = numbers_in(table, page, file) if page else np.arange(len(table))
        onsets = _PAGE_SECONDS * (pages - (np.nanmin(pages) > 0))
    else:
        raise ValueError(
            f"{file.name} has no column of times: its columns are {listing(table.columns, 20)}. "
            "Call one onset, or for a hypnogram of 30 s pages call the labels stage."
        )
    if duration or end:
        durations = _seconds(table, str(duration or end), file, fs, onset) - (not duration) * onsets
    else:
        durations = np.zeros(len(table))
    if (durations < 0).any():
        raise ValueError(
            f"Event {(durations < 0).argmax() + 1} of {file.name} ends before it begins."
        )
    if are_stages and not (durations > 0).any():
        durations = _until_the_next(onsets) if onset else np.full(len(table), _PAGE_SECONDS)
    if n_untimed := int(np.isnan(onsets).sum()):
        warn(f"Events of {file.name} without an onset were left out: {n_untimed}.")

    own = {"onset": onsets, "duration": np.nan_to_num(durations)}
    own["label"] = np.where(labels == "", "n/a", labels).astype(str)
    others = table.drop(columns=list(filter(None, (onset, duration or end, named))))
    others = others.rename(columns={name: f"events_{name}" for name in own})
    return pd.DataFrame(own).join(others).dropna(subset="onset").reset_index(drop=True)


def _table(file: Path, column: str | None) -> "pd.DataFrame":
    import pandas as pd

    known = [*_ONSETS, *_DURATIONS, *_ENDS, *_PAGES, *_LABELS, *filter(None, [column])]
    opened = open_table(file, known)
    table = without_na(as_frame(opened, known, (), ()))
    if table.shape[1] > 1 or table.empty:
        return table
    # A lone column may have no heading, or titles above it, and every row counts as 30 s.
    cells = [str(table.columns[0]), *as_labels(table.iloc[:, 0].to_numpy(object))]
    headed = [row + 1 for row, cell in enumerate(cells) if spelling_key(cell) in _STAGES]
    staged = [row for row, cell in enumerate(cells) if _STAGE.fullmatch(cell) or is_number(cell)]
    if not (headed or staged) or _timed(table, _ONSETS):
        return table
    return pd.DataFrame({"stage": cells[(headed or staged)[0] :]})


def _unit(heading: str, word: str = r"[a-z]+?") -> str | None:
    """The unit in a heading such as "Start time (ms)", if it begins with the word."""
    letters = re.sub(r"[\W_]", "", spelling_key(heading))
    match = re.fullmatch(rf"(?:event|stim|stimulus)?{word}(?:time)?(?:in)?({_UNITS})", letters)
    return match and ("sample" if letters == "sample" else match[1])


def _timed(table: "pd.DataFrame", words: tuple[str, ...]) -> str | None:
    """The name of the first column that is headed by one of `words`, with or without a unit."""
    return next((n for word in words for n in table.columns if _unit(n, word) is not None), None)


def _seconds(table: Any, name: str, file: Path, fs: float | None, like: str | None = None) -> Array:
    """A column of times in seconds. One without a unit is refused if `like` has another than s."""
    words = f"(?:{'|'.join((*_ONSETS, *_DURATIONS, *_ENDS))})"
    unit = _unit(name, words) or ""
    if not unit and like and _unit(like, words) and _SECONDS.get(str(_unit(like, words))) != 1:
        raise ValueError(
            f"In {file.name}, {like!r} states its unit and {name!r} does not. Add it, as in "
            f"'{name}_s' or '{name}_ms'."
        )
    if unit in _SECONDS:
        return numbers_in(table, name, file) * _SECONDS[unit]
    if fs is None:
        raise ValueError(f"The column {name!r} of {file.name} is in samples, so give fs=.")
    return numbers_in(table, name, file) / fs


def _label_column(table: "pd.DataFrame", wanted: str | None) -> str | None:
    """The column of labels: the `wanted`, one with a usual name, or the only possible one."""
    keys = {spelling_key(name): str(name) for name in table.columns}
    if wanted is not None:
        return keys.get(spelling_key(wanted))
    usual = [keys[key] for key in map(spelling_key, _LABELS) if key in keys]
    filled = [name for name in usual if table[name].notna().any()]
    is_plain = len(keys) == 1 and not (table.select_dtypes("float") % 1).any(axis=None)
    return next(iter(filled or [*keys.values()] * is_plain), None)


def _until_the_next(onsets: Array) -> Array:
    """The duration from each onset to the next. The last stage lasts for one page."""
    starts = np.unique(onsets[np.isfinite(onsets)])
    steps = np.diff(starts)
    last = steps[0] if len(steps) > 1 and np.allclose(steps, steps[0]) else _PAGE_SECONDS
    return np.append(steps, [min(last, _PAGE_SECONDS), np.nan])[starts.searchsorted(onsets)]
