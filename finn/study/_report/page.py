"""The self-contained page, and the files of its figures."""

import base64
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from finn.core.errors import listing
from finn.core.types import Array
from finn.study._model import ALPHA, CORRECTIONS
from finn.study._report import wording
from finn.study._report.caveats import caveats
from finn.study._report.drawing import Sheet, as_png, colour, figure_style
from finn.study._report.maps import EffectMap
from finn.study._report.outcome import Effect, MeasureOutcome, Outcome
from finn.study._report.recordings import RecordingRow, recording_rows
from finn.study._report.references import cited_in
from finn.study._report.subjects import draw_mean_spectra, draw_subjects
from finn.study._result import StudyResult
from finn.study._settings import command_line
from finn.study._words import capitalised, number

FIGURES, PAGE, PICTURE = "report-figures", "report.html", "topoplot.png"
# What bounds a page, however many measures, effects and bands there are.
_MOST_EFFECTS_DRAWN, _MOST_MAPS, _MOST_BANDS, _MOST_ROWS = 30, 60, 9, 6000
_LONGEST_WHOLE_TABLE, _CUT_TABLE = 320, 100
_NOT_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def _encoded(markup: str) -> bytes:
    """What XML or HTML forbids becomes the replacement character."""
    return _NOT_TEXT.sub("\ufffd", markup).encode()


class _Gallery:
    """Each figure goes into a file, and into the page."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._count = folder, 0
        folder.mkdir()

    def write(self, name: str, svg: bytes) -> str:
        """The file's name has a number, and only such characters as every system takes."""
        self._count += 1
        words = re.sub("[^a-z0-9]+", "-", name.lower())[:60].strip("-")
        file = f"{self._count:03}-{words}.svg"
        (self._folder / file).write_bytes(svg)
        return file

    def add(self, name: str, sheet: Sheet) -> dict[str, Any]:
        svg = _encoded(sheet.svg())
        return {
            "data": base64.b64encode(svg).decode(),
            "file": f"{FIGURES}/{self.write(name, svg)}",
            "caption": sheet.caption,
            "width": round(96 * sheet.width),
        }


