"""The self-contained page, and the files of its figures."""

import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from finn.core.errors import listing
from finn.study._model import CORRECTIONS
from finn.study._report import wording
from finn.study._report.caveats import caveats
from finn.study._report.charts import SHADES, colour, shortened
from finn.study._report.figures import Figure, MeasureFigures, mean_spectra
from finn.study._report.lookup import lookup_data
from finn.study._report.outcome import Outcome
from finn.study._report.recordings import RecordingRow, recording_rows
from finn.study._report.references import cited_in
from finn.study._report.variants import variant_table, variants_in_words
from finn.study._result import StudyResult
from finn.study._settings import command_line
from finn.study._words import capitalised, number

FIGURES, PAGE, PICTURE = "report-figures", "report.html", "topoplot.png"
# What is drawn and listed without a script. The look-up reaches the rest.
_MOST_EFFECTS_DRAWN, _MOST_MAPS, _MOST_BANDS, _MOST_PICTURED = 30, 40, 9, 9
_NOT_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def _installed(package: str, name: str) -> Path:
    """The path of a file in a package, found without importing that package."""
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
    environment.filters |= {f.__name__: f for f in (capitalised, listing, number, shortened)}
    environment.globals |= {"SHADES": SHADES, "FIGURES": FIGURES, "wording": wording}
    environment.globals |= {"colour": colour, "fitted": _fitted}
    return environment


def _fitted(text: str, pixels: float, size: float = 11) -> float:
    """The font size, up to `size`, at which a text fits into so many pixels."""
    return round(min(size, 1.9 * pixels / max(1, len(text))), 1)


class _Gallery:
    """Writes the figures' files, and gives the page their markup."""

    def __init__(self, folder: Path, shapes: Any) -> None:
        self._folder, self._count, self.shapes = folder, 0, shapes
        folder.mkdir()

    def write(self, name: str, svg: str) -> str:
        """Write an SVG file, and return its name: a number, and letters that every system takes."""
        self._count += 1
        words = re.sub("[^a-z0-9]+", "-", name.lower())[:70].strip("-")
        file = f"{self._count:03}-{words}.svg"
        (self._folder / file).write_bytes(_encoded(svg.strip()))
        return file

    def add(self, name: str, figure: Figure) -> dict[str, Any]:
        svg = self.shapes.figure(figure.drawing)
        file = f"{FIGURES}/{self.write(f'{name[:55]} {figure.name}', svg)}"
        return {"svg": svg, "file": file, "caption": figure.caption}


def _encoded(markup: str) -> bytes:
    """The markup as UTF-8, with U+FFFD for each character that XML or HTML forbids."""
    return _NOT_TEXT.sub("\ufffd", markup).encode()


def write_report(folder: Path, result: StudyResult) -> None:
    environment, outcome = _templates(), Outcome(result)
    gallery = _Gallery(folder / FIGURES, environment.get_template("figures.svg").module)
    drawers = [MeasureFigures(outcome, measure) for measure in outcome.measures]
    figures = _draw_effects(drawers, gallery)
    _write_picture(folder / PICTURE, figures, gallery.shapes)
    spectra, recordings = gallery.add("", mean_spectra(outcome)), recording_rows(outcome)
    shapes = environment.get_template("recording.svg").module
    for row in recordings:
        gallery.write(f"quality {Path(row.file).name}", shapes.file(row))
    warned = {measure.name: caveats(outcome, measure) for measure in outcome.measures}
    doubts = [each.text for own in warned.values() for each in own if each.is_doubt]
    doubts = list(map(outcome.without_folders, [*doubts, *result.warnings]))
    first, variants = next(iter(figures), (0, 0)), variant_table(outcome)
    has_surplus = any((each.epochs["reason"] == "surplus").any() for each in outcome.measures)
    page = environment.get_template("page.html").render(
        outcome=outcome,
        correction=re.sub(r" \(.*\)", "", CORRECTIONS[result.settings["correction"]]),
        variants=variants_in_words(outcome, variants),
        variant_table=variants,
        caveats=warned,
        figures=figures,
        first=first,
        doubts=list(dict.fromkeys([*doubts, *_odd_recordings(recordings, doubts)])),
        spectra=spectra,
        fates={k: v for k, v in wording.EPOCH_FATES.items() if k != "surplus" or has_surplus},
        losses=_losses(outcome),
        recordings=recordings,
        references=cited_in(result.methods),
        command=command_line(result.settings, "results"),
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
    """The figures by (measure, effect), up to a limit. Effects with a finding come first."""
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
    """Write a PNG of the first measure's figures. Each effect's first one has priority."""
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
    """A doubt that lists the odd recordings which no warning has named, if there are any."""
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
