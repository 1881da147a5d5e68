"""The self-contained page, and the files of its figures."""

import importlib.util
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np

from finn.core.errors import listing
from finn.study._model import CORRECTIONS
from finn.study._report import wording
from finn.study._report.caveats import caveats
from finn.study._report.charts import SHADES, colour, shortened
from finn.study._report.figures import Figure, MeasureFigures, mean_spectra
from finn.study._report.lookup import lookup_data, shown_p, verdicts
from finn.study._report.outcome import Outcome
from finn.study._report.recordings import RecordingRow, recording_rows
from finn.study._report.references import cited_in
from finn.study._report.variants import variant_table, variants_in_words
from finn.study._result import StudyResult
from finn.study._result.effects import Cell, Effect, MeasureOutcome
from finn.study._settings import command_line
from finn.study._words import capitalised, number

FIGURES, PAGE, PICTURE = "report-figures", "report.html", "topoplot.png"
# What is drawn and listed without a script. The look-up reaches the rest.
_MOST_EFFECTS_DRAWN, _MOST_MAPS, _MOST_BANDS, _MOST_PICTURED, _MOST_ROWS = 30, 40, 9, 9, 10
_NOT_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def _installed(package: str, name: str) -> Path:
    """A file of a package, without the time that its import takes."""
    found = importlib.util.find_spec(package)
    if not (found and found.origin):
        raise ImportError(f"The report needs {package}: python -m pip install {package}")
    return Path(found.origin).parent / name


