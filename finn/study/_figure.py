"""The study's picture: a map for each effect."""

import io
import textwrap
import warnings

import numpy as np

from finn.study._model import Fits
from finn.study._plan import Plan
from finn.study._settings import ALPHA, MEASURES
from finn.visualization import topoplot

_MOST_COLUMNS = 3
_MOST_NAMED = 80


def draw_maps(fits: Fits, plan: Plan) -> bytes:
    """Return a PNG. Pyplot is not involved, so it needs no display."""
    from matplotlib.figure import Figure

    layout = plan.layout
    by_effect = fits.effects.groupby("effect", sort=False) if layout.placed.any() else []
    maps = [(fits.described[label], rows[layout.placed]) for label, rows in by_effect]
    n_columns = 2 if len(maps) == 4 else min(max(len(maps), 1), _MOST_COLUMNS)
    n_rows = -(-len(maps) // n_columns)
    figure = Figure(figsize=(6.6 * n_columns, 6.2 * n_rows or 1), layout="constrained")
    if not maps:
        message = "No map: too few channels have a known position.\nSee effects.csv."
        figure.text(0.5, 0.5, message, ha="center", va="center")

    names = np.array(layout.names)
    if layout.seed is not None:
        names = np.where(names == names[layout.seed], names + " (seed)", names)
    for position, (effect, mapped) in enumerate(maps, start=1):
        alike = np.abs([rows["estimate"] for other, rows in maps if other.per == effect.per])
        extreme = np.nan_to_num(alike).max() or 1.0
        per = "".join(f" per unit of {name}" for name in effect.per)
        ax = topoplot(
            mapped["estimate"],
            names[layout.placed].tolist(),
            p=mapped["p"],
            p_corrected=mapped["p_corrected"],
            alpha=ALPHA,
            positions=layout.positions[layout.placed],
            label=f"Effect on {MEASURES[plan.settings.measure].short}{per}",
            limits=(-extreme, extreme),
            show_names=len(mapped) <= _MOST_NAMED,
            ax=figure.add_subplot(n_rows, n_columns, position),
        )
        heading = textwrap.fill(effect.title, 50)
        ax.set_title(heading, parse_math=False)

    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the report has the text too
        figure.savefig(picture, format="png", dpi=150)
    return picture.getvalue()
