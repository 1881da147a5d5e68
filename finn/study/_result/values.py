"""The Cubes as users get them: one long table, and labelled arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from finn.core.types import Array
from finn.study._cube import Cube, with_columns
from finn.study._result.epoch_table import REASONS
from finn.study._space import Status

SPREADSHEET_ROWS = 2**20 - 1
_LABELS = ("measure", "band", "partner", "freq", "time")


def value_table(cubes: Mapping[str, Cube], found: Mapping[str, Any]) -> Any:
    """The table of values.csv: the measures that fit a spreadsheet, or a lone one of channels.

    What was `found` for each measure has the columns of the trials that its model used.
    """
    import pandas as pd

    sizes = {
        name: sum(int((cube.status[rows] < Status.ALONE).sum()) for rows in cube.pieces())
        for name, cube in cubes.items()
    }
    first, room, chosen = next(iter(cubes.items())), SPREADSHEET_ROWS, set()
    is_plain = first[1].places.partner is None and math.prod(first[1].values.shape[2:]) == 1
    for name in sorted(cubes, key=lambda name: (sizes[name], name)):
        if sizes[name] <= room or (is_plain and len(cubes) == 1):
            chosen.add(name)
            room -= sizes[name]
    tables = [
        _long_table(name, cube, cube.status < Status.ALONE, found[name]["trial_columns"])
        for name, cube in cubes.items()
        if name in chosen
    ]
    if len(tables) < 2:
        return tables[0] if tables else _long_table(*first, np.zeros((0, 0, 0, 0), bool), {})
    texts = [name for name in tables[0] if tables[0][name].dtype == "category"]
    return pd.concat(tables, ignore_index=True).astype(dict.fromkeys(texts, "category"))


def _long_table(name: str, cube: Cube, wanted: Array, of_trials: Mapping[str, Array]) -> Any:
    import pandas as pd

    row, *cell = where = np.nonzero(wanted)
    status, measured = cube.status[where], cube.values[where]

    def labelled(label: Array) -> Any:
        if label.dtype != object:
            return np.broadcast_to(label, cube.status.shape[1:])[tuple(cell)]
        codes, names = pd.factorize(label.ravel())
        codes = np.broadcast_to(codes.reshape(label.shape), cube.status.shape[1:])
        return pd.Categorical.from_codes(codes[tuple(cell)], pd.Index(names, dtype="str"))

    labels = {"measure": np.array([name], object), **cube.labels()}
    rows = cube.rows.iloc[row].reset_index(drop=True)
    table = rows.iloc[:, :-3].assign(
        channel=labelled(labels["channel"]),
        value=np.where(status == Status.USED, measured, np.nan),
        excluded=pd.Categorical.from_codes(status, REASONS),
        measured=measured,
    )
    added = {each: labelled(labels[each]) for each in _LABELS} | {
        "restored": cube.restored[row, cell[0]],
        "masked": False if cube.masked is None else cube.masked[where],
    }
    table = with_columns(table, added).join(rows.iloc[:, -3:])  # n_epochs, epoch and onset
    table = with_columns(table, {each: labelled(labels[each]) for each in ("unit", "time_window")})
    return with_columns(table, {name: column[row] for name, column in of_trials.items()})


def labelled_arrays(cube: Cube, modelled: Array) -> dict[str, Any]:
    return {
        "values": modelled,
        "excluded": cube.status,
        "reasons": REASONS,
        "restored": cube.restored,
        "masked": cube.masked,
        "rows": cube.rows,
        "channel": cube.places.channel_labels.tolist(),
        "partner": cube.places.partner_labels.tolist(),
        "unit": cube.units.tolist(),
        "band": cube.bands,
        "freq": cube.freqs,
        "time": cube.times,
        "time_window": cube.windows,
        "course": cube.course,
    }
