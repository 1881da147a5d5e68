"""What a study returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from finn.artifacts import EyeComponents
from finn.core.results import ShortRepr
from finn.core.types import Array
from finn.study._clean.restoration import bad_channels
from finn.study._clean.spectra import RecordedSpectra, shown_freqs
from finn.study._inputs import Study
from finn.study._model import Modelled
from finn.study._one_subject import with_units
from finn.study._result.epoch_table import counts_by_case
from finn.study._result.means import Points
from finn.study._result.plot import plot_view
from finn.study._result.values import labelled_arrays, value_table
from finn.study._signal import Stretches, StudySignal, Unusable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_AVERAGED = "The epochs of each recording and condition were averaged before they were modelled."


@dataclass(frozen=True, eq=False)
class StudyResult(ShortRepr):
    """The outcome of `run_study`.

    Attributes
    ----------
    effects : DataFrame
        A row for each measure, cell and effect: channel, effect, estimate, se, df, p, p_corrected,
        n, measure, band, partner, freq, time, lower and upper for the 95% interval, unit, and the
        number of its cluster, or 0. Where the cell is untested the numbers are NaN, and `reason`
        says why. `time_window` names a window. Labels that do not apply are NaN. `t`, `n_subjects`
        and `d` follow; between groups, `d` is Hedges' g. `equivalence` adds `p_equivalent`.
    values : DataFrame
        A row for each file, segment and cell, with the table's columns. `value` is what was
        modelled. Where it is NaN, `excluded` says why, and `measured` may still hold a number.
        `restored` and `masked` flag such values, and `epoch` and `onset` tell the trial. A map too
        large for a spreadsheet is only in `arrays`.
    bad_channels : DataFrame
        file, channel, reason, and whether it was restored.
    left_out : dict
        The reason for each file that was not used.
    settings : dict
        What was really used, as in ``settings.json``.
    warnings
        Those that the run gave.
    effect_titles : dict
        What each effect compares, in words: "conditionclosed" is "closed − open".
    epochs : DataFrame
        For each file and event, the epochs or segments that reached `beyond_ends`, that were lost
        `with_gaps`, and that were `used` by at least one measure.
    arrays : dict
        For each measure a dict. `values` has the shape (rows, channels or pairs, bands or
        frequencies, times), and is NaN where `excluded` gives the index of one of the `reasons`.
        `rows` is a DataFrame, and `channel`, `partner`, `band`, `freq` and `time` label the rest.
        With time windows, `time_window` labels the last axis. `unit` has that of each channel.
        Large arrays lie on disk. `course` is for the waveform in `plot`, in finn's own layout.
    methods : str
        The methods paragraph.
    epoch_table : DataFrame
        A row for each measure and each trial or segment: file, subject, epoch (from 0, counting
        those that were lost), onset in seconds, measure, whether a modelled value `used` it, the
        `reason` if not, and its event and factors.
    findings : dict
        What else the report is drawn from. Its layout is finn's own.
    reliability : DataFrame or None
        A cell's labels, and the split-half `reliability` `of` its ``"value"`` or of an effect.
        Measures that pool their epochs have none.
    variants : DataFrame or None
        With `vary`, the effects of every variant, with a column for each flag.
    """

    effects: "pd.DataFrame"
    values: "pd.DataFrame"
    bad_channels: "pd.DataFrame"
    left_out: dict[str, str]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    effect_titles: dict[str, str]
    epochs: "pd.DataFrame | None" = None
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    methods: str = field(default="", repr=False)
    epoch_table: "pd.DataFrame | None" = field(default=None, repr=False)
    findings: dict[str, Any] = field(default_factory=dict, repr=False)
    reliability: "pd.DataFrame | None" = field(default=None, repr=False)
    variants: "pd.DataFrame | None" = field(default=None, repr=False)

    def plot(
        self,
        channel: str,
        *,
        measure: str | None = None,
        effect: str | None = None,
        partner: str | None = None,
        band: str | None = None,
        freq: float | None = None,
        time: float | None = None,
        time_window: str | None = None,
        view: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a view of the report with Matplotlib, and return its axes.

        Parameters
        ----------
        channel
            A channel, region or parcel.
        measure, effect
            As in `effects`; an effect's title serves too. By default the first measure, and its
            first effect with a significant result.
        partner, band, freq, time, time_window
            As in `effects`; the nearest frequency and time are taken. What is not given is chosen
            where the evidence is strongest, and the title names it.
        view
            ``"image"`` of the effect over frequency and time; the conditions' ``"means"``, or the
            ``"effect"``, as a waveform or spectrum; the conditions' ``"waveform"`` with the time
            windows shaded, for a measure of channels that has those; the ``"subjects"``' own
            values; or the ``"map"`` of all channels or pairs, which for regions is a list with
            intervals. By default the first that the measure has, but no ``"waveform"`` for a slope.
            Only the levels that the effect compares are drawn; an omnibus test has them all.
        ax
            Where to draw; by default in a new figure.
        """
        where = {"band": band, "freq": freq, "time": time, "time_window": time_window}
        return plot_view(
            self, channel, view, ax, measure=measure, effect=effect, partner=partner, **where
        )


