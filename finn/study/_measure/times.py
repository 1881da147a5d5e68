"""The times of a measure: those of the epoch, of the baseline, and of each named window."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._inputs import Study
from finn.study._measure.measure import Measure, Setup
from finn.study._options import MEASURING, REPEATED, interval, option, text

_EXAMPLE = "NAME=START,STOP"


def _named_windows(name: str, value: Any) -> dict[str, tuple[float, float]] | None:
    if isinstance(value, Mapping):
        entries = [(str(label), span) for label, span in value.items()]
    else:
        is_one = isinstance(value, str) or not np.iterable(value)
        entries = [_parsed(name, entry) for entry in ([value] if is_one else value)]
    windows = {}
    for label, span in entries:
        if label in windows:
            raise ValueError(f"{name} has two windows named {label!r}.")
        windows[label] = interval(f"The time window {label}", span)
    return windows or None


def _parsed(name: str, entry: Any) -> tuple[str, Any]:
    label, _, span = str(entry).rpartition("=")
    try:
        start, stop = map(float, span.replace("−", "-").split(","))
        return text(name, label).strip(), (start, stop)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be written as {_EXAMPLE} in seconds, such as N400=0.3,0.5; got {entry!r}."
        ) from None


option(
    MEASURING,
    "time_window",
    None,
    _named_windows,
    "seconds whose mean takes the place of the time axis, as N400=0.3,0.5; may be repeated",
    metavar=_EXAMPLE,
    **REPEATED,
)


def times_of(
    measure: Measure, setup: Setup, options: Mapping[str, Any]
) -> tuple[Array | None, Array, Array | None, float, Array | None]:
    """When a measure is computed, as the fields `times` to `windows` of a `Request`."""
    step, baseline = measure.time_step(setup), options["baseline"]
    if step is None:
        shown = np.array([True, False] if baseline else [True])
        return None, shown, ~shown[None] if baseline else None, 0, None

    def steps(start: float, stop: float) -> Array:
        first, last = (math.ceil(edge / step - 1e-6) for edge in (start, stop))
        if first == last:
            raise ValueError(
                f"{measure.name} has a value every {step:g} s, and none from {start:g} to "
                f"{stop:g} s. Make that longer."
            )
        return np.arange(first, last)

    epoch = steps(*options["epoch"] or (0, options["segment"]))
    windows = _in_windows(options, epoch * step, step) if options["time_window"] else None
    if windows is not None and measure.of != "channels":  # only channels keep their waveform
        epoch, windows = epoch[windows.any(axis=0)], windows[:, windows.any(axis=0)]
    if not baseline:
        return (epoch * step).round(9), np.ones(len(epoch), bool), None, 0, windows
    asked, own = steps(*baseline), measure.baseline_times(setup, baseline) / step
    lasts = np.minimum(asked[-1], np.floor(own[:, 1:] + 1e-6))
    firsts = np.minimum(np.ceil(own[:, :1] - 1e-6), lasts)
    every = np.union1d(epoch, np.arange(firsts.min(), lasts.max() + 1))
    quiet, early = (every >= firsts) & (every <= lasts), (asked[0] - firsts.min()) * step
    return (every * step).round(9), np.isin(every, epoch), quiet, float(early), windows


def why_no_baseline(measure: Measure, setup: Setup, study: Study) -> list[str | None]:
    """For each frequency, a reason if its baseline would have to move into the trial before.

    Between two events that cancels, but against 0 the last trial's response would be an effect.
    """
    if not study.design.against_zero or study.is_cut:
        return [None]
    baseline = study.options["baseline"]
    steps = np.concatenate(
        [np.diff(np.unique(study.trials[s.index].onsets)) / s.fs for s in study.signals]
    )
    if not steps.size:
        return [None]
    earliest = min(baseline[0], study.options["epoch"][1] - np.median(steps)) - 1e-9
    why = (
        "Its baseline would have to move into the epoch of the trial before, so that its wavelets "
        "see nothing after it. End --baseline later, or compare two events."
    )
    return [
        why if first < earliest else None for first, _ in measure.baseline_times(setup, baseline)
    ]


def _in_windows(options: Mapping[str, Any], times: Array, step: float) -> Array:
    """A mask of (windows, times), for the times of an epoch. Both ends of a window count."""
    first, last = options["epoch"] or (0, options["segment"])
    masks = []
    for name, (start, stop) in options["time_window"].items():
        given = f"--time-window {name}={start:g},{stop:g}"
        if start < first - step or stop > last + step:
            in_ms = f" If those are milliseconds, give {name}={start / 1000:g},{stop / 1000:g}."
            raise ValueError(
                f"{given} reaches beyond the epoch, which lasts from {first:g} to {last:g} s."
                + in_ms * (stop - start >= 5 and first <= start / 1000 and stop / 1000 <= last)
            )
        masks.append((times >= start - 1e-9) & (times <= stop + 1e-9))
        if not masks[-1].any():
            raise ValueError(f"{given} holds no value: there is one every {step:g} s. Widen it.")
    return np.array(masks)