def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("finn.study", "_report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"number": number, "shortened": shortened}
    environment.globals |= {"SHADES": SHADES, "colour": colour, "fitted": _fitted}
    return environment


def _fitted(text: str, pixels: float, size: float = 11) -> float:
    """The size of font at which a text is about that wide, or less."""
    return round(min(size, 1.9 * pixels / max(1, len(text))), 1)


class _Gallery:
    """Each figure goes into a file, and into the page."""

    def __init__(self, folder: Path, shapes: Any) -> None:
        self._folder, self._count, self.shapes = folder, 0, shapes
        folder.mkdir()

    def write(self, name: str, svg: str) -> str:
        """The file's name has a number, and only such characters as every system takes."""
        self._count += 1
        words = re.sub("[^a-z0-9]+", "-", name.lower())[:70].strip("-")
        file = f"{self._count:03}-{words}.svg"
        (self._folder / file).write_bytes(_encoded(svg.strip()))
        return file

    def add(self, name: str, figure: Figure) -> dict[str, Any]:
        svg = self.shapes.figure(figure.drawing)
        file = f"{FIGURES}/{self.write(f'{name[:55]} {figure.name}', svg)}"
        return {"svg": svg, "file": file, "caption": figure.caption, "name": figure.name}


def _encoded(markup: str) -> bytes:
    """What XML or HTML forbids becomes the replacement character."""
    return _NOT_TEXT.sub("\ufffd", markup).encode()


def write_report(folder: Path, result: StudyResult) -> None:
    environment, outcome = _templates(), Outcome(result)
    gallery = _Gallery(folder / FIGURES, environment.get_template("figures.svg").module)
    drawers = [MeasureFigures(outcome, measure) for measure in outcome.measures]
    figures = _draw_effects(drawers, gallery)
    _write_picture(folder / PICTURE, figures, gallery.shapes)
    measures = [_measure(outcome, each) for each in outcome.measures]
    spectra, recordings = gallery.add("", mean_spectra(outcome)), recording_rows(outcome)
    shapes = environment.get_template("recording.svg").module
    for row in recordings:
        gallery.write(f"quality {Path(row.file).name}", shapes.file(row))
    doubts = [each.text for measure in measures for each in measure["caveats"] if each.is_doubt]
    doubts = list(map(outcome.without_folders, [*doubts, *result.warnings]))
    first, variants = next(iter(figures), (0, 0)), variant_table(outcome)
    has_surplus = any((each.epochs["reason"] == "surplus").any() for each in outcome.measures)
    page = environment.get_template("page.html").render(
        title=listing([measure["name"] for measure in measures], 3)
        if measures[1:]
        else measures[0]["title"],
        compared=wording.compared(outcome),
        correction=re.sub(r" \(.*\)", "", CORRECTIONS[result.settings["correction"]]),
        tried=wording.measures_tried(outcome),
        advice=wording.advice(outcome),
        variants=variants_in_words(outcome, variants),
        variant_rows=[] if variants is None else list(variants.itertuples()),
        without_folders=outcome.without_folders,
        is_one_family=result.settings["family"] == "all",
        measures=measures,
        figures=figures,
        first=first,
        doubts=list(dict.fromkeys([*doubts, *_odd_recordings(recordings, doubts)])),
        spectra=spectra,
        noun=outcome.epoch_noun,
        fates={k: v for k, v in wording.EPOCH_FATES.items() if k != "surplus" or has_surplus},
        losses=_losses(outcome),
        recordings=recordings,
        events=[(name, colour(index)) for index, name in enumerate(result.settings["event"] or ())],
        methods=outcome.without_folders(result.methods),
        references=cited_in(result.methods),
        command=outcome.without_folders(command_line(result.settings, "results")),
        own_measures=result.settings["own_measures"],
        folder=FIGURES,
        data=lookup_data(drawers) | {"first": first},
        scripts={
            file.name: f"data:text/javascript,{quote(file.read_text('utf-8'), safe=' (),=;:')}"
            for file in sorted(Path(__file__).with_name("script").glob("*.js"))
        },
        maps={
            name: gallery.shapes.map(drawing)
            for index, each in enumerate(drawers)
            for name, drawing in each.blank_maps(str(index)).items()
        },
    )
    # The library goes in as it is, after all that users wrote, and before the page's own script.
    before, _, after = _encoded(page).rpartition(b"/* plotly.js */")
    library = _installed("plotly", "package_data/plotly.min.js").read_bytes()
    (folder / PAGE).write_bytes(before + library + after)


def _draw_effects(
    drawers: Sequence[MeasureFigures], gallery: _Gallery
) -> dict[tuple[int, int], list[dict[str, Any]]]:
    """By (measure, effect). Those with a significant result come first, as there is a limit."""
    tested = {
        (m, e): not effect.hits.any()
        for m, each in enumerate(drawers)
        for e, effect in enumerate(each.measure.effects)
        if each.measure.peaks[e]
    }
    drawn, figures = sorted(tested, key=tested.__getitem__)[:_MOST_EFFECTS_DRAWN], {}
    for m, e in drawn:
        measure = drawers[m].measure
        own = drawers[m].of(e, min(_MOST_BANDS, _MOST_MAPS // len(drawn)))
        figures[m, e] = [gallery.add(f"{measure.name} {measure.effects[e].title}", f) for f in own]
    return figures


def _write_picture(path: Path, figures: dict[tuple[int, int], list[Any]], shapes: Any) -> None:
    """The first measure's figures: each effect's first, and then their others."""
    from resvg_py import svg_to_bytes

    own = [figures[key] for key in figures if key[0] == min(figures)[0]]
    ranked = sorted((rank, effect) for effect, each in enumerate(own) for rank in range(len(each)))
    chosen = sorted((effect, rank) for rank, effect in ranked[:_MOST_PICTURED])
    sheet = _encoded(shapes.sheet([own[effect][rank]["svg"] for effect, rank in chosen]).strip())
    font = _installed("matplotlib", "mpl-data/fonts/ttf/DejaVuSans.ttf")  # a server may have none
    options: Any = {"font_files": [str(font)], "sans_serif_family": "DejaVu Sans"}
    zoom = 1.5 if len(chosen) == 1 else 1
    path.write_bytes(svg_to_bytes(sheet.decode(), background="white", zoom=zoom, **options))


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
        table = table.assign(
            share=1 - (table["used"] + table["surplus"]) / table.sum(axis=1).clip(lower=1)
        )
        tables.setdefault(table.to_csv(), ([], table.to_dict("index")))[0].append(measure.title)
    return {capitalised(listing(titles, 99)): rows for titles, rows in tables.values()}


def _measure(outcome: Outcome, measure: MeasureOutcome) -> dict[str, Any]:
    cube, restored = measure.cube, np.flatnonzero(measure.tallies.restored).tolist()
    return {
        "title": wording.title(measure),
        "name": capitalised(measure.title),
        "label": measure.label(),
        "family": wording.family(measure),
        "noun": wording.cell_noun(cube),
        "unit_noun": measure.unit_noun,
        "effects": [_effect(outcome, measure, effect) for effect in measure.effects],
        "caveats": caveats(outcome, measure),
        "reliability": wording.reliability(measure),
        "counts": wording.value_counts(measure),
        "restored": listing((cube.place_name(place) for place in restored), 40),
        "is_clustered": measure.is_clustered,
        "formula": measure.fit.formula,
        "why_simpler": measure.fit.why_simpler,
        "notes": [
            (_explained(note, outcome), count)
            for note, count in Counter(measure.fit.notes).most_common(12)
        ],
    }


def _explained(note: str, outcome: Outcome) -> str:
    if note.startswith("Singular") and outcome.settings["test"] == "robust":
        return f"{note} The robust test still holds, as it does not rest on these variances."
    return note


def _effect(outcome: Outcome, measure: MeasureOutcome, effect: Effect) -> dict[str, Any]:
    return {
        "title": effect.title,
        "address": urlencode({"measure": measure.name, "effect": effect.label}),
        "finding": wording.finding(measure, effect),
        "highlights": wording.details(measure, effect, 3),
        "clusters": None if effect.clusters is None else wording.details(measure, effect, 12),
        "sentences": [
            wording.for_a_paper(measure, effect),
            *wording.assurances(outcome, measure, effect),
        ],
        "rows": [_row(measure, effect, cell) for cell in effect.strongest(_MOST_ROWS)],
        "untested": wording.untested_cells(measure.cube, effect, 5),
        "is_omnibus": effect.is_omnibus,
        "per": effect.per,
    }


def _row(measure: MeasureOutcome, effect: Effect, cell: Cell) -> dict[str, Any]:
    names = ("estimate", "lower", "upper", "df", "p")
    [verdict], words = verdicts(measure, effect, tuple([each] for each in cell))
    return {name: float(getattr(effect, name)[cell]) for name in names} | {
        "p_corrected": float(shown_p(measure, effect)[cell]),
        "name": wording.cell_name(measure.cube, cell),
        "unit": measure.cube.units[cell[0]],
        "verdict": words[verdict],
        "is_hit": effect.hits[cell],
    }
