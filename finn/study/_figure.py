"""The study's picture: a map for each effect."""

import io
import textwrap
import warnings
from typing import Any

import numpy as np

from finn.study._plan import Plan
from finn.study._settings import ALPHA, MEASURES
from finn.study._wording import effect_title
from finn.visualization import topoplot

_MOST_COLUMNS = 3
_MOST_NAMED = 80


def draw_maps(effects: Any, plan: Plan) -> bytes:
    """Return a PNG. Pyplot is not involved, so it needs no display."""
    from matplotlib.figure import Figure

    layout = plan.layout
    maps = list(effects.groupby("effect", sort=False)) if layout.placed.any() else []
    n_columns = min(max(len(maps), 1), _MOST_COLUMNS)
    n_rows = -(-len(maps) // n_columns)
    figure = Figure(figsize=(6.6 * n_columns, 6.2 * n_rows or 1), layout="constrained")
    if not maps:
        message = "No map: too few channels have a known position.\nSee effects.csv."
        figure.text(0.5, 0.5, message, ha="center", va="center")

    names = np.array(layout.names)
    if layout.seed is not None:
        names = np.where(names == names[layout.seed], names + " (seed)", names)
    for position, (effect, rows) in enumerate(maps, start=1):
        mapped = rows[layout.placed]
        ax = topoplot(
            mapped["estimate"],
            names[layout.placed].tolist(),
            p=mapped["p"],
            p_corrected=mapped["p_corrected"],
            alpha=ALPHA,
            positions=layout.positions[layout.placed],
            label=f"Effect on {MEASURES[plan.settings.measure].short}",
            show_names=len(mapped) <= _MOST_NAMED,
            ax=figure.add_subplot(n_rows, n_columns, position),
        )
        heading = textwrap.fill(effect_title(effect, plan.table.conditions), 50)
        ax.set_title(heading, parse_math=False)

    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the report has the text too
        figure.savefig(picture, format="png", dpi=150)
    return picture.getvalue()
