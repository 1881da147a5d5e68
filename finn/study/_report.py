"""The self-contained report page."""

import base64
import math
from importlib import resources
from typing import Any

from finn.study import _wording
from finn.study._model import Fits
from finn.study._plan import Plan
from finn.study._result import StudyResult
from finn.study._settings import ALPHA, MEASURES


def render_report(result: StudyResult, plan: Plan, fits: Fits, picture: bytes) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files("finn.study").joinpath("report.html").read_text(encoding="utf-8")
    layout = plan.layout
    effects = [
        {
            "title": result.effect_titles[effect],
            "rows": [_effect_row(row, fits, result) for row in rows.itertuples()],
            "tested": int(rows["p"].notna().sum()),
            "significant": int((rows["p_corrected"] < ALPHA).sum()),
        }
        for effect, rows in result.effects.groupby("effect", sort=False)
    ]
    files = [
        {
            "name": row.file,
            "subject": row.subject,
            "condition": row.condition,
            "bad": list(result.bad_channels[result.bad_channels["file"] == row.file].itertuples()),
            "left_out": result.left_out.get(row.file),
        }
        for row in plan.table.rows[["file", "subject", "condition"]].itertuples()
    ]
    return environment.from_string(template).render(
        title=_wording.title(result.settings),
        measure=MEASURES[plan.settings.measure],
        correction=_wording.CORRECTION_NAMES[plan.settings.correction],
        by_cluster=plan.settings.correction == "cluster",
        picture=base64.b64encode(picture).decode(),
        effects=effects,
        unmapped=[name for name, on in zip(layout.names, layout.placed, strict=True) if not on],
        files=files,
        counts=_wording.value_counts(result),
        models=fits.models,
        model_notes=fits.notes,
        warnings=result.warnings,
        methods=_wording.methods(result, plan, fits),
    )


def _effect_row(row: Any, fits: Fits, result: StudyResult) -> dict[str, Any]:
    if math.isnan(row.p):
        is_seed = row.channel == result.settings["seed_channel"]
        reason = "It is the seed." if is_seed else fits.untested[row.channel, row.effect]
        return {"channel": row.channel, "n": row.n, "untested": reason}
    if row.p_corrected < ALPHA:
        verdict = "significant"
    else:
        verdict = "before correction only" if row.p < ALPHA else "not significant"
    return {**row._asdict(), "untested": None, "verdict": verdict}