@dataclass(frozen=True)
class _Room:
    """Each effect's share of the page."""

    drawn: set[tuple[int, int]]
    """(measure, effect). If there are too many, those with a significant result go first."""
    bands: int
    rows: int

    @classmethod
    def of(cls, measures: list[MeasureOutcome]) -> "_Room":
        tested = {
            (m, e): not effect.hits.any()
            for m, measure in enumerate(measures)
            for e, effect in enumerate(measure.effects)
            if np.isfinite(effect.p).any()
        }
        drawn = set(sorted(tested, key=tested.__getitem__)[:_MOST_EFFECTS_DRAWN])
        n_effects = sum(len(measure.effects) for measure in measures)
        return cls(
            drawn, min(_MOST_BANDS, _MOST_MAPS // max(1, len(drawn))), _MOST_ROWS // n_effects + 1
        )


def write_report(folder: Path, result: StudyResult) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("finn.study", "_report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    outcome = Outcome(result)
    gallery, room = _Gallery(folder / FIGURES), _Room.of(outcome.measures)
    with figure_style(_drawn_words(outcome)):
        figures = _draw_effects(outcome, room, gallery, folder / PICTURE)
        spectra = gallery.add("mean spectra", draw_mean_spectra(outcome))
    measures = [_measure(outcome, measure, room) for measure in outcome.measures]
    recordings = recording_rows(outcome)
    shapes: Any = environment.get_template("recording.svg").module
    for row in recordings:
        gallery.write(f"quality {Path(row.file).name}", _encoded(str(shapes.file(row))))
    doubts = [each.text for measure in measures for each in measure["caveats"] if each.is_doubt]
    warnings = list(map(outcome.without_folders, result.warnings))
    page = environment.get_template("page.html").render(
        title=listing([measure["name"] for measure in measures], 4)
        if measures[1:]
        else measures[0]["title"],
        compared=wording.compared(outcome),
        correction=re.sub(r" \(.*\)", "", CORRECTIONS[result.settings["correction"]]),
        tried=wording.measures_tried(outcome),
        measures=measures,
        figures=figures,
        doubts=list(dict.fromkeys([*doubts, *warnings, *_odd_recordings(recordings, warnings)])),
        spectra=spectra,
        noun=outcome.epoch_noun,
        losses=_losses(outcome),
        recordings=recordings,
        events=[(name, colour(index)) for index, name in enumerate(result.settings["event"] or ())],
        methods=result.methods,
        references=cited_in(result.methods),
        command=outcome.without_folders(command_line(result.settings, "results")),
        own_measures=result.settings["own_measures"],
        folder=FIGURES,
    )
    (folder / PAGE).write_bytes(_encoded(page))


def _drawn_words(outcome: Outcome) -> str:
    cases = outcome.design.cases
    words = [
        *cases.columns,
        *(str(cell) for name in cases for cell in cases[name].unique() if name != "file"),
    ]
    for measure in outcome.measures:
        words += [measure.label(slice(None)), *measure.cube.places.space.names]
        words += [band.label for band in measure.bands]
    return "".join(words)


def _draw_effects(
    outcome: Outcome, room: _Room, gallery: _Gallery, picture: Path
) -> dict[tuple[int, int], list[dict[str, Any]]]:
    """By (measure, effect). The first measure's maps go into the picture too."""
    factors, first = outcome.design.factors, min(room.drawn, default=(0, 0))[0]
    n_pictured = sum(m == first for m, _ in room.drawn)
    dpi = 150 if n_pictured <= 2 else 110 if n_pictured <= 9 else 72
    figures: dict[tuple[int, int], list[dict[str, Any]]] = {}
    pixels: list[Array] = []
    for m, e in sorted(room.drawn):
        measure, effect, own = outcome.measures[m], outcome.measures[m].effects[e], []
        name = f"{measure.name} {effect.title}"
        for sheet in EffectMap(measure, effect, factors, room.bands).draw():
            own.append(gallery.add(name, sheet))
            if m == first:
                pixels.append(sheet.pixels(dpi))
        own.append(gallery.add(f"{name[:50]} subjects", draw_subjects(measure, effect, factors)))
        figures[m, e] = own
    pixels = pixels or [Sheet(6, 0.1, "", "No map: nothing could be tested.").pixels(dpi)]
    picture.write_bytes(as_png(pixels, widest=20 * dpi))
    return figures


def _odd_recordings(recordings: list[RecordingRow], warnings: list[str]) -> list[str]:
    """Those that no warning has named."""
    warned = " ".join(warnings)
    odd = [f"{r.file} ({r.oddities[0]})" for r in recordings if r.oddities and r.file not in warned]
    return [f"Odd, but used: {listing(odd, 3)}. See Quality."] if odd else []


def _losses(outcome: Outcome) -> dict[str, Any]:
    """The counts of epochs at each level, under the names of the measures that share them."""
    tables: dict[str, tuple[list[str], Any]] = {}
    for measure in outcome.measures:
        table = wording.epoch_counts(outcome, measure)
        table = table.assign(share=1 - table["used"] / table.sum(axis=1).clip(lower=1))
        tables.setdefault(table.to_csv(), ([], list(table.itertuples())))[0].append(measure.title)
    return {capitalised(listing(titles, 99)): rows for titles, rows in tables.values()}


def _measure(outcome: Outcome, measure: MeasureOutcome, room: _Room) -> dict[str, Any]:
    cube = measure.cube
    is_restored = measure.modelled_restored.any(axis=0)
    return {
        "title": wording.title(measure),
        "name": capitalised(measure.title),
        "label": measure.label(),
        "family": wording.family(measure),
        "noun": wording.cell_noun(cube),
        "is_dense": cube.freqs is not None or cube.times is not None,
        "effects": [_effect(measure, effect, room) for effect in measure.effects],
        "caveats": caveats(outcome, measure),
        "counts": wording.value_counts(measure),
        "restored": listing(
            (wording.place_name(cube, place) for place in np.flatnonzero(is_restored).tolist()),
            40,
        ),
        "is_clustered": wording.is_clustered(measure),
        "formula": measure.fit.formula,
        "why_simpler": measure.fit.why_simpler,
        "notes": [
            (_explained(note, outcome), count)
            for note, count in Counter(measure.fit.notes).most_common(12)
        ],
    }


def _explained(note: str, outcome: Outcome) -> str:
    if note.startswith("Singular measure") and outcome.settings["test"] == "robust":
        return (
            f"{note} That is common where subjects differ little. The robust test still holds, as "
            "it takes its errors from the subjects and not from these variances."
        )
    return note


def _effect(measure: MeasureOutcome, effect: Effect, room: _Room) -> dict[str, Any]:
    is_tested = np.isfinite(effect.p)
    is_whole = effect.p.size <= min(_LONGEST_WHOLE_TABLE, room.rows)
    if is_whole:
        order = np.argsort(effect.p - effect.hits, axis=None, kind="stable")
        cells: list[Any] = list(zip(*np.unravel_index(order, effect.p.shape), strict=True))
    else:
        cells = wording.strongest(effect, min(_CUT_TABLE, room.rows))
    restored = (measure.modelled_restored > 0).sum(axis=0)
    return {
        "title": effect.title,
        "finding": wording.finding(measure, effect),
        "highlights": wording.details(measure, effect, 3),
        "clusters": None if effect.clusters is None else wording.details(measure, effect, 12),
        "rows": [_row(measure, effect, cell) | {"restored": restored[cell[0]]} for cell in cells]
        if is_tested.any()
        else [],
        "untested": []
        if is_whole and is_tested.any()
        else wording.untested_cells(measure.cube, effect, 5),
        "has_units": len(set(measure.cube.units[is_tested.any(axis=(1, 2))])) > 1,
        "is_cut": not is_whole,
        "is_omnibus": effect.is_omnibus,
        "per": effect.per,
    }


def _row(measure: MeasureOutcome, effect: Effect, cell: tuple[int, ...]) -> dict[str, Any]:
    if np.isnan(effect.p[cell]):
        verdict = f"untested. {effect.reason[cell]}"
    elif effect.hits[cell]:
        verdict = wording.passing(measure).removesuffix(" after correction")
    else:
        verdict = "before correction only" if effect.p[cell] < ALPHA else "not significant"
    names = ("estimate", "lower", "upper", "df", "p", "p_corrected")
    numbers = {name: float(getattr(effect, name)[cell]) for name in names}
    return {name: value if np.isfinite(value) else None for name, value in numbers.items()} | {
        "name": wording.cell_name(measure.cube, cell),
        "n": effect.n[cell],
        "unit": measure.cube.units[cell[0]],
        "verdict": verdict,
        "is_hit": effect.hits[cell],
    }