def assemble(
    study: Study,
    measured: Sequence[Modelled],
    epochs: Any,
    restored: Mapping[int, list[str]],
    inspected: Mapping[int, Any],
    *,
    settings: dict[str, Any],
    reliability: Any,
    warnings: Sequence[str],
    cleaning: list[tuple[list[str], list[str]]],
    paths: Sequence[Path | None],
) -> StudyResult:
    """The study's result, still without the methods paragraph, which is written from it.

    `cleaning` has pairs of some measures' names and the sentences on their cleaning. `paths` are
    the files other than recordings that those sentences or the warnings may name.
    """
    import pandas as pd

    signals = sorted([*study.signals, *study.left_out], key=lambda signal: signal.index)
    freqs, extent = shown_freqs(study.slowest.fs), study.trials[study.slowest.index].extent
    recordings = [
        _recording(signal, restored.get(signal.index, []), inspected.get(signal.index), len(freqs))
        for signal in signals
    ]
    bad = [
        (own["file"], name, reason, name in own["restored"])
        for own in recordings
        for name, reason in own["bad"].items()
    ]
    findings: dict[str, Any] = {
        "design": vars(study.design),
        "recorded": vars(study.recorded),
        "space": vars(study.space),
        "cleaning": cleaning,
        "paths": [str(path) for path in paths if path],
        "recordings": recordings,
        "extent": (extent.start / study.slowest.fs, extent.stop / study.slowest.fs),
        "freqs": freqs,
        "spectra": np.concatenate(
            [inspected[s.index][0][..., : len(freqs)] for s in study.signals]
        ),
        "measures": {each.request.name: _measure(each, study) for each in measured},
    }
    return StudyResult(
        pd.concat([each.effects for each in measured], ignore_index=True),
        value_table({m.request.name: m.cube for m in measured}, findings["measures"]),
        pd.DataFrame(bad, columns=["file", "channel", "reason", "restored"]),
        {signal.file: signal.left_out for signal in signals if signal.left_out},
        settings,
        tuple(warnings),
        {test["label"]: test["title"] for each in measured for test in each.fit.tests},
        counts_by_case(study, epochs),
        {each.request.name: labelled_arrays(each.cube, each.values) for each in measured},
        epoch_table=epochs,
        findings=findings,
        reliability=reliability,
    )


def _recording(
    signal: StudySignal, restored: list[str], inspected: Any, n_freqs: int
) -> dict[str, Any]:
    spectra, eyes = signal.found(RecordedSpectra), signal.found(EyeComponents)
    marked = [each.seconds for each in signal.found(Stretches)]
    return {
        "file": signal.file,
        "fs": signal.fs,
        "seconds": signal.n_samples / signal.fs,
        "live": (signal.live.start / signal.fs, signal.live.stop / signal.fs),
        "cut": signal.cut and (signal.cut.stride / signal.fs, signal.cut.first / signal.fs),
        "projectors": list(signal.header.projectors),
        "filters": [each.cause for each in signal.found(Unusable) if each.in_file],
        "bad": bad_channels(signal),
        "restored": [] if signal.left_out else restored,
        "marked": np.vstack([np.empty((0, 2)), *marked]),
        "gaps": np.empty((0, 2)) if inspected is None else inspected[1],
        "spectrum": spectra[0].shown[:n_freqs] if spectra else None,
        "eyes": eyes[-1].patterns[eyes[-1].removed] if eyes else None,
    }


def _baseline(modelled: Modelled, factors: Sequence[str]) -> tuple[Array, Array] | None:
    """The subtracted baseline: each row's group, and (groups, places, bands or frequencies)."""
    if (levels := modelled.cube.baseline) is None:
        return None
    of_trials = [name for name in modelled.rows if name not in modelled.cube.rows]
    groups = Points.of(with_units(modelled.rows, factors), ["file", *factors, *of_trials])
    return groups.members, groups.means(levels)[..., 0].astype(np.float32)


def _course_axes(modelled: Modelled, study: Study) -> tuple[Array, Array] | None:
    """Each row's index along the first axis of the Cube's `course`, or -1, and its times."""
    request, cube = modelled.request, modelled.cube
    if cube.course is None:
        return None
    cases, is_used = np.full(len(cube.rows), -1), cube.epoch_rows >= 0
    cases[cube.epoch_rows[is_used]] = study.epochs["case"][is_used]
    return cases, np.asarray(request.times)[request.shown]


def _measure(modelled: Modelled, study: Study) -> dict[str, Any]:
    request, cube, measure = modelled.request, modelled.cube, modelled.request.measure
    return {
        "title": measure.title or measure.name,
        "caveat": measure.caveat,
        "confounds": tuple(measure.confounds),
        "bands": [tuple(band) for band in request.setup.bands],
        "ranges": [tuple(band) for band in measure.analysed(request.setup)],
        "passband": request.setup.passband,
        "methods": (*cube.methods, *[_AVERAGED] * request.has_too_many),
        "places": vars(cube.places) | {"space": vars(cube.places.space)},
        "fit": vars(modelled.fit),
        "baseline": _baseline(modelled, study.design.factors),
        "is_baseline_moved": request.early > 0,
        "course": _course_axes(modelled, study),
        "trial_columns": {
            name: modelled.rows[name].to_numpy() for name in modelled.rows if name not in cube.rows
        },
    }
