"""The report's row for each recording.

There may be hundreds, so their small figures are not drawn by Matplotlib. This module works out the
coordinates, and recording.svg holds the shapes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from finn.core.arrays import finite_mean
from finn.core.types import Array
from finn.electrodes.positions import seen_from_above
from finn.study._report import wording
from finn.study._report.charts import colour
from finn.study._report.layout import path
from finn.study._report.outcome import Outcome
from finn.study._words import number

# In the pixels of recording.svg.
_PLOT_WIDTH, _PLOT_HEIGHT, _LINE_WIDTH, _HEAD_RADIUS = 180, 70, 280, 38
# A recording is odd beyond these.
_ODD_LEVEL, _ODD_SHAPE, _ODD_BAD_SHARE, _ODD_LOST_SHARE = 10.0, 5.0, 0.2, 0.3
_MOST_COMPONENTS = 4
_SHADES = ("#2166ac", "#67a9cf", "#d1e5f0", "#f0f0f0", "#fddbc7", "#ef8a62", "#b2182b")


@dataclass(frozen=True)
class RecordingRow:
    file: str
    about: str
    left_out: str | None
    oddities: list[str]
    oddness: float
    bad: dict[str, list[str]]
    """The bad channels, by their reasons and whether they were restored."""
    counts: str
    fates: list[tuple[str, str]]
    """For each condition, and each measure if they differ: what became of its epochs."""
    spectrum: dict[str, Any] | None
    head: dict[str, str] | None
    timeline: dict[str, Any]
    eyes: list[dict[str, str]]


def recording_rows(outcome: Outcome) -> list[RecordingRow]:
    """A row for each recording, with the odd ones first."""
    freqs, channels, design = outcome.freqs, outcome.recorded, outcome.design
    cleaned = finite_mean(outcome.mean_spectra.reshape(len(outcome.used), -1, len(freqs)), axis=1)
    curves = {
        own["file"]: np.array([own["spectrum"], after])
        for own, after in zip(outcome.used, cleaned, strict=True)
    }
    if (channels.units[channels.main][0]) != outcome.space.units[outcome.space.main][0]:
        for curve in curves.values():
            curve[0] = np.nan  # it is in another unit, as before the Laplacian
    usual = _typical(cleaned)
    finite = np.concatenate([curve[np.isfinite(curve)] for curve in curves.values()])
    limits = np.percentile(finite, [2, 100]) if finite.size else np.zeros(2)
    limits = 10 * np.array([np.floor(limits[0] / 10), np.floor(limits[1] / 10) + 1])

    points = np.full((len(channels), 2), np.nan)
    if channels.placed.any():
        flat = seen_from_above(channels.positions[channels.placed])
        points[channels.placed] = flat * [1, -1] * _HEAD_RADIUS / max(1, np.hypot(*flat.T).max())
    by_file = design.cases.groupby("file", observed=True, sort=False)
    factors = ["subject", *(n for n in design.factors if by_file[n].nunique().max() == 1)]
    abouts = design.cases[factors][:: design.n_events].astype(str).agg(", ".join, axis=1)
    is_used = np.any([measure.epochs["used"] for measure in outcome.measures], axis=0)
    epochs = outcome.measures[0].epochs.assign(used=is_used)
    of_files = dict(iter(epochs.groupby("file", observed=False)))

    rows, fates = [], _fates(outcome)
    for own, about in zip(outcome.recordings, abouts, strict=True):
        file, left_out = own["file"], outcome.result.left_out.get(own["file"])
        is_bad, its = np.isin(channels.names, list(own["bad"])), of_files.get(file, epochs[:0])
        bad: dict[str, list[str]] = {}
        for name, why in own["bad"].items():
            fate = "restored" if name in own["restored"] else "not restored"
            bad.setdefault(f"{why}; {fate}", []).append(name)
        n_used = int(its["used"].sum())
        deviation = curves[file][1] - usual if file in curves else None
        oddities = _oddities(is_bad.mean(), 1 - n_used / max(1, len(its)), deviation, freqs)
        rows.append(
            RecordingRow(
                outcome.without_folders(file),
                about,
                left_out,
                [words for words, score in oddities if score > 1 and not left_out],
                np.inf if left_out else max(score for _, score in oddities),
                bad,
                f"{n_used} of {len(its)} {outcome.epoch_noun}s used",
                fates.get(file, []),
                _spectrum(freqs, curves[file], limits) if file in curves else None,
                {"good": _dots(points[~is_bad]), "bad": _dots(points[is_bad])}
                if channels.placed.any()
                else None,
                _timeline(own, its[its["used"]], outcome.result.findings["extent"]),
                _eye_heads(own["eyes"], points),
            )
        )
    return sorted(rows, key=lambda row: -row.oddness if row.oddness > 1 else 0)


def _fates(outcome: Outcome) -> dict[str, list[tuple[str, str]]]:
    """For each file, what became of its epochs at each level, by measure if those differ."""
    epochs: Any = outcome.result.epoch_table
    levels = wording.epoch_levels(outcome, epochs)
    counts = epochs.groupby(["file", levels, "measure", "reason"], observed=True).size()
    titles = {measure.name: measure.title for measure in outcome.measures}
    parts: dict[tuple[str, str], dict[str, list[str]]] = {}
    for (file, level, measure, reason), count in counts.items():
        words = wording.EPOCH_FATES.get(reason or "used", f"left out ({reason})")
        parts.setdefault((file, level), {}).setdefault(measure, []).append(f"{count:,} {words}")
    fates: dict[str, list[tuple[str, str]]] = {}
    for (file, level), own in parts.items():
        told = {f"{level}, {titles[name]}": ", ".join(words) for name, words in own.items()}
        is_alike = len(set(told.values())) == 1
        fates.setdefault(file, []).extend(
            [(level, min(told.values()))] if is_alike else told.items()
        )
    return fates


def _typical(curves: Array) -> Array:
    """The median of the spectra that have no NaN."""
    known = curves[np.isfinite(curves).all(axis=1)]
    return np.median(known, axis=0) if len(known) else curves[0]


def _oddities(
    bad: float, lost: float, deviation: Array | None, freqs: Array
) -> list[tuple[str, float]]:
    """The ways in which a recording may be odd, each with a score that is over 1 if it is."""
    found = [
        (f"{bad:.0%} of its channels are bad", bad / _ODD_BAD_SHARE),
        (f"{lost:.0%} of its data is lost", lost / _ODD_LOST_SHARE),
    ]
    if (
        deviation is not None
        and np.isfinite(own := deviation[(freqs >= 2) & (freqs <= 45)]).all()
        and own.size
    ):
        level, shape = own.mean(), own.std()
        side = "above" if level > 0 else "below"
        found.append(
            (f"its power is {abs(level):.0f} dB {side} the others'", abs(level) / _ODD_LEVEL)
        )
        found.append(("its spectrum has an unusual shape", shape / _ODD_SHAPE))
    return found


def _spectrum(freqs: Array, curves: Array, limits: Array) -> dict[str, Any]:
    x = freqs / freqs[-1] * _PLOT_WIDTH
    heights = _PLOT_HEIGHT * (1 - (curves - limits[0]) / np.ptp(limits)).clip(0, 1)
    before, after = (path(np.c_[x, y]) for y in heights)
    return {
        "before": before,
        "after": after,
        "limits": [number(limit, ".0f") for limit in limits],
        "top": round(freqs[-1]),
    }


def _dots(points: Array) -> str:
    """A path of strokes of no length, which round caps turn into dots."""
    return "".join(f"M{x:.0f} {y:.0f}h0" for x, y in points[np.isfinite(points[:, 0])])


def _timeline(recording: dict[str, Any], used: Any, extent: tuple[float, float]) -> dict[str, Any]:
    seconds, (first, last) = recording["seconds"], recording["live"]

    def strokes(stretches: Any) -> str:
        """The path of some stretches of seconds, merged within each pixel to keep it short."""
        pixels = np.reshape(stretches, (-1, 2)) / seconds * _LINE_WIDTH
        changes = np.zeros(_LINE_WIDTH + 2, int)
        first = pixels[:, 0].round().clip(0, _LINE_WIDTH - 1).astype(int)
        np.add.at(changes, first, 1)
        np.add.at(
            changes,
            np.maximum(first + 1, pixels[:, 1].round().clip(0, _LINE_WIDTH).astype(int)),
            -1,
        )
        borders = np.flatnonzero(np.diff(changes.cumsum() > 0, prepend=False)).reshape(-1, 2)
        return "".join(f"M{start} 0H{stop}" for start, stop in borders)

    onsets = used["onset"].to_numpy()
    if cut := recording["cut"]:  # a file of epochs is drawn with them end to end
        onsets = used["epoch"].to_numpy() * cut[0] - cut[1]
    spans = onsets[:, None] + extent
    events = used["event"].cat.codes.to_numpy() if "event" in used else np.zeros(len(used), int)
    padding = [(0.0, first)] * (first > 0) + [(last, seconds)] * (last < seconds)
    return {
        "used": [(colour(event), strokes(spans[events == event])) for event in np.unique(events)],
        "gaps": strokes([*padding, *recording["gaps"]]),
        "marked": strokes(recording["marked"]),
        "seconds": f"{seconds:,.0f}",
    }


def _eye_heads(patterns: Array | None, points: Array) -> list[dict[str, str]]:
    """For each removed component, the dots of each shade."""
    heads = []
    for pattern in [] if patterns is None else patterns[:_MOST_COMPONENTS]:
        shades = np.round((pattern / (np.abs(pattern).max() or 1) + 1) / 2 * (len(_SHADES) - 1))
        heads.append({shade: _dots(points[shades == index]) for index, shade in enumerate(_SHADES)})
    return heads
